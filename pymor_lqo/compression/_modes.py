"""A structure projected on one basis for its positions and its velocities, in its modes.

The result is a small structure, so it is stable where the model is. In first-order coordinates, the stiffest mode would
swamp the softest. In modal ones, and with products that keep their digits, each frequency is accurate on its own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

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
        """As positions, for the half 0, or as velocities."""
        halves = [0 * U, U] if half else [self.structure.speeds[:, None] * U, 0 * U]
        return NumpyVectorSpace.from_numpy(np.vstack(halves))

    def _blocks(self, i: int) -> tuple[_Form, _Form | None, _Form]:
        """The parts of an output with q and q, q and v, and v and v."""
        op, speeds, n = self._system.M[i], self.structure.speeds, len(self.structure.speeds)
        if isinstance(op, NumpyMatrixOperator):
            M = sps.csc_array(op.matrix)
            mixed = scaled(M[:n, n:], speeds, np.ones(n))
            potential = StiffForm(scaled(M[:n, :n], speeds, speeds))
            return potential, _Form(mixed, False) if mixed.nnz else None, _Form(M[n:, n:])

        def block(rows: int, columns: int) -> _Form:
            def apply(U: np.ndarray) -> np.ndarray:
                image = self._system.apply_M(i, self._first_order(U, columns)).to_numpy()
                return np.asarray(image[n:] if rows else speeds[:, None] * image[:n])
            return _Form(apply, rows == columns)

        return block(0, 0), block(0, 1), block(1, 1)

    def projected(self, U: VectorArray, X: np.ndarray) -> SmallSystem:
        """On U X, which must be near the modes in the span of U. The state is (ω q, v), with a floor under each ω."""
        system, structure, k = self._system, self.structure, len(X)
        K, K_noise = self.K.on_modes(U, X, np.full(k, self._rate**2))
        D, D_noise = self.D.on_modes(U, X, np.full(k, self._rate))
        omega = np.sqrt(np.abs(K.diagonal()) + K_noise + self._rate**2 + 1e-300)
        zero, speeds, (moved, forced) = np.zeros((k, k)), structure.speeds[:, None], np.split(system.B.to_numpy(), 2)
        halves = [X.T @ (U.to_numpy().T @ F) for F in (structure.M @ (moved / speeds), forced)]
        halves[0] *= omega[:, None]
        for block in blocks_of(U[self._outputs.shape[2]:]):
            new = [values_of(system.C, self._first_order(block.to_numpy(), half)) for half in (0, 1)]
            self._outputs = np.concatenate([self._outputs, new], axis=2)
        C = self._outputs @ X
        M, M_noise = {}, {}
        for i, (potential, mixed, kinetic) in self._M.items():
            top, top_noise = potential.on_modes(U, X, np.zeros(k))
            corner = X.T @ mixed.on(U) @ X / omega[:, None] if mixed else zero
            M[i] = symmetric_part(np.block([[top / omega / omega[:, None], corner],
                                            [corner.T, X.T @ kinetic.on(U) @ X]]))
            M_noise[i] = np.diag(np.r_[top_noise / omega**2, np.zeros(k)])

        def spanned(Y: np.ndarray) -> np.ndarray:
            return np.asarray(U.to_numpy()[:, :k] @ (X @ Y))

        def states(V: np.ndarray) -> VectorArray:
            return system.to_model(NumpyVectorSpace.from_numpy(
                np.vstack([speeds * spanned(V[:k] / omega[:, None]), spanned(V[k:])])))

        def tests(W: np.ndarray) -> VectorArray:
            return system.to_model(NumpyVectorSpace.from_numpy(
                np.vstack([structure.M @ spanned(omega[:, None] * W[:k]) / speeds, spanned(W[k:])])), dual=True)

        small = SmallSystem(np.block([[zero, np.diag(omega)], [-symmetric_part(K) / omega, -D]]), np.vstack(halves),
                            np.hstack([C[0] / omega, C[1]]), M)
        B_noise = EPS / np.sqrt(k) * np.repeat([np.linalg.norm(half, axis=0) for half in halves], k, axis=0)
        A_noise = np.block([[zero, zero], [np.diag(K_noise / omega), np.diag(D_noise)]])
        noise = SmallSystem(A_noise, B_noise, 0 * small.C, M_noise)
        return replace(small, lift=Lift(states, tests), noise=noise, is_modal=True)


def in_modes(system: System, structure: Structure, rate: float) -> SmallSystem:
    """The whole system. Raises `LinAlgError` if M is not positive definite."""
    with threads_for(structure.M.shape[0] ** 3):
        U = spla.eigh(dense(structure.K), dense(structure.M))[1][:, ::-1]
        modes = Modes(system, structure, rate, *Modes.forms_of(structure))
        small = modes.projected(NumpyVectorSpace.from_numpy(np.asfortranarray(U)), np.eye(len(U)))
    return without_added_inertia(small, structure)


def on_fewer_modes(small: SmallSystem, Y: np.ndarray) -> SmallSystem:
    """A modal system projected on the span of the orthonormal displacements Y, again in its modes."""
    k = len(Y)
    omega = small.A.diagonal(k)
    K = -small.A[k:, :k] * omega
    Y = Y @ np.linalg.eigh(Y.T @ K @ Y)[1][:, ::-1]
    new = np.sqrt(np.abs(np.einsum('ij,ij->j', Y, K @ Y)) + omega.min() ** 2)
    W, V = spla.block_diag(Y * new / omega[:, None], Y), spla.block_diag(Y * omega[:, None] / new, Y)
    coarse = small.projected(W, V)
    coarse.A[:len(new), len(new):] = np.diag(new)
    return replace(coarse, lift=Lift(lambda X: small.lift.states(V @ X), lambda X: small.lift.tests(W @ X)))
