"""The one loop that grows a projection of a full-order system until it answers a question accurately.

Its error is estimated by the difference to the answer of a projection on fewer vectors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Generic, NamedTuple

import numpy as np

from pymor_lqo.compression._question import Accuracy, Answer, Question, SpectralContent
from pymor_lqo.compression._shifts import Weakness
from pymor_lqo.compression._subspaces import COARSE_DIVISOR, Projections, Subspace, krylov_subspace
from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._intervals import ALL_TIME
from pymor_lqo.core._limits import BASIS_VECTORS, FACTOR_ENTRIES
from pymor_lqo.core._runtime import logger, progress
from pymor_lqo.linalg.full._basis import IndefiniteProductError
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.linalg.small._resolvent import Resolvent
from pymor_lqo.systems._modal_projection import uncoupled_responses
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

_FIRST_BASIS_SIZE = 12  # Trade-off: fewer than 12 vectors seldom suffice, and each round evaluates two projections.
# Trade-off: a round that grows less wastes answers, and one that grows more wastes solves.
_LEAST_GROWTH, _MOST_GROWTH = 1.06, 1.5
# Trade-off: a round that fails to halve the error is checked for having reached the level of rounding.
_STAGNATION_RATIO = 0.5
# Trade-off: with this Re s / Im s, a resonance between two probed frequencies still shows at both.
_PROBE_DAMPING = 0.05


class Stop(Enum):
    """Why a compression stopped growing."""

    ACCURATE = 'it has the accuracy that was asked for'
    INVARIANT = 'it holds the whole response'
    ROUNDING = 'only rounding errors are left'
    EXHAUSTED = 'its method has no more vectors'
    TOO_SLOW = 'it would need more vectors than it may have'


class Budget(NamedTuple):
    """Past `patience` vectors, a basis grows only if its extrapolated error meets the goal within `limit` vectors.

    An error below the `plateau` counts as rounding if half as many vectors had nearly reached it.
    """

    patience: int = BASIS_VECTORS
    limit: int = BASIS_VECTORS
    plateau: float = 0.0


UNLIMITED = Budget()


@dataclass(frozen=True)
class Compressed(Generic[Answer]):
    """The answer of the latest projection, or `None` if that overflows; its accuracy; and why it stopped growing."""

    answer: Answer | None
    accuracy: Accuracy
    stop: Stop

    @property
    def is_complete(self) -> bool:
        """Whether further vectors would be of no use, rather than too many."""
        return self.stop in (Stop.INVARIANT, Stop.ROUNDING)

    def within(self, tolerance: float) -> Answer | None:
        """The answer if its estimated error is within the tolerance."""
        return self.answer if self.accuracy.error <= tolerance else None


class Compression(Generic[Answer]):
    """Grows one basis for one question. A later call with a higher goal goes on where the last one stopped."""

    def __init__(self, system: System, question: Question[Answer],
                 method: Callable[[System, SpectralContent], Subspace] = krylov_subspace) -> None:
        self._system, self.question, self._method, self.order = system, question, method, system.order
        self._reset()

    def _reset(self) -> None:
        self._subspace: Subspace | None = None
        self._projections: Projections | None = None
        self._history: list[Accuracy] = []
        self._mirrored_error = math.inf
        self._end: Stop | None = None  # It is set once the compression cannot get any better.
        self._answer: Answer | None = None

    @property
    def _error(self) -> float:
        return self._history[-1].error if self._history else math.inf

    @property
    def _size(self) -> int:
        return (self._history[-1].size or 0) if self._history else 0

    @property
    def is_steady(self) -> bool:
        """Whether the error has lately halved over the vectors that a coarse projection lacks.

        If that goes on, all later differences add up to less than the latest, so the estimate needs no margin.
        """
        if len(self._history) < 2 or not math.isfinite(earlier := self._history[-2].error):
            return False
        gaps = COARSE_DIVISOR * (1 - (self._history[-2].size or 0) / self._size)
        return bool(self._error <= earlier / 2**gaps)

    def refine(self, goal: float, budget: Budget = UNLIMITED, enough: float = 0.0) -> Compressed[Answer]:
        """Grow until the error is at most `goal`, or `enough` if it `is_steady`, or until that is hopeless."""
        goal, before = max(goal, CANCELLED), self._size
        limit = min(budget.limit, BASIS_VECTORS, FACTOR_ENTRIES // self._system.order)
        with progress('Compression', 'vectors') as bar:
            while (stop := self._stop(goal, budget._replace(limit=limit), enough)) is None:
                try:
                    self._grow(self._next_size(goal, limit), goal)
                except IndefiniteProductError:  # What looked like an energy is none.
                    self._system = replace(self._system, geometry=Geometry(self._system.pencil), structure=None)
                    self._reset()
                bar.update(self._size - bar.n)
        if self._size > before:
            logger.info(f'Compressed {self._system.order} states to {self._size}, estimated error {self._error:.1e}')
        return Compressed(self._answer, Accuracy(self._error, self._size, stop is Stop.ROUNDING), stop)

    def _stop(self, goal: float, budget: Budget, enough: float) -> Stop | None:
        if self._end is not None or self._error <= goal or self._error <= enough and self.is_steady:
            return self._end or Stop.ACCURATE
        at_half_size = [earlier for earlier, size, _ in self._history if 2 * (size or 0) <= self._size]
        if self._error <= budget.plateau and any(_STAGNATION_RATIO * earlier < self._error for earlier in at_half_size):
            return Stop.ROUNDING
        out_of_sight = self._size >= budget.patience and self._forecast(goal) > budget.limit
        return Stop.TOO_SLOW if self._size >= budget.limit or out_of_sight else None

    def _next_size(self, goal: float, limit: int) -> int:
        wanted = np.clip(self._forecast(goal), _LEAST_GROWTH * self._size, _MOST_GROWTH * self._size)
        allowed = min(max(int(wanted), _FIRST_BASIS_SIZE), limit)
        return max(allowed, self._size + 1)

    def _forecast(self, goal: float) -> float:
        """Return the size at which `goal` will be reached, if the error keeps falling as in the last rounds.

        It falls by fits and starts, so the better of the rates over one and over two rounds counts.
        """
        rounds = self._history[-3:-1] or [Accuracy(1.0, 0)]  # No vectors at all leave the whole response as the error.
        rate = max((math.log(earlier / self._error) / (self._size - (size or 0))
                    for earlier, size, _ in rounds if 0 < self._error < earlier < math.inf), default=0)
        return self._size + 1 + math.log(2 * self._error / goal) / rate if rate else math.inf

    def _grow(self, size: int, goal: float) -> None:
        if self._subspace is None:
            self._subspace = self._method(self._system, self.question.spectral_content)
        duration = math.inf if self._answer is None else self.question.duration_of_difference(self._answer)
        projections = self._subspace.projections(size, Weakness(self._worst_frequency, 1 / duration))
        if projections.fine.order == self._size and not projections.invariant:
            self._end = Stop.EXHAUSTED
            return
        if steady_inputs := self.question.spectral_content.steady_inputs:
            if poles := self._subspace.growing_poles(projections, ALL_TIME):
                poles.check()
            projections = projections._replace(fine=projections.fine.with_steady_states(steady_inputs))
        error, answer = self._estimated(self._subspace, projections, goal)
        stalled = error > _STAGNATION_RATIO * self._error
        if projections.invariant:
            self._end = Stop.INVARIANT
        elif answer is not None and self.question.is_rounding(answer, error, stalled):
            self._end = Stop.ROUNDING
        self._history.append(Accuracy(error, projections.fine.order, self._end is Stop.ROUNDING))
        self._projections = projections
        self._answer = None if answer is None else self.question.rated(answer, self._history[-1])

    def _estimated(self, subspace: Subspace, projections: Projections, goal: float) -> tuple[float, Answer | None]:
        """The error and the answer of a projection, with its spurious poles mirrored if that helps."""
        fine, coarse, interval = projections.fine, projections.coarse, self.question.spectral_content.interval

        def compared(fine: SmallSystem, coarse: SmallSystem | None) -> tuple[float, Answer | None]:
            if projections.invariant:
                return 0.0, self.question.answer(fine)
            try:
                answer = self.question.answer(fine)
                return math.inf if coarse is None else self.question.difference(answer, coarse, goal), answer
            except BREAKDOWNS:
                return math.inf, None

        if interval is None or (poles := subspace.growing_poles(projections, interval)) is None:
            return compared(fine, coarse)
        plain_error, plain = compared(fine, coarse) if interval.finite else (math.inf, None)
        if plain_error <= goal:
            return plain_error, plain
        poles.check()
        # The two get different mirror images, so that any weight on the spurious poles counts as error.
        latest, answer = compared(poles.mirrored(fine, depth=1), coarse and poles.mirrored(coarse, depth=2))
        # A pole that has only just appeared may be real, so one round is not enough to trust the mirrored system.
        error = math.inf if poles.may_be_real else max(latest, self._mirrored_error)
        self._mirrored_error = latest
        return (plain_error, plain) if plain_error < error else (error, answer)

    def _worst_frequency(self) -> float | None:
        """Return the frequency at which the newest vectors still change the response most."""
        content = self.question.spectral_content
        if self._projections is None or content.frequencies is None:
            return None
        fine, w = self._projections.fine, content.frequencies
        damping = np.maximum(_PROBE_DAMPING * w, content.rate if content.interval else 0.0)
        if (structure := self._system.second_order) and structure.is_modal:
            states = uncoupled_responses(fine, damping + 1j * w)
        else:
            states = Resolvent(fine.A, fine.eigenbasis, damping + 1j * w).apply(fine.B)
        parts = np.tensordot(self._projections.newest, states, 1)
        errors, sizes = _seen(fine, parts), _seen(fine, states)
        if content.amplitudes is not None:
            errors, sizes = errors * content.amplitudes, (sizes * content.amplitudes).max(axis=1, keepdims=True)
        return float(w[(errors / (sizes + 1e-300)).max(axis=0).argmax()])


def _seen(system: SmallSystem, states: np.ndarray) -> np.ndarray:
    """Return the size of the states at each frequency, as all linear outputs together and each quadratic one see it."""
    outputs = system.outputs.taken(system.outputs.sample()).resized(system.order, 0)
    mean, first, _ = outputs.harmonics(states.reshape(system.order, -1)).reshape(3, -1, *states.shape[1:])
    linear, quadratic = np.sum(np.abs(first) ** 2, axis=(0, 2)), outputs.field_maxima(np.abs(mean.sum(axis=2)))
    return np.sqrt(np.vstack([linear, quadratic]))
