"""What a receiver's decoder sees of the two users' bits.

A mapping sorts the pairs of points into classes, and reads a class number as digits, each of which is one
position of one word for the decoder. Beliefs on the decoder's side are LLRs [frames, words, n] for
binary digits, and log-probabilities [frames, words, n, q] otherwise.
"""

import torch
from torch import Tensor, nn

from torchtwr._util import labels
from torchtwr._util.modules import own_copy
from torchtwr.modulation.layout import BitLayout
from torchtwr.ops.demapping import digit_extrinsics, joint_prior, marginalise
from torchtwr.ops.weighting import weighted


class LabelMapping(nn.Module):
    """strategy: joint (both users' bits at once), xor (their XOR), parallel or successive (each alone)."""

    class_of_pair: Tensor
    members: Tensor
    xor_members: Tensor
    b_members: Tensor

    def __init__(
        self,
        strategy: str,
        users: int,
        layout: BitLayout,
        *,
        whole_symbols: bool = False,
        exact: bool = True,
        backend: str = "auto",
    ) -> None:
        """whole_symbols: the joint decoder takes the detector's belief about each symbol as it is."""
        super().__init__()
        self.layout = own_copy(layout)
        self.whole_symbols = whole_symbols
        self.exact = exact
        self.backend = backend
        self.separate = users == 2 and strategy in ("parallel", "successive")
        pairs = torch.arange(1 << users * layout.levels)
        if self.separate or self.whole_symbols:
            classes, self.q = pairs, len(pairs) if self.whole_symbols else 2
        elif strategy == "joint":
            by_level = labels.unpack(pairs, users * layout.levels).unflatten(1, (users, -1)).transpose(1, 2)
            classes, self.q = labels.pack(by_level.flatten(1)), 1 << users
        else:
            classes, self.q = labels.xor_of_users(pairs, layout.levels), 2
        self.register_buffer("class_of_pair", classes, persistent=False)
        self.register_buffer("members", labels.members_of(classes), persistent=False)

        bits_per_user = max(1, labels.label_bits(self.q) // users)
        xor_bits = labels.unpack(labels.xor_of_users(torch.arange(self.q), bits_per_user), bits_per_user)
        bits_of_b = labels.unpack(torch.arange(self.q) >> bits_per_user, bits_per_user)
        for name, bits in (("xor_members", xor_bits), ("b_members", bits_of_b)):
            self.register_buffer(name, bits.T.argsort(stable=True).reshape(-1, self.q // 2), persistent=False)
        self._pairs_are_classes = torch.equal(classes, pairs)

    def to_decoder(self, likelihoods: Tensor, priors: Tensor | None, weights: Tensor | None = None) -> Tensor:
        """The decoder's input, from likelihoods [frames, symbols, classes], priors of `to_detector` and
        weights [digits, 1]."""
        if self.whole_symbols:
            return weighted(likelihoods, weights).unsqueeze(1)
        width = 1 if self.q == 2 else self.q
        digits = digit_extrinsics(likelihoods, width, priors, exact=self.exact, backend=self.backend)
        digits = weighted(digits, weights).squeeze(-1)
        return self.layout.to_words_of_both(digits) if self.separate else self.layout.to_words(digits)

    def to_detector(self, beliefs: Tensor) -> Tensor:
        """The decoder's beliefs to priors [frames, symbols, digits, q or 1]. The padding is known."""
        if self.whole_symbols:
            return beliefs.transpose(1, 2)
        if self.q > 2:
            certain_zero = labels.LOG_ZERO * torch.arange(self.q, device=beliefs.device).clamp(max=1)
            return self.layout.to_symbols(beliefs, certain_zero)
        if self.separate:
            return self.layout.to_symbols_of_both(beliefs, -labels.LOG_ZERO).unsqueeze(-1)
        return self.layout.to_symbols(beliefs, beliefs.new_full((), -labels.LOG_ZERO)).unsqueeze(-1)

    def first_priors(self, like: Tensor) -> Tensor | None:
        """What is known before any decoding: the padding, if there is any. like: [frames, ...]."""
        if not self.layout.padding:
            return None
        shape = (len(like), self.layout.words * (2 if self.separate else 1), self.layout.n)
        return self.to_detector(like.real.new_zeros(shape if self.q == 2 else (*shape, self.q)))

    def pair_prior(self, priors: Tensor) -> Tensor:
        """Priors of the digits to log-probabilities of the pairs, [frames, symbols, pairs]."""
        classes = joint_prior(labels.from_llr(priors[..., 0]) if self.q == 2 else priors)
        if self._pairs_are_classes:
            return classes
        return classes.gather(-1, self.class_of_pair.expand(*classes.shape[:-1], -1))

    def xor_llr(self, beliefs: Tensor, exact: bool = True) -> Tensor:
        """The decoder's beliefs to LLRs of the XOR bits, [frames, codewords, positions].

        exact: a bit's belief is a sum over the labels, and not their maximum.
        """
        if self.q == 2:
            return labels.llr_of_xor(*beliefs.chunk(2, 1)) if self.separate else beliefs
        return self._bit_llr(beliefs, self.xor_members, exact)

    def llr_of_b(self, beliefs: Tensor, exact: bool = True) -> Tensor:
        """The same for B's own bits, which the xor strategy does not have."""
        return beliefs.chunk(2, 1)[1] if self.separate else self._bit_llr(beliefs, self.b_members, exact)

    def _bit_llr(self, beliefs: Tensor, members: Tensor, exact: bool) -> Tensor:
        sums = marginalise(beliefs, members, exact=exact, backend=self.backend)
        return labels.to_llr(sums.unflatten(-1, (-1, 2))).transpose(2, 3).contiguous().flatten(1, 2)
