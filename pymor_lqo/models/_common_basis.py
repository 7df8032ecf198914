"""One basis for the responses of a model at many parameter values."""

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.linalg.full._basis import Basis
from pymor_lqo.models._reduction import Reduction


class CommonBasis:
    """Collects states, and gives bases for a Galerkin projection on their main directions.

    The inner product is the energy of the model at one `reference` value, so a dissipative model stays dissipative. The
    positions and velocities of a structure share their vectors, so it stays one; each vector is then two states.
    """

    def __init__(self, reference: Reduction) -> None:
        self._reference, self._system, self._structure = reference, reference.system, reference.system.second_order
        self.states_per_vector = 2 if self._structure else 1
        if self._structure:
            self._basis = Basis(self._structure.mass.source, self._structure.mass)
        else:
            self._basis = self._system.geometry.empty_basis()
        self._groups: dict[int, np.ndarray] = {}

    def put(self, group: int, states: VectorArray) -> None:
        """The states of one parameter value, whose lengths say how much they matter."""
        X = self._reference.inward(states)
        parts = [X]
        if structure := self._structure:
            q, v = structure.halves(X)
            # Velocities that lack their massless part would spoil the displacements, and the mass would not show it.
            parts = [v, q] if self._system.massless_velocities is None else [q]
        for part in parts:
            self._basis.extend(part, tol=1e-7)
        coordinates = [self._basis.coordinates(part) for part in parts]
        self._groups[group] = np.hstack([Y / np.linalg.norm(Y) for Y in coordinates if Y.any()])

    def bases(self, importance: np.ndarray, most: int) -> tuple[VectorArray, VectorArray]:
        """W and V in the model's space, from up to `most` main directions, with a factor for each group."""
        size, system = len(self._basis), self._system
        snapshots = np.hstack([factor * np.pad(Y, ((0, size - len(Y)), (0, 0)))
                               for factor, Y in zip(importance, self._groups.values(), strict=True)])
        directions, values, _ = np.linalg.svd(snapshots, full_matrices=False)
        rank = np.count_nonzero(values > 1e-13 * values.max())
        U = self._basis.U.lincomb(np.ascontiguousarray(directions[:, :min(most, rank)]))
        if not (structure := self._structure):
            return system.to_model(system.geometry.test_basis(U), dual=True), system.to_model(U)
        zeros = U.zeros(len(U))
        W, V = structure.joined(structure.mass.apply(U), zeros, -1), structure.joined(U, zeros)
        for X in (W, V):
            X.append(structure.joined(zeros, U))
        return system.to_model(W, dual=True), system.to_model(V)

    def leading(self, count: int, available: int) -> np.ndarray:
        """The indices of the states of the first `count` of the `available` vectors."""
        return np.concatenate([half * available + np.arange(count) for half in range(self.states_per_vector)])
