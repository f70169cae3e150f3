"""The users' side: random messages, encoded, modulated and heard by the relay."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchtwr._util.errors import InputError, require_choice, require_count, require_type
from torchtwr._util.fingerprints import Description, describe, fingerprint
from torchtwr._util.labels import delayed, pack, random_bits
from torchtwr._util.modules import is_built_in, is_ours, own_copy
from torchtwr.channels import multipath  # noqa: F401  (it enters CHANNEL_CLASSES)
from torchtwr.channels.asynchronous import AsynchronousChannel
from torchtwr.channels.base import CHANNEL_CLASSES, Channel
from torchtwr.channels.memoryless import FlatChannel
from torchtwr.channels.observation import Observation
from torchtwr.codes.crc import CRC16
from torchtwr.codes.cyclic import is_cyclic
from torchtwr.codes.messages import checked_bits, numeric_tensor
from torchtwr.codes.properties import Code, require_code
from torchtwr.codes.turbo import TurboCode
from torchtwr.link.frames import Frames, xor_of
from torchtwr.link.seeds import block_generator, checked_generator
from torchtwr.modulation.constellations import Constellation, as_constellation, spun
from torchtwr.modulation.layout import BitLayout
from torchtwr.modulation.pilots import Pilots
from torchtwr.specs.channels import ChannelSettings
from torchtwr.specs.combinations import link_problems, refuse
from torchtwr.specs.fields import AXES, PilotSettings, plain
from torchtwr.specs.link import LinkSpec

# Beyond this the noise variance leaves the range of float32.
MAX_DB = 300
_MODULATION_DEFAULTS = {"labeling": "gray", "codewords": "one", "interleave": False}
BY_HAND = "Build each one yourself, and give Curve(receiver, link, family=..., values={key: value})."


class Link(nn.Module):
    """Draws frames: y = hA xA + hB xB + n, or the same for one user.

    Args:
        code, code_b: A's code, and B's if it has another of the same n and k.
        modulation, modulation_b: a name or a Constellation.
        channel: by default a FlatChannel.
        codewords: "one" per frame, or "per-bit", one on each bit level of the symbols.
        interleave: shuffle each bit level, equally at both users.
        spin_deg: B turns its symbol i by i times this, so that no phase is bad for a whole frame.
        pilot_spacing: a pair of pilots starts at this spacing in symbols, and there is one at both ends.
        preamble: the number of known symbols first. With any known symbols, A's phase is random too.
        axis: what a value in dB means: "ebn0_db", "esn0_db" or "snr_db".
        crc: the last 16 message bits are a CRC.
        interleaver: "per-frame" draws a turbo code's permutation for each frame.

    >>> from torchtwr import FlatChannel, Link, regular_code
    >>> link = Link(regular_code(96), "qpsk", FlatChannel(phase_deg=45))
    >>> link(8, 5.0).observation.samples.shape  # 8 frames at Eb/N0 = 5 dB
    torch.Size([8, 48])
    """

    derived_arguments = ("seed_key", "_parts")

    def __init__(
        self,
        code: Code,
        modulation: str | Constellation = "bpsk",
        channel: Channel | None = None,
        *,
        users: int = 2,
        code_b: Code | None = None,
        modulation_b: str | Constellation | None = None,
        codewords: str = "one",
        interleave: bool = False,
        spin_deg: float = 0.0,
        pilot_spacing: int | None = None,
        preamble: int = 0,
        axis: str = "ebn0_db",
        crc: bool = False,
        interleaver: str = "fixed",
    ) -> None:
        super().__init__()
        channel = FlatChannel() if channel is None else _as_channel(channel)
        require_type("channel", channel, Channel)
        require_choice("users", users, (1, 2))
        require_choice("codewords", codewords, ("one", "per-bit"))
        require_choice("axis", axis, AXES)
        require_choice("interleaver", interleaver, ("fixed", "per-frame"))
        for name, flag in (("interleave", interleave), ("crc", crc)):
            require_choice(name, flag, (False, True))
        if not isinstance(spin_deg := plain(spin_deg), int | float) or not math.isfinite(spin_deg):
            raise InputError(f"spin_deg must be a number, but got {spin_deg!r:.60}.")
        self.spin_deg = float(spin_deg)
        self.axis, self.users, self.codewords = axis, int(users), codewords
        self.draws_interleavers, self.has_modulation_b = interleaver == "per-frame", modulation_b is not None

        codes = [code] if code_b is None or code_b is code else [code, code_b]
        for each in codes:
            require_code(each)
        self.codes: list[Code] = [own_copy(each) for each in codes]
        sizes = [(each.n, each.k) for each in codes]
        if sizes[0] != sizes[-1]:
            raise InputError(f"code and code_b need the same (n, k), but have {sizes[0]} and {sizes[1]}.")
        self.n, self.k = sizes[0]
        self.crc = CRC16(self.k) if crc else None
        self.k = self.k if self.crc is None else self.crc.payload_bits

        of_b = modulation if modulation_b is None else modulation_b
        self.constellations = [as_constellation(each) for each in (modulation, of_b)[:users]]
        if len(points := {each.size for each in self.constellations}) > 1:
            raise InputError(f"Both users need as many points, but they have {sorted(points)}.")
        of_a = self.constellations[0]
        is_named = isinstance(of_a.spec.points, str) and isinstance(of_a.spec.labeling, str)
        # If the points are learned: the named constellation and labeling that they are measured beside.
        self.named_points: tuple[Any, Any] | None = of_a.spec[:2] if is_named and of_a.learn else None
        self._parts = nn.ModuleList([*self.codes, *self.constellations])
        # The interleaver is part of the link, so runs with other seeds can be pooled.
        shuffling = block_generator("interleaver", 0, "design") if interleave else None
        self.layout = BitLayout(self.n, self.constellations[0].bits, codewords == "per-bit", shuffling)
        known = PilotSettings.checked(pilot_spacing=pilot_spacing, preamble=preamble)
        self.pilots = Pilots(self.layout.symbols, self.users, known.pilot_spacing, known.preamble)
        self.bits_per_symbol = self.layout.words * self.k / self.pilots.symbols

        self.channel = channel.for_users(users)
        refuse(link_problems(self.spec))
        if self.frame_offsets:
            self._require_shifts_of_codewords(self.frame_offsets)

    def set_points(self, points: Tensor, named: tuple[str, str]) -> None:
        """Takes learned points [1 or users, size], complex and by label."""
        of_b = Constellation(points[1].tolist()) if len(points) > 1 else None
        fixed = self.replace(modulation=Constellation(points[0].tolist()), modulation_b=of_b)
        self.constellations, self.has_modulation_b = fixed.constellations, fixed.has_modulation_b
        self._parts, self.named_points = nn.ModuleList([*self.codes, *self.constellations]), named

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

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # The channel stays the caller's own object until the link moves, since another link may share it.
        if fn(self.channel.amplitudes) is not self.channel.amplitudes:
            self.channel = own_copy(self.channel)
        return super()._apply(fn, recurse)

    @property
    def device(self) -> torch.device:
        return self.channel.amplitudes.device

    @property
    def frame_offsets(self) -> tuple[int, int] | None:
        return self.channel.settings.frame_offsets

    def noise_variance(self, db: float) -> float:
        """N0 = E|n|² at a point of the axis."""
        if not isinstance(db := plain(db), int | float) or not abs(db) <= MAX_DB:
            raise InputError(f"db must be a number within ±{MAX_DB}, but got {db!r:.60}.")
        total = sum(self.channel.powers)
        signal = {
            "esn0_db": total / self.users,
            "ebn0_db": total / self.users / self.bits_per_symbol,
            "snr_db": 2 * total,
        }
        return signal[self.axis] / 10 ** (db / 10)

    def forward(self, frames: int, db: float, generator: torch.Generator | None = None) -> Frames:
        """A batch of frames with random messages. Without a generator, torch's global seed decides them."""
        frames = require_count("frames", plain(frames), 0, 2**31)
        n0, generator = self.noise_variance(db), checked_generator(generator, self.device)
        messages = random_bits((frames, self.users, self.layout.words, self.k), generator, self.device)
        permutation = None
        if self.draws_interleavers:
            shape = (frames, 1, self.codes[0].k)
            keys = torch.rand(shape, generator=generator, device=self.device, dtype=torch.float64)
            permutation = keys.argsort(-1)
        codewords, symbols = self.encoded_and_sent(messages, permutation)
        gains = self.channel.gains(frames, self.pilots.symbols, generator)
        if self.pilots.known:  # so that no estimator profits from knowing that A's phase is 0
            gains = gains * self.channel.normal((frames, 1, 1), generator).sgn()
        if isinstance(self.channel, AsynchronousChannel) and self.frame_offsets:
            points = torch.stack([each.points for each in self.constellations])
            heard, offsets = self.channel.in_stream(symbols, gains, n0, generator, points)
            xor_codeword = codewords[:, 0] ^ self.delayed(codewords[:, 1], offsets)
        else:
            heard, offsets, xor_codeword = self._heard(symbols, gains, n0, generator), None, xor_of(codewords)
        if error := self.channel.estimation_error:
            estimates, variances = self.channel.estimate(gains, error, generator)
            heard = heard.changed(gains=estimates, gain_errors=variances)
        return Frames(
            messages, codewords, xor_codeword, heard.changed(permutation=permutation), gains, n0, offsets
        )

    def transmit(self, messages: Tensor | ArrayLike, permutation: Tensor | None = None) -> Tensor:
        """Bits [frames, users, codewords, k] to unit-energy symbols [frames, users, symbols], pilots too."""
        bits = numeric_tensor(messages, "messages")
        if bits.shape[1:] != (self.users, self.layout.words, self.k):
            raise InputError(
                f"messages must have shape [frames, {self.users}, {self.layout.words}, {self.k}] "
                f"(frames, users, codewords, k), but got {list(bits.shape)}."
            )
        if self.draws_interleavers and permutation is None:
            raise InputError('With interleaver = "per-frame", give the permutations, [frames, 1, k].')
        return self.encoded_and_sent(checked_bits(bits.to(self.device)), permutation)[1]

    def encoded_and_sent(self, messages: Tensor, permutation: Tensor | None) -> tuple[Tensor, Tensor]:
        """The codewords and symbols of both users."""
        checked, users = messages if self.crc is None else self.crc.append(messages), range(self.users)
        if len(self.codes) == 1 and permutation is None and is_ours(self.encode):  # one call is quicker
            codewords = self.encode(checked.flatten(0, 1)).unflatten(0, checked.shape[:2])
        else:
            codewords = torch.stack([self.encode(checked[:, user], permutation, user) for user in users], 1)
        symbols = torch.stack([self.modulate(codewords[:, user], user) for user in users], 1)
        return codewords, self.pilots.insert(spun(symbols, self.spin_deg, self.layout.symbols))

    def _heard(self, symbols: Tensor, gains: Tensor, n0: float, generator: torch.Generator) -> Observation:
        # A user's channel may edit the gains, which the frames keep.
        heard = self.channel(symbols, gains if is_built_in(self.channel) else gains.clone(), n0, generator)
        require_type(f"The result of {type(self.channel).__name__}.forward", heard, Observation)
        if (
            self.channel.estimation_error
            and not is_ours(self.channel.forward)
            and not torch.equal(heard.gains, gains)
        ):
            raise InputError(
                "With estimation_error a channel's forward must report the gains that it was given."
            )
        return heard

    def broadcast(self, words: Tensor, frames: Frames, user: int, generator: torch.Generator) -> Observation:
        """The relay sends with A's labeling over the user's gains, which both of them know equally well."""
        known, own = frames.observation, slice(user, user + 1)
        symbols = self.pilots.insert(self.modulate(words).unsqueeze(1))
        heard = self._heard(symbols, frames.gains[:, own], frames.noise_variance, generator)
        if self.channel.estimation_error:
            heard = heard.changed(gains=known.gains[:, own], gain_errors=known.gain_errors[own])
        return heard.changed(permutation=known.permutation)

    def delayed(self, words: Tensor, offsets: Tensor) -> Tensor:
        """Words [frames, codewords, n] shifted cyclically by whole symbols [frames]."""
        return delayed(words, offsets * (self.n // self.layout.symbols))

    def pairs(self, codewords: Tensor) -> Tensor:
        """[frames, users, codewords, n] to the pair of points that each symbol sends, [frames, symbols]."""
        return pack(torch.cat([self.layout.to_symbols(user) for user in codewords.unbind(1)], 2))

    def encode(self, messages: Tensor, permutation: Tensor | None = None, user: int = 0) -> Tensor:
        """[frames, codewords, k] to [frames, codewords, n]."""
        code = self.codes[user % len(self.codes)]
        return code.encode(messages, permutation) if isinstance(code, TurboCode) else code.encode(messages)

    def modulate(self, codewords: Tensor, user: int = 0) -> Tensor:
        """[frames, codewords, n] to complex [frames, symbols]."""
        labels = pack(self.layout.to_symbols(codewords))
        return self.constellations[user].points.expand(len(labels), -1).gather(1, labels)

    @property
    def spec(self) -> LinkSpec:
        """The arguments that build it as it is now."""
        return LinkSpec(
            code=self.codes[0],
            modulation=self.constellations[0],
            channel=self.channel,
            users=self.users,
            code_b=self.codes[1] if len(self.codes) > 1 else None,
            modulation_b=self.constellations[-1] if self.has_modulation_b else None,
            codewords=self.codewords,
            interleave=self.layout.interleaved,
            spin_deg=self.spin_deg,
            pilot_spacing=self.pilots.spacing,
            preamble=self.pilots.preamble,
            axis=self.axis,
            crc=self.crc is not None,
            interleaver="per-frame" if self.draws_interleavers else "fixed",
        )

    def replace(self, **changes: Any) -> "Link":
        """A new link with other arguments, or other keys of them such as `**{"channel.phase_deg": 45}`.

        >>> from torchtwr import FlatChannel, Link, regular_code
        >>> link = Link(regular_code(96), "qpsk").replace(channel=FlatChannel(10))
        >>> link.channel.phase_deg, link.constellations[0].size
        (10.0, 4)
        """
        if not is_built_in(self):
            raise InputError(f"This link cannot be built again, since it has code of your own. {BY_HAND}")
        of_tables = [key.partition(".") for key in changes if "." in key]
        for table in {table for table, _, key in of_tables if key not in vars(self.spec)}:
            part = changes.get(table, getattr(self.spec, table, None))
            if isinstance(part, Channel | Constellation) and not _is_as_built(part):
                raise InputError(
                    f"No options describe this {type(part).__name__}, so it cannot be built with others. "
                    f'Give the {table}s: {{"{table}": {{1: a, 2: b}}}}.'
                )
        spec = self.spec.replace(**changes)
        link = Link(**vars(spec)).to(self.device)
        if spec.modulation is self.constellations[0]:
            link.named_points = self.named_points
        return link

    @property
    def modulation_options(self) -> dict[str, Any]:
        of_a, of_b = self.constellations[0].spec.options, self.constellations[-1].spec.options
        differing = {
            f"{key}_b": value for key, value in of_b.items() if key == "labeling" or value != of_a.get(key)
        }
        arrangement = {"codewords": self.codewords, "interleave": self.layout.interleaved}
        optional = {key: getattr(self.spec, key) for key in ("spin_deg", "pilot_spacing", "preamble")}
        arrangement |= {key: value for key, value in optional.items() if value}
        if self.named_points and not self.constellations[0].learn:
            arrangement["beside"] = " ".join(self.named_points)
        return of_a | (differing if self.has_modulation_b else {}) | arrangement

    @property
    def seed_key(self) -> str:
        """The fingerprint of the arguments, which seeds the frames. It leaves out one's own channel."""
        extras = ["per-frame"] * self.draws_interleavers + ["crc"] * (self.crc is not None)
        modulation = {
            key: value
            for key, value in self.modulation_options.items()
            if value != _MODULATION_DEFAULTS.get(key)
        }
        coding, channel = [code.fingerprint for code in self.codes] + extras, self.channel
        return fingerprint(coding, modulation, channel.settings.identity("powers"), channel.powers, self.axis)

    @property
    def fingerprint(self) -> str:
        """Equal for links that draw the same frames, as far as their arguments and attributes tell."""
        own = self.own_parts()
        return fingerprint(self.seed_key, own) if own else self.seed_key

    def own_parts(self) -> Description:
        """Of what is not as torchtwr builds it from the arguments, and so is missing in the seed key."""
        has_our_codes = all(is_ours(type(code)) for code in self.codes)
        parts = [self.channel, *self.constellations]
        if is_built_in(self) and has_our_codes and all(map(_is_as_built, parts)):
            return {}
        return describe(self, "link")


def _as_channel(channel: Channel | ChannelSettings) -> Channel:
    if not isinstance(channel, ChannelSettings):
        return channel
    require_choice("channel.type", channel.type, list(CHANNEL_CLASSES))
    return CHANNEL_CLASSES[channel.type](**{key: value for key, value in channel if key != "type"})


def _is_as_built(part: Any) -> bool:
    """Whether a channel or constellation is ours, and its options still describe it."""
    if not is_ours(type(part)):
        return False
    if isinstance(part, Constellation):
        rebuilt: nn.Module = Constellation(*part.spec[:2])
    else:
        rebuilt = _as_channel(part.settings).for_users(part.users)
    return describe(part, "") == describe(rebuilt, "")
