"""Decoders of convolutional codes, for one user's bits and for the joint labels of two."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtwr.codes.convolutional import ConvolutionalCode
from torchtwr.codes.trellis import Trellis, product, with_memory
from torchtwr.decoders.beliefs import Decoded, InputTypeError, Shaper, checked_beliefs, require_same_device
from torchtwr.errors import InputError, require_choice, require_count
from torchtwr.inference import trellis
from torchtwr.inference.demapping import fold
from torchtwr.inference.native import BACKENDS
from torchtwr.inference.trellis_tables import TrellisTables
from torchtwr.inference.weighting import optional_weights, weighted
from torchtwr.labels import normalised, to_llr

ALGORITHMS = ("exact", "max-log", "viterbi", "list")

# The probability of a label that is on no path of a list.
UNLISTED = 1e-30


def joint_trellis(codes: Sequence[ConvolutionalCode]) -> Trellis:
    for code in codes:
        if not isinstance(code, ConvolutionalCode):
            raise InputTypeError(f"The code must be a ConvolutionalCode, but got {type(code).__name__}.")
    shapes = [(code.k, code.steps, code.outputs) for code in codes]
    if shapes[0] != shapes[-1]:
        raise InputError(
            f"The codes need the same message bits, steps and outputs, but have {shapes[0]} and {shapes[1]}. "
            "The argument `memory` lengthens a tail."
        )
    return functools.reduce(product, [code.trellis for code in codes])


def require_same_puncturing(sent: Sequence[Tensor | None]) -> None:
    if len({None if positions is None else tuple(positions.tolist()) for positions in sent}) > 1:
        raise InputError("A joint decoder needs the same puncturing at both users.")


def list_marginals(labels: Tensor, scores: Tensor, q: int, llr: bool) -> Tensor:
    """Beliefs [frames, positions, q or 1] from the labels [frames, size, positions] and scores of a list."""
    weights = scores.softmax(1)[:, None].expand(-1, labels.shape[2], -1)
    sums = scores.new_zeros(*weights.shape[:2], q).scatter_add(2, labels.transpose(1, 2).long(), weights)
    beliefs = sums.clamp(min=UNLISTED).log()
    return to_llr(beliefs).unsqueeze(-1) if llr else beliefs


class TrellisDecoder(nn.Module):
    """Decodes the words of one code, from LLRs, or of two side by side, from beliefs about 4 labels.

    With channel_memory the channel is merged into the trellis: the input is then a belief about each
    window of labels, [..., n, q ** (channel_memory + 1)], and the extrinsic output is the posterior.
    """

    by_current_label: Tensor

    def __init__(
        self,
        codes: Sequence[ConvolutionalCode],
        *,
        algorithm: str = "exact",
        list_size: int = 100,
        survivors: int | None = None,
        backend: str = "auto",
        channel_memory: int = 0,
        learn: bool = False,
    ) -> None:
        super().__init__()
        require_choice("algorithm", algorithm, ALGORITHMS)
        require_choice("backend", backend, BACKENDS)
        require_count("list_size", list_size)
        if survivors is not None:
            require_count("survivors", survivors)
        section = joint_trellis(codes)
        require_same_puncturing([code.sent_positions for code in codes])
        self.code, self.q = codes[0], section.q
        self.tables = TrellisTables(with_memory(section, channel_memory) if channel_memory else section)
        self.register_buffer(
            "by_current_label", torch.arange(self.tables.q).view(-1, self.q).T, persistent=False
        )
        self.algorithm, self.survivors, self.backend = algorithm, survivors, backend
        self.list_size = list_size if algorithm == "list" else 1
        # On the branch metric's terms: the prior, then each output.
        self.branch_weights = optional_weights(learn, 1 + self.tables.outputs, 1)

    def forward(self, beliefs: Tensor, *, prior: Tensor | None = None) -> Decoded:
        """beliefs: [..., n] or [..., n, q]. prior: of the message, [..., k] or [..., k, q]."""
        shaper, channel, priors = self._steps(beliefs, prior)
        code, llr = self.code, self.q == 2
        channel_at_bits, merged = channel.flatten(1, 2), self.tables.q > self.q
        if self.algorithm in ("viterbi", "list"):
            edges, scores = self._paths(channel, priors)
            labels = (self.tables.edge_labels % self.q).to(torch.uint8).index_select(0, edges.flatten())
            labels = labels.unflatten(0, edges.shape)
            message = list_marginals(labels[:, :, : code.k, 0], scores, self.q, llr)
            posterior = list_marginals(labels[..., 1:].flatten(2), scores, self.q, llr)
            extrinsic = posterior if merged else normalised(posterior - channel_at_bits.clamp(-1e4, 1e4))
        else:
            exact = self.algorithm == "exact"
            of_inputs, of_outputs = trellis.bcjr(
                self.tables, channel, priors, exact=exact, survivors=self.survivors, backend=self.backend
            )
            assert of_outputs is not None
            message = (of_inputs if priors is None else of_inputs + priors)[:, : code.k]
            extrinsic = of_outputs.flatten(1, 2)
            posterior = extrinsic + channel_at_bits
            if merged:
                posterior = fold(posterior, self.by_current_label, exact=exact, backend=self.backend)
                if llr:
                    message, posterior = to_llr(message).unsqueeze(-1), to_llr(posterior).unsqueeze(-1)
                extrinsic = posterior
            message, posterior, extrinsic = map(normalised, (message, posterior, extrinsic))
        sent = code.sent_positions
        return Decoded(
            shaper.restore(posterior, sent), shaper.restore(extrinsic, sent), shaper.restore(message)
        )

    def _steps(self, beliefs: Tensor, prior: Tensor | None) -> tuple[Shaper, Tensor, Tensor | None]:
        """The input as the recursions take it: [frames, steps, outputs, q] and [frames, steps, q]."""
        code, width = self.code, 1 if self.tables.q == 2 else self.tables.q
        beliefs = checked_beliefs(beliefs, code.n, width)
        require_same_device(beliefs, self.tables.next_state)
        shaper = Shaper(beliefs)
        channel = shaper.flatten(beliefs, code.sent_positions, code.unpunctured).unflatten(
            1, (code.steps, -1)
        )
        channel = weighted(channel, self.branch_weights, slice(1, None))
        if prior is None:
            return shaper, channel, None
        prior = shaper.flatten(
            checked_beliefs(prior, code.k, 1 if width == 1 else self.q, "prior"), name="prior"
        )
        return (
            shaper,
            channel,
            nn.functional.pad(
                weighted(prior.to(channel.dtype), self.branch_weights, 0), (0, 0, 0, code.steps - code.k)
            ),
        )

    def _paths(self, channel: Tensor, priors: Tensor | None) -> trellis.Paths:
        return trellis.best_paths(
            self.tables, channel, priors, size=self.list_size, survivors=self.survivors, backend=self.backend
        )


class BCJRDecoder(TrellisDecoder):
    """Bitwise MAP from LLRs [..., n], or its max-log form. survivors: keep only so many states.

    >>> code = ConvolutionalCode(["5", "7"], message_bits=2)
    >>> BCJRDecoder(code)(1.0 - 2 * code.encode([1, 0])).message.sign()
    tensor([-1.,  1.])
    """

    def __init__(
        self,
        code: ConvolutionalCode,
        *,
        algorithm: str = "exact",
        survivors: int | None = None,
        backend: str = "auto",
        learn: bool = False,
    ) -> None:
        require_choice("algorithm", algorithm, ALGORITHMS[:2])
        super().__init__([code], algorithm=algorithm, survivors=survivors, backend=backend, learn=learn)


class JointTrellisDecoder(TrellisDecoder):
    """Decodes both users' words on the product trellis, from log-probabilities [..., n, 4].

    "viterbi" gives the best pair of words as near-certain beliefs, and "list" the marginals over the
    best list_size pairs.
    """

    def __init__(
        self,
        code: ConvolutionalCode,
        code_b: ConvolutionalCode | None = None,
        *,
        algorithm: str = "exact",
        list_size: int = 100,
        survivors: int | None = None,
        backend: str = "auto",
        learn: bool = False,
    ) -> None:
        codes = [code, code if code_b is None else code_b]
        super().__init__(
            codes, algorithm=algorithm, list_size=list_size, survivors=survivors, backend=backend, learn=learn
        )


class ViterbiDecoder(nn.Module):
    """The likeliest message, from LLRs. survivors: keep only so many states."""

    def __init__(
        self, code: ConvolutionalCode, *, survivors: int | None = None, backend: str = "auto"
    ) -> None:
        super().__init__()
        self.core = TrellisDecoder([code], algorithm="viterbi", survivors=survivors, backend=backend)

    def forward(self, llr: Tensor, *, prior: Tensor | None = None) -> Tensor:
        """LLRs [..., n], and those of the message [..., k] if there are any, to int64 bits [..., k]."""
        return self.best(llr, 1, prior=prior)[0].squeeze(-2)

    def best(self, llr: Tensor, size: int, *, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The likeliest messages in order, [..., size, k], and their log-probabilities relative to the first.

        If the code has fewer words, the first fills the list, with -inf.
        """
        require_count("size", size)
        core = self.core
        shaper, channel, priors = core._steps(llr, prior)
        paths = trellis.best_paths(
            core.tables, channel, priors, size=size, survivors=core.survivors, backend=core.backend
        )
        bits = paths.edges[..., : core.code.k].long().bitwise_and_(1)
        return bits.reshape(*shaper.batch, size, core.code.k), paths.scores.reshape(*shaper.batch, size)
