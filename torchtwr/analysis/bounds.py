"""The bounds of an experiment's links, on its axis, and their place in a run's plan."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchtwr.analysis.rates import InformationRate, require_memoryless
from torchtwr.analysis.spectra import log_spectrum, require_spectrum
from torchtwr.analysis.union import log_union_bound, require_union_bound
from torchtwr.channels.memoryless import FlatChannel
from torchtwr.config.schema import Experiment, curve_error
from torchtwr.errors import InputError
from torchtwr.link.link import Link
from torchtwr.simulation.plan import Curve, Line, Mark, Plan

_LINE_POINTS = 41


def require_union(link: Link, count: str) -> None:
    for code in link.codes:
        require_spectrum(code)
    require_union_bound(link.n, link.users)
    if link.spec.modulation.type != "bpsk":
        raise InputError(f"The union bound needs BPSK, not {link.spec.modulation.type}.")
    if type(link.channel) is not FlatChannel:
        raise InputError(f"The union bound needs a flat channel, not {link.spec.channel.type}.")
    if len(set(link.channel.phase_range)) > 1:
        raise InputError("The union bound needs a fixed phase, not a range.")
    if count == "end-to-end":
        raise InputError("The union bound counts errors at the relay, not end to end.")


def log_union(link: Link, db: Sequence[float]) -> np.ndarray:
    assert isinstance(link.channel, FlatChannel)
    spectra = [log_spectrum(code) for code in link.codes]
    variances = [link.noise_variance(each) for each in db]
    of_users = [spectra[0], spectra[-1]][: link.users]
    return log_union_bound(of_users, link.spec.powers, variances, link.channel.phase_range[0])


def line_points(points: Sequence[float]) -> list[float]:
    """The points and enough between them for a smooth line."""
    low, high = (min(points), max(points)) if len(set(points)) > 1 else (points[0] - 1, points[0] + 1)
    return sorted({*points, *(np.linspace(low, high, _LINE_POINTS)[1:-1].round(6) + 0).tolist(), low, high})


def information_rates(link: Link) -> dict[str, InformationRate]:
    """Under the names of their bounds. Both users send at one rate, so the cut is the weaker of theirs."""
    points = [each.points for each in link.constellations]
    weaker = InformationRate(points, link.channel, alone=int(np.argmin(link.spec.powers)))
    if link.users == 1:
        return {"capacity": weaker}
    return {"XOR-decoding bound": InformationRate(points, link.channel), "cut-set bound": weaker}


def capacity_marks(link: Link, rates: Mapping[str, InformationRate]) -> list[Mark]:
    marks = []
    for name, rate in rates.items():
        variance = rate.noise_variance_for(link.bits_per_symbol)
        db = None if variance is None else round(10 * math.log10(link.noise_variance(0) / variance), 3)
        marks.append(Mark(name, db))
    return marks


class RunBounds:
    """The bounds that an experiment's curves ask for. One that does not apply is refused at once."""

    def __init__(self, experiment: Experiment, links: Mapping[str, Link]) -> None:
        self.experiment, self.links = experiment, links
        for name, link in links.items():
            curve, key = experiment.curve(name), "union_bound"
            try:
                if curve.union_bound:
                    require_union(link, experiment.count)
                key = "capacity_bounds"
                if curve.capacity_bounds:
                    require_memoryless(link.channel)
            except InputError as error:
                raise curve_error(experiment, name, f"{error} Remove {key}.") from None

    def __call__(self, plan: Plan, earlier: Sequence[Plan]) -> Plan:
        """The plan with its bounds. Those that earlier plans or other curves hold are not computed again."""
        stored = [curve for each in earlier for curve in each.curves]
        curves: list[Curve] = []
        for curve in plan.curves:
            asked, link = self.experiment.curve(curve.name), self.links[curve.name]
            known = [old for old in stored if old.fingerprint == curve.fingerprint]
            known += [other for other in curves if self.links[other.name].fingerprint == link.fingerprint]
            lines = _lines(link, line_points(list(curve.stops)), known) if asked.union_bound else []
            marks = _marks(link, known) if asked.capacity_bounds else []
            curves.append(replace(curve, lines=lines, marks=marks))
            for name in (mark.name for mark in marks if mark.db is None):
                warnings.warn(f"Curve {curve.name!r}: no SNR reaches its {name}.", stacklevel=1)
        return replace(plan, curves=curves)


def _lines(link: Link, db: list[float], known: Sequence[Curve]) -> list[Line]:
    found = [line for curve in known for line in curve.lines if line.db == db]
    return found[:1] or [Line("union bound", "fer", db, np.exp(log_union(link, db)).tolist())]


def _marks(link: Link, known: Sequence[Curve]) -> list[Mark]:
    found = next((curve.marks for curve in known if curve.marks), None)
    return found or capacity_marks(link, information_rates(link))
