"""Helpers that tests share."""

import json
import math
import tomllib

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchtwr.experiments.building import build_runner
from torchtwr.experiments.loading import experiment_from, load_experiment


def tab_documents(run):
    """What TensorBoard's "Error rates" tab has of a run, by tag."""
    events = EventAccumulator(str(run)).Reload()
    return {
        tag.removeprefix("error rates/"): json.loads(events.Tensors(tag)[-1].tensor_proto.string_val[0])
        for tag in events.Tags()["tensors"]
        if tag.startswith("error rates/")
    }


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed=0, dtype=torch.float32):
    return torch.randn(*shape, generator=seeded(seed), dtype=dtype)


def random_bits(*shape, seed=0):
    return torch.randint(2, shape, generator=seeded(seed))


def all_words(q, length):
    """[q ** length, length]"""
    return torch.cartesian_prod(*[torch.arange(q)] * length).view(-1, length)


def marginals(scores, labels, q, exact=True):
    """Log-probabilities [frames, positions, q] from scores [frames, words] of words [words, positions]."""
    masked = scores[:, :, None, None].masked_fill(labels[:, :, None] != torch.arange(q), -math.inf)
    return (masked.logsumexp(1) if exact else masked.amax(1)).log_softmax(-1)


def scores_of(beliefs, labels):
    """The sum of beliefs [frames, positions, q] along each word [words, positions]: [frames, words]."""
    return beliefs.double()[:, torch.arange(labels.shape[1]), labels].sum(-1)


def q_function(x):
    return math.erfc(x / math.sqrt(2)) / 2


def experiment(text, *overrides):
    """From a preset's name or TOML text."""
    if "\n" not in text:
        return load_experiment(text, overrides)
    return experiment_from(tomllib.loads(text), overrides, "test", "test.toml")


def trial(text, *overrides, curve=None, backend="auto", device="cpu"):
    loaded = experiment(text, *overrides)
    return build_runner(loaded, curve or next(iter(loaded.curves)), device, backend)


def errors(trial, db, frames):
    """Bit errors per frame."""
    size = trial.block_frames
    blocks = range(-(-frames // size))
    return torch.cat(
        [trial.run(db, block, 0, min(size, frames - block * size)).bit_errors for block in blocks]
    )


def ber(trial, db, frames):
    return errors(trial, db, frames).sum().item() / frames / trial.bits_per_frame


def fer(trial, db, frames):
    return (errors(trial, db, frames) > 0).float().mean().item()
