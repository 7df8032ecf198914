"""A small LQO system in NumPy arrays: a reduced model, a compressed one, or a dense one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as spla

from pymor_lqo.core._checks import symmetric_part
from pymor_lqo.linalg.small._flow import expm


@dataclass(frozen=True, eq=False)
class SmallSystem:
    """x' = A x + B u, yᵢ = (C x)ᵢ + xᵀ Mᵢ x. `M` holds the symmetric Mᵢ of those outputs i that have one."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    M: dict[int, np.ndarray]

    @property
    def order(self) -> int:
        return len(self.A)

    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.A)

    def projected(self, W: np.ndarray, V: np.ndarray) -> 'SmallSystem':
        """The Petrov-Galerkin projection for Wᵀ V = I."""
        return SmallSystem(W.T @ (self.A @ V), W.T @ self.B, self.C @ V,
                           {i: symmetric_part(V.T @ (M @ V)) for i, M in self.M.items()})

    def in_basis(self, T: np.ndarray) -> 'SmallSystem':
        """The same system in the state z with x = T z."""
        return self.projected(np.linalg.inv(T).T, T)

    def leading(self, k: int) -> 'SmallSystem':
        return SmallSystem(self.A[:k, :k], self.B[:k], self.C[:, :k], {i: M[:k, :k] for i, M in self.M.items()})

    def advanced(self, t: float) -> 'SmallSystem':
        """The system whose response at time 0 is this one's at time t."""
        return replace(self, B=expm(self.A, t) @ self.B) if t else self

    def output_weight(self, P: np.ndarray, other: 'SmallSystem') -> np.ndarray:
        """F = Cᵀ Ĉ + 2 Σ Mᵢ P M̂ᵢ, for the cross Gramian P with the `other` system."""
        return self.C.T @ other.C + 2 * sum(M @ P @ other.M[i] for i, M in self.M.items() if i in other.M)

    def __neg__(self) -> 'SmallSystem':
        return replace(self, C=-self.C, M={i: -M for i, M in self.M.items()})


def parallel(systems: Sequence[SmallSystem]) -> SmallSystem:
    """The system whose output is the sum of the outputs."""
    quadratic = sorted({i for system in systems for i in system.M})
    return SmallSystem(spla.block_diag(*(s.A for s in systems)), np.vstack([s.B for s in systems]),
                       np.hstack([s.C for s in systems]),
                       {i: spla.block_diag(*(s.M.get(i, np.zeros_like(s.A)) for s in systems)) for i in quadratic})
