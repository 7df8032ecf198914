"""A structure projected on one basis for its positions and its velocities, in its modes.

The result is a small structure, so it is stable where the model is. In first-order coordinates, the stiffest mode would
swamp the softest. In modal ones, and with products that keep their digits, each frequency is accurate on its own.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.compression._massless import without_added_inertia
from pymor_lqo.core._arithmetic import EPS
from pymor_lqo.core._checks import dense, is_symmetric, real_product, symmetric_part
from pymor_lqo.core._threads import threads_for
from pymor_lqo.linalg.full._projected import StiffForm
from pymor_lqo.outputs._projections import ModalOutputProjection
from pymor_lqo.systems._second_order import SecondOrderForm
from pymor_lqo.systems._small_system import Lift, Noise, SmallSystem
from pymor_lqo.systems._system import System


def softest_last(K: np.ndarray, M: np.ndarray | None = None) -> np.ndarray:
    """The modes, from the highest frequency down."""
    _, modes = np.linalg.eigh(K) if M is None else spla.eigh(K, M)
    return modes[:, ::-1]


class Modes:
    """Projects a system with a symmetric structure on M-orthonormal vectors U, which may grow between calls."""

    def __init__(self, system: System, structure: SecondOrderForm, rate: float, K: StiffForm, D: StiffForm) -> None:
        self.system, self.structure, self._rate, self.K, self.D = system, structure, rate, K, D
        self._outputs = ModalOutputProjection(system.outputs, structure.speeds)

    @staticmethod
    def forms_of(structure: SecondOrderForm) -> tuple[StiffForm, StiffForm]:
        """K and D, which depend on the basis only."""
        return StiffForm(structure.K), StiffForm(structure.D, is_symmetric(structure.D))

    def projected(self, U: VectorArray, X: np.ndarray) -> SmallSystem:
        """Project on U X, which must be near the modes in the span of U. The state is (ω q, v), where no ω is zero."""
        k = len(X)
        zero = np.zeros((k, k))
        K, K_noise = self.K.on_modes(U, X, np.full(k, self._rate**2))
        D, D_noise = self.D.on_modes(U, X, np.full(k, self._rate))
        if self.structure.dampers is not None:
            left, right = (X.T @ (U.to_numpy().T @ factor) for factor in self.structure.dampers)
            D = D + left @ right.T
        omega = np.sqrt(np.abs(K.diagonal()) + K_noise + self._rate**2 + 1e-300)
        A = np.block([[zero, np.diag(omega)], [-symmetric_part(K) / omega, -D]])
        A_noise = np.block([[zero, zero], [np.diag(K_noise / omega), np.diag(D_noise)]])
        B = self._forces(U, X, omega, self.system.B)
        B_noise = EPS / np.sqrt(k) * np.repeat([np.linalg.norm(half, axis=0) for half in np.split(B, 2)], k, axis=0)
        outputs, output_noise = self._outputs.on_modes(U, X, omega)
        return SmallSystem(A, B, outputs, self._lift(U, X, omega), Noise(A_noise, B_noise, output_noise), is_modal=True)

    def _forces(self, U: VectorArray, X: np.ndarray, omega: np.ndarray, F: VectorArray) -> np.ndarray:
        """Right sides of the system, in the modes."""
        moving, forcing = np.split(F.to_numpy(), 2)
        basis, moving = U.to_numpy()[:, :len(X)], moving / self.structure.speeds[:, None]
        top, bottom = (X.T @ real_product(basis.T, half) for half in (self.structure.M @ moving, forcing))
        if self.system.has_added_mass:  # A motion with only that mass has few digits in its momentum, so refine once.
            top += X.T @ real_product(basis.T, self.structure.M @ (moving - real_product(basis, X @ top)))
        return np.vstack([omega[:, None] * top, bottom])

    def _lift(self, U: VectorArray, X: np.ndarray, omega: np.ndarray) -> Lift:
        system, mass, speeds, k = self.system, self.structure.M, self.structure.speeds[:, None], len(X)

        def spanned(Y: np.ndarray) -> np.ndarray:
            return real_product(U.to_numpy()[:, :k], X @ Y)

        def states(V: np.ndarray) -> VectorArray:
            halves = speeds * spanned(V[:k] / omega[:, None]), spanned(V[k:])
            return NumpyVectorSpace.from_numpy(np.vstack(halves))

        def tests(W: np.ndarray) -> VectorArray:
            halves = mass @ spanned(omega[:, None] * W[:k]) / speeds, spanned(W[k:])
            return NumpyVectorSpace.from_numpy(np.vstack(halves))

        return system.lift(states, tests, lambda F: self._forces(U, X, omega, F))


def in_modes(system: System, structure: SecondOrderForm, rate: float) -> SmallSystem:
    """The whole system. Raises `LinAlgError` if M is not positive definite."""
    with threads_for(structure.M.shape[0] ** 3):
        U = softest_last(dense(structure.K), dense(structure.M))
        modes = Modes(system, structure, rate, *Modes.forms_of(structure))
        small = modes.projected(NumpyVectorSpace.from_numpy(np.asfortranarray(U)), np.eye(len(U)))
    return without_added_inertia(small, system)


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
    return replace(coarse, embedding=V)
