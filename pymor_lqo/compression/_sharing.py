"""The basis that all questions about one system share, and the choice of a new one."""

import threading
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._content import Content
from pymor_lqo.compression._krylov import DisplacementKrylov, ModalKrylov, RationalKrylov, WorstFrequency
from pymor_lqo.compression._shifts import AdaptiveShifts, RealShifts, Shifts, are_near
from pymor_lqo.core._checks import is_symmetric
from pymor_lqo.linalg.full._basis import Basis, nonzero_vectors
from pymor_lqo.linalg.small._poles import UnstableError
from pymor_lqo.systems._system import System

Krylov = RationalKrylov | DisplacementKrylov

_FIRST_SHIFT = 11.3  # times 1/t2
_FIRST_MODAL_SHIFT = 1000.0  # among the modes that last: a shift below them would find them only one by one
_LEFT_OUT = 7  # the coarse projection leaves out one vector in so many
_SAME_INPUT = 1e-12  # the distance from the span of the inputs that is rounding


class Round(NamedTuple):
    """The leading vectors of a basis, and the fewer ones to compare them with."""

    size: int
    coarse: int
    invariant: bool  # whether they hold the whole response

    @classmethod
    def of(cls, size: int, stride: int, invariant: bool) -> 'Round':
        """Leaving out fewer vectors than `stride` could leave some input or some shift untouched."""
        return cls(size, 0 if invariant else max(size - max(stride, size // _LEFT_OUT), 0), invariant)


class InterruptedBasisError(RuntimeError):
    """An exception left the basis half grown, so that it must be built again."""


class SharedBasis:
    """A Krylov basis that remembers its rounds. A later question goes through the same ones before it adds any."""

    def __init__(self, system: System, content: Content, shifts: Shifts) -> None:
        self.lock = threading.RLock()
        self._geometry, self._first_shift, self._kind = system.geometry, shifts.first, type(shifts)
        self._inputs = Basis(system.B.space, capacity=len(system.B))
        self._inputs.extend(system.B)
        self._steady_inputs = content.steady_inputs
        self._rounds: list[Round] = []
        self._is_whole = True
        self.krylov = _krylov(system, shifts)
        if content.steady_inputs:
            self.krylov.include(_steady_states(system, content.steady_inputs))

    def serves(self, system: System, content: Content, shifts: Shifts) -> bool:
        same_shifts = type(shifts) is self._kind and are_near(shifts.first, self._first_shift)
        same_start = system.geometry is self._geometry and content.steady_inputs == self._steady_inputs
        return self._is_whole and same_shifts and same_start and self._has_inputs(system.B)

    def _has_inputs(self, B: VectorArray) -> bool:
        """Whether they span the same space. Further inputs would only make the basis larger than it need be."""
        B = nonzero_vectors(B)
        coordinates, lengths = self._inputs.coordinates(B), B.norm()
        misfits = (B - self._inputs.U.lincomb(coordinates)).norm()
        rank = np.linalg.matrix_rank(coordinates / lengths, _SAME_INPUT)
        return bool((misfits <= _SAME_INPUT * lengths).all() and rank == len(self._inputs))

    def round(self, size: int, worst_frequency: WorstFrequency) -> Round:
        """The first with at least so many vectors, or the last if there are no more. Hold `lock` meanwhile."""
        if not self._is_whole:
            raise InterruptedBasisError
        if not any(known.size >= size or known.invariant for known in self._rounds):
            self._is_whole = False
            self.krylov.grow(size, worst_frequency)
            self._rounds.append(Round.of(len(self.krylov), self.krylov.stride, self.krylov.invariant))
            self._is_whole = True
        return next((known for known in self._rounds if known.size >= size), self._rounds[-1])


def shared_basis(system: System, content: Content) -> SharedBasis:
    """The one that the system has kept if it serves, and else a new one that takes its place."""
    shifts = _shifts(system, content)
    kept = system.kept.basis
    if isinstance(kept, SharedBasis) and kept.serves(system, content, shifts):
        return kept
    del kept
    forget_basis(system, shifts.values)
    system.kept.basis = basis = SharedBasis(system, content, shifts)
    return basis


def forget_basis(system: System, shifts: list[complex]) -> None:
    """Free the basis, and the factorizations but for those of the `shifts`."""
    system.kept.basis = None
    system.pencil.keep_only(np.array(shifts))


def _shifts(system: System, content: Content) -> Shifts:
    if content.frequencies is not None:
        has_waves = system.pencil.takes_complex_shifts and _may_oscillate(system)
        if has_waves or content.interval is None:
            return AdaptiveShifts(content, is_complex=has_waves)
    is_modal = system.structure is not None and system.structure.is_modal
    first = (_FIRST_MODAL_SHIFT if is_modal else _FIRST_SHIFT) * content.rate
    return RealShifts(first, 1 / content.rate if content.rate else np.inf, system.geometry.symmetric)


def _may_oscillate(system: System) -> bool:
    """Whether it may have complex poles. It has none if A is symmetric in the product of the geometry."""
    if system.geometry.symmetric or system.structure is not None:
        return not system.geometry.symmetric
    probes = system.A.source.from_numpy(np.random.default_rng(0).standard_normal((system.order, 3)))
    probes = system.pencil.confine(probes)
    rates = probes.inner(system.geometry.test(system.A.apply(probes)))
    return not is_symmetric(rates, 1e-10)


def _krylov(system: System, shifts: Shifts) -> Krylov:
    if system.structure is None:
        return RationalKrylov(system, shifts)
    kind = ModalKrylov if system.structure.is_modal else DisplacementKrylov
    return kind(system, system.structure, shifts)


def _steady_states(system: System, inputs: int) -> VectorArray:
    try:
        return system.pencil.inverse(0.0)(system.B[:inputs], False)
    except InversionError:
        raise UnstableError(0) from None
