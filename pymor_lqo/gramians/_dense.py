"""The `dense` strategy: Gramians of a small system, which is the model itself or a compression of it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import scipy.linalg as spla

from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._threads import threads_for
from pymor_lqo.gramians._charts import BasisChart
from pymor_lqo.gramians._interface import BREAKDOWNS, Chart, Distance, Gramians, Projection, log_growth, padded
from pymor_lqo.gramians._response import Response
from pymor_lqo.gramians._rounding import rounding_bound
from pymor_lqo.gramians._stand_in import StandIn
from pymor_lqo.linalg.small._flow import expm
from pymor_lqo.linalg.small._integrals import GramianFactor, adjoint_integral, square_factor
from pymor_lqo.systems._small_system import SmallSystem

_SAMPLES = 3  # repetitions with other rounding errors
_SAFETY = 3.0  # times the largest change among them
_MOST_REPEATED = 2500  # the order above which they would take too long, so that the bound must do


class Cross(NamedTuple):
    """A cross Gramian, and a basis of its range that may be more accurate than its columns."""

    matrix: np.ndarray
    span: np.ndarray


class DenseGramians(Gramians):
    """Gramian factors and cross Gramians by doubling. On an infinite interval, the system must be stable.

    With filters, P and P̃ are those of the states behind them. Q and Ỹ + 2Z̃ have these in their right sides, but are
    those of the system without the filters.
    """

    def __init__(self, stand_in: StandIn, interval: Interval, bandwidth: np.ndarray | None = None) -> None:
        self.stand_in, self.system, self.interval, self.bandwidth = stand_in, stand_in.system, interval, bandwidth
        self.is_filtered, self.rounds_in_data = bandwidth is not None, stand_in.inherent
        self.at_rounding = False  # whether rounding has kept `accuracy` from falling further
        self._expansion: tuple[SmallSystem, np.ndarray] | None = None
        self._views: dict[str, DenseGramians] = {}

    def _view(self, name: str, make: Callable[[], 'DenseGramians']) -> 'DenseGramians':
        if name not in self._views:
            self._views[name] = make()
        view = self._views[name]
        view.accuracy, view.size, view.at_rounding = self.accuracy, self.size, self.at_rounding
        return view

    def shifted(self) -> 'DenseGramians':
        t1, length = self.interval.t1, self.interval.length
        return self._view('shifted', lambda: DenseGramians(
            self.stand_in.with_system(self.system.advanced(t1)), Interval(0, length))) if t1 else self

    def from_zero(self) -> 'DenseGramians':
        return self._view('zero', lambda: DenseGramians(self.stand_in, Interval(0, self.interval.t2), self.bandwidth))

    def of_last_input(self) -> 'DenseGramians':
        return self._view('last', lambda: DenseGramians(self.stand_in.of_last_input(), self.interval))

    def detached(self) -> 'DenseGramians':
        """The same Gramians without the way back to the model, so that its basis and factorizations are freed."""
        def gone(X: np.ndarray) -> NoReturn:
            raise NotImplementedError

        light = DenseGramians(replace(self.stand_in, states=gone, tests=gone), self.interval, self.bandwidth)
        light.response, light.accuracy, light.size, light.at_rounding = (self.response, self.accuracy, self.size,
                                                                         self.at_rounding)
        return light

    @cached_property
    def response(self) -> Response:
        return Response(self.system, self.interval, self.bandwidth)

    @cached_property
    def _delay(self) -> np.ndarray:
        return expm(self.system.A, self.interval.t1)

    @property
    def L(self) -> np.ndarray:
        """A factor of P."""
        return self.response.L

    @cached_property
    def R(self) -> np.ndarray:
        """A factor of Q = Y + Z."""
        n, doubling = self.system.order, self.response.doubling
        with threads_for(n**3):
            sources = np.hstack([self.system.C.T, *(M @ self.L for M in self.system.M.values())])
            if sources.shape[1] > n:
                sources = square_factor(sources)
            R = GramianFactor(doubling, padded(sources, len(doubling.A)), transpose=True).L[:n]
        return self._delay.T @ R if self.interval.t1 else R

    @cached_property
    def hankel(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular value decomposition of Rᵀ L."""
        return np.linalg.svd(self.R.T @ self.L, full_matrices=False)

    def expand(self, rom: SmallSystem) -> np.ndarray:
        """The response of the reduced states, as `Response.expand` gives it."""
        if self._expansion is None or self._expansion[0] is not rom:
            self._expansion = rom, self.response.expand(rom.A, rom.B)
        return self._expansion[1]

    def controllability(self, rom: SmallSystem) -> Cross:
        X, q = self.expand(rom), self.L.shape[1]
        return Cross(self.L @ X[:, :q].T, self.L @ np.linalg.qr(X.T)[0][:q])

    def observability(self, rom: SmallSystem, P: Cross) -> Cross:
        doubling = self.response.doubling
        F = padded(self.system.output_weight(P.matrix, rom), len(doubling.A))
        G = adjoint_integral(doubling, F, rom.A)[:self.system.order]
        if self.interval.t1:
            G = self._delay.T @ G @ expm(rom.A, self.interval.t1)
        return Cross(G, G)

    def project(self, W: Cross, V: Cross) -> Projection:
        # Pivoted QR and LU factorizations order the new states by weight and share the conditioning between the bases.
        # The columns of the next cross Gramians then fall in size instead of depending on each other.
        left, right = (spla.qr(X.span, mode='economic', pivoting=True, check_finite=False)[0] for X in (W, V))
        lower, upper = spla.lu(left.T @ right, permute_l=True)
        d = np.sqrt(np.abs(upper.diagonal()))
        if not d.all():
            raise np.linalg.LinAlgError('Wᵀ V is singular.')
        return self.projection(left @ np.linalg.inv(lower * d).T, right @ np.linalg.inv(upper / d[:, None]))

    def projection(self, W: np.ndarray, V: np.ndarray, rom: SmallSystem | None = None) -> Projection:
        """Bases with Wᵀ V = I, and the system projected on them unless `rom` is given."""
        stand_in = self.stand_in
        return Projection(rom or self.system.projected(W, V), lambda: stand_in.states(V), lambda: stand_in.tests(W),
                          (V, W))

    def chart(self, projection: Projection) -> Chart:
        return BasisChart(projection, lambda W, V: self.project(Cross(W, W), Cross(V, V)))

    def norm(self) -> float:
        return self.response.norm

    def inner(self, rom: SmallSystem) -> float:
        return self.response.inner(rom.C, rom.M, self.expand(rom))

    def distance(self, rom: SmallSystem) -> Distance:
        return self.response.distance(rom.C, rom.M, self.expand(rom))

    @cached_property
    def rounding_bound(self) -> float:
        return rounding_bound(self.stand_in, self.response) * (1 + self.interval.t1 / self.interval.length)

    def perturbed(self, seed: int) -> 'DenseGramians':
        return self._view(f'seed {seed}', lambda: DenseGramians(self.stand_in.perturbed(seed), self.interval,
                                                                 self.bandwidth))

    def uncertainty(self, measure: Callable[[Gramians], float], negligible: float) -> float:
        left = self.accuracy if self.at_rounding else 0.0
        if self.rounding_bound <= negligible or self.system.order > _MOST_REPEATED:
            return max(self.rounding_bound, left)
        try:
            value = measure(self)
            change = np.max([abs(measure(self.perturbed(seed)) - value) for seed in range(_SAMPLES)])
        except BREAKDOWNS:
            return math.inf
        return max(_SAFETY * float(change) / self.norm(), left) if math.isfinite(change) else math.inf

    def growth(self) -> float:
        if not self.interval.finite:
            return 0.0
        half = self.response.doubling.half_way()
        x, n = half @ self.response.start, self.system.order
        return log_growth(spla.norm(x[:n]), spla.norm(half[:n] @ x)) * 2 * self.interval.t2 / self.interval.length
