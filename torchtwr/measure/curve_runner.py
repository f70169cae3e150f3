"""One curve, ready to simulate block by block."""

import time
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import nn

from torchtwr._util.errors import InputError, naming, require_choice, require_type
from torchtwr._util.fingerprints import fingerprint
from torchtwr._util.modules import is_ours, placed
from torchtwr._util.progress import slow_step
from torchtwr.decoders.beliefs import Decoder
from torchtwr.link.link import Link
from torchtwr.link.seeds import block_generator
from torchtwr.measure.protocols import OffsetProtocol, Outcome, RelayProtocol
from torchtwr.ops import native, triton
from torchtwr.ops.compiling import compiled_steps
from torchtwr.receivers.baselines import baselines_of, classical, named_links
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.weights import weights_digest
from torchtwr.specs.combinations import counting_problems, refuse

# Stored counts are sums over blocks, so these are part of their format.
BLOCK_BITS = 1 << 18
MIN_BLOCK_FRAMES, MAX_BLOCK_FRAMES = 16, 1024
CUDA_BLOCK_FACTOR = 32


class CurveRunner:
    """baselines: besides those that the receiver brings. token: this run's own, for modules that cannot be
    fingerprinted; empty if nothing is stored."""

    @slow_step("Preparing the curve")
    def __init__(
        self,
        name: str,
        link: Link,
        receiver: Receiver,
        *,
        seed: int = 0,
        count: str = "message",
        broadcast: str = "re-encoded",
        device: torch.device | str = "cpu",
        compile: bool = False,
        baselines: Mapping[str, Receiver] | None = None,
        token: str = "",
    ) -> None:
        require_type("link", link, Link)
        device, given = torch.device(device), dict(baselines or {})
        for label, each in {"": receiver, **given}.items():
            with naming(f"baseline {label!r}") if label else nullcontext():
                require_type(
                    "The receiver", each, Receiver, "Put your own parts in Receiver(link, detector=...)."
                )
                each.link_spec.require_same_signal(link.spec)
                refuse(counting_problems(link.spec, each.settings, count, broadcast))
        self.name, self.seed, self.count = name, seed, count
        self.link, self.receiver = placed(link, device), placed(receiver, device)
        kind = OffsetProtocol if link.frame_offsets else RelayProtocol
        self.protocol = kind(self.link, self.receiver, count, broadcast)
        self.baselines = {
            label: kind(self.link, placed(each, device), count, broadcast)
            for label, each in (baselines_of(receiver, link) | given).items()
        }
        for label, other in named_links(link).items():
            rebuilt = classical(receiver, other)
            self.baselines[label] = kind(placed(other, device), placed(rebuilt, device), count, broadcast)

        words = link.layout.words
        self.bits_per_frame = words * {"message": link.k, "codeword": link.n, "end-to-end": 2 * link.k}[count]
        fitting = 1 << max(1, BLOCK_BITS // (words * link.n)).bit_length() - 1
        self.block_frames = min(max(fitting, MIN_BLOCK_FRAMES), MAX_BLOCK_FRAMES)
        self.block_frames *= CUDA_BLOCK_FACTOR if device.type == "cuda" else 1
        self.gpu_model = _gpu_model(device) if device.type == "cuda" else ""

        runs_on = "native" if native.select(receiver.backend, self.link.channel.amplitudes) else "torch"
        if compile and runs_on == "native":
            raise InputError("--compile is for the torch back end, so add --backend torch or --device cuda.")
        self._steps = compiled_steps if compile else nullcontext
        self._seed_key = link.seed_key
        self.link_fingerprint = link.fingerprint
        parts = [self.link_fingerprint, _identity(receiver), count, self.protocol.forwards_decisions]
        parts += [device.type, runs_on]
        for label, each in given.items():
            parts += [label, _identity(each), each.backend]
        self.fingerprint = fingerprint(*parts)
        if triton.is_wanted(receiver.backend, self.link.channel.amplitudes):
            runs_on = "triton"  # not in the fingerprint, since any of its kernels may give way to torch
        self.settings = _in_words(link, receiver) | {
            "runs on": f"{device}, {runs_on}" + ", compiled" * compile
        }

    @property
    def modules(self) -> list[nn.Module]:
        return [self.link, self.receiver, *(each.relay.receiver for each in self.baselines.values())]

    @property
    def stages(self) -> list[str]:
        """The further series that it counts."""
        return [
            *(f"iteration {each}" for each in self.receiver.settings.reported_iterations),
            *self.baselines,
        ]

    def generator(self, db: float, block: int) -> torch.Generator:
        return block_generator([self.seed, self._seed_key, db + 0.0], block, "test", self.link.device)

    @torch.inference_mode()
    def run(self, db: float, block: int, start: int = 0, stop: int | None = None) -> Outcome:
        """Simulates frames start:stop of a block. The whole block is drawn, so they are always the same."""
        generator, wanted = self.generator(db, block), slice(start, stop)
        frames = self.link(self.block_frames, db, generator)
        # A broadcast draws noise for the whole block too, and the baselines hear the same.
        early, late = (slice(None), wanted) if self.protocol.end_to_end else (wanted, slice(None))
        frames, state = frames.select(early), generator.get_state()
        with self._steps():
            began, outcome = self._clock(), self.protocol(frames, generator)
            if self.baselines:
                outcome.timings[""] = len(frames.messages), self._clock() - began
            for label, baseline in self.baselines.items():
                heard = frames
                if baseline.link is not self.link:  # the same messages, gains and noise, on other points
                    heard = baseline.link(self.block_frames, db, self.generator(db, block)).select(early)
                began = self._clock()
                outcome.stages[label] = baseline(heard, generator.set_state(state)).bit_errors
                outcome.timings[label] = len(frames.messages), self._clock() - began
        return outcome.select(late)

    def _clock(self) -> float:
        if self.baselines and self.link.device.type == "cuda":
            torch.cuda.synchronize(self.link.device)
        return time.perf_counter()


def _identity(receiver: Receiver) -> dict[str, Any]:
    """Its options and weights, and its description if they are not all of it."""
    options = receiver.settings.identity("weights")
    if receiver.tuning is not None:
        options["tuning"] = receiver.tuning.identity()
    own = receiver.own_parts()
    if receiver.state_dict() and not own:
        options["weights"] = weights_digest(receiver)
    return options | own


def _gpu_model(device: torch.device) -> str:
    """torch spreads its random numbers over the multiprocessors, so their number decides the frames."""
    properties = torch.cuda.get_device_properties(device)
    return f"{properties.name} ({properties.multi_processor_count} SMs)"


def _in_words(link: Link, receiver: Receiver) -> dict[str, str]:
    """The settings that have an effect, for people."""
    settings, code = receiver.settings, link.codes[0].family
    keys = {"receiver", "algorithm", "survivors", "outer_iterations", "early_stop"}
    keys |= {"detector", "detector_memory", "weights", "constant"}
    keys |= {"offset_resolution"} if link.frame_offsets else set()
    if code != "uncoded":
        keys |= {"iterations", "schedule", "list_size"} & set(receiver.spec.traits.options)
    keys |= {"mmse_causal", "mmse_noncausal", "mmse_filters"} if settings.detector == "mmse" else set()
    keys |= settings.identity().keys() & {
        "scale",
        "offset",
        "damping",
        "channel_scale",
        "noise_model",
        "estimator",
    }
    keys |= {"assumed_frequency_offset", "assumed_phase_noise_deg"}
    keys |= {"noise_scale", "noise_cap"} if settings.noise_model in ("capped", "clipped") else set()
    options = settings.model_dump(include=keys, exclude_none=True)
    unused = set() if link.channel.settings.burst_share else {"burst_share", "burst_length", "burst_power_db"}
    unused |= set() if link.channel.settings.drifts else {"frequency_offset", "phase_noise_deg"}
    channel = link.channel.settings.model_dump(exclude_none=True, exclude=unused) | {
        "powers": list(link.channel.powers)
    }
    channel |= {} if is_ours(type(link.channel)) else {"type": type(link.channel).__name__}
    if receiver.estimator is not None and not is_ours(type(receiver.estimator)):
        options["estimator"] = type(receiver.estimator).__name__
    for role, part in zip(("detector", "decoder"), receiver.parts, strict=False):
        options |= {} if is_ours(type(part)) else {role: type(part).__name__}
        if role == "decoder" and isinstance(part, Decoder):
            options |= {key: getattr(part, key) for key in options.keys() & part.purpose.keys()}
        if (rule := getattr(part, "check_rule", None)) is not None:
            options["check_rule"] = getattr(rule, "__name__", type(rule).__name__)
    return {
        "code": f"{code}, n = {link.n}, k = {link.k}",
        "modulation": _listed(link.modulation_options, "type"),
        "channel": _listed(channel, "type"),
        "receiver": _listed(options, "receiver"),
    }


def _listed(options: dict[str, Any], first: str) -> str:
    return ", ".join([str(options.pop(first)), *(f"{key} = {value}" for key, value in options.items())])


def checked_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"The device must be cpu or cuda, but got {name!r}.") from None
    require_choice("The device", device.type, ("cpu", "cuda"))
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"The device {name} was asked for, but torch {torch.__version__} finds "
            f"{torch.cuda.device_count() or 'no'} CUDA devices. Use --device cpu."
        )
    if device.type == "cuda":
        try:  # torch counts the devices without starting the driver
            torch.ones(1, device=device).item()
        except RuntimeError as error:
            cause = str(error).strip().partition("\n")[0]
            raise InputError(f"torch {torch.__version__} cannot compute on {name}: {cause}") from None
    return device
