"""Rational Krylov bases of the displacements of a structure."""

import math

import numpy as np
from pymor.operators.constructions import IdentityOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.compression._rational_krylov import SOLVES_PER_FACTORIZATION, RationalKrylov
from pymor_lqo.compression._shifts import Shifts
from pymor_lqo.core._arithmetic import EPS, LEFT_OVER
from pymor_lqo.linalg.full._basis import Basis, independent_count, nonzero_vectors
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.linalg.full._second_order_pencil import SecondOrder
from pymor_lqo.linalg.small._poles import oscillator_poles
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._singular_mass import ADDED_MASS

# Trade-off: on plates and rooms, a factorization costs one Krylov step for each 8 entries in a row of its factors.
_ROW_ENTRIES_PER_STEP = 8
# Trade-off: a damper's force counts as that of a mode within this share. The rest acts in step with the damping ratio.
_MODAL_RESIDUAL = 1e-4
# Trade-off: the highest modes need no shifts of their own if they share less than this of the energy of an impulse.
_EXCITED_SHARE = 1e-4


class _Sequence:
    """The orthonormal vectors of a Krylov space, in the coordinates of a basis that may hold further vectors.

    If each new vector were made orthogonal to those too, their images would spoil the space. The axes of all arrays are
    the half of the state, the vector of the basis, and the vector of the sequence.
    """

    def __init__(self, halves: int) -> None:
        self._all = self._newest = np.zeros((halves, 0, 0))

    @property
    def width(self) -> int:
        return self._newest.shape[2]

    def newest(self, size: int) -> np.ndarray:
        return _padded(self._newest, size)

    def extend(self, vectors: np.ndarray, continued: int) -> bool:
        """Add what is new in these, and return whether there is any. The last ones of that become the `newest`."""
        halves, size, count = vectors.shape
        space = NumpyVectorSpace(halves * size)
        basis = Basis(space, capacity=self._all.shape[2] + count)
        basis.U.append(space.from_numpy(_padded(self._all, size).reshape(space.dim, self._all.shape[2])))
        added = basis.extend(space.from_numpy(vectors.reshape(space.dim, count))).to_numpy()
        if added.size:
            self._all = basis.U.to_numpy().reshape(halves, size, -1)
            if continued:
                self._newest = added[:, -continued:].reshape(halves, size, -1)
        return bool(added.size)


def _padded(vectors: np.ndarray, size: int) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, size - vectors.shape[1]), (0, 0)))


class StructuralKrylov(RationalKrylov):
    """An M-orthonormal basis of displacements. It has the responses to the forces of dampers of low rank."""

    _sequence: _Sequence

    def __init__(self, system: System, structure: SecondOrder, shifts: Shifts) -> None:
        self.structure = structure
        self.K, self.D = structure.forms()
        pencil = Pencil(-structure.stiffness, structure.mass)
        of_mass = Geometry(pencil, pencil.E, IdentityOperator(pencil.A.source), symmetric=True)
        super().__init__(system, shifts, of_mass)
        # An input may displace, as a shaken support does.
        self._last_block.append(self.basis.extend(nonzero_vectors(self._displacements(system.B))))

    @property
    def _width(self) -> int:
        return self._sequence.width

    def _displacements(self, states: VectorArray) -> VectorArray:
        return self.structure.halves(states)[0]

    def _vectors_of(self, states: VectorArray) -> VectorArray:
        both, v = self.structure.halves(states)
        both.append(v)
        return nonzero_vectors(both)

    def _solve(self, shift: complex, V: VectorArray) -> VectorArray:
        return self._displacements(self.solved(shift, self.structure.joined(V.zeros(len(V)), V)))

    def _solves_per_factorization(self) -> int:
        return int(self._full.traits.fill / _ROW_ENTRIES_PER_STEP) if self._full.traits.are_costly else 0

    def _ritz_values(self) -> np.ndarray:
        """Those of the modes that an impulse excites. The ones without mass would draw shifts up to 1e15."""
        squares, X = np.linalg.eigh(self.K.on(self.basis.U))
        half = np.einsum('ij,ij->j', X, self.D.on(self.basis.U) @ X) / 2
        from_here_up = np.cumsum((X.T @ self.projected_start())[::-1] ** 2, axis=0)[::-1]
        is_excited = (from_here_up >= _EXCITED_SHARE * from_here_up[0]).any(axis=1)
        return oscillator_poles(squares, half)[:, is_excited].ravel()


class ModalKrylov(StructuralKrylov):
    """Displacements from (s²M + sD + K)⁻¹ M, which span the response if the modes decouple D.

    That takes half the vectors that a first-order Krylov space does, where the shift lies far below the modes.
    `suits_dampers` tells whether those of low rank act on modes alone, as modal damping does.
    """

    def __init__(self, system: System, structure: SecondOrder, shifts: Shifts) -> None:
        super().__init__(system, structure, shifts)
        self._sequence, self.suits_dampers, starts, count = _Sequence(1), True, self._last_block, len(self)
        squares = -self.pencil.A.pairwise_apply2(starts, starts)
        has_mass = squares <= 0.1 / ADDED_MASS * structure.typical_square  # A motion without mass leads to no other.
        continued = count - len(starts) + np.flatnonzero(has_mass if has_mass.any() else ~has_mass)
        if structure.dampers is not None:
            self._include_modes(NumpyVectorSpace.from_numpy(structure.dampers[0]))
        units = np.eye(len(self), count)[None]
        self._sequence.extend(np.delete(units, continued, axis=2), 0)
        self._sequence.extend(units[..., continued], len(continued))

    def _first_states(self, system: System) -> VectorArray:
        if self.shifts.needs_start:
            return system.start
        # The velocities of a solve are combinations of its displacements and of those in B.
        q = self._displacements(super()._first_states(system))
        return self.structure.joined(q, q.zeros(len(q)))

    def _include_modes(self, forces: VectorArray) -> None:
        """The sequence need not find a mode that is exact. From any other, it has to find what that lacks."""
        shift = self._factorized(self.shifts.first)
        X = self._solve(shift, forces)
        F, coordinates = np.tile(forces.to_numpy(), len(X) // len(forces)), self.basis.absorb(X)
        squares = np.sum(coordinates * (self.K.on(self.basis.U) @ coordinates), axis=0) / np.sum(coordinates**2, axis=0)
        # A shift far above a motion makes it look like a mode.
        residuals = _sines(F, self.pencil.E.apply(X).to_numpy()) * (1 + abs(shift) ** 2 / np.abs(squares))
        self.suits_dampers = bool(residuals.max() <= _MODAL_RESIDUAL)
        self._sequence.extend(coordinates[None, :, residuals <= LEFT_OVER], 0)

    def _solves_per_factorization(self) -> int:
        """Further shifts gain little here: the stiff modes carry their energy only briefly."""
        return max(super()._solves_per_factorization(), 2 * SOLVES_PER_FACTORIZATION)

    def step(self, shift: complex) -> bool:
        (newest,) = self._sequence.newest(len(self))
        if not newest.size:
            return False
        first = np.argmax(np.abs(newest).max(axis=1) > EPS)
        forces = self.pencil.E.apply(self.basis.U[first:].lincomb(newest[first:]))
        return self._sequence.extend(self.basis.absorb(self._solve(shift, forces))[None], self._width)


def _sines(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Those of the angles between the columns of the same number."""
    X, Y = (Z / (np.linalg.norm(Z, axis=0) + 1e-300) for Z in (X, Y))
    return np.linalg.norm(X - Y * np.sum(X * Y, axis=0), axis=0)


class DisplacementKrylov(StructuralKrylov):
    """A basis of the displacements in a first-order Krylov space, for damping that the modes do not decouple.

    Both halves of its vectors lie in the span of those displacements, so it is kept in their coordinates alone. That is
    the two-level orthogonal Arnoldi method of Lu, Su and Bai (2016).
    """

    def __init__(self, system: System, structure: SecondOrder, shifts: Shifts) -> None:
        super().__init__(system, structure, shifts)
        self._rate = abs(shifts.first) or math.sqrt(structure.typical_square)  # It weighs displacements as velocities.
        self._sequence, (q, v) = _Sequence(2), structure.halves(self._starts)
        starts = np.array([self._rate * self.basis.coordinates(q), self.basis.coordinates(v)])
        self._sequence.extend(starts, independent_count(system.B))
        if structure.dampers is not None:
            self.basis.extend(self._solve(shifts.first, NumpyVectorSpace.from_numpy(structure.dampers[0])))

    def _first_states(self, system: System) -> VectorArray:
        self._starts = super()._first_states(system)
        return self._starts

    def step(self, shift: complex) -> bool:
        """The real and the imaginary part of a complex solve lead to the same further states, so one is continued."""
        shift, (a, b) = self._factorized(shift), self._sequence.newest(len(self))
        both, count = self.basis.combined(np.hstack([a / self._rate, b])), a.shape[1]
        forces = self.structure.joined(both[:count], self.structure.mass.apply(both[count:]))
        X = self.basis.absorb(self._displacements(self.solved(shift, forces)))
        X = X[:, :count] + 1j * X[:, count:] if shift.imag else X
        states = np.array([self._rate * X, shift * X - self._sequence.newest(len(self))[0] / self._rate])
        return self._sequence.extend(np.dstack([states.real, states.imag]) if shift.imag else states.real, count)


def structural_krylov(system: System, structure: SecondOrder, shifts: Shifts) -> StructuralKrylov:
    if structure.is_modal and (krylov := ModalKrylov(system, structure, shifts)).suits_dampers:
        return krylov
    return DisplacementKrylov(system, structure, shifts)
