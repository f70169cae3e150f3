"""The bounds of a link, on its axis."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from torchtwr._util.errors import InputError
from torchtwr._util.modules import is_ours
from torchtwr.analysis.marks import Mark
from torchtwr.analysis.rates import InformationRate, require_memoryless
from torchtwr.analysis.spectra import log_spectrum, require_spectrum
from torchtwr.analysis.union import log_union_bound, require_union_bound
from torchtwr.channels.memoryless import FlatChannel
from torchtwr.link.link import Link

_LINE_POINTS = 41


def require_union(link: Link, count: str) -> None:
    for code in link.codes:
        require_spectrum(code)
    require_union_bound(link.n, link.users)
    for kind in {each.options["type"] for each in link.spec.constellations} - {"bpsk"}:
        raise InputError(f"The union bound needs BPSK, not {kind}.")
    if type(link.channel) is not FlatChannel:
        kind = link.channel.type_name if is_ours(type(link.channel)) else "one of your own"
        raise InputError(f"The union bound needs a flat channel, not {kind}.")
    if len(set(link.channel.phase_range)) > 1:
        raise InputError("The union bound needs a fixed phase, not a range.")
    require_plain_link(link, "The union bound")
    if count == "end-to-end":
        raise InputError("The union bound counts errors at the relay, not end to end.")


def require_plain_link(link: Link, what: str) -> None:
    channel = link.channel.settings
    extras = {
        "spin": link.spin_deg,
        "bursts": channel.burst_share,
        "oscillators": channel.drifts,
        "pilots": link.pilots.known,
    }
    for name in filter(extras.get, extras):
        raise InputError(f"{what} is not computed with {name}.")


def require_rates(link: Link) -> None:
    require_memoryless(link.channel)
    require_plain_link(link, "The information rate")


def log_union(link: Link, db: Sequence[float]) -> np.ndarray:
    assert isinstance(link.channel, FlatChannel)
    spectra = [log_spectrum(code) for code in link.codes]
    variances = [link.noise_variance(each) for each in db]
    of_users = [spectra[0], spectra[-1]][: link.users]
    return log_union_bound(of_users, link.channel.powers, variances, link.channel.phase_range[0])


def line_points(points: Sequence[float]) -> list[float]:
    """The points and enough between them for a smooth line."""
    low, high = (min(points), max(points)) if len(set(points)) > 1 else (points[0] - 1, points[0] + 1)
    return sorted({*points, *(np.linspace(low, high, _LINE_POINTS)[1:-1].round(6) + 0).tolist(), low, high})


def information_rates(link: Link) -> dict[str, InformationRate]:
    """Under the names of their bounds. Both users send at one rate, so the cut is the weaker of theirs."""
    points = [each.points for each in link.constellations]
    weaker = InformationRate(points, link.channel, alone=int(np.argmin(link.channel.powers)))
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
