"""A structure projected on one basis for its positions and its velocities, in its modes.

The result is a small structure, so it is stable where the model is. In first-order coordinates, the stiffest mode would
swamp the softest. In modal ones, and with products that keep their digits, each frequency is accurate on its own.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._arithmetic import EPS, HALF_DIGITS
from pymor_lqo.core._checks import dense, real_product, symmetric_part
from pymor_lqo.core._threads import threads_for
from pymor_lqo.linalg.full._projected import Form, images_of
from pymor_lqo.linalg.full._second_order_pencil import SecondOrder
from pymor_lqo.linalg.small._graded import softest_last, uncoupling, without_noise
from pymor_lqo.systems._massless_modes import with_least_inertia, without_added_inertia
from pymor_lqo.systems._second_order_form import SecondOrderForm
from pymor_lqo.systems._small_system import Lift, Noise, SmallSystem
from pymor_lqo.systems._system import System
from pymor_lqo.systems.outputs._output_projection import ModalOutputProjection


class ModalProjection:
    """Projects a system with a symmetric structure on M-orthonormal vectors U, which may grow between calls.

    Anything much slower than `rate` is at rest. With `is_timed`, the responses last no longer than one over it.
    """

    def __init__(self, system: System, structure: SecondOrder, rate: float, K: Form, D: Form,
                 is_timed: bool = False) -> None:
        self.system, self.structure, self._rate, self.K, self.D = system, structure, rate, K, D
        self._is_timed = is_timed
        self._outputs = ModalOutputProjection(system.outputs.without_accelerations, structure, K)
        self._dampers = [images_of(factor.T) for factor in structure.dampers or ()]
        if sensors := system.outputs.accelerations:
            self._sensed, self._exerted = images_of(sensors.rows), images_of(sensors.forces.T)

    def modes(self, U: VectorArray) -> np.ndarray:
        return self.K.modes(U, self._rate**2)

    def projected(self, U: VectorArray, X: np.ndarray) -> SmallSystem:
        """Project on U X, which must be near the modes in the span of U. The state is (ω q, v), where no ω is zero."""
        k = len(X)
        zero = np.zeros((k, k))
        K, K_noise = self.K.on_modes(U, X, np.full(k, self._rate**2))
        D, D_noise = self.D.on_modes(U, X, np.full(k, self._rate))
        if self.structure.dampers is not None:
            left, right = (factor.on(U) @ X for factor in self._dampers)
            D = D + left.T @ right
        omega = np.sqrt(np.abs(K.diagonal()) + K_noise + self._rate**2 + 1e-300)
        A = np.block([[zero, np.diag(omega)], [-symmetric_part(K) / omega, -D]])
        A_noise = np.block([[zero, zero], [np.diag(K_noise / omega), np.diag(D_noise)]])
        B = self._forces(U, X, omega, self.system.B)
        B_noise = EPS / np.sqrt(k) * np.repeat([np.linalg.norm(half, axis=0) for half in np.split(B, 2)], k, axis=0)
        outputs, output_noise = self._outputs.on_modes(U, X, omega)
        return SmallSystem(A, B, outputs, self._lift(U, X, omega), Noise(A_noise, B_noise, output_noise), is_modal=True)

    def with_accelerations(self, small: SmallSystem, U: VectorArray, X: np.ndarray) -> SmallSystem:
        """Add the accelerations to the outputs of the projection on the modes U X, from its own equations for v'."""
        if (sensors := self.system.outputs.accelerations) is None:
            return small
        if self._is_timed and self.structure.is_modal:
            small, shares = with_least_inertia(small, self._rate)
            X = X * shares
        rows, forces = self._sensed.on(U) @ X, (self._exerted.on(U) @ X).T
        direct = rows @ forces + sensors.direct
        # A base passes nothing on at once. What a force passes on cancels the stiff modes, and needs all of its digits.
        direct *= np.abs(direct) > HALF_DIGITS * np.outer(abs(sensors.rows).sum(axis=1), np.abs(sensors.motions).max(0))
        linear = small.outputs.linear + np.hstack([rows @ small.A[X.shape[1]:], direct])
        return replace(small, outputs=replace(small.outputs, linear=linear))

    def _forces(self, U: VectorArray, X: np.ndarray, omega: np.ndarray, F: VectorArray) -> np.ndarray:
        """Right sides of the system, in the modes."""
        (moving, forcing), mass = self.structure.halves(F), self.structure.mass
        bottom = X.T @ _inner(U[:len(X)], forcing)
        top = X.T @ _inner(U[:len(X)], mass.apply(moving)) if moving.norm().any() else 0 * bottom
        if self.system.has_added_mass:  # A motion with only that mass has few digits in its momentum, so refine once.
            top += X.T @ _inner(U[:len(X)], mass.apply(moving - _spanned(U, X @ top)))
        return np.vstack([omega[:, None] * top, bottom])

    def _lift(self, U: VectorArray, X: np.ndarray, omega: np.ndarray) -> Lift:
        structure, k = self.structure, len(X)

        def states(V: np.ndarray) -> VectorArray:
            return structure.joined(_spanned(U, X @ (V[:k] / omega[:, None])), _spanned(U, X @ V[k:]))

        def tests(W: np.ndarray) -> VectorArray:
            momenta = structure.mass.apply(_spanned(U, X @ (omega[:, None] * W[:k])))
            return structure.joined(momenta, _spanned(U, X @ W[k:]), -1)

        return self.system.lift(states, tests, lambda F: self._forces(U, X, omega, F))


def _inner(U: VectorArray, F: VectorArray) -> np.ndarray:
    """Uᵀ F. For a complex F, NumPy would first copy U into a complex array."""
    return real_product(U.to_numpy().T, F.to_numpy()) if isinstance(U.space, NumpyVectorSpace) else U.inner(F)


def _spanned(U: VectorArray, Y: np.ndarray) -> VectorArray:
    if isinstance(U.space, NumpyVectorSpace):
        return U.space.from_numpy(real_product(U.to_numpy()[:, :len(Y)], Y))
    return U[:len(Y)].lincomb(Y)


def in_modes(system: System, structure: SecondOrderForm, rate: float) -> SmallSystem:
    """The whole system. Raises `LinAlgError` if M is not positive definite."""
    with threads_for(structure.M.shape[0] ** 3):
        U = softest_last(dense(structure.K), dense(structure.M))
        modes = ModalProjection(system, structure, rate, *structure.forms())
        small = modes.projected(NumpyVectorSpace.from_numpy(np.asfortranarray(U)), np.eye(len(U)))
    return without_added_inertia(small, system)


def uncoupled_responses(small: SmallSystem, s: np.ndarray) -> np.ndarray:
    """Return (s − A)⁻¹ B by state, point and input, for a modal system without what couples its modes."""
    k, s = small.order // 2, s[:, None]
    omega, springs, dampers = (X[:, None, None] for X in (small.A.diagonal(k), -small.A.diagonal(-k),
                                                          -small.A.diagonal()[k:]))
    f, g = small.B[:k, None], small.B[k:, None]
    determinants = s * (s + dampers) + omega * springs
    return np.vstack([((s + dampers) * f + omega * g) / determinants, (s * g - springs * f) / determinants])


def on_fewer_modes(small: SmallSystem, Y: np.ndarray) -> SmallSystem:
    """A modal system projected on the span of the orthonormal displacements Y, again in its modes."""
    k = len(Y)
    omega = small.A.diagonal(k)
    K = -small.A[k:, :k] * omega
    Y = Y @ softest_last(Y.T @ K @ Y)
    Y = Y @ uncoupling(Y.T @ K @ Y, omega.min() ** 2)
    new = np.sqrt(np.abs(np.einsum('ij,ij->j', Y, K @ Y)) + omega.min() ** 2)
    W, V = spla.block_diag(Y * new / omega[:, None], Y), spla.block_diag(Y * omega[:, None] / new, Y)
    coarse = small.projected(W, V)
    q, v = slice(len(new)), slice(len(new), None)
    coarse.A[q, v] = np.diag(new)
    coarse.A[v, q], coarse.A[v, v] = without_noise(coarse.A[v, q] * new) / new, without_noise(coarse.A[v, v])
    return replace(coarse, embedding=V)
