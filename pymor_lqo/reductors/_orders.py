"""The search for the lowest order that meets a target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import AccuracyError

from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians._interface import Distance
from pymor_lqo.reductors._outcome import Outcome

_UNSKIPPED_ORDERS = 16  # Trade-off: orders up to this one are too cheap, and their errors too erratic, to skip any.
_FORECAST_ORDERS = 8  # Trade-off: the most hopeful of the eight latest orders forecasts the errors of the next ones.
_SKIPPED_EXCESS = 1.3  # Trade-off: an order whose forecast is 1.3 times the target seldom meets it, and is skipped.
_FORECAST_RANGE = 1.25  # Trade-off: a forecast holds up to about 1.25 times the order that it was made at.


class Target(NamedTuple):
    """The largest relative and absolute error. `None` leaves one free."""

    max_error: float | None
    tol: float | None = None
    share: float = 1.0  # In the search, an error has to meet this share of the two.

    def excess(self, distance: Distance) -> float:
        """Return the error as a multiple of the target, which is met if that is at most 1."""
        relative = distance.relative / self.max_error if self.max_error else 0.0
        absolute = distance.absolute / self.tol if self.tol else 0.0
        return max(relative, absolute) / self.share

    def missed(self, best: Outcome, remedy: str) -> AccuracyError:
        named = {'max_error': self.max_error, 'tol': self.tol}
        targets = ' and '.join(f'{name}={value:g}' for name, value in named.items() if value)
        return AccuracyError(f'No reduced model meets {targets}. The best error reached is '
                             f'{best.distance.relative:.3e} relative ({best.distance.absolute:.3e} absolute), at order '
                             f'{best.projection.rom.order}. {remedy}')


class Search(NamedTuple):
    outcome: Outcome  # It has the lowest order that meets the target, or else the least error.
    order: int  # This was asked for when the search ended.
    is_met: bool


def lowest_order(attempt: Callable[[int], Outcome], excess: Callable[[Outcome], float], orders: range,
                 first: int = 1, finish: Callable[[Outcome], Outcome] = lambda outcome: outcome) -> Search:
    """Go up from `first` until the `excess` is at most 1, and then down until one order less misses that.

    To `finish` an outcome is costly, and may raise its excess. So that comes last, from the lowest order up.
    """
    tried: dict[int, float] = {}
    least, last = orders.start, orders.stop - 1
    best, r = None, max(first, least)
    while True:
        outcomes = {r: attempt(r)}
        while (low := min(outcomes)) > least and low - 1 not in tried and excess(outcomes[low]) <= 1:
            outcomes[low - 1] = attempt(low - 1)
        for order, outcome in sorted(outcomes.items()):
            if excess(outcome) <= 1:
                outcome = finish(outcome)
            tried[order] = excess(outcome)
            if tried[order] <= 1:
                return Search(outcome, order, True)
            if best is None or outcome.distance.relative < best.distance.relative:
                best = outcome
        has_no_more_states = outcome.projection.rom.order < r
        if has_no_more_states or r == last:
            return Search(best or outcome, r, False)
        r = min(_next_order(outcome, tried), last)


def _next_order(latest: Outcome, tried: dict[int, float]) -> int:
    """Errors fall about as the Hankel singular values that are left out do, which tells the orders to skip."""
    r = max(tried)
    if r < _UNSKIPPED_ORDERS or not isinstance(latest.gramians, DenseGramians):
        return r + 1
    tails = np.sqrt(np.cumsum(latest.gramians.hankel.values[::-1] ** 2))[::-1]
    if len(tails) <= r + 1 or not tails[r] > 0:
        return r + 1
    factor = min(tried[order] / tails[order] for order in list(tried)[-_FORECAST_ORDERS:])
    hopeless = np.count_nonzero(factor * tails[r + 1:int(_FORECAST_RANGE * r)] > _SKIPPED_EXCESS)
    return r + 1 + int(hopeless)
