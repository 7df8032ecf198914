"""Taylor steps on a sparse E⁻¹A, for a large model that no projection holds since it oscillates throughout."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import comb

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._scaling import largest_row_sum
from pymor_lqo.simulation._signals import Signal

_REACH = 4.0  # ‖A‖h of a step. Longer ones need fewer products, but their terms cancel.


def products(A: Matrix, signal: Signal) -> float:
    """About how many products with A one run takes."""
    return 8 * largest_row_sum(A) * signal.edges[-1] + (10 + signal.powers.shape[2]) * len(signal.edges)


def series(A: Matrix, B: np.ndarray, x: np.ndarray, signal: Signal) -> Iterator[np.ndarray]:
    """The states of x' = A x + B u at the output times, for the first run of the signal."""
    marks, norm, degrees = set(signal.marks.tolist()), largest_row_sum(A), np.arange(signal.powers.shape[2])
    binomials, gaps = comb(degrees, degrees[:, None]), np.maximum(degrees - degrees[:, None], 0)
    if 0 in marks:
        yield x
    for piece, length in enumerate(np.diff(signal.edges)):
        steps = max(math.ceil(norm * length / _REACH), 1)
        h = length / steps
        for step in range(steps):
            powers = binomials * float(step) ** gaps / float(steps) ** degrees @ signal.powers[piece, 0]
            term, k, bound = x, 0, 1.0
            while k < len(powers) or bound > 1e-14 * (norm * h) ** len(powers) / math.factorial(len(powers)) > 0:
                term = (A @ term + B @ powers[k] if k < len(powers) else A @ term) * (h / (k + 1))
                x, k, bound = x + term, k + 1, bound * norm * h / (k + 1)
        if not np.isfinite(x).all():
            raise OverflowError
        if piece + 1 in marks:
            yield x
