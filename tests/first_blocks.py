"""Runs a recorded curve through the public face. Release 0.2.0 was recorded with these functions."""

import json
import tempfile
from pathlib import Path
from unittest import mock

import torchtwr as twr

SAMPLES = Path(__file__).parent / "samples"
# The constants that release 0.1.0 shipped with its weights.
CONSTANTS_V1 = {"gspa16": 0.6, "gspa4": 0.35, "async": 0.85, "bicm": 0.65, "turbo": 0.75, "mmse": 1.2}
COUNTED = ("frames", "errors", "stages", "overlaps", "events")


def json_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def stored(folder, kind):
    """The records of one kind in a folder's counts."""
    return [record for record in json_lines(folder / "counts.jsonl") if record.get("type") == kind]


def counts_of(block):
    return {key: block[key] for key in COUNTED if key in block}


def simulated(link, receivers, db, **options):
    """The plan's curves and the blocks that `simulate` stores."""
    # Drawing the plots takes longer than most blocks do.
    with tempfile.TemporaryDirectory() as folder, mock.patch("torchtwr.reports.writing.write_reports"):
        twr.simulate(link, receivers, db, folder, threads=1, **options)
        return stored(Path(folder), "plan")[-1]["curves"], stored(Path(folder), "block")


def changes_of(case):
    changes = list(case["changes"])
    if case.get("weights_v1"):
        preset = case["preset"]
        changes.append(f"curves.learned.weights={SAMPLES / 'weights-v1' / 'shipped' / preset}.safetensors")
        changes.append(f"curves.learned.constant={CONSTANTS_V1[preset.removeprefix('learned-')]}")
    return changes


def first_block(case, backend, frames):
    """What identifies a preset's curve, and the counts of its first frames."""
    experiment = twr.load_experiment(case["preset"], changes_of(case))
    link, receiver = twr.build_modules(experiment, case["curve"], backend=backend)
    options = {"seed": experiment.seed, "count": experiment.count, "broadcast": experiment.broadcast}
    (curve,), (block,) = simulated(link, receiver, case["db"], frames=frames, **options)
    identity = {
        "fingerprint": curve["fingerprint"],
        "link": link.fingerprint[:12],
        "block_frames": curve["block_frames"],
        "bits_per_frame": curve["bits_per_frame"],
        "keys": list(receiver.state_dict()),
        "link_keys": list(link.state_dict()),
    }
    return identity, counts_of(block)


def first_built_blocks(build):
    """By curve: the same for a function of built_curves.py."""
    link, receivers, options = build()
    curves, blocks = simulated(link, receivers, **{"db": 3, "frames": 256} | options)
    by_fingerprint = {block["fingerprint"]: counts_of(block) for block in blocks}
    found = {}
    for curve in curves:
        receiver = receivers[curve["family"] or curve["name"]]
        identity = {"fingerprint": curve["fingerprint"], "keys": list(receiver.state_dict())}
        found[curve["name"]] = identity, by_fingerprint[curve["fingerprint"]]
    return found
