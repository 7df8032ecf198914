"""A small LQO system in NumPy arrays: a reduced model, a compressed one, or a dense one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import symmetric_part
from pymor_lqo.linalg.small._eigenbasis import Eigenbasis
from pymor_lqo.linalg.small._flow import balanced, expm


class Lift(NamedTuple):
    """The maps from the states and from the test vectors of a small system to those of the model."""

    states: Callable[[np.ndarray], VectorArray]
    tests: Callable[[np.ndarray], VectorArray]


def _no_model(X: np.ndarray) -> VectorArray:
    raise NotImplementedError('This small system has no way back to a model.')


NO_LIFT = Lift(_no_model, _no_model)


@dataclass(frozen=True, eq=False)
class DirectTerms:
    """What the outputs take from the input at once: `linear` u + uᵀ `square[i]` u, and terms uⱼ · (c x).

    The system has each such row c as a further linear output: for p outputs and m inputs, the one of output i and
    input j has the number p + i·m + j.
    """

    linear: np.ndarray
    square: dict[int, np.ndarray]


@dataclass(frozen=True, eq=False)
class SmallSystem:
    """x' = A x + B u, yᵢ = (C x)ᵢ + xᵀ Mᵢ x. `M` holds the symmetric Mᵢ of those outputs i that have one.

    One that was made from a full-order system has a `lift`, and in `noise` the sizes of the rounding errors in its
    entries, beyond those in their last digits. For a structure in its modes, these come from the model's own data.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    M: dict[int, np.ndarray]
    lift: Lift = NO_LIFT
    noise: 'SmallSystem | None' = None
    is_modal: bool = False
    direct: DirectTerms | None = None  # of a reduced system, if they may differ from those of the model
    steady: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # see `with_steady_states`

    @property
    def order(self) -> int:
        return len(self.A)

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        return Eigenbasis(self.A)

    def with_steady_states(self, inputs: int) -> 'SmallSystem':
        """With −A⁻¹B for the leading inputs in `steady`, where it stays if spurious poles are mirrored later."""
        return replace(self, steady=-np.linalg.solve(self.A, self.B[:, :inputs])) if inputs else self

    def of_last_input(self) -> 'SmallSystem':
        return replace(self, B=self.B[:, -1:], noise=self.noise and self.noise.of_last_input())

    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.A)

    def projected(self, W: np.ndarray, V: np.ndarray) -> 'SmallSystem':
        """The Petrov-Galerkin projection for Wᵀ V = I."""
        return SmallSystem(W.T @ (self.A @ V), W.T @ self.B, self.C @ V,
                           {i: symmetric_part(V.T @ (M @ V)) for i, M in self.M.items()})

    def in_basis(self, T: np.ndarray) -> 'SmallSystem':
        """The same system in the state z with x = T z."""
        return self.projected(np.linalg.inv(T).T, T)

    def in_schur_form(self) -> tuple['SmallSystem', np.ndarray]:
        """The same system, balanced and then made quasi-triangular, and T with x = T z."""
        even, d = balanced(self.A)
        A, Z = spla.schur(even)
        return replace(self.projected(Z / d[:, None], Z * d[:, None]), A=A), Z * d[:, None]

    def leading(self, k: int) -> 'SmallSystem':
        return SmallSystem(self.A[:k, :k], self.B[:k], self.C[:, :k], {i: M[:k, :k] for i, M in self.M.items()})

    def advanced(self, t: float) -> 'SmallSystem':
        """The system whose response at time 0 is this one's at time t."""
        return replace(self, B=expm(self.A, t) @ self.B) if t else self

    def scaled(self, inputs: np.ndarray, outputs: np.ndarray) -> 'SmallSystem':
        return SmallSystem(self.A, self.B * inputs, outputs[:, None] * self.C,
                           {i: outputs[i] * M for i, M in self.M.items()})

    def with_outputs(self, count: int) -> 'SmallSystem':
        """With zero rows added to C."""
        return replace(self, C=np.pad(self.C, ((0, count - len(self.C)), (0, 0)))) if count > len(self.C) else self

    def filtered(self, bandwidth: np.ndarray | None) -> 'SmallSystem':
        """With a low-pass filter before each input of finite bandwidth. The states of the filters come last."""
        if bandwidth is None:
            return self
        A, B = with_filters(self.A, self.B, bandwidth)
        more = len(A) - self.order
        return SmallSystem(A, B, np.pad(self.C, ((0, 0), (0, more))),
                           {i: np.pad(M, (0, more)) for i, M in self.M.items()})

    def output_weight(self, P: np.ndarray, other: 'SmallSystem') -> np.ndarray:
        """F = Cᵀ Ĉ + 2 Σ Mᵢ P M̂ᵢ, for the cross Gramian P with the `other` system."""
        return self.C.T @ other.C + 2 * sum(M @ P @ other.M[i] for i, M in self.M.items() if i in other.M)

    def __neg__(self) -> 'SmallSystem':
        return replace(self, C=-self.C, M={i: -M for i, M in self.M.items()})


def with_filters(A: np.ndarray, B: np.ndarray, bandwidth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and B of `SmallSystem.filtered`. Each filter state is scaled to add no larger entries than its pole."""
    n, inputs = len(A), np.flatnonzero(np.isfinite(bandwidth))
    states, lengths = n + np.arange(len(inputs)), np.linalg.norm(B[:, inputs], axis=0)
    lengths[lengths == 0] = 1
    A, B = np.pad(A, (0, len(inputs))), np.pad(B, ((0, len(inputs)), (0, 0)))
    A[:, states], A[states, states] = B[:, inputs] * (bandwidth[inputs] / lengths), -bandwidth[inputs]
    B[:, inputs], B[states, inputs] = 0, lengths
    return A, B


def parallel(systems: Sequence[SmallSystem]) -> SmallSystem:
    """The system whose output is the sum of the outputs."""
    systems = [system.with_outputs(max(len(other.C) for other in systems)) for system in systems]
    quadratic = sorted({i for system in systems for i in system.M})
    return SmallSystem(spla.block_diag(*(s.A for s in systems)), np.vstack([s.B for s in systems]),
                       np.hstack([s.C for s in systems]),
                       {i: spla.block_diag(*(s.M.get(i, np.zeros_like(s.A)) for s in systems)) for i in quadratic})
