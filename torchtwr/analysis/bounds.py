"""The bounds of a link, on its axis."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from torchtwr._util.errors import InputError, require_count, require_type
from torchtwr._util.modules import hooks_of, is_built_in, is_ours
from torchtwr.analysis.marks import Mark
from torchtwr.analysis.rates import SAMPLES, InformationRate, LowestRate, has_known_fading, require_memoryless
from torchtwr.analysis.spectra import log_spectrum, require_spectrum
from torchtwr.analysis.union import MAX_BITS, log_union_bound
from torchtwr.channels.memoryless import FlatChannel
from torchtwr.link.link import Link
from torchtwr.specs.fields import as_list, plain

_LINE_POINTS = 41


def checked_points(link: Link, db: ArrayLike) -> list[float]:
    points = as_list(plain(db))
    for each in points or [db]:
        link.noise_variance(each)  # refuses what is no number in range
    return points


def require_union(link: Link, count: str = "message") -> None:
    require_type("link", link, Link)
    for code in link.codes:
        require_spectrum(code)
    if link.users == 2 and (n := link.n) > MAX_BITS:
        raise InputError(f"The union bound of two users is limited to {MAX_BITS:,} coded bits, not {n:,}.")
    for kind in {each.options["type"] for each in link.spec.constellations} - {"bpsk"}:
        raise InputError(f"The union bound needs BPSK, not {kind}.")
    if type(link.channel) is not FlatChannel:
        kind = link.channel.type_name if is_ours(type(link.channel)) else "one of your own"
        raise InputError(f"The union bound needs a flat channel, not {kind}.")
    if len(set(link.channel.phase_range)) > 1:
        raise InputError("The union bound needs a fixed phase, not a range.")
    if link.own_parts():
        raise InputError("The union bound is not computed with learned points or parts of your own.")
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
        "a hook or a subclass of Link": not is_built_in(link) or hooks_of(link.channel),
    }
    for name in filter(extras.get, extras):
        raise InputError(f"{what} is not computed with {name}.")


def require_rates(link: Link) -> None:
    require_type("link", link, Link)
    require_memoryless(link.channel)
    require_plain_link(link, "The information rate")


def union_bound(link: Link, db: ArrayLike, *, log: bool = False) -> np.ndarray:
    """The union bound on the relay's frame error rate under maximum-likelihood decoding, capped at 1.

    With t(d) words of weight d, one user has FER ≤ Σ t(d) Q(√(2 P d / N0)). Two users at the phase φ have

        FER ≤ Σ t1(d1) t2(d2) p(v | d1, d2) C(v, g) 2^−v Q(√(2 D / N0)),
        D = P1 d1 + P2 d2 + 2 √(P1 P2) cos φ (v − 2g),

    over the overlaps v of their error patterns and g from 0 to v, without the terms that keep the XOR. That
    is eq. 15 of Bhat and Duman, "Decoding Strategies at the Relay with Physical-Layer Network Coding". It
    assumes an interleaver between the users, so a simulated curve can lie above it.

    Args:
        link: with convolutional or turbo codes and BPSK, on a FlatChannel with a fixed phase.
        db: one point on the link's axis, or several.
        log: gives the natural logarithm, which does not underflow.

    Returns:
        float64 [points] in the order of db, or a number for a number.

    >>> from torchtwr import ConvolutionalCode, Link, union_bound
    >>> link = Link(ConvolutionalCode(["5", "7"], 100), users=1)
    >>> [f"{fer:.1e}" for fer in union_bound(link, [0, 5, 7])]
    ['1.0e+00', '6.9e-03', '4.2e-05']
    """
    require_union(link)
    assert isinstance(link.channel, FlatChannel)
    variances = [link.noise_variance(each) for each in checked_points(link, db)]
    spectra = [log_spectrum(code) for code in link.codes]
    of_users = [spectra[0], spectra[-1]][: link.users]
    logs = log_union_bound(of_users, link.channel.powers, variances, link.channel.phase_range[0])
    return (logs if log else np.exp(logs)).reshape(np.shape(plain(db)))[()]


def line_points(points: Sequence[float]) -> list[float]:
    """The points and enough between them for a smooth line."""
    low, high = (min(points), max(points)) if len(set(points)) > 1 else (points[0] - 1, points[0] + 1)
    return sorted({*points, *(np.linspace(low, high, _LINE_POINTS)[1:-1].round(6) + 0).tolist(), low, high})


def information_rates(link: Link, db: ArrayLike, *, samples: int = SAMPLES // 8) -> dict[str, np.ndarray]:
    """The ergodic information rates of uniform inputs, in bits per symbol, to a relay that knows the gains h.

        "XOR-decoding bound"   I(label of A ⊕ label of B; Y | h)
        "cut-set bound"        I(X; Y | the other user's X, h) of the weaker user
        "capacity"             I(X; Y | h), in place of those two if the link has one user

    Args:
        link: with any points, on a flat, Rayleigh or OFDM channel, or on a Channel of your own that writes
            `unit_gains` alone. The mean then runs over gains that it draws from a fixed seed.
        db: one point on the link's axis, or several.
        samples: of the mean over labels, gains and noise, at most 2^18.

    Returns:
        By name, float64 [points] in the order of db, or a number for a number.

    >>> from torchtwr import Link, information_rates, regular_code
    >>> rates = information_rates(Link(regular_code(96), "qpsk"), [0, 5])
    >>> {name: values.round(2).tolist() for name, values in rates.items()}
    {'XOR-decoding bound': [0.65, 1.61], 'cut-set bound': [0.97, 1.72]}
    """
    require_rates(link)
    variances = [link.noise_variance(each) for each in checked_points(link, db)]
    samples = require_count("samples", samples, most=SAMPLES)
    values = {name: [rate(each, samples) for each in variances] for name, rate in rates_of(link).items()}
    return {name: np.reshape(each, np.shape(plain(db)))[()] for name, each in values.items()}


def rates_of(link: Link) -> dict[str, InformationRate]:
    """Under the names of their bounds. Both users send at one rate, so the cut is the weaker of theirs."""
    points = [each.points for each in link.constellations]
    rate = functools.partial(InformationRate, points, link.channel, symbols=link.pilots.symbols)
    if link.users == 1:
        return {"capacity": rate(alone=0)}
    # Loaded points count as alike, which keeps the bounds that runs have stored.
    is_alike = "beside" in link.modulation_options or set(points[0].tolist()) == set(points[1].tolist())
    if is_alike and has_known_fading(link.channel):  # then the powers tell the weaker user
        weaker = rate(alone=int(np.argmin(link.channel.powers)))
    else:
        weaker = LowestRate([rate(alone=0), rate(alone=1)])
    return {"XOR-decoding bound": rate(), "cut-set bound": weaker}


def capacity_marks(link: Link, rates: Mapping[str, InformationRate]) -> list[Mark]:
    marks = []
    for name, rate in rates.items():
        variance = rate.noise_variance_for(link.bits_per_symbol)
        db = None if variance is None else round(10 * math.log10(link.noise_variance(0) / variance), 3)
        marks.append(Mark(name, db))
    return marks
