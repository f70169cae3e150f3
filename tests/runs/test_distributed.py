import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from itertools import count

import pytest
from processes import (
    as_rank,
    forked,
    plain_run,
    status,
    timeless,
    wait_for_lines,
    without_reports,
)

from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.runs import processes as team
from torchtwr.runs.results import read_results

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface is named for Linux")
ENDLESS = ["--frames", 10**12]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return plain_run(tmp_path_factory.mktemp("alone"))


@pytest.fixture
def ranks(tmp_path, alone):
    """Starts a rank for each list of options, with no launcher to end the others when one fails."""
    meetings = count()

    @contextmanager
    def start(*options, prepare=without_reports):
        command = ["run", alone / "tiny.toml", "--out", tmp_path / "run"]
        meeting = tmp_path / f"{next(meetings)}"
        with ExitStack() as stack:
            yield [
                stack.enter_context(
                    forked(
                        [*command, *own],
                        tmp_path / f"{rank}.log",
                        **as_rank(rank, len(options), meeting, prepare),
                    )
                )
                for rank, own in enumerate(options)
            ]

    return start


def log(tmp_path, rank):
    return (tmp_path / f"{rank}.log").read_text()


def test_all_ranks_work_and_the_counts_are_those_of_one_process(tmp_path, alone, ranks):
    def noting_who_works():
        def run(*arguments, simulate=CurveRunner.run):
            (tmp_path / f"worked-{os.environ['RANK']}").touch()
            return simulate(*arguments)

        CurveRunner.run = run
        without_reports()

    with ranks(["--threads", 1], ["--threads", 2], ["--threads", 1], prepare=noting_who_works) as processes:
        assert [status(process) for process in processes] == [0, 0, 0]
    assert timeless(tmp_path / "run") == timeless(alone / "run")
    assert len(list(tmp_path.glob("worked-*"))) == 3
    assert "4 in 3 processes" in log(tmp_path, 0)
    assert log(tmp_path, 1) == log(tmp_path, 2) == ""


def test_torchrun_gives_the_counts_of_one_process(tmp_path, alone):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --master-addr 127.0.0.1 --master-port {port} --nproc-per-node 2".split()
    )
    command = [sys.executable, *launch, "-m", "torchtwr", "run", alone / "tiny.toml", "--out", tmp_path]
    done = subprocess.run(
        command, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("results.csv") == 1
    assert timeless(tmp_path) == timeless(alone / "run")


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (["--db", "x"], ["--db", "x"], "--db"),
        (["--curve", "nope"], [], "nope"),
        ([], ["--backend", "abacus"], "Rank 1: The back end"),
        ([], ["--seed", 1], "differs from rank 0 in the seed"),
        ([], ["--set", "curves.twice.outer_iterations=3"], "differs from rank 0 in curve 'twice'."),
    ],
)
def test_a_mistake_is_printed_once_with_status_2(tmp_path, ranks, first, second, cause):
    with ranks(first, second) as processes:
        assert [status(process) for process in processes] == [2, 2]
    assert cause in log(tmp_path, 0)
    assert (log(tmp_path, 0).count("\n"), log(tmp_path, 1)) == (1, "")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("victim", "number"), [(0, signal.SIGKILL), (2, signal.SIGKILL), (1, signal.SIGSTOP)]
)
def test_a_lost_rank_ends_the_job_and_a_restart_resumes(tmp_path, alone, ranks, victim, number):
    """A stopped process keeps its connections open, as a machine that has lost its power does."""

    def impatient():
        team._SILENCE = timedelta(seconds=3 if number == signal.SIGSTOP else 1000)
        without_reports()

    with ranks(ENDLESS, ENDLESS, ENDLESS, prepare=impatient) as processes:
        wait_for_lines(tmp_path / "run", 6, processes[0])
        os.kill(processes.pop(victim).pid, number)
        assert [status(process) for process in processes] == [2, 2]
    assert "has ended or does not answer" in log(tmp_path, 0 if victim else 1)
    assert read_results(tmp_path / "run").rows[0].frames > 0
    with ranks([], []) as processes:
        assert [status(process) for process in processes] == [0, 0]
    assert "Resuming" in log(tmp_path, 0)
    assert timeless(tmp_path / "run") == timeless(alone / "run")


def test_a_rank_takes_its_own_gpu_and_its_share_of_the_cores(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "2")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "3")
    monkeypatch.setattr(team, "usable_cores", lambda: 16)
    rank, single = team.Follower(6), team.ProcessGroup()
    assert [rank.device("cuda"), rank.device("cpu"), single.device("cuda")] == ["cuda:2", "cpu", "cuda"]
    assert [rank.default_threads("cpu"), rank.default_threads("cuda:2")] == [5, 1]
    assert single.default_threads("cpu") == 16
