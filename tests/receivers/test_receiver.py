"""Receivers from objects, with our parts and with a researcher's own."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch
from own_parts import CODE, Network, Scaled, ScaledMinSum, Wrapped, min_sum, small_link
from support import randn, seeded
from torch import nn
from torch.testing import assert_close

import torchtwr as twr

CONV, TURBO = twr.ConvolutionalCode(["5", "7"], 10), twr.TurboCode(["5"], 10, feedback="7")
ECHOES, LATE = twr.MultipathChannel([1, 0.5j], [0.3, -0.8]), twr.AsynchronousChannel(symbol_offset=0.4)
DETECTORS = {
    "demapper": (twr.RayleighChannel(), lambda: twr.PairDemapper(["qpsk"] * 2)),
    "equaliser": (ECHOES, lambda: twr.TrellisEqualiser(["qpsk"] * 2)),
    "mmse": (ECHOES, lambda: twr.MMSEDetector(["qpsk"] * 2, 1, 2)),
    "mmse per user": (ECHOES, lambda: twr.MMSEDetector(["qpsk"] * 2, 1, 2, per_user=True)),
    "ungerboeck": (LATE, lambda: twr.UngerboeckDetector(["qpsk"] * 2, LATE)),
}
each_detector = pytest.mark.parametrize(("channel", "build"), DETECTORS.values(), ids=DETECTORS)


def same_decisions(one, other, heard, **wanted):
    found, expected = (each(heard, **wanted).final.sigmoid() for each in (one, other))
    assert_close(found, expected, atol=2e-3, rtol=0)


@each_detector
@pytest.mark.parametrize("strategy", ["joint", "xor", "parallel", "successive"])
@torch.no_grad()
def test_a_detector_of_ones_own_gets_the_priors_and_gives_what_ours_does(channel, build, strategy):
    link = twr.Link(CONV, "qpsk", channel, interleave=True)
    own, ours = (
        twr.Receiver(link, strategy, detector=each, outer_iterations=3) for each in (Scaled(build()), build())
    )
    same_decisions(own, ours, link(6, 4, seeded()).observation)


@each_detector
def test_each_frame_may_have_its_own_noise_variance(channel, build):
    heard, variances = twr.Link(CONV, "qpsk", channel)(3, 4, seeded()).observation, [0.2, 0.5, 3.0]
    apart = [build()(replace(heard, noise_variance=each))[frame] for frame, each in enumerate(variances)]
    found = build()(replace(heard, noise_variance=variances))
    assert_close(found.log_softmax(-1), torch.stack(apart).log_softmax(-1), atol=1e-3, rtol=0)


@each_detector
def test_gradients_reach_samples_gains_and_noise_variance(channel, build):
    link = twr.Link(twr.ConvolutionalCode(["5", "7"], 2), "qpsk", channel)
    heard, receiver = (
        link(2, 2, seeded()).observation,
        twr.Receiver(link, detector=build(), outer_iterations=2),
    )
    inputs = [
        each.requires_grad_()
        for each in (heard.samples.cdouble(), heard.gains.cdouble(), torch.ones(2).double())
    ]
    assert torch.autograd.gradcheck(
        lambda *parts: receiver(twr.Observation(*parts)).message, inputs, fast_mode=True
    )


def test_the_demapper_takes_constellations_of_two_sizes():
    a, b = twr.Constellation("qpsk"), twr.Constellation("bpsk")
    sums = (a.points + 0.3 * b.points[:, None]).flatten()
    assert twr.PairDemapper([a, b])(twr.Observation(sums[None], [1, 0.3], 1)).argmax(-1).tolist() == [
        [*range(8)]
    ]


def test_a_subclass_and_a_hook_are_not_passed_over():
    class Blind(twr.PairDemapper):
        def forward(self, observation, prior=None):
            return 0 * super().forward(observation, prior)

    link, hooked = small_link(), twr.PairDemapper(["bpsk"] * 2)
    hooked.register_forward_hook(lambda _, __, result: 0 * result)
    for detector in (Blind(["bpsk"] * 2), hooked):
        assert twr.Receiver(link, detector=detector)(link(2, 9).observation).message.abs().max() < 1e-4


@pytest.mark.parametrize(
    ("link", "strategy", "inner"),
    [
        (twr.Link(CONV, "qpsk", interleave=True), "joint", twr.JointTrellisDecoder(CONV)),
        (twr.Link(CONV, "qpsk", ECHOES), "xor", twr.BCJRDecoder(CONV)),
        (twr.Link(CONV, "qpsk", ECHOES), "parallel", twr.BCJRDecoder(CONV)),
        (twr.Link(CONV, "qpsk", ECHOES), "successive", twr.BCJRDecoder(CONV)),
    ],
)
def test_a_decoder_of_ones_own_gives_what_ours_does(link, strategy, inner):
    own, ours = (
        twr.Receiver(link, strategy, decoder=each, outer_iterations=2) for each in (Wrapped(inner), None)
    )
    for codeword in (False, True):
        same_decisions(own, ours, link(6, 4, seeded()).observation, codeword=codeword)


@pytest.mark.parametrize(
    ("link", "strategy", "decoder"),
    [
        (
            small_link("qpsk", codewords="per-bit"),
            "joint",
            Wrapped(twr.JointLDPCDecoder(CODE, stop_on="xor"), ["message"]),
        ),
        (twr.Link(TURBO, interleaver="per-frame"), "xor", Wrapped(twr.TurboDecoder(TURBO), ["message"])),
        (twr.Link(CONV), "xor", twr.ViterbiDecoder(CONV)),
    ],
)
def test_without_feedback_the_message_is_enough(link, strategy, decoder):
    options = {"algorithm": "viterbi"} if isinstance(decoder, twr.ViterbiDecoder) else {}
    own, ours = twr.Receiver(link, strategy, decoder=decoder), twr.Receiver(link, strategy, **options)
    same_decisions(own, ours, link(6, 4, seeded()).observation)


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
def test_a_check_rule_takes_the_place_of_ours(schedule):
    own, ours = (
        twr.LDPCDecoder(CODE, 3, schedule=schedule, **each)
        for each in ({"check_rule": min_sum}, {"algorithm": "max-log"})
    )
    assert_close(own(randn(5, 48)).posterior, ours(randn(5, 48)).posterior)


class Fixed(nn.Module):
    def __init__(self, result):
        super().__init__()
        self.result = result

    def forward(self, *_):
        return self.result


HEARD = small_link()(3, 4, seeded()).observation


@pytest.mark.parametrize(
    ("options", "heard", "cause"),
    [
        ({"strategy": "jiont"}, HEARD, "'joint', 'xor', 'parallel', 'successive', but got 'jiont'"),
        ({"iteratons": 3}, HEARD, "Did you mean 'iterations'"),
        ({"learn": {"taner": "scalar"}}, HEARD, "Did you mean 'tanner'"),
        ({"detector": "mmse"}, HEARD, "is for multipath"),
        ({"detector": nn.ReLU()}, HEARD, r"ReLU needs forward\(observation, prior=None\)"),
        ({"decoder": twr.JointLDPCDecoder(CODE, 1), "iterations": 50}, HEARD, "is 50, but the decoder has 1"),
        ({"detector": Scaled}, HEARD, "detector must be of type Module"),
        ({}, small_link()(3, 4), "type Observation, but got Frames"),
        ({}, replace(HEARD, gains=torch.ones(3, 1, 1)), r"\[3, 2, \.\.\.\], but got \[3, 1, 1\]"),
        ({}, replace(HEARD, gains=torch.ones(3, 2, 7)), r"\[3, 2, 48 or 1\], but got \[3, 2, 7\]"),
        ({}, replace(HEARD, samples=HEARD.samples[:, 1:]), "48 samples, but got 47"),
        (
            {"detector": Scaled()},
            replace(HEARD, samples=HEARD.samples[:, 1:]),
            r"\[3, 48, 4\].*but got \[3, 47, 4\]",
        ),
        (
            {"detector": Fixed(torch.zeros(3, 48, 2))},
            HEARD,
            r"Fixed.*\[3, 48, 4\] \(frames, symbols, pairs\), but got \[3, 48, 2\]",
        ),
        ({"detector": Fixed(torch.zeros(3, 48, 4) / 0)}, HEARD, "result has NaN"),
        (
            {"detector": twr.PairDemapper(["qpsk"] * 2)},
            HEARD,
            "link has the constellations.*bpsk.*detector has.*qpsk",
        ),
        (
            {"decoder": Fixed(torch.zeros(3, 1, 24, 4))},
            HEARD,
            r"`message` of shape \[3, 1, 24, 4\], but got a Tensor",
        ),
        (
            {"decoder": Wrapped(twr.JointLDPCDecoder(CODE), ["message"]), "outer_iterations": 2},
            HEARD,
            "`extrinsic`.*feedback",
        ),
        ({"decoder": twr.LDPCDecoder(CODE)}, HEARD, "log-probabilities of 4 labels"),
        ({"decoder": twr.JointLDPCDecoder(twr.regular_code(48, seed=1))}, HEARD, "link has the code.*is for"),
        (
            {"check_rule": Fixed(torch.zeros(1))},
            HEARD,
            r"\[6, 24, 4, 3\] \(degree, checks, q, frames\), but gave \[1\]",
        ),
        ({"check_rule": torch.log}, HEARD, "check_rule gave NaN"),
        ({"check_rule": min_sum, "backend": "native"}, HEARD, "cannot run a check_rule|not built"),
    ],
)
def test_a_mistake_says_what_was_expected_and_what_came(options, heard, cause):
    with pytest.raises(ValueError, match=cause):
        twr.Receiver(small_link(), **options)(heard)


def test_a_multipath_frame_that_is_a_sample_short_is_refused():
    link = twr.Link(CONV, channel=ECHOES)
    heard = link(2, 4).observation
    with pytest.raises(ValueError, match=r"25 samples \(24 symbols and 1 more.*but got 24"):
        twr.Receiver(link, detector="mmse")(replace(heard, samples=heard.samples[:, 1:]))


@pytest.mark.parametrize(
    "code",
    [
        twr.LDPCCode(CODE.parity_checks, punctured=[0, 1]),
        TURBO,
        twr.ConvolutionalCode(["5", "7"], 8, puncture=[1, 1, 0]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("moved", range(5))
def test_moving_one_module_breaks_none_that_shares_its_parts(code, moved):
    qpsk, channel = twr.Constellation("qpsk"), twr.RayleighChannel()
    link, other = (twr.Link(code, qpsk, channel, interleave=True) for _ in range(2))
    kind = {twr.LDPCCode: twr.LDPCDecoder, twr.TurboCode: twr.TurboDecoder}.get(type(code), twr.BCJRDecoder)
    heard = link(2, 9, seeded()).observation
    uses = {
        link: lambda: link(2, 9, seeded()).observation.samples,
        other: lambda: other(2, 9, seeded()).observation.samples,
        (receiver := twr.Receiver(link)): lambda: receiver(heard).message,
        (decoder := kind(code)): lambda: decoder(randn(code.n)).message,
        (detector := twr.PairDemapper(link.constellations)): lambda: detector(heard),
        code: lambda: code.encode(torch.ones(code.k)),
    }
    gone = list(uses)[moved]
    before = [use() for module, use in uses.items() if module is not gone]
    assert all(each.is_meta for each in gone.to("meta").buffers())
    assert_close([use() for module, use in uses.items() if module is not gone], before)


def shaken(module):
    for seed, values in enumerate(module.state_dict().values()):
        values += (0.1 * randn(*values.shape or [1], seed=seed) + 1).view_as(values).to(values.dtype)
    return module


@pytest.mark.parametrize(
    "build",
    [
        lambda: twr.Receiver(
            small_link(), detector=Network(), check_rule=ScaledMinSum(), learn={"loop": True}
        ),
        Network,
        lambda: twr.LDPCDecoder(CODE, check_rule=ScaledMinSum(), learn="per-edge"),
        lambda: twr.MMSEDetector(["bpsk"] * 2, learn=True),
        lambda: nn.Sequential(*[nn.Linear(2, 2, dtype=torch.complex64)] * 2),
    ],
)
def test_parameters_and_buffers_of_any_part_come_back(tmp_path, build):
    twr.save_weights(saved := shaken(build()), tmp_path / "w")
    assert_close(twr.load_weights(build(), tmp_path / "w").state_dict(), saved.state_dict(), atol=0, rtol=0)


def test_weights_pass_between_a_receiver_and_its_parts(tmp_path):
    def fresh():
        return twr.Receiver(small_link(), "xor", detector=Network())

    receiver = shaken(twr.Receiver(small_link(), "xor", detector=Network(), learn={"tanner": "scalar"}))
    twr.save_weights(receiver=receiver, path=tmp_path / "whole")
    rebuilt = fresh()
    for part, bare in zip(receiver.parts, (Network(), twr.LDPCDecoder(CODE)), strict=True):
        with pytest.warns(UserWarning, match="other parts"):
            assert_close(twr.load_weights(bare, tmp_path / "whole").state_dict(), part.state_dict())
        twr.save_weights(bare, tmp_path / "part")
        twr.load_weights(rebuilt, tmp_path / "part")
    assert_close(rebuilt.state_dict(), receiver.state_dict())
    assert_close(twr.load_weights(fresh(), tmp_path / "whole").state_dict(), receiver.state_dict())


@pytest.mark.parametrize(
    ("decoder", "cause"),
    [
        (twr.JointLDPCDecoder(CODE, 5, algorithm="max-log"), "with code = "),
        (twr.JointLDPCDecoder(twr.euclidean_code(16), 5), "algorithm = max-log, but.*algorithm = exact"),
        (
            twr.JointLDPCDecoder(twr.euclidean_code(16), algorithm="max-log"),
            "iterations = 5, but.*iterations = 10",
        ),
        (twr.LDPCDecoder(twr.euclidean_code(16), 5, algorithm="max-log"), "input = joint labels, but"),
        (twr.PairDemapper(["bpsk"]), "have none for a PairDemapper"),
    ],
)
def test_shipped_weights_for_another_part_are_refused(decoder, cause):
    with pytest.raises(twr.InputError, match=cause):
        twr.load_weights(decoder, "learned-gspa4")
    assert not decoder.state_dict()


def test_a_decoder_that_was_saved_alone_in_format_1_opens():
    sample = Path(__file__).parents[1] / "samples" / "weights-v1" / "decoder.safetensors"
    assert twr.load_weights(twr.LDPCDecoder(CODE, 2), sample).weights.edges.tolist() == [[0.75], [0.5]]


def test_own_parts_with_tensors_of_one_name_get_their_own_weights(tmp_path):
    class Bare(Scaled):
        def __init__(self, factor=1.0):
            super().__init__(nn.Identity(), factor)

    def factors(receiver):
        return [receiver.detector.factor.item(), receiver.parts[1].check_rule.factor.item()]

    receiver = twr.Receiver(small_link(), "xor", detector=Bare(), check_rule=ScaledMinSum())
    for part, expected in ((Bare(7.0), [7, 1]), (ScaledMinSum(3.0), [7, 3])):
        twr.save_weights(part, tmp_path / "part")
        assert factors(twr.load_weights(receiver, tmp_path / "part")) == expected
    twr.save_weights(receiver, tmp_path / "whole")
    with pytest.warns(UserWarning, match="other parts"):
        assert twr.load_weights(ScaledMinSum(), tmp_path / "whole").factor == 3
    with pytest.raises(
        twr.InputError, match="need one ScaledMinSum in this receiver, but its parts are detector, decoder"
    ):
        twr.load_weights(twr.Receiver(small_link()), tmp_path / "part")


def test_a_decoder_of_ones_own_may_keep_a_state():
    class Resuming(twr.JointLDPCDecoder):
        def forward(self, beliefs, state=None):
            return super().forward(beliefs, state, return_state=True)

    own, ours = (
        twr.Receiver(small_link(), decoder=kind(CODE, 2), outer_iterations=4)
        for kind in (Resuming, twr.JointLDPCDecoder)
    )
    same_decisions(own, ours, small_link()(40, 3, seeded()).observation)


def test_a_float32_network_takes_arrays():
    receiver = twr.Receiver(small_link(), detector=Network().eval())
    as_arrays = twr.Observation(HEARD.samples.cdouble().numpy(), HEARD.gains.numpy(), HEARD.noise_variance)
    assert_close(receiver(as_arrays).message, receiver(HEARD).message)
