"""The rule that accepts a compression: its own error must be small against the error that it is to measure."""

from collections.abc import Callable
from typing import TypeVar

from pymor_lqo.compression._compression import ROUNDING, Budget, Compressed, Compression, Stop
from pymor_lqo.compression._dense import DENSE_FALLBACK
from pymor_lqo.gramians._dense import DenseGramians

Result = TypeVar('Result')
Task = Callable[[DenseGramians], tuple[Result, float]]  # It returns its result and that result's relative error.

FIRST_ACCURACY = 1e-3  # This is enough to learn the size of the error that a compression is to measure.
AMPLE = 1e-8  # This is sought whatever the task where that is cheap. It brings out weakly excited modes that grow.
PATIENCE = 300  # Trade-off: after so many vectors, `auto` asks whether a compression is getting anywhere.
VECTORS_PER_INPUT = 30  # Trade-off: a compression that goes well needs no more.
_WANTED = 3e-3  # The share of the task's error that the error of the compression should stay below,
_NEEDED = 1e-2  # and must, where it can grow no further.
_LARGEST_LEAP = 1e-4  # between two runs of a task, whose error may be that of the compression so far
_CHEAP_ENTRIES = 800_000  # Trade-off: a basis with so many entries costs less than a second run of a task.


class NotAcceptedError(Exception):
    """No compression within the budget is accurate enough for a task."""

    def __init__(self, compressed: Compressed[DenseGramians]) -> None:
        self.accuracy = compressed.accuracy


class LostInRoundingError(Exception):
    """Rounding leaves no digit of the outputs of any compression."""


def accepted(compression: Compression[DenseGramians], task: Task[Result], budget: Budget,
             may_be_dense: bool = False) -> Result:
    """Run a task on ever better projections, and return its result on the first that is accurate enough for it."""
    cheap = min(_CHEAP_ENTRIES // compression.order, PATIENCE // 2, *budget)
    compression.refine(AMPLE, Budget(cheap, cheap))
    goal, tried = FIRST_ACCURACY, None
    while True:
        compressed = compression.refine(goal, budget)
        if (gramians := compressed.within(_NEEDED)) is None:
            is_lost = compressed.stop is Stop.ROUNDING and not may_be_dense
            raise LostInRoundingError if is_lost else NotAcceptedError(compressed)
        if gramians is not tried:
            result, error = task(gramians)
            tried, error = gramians, min(error, 1.0)
        wanted = max(min(_WANTED * error, AMPLE if compression.order <= DENSE_FALLBACK else 1.0), ROUNDING)
        if compressed.within(wanted) or compressed.is_complete:
            # A projection mixes states of unlike size, and so rounds where dense matrices would not.
            if may_be_dense and not gramians.rounds_in_data and (
                    gramians.own_uncertainty(AMPLE) > max(_NEEDED * error, AMPLE)):
                raise NotAcceptedError(compressed)
            return result
        if compressed.stop is not Stop.ACCURATE:
            if not compressed.within(_NEEDED * error):
                raise NotAcceptedError(compressed)
            return result
        goal = max(wanted, _LARGEST_LEAP * compressed.accuracy.error)
