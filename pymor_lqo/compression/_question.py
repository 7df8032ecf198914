"""The quantity of interest of a compression: the spectrum that it depends on, and how to compare two values of it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from pymor_lqo.core._arithmetic import HALF_DIGITS
from pymor_lqo.core._intervals import Interval
from pymor_lqo.systems._small_system import SmallSystem

Answer = TypeVar('Answer')

# Trade-off: 48 frequencies of a band place the next shift well, and cost little beside a round.
_PROBED_FREQUENCIES = 48


@dataclass(frozen=True, eq=False)
class SpectralContent:
    """Responses on a time `interval`, or without one, steady responses.

    They lie at the increasing `frequencies`, with these `amplitudes`, or else all alike. An impulse has all
    frequencies, and so lists none. `steady_inputs` counts the leading inputs whose steady states must be exact.
    """

    interval: Interval | None = None
    frequencies: np.ndarray | None = None
    amplitudes: np.ndarray | None = None
    steady_inputs: int = 0
    loaded: list[int] | None = None  # Only these vectors of B are ever driven. By default all are.
    lowest: float = 0.0  # Steady responses have no lower frequency than this.
    lacks_direct_term: bool = False  # If so, they are taken without the term D u, which must then be exact.

    @classmethod
    def of_band(cls, low: float, high: float) -> 'SpectralContent':
        if np.isinf(high):
            return cls(lowest=low)
        low = max(low, HALF_DIGITS * high)
        return cls(frequencies=np.geomspace(low, high, _PROBED_FREQUENCIES), lowest=low)

    @property
    def rate(self) -> float:
        """Anything much slower than this is as good as at rest."""
        return self.lowest if self.interval is None else self.interval.rate


class Accuracy(NamedTuple):
    """The estimated relative error of a projection of this size. The model itself has neither."""

    error: float = 0.0
    size: int | None = None
    is_rounding: bool = False  # Whether rounding keeps the error from falling further.


class Question(ABC, Generic[Answer]):
    """A quantity of interest, such as Gramians, a simulation or a frequency response. Its value is the answer."""

    measures_peaks: ClassVar[bool] = False  # If so, its errors are the largest at some points, rather than norms.

    @property
    @abstractmethod
    def spectral_content(self) -> SpectralContent: ...

    @abstractmethod
    def answer(self, system: SmallSystem) -> Answer: ...

    @abstractmethod
    def difference(self, answer: Answer, coarse: SmallSystem, goal: float) -> float:
        """How far the answer of another system is from this one, relatively. Far above `goal`, it may be rough."""

    @abstractmethod
    def is_rounding(self, answer: Answer, error: float, stalled: bool) -> bool:
        """Whether so small a difference is rounding, so that more vectors would be of no use."""

    def duration_of_difference(self, answer: Answer) -> float:
        """How long the largest difference lasts, if `difference` has looked for it in time."""
        return math.inf

    def rated(self, answer: Answer, accuracy: Accuracy) -> Answer:
        """The answer as it is handed out, which may need to know its accuracy."""
        return answer
