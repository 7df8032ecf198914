"""Objects that only the thread that made them can free.

SciPy's SuperLU notes its memory for each thread, and loses it if another thread drops the factors. A user's thread may
end long before its factors do, so a thread of ours that stays makes and drops them for it.
"""

import atexit
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Generic, TypeVar

T = TypeVar('T')


class _Helper(threading.Thread):
    """Runs jobs until it gets `None`."""

    def __init__(self) -> None:
        super().__init__(name='pymor_lqo factorizations', daemon=True)
        self.jobs = SimpleQueue[Callable[[], None] | None]()
        self.start()

    def run(self) -> None:
        for job in iter(self.jobs.get, None):
            job()


_idle: list[_Helper] = []
_left_for_main: list[object] = []


def _end_helpers() -> None:
    """A fork or an exit destroys the state of all other threads, and SciPy then fails on the notes of living ones."""
    with suppress(IndexError):
        while helper := _idle.pop():
            helper.jobs.put(None)
            helper.join()


atexit.register(_end_helpers)
if hasattr(os, 'register_at_fork'):
    os.register_at_fork(before=_end_helpers)


class ThreadBound(Generic[T]):
    def __init__(self, make: Callable[[], T]) -> None:
        self._box: list[T] = []
        self._helper: _Helper | None = None
        if _is_main():
            _left_for_main.clear()
            self._box.append(make())
            return
        box, outcome = self._box, SimpleQueue[BaseException | None]()

        def job() -> None:
            try:
                box.append(make())
                outcome.put(None)
            except BaseException as error:
                outcome.put(error)

        self._helper = _idle_helper()
        self._helper.jobs.put(job)
        error = outcome.get()
        _idle.append(self._helper)
        if error is not None:
            raise error

    @property
    def value(self) -> T:
        return self._box[0]

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if self._helper is not None:
            self._helper.jobs.put(self._box.clear)
        elif not is_finalizing() and not _is_main():  # At the exit, the functions of this module may be gone.
            _left_for_main.append(self._box)


def _is_main() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def _idle_helper() -> _Helper:
    try:
        return _idle.pop()
    except IndexError:
        return _Helper()
