"""What a reductor keeps between calls: one call at a time changes it, all at once or not at all."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
from pymor.core.base import BasicObject
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._intervals import Band, Interval
from pymor_lqo.core._runtime import logger, warn
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.core._validity import Ranges
from pymor_lqo.gramians._interface import Distance, Gramians
from pymor_lqo.gramians._uncertainty import error_uncertainty, negligible, warn_of_rounding
from pymor_lqo.gramians.excitations._excitation import Excitation
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._report import Report
from pymor_lqo.models._weights import Weights
from pymor_lqo.reductors._subject import Subject
from pymor_lqo.systems._small_system import SmallSystem


class ReductorState(BasicObject):
    """The result of the latest call, and in cached properties, the work that later calls can use again."""

    _WORK: ClassVar[tuple[str, ...]]  # These are the names of those properties.

    def __init__(self, subject: Subject, excitation: Excitation, weights: Weights | None, band: Band | None) -> None:
        """`band` is given apart, since the excitation on all frequencies is that on all time."""
        self.fom, self._subject, self._model = subject.given, subject, subject.model
        self.weights, self._excitation, self.band = weights, excitation, band
        self.interval = excitation.domain if band is None and isinstance(excitation.domain, Interval) else None
        self.V: VectorArray | None = None
        self.report: Report | None = None
        self._order = 0  # The latest reduced model has this order, with its states z = u.
        self._lock = threading.RLock()

    @contextmanager
    def _working(self) -> Iterator[None]:
        """An exception may leave the work half updated, so it is dropped. The model keeps its factorizations."""
        with self._lock, one_blas_thread():
            try:
                yield
            except BaseException:
                for name in self._WORK:
                    self.__dict__.pop(name, None)
                raise

    @property
    def _where(self) -> str:
        return f'interval={self.interval}' if self.band is None else f'band={tuple(self.band)}'

    def _set(self, **result: object) -> None:
        self.__dict__.update(result)

    def _published(self, model: LQOModel, report: Report, ranges: Ranges | None = None,
                   **result: object) -> LQOModel:
        """Make this the latest result. It comes last, so that a call that fails leaves the one before as it was."""
        model = self._subject.handed_out(model, report, ranges)
        self._set(_order=model.order, report=report, **result)
        return model

    def _report(self, gramians: Gramians, rom: SmallSystem, distance: Distance, where: str = '',
                **fields: Any) -> Report:
        """The report with all that follows from the error, after the warnings about that error.

        `where` tells at which parameter values it was found.
        """
        error, domain, measure = float(distance.relative), self._excitation.domain, self._excitation.measure
        with np.errstate(all='ignore'):
            harmless = negligible(error, gramians)
            rounding = error_uncertainty(gramians, rom, error, harmless)
        logger.info(f'{type(self).__name__}: order {rom.order}, relative error {error:.4e} on {domain}{where}')
        if rounding > harmless:
            warn_of_rounding('the reported error', rounding / max(error, LEFT_OVER), gramians)
        if not error < 1:
            warn(f'The reduced model has relative error {error:.3g} on {domain}{where}, so it is no better than the '
                 'zero model. Try another order.')
        elif caveat := gramians.caveat(rom, error):
            warn(caveat)
        of_outputs, of_cases = (None if X is None else tuple(X.tolist()) for X in distance[2:])
        return Report(error=error, measure=measure, uncertainty=max(rounding, gramians.accuracy.error),
                      interval=self.interval, band=self.band, output_errors=of_outputs, input_errors=of_cases, **fields)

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
