"""The kernels of a small system in an orthonormal basis, where errors need no subtraction of norms."""

import math
from abc import ABC, abstractmethod

import numpy as np

from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._threads import threads_for
from pymor_lqo.gramians._interface import Distance, padded
from pymor_lqo.linalg.small._flow import expm
from pymor_lqo.linalg.small._integrals import Doubling, GramianFactor
from pymor_lqo.systems._small_system import SmallSystem, with_filters


class Kernels(ABC):
    """With P = L Lᵀ, the kernels are `linear` = C L and `quadratic[i]` = Lᵀ Mᵢ L.

    The columns of L are the coefficients of the responses in an orthonormal basis of functions, of time or frequency.
    """

    def __init__(self, system: SmallSystem, L: np.ndarray) -> None:
        self.L = L
        self.linear, self.quadratic = kernels(system.C, system.M, L)
        self.shares = _shares(self.linear, self.quadratic)
        self.norm = math.sqrt(self.shares.sum())
        if not math.isfinite(self.norm):
            raise OverflowError('The response overflows.')

    @abstractmethod
    def persistence(self) -> np.ndarray:
        """For each state, about how long an error in it lasts."""

    def distance(self, C: np.ndarray, M: dict[int, np.ndarray], X: np.ndarray) -> Distance:
        """The distance to the outputs C, M of a state whose response is X, in the same basis and beyond."""
        linear, quadratic = kernels(padded(C, len(self.linear)), M, X)
        p, q = self.linear.shape
        linear[:p, :q] -= self.linear
        for i, K in self.quadratic.items():
            quadratic.setdefault(i, np.zeros((X.shape[1],) * 2))[:q, :q] -= K
        shares = _shares(linear, quadratic)
        error = math.sqrt(shares.sum())
        return Distance(error if math.isfinite(error) else math.inf, self.norm, (shares, self.shares))

    def inner(self, C: np.ndarray, M: dict[int, np.ndarray], X: np.ndarray) -> float:
        linear, quadratic = kernels(padded(C, len(self.linear))[:len(self.linear)], M, X[:, :self.L.shape[1]])
        product = float(np.vdot(self.linear, linear)
                        + sum(np.vdot(K, quadratic[i]) for i, K in self.quadratic.items() if i in quadratic))
        if not math.isfinite(product):
            raise OverflowError('The response overflows.')
        return product


class Response(Kernels):
    """The impulse response on an interval.

    With a `bandwidth`, P is that of the states behind the filters. `doubling` and `start` have the filters' states too.
    """

    def __init__(self, system: SmallSystem, interval: Interval, bandwidth: np.ndarray | None = None) -> None:
        self._interval, self._bandwidth = interval, bandwidth
        A, self.start = self._driven(system.A, system.B)
        self.doubling = Doubling(A, interval.length)
        with threads_for(len(A) ** 3):
            self._factor = GramianFactor(self.doubling, self.start)
        super().__init__(system, self._factor.L[:system.order])

    def _driven(self, A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._bandwidth is not None:
            A, B = with_filters(A, B, self._bandwidth)
        return A, expm(A, self._interval.t1) @ B if self._interval.t1 else B

    def expand(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """X = [X₁, X₂] such that [[L, 0], [X₁, X₂]] is a factor of the joint Gramian with the states of (A, B)."""
        return self._factor.expand(*self._driven(A, B))[:len(A)]

    def persistence(self) -> np.ndarray:
        since_zero = 1 + self._interval.t1 / self._interval.length
        return since_zero * self.doubling.persistence()[:len(self.L)]


def kernels(C: np.ndarray, M: dict[int, np.ndarray], L: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    with np.errstate(over='ignore', invalid='ignore'):
        return C @ L, {i: L.T @ (matrix @ L) for i, matrix in M.items()}


def _shares(linear: np.ndarray, quadratic: dict[int, np.ndarray]) -> np.ndarray:
    with np.errstate(over='ignore', invalid='ignore'):
        shares = np.einsum('ij,ij->i', linear, linear)
        for i, K in quadratic.items():
            shares[i] += np.vdot(K, K)
    return shares
