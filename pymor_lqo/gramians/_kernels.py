"""The kernels of a small system in an orthonormal basis, where errors need no subtraction of norms."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._threads import threads_for
from pymor_lqo.gramians._interface import Distance
from pymor_lqo.linalg.small._flow import expm
from pymor_lqo.linalg.small._integrals import Doubling, GramianFactor
from pymor_lqo.systems._small_system import SmallSystem, with_filters
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs


class Kernels(ABC):
    """With P = L Lᵀ, the kernels are the `outputs` projected on L, such as C L and Lᵀ Mᵢ L.

    The columns of L are the coefficients of the responses in an orthonormal basis of functions, of time or frequency.
    """

    def __init__(self, system: SmallSystem, L: np.ndarray) -> None:
        self.L, self._of_states = L, system.outputs
        self.shares = np.concatenate([kernels.squared_norms() for _, kernels in self._in_pieces()])
        self.norm = math.sqrt(self.shares.sum())
        if not math.isfinite(self.norm):
            raise OverflowError('The response overflows.')

    @cached_property
    def outputs(self) -> SmallOutputs:
        return self._of_states.projected(self.L)

    def _in_pieces(self) -> Iterator[tuple[np.ndarray, SmallOutputs]]:
        """Yield the numbers of some outputs, and their kernels. Those of a large field are never kept whole."""
        for piece in (pieces := self._of_states.pieces()):
            yield piece, self.outputs if len(pieces) == 1 else self._of_states.taken(piece).projected(self.L)

    @abstractmethod
    def persistence(self) -> np.ndarray:
        """Estimate how long an error in each state lasts."""

    def distance(self, outputs: SmallOutputs, X: np.ndarray) -> Distance:
        """The distance to the outputs of a state whose response is X, in the same basis and beyond."""
        distances = [kernels.resized(X.shape[1]).squared_distances(outputs.taken(piece).projected(X))
                     for piece, kernels in self._in_pieces()]
        return Distance.of_squares(np.concatenate(distances), self.shares, self._of_states)

    def inner(self, outputs: SmallOutputs, X: np.ndarray) -> float:
        product = float(self.outputs.inner_products(outputs.projected(X[:, :self.L.shape[1]])).sum())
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
