"""An inverted spectrum: I and Q exchanged, or Q negated. Both conjugate the samples, up to a phase.

The known symbols are real, so only the data can show it.
"""

import numpy as np
import torch
from torch import Tensor

from torchtwr._util.labels import unpack
from torchtwr.link.frames import xor_of
from torchtwr.link.link import Link
from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.measure.decisions import Decisions
from torchtwr.modulation.constellations import spun
from torchtwr.recordings.frames import decided_words, decode_blind, fits, has_failed, random_frames

# Under these no two pairs of points coincide, in the named constellations.
PROBE_GAINS = (1.0, 0.37 + 0.21j)
PROBE_BITS = 64


def is_inverted(samples: Tensor, decided: Decisions, runner: CurveRunner) -> bool | None:
    """Whether frames [frames, symbols] decode better once conjugated, or None if they do not tell."""
    upright = _plausible(samples, decided, runner)
    if 2 * upright > len(samples):
        return False
    inverted = _plausible(samples.conj(), decode_blind(samples.conj(), runner), runner)
    return True if inverted > 2 * upright else None


def _plausible(samples: Tensor, decided: Decisions, runner: CurveRunner) -> int:
    return int(np.sum((decided.status == "converged") | fits(samples, decided, runner)))


def hides_inversion(runner: CurveRunner) -> bool:
    """Whether conjugated frames decode to other bits that pass every check."""
    link = runner.link
    frames = -(-PROBE_BITS // link.k)
    symbols, truth = random_frames(frames, runner, torch.Generator(link.device).manual_seed(0))
    conjugated = symbols.conj().resolve_conj()
    seeming = _nearest_words(conjugated, link)
    if torch.equal(seeming, _nearest_words(symbols, link)) or _is_no_codeword(seeming, link):
        return False
    gains = symbols.new_tensor(PROBE_GAINS[: link.users])
    decided = decode_blind((gains[:, None] * conjugated).sum(1), runner)
    words = decided_words(decided, link)
    is_exact = words is None or torch.equal(words, seeming)
    return is_exact and not has_failed(decided).all() and not np.array_equal(decided.bits, truth)


def _nearest_words(symbols: Tensor, link: Link) -> Tensor:
    """The XOR [frames, codewords, n] of the labels nearest to symbols [frames, users, symbols]."""
    data = spun(link.pilots.data_of(symbols), -link.spin_deg, link.layout.symbols)
    words = []
    for user, constellation in enumerate(link.constellations):
        labels = (data[:, user, :, None] - constellation.points).abs().argmin(2)
        words.append(link.layout.to_words(unpack(labels, constellation.bits)))
    return xor_of(torch.stack(words, 1).to(torch.uint8))


def _is_no_codeword(words: Tensor, link: Link) -> bool:
    """Where the code shows its message in the word, that saves running the receiver."""
    positions = getattr(link.codes[0], "message_positions", None)
    if len(link.codes) > 1 or positions is None:
        return False
    return not torch.equal(link.encode(words[..., positions]), words)
