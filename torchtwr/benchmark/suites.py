"""The work that is timed. Decoders run all their iterations, through their public modules."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import scipy.sparse
import torch
from torch import Tensor, nn

from torchtwr.benchmark.timing import Case
from torchtwr.channels.observation import Observation
from torchtwr.codes.convolutional import ConvolutionalCode
from torchtwr.codes.ldpc_constructions import regular_code
from torchtwr.codes.turbo import TurboCode
from torchtwr.decoders.beliefs import RequestedOutputs
from torchtwr.decoders.convolutional import BCJRDecoder, JointTrellisDecoder, ViterbiDecoder
from torchtwr.decoders.ldpc import JointLDPCDecoder, LDPCDecoder
from torchtwr.decoders.turbo import TurboDecoder
from torchtwr.detectors.base import Detector
from torchtwr.experiments.building import build_runner
from torchtwr.experiments.loading import load_experiment
from torchtwr.link.frames import Frames
from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.measure.protocols import bit_errors, decisions
from torchtwr.receivers.convergence import unread
from torchtwr.receivers.receiver import Receiver

SIONNA = "Sionna, eager"


@dataclass(frozen=True)
class Bench:
    device: torch.device
    backends: list[str]
    batch: int
    compile_peer: bool

    def beliefs(self, *shape: int) -> Tensor:
        return 2 + 2 * torch.randn(self.batch, *shape, generator=torch.Generator().manual_seed(0)).to(
            self.device
        )

    def ours(
        self,
        name: str,
        build: Callable[..., nn.Module],
        beliefs: Tensor,
        versus: str | None = SIONNA,
        **arguments: Any,
    ) -> Iterator[Case]:
        """A case for each back end. {} in `versus` stands for that back end."""
        for backend in self.backends:
            work = functools.partial(build(backend=backend).to(self.device), beliefs, **arguments)
            yield Case(f"{name}, {backend}", len(beliefs), work, versus and versus.format(backend))

    def peer(self, module: str, name: str, llr: Tensor, *arguments: Any, **options: Any) -> Iterator[Case]:
        if find_spec("sionna") is None:
            return
        decoder = getattr(import_module(f"sionna.phy.fec.{module}"), name)(
            *arguments, device=str(self.device), **options
        )
        logits = -llr  # Sionna's sign
        yield Case(SIONNA, self.batch, lambda: decoder(logits))
        if self.compile_peer:
            compiled = torch.compile(decoder)
            yield Case("Sionna, compiled", self.batch, lambda: compiled(logits), SIONNA)

    def runner(self, backend: str, preset: str, curve: str, *changes: str) -> CurveRunner:
        return build_runner(load_experiment(preset, changes), curve, self.device, backend)

    def frames(self, runner: CurveRunner, db: float) -> Frames:
        return runner.link(self.batch, db, runner.generator(db, 0))

    def receivers(
        self, name: str, preset: str, curve: str, db: float, versus: str, stops: bool = False
    ) -> Iterator[Case]:
        """A whole receiver, from the samples to the XOR bits, as a sweep runs it."""
        for backend in self.backends:
            runner = self.runner(backend, preset, curve, f'curves."{curve}".early_stop={str(stops).lower()}')
            work = functools.partial(runner.protocol.relay, self.frames(runner, db).observation)
            yield Case(f"{name}, {backend}", self.batch, unread()(work), versus.format(backend))


def _detect(receiver: Receiver, heard: Observation) -> Tensor:
    """One pass of the detector, as the receiver calls it."""
    detector, members = receiver.detector, receiver.mapping.members
    assert isinstance(detector, Detector)
    return detector.refine(heard, detector.prepare(heard, members), members, None)


def ldpc(bench: Bench) -> Iterator[Case]:
    """A (3,6) code of length 1008, 10 flooding iterations"""
    code = regular_code(1008)
    llr = bench.beliefs(code.n)
    matrix = scipy.sparse.csr_matrix(code.parity_checks)
    yield from bench.peer("ldpc", "LDPCBPDecoder", llr, matrix, num_iter=10, hard_out=False)
    for name, kind, beliefs in (
        ("binary", LDPCDecoder, llr),
        ("G-SPA4", JointLDPCDecoder, bench.beliefs(code.n, 4)),
        ("G-SPA16", JointLDPCDecoder, bench.beliefs(code.n, 16)),
    ):
        build = functools.partial(kind, code, early_stop=False)
        yield from bench.ours(name, build, beliefs)
        yield from bench.ours(
            f"{name} weighted", functools.partial(build, learn="per-edge"), beliefs, f"{name}, {{}}"
        )


def bcjr(bench: Bench) -> Iterator[Case]:
    """Exact BCJR, 16 states, 1,024 bits; and 10 passes of BICM-ID on that code"""
    code = ConvolutionalCode(["23", "35"], 1024)
    llr = bench.beliefs(code.n)
    yield from bench.peer(
        "conv", "BCJRDecoder", llr, gen_poly=("10011", "11101"), terminate=True, hard_out=False
    )
    yield from bench.ours("BCJR", functools.partial(BCJRDecoder, code), llr)
    yield from bench.ours("BCJR weighted", functools.partial(BCJRDecoder, code, learn=True), llr, "BCJR, {}")
    yield from bench.receivers("BICM-ID", "bicm-joint", "xor-msew", 18, SIONNA)


def viterbi(bench: Bench) -> Iterator[Case]:
    """Viterbi, 16 states, 1,024 bits"""
    code = ConvolutionalCode(["23", "35"], 1024)
    llr = bench.beliefs(code.n)
    yield from bench.peer("conv", "ViterbiDecoder", llr, gen_poly=("10011", "11101"), terminate=True)
    yield from bench.ours("Viterbi", functools.partial(ViterbiDecoder, code), llr)


def joint(bench: Bench) -> Iterator[Case]:
    """Two users with (5/7) codes and 128 bits"""
    code, turbo = ConvolutionalCode(["5"], 128, feedback="7"), TurboCode(["5"], 128, feedback="7")
    for algorithm in ("exact", "viterbi", "list"):
        build = functools.partial(JointTrellisDecoder, code, algorithm=algorithm)
        yield from bench.ours(algorithm, build, bench.beliefs(code.n, 4), None)
    build_turbo = functools.partial(TurboDecoder, turbo, turbo, early_stop=False)
    yield from bench.ours("turbo, 10 iterations", build_turbo, bench.beliefs(turbo.n, 4), None)


def rules(bench: Bench) -> Iterator[Case]:
    """Other rules and schedules, against sum-product on the (3,6) code of length 1008, 10 iterations"""
    code, yardstick, fewer = regular_code(1008), "sum-product, {}", max(1, bench.batch // 4)
    llr, log_probs = bench.beliefs(code.n), bench.beliefs(code.n, 16)[:fewer]
    binary = functools.partial(LDPCDecoder, code, early_stop=False)
    of_pairs = functools.partial(JointLDPCDecoder, code, early_stop=False)
    yield from bench.ours("sum-product", binary, llr, None)
    for schedule in ("flooding", "layered"):
        build = functools.partial(binary, algorithm="max-log", schedule=schedule)
        yield from bench.ours(f"min-sum {schedule}", build, llr, yardstick)
    yield from bench.ours("G-SPA16", of_pairs, log_probs, yardstick)
    layered = functools.partial(of_pairs, schedule="layered")
    yield from bench.ours("G-SPA16 layered", layered, log_probs, "G-SPA16, {}")

    small, large = ConvolutionalCode(["13", "15"], 1024), ConvolutionalCode(["23", "35"], 1024)
    max_log, llr = functools.partial(BCJRDecoder, small, algorithm="max-log"), bench.beliefs(small.n)
    message = RequestedOutputs(posterior=False, extrinsic=False)
    yield from bench.ours("max-log BCJR, 8 states", max_log, llr, yardstick)
    yield from bench.ours("the same for the message alone", max_log, llr, yardstick, needs=message)
    exact, log_probs = functools.partial(JointTrellisDecoder, large), bench.beliefs(large.n, 4)
    yield from bench.ours("joint BCJR, 256 states", exact, log_probs[:fewer], yardstick)
    for factor in (5, 200):  # too strong for floats, and for doubles
        yield from bench.ours(f"the same on beliefs x {factor}", exact, factor * log_probs[:fewer], yardstick)


def detectors(bench: Bench) -> Iterator[Case]:
    """One pass of each detector on its preset's link"""
    links = {
        "QPSK pairs": ("wuebben-fig2", "g-jcnc"),
        "16QAM pairs": ("chen-fig4", "msew"),
        "BCJR equaliser": ("bhat-fig8", "mmse", "curves.mmse.detector=bcjr"),
        "MMSE": ("bhat-fig8", "mmse"),
        "asynchronous": ("wu-fig3", "4x5"),
    }
    for name, link in links.items():
        for backend in bench.backends:
            runner = bench.runner(backend, *link)
            work = functools.partial(_detect, runner.receiver, bench.frames(runner, 6).observation)
            yield Case(f"{name}, {backend}", bench.batch, work)


def asynchronous(bench: Bench) -> Iterator[Case]:
    """Whole receivers on the (3,6) code of length 1008, at 2.5 dB"""
    for stops, how in ((False, "all iterations"), (True, "early stop")):
        yield from bench.receivers(f"synchronous 20, {how}", "wu-fig4", "sync-joint-45", 2.5, "", stops)
        yield from bench.receivers(
            f"asynchronous 4 x 5, {how}", "wu-fig3", "4x5", 2.5, f"synchronous 20, {how}, {{}}", stops
        )


def estimators(bench: Bench) -> Iterator[Case]:
    """Whole receivers with 20 G-SPA16 iterations in all, at 4.8 dB"""
    for link in ("drift", "block"):
        for curve in ("genie", "pilots", "code-aided"):
            versus = "" if curve == "genie" else f"{link} genie, {{}}"
            yield from bench.receivers(f"{link} {curve}", f"pilots-{link}", curve, 4.8, versus)


def overhead(bench: Bench) -> Iterator[Case]:
    """wuebben-fig2: source, encoders, channel, demapper and counting, beside 10 G-SPA16 iterations"""
    for backend in bench.backends:
        runner = bench.runner(backend, "wuebben-fig2", "g-jcnc", "curves.g-jcnc.early_stop=false")
        receiver = runner.receiver
        beliefs = _detect(receiver, bench.frames(runner, 4).observation).unsqueeze(1)
        decode = functools.partial(receiver.decoding.decoders[0], beliefs)

        def all_else(runner: CurveRunner = runner, message: Tensor = decode().message.detach()) -> None:  # noqa: B008
            frames, mapping = bench.frames(runner, 4), runner.receiver.mapping
            _detect(runner.receiver, frames.observation)
            bit_errors(decisions(mapping.xor_llr(message)), frames.xor_message)

        yield Case(f"G-SPA16, {backend}", bench.batch, decode)
        yield Case(f"all else, {backend}", bench.batch, all_else, f"G-SPA16, {backend}")


def sweeps(bench: Bench) -> Iterator[Case]:
    """Blocks of a sweep as `torchtwr run` simulates them, near FER 1e-2"""
    points = [
        ("wuebben-fig2", "g-jcnc", 4.2),
        ("wuebben-fig2", "jcnc", 8.2),
        ("wuebben-fig3", "s-scd", 11),
        ("bhat-fig4", "joint", 5.3),
        ("bhat-fig7", "viterbi", 10),
        ("chen-fig4", "msew", 18.2),
        ("wu-fig3", "4x5", 2.5),
    ]
    for preset, curve, db in points:
        for backend in bench.backends:
            runner = bench.runner(backend, preset, curve)
            frames = min(runner.block_frames, bench.batch * (32 if bench.device.type == "cuda" else 2))
            yield Case(
                f"{preset} {curve}, {backend}", frames, functools.partial(runner.run, float(db), 0, 0, frames)
            )


SUITES = {
    suite.__name__: suite
    for suite in (ldpc, bcjr, viterbi, rules, joint, detectors, asynchronous, estimators, overhead, sweeps)
}
