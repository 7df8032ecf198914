"""What a frequency response is checked against: the equations of the model, and a tolerance for each output.

The last digits of the matrices decide much or all of an output whose terms cancel, as those across an axis of symmetry
do. A small output at the end of a chain looks the same in a projection, but elimination gives all of its digits. One
solve at any s off the imaginary axis tells the two apart.
"""

from functools import cached_property, partial

import numpy as np
from pymor.core.exceptions import InversionError

from pymor_lqo.responses.frequency._direct_solves import NO_DIGIT, HarmonicInputs, evaluated, parts, state_uncertainty
from pymor_lqo.responses.time._signals import TOLERANCE
from pymor_lqo.systems._equations import Elimination, Equations
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

# Trade-off: an estimated error below this leaves room for the error of the estimate, and needs no direct solve.
ACCEPTED_ERROR = 0.3 * TOLERANCE
# Trade-off: where a compression stagnates below this error, direct solves are cheaper than further vectors.
STAGNATION_LEVEL = 1e-3
# Trade-off: the terms of an output cancel if it is a hundred times less certain than the state.
_CANCELLATION_FACTOR = 100.0
_SHIFT_RANGE = 4.0  # Trade-off: a shift within this factor of the highest frequency stands for the band.


class Tolerances:
    """The `equations`, with the tolerances for tones with these `amplitudes`, which are measured when first needed."""

    def __init__(self, equations: Equations, system: System | SmallSystem, amplitudes: np.ndarray,
                 highest: float) -> None:
        self.equations, self._system, self._amplitudes, self._highest = equations, system, amplitudes, highest
        # The solves of a system with constraints lack the multipliers that a force brings.
        self._tries_prepared = isinstance(system, System) and not system.pencil.is_constrained

    def tolerances(self, tones: HarmonicInputs) -> np.ndarray:
        """Return the tolerances in multiples of `ACCEPTED_ERROR`, by part, output and each case that the tones have."""
        return self._measured[0][..., tones.used_columns or [0]]

    def is_zero(self, tones: HarmonicInputs) -> np.ndarray:
        """Mark the parts that are zero to working precision in all of those cases."""
        return np.asarray(self._measured[1][..., tones.used_columns or [0]].all(axis=2))

    @cached_property
    def _measured(self) -> tuple[np.ndarray, np.ndarray]:
        shape = 2, len(self.equations.outputs), self._amplitudes.shape[1]
        factors, is_zero, maxima = np.ones(shape), np.zeros(shape, bool), self.equations.outputs.field_maxima
        try:
            elimination = self._at_hand()
            for case, u in enumerate(self._amplitudes.T):
                solution = elimination.solution(u)
                exact = evaluated(elimination, solution, u)
                sizes, uncertainties = (maxima(X[..., 0].T).T for X in (parts(exact.harmonics), exact.uncertainties))
                cancels = uncertainties > _CANCELLATION_FACTOR * state_uncertainty(elimination, solution) * sizes
                is_zero[..., case] = cancels & (uncertainties >= NO_DIGIT * sizes) | (sizes == 0)
                allowed = np.where(is_zero[..., case], np.inf, uncertainties / NO_DIGIT / (sizes + 1e-300))
                factors[..., case] = np.where(cancels, np.maximum(allowed / ACCEPTED_ERROR, 1), 1)
        except InversionError:  # The point has hit an unstable pole.
            pass
        return factors, is_zero

    def _at_hand(self) -> Elimination:
        """Take the factors of a compression where there are any."""
        system, highest = self._system, self._highest
        if isinstance(system, System):
            at_hand = None if system.is_flat or not system.second_order else system.second_order.shift_at_hand
            for shift in system.pencil.kept_shifts():
                # An acceleration that is written in the state cancels at a low shift. That of a `Structure` is not.
                if shift == at_hand or highest / _SHIFT_RANGE <= abs(shift) <= highest * _SHIFT_RANGE:
                    return Elimination.through(system, self.equations, shift, partial(system.pencil.solve, shift))
        return self.eliminated(highest * (0.0731 + 0.5j))

    def eliminated(self, s: complex) -> Elimination:
        """Factorize at s. Raises `InversionError` if the equations are singular there.

        The prepared system has its ordering already, and half the order if it is a structure. So it is tried first,
        until its solves turn out to lack something that the preparation has removed.
        """
        if isinstance(system := self._system, System) and self._tries_prepared:
            elimination = Elimination.through(system, self.equations, s, system.pencil.inverse(s))
            if elimination.is_complete(self._amplitudes.sum(axis=1)):
                return elimination
            self._tries_prepared = False
            del elimination
        return self.equations.eliminated(s)
