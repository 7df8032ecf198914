"""Rational Krylov bases of first-order states."""


import numpy as np
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._shifts import KrylovState, Shifts, Weakness, are_near
from pymor_lqo.linalg.full._galerkin import Galerkin
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.small._poles import UnstableError
from pymor_lqo.systems._system import System

SOLVES_PER_FACTORIZATION = 24  # Trade-off: one factorization takes as long as 24 solves, in the plane as in a solid.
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

    @property
    def _width(self) -> int:
        """The number of solves in a step."""
        return len(self._last_block)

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

    def grow(self, size: int, weakness: Weakness) -> None:
        """Add whole cycles, at least one, until the basis is as near to this size as they allow."""
        before = len(self)
        while self._cycles < _FIRST_CYCLES and not self.invariant:
            self._cycle()
        if not self.invariant:
            solves, cost = self._solves + self._width, self._solves_per_factorization()
            self.shifts.update(KrylovState(solves, cost, self._ritz_values, weakness))
        while len(self) <= max(size - self.stride / 2, before) and not self.invariant:
            self._cycle()

    def _cycle(self) -> None:
        before, has_grown = len(self), False
        for i in range(len(self.shifts.values)):
            self._solves += self._width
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
        return SOLVES_PER_FACTORIZATION if self._full.traits.are_costly else 0


def real_parts(X: VectorArray, shift: complex) -> VectorArray:
    """A real basis of the solves with a shift and with its conjugate: the real parts, then the imaginary ones."""
    if not shift.imag:
        return X
    parts = X.real.copy()
    parts.append(X.imag)
    return parts
