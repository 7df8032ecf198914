"""Time intervals."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

IntervalLike = float | Sequence[float | None] | np.ndarray | None


class Interval(NamedTuple):
    """The interval [t1, t2] with 0 ≤ t1 < t2 ≤ ∞."""

    t1: float
    t2: float

    @property
    def finite(self) -> bool:
        return math.isfinite(self.t2)

    @property
    def length(self) -> float:
        return self.t2 - self.t1

    def __str__(self) -> str:
        return f'[{self.t1:g}, {self.t2:g}]' if self.finite else f'[{self.t1:g}, ∞)'


ALL_TIME = Interval(0.0, math.inf)


def as_interval(value: Any) -> Interval:
    """Read `(t1, t2)`, a number `t2`, or `None` for [0, ∞)."""
    if value is None:
        return ALL_TIME
    ends = value.tolist() if isinstance(value, np.ndarray) else value
    ends = list(ends) if isinstance(ends, list | tuple) else [0, ends]
    if len(ends) != 2:
        raise ValueError(f'The interval {value!r} does not have two ends. Give (t1, t2), or a number t2 for (0, t2).')
    if ends[1] is None:
        ends[1] = math.inf
    if not all(isinstance(t, Real) and not isinstance(t, bool) for t in ends):
        raise TypeError(f'The interval {value!r} is not made of real numbers. Give (t1, t2), or a number t2.')
    t1, t2 = float(ends[0]), float(ends[1])
    if not 0 <= t1 < t2:
        fault = ('contains NaN' if math.isnan(t1) or math.isnan(t2) else 'has a negative end' if min(t1, t2) < 0
                 else 'is empty' if t1 == t2 else 'is reversed')
        raise ValueError(f'The interval ({t1:g}, {t2:g}) {fault}. Give (t1, t2) with 0 ≤ t1 < t2 ≤ inf.')
    return Interval(t1, t2)
