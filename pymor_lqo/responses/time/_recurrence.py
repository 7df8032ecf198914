"""The recurrence xᵢ = Φᵢ xᵢ₋₁ + gᵢ over all time steps, as a tree that takes log₂(steps) rounds of products."""
import math
from collections.abc import Callable

import numpy as np

from pymor_lqo.core._arithmetic import HUGE
from pymor_lqo.core._checks import Matrix

# Trade-off: a square of Φ saves half of the steps of a loop, and pays from one step for each two states on.
_STATES_PER_STEP = 2


def scan(forced: np.ndarray, advance: Callable[[np.ndarray, int, int], np.ndarray], level: int = 0,
         longest_loop: int = 1) -> None:
    """Turn the gᵢ of xᵢ = Φᵢ xᵢ₋₁ + gᵢ, from x₀ = g₀, into the xᵢ, in place.

    `advance(X, level, first)` moves the states X of every other entry, from `first` on, to the entry after it. If all
    Φᵢ are the same, the tree may end in a loop over up to `longest_loop` entries.
    """
    if len(forced) > longest_loop:
        forced[1::2] += advance(forced[:-1:2], level, 0)
        scan(forced[1::2], advance, level + 1, longest_loop)
        forced[2::2] += advance(forced[1:-1:2], level, 1)
        return
    for i in range(1, len(forced)):
        forced[i] += advance(forced[i - 1], level, 0)


def linear_recurrence(forced: np.ndarray, power: Callable[[int], np.ndarray]) -> None:
    """`scan` for one Φ, with `power(k)` = Φ^(2ᵏ). The tree ends where a loop costs less than one more square."""
    longest_loop = max(forced.shape[-1] // _STATES_PER_STEP, 1)
    scan(forced, lambda X, level, first: applied(X, power(level)), longest_loop=longest_loop)


def diagonal_recurrence(forced: np.ndarray, factors: np.ndarray) -> None:
    """`scan` for diagonal Φᵢ with these `factors`. A single entry stands for all."""
    levels = [factors]

    def advance(X: np.ndarray, level: int, first: int) -> np.ndarray:
        if level == len(levels):
            levels.append(_over_two_steps(levels[-1]))
        current = levels[level]
        return X * (current if len(current) == 1 else current[first + 1::2])

    scan(forced, advance)


def _over_two_steps(factors: np.ndarray) -> np.ndarray:
    products = factors * factors if len(factors) == 1 else factors[1::2] * factors[:-1:2]
    products[np.abs(products.real) + np.abs(products.imag) < 1 / HUGE] = 0  # Subnormal numbers are slow.
    return products


def applied(X: np.ndarray, matrix: Matrix) -> np.ndarray:
    """The matrix applied along the last axis, in one product."""
    *others, last = X.shape
    rows = X.reshape(math.prod(others), last)
    return (rows @ matrix.T).reshape(*others, matrix.shape[0])
