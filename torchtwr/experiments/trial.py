"""One curve of an experiment, ready to simulate block by block."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtwr.errors import InputError, require_choice
from torchtwr.experiments.assembly import assemble_receiver
from torchtwr.experiments.link import Frames, Link
from torchtwr.experiments.link_schema import LinkSpec
from torchtwr.experiments.outcome import Outcome
from torchtwr.experiments.schema import DISPLAY_KEYS, LINK_TABLES, Curve, Experiment
from torchtwr.experiments.seeds import block_generator, fingerprint
from torchtwr.inference import native
from torchtwr.receivers.slicing import InSlices

# Stored counts are sums over blocks, so these three are part of their format.
BLOCK_BITS = 1 << 18
FEWEST_BLOCK_FRAMES, MOST_BLOCK_FRAMES = 16, 1024


class Trial:
    def __init__(self, experiment: Experiment, name: str, device: torch.device, backend: str) -> None:
        curve = experiment.curve(name)
        self.name, self.seed, self.count = name, experiment.seed, experiment.count
        self.link = link = Link(experiment.link_of(name), experiment.sweep.axis).to(device)
        self.receiver = assemble_receiver(link, curve, backend)
        self.receive = InSlices(self.receiver)
        self.reported = curve.reported_iterations
        self.end_to_end = self.count == "end-to-end"
        self.listener = InSlices(assemble_receiver(link, curve, backend, 1)) if self.end_to_end else None
        self.forwards_decisions = self.end_to_end and experiment.broadcast == "decided"

        words = link.layout.words
        self.bits_per_frame = (
            words * {"message": link.k, "codeword": link.n, "end-to-end": 2 * link.k}[self.count]
        )
        fitting = 1 << max(1, BLOCK_BITS // (words * link.n)).bit_length() - 1
        self.block_frames = min(max(fitting, FEWEST_BLOCK_FRAMES), MOST_BLOCK_FRAMES)

        runs_on = "native" if native.select(backend, link.channel.amplitudes) else "torch"
        receiver = curve.identity(*DISPLAY_KEYS, *LINK_TABLES)
        self.fingerprint = fingerprint(
            link.fingerprint, receiver, self.count, self.forwards_decisions, device.type, runs_on
        )
        spec = link.spec
        self.settings = {
            "code": f"{spec.code.type}, n = {link.n}, k = {link.k}",
            "modulation": _in_words(spec.modulation.model_dump(exclude_none=True)),
            "channel": _in_words(spec.channel.model_dump(exclude_none=True) | {"powers": spec.powers}),
            "receiver": _in_words(
                curve.model_dump(include=_keys_in_effect(spec, curve), exclude_none=True), "receiver"
            ),
            "runs on": f"{device}, {runs_on}",
        }

    def generator(self, db: float, block: int, purpose: str = "test") -> torch.Generator:
        return block_generator([self.seed, self.link.fingerprint, db + 0.0], block, purpose, self.link.device)

    @torch.inference_mode()
    def run(self, db: float, block: int, start: int = 0, stop: int | None = None) -> Outcome:
        """Simulates frames start:stop of a block. The whole block is drawn, so they are always the same."""
        generator, wanted = self.generator(db, block), slice(start, stop)
        frames = self.link(self.block_frames, db, generator)
        if self.end_to_end:
            return Outcome(self._errors_at_users(frames, generator)[wanted])
        frames = frames.select(wanted)
        received = self.receive(frames.observation, codeword=self.count == "codeword")
        truth = frames.xor_codeword if self.count == "codeword" else frames.xor_message
        stages = {f"iteration {each}": _errors(received.history[each - 1], truth) for each in self.reported}
        return Outcome(_errors(received.history[-1], truth), stages)

    def _errors_at_users(self, frames: Frames, generator: torch.Generator) -> Tensor:
        """The relay broadcasts over the same gains. Each user XORs what it decodes with its own message."""
        assert self.listener is not None
        link, heard = self.link, frames.observation
        decisions = (self.receive(heard, codeword=self.forwards_decisions).history[-1] < 0).to(torch.uint8)
        word = decisions if self.forwards_decisions else link.encode(decisions, heard.permutation)
        symbols, errors = link.modulate(word).unsqueeze(1), []
        for gains in heard.gains.split(1, 1):
            at_user = link.channel(symbols, gains, heard.noise_variance, generator)
            decoded = self.listener(replace(at_user, permutation=heard.permutation))
            errors.append(_errors(decoded.message, frames.xor_message))
        return errors[0] + errors[1]


def _errors(llr: Tensor, bits: Tensor) -> Tensor:
    return ((llr < 0) != bits.view(torch.bool)).flatten(1).sum(1)


def _keys_in_effect(link: LinkSpec, curve: Curve) -> set[str]:
    keys = {"receiver", "algorithm", "survivors", "outer_iterations", "early_stop", "detector"}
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


def build_trials(experiment: Experiment, device: str = "cpu", backend: str = "auto") -> list[Trial]:
    require_choice("The back end", backend, native.BACKENDS)
    place = checked_device(device)
    trials = []
    for name in experiment.curves:
        try:
            trials.append(Trial(experiment, name, place, backend))
        except InputError as error:
            raise InputError(f"{experiment.source}: curve {name!r}: {error}") from None
    return trials
