import copy
import inspect
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from own_parts import Turned, small_link
from support import experiment, randn, seeded

import torchtwr as twr
from torchtwr.channels.base import CHANNEL_CLASSES
from torchtwr.specs.channels import CHANNELS, ChannelSettings

SAMPLES = randn(3, 5, dtype=torch.complex64)


@pytest.mark.parametrize(
    ("gains", "shape"),
    [
        ([1, 1j], (3, 2, 1)),
        (np.array([1.0]), (3, 1, 1)),
        (torch.ones(3, 2), (3, 2, 1)),
        (torch.ones(2, 1), (3, 2, 1)),
        (torch.ones(2, 5), (3, 2, 5)),
        (torch.ones(1, 2, 5), (3, 2, 5)),
        ([torch.tensor(1.0), torch.tensor(1j)], (3, 2, 1)),
    ],
)
def test_gains_broadcast(gains, shape):
    heard = twr.Observation(SAMPLES.numpy(), gains, np.float32(0.5))
    assert (heard.gains.shape, heard.gains.dtype, heard.noise_variance) == (shape, torch.complex64, 0.5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"samples": SAMPLES[0]}, r"\[frames, samples\], but got \[5\]"),
        ({"samples": SAMPLES / 0}, r"samples must be finite.*\[0, 0\]"),
        ({"samples": "text"}, "samples must be a tensor"),
        ({"gains": torch.ones(3)}, r"3 frames and 1 or 2 users, but got \[3\]"),
        ({"gains": torch.ones(4, 2, 1)}, r"3 frames and 1 or 2 users, but got \[4, 2, 1\]"),
        ({"gains": [1, math.nan]}, "gains must be finite"),
        ({"samples": SAMPLES[:2], "gains": torch.ones(2, 2)}, "ambiguous"),
        ({"noise_variance": -3}, "positive, .* not in dB, but got -3"),
        ({"noise_variance": torch.ones(5)}, r"shape \[3\], but got \[5\]"),
    ],
)
def test_a_bad_observation_says_what_was_expected_and_what_came(changes, cause):
    with pytest.raises(twr.InputError, match=cause):
        replace(twr.Observation(SAMPLES, [1, 1j], 0.5), **changes)


@pytest.mark.parametrize("name", CHANNELS)
def test_each_table_has_a_class_with_its_options_and_defaults(name):
    arguments = inspect.signature(CHANNEL_CLASSES[name]).parameters
    options = {key: field.default for key, field in CHANNELS[name].model_fields.items()}
    assert {key: each.default for key, each in arguments.items() if key != "common"} == {
        key: value for key, value in options.items() if key not in ChannelSettings.model_fields
    }


def test_a_table_without_a_class_is_refused(monkeypatch):
    monkeypatch.delitem(CHANNEL_CLASSES, "ofdm")
    with pytest.raises(twr.InputError, match="but got 'ofdm'"):
        twr.build_modules(experiment("quickstart", "channel.type=ofdm"))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: twr.FlatChannel(phase_deg=(1, 2, 3)), r"phase_deg has \[1, 2, 3\]"),
        (lambda: twr.FlatChannel(phase=1), "Did you mean 'phase_deg'"),
        (lambda: twr.RayleighChannel(fading="slow"), "'fast' or 'block'"),
        (lambda: twr.OFDMChannel(powers=[1, -1]), "powers has -1"),
        (lambda: twr.MultipathChannel(), "either taps_a and taps_b"),
        (lambda: twr.AsynchronousChannel("rrc"), "needs a rolloff"),
        (lambda: small_link(channel=twr.MultipathChannel([1, 0.5])), "needs channel.taps_b"),
        (lambda: small_link(channel="flat"), "channel must be of type Channel, but got str"),
        (lambda: small_link("qpsk", modulation_b="bpsk"), "as many points"),
        (lambda: small_link(axis="ebn0"), "'ebn0_db'"),
        (lambda: twr.Link("my.alist"), "LDPCCode, ConvolutionalCode or TurboCode, but got str"),
        (lambda: small_link()(-1, 3), "frames must be a whole number"),
        (lambda: small_link()(2, math.nan), "db must be a number"),
        (lambda: small_link()(2, 3, 0), "generator must be of type Generator"),
        (lambda: small_link().transmit(torch.zeros(4, 2, 24)), r"\[frames, 2, 1, 24\].*but got \[4, 2, 24\]"),
        (lambda: small_link().transmit(2 * torch.ones(4, 2, 1, 24)), "0 or 1"),
    ],
)
def test_bad_arguments_of_channels_and_links_are_named(build, cause):
    with pytest.raises(twr.InputError, match=cause):
        build()


def test_gains_of_ones_own_are_checked():
    class Flat(twr.Channel):
        def unit_gains(self, frames, symbols, generator):
            return torch.ones(frames, 2)

    with pytest.raises(
        twr.InputError, match=r"Flat.unit_gains must give .*\[3, 2, 48 or 1\], but gave \[3, 2\]"
    ):
        small_link(channel=Flat())(3, 1)


def test_a_channel_serves_links_of_one_and_two_users():
    channel = Turned()
    assert [small_link(channel=channel, users=users)(3, 1).gains.shape[1] for users in (1, 2)] == [1, 2]


def test_transmit_gives_the_symbols_of_the_frames_and_the_global_seed_decides_those():
    link = twr.Link(
        twr.euclidean_code(8), "8psk", modulation_b=twr.Constellation("8psk", "sp"), crc=True, interleave=True
    )
    torch.manual_seed(1)
    frames, other = link(5, 200), link(5, 200)
    torch.testing.assert_close(link.transmit(frames.messages.numpy()).sum(1), frames.observation.samples)
    torch.manual_seed(1)
    assert torch.equal(link(5, 200).messages, frames.messages) and not torch.equal(
        other.messages, frames.messages
    )


def test_own_points_keep_their_order():
    points = randn(8, dtype=torch.complex64)
    torch.testing.assert_close(twr.Constellation(points).points, points / points.abs().square().mean().sqrt())


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda link: pickle.loads(pickle.dumps(link))])
def test_a_link_can_be_copied_and_pickled(duplicate):
    link = small_link()
    assert duplicate(link).fingerprint == link.fingerprint
    assert torch.equal(*(each(2, 3, seeded()).observation.samples for each in (link, duplicate(link))))
