import math

import numpy as np
import pytest
import torch
from support import all_words, ber, errors, experiment, fer, marginals, randn, scores_of, seeded, trial
from torch.testing import assert_close

from torchtwr._util.errors import InputError
from torchtwr.channels.multipath import MultipathChannel
from torchtwr.detectors.equaliser import TrellisEqualiser
from torchtwr.detectors.mmse import MMSEDetector
from torchtwr.modulation.constellations import Constellation

TAPS = [[1, 0.5j, -0.3], [0.2 - 0.7j, 0.4]]
BPSK = [Constellation("bpsk")] * 2


def convolved(symbols, taps):
    """Symbols [words, users, length] through taps [users, taps], summed over the users."""
    rows = [
        sum(np.convolve(x, h) for x, h in zip(word, taps.numpy(), strict=True)) for word in symbols.numpy()
    ]
    return torch.tensor(np.array(rows))


def pair_symbols(pairs, points):
    return torch.stack([points[pairs % len(points)], points[pairs // len(points)]], 1)


def observe(pairs, points, n0, taps=TAPS, powers=(1, 0.5)):
    channel, generator = MultipathChannel(*taps, powers=powers), seeded()
    return channel(pair_symbols(pairs, points), channel.gains(len(pairs), 0, generator), n0, generator)


def scores_given(heard, pairs, points):
    means = convolved(pair_symbols(pairs, points), heard.gains[0])
    return -(heard.samples[:, None] - means).abs().square().sum(-1).double() / heard.noise_variance


def test_the_channel_is_a_convolution():
    pairs = torch.randint(4, (3, 9), generator=seeded())
    heard = observe(pairs, BPSK[0].points, 1e-12)
    taps = torch.tensor([TAPS[0], [*TAPS[1], 0]]) * torch.tensor([[1], [0.5**0.5]])
    assert_close(heard.samples, convolved(pair_symbols(pairs, BPSK[0].points), taps), atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_drawn_taps_follow_the_profile(kind):
    link = trial("bhat-fig7", "channel.profile=[4, 3, 1]", f"channel.gains={kind}").link
    gains = link.channel.gains(20_000, 0, seeded())
    assert_close(
        gains.abs().square().mean(0), torch.tensor([[4, 3, 1], [2, 1.5, 0.5]]) / 8, atol=0, rtol=0.04
    )
    assert bool(gains.imag.any()) == (kind == "complex")


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(("kind", "length"), [("bpsk", 1), ("bpsk", 5), ("qpsk", 2)])
def test_the_equaliser_equals_enumeration(backend, kind, length, exact):
    constellation = Constellation(kind)
    q = constellation.size**2
    words = all_words(q, length)
    heard, prior = observe(words[:3], constellation.points, 0.8), randn(3, length, q)
    equaliser = TrellisEqualiser(
        [constellation] * 2, 3, algorithm="exact" if exact else "max-log", backend=backend
    )
    expected = marginals(
        scores_given(heard, words, constellation.points) + scores_of(prior, words), words, q, exact
    )
    found = equaliser(heard, prior) + prior
    assert_close(found.log_softmax(-1), expected.float(), atol=2e-4, rtol=0)


@pytest.mark.parametrize("algorithm", ["exact", "viterbi", "list"])
def test_the_merged_receiver_equals_enumeration(backend, algorithm):
    changes = ["code.message_bits=4", "code_b.message_bits=4", f"curves.viterbi.algorithm={algorithm}"]
    setup = trial("bhat-fig8", *changes, backend=backend)
    heard, messages = setup.link(9, 0, seeded()).observation, all_words(4, 4)
    words = setup.link.codes[0].encode(messages & 1) + 2 * setup.link.codes[1].encode(messages >> 1)
    scores = scores_given(heard, words, BPSK[0].points)
    if size := {"viterbi": 1, "list": 100}.get(algorithm):
        scores = scores.masked_fill(scores < scores.topk(size).values[:, -1:], -math.inf)
    received = setup.receiver(heard, codeword=True)
    for llr, labels in ((received.message, messages), (received.codeword, words)):
        expected = marginals(scores, (labels ^ labels >> 1) & 1, 2)[..., 0].exp()
        assert_close(llr[:, 0].sigmoid(), expected.float(), atol=1e-4, rtol=0)


def test_mmse_follows_the_equations_of_the_paper(backend):
    causal, noncausal, n0, powers, t = 2, 3, 0.4, np.array([1, 0.5]), 8
    heard = observe(torch.randint(4, (1, 16), generator=seeded()), BPSK[0].points, n0)
    matrices = [
        np.array([np.roll([*taps[::-1], *[0] * 5], row) for row in range(6)])
        for taps in (TAPS[0], [*TAPS[1], 0])
    ]
    own = [matrix[:, causal + 2] for matrix in matrices]
    covariance = sum(p * h @ h.conj().T for p, h in zip(powers, matrices, strict=True)) + n0 * np.eye(6)
    c = np.linalg.solve(covariance, powers @ np.array(own))
    variance = (
        c.conj() @ (covariance - sum(p * np.outer(s, s.conj()) for p, s in zip(powers, own, strict=True))) @ c
    ).real
    estimate = c.conj() @ heard.samples[0, t - causal : t + noncausal + 1].numpy()
    means = np.array([c.conj() @ (a * own[0] + 0.5**0.5 * b * own[1]) for b in (1, -1) for a in (1, -1)])
    expected = torch.tensor(-(abs(estimate - means) ** 2) / variance).log_softmax(0)
    found = MMSEDetector(BPSK, causal, noncausal, powers=powers, backend=backend)(heard)
    assert_close(found[0, t].log_softmax(0), expected.float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("taps", [TAPS, [[1, 0.5, 0.1], [1, 0.5, 0.1]]])
@pytest.mark.parametrize("per_user", [False, True])
def test_mmse_beliefs_are_calibrated_with_any_priors(taps, per_user):
    prior = 1.5 * randn(200, 60, 4)
    pairs = torch.multinomial(prior.softmax(-1).flatten(0, 1), 1, generator=seeded(1)).view(200, 60)
    detector = MMSEDetector(BPSK, powers=(1, 0.5), is_real=taps is not TAPS, per_user=per_user)
    extrinsic = detector(observe(pairs, BPSK[0].points, 0.5, taps), prior)
    sureness, decided = (extrinsic + prior).softmax(-1).max(-1)
    assert sureness.mean().item() == pytest.approx((decided == pairs).float().mean().item(), abs=0.01)


@pytest.mark.parametrize(
    ("taps", "options"), [([[1, 0.5, 0.3]] * 2, {"is_real": True}), (TAPS, {"per_user": True})]
)
def test_mmse_with_sure_priors_is_exact_if_the_filters_span_both_users(taps, options):
    pairs = torch.randint(4, (3, 12), generator=seeded())
    heard, prior = observe(pairs, BPSK[0].points, 0.5, taps), torch.eye(4)[pairs].log()
    linear = MMSEDetector(BPSK, powers=(1, 0.5), **options)(heard, prior)
    assert_close(
        linear.log_softmax(-1),
        TrellisEqualiser(BPSK, 3)(heard, prior).log_softmax(-1),
        atol=1e-3,
        rtol=0,
    )


@pytest.mark.parametrize("detector", ["bcjr", "mmse"])
@pytest.mark.parametrize(
    "code", ["", 'code={type="ldpc", construction="regular", n=252, variable_degree=3, check_degree=6}']
)
def test_turbo_equalisation_beats_one_pass(detector, code):
    changes = [
        "channel.taps_a=[0.5, 0.7, 0.5]",
        'channel.taps_b=["0.5j", "0.7j", "-0.5j"]',
        f"curves.mmse-9.detector={detector}",
    ]
    changes += [code] if code else []
    once, looped = (
        ber(trial("bhat-long-channel", *changes, f"curves.mmse-9.outer_iterations={passes}"), 8, 200)
        for passes in (1, 4)
    )
    assert looped < once / 2


@pytest.mark.parametrize(
    ("preset", "curve", "extra"),
    [
        ("bhat-fig2", "map", []),
        ("bhat-fig2", "map", ["curves.map.receiver=xor", "count=end-to-end"]),
        ("bhat-fig3", "list", ["count=end-to-end"]),
        ("bhat-fig4", "successive", []),
        ("bhat-fig7", "list-4", ["count=end-to-end"]),
        ("bhat-fig7", "viterbi", ["curves.viterbi.algorithm=exact", "count=end-to-end"]),
        ("bhat-fig8", "mmse", ["count=codeword"]),
        ("bhat-long-channel", "turbo-equalisation", []),
    ],
)
def test_the_whole_range_of_snr(backend, preset, curve, extra):
    sizes = [f"{table}.message_bits=20" for table in ("code", "code_b") if getattr(experiment(preset), table)]
    setup = trial(preset, *sizes, *extra, curve=curve, backend=backend)
    setup.block_frames = 40
    for db in (-40, 60):
        assert (
            not setup.receiver(setup.link(4, db, seeded()).observation, codeword=True).codeword.isnan().any()
        )
    assert ber(setup, 60, 40) == 0 and ber(setup, -40, 40) == pytest.approx(0.5, abs=0.08)


def test_a_recursive_code_matches_aff3ct():
    text = 'users = 1\nsweep.ebn0_db = [0]\ncurves.v.algorithm = "viterbi"\n'
    setup = trial(text + 'code = {type="convolutional", generators=["15"], feedback="13", message_bits=64}')
    assert [fer(setup, db, 10_000) for db in (2, 3, 4)] == pytest.approx([0.221, 0.0642, 0.0121], rel=0.25)


@pytest.mark.parametrize(
    ("preset", "curve", "db"),
    [
        ("bhat-fig2", "viterbi", 6.49),
        ("bhat-fig7", "viterbi", 7.44),
        ("bhat-fig7", "viterbi-4", 8.55),
        ("bhat-fig7", "mmse", 8.66),
        ("bhat-fig8", "viterbi-16", 5.99),
        ("bhat-fig8", "mmse", 6.12),
    ],
)
def test_ber_1e_2_is_where_an_independent_simulation_has_it(preset, curve, db):
    assert ber(trial(preset, curve=curve), db, 3072) == pytest.approx(1e-2, rel=0.2)


def test_codes_of_different_memory_share_one_tail_length():
    setup = trial("bhat-fig7", 'code_b.generators=["15"]', 'code_b.feedback="13"')
    assert setup.link.n == 2 * (126 + 3) and ber(setup, 20, 50) == 0


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        (
            ["curves.mmse-9.detector=merged", "modulation.interleave=false"],
            r"merged with 10 taps has 16,384 states.*mmse",
        ),
        (["curves.mmse-9.detector=bcjr"], r"262,144 states.*mmse"),
        (["curves.mmse-9.detector=merged"], "needs no interleaver"),
        (["curves.mmse-9.algorithm=viterbi", "curves.mmse-9.outer_iterations=2"], "no extrinsics"),
        (["channel.type=flat"], "is for multipath channels"),
        (["code.generators=[5]"], "171 and 0o171 differ"),
        (['channel.taps_a=["1+"]'], "is no number"),
    ],
)
def test_what_cannot_work_is_refused(changes, reason):
    with pytest.raises(InputError, match=reason):
        trial("bhat-long-channel", *changes)


def test_mmse_knows_the_mean_of_a_constellation():
    on_off = 'modulation={type="custom", points=[0, 1], labeling=[0, 1]}'
    changes = [
        on_off,
        "channel.taps_a=[0.7, -0.7]",
        "channel.taps_b=['0.7j', '0.3j']",
        "curves.mmse-9.mmse_filters=per-user",
    ]
    assert ber(trial("bhat-long-channel", *changes), 25, 100) < 1e-3


def test_receivers_that_decode_each_user_get_a_filter_for_each():
    assert (
        ber(trial("bhat-long-channel", "curves.mmse-15.receiver=successive", curve="mmse-15"), 25, 100) < 0.02
    )


def test_mmse_keys_without_the_detector_are_refused():
    with pytest.raises(InputError, match='need detector = "mmse"'):
        trial("bhat-fig2", "curves.map.mmse_causal=2")


def test_decisions_fed_back_as_certain_do_not_end_the_loop():
    changes = ["channel.taps_a=[0.407, 0.815, 0.407]", "channel.taps_b=['0.6j', 0.5, '-0.6j']"]
    changes += ["curves.mmse-9={receiver='successive', outer_iterations=4}"]
    early, full = (
        errors(trial("bhat-long-channel", *changes, f"curves.mmse-9.early_stop={stop}"), 14, 256)
        for stop in ("true", "false")
    )
    assert full.any() and torch.equal(early, full)


def test_turbo_equalisation_stays_right_where_the_noise_is_below_rounding(backend):
    changes = ["channel={type='multipath', profile=[1, 0.5]}", "code.message_bits=15"]
    curve = "curves.turbo-equalisation={detector='mmse', outer_iterations=2, early_stop=false}"
    setup = trial("bhat-long-channel", *changes, curve, curve="turbo-equalisation", backend=backend)
    assert errors(setup, 100.0, 400).sum() == 0


@pytest.mark.parametrize("curve", ["mmse-15", "turbo-equalisation"])
@torch.no_grad()
def test_mmse_takes_an_empty_batch(backend, curve):
    setup = trial("bhat-long-channel", "code.message_bits=6", curve=curve, backend=backend)
    heard = setup.link(2, 8.0, seeded()).observation
    assert setup.receiver(heard.select(slice(0))).message.shape == (0, 1, 6)
