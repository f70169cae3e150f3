"""Whether something that was checked vouches for a frame's bits. Leaving the loop does not show that."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import torch
from torch import Tensor, nn

from torchtwr._util.labels import from_llr, label_bits
from torchtwr._util.transforms import may_branch
from torchtwr.decoders.beliefs import Decoder, DecoderOutput
from torchtwr.ops.demapping import joint_prior, marginalise
from torchtwr.ops.stopping import SURE_LLR, is_sure
from torchtwr.receivers.adapters import AdaptedDecoder
from torchtwr.receivers.mapping import LabelMapping

# What can vouch: the decoder's own `converged`; parity checks of words that also fit the samples together;
# or posteriors that are sure and fit the samples.
Evidence = Literal["flag", "parity", "posteriors"] | None

_is_read: ContextVar[bool] = ContextVar("is_read", default=True)


@contextmanager
def unread() -> Iterator[None]:
    """Within it, in this thread, nobody reads `converged`, so it is left False, which saves time."""
    token = _is_read.set(False)
    try:
        yield
    finally:
        _is_read.reset(token)


def needs_posterior(evidence: Evidence) -> bool:
    return evidence in ("parity", "posteriors") and _is_read.get()


def evidence_of(
    modules: Sequence[nn.Module], decoders: Sequence[AdaptedDecoder], feeds_decisions: bool, has_rivals: bool
) -> Evidence:
    """feeds_decisions: every decoder's input takes some decisions as true, which makes wrong words sure.

    has_rivals: words that share symbols are decoded apart, so two decoders can lock on to the same one.
    """
    if has_rivals and all(each.traits.parity_check for each in decoders):
        return "parity"
    if all(each.traits.parity_check or not each.traits.module for each in decoders):
        return "flag"
    if feeds_decisions or not all(each.traits.module for each in decoders):
        return None
    return "posteriors" if all(map(_weighs_all_paths, modules)) else None


def _weighs_all_paths(decoder: nn.Module) -> bool:
    """A path that a search or the M-algorithm has dropped seems impossible."""
    assert isinstance(decoder, Decoder)
    survivors = getattr(decoder, "survivors", None)
    is_pruned = survivors is not None and survivors < decoder.get_submodule("tables").states
    # A turbo decoder judges its posteriors before its search.
    return not is_pruned and (decoder.traits.soft_output or decoder.traits.state)


def verdict(
    evidence: Evidence, mapping: LabelMapping, likelihoods: Tensor, decoded: DecoderOutput, message: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether the frames could be checked, and whether they passed, both bool [frames]. message: XOR LLRs."""
    if not _is_read.get() or evidence is None or (evidence == "flag" and decoded.converged is None):
        never = message.new_zeros(len(message), dtype=torch.bool)
        return never, never.clone()
    passed = is_sure(message) if decoded.converged is None else decoded.converged.all(1)
    if needs_posterior(evidence):
        passed = _passed_and_fitting(passed, mapping, likelihoods.detach(), decoded.posterior.detach())
    # Erased bits decide for the zero word, which is in every code.
    return torch.ones_like(passed), passed & message.detach().flatten(1).ne(0).all(1)


def _passed_and_fitting(
    passed: Tensor, mapping: LabelMapping, likelihoods: Tensor, posterior: Tensor
) -> Tensor:
    """Only frames that have passed are tested. They leave the loop, so each is tested once."""
    frames = torch.arange(len(passed), device=passed.device)
    if may_branch() and not passed.is_meta and not passed.all():
        frames = frames[passed]
        if len(frames) == 0:
            return passed
        likelihoods = likelihoods.index_select(0, frames)
        posterior = posterior.index_select(0, frames)
    digits = mapping.to_detector(posterior)
    if mapping.q == 2:
        digits = from_llr(digits.flatten(2))
    return passed & passed.index_copy(0, frames, fits(likelihoods, digits, mapping.backend))


def fits(likelihoods: Tensor, digits: Tensor, backend: str = "auto") -> Tensor:
    """Whether the decided symbols are a plausible draw from the detector's beliefs p, bool [frames].

    A decoder compares codewords with each other, so samples that none explains can make a wrong one sure.
    For the sent symbols c, Markov's inequality gives P(T > t) ≤ e^-t, where

        T = Σ_i [-ln √p_i(c_i) - ln Σ_x √p_i(x)]

    likelihoods: [frames, symbols, classes]. digits: the decoder's posteriors, [frames, symbols, digits, q].
    """

    def total(values: Tensor, exact: bool = True) -> Tensor:
        """The logarithm of the sum over the last axis, or of the maximum."""
        everything = torch.arange(values.shape[-1], device=values.device)[None]
        return marginalise(values, everything, exact=exact, backend=backend)

    digits = digits - total(digits, exact=False)
    # The classes of a merged trellis are each label and those before it.
    memory = label_bits(likelihoods.shape[-1]) // label_bits(digits.shape[-1]) - digits.shape[2]
    padded = nn.functional.pad(digits, (0, 0, 0, 0, memory, 0))
    windows = [padded[:, memory - delay : padded.shape[1] - delay] for delay in range(memory + 1)]
    # Soft, since the XOR can be sure where the users' own bits tie.
    decided = joint_prior(torch.cat(windows, 2))
    roots = likelihoods / 2
    surprise = total(likelihoods) - total(roots + decided, exact=False) - total(roots)
    return surprise.sum((1, 2)) < SURE_LLR
