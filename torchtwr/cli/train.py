"""`torchtwr train`."""

import functools
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchtwr.cli.options import Overrides
from torchtwr.cli.output import aligned, board_command, make_console, print_properties


def train(
    source: Annotated[str, Argument(metavar="RECIPE", help="A TOML file, or the name of shipped weights.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder. Default: runs/train-NAME.")] = None,
    overrides: Overrides = None,
    accelerator: Annotated[str, Option(metavar="NAME", help="For Lightning: cpu, cuda or auto.")] = "auto",
    devices: Annotated[str, Option(metavar="N|0,1", help="For Lightning.")] = "1",
    strategy: Annotated[str, Option(metavar="NAME", help="For Lightning, such as ddp.")] = "auto",
    num_nodes: Annotated[int, Option(metavar="N", help="For Lightning.")] = 1,
) -> None:
    """Train a receiver's weights, or go on training them."""
    from torchtwr.experiments.recipes import load_recipe, train_recipe
    from torchtwr.training.progress import StepProgress

    recipe, console = load_recipe(source, overrides or []), make_console()
    folder = out or Path("runs") / f"train-{recipe.name}"
    trained = train_recipe(
        recipe,
        folder,
        accelerator=accelerator,
        devices=int(devices) if devices.isdigit() else devices,
        strategy=strategy,
        num_nodes=num_nodes,
        callbacks=[StepProgress(functools.partial(print, flush=True))],
    )
    if trained is None:
        return
    rows = [("validation BER, FER", *(f"{db:g} dB" for db in trained.points))]
    rows += [
        (name, *(f"{ber:.2e}, {fer:.2e}" for ber, fer in rates.tolist()))
        for name, rates in trained.rates.items()
    ]
    console.print("\n".join(aligned(rows)))
    console.print(f"Kept the weights of step {trained.step}. {trained.remark}")
    files = {"weights": str(trained.weights), "TensorBoard": board_command(folder)}
    print_properties(console, "\nFiles", files)
