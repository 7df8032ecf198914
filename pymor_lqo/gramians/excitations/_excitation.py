"""What excites a system. Each method asks for the Gramian ∫ x xᵀ of some responses, and only these differ."""

import math
from abc import abstractmethod
from typing import ClassVar

from pymor_lqo.compression._question import Accuracy, Question
from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._intervals import Domain, Interval
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians._interface import Gramians
from pymor_lqo.gramians._stopping import Stopping
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.systems._needs import Needs
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

# Trade-off: a compression that stagnates within this factor of what rounding changes seldom gains more.
_ROUNDING_FACTOR = 30.0
# Trade-off: an error below this share of what the last digits of the matrices change is of no use to anyone.
_SHARE_OF_DATA_ERROR = 1e-4


class Excitation(Question[DenseGramians]):
    """A family of responses. As the question of a compression, it is answered by their Gramians.

    It also holds all policy that depends on it, so that no reductor has to ask which excitation it has.
    """

    measure: ClassVar[str] = 'in the H2 norm'  # What the error is, for the report.
    stopping: ClassVar[type[Stopping]] = Stopping
    # Trade-off: up to this order, dense matrices are about as fast as a compression that goes well.
    dense_order: ClassVar[int] = 100
    # How many times smaller the error of an iteration can be than that of balanced truncation. It is 1 where an
    # iteration costs much and gains little, so that it is only tried below an order that has met the target.
    iteration_gain: ClassVar[float] = 1.0
    # The shares of a target that the errors in a search must stay below, at one parameter value and over a range. They
    # are below 1 where the search sees the error at some points only.
    share: ClassVar[float] = 1.0
    share_over_range: ClassVar[float] = 1.0
    has_direct_terms: ClassVar[bool] = False  # Whether the error includes the terms with the input alone.

    domain: Domain
    steady_inputs: int = 0  # The number of leading inputs whose steady state must be exact.

    @property
    @abstractmethod
    def advice(self) -> str:
        """What to do about a system that does not compress for it."""

    def __str__(self) -> str:
        return str(self.domain)

    @abstractmethod
    def on(self, system: System) -> 'Excitation':
        """The excitation as it acts on this prepared system, with its filters and its initial state."""

    @property
    def needs(self) -> Needs:
        return Needs.on(self.domain)

    @property
    def direct_interval(self) -> Interval | None:
        """The interval of the equations of the strategy `direct`, or `None` if these do not hold for it."""
        return None

    @property
    def delay(self) -> float:
        """The time to which the origin can be moved, since the response is free from then on."""
        return 0.0

    def initial_error(self, gramians: Gramians, rom: SmallSystem) -> float | None:
        """The relative error of the response to the initial state, if the error does not show that anyway."""
        return gramians.of_last_input().distance_or_inf(rom.of_last_input()).relative

    def rated(self, answer: DenseGramians, accuracy: Accuracy) -> DenseGramians:
        return answer.rated(accuracy)

    def is_rounding(self, answer: DenseGramians, error: float, stalled: bool) -> bool:
        if not math.isfinite(error):
            return False
        answer = answer.sampled
        if answer.rounds_in_data:
            if error <= _SHARE_OF_DATA_ERROR and _is_within(error, _SHARE_OF_DATA_ERROR, answer):
                return True
            answer = answer.without_data_noise()
        return stalled and (error <= 10 * CANCELLED or _is_within(error, _ROUNDING_FACTOR, answer))


def _is_within(error: float, factor: float, gramians: DenseGramians) -> bool:
    """Whether the error is at most `factor` times what rounding changes. The cheap bound is asked first."""
    try:
        return (error <= factor * gramians.rounding_bound
                and error <= factor * gramians.distance(gramians.perturbed(1).system).relative)
    except BREAKDOWNS:
        return False
