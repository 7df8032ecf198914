"""What surrounds a computation: log lines, progress bars and warnings."""

import inspect
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pymor.core.logger import getLogger
from tqdm.auto import tqdm

# Inside pyMOR's namespace, so that `set_log_levels({'pymor': ...})` reaches it.
logger = getLogger('pymor.lqo')

_BAR_DELAY = 2.0


def progress(description: str, unit: str, total: float | None = None) -> tqdm:
    """A bar that appears after a delay, and only on a terminal or in a notebook."""
    hidden = not logger.isEnabledFor(logging.INFO)
    return tqdm(desc=description, unit=f' {unit}', total=total, delay=_BAR_DELAY, leave=False,
                disable=True if hidden else None)


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the caller's line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and (frame.f_code.co_filename.startswith(package)
                                 or frame.f_globals.get('__name__') == 'contextlib'):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def quiet(name: str) -> Iterator[None]:
    """Silence one of pyMOR's loggers. Setting its level and setting it back could go wrong in two threads."""
    def drop(record: logging.LogRecord) -> bool:
        return False

    getLogger(name).addFilter(drop)
    try:
        yield
    finally:
        getLogger(name).removeFilter(drop)
