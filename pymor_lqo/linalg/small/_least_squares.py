"""Least squares that do not depend on the units of the columns."""

import numpy as np


def least_squares(matrix: np.ndarray, target: np.ndarray, cutoff: float | None = None) -> np.ndarray:
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    solution, *_ = np.linalg.lstsq(matrix / lengths, target, rcond=cutoff)
    return np.transpose(solution.T / lengths)


def unexplained(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The part of the target that lies outside the range of the matrix."""
    return target - matrix @ least_squares(matrix, target)


def orthonormal_columns(X: np.ndarray) -> np.ndarray:
    Q, _ = np.linalg.qr(X)
    return Q
