"""Distance spectra, as ln t(d) for d = 0 to n. t(d) counts messages, so t(0) includes the zero word."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln, logsumexp

from torchtwr._util.errors import InputError
from torchtwr.codes.convolutional import ConvolutionalCode
from torchtwr.codes.turbo import TurboCode

# A turbo code's table of weights is large, so it holds plain counts, which add far faster than logarithms.
# They reach 2^k. In this unit they fit float64 up to the k below, and only counts under 1e-120 are lost.
_UNIT = 2.0**-600
MAX_TURBO_BITS = 1536
# The entries of the table, summed over the steps. At these limits a spectrum takes about a minute.
_MAX_WORK = {ConvolutionalCode: 4e9, TurboCode: 4e10}


def require_spectrum(code: object) -> None:
    if isinstance(code, TurboCode):
        if code.k > MAX_TURBO_BITS:
            raise InputError(
                f"The spectrum of a turbo code is limited to {MAX_TURBO_BITS:,} message bits, "
                f"and this one has {code.k:,}."
            )
        part = code.constituent
        work, most = part.trellis.states * code.k**3 * (part.outputs - 1), _MAX_WORK[TurboCode]
    elif isinstance(code, ConvolutionalCode):
        if code.is_tail_biting:
            raise InputError("The distance spectrum is not computed for tail-biting codes.")
        part = code
        work, most = code.trellis.states * code.steps * code.n, _MAX_WORK[ConvolutionalCode]
    else:
        raise InputError("The distance spectrum is needed, which only convolutional and turbo codes give.")
    if work > most:
        raise InputError(
            f"The spectrum of {code.k:,} message bits on {part.trellis.states:,} states would take too long. "
            "Use a shorter frame."
        )


def log_spectrum(code: object) -> np.ndarray:
    """[n + 1]. That of a turbo code is the mean over all interleavers."""
    require_spectrum(code)
    if isinstance(code, TurboCode):
        return _turbo_spectrum(code)
    assert isinstance(code, ConvolutionalCode)
    table = np.full((code.trellis.states, code.n + 1), -np.inf)
    table[0, 0], reach = 0, 1
    for sent in _is_sent(code).reshape(code.steps, -1):
        last, table = table, np.full_like(table, -np.inf)
        for state, _, following, weight in _edges(code, sent):
            target = table[following, weight : weight + reach]
            np.logaddexp(target, last[state, :reach], out=target)
        reach += sent.sum()
    return logsumexp(table[code.trellis.is_final], 0)


def _is_sent(code: ConvolutionalCode | TurboCode) -> np.ndarray:
    if code.sent_positions is None:
        return np.ones(code.unpunctured, bool)
    return np.isin(np.arange(code.unpunctured), code.sent_positions.cpu().numpy())


def _edges(code: ConvolutionalCode, counted: np.ndarray) -> Iterator[tuple[int, int, int, int]]:
    """State, input, next state, and the weight of the counted outputs."""
    weights = code.trellis.outputs @ counted
    for (state, bit), following in np.ndenumerate(code.trellis.next_state):
        yield state, bit, following, weights[state, bit]


def _turbo_spectrum(code: TurboCode) -> np.ndarray:
    """The interleaver turns a message of weight w into each of the C(k, w) such messages equally often."""
    part, k, sent = code.constituent, code.k, _is_sent(code)
    body, tails = np.split(sent, [k * (2 * part.outputs - 1)])
    body, tails = body.reshape(k, -1), tails.reshape(2, -1, part.outputs)
    first = np.concatenate([body[:, : part.outputs], tails[0]])
    second = np.concatenate([np.pad(body[:, part.outputs :], ((0, 0), (1, 0))), tails[1]])
    # If all message bits are sent, their weight is known already, and the two encoders may share a table.
    is_systematic = bool(first[:k, 0].all())
    first[:k, 0] &= not is_systematic
    of_first = _counts_by_weights(part, first)
    of_second = of_first if np.array_equal(first, second) else _counts_by_weights(part, second)

    counts = np.zeros(code.n + 1)
    for weight in range(1, k + 1):
        log_messages = gammaln(k + 1) - gammaln(weight + 1) - gammaln(k - weight + 1)
        scale = math.exp(-(log_messages + math.log(_UNIT)) / 2)
        both = np.convolve(of_first[weight] * scale, of_second[weight] * scale)
        start = weight * is_systematic
        counts[start : start + len(both)] += both
    with np.errstate(divide="ignore"):
        spectrum = np.log(counts) - math.log(_UNIT)
    spectrum[0] = np.logaddexp(spectrum[0], 0)
    return spectrum


def _counts_by_weights(code: ConvolutionalCode, counted: np.ndarray) -> np.ndarray:
    """Messages by their weight and by that of the counted outputs [steps, outputs], in _UNIT."""
    table, last = np.zeros((2, code.trellis.states, code.k + 1, counted.sum() + 1))
    table[0, 0, 0], rows, columns = _UNIT, 1, 1
    for step, outputs in enumerate(counted):
        last, table, is_message = table, last, int(step < code.k)
        table[:, :rows, :columns] = 0
        for state, bit, following, weight in _edges(code, outputs):
            row = bit * is_message
            table[following, row : row + rows, weight : weight + columns] += last[state, :rows, :columns]
        rows, columns = rows + is_message, columns + outputs.sum()
    return table[code.trellis.is_final].sum(0)
