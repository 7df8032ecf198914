"""When the iteration stops, and which iterate it then keeps."""

import math
from contextlib import suppress

from pymor_lqo.gramians._interface import Gramians, Projection
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.systems._small_system import SmallSystem

_STAGNATION_STEPS = 10  # Trade-off: poles whose movement does not halve within ten steps seldom come to rest later.
# Trade-off: after three steps that each leave over 98% of the least error, few gain more.
_STEPS_WITHOUT_GAIN, _LEAST_GAIN = 3, 0.98


class Stopping:
    """The rule of the paper: stop at a fixed point. It also keeps the `best` iterate, in case there is none.

    Iterates with a pole to the right of `highest` swamp the model, and do not count.
    """

    def __init__(self, gramians: Gramians, known: Projection | None, highest: float, tol: float) -> None:
        self._gramians, self._highest, self._tol = gramians, highest, tol
        self.best, self._least = known, math.inf if known is None else self._merit(known.rom, math.inf)
        self._steps_without_gain = 0

    def _merit(self, rom: SmallSystem, highest: float) -> float:
        with suppress(*BREAKDOWNS):
            if rom.poles().real.max() < highest and self._gramians.admits(rom.A):
                return self._gramians.merit(rom)
        return math.inf

    def consider(self, iterate: Projection) -> None:
        merit = math.inf if iterate.is_blend else self._merit(iterate.rom, self._highest)
        self._steps_without_gain = 0 if merit < _LEAST_GAIN * self._least else self._steps_without_gain + 1
        if merit < self._least:
            self.best, self._least = iterate, merit

    def at_latest(self, rom: SmallSystem, history: list[float]) -> str | None:
        """Why the latest iterate is the result, if it is. The `history` has the change of the poles in each step."""
        if history[-1] <= self._tol:
            return f'the poles moved by less than {self._tol:g}'
        # The smaller the error, the more rounding moves the weakest poles, so these may never come to rest.
        recent, earlier, gramians = history[-_STAGNATION_STEPS:], history[:-_STAGNATION_STEPS], self._gramians
        has_stalled = bool(earlier) and len(history) % _STAGNATION_STEPS == 0 and min(recent) > min(earlier) / 2
        if has_stalled and max(recent) < 0.1 and self._tol > 0 and (
                max(recent) * gramians.distance_or_inf(rom).relative < gramians.rounding):
            return f'the poles move by {max(recent):.0e}, which is due to rounding at so small an error'
        return None

    def at_best(self) -> str | None:
        """Why the `best` iterate is the result, if it is."""
        return None


class AtLeastError(Stopping):
    """Stop when no iterate gains any more. For a largest difference, a fixed point is no better than other iterates."""

    def at_latest(self, rom: SmallSystem, history: list[float]) -> str | None:
        return None

    def at_best(self) -> str | None:
        has_stagnated = self._steps_without_gain >= _STEPS_WITHOUT_GAIN
        return 'it kept the iterate with the least output error' if has_stagnated else None
