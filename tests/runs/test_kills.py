import os
import random
import signal
import sys
import time

import pytest
from processes import forked, plain_run, status, stored, timeless, wait_for_lines

from torchtwr.reports import writing


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return plain_run(tmp_path_factory.mktemp("unbroken"))


@pytest.mark.parametrize("seed", [0, 1])
def test_kills_at_random_moments_leave_the_counts_of_an_unbroken_run(tmp_path, unbroken, seed):
    chance, folder, kills = random.Random(seed), tmp_path / "run", 0
    for _ in range(100):
        before = stored(folder)
        command = ["run", unbroken / "tiny.toml", "--out", folder, "--threads", chance.randint(1, 3)]
        with forked(command, tmp_path / "log") as process:
            wait_for_lines(folder, before.count(b"\n") + chance.randint(0, 8), process)
            time.sleep(chance.uniform(0, 0.005))
        assert stored(folder).startswith(before)
        if process.exitcode != -signal.SIGKILL:
            break
        kills += 1
    assert process.exitcode == 0, (tmp_path / "log").read_text()
    assert kills >= 2
    assert timeless(folder) == timeless(unbroken / "run")


def test_a_kill_within_any_write_of_a_whole_file_leaves_a_folder_that_resumes(tmp_path, unbroken):
    """The store's header, the two copies of the experiment, and the reports."""

    def dying_at(moment):
        def sync(_):
            nonlocal moment
            moment -= sys._getframe(1).f_code.co_name == "replacing"
            if moment == 0:
                os.kill(os.getpid(), signal.SIGKILL)

        os.fsync, writing.render_plot, writing.write_board = sync, lambda *_: b"plot", lambda *_: None

    folder = tmp_path / "run"
    # Each run gets one file further than the last.
    for moment, expected in [(1, -9), (2, -9), (2, -9), (2, -9), (3, -9), (-1, 0)]:
        command = ["run", unbroken / "tiny.toml", "--out", folder]
        with forked(command, tmp_path / "log", prepare=lambda moment=moment: dying_at(moment)) as process:
            assert status(process) == expected, (tmp_path / "log").read_text()
    assert timeless(folder) == timeless(unbroken / "run")
    assert (folder / "results.csv").read_text().count("\n") == 1 + len(timeless(folder))
