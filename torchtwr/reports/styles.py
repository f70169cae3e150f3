"""The colour, line and marker of each series, for any library to draw."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from torchtwr._util.palette import COLOURS, DASHES, MARKERS

# A comma outside brackets, an earlier iteration, or the folder that pooling adds.
_VARIANT = re.compile(r", (?![^(]*\))| (?=\(iteration \d+\)|\[)")


class Style(NamedTuple):
    colour: str
    dash: str
    marker: str


def receiver_and_variant(label: str) -> tuple[str, str]:
    """
    >>> receiver_and_variant("Viterbi (5, 7), 16 survivors")
    ('Viterbi (5, 7)', '16 survivors')
    """
    receiver, *variant = _VARIANT.split(label, maxsplit=1)
    return receiver, "".join(variant)


def styles(labels: Sequence[str], first: int = 0) -> list[Style]:
    """A colour for each receiver, a line for each variant, and a marker for each series, for print in grey.

    The variants of a lone receiver get colours too. first: how many colours and markers are taken already.
    """
    parts = [receiver_and_variant(label) for label in labels]
    variants_of: dict[str, list[str]] = defaultdict(list)
    for receiver, variant in parts:
        variants_of[receiver].append(variant)
    receivers, variants = list(variants_of), list(dict.fromkeys(variant for _, variant in parts))
    found = []
    for number, (receiver, variant) in enumerate(parts):
        colour = first + (receivers.index(receiver) if len(receivers) > 1 else number)
        # A variant has the same line at every receiver, as long as there are lines enough.
        dash = (variants if len(variants) <= len(DASHES) else variants_of[receiver]).index(variant)
        marker = list(MARKERS)[(first + number) % len(MARKERS)]
        found.append(Style(COLOURS[colour % len(COLOURS)], list(DASHES)[dash % len(DASHES)], marker))
    return found
