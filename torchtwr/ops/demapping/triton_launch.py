"""Launches the demappers, in place of their torch functions in `ops.demapping`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtwr._util.labels import label_bits
from torchtwr.ops.triton import Kernel, Variant
from torchtwr.ops.triton.launching import LARGEST_TILE, launch, padded, warps_for

TILE, VALUES_PER_WARP = 1024, 256


def _pairs_variant(members: Tensor, exact: bool, *_: Tensor) -> Variant | None:
    (classes, size), pairs = members.shape, members.numel()
    if padded(pairs) != pairs or pairs > LARGEST_TILE:
        return None
    return {"ROWS": max(1, TILE // pairs), "CLASSES": classes, "SIZE": size, "EXACT": exact}


def _pair_likelihoods(
    variant: Variant,
    members: Tensor,
    exact: bool,
    samples: Tensor,
    gains: Tensor,
    points_a: Tensor,
    points_b: Tensor,
    precision: Tensor,
    offset: Tensor,
) -> Tensor:
    (frames, symbols), rows, pairs = samples.shape, samples.numel(), members.numel()
    result, programs = precision.new_empty(frames, symbols, len(members)), -(-rows // variant["ROWS"])
    read_gains = rows if gains.shape[2] > 1 else min(rows, frames + programs - 1)
    tables = 16 * pairs + 8 * (len(points_a) + len(points_b))
    launch(
        "demapping.pair_likelihoods",
        programs,
        warps_for(variant["ROWS"] * pairs, VALUES_PER_WARP),
        rows * (8 + 4 * len(members)) + 16 * read_gains + programs * tables,
        samples=samples,
        gains=gains.expand(frames, 2, -1),
        points_a=points_a,
        points_b=points_b,
        precision=precision,
        offset=offset,
        members=members,
        result=result,
        frames=frames,
        symbols=symbols,
        gain_symbols=gains.shape[2],
        size_a=len(points_a),
        **variant,
    )
    return result


def _pairs_sample(
    draw: Callable[..., Tensor], members: Tensor, exact: bool, samples: Tensor, gains: Tensor, *rest: Tensor
) -> tuple[Any, ...]:
    symbols, pairs = TILE // members.numel() + 2, members.numel()
    shapes = (3, symbols), (3, 2, symbols if gains.shape[2] > 1 else 1), rest[0].shape, rest[1].shape
    drawn = [draw(*shape, dtype=torch.complex64) for shape in shapes]
    return members, exact, *drawn, 1 + draw(pairs).sigmoid(), draw(pairs)


def _digits_variant(beliefs: Tensor, priors: Tensor | None, q: int, exact: bool) -> Variant | None:
    if (labels := beliefs.shape[-1]) > LARGEST_TILE:
        return None
    sizes = {"ROWS": max(1, TILE // labels), "DIGITS": label_bits(labels) // label_bits(max(q, 2)), "Q": q}
    return sizes | {"EXACT": exact, "has_priors": priors is not None}


def _digit_extrinsics(
    variant: Variant, beliefs: Tensor, priors: Tensor | None, q: int, exact: bool
) -> Tensor:
    result, rows = beliefs.new_empty(*beliefs.shape[:-1], variant["DIGITS"], q), beliefs.shape[:-1].numel()
    launch(
        "demapping.digit_extrinsics",
        -(-rows // variant["ROWS"]),
        warps_for(variant["ROWS"] * beliefs.shape[-1], VALUES_PER_WARP),
        4 * (beliefs.numel() + result.numel() * (1 if priors is None else 2)),
        beliefs=beliefs,
        priors=result if priors is None else priors.expand_as(result),
        result=result,
        rows=rows,
        **variant,
    )
    return result


def _digits_sample(
    draw: Callable[..., Tensor], beliefs: Tensor, priors: Tensor | None, *options: Any
) -> tuple[Any, ...]:
    rows = TILE // beliefs.shape[-1] + 3
    priors = None if priors is None else draw(rows, *priors.shape[-2:])
    return 3 * draw(rows, beliefs.shape[-1]), priors, *options


PAIR_LIKELIHOODS = Kernel("pair-likelihoods", _pairs_variant, _pair_likelihoods, _pairs_sample)
DIGIT_EXTRINSICS = Kernel("digit-extrinsics", _digits_variant, _digit_extrinsics, _digits_sample)
