"""Model selection: training starts from the best constant, and keeps the weights that validate best."""

from typing import Any

from torch import Tensor

from torchtwr._util.records import mapped
from torchtwr.receivers.receiver import Receiver
from torchtwr.training.tuning import METRICS, mean_log_rate


class Selection:
    """Weights are kept if they lower the metric, and are no worse than the start in the other rate."""

    def __init__(self, receiver: Receiver, metric: str) -> None:
        self.receiver, self.metric = receiver, metric
        self.state: dict[str, Any] = {}  # goes into checkpoints

    def offer(self, step: int, rates: Tensor) -> None:
        """rates: of the receiver as it is now. The first offer is the start."""
        start, best = self.state.setdefault("start", rates), self.state.get("rates")
        if best is None or (
            mean_log_rate(rates, self.metric) < mean_log_rate(best, self.metric)
            and all(mean_log_rate(rates, each) <= mean_log_rate(start, each) for each in METRICS)
        ):
            weights = mapped(self.receiver.state_dict(), lambda values: values.cpu().clone())
            self.state |= {"step": step, "rates": rates, "weights": weights}

    def restore(self) -> None:
        self.receiver.load_state_dict(self.state["weights"])
