"""The standard codes against Sionna, shift registers and published tables."""

import sys

import numpy as np
import pytest
import torch
from sionna.phy.fec.coding import load_parity_check_examples
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.fec.turbo import TurboEncoder
from support import all_words, experiment, randn, random_bits, trial

from torchtwr import InputError, LDPCDecoder, standard_code
from torchtwr.codes.cyclic import is_cyclic

# Both sides of each threshold that selects the base graph or the lifting, and all eight sets of shifts.
GRAPH_2 = [(60, 12), (100, 40), (120, 100), (400, 192), (401, 193), (320, 292), (438, 293), (1000, 560)]
GRAPH_2 += [(437, 293), (400, 308), (462, 309), (7650, 3825), (5732, 3840)]
GRAPH_2 += [(1000, 561), (1280, 640), (1283, 641), (1000, 670), (3000, 1100), (5708, 3824), (15360, 3840)]
GRAPH_1 = [(461, 309), (1000, 671), (600, 528), (1000, 850), (1100, 960), (1500, 1200), (1700, 1300)]
GRAPH_1 += [(1800, 1400), (5731, 3840), (7682, 3841), (8893, 8448), (25344, 8448)]


@pytest.mark.filterwarnings("ignore:Effective coderate")
@pytest.mark.parametrize(("n", "k"), GRAPH_2 + GRAPH_1)
def test_the_5g_encoder_equals_sionnas(n, k):
    # Sionna's own choice of the graph counts the CRC as payload.
    theirs = LDPC5GEncoder(k, n, bg="bg1" if (n, k) in GRAPH_1 else "bg2", device="cpu")
    code, bits = standard_code("5g-nr", n, k), random_bits(4, k).float()
    assert torch.equal(code.encode(bits), theirs(bits))
    assert code.message_positions.tolist() == list(range(k))
    assert code.variables == max(n + 2 * theirs.z, k + 4 * theirs.z)


@pytest.mark.parametrize(
    ("n", "k", "graph"), [(437, 293, 1), (7680, 3840, 1), (30, 12, 1), (1500, 1200, 2), (1024, 512, 1)]
)
def test_the_base_graph_can_be_chosen(n, k, graph):
    code, bits = standard_code("5g-nr", n, k, base_graph=graph), random_bits(4, k).float()
    assert torch.equal(code.encode(bits), LDPC5GEncoder(k, n, bg=f"bg{graph}", device="cpu")(bits))
    assert code.fingerprint != standard_code("5g-nr", n, k).fingerprint


@pytest.mark.parametrize(
    ("name", "n", "k", "options"),
    [("5g-nr", 400, 300, {"base_graph": 1}), ("bch", 15, 7, {"bit_order": "highest-first"})],
)
def test_an_experiment_takes_a_standards_own_key(name, n, k, options):
    ((key, value),) = options.items()
    text = f"code = {{standard = '{name}', n = {n}, k = {k}, {key} = {value!r}}}\nsweep.ebn0_db = [0]"
    assert trial(text).link.codes[0].fingerprint == standard_code(name, n, k, **options).fingerprint
    assert experiment(text, "code.standard='ccsds-turbo'", "code.k=1784").code.family == "turbo"
    assert experiment(text, "code.construction='regular'", "code.n=48").code.type == "ldpc"
    with pytest.raises(InputError, match=f"{key} is for the standard"):
        experiment(text.replace(name, "lte-turbo"))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("5g-nr", 200, 100), {"base_graph": 3}, "base_graph must be"),
        (("5g-nr", 200, 100), {"base_graph": True}, "base_graph must be"),
        (("5g-nr", 8000, 3841), {"base_graph": 2}, "at most 3840"),
        (("bch", 15, 7), {"base_graph": 1}, 'is for the standard "5g-nr"'),
        (("bch", 15, 7), {"bit_order": "msb"}, "bit_order must be"),
    ],
)
def test_a_wrong_option_is_refused(arguments, options, message):
    with pytest.raises(InputError, match=message):
        standard_code(*arguments, **options)


@pytest.mark.parametrize(("n", "k", "longest"), [(1000, 40, 200), (13000, 3900, 11700)])
def test_5g_repeats_its_circular_buffer(n, k, longest):
    # Sionna sends no bit twice, but its redundancy versions together cover the buffer.
    theirs, bits = LDPC5GEncoder(k, longest, device="cpu"), random_bits(4, k).float()
    buffer, versions = torch.full((4, theirs.n_cb_comp), -1.0), [0, 1, 2, 3]
    words = theirs(bits, rv=versions).unbind(1)
    for start, word in zip(theirs.get_start_positions_comp(versions), words, strict=True):
        buffer[:, (start + torch.arange(longest)) % theirs.n_cb_comp] = word
    assert n > theirs.n_cb_comp
    assert torch.equal(standard_code("5g-nr", n, k).encode(bits), buffer.repeat(1, 4)[:, :n])


def noisy_llr(code, bits, db):
    variance = 1 / (2 * code.rate * 10 ** (db / 10))
    return 2 * (1 - 2 * code.encode(bits) + variance**0.5 * randn(len(bits), code.n, seed=1)) / variance


def test_5g_repetitions_decode_like_their_summed_llrs():
    twice, once = standard_code("5g-nr", 640, 40), standard_code("5g-nr", 320, 40)
    llr = noisy_llr(twice, bits := random_bits(2000, 40), 1)
    by_checks = ((LDPCDecoder(twice, 30)(llr).message < 0) != bits).any(1).sum().item()
    by_sum = ((LDPCDecoder(once, 30)(llr[:, :320] + llr[:, 320:]).message < 0) != bits).any(1).sum().item()
    assert by_sum > 200 and by_checks == pytest.approx(by_sum, rel=0.1)


@pytest.mark.parametrize(("n", "k", "db"), [(200, 100, 1.5), (400, 320, 3)])
def test_5g_fails_on_the_frames_that_sionnas_decoder_fails_on(n, k, db):
    code, bits = standard_code("5g-nr", n, k), random_bits(300, k)
    llr = noisy_llr(code, bits, db)
    ours = ((LDPCDecoder(code, 10)(llr).message < 0) != bits).any(1)
    decoder = LDPC5GDecoder(LDPC5GEncoder(k, n, device="cpu"), num_iter=10, device="cpu")
    theirs = (decoder(-llr) != bits).any(1)
    assert 40 < theirs.sum() < 200 and (ours != theirs).sum() <= 2


def test_a_5g_code_that_belief_propagation_cannot_decode_warns(recwarn):
    def decodes(code):
        bits = random_bits(20, code.k)
        return torch.equal(LDPCDecoder(code, 50)(20.0 - 40 * code.encode(bits)).message < 0, bits.bool())

    assert decodes(standard_code("5g-nr", 108, 100)) and not recwarn
    with pytest.warns(UserWarning, match="at any SNR"):
        assert not decodes(standard_code("5g-nr", 107, 100))


@pytest.mark.parametrize("k", [40, 504, 528, 1056])
def test_the_lte_encoder_equals_sionnas(k):
    code, bits = standard_code("lte-turbo", k=k), random_bits(4, k).float()
    theirs = TurboEncoder(constraint_length=4, terminate=True, interleaver_type="3GPP", device="cpu")
    assert torch.equal(code.encode(bits), theirs(bits))


@pytest.mark.parametrize("k", [40, 512, 1008, 1024, 2016, 2048, 2112, 6144])
def test_the_lte_interleaver_is_a_quadratic_polynomial(k):
    permutation = standard_code("lte-turbo", n=3 * k + 12).permutation
    assert len(permutation) == k and not (permutation.diff(n=3) % k).any()


def test_the_ccsds_interleaver_has_the_published_entries():
    # Counted from 1: the start of each quarter, where the prime changes, and the end.
    permutation = standard_code("ccsds-turbo", k=1784).permutation + 1
    starts = [[4, 171, 300, 467], [2, 169, 250, 417], [8, 175, 384, 551], [6, 173, 350, 517]]
    assert permutation.view(4, -1)[:, :4].tolist() == starts and permutation[-1] == 1613


def ccsds_component(bits):
    """Outputs 0 to 3 at each step of the standard's shift register, with its termination."""
    cells, outputs = [0] * 4, []
    for bit in [*bits, *[None] * 4]:
        feedback = cells[2] ^ cells[3]
        bit = feedback if bit is None else bit
        taps = [bit ^ feedback, *cells]
        vectors = ([1, 1, 0, 1, 1], [1, 0, 1, 0, 1], [1, 1, 1, 1, 1])
        outputs.append([bit, *(sum(x & y for x, y in zip(taps, g, strict=True)) % 2 for g in vectors)])
        cells = taps[:4]
    return outputs


@pytest.mark.parametrize(
    ("k", "steps"),
    [
        (1784, ["0a 1a", "0a 1b"]),
        (3568, ["0a 1a 1b"]),
        (7136, ["0a 2a 3a 1b"]),
        (8920, ["0a 1a 2a 3a 1b 3b"]),
    ],
)
def test_ccsds_sends_the_standards_bits_with_b_last_in_the_tail(k, steps):
    code, bits = standard_code("ccsds-turbo", n=(k + 4) * len(steps[0].split())), random_bits(k)
    outputs = {"a": ccsds_component(bits.tolist()), "b": ccsds_component(bits[code.permutation].tolist())}
    lines = [(step, *line) for step in range(k + 4) for line in steps[step % len(steps)].split()]
    lines.sort(key=lambda line: line[0] >= k and line[2] == "b")
    assert code.encode(bits).tolist() == [outputs[side][step][int(out)] for step, out, side in lines]


@pytest.mark.parametrize("example", [0, 1, 2])
def test_bch_matrices_equal_sionnas_examples(example):
    matrix, k, n, _ = load_parity_check_examples(example)
    assert np.array_equal(standard_code("bch", n, k).parity_checks.toarray(), matrix)


@pytest.mark.parametrize(
    ("n", "k", "distance"),
    [
        (7, 1, 7),
        (15, 11, 3),
        (15, 7, 5),
        (31, 11, 11),
        (63, 10, 27),
        (255, 9, 127),
        (511, 10, 255),
        (1023, 11, 511),
    ],
)
def test_bch_codes_are_cyclic_and_have_their_minimum_distance(n, k, distance):
    code = standard_code("bch", n, k)
    assert is_cyclic(code) and code.encode(all_words(2, k)[1:]).sum(1).min() == distance


@pytest.mark.parametrize(
    ("n", "k", "generator"),
    [(15, 7, 0o721), (31, 21, 0o3551), (63, 45, 0o1701317), (50, 32, 0o1701317), (255, 239, 0o267543)],
)
def test_bch_words_are_multiples_of_the_published_generator_in_both_orders(n, k, generator):
    bits = random_bits(8, k)
    for options, step in (({}, -1), ({"bit_order": "highest-first"}, 1)):
        words = standard_code("bch", n, k, **options).encode(bits)
        assert torch.equal(words[:, :k], bits)
        for word in words.tolist():
            remainder = int("".join(map(str, word[::step])), 2)
            while (shift := remainder.bit_length() - generator.bit_length()) >= 0:
                remainder ^= generator << shift
            assert remainder == 0


def test_a_shortened_bch_code_leaves_out_leading_zeros():
    bits = random_bits(8, 32)
    whole = standard_code("bch", 63, 45).encode(torch.nn.functional.pad(bits, (13, 0)))
    assert torch.equal(standard_code("bch", 50, 32).encode(bits), whole[:, 13:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("5g", 200, 100), "one of '5g-nr', 'lte-turbo'"),
        (("5g-nr", None, 100), "n is needed"),
        (("5g-nr", 200, None), "k is needed"),
        (("5g-nr", 100, 200), "nearest is 211"),
        (("5g-nr", 20000, 10000), "nearest is 8448"),
        (("5g-nr", 40, 5), "nearest is 12"),
        (("5g-nr", 20000, 4000), "nearest is 15999"),
        (("5g-nr", 10**6, 100), "nearest is 4000"),
        (("lte-turbo", None, 1000), "nearest is 992 or 1008"),
        (("lte-turbo", 3072, None), "nearest is 3036 or 3084"),
        (("lte-turbo", 3072, 1024), "nearest is 3084"),
        (("lte-turbo",), "k is needed"),
        (("ccsds-turbo", None, 2000), "nearest is 1784 or 3568"),
        (("ccsds-turbo", 5352, 1784), "nearest is 3576 or 5364"),
        (("bch", 63, 44), "nearest is 39 or 45"),
        (("bch", 63, None), "k is needed.*45, 51, 57"),
        (("bch", 128, 64), "nearest is 127 or 129.*Extended"),
        (("bch", 65535, 65343), "nearest is 1023"),
        (("bch", 63.5, 45), "n must be a whole number"),
        (("bch", 63, True), "k must be a whole number"),
        (("bch", "63", 45), "n must be a whole number"),
        (("ccsds-turbo", 0, 1784), "n must be a whole number"),
    ],
)
def test_impossible_sizes_are_refused_before_sionna_is_needed(monkeypatch, arguments, message):
    monkeypatch.setitem(sys.modules, "sionna", None)
    with pytest.raises(InputError, match=message):
        standard_code(*arguments)


def test_without_sionna_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    for arguments in (("5g-nr", 200, 100), ("lte-turbo", 132, 40)):
        with pytest.raises(InputError, match=r"torchtwr\[standards\]"):
            standard_code(*arguments)
    assert standard_code("bch", 63.0, np.int64(45)).k == 45 and standard_code("ccsds-turbo", 3576).k == 1784


def test_the_first_use_of_sionna_leaves_torch_as_it_was(monkeypatch):
    def state():
        seeds = torch.initial_seed(), torch.get_rng_state().tolist()
        return seeds, torch.get_default_dtype(), torch.get_default_device(), torch.get_num_threads()

    for name in [name for name in sys.modules if name.split(".")[0] == "sionna"]:
        monkeypatch.delitem(sys.modules, name)
    before = state()
    standard_code("5g-nr", 200, 100)
    standard_code("lte-turbo", k=40)
    assert "sionna.phy" in sys.modules and state() == before
