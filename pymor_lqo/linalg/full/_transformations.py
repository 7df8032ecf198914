"""Sparse changes of the states and the equations, and the tests that tell whether one has done any good."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._checks import Matrix, is_symmetric, symmetric_part
from pymor_lqo.linalg.full._graphs import uncoupled_parts
from pymor_lqo.linalg.full._scaling import scaled


@dataclass(frozen=True, eq=False)
class Change:
    """The old state is `states` times the new one, and the equations are multiplied by the transpose of `tests`."""

    tests: Matrix
    states: Matrix

    @classmethod
    def picking(cls, n: int, rows: np.ndarray, columns: np.ndarray, row_scale: np.ndarray | float = 1.0,
                column_scale: np.ndarray | float = 1.0) -> 'Change':
        """Take these of the n equations and states, in this order, and scale them."""
        return cls(_unit_columns(n, rows, row_scale), _unit_columns(n, columns, column_scale))

    @classmethod
    def scaling(cls, row_scale: np.ndarray, column_scale: np.ndarray) -> 'Change':
        every = np.arange(len(row_scale))
        return cls.picking(len(every), every, every, row_scale, column_scale)

    def then(self, other: 'Change') -> 'Change':
        return Change(self.tests @ other.tests, self.states @ other.states)

    def __call__(self, matrix: Matrix) -> Matrix:
        return congruence(self.tests, matrix, self.states)


def _unit_columns(n: int, index: np.ndarray, scale: np.ndarray | float) -> Matrix:
    starts = np.arange(len(index) + 1, dtype=np.int32)
    return sps.csc_array((np.ones(len(index)) * scale, index.astype(np.int32), starts), (n, len(index)))


def congruence(left: Matrix, matrix: Matrix, right: Matrix) -> Matrix:
    """leftᵀ · matrix · right, which is sparse if the matrix is."""
    if sps.issparse(matrix) and all(map(_only_picks, (left, right))):  # Indexing is many times faster than products.
        picked = sps.csc_array(matrix)
        picked = picked if _is_in_order(right) else picked[:, _as_index(right.indices)]
        picked = picked if _is_in_order(left) else picked[_as_index(left.indices)]
        picked.sort_indices()
        return picked if (left.data == 1).all() and (right.data == 1).all() else scaled(picked, left.data, right.data)
    product = (right.T @ (left.T @ matrix).T).T
    if not sps.issparse(product):
        return product
    product = sps.csc_array(product)
    product.sort_indices()
    return product


def _only_picks(X: Matrix) -> bool:
    """Whether it is a CSC matrix with exactly one entry in each column."""
    return getattr(X, 'format', '') == 'csc' and X.nnz > 0 and bool((np.diff(X.indptr) == 1).all())


def _is_in_order(X: Matrix) -> bool:
    return np.array_equal(X.indices, np.arange(X.shape[0]))


def _as_index(indices: np.ndarray) -> slice | np.ndarray:
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


def cleaned(change: Change, matrix: Matrix) -> Matrix:
    """The changed matrix, with zeros where its terms cancel."""
    result = change(matrix)
    if max(np.diff(X.indptr).max(initial=0) for X in (change.tests, change.states)) > 1:
        sizes = Change(abs(change.tests), abs(change.states))(abs(matrix))
        result = sps.csc_array(result.multiply(abs(result) > CANCELLED * sizes))
    if not result.data.all():
        result = result.copy()
        result.eliminate_zeros()
    return result


def _neighbourhood(matrix: Matrix) -> np.ndarray:
    """Return the root of the typical size of the entries in the row and the column of each state."""
    sizes = abs(matrix)
    return (np.ravel(sizes.sum(axis=0)) * np.ravel(sizes.sum(axis=1))) ** 0.25


def looks_symmetric(matrix: Matrix) -> bool:
    """Whether a sparse matrix is symmetric but for the rounding of its assembly.

    Each difference counts against the entries around it, so one huge entry does not hide the others. A tiny entry that
    is the only link between two parts is no rounding, but a coupling between states in very different units.
    """
    if is_symmetric(matrix, CANCELLED):
        return True
    skew, root = sps.coo_array(matrix - matrix.T), _neighbourhood(matrix)
    if not (np.abs(skew.data) <= CANCELLED * root[skew.row] * root[skew.col]).all():
        return False
    parts = uncoupled_parts(abs(matrix) > 2 * abs(skew))
    return bool((parts[skew.row] == parts[skew.col]).all())


def symmetrized(matrix: Matrix) -> Matrix:
    """The matrix without its asymmetry if that is rounding, so that the solvers for symmetric matrices apply."""
    return sps.csc_array(symmetric_part(matrix)) if not is_symmetric(matrix) and looks_symmetric(matrix) else matrix


def looks_definite(matrix: Matrix) -> bool:
    return bool((matrix.diagonal() > 0).all()) and looks_symmetric(matrix)


def looks_dissipative(A: Matrix) -> bool:
    """Whether the 1×1 and 2×2 minors allow the symmetric part of a sparse A to be negative semidefinite."""
    S, around = sps.coo_array(symmetric_part(A)), _neighbourhood(A)
    root = np.sqrt(np.maximum(-S.diagonal(), 0))
    return bool((np.abs(S.data) <= root[S.row] * root[S.col] + CANCELLED * around[S.row] * around[S.col]).all())


def entry_counts(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Count the entries in each row and in each column of a CSC matrix without stored zeros."""
    return np.bincount(matrix.indices, minlength=matrix.shape[0]), np.diff(matrix.indptr)


def occupied(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Which rows and which columns of such a matrix have entries."""
    in_row, in_column = entry_counts(matrix)
    return in_row > 0, in_column > 0


def from_blocks(blocks: list[list[Matrix | None]]) -> Matrix:
    """Join blocks into a CSC matrix without stored zeros. SciPy is fastest if all are CSC, so `None` is filled in."""
    heights = [next(X.shape[0] for X in row if X is not None) for row in blocks]
    widths = [next(X.shape[1] for X in column if X is not None) for column in zip(*blocks, strict=True)]
    filled = [[sps.csc_array((height, width) if X is None else X) for X, width in zip(row, widths, strict=True)]
              for row, height in zip(blocks, heights, strict=True)]
    matrix = sps.csc_array(sps.bmat(filled, 'csc'))
    matrix.eliminate_zeros()
    return matrix
