"""One reduced model for a range of parameters."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import HALF_DIGITS, LEFT_OVER
from pymor_lqo.core._checks import MatrixLike, as_count, as_positive
from pymor_lqo.core._intervals import Band, BandLike, IntervalLike, as_band
from pymor_lqo.core._parameters import MuLike, parse_mu
from pymor_lqo.core._runtime import progress, warn
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians._strategy import Strategy
from pymor_lqo.gramians.excitations._excitation import Excitation
from pymor_lqo.linalg.small._poles import is_stable
from pymor_lqo.models._affine_projection import AffineModel
from pymor_lqo.models._conversion import time_scale
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._reduction import Reduction
from pymor_lqo.models._weights import Weights, warn_of_true_error
from pymor_lqo.reductors._greedy import WITHOUT_TARGET, Point, SampledModel
from pymor_lqo.reductors._sampling import Points, batches, ranges_of
from pymor_lqo.reductors._state import ReductorState
from pymor_lqo.reductors._subject import Subject

_MOST_ORDER = 600  # Trade-off: a reduced model of a higher order is seldom faster than the full one.
_MOST_BATCHES = 12  # Trade-off: if twelve batches of fresh points all bring larger errors, a warning serves better.
_KEPT_ENTRIES = 200_000_000  # Trade-off: beyond 1.6 GB, the states of the points are computed again rather than kept.
# Trade-off: samples whose states do not suffice are resolved again, to a hundredth of the error.
_REFINEMENT_FACTOR = 1e-2


class _Points(NamedTuple):
    drawn: list[list[Point]]
    more: Iterator[list[Mu]]


def _subject_for(fom: LQOModel, parameters: Points) -> tuple[Subject, Points]:
    """The time is a parameter only where a list of values fixes it."""
    points = list(parameters) if isinstance(parameters, Iterator) else parameters
    first = points[0] if isinstance(points, list | tuple | np.ndarray) and len(points) else None
    return Subject(fom, first, keeps_parameters=True), points


class ParametricReductor(ReductorState):
    """The base of the reductors for a range of parameters. It takes any excitation."""

    _WORK = '_affine', '_points', '_reference'

    def __init__(self, subject: Subject, parameters: Points, excitation: Excitation,
                 weights: Weights | None = None, band: Band | None = None) -> None:
        super().__init__(subject, excitation, weights, band)
        if not subject.model._workspaces.parameters:
            raise ValueError('The model has no parameters. Use TLHNOIAReductor or FLHNOIAReductor.')
        self.W: VectorArray | None = None
        # The first counts those of the latest reduced model.
        self._algebraic, self._has_varying_algebraic_states = 0, False
        self._parameters = parameters
        with self._working():
            excitation.on(self._reference.system)

    @cached_property
    def _affine(self) -> AffineModel:
        fom = self._model
        if getattr(getattr(fom.lti, 'Q', None), 'parametric', False):  # In this form, E is the energy.
            fom = fom.with_(lti=fom.lti.to_berlin_form())
        return AffineModel(fom)

    @cached_property
    def _points(self) -> _Points:
        return _Points([], batches(self._model, self._parameters))

    @cached_property
    def _reference(self) -> Reduction:
        return self._reduction(self._centre)

    @property
    def _centre(self) -> Mu:
        first = [point.mu for point in self._batch(0)]
        return next(filter(self._affine.is_generic, first), first[0])

    def __repr__(self) -> str:
        return f'{type(self).__name__}({self.fom!r}, {self._where})'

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
        cap = min(self._model.order, _MOST_ORDER) if r is None else as_count(r, 'The order r')
        points: list[Point] = []
        with self._working(), progress('Parameters', 'points') as bar, np.errstate(all='ignore'):
            goal = None if target is None else target * self._excitation.share_over_range
            fit = SampledModel(self._affine, self._reference, self._centre, goal, cap,
                               time_scale(self._model.lti, self._excitation.domain), self._excitation.has_direct_terms)
            for index in range(_MOST_BATCHES + 1):
                converged = not (batch := self._batch(index))
                if converged or index == _MOST_BATCHES:
                    break
                for point in batch:
                    self._resolve(point, target or WITHOUT_TARGET)
                    bar.update()
                points += batch
                if converged := not self._sampled(fit, points, batch):
                    break
            return self._publish(fit, points, r, target, converged)

    def reconstruct(self, u: VectorArray | np.ndarray, input: MatrixLike = None, *, mu: MuLike = None) -> VectorArray:
        """Return the full-order states V u for reduced states `u`, such as those from `rom.solve`.

        With a singular E, the algebraic states need `mu`, and `input` is as for the other reductors.
        """
        with self._working():
            V, reference = self._basis(), self._reference
            needs_mu = reference.system.pencil.is_constrained or self._has_varying_algebraic_states
            if not reference.system.is_condensed or mu is None and not needs_mu:
                return reference.reconstruct(V, self._order, u, input, self._algebraic)
            there = self._reduction(parse_mu(self._model._workspaces, mu))
            return there.reconstruct(there.system.to_model(there.inward(V)), self._order, u, input,
                                     self._algebraic)

    def _reduction(self, mu: Mu) -> Reduction:
        return Reduction(self._affine.fom, mu, self._excitation, self.weights, self._affine.has_initial_state,
                         is_galerkin=True)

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
            strategy = Strategy(reduction.system, self._excitation)
            gramians = strategy.with_small(lambda gramians: (gramians, level))
        except (ValueError, AccuracyError) as error:
            kind = AccuracyError if isinstance(error, AccuracyError) else ValueError
            raise kind(f'At {point.mu}: {error}') from None
        kept = sum(len(other.states or ()) for batch in self._points.drawn for other in batch) * self._model.order
        is_finer = need_states and level < point.level
        point.states = _main_states(gramians, keep_all=is_finer) if need_states or kept < _KEPT_ENTRIES else None
        point.following = next(iter(reduction.system.following), None)
        point.level, point.gramians = level, gramians.detached()

    def _sampled(self, fit: SampledModel, points: list[Point], fresh: list[Point]) -> bool:
        """Make the worst point a sample until none stands out. Return whether any did."""
        before = len(fit.samples)
        worst = fit.worst(fresh) if fit.samples else points[0]
        while fit.stands_out(worst):
            self._resolve(worst, worst.level, need_states=True)
            fit.add(worst)
            while fit.lacks_states and worst.level > LEFT_OVER:
                for sample in fit.samples:
                    self._resolve(sample, _REFINEMENT_FACTOR * sample.level, need_states=True)
                    fit.add(sample)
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
        if not math.isfinite(worst.error):
            raise AccuracyError(f'The reduced model of order {fit.order} is singular or has no norm at {worst.mu}. E '
                                'may be singular there, or the model unstable. Leave that value out of the range.')
        if target is None and fit.order != r:
            cause = 'a structure has an even order' if fit.order + 1 == r else 'no more of its states matter'
            warn(f'The reduced model has order {fit.order} instead of {r}: {cause}.')
        if not converged:
            warn('Fresh parameter values kept bringing larger errors, so others may have larger ones still. Split the '
                 'range, or give a list of the values that you need.')
        of_cases = [point.distance.of_cases for point in points if point.distance.of_cases is not None]
        distance = worst.distance._replace(of_cases=np.max(of_cases, axis=0) if of_cases else None)
        report = self._report(
            worst.gramians, fit.system_at(worst.mu), distance, f' at {worst.mu}', converged=converged, order=fit.order,
            reason='no further point stood out' if converged else 'fresh points kept bringing larger errors',
            stable=all(is_stable(projected.at(point.mu).A) for point in points), worst_mu=worst.mu,
            samples=tuple(point.mu for point in fit.samples), validation_points=tuple(point.mu for point in others),
            point_errors=tuple(point.error for point in (*fit.samples, *others)))
        model, (W, V) = projected.model(), fit.bases()
        warn_of_true_error(self.weights, self._model, model, None, worst.error, self._excitation.domain)
        ranges = ranges_of(self._model, self._parameters, [point.mu for point in points])
        return self._published(model, report, ranges, V=V, W=W, _algebraic=projected.algebraic,
                               _has_varying_algebraic_states=fit.has_varying_algebraic_states)


class TLParametricReductor(ParametricReductor):
    """One reduced model for a range of parameters, by a Galerkin projection on greedily chosen samples.

    A, E, B, C, D, M and the initial state may depend affinely on the parameters, and the reduced model does so too.
    The basis holds the main directions of the impulse responses on the interval at the samples. The next sample is the
    point tried so far with the largest error, until fresh points bring no larger ones.

    The projection is in the energy of the model. So a dissipative model stays stable at all parameters, and a structure
    stays one, with an even order.

    Parameters
    ----------
    fom
        The full-order :class:`LQOModel`, or a pyMOR model with linear outputs, which reduces to an `LTIModel`.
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

    def __init__(self, fom: LQOModel, parameters: Points, interval: IntervalLike = None, *,
                 weights: Weights | None = None, inputs: object = None) -> None:
        subject, points = _subject_for(fom, parameters)
        super().__init__(subject, points, subject.in_time(subject.interval(interval, inputs), weights, inputs), weights)


def _main_states(gramians: DenseGramians, keep_all: bool) -> VectorArray:
    """A factor of P without its negligible columns. A projection needs the response from t = 0 on.

    Without an energy to project in, the span of the response alone can have spurious poles. So with `keep_all`, the
    other states of the small system follow, each with a negligible weight.
    """
    gramians = gramians.from_zero() if gramians.interval.t1 else gramians
    directions, sizes, Yt = np.linalg.svd(gramians.L, full_matrices=keep_all)
    least = HALF_DIGITS * sizes[0]
    main = gramians.L @ Yt[:np.count_nonzero(sizes > least)].T
    return gramians.system.lift.states(np.hstack([main, least * directions[:, main.shape[1]:]]) if keep_all else main)


class FLParametricReductor(ParametricReductor):
    """One reduced model for a band of frequencies and a range of parameters, as for tuning a damper.

    It is :class:`TLParametricReductor` with the responses on a band in the basis.

    Parameters
    ----------
    fom, parameters
        As for :class:`TLParametricReductor`.
    band, inputs, Hz
        As for :class:`FLBTReductor`. With `inputs`, the error is that of the curve, and else the norm on the band.
    """

    def __init__(self, fom: LQOModel, parameters: Points, band: BandLike, *,
                 inputs: object = None, Hz: bool = False) -> None:
        (subject, points), span = _subject_for(fom, parameters), as_band(band, Hz)
        super().__init__(subject, points, subject.on_band(span, None, inputs), band=span)
