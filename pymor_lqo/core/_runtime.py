"""What surrounds a computation: log lines, progress bars and warnings."""

import inspect
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from importlib.util import find_spec

from pymor.core.logger import getLogger
from tqdm import tqdm

# Inside pyMOR's namespace, so that `set_log_levels({'pymor': ...})` reaches it.
logger = getLogger('pymor.lqo')

_BAR_DELAY = 2.0  # Trade-off: a bar that came after fewer seconds would flicker in each short call.
_BETWEEN = ('contextlib', 'functools', 'pymor')  # These packages may lie between the call of the user and a warning.
# Trade-off: a compression takes fewer, so a bar from here on shows that something else is at work.
_SOME_FACTORIZATIONS = 20
_MANY_FACTORIZATIONS = 150  # Trade-off: from 150 factorizations on, the advice of a warning can save the user minutes,
_COSTLY_ENTRIES = 50_000_000  # unless all their factors have fewer entries than this, which take only seconds.


def progress(description: str, unit: str, total: float | None = None) -> tqdm:
    """A bar that appears after a delay, and only on a terminal or in a notebook.

    Without ipywidgets, `tqdm.auto` would warn in a notebook, and would then hide its text bar for want of a terminal.
    """
    is_notebook = hasattr(getattr(sys.modules.get('IPython'), 'get_ipython', lambda: None)(), 'kernel')
    kind = import_module('tqdm.notebook').tqdm if is_notebook and find_spec('ipywidgets') else tqdm
    is_hidden = not logger.isEnabledFor(logging.INFO)
    return kind(desc=description, unit=f' {unit}', total=total, delay=_BAR_DELAY, leave=False,
                disable=True if is_hidden else False if is_notebook else None)


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the caller's line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and (frame.f_code.co_filename.startswith(package)
                                 or frame.f_globals.get('__name__', '').split('.')[0] in _BETWEEN):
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


class _Count:
    """The factorizations of one call."""

    def __init__(self, advice: str) -> None:
        self._advice, self._entries, self._warned = advice, 0, False
        self._count = 0
        self.bar: tqdm | None = None

    def add(self, entries: int) -> None:
        self._count, self._entries = self._count + 1, self._entries + entries
        if self.bar is None and self._count >= _SOME_FACTORIZATIONS:
            self.bar = progress('Factorizations', 'matrices')
        if self.bar is not None:
            self.bar.update(self._count - self.bar.n)
        if self._count >= _MANY_FACTORIZATIONS and self._entries >= _COSTLY_ENTRIES and not self._warned:
            self._warned = True
            warn(f'This call has taken {self._count} factorizations so far, and may need many more. {self._advice}.')


_count: ContextVar[_Count | None] = ContextVar('factorizations', default=None)


@contextmanager
def counting_factorizations(advice: str) -> Iterator[None]:
    """Show a bar, and warn with the advice, if the work inside takes many factorizations. The outermost one counts."""
    if _count.get() is not None:
        yield
        return
    token = _count.set(count := _Count(advice))
    try:
        yield
    finally:
        _count.reset(token)
        if count.bar is not None:
            count.bar.close()


def count_factorization(entries: int) -> None:
    """Count a factorization, with the approximate number of its entries."""
    if (count := _count.get()) is not None:
        count.add(entries)
