"""Accelerations as outputs of the state (q, q').

With M c = e, the acceleration eᵀ q'' is cᵀ (f − D q' − K q). A singular M has no such c in general. Then c holds only
the modes that have a mass, which are all that move unless a force or a damper acts on a motion without mass.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._factorization import EquilibratedFactors
from pymor_lqo.linalg.full._lu import ConjugateGradients
from pymor_lqo.linalg.full._scaling import typical_square
from pymor_lqo.structures._numbering import held_rows

_SHIFT = 1e6  # Arithmetic: times a typical squared frequency, it lies far above all modes and far below rounding's.
_SWEEPS = 3  # Arithmetic: each sweep gains about as many digits as that factor has.


class Sensor(NamedTuple):
    """The vector c, and the displacement of the motions without mass under the force e."""

    of_forces: np.ndarray
    massless: np.ndarray


class InverseMass:
    def __init__(self, M: Matrix, K: Matrix) -> None:
        self._M, self._K, self._shift = M, K, _SHIFT * (typical_square(M, K) or 1.0)

    @cached_property
    def _iteration(self) -> ConjugateGradients | None:
        """The inertia of a support that a penalty holds must not count, so then it takes the factors."""
        return None if held_rows(self._K).any() else ConjugateGradients(self._M)

    @cached_property
    def _factors(self) -> EquilibratedFactors:
        return EquilibratedFactors(sps.csc_array(self._K + self._shift * self._M))

    def sensor(self, e: np.ndarray) -> Sensor:
        if self._iteration and (c := self._iteration.solve(e)) is not None:
            return Sensor(c, 0 * c)
        # With S = K + σM, the matrix σ S⁻¹ M keeps what has a mass, and S⁻¹ K keeps what has none.
        M, solve, force = self._M, self._factors.solve, e[:, None]
        massless, c = solve(force), 0 * force
        for _ in range(_SWEEPS):
            massless = solve(self._K @ massless)
        force = force - self._K @ massless
        for _ in range(_SWEEPS):
            c = c + self._shift**2 * solve(M @ solve(force - M @ c))
        is_noticeable = np.abs(self._K @ massless).max() > np.abs(e).max() / _SHIFT
        return Sensor(c[:, 0], massless[:, 0] * is_noticeable)
