"""Whole links against closed forms and published error rates."""

import math

import pytest
import torch
from support import ber, errors, fer, q_function, seeded, trial

from torchtwr import LDPCCode, Link, Receiver, regular_code, simulate, standard_code

UNCODED = """
users = 1
code = { type = "uncoded", message_bits = 1000 }
sweep.ebn0_db = [0]
"""
SHORT = ["code.n=200", "curves.g-jcnc.code.n=100"]
CURVES = ["g-jcnc", "jcnc", "p-scd", "s-scd"]


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
@pytest.mark.parametrize("db", [-2, 4])
def test_uncoded_links_match_the_q_function(backend, modulation, db):
    link = trial(UNCODED, f"modulation.type={modulation}", backend=backend)
    assert ber(link, db, 512) == pytest.approx(q_function(math.sqrt(2 * 10 ** (db / 10))), rel=0.04)


@pytest.mark.parametrize(
    "channel",
    [
        '{type="rayleigh"}',
        '{type="rayleigh", gains="real"}',
        '{type="rayleigh", fading="block"}',
        '{type="ofdm", subcarriers=16}',
    ],
)
def test_uncoded_fading_matches_the_closed_form(channel):
    link = trial(UNCODED, f"channel={channel}", "code.message_bits=40")
    assert ber(link, 5, 20_000) == pytest.approx((1 - math.sqrt(1 / (1 + 10**-0.5))) / 2, rel=0.04)


def test_ofdm_gains_have_as_many_taps_as_asked():
    gains = trial("wuebben-fig3", "channel.subcarriers=64", *SHORT).link.channel.gains(2000, 64, seeded())
    powers = torch.fft.ifft(gains).abs().square().mean((0, 1))
    torch.testing.assert_close(powers, (torch.arange(64) < 8) / 8, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("axis", "expected"), [("esn0_db", 0.075), ("ebn0_db", 0.075 / 0.8), ("snr_db", 0.3)]
)
def test_each_axis_sets_the_noise_as_defined(axis, expected):
    link = trial("quickstart", f"sweep.{axis}=[10]", "channel.powers=[1, 0.5]", *SHORT).link
    frames = link(500, 10, seeded())
    sent = sum(
        link.modulate(frames.codewords[:, user]) * frames.observation.gains[:, user] for user in (0, 1)
    )
    assert (frames.observation.samples - sent).abs().square().mean() == pytest.approx(expected, rel=0.02)
    assert frames.observation.gains.abs().square().mean((0, 2)).tolist() == pytest.approx([1, 0.5])


def test_uncoded_xor_matches_the_closed_form():
    n0 = 10**-0.3
    sigma, threshold = math.sqrt(n0 / 2), n0 / 4 * math.acosh(math.exp(4 / n0))
    tails = [q_function(distance / sigma) for distance in (threshold, 2 - threshold, 2 + threshold)]
    assert ber(trial(UNCODED, "users=2"), 3, 512) == pytest.approx(
        tails[0] + (tails[1] - tails[2]) / 2, rel=0.03
    )


def wimax_code():
    """IEEE 802.16e at rate 1/2 and n = 576. Its shifts are defined for blocks of 96, and scale down to 24."""
    shifts = [
        {1: 94, 2: 73, 8: 55, 9: 83, 12: 7},
        {1: 27, 5: 22, 6: 79, 7: 9, 11: 12},
        {3: 24, 4: 22, 5: 81, 7: 33, 11: 0},
        {0: 61, 2: 47, 8: 65, 9: 25},
        {2: 39, 6: 84, 9: 41, 10: 72},
        {4: 46, 5: 40, 7: 82, 11: 79, 12: 0},
        {2: 95, 3: 53, 9: 14, 10: 18},
        {1: 11, 2: 73, 6: 2, 9: 47},
        {0: 12, 4: 83, 5: 24, 7: 43, 11: 51},
        {5: 94, 7: 59, 10: 70, 11: 72},
        {2: 7, 3: 65, 8: 39, 9: 49},
        {0: 43, 5: 66, 7: 41, 11: 26, 12: 7},
    ]
    blocks = torch.zeros(12, 24, 24, 24)
    for row, of_row in enumerate(shifts):
        staircase = {column: 0 for column in (12 + row, 13 + row) if 12 < column < 24}
        for column, shift in (of_row | staircase).items():
            blocks[row, :, column] = torch.eye(24).roll(shift // 4, 0)  # AFF3CT's direction
    return LDPCCode(blocks.view(288, 576))


PUBLISHED_CODES = {
    "wimax": wimax_code,
    "5g-nr": lambda: standard_code("5g-nr", n=1024, k=512),
    "ccsds-turbo": lambda: standard_code("ccsds-turbo", k=1784),
}


# From aff3ct/error_rate_references, where each point has about 100 frame errors.
@pytest.mark.parametrize(
    ("code", "options", "db", "published"),
    [
        ("wimax", {"iterations": 100}, 1.5, 0.116),
        ("wimax", {"iterations": 100}, 2, 0.0172),
        ("wimax", {"iterations": 100, "schedule": "layered"}, 2, 0.0116),
        ("5g-nr", {"iterations": 20}, 1.5, 0.0623),
        ("5g-nr", {"iterations": 10, "schedule": "layered"}, 1.5, 0.0738),
        ("ccsds-turbo", {"iterations": 10}, 0.3, 0.121),
    ],
)
def test_one_user_matches_aff3ct(code, options, db, published):
    link = Link(PUBLISHED_CODES[code](), users=1)
    (row,) = simulate(link, Receiver(link, **options), db, frames=round(120 / published))
    assert row.fer == pytest.approx(published, rel=0.3)


@pytest.mark.parametrize(
    ("preset", "curve", "db", "independent"),
    [
        ("wuebben-fig2", "g-jcnc", 3.5, 7.6e-3),
        ("wuebben-fig2", "jcnc", 7, 1.7e-2),
        ("wuebben-fig2", "p-scd", 8, 9.4e-3),
        ("wuebben-fig2", "s-scd", 8, 6.6e-3),
        ("wuebben-fig3", "g-jcnc", 8, 2.6e-3),
        ("wuebben-fig3", "s-scd", 10, 5.2e-3),
    ],
)
def test_wuebben_presets_match_an_independent_simulation(preset, curve, db, independent):
    assert ber(trial(preset, curve=curve), db, 2048) == pytest.approx(independent, rel=0.35)


@pytest.mark.parametrize("count", ["message", "codeword", "end-to-end"])
@pytest.mark.parametrize("curve", CURVES)
def test_the_whole_range_of_snr(backend, curve, count):
    link = trial("quickstart", f"count={count}", *SHORT, curve=curve, backend=backend)
    link.block_frames = 24
    assert [ber(link, db, 24) for db in (20, 40, 60)] == [0, 0, 0]
    assert ber(link, -40, 24) == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("curve", CURVES)
def test_back_ends_count_the_same_errors(kernels, curve):
    db = 3.5 if curve == "g-jcnc" else 7
    on_torch, on_native = (
        errors(trial("quickstart", *SHORT, curve=curve, backend=name), db, 100)
        for name in ("torch", "native")
    )
    assert on_torch.sum() > 50 and torch.equal(on_torch > 0, on_native > 0)
    # Wrong decisions taken as certain push messages to the floor, where float32 rounding shows.
    assert int(on_native.sum()) == pytest.approx(int(on_torch.sum()), rel=0.02 if curve == "s-scd" else 0.001)


def test_curves_on_one_link_see_the_same_frames_and_seeds_do_not():
    def samples(curve, *overrides, db=4, block=0):
        link = trial("quickstart", *SHORT, *overrides, curve=curve)
        return link.link(4, db, link.generator(float(db), block)).observation.samples

    assert torch.equal(samples("jcnc"), samples("s-scd"))
    for other in (samples("jcnc", "seed=1"), samples("jcnc", block=1)):
        assert not torch.equal(samples("jcnc"), other)


@pytest.mark.parametrize("broadcast", ["re-encoded", "decided"])
def test_the_broadcast_adds_its_errors(broadcast):
    # Uncoded, each hop is a binary symmetric channel.
    at_relay, down = ber(trial(UNCODED, "users=2"), 2, 512), q_function(math.sqrt(2 * 10**0.2))
    both = ber(trial(UNCODED, "users=2", "count=end-to-end", f"broadcast={broadcast}"), 2, 512)
    assert both == pytest.approx(at_relay * (1 - down) + down * (1 - at_relay), rel=0.02)


def test_successive_decoding_starts_with_the_stronger_user():
    options = ["modulation.type=bpsk", "channel.phase_deg=0", *SHORT]
    a_strong, b_strong = (
        fer(trial("quickstart", *options, f"channel.powers={powers}", curve="s-scd"), 6, 2000)
        for powers in ([2, 1], [1, 2])
    )
    parallel = fer(trial("quickstart", *options, "channel.powers=[2, 1]", curve="p-scd"), 6, 2000)
    assert a_strong == pytest.approx(b_strong, abs=0.04) and a_strong < parallel - 0.1


@pytest.mark.parametrize("receiver", ["parallel", "successive"])
def test_users_with_different_codes(receiver):
    text = "code = {construction='regular', n=96, variable_degree=3, check_degree=6}\nsweep.ebn0_db=[0]\n"
    text += "code_b = {construction='regular', n=96, variable_degree=3, check_degree=6, seed=1}\n"
    link = trial(
        text + f"channel.type = 'rayleigh'\ncurves.two = {{receiver='{receiver}', outer_iterations=2}}"
    )
    assert link.link.codes[0].fingerprint != link.link.codes[1].fingerprint
    assert fer(link, 25, 200) == 0 and fer(link, 0, 200) > 0.5


@pytest.mark.parametrize("curve", ["jcnc", "p-scd"])
def test_feedback_to_the_demapper_helps(curve):
    once, looped = (
        ber(
            trial(
                "quickstart",
                *SHORT,
                f"curves.{curve}.outer_iterations={outer}",
                f"curves.{curve}.iterations={12 // outer}",
                curve=curve,
            ),
            7,
            500,
        )
        for outer in (1, 4)
    )
    assert looped < once / 2


@pytest.mark.parametrize("algorithm", ["exact", "max-log"])
def test_a_frame_that_stops_early_has_the_codeword_that_stopped_it(backend, algorithm):
    setup = trial(
        "quickstart",
        *SHORT,
        f"curves.g-jcnc.algorithm={algorithm}",
        "curves.g-jcnc.iterations=5",
        backend=backend,
    )
    received = setup.receiver(setup.link(300, 4.5, seeded()).observation, codeword=True)
    words = (received.codeword[received.converged] < 0).flatten(0, 1).int().numpy()
    assert len(words) > 100 and not (setup.link.codes[0].parity_checks @ words.T % 2).any()


def test_a_subclass_encodes_each_user_by_itself():
    class Inverting(Link):
        def encode(self, messages, permutation=None, user=0):
            return super().encode(messages, permutation, user) ^ user

    code = regular_code(48)
    frames = Inverting(code)(3, 5.0, seeded())
    assert torch.equal(frames.codewords ^ torch.tensor([0, 1])[:, None, None], code.encode(frames.messages))
