"""Decoders of convolutional codes, for one user's bits and for the joint labels of two."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtwr._util.errors import MAX_PATHS, InputError, InputTypeError, require_choice, require_count
from torchtwr._util.labels import to_llr
from torchtwr._util.modules import own_copy
from torchtwr.codes.convolutional import ConvolutionalCode
from torchtwr.codes.trellis import MAX_STATES, Trellis, product, with_memory, with_start_kept
from torchtwr.decoders.beliefs import EVERYTHING, Decoder, DecoderOutput, DecoderRequest, RequestedOutputs
from torchtwr.decoders.inputs import Shaper, checked_beliefs, require_same_device
from torchtwr.ops import trellis
from torchtwr.ops.demapping import marginalise, normalised
from torchtwr.ops.native import BACKENDS
from torchtwr.ops.trellis.tables import TrellisTables
from torchtwr.ops.weighting import optional_weights, weighted
from torchtwr.specs.decoders import canonical_algorithm
from torchtwr.specs.receivers import Learn

ALGORITHMS = ("exact", "max-log", "viterbi", "list")
# In units of a tail-biting code's memory: the longest frame decoded exactly, and a longer one's margin.
EXACT_MEMORIES, MARGIN_MEMORIES = 8, 8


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
    if codes[0].is_tail_biting != codes[-1].is_tail_biting:
        raise InputError("A joint decoder needs both codes to be tail-biting, or neither.")
    return functools.reduce(product, [code.trellis for code in codes])


def _tail_biting_tables(section: Trellis, codes: Sequence[ConvolutionalCode]) -> TrellisTables:
    """Trying every start is exact, and costs a pass for each. Wrapping round is as good in a long frame."""
    memory = max(code.memory for code in codes)
    margin = MARGIN_MEMORIES * memory
    is_short = codes[0].k <= EXACT_MEMORIES * memory
    can_wrap = all(code.can_wrap(margin) for code in codes)
    if section.states**2 <= MAX_STATES and (is_short or not can_wrap):
        return TrellisTables(with_start_kept(section))
    if not can_wrap:
        warnings.warn(
            f"This tail-biting code is catastrophic, and its {section.states} states are too many to try "
            "every start, so even frames without noise will be decoded wrongly. Take generators without a "
            "common factor, or another puncturing.",
            stacklevel=4,
        )
    return TrellisTables(section, margin)


def require_same_puncturing(sent: Sequence[Tensor | None]) -> None:
    if len({None if positions is None else tuple(positions.tolist()) for positions in sent}) > 1:
        raise InputError("A joint decoder needs the same puncturing at both users.")


class TrellisDecoder(Decoder):
    """Decodes the words of one code, from LLRs, or of two side by side, from beliefs about 4 labels.

    With channel_memory the channel is merged into the trellis: the input is then a belief about each
    window of labels, [..., n, q ** (channel_memory + 1)], and the extrinsic output is the posterior.
    """

    derived_arguments = ("code_fingerprints", "is_merged")
    learnable = ("branches",)
    by_current_label: Tensor
    branch_weights: Tensor | None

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
        algorithm = canonical_algorithm(algorithm)
        require_choice("algorithm", algorithm, ALGORITHMS)
        require_choice("backend", backend, BACKENDS)
        list_size = require_count("list_size", list_size, most=MAX_PATHS)
        survivors = None if survivors is None else require_count("survivors", survivors)
        section = joint_trellis(codes)
        require_same_puncturing([code.sent_positions for code in codes])
        self.code = own_copy(codes[0])
        self.code_fingerprints = [code.fingerprint for code in codes]
        self.q = section.q
        self.is_joint = len(codes) > 1
        self.is_merged = channel_memory > 0
        if section.is_circular:
            self.tables = _tail_biting_tables(section, codes)
        else:
            self.tables = TrellisTables(with_memory(section, channel_memory) if channel_memory else section)
        by_current_label = torch.arange(self.tables.q).view(-1, self.q).T
        self.register_buffer("by_current_label", by_current_label, persistent=False)
        self.algorithm, self.survivors, self.backend = algorithm, survivors, backend
        self.list_size = list_size if algorithm == "list" else 1
        self.require_list(self.list_size)
        self.reset_weights(Learn(branches=bool(learn)))

    def require_list(self, size: int) -> None:
        if size > 1 and self.tables.margin:
            raise InputError(
                "This tail-biting code is decoded by wrapping round the frame, where a list would hold "
                "one word many times. Lists need at most 64 states in the decoder's trellis, and at most "
                f"{EXACT_MEMORIES} message bits for each bit of memory."
            )

    def _fresh_weights(self, learn: Learn) -> dict[str, Any]:
        """On the branch metric's terms: the prior, then each output."""
        return {"branch_weights": optional_weights(learn.branches, 1 + self.tables.outputs, 1)}

    def forward(
        self, beliefs: Tensor, *, prior: Tensor | None = None, needs: RequestedOutputs = EVERYTHING
    ) -> DecoderOutput:
        """beliefs: [..., n] or [..., n, q]. prior: of the message, [..., k] or [..., k, q]."""
        shaper, channel, priors = self.by_step(beliefs, prior)
        decode = self._from_list if self.algorithm in ("viterbi", "list") else self._from_bcjr
        posterior, extrinsic, message = decode(channel, priors, needs)
        sent = self.code.sent_positions
        return DecoderOutput(
            shaper.restore(posterior, sent), shaper.restore(extrinsic, sent), shaper.restore(message)
        )

    def _from_list(
        self, channel: Tensor, priors: Tensor | None, needs: RequestedOutputs
    ) -> tuple[Tensor, Tensor, Tensor]:
        paths = trellis.best_paths(
            self.tables, channel, priors, size=self.list_size, survivors=self.survivors, backend=self.backend
        )
        streams = 1 + self.tables.outputs if needs.posterior or needs.extrinsic else 1
        labels = self.tables.edge_labels[:, :streams] % self.q
        beliefs = trellis.list_marginals(paths, labels, 1 if self.q == 2 else self.q, self.backend)
        extrinsic = posterior = beliefs[:, :, 1:].flatten(1, 2)
        if needs.extrinsic and not self.is_merged:
            extrinsic = normalised(posterior - channel.flatten(1, 2).clamp(-1e4, 1e4), self.backend)
        return posterior, extrinsic, beliefs[:, : self.code.k, 0].contiguous()

    def _from_bcjr(
        self, channel: Tensor, priors: Tensor | None, needs: RequestedOutputs
    ) -> tuple[Tensor, Tensor, Tensor]:
        options: dict[str, Any] = {"exact": self.algorithm == "exact", "backend": self.backend}
        outputs = needs.posterior or needs.extrinsic
        of_inputs, of_outputs = trellis.bcjr(
            self.tables, channel, priors, survivors=self.survivors, outputs=outputs, **options
        )
        message = self._output((of_inputs if priors is None else of_inputs + priors)[:, : self.code.k])
        posterior = extrinsic = message[:, :0]
        if of_outputs is not None and self.is_merged:
            windows = (of_outputs + channel).flatten(1, 2)
            posterior = extrinsic = self._output(marginalise(windows, self.by_current_label, **options))
        elif of_outputs is not None:
            posterior = self._output((of_outputs + channel).flatten(1, 2)) if needs.posterior else posterior
            extrinsic = self._output(of_outputs.flatten(1, 2)) if needs.extrinsic else extrinsic
        return posterior, extrinsic, message

    def _output(self, beliefs: Tensor) -> Tensor:
        """A merged trellis has log-probabilities of bits too, where the caller expects LLRs."""
        return to_llr(beliefs).unsqueeze(-1) if beliefs.shape[-1] == 2 else normalised(beliefs, self.backend)

    def by_step(self, beliefs: Tensor, prior: Tensor | None) -> tuple[Shaper, Tensor, Tensor | None]:
        """The input as the recursions take it: [frames, steps, outputs, q] and [frames, steps, q]."""
        code = self.code
        width = 1 if self.tables.q == 2 else self.tables.q
        beliefs = checked_beliefs(beliefs, code.n, width)
        require_same_device(beliefs, self.tables.next_state)
        shaper = Shaper(beliefs)
        channel = shaper.flatten(beliefs, code.sent_positions, code.unpunctured)
        channel = weighted(channel.unflatten(1, (code.steps, -1)), self.branch_weights, slice(1, None))
        if prior is None:
            return shaper, channel, None
        prior = checked_beliefs(prior, code.k, 1 if width == 1 else self.q, "prior")
        prior = weighted(shaper.flatten(prior, name="prior").to(channel.dtype), self.branch_weights, 0)
        return shaper, channel, nn.functional.pad(prior, (0, 0, 0, code.steps - code.k))


class BCJRDecoder(TrellisDecoder):
    """Bitwise MAP decoding of a convolutional code, or its max-log form.

    An edge e at step t leads from state s to s', with the input bit u and the output bits c_j. With ln P
    from the prior and ln p from the input:

        γ_t(e)      = ln P_t(u) + Σ_j ln p_tj(c_j)
        α_(t+1)(s') = ln Σ_(e into s') exp(α_t(s) + γ_t(e))
        β_t(s)      = ln Σ_(e out of s) exp(γ_t(e) + β_(t+1)(s'))
        L           = ln Σ_(e with the bit 0) exp(α_t(s) + γ_t(e) + β_(t+1)(s')) - the same for the bit 1

    α starts in state zero, and β in the states where the code may end. L is a bit's posterior, and its
    extrinsic leaves the bit's own term out of γ. A short tail-biting frame is decoded from every start, and
    a long one by wrapping round it, unless its code is catastrophic.

    Reference:
        Bahl, Cocke, Jelinek and Raviv, "Optimal Decoding of Linear Codes for Minimizing Symbol Error
        Rate", 1974.

    Args:
        code: a ConvolutionalCode. Its punctured bits get an LLR of zero.
        algorithm: "exact", or "max-log" for a maximum in place of each sum of probabilities.
        survivors: keep only so many states at each step (the M-algorithm). By default all.
        backend: "auto", "native", "triton" or "torch".
        learn: gives it a weight on each term of γ: the prior's, and each output's.

    Input:
        beliefs: LLRs [..., n], ln P(0)/P(1).
        prior: LLRs of the message, [..., k], if there are any.
        needs: the outputs that will be read. The others may have no positions.

    Output:
        A DecoderOutput with `posterior` and `extrinsic` [..., n], and `message` [..., k].

    >>> from torchtwr import BCJRDecoder, ConvolutionalCode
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
        require_choice("algorithm", canonical_algorithm(algorithm), ALGORITHMS[:2])
        super().__init__([code], algorithm=algorithm, survivors=survivors, backend=backend, learn=learn)


class JointTrellisDecoder(TrellisDecoder):
    """Decodes both users' convolutional codewords on the product of their trellises.

    A state is a pair of the users' states, and a label is a + 2b, for A's bit a and B's bit b. An edge with
    the input label u and the output labels c_j has the metric

        γ_t(e) = ln P_t(u) + Σ_j ln p_tj(c_j)

    "exact" and "max-log" run the recursions of BCJRDecoder on it. "list" finds the list_size paths with the
    largest Γ = Σ_t γ_t, and gives each label x at each position the probability

        P(x) = Σ_(listed paths with x) exp Γ / Σ_(listed paths) exp Γ,    or at least 1e-30

    "viterbi" is a list of one, so it gives the best pair of words as near-certain beliefs.

    References:
        Bhat and Duman, "Decoding Strategies at the Relay with Physical-Layer Network Coding", 2012.
        Seshadri and Sundberg, "List Viterbi Decoding Algorithms with Applications", 1994.

    Args:
        code: A's ConvolutionalCode.
        code_b: B's, by default the same. Both need the same lengths and puncturing.
        algorithm: "exact", "max-log", "viterbi" or "list".
        list_size: the number of paths, for "list".
        survivors: keep only so many states at each step (the M-algorithm). By default all.
        backend: "auto", "native", "triton" or "torch".
        learn: gives it a weight on each term of γ: the prior's, and each output's.

    Input:
        beliefs: log-probabilities [..., n, 4], up to a constant per position.
        prior: those of the messages, [..., k, 4], if there are any.
        needs: the outputs that will be read. The others may have no positions.

    Output:
        A DecoderOutput with the normalised `posterior` and `extrinsic` [..., n, 4] and `message` [..., k, 4].

    >>> import torch
    >>> from torchtwr import ConvolutionalCode, JointTrellisDecoder
    >>> code = ConvolutionalCode(["5", "7"], message_bits=8)
    >>> JointTrellisDecoder(code)(torch.zeros(code.n, 4)).message.shape
    torch.Size([8, 4])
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
    """The likeliest message of a convolutional code.

    With the edges e from s to s' and the metric γ of BCJRDecoder, each state keeps its best path:

        M_(t+1)(s') = max_(e into s') M_t(s) + γ_t(e)

    The best of the states where the code may end is then traced back. `best` keeps a list in each state.

    References:
        Viterbi, "Error Bounds for Convolutional Codes and an Asymptotically Optimum Decoding Algorithm",
        1967.
        Seshadri and Sundberg, "List Viterbi Decoding Algorithms with Applications", 1994.

    Args:
        code: a ConvolutionalCode. Its punctured bits get an LLR of zero.
        survivors: keep only so many states at each step (the M-algorithm). By default all.
        backend: "auto", "native", "triton" or "torch".

    Input:
        llr: [..., n], ln P(0)/P(1).
        prior: LLRs of the message, [..., k], if there are any.

    Output:
        The message's bits, int64 [..., k].

    >>> from torchtwr import ConvolutionalCode, ViterbiDecoder
    >>> code = ConvolutionalCode(["5", "7"], message_bits=3)
    >>> ViterbiDecoder(code)(1.0 - 2 * code.encode([1, 0, 1]))
    tensor([1, 0, 1])
    """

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
        size = require_count("size", size, most=MAX_PATHS)
        core = self.core
        core.require_list(size)
        shaper, channel, priors = core.by_step(llr, prior)
        paths = trellis.best_paths(
            core.tables, channel, priors, size=size, survivors=core.survivors, backend=core.backend
        )
        bits = paths.edges[..., : core.code.k].long().bitwise_and_(1)
        return bits.reshape(*shaper.batch, size, core.code.k), paths.scores.reshape(*shaper.batch, size)


def default_decoder(request: DecoderRequest) -> Decoder:
    return TrellisDecoder(request.codes, channel_memory=request.channel_memory, **request.options)
