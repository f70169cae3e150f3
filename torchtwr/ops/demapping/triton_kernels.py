"""The demappers, as in reference.py. A program takes ROWS symbols."""

import triton.language as tl

from torchtwr.ops.triton.shared_kernels import (
    LOG_ZERO,
    from_llr,
    kernel,
    log_sum,
    max_normalised,
    store_beliefs,
)


@kernel
def pair_likelihoods(
    samples, gains, points_a, points_b, precision, offset, members, result,
    frames, symbols, gain_symbols, size_a,
    ROWS: tl.constexpr, CLASSES: tl.constexpr, SIZE: tl.constexpr, EXACT: tl.constexpr,
):  # fmt: skip
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    frame = row // symbols
    is_row = frame < frames
    pair = tl.load(members + tl.arange(0, CLASSES * SIZE)[None, :]).to(tl.int32)
    real, imaginary = tl.load(samples + 2 * row, is_row, 0.0), tl.load(samples + 2 * row + 1, is_row, 0.0)
    for user in tl.static_range(2):
        gain = gains + 2 * ((2 * frame + user) * gain_symbols + row % gain_symbols)
        point = points_b + 2 * (pair // size_a) if user else points_a + 2 * (pair % size_a)
        gain_real, gain_imaginary = tl.load(gain, is_row, 0.0), tl.load(gain + 1, is_row, 0.0)
        point_real, point_imaginary = tl.load(point), tl.load(point + 1)
        real -= gain_real * point_real - gain_imaginary * point_imaginary
        imaginary -= gain_real * point_imaginary + gain_imaginary * point_real
    metrics = tl.load(offset + pair) - tl.load(precision + pair) * (real * real + imaginary * imaginary)
    by_class = tl.reshape(tl.maximum(metrics, LOG_ZERO), ROWS, CLASSES, SIZE)
    store_beliefs(result + row * CLASSES, max_normalised(log_sum(by_class, 2, EXACT), 1), is_row, False)


@kernel
def digit_extrinsics(
    beliefs, priors, result, rows, has_priors,
    ROWS: tl.constexpr, DIGITS: tl.constexpr, Q: tl.constexpr, EXACT: tl.constexpr,
):  # fmt: skip
    BASE: tl.constexpr = 2 if Q == 1 else Q
    LABELS: tl.constexpr = BASE**DIGITS
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    label, is_row = tl.arange(0, LABELS)[None, :], row < rows
    has_prior = is_row & (has_priors != 0)
    likelihoods = tl.load(beliefs + row * LABELS + label, is_row, 0.0)
    terms = ()
    for digit in tl.static_range(DIGITS):
        at = priors + (row * DIGITS + digit) * Q
        value = label // BASE**digit % BASE
        if Q == 1:
            prior = from_llr(tl.load(at, has_prior, 0.0), value)
        else:
            prior = tl.load(at + value, has_prior, 0.0)
        terms = terms + (tl.maximum(prior, LOG_ZERO),)
    for digit in tl.static_range(DIGITS):
        others = likelihoods
        for other in tl.static_range(DIGITS):
            if other != digit:
                others += terms[other]
        by_digit = tl.permute(
            tl.reshape(others, ROWS, LABELS // BASE ** (digit + 1), BASE, BASE**digit), 0, 2, 1, 3
        )
        extrinsic = log_sum(tl.reshape(by_digit, ROWS, BASE, LABELS // BASE), 2, EXACT)
        if Q > 1:
            extrinsic = max_normalised(extrinsic, 1)
        store_beliefs(result + (row * DIGITS + digit) * Q, extrinsic, is_row, Q == 1)
