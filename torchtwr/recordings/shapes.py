"""Telling which axis of an array is which, without guessing."""

from collections.abc import Iterator, Mapping

import numpy as np

from torchtwr.recordings.reading import Contents

# Frames last is every axis in reverse, which is how MATLAB lays out the same memory.
ORDERS = ("frames-first", "frames-last")
Shapes = Mapping[str, tuple[int, ...]]
Reading = tuple[str, np.ndarray]


def readings(array: np.ndarray, shapes: Shapes, order: str) -> Iterator[Reading]:
    """The array in each of the named shapes that it fits, axes of length 1 aside. order: "" allows both."""
    for name, shape in shapes.items():
        for each, turned in zip(ORDERS, (array, array.T), strict=True):
            if order in ("", each) and turned.squeeze().shape == tuple(size for size in shape if size != 1):
                yield f"{name}, {each}", turned.reshape(shape)


def only_reading(
    contents: Contents, key: str, array: np.ndarray, found: list[Reading], needed: str
) -> np.ndarray:
    """Readings that come to the same values count as one."""
    shape = list(array.shape)
    if not found:
        order = f" with axes = {contents.text('axes')}" if contents.has("axes") else ""
        raise contents.problem(key, f"found shape {shape}{order}. Needed: {needed}.")
    for name, other in found[1:]:
        if not np.array_equal(other, found[0][1]):
            fix = f"Say which with --axes or the key 'axes': {' or '.join(ORDERS)}."
            if contents.has("axes"):
                fix = f"Give it every axis: {list(found[0][1].shape)} or {list(other.shape)}, frames first."
            raise contents.problem(key, f"shape {shape} can be read as ({found[0][0]}) or as ({name}). {fix}")
    return found[0][1]


def arranged(contents: Contents, key: str, shapes: Shapes, what: str, flat: bool = False) -> np.ndarray:
    """A key's array in the one of the named shapes that it has. flat: only the values' order matters."""
    options = {str([size for size in shape if size != 1] or [1]): name for name, shape in shapes.items()}
    needed = f"{what}, shaped " + " or ".join(f"{shape} ({name})" for shape, name in options.items())
    array = contents.numbers(key, needed)
    order = contents.text("axes")
    found = list(readings(array, shapes, order))
    if order:  # axes of length 1 then tell a gain per frame from one per symbol
        spelled_out = array.shape if order == ORDERS[0] else array.shape[::-1]
        found = [each for each in found if each[1].shape == spelled_out] or found
    if flat:
        found = [(name, values.ravel()) for name, values in found]
    return only_reading(contents, key, array, found, needed)
