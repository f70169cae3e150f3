"""One change to every tensor in a record, such as choosing frames or moving to a device."""

import copy
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any

from torch import Tensor


def mapped(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a tensor, or of a dataclass, dict or list that holds some. No check runs again."""
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, dict):
        return {key: mapped(each, change) for key, each in value.items()}
    if isinstance(value, list):
        return [mapped(each, change) for each in value]
    if is_dataclass(value):
        value = copy.copy(value)
        vars(value).update(mapped(vars(value), change))
    return value


def cloned(value: Any) -> Any:
    """For a user's part, which may edit its input."""
    return mapped(value, Tensor.clone)
