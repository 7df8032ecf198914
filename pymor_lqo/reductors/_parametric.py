"""One reduced model for a range of parameters."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.parameters.base import Mu, ParameterSpace
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import MatrixLike, as_count, as_positive
from pymor_lqo.core._intervals import IntervalLike
from pymor_lqo.core._parameters import MuLike, parse_mu
from pymor_lqo.core._runtime import logger, progress, warn
from pymor_lqo.gramians._dense import DenseGramians
from pymor_lqo.gramians._rounding import FLOOR, error_uncertainty, negligible, warn_of_rounding
from pymor_lqo.gramians._strategy import Strategy
from pymor_lqo.linalg.small._poles import is_stable
from pymor_lqo.models._affine import AffineModel
from pymor_lqo.models._conversion import time_scale
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._reduction import Reduction, load_cases
from pymor_lqo.models._weights import Weights, warn_of_true_error
from pymor_lqo.reductors._base import default_interval
from pymor_lqo.reductors._greedy import WITHOUT_TARGET, Point, SampledModel
from pymor_lqo.reductors._report import Report
from pymor_lqo.reductors._sampling import batches
from pymor_lqo.reductors._state import ReductorState

_MOST_ORDER = 600
_MOST_BATCHES = 12
_KEPT_ENTRIES = 200_000_000  # of the states of points that may become samples; beyond, they are computed again
_SNAPSHOT = 1e-2  # states that are smaller than this times the error to be reached are left out
_LOAD_SHARE = 0.7  # of the target, that the points must meet: a largest error varies more between them than a norm


class _Points(NamedTuple):
    drawn: list[list[Point]]
    more: Iterator[list[Mu]]


class TLParametricReductor(ReductorState):
    """One reduced model for a range of parameters, by a Galerkin projection on greedily chosen samples.

    A, E, B, C, D, M and the initial state may depend affinely on the parameters, and the reduced model does so too.
    The basis holds the main directions of the impulse responses on the interval at the samples. The next sample is the
    point tried so far with the largest error, until fresh points bring no larger ones.

    The projection is in the energy of the model. So a dissipative model stays stable at all parameters, and a structure
    stays one, with an even order.

    Parameters
    ----------
    fom
        The full-order :class:`LQOModel`.
    parameters
        A pyMOR `ParameterSpace`, or a list of parameter values, each of which is then tried.
    interval
        `(t1, t2)`, or `t2` for `(0, t2)`. The default is `(0, fom.T)`, or with a warning [0, ∞) if there is no `T`.
    weights
        The :class:`Weights` of the inputs and outputs.
    inputs
        A list of load cases to reduce for, as for :class:`TLBTReductor`. The basis then holds their responses, and the
        error is the true one of the outputs.

    Attributes
    ----------
    V, W
        The bases of the latest reduced model, or `None` before the first.
    report
        The :class:`Report` on it, or `None` before the first. Its `error` is the worst at any point tried.
    """

    _WORK = '_affine', '_points', '_reference'

    def __init__(self, fom: LQOModel, parameters: ParameterSpace | Iterable[MuLike], interval: IntervalLike = None, *,
                 weights: Weights | None = None, inputs: object = None) -> None:
        super().__init__()
        self.fom, self.interval, self.weights = fom, default_interval(fom, interval, inputs), weights
        if not fom.parametric:
            raise ValueError('The model has no parameters. Use TLHNOIAReductor.')
        self.W: VectorArray | None = None
        self._algebraic, self._has_varying_algebraic_states = 0, False  # of the latest reduced model, and of `fom`
        self._parameters = list(parameters) if isinstance(parameters, Iterator) else parameters
        self._loads = load_cases(fom, inputs, self.interval, weights)
        with self._working():
            self._reference.excitation(self._loads)

    @cached_property
    def _affine(self) -> AffineModel:
        fom = self.fom
        if getattr(getattr(fom.lti, 'Q', None), 'parametric', False):  # in this form, E is the energy
            fom = fom.with_(lti=fom.lti.to_berlin_form())
        return AffineModel(fom)

    @cached_property
    def _points(self) -> _Points:
        return _Points([], batches(self.fom, self._parameters))

    @cached_property
    def _reference(self) -> Reduction:
        return self._reduction(self._centre)

    @property
    def _centre(self) -> Mu:
        first = [point.mu for point in self._batch(0)]
        return next(filter(self._affine.is_generic, first), first[0])

    def __repr__(self) -> str:
        return f'{type(self).__name__}({self.fom!r}, interval={self.interval})'

    def reduce(self, r: int | None = None, *, max_error: float | None = None) -> LQOModel:
        """Return a reduced model with the same parameters, whose cost does not depend on the order of `fom`.

        Parameters
        ----------
        r
            The order, or with `max_error` the largest order allowed.
        max_error
            Choose an order whose relative error is at most this at every point tried, or raise `AccuracyError`.
        """
        if r is None and max_error is None:
            raise ValueError('Give the order r, or max_error to choose the order by the error.')
        target = None if max_error is None else as_positive(max_error, 'max_error')
        cap = min(self.fom.order, _MOST_ORDER) if r is None else as_count(r, 'The order r')
        points: list[Point] = []
        with self._working(), progress('Parameters', 'points') as bar, np.errstate(all='ignore'):
            goal = None if target is None else target * self._share
            fit = SampledModel(self._affine, self._reference, self._centre, goal, cap,
                               time_scale(self.fom, self.interval))
            for index in range(_MOST_BATCHES):
                if not (batch := self._batch(index)):
                    break
                for point in batch:
                    self._resolve(point, target or WITHOUT_TARGET)
                    bar.update()
                points += batch
                has_new_samples = self._sampled(fit, points, batch)
                if index and not has_new_samples:
                    break
            return self._publish(fit, points, r, target, converged=index + 1 < _MOST_BATCHES)

    @property
    def _share(self) -> float:
        return 1.0 if self._loads is None else _LOAD_SHARE

    def reconstruct(self, u: VectorArray | np.ndarray, input: MatrixLike = None, *, mu: MuLike = None) -> VectorArray:
        """Return the full-order states V u for reduced states `u`, such as those from `rom.solve`.

        With a singular E, the algebraic states need `mu`, and `input` is as for the other reductors.
        """
        with self._working():
            V, reference = self._basis(), self._reference
            needs_mu = reference.system.pencil.is_constrained or self._has_varying_algebraic_states
            if not reference.system.is_condensed or mu is None and not needs_mu:
                return reference.reconstruct(V, self._order, u, input, self._algebraic)
            there = self._reduction(parse_mu(self.fom, mu))
            return there.reconstruct(there.system.to_model(there.inward(V)), self._order, u, input,
                                     self._algebraic)

    def _reduction(self, mu: Mu) -> Reduction:
        return Reduction(self._affine.fom, mu, self.interval, self.weights, self._affine.has_initial_state)

    def _batch(self, index: int) -> list[Point]:
        drawn, more = self._points
        if index == len(drawn):
            drawn.append([Point(mu) for mu in next(more, [])])
        return drawn[index]

    def _resolve(self, point: Point, level: float, need_states: bool = False) -> None:
        """Compress the model at a point. Only the small model and its main states are kept."""
        if point.level <= level and (point.states is not None or not need_states):
            return
        try:
            reduction = self._reduction(point.mu)
            strategy = Strategy(reduction.system, reduction.excitation(self._loads))
            gramians = strategy.with_small(lambda gramians: (gramians, level))
        except (ValueError, AccuracyError) as error:
            kind = AccuracyError if isinstance(error, AccuracyError) else ValueError
            raise kind(f'At {point.mu}: {error}') from None
        kept = sum(len(other.states or ()) for batch in self._points.drawn for other in batch) * self.fom.order
        point.states = _main_states(gramians, level) if need_states or kept < _KEPT_ENTRIES else None
        point.following = getattr(reduction.system.feedthrough, 'states', None)
        point.direct = reduction.direct_terms()
        point.level, point.gramians = level, gramians.detached()

    def _sampled(self, fit: SampledModel, points: list[Point], fresh: list[Point]) -> bool:
        """Make the worst point a sample until none stands out. Return whether any did."""
        before = len(fit.samples)
        worst = fit.worst(fresh) if fit.samples else points[0]
        while fit.stands_out(worst):
            self._resolve(worst, worst.level, need_states=True)
            fit.add(worst)
            worst = fit.worst(points)
            if not fit.stands_out(worst):
                fit.balance(points)
                worst = fit.worst(points)
        return len(fit.samples) > before

    def _publish(self, fit: SampledModel, points: list[Point], r: int | None, target: float | None,
                 converged: bool) -> LQOModel:
        worst, projected = fit.worst(points, final=True), fit.projected
        others = [point for point in points if point not in fit.samples]
        if target is not None and worst.error > target:
            remedy = 'Raise the target or the cap r' if r else 'Raise the target, or split the range'
            raise AccuracyError(f'No reduced model meets max_error={target:g}: order {fit.order} leaves '
                                f'{worst.error:.3e} at {worst.mu}. {remedy}.')
        model, rom = projected.model(), fit.system_at(worst.mu)
        rounding = max(error_uncertainty(worst.gramians, rom, worst.error), worst.gramians.accuracy)
        W, V = fit.bases()
        by_case = [point.distance.input_errors for point in points if point.distance.input_errors]
        report = Report(
            converged=converged, error=worst.error, order=fit.order, interval=self.interval, uncertainty=rounding,
            reason='no further point stood out' if converged else 'fresh points kept bringing larger errors',
            stable=all(is_stable(projected.at(point.mu).A) for point in points), worst_mu=worst.mu,
            samples=tuple(point.mu for point in fit.samples), validation_points=tuple(point.mu for point in others),
            point_errors=tuple(point.error for point in (*fit.samples, *others)),
            output_errors=self._reference.output_errors(worst.distance),
            input_errors=tuple(map(max, zip(*by_case, strict=True))) if by_case else None)
        self._set(V=V, W=W, _order=model.order, _algebraic=projected.algebraic, report=report,
                  _has_varying_algebraic_states=fit.has_varying_algebraic_states)
        logger.info(f'{type(self).__name__}: order {fit.order}, worst relative error {worst.error:.4e} at {worst.mu}')
        if fit.target is None and fit.order != r:
            warn(f'The reduced model has order {fit.order} instead of {r}: a structure has an even order, and no model '
                 'has more states than matter.')
        if rounding > negligible(worst.error, worst.gramians) and fit.order < self.fom.order:
            warn_of_rounding('the reported error', rounding / max(worst.error, FLOOR), worst.gramians)
        if not converged:
            warn('Fresh parameter values kept bringing larger errors, so others may have larger ones still. Split the '
                 'range, or give a list of the values that you need.')
        if not worst.error < 1:
            warn(f'The reduced model has relative error {worst.error:.3g} at {worst.mu}, so it is no better than the '
                 'zero model there. Try a higher order.')
        warn_of_true_error(self.weights, self.fom, model, None, worst.error)
        return model


def _main_states(gramians: DenseGramians, level: float) -> VectorArray:
    """A factor of P without its negligible columns. A projection needs the response from t = 0 on."""
    gramians = gramians.from_zero() if gramians.interval.t1 else gramians
    _, sizes, Yt = np.linalg.svd(gramians.L, full_matrices=False)
    return gramians.system.lift.states(gramians.L @ Yt[sizes > _SNAPSHOT * level * sizes[0]].T)
