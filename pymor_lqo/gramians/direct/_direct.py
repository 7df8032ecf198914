"""The strategy `direct`, and the small models that it needs for a start and for what rounding hides at full order."""

import math
from contextlib import suppress
from functools import cached_property

from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._compression import UNLIMITED, Budget, Compression, Stop
from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._intervals import Interval
from pymor_lqo.gramians._acceptance import (
    AMPLE_ACCURACY,
    FIRST_ACCURACY,
    VECTORS_BEFORE_FORECAST,
    NotAcceptedError,
    Result,
    Task,
    accepted,
    costly_budget,
)
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians.direct._factors import LyapunovSubspace, controllability_factor, observability_factor
from pymor_lqo.gramians.direct._filtered import direct_gramians
from pymor_lqo.gramians.direct._gramians import Backing, DirectGramians, Runner
from pymor_lqo.gramians.direct._lyapunov import LyapunovFactor
from pymor_lqo.gramians.excitations._excitation import Excitation
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.systems._system import System

_PROBE_BUDGET = Budget(40, 40)  # Trade-off: 40 vectors tell how fast the model grows, and how sensitive it is.
# Trade-off: `direct` rounds about ten times more, in each full-order product, where a compression rounds once.
_ROUNDING_FACTOR = 10.0


class Direct:
    """The work for one system on one interval. `insisting` runs a task on a small model, or raises for the user."""

    def __init__(self, system: System, excitation: Excitation, interval: Interval, budget: Budget,
                 insisting: Runner) -> None:
        self._system, self._excitation, self._interval = system, excitation, interval
        self._budget, self._insisting = budget, insisting
        self._krylov = Compression(system, excitation)

    @cached_property
    def gramians(self) -> DirectGramians:
        backing = Backing(self._insisting, lambda task: accepted(self._krylov, task, self._budget), self._rounding)
        return direct_gramians(self._system, self._interval, backing, lambda: self._lyapunov)

    def with_small(self, task: Task[Result], is_last_resort: bool) -> Result:
        """Run a task on a compression. Raises `NotAcceptedError`.

        ADI takes a factorization for each few vectors, so one that the user has not asked for gets a limit.
        """
        if is_last_resort and (budget := costly_budget(self._system)):  # A Krylov basis has spent the same already.
            return accepted(self._lyapunov_compression, task, budget)
        first, second = self._compressions()
        with suppress(NotAcceptedError):
            return accepted(first, task, UNLIMITED)
        return accepted(second, task, UNLIMITED)

    def sketch(self, order: int) -> DenseGramians:
        """A compression of bounded size, good enough to start the iteration at this order."""
        size = max(VECTORS_BEFORE_FORECAST, 4 * order + 4 * len(self._system.B))
        for compression in self._compressions():
            for goal in (1e-6, 1e-8, 1e-10, CANCELLED):
                compressed = compression.refine(goal, Budget(size, size))
                gramians = compressed.within(goal if compressed.stop is Stop.EXHAUSTED else math.inf)
                if gramians is None:
                    break
                values = gramians.hankel.values
                resolves_order = len(values) > order and values[order] > 10 * goal * values[0]
                if compressed.stop is not Stop.ACCURATE or resolves_order:
                    return gramians
        if compressed.answer is None:
            raise NotAcceptedError(compressed.accuracy)
        return compressed.answer

    def factor(self, observability: bool) -> VectorArray:
        return (observability_factor if observability else controllability_factor)(self._system, self._interval)

    def _compressions(self) -> list[Compression[DenseGramians]]:
        """Return both compressions in the order to try them.

        A Lyapunov factor is of no use where rounding spoils it.
        """
        both = [self._lyapunov_compression, self._krylov]
        return both[::-1] if self._rounding > AMPLE_ACCURACY else both

    def _probe(self) -> DenseGramians | None:
        return self._krylov.refine(FIRST_ACCURACY, _PROBE_BUDGET).answer

    @cached_property
    def _rounding(self) -> float:
        """The relative error that rounding may cause at full order."""
        system, interval = self._system, self._interval
        if system.geometry.dissipative or not system.is_flat:  # Then no error grows.
            bound = system.pencil.rounding * interval.t2
            bound += system.structure.rounding * interval.t2**2 if system.structure else 0
            is_checked_by_residual = not interval.finite and not system.structure  # ADI has a residual of its own.
            if bound <= AMPLE_ACCURACY or is_checked_by_residual:
                return bound if interval.finite else 0.0
        with suppress(*BREAKDOWNS):
            if (probe := self._probe()) is not None:
                return _ROUNDING_FACTOR * probe.distance(probe.perturbed(0).system).relative
        return 0.0

    @cached_property
    def _lyapunov(self) -> LyapunovFactor:
        """The Gramian of e^{−αt} x(t) on [0, ∞). Its range holds x on the interval, also if x does not decay."""
        alpha, interval = 0.0, self._interval
        if interval.finite:
            probe = self._probe()
            alpha = (2 + (1.2 * probe.growth() if probe is not None else 0)) / interval.t2
        return LyapunovFactor(self._system.pencil, self._system.B, self._system.solvers.lyapunov, alpha)

    @cached_property
    def _lyapunov_compression(self) -> Compression[DenseGramians]:
        return Compression(self._system, self._excitation,
                           lambda system, _: LyapunovSubspace(system, self._lyapunov))
