"""The growing basis of a structure."""


import numpy as np
from pymor.operators.constructions import IdentityOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._intervals import Interval
from pymor_lqo.gramians._modes import Modes, on_modes
from pymor_lqo.gramians._stand_in import StandIn
from pymor_lqo.gramians._subspaces import Subspace, coarse_size
from pymor_lqo.linalg.full._basis import Basis
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._krylov import STEPS_PER_POLE, RationalKrylov
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.systems._second_order import Structure
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System


class _ModalKrylov(RationalKrylov):
    """Grows with (s²M + sD + K)⁻¹ M, which spans the response if the modes decouple D."""

    first_pole = 1000.0  # among the modes that last: a pole below them would find them only one by one

    def __init__(self, system: System, structure: Structure, modes: Modes, start: VectorArray, horizon: float) -> None:
        self._system, self._structure, self._modes = system, structure, modes
        pencil = Pencil(-NumpyMatrixOperator(structure.K), NumpyMatrixOperator(structure.M))
        super().__init__(Geometry(pencil, pencil.E, IdentityOperator(start.space), symmetric=True), start, horizon)

    def _solve(self, pole: float, V: VectorArray) -> VectorArray:
        forces = NumpyVectorSpace.from_numpy(np.pad(V.to_numpy(), ((V.dim, 0), (0, 0))))
        positions = self._system.pencil.solve(pole, forces).to_numpy()[:V.dim]
        return V.space.from_numpy(positions / self._structure.speeds[:, None])

    def _price(self) -> int:
        return 2 * STEPS_PER_POLE  # further poles gain little here: the stiff modes carry their energy only briefly

    def _ritz_values(self) -> np.ndarray:
        squares, X = np.linalg.eigh(self._modes.K.on(self.basis.U))
        half = np.einsum('ij,ij->j', X, self._modes.D.on(self.basis.U) @ X) / 2
        fast = -half - np.sqrt(half**2 - squares + 0j)
        return np.r_[fast, np.divide(squares, fast, out=0 * fast, where=fast != 0)]


class StructuralSubspace(Subspace):
    """With other damping than modal, the basis takes the positions of a first-order Krylov basis."""

    def __init__(self, system: System, structure: Structure, horizon: float) -> None:
        self._system, self._structure, self._modes = system, structure, Modes(system, structure, 1 / horizon)
        self._fed = 0
        start = self._positions(system.start)
        start.append(NumpyVectorSpace.from_numpy(system.start.to_numpy()[start.dim:]))
        start = start[np.flatnonzero(start.norm()).tolist()]
        if structure.is_modal:
            self._krylov: RationalKrylov = _ModalKrylov(system, structure, self._modes, start, horizon)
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

    def project(self) -> tuple[StandIn, StandIn | None]:
        U = self._basis.U
        X = np.linalg.eigh(self._modes.K.on(U))[1][:, ::-1]
        fine, k = self._modes.stand_in(U, X), coarse_size(len(U), self._krylov.stride)
        return fine, on_modes(fine, X[:k].T) if k > 0 else None

    def growth(self, fine: StandIn, coarse: SmallSystem, interval: Interval) -> None:
        if not interval.finite:
            fine.check_stable()
