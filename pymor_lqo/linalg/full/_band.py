"""Cholesky's method on the band of a slender solid, where LAPACK's dense kernels are twice as fast as SuperLU."""

import numpy as np
import scipy.linalg as spla
from numpy.lib.stride_tricks import as_strided
from scipy.linalg.blas import dtrsm

from pymor_lqo.core._checks import Matrix

_BLOCK = 192  # Trade-off: narrower panels cost more in Python's loop, and wider ones hold more zeros.


class BandCholesky:
    """LAPACK solves with the whole band, one right side at a time. Dense panels without its zeros are much faster."""

    def __init__(self, matrix: Matrix, ordering: np.ndarray) -> None:
        entries, places = matrix.tocoo(), np.argsort(ordering)
        rows, columns = places[entries.row], places[entries.col]
        is_lower, n = rows >= columns, len(places)
        band = np.zeros(((rows - columns).max() + 1, n), order='F')
        band[(rows - columns)[is_lower], columns[is_lower]] = entries.data[is_lower]
        band = spla.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)

        # Within the band, this view has the factor's entries. The factor has none left of a row's first in the matrix.
        width = len(band) - 1
        factor = as_strided(band, (n, n), (band.itemsize, width * band.itemsize))
        reach = np.arange(n)
        np.maximum.at(reach, columns[is_lower], rows[is_lower])
        self._panels = []
        for start in range(0, n, _BLOCK):
            stop = min(start + _BLOCK, n)
            end = reach[:stop].max() + 1
            panel = factor[start:end, start:stop] * np.tri(stop - start, end - start, width, bool).T
            self._panels.append((slice(start, stop), np.asfortranarray(panel[:stop - start]),
                                 slice(stop, end), np.asfortranarray(panel[stop - start:])))
        self._ordering, self._places = ordering, places
        self.entries = sum(triangle.size + below.size for _, triangle, _, below in self._panels)

    def solve(self, X: np.ndarray, adjoint: bool) -> np.ndarray:
        X = X[self._ordering].astype(float, copy=False)
        for own, triangle, later, below in self._panels:
            X[own] = dtrsm(1.0, triangle, X[own], lower=True)
            X[later] -= below @ X[own]
        for own, triangle, later, below in reversed(self._panels):
            X[own] = dtrsm(1.0, triangle, X[own] - below.T @ X[later], lower=True, trans_a=True)
        return X[self._places]
