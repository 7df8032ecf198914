"""The kernels of a small system in an orthonormal basis of time, where errors need no subtraction of norms."""

import math

import numpy as np

from pymor_lqo.gramians._interface import Distance
from pymor_lqo.linalg.small._integrals import Doubling, GramianFactor
from pymor_lqo.systems._small_system import SmallSystem


class Response:
    """With P = L Lᵀ on [0, length], the kernels are `linear` = C L and `quadratic[i]` = Lᵀ Mᵢ L."""

    def __init__(self, system: SmallSystem, length: float) -> None:
        self.doubling = Doubling(system.A, length)
        self._factor = GramianFactor(self.doubling, system.B)
        self.expand = self._factor.expand
        self.L = self._factor.L
        self.linear, self.quadratic = kernels(system.C, system.M, self.L)
        self.norm = _frobenius([self.linear, *self.quadratic.values()])
        if not math.isfinite(self.norm):
            raise OverflowError('The response overflows.')

    def distance(self, C: np.ndarray, M: dict[int, np.ndarray], X: np.ndarray) -> Distance:
        """The distance to the outputs C, M of a state whose response is X, as `expand` returns it."""
        linear, quadratic = kernels(C, M, X)
        q = self.L.shape[1]
        linear[:, :q] -= self.linear
        for i, K in self.quadratic.items():
            quadratic.setdefault(i, np.zeros((X.shape[1],) * 2))[:q, :q] -= K
        error = _frobenius([linear, *quadratic.values()])
        return Distance(error if math.isfinite(error) else math.inf, self.norm)

    def inner(self, C: np.ndarray, M: dict[int, np.ndarray], X: np.ndarray) -> float:
        linear, quadratic = kernels(C, M, X[:, :self.L.shape[1]])
        product = float(np.vdot(self.linear, linear)
                        + sum(np.vdot(K, quadratic[i]) for i, K in self.quadratic.items() if i in quadratic))
        if not math.isfinite(product):
            raise OverflowError('The response overflows.')
        return product


def kernels(C: np.ndarray, M: dict[int, np.ndarray], L: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    with np.errstate(over='ignore', invalid='ignore'):
        return C @ L, {i: L.T @ (matrix @ L) for i, matrix in M.items()}


def _frobenius(blocks: list[np.ndarray]) -> float:
    with np.errstate(over='ignore', invalid='ignore'):
        return math.hypot(*(np.linalg.norm(block) for block in blocks))
