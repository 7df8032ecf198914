"""The projection of a structure on one basis for its positions and its velocities, in its modes.

The result is a small structure, so it is stable where the model is. In first-order coordinates, the stiffest mode would
swamp the softest. In modal ones, and with products that keep their digits, each frequency is accurate on its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.operators.constructions import IdentityOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix, dense, symmetric_part
from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._operators import values_of
from pymor_lqo.core._threads import threads_for
from pymor_lqo.gramians._stand_in import EPS, StandIn, check_dense_order
from pymor_lqo.gramians._subspaces import Subspace, coarse_size
from pymor_lqo.linalg.full._basis import Basis, extend_projection
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._krylov import STEPS_PER_POLE, RationalKrylov
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.linalg.full._products import ExactProduct
from pymor_lqo.linalg.small._poles import UnstableError
from pymor_lqo.systems._second_order import Structure
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

_BLOCK = 32  # vectors at a time, to save memory


@dataclass(frozen=True, eq=False)
class _ModalStandIn(StandIn):
    def check_stable(self) -> None:
        """Each pole is accurate against its own size here, however fast the others are."""
        A, k = self.system.A, self.system.order // 2
        if (np.abs(A.diagonal(-k)) <= 4 * self.rounding().A.diagonal(-k)).any():  # a rigid-body mode
            raise UnstableError(0)
        poles = np.linalg.eigvals(A)
        margins = poles.real + 1e3 * EPS * np.abs(poles)
        if margins.max() >= 0:
            raise UnstableError(poles[margins.argmax()])


class _Form:
    """A matrix that is projected on smooth vectors, so that its products cancel."""

    def __init__(self, matrix: Matrix) -> None:
        self._product, self._diagonal = ExactProduct(matrix), np.abs(matrix.diagonal())

    def on(self, U: np.ndarray) -> np.ndarray:
        return np.hstack([U.T @ (self._product @ U[:, j:j + _BLOCK]) for j in range(0, U.shape[1], _BLOCK)])

    def noise(self, U: np.ndarray) -> np.ndarray:
        """How far the last digits of the matrix move the diagonal of its projection."""
        return EPS / 2 * np.einsum('i,ij,ij->j', self._diagonal, U, U)


class Modes:
    """Projects a system with a symmetric structure on M-orthonormal vectors."""

    def __init__(self, system: System, structure: Structure, rate: float) -> None:
        self._system, self._structure, self._rate = system, structure, rate
        self._n = n = len(structure.speeds)
        self._K, self._D = _Form(structure.K), _Form(structure.D)
        self._blocks = {i: (_Form(M[:n, :n]), M[:n, n:], M[n:, n:]) for i, op in system.M.items()
                        if isinstance(op, NumpyMatrixOperator) for M in [sps.csc_array(op.matrix)]}

    def stand_in(self, U: np.ndarray) -> StandIn:
        """On vectors that are near the modes in their span. The state is (ω q, v), with a floor under each ω."""
        system, structure, n, k = self._system, self._structure, self._n, U.shape[1]
        K, K_noise = symmetric_part(self._K.on(U)), self._K.noise(U)
        omega = np.sqrt(np.abs(K.diagonal()) + K_noise + self._rate**2 + 1e-300)
        Q, zero = structure.speeds[:, None] * U / omega, np.zeros((k, k))
        forces = system.B.to_numpy()
        B = np.vstack([omega[:, None] * (U.T @ (structure.M @ (forces[:n] / structure.speeds[:, None]))),
                       U.T @ forces[n:]])

        def first_order(X: np.ndarray) -> VectorArray:
            return NumpyVectorSpace.from_numpy(np.vstack([Q @ X[:k], U @ X[k:]]))

        def tests(W: np.ndarray) -> VectorArray:
            positions = structure.M @ (U @ (omega[:, None] * W[:k])) / structure.speeds[:, None]
            return system.to_model(NumpyVectorSpace.from_numpy(np.vstack([positions, U @ W[k:]])), dual=True)

        def in_blocks() -> list[VectorArray]:
            return [NumpyVectorSpace.from_numpy(np.pad(X[:, j:j + _BLOCK], (rows, (0, 0))))
                    for X, rows in ((Q, (0, n)), (U, (n, 0))) for j in range(0, k, _BLOCK)]

        C = np.hstack([values_of(system.C, X) for X in in_blocks()])
        M, M_noise = {}, {}
        for i in system.M:
            if i in self._blocks:
                potential, mixed, kinetic = self._blocks[i]
                corner = Q.T @ (mixed @ U) if mixed.nnz else zero
                M[i] = symmetric_part(np.block([[potential.on(Q), corner], [corner.T, U.T @ (kinetic @ U)]]))
                M_noise[i] = np.diag(np.r_[potential.noise(Q), np.zeros(k)])
            else:
                images = (system.apply_M(i, X).to_numpy() for X in in_blocks())
                M[i] = symmetric_part(np.hstack([np.vstack([Q.T @ Y[:n], U.T @ Y[n:]]) for Y in images]))
                M_noise[i] = 0 * M[i]
        A = np.block([[zero, np.diag(omega)], [-K / omega, -self._D.on(U)]])
        A_noise = np.block([[zero, zero], [np.diag(K_noise / omega), np.diag(self._D.noise(U))]])
        halves = np.repeat(np.eye(2), k, axis=0) / np.sqrt(k)
        B_noise = EPS * halves @ np.array([np.linalg.norm(half, axis=0) for half in np.split(B, 2)])
        return _ModalStandIn(SmallSystem(A, B, C, M), lambda V: system.to_model(first_order(V)), tests,
                             SmallSystem(A_noise, B_noise, 0 * C, M_noise), inherent=True)


def modal(system: System, structure: Structure, rate: float) -> StandIn:
    """The whole system in its modes. Raises `LinAlgError` if M is not positive definite."""
    check_dense_order(system)
    with threads_for(structure.M.shape[0] ** 3):
        return Modes(system, structure, rate).stand_in(spla.eigh(dense(structure.K), dense(structure.M))[1][:, ::-1])


def _on_modes(fine: StandIn, Y: np.ndarray) -> StandIn:
    """A modal system projected on the span of the orthonormal displacements Y, again in its modes."""
    small, k = fine.system, len(Y)
    omega = small.A.diagonal(k)
    K = -small.A[k:, :k] * omega
    Y = Y @ np.linalg.eigh(Y.T @ K @ Y)[1][:, ::-1]
    new = np.sqrt(np.abs(np.einsum('ij,ij->j', Y, K @ Y)) + omega.min() ** 2)
    W, V = spla.block_diag(Y * new / omega[:, None], Y), spla.block_diag(Y * omega[:, None] / new, Y)
    coarse = small.projected(W, V)
    coarse.A[:len(new), len(new):] = np.diag(new)
    return StandIn(coarse, lambda X: fine.states(V @ X), lambda X: fine.tests(W @ X))


class _ModalKrylov(RationalKrylov):
    """Grows with (s²M + sD + K)⁻¹ M, which spans the response if the modes decouple D."""

    def __init__(self, system: System, structure: Structure, start: VectorArray, horizon: float) -> None:
        self._system, self._structure, self._damping = system, structure, np.zeros((0, 0))
        pencil = Pencil(NumpyMatrixOperator(-structure.K), NumpyMatrixOperator(structure.M))
        super().__init__(Geometry(pencil, pencil.E, IdentityOperator(start.space), symmetric=True), start, horizon)

    def _solve(self, pole: float, V: VectorArray) -> VectorArray:
        forces = NumpyVectorSpace.from_numpy(np.pad(V.to_numpy(), ((V.dim, 0), (0, 0))))
        positions = self._system.pencil.solve(pole, forces).to_numpy()[:V.dim]
        return V.space.from_numpy(positions / self._structure.speeds[:, None])

    def _price(self) -> int:
        return STEPS_PER_POLE  # further poles gain little here: the stiff modes carry their energy only briefly

    def _ritz_values(self) -> np.ndarray:
        self._damping = extend_projection(self._damping, self.basis.U, NumpyMatrixOperator(self._structure.D).apply,
                                          symmetric=True)
        squares, X = np.linalg.eigh(-self.matrices()[0])
        half = np.einsum('ij,ij->j', X, self._damping @ X) / 2
        fast = -half - np.sqrt(half**2 - squares + 0j)
        return np.r_[fast, np.divide(squares, fast, out=0 * fast, where=fast != 0)]


class StructuralSubspace(Subspace):
    """With other damping than modal, the basis takes the positions of a first-order Krylov basis."""

    def __init__(self, system: System, structure: Structure, horizon: float) -> None:
        self._system, self._structure, self._horizon = system, structure, horizon
        self._stiffness, self._fed = np.zeros((0, 0)), 0
        start = self._positions(system.start)
        start.append(NumpyVectorSpace.from_numpy(system.start.to_numpy()[start.dim:]))
        start = start[np.flatnonzero(start.norm()).tolist()]
        if structure.is_modal:
            self._krylov: RationalKrylov = _ModalKrylov(system, structure, start, horizon)
            self._basis = self._krylov.basis
        else:
            self._krylov = RationalKrylov(system.geometry, system.start, horizon)
            self._basis = Basis(start.space, NumpyMatrixOperator(structure.M))
            self._basis.extend(start)

    def _positions(self, X: VectorArray) -> VectorArray:
        speeds = self._structure.speeds
        return NumpyVectorSpace.from_numpy(X.to_numpy()[:len(speeds)] / speeds[:, None])

    def __len__(self) -> int:
        return 2 * len(self._basis)

    @property
    def invariant(self) -> bool:
        return self._krylov.invariant or len(self) >= self._system.order

    def grow(self, size: int) -> bool:
        if self._basis is self._krylov.basis:
            return self._krylov.grow((size + 1) // 2)
        before = len(self)
        while len(self) < size and not self.invariant:
            self._krylov.grow(len(self._krylov) + (size - len(self) + 1) // 2)
            self._basis.extend(self._positions(self._krylov.basis.U[self._fed:]))
            self._fed = len(self._krylov)
        return len(self) > before

    @cached_property
    def _modes(self) -> Modes:
        return Modes(self._system, self._structure, 1 / self._horizon)

    def project(self) -> tuple[StandIn, StandIn | None]:
        U = self._basis.U
        self._stiffness = extend_projection(self._stiffness, U, NumpyMatrixOperator(self._structure.K).apply, True)
        X = np.linalg.eigh(self._stiffness)[1][:, ::-1]
        fine, k = self._modes.stand_in(U.to_numpy() @ X), coarse_size(len(U), self._krylov.stride)
        return fine, _on_modes(fine, X[:k].T) if k > 0 else None

    def growth(self, fine: StandIn, coarse: SmallSystem, interval: Interval) -> None:
        if not interval.finite:
            fine.check_stable()
