"""Anderson acceleration of the fixed-point iteration, with guards that keep it where the plain one would do as well.

From the latest iterates x and their images g(x), it takes the combination with the least residual g(x) − x.
`scipy.optimize.anderson` has neither the moving coordinates that subspaces need nor the guards.
"""

import numpy as np

from pymor_lqo.gramians._interface import Coordinates, Gramians, Projection
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.linalg.small._least_squares import least_squares

_DEPTH = 6  # Trade-off: more earlier iterates than this are nearly dependent, and gain nothing.
# Trade-off: mixing does harm until the poles move by less than a tenth, or 25 steps have passed.
_MIXING_CHANGE, _PLAIN_STEPS = 0.1, 25
# Trade-off: if the residual grows by this factor, the earlier iterates mislead, and the mixing restarts.
_RESTART_GROWTH = 2.0
# Trade-off: a coordinate this large lies too far from the centre for a linear model of the iteration.
_TRUST_RADIUS = 3.0
# Trade-off: a longer step away from a saddle point could leave the basin of the nearest fixed point.
_ESCAPE_STEP = 0.1
# Trade-off: once the poles move by less than this, the iterates tell whether their fixed point repels.
_NEAR_CHANGE = 1e-2
_RETRY_STEPS = 60  # Trade-off: the plain iteration gets 60 steps to find a fixed point that attracts.


class Mixing:
    """Chooses the next iterate. Where it cannot do better, that is the plain one."""

    def __init__(self, gramians: Gramians) -> None:
        self._gramians = gramians
        self._coordinates: Coordinates | None = None
        self._points: list[np.ndarray] = []  # There is one for each iterate, and so one more than there are images.
        self._images: list[np.ndarray] = []
        self._residual = np.inf
        self._fork: Projection | None = None  # Up to this iterate, the plain iteration would have gone the same way.
        self._may_return = True
        self._returned: int | None = None  # At this step, the iteration went back there.

    def following(self, projection: Projection, history: list[float]) -> Projection:
        if self._is_waiting(history):
            return projection
        try:
            return self._mixed(projection, history)
        except BREAKDOWNS:
            self._coordinates = None
            return projection

    def _is_waiting(self, history: list[float]) -> bool:
        if self._returned is not None:
            since = np.array(history[self._returned:])
            is_settling = (len(since) > 5 and (since[-2:] < 0.9 * since[-4:-2]).all()
                           and since[-1] < min(_MIXING_CHANGE, since.max() / 2))
            if not is_settling and len(since) < _RETRY_STEPS:
                return True
            self._returned = None
        return self._coordinates is None and history[-1] >= _MIXING_CHANGE and len(history) <= _PLAIN_STEPS

    def _restart(self, projection: Projection) -> Projection:
        self._coordinates, self._residual = self._gramians.coordinates(projection), np.inf
        self._points, self._images = [self._coordinates.point(projection)], []
        return projection

    def _mixed(self, projection: Projection, history: list[float]) -> Projection:
        if (coordinates := self._coordinates) is None:
            return self._restart(projection)
        x, y = self._points[-1], coordinates.point(projection)
        measured = coordinates.measured
        residual, self._residual = self._residual, float(np.linalg.norm((y - x)[measured]))
        if self._residual > _RESTART_GROWTH * residual or np.abs(y[measured]).max() > _TRUST_RADIUS:
            return self._restart(projection)
        self._points, self._images = self._points[-_DEPTH - 1:], [*self._images[-_DEPTH:], y]
        if len(self._images) == 1:
            self._points.append(y)
            return projection
        steps, moves = (np.diff(X, axis=0).T for X in (self._points, self._images))
        if self._fork is None:
            self._fork, self._may_return = projection, len(history) <= _PLAIN_STEPS
        elif self._may_return and history[-1] < _NEAR_CHANGE and _repels(steps[measured], moves[measured]):
            # The plain iteration would spiral away from this fixed point, perhaps to a better one. Let it try.
            self._coordinates, self._may_return, self._returned = None, False, len(history)
            return self._fork
        z = y - moves @ least_squares((moves - steps)[measured], (y - x)[measured], 1e-8)
        if (z - x)[measured] @ (y - x)[measured] < 0:
            # The fixed point lies behind, so it is a saddle point, which the plain iteration leaves only slowly.
            z = y + (x - z) * min(1, _ESCAPE_STEP / np.linalg.norm((x - z)[measured]))
        self._points.append(z)
        return coordinates.iterate(z, projection)


def _repels(steps: np.ndarray, moves: np.ndarray) -> bool:
    """Whether the Jacobian of g, as far as these secants show it, makes an oscillation grow."""
    factors = np.linalg.eigvals(least_squares(steps, moves, 1e-2))
    return bool(((np.abs(factors) > 1) & (factors.real < 1)).any())
