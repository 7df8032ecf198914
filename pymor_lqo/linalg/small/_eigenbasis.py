"""A small matrix in its eigenvectors, where time and frequency responses are those of scalar equations."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_lqo.core._arithmetic import EPS, HUGE
from pymor_lqo.core._checks import is_diagonal, is_symmetric
from pymor_lqo.core._threads import threads_for
from pymor_lqo.linalg.small._flow import balanced

_TRUSTED_ERROR = 1e-9  # Trade-off: eigenvectors that keep a response this accurate leave three digits to spare.


class BlockForm(NamedTuple):
    """A = `vectors` · T · `inverse`, where T is diagonal but for a leading triangular block of this `size`."""

    T: np.ndarray
    size: int
    vectors: np.ndarray
    inverse: np.ndarray


class Eigenbasis:
    """A = `vectors` · diag(`poles`) · `inverse`. That may be far from true, so ask `is_accurate` before using it."""

    def __init__(self, A: np.ndarray) -> None:
        self._A, self._scales = balanced(A)
        with threads_for(len(A) ** 3):
            self.poles, self._vectors, self._inverse = _decomposed(self._A)
        self.vectors, self.inverse = self._scales[:, None] * self._vectors, self._inverse / self._scales
        # Balancing can hide a double pole, such as that of a rigid-body mode, so both forms count.
        pairs = (self._vectors, self._inverse), (self.vectors, self.inverse)
        self._conditions = np.max([_conditions(*pair) for pair in pairs], axis=0)
        self.condition = float(self._conditions.max())

    @cached_property
    def _couplings(self) -> np.ndarray:
        """What is left of A beside the poles, in the eigenvectors."""
        return np.abs(self._inverse @ (self._A @ self._vectors - self._vectors * self.poles))

    @property
    def pole_errors(self) -> np.ndarray:
        return np.nan_to_num(self._couplings.diagonal(), nan=np.inf)

    def is_accurate(self, distances: np.ndarray) -> bool:
        """Whether (s − A)⁻¹ is right wherever s has these distances from the poles."""
        if not self.condition <= _TRUSTED_ERROR / EPS:
            return False
        return bool((self._couplings <= _TRUSTED_ERROR * np.maximum(distances, distances[:, None])).all())

    @cached_property
    def blocked(self) -> 'BlockForm':
        """A form that suits Gramians, which have the vectors on both sides, and so lose twice the digits.

        The poles whose eigenvectors are too close to each other, such as those of a rigid body, share one block.
        """
        is_close = ~(self._conditions <= math.sqrt(_TRUSTED_ERROR / EPS))
        if not is_close.any():
            return BlockForm(np.diag(self.poles), 0, self.vectors, self.inverse)
        T, Z, size = spla.schur(self._A, 'complex', sort=lambda pole: is_close[np.abs(self.poles - pole).argmin()])
        first, rest, inverse = slice(size), slice(size, None), Z.conj().T
        if 0 < size < len(T):
            X, scale, _ = spla.lapack.ztrsyl(T[first, first], T[rest, rest], T[first, rest], isgn=-1)
            poles, right, left = _decomposed(T[rest, rest])
            Z = np.hstack([Z[:, first], (Z[:, rest] - Z[:, first] @ X / scale) @ right])
            inverse = np.vstack([inverse[first] + X @ inverse[rest] / scale, left @ inverse[rest]])
            T = spla.block_diag(T[first, first], np.diag(poles))
        is_split = size and _conditions(Z, inverse).max() <= math.sqrt(_TRUSTED_ERROR / EPS)
        return BlockForm(T, size if is_split else len(T), self._scales[:, None] * Z, inverse / self._scales)

    def real_form(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Poles, vectors and inverse with one pole of each pair. A real state is the real part of vectors · z."""
        kept = self.poles.imag >= 0
        counts = np.where(self.poles.imag > 0, 2, 1)
        return self.poles[kept], (self.vectors * counts)[:, kept], self.inverse[kept]


def _conditions(vectors: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=0) * np.linalg.norm(inverse, axis=1)


def _of_symmetric(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slow poles of a stiff matrix come from its Cholesky factor, which has only the root of its condition."""
    poles, vectors = np.linalg.eigh(A)
    noise = len(A) * EPS * np.abs(poles).max()
    if noise <= _TRUSTED_ERROR * np.abs(poles).min() or poles[-1] > noise:
        return poles, vectors
    factor, has_failed = spla.lapack.dpotrf(2 * noise * np.eye(len(A)) - A)
    if has_failed:
        return poles, vectors
    _, roots, directions = np.linalg.svd(factor)
    return 2 * noise - roots**2, directions.T


def _decomposed(A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if is_diagonal(A):
        return A.diagonal(), np.eye(len(A)), np.eye(len(A))
    if np.isrealobj(A) and is_symmetric(A):
        poles, vectors = _of_symmetric(A)
        return poles, vectors, vectors.T
    poles, vectors = np.linalg.eig(A)
    try:
        return poles, vectors, np.linalg.inv(vectors)
    except np.linalg.LinAlgError:  # A has too few eigenvectors.
        return poles, vectors, np.full_like(vectors, HUGE)
