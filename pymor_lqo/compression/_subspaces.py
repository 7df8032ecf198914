"""The projections of a system on the rounds of a basis."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._question import SpectralContent
from pymor_lqo.compression._rational_krylov import RationalKrylov
from pymor_lqo.compression._shifts import Weakness, shifts_for
from pymor_lqo.compression._spurious_poles import GrowingPoles
from pymor_lqo.compression._structural_krylov import StructuralKrylov, structural_krylov
from pymor_lqo.core._intervals import Interval
from pymor_lqo.linalg.full._basis import nonzero_vectors
from pymor_lqo.linalg.full._galerkin import Galerkin
from pymor_lqo.linalg.small._poles import UnstableError
from pymor_lqo.systems._massless_modes import without_added_inertia
from pymor_lqo.systems._modal_projection import ModalProjection, on_fewer_modes
from pymor_lqo.systems._rounding_errors import check_decay, projection_noise
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System
from pymor_lqo.systems.outputs._output_projection import OutputProjection

# Trade-off: the coarse projection lacks the last seventh of the vectors. Less would hide slow convergence.
COARSE_DIVISOR = 7
# Trade-off: it lacks four vectors at least. In a symmetric part, rounding brings in low modes that no load excites, and
# two or three vectors in a row may go to those and change nothing.
_LEAST_LEFT_OUT = 4


class Projections(NamedTuple):
    """A projection, and if it has enough vectors, one on fewer of them to compare it with."""

    fine: SmallSystem
    coarse: SmallSystem | None
    invariant: bool  # If so, the fine one has the whole response.
    newest: np.ndarray  # It takes a fine state to its part in the vectors that the coarse projection lacks.


class Subspace(ABC):
    @abstractmethod
    def projections(self, order: int, weakness: Weakness) -> Projections:
        """Grow the basis until the fine projection has about this order, or until there are no more vectors."""

    @abstractmethod
    def growing_poles(self, projections: Projections, interval: Interval) -> GrowingPoles | None:
        """Return the growing poles of the projections, or `None` if none of them can be spurious or do harm."""


def krylov_subspace(system: System, content: SpectralContent) -> Subspace:
    shifts, structure, loaded = shifts_for(system, content), system.second_order, system
    if content.loaded and len(content.loaded) < len(system.B) and system.B[content.loaded].norm().any():
        loaded = replace(system, B=system.B[content.loaded].copy())
    krylov: RationalKrylov
    subspace: Subspace
    if structure is None:
        krylov = RationalKrylov(loaded, shifts)
        subspace = _KrylovSubspace(system, krylov)
    else:
        krylov = structural_krylov(loaded, structure, shifts)
        modes = ModalProjection(system, structure, content.rate, krylov.K, krylov.D, content.interval is not None)
        subspace = _StructuralSubspace(krylov, modes)
        if (sensors := system.outputs.accelerations) and (content.interval or content.lacks_direct_term):
            # With these motions, the projection too passes nothing on from a base to an acceleration at once.
            krylov.basis.extend(nonzero_vectors(structure.mass.source.from_numpy(sensors.motions)))
    if content.steady_inputs:
        try:
            krylov.include(system.pencil.inverse(0.0)(system.B[:content.steady_inputs], False))
        except InversionError:
            raise UnstableError(0) from None
    return subspace


def _coarse_size(size: int, stride: int, invariant: bool) -> int:
    """How many vectors to compare with. Leaving out fewer than `stride` could leave an input or a shift untouched."""
    return 0 if invariant else max(size - max(stride, _LEAST_LEFT_OUT, size // COARSE_DIVISOR), 0)


class GalerkinSubspace(Subspace):
    """A basis of first-order states."""

    def __init__(self, system: System, galerkin: Galerkin) -> None:
        self._system, self._galerkin = system, galerkin
        self._outputs = OutputProjection(system.outputs)

    def _projected(self, stride: int, invariant: bool) -> Projections:
        system, galerkin, n = self._system, self._galerkin, len(self._galerkin)
        geometry, k = galerkin.geometry, _coarse_size(n, stride, invariant)

        def spanned(X: np.ndarray) -> VectorArray:
            return galerkin.basis.U[:len(X)].lincomb(X)

        def forces(F: VectorArray) -> np.ndarray:
            return galerkin.basis.U[:n].inner(geometry.test(F))

        lift = system.lift(spanned, lambda W: geometry.test_basis(spanned(W)), forces)
        fine = SmallSystem(galerkin.projected_matrix(), forces(system.B), self._outputs.on(galerkin.basis.U), lift)
        fine = replace(fine, noise=projection_noise(fine, system.pencil.rounding, galerkin.cancellation()))
        return Projections(fine, fine.leading(k) if k else None, invariant, np.diag(np.arange(n) >= k))

    def growing_poles(self, projections: Projections, interval: Interval) -> GrowingPoles | None:
        fine, coarse = projections.fine, projections.coarse or projections.fine
        poles = GrowingPoles(self._galerkin, fine.A, coarse.A, interval, projections.invariant)
        return None if poles.are_harmless else poles


class _KrylovSubspace(GalerkinSubspace):
    def __init__(self, system: System, krylov: RationalKrylov) -> None:
        super().__init__(system, krylov)
        self._krylov = krylov

    def projections(self, order: int, weakness: Weakness) -> Projections:
        self._krylov.grow(order, weakness)
        return self._projected(self._krylov.stride, self._krylov.invariant)


class _StructuralSubspace(Subspace):
    """A basis that serves the displacements and the velocities alike, so that each vector gives two states."""

    def __init__(self, krylov: StructuralKrylov, modes: ModalProjection) -> None:
        self._krylov, self._modes = krylov, modes

    def projections(self, order: int, weakness: Weakness) -> Projections:
        krylov, system = self._krylov, self._modes.system
        krylov.grow((order + 1) // 2, weakness)
        U = krylov.basis.U[:len(krylov)]
        modes = self._modes.modes(U)
        fine, k = self._modes.projected(U, modes), _coarse_size(len(U), krylov.stride, krylov.invariant)
        part, omega = modes[k:].T @ modes[k:], fine.A.diagonal(len(modes))
        newest = spla.block_diag(omega[:, None] * part / omega, part)
        coarse = without_added_inertia(on_fewer_modes(fine, modes[:k].T), system) if k else None
        if coarse:
            coarse = self._modes.with_accelerations(coarse, U, modes @ coarse.embedding[len(modes):, k:])
        fine = self._modes.with_accelerations(without_added_inertia(fine, system), U, modes)
        return Projections(fine, coarse, krylov.invariant, newest)

    def growing_poles(self, projections: Projections, interval: Interval) -> None:
        if not interval.finite:
            check_decay(projections.fine)
