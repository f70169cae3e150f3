"""Building a receiver: its options, its default and given parts, and its weights."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from torchtwr._util.errors import InputError, naming, require_choice, require_type
from torchtwr._util.fingerprints import Description, describe
from torchtwr._util.labels import max_normalised
from torchtwr._util.modules import evaluating, hooks_of, independent_copy, is_ours, own_copy
from torchtwr.decoders.beliefs import RequestedOutputs
from torchtwr.link.link import BY_HAND, Link
from torchtwr.link.seeds import block_generator
from torchtwr.ops.native import BACKENDS
from torchtwr.ops.sum_product.graph import CheckRule
from torchtwr.ops.weighting import Weighted, learned_by
from torchtwr.receivers import compatibility
from torchtwr.receivers.defaults import DefaultParts, implied_options, nearest_estimator
from torchtwr.receivers.loop import ReceiverLoop
from torchtwr.receivers.strategies import Decoding
from torchtwr.receivers.weights import carry_weights, load_weights
from torchtwr.specs.combinations import receiver_problems, refuse
from torchtwr.specs.receivers import OPTIONS_OF, STRATEGIES, Learn, ReceiverSettings, ReceiverSpec

_NEEDED_TO_LEARN = {
    "tanner": "an LDPC code",
    "turbo": "a turbo code",
    "branches": "a decoder or detector on a trellis",
    "mmse": 'detector = "mmse"',
}
# A part that holds another link's code or points may adapt them. It does not if it errs this often here.
_CLEAN_DB = 40.0
_CLEAN_LLR = 2.0
_MAX_CLEAN_BER = 0.02


class Receiver(ReceiverLoop):
    """From the relay's samples to LLRs of the XOR of the users' messages.

    Args:
        strategy: decode both users' bits as one label ("joint"), their XOR ("xor"), or each user, in
            "parallel" or with "successive" cancellation.
        detector: any module from an Observation and a prior to [frames, symbols, pairs]; "neural"; or for
            multipath "bcjr", "merged" or "mmse". By default the exact one of the link's channel.
        decoder: any module from beliefs to an object with `message`, and `extrinsic` if there is feedback; or
            one for each user. By default that of the link's code.
        estimator: "genie", which reads the observation's gains and N0; "pilots"; "code-aided"; or any module
            with forward(samples, prior=None, last=None) that gives an Estimate.
        outer_iterations: passes of detector and decoder.
        learn: which parts get weights, such as {"tanner": "per-iteration", "loop": True}.
        check_rule: as for LDPCDecoder.
        senders: 1 gives the receiver of a user who hears the relay's broadcast.
        options: of the default parts, such as iterations, schedule, algorithm, scale, damping,
            channel_scale, early_stop and weights.

    >>> import torch
    >>> from torchtwr import FlatChannel, Link, Receiver, regular_code
    >>> link = Link(regular_code(96), "qpsk", FlatChannel(phase_deg=45))
    >>> frames = link(8, 12.0)
    >>> llr = Receiver(link, "xor", iterations=20)(frames.observation).message
    >>> torch.equal(llr < 0, frames.xor_message.bool())
    True
    """

    derived_arguments = ("decoding", "early_stop", "scale")

    def __init__(
        self,
        link: Link,
        strategy: str = "joint",
        *,
        detector: nn.Module | str | None = None,
        decoder: nn.Module | Sequence[nn.Module] | None = None,
        estimator: nn.Module | str = "genie",
        outer_iterations: int = 1,
        learn: Mapping[str, Any] | Learn | None = None,
        check_rule: CheckRule | None = None,
        backend: str = "auto",
        senders: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        require_type("link", link, Link)
        require_choice("strategy", strategy, STRATEGIES)
        require_choice("backend", backend, BACKENDS)
        require_choice("senders", senders, (None, 1, link.users))
        if "receiver" in options:
            raise InputError(f"The strategy is the second argument: Receiver(link, {options['receiver']!r}).")
        if isinstance(detector, str):
            options["detector"] = detector
            detector = None
        own_estimator = None
        if isinstance(estimator, str):
            options["estimator"] = estimator
        else:
            compatibility.require_forward("estimator", estimator, "samples, prior=None, last=None")
            own_estimator = estimator
        if isinstance(options.get("weights"), os.PathLike):
            options["weights"] = os.fspath(options["weights"])
        decoders = compatibility.given_decoders(detector, decoder, check_rule, options)

        options |= {"receiver": strategy, "outer_iterations": outer_iterations}
        self.settings = ReceiverSettings.checked(**implied_options(link, detector, decoders) | options)
        self.link_spec = link.spec
        self.backend = backend
        self.senders = senders or link.users
        if own_estimator is not None:
            compatibility.require_fitting_part(own_estimator, link, self.senders)
            self.settings = nearest_estimator(link, self.settings, own_estimator)
        self._implied = frozenset(self.settings.model_fields_set - options.keys())
        refuse(receiver_problems(self.link_spec, self.settings))
        given = {"detector": detector, "decoder": nn.ModuleList(decoders) or None, "estimator": own_estimator}
        self._assemble(link, given, check_rule)
        self.tuning = None
        self.reset_weights(Learn())
        if any(part is not None for part in given.values()):
            self._require_held_parts_fit(link)
        if learn is not None:
            self.add_weights(learn)
        if self.settings.weights is not None:
            load_weights(self, self.settings.weights)

    def _assemble(self, link: Link, parts: dict[str, Any], check_rule: CheckRule | None) -> None:
        """parts: by role, the given one or None."""
        defaults = DefaultParts(link, self.settings, self.senders, self.backend)
        mapping = defaults.mapping().to(link.device)
        codes = defaults.codes_of_decoders()
        builders: dict[str, Callable[[], Any]] = {
            "detector": defaults.detector,
            "estimator": defaults.estimator,
            "decoder": lambda: nn.ModuleList(defaults.decoder(each, mapping.q, check_rule) for each in codes),
        }
        # What the options alone build, by role. A part that differs from it is the user's own.
        self._defaults: dict[str, Description] = {}
        for role, build in builders.items():
            if parts[role] is None:
                part = build()
                parts = parts | {role: part and part.to(link.device)}
                self._defaults[role] = _described(part)
            elif all(is_ours(type(each)) for each in (parts[role] if role == "decoder" else [parts[role]])):
                with suppress(InputError):  # no default fits the link
                    self._defaults[role] = _described(build())
        self.detector = parts["detector"]
        self.pilots = own_copy(link.pilots)
        self.estimator = parts["estimator"]
        self.mapping = mapping
        self.decoding = Decoding(parts["decoder"])
        compatibility.require_fitting_decoders(list(self.decoding.decoders), codes, mapping.q)
        compatibility.require_fitting_part(self.detector, link, self.senders)

        traits = [defaults.traits(code) for code in link.codes]
        # Hard decision feedback gives large LLRs even in a wrong frame: only parity shows convergence.
        sees_convergence = not self.is_successive or all(each.parity_check for each in traits)
        self.outer_iterations = self.settings.outer_iterations
        self.early_stop = self.settings.early_stop and sees_convergence
        self.scale = 1.0 if "scale" in traits[0].options else self.settings.scale
        self._as_built = self.early_stop, self.scale

    @torch.no_grad()
    def _require_held_parts_fit(self, link: Link) -> None:
        codes = DefaultParts(link, self.settings, self.senders, self.backend).codes_of_decoders()
        reasons = [compatibility.held_misfit(part, link, link.codes) for part in self.parts]
        reasons += map(compatibility.held_misfit, self.decoding.decoders, [link] * len(codes), codes)
        if not (misfits := list(filter(None, reasons))):
            return
        frames = link(4, _CLEAN_DB, block_generator("clean", 0, "design", link.device))
        needs = RequestedOutputs(posterior=False, extrinsic=False)
        with evaluating(self):
            step = next(self.passes(frames.observation, needs))
            # Strong beliefs would outvote the checks of a wrong code.
            detected = step.detected if step.detected.ndim == 3 else max_normalised(step.detected)
            decoded = step.decode(detected.clamp(-_CLEAN_LLR, _CLEAN_LLR))
        llr = self.mapping.xor_llr(decoded.message)[..., : link.k]
        if ((llr < 0) != frames.xor_message).float().mean() > _MAX_CLEAN_BER:
            raise InputError(f"{misfits[0]}, and it does not decode frames without noise.")

    @property
    def spec(self) -> ReceiverSpec:
        """The arguments that build it as it is now. A part counts as given if it is not the default one."""
        parts: dict[str, Any] = {"detector": self.detector, "estimator": self.estimator}
        parts["decoder"] = self.decoding.decoders
        given = {role: part for role, part in parts.items() if _described(part) != self._defaults.get(role)}
        check_rule = None
        if "decoder" in given:
            given["decoder"] = list(given["decoder"])
        else:
            check_rule = getattr(self.decoding.decoders[0], "check_rule", None)
        return ReceiverSpec(
            self.link_spec,
            self.settings,
            **given,
            check_rule=check_rule,
            backend=self.backend,
            senders=None if self.senders == self.link_spec.users else self.senders,
            implied=self._implied,
        )

    def own_parts(self) -> Description:
        """Of all of it, if its options and weights do not describe it. Otherwise empty."""
        spec = self.spec
        has_defaults = all(getattr(spec, role) is None for role in (*OPTIONS_OF, "check_rule"))
        if has_defaults and self._is_as_built and self.outer_iterations == self.settings.outer_iterations:
            return {}
        return describe(self, "receiver")

    @property
    def _is_as_built(self) -> bool:
        has_own_code = hooks_of(self) or hooks_of(self.decoding) or "forward" in vars(self)
        return is_ours(type(self)) and not has_own_code and (self.early_stop, self.scale) == self._as_built

    def replace(self, link: Link | None = None, **changes: Any) -> "Receiver":
        """A new receiver with other arguments, or for another link.

        It has a copy of the weights, and shares the parts that were given. Default parts are built anew.
        A part of None is the default one. `learn` or `weights` take the place of the weights, and go into
        copies of the given parts.

        >>> from torchtwr import Link, Receiver, regular_code
        >>> receiver = Receiver(Link(regular_code(96)), learn={"tanner": "scalar"})
        >>> other = receiver.replace(link=Link(regular_code(192)), iterations=20)
        >>> other.settings.iterations, len(other.state_dict())
        (20, 3)
        """
        if not self._is_as_built:
            raise InputError(f"replace cannot build this receiver again, since it was modified. {BY_HAND}")
        if link is None:
            link = Link(**vars(self.link_spec)).to(self.mapping.members.device)
        require_type("link", link, Link)
        old = self.spec
        kept = [role for role in OPTIONS_OF if getattr(old, role) is not None and role not in changes]
        compatibility.require_parts_carry_over(old, link.spec, kept)
        weights = {key: changes.pop(key) for key in ("learn", "weights") if key in changes}
        spec = old.replace(**{"outer_iterations": self.outer_iterations} | changes)
        arguments = spec.arguments
        if any(weights.values()):  # they would go into the given parts, which this receiver has too
            arguments = independent_copy(arguments, [self])
        built = Receiver(link, **arguments, **weights)
        if not weights:
            carry_weights(self, built, [role for role in OPTIONS_OF if getattr(spec, role) is not None])
        return built if self.training else built.eval()

    def add_weights(self, learn: Mapping[str, Any] | Learn) -> None:
        """Gives fresh weights to those of our parts that have none."""
        if not isinstance(learn, Learn):
            require_type("learn", learn, Mapping, 'Write it like {"tanner": "per-iteration"}.')
            with naming("learn"):
                learn = Learn.checked(**learn)
        for part in (self, *self.parts):
            if isinstance(part, Weighted) and part.learn == Learn():
                part.reset_weights(learn)
        for key, need in _NEEDED_TO_LEARN.items():
            if getattr(learn, key) and not getattr(learned_by(self), key):
                raise InputError(f"The weights learn.{key} need {need}, which this receiver does not have.")


def _described(part: nn.Module | None) -> Description:
    """Without what `replace` carries over by itself: the weights, and a check rule."""
    found = describe(part, "", weights=False)
    return {path: text for path, text in found.items() if ".check_rule" not in path}
