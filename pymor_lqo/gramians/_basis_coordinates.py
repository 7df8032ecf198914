"""Coordinates in which the projections of an iteration can be blended."""

from collections.abc import Callable

import numpy as np

from pymor_lqo.gramians._interface import Projection
from pymor_lqo.linalg.small._least_squares import orthonormal_columns


class BasisCoordinates:
    """The bases V and W, each normalized by V₀ᵀ V = I."""

    measured = slice(None)

    def __init__(self, centre: Projection, project: Callable[[np.ndarray, np.ndarray], Projection]) -> None:
        self._project, self._centres = project, [orthonormal_columns(X) for X in centre.spans]

    def point(self, projection: Projection) -> np.ndarray:
        return np.ravel([X @ np.linalg.inv(Q.T @ X) for Q, X in zip(self._centres, projection.spans, strict=True)])

    def iterate(self, point: np.ndarray, near: Projection) -> Projection:
        V, W = point.reshape(2, -1, near.rom.order)
        return self._project(W, V)
