"""M, D and K as sparse matrices that solve with s²M + sD + K by themselves, from the factors that the modes have left.

A singular mass gets an added one at the level of rounding.
"""

import math
from functools import cache, cached_property, partial

import numpy as np
import scipy.sparse as sps
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix, is_symmetric, real_product
from pymor_lqo.core._deferred import DeferredMatrixOperator
from pymor_lqo.core._operators import LowRankOperator, SparsePlusLowRank
from pymor_lqo.linalg.full._exact_products import ExactProduct
from pymor_lqo.linalg.full._factorization import Factors, ScaledFactors, UpdatedFactors
from pymor_lqo.linalg.full._implicit import Solve, Traits
from pymor_lqo.linalg.full._projected import Form, ProportionalForm, StiffForm
from pymor_lqo.linalg.full._second_order_pencil import SolvableSecondOrder
from pymor_lqo.linalg.full._stiffness import Stiffness
from pymor_lqo.linalg.full._transformations import from_blocks
from pymor_lqo.systems._proportions import proportions
from pymor_lqo.systems.steps._penalties import PENALTY_GAP
from pymor_lqo.systems.steps._singular_mass import ADDED_MASS

# Arithmetic: with βω above this, a mode at a hundredth of the typical frequency of an added mass still does not ring.
_CREEPING_RATIO = 200.0


class StructuralMatrices(SolvableSecondOrder):
    """The state is (q, v). The sparse part of the damping is αM + βK if it has such `proportions`."""

    def __init__(self, stiffness: Stiffness, damping: SparsePlusLowRank) -> None:
        self.shared, self._space = stiffness, NumpyVectorSpace(stiffness.K.shape[0])
        self._proportions = proportions(stiffness.M, stiffness.K, damping.sparse)
        self.D = damping.sparse
        self._D = None if self._proportions else self.D  # This is the part of it that the proportions leave.
        self.dampers = (damping.left, damping.right) if damping.left.size else None

    @classmethod
    def of(cls, stiffness: Stiffness, damping: SparsePlusLowRank) -> 'StructuralMatrices | None':
        """Return them if they can be projected as they are. Penalties and multipliers need a preparation."""
        springs, masses = stiffness.K.diagonal(), stiffness.M.diagonal()
        typical_springs = np.where(masses > 0, stiffness.typical_square * masses, np.median(springs))
        return cls(stiffness, damping) if springs.all() and (springs <= PENALTY_GAP * typical_springs).all() else None

    @cached_property
    def A(self) -> Operator:
        """The matrices of the first-order form are made only if something asks for them."""
        n, K, D = self._space.dim, self.shared.K, self.D
        sparse = DeferredMatrixOperator((2 * n, 2 * n), lambda: from_blocks([[None, sps.eye(n)], [-K, -D]]))
        return sparse + damper_operator(*self.dampers) if self.dampers else sparse

    @property
    def E(self) -> Operator:
        n = self._space.dim
        return DeferredMatrixOperator((2 * n, 2 * n),
                                      lambda: from_blocks([[sps.eye(n), None], [None, self.regular_mass]]))

    @property
    def damps_all_motions(self) -> bool:
        """Whether the damping has a part in step with K, and enough of it to make the added mass creep."""
        _, beta = self._proportions or (0.0, 0.0)
        return beta * math.sqrt(self.typical_square / ADDED_MASS) > _CREEPING_RATIO

    @cached_property
    def regular_mass(self) -> Matrix:
        M, K = self.shared.M, self.shared.K
        masses = np.where(M.diagonal() > 0, M.diagonal(), K.diagonal() / self.typical_square)
        return sps.csc_array(M + ADDED_MASS * sps.diags(masses))

    @cached_property
    def mass(self) -> Operator:
        return NumpyMatrixOperator(self.regular_mass.T)

    @cached_property
    def stiffness(self) -> Operator:
        return NumpyMatrixOperator(self.shared.K.T)

    @cached_property
    def _exact_damping(self) -> ExactProduct:
        return ExactProduct(self.D)

    @property
    def typical_square(self) -> float:
        return self.shared.typical_square

    @property
    def is_modal(self) -> bool:
        return self._proportions is not None

    @property
    def traits(self) -> Traits:
        factorizer = self.shared.factorizer
        return Traits(True, True, factorizer.name, factorizer.is_heavy, factorizer.entries_per_row)

    @property
    def shift_at_hand(self) -> float | None:
        """The s for which s²M + sD + K is a multiple of the matrix that the modes were found with."""
        if self._proportions is None or not self.shared.has_factors or min(self._proportions) < 0:
            return None
        (alpha, beta), square = self._proportions, self.shared.shift
        half = (alpha - beta * square) / 2
        return square / (math.hypot(half, math.sqrt(square)) + half)

    def is_energy(self, form: Operator) -> bool:
        return getattr(form, 'origin', None) is self.shared

    def forms(self) -> tuple[Form, Form]:
        K = StiffForm(self.shared.K, exact=self.shared)
        if self._proportions:
            return K, ProportionalForm(K, *self._proportions)
        return K, StiffForm(self._D, is_symmetric(self._D))

    def joined(self, first: VectorArray, second: VectorArray, power: int = 1) -> VectorArray:
        return NumpyVectorSpace.from_numpy(np.vstack([first.to_numpy(), second.to_numpy()]))

    def halves(self, X: VectorArray, power: int = -1) -> tuple[VectorArray, VectorArray]:
        first, second = np.split(X.to_numpy(), 2)
        return self._space.from_numpy(first.copy('F')), self._space.from_numpy(second.copy('F'))

    def forces(self, q: np.ndarray, v: np.ndarray, exact: bool = False, adjoint: bool = False) -> np.ndarray:
        """K q + D v, or K q + Dᵀ v, by one product with K where the damping allows."""
        K, (alpha, beta) = self.shared if exact else self.shared.K.T, self._proportions or (0.0, 0.0)
        forces = real_product(K, q + beta * v)
        if alpha:
            forces += alpha * real_product(self.shared.M.T, v)
        if self._D is not None:
            forces += real_product(self._D.T if adjoint else self._exact_damping if exact else self._D, v)
        if self.dampers:
            left, right = self.dampers[::-1] if adjoint else self.dampers
            forces += real_product(left, real_product(right.T, v))
        return forces

    def force_terms(self, q: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return the sums of the sizes of the terms in K q + D v, for the sizes q and v."""
        alpha, beta = map(abs, self._proportions or (0.0, 0.0))
        others = alpha * self.shared.M if self._D is None else self._D
        terms = abs(self.shared.K) @ (q + beta * v) + abs(others) @ v
        return terms + np.abs(self.dampers[0]) @ (np.abs(self.dampers[1]).T @ v) if self.dampers else terms

    def apply_damping(self, V: VectorArray, adjoint: bool = False) -> VectorArray:
        return self._space.from_numpy(self.forces(0 * V.to_numpy(), V.to_numpy(), adjoint=adjoint))

    def inverse(self, s: complex) -> Solve:
        factors = cache(partial(self._factors, s))
        return lambda F, adjoint: self._space.from_numpy(factors().solve(F.to_numpy(), adjoint))

    def _factors(self, s: complex) -> Factors:
        shared, (alpha, beta), ones = self.shared, self._proportions or (0.0, 0.0), np.ones(self._space.dim)
        if s == self.shift_at_hand:
            factors: Factors = ScaledFactors(shared.factors, ones / (1 + beta * s.real), ones)
        else:
            matrix = (1 + beta * s) * shared.K + s * (s + alpha) * self.regular_mass
            factors = shared.factorized(matrix if self._D is None else matrix + s * self._D)
        if self.dampers is None:
            return factors
        return UpdatedFactors(factors, self.dampers[0], s.conjugate() * self.dampers[1])


def damper_operator(left: np.ndarray, right: np.ndarray) -> Operator:
    """Return the part of A that the term left · rightᵀ of the damping gives."""
    forces, velocities = (NumpyVectorSpace.from_numpy(np.vstack([0 * X, X])) for X in (left, right))
    return LowRankOperator(forces, -np.eye(len(forces)), velocities)
