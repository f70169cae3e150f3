"""The best classical receiver that a search on the validation frames finds."""

import functools
from collections.abc import Callable, Mapping, Sequence

from torch import Tensor

from torchtwr.link.link import Link
from torchtwr.receivers.baselines import tuned, with_constant
from torchtwr.receivers.receiver import Receiver
from torchtwr.specs.receivers import Tuning

METRICS = ("ber", "fer")
_FACTORS = [step / 20 for step in range(4, 29)]
_OF_DECODER = {"factor": _FACTORS, "damping": [step / 20 for step in range(11)], "channel_factor": _FACTORS}
_OF_DETECTOR = {
    "noise_cap": [1.0, 1.4, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 8.0, 11.0, 16.0, 30.0, 100.0],
    "noise_scale": [0.5, 0.7, 0.85, 1.0, 1.2, 1.4, 1.7, 2.0, 2.5, 3.0, 4.0],
}


def tune(
    receiver: Receiver, link: Link, rates: Callable[[Receiver], Tensor], metric: str
) -> tuple[Tuning, Tensor]:
    """The tuning with the lowest mean log rate, and its rates. rates: to BER and FER [points, 2]."""
    measured = functools.cache(lambda tuning: rates(tuned(receiver, link, tuning)))

    def cost(tuning: Tuning) -> float:
        return mean_log_rate(measured(tuning), metric)

    best = Tuning()
    if receiver.settings.detector == "neural" or link.channel.settings.burst_share:
        starts = [Tuning(noise_model=model) for model in ("capped", "clipped")]
        best = min([best, *(_descend(start, _OF_DETECTOR, cost) for start in starts)], key=cost)
    grids = _OF_DECODER if "damping" in receiver.spec.traits.options else {"factor": _FACTORS}
    best = _descend(best, grids, cost)
    return best, measured(best)


def best_constant(
    receiver: Receiver, link: Link, rates: Callable[[Receiver], Tensor], metric: str
) -> tuple[float, Tensor]:
    """The same for one factor, on the receiver's own algorithm."""
    measured = functools.cache(lambda factor: rates(with_constant(receiver, link, factor)))

    def cost(tuning: Tuning) -> float:
        return mean_log_rate(measured(tuning.factor), metric)

    # Far from the best, all frames may fail, and a descent would not know its way.
    start = min((Tuning(factor=factor) for factor in (1.0, 0.7, 0.4)), key=cost)
    factor = _descend(start, {"factor": _FACTORS}, cost).factor
    return factor, measured(factor)


def mean_log_rate(rates: Tensor, metric: str) -> float:
    """With a floor on the rates, so that a lucky point without errors does not decide."""
    column, floor = {"ber": (0, 1e-5), "fer": (1, 1e-3)}[metric]
    return float((rates[:, column] + floor).log().mean())


def _descend(best: Tuning, grids: Mapping[str, Sequence[float]], cost: Callable[[Tuning], float]) -> Tuning:
    """Along each grid in turn while that helps, in strides that shrink."""
    for stride in (3, 1):
        for key, grid in grids.items():
            while True:
                at = grid.index(getattr(best, key))
                near = [grid[index] for index in (at - stride, at + stride) if 0 <= index < len(grid)]
                better = min([best, *(best.model_copy(update={key: value}) for value in near)], key=cost)
                if better == best:
                    break
                best = better
    return best
