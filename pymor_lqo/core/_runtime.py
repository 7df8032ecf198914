"""What surrounds a computation: log lines, progress bars, warnings and the BLAS thread count."""

import inspect
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from pymor.core.logger import getLogger
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

# Inside pyMOR's namespace, so that `set_log_levels({'pymor': ...})` reaches it.
logger = getLogger('pymor.lqo')

_BAR_DELAY = 2.0


def progress(description: str, unit: str, total: float | None = None) -> tqdm:
    """A bar that appears after a delay, and only on a terminal or in a notebook."""
    quiet = not logger.isEnabledFor(logging.INFO)
    return tqdm(desc=description, unit=f' {unit}', total=total, delay=_BAR_DELAY, leave=False,
                disable=True if quiet else None)


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the caller's line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and (frame.f_code.co_filename.startswith(package)
                                 or frame.f_globals.get('__name__') == 'contextlib'):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread.

    The work alternates between NumPy's and SciPy's BLAS on small matrices. Their two pools of spinning threads then
    fight for the cores; `benchmarks/run.py threads` measures the cost.
    """
    with _thread_pools().limit(limits=1, user_api='blas'):
        yield
