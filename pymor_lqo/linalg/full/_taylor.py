"""Taylor steps on a sparse E⁻¹A, for a model that oscillates throughout, so that solves gain nothing."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import comb

from pymor_lqo.core._arithmetic import EPS, HUGE
from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._scaling import largest_row_sum

_STEP_NORM = 4.0  # Trade-off: this is ‖A‖h of a step. Longer steps need fewer products, but their terms cancel.


class TaylorStepper:
    def __init__(self, A: Matrix) -> None:
        self._A, self.norm = A, largest_row_sum(A)

    def steps(self, x: np.ndarray, length: float, forces: np.ndarray | None = None
              ) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """Solve x' = A x + Σₖ forces[k] (t / length)ᵏ on [0, length].

        For each step, yield its length h, the terms of x(θh) = Σₖ terms[k] θᵏ, and x(h).
        """
        forces = np.zeros((0, len(x))) if forces is None else forces
        count, degrees = max(math.ceil(self.norm * length / _STEP_NORM), 1), np.arange(len(forces))
        h = length / count
        binomials, gaps = comb(degrees, degrees[:, None]), np.maximum(degrees - degrees[:, None], 0)
        for step in range(count):
            local_forces = (binomials * float(step) ** gaps / float(count) ** degrees) @ forces
            terms = self._terms(x, h, local_forces)
            x = terms.sum(axis=0)
            if not np.abs(x).max() < HUGE:
                raise OverflowError('The response overflows.')
            yield h, terms, x

    def _terms(self, x: np.ndarray, h: float, forces: np.ndarray) -> np.ndarray:
        terms, bound = [x], 1.0
        for k, force in enumerate(forces, 1):
            terms.append((self._A @ terms[-1] + force) * (h / k))
        while (bound := bound * self.norm * h / len(terms)) > EPS / 2:
            terms.append(self._A @ terms[-1] * (h / len(terms)))
        return np.array(terms)
