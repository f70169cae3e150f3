"""Whether something that was checked vouches for a frame's bits. Leaving the loop does not show that."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import torch
from torch import Tensor, nn

from torchtwr._util.labels import LOG_ZERO, from_llr, label_bits
from torchtwr.decoders.beliefs import Decoder, DecoderOutput
from torchtwr.ops.stopping import SURE_LLR, is_sure
from torchtwr.receivers.adapters import AdaptedDecoder

# What can vouch: the decoder's own `converged`, or posteriors that are sure and fit the samples.
Evidence = Literal["flag", "posteriors"] | None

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
    return evidence == "posteriors" and _is_read.get()


def evidence_of(
    modules: Sequence[nn.Module], decoders: Sequence[AdaptedDecoder], feeds_decisions: bool
) -> Evidence:
    """feeds_decisions: every decoder's input takes some decisions as true, which makes wrong words sure."""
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
    evidence: Evidence, detected: Tensor, decoded: DecoderOutput, message: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether the frames could be checked, and whether they passed, both bool [frames]. message: XOR LLRs."""
    if not _is_read.get() or evidence is None or (evidence == "flag" and decoded.converged is None):
        never = message.new_zeros(len(message), dtype=torch.bool)
        return never, never.clone()
    passed = is_sure(message) if decoded.converged is None else decoded.converged.all(1)
    if evidence == "posteriors":
        passed = passed & fits(detected.detach(), decoded.posterior.detach())
    # Erased bits decide for the zero word, which is in every code.
    return torch.ones_like(passed), passed & message.detach().flatten(1).ne(0).all(1)


def fits(detected: Tensor, posterior: Tensor) -> Tensor:
    """Whether the decided word is a plausible draw from the detector's beliefs p, bool [frames].

    Posteriors compare codewords with each other, so samples that no codeword explains can make a wrong one
    sure. For the sent word c, Markov's inequality gives P(T > t) ≤ e^-t, where

        T = Σ_i [-ln √p_i(c_i) - ln Σ_x √p_i(x)]

    Both are LLRs [frames, words, n] or log-probabilities [frames, words, n, q].
    """
    log_probs, decided = (from_llr(each) if each.ndim == 3 else each for each in (detected, posterior))
    labels = decided.argmax(-1)
    q = decided.shape[-1]
    # The beliefs of a merged trellis are about each label and those before it.
    memory = label_bits(log_probs.shape[-1]) // label_bits(q) - 1
    windows = nn.functional.pad(labels, (memory, 0)).unfold(-1, memory + 1, 1)
    labels = (windows * q ** torch.arange(memory, -1, -1, device=labels.device)).sum(-1, keepdim=True)
    roots = log_probs.log_softmax(-1).clamp(min=LOG_ZERO) / 2
    surprise = -roots.gather(-1, labels).squeeze(-1) - roots.logsumexp(-1)
    return surprise.flatten(1).sum(1) < SURE_LLR
