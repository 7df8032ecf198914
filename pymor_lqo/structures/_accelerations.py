"""Accelerations as outputs of the state (q, q').

With M c = e, the acceleration eᵀ q'' is cᵀ (f − D q' − K q). A singular M has no such c in general. Then c holds only
the modes that have a mass, which are all that move unless a force or a damper acts on a motion without mass.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sps

from pymor_lqo.linalg.full._factorization import EquilibratedFactors
from pymor_lqo.linalg.full._lu import ConjugateGradients
from pymor_lqo.linalg.full._stiffness import Stiffness
from pymor_lqo.structures._numbering import held_rows

# Trade-off: times a typical squared frequency, this shift lies far above all modes, and far below the false ones that
# rounding gives to motions without mass.
_MASSLESS_SHIFT = 1e6
_FILTER_STEPS = 3  # Trade-off: each step gains about as many digits as that factor has, so three give all.


class InverseMass:
    def __init__(self, structure: Stiffness) -> None:
        self._structure, self._M, self._K = structure, structure.M, structure.K
        self._shift = _MASSLESS_SHIFT * structure.typical_square

    def __reduce__(self) -> tuple[type, tuple[Stiffness]]:
        return InverseMass, (self._structure,)

    @cached_property
    def _iteration(self) -> ConjugateGradients | None:
        """It exists if M is regular. The inertia of a support that a penalty holds must not count."""
        is_regular = self._structure.has_regular_mass and not held_rows(self._K).any()
        return ConjugateGradients(self._M) if is_regular else None

    @cached_property
    def _factors(self) -> EquilibratedFactors:
        """With S = K + σM, the matrix σ S⁻¹ M keeps what has a mass, and S⁻¹ K keeps what has none."""
        return EquilibratedFactors(sps.csc_array(self._K + self._shift * self._M), self._structure.factorizer)

    def massless(self, E: np.ndarray) -> np.ndarray:
        """Return the displacements of the motions without mass under the forces E, or zeros if they are negligible."""
        if self._iteration:
            return 0 * E
        Z = self._massless(E)
        return Z * (np.abs(self._K @ Z).max(axis=0) > np.abs(E).max(axis=0) / _MASSLESS_SHIFT)

    def _massless(self, E: np.ndarray) -> np.ndarray:
        Z = self._factors.solve(E)
        for _ in range(_FILTER_STEPS):
            Z = self._factors.solve(self._K @ Z)
        return Z

    def solve(self, E: np.ndarray) -> np.ndarray:
        """Return a vector c for each column e."""
        found = [self._iteration.solve(e) if self._iteration else None for e in E.T]
        if all(c is not None for c in found):
            return np.array(found).T
        M, solve, forces, C = self._M, self._factors.solve, E - self._K @ self._massless(E), 0 * E
        for _ in range(_FILTER_STEPS):
            C = C + self._shift**2 * solve(M @ solve(forces - M @ C))
        return C
