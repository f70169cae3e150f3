"""Op, on a toy operation whose kernel computes in NumPy, where autograd cannot follow."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
import torch
from support import randn
from torch import Tensor
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torchtwr._util.errors import InputError
from torchtwr.ops import native
from torchtwr.ops.op import Backward, Implementation, Op


class Call(NamedTuple):
    x: Tensor
    weights: tuple[Tensor, Tensor | None]
    power: int
    shift: Tensor


class Result(NamedTuple):
    wave: Tensor
    signs: Tensor
    nothing: None
    powers: Tensor


def reference(call):
    wave = call.weights[0] * (call.x + call.shift).sin()
    return Result(wave, call.x > 0, None, call.x**call.power)


def in_numpy(call):
    x, weight, shift = (each.numpy(force=True) for each in (call.x, call.weights[0], call.shift))
    wave, signs, powers = map(torch.from_numpy, (weight * np.sin(x + shift), x > 0, x**call.power))
    return Result(wave, signs, None, powers)


class Toy(Implementation):
    """Takes float64, which gradcheck needs."""

    def takes(self, call, backend, reference):
        return backend == "auto" and self.obstacle(call) is None

    def unfit(self, values):
        return None


@pytest.fixture
def ran():
    return []


@pytest.fixture
def toy(ran):
    def run(call):
        ran.append("run")
        return in_numpy(call)

    def forward(call):
        ran.append("forward")
        return in_numpy(call), ((call.x + call.shift).sin(), (call.x + call.shift).cos())

    def gradients(call, tape, incoming):
        ran.append("gradients")
        sine, cosine = tape
        of_wave = torch.zeros_like(sine) if incoming.wave is None else incoming.wave
        of_x = of_wave * call.weights[0] * cosine
        if incoming.powers is not None:
            of_x += incoming.powers * call.power * call.x ** (call.power - 1)
        return (of_wave * sine, None), of_x

    def limit(call):
        return "takes no negative power" if call.power < 0 else None

    return Toy(run, limit, Backward(("weights", "x"), forward, gradients))


def leaves(dtype=torch.float64):
    return tuple(randn(5, seed=seed, dtype=dtype).requires_grad_() for seed in range(2))


def call_of(x, weight):
    return Call(x, (weight, None), 3, torch.ones_like(x))


def test_the_first_implementation_that_can_take_a_call_runs(toy, ran):
    call = call_of(randn(5), randn(5, seed=1))
    op = Op(reference, Toy(None, lambda call: "takes nothing"), toy, Toy(None))
    assert_close(op(call, "auto"), reference(call))
    assert ran == ["run"]
    op = Op(reference, toy)
    assert_close(op(call, "torch"), reference(call))
    assert_close(op(call._replace(power=-1), "auto").powers, 1 / call.x)
    assert ran == ["run"]


def test_a_backward_pass_gives_the_gradients_of_the_reference(toy, ran):
    op, inputs = Op(reference, toy), leaves()
    ours, theirs = op(call_of(*inputs), "auto"), reference(call_of(*inputs))
    assert isinstance(ours, Result)
    assert_close(ours, theirs)
    assert_close(*(torch.autograd.grad((each.wave * each.powers).sum(), inputs) for each in (ours, theirs)))
    assert ran == ["forward", "gradients"]
    assert gradcheck(lambda *inputs: op(call_of(*inputs), "auto")[::3], inputs)
    with torch.no_grad():
        op(call_of(*inputs), "auto")
    assert ran[-1] == "run"


@pytest.mark.parametrize(
    "weight_of", [lambda x, w: w, lambda x, w: x, lambda x, w: w * x.exp()], ids=["apart", "same", "derived"]
)
def test_a_second_derivative_comes_from_the_reference(toy, ran, weight_of):
    def wave(x, w, backend="auto"):
        return Op(reference, toy)(call_of(x, weight_of(x, w)), backend).wave

    x, w = leaves()
    slopes = [torch.autograd.grad(wave(x, w, each).sum(), x, create_graph=True) for each in ("auto", "torch")]
    assert_close(*slopes)
    assert ran == ["forward"]
    assert gradgradcheck(wave, (x, w))


def test_an_output_that_does_not_depend_on_the_weight_gives_it_no_gradient(toy):
    weight = randn(5).requires_grad_()
    powers = Op(reference, toy)(call_of(randn(5, seed=1), weight), "auto").powers
    assert torch.autograd.grad(powers.sum(), weight, create_graph=True, allow_unused=True) == (None,)


def test_a_gradient_that_it_cannot_give_is_left_to_the_reference(toy, ran):
    call = call_of(*leaves())
    assert Op(reference, replace(toy, backward=None))(call, "auto").wave.requires_grad
    call.shift.requires_grad_()
    Op(reference, toy)(call, "auto").wave.sum().backward()
    assert_close(call.shift.grad, call.x.grad)
    assert not ran


def test_an_input_that_changed_before_the_backward_pass_is_noticed(toy):
    x = randn(5)
    wave = Op(reference, toy)(call_of(x, randn(5).requires_grad_()), "auto").wave
    x += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        wave.sum().backward()


def test_the_native_back_end_takes_gradients_or_says_why_not(kernels, toy, ran):
    kernel, call = native.Kernel(toy.run, toy.limit, toy.backward), call_of(*leaves(torch.float32))
    Op(reference, kernel)(call, "native").wave.sum().backward()
    assert ran == ["forward", "gradients"]
    for each, wrong, reason in [
        (replace(kernel, backward=None), call, "has no gradients"),
        (kernel, call._replace(shift=call.x), "has no gradient for shift"),
        (kernel, call._replace(power=-1), "takes no negative power"),
        (
            kernel,
            call._replace(weights=(call.x.double(), None)),
            "computes in float32, but got torch.float64",
        ),
        (kernel, call._replace(x=call.x.to("meta")), "runs on the CPU, but got a tensor on meta"),
    ]:
        with pytest.raises(InputError, match=f"The native back end {reason}"):
            Op(reference, each)(wrong, "native")
