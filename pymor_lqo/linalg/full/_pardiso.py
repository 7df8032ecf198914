"""Intel MKL's PARDISO, where the extra `fast` has installed it.

`pypardiso` finds the library. Its own interface has no complex or adjoint solves and cannot pass an ordering on, so we
call the one C function ourselves.
"""

import ctypes
import threading
import weakref
from collections.abc import Callable
from functools import cache
from typing import cast

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._arithmetic import LEFT_OVER, RANK_TOL
from pymor_lqo.core._checks import Matrix

CHOLESKY, COMPLEX_SYMMETRIC, REAL, COMPLEX = 2, 6, 11, 13  # These are PARDISO's codes for the types of matrices,
_FACTORIZE, _SOLVE, _RELEASE = 12, 33, -1  # and these for its phases.
_OUT_OF_MEMORY = -2
# The places in its array of settings, which its manual calls iparm.
_NO_DEFAULTS, _ORDERING, _PERMUTATION, _PERTURBATION, _SCALING, _TRANSPOSE, _MATCHING = 0, 1, 4, 9, 10, 11, 12
_PERTURBED_PIVOTS, _FACTOR_ENTRIES, _PIVOTING, _FROM_ZERO = 13, 17, 20, 34
_METIS = 2  # This is the code of the ordering by METIS.
_IGNORE, _TAKE, _RETURN = 0, 1, 2  # These codes say what to do with the permutation.


class PardisoError(ArithmeticError):
    """PARDISO failed, or its result is not to be trusted."""


@cache
def library() -> Callable[..., None] | None:
    """The function `pardiso`, or `None` if it is not installed."""
    try:
        from pypardiso import ps
    except (ImportError, OSError):
        return None
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 16)(('pardiso', ps.libmkl))


def _call(handle: np.ndarray, settings: np.ndarray, kind: int, phase: int, matrix: Matrix, ordering: np.ndarray,
          B: np.ndarray, X: np.ndarray) -> int:
    one, kind_, phase_, n, columns, silent, error = (
        np.array([value], np.int32) for value in (1, kind, phase, len(ordering), B.shape[1], 0, 0))
    arguments = (handle, one, one, kind_, phase_, n, matrix.data, matrix.indptr, matrix.indices, ordering, columns,
                 settings, silent, B, X, error)
    pardiso = cast(Callable[..., None], library())
    pardiso(*(array.ctypes.data for array in arguments))
    return int(error.item())


class Pardiso:
    """Factors of this `kind`. Solves with all but Cholesky's are checked by their residuals."""

    def __init__(self, matrix: Matrix, kind: int, ordering: np.ndarray | None = None) -> None:
        self._kind, definite, self._is_symmetric = kind, kind == CHOLESKY, kind in (CHOLESKY, COMPLEX_SYMMETRIC)
        stored = sps.csr_array(sps.triu(matrix, format='csr') if self._is_symmetric else matrix)
        self._whole = matrix if kind == COMPLEX_SYMMETRIC else stored
        stored.sort_indices()
        stored.indices, stored.indptr = stored.indices.astype(np.int32), stored.indptr.astype(np.int32)
        self._matrix, self._handle, self._settings = stored, np.zeros(64, np.int64), np.zeros(64, np.int32)
        self._lock = threading.Lock()
        self.ordering = np.zeros(matrix.shape[0], np.int32) if ordering is None else ordering
        self._settings[[_NO_DEFAULTS, _FROM_ZERO]] = True
        self._settings[_ORDERING] = _METIS
        self._settings[_PERTURBATION] = 13  # Tiny pivots become 1e-13.
        if definite:
            self._settings[_PERMUTATION] = _RETURN if ordering is None else _TAKE
        else:  # Matching needs an ordering of its own.
            self._settings[_PERMUTATION] = _IGNORE
            self._settings[[_SCALING, _MATCHING]] = not self._is_symmetric
            self._settings[_PIVOTING] = self._is_symmetric  # That is the method of Bunch and Kaufman.
        none = np.zeros((1, 1))
        weakref.finalize(self, _call, self._handle, self._settings, self._kind, _RELEASE, stored, self.ordering, none,
                         none)
        self._settings[_FACTOR_ENTRIES] = -1  # This asks for their number.
        self._run(_FACTORIZE, none, none)
        self.entries = int(self._settings[_FACTOR_ENTRIES].astype(np.uint32))
        self._perturbed = bool(self._settings[_PERTURBED_PIVOTS])

    def _run(self, phase: int, B: np.ndarray, X: np.ndarray) -> None:
        error = _call(self._handle, self._settings, self._kind, phase, self._matrix, self.ordering, B, X)
        if error == _OUT_OF_MEMORY:
            raise MemoryError(f'The factors of a sparse matrix of order {len(self.ordering):,} do not fit in memory.')
        if error:
            raise PardisoError(f'PARDISO failed with the code {error}.')

    def _substitute(self, B: np.ndarray, adjoint: bool) -> np.ndarray:
        if adjoint and self._kind == COMPLEX_SYMMETRIC:
            return self._substitute(B.conj(), False).conj()
        B = np.asfortranarray(B, self._matrix.dtype)
        X = np.zeros_like(B)
        with self._lock:
            self._settings[_TRANSPOSE] = adjoint and not self._is_symmetric
            self._run(_SOLVE, B, X)
        return X

    def solve(self, B: np.ndarray, adjoint: bool) -> np.ndarray:
        X = self._substitute(B, adjoint)
        if self._kind == CHOLESKY:  # That method never perturbs a pivot.
            return X
        matrix = self._whole.conj().T if adjoint else self._whole
        for _ in range(3):
            residual = B - matrix @ X
            allowed = LEFT_OVER * np.abs(B).max(axis=0)
            if not self._perturbed:  # Else a singular matrix would pass, with a huge X.
                allowed = allowed + RANK_TOL * np.abs(matrix.data).max() * np.abs(X).max(axis=0)
            if (np.abs(residual).max(axis=0) <= allowed).all():
                return X
            X += self._substitute(residual, adjoint)
        raise PardisoError('The residual stays large.')
