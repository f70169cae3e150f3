"""The parts of `torchtwr analyse`: which curves each applies to, and its table and files."""

import cmath
import hashlib
import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchtwr._util.errors import InputError
from torchtwr._util.io.tables import csv_table
from torchtwr.analysis import plots as pictures
from torchtwr.analysis.bounds import (
    capacity_marks,
    information_rates,
    line_points,
    log_union,
    require_rates,
    require_union,
)
from torchtwr.analysis.exit import ExitProbe
from torchtwr.analysis.rates import SAMPLES
from torchtwr.analysis.spectra import log_spectrum, require_spectrum
from torchtwr.analysis.superposition import superimpose
from torchtwr.channels.memoryless import FlatChannel
from torchtwr.link.link import Link
from torchtwr.link.seeds import block_generator
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.slices import values_per_frame
from torchtwr.specs.decoders import DECODERS
from torchtwr.specs.experiment import Experiment

# An EXIT chart averages over about so many positions, as far as the detector's likelihoods fit the memory.
EXIT_POSITIONS, EXIT_VALUES = 1 << 16, 1 << 25
Cells = Sequence[object]


class Part(NamedTuple):
    heading: str
    table: list[list[str]]  # the first row names the columns
    files: dict[str, bytes]


class Analysis:
    """links: of each curve. build_receiver: from a curve's name, its link and other options."""

    def __init__(
        self,
        experiment: Experiment,
        links: Mapping[str, Link],
        build_receiver: Callable[..., Receiver],
        exit_at_every_point: bool = False,
    ) -> None:
        self.experiment, self.exit_at_every_point = experiment, exit_at_every_point
        self.axis, self.title = experiment.sweep.axis, experiment.title or experiment.name
        self.links = links
        self.build_receiver = build_receiver
        self._parts: dict[str, tuple[Callable[[str], object], Callable[[list[str]], Part]]] = {
            "spectrum": (lambda name: list(map(require_spectrum, self.links[name].codes)), self._spectra),
            "union-bound": (lambda name: require_union(self.links[name], experiment.count), self._union),
            "capacity": (lambda name: require_rates(self.links[name]), self._capacity),
            "exit": (self._require_extrinsics, self._exit),
            "constellation": (self._require_fixed_gains, self._constellations),
        }

    def refusals(self, part: str) -> dict[str, list[str]]:
        """Each reason why the part does not apply, with its curves."""
        found: dict[str, list[str]] = {}
        for name in self.links:
            try:
                self._parts[part][0](name)
            except InputError as error:
                found.setdefault(str(error), []).append(name)
        return found

    def curves_of(self, part: str) -> list[str]:
        refused = {name for names in self.refusals(part).values() for name in names}
        return [name for name in self.links if name not in refused]

    @torch.inference_mode()
    def report(self, part: str) -> Part:
        return self._parts[part][1](self.curves_of(part))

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

    def _spectra(self, names: list[str]) -> Part:
        table, spectra = [["curves", "user", "n", "k", "lightest weights: codewords"]], {}
        rows: list[Cells] = []
        for group, link in self._grouped(names, lambda name: _codes_of(self.links[name])):
            for code, user in zip(link.codes, ["all"] if len(link.codes) == 1 else "AB", strict=True):
                counts = log_spectrum(code) / math.log(10)
                spectra[", ".join(group) + ("" if user == "all" else f" ({user})")] = counts
                weights = np.flatnonzero(counts > -np.inf).tolist()
                lightest = [f"{d}: {_power_of_ten(counts[d], '.4g')}" for d in weights if d or counts[0] > 0]
                table.append([", ".join(group), user, str(code.n), str(code.k), ", ".join(lightest[:5])])
                rows += [(name, user, d, counts[d]) for name in group for d in weights]
        files = {
            "spectrum.csv": csv_table(["curve", "user", "weight", "log10_count"], rows),
            "spectrum.png": pictures.spectrum_picture(self.title, spectra),
        }
        return Part("Distance spectrum (of a turbo code: the mean over all interleavers)", table, files)

    def _union(self, names: list[str]) -> Part:
        table, lines, points_of = [["curves", "dB", "FER"]], {}, self.experiment.points_of
        rows: list[Cells] = []
        for group, link in self._grouped(names, lambda name: self.links[name].fingerprint):
            points = sorted({db for name in group for db in points_of(name)})
            dense = line_points(points)
            values = log_union(link, dense) / math.log(10)
            lines[label := ", ".join(group)] = dense, values
            table += [[label, f"{db:g}", _power_of_ten(values[dense.index(db)], ".3e")] for db in points]
            for name in group:
                rows += [(name, self.axis, db, 10**log, log) for db, log in zip(dense, values, strict=True)]
        files = {
            "union-bound.csv": csv_table(["curve", "axis", "db", "fer", "log10_fer"], rows),
            "union-bound.png": pictures.union_picture(self.title, self.axis, lines),
        }
        return Part("Union bound of maximum-likelihood joint decoding, capped at 1", table, files)

    def _capacity(self, names: list[str]) -> Part:
        table, curves = [["curves", "bound", "link's rate", "rate at 60 dB", "dB"]], {}
        rows: list[Cells] = []
        rate_rows: list[Cells] = []
        for group, link in self._grouped(names, lambda n: (self._signal(n), self.links[n].bits_per_symbol)):
            rates, needed, label = information_rates(link), link.bits_per_symbol, ", ".join(group)
            marks = capacity_marks(link, rates)
            near = [mark.db for mark in marks if mark.db is not None] or self.experiment.points_of(group[0])
            points = np.arange(math.floor(min(near)) - 10.0, max(near) + 11).tolist()
            for bound, db in marks:
                ceiling = rates[bound].ceiling
                values = [rates[bound](link.noise_variance(each), SAMPLES // 8) for each in points]
                curves[f"{bound} ({label})"] = pictures.RateCurve(points, values, needed, db)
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
            "capacity.png": pictures.rate_picture(self.title, self.axis, curves),
        }
        heading = f"The {self.axis} at which the ergodic information rate reaches the link's"
        return Part(f"{heading}, in bits per symbol", table, files)

    def _require_extrinsics(self, name: str) -> None:
        curve = self.experiment.curve(name)
        if curve.receiver == "successive":
            raise InputError("A successive receiver passes decisions, not extrinsics.")
        if curve.detector == "merged":
            raise InputError("A merged detector is part of the decoder, so nothing passes between them.")
        if not DECODERS[self.links[name].codes[0].family, curve.algorithm].soft_output:
            raise InputError(f'algorithm = "{curve.algorithm}" gives no extrinsics.')
        self._receiver(name)

    def _receiver(self, name: str) -> Receiver:
        return self.build_receiver(name, self.links[name], early_stop=False)

    def _exit(self, names: list[str]) -> Part:
        table = [["curve", "dB", "detector: no prior", "full prior", "last pass: detector", "decoder"]]
        rows: list[Cells] = []
        files = {}
        for name in names:
            points, charts = sorted(self.experiment.points_of(name)), {}
            for db in points if self.exit_at_every_point else [points[len(points) // 2]]:
                probe = self._probe(name, db)
                detector, trajectory = probe.detector_curve(), probe.trajectory
                charts[db] = pictures.ExitPoint(detector, trajectory)
                ends = detector[0].extrinsic, detector[-1].extrinsic, *trajectory[-2:]
                table.append([name, f"{db:g}", *(f"{value:.3f}" for value in ends)])
                rows += [(name, "detector", self.axis, db, None, *np.round(each, 4)) for each in detector]
                for step, pair in enumerate(zip([0, *trajectory], trajectory, strict=False)):
                    part = "decoder step" if step % 2 else "detector step"
                    rows.append((name, part, self.axis, db, step // 2 + 1, *np.round(pair, 4)))
            decoder = probe.decoder_curve()
            rows += [(name, "decoder", self.axis, None, None, *np.round(each, 4)) for each in decoder]
            title = f"{self.title}: {name}, beliefs over {probe.receiver.mapping.q} labels"
            files[f"exit-{_file_name(name)}.png"] = pictures.exit_picture(title, decoder, charts)
        columns = ["curve", "part", "axis", "db", "iteration", "prior", "extrinsic"]
        files["exit.csv"] = csv_table(columns, rows)
        return Part("EXIT chart: extrinsic information, in bits per coded bit", table, files)

    def _probe(self, name: str, db: float) -> ExitProbe:
        link, receiver = self.links[name], self._receiver(name)
        fitting = EXIT_VALUES // values_per_frame(receiver)
        generator = block_generator([self.experiment.seed, link.fingerprint, db + 0.0], 0, "design")
        frames = link(max(1, min(EXIT_POSITIONS // link.n, fitting)), db, generator)
        words = frames.codewords
        if link.users == 2:  # B's word as the relay hears it, which a frame offset shifts
            words = torch.stack([words[:, 0], words[:, 0] ^ frames.xor_codeword], 1)
        return ExitProbe(receiver, frames.observation, words, generator)

    def _require_fixed_gains(self, name: str) -> None:
        link = self.links[name]
        if link.users == 1:
            raise InputError("With one user nothing is superimposed.")
        if link.spin_deg:
            raise InputError("With spin the sum points move from symbol to symbol.")
        if type(link.channel) is not FlatChannel:
            raise InputError(
                f"The sum points stand still on a flat channel only, not {link.channel.type_name}."
            )

    def _constellations(self, names: list[str]) -> Part:
        table, files = [["curves", "phase", "sum points", "ambiguous", "pairs on those"]], {}
        rows: list[Cells] = []
        for group, link in self._grouped(names, self._signal):
            assert isinstance(link.channel, FlatChannel)
            (a, b), (of_a, of_b) = link.channel.amplitudes, (each.points for each in link.constellations)
            phase = sum(link.channel.phase_range) / 2
            points = superimpose(a * of_a, b * cmath.exp(1j * phase) * of_b)
            ambiguous = [each.pairs for each in points if each.is_ambiguous]
            degrees, label = round(math.degrees(phase), 6), ", ".join(group)
            at = f"{degrees:g}°" + (" (mid-range)" if phase != link.channel.phase_range[0] else "")
            table.append([label, at, *map(str, (len(points), len(ambiguous), sum(ambiguous)))])
            rows += [
                (name, degrees, point.real, point.imag, pairs, int(len(labels) > 1), " ".join(labels))
                for name in group
                for point, pairs, labels in points
            ]
            title = f"{self.title}: sum points and XOR labels of {label}, phase {at}"
            files[f"constellation-{_file_name(group[0])}.png"] = pictures.constellation_picture(title, points)
        columns = ["curve", "phase_deg", "real", "imag", "pairs", "ambiguous", "xor_labels"]
        files["constellation.csv"] = csv_table(columns, rows)
        return Part("Superimposed constellation", table, files)


def _codes_of(link: Link) -> Hashable:
    return tuple(code.fingerprint for code in link.codes)


def _power_of_ten(exponent: float, form: str) -> str:
    return format(10**exponent, form) if abs(exponent) < 300 else f"10^{exponent:.1f}"


def _file_name(curve: str) -> str:
    """Safe everywhere, and distinct also where a file system ignores case."""
    name = re.sub(r"[^a-z0-9_.-]", "_", curve.lower())[:80]
    return name if name == curve else f"{name}~{hashlib.sha256(curve.encode()).hexdigest()[:6]}"
