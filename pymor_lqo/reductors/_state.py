"""What a reductor keeps between calls: one call at a time changes it, all at once or not at all."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

from pymor.core.base import BasicObject
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.reductors._report import Report


class ReductorState(BasicObject):
    """The result of the latest call, and in cached properties, the work that later calls can use again."""

    _WORK: ClassVar[tuple[str, ...]]  # the names of those properties

    def __init__(self) -> None:
        self.V: VectorArray | None = None
        self.report: Report | None = None
        self._order = 0  # of the latest reduced model, with its states z = u
        self._lock = threading.RLock()

    @contextmanager
    def _working(self) -> Iterator[None]:
        """An exception may leave the work half updated, so it is dropped. The model still has its basis."""
        with self._lock, one_blas_thread():
            try:
                yield
            except BaseException:
                for name in self._WORK:
                    self.__dict__.pop(name, None)
                raise

    def _set(self, **result: object) -> None:
        self.__dict__.update(result)

    def _basis(self) -> VectorArray:
        if self.V is None:
            raise ValueError('There is no reduced model yet. Call reduce first.')
        return self.V

    def __getstate__(self) -> dict[str, object]:
        """A pickle has the result but not the work, which holds factorizations."""
        with self._lock:
            return {name: value for name, value in self.__dict__.items() if name not in (*self._WORK, '_lock')}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())
