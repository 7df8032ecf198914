"""The choice of a strategy, the fallbacks between them, and how accurate a compression must be."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TypeVar

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import check_choice
from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._operators import is_numpy_space
from pymor_lqo.core._runtime import logger
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.gramians._compressed import ROUNDING, Compression, Stop
from pymor_lqo.gramians._dense import DenseGramians
from pymor_lqo.gramians._direct import Backing, DirectGramians
from pymor_lqo.gramians._factors import LyapunovBasis, controllability_factor, observability_factor
from pymor_lqo.gramians._filtered import direct_gramians
from pymor_lqo.gramians._interface import BREAKDOWNS, Gramians
from pymor_lqo.gramians._modes import modal
from pymor_lqo.gramians._stand_in import StandIn, densified
from pymor_lqo.gramians._subspaces import GalerkinSubspace
from pymor_lqo.linalg.full._lyapunov import LyapunovError, LyapunovFactor
from pymor_lqo.systems._equations import Solvers
from pymor_lqo.systems._system import System

Result = TypeVar('Result')
Task = Callable[[DenseGramians], tuple[Result, float]]

STRATEGIES = ('auto', 'dense', 'compressed', 'direct')

# The choice of a strategy
_DENSE_FIRST = 400  # up to this order, `dense` is about as fast as a compression that goes well
_DENSE_FALLBACK = 2500  # and up to this one, it is faster than `direct` on a model that does not compress
_VECTORS_PER_INPUT = 30  # what a compression that goes well needs
_PATIENCE = 300  # vectors after which `auto` asks whether the compression is getting anywhere
_PROBE = 40  # vectors that tell `direct` how fast the model grows, and how sensitive it is

# The accuracy of a compression
_FIRST_ACCURACY = 1e-3  # enough to learn the size of the error that it is to measure
_WANTED, _NEEDED = 3e-3, 1e-2  # the share of that error that its own should stay below, and must
_AMPLE = 1e-8  # sought regardless of the task where that is cheap: it brings out weakly excited modes that grow
_CHEAP_ENTRIES = 800_000  # of a basis that is cheap
_LARGEST_LEAP = 1e-4  # between two runs of the task, whose error may be that of the compression so far
_DIRECT_ROUNDING = 10.0  # `direct` rounds in each full-order product, where a compression rounds once


def dense_form(system: System, rate: float) -> StandIn:
    """A structure in its modes, and any other system as it is."""
    if system.structure is not None:
        with suppress(np.linalg.LinAlgError):
            return modal(system, system.structure, rate)
    return densified(system)


def may_be_dense(system: System) -> bool:
    return system.order <= _DENSE_FALLBACK and system.solvers == Solvers() and is_numpy_space(system.A.source)


class Route:
    """The Gramians of one system on one interval. It keeps its bases and factorizations for the next request.

    A task takes Gramians, and returns its result and the relative error that a compression must be small against.
    """

    def __init__(self, system: System, interval: Interval, strategy: str = 'auto') -> None:
        check_choice(strategy, 'strategy', STRATEGIES)
        if not system.B.norm().any():
            raise ValueError('B is zero, so the model has no response, and there is nothing to reduce. Check B.')
        self.system, self.interval = system, interval
        self._is_auto = strategy == 'auto'
        self.strategy = self._first_choice() if self._is_auto else strategy
        self._krylov = Compression(system, interval)

    def _first_choice(self) -> str:
        system = self.system
        if system.solvers.lyapunov is not None or system.solvers.sylvester is not None:
            return 'direct'
        is_small = system.order <= max(_DENSE_FIRST, _VECTORS_PER_INPUT * len(system.B))
        return 'dense' if is_small and may_be_dense(system) else 'compressed'

    def with_cross(self, task: Callable[[Gramians], tuple[Result, float]]) -> Result:
        """Run a task that needs cross Gramians only, and so can run at full order."""
        with self._explained():
            if self.strategy == 'compressed' and (found := self._compressed_or_fall_back(task)):
                return found[0]
            return task(self._dense if self.strategy == 'dense' else self._direct)[0]

    def with_small(self, task: Task[Result]) -> Result:
        """Run a task on the model in dense form, or on ever better compressions of it."""
        with self._explained():
            if self.strategy == 'compressed' and (found := self._compressed_or_fall_back(task)):
                return found[0]
            if self.strategy == 'dense':
                return task(self._dense)[0]
            for compression in self._for_direct():
                if found := self._accepted(compression, task):
                    return found[0]
            raise self._not_compressible()

    def _compressed_or_fall_back(self, task: Task[Result]) -> tuple[Result] | None:
        """`None` if `auto` has given up on the compression and changed the strategy."""
        if found := self._accepted(self._krylov, task, *(self._limits() if self._is_auto else ())):
            return found
        if not self._is_auto:
            raise self._not_compressible()
        self.strategy = 'dense' if may_be_dense(self.system) else 'direct'
        self._krylov = Compression(self.system, self.interval)  # frees the basis
        logger.info(f'The compression falls short; falling back to the {self.strategy} strategy')
        return None

    def _limits(self) -> tuple[int, int]:
        """The patience with a compression, and its largest size, where there is another way."""
        patience = max(_PATIENCE, _VECTORS_PER_INPUT * len(self.system.B))
        if not self.system.pencil.is_ours:  # other backends may lack the complex shifts that `direct` needs
            patience *= 3
        return patience, min(3 * patience, self.system.order // 3) if may_be_dense(self.system) else 3 * patience

    def _accepted(self, compression: Compression, task: Task[Result], *limits: int) -> tuple[Result] | None:
        """The result on the first compression that is accurate enough for it, or `None` if there is none."""
        cheap = min(_CHEAP_ENTRIES // self.system.order, _PATIENCE // 2, *limits)
        compression.refine(_AMPLE, cheap, cheap)
        has_dense_way = self._is_auto and self.strategy == 'compressed' and may_be_dense(self.system)
        goal, latest = _FIRST_ACCURACY, None
        while True:
            stop = compression.refine(goal, *limits)
            gramians, reached = compression.gramians, compression.accuracy
            if gramians is None or reached > _NEEDED:
                if stop is Stop.ROUNDING and not has_dense_way:
                    raise self._lost_in_rounding()
                return None
            if latest is None or latest[0] is not gramians:
                latest = gramians, *task(gramians)
            result, error = latest[1], min(latest[2], 1.0)
            wanted = max(min(_WANTED * error, _AMPLE if self.system.order <= _DENSE_FALLBACK else 1), ROUNDING)
            suffices = reached <= _NEEDED * error
            if stop in (Stop.ROUNDING, Stop.INVARIANT) or reached <= wanted:
                dense_is_better = has_dense_way and _rounding_left(gramians) > max(_NEEDED * error, _AMPLE)
                return None if dense_is_better else (result,)
            if stop in (Stop.TOO_SLOW, Stop.EXHAUSTED):
                return (result,) if suffices else None
            goal = max(wanted, _LARGEST_LEAP * reached)

    def sketch(self, order: int) -> DenseGramians:
        """A compression of bounded size, good enough to start the `direct` iteration at this order."""
        size, gramians = max(_PATIENCE, 4 * order + 4 * len(self.system.B)), None
        for compression in self._for_direct():
            for goal in (1e-6, 1e-8, 1e-10, ROUNDING):
                stop = compression.refine(goal, size, size)
                gramians = compression.gramians
                if gramians is None or stop is Stop.EXHAUSTED and compression.accuracy > goal:
                    break
                values = gramians.hankel[1]
                resolves_order = len(values) > order and values[order] > 10 * goal * values[0]
                if stop is not Stop.ACCURATE or resolves_order:
                    return gramians
        if gramians is None:
            raise self._not_compressible()
        return gramians

    def factor(self, observability: bool) -> VectorArray:
        """A low-rank factor of P or of Q, in the model's space."""
        with self._explained():
            if self.strategy == 'dense' or self._is_auto and may_be_dense(self.system):
                dense = self._dense
                return dense.stand_in.tests(dense.R) if observability else dense.stand_in.states(dense.L)
            Z = (observability_factor if observability else controllability_factor)(self.system, self.interval)
            return self.system.to_model(Z, dual=observability)

    @cached_property
    def _dense(self) -> DenseGramians:
        stand_in = dense_form(self.system, 1 / self.interval.t2)
        if not self.interval.finite:
            stand_in.check_stable()
        return DenseGramians(stand_in, self.interval, self.system.bandwidth)

    @cached_property
    def _direct(self) -> DirectGramians:
        backing = Backing(self.with_small, lambda task: self._accepted(self._krylov, task, *self._limits()),
                          self._direct_rounding)
        return direct_gramians(self.system, self.interval, backing, lambda: self._lyapunov)

    def _for_direct(self) -> list[Compression]:
        """Where `direct` gets a small model from. A Lyapunov factor is of no use where rounding spoils it."""
        return [self._lyapunov_compression, self._krylov][::-1 if self._direct_rounding > _AMPLE else 1]

    def _probe(self) -> DenseGramians | None:
        self._krylov.refine(_FIRST_ACCURACY, _PROBE, _PROBE)
        return self._krylov.gramians

    @cached_property
    def _direct_rounding(self) -> float:
        """The relative error that rounding may cause at full order."""
        system, t2 = self.system, self.interval.t2
        if system.geometry.dissipative or not system.flat:  # then no error grows
            bound = system.pencil.rounding * t2 + (system.structure.rounding * t2**2 if system.structure else 0)
            if bound <= _AMPLE or not (self.interval.finite or system.structure):  # a residual checks ADI
                return bound if self.interval.finite else 0.0
        with suppress(*BREAKDOWNS):
            if (probe := self._probe()) is not None:
                return _DIRECT_ROUNDING * probe.distance(probe.perturbed(0).system).relative
        return 0.0

    @cached_property
    def _lyapunov(self) -> LyapunovFactor:
        """The Gramian of e^{−αt} x(t) on [0, ∞). Its range holds x on the interval, also if x does not decay."""
        alpha = 0.0
        if self.interval.finite:
            probe = self._probe()
            alpha = (2 + (1.2 * probe.growth() if probe is not None else 0)) / self.interval.t2
        return LyapunovFactor(self.system.pencil, self.system.B, self.system.solvers.lyapunov, alpha)

    @cached_property
    def _lyapunov_compression(self) -> Compression:
        return Compression(self.system, self.interval,
                           lambda system: GalerkinSubspace(system, LyapunovBasis(system, self._lyapunov)))

    def _not_compressible(self) -> AccuracyError:
        remedy = 'Choose a shorter interval or a lower order' if self.interval.finite else (
            'The model may be undamped or unstable. Give a finite interval')
        other = ("use TLHNOIAReductor or HOMORAReductor with strategy='direct', which need no compression"
                 if self.system.order > _DENSE_FALLBACK else "use strategy='dense'")
        return AccuracyError(f'The model does not compress on {self.interval}: {self._krylov.size} vectors leave an '
                             f'error of {self._krylov.accuracy:.1e}. {remedy}, or {other}.')

    def _lost_in_rounding(self) -> AccuracyError:
        return AccuracyError(f'On {self.interval}, the outputs are so small against the states that they are lost in '
                             'rounding. Either the response has not yet arrived at the outputs, or their terms cancel. '
                             'Choose a longer interval, or other outputs.')

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Give failures their real cause."""
        try:
            with one_blas_thread(), np.errstate(under='ignore', over='ignore', invalid='ignore'):
                yield
        except (LyapunovError, OverflowError) as error:
            if not self.interval.finite:  # raises if it finds an unstable pole
                self._krylov.refine(_AMPLE, 100, 100)
            if isinstance(error, LyapunovError):
                raise
            raise ValueError(f'The response of the model grows so fast that it overflows on {self.interval}. Choose a '
                             'shorter interval, or stabilize the model.') from None


def _rounding_left(gramians: DenseGramians) -> float:
    """What the rounding of the projection costs, and the dense form would not."""
    if gramians.stand_in.inherent:
        return 0.0
    return gramians.uncertainty(lambda other: other.distance(gramians.system).absolute, _AMPLE)
