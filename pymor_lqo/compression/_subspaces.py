"""The projections of a system on the rounds of a basis."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._content import Content
from pymor_lqo.compression._krylov import DisplacementKrylov, ModalKrylov, WorstFrequency
from pymor_lqo.compression._massless import without_added_inertia
from pymor_lqo.compression._modes import Modes, on_fewer_modes, softest_last
from pymor_lqo.compression._rounding import check_decay, projection_noise
from pymor_lqo.compression._sharing import Round, SharedBasis, shared_basis
from pymor_lqo.compression._spurious import GrowingPoles
from pymor_lqo.core._intervals import Interval
from pymor_lqo.linalg.full._krylov import Galerkin
from pymor_lqo.systems._small_system import Lift, SmallSystem
from pymor_lqo.systems._system import System


class Projections(NamedTuple):
    """A projection, and if it has enough vectors, one on fewer of them to compare it with."""

    fine: SmallSystem
    coarse: SmallSystem | None
    invariant: bool  # whether the fine one has the whole response
    newest: np.ndarray  # takes a fine state to its part in the vectors that the coarse projection lacks


class Subspace(ABC):
    @abstractmethod
    def projections(self, order: int, worst_frequency: WorstFrequency) -> Projections:
        """Of at least this order, unless there are no more vectors."""

    @abstractmethod
    def growing_poles(self, projections: Projections, interval: Interval) -> GrowingPoles | None:
        """Those of the projections, unless none of them can be spurious or do harm."""


def krylov_subspace(system: System, content: Content) -> Subspace:
    shared = shared_basis(system, content)
    krylov = shared.krylov
    if isinstance(krylov, ModalKrylov | DisplacementKrylov):
        return _StructuralSubspace(shared, Modes(system, krylov.structure, content.rate, krylov.K, krylov.D))
    return _KrylovSubspace(system, shared, krylov)


class GalerkinSubspace(Subspace):
    """A basis of first-order states."""

    def __init__(self, system: System, galerkin: Galerkin) -> None:
        self._system, self._galerkin = system, galerkin
        self._latest: SmallSystem | None = None

    def _projected(self, vectors: Round) -> Projections:
        system, galerkin, n = self._system, self._galerkin, vectors.size
        geometry, U = galerkin.geometry, galerkin.basis.U[:n]

        def states(V: np.ndarray) -> VectorArray:
            return system.to_model(galerkin.basis.U[:len(V)].lincomb(V))

        def tests(W: np.ndarray) -> VectorArray:
            return system.to_model(geometry.test_basis(galerkin.basis.U[:len(W)].lincomb(W)), dual=True)

        A, B = galerkin.projected_matrix()[:n, :n], U.inner(geometry.test(system.B))
        fine = self._latest = SmallSystem(A, B, *system.outputs_on(U, self._latest), lift=Lift(states, tests))
        coarse = replace(fine.leading(vectors.coarse), lift=fine.lift) if vectors.coarse else None
        fine = replace(fine, noise=projection_noise(fine, system.pencil.rounding))
        return Projections(fine, coarse, vectors.invariant, np.diag(np.arange(n) >= vectors.coarse))

    def growing_poles(self, projections: Projections, interval: Interval) -> GrowingPoles | None:
        fine, coarse = projections.fine, projections.coarse or projections.fine
        poles = GrowingPoles(self._galerkin, fine.A, coarse.A, interval, projections.invariant)
        return None if poles.are_harmless else poles


class _KrylovSubspace(GalerkinSubspace):
    def __init__(self, system: System, shared: SharedBasis, galerkin: Galerkin) -> None:
        super().__init__(system, galerkin)
        self._shared = shared

    def projections(self, order: int, worst_frequency: WorstFrequency) -> Projections:
        with self._shared.lock:
            return self._projected(self._shared.round(order, worst_frequency))


class _StructuralSubspace(Subspace):
    """One basis for the displacements and the velocities, so each vector gives two states."""

    def __init__(self, shared: SharedBasis, modes: Modes) -> None:
        self._shared, self._modes = shared, modes

    def projections(self, order: int, worst_frequency: WorstFrequency) -> Projections:
        with self._shared.lock:
            vectors = self._shared.round((order + 1) // 2, worst_frequency)
            U = self._shared.krylov.basis.U[:vectors.size]
            modes = softest_last(self._modes.K.on(U))
            fine = self._modes.projected(U, modes)
        k, structure = vectors.coarse, self._modes.structure
        part, omega = modes[k:].T @ modes[k:], fine.A.diagonal(len(modes))
        newest = spla.block_diag(omega[:, None] * part / omega, part)
        coarse = without_added_inertia(on_fewer_modes(fine, modes[:k].T), structure) if k else None
        return Projections(without_added_inertia(fine, structure), coarse, vectors.invariant, newest)

    def growing_poles(self, projections: Projections, interval: Interval) -> None:
        if not interval.finite:
            check_decay(projections.fine)
