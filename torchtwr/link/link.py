"""The users' side of an experiment: random messages, encoded, modulated and heard by the relay."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchtwr.channels.asynchronous import AsynchronousChannel
from torchtwr.channels.base import Observation
from torchtwr.codes.crc import CRC16
from torchtwr.codes.cyclic import is_cyclic
from torchtwr.codes.turbo import TurboCode
from torchtwr.config.building import Code, build_channel, build_codes
from torchtwr.config.link_schema import LinkSpec
from torchtwr.errors import InputError
from torchtwr.labels import pack, random_bits
from torchtwr.link.seeds import block_generator, fingerprint
from torchtwr.modulation.constellations import Constellation
from torchtwr.modulation.layout import BitLayout
from torchtwr.receivers.offsets import delayed


@dataclass(frozen=True)
class Frames:
    messages: Tensor  # uint8 [frames, users, codewords, k], without a CRC
    codewords: Tensor  # uint8 [frames, users, codewords, n]
    xor_codeword: Tensor  # [frames, codewords, n], with B's word shifted by its frame offset
    observation: Observation
    gains: Tensor  # the true ones; the observation may hold estimates
    offsets: Tensor | None = None  # [frames], B's frame offset

    @property
    def xor_message(self) -> Tensor:
        """What the relay wants, [frames, codewords, k]; with one user, that user's message."""
        return _xor(self.messages)

    def select(self, frames: Tensor | slice) -> "Frames":
        tensors = {name: value[frames] for name, value in vars(self).items() if isinstance(value, Tensor)}
        return Frames(**tensors, observation=self.observation.select(frames))


def _xor(bits: Tensor) -> Tensor:
    return bits[:, 0] if bits.shape[1] == 1 else bits[:, 0] ^ bits[:, 1]


class Link(nn.Module):
    """Draws frames. axis says what a value in dB means: ebn0_db, esn0_db or snr_db."""

    def __init__(self, spec: LinkSpec, axis: str) -> None:
        super().__init__()
        self.spec, self.axis, self.users = spec, axis, spec.users
        self.codes: list[Code] = build_codes(spec)
        sizes = [(code.n, code.k) for code in self.codes]
        if sizes[0] != sizes[-1]:
            raise InputError(f"code and code_b need the same (n, k), but have {sizes[0]} and {sizes[1]}.")
        self.n, self.k = sizes[0]
        self.crc = CRC16(self.k) if getattr(spec.code, "crc", False) else None
        self.k = self.k if self.crc is None else self.crc.payload_bits
        modulation = spec.modulation
        of_b = modulation.labeling if modulation.labeling_b is None else modulation.labeling_b
        labelings = [modulation.labeling, of_b][: self.users]
        points = modulation.points or modulation.type
        self.constellations = [Constellation(points, each) for each in labelings]
        self._parts = nn.ModuleList([*self.codes, *self.constellations])
        # The interleaver is part of the link, so runs with other seeds can be pooled.
        interleaver = block_generator("interleaver", 0, "design") if modulation.interleave else None
        per_bit = modulation.codewords == "per-bit"
        self.layout = BitLayout(self.n, self.constellations[0].bits, per_bit, interleaver)
        self.channel = build_channel(spec)
        self.frame_offsets: tuple[int, int] | None = getattr(self.channel, "frame_offsets", None)
        if self.frame_offsets:
            self._require_shifts_of_codewords(self.frame_offsets)
        self.bits_per_symbol = self.layout.words * self.k / self.layout.symbols
        self.draws_interleavers = getattr(spec.code, "interleaver", None) == "per-frame"
        extras = ["per-frame"] * self.draws_interleavers + ["crc"] * (self.crc is not None)
        coding = [code.fingerprint for code in self.codes] + extras
        channel = spec.channel.identity("powers")
        self.fingerprint = fingerprint(coding, modulation.identity(), channel, spec.powers, axis)

    def _require_shifts_of_codewords(self, offsets: tuple[int, int]) -> None:
        if not all(map(is_cyclic, self.codes)):
            raise InputError(
                "channel.frame_offset needs a cyclic code: the relay hears a cyclic shift of B's word, "
                'and in this code that is no codeword. construction = "euclidean" gives cyclic codes.'
            )
        if self.layout.interleaved or self.layout.padding:
            raise InputError(
                "channel.frame_offset must shift the codeword as it shifts the symbols, "
                "which an interleaver or a padded last symbol prevents. "
                'Use interleave = false, and BPSK or codewords = "per-bit".'
            )
        if 2 * max(map(abs, offsets)) >= self.layout.symbols:
            raise InputError(
                f"channel.frame_offset must stay below half of the frame's {self.layout.symbols} symbols."
            )

    @property
    def device(self) -> torch.device:
        return self.channel.amplitudes.device

    def noise_variance(self, db: float) -> float:
        """N0 = E|n|² at a point of the sweep."""
        total = sum(self.spec.powers)
        signal = {
            "esn0_db": total / self.users,
            "ebn0_db": total / self.users / self.bits_per_symbol,
            "snr_db": 2 * total,
        }
        return signal[self.axis] / 10 ** (db / 10)

    def forward(self, frames: int, db: float, generator: torch.Generator) -> Frames:
        shape = (frames, self.users, self.layout.words, self.k)
        messages = random_bits(shape, generator, self.device)
        permutation = None
        if self.draws_interleavers:
            keys = torch.rand(frames, 1, self.k, generator=generator, device=self.device, dtype=torch.float64)
            permutation = keys.argsort(-1)
        checked = messages if self.crc is None else self.crc.append(messages)
        users = range(self.users)
        codewords = torch.stack([self.encode(checked[:, user], permutation, user) for user in users], 1)
        symbols = torch.stack([self.modulate(codewords[:, user], user) for user in users], 1)
        gains, n0 = self.channel.gains(frames, self.layout.symbols, generator), self.noise_variance(db)
        if isinstance(self.channel, AsynchronousChannel) and self.frame_offsets:
            points = torch.stack([each.points for each in self.constellations])
            heard, offsets = self.channel.in_stream(symbols, gains, n0, generator, points)
            xor_codeword = codewords[:, 0] ^ self.delayed(codewords[:, 1], offsets)
        else:
            heard, offsets, xor_codeword = self.channel(symbols, gains, n0, generator), None, _xor(codewords)
        if error := self.spec.channel.estimation_error:
            estimates, variances = self.channel.estimate(gains, error, generator)
            heard = replace(heard, gains=estimates, gain_errors=variances)
        heard = replace(heard, permutation=permutation)
        return Frames(messages, codewords, xor_codeword, heard, gains, offsets)

    def broadcast(self, words: Tensor, frames: Frames, user: int, generator: torch.Generator) -> Observation:
        """The relay sends with A's labeling over the user's gains, which both of them know equally well."""
        known, own = frames.observation, slice(user, user + 1)
        symbols = self.modulate(words).unsqueeze(1)
        heard = self.channel(symbols, frames.gains[:, own], known.noise_variance, generator)
        gains, errors = known.gains[:, own], known.gain_errors[own]
        return replace(heard, gains=gains, gain_errors=errors, permutation=known.permutation)

    def delayed(self, words: Tensor, offsets: Tensor) -> Tensor:
        """Words [frames, codewords, n] shifted cyclically by whole symbols [frames]."""
        return delayed(words, offsets * (self.n // self.layout.symbols))

    def encode(self, messages: Tensor, permutation: Tensor | None = None, user: int = 0) -> Tensor:
        """[frames, codewords, k] to [frames, codewords, n]."""
        code = self.codes[user % len(self.codes)]
        return code.encode(messages, permutation) if isinstance(code, TurboCode) else code.encode(messages)

    def modulate(self, codewords: Tensor, user: int = 0) -> Tensor:
        """[frames, codewords, n] to complex [frames, symbols]."""
        labels = pack(self.layout.to_symbols(codewords))
        return self.constellations[user].points.expand(len(labels), -1).gather(1, labels)
