"""B's pulses arrive late, and the relay has a matched filter for each user.

This is the channel of Wu, Zhao and You,
"Joint LDPC and Physical-layer Network Coding for Asynchronous Bi-directional Relaying".
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import torch
from torch import Tensor

from torchtwr._util.errors import InputError
from torchtwr.channels.memoryless import FlatChannel
from torchtwr.channels.observation import Observation
from torchtwr.channels.pulses import Pulse, RootRaisedCosine, SampledPulse

# In continuous transmission the relay also reads this many symbols before and after a frame. The
# detector assumes silence beyond them, and that error has decayed where the frame begins.
MARGIN = 16


class AsynchronousChannel(FlatChannel):
    """Samples are [frames, senders, symbols]: the matched filters' outputs, with their correlated noise.

    pulse: "rectangular", "rrc" with a rolloff, or real samples with samples_per_symbol.
    symbol_offset: B's delay in [0, 1).
    frame_offset: B's further delay in whole symbols, or its range. Any but 0 makes transmission continuous.

    >>> from torchtwr import AsynchronousChannel, Link, regular_code
    >>> link = Link(regular_code(96), channel=AsynchronousChannel(symbol_offset=0.5))
    >>> link(4, 3.0).observation.samples.shape
    torch.Size([4, 2, 96])
    """

    type_name = "asynchronous"
    pulse: Pulse

    def __init__(
        self,
        pulse: str | Sequence[float] = "rectangular",
        *,
        rolloff: float | None = None,
        samples_per_symbol: int | None = None,
        symbol_offset: float = 0.0,
        frame_offset: int | Sequence[int] = 0,
        phase_deg: float | Sequence[float] = 0.0,
        **common: Any,
    ) -> None:
        shape = {"pulse": pulse, "rolloff": rolloff, "samples_per_symbol": samples_per_symbol}
        super().__init__(phase_deg, **shape, symbol_offset=symbol_offset, frame_offset=frame_offset, **common)
        options = self.options
        if samples_per_symbol:
            self.pulse = SampledPulse(options["pulse"], options["samples_per_symbol"])
        else:
            self.pulse = SampledPulse() if rolloff is None else RootRaisedCosine(options["rolloff"])
        self.symbol_offset, self.frame_offsets = options["symbol_offset"], self.settings.frame_offsets

    @property
    def timing(self) -> dict[str, Any]:
        """What decides the correlations of the samples, which a detector must know."""
        shape = self.settings.model_dump(
            include={"pulse", "rolloff", "samples_per_symbol"}, exclude_none=True
        )
        return shape | {"symbol_offset": self.symbol_offset}

    @property
    def delays(self) -> tuple[float, float]:
        return 0.0, self.symbol_offset

    def correlation(self, user: int, other: int, lags: np.ndarray | int) -> np.ndarray:
        """Of a user's pulse with that of the other's symbol `lags` earlier."""
        return self.pulse.autocorrelation(lags + self.delays[user] - self.delays[other])

    def forward(
        self, symbols: Tensor, gains: Tensor, noise_variance: float, generator: torch.Generator
    ) -> Observation:
        """One frame between silences. The whole pulse acts on signal and noise, in the frequency domain."""
        frames, senders, length = symbols.shape
        size = scipy.fft.next_fast_len(length + self.pulse.reach + 2, real=True)
        factor = _spectral_factor(self.pulse, self.delays[1], size).to(symbols.device, symbols.dtype)
        sent = torch.fft.fft(symbols * gains, size, norm="ortho")
        # With the spectrum F Fᴴ, the samples are F (Fᴴ sent + white noise).
        white = self.normal((frames, senders, size), generator, noise_variance)
        for row in range(senders):
            white[:, : row + 1].addcmul_(sent[:, row, None], factor[row, : row + 1].conj())
        heard = white[:, :1] * factor[:senders, 0]
        heard[:, 1:].addcmul_(white[:, 1:], factor[1, 1])
        return Observation(torch.fft.ifft(heard, norm="ortho")[..., :length], gains, noise_variance)

    def in_stream(
        self,
        symbols: Tensor,
        gains: Tensor,
        noise_variance: float,
        generator: torch.Generator,
        points: Tensor,
    ) -> tuple[Observation, Tensor]:
        """A frame between others, whose symbols are drawn from points [2, size].

        The samples cover A's frame and MARGIN symbols on either side. Also gives B's offsets [frames].
        """
        assert self.frame_offsets is not None
        (frames, _, length), device, (lowest, highest) = symbols.shape, symbols.device, self.frame_offsets
        offsets = torch.randint(lowest, highest + 1, (frames,), generator=generator, device=device)
        before = MARGIN + self.pulse.reach + max(-lowest, highest)
        shape = (frames, 2, length + 2 * before)
        labels = torch.randint(points.shape[1], shape, generator=generator, device=device)
        starts = before + torch.stack([torch.zeros_like(offsets), offsets], 1)
        places = starts[..., None] + torch.arange(length, device=device)
        stream = points.expand(frames, -1, -1).gather(2, labels).scatter(2, places, symbols)
        heard = self(stream, gains, noise_variance, generator)
        samples = heard.samples[..., before - MARGIN : before + length + MARGIN]
        foreign = foreign_positions(lowest, highest, length, device).expand(frames, -1)
        return heard.changed(samples=samples, foreign=foreign), offsets

    def whitened(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """The paper's whitened model of a frame between silences: samples = u @ response.T + white noise.

        u [frames, 2 * symbols] holds gain times symbol, of A and B in turn. No stable filter does this, since
        the spectrum is singular, but a short frame's Gram matrix can be factored unless the offset is 0.
        """
        symbols = observation.samples.shape[-1]
        times = (np.arange(symbols)[:, None] + self.delays).ravel()
        gram = self.pulse.autocorrelation(times[:, None] - times)
        if scipy.linalg.eigvalsh(gram, subset_by_index=[0, 0])[0] < 1e-9:
            raise InputError(
                f"The matched filters' outputs over {symbols} symbols are dependent, and cannot be whitened."
            )
        samples = observation.samples.transpose(1, 2).flatten(1).to(torch.complex128)
        # Factored from the far corner, so that each sample depends on present and past symbols only.
        upper = torch.linalg.cholesky(torch.from_numpy(gram).to(samples).flip(0, 1)).flip(0, 1)
        return torch.linalg.solve_triangular(upper, samples.T, upper=True).T, upper.T


def foreign_positions(lowest: int, highest: int, length: int, device: torch.device) -> Tensor:
    """Bool [length]: where B's symbol belongs to another frame, for some offset in the range."""
    positions = torch.arange(length, device=device)
    return (positions < highest) | (positions >= length + lowest)


@functools.lru_cache(maxsize=16)
def _spectral_factor(pulse: Pulse, offset: float, size: int) -> Tensor:
    """Lower triangular [2, 2, size]. Written out, since Cholesky routines refuse a singular matrix."""
    own, cross = pulse.spectrum(0, size).real.clip(min=1e-30), pulse.spectrum(offset, size)
    shared = cross / np.sqrt(own) * (own > 1e-12)
    rest = np.sqrt((own - np.abs(shared) ** 2).clip(min=0))
    with torch.inference_mode(False):
        return torch.from_numpy(np.array([[np.sqrt(own), 0 * own], [shared, rest]]))
