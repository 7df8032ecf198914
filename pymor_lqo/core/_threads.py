"""The number of BLAS threads.

Work on small matrices alternates between NumPy's and SciPy's OpenBLAS. Their two pools of spinning threads then fight
for the cores, so it runs on one thread; `benchmarks/run.py threads` measures the gain. Large work gets them back.
The setting belongs to the process, so the wishes of all Python threads are kept in one place.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

_LARGE = 2e8  # operations from which threads gain more than waking them costs

_lock = threading.Lock()
_wishes: dict[int, list[bool]] = {}  # for each Python thread, a stack of whether it wants one BLAS thread
_limit: ExitStack | None = None  # which restores the threads when it is closed


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api='openblas')


def _follow_wishes() -> None:
    global _limit
    wanted = any(stack[-1] for stack in _wishes.values())
    if wanted and _limit is None:
        _limit = ExitStack()
        _limit.enter_context(_pools().limit(limits=1))
    elif not wanted and _limit is not None:
        _limit.close()
        _limit = None


@contextmanager
def _wish(single: bool) -> Iterator[None]:
    thread = threading.get_ident()
    with _lock:
        _wishes.setdefault(thread, []).append(single)
        _follow_wishes()
    try:
        yield
    finally:
        with _lock:
            _wishes[thread].pop()
            if not _wishes[thread]:
                del _wishes[thread]
            _follow_wishes()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread, as a context or as a decorator."""
    with _wish(True):
        yield


def threads_for(operations: float) -> AbstractContextManager[None]:
    """Give BLAS the threads that it had before, if the work is large."""
    return _wish(False) if operations >= _LARGE else nullcontext()
