"""One curve, ready to simulate block by block."""

import threading
import time
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from statistics import fmean

import torch
from torch import nn

from torchtwr._util.errors import InputError, naming, require_choice, require_type
from torchtwr._util.modules import evaluating, independent_copy, placed
from torchtwr._util.progress import slow_step
from torchtwr._util.records import cloned, mapped
from torchtwr._util.wording import worded
from torchtwr.link.frames import Frames
from torchtwr.link.link import Link
from torchtwr.link.seeds import block_generator
from torchtwr.measure import probe
from torchtwr.measure.agreement import Numbers, Probe, summarised
from torchtwr.measure.counts import CURVE, SeriesKey
from torchtwr.measure.definition import define, in_words
from torchtwr.measure.frame_stats import FrameStats, Metric, metric_values
from torchtwr.measure.protocols import OffsetProtocol, RelayDecision, RelayProtocol, iteration_key
from torchtwr.ops import native, triton
from torchtwr.ops.compiling import compiled_steps
from torchtwr.receivers import convergence
from torchtwr.receivers.baselines import baselines_of, classical, named_links
from torchtwr.receivers.receiver import Receiver
from torchtwr.specs.combinations import counting_problems, refuse

# Stored counts are sums over blocks, so these are part of their format.
BLOCK_BITS = 1 << 18
MIN_BLOCK_FRAMES, MAX_BLOCK_FRAMES = 16, 1024
CUDA_BLOCK_FACTOR = 32
Watcher = Callable[[Frames, RelayDecision], None]
Protocols = dict[SeriesKey, RelayProtocol]


class CurveRunner:
    """baselines: besides those that the receiver brings.

    A user's parts run as copies, one for each series and thread, so their state reaches no other.
    """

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
        metrics: Mapping[str, Metric] | None = None,
    ) -> None:
        require_type("link", link, Link)
        device = torch.device(device)
        given = dict(baselines or {})
        for label, each in {"": receiver, **given}.items():
            with naming(f"baseline {label!r}") if label else nullcontext():
                require_receiver(each, link)
                refuse(counting_problems(link.spec, each.settings, count, broadcast))
        if receiver.settings.report_iterations and receiver.outer_iterations == 1:
            warnings.warn(
                f"Curve {name!r}: report_iterations reports outer iterations, and there is only one. For the "
                f"decoder's own, sweep `iterations` with {worded('over=', '--over')}.",
                stacklevel=1,
            )
        self.name = name
        self.seed = seed
        self.count = count
        self.metrics = dict(metrics or {})
        self.link = placed(link, device)
        self.receiver = placed(receiver, device)
        kind = OffsetProtocol if link.frame_offsets else RelayProtocol
        self.protocol = kind(self.link, self.receiver, count, broadcast)
        self._protocols = {CURVE: self.protocol}
        series = {label: (self.link, each) for label, each in (baselines_of(receiver, link) | given).items()}
        for label, other in named_links(link).items():
            series[label] = placed(other, device), classical(receiver, other)
        for label, (its_link, each) in series.items():
            if label in self.stages:
                raise InputError(f"report_iterations adds a series named like the baseline {label!r}.")
            protocol = kind(its_link, placed(each, device), count, broadcast)
            self._protocols[SeriesKey("baseline", label)] = protocol
        for protocol in self._protocols.values():
            protocol.metrics = self.metrics
        self._redraws = {key for key, each in self._protocols.items() if each.link is not self.link}

        words = link.layout.words
        self.bits_per_frame = words * {"message": link.k, "codeword": link.n, "end-to-end": 2 * link.k}[count]
        fitting = 1 << max(1, BLOCK_BITS // (words * link.n)).bit_length() - 1
        self.block_frames = min(max(fitting, MIN_BLOCK_FRAMES), MAX_BLOCK_FRAMES)
        self.gpu_model = ""
        if device.type == "cuda":
            self.block_frames *= CUDA_BLOCK_FACTOR
            self.gpu_model = _gpu_model(device)

        runs_on = "native" if native.select(receiver.backend, self.link.channel.amplitudes) else "torch"
        if compile and runs_on == "native":
            in_python = 'compile=True is for the torch back end, so give backend="torch" or device="cuda".'
            flags = "--compile is for the torch back end, so add --backend torch or --device cuda."
            raise InputError(worded(in_python, flags))
        self._steps = compiled_steps if compile else nullcontext
        self._seed_key = link.seed_key
        counting = {
            "count": count,
            "broadcast": self.protocol.forwards_decisions,
            "device": device.type,
            "back end": runs_on,
        }
        with evaluating(link, receiver, *self.modules, *given.values()):  # attributes may follow the mode
            self.link_fingerprint = link.fingerprint
            self.definition = define(link, {"": receiver, **given}, counting, self.stages, self.metrics)
        self.fingerprint = self.definition.key  # another, if a folder has counts of that key and other output
        if triton.is_wanted(receiver.backend, self.link.channel.amplitudes):
            runs_on = "triton"  # not in the key, since any of its kernels may give way to torch
        self.settings = in_words(link, receiver) | {"runs on": f"{device}, {runs_on}"}
        if compile:
            self.settings["runs on"] += ", compiled"

        self._of_thread = threading.local()
        self._probed: Probe = {}
        self.copy_failure = ""  # why it needs one thread, if it does
        try:
            with evaluating(*self.modules):
                self.protocol = self._copies()[CURVE]
        except Exception as error:  # whatever a user's attribute raises
            self.copy_failure = f"{type(error).__name__}: {error}"

    @property
    def modules(self) -> list[nn.Module]:
        held = [module for each in self._protocols.values() for module in (each.link, each.relay.receiver)]
        return held + [metric for metric in self.metrics.values() if isinstance(metric, nn.Module)]

    @property
    def stages(self) -> list[str]:
        """The names of the further series that it counts."""
        keys = [*map(iteration_key, self.receiver.settings.reported_iterations), *self._protocols]
        return [key.name for key in keys if key != CURVE]

    @torch.inference_mode(False)
    def _copies(self) -> Protocols:
        if not self.definition.has_own_parts or self.copy_failure:
            return self._protocols
        return {key: independent_copy(each, self.modules) for key, each in self._protocols.items()}

    def generator(self, db: float, block: int) -> torch.Generator:
        return block_generator([self.seed, self._seed_key, db + 0.0], block, "test", self.link.device)

    @torch.inference_mode()
    def run(
        self, db: float, block: int, start: int = 0, stop: int | None = None, watch: Watcher | None = None
    ) -> FrameStats:
        """Simulates frames start:stop of a block. The whole block is drawn, so they are always the same.

        watch: is shown the frames that the curve's relay decodes, and its decisions.
        """
        if not hasattr(self._of_thread, "protocols"):
            self._of_thread.protocols = self._copies()
        protocols: Protocols = self._of_thread.protocols
        # A broadcast draws noise for the whole block too, and the baselines hear the same.
        decoded, counted = slice(start, stop), slice(None)
        if self.protocol.end_to_end:
            decoded, counted = counted, decoded
        generator = self.generator(db, block)
        shared = protocols[CURVE].link(self.block_frames, db, generator).select(decoded)
        after_uplink = generator.get_state()
        reading = nullcontext if watch or self.definition.has_own_parts else convergence.unread
        stats = FrameStats({})
        for key, protocol in protocols.items():
            frames = shared
            if key in self._redraws:  # the same messages, gains and noise, on other points
                frames = protocol.link(self.block_frames, db, self.generator(db, block)).select(decoded)
            # A subclass of Receiver, a hook or a channel gets these without an adapter.
            heard, sent = cloned([frames, frames]) if self.definition.has_own_parts else [frames, frames]
            began = self._clock()
            with self._steps(), reading():
                decision = protocol.decide(heard.observation)
                found = protocol.count_errors(sent, decision, generator.set_state(after_uplink))
            if len(protocols) > 1:
                stats.timings[key.name] = len(frames.messages), self._clock() - began
            stats.errors.update(found.errors if key == CURVE else {key: found.bit_errors})
            stats.values[key] = metric_values(protocol.metrics, frames, decision.received)
            if key == CURVE:
                stats.events.update(found.events)
            if key == CURVE and watch is not None:
                watch(frames, decision)
        return mapped(stats, lambda values: values[counted])

    def _clock(self) -> float:
        if len(self._protocols) > 1 and self.link.device.type == "cuda":
            torch.cuda.synchronize(self.link.device)
        return time.perf_counter()

    def probed(self, points: Collection[float], asked: Collection[float] = ()) -> Probe:
        """asked: the points of the run. At any other a user's part may fail, and then has no numbers."""
        for db in (db for db in points if db not in self._probed):
            try:
                self._probed[db] = self._probe_at(db)
            except Exception:
                if db in asked:
                    raise
                self._probed[db] = {}
        return {db: self._probed[db] for db in points}

    def _probe_at(self, db: float) -> dict[str, Numbers]:
        found = {}
        for (key, protocol), twin in zip(self._copies().items(), self._copies().values(), strict=True):
            seeded = probe.seeded_globals if self.definition.has_own_parts else nullcontext
            with seeded():
                numbers = probe.probe_numbers(protocol, db)
            rounded = None
            # Our receivers amplify rounding only in frames that iterate and do not converge.
            amplifies = max(numbers.get("iterations", [1])) > 1 and fmean(numbers["converged frames"]) < 0.75
            if amplifies or self.definition.has_own_parts:
                with seeded():
                    rounded = probe.probe_numbers(twin, db, probe.ROUNDING)
            for name, each in summarised(numbers, rounded).items():
                found[name if key == CURVE else f"{name} ({key.name})"] = each
        return found


def require_receiver(receiver: Receiver, link: Link) -> None:
    require_type("The receiver", receiver, Receiver, "Put your own parts in Receiver(link, detector=...).")
    receiver.link_spec.require_same_signal(link.spec)


def _gpu_model(device: torch.device) -> str:
    """torch spreads its random numbers over the multiprocessors, so their number decides the frames."""
    properties = torch.cuda.get_device_properties(device)
    return f"{properties.name} ({properties.multi_processor_count} SMs)"


def checked_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"The device must be cpu or cuda, but got {name!r}.") from None
    require_choice("The device", device.type, ("cpu", "cuda"))
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"The device {name} was asked for, but torch {torch.__version__} finds "
            f"{torch.cuda.device_count() or 'no'} CUDA devices. Use "
            + worded('device="cpu".', "--device cpu.")
        )
    if device.type == "cuda":
        try:  # torch counts the devices without starting the driver
            torch.ones(1, device=device).item()
        except RuntimeError as error:
            cause = str(error).strip().partition("\n")[0]
            raise InputError(f"torch {torch.__version__} cannot compute on {name}: {cause}") from None
    return device
