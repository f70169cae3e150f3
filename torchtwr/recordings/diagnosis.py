"""Why the frames of a capture fail or vanish."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from scipy.special import gammaincc

from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.recordings.arrivals import ArrivalMeter, Arrivals
from torchtwr.recordings.frames import decode_blind, has_failed, random_frames
from torchtwr.recordings.synchronisation import Levels, Synchroniser

# How many frames are measured, among how many of the first in trouble, and within what work.
MAX_SITES = 24
FIRST_FRAMES = 200
MAX_VALUES = 1 << 24
MIN_FRAMES = 5
MIN_SHOWN_SHARE = 0.1
# A stretch without a frame is searched again if it has this share of the frames' power.
LOUD_SHARE = 0.6
# In symbols. A smaller delay costs less than 0.2 dB.
MIN_DELAY = 0.12
# Beyond this relative error of the sample rate, no preamble shows.
MAX_RATE_ERROR = 0.03
# A user who is not heard, but is less far below the other, is only lost in the noise.
ABSENT_DB = 10.0
# A measurement counts from this many standard errors on.
SIGMAS = 4
# The SNR is low if simulated frames fail at this much less. A few would not show an FER of 1%.
SNR_MARGIN_DB = 2.0
# The phases are to blame if others would do at this much less.
PHASE_MARGIN_DB = 5.0
TRIED_PHASES_DEG = (0, 30, 45, 90)
SIMULATED_SYMBOLS = 1 << 15


def diagnose(
    finder: Synchroniser,
    runner: CurveRunner,
    levels: Levels,
    starts: np.ndarray,
    failed: np.ndarray,
    conjugate: bool,
) -> tuple[bool, list[str]]:
    """Whether frames were missed, and the likely causes of that and of the failures.

    starts: of the frames that were found, in symbols. failed: bool, for each.
    conjugate: whether they were conjugated, which negates their frequencies.
    """
    symbols = finder.symbols
    count = min(MAX_SITES, MAX_VALUES // (symbols * finder.link.pilots.preamble))
    failures = starts[failed] + symbols / 2
    troubled = np.sort(np.concatenate([failures, _loud_without_frame(levels, starts, finder)]))
    troubled = spread(troubled[:FIRST_FRAMES], count)
    if not len(troubled):
        return False, []
    # Frames that decode show whether a delay has grown.
    is_near = starts < troubled[-1] + MIN_FRAMES * symbols
    sound = spread(starts[~failed & is_near] + symbols / 2, count // 3)
    arrivals = ArrivalMeter(finder).measure(np.concatenate([troubled, sound]))
    if arrivals is None:
        return False, []
    if conjugate:
        arrivals = replace(arrivals, frequencies=-arrivals.frequencies, gains=arrivals.gains.conj())
    distances = abs(arrivals.starts[..., None] - starts).min(1)
    is_missed = distances.min(1, initial=np.inf) > symbols / 2
    is_troubled = is_missed | (distances[:, failed].min(1, initial=np.inf) <= symbols / 2)
    if not is_troubled.any():
        return False, []

    if len(is_troubled) < MIN_SHOWN_SHARE * len(troubled):
        # Pulses at another rate resemble a faint preamble now and then, at any delay and frequency.
        doubt = " Few preambles show, so check samples_per_symbol too."
        return bool(is_missed.any()), [
            cause + doubt for cause in _low_snr(arrivals, is_troubled, runner, is_only_cause=False)
        ]
    if absences := list(_absent_users(arrivals, is_troubled)):
        return bool(is_missed.any()), [*absences, *_frequency_offsets(arrivals, is_troubled, runner)]
    origin = min(arrivals.starts.min(), starts.min(initial=np.inf))
    causes = [
        *_timing(arrivals, is_troubled, origin, finder),
        *_frequency_offsets(arrivals, is_troubled, runner),
    ]
    causes = causes or _sample_rate(arrivals, is_troubled, finder)
    causes += _low_snr(arrivals, is_troubled, runner, is_only_cause=not causes)
    return bool(is_missed.any()), causes


def spread(values: np.ndarray, count: int) -> np.ndarray:
    """At most that many, evenly from the first to the last."""
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)]


def _loud_without_frame(levels: Levels, starts: np.ndarray, finder: Synchroniser) -> np.ndarray:
    """Places, about a frame apart, that have the power of a frame though none was found."""
    places, powers = levels
    symbols = finder.symbols
    if len(places) < 2:
        return places[:0]
    blocks = max(1, int(symbols / (places[1] - places[0])))
    if len(starts):
        following = np.searchsorted(starts, places, "right")
        ends = np.concatenate([[0], starts + symbols])[following]
        has_room = np.append(starts, finder.last)[following] - ends > symbols - 2
        is_covered = places < ends
        is_loud = has_room & ~is_covered & (powers > LOUD_SHARE * np.median(powers[is_covered]))
    else:
        smooth = uniform_filter1d(powers, blocks)
        is_loud = smooth > (smooth.min() + np.median(np.sort(smooth)[-2 * blocks :])) / 2
    # A stray block is an edge of a frame, or a click.
    is_loud &= uniform_filter1d(is_loud.astype(float), blocks, mode="constant") > 0.5
    loud = places[is_loud]
    return loud[np.unique(loud // (symbols // 2), return_index=True)[1]]


def _absent_users(arrivals: Arrivals, is_troubled: np.ndarray) -> Iterator[str]:
    for user, is_heard in enumerate(arrivals.is_heard.T):
        frames = is_troubled & ~is_heard
        if 3 * frames.sum() <= is_troubled.sum():
            continue
        powers = np.mean(abs(arrivals.gains[frames]) ** 2, 0) + 1e-12
        below = _decibels(powers[1 - user] / powers[user])
        if below > ABSENT_DB:
            yield (
                f"user {'AB'[user]} is absent. Its preamble is at least {below:.0f} dB below "
                f"{'AB'[1 - user]}'s, and is nowhere within half a frame of it. Check that its radio sends."
            )


def _timing(
    arrivals: Arrivals, is_troubled: np.ndarray, origin: float, finder: Synchroniser
) -> Iterator[str]:
    """A straight line through B's delays: its slope is a drift, and its value at the origin a late start."""
    frames = np.asarray(arrivals.is_heard.all(1))
    if arrivals.starts.shape[1] == 1 or not (frames & is_troubled).any():
        return
    times = arrivals.starts[frames, 0] - origin
    delays = np.diff(arrivals.starts[frames])[:, 0]
    # The Cramér-Rao bound, with the mean square bandwidth of a pulse without roll-off.
    snr = _snr_of_preambles(arrivals, frames, finder.link.pilots.preamble)
    least_error = math.sqrt(np.sum(3 / (2 * math.pi**2 * snr)))

    slope = _median_slope(times, delays)
    delay = np.median(delays - slope * times)
    error = max(least_error, _deviation(delays - slope * times))
    leverage = math.sqrt(len(times)) * times.std()
    if abs(slope) * np.ptp(times) > MIN_DELAY and abs(slope) * leverage > SIGMAS * error:
        yield (
            f"the users' clocks drift apart by {abs(slope) * 1e6:.1f} ppm, and B's is the "
            f"{'slower' if slope > 0 else 'faster'}. Give both radios one reference clock."
        )
        error *= math.hypot(len(times) ** -0.5, times.mean() / leverage)
        # The clocks ran before the first frame that was measured.
        error += abs(slope) * finder.symbols / SIGMAS
    else:
        delays = delays[is_troubled[frames]]
        delay = np.median(delays)
        error = max(least_error, _deviation(delays)) / math.sqrt(len(delays))
    if abs(delay) > max(MIN_DELAY, SIGMAS * error):
        late, early = "BA" if delay > 0 else "AB"
        yield (
            f"user {late} is late by {abs(delay):.2f} symbols against {early}. "
            "Start both radios within a tenth of a symbol."
        )


def _sample_rate(arrivals: Arrivals, is_troubled: np.ndarray, finder: Synchroniser) -> list[str]:
    """The pulses' power swings at the symbol rate (Oerder and Meyr), which shows the receiver's clock."""
    if finder.waveform.samples_per_symbol == 1:
        return []
    margin, symbols = finder.waveform.reach, finder.symbols
    firsts = arrivals.starts[is_troubled, 0].astype(int) - margin
    matched, _ = finder.filtered(firsts, symbols + 2 * margin, None)
    powers = abs(matched.sampled(torch.arange(4) / 4)[..., margin : margin + symbols].numpy()) ** 2
    swings = powers[:, 0] - powers[:, 2] - 1j * (powers[:, 1] - powers[:, 3])
    spectrum = np.mean(abs(np.fft.fft(swings, 32 * symbols)) ** 2, 0)
    errors = np.fft.fftfreq(len(spectrum))
    spectrum, errors = spectrum[abs(errors) < MAX_RATE_ERROR], errors[abs(errors) < MAX_RATE_ERROR]
    error = errors[spectrum.argmax()]
    # Without a line, the mean over the frames has a gamma distribution.
    chance = gammaincc(len(firsts), len(firsts) * spectrum.max() / (spectrum.mean() + 1e-30))
    if chance > 1e-9 or spectrum.max() < 1.5 * spectrum[0]:
        return []
    return [
        f"the receiver's clock is off by {abs(error) * 1e6:.0f} ppm against the users'. "
        f"Multiply samples_per_symbol by {1 / (1 + error):.6f}."
    ]


def _frequency_offsets(arrivals: Arrivals, is_troubled: np.ndarray, runner: CurveRunner) -> Iterator[str]:
    pilots = runner.link.pilots
    declared, phase_noise_deg = runner.receiver.settings.oscillators(runner.link.channel.settings)
    positions = pilots.known_positions.numpy(force=True)
    # In a frame that lost samples the pilots mislead, so a few frames do not count by themselves.
    if is_troubled.sum() < MIN_FRAMES:
        is_troubled = np.ones_like(is_troubled)
    if len(is_troubled) < 3:
        positions = positions[: pilots.preamble]
    outside = []
    for user, is_heard in enumerate(arrivals.is_heard.T):
        frames = is_troubled & is_heard
        if 2 * frames.sum() < is_troubled.sum():
            continue
        offsets = arrivals.frequencies[frames, user]
        # The Cramér-Rao bound, and the mean slope of the phase noise, in radians per symbol.
        snr = _snr_of_preambles(arrivals, frames, len(positions))[user]
        variance = 1 / (2 * snr * positions.var()) + math.radians(phase_noise_deg) ** 2 / positions[-1]
        error = max(math.sqrt(variance) / (2 * math.pi), _deviation(offsets)) / math.sqrt(len(offsets))
        # An excess that turns the phase by a fortieth of a cycle over the frame is harmless.
        if abs(np.median(offsets)) > declared + max(SIGMAS * error, 0.025 / pilots.symbols):
            outside.append(f"{np.median(offsets):+.2e} for {'AB'[user]}")
    if outside:
        yield (
            f"a frequency offset of {' and '.join(outside)}, in cycles per symbol, is outside the declared "
            f"range of ±{declared:g}. Tune the radios, or raise channel.frequency_offset."
        )


def _low_snr(
    arrivals: Arrivals, is_troubled: np.ndarray, runner: CurveRunner, is_only_cause: bool
) -> list[str]:
    """What is low depends on the link and the receiver, so they are tried at the measured gains and N0."""
    frames = is_troubled & np.isfinite(arrivals.noise)
    if not frames.any():
        return []
    pilots = runner.link.pilots
    noise = float(np.median(arrivals.noise[frames])) + 1e-12
    gains = arrivals.gains[frames] / math.sqrt(noise)
    if is_only_cause:
        # Drift costs SNR but ends a bad relative phase, and the radios may be steadier than declared.
        trials = (_simulated_failures(gains, -SNR_MARGIN_DB, runner, drifts) for drifts in (True, False))
        is_low = any(failures.any() for failures in trials)
    else:
        is_low = _simulated_failures(gains, SNR_MARGIN_DB / 2, runner, True).mean() > 0.5
    if not is_low:
        return []
    if runner.link.users == 2 and _other_phases_would_do(gains, runner):
        cause = (
            "the users' relative phase, at which different pairs of symbols nearly coincide. "
            "modulation.spin_deg keeps any such phase from lasting."
        )
        return [cause] if is_only_cause else []
    snrs = (np.mean(abs(gains) ** 2, 0) - 1 / pilots.preamble).clip(1e-3)
    sizes = " and ".join(f"{_decibels(snr):.1f} dB for {'AB'[user]}" for user, snr in enumerate(snrs))
    return [f"a low SNR, with an Es/N0 of {sizes}."]


def _other_phases_would_do(gains: np.ndarray, runner: CurveRunner) -> bool:
    phases = np.radians(TRIED_PHASES_DEG)
    others = np.median(abs(gains), 0) * np.exp(1j * np.outer(phases, [0, 1]))
    failures = _simulated_failures(others, -PHASE_MARGIN_DB, runner, drifts=False)
    return not all(failures[index :: len(phases)].any() for index in range(len(phases)))


def _simulated_failures(gains: np.ndarray, db: float, runner: CurveRunner, drifts: bool) -> np.ndarray:
    """Of frames that take turns with these gains [frames, users] at their first symbol, raised by db.

    N0 is 1. drifts: whether the gains turn as the link's do.
    """
    link = runner.link
    frames = int(np.clip(SIMULATED_SYMBOLS // link.pilots.symbols, len(TRIED_PHASES_DEG), 64))
    generator = torch.Generator(link.device).manual_seed(0)
    symbols, truth = random_frames(frames, runner, generator)
    if drifts:
        turns = link.channel.gains(frames, link.pilots.symbols, generator).sgn()
        symbols = symbols * turns * turns[..., :1].conj()
    firsts = symbols.new_tensor(gains[np.arange(frames) % len(gains)] * 10 ** (db / 20))
    heard = (firsts[..., None] * symbols).sum(1)
    decided = decode_blind(heard + link.channel.normal(tuple(heard.shape), generator), runner)
    return has_failed(decided) | (decided.bits != truth).any(1)


def _snr_of_preambles(arrivals: Arrivals, frames: np.ndarray, symbols: int) -> np.ndarray:
    """Of each user, summed over that many symbols."""
    snr = abs(arrivals.gains[frames]) ** 2 / (arrivals.disturbance[frames] + 1e-12)
    return symbols * np.median(snr, 0) + 1e-12


def _median_slope(times: np.ndarray, values: np.ndarray) -> float:
    """Theil and Sen's, which a few false peaks do not move. scipy.stats takes most of a second to import."""
    first, second = np.nonzero(times[:, None] + 1 < times)  # a frame may have been measured twice
    slopes = (values[second] - values[first]) / (times[second] - times[first])
    return float(np.median(slopes)) if len(slopes) else 0.0


def _deviation(values: np.ndarray) -> float:
    """The standard deviation, from the median one."""
    return 1.48 * float(np.median(abs(values - np.median(values))))


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio)
