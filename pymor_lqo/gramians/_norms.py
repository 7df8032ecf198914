"""Norms, inner products, singular values and optimality conditions of systems."""

from dataclasses import dataclass

import numpy as np

from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._operators import is_numpy_space
from pymor_lqo.gramians._dense import DenseGramians
from pymor_lqo.gramians._interface import Gramians
from pymor_lqo.gramians._route import Route
from pymor_lqo.linalg.small._flow import expm
from pymor_lqo.linalg.small._integrals import Doubling, adjoint_integral, cross_gradient, exponential_gradient
from pymor_lqo.systems._small_system import SmallSystem, parallel
from pymor_lqo.systems._system import System

_FINE = 1e-7  # asks a compression for ten digits, and insists on nine


def _by_size(system: System) -> list[System]:
    return sorted(system.terms(), key=lambda term: -term.order)


def as_small(terms: list[System], interval: Interval) -> SmallSystem:
    """The sum of the terms in dense form. A large term is compressed down to rounding errors."""
    def small(term: System) -> SmallSystem:
        strategy = 'dense' if term.order <= 500 and is_numpy_space(term.A.source) else 'auto'
        return Route(term, interval, strategy).with_small(lambda gramians: (gramians.system, _FINE / 100))

    return parallel([small(term) for term in terms])


def norm(system: System, interval: Interval, strategy: str) -> float:
    """The norm of a sum is taken as the distance of its largest term from the others, so that it may be tiny."""
    terms = [term for term in _by_size(system) if term.B.norm().any()]
    if not terms:
        return 0.0
    route = Route(terms[0], interval, strategy)
    if len(terms) == 1:
        return route.with_cross(lambda gramians: (gramians.norm(), _FINE))
    others = -as_small(terms[1:], interval)

    def measure(gramians: Gramians) -> tuple[float, float]:
        distance = gramians.distance(others)
        if not np.isfinite(distance.absolute):
            raise OverflowError
        return distance.absolute, distance.relative / 10

    return route.with_cross(measure)


def inner(a: System, b: System, interval: Interval) -> float:
    first, second = sorted((_by_size(a), _by_size(b)), key=lambda terms: -terms[0].order)
    first, second = ([term for term in terms if term.B.norm().any()] for terms in (first, second))
    if not second:
        return 0.0
    small = as_small(second, interval)
    routes = (Route(term, interval) for term in first)
    return float(sum(route.with_cross(lambda gramians: (gramians.inner(small), _FINE)) for route in routes))


def singular_values(system: System, interval: Interval, strategy: str) -> np.ndarray:
    def task(gramians: DenseGramians) -> tuple[np.ndarray, float]:
        values = gramians.hankel[1]
        return values[values > max(gramians.accuracy, 1e-15) * values.max(initial=0)], _FINE

    return Route(system, interval, strategy).with_small(task)


@dataclass(frozen=True)
class Residuals:
    """The spectral norms of the left sides of the four optimality conditions, named after the matrix they vary."""

    A: float
    M: float
    B: float
    C: float


def residuals(system: System, rom: SmallSystem, interval: Interval) -> Residuals:
    """Half the gradients of ‖H − Ĥ‖² with respect to Â, M̂ᵢ, B̂ and Ĉ."""
    def task(gramians: DenseGramians) -> tuple[Residuals, float]:
        fom, late = gramians.shifted().system, rom.advanced(interval.t1)
        X = gramians.response.expand(rom.A, late.B)
        P, Pr = gramians.L @ X[:, :gramians.L.shape[1]].T, X @ X.T
        by_A, by_late_B = np.zeros_like(rom.A), np.zeros_like(rom.B)
        for doubling, B, F in ((gramians.response.doubling, fom.B, -fom.output_weight(P, rom)),
                               (Doubling(rom.A, interval.length), late.B, rom.output_weight(Pr, rom))):
            by_A += cross_gradient(doubling, B, F, rom.A, late.B)
            by_late_B += adjoint_integral(doubling, F, rom.A).T @ B
        by_A += exponential_gradient(rom.A, interval.t1, by_late_B @ rom.B.T)
        zero = np.zeros_like(Pr)
        by_M = [Pr @ rom.M.get(i, zero) @ Pr - (P.T @ fom.M[i] @ P if i in fom.M else zero)
                for i in fom.M.keys() | rom.M.keys()]
        by_B, by_C = expm(rom.A, interval.t1).T @ by_late_B, rom.C @ Pr - fom.C @ P
        return Residuals(A=_spectral(by_A), M=max(map(_spectral, by_M), default=0.0), B=_spectral(by_B),
                         C=_spectral(by_C)), _FINE

    return Route(system, interval).with_small(task)


def _spectral(X: np.ndarray) -> float:
    if not np.isfinite(X).all():
        raise OverflowError('The response overflows.')
    return float(np.linalg.norm(X, 2))
