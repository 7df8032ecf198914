"""What a frequency response is checked against: the equations of the model, and a tolerance for each output.

The last digits of the matrices decide much or all of an output whose terms cancel, as those across an axis of symmetry
do. A small output at the end of a chain looks the same in a projection, but elimination gives all of its digits. One
solve at any s off the imaginary axis tells the two apart.
"""

from functools import cached_property

import numpy as np
from pymor.core.exceptions import InversionError

from pymor_lqo.frequency._exact import NO_DIGIT, Tones, evaluated, parts, state_uncertainty
from pymor_lqo.simulation._signals import TOLERANCE
from pymor_lqo.systems._equations import Elimination, Equations
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

# Trade-off: an estimated error below this leaves room for the error of the estimate, and needs no solve.
ACCEPTED = 0.3 * TOLERANCE
# Trade-off: where a compression stagnates below this error, elimination is cheaper than further vectors.
PLATEAU = 1e-3
_CANCELLATION = 100.0  # Trade-off: the terms of an output cancel if it is so many times less certain than the state.
_SHIFT_RANGE = 4.0  # Trade-off: a shift within this factor of the highest frequency stands for the band.


class Check:
    """The `equations`, with the tolerances for tones with these `amplitudes`, which are measured when first needed."""

    def __init__(self, equations: Equations, system: System | SmallSystem, amplitudes: np.ndarray,
                 highest: float) -> None:
        self.equations, self._system, self._amplitudes, self._highest = equations, system, amplitudes, highest

    def tolerances(self, tones: Tones) -> np.ndarray:
        """Return the tolerances in multiples of `ACCEPTED`, by part, output and each case that the tones have."""
        return self._measured[0][..., np.unique(tones.cases)]

    def is_zero(self, tones: Tones) -> np.ndarray:
        """Mark the parts that are zero to working precision in all of those cases."""
        return np.asarray(self._measured[1][..., np.unique(tones.cases)].all(axis=2))

    @cached_property
    def _measured(self) -> tuple[np.ndarray, np.ndarray]:
        shape = 2, len(self.equations.outputs), self._amplitudes.shape[1]
        factors, is_zero, pooled = np.ones(shape), np.zeros(shape, bool), self.equations.outputs.pooled
        try:
            elimination, following = self._elimination()
            for case, u in enumerate(self._amplitudes.T):
                solution = elimination.solution(u, None if following is None else following @ u[:, None])
                exact = evaluated(self.equations, solution, u)
                sizes, doubts = (pooled(X[..., 0].T).T for X in (parts(exact.harmonics), exact.doubts))
                cancels = doubts > _CANCELLATION * state_uncertainty(elimination, solution) * sizes
                is_zero[..., case] = cancels & (doubts >= NO_DIGIT * sizes) | (sizes == 0)
                allowed = np.where(is_zero[..., case], np.inf, doubts / NO_DIGIT / (sizes + 1e-300))
                factors[..., case] = np.where(cancels, np.maximum(allowed / ACCEPTED, 1), 1)
        except InversionError:  # The point has hit an unstable pole.
            pass
        return factors, is_zero

    def _elimination(self) -> tuple[Elimination, np.ndarray | None]:
        """Take the factors of a compression where there are any. They lack the states that follow the input."""
        system, equations, highest = self._system, self.equations, self._highest
        kept = system.pencil.kept_shifts() if isinstance(system, System) else []
        shift = next((s for s in kept if highest / _SHIFT_RANGE <= abs(s) <= highest * _SHIFT_RANGE), None)
        if shift is None or not isinstance(system, System):
            return equations.eliminated(highest * (0.0731 + 0.5j)), None

        def roughly(F: np.ndarray) -> np.ndarray:
            forces = system.tests.apply_adjoint(system.outputs.space.from_numpy(F))
            return system.to_model(system.pencil.solve(shift, forces)).to_numpy()

        following = [shift**k * U.to_numpy() for k, U in enumerate(system.following)]
        return Elimination(equations, shift, roughly), np.sum(following, axis=0) if following else None
