"""Saving the frames of a run, in files that `decode` reads.

Each file is named for the range of frames that it accounts for. A range with nothing to save leaves an empty
.none file, so the names alone tell which frames are still missing.
"""

import hashlib
import itertools
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchtwr._util.io.atomic import replacing
from torchtwr.link.frames import Frames
from torchtwr.measure.curve_runner import CurveRunner, Watcher
from torchtwr.measure.decisions import decisions_of
from torchtwr.measure.frame_stats import FrameStats
from torchtwr.measure.protocols import RelayDecision

FRAMES_FORMAT, FRAMES_VERSION = "torchtwr-frames", 1
# A file of saved frames is named for the frames that it accounts for: from the first to before the second.
SAVED_NAME = re.compile(r"(\d+)-(\d+)\.(npz|none)")
_PER_FRAME = (
    "frame", "samples", "gains", "permutation", "true_bits", "true_offset", "bits", "status", "offset",
    "bit_errors", "noise_variance",
)  # fmt: skip


class SavingRunner(CurveRunner):
    """A runner that also writes frames under folder/frames. which: "all" or "failed"."""

    def __init__(self, runner: CurveRunner, folder: Path, which: str) -> None:
        vars(self).update(vars(runner))
        self._which = which
        self._frames = folder / "frames"

    def folder_of(self, db: float) -> Path:
        name = f"{_safe(self.name)}-{self.fingerprint[:12]}-seed{self.seed}"
        if self.gpu_model:
            name += f"-{_safe(self.gpu_model)}"
        # repr keeps any two points apart, and the sum turns −0.0 into 0.0.
        return self._frames / name / f"{self._which}-at-{repr(float(db) + 0.0).removesuffix('.0')}dB"

    def run(
        self, db: float, block: int, start: int = 0, stop: int | None = None, watch: Watcher | None = None
    ) -> FrameStats:
        seen: list[tuple[Frames, RelayDecision]] = []
        stats = super().run(db, block, start, stop, lambda *shown: seen.append(shown))
        ((frames, decided),) = seen

        errors, first = stats.bit_errors.cpu().numpy(), block * self.block_frames + start
        # With a broadcast the relay decodes the whole block, whatever part of it was asked for.
        skipped = start if len(frames.messages) > len(errors) else 0
        kept = np.flatnonzero(errors) if self._which == "failed" else np.arange(len(errors))
        arrays = None
        if len(kept):
            arrays = self._arrays(db, frames, decided, first - skipped, kept + skipped)
            arrays["bit_errors"] = errors[kept]
        _write(self.folder_of(db), first, first + len(errors), arrays)
        return stats

    @torch.inference_mode()
    def _arrays(
        self, db: float, frames: Frames, decided: RelayDecision, first: int, kept: np.ndarray
    ) -> dict[str, Any]:
        made, heard = decisions_of(self.name, self.protocol, decided, first).select(kept), frames.observation
        truth = frames.xor_message if made.content == "message" else frames.xor_codeword
        tensors = {
            "samples": heard.samples,
            "gains": heard.gains,
            "permutation": heard.permutation,
            "true_bits": truth.flatten(1),
            "true_offset": frames.offsets,
        }
        if isinstance(heard.noise_variance, torch.Tensor):
            tensors["noise_variance"] = heard.noise_variance
        return {
            "format": FRAMES_FORMAT,
            "version": FRAMES_VERSION,
            "axes": "frames-first",
            "curve": self.name,
            "fingerprint": self.fingerprint,
            "link": self.link_fingerprint,
            "seed": self.seed,
            "db": float(db) + 0.0,
            "content": made.content,
            **({} if "noise_variance" in tensors else {"noise_variance": heard.noise_variance}),
            **({"gain_error_variance": heard.gain_errors} if heard.gain_errors else {}),
            **{key: value.numpy(force=True)[kept] for key, value in tensors.items() if value is not None},
            **{key: value for key, value in made.arrays.items() if key in _PER_FRAME},
        }


class _Piece(NamedTuple):
    start: int
    stop: int
    path: Path


def fill_missing_frames(
    runner: SavingRunner, db: float, frames_counted: int, gpus: Mapping[str, int] | None = None
) -> None:
    """Makes a point's saved frames those among the first frames_counted, each once.

    gpus: as in Counts. No block of the point may still be running.
    """
    if runner.gpu_model and (others := frames_counted - (gpus or {}).get(runner.gpu_model, 0)):
        warnings.warn(
            f"Curve {runner.name!r} at {db:g} dB: {others} of the {frames_counted} counted frames were not "
            f"drawn on this {runner.gpu_model}, and each GPU model draws its own. So none is simulated "
            "again, and the saved frames are those that each model saved as it ran. For exactly the counted "
            "frames, run on one model in a new folder.",
            stacklevel=2,
        )
        return
    folder, done = runner.folder_of(db), 0
    for draft in folder.glob(".*.draft"):
        draft.unlink()
    useful = []
    for piece in _pieces(folder):
        start, stop = max(piece.start, done), min(piece.stop, frames_counted)
        if start < stop:
            useful.append((piece, done, start, stop))
            done = stop
        else:
            piece.path.unlink()
    # Only now, since a piece that is cut may take the name of one that had to go.
    for piece, missing_from, start, stop in useful:
        _simulate(runner, db, missing_from, start)
        if (start, stop) != piece[:2]:
            _cut(piece, start, stop)
    _simulate(runner, db, done, frames_counted)
    _join_empty_pieces(folder)


def _simulate(runner: CurveRunner, db: float, start: int, stop: int) -> None:
    while start < stop:
        block, within = divmod(start, runner.block_frames)
        count = min(stop - start, runner.block_frames - within)
        runner.run(db, block, within, within + count)
        start += count


def _cut(piece: _Piece, start: int, stop: int) -> None:
    """Leaves only frames start:stop of the piece."""
    arrays = None
    if piece.path.suffix == ".npz":
        with np.load(piece.path) as stored:
            kept = (stored["frame"] >= start) & (stored["frame"] < stop)
            if kept.any():
                arrays = {
                    key: stored[key][kept] if key in _PER_FRAME and stored[key].ndim else stored[key]
                    for key in stored
                }
    _write(piece.path.parent, start, stop, arrays)
    piece.path.unlink()


def _join_empty_pieces(folder: Path) -> None:
    """At a low error rate nearly every block leaves one."""
    pieces = _pieces(folder)
    for suffix, group in itertools.groupby(pieces, lambda piece: piece.path.suffix):
        if suffix == ".none" and len(empty := list(group)) > 1:
            _write(folder, empty[0].start, empty[-1].stop, None)
            for piece in empty:
                piece.path.unlink()


def _pieces(folder: Path) -> list[_Piece]:
    """By their first frame, and the longest first."""
    names = ((SAVED_NAME.fullmatch(path.name), path) for path in folder.glob("*"))
    pieces = [_Piece(int(name[1]), int(name[2]), path) for name, path in names if name]
    return sorted(pieces, key=lambda piece: (piece.start, -piece.stop))


def _write(folder: Path, start: int, stop: int, arrays: dict[str, Any] | None) -> None:
    if start >= stop:
        return
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{start:012}-{stop:012}.npz"
    if arrays is None:
        path.with_suffix(".none").touch()
        return
    with replacing(path) as file:
        np.savez(file, **arrays)


def _safe(name: str) -> str:
    """A folder name for any system and shell. A digest tells apart the names that it changes."""
    safe = re.sub(r"[^a-z0-9_+-]+", "_", name.lower()).strip("_-")[:60]
    return safe if safe == name else f"{safe}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"
