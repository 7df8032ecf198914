"""What all reductors share: their arguments, the choice of the order, and the way from a projection to a model."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pymor.core.base import BasicObject
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import as_count, as_positive
from pymor_lqo.core._intervals import ALL_TIME, Interval, IntervalLike, as_interval
from pymor_lqo.core._parameters import parse_mu
from pymor_lqo.core._runtime import logger, warn
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.gramians._impulse import Impulse
from pymor_lqo.gramians._interface import Projection
from pymor_lqo.gramians._rounding import FLOOR, negligible, warn_of_rounding
from pymor_lqo.gramians._strategy import Strategy
from pymor_lqo.linalg.small._poles import is_stable
from pymor_lqo.models._model import LQOModel, check_model
from pymor_lqo.models._reduction import Reduction
from pymor_lqo.models._weights import Weights
from pymor_lqo.reductors._finishing import finished
from pymor_lqo.reductors._orders import Target, lowest_order
from pymor_lqo.reductors._outcome import Outcome, distance_or_inf
from pymor_lqo.reductors._report import Report

_IGNORED = 0.1  # the relative error of the response to the initial state from which it is all but ignored,
_SURPRISING = 10.0  # if that is also so many times the error in the report


def default_interval(fom: LQOModel, interval: IntervalLike) -> Interval:
    check_model(fom, 'fom')
    if interval is None and fom.T is None:
        warn('No interval was given and the model has no final time, so the reduction is on [0, ∞). To limit the '
             'time, give interval=(t1, t2) to the reductor, or T to the model.')
    return as_interval(fom.T if interval is None else interval)


class Reductor(BasicObject):
    """The base of all reductors.

    Attributes
    ----------
    fom
        The full-order model.
    interval
        The interval `(t1, t2)`.
    mu
        The parameter values.
    weights
        The :class:`Weights`, or `None`.
    V, W
        The bases of the latest reduced model, or `None` before the first.
    report
        The :class:`Report` on it, or `None` before the first.
    """

    def __init__(self, fom: LQOModel, interval: Interval = ALL_TIME, mu: Any = None, strategy: str = 'auto',
                 shift_origin: bool = True, weights: Weights | None = None) -> None:
        check_model(fom, 'fom')
        self.fom, self.interval, self.strategy, self.shift_origin = fom, interval, strategy, shift_origin
        self.mu, self.weights = parse_mu(fom, mu), weights
        self.V: VectorArray | None = None
        self.report: Report | None = None
        self._W: Callable[[], VectorArray | None] = lambda: None
        self._order = 0
        with one_blas_thread():
            self._reduction = Reduction(fom, self.mu, interval, weights)
        self._strategy = Strategy(self._reduction.system, Impulse(interval, self._reduction.system.bandwidth), strategy)
        self._delay = interval.t1 if shift_origin and self._reduction.system.bandwidth is None else 0.0

    @property
    def W(self) -> VectorArray | None:
        with one_blas_thread():
            return self._W()

    def reconstruct(self, u: VectorArray, input: Any = None) -> VectorArray:
        """Return the full-order states V u for reduced states `u`, such as those from `rom.solve`.

        With a singular E, algebraic states may also depend on the input directly. States from `rom.solve` know their
        input. For others, `input` gives its values, with one row for each input and one column for each state.
        """
        if self.V is None:
            raise ValueError('There is no reduced model yet. Call reduce first.')
        return self._reduction.reconstruct(self.V, self._order, u, input)

    def __repr__(self) -> str:
        return f'{type(self).__name__}({self.fom!r}, interval={self.interval}, strategy={self.strategy!r})'

    def _made(self, gramians: Any, method: Callable[[Any], Outcome]) -> Outcome:
        """Run a projection method where it does best: for t1 > 0, with the time origin moved.

        Behind a filter, the response at t1 is no initial state, since the filter goes on driving it. The bases are then
        made for [0, t2].
        """
        if self._delay:
            return replace(method(gramians.shifted()), delay=self._delay)
        if not (self.shift_origin and self.interval.t1):
            return method(gramians)
        outcome = method(gramians.from_zero())
        return replace(outcome, gramians=gramians, distance=distance_or_inf(gramians, outcome.projection.rom))

    def _check_order(self, r: Any, **targets: float | None) -> int | None:
        for name, target in targets.items():
            if target is not None:
                as_positive(target, name)
        if r is None:
            if all(target is None for target in targets.values()):
                raise ValueError(f"Give the order r, or {' or '.join(targets)} to choose the order by the error.")
            return None
        r = as_count(r, 'The order r')
        if r > self.fom.order:
            raise ValueError(f'The order r = {r} is above that of the model. Choose r from 1 to {self.fom.order}.')
        return r

    def _smallest(self, attempt: Callable[[int], Outcome], cap: int | None, target: Target, first: int = 1) -> Outcome:
        """The outcome of the lowest order that meets the target, searching from the order `first`."""
        def excess(outcome: Outcome) -> float:
            return target.excess(outcome.distance)

        def tried(r: int) -> Outcome:
            outcome = attempt(r)
            return self._finished(outcome) if excess(outcome) <= 1 else outcome

        search = lowest_order(tried, excess, first, cap or self.fom.order)
        if not search.is_met:
            raise target.missed(search.outcome, cap if search.order == cap else None)
        return search.outcome

    def _finished(self, outcome: Outcome) -> Outcome:
        with one_blas_thread(), np.errstate(all='ignore'):
            return finished(outcome)

    def _publish(self, outcome: Outcome) -> LQOModel:
        """Set `V`, `W` and `report` from a finished outcome, warn, and return the model."""
        rom, error, gramians = outcome.projection.rom, outcome.distance.relative, outcome.gramians
        with one_blas_thread(), np.errstate(all='ignore'):
            rounding, initial_error = self._rounding(outcome), self._initial_error(outcome)
        model = self._published(outcome.projection)
        self.report = Report(
            converged=outcome.converged, reason=outcome.reason, error=float(error), stable=is_stable(rom.A),
            iterations=None if outcome.history is None else len(outcome.history), history=outcome.history,
            strategy=self._strategy.name, order=rom.order, interval=self.interval,
            compressed_order=gramians.size, compression_error=gramians.accuracy if gramians.size else None,
            uncertainty=max(rounding, gramians.accuracy), solver=self._strategy.system.pencil.solver_name,
            output_errors=self._reduction.output_errors(outcome.distance), initial_state_error=initial_error)
        logger.info(f'{type(self).__name__}: order {rom.order}, relative error {error:.4e} on {self.interval}')
        for note in outcome.notes:
            warn(note)
        if rounding > negligible(error, gramians):
            warn_of_rounding('the reported error', rounding / max(error, FLOOR), gramians)
        if not outcome.converged:
            warn(f'{type(self).__name__} did not converge: {outcome.reason}. It returns its best iterate, with '
                 f'relative error {error:.3e}. Try a larger maxit or another order.')
        if not error < 1:
            warn(f'The reduced model has relative error {error:.3g} on {self.interval}, so it is no better than the '
                 'zero model. Try another order, or TLH2OptimalReductor.')
        if self.weights is None and (initial_error or 0) > max(_IGNORED, _SURPRISING * error):
            warn(f'The initial state is all but ignored: the response to it has relative error {initial_error:.2g}, '
                 'since the norm counts each input as white noise of size 1. Say how large the inputs really are, with '
                 'weights=Weights.for_input(fom, input).')
        return model

    def _published(self, projection: Projection) -> LQOModel:
        model = self._reduction.model_of(projection.rom)
        self.V, self._W, self._order = projection.V(), projection.W, model.order
        return model

    def _rounding(self, outcome: Outcome) -> float:
        """How far rounding may move the relative error."""
        if not math.isfinite(error := outcome.distance.relative):
            return 0.0
        rom = outcome.projection.rom.advanced(outcome.delay)
        return outcome.gramians.uncertainty(lambda other: other.distance(rom).relative,
                                            negligible(error, outcome.gramians))

    def _initial_error(self, outcome: Outcome) -> float | None:
        if not self._reduction.has_initial_state or not math.isfinite(outcome.distance.relative):
            return None
        rom = outcome.projection.rom.advanced(outcome.delay)
        return distance_or_inf(outcome.gramians.of_last_input(), replace(rom, B=rom.B[:, -1:])).relative
