"""The `dense` strategy: Gramians of a small system, which is the model itself or a compression of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import IdentityOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import dense
from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._limits import DENSE_ORDER
from pymor_lqo.core._operators import matrix_of, unit_vectors
from pymor_lqo.gramians._interface import Distance, Gramians, Projection, log_growth
from pymor_lqo.gramians._response import Response
from pymor_lqo.linalg.full._lu import SINGULAR_E, Factorization
from pymor_lqo.linalg.small._flow import expm
from pymor_lqo.linalg.small._integrals import GramianFactor, adjoint_integral, square_factor
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System


@dataclass(frozen=True)
class Embedding:
    """From the states and the test vectors of a small system to those of the model."""

    states: Callable[[np.ndarray], VectorArray]
    tests: Callable[[np.ndarray], VectorArray]


class Cross(NamedTuple):
    """A cross Gramian, and a basis of its range that may be more accurate than its columns."""

    matrix: np.ndarray
    span: np.ndarray


def densified(system: System, balance: bool = True) -> tuple[SmallSystem, Embedding]:
    """The system in dense matrices, with E = I, and by default with its states scaled to balance A."""
    if system.order > DENSE_ORDER:
        raise ValueError(f"strategy='dense' is limited to {DENSE_ORDER:,} states, since it keeps some twenty dense N×N "
                         f"matrices, and the model has {system.order:,}. Use strategy='auto' or 'compressed'.")
    units = unit_vectors(system.A.source)
    A, B = dense(matrix_of(system.A, 'A')), units.inner(system.B)
    mass = None
    if not isinstance(system.E, IdentityOperator):
        try:
            mass = Factorization(matrix_of(system.E, 'E'))
            A, B = mass.solve(A), mass.solve(B)
        except InversionError:
            raise ValueError(SINGULAR_E) from None
    d = np.ones((len(A), 1))
    if balance:
        A, _, _, d[:, 0], _ = spla.lapack.dgebal(A, scale=1, permute=0)
    units.scal(d[:, 0])
    space = units.space

    def tests(W: np.ndarray) -> VectorArray:
        return system.to_model(space.from_numpy(W / d if mass is None else mass.solve(W / d, adjoint=True)), dual=True)

    return (SmallSystem(A, B / d, *system.outputs_on(units)),
            Embedding(lambda V: system.to_model(space.from_numpy(V * d)), tests))


class DenseGramians(Gramians):
    """Gramian factors and cross Gramians by doubling. On an infinite interval, the system must be stable."""

    def __init__(self, system: SmallSystem, embedding: Embedding, interval: Interval) -> None:
        self.system, self.embedding, self.interval = system, embedding, interval
        self._expansion: tuple[SmallSystem, np.ndarray] | None = None

    @cached_property
    def _shifted(self) -> 'DenseGramians':
        return DenseGramians(self.system.advanced(self.interval.t1), self.embedding, Interval(0, self.interval.length))

    def shifted(self) -> 'DenseGramians':
        if not self.interval.t1:
            return self
        self._shifted.accuracy, self._shifted.size = self.accuracy, self.size
        return self._shifted

    @cached_property
    def response(self) -> Response:
        return self._shifted.response if self.interval.t1 else Response(self.system, self.interval.length)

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
        sources = np.hstack([self.system.C.T, *(M @ self.L for M in self.system.M.values())])
        if sources.shape[1] > len(sources):
            sources = square_factor(sources)
        R = GramianFactor(self.response.doubling, sources, transpose=True).L
        return self._delay.T @ R if self.interval.t1 else R

    @cached_property
    def hankel(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular value decomposition of Rᵀ L."""
        return np.linalg.svd(self.R.T @ self.L, full_matrices=False)

    def _expand(self, rom: SmallSystem) -> np.ndarray:
        if self._expansion is None or self._expansion[0] is not rom:
            self._expansion = rom, self.response.expand(rom.A, rom.advanced(self.interval.t1).B)
        return self._expansion[1]

    def controllability(self, rom: SmallSystem) -> Cross:
        X, q = self._expand(rom), self.L.shape[1]
        return Cross(self.L @ X[:, :q].T, self.L @ np.linalg.qr(X.T)[0][:q])

    def observability(self, rom: SmallSystem, P: Cross) -> Cross:
        G = adjoint_integral(self.response.doubling, self.system.output_weight(P.matrix, rom), rom.A)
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
        embedding = self.embedding
        return Projection(rom or self.system.projected(W, V), lambda: embedding.states(V), lambda: embedding.tests(W))

    def norm(self) -> float:
        return self.response.norm

    def inner(self, rom: SmallSystem) -> float:
        return self.response.inner(rom.C, rom.M, self._expand(rom))

    def distance(self, rom: SmallSystem) -> Distance:
        return self.response.distance(rom.C, rom.M, self._expand(rom))

    def growth(self) -> float:
        if not self.interval.finite:
            return 0.0
        half = self.response.doubling.half_way()
        x = half @ self.shifted().system.B
        return log_growth(spla.norm(x), spla.norm(half @ x)) * 2 * self.interval.t2 / self.interval.length
