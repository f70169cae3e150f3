"""Recursions on a trellis in torch. This back end defines the right answer.

Within the recursions frames are the last axis. `streams` holds log-probabilities [steps, labels, frames]
of the input and then of each output.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchtwr._util.labels import LOG_ZERO, from_llr, log_sum, max_normalised, to_llr, within_reach
from torchtwr.ops.compiling import inner_step
from torchtwr.ops.memory import values_that_fit
from torchtwr.ops.trellis.tables import Extrinsics, ListCall, Paths, TrellisCall, TrellisTables

# So many edge metrics are taken at a time, or on a GPU what fits: about twelve tensors of that size are held.
CHUNK_VALUES = {"cpu": 1 << 23}
BYTES_PER_METRIC = 64


def bcjr(call: TrellisCall) -> Extrinsics:
    chunks = [_forward_backward(call, each) for each in _chunks(call)]
    found = [torch.cat(stream, -1).permute(2, 0, 1) for stream in zip(*chunks, strict=True)]
    if call.beliefs.shape[-1] == 1:
        found = [to_llr(stream).unsqueeze(-1) for stream in found]
    return Extrinsics(found[0], torch.stack(found[1:], 2) if call.outputs else None)


def viterbi(call: TrellisCall) -> Paths:
    found = [_list_viterbi(call, each) for each in _chunks(call)]
    return Paths._make(map(torch.cat, zip(*found, strict=True)))


def list_sums(call: ListCall) -> Tensor:
    sums = call.weights.new_zeros(call.shape)
    labels = call.edge_labels[call.edges].unsqueeze(-1)
    for rank, weight in enumerate(call.weights.unbind(1)):  # at once, CUDA would add them in no fixed order
        sums.scatter_add_(3, labels[:, rank], weight[:, None, None, None].expand(*call.shape[:3], 1))
    return sums


def _chunks(call: TrellisCall) -> Iterator[list[Tensor]]:
    """The streams of a few frames at a time."""
    tables, beliefs, priors, *_ = call
    frames, steps, _, q = beliefs.shape
    if priors is None:
        priors = beliefs.new_zeros(frames, steps, 1 if q == 1 else tables.inputs)
    budget = CHUNK_VALUES.get(beliefs.device.type) or values_that_fit(beliefs.device, BYTES_PER_METRIC)
    size = max(1, budget // (steps * tables.edges * math.ceil(call.size / 8)))
    for some_priors, some_beliefs in zip(priors.split(size), beliefs.split(size), strict=True):
        streams = [some_priors, *some_beliefs.unbind(2)]
        if q == 1:
            streams = [from_llr(stream[..., 0]) for stream in streams]
        yield [stream.permute(1, 2, 0).contiguous() for stream in streams]


def _forward_backward(call: TrellisCall, streams: list[Tensor]) -> list[Tensor]:
    """The extrinsics of the input and, if asked for, of each output. Each is shaped as its stream."""
    tables, _, _, survivors, exact, outputs, _ = call
    on_edges = _on_edges(tables, streams)
    branches = sum(on_edges[1:], on_edges[0]).unbind()
    arrivals, next_state = tables.arrivals.flatten(), tables.next_state.flatten()
    sources = arrivals // tables.inputs

    forward = [_start(tables, streams[0])]
    for step, branch in enumerate(branches):
        before = forward[-1].index_select(0, sources)
        metrics = advance(before, branch.index_select(0, arrivals), tables.inputs, exact)
        forward.append(_rescaled(_pruned(tables, metrics, survivors, len(branches) - step - 1)))

    backward = []
    by_input = tables.input_members.flatten()
    metrics = torch.zeros_like(forward[0]).masked_fill(tables.steps_to_end[:, None] > 0, LOG_ZERO)
    for branch, reached in zip(branches[::-1], forward[:0:-1], strict=True):
        if survivors < tables.states:
            metrics = metrics.masked_fill(reached < LOG_ZERO / 2, LOG_ZERO)
        backward.append(_rescaled(metrics).index_select(0, next_state))
        after = backward[-1].index_select(0, by_input)
        metrics = advance(after, branch.index_select(0, by_input), tables.inputs, exact)

    paths = torch.stack(forward[:-1]).repeat_interleave(tables.inputs, 1) + torch.stack(backward[::-1])
    extrinsics = []
    wanted = [tables.input_members, *tables.output_members] if outputs else [tables.input_members]
    for stream, members in enumerate(wanted):
        # The stream's own belief is left out, not subtracted, since it may be log 0.
        others = sum(on_edges[:stream] + on_edges[stream + 1 :], paths)
        padded = torch.nn.functional.pad(others, (0, 0, 0, 1), value=LOG_ZERO)
        by_label = padded.index_select(1, members.flatten()).unflatten(1, members.shape)
        extrinsics.append(_rescaled(log_sum(by_label, 2, exact), 1))
    return extrinsics


@inner_step
def advance(metrics: Tensor, branches: Tensor, inputs: int, exact: bool) -> Tensor:
    """One step of either recursion, from the edges [inputs * states, frames] to [states, frames]."""
    terms = (metrics + branches).unflatten(0, (inputs, -1))
    terms = within_reach(terms) if exact else terms
    # By halves, a kernel each: logsumexp is nine.
    while exact and len(terms) % 2 == 0:
        terms = torch.logaddexp(*terms.chunk(2))
    return terms.squeeze(0) if len(terms) == 1 else log_sum(terms, 0, exact)


def _list_viterbi(call: TrellisCall, streams: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Parallel list Viterbi: the edges [frames, size, steps] and scores [frames, size] of the best paths."""
    tables, _, _, survivors, _, _, size = call
    on_edges = _on_edges(tables, streams)
    branches = sum(on_edges[1:], on_edges[0])
    steps = len(branches)
    arrivals = tables.arrivals.T.flatten()
    sources = arrivals // tables.inputs

    metrics = _start(tables, branches)[:, None]  # [states, size, frames]
    metrics = torch.nn.functional.pad(metrics, (0, 0, 0, size - 1), value=LOG_ZERO)
    choices = []
    for step, branch in enumerate(branches.unbind()):
        before = metrics.index_select(0, sources)
        metrics, choice = _select(before, branch.index_select(0, arrivals), tables.inputs)
        best = _pruned(tables, metrics[:, 0], survivors, steps - step - 1)
        is_pruned = best[:, None] < LOG_ZERO / 2
        metrics = (metrics - best.amax(0)).masked_fill(is_pruned, LOG_ZERO).clamp(min=LOG_ZERO)
        choices.append(choice.flatten(0, 1).int())

    ends = metrics.masked_fill(tables.steps_to_end[:, None, None] > 0, 2 * LOG_ZERO)
    scores, entry = _best(ends.flatten(0, 1), size, 0)  # an entry is state * size + rank
    scores = scores - scores[:1]
    is_missing = scores < LOG_ZERO / 2
    entry = torch.where(is_missing, entry[:1], entry)
    edges = []
    for choice in choices[::-1]:
        chosen = choice.gather(0, entry)
        edges.append(arrivals[entry // size * tables.inputs + chosen // size])
        entry = edges[-1] // tables.inputs * size + chosen % size
    return torch.stack(edges[::-1]).permute(2, 1, 0).int(), scores.masked_fill(is_missing, -math.inf).T


@inner_step
def _select(metrics: Tensor, branches: Tensor, inputs: int) -> tuple[Tensor, Tensor]:
    """From lists on the edges [states * inputs, size, frames], each state's best and where they stood."""
    candidates = (metrics + branches[:, None]).unflatten(0, (-1, inputs)).flatten(1, 2)
    return _best(candidates, metrics.shape[1], 1)


def _best(values: Tensor, count: int, dim: int) -> tuple[Tensor, Tensor]:
    return values.max(dim, keepdim=True) if count == 1 else values.topk(count, dim)


def _on_edges(tables: TrellisTables, streams: list[Tensor]) -> list[Tensor]:
    return [
        _rescaled(stream, 1).index_select(1, labels)
        for stream, labels in zip(streams, tables.edge_labels.T, strict=True)
    ]


def _start(tables: TrellisTables, like: Tensor) -> Tensor:
    metrics = like.new_full((tables.states, like.shape[-1]), LOG_ZERO)
    if tables.is_circular:
        return metrics.masked_fill(tables.steps_to_end[:, None] == 0, 0)
    metrics[0] = 0
    return metrics


@inner_step
def _rescaled(metrics: Tensor, dim: int = 0) -> Tensor:
    return max_normalised(metrics, dim).clamp(min=LOG_ZERO)


def _pruned(tables: TrellisTables, metrics: Tensor, survivors: int, steps_left: int) -> Tensor:
    """The M-algorithm. It keeps the best of the states that can still reach the end, and their equals."""
    if survivors >= tables.states:
        return metrics
    metrics = metrics.masked_fill(tables.steps_to_end[:, None] > steps_left, LOG_ZERO)
    return metrics.masked_fill(metrics < metrics.topk(survivors, 0).values[-1], LOG_ZERO)
