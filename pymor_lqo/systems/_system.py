"""A full-order LQO system in operators, at fixed parameter values: what the numerics see of a model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.operators.block import BlockDiagonalOperator, BlockRowOperator
from pymor.operators.constructions import IdentityOperator, NumpyConversionOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix, is_symmetric, symmetric_part
from pymor_lqo.core._operators import columns_of, has_matrix, matrix_of, values_of
from pymor_lqo.linalg.full._basis import extend_projection
from pymor_lqo.linalg.full._geometry import Geometry, choose_geometry
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.systems._small_system import SmallSystem


@dataclass(frozen=True)
class Solvers:
    """The user's own solvers. `None` leaves the choice to us."""

    shifted: Solver | None = None
    lyapunov: Any = None
    sylvester: Any = None


@dataclass(frozen=True, eq=False)
class System:
    """E x' = A x + B u, yᵢ = (C x)ᵢ + xᵀ Mᵢ x. The model's own state is `scale` times x, and lies in `space`."""

    A: Operator
    E: Operator
    B: VectorArray
    C: Operator
    M: dict[int, Operator]
    solvers: Solvers = Solvers()
    energy: Operator | None = None  # Q of a port-Hamiltonian model
    space: VectorSpace | None = None
    scale: np.ndarray | None = None

    @cached_property
    def order(self) -> int:
        return self.A.source.dim

    @cached_property
    def pencil(self) -> Pencil:
        return Pencil(self.A, self.E, self.solvers.shifted)

    @cached_property
    def start(self) -> VectorArray:
        """The impulse response at time 0."""
        return self.pencil.solve_mass(self.B)

    def geometry(self, horizon: float) -> Geometry:
        energies = [op for op in (self.energy, *self.M.values()) if op is not None]
        return choose_geometry(self.pencil, self.B, energies, 1 / horizon)

    def outputs_on(self, U: VectorArray, known: SmallSystem | None = None) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """C U and the symmetric parts of Uᵀ Mᵢ U. `known` holds them for the leading vectors."""
        k = 0 if known is None else known.order
        C = values_of(self.C, U[k:])
        M = {}
        for i, op in self.M.items():
            if known is not None and self._is_symmetric(op):
                M[i] = extend_projection(known.M[i], U, op.apply, symmetric=True)
            else:
                M[i] = extend_projection(np.zeros((0, 0)), U, op.apply, symmetric=False)
        return C if known is None else np.hstack([known.C, C]), {i: symmetric_part(X) for i, X in M.items()}

    def output_gain(self, X: VectorArray) -> float:
        """The size that the kernels of the states X would have if no large entries of C or M met small ones of X."""
        size = np.linalg.norm(X.norm())
        linear = np.linalg.norm(columns_of(self.C.H).norm()) if self.scale is not None else 0
        return float(size * (linear + sum(np.linalg.norm(op.apply(X).norm()) for op in self.M.values())))

    def apply_M(self, i: int, X: VectorArray) -> VectorArray:
        """The symmetric part of Mᵢ times X."""
        op = self.M[i]
        return op.apply(X) if self._is_symmetric(op) else (op.apply(X) + op.H.apply(X)) * 0.5

    def _is_symmetric(self, op: Operator) -> bool:
        return self.scale is not None and isinstance(op, NumpyMatrixOperator)

    def to_model(self, X: VectorArray, dual: bool = False) -> VectorArray:
        """States, or with `dual` test vectors, in the model's own space."""
        if self.space is None or self.scale is None:
            return X
        return self.space.from_numpy(X.to_numpy() * self.scale[:, None] ** (-1 if dual else 1))

    def terms(self) -> list['System']:
        """The summands of a sum of models, or else the system itself."""
        A, E, C = self.A, self.E, self.C
        blocks = [A, *self.M.values()] + ([] if isinstance(E, IdentityOperator) else [E])
        if not (isinstance(C, BlockRowOperator) and all(isinstance(op, BlockDiagonalOperator) for op in blocks)):
            return [self]
        return [term for j, B in enumerate(self.B.blocks)
                for term in System(A.blocks[j, j], IdentityOperator(B.space) if isinstance(E, IdentityOperator)
                                   else E.blocks[j, j], B, C.blocks[0, j],
                                   {i: M.blocks[j, j] for i, M in self.M.items()}, self.solvers).terms()]

    def flattened(self) -> 'System':
        """The same system with one matrix for each operator and with balanced states, where A and E have matrices."""
        if self.scale is not None or not self.pencil.has_matrices:
            return self
        space, has_mass = self.A.source, not isinstance(self.E, IdentityOperator)
        A, E = matrix_of(self.A, 'A'), matrix_of(self.E, 'E')
        if sps.issparse(A) and sps.issparse(E) or _is_mostly_zero(A) and _is_mostly_zero(E):
            A, E = sps.csc_array(A), sps.csc_array(E)
        # The user's solvers may rely on the very matrices, for a preconditioner say.
        scale = _balancing(A, E) if self.solvers == Solvers() else np.ones(self.order)
        D, D_inverse = sps.diags(scale), sps.diags(1 / scale)
        lift = NumpyConversionOperator(space, 'from_numpy') @ NumpyMatrixOperator(D)

        def scaled(left: Matrix, matrix: Matrix) -> Matrix:
            return matrix if (scale == 1).all() else left @ matrix @ D

        def form(op: Operator) -> Operator:
            if not has_matrix(op):
                return lift.H @ op @ lift
            matrix = scaled(D, matrix_of(op, 'M'))
            return NumpyMatrixOperator(matrix if is_symmetric(matrix, 0) else symmetric_part(matrix))

        flat = NumpyVectorSpace(self.order)
        energy = None
        if self.energy is not None and has_matrix(self.energy):
            energy = NumpyMatrixOperator(scaled(D, matrix_of(self.energy, 'Q')))
        return replace(self, A=NumpyMatrixOperator(scaled(D_inverse, A)),
                       E=NumpyMatrixOperator(scaled(D_inverse, E)) if has_mass else IdentityOperator(flat),
                       B=flat.from_numpy(self.B.to_numpy() / scale[:, None]), C=self.C @ lift,
                       M={i: form(op) for i, op in self.M.items()}, energy=energy, space=space, scale=scale)


def _is_mostly_zero(matrix: Matrix) -> bool:
    return sps.issparse(matrix) or np.count_nonzero(matrix) < 0.05 * matrix.size


def _balancing(A: Matrix, E: Matrix) -> np.ndarray:
    """Powers of two d that give diag(d)⁻¹ E⁻¹A diag(d) like row and column sums, about.

    `scipy.linalg.matrix_balance` does this for dense matrices only.
    """
    d, masses = np.ones(A.shape[0]), np.abs(E.diagonal())
    if not masses.all() or (E != 0).sum() > len(d) and is_symmetric(E):  # a mass matrix sets the scales itself
        return d
    sizes = sps.diags(1 / masses) @ abs(A)
    for _ in range(12):
        rows, columns = sizes @ d / d, sizes.T @ (1 / d) * d
        d = d * np.divide(rows, columns, out=np.ones_like(d), where=(rows > 0) & (columns > 0)) ** 0.25
    d = 2.0 ** np.round(np.log2(d))
    return d if 4 * (sizes @ d / d).max() < (sizes @ np.ones_like(d)).max() else np.ones_like(d)
