"""The demappers in the C++ kernels."""

import torch
from torch import Tensor

from torchtwr.ops import native
from torchtwr.ops.demapping.reference import DigitsCall, MarginaliseCall, NormaliseCall, PairsCall


def normalise(call: NormaliseCall) -> Tensor:
    result = native.empty(*call.beliefs.shape)
    native.launch("normalise", call.beliefs.flatten(0, -2), result.flatten(0, -2))
    return result


def marginalise(call: MarginaliseCall) -> Tensor:
    beliefs, members, exact = call
    if torch.equal(members, torch.arange(beliefs.shape[-1])[:, None]):
        return beliefs
    result = native.empty(*beliefs.shape[:-1], len(members))
    native.launch("marginalise", beliefs.flatten(0, -2), members, exact, result.flatten(0, -2))
    return result


def pair_likelihoods(call: PairsCall) -> Tensor:
    result = native.empty(*call.samples.shape, len(call.members))
    native.launch("pair_likelihoods", *call, result)
    return result


def digit_extrinsics(call: DigitsCall) -> Tensor:
    beliefs, priors, digits, q, exact = call
    rows = beliefs.reshape(-1, beliefs.shape[-1])
    result = native.empty(len(rows), digits, q)
    flat_priors = None if priors is None else priors.reshape(-1, digits, q)
    native.launch("digit_extrinsics", rows, flat_priors, exact, result)
    return result.view(*beliefs.shape[:-1], digits, q)
