"""What all reductors share: their arguments, the choice of the order, and the way from a projection to a model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from pymor.core.base import BasicObject
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import as_count, as_positive
from pymor_lqo.core._intervals import ALL_TIME, Interval, IntervalLike, as_interval
from pymor_lqo.core._runtime import logger, one_blas_thread, warn
from pymor_lqo.gramians._interface import BREAKDOWNS, Distance, Gramians, Projection
from pymor_lqo.gramians._route import Route
from pymor_lqo.linalg.full._basis import qr
from pymor_lqo.linalg.small._poles import is_stable, move_poles, sorted_schur
from pymor_lqo.models._conversion import system_of
from pymor_lqo.models._model import LQOModel, check_model, model_like
from pymor_lqo.reductors._report import Report
from pymor_lqo.simulation._simulation import parse_mu
from pymor_lqo.systems._small_system import SmallSystem

_MOST_DELAY = 250.0  # |Re λ| · t₁ up to which e^{−Ât₁} B̂, squared, does not overflow


@dataclass(frozen=True)
class Outcome:
    """A reduced system with its error, and how it came about."""

    projection: Projection
    gramians: Gramians  # those that it was made for, so with the origin moved if `delay` is not 0
    distance: Distance
    reason: str
    converged: bool = True
    history: tuple[float, ...] | None = None
    delay: float = 0.0
    orthonormal: bool = True  # whether the user gets it in coordinates with an orthonormal V
    notes: tuple[str, ...] = ()  # warnings for the user


def distance_or_inf(gramians: Gramians, rom: SmallSystem) -> Distance:
    try:
        if gramians.admits(rom.A):
            return gramians.distance(rom)
    except BREAKDOWNS:
        pass
    return Distance(math.inf, 1.0)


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
    V, W
        The bases of the latest reduced model, or `None` before the first.
    report
        The :class:`Report` on it, or `None` before the first.
    """

    def __init__(self, fom: LQOModel, interval: Interval = ALL_TIME, mu: Any = None, strategy: str = 'auto',
                 shift_origin: bool = True) -> None:
        check_model(fom, 'fom')
        self.fom, self.interval, self.strategy, self.shift_origin = fom, interval, strategy, shift_origin
        self.mu = parse_mu(fom, mu)
        self.V: VectorArray | None = None
        self.report: Report | None = None
        self._W: Callable[[], VectorArray | None] = lambda: None
        self._route = Route(system_of(fom, self.mu), interval, strategy)
        self._delay = interval.t1 if shift_origin else 0.0

    @property
    def W(self) -> VectorArray | None:
        with one_blas_thread():
            return self._W()

    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Return the full-order states V u for reduced states `u`, such as those from `rom.solve`."""
        if self.V is None:
            raise ValueError('There is no reduced model yet. Call reduce first.')
        if not isinstance(u, VectorArray):
            raise TypeError(f'u must be a VectorArray, such as rom.solve returns, but is {type(u).__name__}.')
        if u.dim != len(self.V):
            raise ValueError(f'u has dimension {u.dim}, but the latest reduced model has order {len(self.V)}. Give '
                             'states of that model.')
        return self.V.lincomb(u.to_numpy())

    def __repr__(self) -> str:
        return f'{type(self).__name__}({self.fom!r}, interval={self.interval}, strategy={self.strategy!r})'

    def _working(self, gramians: Gramians) -> Any:
        return gramians.shifted() if self._delay else gramians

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

    def _smallest(self, attempt: Callable[[int], Outcome], cap: int | None, max_error: float | None,
                  tol: float | None = None, first: int = 1) -> Outcome:
        """The outcome of the lowest order that meets the targets, searching from the order `first`."""
        def is_met(outcome: Outcome) -> bool:
            return (outcome.distance.relative <= (max_error or math.inf)
                    and outcome.distance.absolute <= (tol or math.inf))

        def tried(r: int) -> Outcome:
            outcome = attempt(r)
            return self._finished(outcome) if is_met(outcome) else outcome

        best = None
        for r in range(first, (cap or self.fom.order) + 1):
            outcome = tried(r)
            if is_met(outcome):
                while 1 < r <= first and is_met(lower := tried(r - 1)):
                    outcome, r = lower, r - 1
                return outcome
            if best is None or outcome.distance.relative < best.distance.relative:
                best = outcome
            if outcome.projection.rom.order < r:  # the model has no more states to give
                break
        raise _missed(best, cap if r == cap else None, max_error, tol)

    def _finished(self, outcome: Outcome) -> Outcome:
        """The outcome in the coordinates and with the time origin that the user gets, and its error measured anew."""
        rom, V, W = outcome.projection.rom, outcome.projection.V(), outcome.projection.W
        T, notes = np.eye(rom.order), outcome.notes
        if outcome.orthonormal:
            try:
                V, R = qr(V)
                T = np.linalg.inv(R)
                rom = rom.projected(R.T, T)
            except np.linalg.LinAlgError:
                logger.info('V has numerically dependent columns, and is left as it is')
        if outcome.delay:
            rom, Z = delayed(rom, outcome.delay)
            V, T = V.lincomb(Z), T @ Z
        try:
            distance = distance_or_inf(outcome.gramians, rom.advanced(outcome.delay))
        except OverflowError:
            distance = Distance(math.inf, 1.0)
        if outcome.delay and distance.relative > 2 * outcome.distance.relative + 1e-10:
            notes += (f'Moving the time origin back from t1 = {outcome.delay:g} to 0 raised the relative error from '
                      f'{outcome.distance.relative:.2e} to {distance.relative:.2e}, since some reduced poles are too '
                      'fast for so late a start. Try a lower order, a longer interval, or shift_origin=False.',)
        projection = Projection(rom, lambda: V, cache(lambda: W().lincomb(np.linalg.inv(T).T)))
        return replace(outcome, projection=projection, distance=distance, notes=notes)

    def _publish(self, outcome: Outcome) -> LQOModel:
        """Set `V`, `W` and `report` from a finished outcome, warn, and return the model."""
        rom, error = outcome.projection.rom, outcome.distance.relative
        model = model_like(self.fom, self.mu, rom)
        self.V, self._W = outcome.projection.V(), outcome.projection.W
        self.report = Report(
            converged=outcome.converged, reason=outcome.reason, error=float(error), stable=is_stable(rom.A),
            iterations=None if outcome.history is None else len(outcome.history), history=outcome.history,
            strategy=self._route.strategy, order=rom.order, interval=self.interval,
            compressed_order=outcome.gramians.size,
            compression_error=outcome.gramians.accuracy if outcome.gramians.size else None)
        logger.info(f'{type(self).__name__}: order {rom.order}, relative error {error:.4e} on {self.interval}')
        for note in outcome.notes:
            warn(note)
        if not outcome.converged:
            warn(f'{type(self).__name__} did not converge: {outcome.reason}. It returns its best iterate, with '
                 f'relative error {error:.3e}. Try a larger maxit or another order.')
        if not error < 1:
            warn(f'The reduced model has relative error {error:.3g} on {self.interval}, so it is no better than the '
                 'zero model. Try another order, or TLH2OptimalReductor.')
        return model


def delayed(rom: SmallSystem, t: float) -> tuple[SmallSystem, np.ndarray]:
    """The system with e^{−Ât} B̂, in the orthogonal basis Z that is also returned.

    In the Schur form with the fastest poles first, the huge entries of e^{−Ât} B̂ never reach the slower states.
    """
    A = move_poles(rom.A, lambda pole: abs(pole.real) * t > _MOST_DELAY, lambda real: np.sign(real) * _MOST_DELAY / t)
    T, Z = sorted_schur(A)
    try:
        return replace(rom.projected(Z, Z), A=T).advanced(-t), Z
    except OverflowError:
        raise ValueError(f'Moving the time origin back from t1 = {t:g} to 0 overflows. Try a lower order, a longer '
                         'interval, or shift_origin=False.') from None


def _missed(best: Outcome | None, cap: int | None, max_error: float | None, tol: float | None) -> AccuracyError:
    targets = ' and '.join(f'{name}={value:g}' for name, value in (('max_error', max_error), ('tol', tol)) if value)
    reached = '' if best is None else (
        f' The best error reached is {best.distance.relative:.3e} relative ({best.distance.absolute:.3e} absolute), at '
        f'order {best.projection.rom.order}.')
    remedy = f'Raise the cap r = {cap} or the target.' if cap else 'Rounding errors allow no less; raise the target.'
    return AccuracyError(f'No reduced model meets {targets}.{reached} {remedy}')
