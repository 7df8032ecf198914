"""The number of BLAS threads.

Work on small matrices alternates between NumPy's and SciPy's OpenBLAS. Their two pools of spinning threads then fight
for the cores, so it runs on one thread; `benchmarks/run.py threads` measures the gain. Large work gets them back.

The setting belongs to the process, and threadpoolctl lets only the Python thread that changed it change it back. So
one Python thread at a time owns the setting, and the others leave it alone.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_THREADED_OPERATIONS = 2e8  # Trade-off: from this number of operations on, threads gain more than waking them costs.
_ownership = threading.Lock()
_local = threading.local()  # Its `original` has the earlier numbers of threads, in the Python thread that owns them.


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api='openblas')


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread, as a context or as a decorator."""
    if not _ownership.acquire(blocking=False):
        yield
        return
    try:
        _local.original = _pools().info()
        with _pools().limit(limits=1):
            yield
    finally:
        _local.original = None
        for pool in _pools().lib_controllers:
            if hasattr(pool, 'clear_controlling_thread'):  # threadpoolctl would else ignore all other threads.
                pool.clear_controlling_thread()
        _ownership.release()


@contextmanager
def threads_for(operations: float) -> Iterator[None]:
    """Give BLAS the threads that it had before, if the work is large."""
    original = getattr(_local, 'original', None)
    if operations < _THREADED_OPERATIONS or not original:
        yield
        return
    with _pools().limit(limits=max(pool['num_threads'] for pool in original)):
        yield
