"""Calling a researcher's own detector or decoder, and checking what it gives."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from torchtwr._util.errors import InputError, naming
from torchtwr._util.modules import is_ours
from torchtwr.channels.observation import Observation
from torchtwr.decoders.beliefs import DecoderOutput, RequestedOutputs, checked_llr, checked_log_probs
from torchtwr.detectors.base import checked_pair_beliefs

# Effectively log 0, but finite, so that a network can take it.
MIN_LOG_PRIOR = -1e4


def has_our_forward(module: nn.Module) -> bool:
    return is_ours(module.forward) and is_ours(getattr(type(module), "forward", None))


def takes_state(decoder: nn.Module) -> bool:
    return "state" in inspect.signature(decoder.forward).parameters


def own_prior(prior: Tensor | None) -> Tensor | None:
    return None if prior is None else prior.log_softmax(-1).clamp(min=MIN_LOG_PRIOR)


def own_likelihoods(
    detector: nn.Module, observation: Observation, prior: Tensor | None, symbols: int, pairs: int
) -> Tensor:
    """[frames, symbols, pairs]"""
    prior = own_prior(prior)
    if (values := next(detector.parameters(), None)) is not None and values.dtype in (
        torch.float32,
        torch.float64,
    ):
        kind = values.dtype.to_complex()  # arrays bring float64, which a float32 layer refuses
        observation = observation.changed(
            samples=observation.samples.to(kind), gains=observation.gains.to(kind)
        )
        prior = None if prior is None else prior.to(values.dtype)
    likelihoods, samples = detector(observation, prior), observation.samples
    with naming(f"{type(detector).__name__}, on samples of shape {list(samples.shape)}"):
        return checked_pair_beliefs("The detector's result", likelihoods, (len(samples), symbols, pairs))


def own_decoded(
    decoder: nn.Module, beliefs: Tensor, k: int, needs: RequestedOutputs, options: dict[str, Any]
) -> DecoderOutput:
    """beliefs: LLRs [frames, words, n] or log-probabilities [frames, words, n, q]."""
    result = decoder(beliefs, **{key: options[key] for key in ("permutation", "state") if key in options})

    def field(name: str, length: int, reason: str) -> Tensor:
        values: Any = getattr(result, name, None)
        shape = [*beliefs.shape[:2], length, *beliefs.shape[3:]]
        if not isinstance(values, Tensor) or list(values.shape) != shape:
            found = (
                list(values.shape) if isinstance(values, Tensor) else f"a {type(result).__name__} without it"
            )
            raise InputError(
                f"The decoder's result needs `{name}` of shape {shape}{reason}, but got {found}."
            )
        check = checked_llr if beliefs.ndim == 3 else checked_log_probs
        return check(values, length, name=name)

    with naming(type(decoder).__name__):
        message, n = field("message", k, ""), beliefs.shape[2]
        posterior = extrinsic = message[:, :, :0]
        if needs.extrinsic:
            extrinsic = field("extrinsic", n, " for the feedback")
        if needs.posterior and getattr(result, "posterior", None) is not None:
            posterior = field("posterior", n, "")
        elif needs.posterior:
            posterior = beliefs + field("extrinsic", n, ", or `posterior`, to decide the codeword")
    converged = getattr(result, "converged", None)
    fits = (
        isinstance(converged, Tensor)
        and converged.shape == beliefs.shape[:2]
        and converged.dtype == torch.bool
    )
    state = getattr(result, "state", None) if "state" in options else None
    if state is not None and (not isinstance(state, Tensor) or len(state) != len(beliefs)):
        raise InputError(
            f"The decoder's `state` must be a tensor [{len(beliefs)}, ...], with the frames first."
        )
    return DecoderOutput(posterior, extrinsic, message, state, converged=converged if fits else None)
