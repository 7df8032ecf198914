"""The rule that accepts a compression: its own error must be small against the error that it is to measure."""

from collections.abc import Callable
from enum import Enum, auto
from typing import TypeVar

from pymor_lqo.compression._compression import ROUNDING, Budget, Compression, Stop
from pymor_lqo.gramians._dense import DenseGramians

Result = TypeVar('Result')
Task = Callable[[DenseGramians], tuple[Result, float]]

FIRST_ACCURACY = 1e-3  # enough to learn the size of the error that a compression is to measure
WANTED = 3e-3  # the share of that error that its own should stay below
NEEDED = 1e-2  # and must, where it can grow no further
AMPLE = 1e-8  # sought regardless of the task where that is cheap: it brings out weakly excited modes that grow
LARGEST_LEAP = 1e-4  # between two runs of a task, whose error may be that of the compression so far


class Verdict(Enum):
    ACCEPT = auto()
    GROW = auto()
    REJECT = auto()


def refined(compression: Compression[DenseGramians], goal: float, budget: Budget) -> tuple[Stop, DenseGramians | None]:
    """Grow the compression, and tell its Gramians how good it is."""
    stop, gramians = compression.refine(goal, budget), compression.answer
    if gramians is not None:
        gramians.accuracy, gramians.size = compression.accuracy, compression.size
        gramians.at_rounding = stop is Stop.ROUNDING
    return stop, gramians


def wanted_accuracy(error: float, is_cheap: bool) -> float:
    return max(min(WANTED * error, AMPLE if is_cheap else 1.0), ROUNDING)


def verdict(gramians: DenseGramians, stop: Stop, error: float, wanted: float, may_be_dense: bool) -> Verdict:
    """On a compression on which a task has found this relative `error`."""
    is_accurate = gramians.accuracy <= wanted
    is_complete = stop in (Stop.ROUNDING, Stop.INVARIANT)
    is_out_of_vectors = stop in (Stop.TOO_SLOW, Stop.EXHAUSTED)
    suffices = gramians.accuracy <= NEEDED * error
    if is_accurate or is_complete:
        # A projection mixes states of unlike size, and so rounds where dense matrices would not.
        dense_is_better = (may_be_dense and not gramians.rounds_in_data
                           and gramians.own_uncertainty(AMPLE) > max(NEEDED * error, AMPLE))
        return Verdict.REJECT if dense_is_better else Verdict.ACCEPT
    if is_out_of_vectors:
        return Verdict.ACCEPT if suffices else Verdict.REJECT
    return Verdict.GROW
