"""The turbo decoder, for one user's bits and for the joint labels of two."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtwr._util.errors import MAX_PATHS, InputError, InputTypeError, require_choice, require_count
from torchtwr._util.labels import LOG_ZERO, scaled, take_per_frame
from torchtwr._util.modules import own_copy
from torchtwr.codes.turbo import TurboCode
from torchtwr.decoders.beliefs import EVERYTHING, Decoder, DecoderOutput, DecoderRequest, RequestedOutputs
from torchtwr.decoders.convolutional import ALGORITHMS, joint_trellis, require_same_puncturing
from torchtwr.decoders.inputs import Shaper, checked_beliefs, require_same_device
from torchtwr.ops import stopping, trellis
from torchtwr.ops.demapping import normalised
from torchtwr.ops.native import BACKENDS
from torchtwr.ops.trellis.tables import TrellisTables
from torchtwr.ops.weighting import optional_weights, weighted
from torchtwr.specs.decoders import canonical_algorithm
from torchtwr.specs.receivers import Learn, ReceiverSettings


class _Parts(NamedTuple):
    """A word's beliefs, sorted by encoder. All have frames first and labels last."""

    systematic: Tensor  # [frames, k, q]
    tails: Tensor  # [frames, 2, tail steps, q], of each encoder's input
    first_parities: Tensor  # [frames, steps, parities, q]
    second_parities: Tensor
    order: Tensor  # [frames, k], the permutation
    inverse: Tensor


class TurboDecoder(Decoder):
    """Iterative decoding of one user's turbo code, or of both users' on the product trellis.

    Let S be the input's beliefs about the systematic bits, π the interleaver, and BCJR_i the extrinsic of
    encoder i's input, given a prior and that encoder's parities and tail: see BCJRDecoder. E_2 starts at
    zero, or at `state`, and an iteration is

        E_1 = scale BCJR_1(S + E_2)
        E_2 = scale π⁻¹ BCJR_2(π (S + E_1))

    The message's posterior is S + E_1 + E_2, so by default the last E_2 is scaled too, though no decoder
    reads it. With two users all of these are beliefs about the four labels a + 2b, as in JointTrellisDecoder.

    References:
        Berrou, Glavieux and Thitimajshima, "Near Shannon Limit Error-Correcting Coding and Decoding:
        Turbo-Codes", 1993.
        Bhat and Duman, "Decoding Strategies at the Relay with Physical-Layer Network Coding", 2012.

    Args:
        code: a TurboCode.
        code_b: B's, for joint decoding. Both need the same lengths, interleaver and puncturing.
        iterations: the most that a frame gets.
        algorithm: "exact" or "max-log"; or "list" or "viterbi", which close exact iterations with a search
            for the best paths on the first trellis. That search decides `message` alone.
        list_size: the number of paths, for "list".
        survivors: keep only so many states at each step (the M-algorithm). By default all.
        early_stop: a frame stops once every message bit, or for two users every XOR bit, has an LLR beyond
            ±16.1.
        scale: the factor on the extrinsics, which repairs most of max-log's loss.
        scale_last: False leaves scale and the learned factor off the E_2 in the posterior, which is then the
            second decoder's own. The next iteration, `state` and a search still get the scaled E_2.
        backend: "auto", "native", "triton" or "torch".
        learn_extrinsics: gives it a further factor on E_1 and on E_2 in each iteration.
        learn_branches: gives it a weight on the systematic bit's belief, and on each parity's.

    Input:
        beliefs: LLRs [..., n], or with code_b log-probabilities [..., n, 4].
        state: E_2, shaped as `message`, from a call with return_state=True.
        permutation: each frame's interleaver, as for the code's `encode`.
        trace: run all iterations, and keep the message's posterior of each.
        needs: the outputs that will be read. The others may have no positions.

    Output:
        A DecoderOutput with `posterior` and `extrinsic` [..., n], `message` [..., k], `iterations` and
        `converged` [...], and on request `state` and `trace` [..., iterations, k]. With code_b the beliefs
        have a further axis of 4.

    >>> from torchtwr import TurboCode, TurboDecoder
    >>> code = TurboCode(["5"], message_bits=3, feedback="7")
    >>> TurboDecoder(code)(1.0 - 2 * code.encode([1, 0, 1])).message.sign()
    tensor([-1.,  1., -1.])
    """

    learnable = ("turbo", "branches")
    extrinsic_weights: Tensor | None
    branch_weights: Tensor | None

    def __init__(
        self,
        code: TurboCode,
        code_b: TurboCode | None = None,
        *,
        iterations: int = 10,
        algorithm: str = "exact",
        list_size: int = 100,
        survivors: int | None = None,
        early_stop: bool = True,
        scale: float = 1.0,
        scale_last: bool = True,
        backend: str = "auto",
        learn_extrinsics: bool = False,
        learn_branches: bool = False,
    ) -> None:
        super().__init__()
        codes = [code] if code_b is None else [code, code_b]
        if not all(isinstance(each, TurboCode) for each in codes):
            raise InputTypeError(
                f"The codes must be TurboCodes, but got {[type(each).__name__ for each in codes]}."
            )
        algorithm = canonical_algorithm(algorithm)
        require_choice("algorithm", algorithm, ALGORITHMS)
        require_choice("backend", backend, BACKENDS)
        self.iterations = require_count("iterations", iterations)
        list_size = require_count("list_size", list_size, most=MAX_PATHS)
        survivors = None if survivors is None else require_count("survivors", survivors)
        checked = ReceiverSettings.checked(scale=scale, scale_last=scale_last)
        self.scale = checked.scale
        self.scale_last = checked.scale_last
        section = joint_trellis([each.constituent for each in codes])
        require_same_puncturing([each.sent_positions for each in codes])
        if code.interleaver_fingerprint != codes[-1].interleaver_fingerprint:
            raise InputError("Joint turbo decoding needs the same interleaver at both users.")
        # The systematic bit is the input, so its belief goes in with the prior.
        self.tables = TrellisTables(replace(section, outputs=section.outputs[..., 1:]))
        self.code = own_copy(code)
        self.code_fingerprints = [each.fingerprint for each in codes]
        self.is_joint = code_b is not None
        self.width = 4 if self.is_joint else 1
        self.early_stop, self.algorithm = early_stop, algorithm
        self.list_size = {"list": list_size, "viterbi": 1}.get(algorithm)
        self.survivors, self.backend = survivors, backend
        self.reset_weights(Learn(turbo=bool(learn_extrinsics), branches=bool(learn_branches)))

    def _fresh_weights(self, learn: Learn) -> dict[str, Any]:
        return {
            "extrinsic_weights": optional_weights(learn.turbo, self.iterations, 2),
            # On the systematic bit and on each parity.
            "branch_weights": optional_weights(learn.branches, self.code.constituent.outputs, 1),
        }

    def forward(
        self,
        beliefs: Tensor,
        state: Tensor | None = None,
        *,
        return_state: bool = False,
        permutation: Tensor | None = None,
        trace: bool = False,
        needs: RequestedOutputs = EVERYTHING,
    ) -> DecoderOutput:
        """state: the second decoder's extrinsics, shaped as the message. permutation: as for `encode`."""
        code = self.code
        beliefs = checked_beliefs(beliefs, code.n, self.width)
        require_same_device(beliefs, self.tables.next_state)
        shaper = Shaper(beliefs)
        channel = shaper.flatten(beliefs, code.sent_positions, code.unpunctured).clamp(LOG_ZERO, -LOG_ZERO)
        parts = self._sorted(channel, code.permutation_rows(permutation, shaper.batch))
        from_second = torch.zeros_like(parts.systematic)
        if state is not None:
            from_second = shaper.flatten(checked_beliefs(state, code.k, self.width, "state"), name="state")

        steps = self._iterate(parts, from_second.to(channel.dtype), trace)
        told_first, from_first, from_second, deciding, iterations = steps[-1]
        messages = [parts.systematic + first + second for _, first, _, second, _ in steps]
        message = messages[-1]
        converged = self._is_sure(message)  # before the search, whose one path would always seem sure
        if self.list_size is not None:
            message = self._from_list(parts, from_second, self.list_size)
        posterior = extrinsic = message[:, :0]
        if needs.posterior or needs.extrinsic:
            of_word = self._extrinsic_of_word(parts, told_first, from_first, deciding)
            posterior, extrinsic = (normalised(each, self.backend) for each in (channel + of_word, of_word))
        return DecoderOutput(
            shaper.restore(posterior, code.sent_positions),
            shaper.restore(extrinsic, code.sent_positions),
            shaper.restore(normalised(message, self.backend)),
            shaper.restore(from_second) if return_state else None,
            iterations.reshape(shaper.batch),
            converged.reshape(shaper.batch),
            shaper.restore(torch.stack(messages, 1)) if trace else None,
        )

    def _iterate(self, parts: _Parts, from_second: Tensor, trace: bool) -> list[list[Tensor]]:
        """The first decoder's prior, both extrinsics, the second as the posterior takes it, and the
        iteration's number: after each iteration for a trace, or else after each frame's last."""
        results = stopping.EarlyStop(history=trace)
        steps = []
        for iteration in range(self.iterations):
            told_first = from_second
            from_first = self._decode(parts, 0, told_first).inputs[:, : self.code.k]
            from_first = scaled(weighted(from_first, self.extrinsic_weights, (iteration, 0)), self.scale)
            unscaled = take_per_frame(self._decode(parts, 1, from_first).inputs, parts.inverse)
            from_second = scaled(weighted(unscaled, self.extrinsic_weights, (iteration, 1)), self.scale)
            deciding = from_second if self.scale_last else unscaled
            count = torch.full((len(from_first),), iteration + 1, dtype=torch.int32, device=from_first.device)
            converged = None
            if self.early_stop and not trace:
                converged = self._is_sure(parts.systematic + from_first + deciding)
            results.update([told_first, from_first, from_second, deciding, count], converged)
            if trace:
                steps.append(results.values)
            if (remaining := results.remaining()) is not None:
                if len(remaining) == 0:
                    break
                parts = _Parts._make(part.index_select(0, remaining) for part in parts)
                from_second = from_second.index_select(0, remaining)
        return steps or [results.values]

    def _extrinsic_of_word(
        self, parts: _Parts, told_first: Tensor, from_first: Tensor, from_second: Tensor
    ) -> Tensor:
        """The iterations do without the parities' extrinsics, so the last one is run again for them."""
        passes = self._decode(parts, 0, told_first, True), self._decode(parts, 1, from_first, True)
        of_steps = [
            torch.cat([inputs.unsqueeze(2), outputs], 2) for inputs, outputs in passes if outputs is not None
        ]
        of_steps[0][:, : self.code.k, 0] = from_first + from_second
        return self.code.multiplex(*of_steps)

    def _from_list(self, parts: _Parts, from_second: Tensor, size: int) -> Tensor:
        priors = self._priors(parts, 0, from_second)
        paths = trellis.best_paths(
            self.tables,
            parts.first_parities,
            priors,
            size=size,
            survivors=self.survivors,
            backend=self.backend,
        )
        inputs = self.tables.edge_labels[:, :1]
        beliefs = trellis.list_marginals(paths, inputs, self.width, self.backend)
        return beliefs[:, : self.code.k, 0].contiguous()

    def _is_sure(self, message: Tensor) -> Tensor:
        if self.width > 1:
            same = torch.maximum(message[..., 0], message[..., 3])
            message = same - torch.maximum(message[..., 1], message[..., 2])
        return stopping.is_sure(message)

    def _priors(self, parts: _Parts, encoder: int, extrinsic: Tensor) -> Tensor:
        known = parts.systematic + extrinsic
        known = take_per_frame(known, parts.order) if encoder else known
        return torch.cat([known, parts.tails[:, encoder]], 1) if parts.tails.shape[2] else known

    def _decode(
        self, parts: _Parts, encoder: int, extrinsic: Tensor, outputs: bool = False
    ) -> trellis.Extrinsics:
        return trellis.bcjr(
            self.tables,
            parts.second_parities if encoder else parts.first_parities,
            self._priors(parts, encoder, extrinsic),
            exact=self.algorithm != "max-log",
            survivors=self.survivors,
            outputs=outputs,
            backend=self.backend,
        )

    def _sorted(self, channel: Tensor, permutation: Tensor) -> _Parts:
        part = self.code.constituent
        frames, _, q = channel.shape
        split = part.k * (2 * part.outputs - 1)
        body = channel[:, :split].unflatten(1, (part.k, -1))
        tails = channel[:, split:].reshape(frames, 2, part.steps - part.k, part.outputs, q)
        parities = torch.cat([body[:, :, 1:].unflatten(2, (2, -1)).transpose(1, 2), tails[..., 1:, :]], 2)
        positions = torch.arange(part.k, device=channel.device).expand(frames, -1)
        inverse = torch.empty_like(positions).scatter(1, permutation, positions)
        systematic = weighted(body[:, :, 0], self.branch_weights, 0).contiguous()
        tail_inputs = weighted(tails[..., 0, :], self.branch_weights, 0)
        first, second = weighted(parities, self.branch_weights, slice(1, None)).unbind(1)
        return _Parts(systematic, tail_inputs, first.contiguous(), second.contiguous(), permutation, inverse)


def default_decoder(request: DecoderRequest) -> Decoder:
    return TurboDecoder(*request.codes, **request.options)
