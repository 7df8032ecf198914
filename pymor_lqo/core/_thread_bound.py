"""Objects that only the thread that made them can free.

SciPy's SuperLU notes its memory for each thread, and loses it if another thread drops the factors. A user's thread may
end long before its factors do, so a thread of ours that stays makes and drops them for it.
"""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Generic, TypeVar

T = TypeVar('T')
_Jobs = SimpleQueue[Callable[[], None]]

_idle: list[_Jobs] = []
_left_for_main: list[object] = []
if hasattr(os, 'register_at_fork'):
    os.register_at_fork(after_in_child=_idle.clear)


class ThreadBound(Generic[T]):
    def __init__(self, make: Callable[[], T]) -> None:
        self._box: list[T] = []
        self._jobs: _Jobs | None = None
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

        self._jobs = _idle_thread()
        self._jobs.put(job)
        error = outcome.get()
        _idle.append(self._jobs)
        if error is not None:
            raise error

    @property
    def value(self) -> T:
        return self._box[0]

    def __del__(self) -> None:
        if self._jobs is not None:
            self._jobs.put(self._box.clear)
        elif not _is_main():
            _left_for_main.append(self._box)


def _is_main() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def _idle_thread() -> _Jobs:
    try:
        return _idle.pop()
    except IndexError:
        jobs: _Jobs = SimpleQueue()
        threading.Thread(target=_serve, args=(jobs,), name='pymor_lqo factorizations', daemon=True).start()
        return jobs


def _serve(jobs: _Jobs) -> None:
    while True:
        jobs.get()()
