"""LU factorizations that serve a matrix and its adjoint, as a pyMOR solver; and solves with mass matrices."""

import warnings
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.exceptions import InversionError
from pymor.operators.block import BlockDiagonalOperator
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import Matrix, dense, is_symmetric
from pymor_lqo.core._operators import has_matrix, matrix_of

SINGULAR_E = ('E is singular, so the model has algebraic constraints, which are not supported. Eliminate the algebraic '
              'states first, so that E is invertible.')
_regular_operators: WeakSet[Operator] = WeakSet()


class Factorization:
    """The LU factors of a dense or sparse matrix."""

    def __init__(self, matrix: Matrix) -> None:
        self._real = matrix.dtype.kind != 'c'
        self._sparse = sps.issparse(matrix) and matrix.nnz < 0.25 * matrix.shape[0] ** 2
        self._symmetric = self._sparse and self._real and is_symmetric(matrix, 0)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter('error', spla.LinAlgWarning)
                if self._sparse:
                    self._lu = _sparse_lu(matrix.tocsc(), self._symmetric)
                else:
                    self._lu = spla.lu_factor(dense(matrix))
        except (RuntimeError, spla.LinAlgWarning) as error:
            raise InversionError(str(error)) from error

    def solve(self, X: np.ndarray, adjoint: bool = False) -> np.ndarray:
        if self._real and np.iscomplexobj(X):
            return self.solve(X.real, adjoint) + 1j * self.solve(X.imag, adjoint)
        if self._symmetric:  # SuperLU is faster transposed for one right side, and untransposed for several
            Y = self._lu.solve(X, 'T' if X.size == len(X) else 'N')
        elif self._sparse:
            Y = self._lu.solve(X, 'H' if adjoint else 'N')
        else:
            Y = spla.lu_solve(self._lu, X, 2 if adjoint else 0, check_finite=False)
        if not np.isfinite(Y).all():
            raise InversionError('The matrix is singular to working precision.')
        return Y


def _sparse_lu(matrix: Matrix, symmetric: bool) -> Any:
    # A minimum-degree ordering of A + Aᵀ fills in far less than COLAMD, provided that the pivots stay on the diagonal.
    options: dict[str, Any] = {}
    diagonal = np.abs(matrix.diagonal())
    if diagonal.all() and (diagonal >= 0.1 * np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])).all():
        pattern = sps.csc_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
        if symmetric or (pattern + pattern.T).nnz <= 1.1 * matrix.nnz:
            options = {'permc_spec': 'MMD_AT_PLUS_A', 'diag_pivot_thresh': 0.05, 'options': {'SymmetricMode': True}}
    if matrix.nnz <= 10 * len(diagonal):  # so sparse a matrix has few wide supernodes
        options.update(relax=1, panel_size=4)
    return spsla.splu(matrix, **options)


class LUSolver(Solver):
    """Factorize an operator once, for as long as it lives, and solve with it and with its adjoint.

    pyMOR's SciPy solvers factorize anew for each adjoint solve, and for each solve with a block operator.
    """

    def __init__(self) -> None:
        self._factorizations: WeakKeyDictionary[Operator, Factorization] = WeakKeyDictionary()

    def _factorization(self, operator: Operator, mu: Any) -> Factorization:
        if operator.parametric:
            operator = operator.assemble(mu)
        if operator not in self._factorizations:
            self._factorizations[operator] = Factorization(to_matrix(operator))
        return self._factorizations[operator]

    def _solve(self, operator: Operator, V: VectorArray, mu: Any, initial_guess: Any) -> tuple[VectorArray, dict]:
        return operator.source.from_numpy(self._factorization(operator, mu).solve(V.to_numpy())), {}

    def _solve_adjoint(self, operator: Operator, U: VectorArray, mu: Any,
                       initial_guess: Any) -> tuple[VectorArray, dict]:
        return operator.range.from_numpy(self._factorization(operator, mu).solve(U.to_numpy(), adjoint=True)), {}


def solve_by_cg(matrix: Matrix, b: np.ndarray, tol: float = 1e-15) -> np.ndarray | None:
    """Solve with a finite element mass matrix in a fraction of the time of its LU. `None` for other matrices."""
    diagonal = matrix.diagonal()
    if not (sps.issparse(matrix) and len(diagonal) > 2000 and (diagonal > 0).all() and is_symmetric(matrix)):
        return None
    with np.errstate(all='ignore'):
        x, failed = spsla.cg(matrix, b, rtol=tol, maxiter=120, M=sps.diags(1 / diagonal))
        solved = not failed and np.linalg.norm(matrix @ x - b) <= 100 * tol * np.linalg.norm(b)
    return x if solved else None


def is_regular(matrix: Matrix) -> bool:
    """Whether a matrix is invertible to working precision, whatever the scales of its rows and columns."""
    probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
    if solve_by_cg(matrix, probe, 1e-8) is not None:  # a random vector is not in the range of a singular matrix
        return True
    for axis in (1, 0):
        sizes = np.asarray(abs(matrix).sum(axis=axis)).ravel()
        if not sizes.all():
            return False
        matrix = sps.diags(1 / sizes) @ matrix if axis else matrix @ sps.diags(1 / sizes)
    try:
        factorization = Factorization(matrix)
        probe = factorization.solve(probe)
        probe = factorization.solve(probe / spla.norm(probe), adjoint=True)
    except InversionError:
        return False
    return bool(spla.norm(probe) < 1e14)


def check_regular(E: Operator) -> None:
    """Refuse a singular E. An operator without a matrix is checked when it is first solved with."""
    if isinstance(E, IdentityOperator) or E.parametric or E in _regular_operators:
        return
    if isinstance(E, BlockDiagonalOperator):
        for block in E.blocks.diagonal():
            check_regular(block)
    elif has_matrix(assembled := E.assemble()) and not is_regular(matrix_of(assembled, 'E')):
        raise ValueError(SINGULAR_E)
    _regular_operators.add(E)
