"""The system of a `Structure`'s model, made from M, D and K as they are, with the factors that its modes have left.

It needs no preparation, and no matrix of twice the order. A singular mass gets an added one at the level of rounding.
What follows the input without a mass is then a very stiff mode of the projection, which is right unless a force jumps.
An acceleration is taken from the projected equations, so it needs no solve with M.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix, is_symmetric, real_product
from pymor_lqo.core._deferred import DeferredMatrixOperator
from pymor_lqo.core._operators import SparsePlusLowRank
from pymor_lqo.linalg.full._exact_products import ExactProduct
from pymor_lqo.linalg.full._factorization import Factors, ScaledFactors, UpdatedFactors
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._implicit import Solve, Traits
from pymor_lqo.linalg.full._projected import Form, ProportionalForm, StiffForm
from pymor_lqo.linalg.full._second_order_pencil import SecondOrderPencil, SolvableSecondOrder
from pymor_lqo.linalg.full._stiffness import Stiffness
from pymor_lqo.linalg.full._transformations import from_blocks
from pymor_lqo.systems._equations import Elimination, Equations, Harmonics
from pymor_lqo.systems._proportions import proportions
from pymor_lqo.systems._system import System
from pymor_lqo.systems.outputs._full_outputs import Accelerations
from pymor_lqo.systems.steps._singular_mass import ADDED_MASS


class StructuralMatrices(SolvableSecondOrder):
    """The state is (q, v). The sparse part of the damping is αM + βK if it has such `proportions`."""

    def __init__(self, stiffness: Stiffness, damping: SparsePlusLowRank) -> None:
        self.shared, self._space = stiffness, NumpyVectorSpace(stiffness.K.shape[0])
        self._proportions = proportions(stiffness.M, stiffness.K, damping.sparse)
        self.D = damping.sparse
        self._D = None if self._proportions else self.D  # This is the part of it that the proportions leave.
        self.dampers = (damping.left, damping.right) if damping.left.size else None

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
        first, second = np.split(X.to_numpy().copy(), 2)
        return self._space.from_numpy(first), self._space.from_numpy(second)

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


@dataclass(frozen=True, eq=False)
class StructuralModel:
    """What a `Structure` knows of its model. It is the `origin` of E, and holds while the `operators` are these."""

    matrices: StructuralMatrices
    accelerations: Accelerations | None
    is_shaken: bool  # If so, all inputs shake the base, and so move nothing that has no mass.
    operators: tuple[Operator | None, ...]  # A, B, C and D.

    @classmethod
    def of(cls, lti: LTIModel) -> 'StructuralModel | None':
        known = getattr(lti.E, 'origin', None)
        present = lti.A, lti.B, lti.C, None if isinstance(lti.D, ZeroOperator) else lti.D
        is_same = isinstance(known, cls) and all(a is b for a, b in zip(known.operators, present, strict=True))
        return known if is_same and lti.shifted_system_solver is None else None

    def system(self, given: System) -> System:
        matrices, n = self.matrices, given.order // 2
        E = DeferredMatrixOperator((2 * n, 2 * n),
                                   lambda: from_blocks([[sps.eye(n), None], [None, matrices.regular_mass]]))
        symmetric = frozenset(i for i, op in given.outputs.operators.items() if isinstance(op, NumpyMatrixOperator))
        outputs = replace(given.outputs, symmetric=symmetric)
        return replace(given, geometry=Geometry(SecondOrderPencil(given.A, E, matrices), second_order=matrices),
                       outputs=outputs)


class StructuralEquations(Equations):
    """The equations of such a system, with the mass as it was given."""

    def __init__(self, system: System, matrices: StructuralMatrices) -> None:
        self._system, self._matrices, self.B = system, matrices, system.B.to_numpy()
        self.outputs, self._accelerations = system.outputs.without_accelerations, system.outputs.accelerations

    def with_outputs(self, chosen: np.ndarray) -> 'StructuralEquations':
        return StructuralEquations(self._system.with_outputs(chosen), self._matrices)

    @cached_property
    def typical_rate(self) -> float:
        return math.sqrt(self._matrices.typical_square)

    def _with_accelerations(self, harmonics: np.ndarray, Z: np.ndarray, Y: np.ndarray | None, U: np.ndarray,
                            s: complex | np.ndarray) -> np.ndarray:
        if sensors := self._accelerations:
            velocities = sensors.rows @ Z[len(Z) // 2:]
            harmonics[1] += s * (velocities if Y is None else velocities @ Y) + sensors.direct @ U
        return harmonics

    def harmonics(self, Z: np.ndarray, U: np.ndarray, s: complex) -> np.ndarray:
        return self._with_accelerations(super().harmonics(Z, U, s), Z, None, U, s)

    def harmonics_on(self, Z: np.ndarray) -> Harmonics:
        plain = super().harmonics_on(Z)
        return lambda Y, U, s: self._with_accelerations(plain(Y, U, s), Z, Y, U, s)

    def apply_A(self, Z: np.ndarray, exact: bool = True) -> np.ndarray:
        q, v = np.split(Z, 2)
        return np.vstack([v, -self._matrices.forces(q, v, exact)])

    def apply_E(self, Z: np.ndarray) -> np.ndarray:
        q, v = np.split(Z, 2)
        return np.vstack([q, real_product(self._matrices.shared.M.T, v)])

    def terms(self, s: complex, Z: np.ndarray, U: np.ndarray) -> np.ndarray:
        q, v = np.split(np.abs(Z), 2)
        forces = self._matrices.force_terms(q, v) + abs(s) * (abs(self._matrices.shared.M) @ v)
        return np.abs(self.B) @ np.abs(U) + np.vstack([v + abs(s) * q, forces])

    def eliminated(self, s: complex) -> Elimination:
        return Elimination.through(self._system, self, s, self._system.pencil.inverse(s))
