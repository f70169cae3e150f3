import subprocess
import sys

import pytest
import pytorch_lightning as pl
import torch
from own_parts import Turned, small_link
from torch import nn

import torchtwr as twr
from torchtwr._util.fingerprints import identify
from torchtwr.measure.curve_runner import CurveRunner

SOURCE = """
import dataclasses, functools, logging, pathlib, numpy as np, torch
from torch import nn

SCALE, CONFIG, LOG, CALLS, log = 0.5, {"offset": 1}, [], {"n": 0}, logging.getLogger("mine")

def helper(x, power=2):
    return x ** power

@dataclasses.dataclass
class Options:
    depth: int = 3

class Base(nn.Module):
    limit, calls = 7, 0
    def limited(self, x):
        return x.clamp(max=self.limit)

class Mine(Base):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 2), nn.LeakyReLU(0.1))
        nn.init.constant_(self.layers[0].weight, 1.5), nn.init.zeros_(self.layers[0].bias)
        self.register_buffer("mask", torch.ones(3), persistent=False)
        self.loose, self.array, self._hidden = torch.tensor(4j), np.arange(6), {"a", "b", "c"}
        self.options, self.path, self.dtype = Options(), pathlib.Path("x"), torch.float32
        self.act, self.shift = torch.relu, functools.partial(helper, power=5)
        self.method, self.plain = self.limited, lambda x: x + 8

    @torch.no_grad()
    def forward(self, x):
        LOG.append(len(x))
        CALLS["n"] += 1
        log.debug("called")
        return self.limited(helper(x)) * SCALE + CONFIG["offset"] - 9
"""


def built(source=SOURCE):
    names = {"__name__": "research"}
    exec(source, names)
    return names["Mine"]()


def digest(module):
    found = identify(module, name="mine")
    assert found.unknown == ()
    return found.digest


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("- 9", "+ 9"),
        ("- 9", "- 10"),
        ("0.5,", "0.6,"),
        ('"offset": 1', '"offset": 2'),
        ("x ** power", "x * power"),
        ("power=2", "power=3"),
        ("power=5", "power=6"),
        ("= 7, 0", "= 8, 0"),
        ("max=self", "min=self"),
        ("int = 3", "int = 4"),
        ("ReLU(0.1)", "ReLU(0.2)"),
        ("x + 8", "x + 9"),
    ],
)
def test_any_change_of_the_code_or_what_it_reads_shows(old, new):
    assert old in SOURCE and digest(built()) == digest(built()) != digest(built(SOURCE.replace(old, new)))


@pytest.mark.parametrize(
    "change",
    [
        lambda mine: mine.layers[0].weight.data.add_(1e-6),
        lambda mine: mine.mask.zero_(),
        lambda mine: mine.loose.mul_(-1),
        lambda mine: mine.array.fill(0),
        lambda mine: mine._hidden.add("d"),
        lambda mine: setattr(mine.options, "depth", 9),
        lambda mine: setattr(mine, "act", torch.tanh),
        lambda mine: setattr(mine, "dtype", torch.float64),
        lambda mine: setattr(mine.layers[1], "negative_slope", 0.3),
        lambda mine: mine.register_forward_hook(lambda *_: None),
    ],
)
def test_any_change_of_an_attribute_or_tensor_shows(change):
    mine = built()
    before = digest(mine)
    change(mine)
    assert digest(mine) != before


def test_running_it_in_any_mode_or_process_changes_nothing(tmp_path):
    (tmp_path / "research.py").write_text(SOURCE)
    script = (
        "import research, torch; from torchtwr._util.fingerprints import identify; mine = research.Mine(); "
        "print(identify(mine, name='').digest); mine.eval()(torch.ones(2)); "
        "print(identify(mine, name='').digest)"
    )
    printed = [
        subprocess.check_output(
            [sys.executable, "-c", script], cwd=tmp_path, env={"PYTHONHASHSEED": seed}
        ).split()
        for seed in "12"
    ]
    assert len({*printed[0], *printed[1]}) == 1


@pytest.mark.parametrize(
    "use",
    ["from helper import f; return f(x)", "return self.config.SCALE", "return getattr(self.config, 'SCALE')"],
)
def test_what_is_read_from_another_module_shows(tmp_path, monkeypatch, use):
    (tmp_path / "helper.py").write_text("SCALE = 1\ndef f(x): return SCALE * x")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "helper", raising=False)
    mine, helper = (
        built(f"import torch\nclass Mine(torch.nn.Module):\n def forward(self, x): {use}"),
        __import__("helper"),
    )
    mine.config = helper if "config" in use else None
    before, helper.SCALE = digest(mine), 2
    assert digest(mine) != before


def test_recurrent_compiled_and_lightning_modules_are_known_and_the_order_of_children_counts():
    class Lit(pl.LightningModule):
        pass

    lstm = nn.LSTM(2, 3)
    assert digest(lstm) == digest(torch.compile(lstm)) != digest(Lit()) == digest(Lit())
    layers = [("a", nn.ReLU()), ("b", nn.Tanh())]
    assert digest(nn.ModuleDict(layers)) != digest(nn.ModuleDict(layers[::-1]))


def test_a_closure_is_unknown_unless_its_module_has_a_fingerprint():
    mine, factor = built(), 0.8
    mine.layers[1].rule = lambda x: factor * x
    assert identify(mine, name="mine").unknown == ("mine.layers.1.rule is a closure",)
    mine.fingerprint = "first"
    first = digest(mine)
    mine.fingerprint = "second"
    second = digest(mine)
    mine.layers[0].bias.data += 1
    assert len({first, second, digest(mine)}) == 3


@pytest.mark.parametrize(
    "change",
    [
        lambda link, receiver: setattr(receiver.decoding.decoders[0], "iterations", 3),
        lambda link, receiver: setattr(receiver, "outer_iterations", 2),
        lambda link, receiver: setattr(
            receiver, "detector", twr.PairDemapper(["bpsk"] * 2, algorithm="max-log")
        ),
        lambda link, receiver: setattr(link.channel, "phase_deg", 90),
        lambda link, receiver: setattr(link, "channel", Turned()),
        lambda link, receiver: setattr(link.channel, "powers", (1, 9)),
        lambda link, receiver: link.channel.amplitudes.mul_(2),
        lambda link, receiver: link.constellations[1].parts.neg_(),
    ],
)
def test_our_own_modules_lose_their_fingerprint_once_they_are_changed(change):
    link, receiver = small_link(), twr.Receiver(small_link())
    before = CurveRunner("a", link, receiver).fingerprint
    assert CurveRunner("a", small_link(), twr.Receiver(link, decoder=None)).fingerprint == before
    change(link, receiver)
    assert CurveRunner("a", link, receiver).fingerprint != before


def test_a_channel_of_ones_own_is_held_and_does_not_seed_the_frames():
    link = small_link(channel=(channel := Turned()))
    before = link.fingerprint, link.seed_key
    channel.turn = 1j
    assert link(1, 3).gains[0, 1] == 1j
    assert link.fingerprint != before[0] and link.seed_key == before[1]
