"""Runs on machines that lack locks or threads, and beside programs that hold the reports open."""

import csv
import errno
import fcntl
import io
import os
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import filelock
import pytest
from own_parts import small_link
from processes import EXPERIMENT, skip_drawing

import torchtwr as twr
from torchtwr._util.io.tables import csv_table
from torchtwr.cli import main
from torchtwr.runs import runner

CONTROLS = [chr(code) for code in (*range(32), *range(127, 160), 0x2028, 0x2029)]


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skip_drawing(monkeypatch)
    Path("tiny.toml").write_text(EXPERIMENT)


def run(frames=16, name="mine", **options):
    link = small_link()
    options = {"threads": 1, "baselines": {"short": twr.Receiver(link, iterations=1)}, **options}
    return twr.simulate(link, {name: twr.Receiver(link)}, [0, 3], "run", frames=frames, **options)


def warnings_of(call):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = call()
    return result, [str(each.message) for each in said if each.category is UserWarning]


def table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", ["ENOLCK", "ENOSYS", "EOPNOTSUPP"])
def test_without_locks_a_run_warns_and_resumes(name, monkeypatch):
    def flock(*_):
        raise OSError(code := getattr(errno, name), os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    for frames in (16, 32):
        results, (warning,) = warnings_of(lambda frames=frames: run(frames))
        assert "has no locks" in warning and os.strerror(getattr(errno, name)) in warning
        assert results[0].frames == twr.load_results("run")[0].frames == frames


def test_an_older_filelock_without_flock_warns_too(monkeypatch):
    def acquire(*_, **__):
        raise NotImplementedError

    monkeypatch.setattr(filelock.FileLock, "acquire", acquire)
    with pytest.warns(UserWarning, match="has no locks"):
        run()


def test_without_fcntl_a_folder_is_claimed_with_a_warning():
    script = (
        "import sys; sys.modules['fcntl'] = None; from pathlib import Path\n"
        "from torchtwr.runs.folder import claim_folder\n"
        "with claim_folder(Path('run'), []): pass"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and "has no locks" in done.stderr and "fcntl" in done.stderr


def hold(monkeypatch, pattern, code=errno.EACCES):
    """As Windows treats a file that another program has open."""

    def guard(method, place):
        real = getattr(Path, method)

        def guarded(*arguments, **options):
            if Path(arguments[place]).match(pattern):
                raise OSError(code, os.strerror(code))
            return real(*arguments, **options)

        monkeypatch.setattr(Path, method, guarded)

    guard("replace", 1)
    guard("unlink", 0)
    guard("write_bytes", 0)


def reports():
    """Event files count by their folder, since each report gives them new names."""
    names = ["results.csv", "gains.csv", "required.csv", "ber.png", "fer.png", "required.png"]
    events = [path for path in Path("run/tensorboard").glob("events*") if path.stat().st_size]
    return {name: Path("run", name).stat().st_ino for name in names} | {"events*": events}


@pytest.mark.parametrize(
    "held", ["results.csv", "gains.csv", "required.csv", "ber.png", "required.png", "events*"]
)
def test_a_held_report_gives_one_warning_and_is_written_by_the_next_run(held, monkeypatch):
    over = {"iterations": [5]}
    run(over=over)
    for path in Path("run").glob("*.*"):  # so that no new file gets an old one's number
        os.link(path, path.name)
    before = reports()
    with monkeypatch.context() as patch:
        hold(patch, held)
        patch.setattr(runner, "_REPORT_SECONDS", -1)
        results, (warning,) = warnings_of(lambda: run(32, over=over))
    assert held.replace("events*", "tensorboard") in warning
    assert {row.frames for row in results} == {32}
    assert [name for name, state in reports().items() if state == before[name]] == [held]
    assert warnings_of(lambda: run(32, over=over))[1] == []
    assert reports()[held] != before[held] and {row["frames"] for row in table("run/results.csv")} == {"32"}


def test_a_held_experiment_file_is_written_by_the_next_run(monkeypatch):
    def run_with(frames):
        return twr.run_experiment("tiny.toml", "run", frames=frames, threads=1)

    run_with(8)
    with monkeypatch.context() as patch:
        hold(patch, "experiment.toml", errno.EBUSY)
        results, (warning,) = warnings_of(lambda: run_with(16))
    assert "experiment.toml" in warning and results[0].frames == 16
    assert warnings_of(lambda: run_with(16))[1] == []
    assert "--frames 16" in Path("run/experiment.toml").read_text()


def test_a_full_disk_stays_an_error(monkeypatch):
    hold(monkeypatch, "results.csv", errno.ENOSPC)
    with pytest.raises(OSError, match=r"results\.csv"):
        run()


@pytest.mark.parametrize("character", CONTROLS)
def test_a_name_with_a_control_character_is_one_quoted_cell(character):
    name = f"a{character}b"
    text = csv_table([name, "x"], [[name, 0.1], ['"', None]]).decode()
    assert text.count(f'"{name}",') == 2
    assert list(csv.reader(io.StringIO(text, newline=""))) == [[name, "x"], [name, "0.1"], ['"', ""]]


def test_a_carriage_return_splits_no_row_of_a_run():
    link = small_link()
    options = {"baselines": {"c\rd": twr.Receiver(link, iterations=1)}, "over": {"iterations": [5]}}
    twr.simulate(link, {"a\rb": twr.Receiver(link)}, [0, 4, 8], "run", frames=1000, threads=1, **options)
    for name in ("results", "gains", "required"):
        rows = table(f"run/{name}.csv")
        assert rows and all(row["curve"].startswith("a\rb") and None not in row.values() for row in rows)


def refusal_of(command, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "argument", "flags", "flag"),
    [
        ({"folder": "run", "save_frames": "some"}, "save_frames", "--save-frames some", "--save-frames"),
        ({"folder": "tiny.toml"}, "another folder", "--out tiny.toml", "--out"),
    ],
)
def test_a_refusal_names_the_argument_in_python_and_the_flag_in_a_command(
    arguments, argument, flags, flag, capsys
):
    assert flag in refusal_of(f"run tiny.toml {flags}", capsys)
    with pytest.raises(twr.InputError, match=argument) as refusal:
        twr.run_experiment("tiny.toml", **arguments)
    assert "--" not in str(refusal.value)


def test_more_threads_than_can_start_are_refused_and_none_stays(monkeypatch, capsys):
    real = threading.Thread.start

    def start(thread):
        if thread.name == "torchtwr-3":
            raise RuntimeError("can't start new thread")
        real(thread)

    monkeypatch.setattr(threading.Thread, "start", start)
    assert "Only 3 of 5,000 threads" in refusal_of("run tiny.toml --threads 5000", capsys)
    assert not [each for each in threading.enumerate() if each.name.startswith("torchtwr-")]
    assert twr.run_experiment("tiny.toml", frames=8, threads=2)[0].frames == 8
