"""Products with a stiffness matrix that keep their digits.

For a smooth displacement u, the terms of K u cancel: on a beam of 1000 elements, all but 1e-13 of them. So K and u are
each split into a head of few bits, whose product is exact, and a small rest.
"""

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix


class ExactProduct:
    """`matrix @ X`, with about seven digits more before the final rounding."""

    def __init__(self, matrix: Matrix) -> None:
        if not sps.issparse(matrix):
            self._bits = (52 - len(matrix).bit_length()) // 2
            head = _rounded(matrix, self._offsets(np.abs(matrix).max(axis=1))[:, None])
            self._parts: list[Matrix] = [head, matrix - head]
            return
        rows = sps.csr_array(matrix)
        counts = np.diff(rows.indptr)
        self._bits = (52 - int(counts.max()).bit_length()) // 2
        largest = np.zeros(len(counts))
        largest[counts > 0] = np.maximum.reduceat(np.abs(rows.data), rows.indptr[:-1][counts > 0])
        head = _rounded(rows.data, np.repeat(self._offsets(largest), counts))
        self._parts = [sps.csr_array((data, rows.indices, rows.indptr), rows.shape)
                       for data in (head, rows.data - head)]
        if rows.nnz > 0.05 * rows.shape[0] ** 2:
            self._parts = [part.toarray() for part in self._parts]

    def _offsets(self, largest: np.ndarray) -> np.ndarray:
        """Return the numbers whose last bit is the last one of the head, for values up to these."""
        _, exponents = np.frexp(largest)
        return np.ldexp(1.5, exponents - self._bits + 52)

    def __matmul__(self, X: np.ndarray) -> np.ndarray:
        head, (large, small) = _rounded(X, self._offsets(np.abs(X).max(axis=0))), self._parts
        return large @ head + (large @ (X - head) + small @ X)


def _rounded(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    head = values + offsets
    head -= offsets
    return head
