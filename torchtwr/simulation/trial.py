"""One curve of an experiment, ready to simulate block by block."""

from contextlib import nullcontext

import torch

from torchtwr.algorithms import cpu
from torchtwr.algorithms.compiling import compiled_steps
from torchtwr.config.link_schema import LinkSpec
from torchtwr.config.schema import DISPLAY_KEYS, LINK_TABLES, Curve, Experiment, curve_error
from torchtwr.errors import InputError, require_choice
from torchtwr.link.link import Link
from torchtwr.link.seeds import block_generator, fingerprint
from torchtwr.simulation.baselines import receiver_with, rivals, weights_of
from torchtwr.simulation.exchange import Exchange, OffsetExchange
from torchtwr.simulation.outcome import Outcome

# Stored counts are sums over blocks, so these are part of their format.
BLOCK_BITS = 1 << 18
FEWEST_BLOCK_FRAMES, MOST_BLOCK_FRAMES = 16, 1024
CUDA_BLOCK_FACTOR = 32


class Trial:
    def __init__(
        self, experiment: Experiment, name: str, device: torch.device, backend: str, compile: bool = False
    ) -> None:
        curve = experiment.curve(name)
        self.name, self.seed, self.count = name, experiment.seed, experiment.count
        self.link = link = Link(experiment.link_of(name), experiment.sweep.axis).to(device)
        weights = weights_of(curve)
        self.receiver = receiver_with(weights, link, curve, backend)
        kind = OffsetExchange if link.frame_offsets else Exchange
        self.exchange = kind(experiment, curve, link, self.receiver, backend)
        plain = curve.model_copy(update={"report_iterations": False})
        self.rivals = {
            label: kind(experiment, plain, link, each, backend)
            for label, each in rivals(link, curve, backend).items()
        }

        words = link.layout.words
        counted = {"message": link.k, "codeword": link.n, "end-to-end": 2 * link.k}
        self.bits_per_frame = words * counted[self.count]
        fitting = 1 << max(1, BLOCK_BITS // (words * link.n)).bit_length() - 1
        self.block_frames = min(max(fitting, FEWEST_BLOCK_FRAMES), MOST_BLOCK_FRAMES)
        self.block_frames *= CUDA_BLOCK_FACTOR if device.type == "cuda" else 1

        runs_on = "native" if cpu.select(backend, link.channel.amplitudes) else "torch"
        if compile and runs_on == "native":
            raise InputError("--compile is for the torch back end, so add --backend torch or --device cuda.")
        self._steps = compiled_steps if compile else nullcontext
        receiver = curve.identity(*DISPLAY_KEYS, *LINK_TABLES)
        if weights is not None:
            receiver["weights"] = weights.digest
        self.fingerprint = fingerprint(
            link.fingerprint, receiver, self.count, self.exchange.forwards_decisions, device.type, runs_on
        )
        spec = link.spec
        in_effect = curve.model_dump(include=_keys_in_effect(spec, curve), exclude_none=True)
        self.settings = {
            "code": f"{spec.code.type}, n = {link.n}, k = {link.k}",
            "modulation": _in_words(spec.modulation.model_dump(exclude_none=True)),
            "channel": _in_words(spec.channel.model_dump(exclude_none=True) | {"powers": spec.powers}),
            "receiver": _in_words(in_effect, "receiver"),
            "runs on": f"{device}, {runs_on}" + ", compiled" * compile,
        }

    def generator(self, db: float, block: int) -> torch.Generator:
        return block_generator([self.seed, self.link.fingerprint, db + 0.0], block, "test", self.link.device)

    @torch.inference_mode()
    def run(self, db: float, block: int, start: int = 0, stop: int | None = None) -> Outcome:
        """Simulates frames start:stop of a block. The whole block is drawn, so they are always the same."""
        generator, wanted = self.generator(db, block), slice(start, stop)
        frames = self.link(self.block_frames, db, generator)
        # A broadcast draws noise for the whole block too, and the rivals hear the same.
        early, late = (slice(None), wanted) if self.exchange.end_to_end else (wanted, slice(None))
        frames, state = frames.select(early), generator.get_state()
        with self._steps():
            outcome = self.exchange(frames, generator)
            for label, rival in self.rivals.items():
                outcome.stages[label] = rival(frames, generator.set_state(state)).bit_errors
        return outcome.select(late)


def _keys_in_effect(link: LinkSpec, curve: Curve) -> set[str]:
    keys = {"receiver", "algorithm", "survivors", "outer_iterations", "early_stop"}
    keys |= {"detector", "detector_memory", "weights", "constant"}
    keys |= {"offset_resolution"} if getattr(link.channel, "frame_offset", 0) else set()
    keys |= {"ldpc": {"iterations", "schedule"}, "turbo": {"iterations"}}.get(link.code.type, set())
    keys |= {"list_size"} if curve.algorithm == "list" else set()
    return keys | ({"mmse_causal", "mmse_noncausal", "mmse_filters"} if curve.detector == "mmse" else set())


def _in_words(table: dict[str, object], kind: str = "type") -> str:
    return ", ".join([str(table.pop(kind)), *(f"{key} = {value}" for key, value in table.items())])


def checked_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"The device must be cpu or cuda, but got {name!r}.") from None
    require_choice("The device", device.type, ("cpu", "cuda"))
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"The device {name} was asked for, but torch {torch.__version__} finds "
            f"{torch.cuda.device_count() or 'no'} CUDA devices. Use --device cpu."
        )
    return device


def build_trials(
    experiment: Experiment, device: str = "cpu", backend: str = "auto", compile: bool = False
) -> list[Trial]:
    require_choice("The back end", backend, cpu.BACKENDS)
    place = checked_device(device)
    trials = []
    for name in experiment.curves:
        try:
            trials.append(Trial(experiment, name, place, backend, compile))
        except InputError as error:
            raise curve_error(experiment, name, error) from None
    return trials
