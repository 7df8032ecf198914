"""Growing poles of a projection: which the model really has, and what to do about the others.

The projection of a model that is not dissipative can have spurious unstable poles. They have next to no weight, but
on an infinite interval, or with fast growth on a finite one, they ruin every integral.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymor_lqo.core._arithmetic import HUGE
from pymor_lqo.core._intervals import Interval
from pymor_lqo.linalg.full._galerkin import Galerkin
from pymor_lqo.linalg.small._poles import UnstableError, is_dissipative, mirrored, stability_margin
from pymor_lqo.systems._small_system import SmallSystem

# Arithmetic: up to this Re λ · t₂, a spurious pole magnifies rounding errors by e³ = 20 at most.
_HARMLESS_GROWTH = 3.0
# Trade-off: eight poles are checked at each end of the spectrum, since each takes a full-order residual.
_CHECKED_POLES = 8
_SAME_POLE = 0.2  # Trade-off: two projections share a pole if theirs differ by less than this share of the real part.


class GrowingPoles:
    """The poles of a projected matrix that grow too fast, judged with the help of a `coarse` projection."""

    def __init__(self, galerkin: Galerkin, A: np.ndarray, coarse: np.ndarray, interval: Interval,
                 invariant: bool) -> None:
        self._invariant = invariant
        self._galerkin, self._A, self._coarse, self._interval = galerkin, A, coarse, interval
        self._bound = (_HARMLESS_GROWTH / interval.t2 if interval.finite
                       else -max(stability_margin(A), galerkin.pencil.rounding))

    @cached_property
    def are_harmless(self) -> bool:
        """Whether neither projection has such poles."""
        if is_dissipative(self._A, self._bound):
            return True
        poles, _ = self._eigen
        return bool(max(poles.real.max(), self._coarse_poles.real.max()) < self._bound)

    @cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eig(self._A)

    @cached_property
    def _coarse_poles(self) -> np.ndarray:
        return np.linalg.eigvals(self._coarse)

    @cached_property
    def _certain(self) -> list[complex]:
        """The growing poles whose residual in the model is negligible, among the smallest and the rightmost ones."""
        poles, vectors = self._eigen
        above = np.flatnonzero((poles.real >= self._bound) & (poles.imag >= 0))
        smallest = above[np.argsort(np.abs(poles[above]))[:_CHECKED_POLES]]
        rightmost = above[np.argsort(-poles[above].real)[:_CHECKED_POLES]]
        return [poles[i] for i in np.union1d(smallest, rightmost)
                if self._invariant or self._galerkin.is_pole(poles[i], vectors[:, i])]

    @cached_property
    def _likely(self) -> list[complex]:
        """The growing poles that both projections have. A symmetric projection has no spurious ones at all."""
        poles, _ = self._eigen
        growing = poles[poles.real >= max(self._bound, 0)]
        if self._galerkin.geometry.symmetric:
            return list(growing)
        return [pole for pole in growing if np.abs(self._coarse_poles - pole).min() < _SAME_POLE * pole.real]

    @property
    def may_be_real(self) -> bool:
        """Whether the model may be unstable on an infinite interval, so that the basis must grow to tell."""
        return not self._interval.finite and bool(self._likely)

    def check(self) -> None:
        """Raise if a pole of the model rules out the interval."""
        for pole in self._certain:
            if not self._interval.finite:
                raise UnstableError(pole)
            if pole.real * self._interval.t2 > math.log(HUGE) / 2:  # The reductors need the response up to 2 t₂.
                raise OverflowError('The response overflows.')

    def mirrored(self, small: SmallSystem, depth: float) -> SmallSystem:
        """Mirror the spurious poles, to `depth` times their distance from the imaginary axis."""
        bound = self._bound
        if self._interval.finite:
            bound = max([bound, *(1.25 * pole.real for pole in (*self._certain, *self._likely))])
        return replace(small, A=mirrored(small.A, bound, depth))
