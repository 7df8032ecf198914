"""Rational Krylov bases: of first-order states, and of the displacements of a structure."""

import math
from collections.abc import Callable

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import IdentityOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.compression._shifts import KrylovState, Shifts, are_near
from pymor_lqo.linalg.full._basis import Basis, nonzero_vectors
from pymor_lqo.linalg.full._galerkin import Galerkin
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.linalg.full._second_order_pencil import SecondOrder
from pymor_lqo.linalg.small._poles import UnstableError
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._singular_mass import ADDED_MASS

WorstFrequency = Callable[[], float | None]

_SOLVES_PER_FACTORIZATION = 24  # Trade-off: one factorization takes as long as 24 solves, in the plane as in a solid.
# Trade-off: on plates and rooms, a factorization costs one Krylov step for each 8 entries in a row of its factors.
_ROW_ENTRIES_PER_STEP = 8
_FIRST_CYCLES = 2  # Trade-off: after two cycles through the shifts, the Ritz values tell the range of the spectrum.


class RationalKrylov(Galerkin):
    """Grows with (sE − A)⁻¹ E for each shift in turn. A complex solve gives its real and its imaginary part."""

    def __init__(self, system: System, shifts: Shifts, geometry: Geometry | None = None) -> None:
        self.shifts, self._full, self._cycles, self._solves = shifts, system.pencil, 0, 0
        self._used: set[complex] = set()
        if not self._full.kept_shifts():
            self._full.factorize_together(lambda: shifts.expected(system))
        system.verify(self._factorized(shifts.first))
        super().__init__(geometry or system.geometry, self._vectors_of(self._first_states(system)))
        if not shifts.needs_start and shifts.first.imag:
            self._last_block = self._last_block[len(self._last_block) // 2:].copy()

    def _factorized(self, shift: complex) -> complex:
        """A shift near this one whose factors an earlier question has left, or else this one.

        Before a new factorization, those that this basis has no use for are freed.
        """
        near = [known for known in self._full.kept_shifts() if are_near(known, shift)]
        if not near:
            wanted = [used for used in self._used if any(are_near(used, value) for value in self.shifts.values)]
            self._full.keep_only(np.array(wanted))
        chosen = min(near, key=lambda known: abs(known - shift), default=shift)
        self._used.add(chosen)
        return chosen

    def _first_states(self, system: System) -> VectorArray:
        if self.shifts.needs_start:
            return system.start
        return self.solved(self.shifts.first, system.B)

    def _vectors_of(self, states: VectorArray) -> VectorArray:
        """What the basis must hold for the projection to have these states."""
        return states

    def include(self, states: VectorArray) -> None:
        self.basis.extend(self._vectors_of(states))

    def solved(self, shift: complex, V: VectorArray) -> VectorArray:
        """Real vectors that span the solves with this shift, or with a near one that is factorized already."""
        return real_parts(self._full.solve(self._factorized(shift), V), shift)

    def grow(self, size: int, worst_frequency: WorstFrequency) -> None:
        """Add whole cycles, at least one, until the basis is as near to this size as they allow."""
        before = len(self)
        while self._cycles < _FIRST_CYCLES and not self.invariant:
            self._cycle()
        if not self.invariant:
            solves, cost = self._solves + len(self._last_block), self._solves_per_factorization()
            self.shifts.update(KrylovState(solves, cost, self._ritz_values, worst_frequency))
        while len(self) <= max(size - self.stride / 2, before) and not self.invariant:
            self._cycle()

    def _cycle(self) -> None:
        before, has_grown = len(self), False
        for i in range(len(self.shifts.values)):
            self._solves += len(self._last_block)
            has_grown |= self._step_with(i)
        self._cycles += 1
        self.stride = max(len(self) - before, 1)
        self.invariant = not has_grown or len(self) >= self.pencil.dimension

    def _step_with(self, i: int) -> bool:
        shifts = self.shifts.values
        try:
            return self.step(shifts[i])
        except InversionError:
            if shifts[i] == 0 and self._full.traits.take_complex_shifts:  # The solver is ours, so A is singular.
                raise UnstableError(0) from None
            shifts[i] *= 2  # It may have hit an unstable pole of the model.
            return self.step(shifts[i])

    def _solve(self, shift: complex, V: VectorArray) -> VectorArray:
        X = self.pencil.solve_nearly_mass(shift.real, V) if shift.real >= self.shifts.iterate_from else None
        return self.solved(shift, V) if X is None else X

    def _ritz_values(self) -> np.ndarray:
        A = self.projected_matrix()
        return np.linalg.eigvalsh(A) if self.geometry.symmetric else np.linalg.eigvals(A)

    def _solves_per_factorization(self) -> int:
        return _SOLVES_PER_FACTORIZATION if self._full.traits.are_costly else 0


class ModalKrylov(RationalKrylov):
    """Displacements from (s²M + sD + K)⁻¹ M, which span the response if the modes decouple D."""

    def __init__(self, system: System, structure: SecondOrder, shifts: Shifts) -> None:
        self.structure = structure
        self.K, self.D = structure.forms()
        pencil = Pencil(-structure.stiffness, structure.mass)
        of_mass = Geometry(pencil, pencil.E, IdentityOperator(pencil.A.source), symmetric=True)
        super().__init__(system, shifts, of_mass)
        # An input may displace, as a shaken support does. That displacement starts a sequence of its own.
        self._last_block.append(self.basis.extend(nonzero_vectors(_displacements(structure, system.B))))
        squares = -pencil.A.pairwise_apply2(self._last_block, self._last_block)
        has_mass = np.flatnonzero(squares <= 0.1 / ADDED_MASS * structure.typical_square)
        if 0 < len(has_mass) < len(squares):  # A motion without mass leads to no other.
            self._last_block = self._last_block[has_mass.tolist()].copy()

    def _first_states(self, system: System) -> VectorArray:
        if self.shifts.needs_start:
            return system.start
        # The velocities of a solve are combinations of its displacements and of those in B.
        q = _displacements(self.structure, super()._first_states(system))
        return self.structure.joined(q, q.zeros(len(q)))

    def _vectors_of(self, states: VectorArray) -> VectorArray:
        return _both_halves(self.structure, states)

    def _solve(self, shift: complex, V: VectorArray) -> VectorArray:
        return _displacements(self.structure, self.solved(shift, self.structure.joined(V.zeros(len(V)), V)))

    def _solves_per_factorization(self) -> int:
        """Further shifts gain little here: the stiff modes carry their energy only briefly."""
        return 2 * _SOLVES_PER_FACTORIZATION

    def _ritz_values(self) -> np.ndarray:
        squares, X = np.linalg.eigh(self.K.on(self.basis.U))
        half = np.einsum('ij,ij->j', X, self.D.on(self.basis.U) @ X) / 2
        fast = -half - np.sqrt(half**2 - squares + 0j)
        return np.r_[fast, np.divide(squares, fast, out=0 * fast, where=fast != 0)]


class DisplacementKrylov(ModalKrylov):
    """A basis of the displacements in a first-order Krylov space, for damping that the modes do not decouple.

    Both halves of its vectors lie in the span of those displacements, so it is kept in their coordinates alone. That is
    the two-level orthogonal Arnoldi method of Lu, Su and Bai (2016).
    """

    def __init__(self, system: System, structure: SecondOrder, shifts: Shifts) -> None:
        super().__init__(system, structure, shifts)
        self._rate = abs(shifts.first) or math.sqrt(structure.typical_square)  # It weighs displacements as velocities.
        self._states, self._newest = np.zeros((2, 0, 0)), np.zeros((2, 0, 0))  # Axes: half, displacement, state.
        q, v = structure.halves(self._starts)
        starts = np.array([self._rate * self.basis.coordinates(q), self.basis.coordinates(v)])
        self._take(starts, is_complex=bool(shifts.first.imag) and not shifts.needs_start)
        if structure.dampers is not None:  # For modal damping, the responses to its forces are the modes.
            self.basis.extend(self._solve(shifts.first, NumpyVectorSpace.from_numpy(structure.dampers[0])))

    def _first_states(self, system: System) -> VectorArray:
        self._starts = RationalKrylov._first_states(self, system)
        return self._starts

    def _solves_per_factorization(self) -> int:
        return int(self._full.traits.fill / _ROW_ENTRIES_PER_STEP) if self._full.traits.are_costly else 0

    def _padded(self, states: np.ndarray) -> np.ndarray:
        return np.pad(states, ((0, 0), (0, len(self) - states.shape[1]), (0, 0)))

    def _take(self, states: np.ndarray, is_complex: bool) -> bool:
        """Add what is new in these first-order states.

        The real and the imaginary part of a complex solve lead to the same further states, so only one is continued.
        """
        space = NumpyVectorSpace(2 * len(self))
        basis = Basis(space)
        basis.U.append(space.from_numpy(self._padded(self._states).reshape(space.dim, self._states.shape[2])))
        added = basis.extend(space.from_numpy(states.reshape(space.dim, -1))).to_numpy()
        if added.size:
            self._states = basis.U.to_numpy().reshape(2, len(self), -1)
            self._newest = added[:, added.shape[1] // 2 * is_complex:].reshape(2, len(self), -1)
        return bool(added.size)

    def step(self, shift: complex) -> bool:
        shift, (a, b) = self._factorized(shift), self._padded(self._newest)
        both, count = self.basis.combined(np.hstack([a / self._rate, b])), a.shape[1]
        forces = self.structure.joined(both[:count], self.structure.mass.apply(both[count:]))
        X = self.basis.absorb(_displacements(self.structure, self.solved(shift, forces)))
        X = X[:, :count] + 1j * X[:, count:] if shift.imag else X
        states = np.array([self._rate * X, shift * X - self._padded(self._newest)[0] / self._rate])
        return self._take(np.dstack([states.real, states.imag]) if shift.imag else states.real, bool(shift.imag))


def real_parts(X: VectorArray, shift: complex) -> VectorArray:
    """A real basis of the solves with a shift and with its conjugate: the real parts, then the imaginary ones."""
    if not shift.imag:
        return X
    parts = X.real.copy()
    parts.append(X.imag)
    return parts


def _displacements(structure: SecondOrder, states: VectorArray) -> VectorArray:
    return structure.halves(states)[0]


def _both_halves(structure: SecondOrder, states: VectorArray) -> VectorArray:
    """The displacements and the velocities, but for those that are zero."""
    both, v = structure.halves(states)
    both.append(v)
    return nonzero_vectors(both)
