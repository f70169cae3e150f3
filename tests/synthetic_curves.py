"""Counts drawn from error rates that are formulas, so that the SNR needed is known."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from torchtwr.measure.counts import Counts, Errors
from torchtwr.reports.contents import Row, Target
from torchtwr.runs import search
from torchtwr.runs.plan import Stop

BITS, BLOCK = 100, 256


def q(x):
    return math.erfc(x / math.sqrt(2)) / 2


class Shape(NamedTuple):
    """A wrong frame has one wrong bit, and each of its others is wrong with the chance `further`."""

    fer: Callable[[float], float]
    further: Callable[[float], float] = lambda db: 0.05

    def rate(self, metric, db):
        return self.fer(db) * (1 if metric == "fer" else (1 + (BITS - 1) * self.further(db)) / BITS)

    def needed(self, metric, level):
        return brentq(lambda db: self.rate(metric, db) - level, -30, 90)

    def counts(self, db, stop, random):
        """As a run stops: after the block that has enough errors, or at the most frames."""
        fer = min(max(self.fer(db), 1e-13), 1)
        errors = stop.frame_errors
        frames = errors + int(random.negative_binomial(errors, fer))
        if frames > stop.max_frames:
            errors, frames = int(random.binomial(errors - 1, stop.max_frames / frames)), stop.max_frames
        else:
            rest = -frames % BLOCK
            errors, frames = errors + int(random.binomial(rest, fer)), frames + rest
        sizes = np.arange(1, BITS + 1)
        bursts = np.bincount(random.binomial(BITS - 1, self.further(db), errors), minlength=BITS)
        return Counts(frames, Errors(errors, int(bursts @ sizes), int(bursts @ sizes**2)))

    def on_grid(self, points, frame_errors, random, max_frames=10**9):
        return [row(db, self.counts(db, Stop(frame_errors, max_frames), random)) for db in points]

    def searched(self, metric, level, frame_errors, random):
        target = Target(metric, level)
        stop = search.target_stop(Stop(frame_errors, 10**12), target)
        places, found = search._places(0, target, BITS, min(10, frame_errors)), {}
        counts = None
        while True:
            try:
                visit = places.send(counts)
            except StopIteration:
                return [found[db] for db in sorted(found)]
            db = visit.tick / 20
            counts = self.counts(db, Stop(BLOCK, BLOCK) if visit.is_probe else stop, random)
            if not visit.is_probe:
                found[db] = row(db, counts)


def row(db, counts):
    return Row.of("", "ebn0_db", db, counts, "", BITS)


def bpsk(db):
    return q(math.sqrt(2 * 10 ** (db / 10)))


SHAPES = {
    "uncoded": Shape(lambda db: -math.expm1(BITS * math.log1p(-bpsk(db))), lambda db: bpsk(db) / 2),
    "rayleigh": Shape(lambda db: -math.expm1(-(10 ** (-db / 10)))),
    "waterfall": Shape(lambda db: q((db - 2) / 0.5)),
    "steep": Shape(lambda db: q((db - 2) / 0.1)),
    "floor": Shape(lambda db: min(1, q((db - 2) / 0.3) + 1e-3 * 10 ** ((2 - db) / 4))),
}
