"""A curve's link and receiver as torch modules, for a researcher's own code."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from torchtwr.algorithms.cpu import BACKENDS
from torchtwr.config.loading import load_experiment
from torchtwr.config.schema import Experiment
from torchtwr.config.training_schema import Learn
from torchtwr.errors import InputError, require_choice
from torchtwr.link.link import Link
from torchtwr.receivers.defaults import assemble_receiver
from torchtwr.receivers.receiver import Receiver
from torchtwr.settings.messages import explain
from torchtwr.simulation.baselines import receiver_with, weights_of


def build_modules(
    experiment: Experiment | str | Path,
    curve: str | None = None,
    *,
    learn: Mapping[str, Any] | Learn | None = None,
    backend: str = "auto",
) -> tuple[Link, Receiver]:
    """The link and receiver of a curve, by default the first. The receiver has the curve's weights, if any.

    learn: the keys of a recipe's `learn`. The receiver then has fresh weights, and stops no frame early.
    """
    require_choice("backend", backend, BACKENDS)
    if not isinstance(experiment, Experiment):
        experiment = load_experiment(experiment)
    name = next(iter(experiment.curves)) if curve is None else curve
    link, settings = Link(experiment.link_of(name), experiment.sweep.axis), experiment.curve(name)
    if learn is not None:
        try:
            parts = learn if isinstance(learn, Learn) else Learn.model_validate(dict(learn))
        except ValidationError as error:
            raise InputError(f"learn: {explain(error, Learn)}") from None
        unstopped = settings.model_copy(update={"early_stop": False})
        return link, assemble_receiver(link, unstopped, backend, learn=parts)
    return link, receiver_with(weights_of(settings), link, settings, backend)
