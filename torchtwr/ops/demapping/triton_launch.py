"""The demappers in the Triton kernels: their variants, their launches, and the bytes that they move."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtwr.ops.demapping.reference import DigitsCall, PairsCall
from torchtwr.ops.triton import Kernel, Variant
from torchtwr.ops.triton.launching import LARGEST_TILE, launch, padded, warps_for

TILE, VALUES_PER_WARP = 1024, 256


def _pairs_limit(call: PairsCall) -> str | None:
    pairs = call.members.numel()
    if padded(pairs) != pairs or pairs > LARGEST_TILE:
        return f"takes a power of two of pairs up to {LARGEST_TILE}, but got {pairs}"
    return None


def _pairs_variant(call: PairsCall) -> Variant:
    classes, size = call.members.shape
    return {"ROWS": max(1, TILE // (classes * size)), "CLASSES": classes, "SIZE": size, "EXACT": call.exact}


def _pairs(call: PairsCall) -> Tensor:
    samples, gains, points_a, points_b, precision, _, members, _ = call
    variant = _pairs_variant(call)
    frames, symbols = samples.shape
    rows, pairs = samples.numel(), members.numel()
    result = precision.new_empty(frames, symbols, len(members))
    programs = -(-rows // variant["ROWS"])
    read_gains = rows if gains.shape[2] > 1 else min(rows, frames + programs - 1)
    tables = 16 * pairs + 8 * (len(points_a) + len(points_b))
    tensors = call._replace(gains=gains.expand(frames, 2, -1))._asdict()
    del tensors["exact"]  # it is in the variant
    launch(
        "demapping.pair_likelihoods",
        programs,
        warps_for(variant["ROWS"] * pairs, VALUES_PER_WARP),
        rows * (8 + 4 * len(members)) + 16 * read_gains + programs * tables,
        **tensors,
        result=result,
        frames=frames,
        symbols=symbols,
        gain_symbols=gains.shape[2],
        size_a=len(points_a),
        **variant,
    )
    return result


def _pairs_sample(draw: Callable[..., Tensor], call: PairsCall) -> PairsCall:
    pairs = call.members.numel()
    symbols = TILE // pairs + 2
    gain_symbols = symbols if call.gains.shape[2] > 1 else 1
    shapes = (3, symbols), (3, 2, gain_symbols), call.points_a.shape, call.points_b.shape
    drawn = [draw(*shape, dtype=torch.complex64) for shape in shapes]
    return PairsCall._make([*drawn, 1 + draw(pairs).sigmoid(), draw(pairs), call.members, call.exact])


def _digit_limit(call: DigitsCall) -> str | None:
    return f"takes at most {LARGEST_TILE} labels" if call.beliefs.shape[-1] > LARGEST_TILE else None


def _digit_variant(call: DigitsCall) -> Variant:
    sizes = {"ROWS": max(1, TILE // call.beliefs.shape[-1]), "DIGITS": call.digits, "Q": call.q}
    return sizes | {"EXACT": call.exact, "has_priors": call.priors is not None}


def _digits(call: DigitsCall) -> Tensor:
    beliefs, priors, digits, q, _ = call
    variant = _digit_variant(call)
    result = beliefs.new_empty(*beliefs.shape[:-1], digits, q)
    rows = beliefs.shape[:-1].numel()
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


def _digit_sample(draw: Callable[..., Tensor], call: DigitsCall) -> DigitsCall:
    labels = call.beliefs.shape[-1]
    rows = TILE // labels + 3
    priors = None if call.priors is None else draw(rows, *call.priors.shape[-2:])
    return call._replace(beliefs=3 * draw(rows, labels), priors=priors)


PAIRS = Kernel(_pairs, _pairs_limit, name="pair-likelihoods", variant=_pairs_variant, sample=_pairs_sample)
DIGITS = Kernel(_digits, _digit_limit, name="digit-extrinsics", variant=_digit_variant, sample=_digit_sample)
