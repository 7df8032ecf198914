"""Null spaces of sparse matrices: as zero rows and columns where they are small, and else without forming them."""

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_lqo.core._arithmetic import ROUNDOFF
from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._limits import DENSE_FALLBACK
from pymor_lqo.core._runtime import warn
from pymor_lqo.core._threads import threads_for
from pymor_lqo.linalg.full._factorization import Factorization
from pymor_lqo.linalg.full._graphs import uncoupled_parts
from pymor_lqo.linalg.full._lu import is_regular
from pymor_lqo.linalg.full._scaling import equilibration, scaled, typical_square
from pymor_lqo.linalg.full._transformations import Change, cleaned, occupied

# Trade-off: the null vectors of a coupled block with more states fill in every later factorization.
LARGEST_NULL_BLOCK = 500
_REMEDY = 'Choose the states and equations so that the algebraic ones have zero columns and rows there.'
# Trade-off: a motion with less than this share of the mass on the diagonal follows a force at once.
_MASSLESS_SHARE = 1e-9
_FILTER_STEPS = 4  # Trade-off: each step multiplies the part of a response that has a mass by about that share.
_REFINEMENTS = 3  # Trade-off: three rounds of refinement restore what the rounding of the mass lets those steps lose.


def separated(matrix: Matrix, rows: np.ndarray, columns: np.ndarray,
              name: str) -> tuple[np.ndarray, np.ndarray, Change | None]:
    """Split a block of a matrix into an invertible one and zeros.

    Return the rows and columns of the invertible part, and the change that makes the rest of the block zero, if it
    takes any. That change replaces some unit vectors by null vectors, and so leaves the invertible part as it is.
    """
    n = matrix.shape[0]
    has_row, has_column = occupied(Change.picking(n, rows, columns)(matrix))
    rows, columns = rows[has_row], columns[has_column]
    block = Change.picking(n, rows, columns)(matrix)
    if not block.nnz or is_regular(block):
        return rows, columns, None
    row_scale, column_scale = equilibration(abs(block))
    equations, states = _Side(n, rows, row_scale), _Side(n, columns, column_scale)
    block = sps.csr_array(scaled(block, row_scale, column_scale))
    labels = uncoupled_parts(sps.bmat([[None, block], [block.T, None]]))
    order, slow = np.argsort(labels, kind='stable'), 0
    for part in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(part) == 2:
            continue
        i, j = part[part < len(rows)], part[part >= len(rows)] - len(rows)
        piece = block[i][:, j]
        if max(piece.shape) <= DENSE_FALLBACK:
            with threads_for(max(piece.shape) ** 3):
                left, values, right = spla.svd(piece.toarray())
            rank = int(np.sum(values > ROUNDOFF * values[0]))
            if LARGEST_NULL_BLOCK < rank < len(values):
                slow = max(slow, len(values))
            equations.replace(i, left[:, rank:])
            states.replace(j, right[rank:].T)
        elif not is_regular(sps.csc_array(piece)):
            raise ValueError(f'{name} is singular, but not through zero rows and columns: {max(piece.shape):,} coupled '
                             f'states depend on each other, too many to find the null space. {_REMEDY}')
    if slow:
        warn(f'{name} is singular, but not through zero rows and columns. The null space of {slow:,} coupled states '
             f'is dense, so the work will be slow. {_REMEDY}')
    return rows[equations.kept], columns[states.kept], Change(equations.matrix(), states.matrix())


def on_null_vectors(change: Change, matrix: Matrix) -> Matrix:
    """Apply the change of `separated` to another matrix.

    A null vector is accurate against its length only. So a smaller entry between two of them is a rounding error, even
    where no terms cancel.
    """
    entries = sps.coo_array(cleaned(change, matrix))
    rows, columns = (np.ravel(abs(entries).sum(axis=axis)) * (np.diff(X.indptr) > 1)
                     for axis, X in ((1, change.tests), (0, change.states)))
    is_kept = np.abs(entries.data) > ROUNDOFF * np.sqrt(rows[entries.row] * columns[entries.col])
    return sps.csc_array((entries.data[is_kept], (entries.row[is_kept], entries.col[is_kept])), entries.shape)


class _Side:
    """The rows or the columns of the block, and the null vectors that replace some of them."""

    def __init__(self, n: int, index: np.ndarray, scale: np.ndarray) -> None:
        self._n, self._index, self.scale, self.kept = n, index, scale, np.ones(len(index), bool)
        self._entries = [(np.ones(n), np.arange(n), np.arange(n))]

    def replace(self, part: np.ndarray, null: np.ndarray) -> None:
        if not null.size:
            return
        _, order = spla.qr(null.T, mode='r', pivoting=True)
        pivots = order[:null.shape[1]]
        null = np.linalg.solve(null[pivots].T, null.T).T
        null[pivots] = 0  # The identity has its ones there.
        i, j = np.nonzero(np.abs(null) > ROUNDOFF)
        values, i, j = null[i, j], part[i], part[pivots[j]]
        self._entries.append((values * self.scale[i] / self.scale[j], self._index[i], self._index[j]))
        self.kept[part[pivots]] = False

    def matrix(self) -> Matrix:
        values, i, j = map(np.concatenate, zip(*self._entries, strict=True))
        return sps.csc_array((values, (i.astype(np.int32), j.astype(np.int32))), (self._n, self._n))


class NullSpaceSolver:
    """Z (Zᵀ K Z)⁻¹ Zᵀ as the limit of (K + σM)⁻¹, where Z is the null space of M on the states that have a mass."""

    def __init__(self, mass: Matrix, stiffness: Matrix) -> None:
        self._massive = massive = np.flatnonzero(mass.diagonal())
        M, self._K = (sps.csc_array(X[massive][:, massive]) for X in (mass, stiffness))
        shift = typical_square(M, self._K) / _MASSLESS_SHARE
        self._factors = Factorization(sps.csc_array(self._K + shift * M))

    def solve(self, forces: np.ndarray) -> np.ndarray:
        K, F, response = self._K, forces[self._massive], np.zeros_like(forces)
        # A force on what has a mass leaves only rounding here, which is far below its static response.
        static = np.abs(F / np.maximum(np.abs(K.diagonal()), 1e-300)[:, None]).max(axis=0)
        acting = np.flatnonzero(np.abs(self._factors.solve(F)).max(axis=0) > 1e2 * _MASSLESS_SHARE * static)
        moved = np.zeros_like(F[:, acting])
        for _ in range(_REFINEMENTS):
            correction = self._factors.solve(F[:, acting] - K @ moved)
            for _ in range(_FILTER_STEPS):
                correction = self._factors.solve(K @ correction)
            moved += correction
        moved[np.abs(moved) <= ROUNDOFF * np.abs(moved).max(axis=0)] = 0  # It is accurate against its length only.
        response[np.ix_(self._massive, acting)] = moved
        return response
