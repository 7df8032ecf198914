"""Intervals of time and bands of frequencies."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymor_lqo.core._checks import is_real

IntervalLike = float | Sequence[float | None] | np.ndarray | None
BandLike = IntervalLike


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

    @property
    def rate(self) -> float:
        return 1 / self.t2

    def __str__(self) -> str:
        return f'[{self.t1:g}, {self.t2:g}]' if self.finite else f'[{self.t1:g}, ∞)'


class Band(NamedTuple):
    """The angular frequencies from w1 to w2, with 0 ≤ w1 < w2 ≤ ∞."""

    w1: float
    w2: float

    @property
    def rate(self) -> float:
        return self.w2 if math.isfinite(self.w2) else self.w1

    def __str__(self) -> str:
        return f'{Interval(*self)} rad/s'


Domain = Interval | Band  # A norm is taken on one of these.
ALL_TIME = Interval(0.0, math.inf)


def as_interval(value: object) -> Interval:
    """Read `(t1, t2)`, a number `t2`, or `None` for [0, ∞)."""
    return ALL_TIME if value is None else Interval(*_ends(value, 'interval', 't'))


def as_band(value: object, Hz: bool = False) -> Band:
    """Read `(w1, w2)`, or a number `w2`."""
    if value is None:
        raise TypeError('The band is None. Give (w1, w2) in rad/s, or a number w2 for (0, w2).')
    return Band(*(end * (2 * math.pi if Hz else 1) for end in _ends(value, 'band', 'w')))


def as_domain(interval: object, band: object) -> Domain:
    if band is None:
        return as_interval(interval)
    if interval is not None:
        raise ValueError('A band and an interval cannot go together, since a band is about all time. Give one only.')
    return canonical(as_band(band))


def canonical(domain: Domain) -> Domain:
    """Return [0, ∞) for the band of all frequencies, since Parseval's theorem makes the two norms equal."""
    return ALL_TIME if tuple(domain) == (0, math.inf) else domain


def _ends(value: object, name: str, x: str) -> tuple[float, float]:
    given = value.tolist() if isinstance(value, np.ndarray) else value
    ends = list(given) if isinstance(given, list | tuple) else [0, given]
    if len(ends) != 2:
        raise ValueError(f'The {name} {value!r} does not have two ends. Give ({x}1, {x}2), or a number {x}2 for '
                         f'(0, {x}2).')
    start, end = ends
    end = math.inf if end is None else end
    if not (is_real(start) and is_real(end)):
        raise TypeError(f'The {name} {value!r} is not made of real numbers. Give ({x}1, {x}2), or a number {x}2.')
    low, high = float(start), float(end)
    if not 0 <= low < high:
        fault = _fault(low, high)
        raise ValueError(f'The {name} ({low:g}, {high:g}) {fault}. Give ({x}1, {x}2) with 0 ≤ {x}1 < {x}2 ≤ inf.')
    return low, high


def _fault(low: float, high: float) -> str:
    if math.isnan(low) or math.isnan(high):
        return 'contains NaN'
    if min(low, high) < 0:
        return 'has a negative end'
    return 'is empty' if low == high else 'is reversed'
