"""`torchtwr list`."""

from torchtwr.cli.output import aligned


def list_presets() -> None:
    """List the presets."""
    from torchtwr.experiments.loading import preset_names, preset_summary

    for line in aligned([(name, preset_summary(name)) for name in preset_names()], left_columns=2):
        print(line)
