"""What excites a system. Each method asks for the Gramian ∫ x xᵀ of some responses, and only these differ."""

import math
from abc import ABC, abstractmethod

from pymor_lqo.compression._compression import ROUNDING
from pymor_lqo.compression._content import Content
from pymor_lqo.core._intervals import Interval
from pymor_lqo.gramians._dense import DenseGramians
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.systems._small_system import SmallSystem

_NEAR_ROUNDING = 30.0  # a compression that stalls within this factor of what other rounding errors would change is done
_BELOW_DATA = 1e-4  # nor is there any use in an error this far below what the last digits of the data change


class Excitation(ABC):
    """A family of responses. As the question of a compression, it is answered by their Gramians."""

    content: Content
    advice: str  # what to do about a system that does not compress for it

    @abstractmethod
    def answer(self, system: SmallSystem) -> DenseGramians: ...

    @abstractmethod
    def __str__(self) -> str:
        """Where errors are measured, to follow the word 'on'."""

    @property
    def interval(self) -> Interval | None:
        return self.content.interval

    @abstractmethod
    def difference(self, answer: DenseGramians, coarse: SmallSystem, goal: float) -> float: ...

    def is_rounding(self, answer: DenseGramians, error: float, stalled: bool) -> bool:
        if not math.isfinite(error):
            return False
        if answer.rounds_in_data:
            if _is_within(error, _BELOW_DATA, answer):
                return True
            answer = answer.without_data_noise()
        return stalled and (error <= 10 * ROUNDING or _is_within(error, _NEAR_ROUNDING, answer))


def _is_within(error: float, factor: float, gramians: DenseGramians) -> bool:
    """Whether the error is at most so many times what rounding changes. The cheap bound is asked first."""
    try:
        return (error <= factor * gramians.rounding_bound
                and error <= factor * gramians.distance(gramians.perturbed(1).system).relative)
    except BREAKDOWNS:
        return False
