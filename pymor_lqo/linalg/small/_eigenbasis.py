"""A small matrix in its eigenvectors, where time and frequency responses are those of scalar equations."""

from functools import cached_property

import numpy as np

from pymor_lqo.core._checks import EPS, is_diagonal, is_symmetric
from pymor_lqo.core._threads import threads_for
from pymor_lqo.linalg.small._flow import balanced

_TRUSTED = 1e-9  # the relative error of a response up to which the eigenvectors are used
_ROUNDING = 1e-14  # the asymmetry that the projection of a symmetric matrix can have


class Eigenbasis:
    """A = `vectors` · diag(`poles`) · `inverse`. That may be far from true, so ask `is_accurate` before using it."""

    def __init__(self, A: np.ndarray) -> None:
        self._A, scales = balanced(A)
        with threads_for(len(A) ** 3):
            self.poles, self._vectors, self._inverse = _decomposed(self._A)
        self.vectors, self.inverse = scales[:, None] * self._vectors, self._inverse / scales
        # That of the worst pole. Balancing can hide a double pole, such as that of a rigid-body mode.
        conditions = _conditions(self._vectors, self._inverse), _conditions(self.vectors, self.inverse)
        self.condition = float(np.max(conditions))

    @cached_property
    def _couplings(self) -> np.ndarray:
        """What is left of A beside the poles, in the eigenvectors."""
        return np.abs(self._inverse @ (self._A @ self._vectors - self._vectors * self.poles))

    @property
    def pole_errors(self) -> np.ndarray:
        return np.nan_to_num(self._couplings.diagonal(), nan=np.inf)

    def is_accurate(self, distances: np.ndarray, sides: int = 1) -> bool:
        """Whether (s − A)⁻¹ is right wherever s has these distances from the poles.

        A Gramian has the eigenvectors on two `sides`, and so loses twice the digits that a response does.
        """
        if not self.condition <= (_TRUSTED / EPS) ** (1 / sides):
            return False
        return bool((self._couplings <= _TRUSTED * np.maximum(distances, distances[:, None])).all())

    def real_form(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Poles, vectors and inverse with one pole of each pair. A real state is the real part of vectors · z."""
        kept = self.poles.imag >= 0
        counts = np.where(self.poles.imag > 0, 2, 1)
        return self.poles[kept], (self.vectors * counts)[:, kept], self.inverse[kept]


def _conditions(vectors: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=0) * np.linalg.norm(inverse, axis=1)


def _decomposed(A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if is_diagonal(A):
        return A.diagonal(), np.eye(len(A)), np.eye(len(A))
    if is_symmetric(A, _ROUNDING):
        poles, vectors = np.linalg.eigh(A)
        return poles, vectors, vectors.T
    poles, vectors = np.linalg.eig(A)
    try:
        return poles, vectors, np.linalg.inv(vectors)
    except np.linalg.LinAlgError:  # A has too few eigenvectors
        return poles, vectors, np.full_like(vectors, 1e150)
