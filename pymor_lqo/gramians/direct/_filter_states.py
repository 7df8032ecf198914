"""A full-order system with the filters before its inputs as further states, for the `direct` strategy."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps
from pymor.operators.block import BlockColumnOperator, BlockDiagonalOperator
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.block import BlockVectorSpace
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._implicit import ImplicitPair, Solve
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.systems._system import System


def apart(U: VectorArray) -> tuple[VectorArray, np.ndarray]:
    """The states x of the system, and the states f of the filters."""
    X, F = U.blocks
    return X, F.to_numpy()


class FilteredPair(ImplicitPair):
    """E x' = A x + `coupling` f, f' = −diag(`rates`) f, on any backend."""

    shifted: Pencil

    def __init__(self, pencil: Pencil, coupling: VectorArray, rates: np.ndarray) -> None:
        self.shifted, self._coupling, self._rates = pencil, coupling, rates[:, None]
        self.space = BlockVectorSpace([pencil.A.source, NumpyVectorSpace(len(rates))])
        self.dimension = pencil.dimension + len(rates)

    def joined(self, X: VectorArray, F: np.ndarray) -> VectorArray:
        return self.space.make_array([X, NumpyVectorSpace.from_numpy(F)])

    def apply_A(self, U: VectorArray, adjoint: bool) -> VectorArray:
        X, F = apart(U)
        if adjoint:
            return self.joined(self.shifted.A.H.apply(X), self._coupling.inner(X) - self._rates * F)
        return self.joined(self.shifted.A.apply(X) + self._coupling.lincomb(F), -self._rates * F)

    def apply_E(self, U: VectorArray, adjoint: bool) -> VectorArray:
        E = self.shifted.E.H if adjoint else self.shifted.E
        X, F = apart(U)
        return self.joined(E.apply(X), F.copy())

    def solve_mass(self, V: VectorArray, adjoint: bool) -> VectorArray:
        X, F = apart(V)
        return self.joined(self.shifted.solve_mass(X, adjoint), F.copy())

    def confine(self, U: VectorArray, adjoint: bool) -> VectorArray:
        pencil = self.shifted.H if adjoint else self.shifted
        X, F = apart(U)
        return self.joined(pencil.confine(X.copy()), F.copy())

    def inverse(self, shift: complex) -> Solve:
        shift = shift if shift.imag else shift.real
        inner = self.shifted.inverse(shift)

        def solve(V: VectorArray, adjoint: bool) -> VectorArray:
            X, F = apart(V)
            if adjoint:
                X = inner(X, True)
                return self.joined(X, (F + self._coupling.inner(X)) / (np.conj(shift) + self._rates))
            F = F / (shift + self._rates)
            return self.joined(inner(X + self._coupling.lincomb(F), False), F)

        return solve

    def explicit(self) -> Matrix:
        if (A := self.shifted.explicit()) is None:
            return None
        coupling = self.shifted.solve_mass(self._coupling).to_numpy()
        return sps.csr_array(sps.bmat([[A, sps.csr_array(coupling)], [None, sps.diags(-self._rates[:, 0])]]))


def with_filter_states(system: System, rate: float) -> System:
    """The system from the unfiltered inputs, whose state has a second block for the filters."""
    if system.bandwidth is None:
        return system
    geometry, inputs = system.geometry, np.flatnonzero(np.isfinite(system.bandwidth))
    rates, coupling = system.bandwidth[inputs], system.B[inputs.tolist()].copy()
    # With a coupling of this size, the energy grows at no more than `rate`.
    lengths = np.maximum(system.start[inputs.tolist()].norm(geometry.product), 1e-150)
    scales = 2 * np.sqrt(rates * (rate or rates / 100)) / lengths
    coupling.scal(scales)
    pair = FilteredPair(system.pencil, coupling, rates)
    direct, F = system.B.copy(), np.zeros((len(inputs), len(system.B)))
    direct.scal(np.isinf(system.bandwidth).astype(float))
    F[range(len(inputs)), inputs] = rates / scales
    space, filters = pair.space.subspaces

    def beside(op: Operator | None) -> Operator:
        return BlockDiagonalOperator([op or IdentityOperator(space), IdentityOperator(filters)])

    first = BlockColumnOperator([IdentityOperator(space), ZeroOperator(filters, space)]).H
    joint = Geometry(Pencil(*pair.operators()), beside(geometry.product), geometry.weight and beside(geometry.weight),
                     dissipative=geometry.dissipative)
    return System(joint, pair.joined(direct, F), system.outputs.through(first), replace(system.solvers, shifted=None))
