"""Coordinates in which the projections of an iteration at full order can be blended."""

from dataclasses import replace

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.gramians._interface import Projection
from pymor_lqo.systems._small_system import SmallSystem


class MatrixCoordinates:
    """The entries of the reduced matrices, in the states with V₀ᵀ V = I. They serve where W is never formed."""

    def __init__(self, centre: Projection) -> None:
        rom = centre.rom
        self._V: VectorArray
        (self._V,) = centre.spans
        root = np.sqrt(np.linalg.norm(rom.A, axis=0) + np.linalg.norm(rom.A, axis=1))
        self._sizes = np.r_[np.outer(root, root).ravel(), np.tile(np.linalg.norm(rom.B, axis=0) + 1e-300, rom.order)]
        self.measured = slice(len(self._sizes))

    def point(self, projection: Projection) -> np.ndarray:
        T = self._V.inner(*projection.spans)
        rom = projection.rom.projected(T.T, np.linalg.inv(T))
        point = np.concatenate([X.ravel() for X in (rom.A, rom.B, *rom.outputs.arrays())])
        point[self.measured] /= self._sizes
        return point

    def iterate(self, point: np.ndarray, near: Projection) -> Projection:
        like = [near.rom.A, near.rom.B, *near.rom.outputs.arrays()]
        entries = np.split(np.r_[point[self.measured] * self._sizes, point[len(self._sizes):]],
                           np.cumsum([X.size for X in like])[:-1])
        A, B, *outputs = (part.reshape(X.shape) for part, X in zip(entries, like, strict=True))
        return replace(near, rom=SmallSystem(A, B, near.rom.outputs.with_arrays(outputs)), spans=())
