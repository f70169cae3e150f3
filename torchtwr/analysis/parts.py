"""The parts of `torchtwr analyse`: which curves each applies to, and its table and files."""

import cmath
import hashlib
import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchtwr._util.errors import InputError
from torchtwr._util.io.tables import csv_table
from torchtwr.analysis import bounds, plots
from torchtwr.analysis.exit import exit_chart, require_exit_chart
from torchtwr.analysis.spectra import log_spectrum, require_spectrum
from torchtwr.analysis.superposition import superimpose
from torchtwr.channels.memoryless import FlatChannel
from torchtwr.link.link import Link
from torchtwr.receivers.receiver import Receiver
from torchtwr.specs.experiment import Experiment

Cells = Sequence[object]


class Part(NamedTuple):
    heading: str
    table: list[list[str]]  # the first row names the columns
    files: dict[str, bytes]


@dataclass
class Analysis:
    """Each part is a method, from the names of the curves that it applies to."""

    experiment: Experiment
    links: Mapping[str, Link]  # of each curve
    receiver_of: Callable[[str], Receiver]  # builds a curve's, which only an EXIT chart needs
    exit_at_every_point: bool

    def __post_init__(self) -> None:
        self.axis = self.experiment.sweep.axis
        self.title = self.experiment.title or self.experiment.name

    def curves_of(self, part: str) -> tuple[list[str], list[str]]:
        """Those that the part applies to, and the reasons why it does not apply to the others."""
        checks: dict[str, Callable[[str, Link], object]] = {
            "spectrum": lambda _, link: list(map(require_spectrum, link.codes)),
            "union-bound": lambda _, link: bounds.require_union(link, self.experiment.count),
            "capacity": lambda _, link: bounds.require_rates(link),
            "exit": lambda name, link: require_exit_chart(link, self.receiver_of(name)),
            "constellation": lambda _, link: _require_fixed_gains(link),
        }
        names = []
        refused: dict[str, list[str]] = {}
        for name, link in self.links.items():
            try:
                checks[part](name, link)
                names.append(name)
            except InputError as error:
                refused.setdefault(str(error), []).append(name)
        reasons = [f"{part} does not apply to {', '.join(refused[why])}: {why}" for why in refused]
        return names, reasons

    def _grouped(self, names: list[str], key: Callable[[str], Hashable]) -> Iterator[tuple[list[str], Link]]:
        """Curves that give one result are analysed once."""
        for value in dict.fromkeys(map(key, names)):
            group = [name for name in names if key(name) == value]
            yield group, self.links[group[0]]

    def _signal(self, name: str) -> Hashable:
        tables = self.experiment.tables_of(name)
        points = tables["modulation"].model_dump_json(exclude={"interleave", "codewords"})
        return (
            str(self.links[name].named_points and self.links[name].seed_key),
            points,
            tables["channel"].model_dump_json(),
        )

    def spectrum(self, names: list[str]) -> Part:
        table = [["curves", "user", "n", "k", "lightest weights: codewords"]]
        spectra = {}
        rows: list[Cells] = []
        for group, link in self._grouped(names, lambda n: tuple(c.fingerprint for c in self.links[n].codes)):
            for code, user in zip(link.codes, ["all"] if len(link.codes) == 1 else "AB", strict=True):
                counts = log_spectrum(code) / math.log(10)
                spectra[", ".join(group) + ("" if user == "all" else f" ({user})")] = counts
                weights = np.flatnonzero(counts > -np.inf).tolist()
                lightest = [f"{d}: {_power_of_ten(counts[d], '.4g')}" for d in weights if d or counts[0] > 0]
                table.append([", ".join(group), user, str(code.n), str(code.k), ", ".join(lightest[:5])])
                rows += [(name, user, d, counts[d]) for name in group for d in weights]
        files = {
            "spectrum.csv": csv_table(["curve", "user", "weight", "log10_count"], rows),
            "spectrum.png": plots.render(self.title, plots.draw_spectrum, spectra),
        }
        return Part("Distance spectrum (of a turbo code: the mean over all interleavers)", table, files)

    def union_bound(self, names: list[str]) -> Part:
        table = [["curves", "dB", "FER"]]
        lines = {}
        rows: list[Cells] = []
        for group, link in self._grouped(names, lambda name: self.links[name].fingerprint):
            points = sorted({db for name in group for db in self.experiment.points_of(name)})
            dense = bounds.line_points(points)
            values = bounds.union_bound(link, dense, log=True) / math.log(10)
            label = ", ".join(group)
            lines[label] = dense, values
            table += [[label, f"{db:g}", _power_of_ten(values[dense.index(db)], ".3e")] for db in points]
            for name in group:
                rows += [(name, self.axis, db, 10**log, log) for db, log in zip(dense, values, strict=True)]
        files = {
            "union-bound.csv": csv_table(["curve", "axis", "db", "fer", "log10_fer"], rows),
            "union-bound.png": plots.render(self.title, plots.draw_union, self.axis, lines),
        }
        return Part("Union bound of maximum-likelihood joint decoding, capped at 1", table, files)

    def capacity(self, names: list[str]) -> Part:
        table = [["curves", "bound", "link's rate", "rate at 60 dB", "dB"]]
        curves = {}
        rows: list[Cells] = []
        rate_rows: list[Cells] = []
        for group, link in self._grouped(names, lambda n: (self._signal(n), self.links[n].bits_per_symbol)):
            rates = bounds.rates_of(link)
            needed = link.bits_per_symbol
            label = ", ".join(group)
            marks = bounds.capacity_marks(link, rates)
            near = [mark.db for mark in marks if mark.db is not None] or self.experiment.points_of(group[0])
            points = np.arange(math.floor(min(near)) - 10.0, max(near) + 11).tolist()
            at_points = bounds.information_rates(link, points)
            for bound, db in marks:
                ceiling = rates[bound].ceiling
                values = at_points[bound].tolist()
                curves[f"{bound} ({label})"] = plots.RateCurve(points, values, needed, db)
                reached = "never reached" if db is None else f"{db:.2f}"
                table.append([label, bound, f"{needed:.4f}", f"{ceiling:.3f}", reached])
                for name in group:
                    rows.append((name, bound, self.axis, db, needed, round(ceiling, 4)))
                    rate_rows += [
                        (name, bound, self.axis, at, round(value, 4))
                        for at, value in zip(points, values, strict=True)
                    ]
        files = {
            "capacity.csv": csv_table(["curve", "bound", "axis", "db", "rate", "highest_rate"], rows),
            "information-rates.csv": csv_table(["curve", "bound", "axis", "db", "rate"], rate_rows),
            "capacity.png": plots.render(self.title, plots.draw_rate, self.axis, curves),
        }
        heading = f"The {self.axis} at which the ergodic information rate reaches the link's"
        return Part(f"{heading}, in bits per symbol", table, files)

    def exit(self, names: list[str]) -> Part:
        table = [["curve", "dB", "detector: no prior", "full prior", "last pass: detector", "decoder"]]
        rows: list[Cells] = []
        files = {}
        for name in names:
            receiver = self.receiver_of(name)
            points = sorted(self.experiment.points_of(name))
            if not self.exit_at_every_point:
                points = [points[len(points) // 2]]
            chart = exit_chart(self.links[name], receiver, points, seed=self.experiment.seed)
            for db in points:
                detector = chart.detector[db]
                path = chart.trajectory[db].flatten()
                ends = detector.extrinsic[0], detector.extrinsic[-1], *path[-2:]
                table.append([name, f"{db:g}", *(f"{value:.3f}" for value in ends)])
                rows += [(name, "detector", self.axis, db, None, *each) for each in np.round(detector, 4).T]
                for step, pair in enumerate(pairwise([0, *path])):
                    part = "decoder step" if step % 2 else "detector step"
                    rows.append((name, part, self.axis, db, step // 2 + 1, *np.round(pair, 4)))
            rows += [(name, "decoder", self.axis, None, None, *each) for each in np.round(chart.decoder, 4).T]
            title = f"{self.title}: {name}, beliefs over {receiver.mapping.q} labels"
            files[f"exit-{_file_name(name)}.png"] = plots.render(title, plots.draw_exit, *chart)
        columns = ["curve", "part", "axis", "db", "iteration", "prior", "extrinsic"]
        files["exit.csv"] = csv_table(columns, rows)
        return Part("EXIT chart: extrinsic information, in bits per coded bit", table, files)

    def constellation(self, names: list[str]) -> Part:
        table = [["curves", "phase", "sum points", "ambiguous", "pairs on those"]]
        files = {}
        rows: list[Cells] = []
        for group, link in self._grouped(names, self._signal):
            assert isinstance(link.channel, FlatChannel)
            a, b = link.channel.amplitudes
            of_a, of_b = (each.points for each in link.constellations)
            phase = sum(link.channel.phase_range) / 2
            points = superimpose(a * of_a, b * cmath.exp(1j * phase) * of_b)
            ambiguous = [each.pairs for each in points if each.is_ambiguous]
            degrees = round(math.degrees(phase), 6)
            label = ", ".join(group)
            at = f"{degrees:g}°" + (" (mid-range)" if phase != link.channel.phase_range[0] else "")
            table.append([label, at, *map(str, (len(points), len(ambiguous), sum(ambiguous)))])
            rows += [
                (name, degrees, point.real, point.imag, pairs, int(len(labels) > 1), " ".join(labels))
                for name in group
                for point, pairs, labels in points
            ]
            title = f"{self.title}: sum points and XOR labels of {label}, phase {at}"
            picture = plots.render(title, plots.draw_constellation, points)
            files[f"constellation-{_file_name(group[0])}.png"] = picture
        columns = ["curve", "phase_deg", "real", "imag", "pairs", "ambiguous", "xor_labels"]
        files["constellation.csv"] = csv_table(columns, rows)
        return Part("Superimposed constellation", table, files)


def _require_fixed_gains(link: Link) -> None:
    if link.users == 1:
        raise InputError("With one user nothing is superimposed.")
    if link.spin_deg:
        raise InputError("With spin the sum points move from symbol to symbol.")
    if type(link.channel) is not FlatChannel:
        raise InputError(f"The sum points stand still on a flat channel only, not {link.channel.type_name}.")


def _power_of_ten(exponent: float, form: str) -> str:
    return format(10**exponent, form) if abs(exponent) < 300 else f"10^{exponent:.1f}"


def _file_name(curve: str) -> str:
    """Safe everywhere, and distinct also where a file system ignores case."""
    name = re.sub(r"[^a-z0-9_.-]", "_", curve.lower())[:80]
    return name if name == curve else f"{name}~{hashlib.sha256(curve.encode()).hexdigest()[:6]}"
