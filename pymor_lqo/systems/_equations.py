"""The equations (sE − A) z = B u as the user gave them, against which answers are checked.

Elimination on these very matrices keeps the tiny components of a chain, which any change of basis mixes with the large
ones. So where a check fails, their LU factorization gives the answer.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._arithmetic import CANCELLED, EPS, HALF_DIGITS, LEFT_OVER
from pymor_lqo.core._checks import Matrix, dense, real_product
from pymor_lqo.core._limits import SMALL_ORDER
from pymor_lqo.core._operators import SparsePlusLowRank, as_sparse, has_matrix, sparse_plus_low_rank, unit_vectors
from pymor_lqo.linalg.full._exact_products import ExactProduct
from pymor_lqo.linalg.full._factorization import Factorizer, SecondOrderFactorizer, UpdatedFactors
from pymor_lqo.linalg.full._implicit import Solve
from pymor_lqo.linalg.full._scaling import typical_rate
from pymor_lqo.systems._second_order_form import has_second_order_layout
from pymor_lqo.systems._system import System
from pymor_lqo.systems.outputs._full_outputs import Outputs
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs

# Trade-off: each refinement gains as many digits as the first solve had, so more than four would mend nothing.
_REFINEMENTS = 4
# From the coefficients of some states, the inputs and the values of s, it gives the harmonics of the outputs.
Harmonics = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Solution(NamedTuple):
    """A state z, the last correction to it, and what the last digits of the matrices do to it."""

    state: np.ndarray
    correction: np.ndarray
    uncertainty: np.ndarray


class Equations:
    """The equations of a model in matrices. States and inputs are complex, with a column for each value of s."""

    def __init__(self, A: SparsePlusLowRank, E: Matrix, B: np.ndarray, outputs: Outputs | SmallOutputs) -> None:
        self._A, self._E, self.B, self.outputs = A, E, B, outputs

    @classmethod
    def of(cls, given: System) -> 'Equations | None':
        """Return `None` for a model without matrices, and for one with the user's solver, which we must not bypass."""
        A = sparse_plus_low_rank(given.A)
        if A is None or not has_matrix(given.E) or given.solvers.shifted is not None:
            return None
        E, B = as_sparse(given.E), given.B.to_numpy()[:, :len(given.B) - (given.initial is not None)]
        if given.order > SMALL_ORDER:
            return cls(A, E, B, given.outputs)
        return cls(A._replace(sparse=dense(A.sparse)), dense(E), B, given.outputs.on(unit_vectors(given.A.source)))

    def with_outputs(self, chosen: np.ndarray) -> 'Equations':
        if len(chosen) == len(self.outputs):
            return self
        return Equations(self._A, self._E, self.B, self.outputs.taken(chosen))

    @property
    def order(self) -> int:
        return len(self.B)

    @property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    @cached_property
    def typical_rate(self) -> float:
        return typical_rate(self._A.sparse, self._E) or 1.0

    @cached_property
    def _exact(self) -> ExactProduct:
        return ExactProduct(self._A.sparse)

    @cached_property
    def _factorizer(self) -> Factorizer:
        is_structure = sps.issparse(self._E) and has_second_order_layout(self._A.sparse, self._E)
        return SecondOrderFactorizer(equilibrates=True) if is_structure else Factorizer(equilibrates=True)

    def harmonics(self, Z: np.ndarray, U: np.ndarray, s: complex) -> np.ndarray:
        """Return the mean and the two harmonics of the outputs, as `SmallOutputs.harmonics` does."""
        if isinstance(self.outputs, SmallOutputs):
            return self.outputs.harmonics(Z, U)
        return self.outputs.harmonics(self.outputs.space.from_numpy(Z), U)

    def harmonics_on(self, Z: np.ndarray) -> Harmonics:
        """Return the harmonics as a function of the coefficients of these real states."""
        given = self.outputs
        outputs = given.projected(Z) if isinstance(given, SmallOutputs) else given.on(given.space.from_numpy(Z))
        return lambda Y, U, s: outputs.harmonics(Y, U)

    def apply_A(self, Z: np.ndarray, exact: bool = True) -> np.ndarray:
        """The terms of a stiffness matrix cancel, so a correction needs the `exact` product."""
        matrix, left, right = self._A
        return real_product(self._exact if exact else matrix, Z) + real_product(left, real_product(right.T, Z))

    def apply_E(self, Z: np.ndarray) -> np.ndarray:
        return real_product(self._E, Z)

    def residual(self, s: complex, Z: np.ndarray, F: np.ndarray, exact: bool = True) -> np.ndarray:
        """F − (sE − A) Z."""
        return F + self.apply_A(Z, exact) - s * self.apply_E(Z)

    def terms(self, s: complex, Z: np.ndarray, U: np.ndarray) -> np.ndarray:
        """Return the sum of the sizes of the terms in each equation."""
        (matrix, left, right), sizes = self._A, np.abs(Z)
        return (np.abs(self.B) @ np.abs(U) + abs(matrix) @ sizes + np.abs(left) @ (np.abs(right).T @ sizes)
                + abs(s) * (abs(self._E) @ sizes))

    def eliminated(self, s: complex) -> 'Elimination':
        """Factorize sE − A. Raises `InversionError` if it is singular."""
        matrix, left, right = self._A
        factors = UpdatedFactors(self._factorizer((s if s.imag else s.real) * self._E - matrix), -left, right)
        return Elimination(self, s, factors.solve)


class Elimination:
    """Solves the equations at one s, by iterative refinement on a function that solves them roughly.

    That function may lack the part of the state that is `following` times the input.
    """

    def __init__(self, equations: Equations, s: complex, roughly: Callable[[np.ndarray], np.ndarray],
                 following: np.ndarray | None = None) -> None:
        self.equations, self.s, self._roughly, self._following = equations, s, roughly, following

    @classmethod
    def through(cls, system: System, equations: Equations, s: complex, solve: Solve) -> 'Elimination':
        """Solve the equations by a function that solves those of the prepared system at s."""
        def roughly(F: np.ndarray) -> np.ndarray:
            forces = system.tests.apply_adjoint(system.outputs.space.from_numpy(F))
            return system.to_model(solve(forces, False)).to_numpy()

        following = [s**k * U.to_numpy() for k, U in enumerate(system.following)]
        return cls(equations, s, roughly, np.sum(following, axis=0) if following else None)

    def is_complete(self, u: np.ndarray) -> bool:
        """Whether it satisfies each equation, for this input and for the inertia of the response as a force."""
        equations, U = self.equations, u[:, None]
        z = self._first_guess(U)
        inertia = equations.apply_E(z)
        Z, F = np.hstack([z, self._roughly(inertia)]), np.hstack([equations.B @ U, inertia])
        # A state that a penalty holds, or that should be zero, is accurate against the largest one only.
        errors = LEFT_OVER * np.abs(Z) + CANCELLED * np.abs(Z).max(axis=0)
        allowed = equations.terms(self.s, errors, 0 * U) + LEFT_OVER * np.abs(F)
        return bool((np.abs(equations.residual(self.s, Z, F, exact=False)) <= allowed).all())

    def _first_guess(self, U: np.ndarray) -> np.ndarray:
        F = self.equations.B @ U
        if self._following is None:
            return self._roughly(F)
        return self._following @ U + self._roughly(self.equations.residual(self.s, self._following @ U, F))

    def solve(self, F: np.ndarray) -> np.ndarray:
        """(sE − A)⁻¹ F. The errors of a solve are smooth, so a tiny entry is as accurate as a large one."""
        Z = self._roughly(F)
        return self._refined(F, Z, HALF_DIGITS * np.abs(Z).max(axis=0))[0]

    def _refined(self, F: np.ndarray, Z: np.ndarray, noise: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return the solution and the last correction to it. Corrections within the `noise` count as none."""
        for _ in range(_REFINEMENTS):
            correction = self._roughly(self.equations.residual(self.s, Z, F))
            Z = Z + correction
            if (np.abs(correction) <= HALF_DIGITS * np.abs(Z) + noise).all():
                break
        return Z, correction

    def solution(self, u: np.ndarray) -> Solution:
        """Return the response to the input u."""
        equations, U = self.equations, u[:, None]
        F, Z = equations.B @ U, self._first_guess(U)
        # The errors in a model's entries may all have one sign, as on a uniform mesh, or any.
        signs = np.column_stack([np.ones(len(Z)), np.random.default_rng(0).choice([-1.0, 1.0], len(Z))])
        uncertainty = self._roughly(EPS / 2 * signs * equations.terms(self.s, Z, U))
        return Solution(*self._refined(F, Z, EPS * np.abs(uncertainty).max(axis=1)[:, None]), uncertainty)
