import numpy as np
import pytest
import torch
from support import random_bits, seeded

from torchtwr import ConvolutionalCode, TurboCode
from torchtwr.codes.trellis import product, with_memory


def walk(code, message):
    """Encodes by following the trellis; the tail is the one that leads to state 0."""
    trellis, paths = code.trellis, [(0, [])]
    for step in range(code.steps):
        inputs = [message[step]] if step < code.k else [0, 1]
        paths = [
            (trellis.next_state[s, i], bits + trellis.outputs[s, i].tolist())
            for s, bits in paths
            for i in inputs
        ]
    (word,) = [bits for state, bits in paths if trellis.is_final[state]]
    return word


def test_impulse_responses_are_as_in_matlab():
    assert ConvolutionalCode(["15", "17"], 1).encode([1]).tolist() == [1, 1, 1, 1, 0, 1, 1, 1]
    assert ConvolutionalCode(["7", "3"], 1).encode([1]).tolist() == [1, 0, 1, 1, 1, 1]
    # (1 + D²) / (1 + D + D²) = 1 + D + D² + D⁴ + D⁵ + D⁷ + ...
    word = ConvolutionalCode(["5"], 8, False, feedback="7").encode([1] + [0] * 7)
    assert word[0::2].tolist() == [1] + [0] * 7 and word[1::2].tolist() == [1, 1, 1, 0, 1, 1, 0, 1]


def test_a_feed_forward_code_is_a_convolution():
    message = random_bits(50).numpy()
    word = ConvolutionalCode(["23", "35"], 50).encode(message).view(-1, 2).T
    assert word.tolist() == [
        (np.convolve(message, taps) % 2).tolist() for taps in ([1, 0, 0, 1, 1], [1, 1, 1, 0, 1])
    ]


@pytest.mark.parametrize("k", [1, 2, 37])
@pytest.mark.parametrize("terminate", [True, False])
@pytest.mark.parametrize(
    ("generators", "options"),
    [
        (["23", "35", "7"], {}),
        (["15"], {"feedback": "13"}),
        (["7", "3"], {"feedback": "5", "memory": 4}),
        (["1", "1"], {}),
    ],
)
def test_the_batched_encoder_follows_the_trellis(generators, options, terminate, k):
    code = ConvolutionalCode(generators, k, terminate, **options)
    messages = random_bits(2, 3, k)
    assert code.encode(messages).flatten(0, 1).tolist() == [
        walk(code, row) for row in messages.flatten(0, 1).tolist()
    ]


def test_puncturing_counts_in_the_rate():
    whole, punctured = (
        ConvolutionalCode(["171", "133"], 30, puncture=pattern) for pattern in (None, [1, 1, 0, 1, 1, 0])
    )
    message = random_bits(30)
    assert punctured.rate == 30 / 48
    assert torch.equal(
        punctured.encode(message), whole.encode(message).view(-1, 6)[:, [0, 1, 3, 4]].flatten()
    )


def test_a_turbo_word_holds_both_encoders():
    code, messages = TurboCode(["5"], 12, feedback="7"), random_bits(4, 12)
    orders = torch.rand(4, 12, generator=seeded()).argsort()
    word = code.encode(messages, orders)
    first, second = code.constituent.encode(messages), code.constituent.encode(messages.gather(1, orders))
    assert torch.equal(
        word[:, :36].view(4, 12, 3), torch.stack([messages, first[:, 1:24:2], second[:, 1:24:2]], -1)
    )
    assert torch.equal(word[:, 36:], torch.cat([first[:, 24:], second[:, 24:]], 1))


def test_only_reachable_states_are_built():
    a, b = ConvolutionalCode(["5"], 8, feedback="7"), ConvolutionalCode(["7"], 8, feedback="5")
    assert with_memory(product(a.trellis, b.trellis), 2).states == 64
    for code in (a, b, ConvolutionalCode(["23", "35", "1"], 8), ConvolutionalCode(["6", "6"], 8)):
        assert [code.states_with_memory(m) for m in range(7)] == [
            with_memory(code.trellis, m).states for m in range(7)
        ]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: ConvolutionalCode([171, 133], 8), "171 and 0o171 differ"),
        (lambda: ConvolutionalCode("57", 8), "a list of octal strings"),
        (lambda: ConvolutionalCode(["19"], 8), "digits 0 to 7"),
        (lambda: ConvolutionalCode(["15"], 8, feedback="7"), "shorter than a generator"),
        (lambda: ConvolutionalCode(["5", "7"], 0), "message_bits"),
        (lambda: ConvolutionalCode(["5", "7"], 8, puncture=[0, 0]), "puncture"),
        (lambda: ConvolutionalCode(["7777777"], 8), "1,048,576 states"),
        (lambda: TurboCode(["5"], 3, feedback="7", permutation=[0, 0, 2]), "each of 0 to 2 once"),
    ],
)
def test_bad_codes_name_the_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize("dtype", ["<i8", ">i8"])
def test_a_turbo_code_takes_reversed_numpy_arrays_in_either_byte_order(dtype):
    order, bits = np.arange(4, dtype=dtype)[::-1], np.array([1, 1, 0, 1], dtype)[::-1]
    expected = TurboCode(["5"], 4, feedback="7", permutation=[3, 2, 1, 0])
    assert TurboCode(["5"], 4, feedback="7", permutation=order).fingerprint == expected.fingerprint
    assert torch.equal(expected.encode(bits), expected.encode([1, 0, 1, 1]))
