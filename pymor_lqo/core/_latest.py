"""Remembering the result for one argument."""

from collections.abc import Callable
from typing import Generic, TypeVar

Key = TypeVar('Key')
Value = TypeVar('Value')


class Latest(Generic[Key, Value]):
    """A cache with one entry, for callers that ask several questions about one thing, and seldom go back."""

    def __init__(self) -> None:
        self._known: dict[Key, Value] = {}

    def get(self, key: Key, compute: Callable[[Key], Value]) -> Value:
        known = self._known
        if key not in known:
            self._known = known = {}  # The old value may take much memory, so it goes first.
            known[key] = compute(key)
        return known[key]

    def clear(self) -> None:
        self._known = {}
