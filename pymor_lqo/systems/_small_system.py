"""A small LQO system in NumPy arrays: a reduced model, a compressed one, or a dense one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.linalg.small._eigenbasis import Eigenbasis
from pymor_lqo.linalg.small._flow import balanced, expm
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs, total


class Lift(NamedTuple):
    """The maps between a small system and its model, x = V x̂ and Wᵀ, with Wᵀ E V = I."""

    states: Callable[[np.ndarray], VectorArray]  # V.
    tests: Callable[[np.ndarray], VectorArray]  # W.
    forces: Callable[[VectorArray], np.ndarray]  # Wᵀ.
    following: Sequence[VectorArray] = ()  # The parts of the model's state that follow u, u', … at once.


def _no_model(X: object) -> NoReturn:
    raise NotImplementedError('This small system has no way back to a model.')


NO_LIFT = Lift(_no_model, _no_model, _no_model)


def with_following(states: VectorArray, following: Sequence[VectorArray],
                   derivatives: Sequence[np.ndarray]) -> VectorArray:
    """Add the parts that follow u, u', …, as far as these `derivatives` are known, with a column for each state."""
    return sum((U.lincomb(u) for U, u in zip(following, derivatives, strict=False)), states)


class Noise(NamedTuple):
    """The sizes of the rounding errors in the entries of a small system, beyond those in their last digits."""

    A: np.ndarray
    B: np.ndarray
    outputs: Sequence[np.ndarray]  # One for each of their `arrays`.
    cancellation: np.ndarray | float = 0.0  # These further errors in A come from products with a stiff model.


@dataclass(frozen=True, eq=False)
class SmallSystem:
    """x' = A x + B u, with its outputs.

    One that was made from a full-order system has a `lift` and a `noise`. If it `is_modal`, it is a structure in its
    modes, and the noise comes from the last digits of the model's own data. One that is a projection of another small
    system has the `embedding` that takes its state to the state of that one.
    """

    A: np.ndarray
    B: np.ndarray
    outputs: SmallOutputs
    lift: Lift = NO_LIFT
    noise: Noise | None = None
    is_modal: bool = False
    steady: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # See `with_steady_states`.
    embedding: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def order(self) -> int:
        return len(self.A)

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        return Eigenbasis(self.A)

    def reach(self, sizes: np.ndarray, rate: float = 0.0) -> np.ndarray:
        """How far an error moves each state, as a share of a response with these sizes that is no slower than `rate`.

        An acceleration sees a stiff mode with the square of its frequency. But no force moves that mode as far as it
        does a soft one. If errors did, the stiffest mode would let any acceleration pass for rounding.
        """
        if not self.is_modal or not sizes.any():
            return np.ones(self.order)
        omega = np.tile(self.A.diagonal(self.order // 2), 2)
        rate = max(rate, spla.norm(omega * sizes, check_finite=False) / spla.norm(sizes, check_finite=False))
        return np.minimum(rate / (np.linalg.norm(self.A, axis=1) + 1e-300), 1)

    def with_steady_states(self, inputs: int) -> 'SmallSystem':
        """Keep −A⁻¹B for the leading inputs in `steady`, where it stays right if spurious poles are mirrored later."""
        return replace(self, steady=-np.linalg.solve(self.A, self.B[:, :inputs])) if inputs else self

    def of_last_input(self) -> 'SmallSystem':
        return replace(self, B=self.B[:, -1:], noise=self.noise and self.noise._replace(B=self.noise.B[:, -1:]))

    def with_outputs(self, chosen: np.ndarray) -> 'SmallSystem':
        """Keep only the chosen outputs, as `SmallOutputs.taken` does."""
        if len(chosen) == len(self.outputs):
            return self
        outputs = self.outputs.taken(chosen)
        noise = self.noise and self.noise._replace(outputs=[np.zeros(())] * len(outputs.arrays()))
        return replace(self, outputs=outputs, noise=noise)

    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.A)

    def projected(self, W: np.ndarray, V: np.ndarray) -> 'SmallSystem':
        """The Petrov-Galerkin projection for Wᵀ V = I."""
        return SmallSystem(W.T @ (self.A @ V), W.T @ self.B, self.outputs.projected(V))

    def in_basis(self, T: np.ndarray) -> 'SmallSystem':
        """The same system in the state z with x = T z."""
        return self.projected(np.linalg.inv(T).T, T)

    def in_schur_form(self) -> tuple['SmallSystem', np.ndarray]:
        """The same system, balanced and then made quasi-triangular, and T with x = T z."""
        even, d = balanced(self.A)
        A, Z = spla.schur(even)
        return replace(self.projected(Z / d[:, None], Z * d[:, None]), A=A), Z * d[:, None]

    def leading(self, k: int) -> 'SmallSystem':
        """The projection on the first k states."""
        return SmallSystem(self.A[:k, :k], self.B[:k], self.outputs.resized(k), embedding=np.eye(self.order, k))

    def advanced(self, t: float) -> 'SmallSystem':
        """The system whose response at time 0 is this one's at time t."""
        return replace(self, B=expm(self.A, t) @ self.B) if t else self

    def filtered(self, bandwidth: np.ndarray | None) -> 'SmallSystem':
        """Put a low-pass filter before each input of finite bandwidth. The states of the filters come last."""
        if bandwidth is None:
            return self
        A, B = with_filters(self.A, self.B, bandwidth)
        return SmallSystem(A, B, self.outputs.resized(len(A)))

    def __neg__(self) -> 'SmallSystem':
        return replace(self, outputs=-self.outputs)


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
    A = spla.block_diag(*(system.A for system in systems))
    blocks = np.split(np.eye(len(A)), np.cumsum([system.order for system in systems])[:-1])
    outputs = total([system.outputs.projected(block) for system, block in zip(systems, blocks, strict=True)])
    return SmallSystem(A, np.vstack([system.B for system in systems]), outputs)
