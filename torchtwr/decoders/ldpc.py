"""Sum-product decoders of LDPC codes, for bits and for joint labels."""

import inspect
import math
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor

from torchtwr._util.errors import InputError, InputTypeError, nearest, require_choice, require_count
from torchtwr._util.labels import label_bits
from torchtwr._util.modules import as_its_weights, own_copy
from torchtwr._util.transforms import values_to_check
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.decoders.beliefs import EVERYTHING, Decoder, DecoderOutput, DecoderRequest, RequestedOutputs
from torchtwr.decoders.inputs import Shaper, checked_beliefs, checked_log_probs, require_same_device
from torchtwr.decoders.tanner_weights import SHARINGS, TannerWeights
from torchtwr.ops.native import BACKENDS
from torchtwr.ops.sum_product import TannerCall, pass_messages
from torchtwr.ops.sum_product.graph import SCHEDULES, CheckRule, KernelState, Settings, TannerGraph, Weights
from torchtwr.specs.decoders import canonical_algorithm
from torchtwr.specs.receivers import Learn

State = Tensor | KernelState | None
# A receiver's loop asks for "internal": a state that only the next call reads, once.
StateRequest = bool | Literal["internal"]

# Useful factors are near 1. Far larger ones could make a sum of messages overflow.
MAX_SCALE = 16


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


class _TannerDecoder(Decoder):
    learnable = ("tanner", "tie_shifts")
    weights: TannerWeights | None

    def __init__(
        self,
        code: LDPCCode,
        iterations: int = 10,
        *,
        schedule: str = "flooding",
        early_stop: bool = True,
        algorithm: str = "exact",
        scale: float = 1.0,
        offset: float = 0.0,
        damping: float = 0.0,
        channel_scale: float = 1.0,
        backend: str = "auto",
        learn: str | None = None,
        tie_shifts: bool = False,
        check_rule: CheckRule | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(code, LDPCCode):
            raise InputTypeError(f"code must be an LDPCCode, but got {type(code).__name__}.")
        require_count("iterations", iterations)
        require_choice("schedule", schedule, SCHEDULES)
        algorithm = canonical_algorithm(algorithm)
        require_choice("algorithm", algorithm, ("exact", "max-log"))
        require_choice("backend", backend, BACKENDS)
        if learn is not None:
            require_choice("learn", learn, SHARINGS)
        if check_rule is not None and not callable(check_rule):
            raise InputTypeError(f"check_rule must be a function or module, but got {check_rule!r:.60}.")
        for name, factor in (("scale", scale), ("channel_scale", channel_scale)):
            if not _is_number(factor) or not 0 < factor <= MAX_SCALE:
                raise InputError(
                    f"{name} must be a number above 0 and at most {MAX_SCALE}, but got {factor!r:.60}."
                )
        if not _is_number(damping) or not 0 <= damping < 1:
            raise InputError(f"damping must be a number from 0 to below 1, but got {damping!r:.60}.")
        if not _is_number(offset) or not 0 <= offset < math.inf:
            raise InputError(f"offset must be a finite number from 0 up, but got {offset!r:.60}.")
        if offset and (algorithm != "max-log" or check_rule is not None):
            raise InputError("offset needs algorithm='max-log' and no check_rule. scale works with any rule.")
        self.code = own_copy(code)
        self.code_fingerprints = [code.fingerprint]
        self.schedule = schedule
        self.graph = TannerGraph(code.parity_checks, schedule).to(code.message_positions.device)
        self.iterations, self.early_stop = int(iterations), bool(early_stop)
        self.algorithm, self.backend = algorithm, backend
        self.check_rule = check_rule
        self.scale, self.offset = float(scale), float(offset)
        self.damping = float(damping)
        self.channel_scale = float(channel_scale)
        self.reset_weights(Learn(tanner=learn, tie_shifts=bool(tie_shifts)))  # type: ignore[arg-type]

    __init__.__qualname__ = "LDPCDecoder.__init__"  # what Python names when it refuses an argument

    def _fresh_weights(self, learn: Learn) -> dict[str, Any]:
        if learn.tanner is None:
            return {"weights": None}
        checks = self.code.parity_checks
        return {"weights": TannerWeights(checks, self.iterations, learn.tanner, learn.tie_shifts)}

    def _factors(self, like: Tensor) -> Weights | None:
        """The learned weights, together with the constants."""
        weights = None if self.weights is None else self.weights(like.dtype)
        if (self.scale, self.channel_scale, self.damping) == (1, 1, 0):
            return weights
        one = like.new_ones(1, 1)
        weights = weights or Weights(one, one, torch.zeros_like(one))
        return Weights(
            weights.edges * self.scale, weights.channel * self.channel_scale, weights.damping + self.damping
        )

    def _apply_check_rule(self, incoming: Tensor) -> Tensor:
        assert self.check_rule is not None
        outgoing = self.check_rule(as_its_weights(incoming, self.check_rule).clone())  # it may edit its input
        if not isinstance(outgoing, Tensor) or outgoing.shape != incoming.shape:
            found = list(outgoing.shape) if isinstance(outgoing, Tensor) else type(outgoing).__name__
            raise InputError(
                f"check_rule must give the shape of its input, {list(incoming.shape)} "
                f"(degree, checks, q, frames), but gave {found}."
            )
        return outgoing.to(incoming.dtype, copy=True)  # it may write its next result into the same tensor

    def _decode(
        self,
        beliefs: Tensor,
        state: State,
        return_state: StateRequest,
        trace: bool,
        needs: RequestedOutputs,
        xor_only: bool = False,
    ) -> DecoderOutput:
        """beliefs: [..., n, q], where q = 1 stands for LLRs."""
        require_same_device(beliefs, self.graph.order)
        shaper = Shaper(beliefs)
        sent = self.code.sent_positions
        if state is not None and not isinstance(state, KernelState):
            state = checked_beliefs(state, self.graph.edges, beliefs.shape[-1], "state")
            state = shaper.flatten(state, name="state").to(beliefs.dtype)
        of_message = self.code.message_positions
        reported = of_message if needs.message else of_message[:0]
        has_xor = self.is_joint and label_bits(beliefs.shape[-1]) % 2 == 0
        wants_xor = needs.message and not (needs.labels or needs.posterior)
        settings = Settings(
            self.iterations,
            self.early_stop and not trace,
            xor_only,
            exact=self.algorithm == "exact",
            offset=self.offset if self.algorithm == "max-log" else 0.0,
            trace=trace,
            kernel_state=return_state == "internal",
            extrinsic=needs.extrinsic,
            check_rule=None if self.check_rule is None else self._apply_check_rule,
            xor_llr=has_xor and wants_xor and self.algorithm == "exact",
        )
        channel = shaper.flatten(beliefs, sent, self.code.variables)
        weights = self._factors(beliefs)
        reported = None if needs.posterior else reported
        call = TannerCall(self.graph, channel, settings, state, weights, bool(return_state), reported)
        result = pass_messages(call, self.backend)
        from_own_rule = None if self.check_rule is None else values_to_check(result.posterior)
        if from_own_rule is not None and from_own_rule.isnan().any():
            raise InputError(
                "check_rule gave NaN, or infinite messages that contradict each other. Clamp them."
            )
        steps = result.trace if sent is None or result.trace is None else result.trace[:, :, sent]
        xor = result.xor_llr
        return DecoderOutput(
            shaper.restore(result.posterior if needs.posterior else result.posterior[:, :0], sent),
            shaper.restore(result.extrinsic, sent),
            shaper.restore(result.posterior, of_message if needs.posterior else None),
            shaper.restore(result.state) if isinstance(result.state, Tensor) else result.state,
            result.iterations.reshape(shaper.batch),
            result.converged.reshape(shaper.batch),
            None if steps is None else shaper.restore(steps),
            None if xor is None else xor.view(*shaper.batch, *xor.shape[1:]),
        )


class LDPCDecoder(_TannerDecoder):
    """Binary sum-product, or min-sum with algorithm="max-log".

    With λ_v the input LLR of variable v, each iteration updates the messages between every check c and its
    variables. Those from the checks start at zero, or at `state`:

        m_vc = channel_scale λ_v + Σ_(c' ≠ c) m_c'v
        r_cv = 2 artanh Π_(v' ≠ v) tanh(m_v'c / 2)                              exact
        r_cv = Π_(v' ≠ v) sign m_v'c · max(min_(v' ≠ v) |m_v'c| - offset, 0)    max-log
        m_cv ← (1 - damping) scale r_cv + damping m_cv

    The extrinsic is Σ_c m_cv, and the posterior adds channel_scale λ_v to it. The exact rule clips r_cv at
    ±16.1, and a frame in which that mattered is decoded again without: see docs/conventions.md.

    Reference:
        Kschischang, Frey and Loeliger, "Factor Graphs and the Sum-Product Algorithm", 2001.

    Args:
        code: an LDPCCode. Its punctured variables start from an LLR of zero.
        iterations: the most that a frame gets.
        schedule: "flooding" updates all checks at once, and "layered" one after the other.
        early_stop: a frame stops once its decisions satisfy every check.
        algorithm: "exact", or "max-log", which may be spelt "min-sum".
        scale: the factor on every check message, as in normalised min-sum. Above 0, and at most 16.
        offset: as in offset min-sum. It needs "max-log" and no check_rule.
        damping: the share of the old check message that stays, from 0 to below 1.
        channel_scale: the factor on the input. Above 0, and at most 16.
        backend: "auto", "native", "triton" or "torch".
        learn: gives it weights, shared as "scalar", "per-iteration", "per-edge" or "per-edge-iteration".
            They multiply scale and channel_scale, and add to damping.
        tie_shifts: for a cyclic code, edges that a shift maps onto each other share their weights.
        check_rule: your own r, from the messages into checks of one degree, [degree, checks, q, frames], to
            the outgoing. For LLRs q is 1. A module's parameters are trained and saved with the decoder's.

    Input:
        llr: [..., n], ln P(0)/P(1).
        state: the check messages [..., edges], from a call with return_state=True.
        trace: run all iterations, and keep the posterior of each.
        needs: the outputs that will be read. The others may have no positions.

    Output:
        A DecoderOutput with `posterior` and `extrinsic` [..., n], `message` [..., k], `iterations` and
        `converged` [...], and on request `state` and `trace` [..., iterations, n].

    >>> import torch
    >>> from torchtwr import LDPCCode, LDPCDecoder
    >>> code = LDPCCode([[1, 1, 0], [0, 1, 1]])
    >>> LDPCDecoder(code)(torch.tensor([2.0, -1.0, 0.5])).message.round(decimals=3)
    tensor([1.5000])
    """

    is_joint = False

    def forward(
        self,
        llr: Tensor,
        state: State = None,
        *,
        return_state: StateRequest = False,
        trace: bool = False,
        needs: RequestedOutputs = EVERYTHING,
    ) -> DecoderOutput:
        """llr: [..., n], ln P(0)/P(1). state: [..., edges], from a call with return_state=True."""
        return self._decode(checked_beliefs(llr, self.code.n, 1), state, return_state, trace, needs)


class JointLDPCDecoder(_TannerDecoder):
    """Sum-product over labels whose every bit belongs to a codeword: G-SPA4, G-SPA16 and so on.

    A label holds both users' bits at one position, with A's lowest, and a check demands that its labels XOR
    to zero. Messages are log-probabilities of the q labels x, up to a constant. They pass as in LDPCDecoder,
    under a check rule that is a convolution over XOR, and so a product of Walsh-Hadamard transforms W:

        r_cv(x) = ln Σ_(labels x_v' whose XOR is x) Π_(v' ≠ v) p_v'c(x_v')
                = ln [W Π_(v' ≠ v) W p_v'c](x) / q,        where p_v'c = softmax m_v'c

    "max-log" takes the largest term for the sum, shifts r_cv to a maximum of 0, and then gives
    min(r_cv + offset, 0). The exact rule clips probabilities at 1e-7, and a frame in which that mattered is
    decoded again without: see docs/conventions.md.

    Reference:
        Wübben, "Joint Channel Decoding and Physical-Layer Network Coding in Two-Way QPSK Relay Systems by a
        Generalized Sum-Product Algorithm", 2010.

    Args:
        code: the LDPCCode that every bit of the labels obeys.
        iterations: the most that a frame gets.
        stop_on: a frame has converged once its "labels" satisfy every check, or with "xor" once the XOR of
            the two users' bits does, even if the channel leaves each user's own word open.
        **options: schedule, early_stop, algorithm, scale, offset, damping, channel_scale, backend, learn,
            tie_shifts and check_rule, as for LDPCDecoder.

    Input:
        log_probs: [..., n, q], up to a constant per position. q is a power of two.
        state: the check messages [..., edges, q], from a call with return_state=True.
        trace, needs: as for LDPCDecoder.

    Output:
        A DecoderOutput with the normalised `posterior` and `extrinsic` [..., n, q] and `message` [..., k, q],
        `iterations` and `converged` [...], and on request `state` and `trace` [..., iterations, n, q].

    >>> import torch
    >>> from torchtwr import JointLDPCDecoder, regular_code
    >>> JointLDPCDecoder(regular_code(96))(torch.zeros(5, 96, 16)).message.shape
    torch.Size([5, 48, 16])
    """

    derived_arguments = ("code_fingerprints", "xor_only")
    is_joint = True

    def __init__(
        self, code: LDPCCode, iterations: int = 10, *, stop_on: str = "labels", **options: Any
    ) -> None:
        known = [*inspect.signature(LDPCDecoder).parameters, "stop_on"]
        for key in options:
            if key not in known:
                raise InputTypeError(f"JointLDPCDecoder takes no argument {key!r}. {nearest(key, known)}")
        super().__init__(code, iterations, **options)
        require_choice("stop_on", stop_on, ("labels", "xor"))
        self.xor_only = stop_on == "xor"

    def forward(
        self,
        log_probs: Tensor,
        state: State = None,
        *,
        return_state: StateRequest = False,
        trace: bool = False,
        needs: RequestedOutputs = EVERYTHING,
    ) -> DecoderOutput:
        """log_probs: [..., n, q]. state: [..., edges, q], from a call with return_state=True."""
        log_probs = checked_log_probs(log_probs, self.code.n)
        q = log_probs.shape[-1]
        if self.xor_only and label_bits(q) % 2:
            raise InputError(f"stop_on='xor' needs as many bits of A as of B, but q is {q}.")
        return self._decode(log_probs, state, return_state, trace, needs, self.xor_only)


def default_decoder(request: DecoderRequest) -> Decoder:
    if request.q == 2:
        return LDPCDecoder(request.codes[0], **request.options)
    stop_on = "xor" if request.xor_suffices else "labels"
    return JointLDPCDecoder(request.codes[0], stop_on=stop_on, **request.options)
