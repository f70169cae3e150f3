"""Input as people bring it: the right result, or a refusal that names the cause."""

import os
import signal
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from own_parts import CODE, small_link
from support import errors, experiment, randn, seeded, trial

import torchtwr as twr
from torchtwr._util import progress
from torchtwr.specs.points import parse_points

CONV = twr.ConvolutionalCode(["5", "7"], 6)
TURBO = twr.TurboCode(["5"], 4, feedback="7", permutation=[2, 0, 3, 1])
REGULAR = "code = {construction = 'regular', n = 48}\nsweep.ebn0_db = [3]\n"


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("1:0.5:2.5", [1, 1.5, 2, 2.5]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("-1:1", [-1, 0, 1]),
        ("4:-2:-1", [4, 2, 0]),
        ("0, 5,10, 15", [0, 5, 10, 15]),
        ("5,1,3", [5, 1, 3]),
        ("3, 3", [3, 3]),
    ],
)
def test_points_are_lists_or_ranges(text, points):
    assert parse_points(text) == points == experiment(REGULAR, f"sweep.ebn0_db='{text}'").sweep.points


@pytest.mark.parametrize("text", ["0,5, 1,0, 1,5", "1,5, 2, 2,5", "1,5,2,0,2,5", "-0,5, 0, 0,5", "1,05"])
def test_decimal_commas_are_refused_wherever_points_are_typed(tmp_path, text):
    (tmp_path / "mine.toml").write_text(REGULAR.replace("[3]", f"[{text}]"))
    for read in (
        lambda: parse_points(text),
        lambda: twr.load_experiment(tmp_path / "mine.toml"),
        lambda: experiment(REGULAR, f"sweep.ebn0_db=[{text}]"),
    ):
        with pytest.raises(twr.InputError, match="decimal commas"):
            read()


@pytest.mark.parametrize("text", ["0:4:0.5", "0:0,5:8", "1:0:2", "0:1e-9:1", "1:2:3:4", "inf"])
def test_a_range_that_was_meant_otherwise_is_refused(text):
    with pytest.raises(twr.InputError, match="START:STEP:STOP"):
        parse_points(text)


def test_a_count_may_be_a_whole_float():
    assert experiment(REGULAR, "sweep.max_frames=1e6").sweep.max_frames == 1_000_000
    link = twr.Link(twr.TurboCode(["5"], 1e1, feedback="7", seed=1.0))
    receiver = twr.Receiver(link, decoder=twr.TurboDecoder(*link.codes * 2, iterations=2.0))
    assert twr.simulate(link, receiver, 3, frames=1e2)[0].frames == 100 == len(link(1e2, 3).messages)
    assert twr.regular_code(4.8e1).fingerprint == CODE.fingerprint == trial(REGULAR).link.codes[0].fingerprint
    with pytest.raises(twr.InputError, match="valid integer"):
        experiment(REGULAR, "sweep.max_frames=1.5")


@pytest.mark.parametrize(
    "decoder",
    [twr.LDPCDecoder(CODE), twr.BCJRDecoder(CONV), twr.TurboDecoder(TURBO), twr.JointTrellisDecoder(CONV)],
)
@pytest.mark.parametrize("dtype", ["f4", ">f4", "f8"])
def test_decoders_take_arrays(decoder, dtype):
    beliefs = randn(3, decoder.code.n, *[4] * decoder.is_joint)
    found = decoder(beliefs.numpy().astype(dtype)[::-1]).message
    torch.testing.assert_close(found.float().flip(0), decoder(beliefs).message, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "matrix", [[[1, 1, 0], [1, 0, 1]], np.array([[1.0, 1, 0], [1, 0, 1]]), np.array([[1, 1, 1, 0, 0, 1]]).T]
)
def test_a_puncturing_matrix_has_a_row_per_output(matrix):
    code, bits = twr.ConvolutionalCode(["5", "7"], 6, puncture=matrix), [1, 0, 1, 1, 0, 1]
    by_step = CONV.encode(bits).view(8, 2)
    sent = [by_step[step, output] for step in range(8) for output in (0, 1) if step % 3 != 2 - output]
    assert code.encode(bits).tolist() == sent


def test_a_turbo_codes_matrix_and_that_of_a_file():
    flat, matrix = ([1, 1, 0, 1, 0, 1], [[1, 1], [1, 0], [0, 1]])
    assert len({trial("bhat-fig4", f"code.puncture={each}").fingerprint for each in (flat, matrix)}) == 1


@pytest.mark.parametrize(
    "order",
    [
        np.array([2, 0, 3, 1], np.int32),
        np.array([2, 0, 3, 1], np.uint16),
        [2.0, 0.0, 3.0, 1.0],
        torch.tensor([3, 1, 4, 2]).byte(),
    ],
)
def test_an_interleaver_has_any_dtype_and_may_count_from_1(order):
    assert twr.TurboCode(["5"], 4, feedback="7", permutation=order).fingerprint == TURBO.fingerprint
    other = twr.TurboCode(["5"], 4, feedback="7", permutation=range(4))
    assert torch.equal(other.encode([1, 1, 0, 0], order), TURBO.encode([1, 1, 0, 0]))


def test_generators_that_look_like_bits_get_a_warning():
    with pytest.warns(UserWarning, match=r"look like bits.*memory 6.*\['5', '7'\]"):
        twr.ConvolutionalCode(["101", "111"], 9)
    with warnings.catch_warnings(action="error"):
        twr.ConvolutionalCode(["1", "1"], 9), twr.ConvolutionalCode(["11"], 9, feedback="13")


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: twr.ConvolutionalCode(["5", "7"], 100, puncture=[1, 0, 0, 0]), "rate of 1.96"),
        (lambda: twr.TurboCode(["5"], 90, feedback="7", puncture=[1, 0, 0, 0]), "a rate of"),
        (lambda: twr.LDPCCode(CODE.parity_checks, punctured=range(25)), "23 bits for 24"),
        (lambda: twr.ConvolutionalCode(["5", "7"], 9, puncture=np.ones((3, 2))), "needs 2 rows"),
        (lambda: twr.TurboCode(["5"], 4, feedback="7", permutation=[0.5, 1, 2, 3]), "holds each of"),
        (lambda: twr.TurboCode(["5"], 4, feedback="7", permutation=[0, 1, 2, 4]), "holds each of"),
        (lambda: twr.LDPCDecoder(CODE, 10**9), "to 1,000,000"),
        (lambda: twr.TurboDecoder(TURBO, iterations=10**9), "to 1,000,000"),
        (lambda: twr.JointTrellisDecoder(CONV, list_size=10**7), "to 10,000"),
        (lambda: twr.ViterbiDecoder(CONV).best(torch.zeros(16), 10**7), "to 10,000"),
        (lambda: twr.ConvolutionalCode(["5", "7"], 10**9), "to 1,000,000"),
        (lambda: twr.ConvolutionalCode(["5", "7"], 9, memory=10**6), "memory must be"),
        (lambda: twr.regular_code(10**6, 5000, 10_000), "the limit is"),
        (lambda: twr.OFDMChannel(10**6, 10**6), "less than or equal to 65536"),
        (lambda: small_link()(2, float("inf")), "db must be"),
        (lambda: twr.Observation(torch.ones(1, 4), [1, 1], 1e-45), "noise_variance must"),
        (lambda: twr.Receiver(small_link(), offset=0.5), "offset is for min-sum"),
    ],
)
def test_what_would_be_wrong_or_endless_is_refused(build, cause):
    with pytest.raises(twr.InputError, match=cause):
        build()


@pytest.mark.parametrize(
    ("preset", "curve", "changes"),
    [
        ("quickstart", "g-jcnc", ["code.n=100", "curves.g-jcnc.code.n=50"]),
        ("quickstart", "s-scd", ["code.n=100"]),
        ("bhat-fig4", "joint", []),
        ("bhat-fig7", "viterbi", []),
        ("bhat-fig8", "mmse", []),
        ("bhat-long-channel", "turbo-equalisation", []),
        ("chen-fig4", "msew", ["code.message_bits=60"]),
        ("wu-fig3", "4x5", ["code.n=96"]),
        ("wu-fig3", "4x5", ["code.n=96", "channel.pulse=rectangular"]),
    ],
)
def test_the_highest_snr_that_a_link_takes_gives_no_errors(backend, preset, curve, changes):
    link, receiver = twr.build_modules(experiment(preset, *changes), curve, backend=backend)
    for db in (150, 300):
        frames = link(16, db, seeded())
        assert torch.equal(receiver(frames.observation).message < 0, frames.xor_message.bool())


@pytest.mark.parametrize(
    ("preset", "curve", "changes", "db"),
    [
        ("quickstart", "g-jcnc", ["curves.g-jcnc.code.n=100"], 4),
        ("bhat-fig4", "joint", [], 3.5),
        ("chen-fig4", "msew", ["code.message_bits=60"], 18),
    ],
)
def test_a_curves_own_scale_equals_the_series_of_that_constant(preset, curve, changes, db):
    changes = [*changes, f"curves.{curve}.algorithm=max-log"]
    beside = trial(preset, *changes, f"curves.{curve}.constant=0.7", curve=curve).run(db, 0, 0, 256)
    own = errors(trial(preset, *changes, f"curves.{curve}.scale=0.7", curve=curve), db, 256)
    assert own.sum().item() == pytest.approx(beside.stages["constant"].sum().item(), rel=0.02)
    assert own.sum() < 0.97 * beside.bit_errors.sum()


def test_a_slow_step_shows_its_progress_and_a_quick_one_nothing(capsys, monkeypatch):
    twr.regular_code(48)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    twr.irregular_code(600, 0.5, {3: 1})
    assert "Constructing the code: " in (shown := capsys.readouterr().err) and "%, " in shown


def command(tmp_path, text, **environment):
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    return subprocess.Popen(
        [sys.executable, "-m", "torchtwr", "run", "mine.toml", "--db", "3:1:4", "--frames", "1e0"],
        cwd=tmp_path,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def test_output_survives_a_console_without_the_characters(tmp_path):
    with command(tmp_path, "title = '中继'\n" + REGULAR, PYTHONIOENCODING="cp1252") as process:
        assert rb"\u4e2d" in process.communicate()[0] and process.returncode == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_block_that_takes_hours_shows_progress_and_heeds_a_signal(kernels, tmp_path, number):
    endless = REGULAR.replace("48", "4800") + "curves.a = {iterations = 1e6, early_stop = false}"
    with command(tmp_path, endless) as process:
        try:
            assert any(line.startswith(b"Simulating: ") for line in process.stderr)
            process.send_signal(number)
            assert process.wait(60) == 128 + number and (tmp_path / "runs/mine/results.csv").exists()
        finally:
            process.kill()
