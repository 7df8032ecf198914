"""A pencil with a singular E, as the ordinary system of its dynamic states.

After a permutation, with an invertible E₁₁ and A₂₂, the equations of index 1 and of index 2 read

    E₁₁ x' = A₁₁ x + A₁₂ z + G λ + B₁ u,    0 = A₂₁ x + A₂₂ z + B₂ u,    0 = H x + B₃ u.

The algebraic states z follow from x by a solve with A₂₂. The multipliers λ keep x on H x = 0, and follow by a solve
with [[E₁₁, G], [H, 0]]. A shifted solve with the whole sparse pencil is also that of the ordinary system, so no Schur
complement and no null-space basis is ever formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.sparse.linalg import LinearOperator

from pymor_lqo.core._arithmetic import ROUNDOFF
from pymor_lqo.core._checks import Matrix, is_diagonal
from pymor_lqo.linalg.full._factorization import EquilibratedFactors, Factorization
from pymor_lqo.linalg.full._implicit import ImplicitPair, Solve
from pymor_lqo.linalg.full._lu import is_regular
from pymor_lqo.linalg.full._null_spaces import on_null_vectors, separated
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.linalg.full._scaling import typical_rate
from pymor_lqo.linalg.full._transformations import Change, cleaned


class ConstrainedPair(ImplicitPair):
    """The pair (A, E₁₁) of the dynamic states. A may be applied only to states that meet the constraints."""

    shifted: Pencil

    def __init__(self, A: Matrix, E11: Matrix, algebraic: int, solver: Solver | None) -> None:
        n, self._n = E11.shape[0], A.shape[0]
        x, z, held = slice(0, n), slice(n, n + algebraic), slice(n + algebraic, None)
        self._x, self._z, self._held = x, z, held
        self.mass = E11
        E = sps.csc_array(sps.block_diag([E11, sps.csc_array((self._n - n,) * 2)], 'csc'))
        self.A, self.E = A, E
        self._A11, self._A12, self._A21, self._G, self._H = A[x, x], A[x, z], A[z, x], A[x, held], A[held, x]
        self.space, self.dimension = NumpyVectorSpace(n), n - self._G.shape[1]
        self.shifted = Pencil(NumpyMatrixOperator(A), NumpyMatrixOperator(E), solver)
        self._A22 = Factorization(A[z, z]) if algebraic else None
        self._saddle = _Saddle(E11, self._G, self._H)
        if not self._saddle.is_regular:
            raise ValueError(_cause(A, E))
        if not self.dimension:
            raise ValueError('E is singular, and the constraints fix every state, so the model has no dynamics.')

    def _algebraic(self, f: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return f if self._A22 is None else -self._A22.solve(f, adjoint)

    def _forces(self, X: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """(A₁₁ − A₁₂ A₂₂⁻¹ A₂₁) X."""
        if adjoint:
            return self._A11.T @ X + self._A21.T @ self._algebraic(self._A12.T @ X, True)
        return self._A11 @ X + self._A12 @ self._algebraic(self._A21 @ X)

    def _admissible(self, F: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """The forces without what the multipliers take up."""
        if not self._G.shape[1]:
            return F
        reactions = self._H.T if adjoint else self._G
        return F - reactions @ self._saddle.solve(F, None, adjoint).multipliers

    def _confined(self, X: np.ndarray, adjoint: bool = False) -> np.ndarray:
        if not self._G.shape[1]:
            return X
        constraints = self._G.T if adjoint else self._H
        return X - self._saddle.solve(0 * X, constraints @ X, adjoint).states

    def apply_A(self, U: VectorArray, adjoint: bool) -> VectorArray:
        return self.space.from_numpy(self._admissible(self._forces(U.to_numpy(), adjoint), adjoint))

    def apply_E(self, U: VectorArray, adjoint: bool) -> VectorArray:
        return self.space.from_numpy((self.mass.T if adjoint else self.mass) @ U.to_numpy())

    def solve_mass(self, V: VectorArray, adjoint: bool) -> VectorArray:
        return self.space.from_numpy(self._saddle.solve(V.to_numpy(), None, adjoint).states)

    def confine(self, U: VectorArray, adjoint: bool) -> VectorArray:
        return self.space.from_numpy(self._confined(U.to_numpy(), adjoint))

    def inverse(self, shift: complex) -> Solve:
        whole = self.shifted.inverse(shift)

        def solve(V: VectorArray, adjoint: bool) -> VectorArray:
            padded = NumpyVectorSpace.from_numpy(np.pad(V.to_numpy(), ((0, self._n - V.dim), (0, 0))))
            return self.space.from_numpy(whole(padded, adjoint).to_numpy()[self._x])

        return solve

    @property
    def states(self) -> LinearOperator:
        """The map from x to (x, z, λ), for u = 0."""
        return _linear_map(self._states, self._states_adjoint, (self._n, self.space.dim))

    @property
    def tests(self) -> LinearOperator:
        """The map from the test vectors of the ordinary system to those of the whole pencil."""
        return _linear_map(self._tests, self._tests_adjoint, (self._n, self.space.dim))

    def _states(self, X: np.ndarray) -> np.ndarray:
        X = self._confined(X)
        Z = self._algebraic(self._A21 @ X)
        if not self._G.shape[1]:
            return np.vstack([X, Z])
        return np.vstack([X, Z, -self._saddle.solve(self._A11 @ X + self._A12 @ Z, None).multipliers])

    def _states_adjoint(self, Y: np.ndarray) -> np.ndarray:
        X = Y[self._x] + self._A21.T @ self._algebraic(Y[self._z], True)
        if Y[self._held].any():
            X = X - self._forces(self._saddle.solve(0 * X, Y[self._held], True).states, True)
        return self._admissible(X, True)

    def _tests(self, W: np.ndarray) -> np.ndarray:
        W = self._confined(W, True)
        return np.vstack([W, self._algebraic(self._A12.T @ W, True), np.zeros((self._G.shape[1], W.shape[1]))])

    def _tests_adjoint(self, F: np.ndarray) -> np.ndarray:
        return self._admissible(F[self._x] + self._A12 @ self._algebraic(F[self._z]))

    def following(self, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parts of (x, z, λ) that are proportional to u, and those that are proportional to u'."""
        X, rates = self._saddle.solve(0 * B[self._x], -B[self._held])
        Z = self._algebraic(self._A21 @ X + B[self._z])
        forces = self._A11 @ X + self._A12 @ Z + B[self._x]
        held = -self._saddle.solve(forces, None).multipliers
        return _without_rounding(np.vstack([X, Z, held])), _without_rounding(np.vstack([0 * X, 0 * Z, -rates]))


def constrained(A: Matrix, E: Matrix, solver: Solver | None) -> tuple[ConstrainedPair, Change] | None:
    """The pair and the change to its form, or `None` if E is invertible."""
    n, every = A.shape[0], np.arange(A.shape[0])
    rows, columns, of_E = separated(E, every, every, 'E')
    if len(rows) == n:
        return None
    if not len(rows):
        raise ValueError('E is zero, so the model has no dynamics. Check E; leave it out if it is the identity.')
    E11 = Change.picking(n, rows, columns)(E)
    A = A if of_E is None else on_null_vectors(of_E, A)
    algebraic_rows, algebraic_columns, of_A = separated(A, np.setdiff1d(every, rows), np.setdiff1d(every, columns),
                                                        'E is singular, and the algebraic part of A')
    A = A if of_A is None else cleaned(of_A, A)
    rows, columns = np.r_[rows, algebraic_rows], np.r_[columns, algebraic_columns]
    change = Change.picking(n, np.r_[rows, np.setdiff1d(every, rows)], np.r_[columns, np.setdiff1d(every, columns)])
    pair = ConstrainedPair(change(A), E11, len(algebraic_rows), solver)
    for earlier in (of_A, of_E):
        change = change if earlier is None else earlier.then(change)
    return pair, change


def _without_rounding(X: np.ndarray) -> np.ndarray:
    return np.where(np.abs(X) > ROUNDOFF * np.abs(X).max(axis=0), X, 0)


def _linear_map(forward: Callable[[np.ndarray], np.ndarray], backward: Callable[[np.ndarray], np.ndarray],
                shape: tuple[int, int]) -> LinearOperator:
    """Make a linear map from two functions that apply it and its transpose to the columns of an array."""
    return LinearOperator(shape, lambda x: forward(x.reshape(-1, 1)), lambda y: backward(y.reshape(-1, 1)),
                          matmat=forward, rmatmat=backward, dtype=float)


class _Solution(NamedTuple):
    states: np.ndarray
    multipliers: np.ndarray


class _Saddle:
    """Solves with [[E, G], [H, 0]]; for a diagonal E, through the far smaller H E⁻¹ G if that is sparse."""

    def __init__(self, E: Matrix, G: Matrix, H: Matrix) -> None:
        self._G, self._H, self._n = G, H, E.shape[0]
        couplings = np.bincount(G.indices, minlength=self._n) @ np.diff(H.indptr)
        self._masses = E.diagonal()[:, None] if is_diagonal(E) and couplings <= 50 * (G.nnz + H.nnz) else None
        if self._masses is not None:
            matrix = cleaned(Change(sps.csc_array(H.T), G), sps.csc_array(sps.diags(1 / self._masses[:, 0])))
        else:
            matrix = sps.csc_array(sps.bmat([[E, G], [H, None]], 'csc')) if G.shape[1] else E
        self.is_regular = not G.shape[1] or is_regular(matrix)
        if self.is_regular and matrix.shape[0]:
            self._factors = EquilibratedFactors(matrix)

    def _solved(self, F: np.ndarray, adjoint: bool) -> np.ndarray:
        return self._factors.solve(F, adjoint) if len(F) else F

    def solve(self, F: np.ndarray, held: np.ndarray | None, adjoint: bool = False) -> _Solution:
        held = np.zeros((self._G.shape[1], F.shape[1])) if held is None else held
        if self._masses is None:
            solution = self._solved(np.vstack([F, held]), adjoint)
            return _Solution(solution[:self._n], solution[self._n:])
        G, H = (self._H.T, self._G.T) if adjoint else (self._G, self._H)
        multipliers = self._solved(H @ (F / self._masses) - held, adjoint)
        return _Solution((F - G @ multipliers) / self._masses, multipliers)


def _cause(A: Matrix, E: Matrix) -> str:
    rate = typical_rate(A, E) or 1.0
    if not any(is_regular(sps.csc_array(factor * rate * E - A)) for factor in (0.731, 1.37e-4, 1.37e4)):
        return ('E is singular, and so is the pencil sE − A for every s: the equations do not determine the states. '
                'Remove equations that repeat others and states that appear in none; fix one pressure, or ground one '
                'node.')
    return ('E is singular, and the model has a higher index than 2, which is supported only for the supports and ties '
            'of a structure. Eliminate the constrained states, or differentiate the constraints.')
