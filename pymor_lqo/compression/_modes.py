"""A structure projected on one basis for its positions and its velocities, in its modes.

The result is a small structure, so it is stable where the model is. In first-order coordinates, the stiffest mode would
swamp the softest. In modal ones, and with products that keep their digits, each frequency is accurate on its own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.compression._massless import without_added_inertia
from pymor_lqo.core._checks import EPS, Matrix, dense, is_symmetric, symmetric_part
from pymor_lqo.core._operators import values_of
from pymor_lqo.core._threads import threads_for
from pymor_lqo.linalg.full._basis import blocks_of, extend_projection
from pymor_lqo.linalg.full._products import ExactProduct
from pymor_lqo.linalg.full._scaling import scaled
from pymor_lqo.systems._small_system import Lift, SmallSystem
from pymor_lqo.systems._structure import Structure
from pymor_lqo.systems._system import System

_SOFT = 1e-9  # the share of rounding in the energy of a mode from which its products are taken exactly
_POSITIONS, _VELOCITIES = 0, 1  # the halves of a first-order state


class _Form:
    """The projection of a matrix, or of a function that applies one, on vectors that grow in number."""

    def __init__(self, matrix: Matrix | Callable[[np.ndarray], np.ndarray], symmetric: bool = True) -> None:
        self._apply, self._symmetric = matrix if callable(matrix) else matrix.__matmul__, symmetric
        self._projected = np.zeros((0, 0))

    def on(self, U: VectorArray) -> np.ndarray:
        projected = extend_projection(self._projected, U, lambda X: U.space.from_numpy(self._apply(X.to_numpy())),
                                      self._symmetric)
        if len(projected) > len(self._projected):
            self._projected = projected
        return projected

    def on_modes(self, U: VectorArray, X: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On U X. Also how far the last digits of the matrix move the diagonal, which matters against `least`."""
        return X.T @ self.on(U) @ X, np.zeros(len(least))


class StiffForm(_Form):
    """The same for a matrix whose products with smooth vectors cancel."""

    def __init__(self, matrix: Matrix, symmetric: bool = True) -> None:
        super().__init__(matrix, symmetric)
        self._matrix, self._sizes = matrix, _Form(sps.diags(np.abs(matrix.diagonal()), format='csr'))

    @cached_property
    def _exact(self) -> ExactProduct:
        return ExactProduct(self._matrix)

    def on_modes(self, U: VectorArray, X: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plain, noise = self.on(U), EPS / 2 * np.einsum('ij,ij->j', X, self._sizes.on(U) @ X)
        form, rounding = X.T @ plain @ X, noise + EPS * np.einsum('ij,ij->j', np.abs(X), np.abs(plain) @ np.abs(X))
        soft = np.flatnonzero(rounding > _SOFT * (np.abs(form.diagonal()) + least))
        for block in np.array_split(soft, len(soft) // 32 + 1) if len(soft) else ():
            columns = X.T @ (U.to_numpy().T @ (self._exact @ (U.to_numpy() @ X[:, block])))
            if self._symmetric:
                form[block] = columns.T
            form[:, block] = columns
        return form, noise


class _OutputForms(NamedTuple):
    """The parts of a quadratic output with q and q, with q and v, and with v and v."""

    potential: _Form
    mixed: _Form | None
    kinetic: _Form


def softest_last(K: np.ndarray, M: np.ndarray | None = None) -> np.ndarray:
    """The modes, from the highest frequency down."""
    _, modes = np.linalg.eigh(K) if M is None else spla.eigh(K, M)
    return modes[:, ::-1]


class Modes:
    """Projects a system with a symmetric structure on M-orthonormal vectors U, which may grow between calls."""

    def __init__(self, system: System, structure: Structure, rate: float, K: StiffForm, D: StiffForm) -> None:
        self._system, self.structure, self._rate, self.K, self.D = system, structure, rate, K, D
        self._M = {i: self._blocks(i) for i in system.M}
        self._outputs = np.zeros((2, system.C.range.dim, 0))  # C on the vectors, as displacements and as velocities

    @staticmethod
    def forms_of(structure: Structure) -> tuple[StiffForm, StiffForm]:
        """K and D, which depend on the basis only."""
        return StiffForm(structure.K), StiffForm(structure.D, is_symmetric(structure.D, 0))

    def _first_order(self, U: np.ndarray, half: int) -> VectorArray:
        halves = [0 * U, U] if half == _VELOCITIES else [self.structure.speeds[:, None] * U, 0 * U]
        return NumpyVectorSpace.from_numpy(np.vstack(halves))

    def _blocks(self, i: int) -> _OutputForms:
        op, speeds, n = self._system.M[i], self.structure.speeds, len(self.structure.speeds)
        if isinstance(op, NumpyMatrixOperator):
            M = sps.csc_array(op.matrix)
            mixed = scaled(M[:n, n:], speeds, np.ones(n))
            potential = StiffForm(scaled(M[:n, :n], speeds, speeds))
            return _OutputForms(potential, _Form(mixed, False) if mixed.nnz else None, _Form(M[n:, n:]))

        def block(rows: int, columns: int) -> _Form:
            def apply(U: np.ndarray) -> np.ndarray:
                image = self._system.apply_M(i, self._first_order(U, columns)).to_numpy()
                return image[n:] if rows == _VELOCITIES else speeds[:, None] * image[:n]
            return _Form(apply, rows == columns)

        return _OutputForms(block(_POSITIONS, _POSITIONS), block(_POSITIONS, _VELOCITIES),
                            block(_VELOCITIES, _VELOCITIES))

    def projected(self, U: VectorArray, X: np.ndarray) -> SmallSystem:
        """On U X, which must be near the modes in the span of U. The state is (ω q, v), with a floor under each ω."""
        k = len(X)
        zero = np.zeros((k, k))
        K, K_noise = self.K.on_modes(U, X, np.full(k, self._rate**2))
        D, D_noise = self.D.on_modes(U, X, np.full(k, self._rate))
        omega = np.sqrt(np.abs(K.diagonal()) + K_noise + self._rate**2 + 1e-300)
        A = np.block([[zero, np.diag(omega)], [-symmetric_part(K) / omega, -D]])
        A_noise = np.block([[zero, zero], [np.diag(K_noise / omega), np.diag(D_noise)]])
        B, B_noise = self._inputs(U, X, omega)
        C = self._linear_outputs(U, X, omega)
        M, M_noise = self._quadratic_outputs(U, X, omega)
        noise = SmallSystem(A_noise, B_noise, 0 * C, M_noise)
        return SmallSystem(A, B, C, M, self._lift(U, X, omega), noise, is_modal=True)

    def _inputs(self, U: VectorArray, X: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B, and the sizes of its rounding errors."""
        structure, k = self.structure, len(X)
        moving, forcing = np.split(self._system.B.to_numpy(), 2)
        momenta = structure.M @ (moving / structure.speeds[:, None])
        top, bottom = (X.T @ (U.to_numpy().T @ F) for F in (momenta, forcing))
        halves = [omega[:, None] * top, bottom]
        sizes = [np.linalg.norm(half, axis=0) for half in halves]
        return np.vstack(halves), EPS / np.sqrt(k) * np.repeat(sizes, k, axis=0)

    def _linear_outputs(self, U: VectorArray, X: np.ndarray, omega: np.ndarray) -> np.ndarray:
        for block in blocks_of(U[self._outputs.shape[2]:]):
            new = [values_of(self._system.C, self._first_order(block.to_numpy(), half))
                   for half in (_POSITIONS, _VELOCITIES)]
            self._outputs = np.concatenate([self._outputs, new], axis=2)
        of_positions, of_velocities = self._outputs @ X
        return np.hstack([of_positions / omega, of_velocities])

    def _quadratic_outputs(self, U: VectorArray, X: np.ndarray,
                           omega: np.ndarray) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        """The Mᵢ, and the sizes of their rounding errors."""
        k = len(X)
        M, noise = {}, {}
        for i, forms in self._M.items():
            potential, potential_noise = forms.potential.on_modes(U, X, np.zeros(k))
            mixed = X.T @ forms.mixed.on(U) @ X / omega[:, None] if forms.mixed else np.zeros((k, k))
            kinetic = X.T @ forms.kinetic.on(U) @ X
            M[i] = symmetric_part(np.block([[potential / omega / omega[:, None], mixed], [mixed.T, kinetic]]))
            noise[i] = np.diag(np.r_[potential_noise / omega**2, np.zeros(k)])
        return M, noise

    def _lift(self, U: VectorArray, X: np.ndarray, omega: np.ndarray) -> Lift:
        system, mass, speeds, k = self._system, self.structure.M, self.structure.speeds[:, None], len(X)

        def spanned(Y: np.ndarray) -> np.ndarray:
            return U.to_numpy()[:, :k] @ (X @ Y)

        def states(V: np.ndarray) -> VectorArray:
            halves = speeds * spanned(V[:k] / omega[:, None]), spanned(V[k:])
            return system.to_model(NumpyVectorSpace.from_numpy(np.vstack(halves)))

        def tests(W: np.ndarray) -> VectorArray:
            halves = mass @ spanned(omega[:, None] * W[:k]) / speeds, spanned(W[k:])
            return system.to_model(NumpyVectorSpace.from_numpy(np.vstack(halves)), dual=True)

        return Lift(states, tests)


def in_modes(system: System, structure: Structure, rate: float) -> SmallSystem:
    """The whole system. Raises `LinAlgError` if M is not positive definite."""
    with threads_for(structure.M.shape[0] ** 3):
        U = softest_last(dense(structure.K), dense(structure.M))
        modes = Modes(system, structure, rate, *Modes.forms_of(structure))
        small = modes.projected(NumpyVectorSpace.from_numpy(np.asfortranarray(U)), np.eye(len(U)))
    return without_added_inertia(small, structure)


def on_fewer_modes(small: SmallSystem, Y: np.ndarray) -> SmallSystem:
    """A modal system projected on the span of the orthonormal displacements Y, again in its modes."""
    k = len(Y)
    omega = small.A.diagonal(k)
    K = -small.A[k:, :k] * omega
    Y = Y @ softest_last(Y.T @ K @ Y)
    new = np.sqrt(np.abs(np.einsum('ij,ij->j', Y, K @ Y)) + omega.min() ** 2)
    W, V = spla.block_diag(Y * new / omega[:, None], Y), spla.block_diag(Y * omega[:, None] / new, Y)
    coarse = small.projected(W, V)
    coarse.A[:len(new), len(new):] = np.diag(new)
    return replace(coarse, lift=Lift(lambda X: small.lift.states(V @ X), lambda X: small.lift.tests(W @ X)))
