"""Links and receivers built again with other arguments, and the parts that do not fit them."""

from types import SimpleNamespace

import pytest
import torch
from own_parts import CODE, Scaled, ScaledMinSum, Turned, Wrapped, small_link
from support import seeded
from torch import nn
from torch.testing import assert_close

import torchtwr as twr
from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.receivers.baselines import baselines_of
from torchtwr.specs.receivers import Tuning

LINK = small_link("qpsk")
OTHER_CODE = twr.regular_code(48, seed=1)
NATURAL = twr.Constellation("qpsk", "natural")
LATE = small_link("qpsk", twr.AsynchronousChannel(symbol_offset=0.1, phase_deg=45))
LATER = LATE.replace(**{"channel.symbol_offset": 0.5})


def key(receiver, link=LINK):
    return CurveRunner("a", link, receiver).fingerprint


def demapper():
    return Scaled(twr.PairDemapper(LINK.constellations), 0.7)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, LINK),
        ({"channel": twr.FlatChannel(10)}, twr.Link(CODE, "qpsk", twr.FlatChannel(10))),
        ({"channel.type": "asynchronous"}, small_link("qpsk", twr.AsynchronousChannel(phase_deg=45))),
        ({"channel.type": "rayleigh"}, twr.Link(CODE, "qpsk", twr.RayleighChannel())),
        ({"modulation.labeling_b": "natural"}, small_link("qpsk", modulation_b=NATURAL)),
        ({"modulation.points": [1, 2, 3, 4j]}, small_link(twr.Constellation([1, 2, 3, 4j]))),
        (
            {"modulation.interleave": True, "code": OTHER_CODE},
            twr.Link(OTHER_CODE, "qpsk", LINK.channel, interleave=True),
        ),
    ],
)
def test_a_replaced_link_is_the_one_built_by_hand(changes, expected):
    assert LINK.replace(**changes).fingerprint == expected.fingerprint


def test_a_link_keeps_its_own_channel_and_its_learned_points():
    link = twr.load_weights(small_link("qpsk", channel := Turned()), "learned-points-phase")
    other = link.replace(interleave=True)
    assert other.channel is channel and other.named_points == link.named_points
    assert torch.equal(other.constellations[0].points, link.constellations[0].points)


def test_a_receiver_keeps_its_options_a_copy_of_its_weights_and_its_own_parts():
    parts = {"detector": demapper(), "check_rule": ScaledMinSum(0.9), "schedule": "layered"}
    receiver = twr.Receiver(LINK, "xor", learn={"tanner": "scalar", "loop": True}, **parts)
    receiver.parts[1].weights.edges.data.fill_(0.6)
    receiver.detector_weights.data.fill_(0.8)
    link = LINK.replace(channel=twr.FlatChannel(10))
    other = receiver.replace(link=link, iterations=20)
    expected = twr.Receiver(link, "xor", learn={"tanner": "scalar", "loop": True}, iterations=20, **parts)
    expected.load_state_dict(receiver.state_dict())
    assert key(other, link) == key(expected, link)
    assert other.detector is receiver.detector
    other.detector_weights.data.zero_()
    assert receiver.detector_weights.min() == 0.8


@pytest.mark.parametrize(
    ("old", "changes", "new"),
    [
        ({"iterations": 3}, {"strategy": "xor"}, {"strategy": "xor", "iterations": 3}),
        ({"detector": demapper()}, {"detector": None}, {}),
        ({"detector": "neural"}, {"detector": None}, {}),
        ({"learn": {"tanner": "per-iteration"}}, {"weights": None, "iterations": 2}, {"iterations": 2}),
        ({}, {"learn": {"loop": True}}, {"learn": {"loop": True}}),
        ({"decoder": twr.JointLDPCDecoder(CODE, 3)}, {"decoder": None}, {}),
        ({"decoder": twr.JointLDPCDecoder(CODE, 3, stop_on="xor")}, {"iterations": 5}, {"iterations": 5}),
    ],
)
def test_a_replaced_receiver_is_the_one_built_by_hand(old, changes, new):
    assert key(twr.Receiver(LINK, **old).replace(**changes)) == key(twr.Receiver(LINK, **new))


def test_shipped_weights_and_their_baselines_survive():
    link, receiver = twr.build_modules("learned-bursts")
    assert key(receiver.replace(), link) == key(receiver, link)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: LINK.replace(chanel=None), "chanel is no key of a link. Did you mean 'channel'"),
        (lambda: LINK.replace(**{"channel.taps": 3}), "unknown key taps"),
        (lambda: twr.Receiver(LINK).replace(iteratons=3), "no key of a receiver. Did you mean 'iterations'"),
        (lambda: twr.Receiver(LINK).replace(link=CODE), "link must be of type Link"),
        (
            lambda: twr.Receiver(LINK, learn={"tanner": "per-edge"}).replace(LINK.replace(code=OTHER_CODE)),
            "do not fit",
        ),
    ],
)
def test_a_mistake_in_replace_is_named(build, cause):
    with pytest.raises(twr.InputError, match=cause):
        build()


class Opaque(nn.Module):
    def forward(self, observation, prior=None, last=None):
        raise AssertionError("It is refused without a call.")


@pytest.mark.parametrize(
    ("link", "role", "changes"),
    [
        (LINK, "detector", {"modulation.labeling": "natural"}),
        (LINK, "detector", {"channel": twr.MultipathChannel([1, 0.5], [1])}),
        (LATE, "detector", {"channel.symbol_offset": 0.5}),
        (LINK, "decoder", {"code": OTHER_CODE}),
        (small_link(preamble=8), "estimator", {"preamble": 16}),
    ],
)
def test_a_part_of_any_class_does_not_follow_to_a_link_that_it_was_not_built_for(link, role, changes):
    receiver = twr.Receiver(link, **{role: Opaque()})
    with pytest.raises(twr.InputError, match=f"own {role} was built for a link with"):
        receiver.replace(link.replace(**changes))
    assert receiver.replace(link.replace(**changes), **{role: None}).spec.arguments.get(role, "") in (
        "",
        "pilots",
        "genie",
    )


@pytest.mark.parametrize(
    ("link", "parts"),
    [
        (LINK, {"detector": Scaled(twr.PairDemapper([NATURAL] * 2))}),
        (LINK, {"decoder": Wrapped(twr.LDPCDecoder(OTHER_CODE))}),
        (LATER, {"detector": twr.UngerboeckDetector(LATE.constellations, LATE.channel)}),
        (LATER, {"detector": Scaled(twr.UngerboeckDetector(LATE.constellations, LATE.channel))}),
    ],
)
def test_a_part_that_holds_another_links_is_refused(link, parts):
    with pytest.raises(twr.InputError, match=r"built for another link|built for a link with .*symbol_offset"):
        twr.Receiver(link, "xor", **parts)


def test_a_part_may_hold_other_points_if_it_adapts_them():
    class Relabeled(Scaled):
        def forward(self, observation, prior=None):
            order = (LINK.constellations[0].points[:, None] - NATURAL.points).abs().argmin(1)
            return self.inner(observation)[..., (order + 4 * order[:, None]).flatten()]

    heard = LINK(8, 5.0, seeded()).observation
    own = twr.Receiver(LINK, detector=Relabeled(twr.PairDemapper([NATURAL] * 2)))
    assert_close(own(heard).message, twr.Receiver(LINK)(heard).message, atol=1e-3, rtol=1e-3)


def test_the_tuned_baseline_can_be_built_by_hand_and_equals_those_weights(backend):
    heard = LINK(16, 4.0, seeded()).observation
    by_hand = twr.Receiver(LINK, scale=0.6, damping=0.2, channel_scale=0.9, backend=backend)
    weighted = twr.Receiver(LINK, learn={"tanner": "scalar"}, backend=backend).requires_grad_(False)
    for weights, value in zip(weighted.parameters(), (0.6, 0.9, 0.2), strict=True):
        weights.fill_(value)
    weighted.tuning = Tuning(factor=0.6, damping=0.2, channel_factor=0.9)
    for other in (weighted, baselines_of(weighted, LINK)["tuned"]):
        assert torch.equal(other(heard).message, by_hand(heard).message)
    assert not torch.equal(by_hand(heard).message, by_hand.replace(damping=0)(heard).message)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: twr.Receiver(twr.Link(twr.uncoded(8)), damping=0.2), "damping is for LDPC codes"),
        (lambda: twr.Receiver(LINK, damping=1), "damping has 1"),
        (lambda: twr.LDPCDecoder(CODE, channel_scale=0), "channel_scale must be a number above 0"),
        (lambda: twr.Receiver(LINK, algorithm="viterbi"), "is for convolutional and turbo codes, not ldpc"),
        (lambda: twr.uncoded(0), "message_bits must be a whole number"),
    ],
)
def test_an_option_that_the_decoder_does_not_take_is_refused(build, cause):
    with pytest.raises(twr.InputError, match=cause):
        build()


@pytest.mark.parametrize("wrap", [False, True])
def test_a_trace_runs_every_iteration_and_leaves_early_stop_on(wrap):
    class Tracing(Wrapped):
        def forward(self, llr, trace=False):
            return self.inner(llr, trace=trace)

    decoder = twr.LDPCDecoder(CODE, learn="per-iteration")
    receiver = twr.Receiver(LINK, "xor", decoder=Tracing(decoder) if wrap else decoder)
    llr = receiver.trace(LINK(8, 12.0, seeded()).observation)
    llr.sum().backward()
    assert llr.shape == (8, 1, 10, 48) and decoder.weights.edges.grad.all() and decoder.early_stop


class Unrolled(nn.Module):
    """Only the named field depends on the parameter, and there on the parity positions alone."""

    def __init__(self, field):
        super().__init__()
        self.field = field
        self.bias = nn.Parameter(torch.zeros(3, 48))

    def forward(self, llr):
        steps = llr.unsqueeze(2) + self.bias.index_fill(1, CODE.message_positions, 0)
        fields = {"trace": steps, "posterior": steps[:, :, -1], "flat": steps[:, :, -1]}
        name = self.field.replace("flat", "trace")
        return SimpleNamespace(message=llr[..., CODE.message_positions], **{name: fields[self.field]})


@pytest.mark.parametrize(("field", "steps"), [("trace", [True] * 3), ("posterior", [False, False, True])])
def test_an_own_decoders_trace_or_posterior_reaches_the_loss(field, steps):
    receiver = twr.Receiver(LINK, "xor", decoder=Unrolled(field))
    twr.ReceiverTraining(LINK, receiver, 3.0).loss(LINK(8, 3.0, seeded())).backward()
    assert receiver.parts[1].bias.grad.any(1).tolist() == steps


def test_a_trace_of_another_shape_is_named():
    with pytest.raises(twr.InputError, match=r"`trace` must have shape \[2, 1, iterations, 48 or 24\]"):
        twr.Receiver(LINK, "xor", decoder=Unrolled("flat")).trace(LINK(2, 3.0).observation)


def test_other_weights_go_into_a_copy_of_ones_own_part(tmp_path):
    def scaled(factor):
        return twr.Receiver(LINK, detector=Scaled(twr.PairDemapper(LINK.constellations), factor))

    twr.save_weights(scaled(0.25), tmp_path / "other.safetensors")
    receiver = scaled(0.5)
    other = receiver.replace(weights=tmp_path / "other.safetensors")
    assert (receiver.detector.factor.item(), other.detector.factor.item()) == (0.5, 0.25)


def turbo(seed):
    return twr.TurboCode(["5"], 32, feedback="7", seed=seed)


@pytest.mark.parametrize(
    "build",
    [
        lambda: twr.Receiver(
            LINK.replace(modulation_b=NATURAL), detector=Scaled(twr.PairDemapper(LINK.constellations))
        ),
        lambda: twr.Receiver(
            LINK.replace(code_b=OTHER_CODE), "parallel", decoder=[Wrapped(twr.LDPCDecoder(CODE))] * 2
        ),
        lambda: twr.Receiver(twr.Link(turbo(1)), "xor", decoder=Wrapped(twr.TurboDecoder(turbo(2)))),
    ],
    ids=["labels of B", "code of B", "interleaver"],
)
def test_a_held_part_that_fits_the_link_only_in_part_is_refused(build):
    with pytest.raises(twr.InputError, match="was built for another link"):
        build()


def test_a_subclass_that_hands_on_its_keywords_keeps_the_state_and_the_trace():
    class Same(twr.LDPCDecoder):
        def forward(self, *arguments, **keywords):
            return super().forward(*arguments, **keywords)

    heard = LINK(8, 3.0, seeded()).observation
    ours, derived = (
        twr.Receiver(LINK, "xor", decoder=kind(CODE, 3), outer_iterations=2)
        for kind in (twr.LDPCDecoder, Same)
    )
    assert_close(derived.trace(heard), ours.trace(heard))
    assert_close(derived(heard).message, ours(heard).message, atol=1e-3, rtol=1e-3)
