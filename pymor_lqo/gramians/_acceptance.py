"""The rule that accepts a compression: its own error must be small against the error that it is to measure."""

from collections.abc import Callable
from typing import TypeVar

from pymor_lqo.compression._compression import Budget, Compression, Stop
from pymor_lqo.compression._question import Accuracy
from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._limits import DENSE_FALLBACK
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians._uncertainty import ERROR_TOLERANCE
from pymor_lqo.systems._system import System

Result = TypeVar('Result')
Task = Callable[[DenseGramians], tuple[Result, float]]  # It returns its result and that result's relative error.

FIRST_ACCURACY = 1e-3  # Trade-off: this is enough to learn the size of the error that a compression is to measure.
# Trade-off: this accuracy is sought for any task where it is cheap, since it brings out weakly excited modes that grow.
AMPLE_ACCURACY = 1e-8
# Trade-off: after 300 vectors, `auto` extrapolates the error to see whether a compression will converge.
VECTORS_BEFORE_FORECAST = 300
VECTORS_PER_INPUT = 30  # Trade-off: a compression that goes well needs no more.
# Trade-off: 650 vectors cost a fraction of the hundreds of factorizations that `direct` takes.
_VECTORS_BEFORE_DIRECT = 650
_CHEAP_ROW_ENTRIES = 50  # Trade-off: factors with at most 50 entries in a row cost about as much as a few solves.
# Trade-off: once the error of a compression has fallen by this factor, a task runs again, since its error may have been
# that of the compression.
_MOST_GAIN_PER_RUN = 1e-4
_CHEAP_BASIS_ENTRIES = 800_000  # Trade-off: a basis with up to 800,000 entries costs less than a second run of a task.


class NotAcceptedError(Exception):
    """No compression within the budget is accurate enough for a task."""

    def __init__(self, accuracy: Accuracy) -> None:
        super().__init__(accuracy)
        self.accuracy = accuracy


class LostInRoundingError(Exception):
    """Rounding leaves no digit of the outputs of any compression."""


def costly_budget(system: System) -> Budget | None:
    """Return how far `auto` lets a compression go with no end in sight, or `None` if factorizations are cheap."""
    limit = max(_VECTORS_BEFORE_DIRECT, 3 * VECTORS_PER_INPUT * len(system.B))
    return Budget(limit, limit) if system.pencil.traits.fill > _CHEAP_ROW_ENTRIES else None


def accepted(compression: Compression[DenseGramians], task: Task[Result], budget: Budget,
             may_be_dense: bool = False) -> Result:
    """Run a task on ever better projections, and return its result on the first that is accurate enough for it."""
    cheap = min(_CHEAP_BASIS_ENTRIES // compression.order, VECTORS_BEFORE_FORECAST // 2, budget.patience, budget.limit)
    compression.refine(AMPLE_ACCURACY, Budget(cheap, cheap))
    goal, enough, tried = FIRST_ACCURACY, 0.0, None
    # The norms of a small model get the digits that dense matrices would give them. A peak is not found that closely.
    is_small_norm = compression.order <= DENSE_FALLBACK and not compression.question.measures_peaks
    ceiling = AMPLE_ACCURACY if is_small_norm else 1.0
    while True:
        compressed = compression.refine(goal, budget, enough)
        if (gramians := compressed.within(ERROR_TOLERANCE)) is None:
            is_lost = compressed.stop is Stop.ROUNDING and not may_be_dense
            raise LostInRoundingError if is_lost else NotAcceptedError(compressed.accuracy)
        if gramians is not tried:
            result, error = task(gramians)
            tried, error = gramians, min(error, 1.0)
        # The compression moves the error by no more than its own. A doubtful estimate gets half the tolerance.
        wanted, enough = (max(min(share * ERROR_TOLERANCE * error, ceiling), CANCELLED) for share in (0.5, 1))
        if compressed.within(enough if compression.is_steady else wanted) or compressed.is_complete:
            # A projection mixes states of unlike size, and so rounds where dense matrices would not.
            if may_be_dense and not gramians.rounds_in_data and (
                    gramians.without_data_noise().own_uncertainty(AMPLE_ACCURACY)
                    > max(ERROR_TOLERANCE * error, AMPLE_ACCURACY)):
                raise NotAcceptedError(compressed.accuracy)
            return result
        if compressed.stop is not Stop.ACCURATE:
            if not compressed.within(ERROR_TOLERANCE * error):
                raise NotAcceptedError(compressed.accuracy)
            return result
        goal = max(wanted, _MOST_GAIN_PER_RUN * compressed.accuracy.error)
