"""Norms, inner products, singular values and optimality conditions of systems."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._intervals import Domain, Interval
from pymor_lqo.core._operators import is_numpy_space
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians._interface import Distance, Gramians
from pymor_lqo.gramians._kernels import Response
from pymor_lqo.gramians._strategy import Strategy, excitation_on
from pymor_lqo.gramians._uncertainty import NORM_TOLERANCE, negligible, warn_of_rounding
from pymor_lqo.gramians.excitations._impulse import Impulse
from pymor_lqo.linalg.small._flow import BREAKDOWNS, expm
from pymor_lqo.linalg.small._integrals import Doubling, adjoint_integral, cross_gradient, exponential_gradient
from pymor_lqo.systems._small_system import SmallSystem, parallel
from pymor_lqo.systems._system import System
from pymor_lqo.systems._weighting import Weighting

# Trade-off: as the error of a task, this asks a compression for ten digits, and insists on nine.
_NORM_TASK_ERROR = 1e-7


def _responding(terms: list[System]) -> list[System]:
    """Return the terms that have a response, the largest first."""
    return sorted((term for term in terms if term.B.norm().any()), key=lambda term: -term.order)


def _as_small(terms: list[System], domain: Domain) -> tuple[SmallSystem, float]:
    """The sum of the terms in dense form, and how far rounding may move its kernels."""
    def task(gramians: DenseGramians) -> tuple[DenseGramians, float]:
        return gramians, _NORM_TASK_ERROR / 100  # A large term is compressed down to rounding errors.

    def small(term: System) -> DenseGramians:
        strategy = 'dense' if term.order <= 500 and is_numpy_space(term.A.source) else 'auto'
        return Strategy(term, excitation_on(domain), strategy).with_small(task)

    def kernel_error(gramians: DenseGramians) -> float:
        with suppress(*BREAKDOWNS):  # The caller will meet them too.
            return gramians.norm() * gramians.own_uncertainty(LEFT_OVER)
        return 0.0

    found = [small(term) for term in terms]
    return parallel([gramians.system for gramians in found]), sum(map(kernel_error, found))


def _check_norm(gramians: Gramians, what: str) -> None:
    size = gramians.norm()
    uncertainty = gramians.uncertainty(lambda other: other.norm() / (size or 1.0), NORM_TOLERANCE)
    if uncertainty > NORM_TOLERANCE:
        warn_of_rounding(what, uncertainty, gramians)


@one_blas_thread()
def norm(terms: list[System], domain: Domain, strategy: str) -> float:
    """The norm of a sum is taken as the distance of its largest term from the others, so that it may be tiny."""
    if not (terms := _responding(terms)):
        return 0.0
    largest, *smaller = terms
    chosen = Strategy(largest, excitation_on(domain), strategy)
    if not smaller:
        value, gramians = chosen.with_cross(lambda gramians: ((gramians.norm(), gramians), _NORM_TASK_ERROR))
        _check_norm(gramians, 'the norm')
        return value
    others, error_of_others = _as_small(smaller, domain)
    others = -others

    def measure(gramians: Gramians) -> tuple[tuple[Distance, Gramians], float]:
        distance = gramians.distance(others)
        if not np.isfinite(distance.absolute):
            raise OverflowError
        return (distance, gramians), distance.relative / 10

    distance, gramians = chosen.with_cross(measure)
    harmless = negligible(distance.relative, gramians)
    if distance.norm and math.isfinite(harmless):
        uncertainty = gramians.uncertainty(lambda other: other.distance(others).absolute / distance.norm, harmless)
        uncertainty += error_of_others / distance.norm
        if uncertainty > harmless:
            warn_of_rounding('the norm', uncertainty / max(distance.relative, LEFT_OVER), gramians)
    return distance.absolute


@one_blas_thread()
def inner(a: list[System], b: list[System], domain: Domain) -> float:
    a, b = _responding(a), _responding(b)
    if not a or not b:
        return 0.0
    larger, smaller = sorted((a, b), key=lambda terms: -max(term.order for term in terms))
    small, _ = _as_small(smaller, domain)
    total = 0.0
    for term in larger:
        chosen = Strategy(term, excitation_on(domain))
        value, gramians = chosen.with_cross(lambda gramians: ((gramians.inner(small), gramians), _NORM_TASK_ERROR))
        if isinstance(gramians, DenseGramians):
            _check_norm(gramians, 'the inner product')
        total += value
    return total


@one_blas_thread()
def singular_values(system: System, domain: Domain, strategy: str) -> np.ndarray:
    def task(gramians: DenseGramians) -> tuple[tuple[np.ndarray, DenseGramians], float]:
        values = gramians.hankel.values
        is_certain = values > max(gramians.accuracy.error, 1e-15) * values.max(initial=0)
        return (values[is_certain], gramians), _NORM_TASK_ERROR

    values, gramians = Strategy(system, excitation_on(domain), strategy).with_small(task)
    _check_norm(gramians, 'the largest singular value')
    return values


@dataclass(frozen=True)
class Residuals:
    """The spectral norms of the left sides of the four optimality conditions, named after the matrix they vary."""

    A: float
    M: float
    B: float
    C: float


def residuals(system: System, rom: SmallSystem, interval: Interval, weighting: Weighting) -> Residuals:
    """Half the gradients of ‖H − Ĥ‖² with respect to Â, M̂ᵢ, B̂ and Ĉ, before these were weighted."""
    r, bandwidth = rom.order, system.bandwidth

    def task(gramians: DenseGramians) -> tuple[Residuals, float]:
        fom, driven = gramians.system.filtered(bandwidth), rom.filtered(bandwidth)
        response = Response(fom, interval)
        late, X = driven.advanced(interval.t1), response.expand(driven.A, driven.B)
        P, Pr = response.L @ X[:, :response.L.shape[1]].T, X @ X.T
        by_A, by_late_B = np.zeros_like(driven.A), np.zeros_like(driven.B)
        for doubling, B, F in ((response.doubling, response.start, -fom.outputs.cross_sources(P, driven.outputs)),
                               (Doubling(driven.A, interval.length), late.B,
                                driven.outputs.cross_sources(Pr, driven.outputs))):
            by_A += cross_gradient(doubling, B, F, driven.A, late.B)
            by_late_B += adjoint_integral(doubling, F, driven.A).T @ B
        by_A += exponential_gradient(driven.A, interval.t1, by_late_B @ driven.B.T)
        by_B = (expm(driven.A, interval.t1).T @ by_late_B)[:r]
        if bandwidth is not None:  # B̂ couples the filters to the states.
            filtered = np.isfinite(bandwidth)
            by_B[:, filtered] = by_A[:r, r:] * bandwidth[filtered] / driven.B[r:, filtered].diagonal()
        inputs = max(fom.outputs.inputs, rom.outputs.inputs)
        full, reduced = (small.outputs.resized(small.order, inputs).projected(X[:, :r])
                         .scaled(weighting.outputs, weighting.direct) for small, X in ((fom, P), (driven, Pr)))
        quadratic = np.flatnonzero(full.is_quadratic | reduced.is_quadratic).tolist()
        by_M = max((_spectral((reduced.form(i) - full.form(i))[:r, :r]) for i in quadratic), default=0.0)
        by_C = _spectral(reduced.first_kernel_rows() - full.first_kernel_rows())
        found = Residuals(A=_spectral(by_A[:r, :r]), M=by_M, B=_spectral(by_B * weighting.inputs), C=by_C)
        return found, _NORM_TASK_ERROR

    return Strategy(system, Impulse(interval)).with_small(task)


def _spectral(X: np.ndarray) -> float:
    if not np.isfinite(X).all():
        raise OverflowError('The response overflows.')
    return float(np.linalg.norm(X, 2))
