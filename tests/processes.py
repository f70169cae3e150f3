"""Quick runs of the command line: forked, which saves importing torch each time, and without drawing."""

import io
import multiprocessing
import os
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch.distributed as dist
from PIL import Image

import torchtwr.cli.display
import torchtwr.experiments.running  # noqa: F401  (before the forks, or each would import them)
from torchtwr.cli import main
from torchtwr.reports import writing
from torchtwr.runs.results import read_results

# Curves of unequal cost, one with stages. Some points stop by their errors, and others within a block.
EXPERIMENT = """
[code]
type = "convolutional"
generators = ["5", "7"]
message_bits = 12
[modulation]
type = "qpsk"
interleave = true
[channel]
type = "flat"
[sweep]
ebn0_db = [1, 4, 9]
frame_errors = 1500
max_frames = 9000
[curves.once]
receiver = "xor"
[curves.twice]
outer_iterations = 2
report_iterations = true
"""
PATIENCE = 90


def _command(arguments, log, environment, prepare):
    os.environ.update(environment)
    sys.stdout = sys.stderr = log.open("w", buffering=1)
    prepare()
    main(arguments)


def without_reports():
    """Drawing is slow, and has its own tests."""
    writing.write_reports = lambda *_: None


def skip_drawing(monkeypatch):
    """A run still writes all its reports, but the plots are blank."""
    blank = io.BytesIO()
    Image.new("RGB", (6, 6)).save(blank, "png")
    monkeypatch.setattr(writing, "render_plot", lambda *_: blank.getvalue())


@contextmanager
def forked(arguments, log, environment=(), prepare=without_reports):
    process = multiprocessing.get_context("fork").Process(
        target=_command, args=([str(each) for each in arguments], log, dict(environment), prepare)
    )
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def as_rank(rank, size, meeting_file, prepare=without_reports):
    """Keywords of `forked`. The ranks meet in a file and then talk on loopback."""

    def join():
        dist.init_process_group = partial(
            dist.init_process_group, init_method=meeting_file.as_uri(), rank=rank, world_size=size
        )
        prepare()

    place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": size, "LOCAL_WORLD_SIZE": size}
    return {
        "environment": {k: str(v) for k, v in place.items()} | {"GLOO_SOCKET_IFNAME": "lo"},
        "prepare": join,
    }


def status(process):
    process.join(PATIENCE)
    return process.exitcode


def stored(folder):
    """The whole lines of the stored counts."""
    path = folder / "counts.jsonl"
    content = path.read_bytes() if path.exists() else b""
    return content[: content.rfind(b"\n") + 1]


def wait_for_lines(folder, lines, process):
    deadline = time.monotonic() + PATIENCE
    while stored(folder).count(b"\n") < lines and process.is_alive():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def timeless(folder):
    return [replace(row, seconds=0) for row in read_results(folder)]


def plain_run(place):
    """Runs EXPERIMENT, as place/tiny.toml, on one thread into place/run."""
    (place / "tiny.toml").write_text(EXPERIMENT)
    command = ["run", place / "tiny.toml", "--out", place / "run", "--threads", 1]
    with forked(command, place / "log") as process:
        assert status(process) == 0
    return place
