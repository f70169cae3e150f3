"""Points in dB as people type them: lists, MATLAB's ranges, and decimal commas by mistake."""

import math
import re
from itertools import pairwise

from torchtwr._util.errors import InputError

_MAX_POINTS = 10_000


def parse_points(text: str) -> list[float]:
    """
    >>> parse_points("-2,0.5,3"), parse_points("1:0.5:2")
    ([-2.0, 0.5, 3.0], [1.0, 1.5, 2.0])
    """
    refuse_decimal_commas(text)
    try:
        numbers = [float(part) for part in text.split(":" if ":" in text else ",")]
    except ValueError:
        numbers = []
    if not numbers or not all(map(math.isfinite, numbers)) or text.count(":") > 2:
        raise InputError(
            f"Points are numbers between commas, as in -2,0.5,3, or START:STEP:STOP, as in 1:0.5:4; "
            f"got {text!r}"
        )
    if ":" not in text:
        return numbers
    start, step, stop = numbers if len(numbers) == 3 else (numbers[0], 1, numbers[1])
    steps = (stop - start) / step + 1e-9 if step else 0
    if not 1 <= steps < _MAX_POINTS:
        raise InputError(f"The range {text!r} must be START:STEP:STOP, with 2 to {_MAX_POINTS:,} points")
    # Rounded, so that 0:0.1:1 has the very point that 0.3 names.
    return [round(start + step * index, 10) for index in range(int(steps) + 1)]


def refuse_decimal_commas(text: str) -> None:
    """Whole numbers that go up and down, and whose spacing or repeats pair them, were meant as decimals."""
    if not re.fullmatch(r"\s*[-+]?\d{1,9}(\s*,\s*[-+]?\d{1,9})+\s*,?\s*", text):
        return
    numbers = [int(each) for each in re.findall(r"[-+]?\d+", text)]
    is_sorted = len({(later > earlier) - (later < earlier) for earlier, later in pairwise(numbers)}) == 1
    groups = re.split(r",\s+", text.strip())
    is_spaced_in_pairs = len(groups) > 1 and max(group.strip(",").count(",") for group in groups) == 1
    repeats = len(groups) == 1 and len(numbers) > 2 and len(set(numbers)) < len(numbers)
    if re.search(r",0\d", text) or (not is_sorted and (is_spaced_in_pairs or repeats)):
        raise InputError(
            f"The points {text.strip()!r} seem to have decimal commas. Write them like 0.5, 1, 1.5"
        )
