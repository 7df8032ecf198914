"""Remembering the result for one argument."""

from collections.abc import Callable
from typing import Generic, TypeVar

Key = TypeVar('Key')
Value = TypeVar('Value')


class Latest(Generic[Key, Value]):
    """An iteration asks several questions about each reduced system, and never goes back to an earlier one."""

    def __init__(self) -> None:
        self._known: dict[Key, Value] = {}

    def get(self, key: Key, compute: Callable[[Key], Value]) -> Value:
        known = self._known
        if key not in known:
            self._known = known = {key: compute(key)}
        return known[key]
