"""A user's part behind the interface of our own, so that the loop need not tell them apart.

An adapter gives the part its own inputs, which it may edit, and checks its results. It is no module, so the
keys of a receiver's weights stay those of the parts.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtwr._util.errors import InputError, naming, require_type
from torchtwr._util.modules import as_its_weights, has_our_forward, is_built_in
from torchtwr._util.records import cloned
from torchtwr._util.transforms import values_to_check
from torchtwr.channels.observation import Observation
from torchtwr.decoders.beliefs import Decoder, DecoderOutput, RequestedOutputs
from torchtwr.decoders.inputs import checked_llr, checked_log_probs
from torchtwr.detectors.base import Detector, checked_pair_beliefs
from torchtwr.estimators.estimate import Estimate
from torchtwr.ops.demapping import marginalise
from torchtwr.receivers.mapping import LabelMapping
from torchtwr.specs.decoders import DecoderTraits

# Effectively log 0, but finite, so that a network can take it.
MIN_LOG_PRIOR = -1e4

Estimator = Callable[[Tensor, Tensor | None, Estimate | None], Estimate]


class AdaptedDecoder(NamedTuple):
    decode: Callable[..., DecoderOutput]
    traits: DecoderTraits


def adapted_detector(module: nn.Module, mapping: LabelMapping) -> "Detector | DetectorAdapter":
    if isinstance(module, Detector) and is_built_in(module):
        return module
    return DetectorAdapter(module, mapping)


def adapted_decoder(module: nn.Module, k: int) -> AdaptedDecoder:
    if isinstance(module, Decoder) and is_built_in(module) and not nn.modules.module._global_forward_hooks:
        return AdaptedDecoder(module, module.traits)
    adapter = DecoderAdapter(module, k)
    return AdaptedDecoder(adapter, adapter.traits)


def adapted_estimator(module: nn.Module, users: int) -> Estimator:
    return module if is_built_in(module) else EstimatorAdapter(module, users)


def _finite_prior(prior: Tensor | None) -> Tensor | None:
    return None if prior is None else prior.log_softmax(-1).clamp(min=MIN_LOG_PRIOR)


class DetectorAdapter:
    has_memory = True

    def __init__(self, module: nn.Module, mapping: LabelMapping) -> None:
        self.module = module
        self.mapping = mapping

    def checked(self, observation: Observation) -> Observation:
        return observation

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        return []

    def refine(
        self, observation: Observation, prepared: list[Tensor], members: Tensor, prior: Tensor | None
    ) -> Tensor:
        pairs = self(observation, prior)
        return marginalise(pairs, members, exact=self.mapping.exact, backend=self.mapping.backend)

    def __call__(self, observation: Observation, prior: Tensor | None) -> Tensor:
        """[frames, symbols, pairs]"""
        observation = cloned(observation)
        prior = _finite_prior(prior)
        weights = next(self.module.parameters(), None)
        # Arrays bring float64, which a float32 layer refuses.
        if weights is not None and weights.dtype in (torch.float32, torch.float64):
            dtype = weights.dtype.to_complex()
            observation = observation.changed(
                samples=observation.samples.to(dtype), gains=observation.gains.to(dtype)
            )
            prior = None if prior is None else prior.to(weights.dtype)
        given = list(observation.samples.shape)
        shape = given[0], self.mapping.layout.symbols, self.mapping.members.numel()
        likelihoods = self.module(observation, prior)
        with naming(f"{type(self.module).__name__}, on samples of shape {given}"):
            return checked_pair_beliefs("The detector's result", likelihoods, shape)


class DecoderAdapter:
    """The decoder gets `state`, `return_state` and `trace` if its `forward` names them, or hands its keywords
    on to one of ours that it derives from."""

    def __init__(self, module: nn.Module, k: int) -> None:
        self.module = module
        self.k = k
        self.is_derived = isinstance(module, Decoder) and has_our_forward(module)
        parameters = signature_of(module).parameters
        self.keywords = parameters.keys() & {"state", "return_state", "trace"}
        if isinstance(module, Decoder) and any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
            self.keywords |= {"state", "return_state"} if module.traits.state else set()
            self.keywords |= {"trace"} if module.traits.trace else set()
        self.traits = DecoderTraits(state="state" in self.keywords)
        if isinstance(module, Decoder) and self.is_derived:
            self.traits = module.traits

    def __call__(self, beliefs: Tensor, needs: RequestedOutputs, **options: Any) -> DecoderOutput:
        """beliefs: LLRs [frames, words, n] or log-probabilities [frames, words, n, q]."""
        if self.is_derived:  # a hook or a subclass may read the beliefs about labels
            return self.module(beliefs.clone(), needs=needs._replace(labels=True), **options)
        names = {"permutation", *self.keywords}
        options["return_state"] = bool(options.get("return_state"))  # never a kernel's own form
        arguments = {key: cloned(value) for key, value in options.items() if key in names}
        result = self.module(as_its_weights(beliefs, self.module).clone(), **arguments)
        with naming(type(self.module).__name__):
            return self._checked(result, beliefs, needs, options.get("trace", False))

    def _checked(self, result: Any, beliefs: Tensor, needs: RequestedOutputs, trace: bool) -> DecoderOutput:
        n = beliefs.shape[2]
        message = _beliefs_in(result, "message", beliefs, self.k)
        posterior = extrinsic = message[:, :, :0]
        has_posterior = getattr(result, "posterior", None) is not None
        if needs.extrinsic:
            extrinsic = _beliefs_in(result, "extrinsic", beliefs, n, " for the feedback")
        if needs.posterior and has_posterior:
            posterior = _beliefs_in(result, "posterior", beliefs, n)
        elif needs.posterior:
            reason = ", or `posterior`, to decide the codeword"
            posterior = beliefs + _beliefs_in(result, "extrinsic", beliefs, n, reason)

        steps = None
        if trace and getattr(result, "trace", None) is not None:
            steps = self._checked_trace(result.trace, beliefs)
        elif trace and has_posterior:
            steps = _beliefs_in(result, "posterior", beliefs, n).unsqueeze(2)

        state = getattr(result, "state", None) if self.traits.state else None
        if state is not None and (not isinstance(state, Tensor) or len(state) != len(beliefs)):
            raise InputError(
                f"The decoder's `state` must be a tensor [{len(beliefs)}, ...], with the frames first."
            )
        converged = _by_word(result, "converged", beliefs)
        if converged is not None and converged.dtype != torch.bool:
            converged = None
        iterations = _by_word(result, "iterations", beliefs)
        return DecoderOutput(posterior, extrinsic, message, cloned(state), iterations, converged, steps)

    def _checked_trace(self, steps: Any, beliefs: Tensor) -> Tensor:
        frames, words, n, *labels = beliefs.shape
        shape = list(steps.shape) if isinstance(steps, Tensor) else []
        if shape[:2] + shape[3:] not in ([frames, words, n, *labels], [frames, words, self.k, *labels]):
            expected = ", ".join(map(str, [frames, words, "iterations", f"{n} or {self.k}", *labels]))
            found = shape or f"a {type(steps).__name__}"
            raise InputError(f"The decoder's `trace` must have shape [{expected}], but got {found}.")
        check = checked_log_probs if labels else checked_llr
        return check(steps, shape[3], name="trace")


def signature_of(module: nn.Module) -> inspect.Signature:
    """Of its `forward`. A traced or compiled one may not tell, and is then taken to accept anything."""
    try:
        return inspect.signature(getattr(module, "_orig_mod", module).forward)
    except (TypeError, ValueError):
        return inspect.signature(lambda *_: None)


def _beliefs_in(result: Any, name: str, like: Tensor, length: int, reason: str = "") -> Tensor:
    """A copy, since the decoder may write its next result into the same tensor."""
    values = getattr(result, name, None)
    shape = [*like.shape[:2], length, *like.shape[3:]]
    if not isinstance(values, Tensor) or list(values.shape) != shape:
        found = list(values.shape) if isinstance(values, Tensor) else f"a {type(result).__name__} without it"
        raise InputError(f"The decoder's result needs `{name}` of shape {shape}{reason}, but got {found}.")
    check = checked_llr if like.ndim == 3 else checked_log_probs
    return check(values, length, name=name).clone()


def _by_word(result: Any, name: str, like: Tensor) -> Tensor | None:
    values = getattr(result, name, None)
    return values.clone() if isinstance(values, Tensor) and values.shape == like.shape[:2] else None


class EstimatorAdapter:
    def __init__(self, module: nn.Module, users: int) -> None:
        self.module = module
        self.users = users

    def __call__(self, samples: Tensor, prior: Tensor | None, last: Estimate | None) -> Estimate:
        if not has_our_forward(self.module):
            samples = as_its_weights(samples, self.module)
            prior = None if prior is None else _finite_prior(prior.to(samples.real.dtype))
        estimate = self.module(samples.clone(), prior, last)
        with naming(type(self.module).__name__):
            require_type("The result", estimate, Estimate)
            self._check(estimate, *samples.shape)
        return cloned(estimate)

    def _check(self, estimate: Estimate, frames: int, symbols: int) -> None:
        of_gains = [[frames, self.users, 1], [frames, self.users, symbols]]
        shapes = {"gains": of_gains, "noise_variance": [[frames]]}
        optional = {"error_variance": of_gains, "frequency_offset": [[frames, self.users]]}
        shapes |= {name: shape for name, shape in optional.items() if getattr(estimate, name) is not None}
        for name, allowed in shapes.items():
            values = getattr(estimate, name)
            found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
            if found not in allowed:
                raise InputError(f"{name} must have shape {' or '.join(map(str, allowed))}, but got {found}.")
            if (known := values_to_check(values)) is not None and not known.isfinite().all():
                raise InputError(f"{name} must be finite.")
        variance = values_to_check(estimate.effective_noise_variance)
        if variance is not None and (variance.is_complex() or not (variance > 0).all()):
            raise InputError("The variances must be real, and their sum positive.")
