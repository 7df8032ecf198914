"""Cholesky's method on the band of a slender solid, where LAPACK's dense kernels are twice as fast as SuperLU."""

import numpy as np
import scipy.linalg as spla
from scipy.linalg.blas import dsyrk, dtrsm

from pymor_lqo.core._checks import Matrix

_BLOCK = 128  # Trade-off: narrower panels cost more in Python's loop, and wider ones hold more zeros.


class BandCholesky:
    """A frontal method on dense panels. LAPACK's band routines carry all zeros of the band, and are half as fast."""

    def __init__(self, matrix: Matrix, ordering: np.ndarray) -> None:
        self._ordering, self._places = ordering, np.argsort(ordering)
        columns = matrix[:, ordering]
        rows, n = self._places[columns.indices], len(ordering)
        self._panels = []
        update, end = np.zeros((0, 0)), 0  # The earlier panels add this to the rows up to `end`.
        for start in range(0, n, _BLOCK):
            width = min(_BLOCK, n - start)
            bounds = columns.indptr[start:start + width + 1]
            i, j = rows[bounds[0]:bounds[-1]] - start, np.repeat(np.arange(width), np.diff(bounds))
            end, is_lower = max(end, start + i.max() + 1), i >= j
            front = np.zeros((end - start,) * 2, order='F')
            front[:len(update), :len(update)] = update
            front[i[is_lower], j[is_lower]] += columns.data[bounds[0]:bounds[-1]][is_lower]
            triangle = spla.cholesky(front[:width, :width], lower=True, check_finite=False)
            below, update = front[width:, :width], front[width:, width:]
            if below.size:
                below = dtrsm(1.0, triangle, below, side=1, lower=True, trans_a=True)
                update = dsyrk(-1.0, below, 1.0, update, lower=True)
            self._panels.append((slice(start, start + width), triangle, slice(start + width, end), below))
        self.entries = sum(triangle.size + below.size for _, triangle, _, below in self._panels)

    def solve(self, X: np.ndarray, adjoint: bool) -> np.ndarray:
        X = X[self._ordering].astype(float, copy=False)
        for own, triangle, later, below in self._panels:
            X[own] = dtrsm(1.0, triangle, X[own], lower=True)
            X[later] -= below @ X[own]
        for own, triangle, later, below in reversed(self._panels):
            X[own] = dtrsm(1.0, triangle, X[own] - below.T @ X[later], lower=True, trans_a=True)
        return X[self._places]
