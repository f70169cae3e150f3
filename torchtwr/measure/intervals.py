"""95% intervals for frame and bit error rates, and for means."""

import math

from scipy.special import betaincinv, ndtri, stdtrit

from torchtwr.measure.counts import Errors, Moments

_TAIL = 0.025
_FEW_BURSTS = 100  # at this many frame errors, the unseen burst is as long as a typical one


def fer_interval(frame_errors: int, frames: int) -> tuple[float, float]:
    """The Clopper-Pearson interval."""
    return _lower(frame_errors, frames), _upper(frame_errors, frames)


def ber_interval(errors: Errors, frames: int, bits_per_frame: int) -> tuple[float, float]:
    """A Clopper-Pearson interval on as many independent bits as would give the spread seen between frames.

    The upper end never exceeds that of the FER, since BER ≤ FER. With no error nothing is known of the
    size of a burst, so it is the FER's.
    """
    ceiling = _upper(errors.frames, frames)
    if errors.frames == 0 or frames == 1:
        return 0.0, ceiling
    bits = frames * bits_per_frame
    variance = (frames * errors.squares - errors.bits**2) / (frames - 1)  # of the total of bit errors
    student = float(stdtrit(frames - 1, _TAIL) / ndtri(_TAIL)) ** 2  # the spread is itself an estimate
    # A few bursts tend to lack the rare long ones, which makes rate and spread too small together. So the
    # upper end allows for one unseen burst, which shrinks as frame errors gather.
    typical_burst = errors.squares / errors.bits
    unseen = min(bits_per_frame / 2, typical_burst * _FEW_BURSTS / errors.frames)
    unseen *= (1 - errors.frames / frames) ** 2  # errors in every frame are noise, not bursts
    if errors.bits + unseen >= bits:
        return fer_interval(errors.frames, frames)
    low = _lower(*_as_independent(errors.bits, bits, variance, student))
    high = _upper(*_as_independent(errors.bits + unseen, bits, variance + unseen**2, student))
    return low, min(high, ceiling)


def mean_interval(moments: Moments, may_be_event: bool = True) -> tuple[float | None, float | None]:
    """Student's interval, which one frame does not have.

    Values of only 0 and 1 are taken as an event, and get the Clopper-Pearson interval, which holds with few.
    """
    frames, total, squares = moments
    if may_be_event and total == squares and float(total).is_integer():
        return fer_interval(int(total), frames)
    if frames == 1:
        return None, None
    mean = total / frames
    variance = max(squares - total * mean, 0) / (frames - 1)
    margin = float(stdtrit(frames - 1, 1 - _TAIL)) * math.sqrt(variance / frames)
    return mean - margin, mean + margin


def _as_independent(bit_errors: float, bits: int, variance: float, widening: float) -> tuple[float, float]:
    """Errors and bits, scaled down until a binomial has the same relative variance."""
    scale = widening * max(1.0, variance / (bit_errors * (1 - bit_errors / bits)))
    return bit_errors / scale, bits / scale


def _lower(hits: float, trials: float) -> float:
    return float(betaincinv(hits, trials - hits + 1, _TAIL)) if hits > 0 else 0.0


def _upper(hits: float, trials: float) -> float:
    return float(betaincinv(hits + 1, trials - hits, 1 - _TAIL)) if hits < trials else 1.0
