"""Error rates on the validation frames."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtwr._util.modules import evaluating
from torchtwr._util.progress import slow_step
from torchtwr.link.link import Link
from torchtwr.measure.counts import CURVE
from torchtwr.measure.frame_stats import FrameStats
from torchtwr.measure.protocols import bit_errors, decisions
from torchtwr.receivers import baselines
from torchtwr.receivers.convergence import unread
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.slices import InSlices
from torchtwr.reports.contents import Row
from torchtwr.training.base import TrainingBase
from torchtwr.training.dashboards import Dashboards
from torchtwr.training.selection import Selection
from torchtwr.training.tuning import best_constant, mean_log_rate, tune

BLOCK_FRAMES = 256
_MIN_STEPS_APART = 10

# BER and FER at each point of the sweep, [points, 2].
Rates = Tensor


def _to_make_a_curve(points: Sequence[float]) -> list[float]:
    """What TensorBoard shows beside one or two points. These have no say in the choice of weights."""
    more = {1: [sum(points) - 1, sum(points) + 1], 2: [sum(points) / 2]}
    return [round(db, 9) for db in more.get(len(points), [])]


class Validation:
    """Measures the trained and the classical receiver on the same frames, as `simulate` would."""

    def __init__(self, module: TrainingBase, select: bool) -> None:
        self.module, self.points = module, module.sweep.db
        self.dashboards = Dashboards(module)
        # By device, since each draws other frames, and by whether TensorBoard's points are among them.
        self._classical: dict[tuple[torch.device, bool], dict[str, list[Row]]] = {}
        self.shown_step = 0
        self._constant: tuple[float, Rates] | None = None
        self.selection = Selection(module.receiver, module.settings.metric) if select else None

    @torch.no_grad()
    @unread()
    def count_errors(self, receiver: Receiver, link: Link | None = None, shown: bool = False) -> list[Row]:
        """link: one with other points than the training's. shown: also at the points for TensorBoard."""
        module = self.module
        rows = []
        points = [*self.points, *(_to_make_a_curve(self.points) if shown else ())]
        for point, db in enumerate(points):
            errors = []
            for start in range(0, module.settings.validation_frames, BLOCK_FRAMES):
                count = min(BLOCK_FRAMES, module.settings.validation_frames - start)
                block = point + len(self.points) * start // BLOCK_FRAMES
                frames = module.draw(count, db, block, "validation", link)
                truth = frames.xor_codeword if module.counts_codeword else frames.xor_message
                llr = InSlices(receiver)(frames.observation, codeword=module.counts_codeword).final
                errors.append(bit_errors(decisions(llr), truth))
            counts = FrameStats({CURVE: torch.cat(errors)}).summed()
            rows.append(Row.of("", module.link.axis, db, counts, "", truth[0].numel()))
        return rows

    def rates_of(self, rows: list[Row]) -> Rates:
        """Without the points that are only shown."""
        rows = rows[: len(self.points)]
        per_frame = (
            torch.tensor([[row.bit_errors, row.frame_errors] for row in rows]).float() / rows[0].frames
        )
        return per_frame / torch.tensor([rows[0].bits // rows[0].frames, 1])

    def rates(self, receiver: Receiver, link: Link | None = None) -> Rates:
        with evaluating(self.module):
            return self.rates_of(self.count_errors(receiver, link))

    def measure(self) -> dict[str, Rates]:
        return {name: self.rates_of(each) for name, each in self._measurements(shown=False).items()}

    @slow_step("Validating")
    def _measurements(self, shown: bool) -> dict[str, list[Row]]:
        shown = shown and bool(_to_make_a_curve(self.points))
        key = self.module.link.device, shown
        with evaluating(self.module):
            if key not in self._classical:
                self._classical[key] = self.classical_errors(shown)
            return {"weighted": self.count_errors(self.module.receiver, shown=shown)} | self._classical[key]

    def classical_errors(self, shown: bool) -> dict[str, list[Row]]:
        baseline = baselines.classical_baseline(self.module.receiver, self.module.link)
        return {} if baseline is None else {"unweighted": self.count_errors(baseline, shown=shown)}

    @slow_step("Searching for the best constant")
    def best_constant(self) -> tuple[float, Rates]:
        if self._constant is None:
            module = self.module
            self._constant = best_constant(module.receiver, module.link, self.rates, module.settings.metric)
            self._show_baseline(
                "constant", baselines.with_constant(module.receiver, module.link, self._constant[0])
            )
        return self._constant

    @slow_step("Tuning the classical receiver")
    def tune(self) -> Rates:
        """Gives the receiver its tuned baseline, which is saved with its weights. Returns its rates."""
        module = self.module
        tuning, rates = tune(module.receiver, module.link, self.rates, module.settings.metric)
        module.receiver.tuning = tuning
        self._show_baseline("tuned", baselines.tuned(module.receiver, module.link, tuning))
        return rates

    def _show_baseline(self, name: str, receiver: Receiver) -> None:
        if self.dashboards.are_shown:
            self.dashboards.show_baseline(name, self.count_errors(receiver, shown=True))

    def start(self) -> None:
        step = self.module.global_step
        self.dashboards.start()
        if self.selection and not self.selection.state:
            self._start_from_the_best()
            self._validate(0)
        elif step == 0:
            self._validate(0)
        elif self.dashboards.are_shown and (step % self.every == 0 or step == self.shown_step):
            self.show(step, self._measurements(shown=True))  # it was dropped with this step's loss

    def _start_from_the_best(self) -> None:
        """From the best constant, unless the weights that the receiver has are better."""
        receiver, metric = self.module.receiver, self.module.settings.metric
        fresh = Selection(receiver, metric)
        fresh.offer(0, self.measure()["weighted"])
        if baselines.has_constant_weights(receiver):
            baselines.set_constant(receiver, self.best_constant()[0])
            of_constant = self.measure()["weighted"]
            if mean_log_rate(of_constant, metric) > mean_log_rate(fresh.state["rates"], metric):
                fresh.restore()

    @property
    def every(self) -> int:
        """By default a short training is shown more often, unless validation chooses its weights."""
        settings = self.module.settings
        if self.selection or "validate_every" in settings.model_fields_set:
            return settings.validate_every
        return min(settings.validate_every, max(_MIN_STEPS_APART, self.module.steps // 5))

    def after_step(self) -> None:
        module, step = self.module, self.module.global_step
        if step > self.shown_step and (step % self.every == 0 or step >= module.steps):
            self._validate(step)

    def _validate(self, step: int) -> None:
        self.shown_step, is_shown = step, self.dashboards.are_shown
        # Every process measures the same frames, and so keeps the same weights.
        curves = self._measurements(is_shown) if is_shown or self.selection else {}
        if self.selection:
            self.selection.offer(step, self.rates_of(curves["weighted"]))
        if is_shown:
            self.show(step, curves)

    def show(self, step: int, curves: dict[str, list[Row]]) -> None:
        self.dashboards.show(step, curves)
