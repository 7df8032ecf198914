"""The algebraic states of a parametric model, where they differ from those at the reference value of the parameters.

The reduced model gets algebraic states of its own for them, so that it stays affine in the parameters.
"""

from functools import cached_property

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import is_symmetric
from pymor_lqo.core._operators import SparsePlusLowRank, as_sparse
from pymor_lqo.linalg.full._factorization import Factorization, UpdatedFactors
from pymor_lqo.linalg.full._lu import is_regular
from pymor_lqo.linalg.full._scaling import equilibration, scaled, typical_rate
from pymor_lqo.linalg.full._transformations import occupied
from pymor_lqo.models._reduction import Reduction


class AlgebraicBasis:
    """Collects what the map of the reference system misses of the states at other values."""

    def __init__(self, reference: Reduction, A: SparsePlusLowRank, E: Operator, tolerance: float) -> None:
        self._reference, self._space, self._tolerance = reference, E.source, tolerance
        (self._A, self._left, self._right), self._E = A, as_sparse(E)
        self._shift = 0.731 * typical_rate(self._A, self._E) or 1.0
        self._rows, self._units = equilibration(abs(self._A) + self._shift * abs(self._E))
        has_rate, is_dynamic = occupied(self._E)
        # A penalty, or a mass that is singular beyond its zero columns, can make a part of any state algebraic.
        is_square = has_rate.sum() == is_dynamic.sum()
        is_hidden = is_dynamic.all() or is_square and not is_regular(self._E[has_rate][:, is_dynamic])
        self._is_algebraic = ~is_dynamic | is_hidden
        self._snapshots = np.zeros((E.source.dim, 0))

    def add(self, states: VectorArray, following: VectorArray | None) -> None:
        """The states at one value, and their part that follows the input at once."""
        system, groups = self._reference.system, [(states, states)]
        known = next(iter(system.following), None)
        if following is not None:
            groups += [(U, U if known is None else U - known[j]) for j, U in enumerate(following)]
        elif known is not None:
            groups += [(U, -U) for U in known]
        for whole, X in groups:
            missed = self._scaled(X - system.to_model(self._reference.inward(X)))
            size = max(np.linalg.norm(self._scaled(whole)), 1e-10 * np.linalg.norm(whole.to_numpy().T / self._units))
            if size:
                self._snapshots = np.hstack([self._snapshots, missed / size])

    def _scaled(self, X: VectorArray) -> np.ndarray:
        return X.to_numpy() * (self._is_algebraic / self._units)[:, None]

    def bases(self) -> tuple[VectorArray, VectorArray]:
        """W and V, with Wᵀ A V regular and with no part in the dynamic equations at the reference value."""
        _, values, Yt = np.linalg.svd(self._snapshots, full_matrices=False)
        is_kept = values > self._tolerance
        U = self._snapshots @ (Yt[is_kept].T / values[is_kept])  # This keeps the digits of rows far below a penalty's.
        V = U * self._units[:, None]
        signs = np.sign(np.linalg.eigvalsh(V.T @ (self._A @ V)))
        is_definite = abs(signs.sum()) == len(signs) and self._A.diagonal()[self._is_algebraic].all()
        keeps_energy = is_symmetric(self._A) and is_symmetric(self._E) and is_definite and not self._left.size
        W = V if keeps_energy or not V.size else self._tests(U / self._units[:, None])
        return self._space.from_numpy(W), self._space.from_numpy(V)

    @cached_property
    def _factors(self) -> UpdatedFactors:
        sparse = Factorization(scaled(self._shift * self._E - self._A, self._rows, self._units))
        return UpdatedFactors(sparse, -self._rows[:, None] * self._left, self._units[:, None] * self._right)

    def _tests(self, Y: np.ndarray) -> np.ndarray:
        """Return the vectors that give Yᵀ times the algebraic response: the whole one less the dynamic one."""
        whole = self._rows[:, None] * self._factors.solve(self._units[:, None] * Y, adjoint=True)
        system = self._reference.system
        seen = system.states.H.apply(self._space.from_numpy(Y))
        reached = system.to_model(system.pencil.solve(self._shift, seen, adjoint=True), dual=True).to_numpy()
        return whole - reached
