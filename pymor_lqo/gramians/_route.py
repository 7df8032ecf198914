"""The choice of a strategy, the fallbacks between them, and how accurate a compression must be."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TypeVar

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import check_choice
from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._operators import is_numpy_space
from pymor_lqo.core._runtime import logger, one_blas_thread, warn
from pymor_lqo.gramians._compressed import ROUNDING, Compression
from pymor_lqo.gramians._dense import DenseGramians, densified
from pymor_lqo.gramians._direct import DirectGramians
from pymor_lqo.gramians._factors import LyapunovBasis, controllability_factor, observability_factor
from pymor_lqo.gramians._interface import Distance, Gramians
from pymor_lqo.gramians._trajectory import Trajectory
from pymor_lqo.linalg.full._lyapunov import LyapunovError, LyapunovFactor
from pymor_lqo.linalg.small._poles import check_stable
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import Solvers, System

Result = TypeVar('Result')

STRATEGIES = ('auto', 'dense', 'compressed', 'direct')
_DENSE_FIRST = 400  # up to this order, `dense` is about as fast as a compression that goes well
_DENSE_FALLBACK = 2500  # and up to this one, it is faster than `direct` on a model that does not compress
_PATIENCE = 300  # vectors after which `auto` asks whether the compression is getting anywhere
_FIRST_ACCURACY = 1e-3
_AMPLE = 1e-8  # the accuracy that is sought regardless of the task, where the model or the basis is small
_CHEAP_ENTRIES = 800_000
# A compression should be this much more accurate than the error that it is used to measure, and must be this much.
_WANTED, _NEEDED = 3e-3, 1e-2


class Route:
    """The Gramians of one system on one interval. It keeps its bases and factorizations for the next request."""

    def __init__(self, system: System, interval: Interval, strategy: str = 'auto') -> None:
        check_choice(strategy, 'strategy', STRATEGIES)
        if not system.B.norm().any():
            raise ValueError('B is zero, so the model has no response, and there is nothing to reduce. Check B.')
        self.system, self.interval = system.flattened(), interval
        self._may_fall_back = strategy == 'auto'
        self.strategy = self._choose() if strategy == 'auto' else strategy
        self._krylov = Compression(self.system, interval)

    def _choose(self) -> str:
        system = self.system
        if system.solvers.lyapunov is not None or system.solvers.sylvester is not None:
            return 'direct'
        small = system.order <= min(max(_DENSE_FIRST, 30 * len(system.B)), _DENSE_FALLBACK)
        return 'dense' if small and self._may_be_dense else 'compressed'

    @property
    def _may_be_dense(self) -> bool:
        system = self.system
        return system.order <= _DENSE_FALLBACK and system.solvers == Solvers() and is_numpy_space(system.A.source)

    def with_small(self, task: Callable[[DenseGramians], tuple[Result, float]]) -> Result:
        """Run a task on the model in dense form, or on ever better compressions of it.

        The task returns its result, and the relative error that the compression must be small against.
        """
        with self._explained():
            if self.strategy == 'compressed' and (found := self._on_krylov(task)):
                return found[0]
            if self.strategy == 'dense':
                return task(self._dense)[0]
            found = self._on(self._lyapunov_compression, task) or self._on(self._krylov, task)
            if not found:
                raise self._not_compressible()
            return found[0]

    def with_cross(self, task: Callable[[Gramians], tuple[Result, float]]) -> Result:
        """The same for a task that needs cross Gramians only, and so can run at full order."""
        with self._explained():
            if self.strategy == 'compressed' and (found := self._on_krylov(task)):
                return found[0]
            return task(self._dense if self.strategy == 'dense' else self._direct)[0]

    def sketch(self, order: int) -> DenseGramians:
        """A compression of bounded size, good enough to start the `direct` iteration at this order."""
        size = max(_PATIENCE, 4 * order + 4 * len(self.system.B))
        for compression in (self._lyapunov_compression, self._krylov):
            accuracy = 1e-6
            while accuracy >= ROUNDING:
                compression.refine(accuracy, size, size)
                gramians = compression.gramians
                if gramians is None or compression.accuracy > accuracy and compression.size < size:
                    break
                values = gramians.shifted().hankel[1]
                if compression.accuracy > accuracy or len(values) > order and values[order] > 10 * accuracy * values[0]:
                    return gramians
                accuracy /= 100
        if gramians is None:
            raise self._not_compressible()
        return gramians

    def factor(self, observability: bool) -> VectorArray:
        """A low-rank factor of P or of Q, in the model's space."""
        with self._explained():
            if self.strategy == 'dense' or self._may_fall_back and self._may_be_dense:
                dense = self._dense
                return dense.embedding.tests(dense.R) if observability else dense.embedding.states(dense.L)
            Z = (observability_factor if observability else controllability_factor)(self.system, self.interval)
            return self.system.to_model(Z, dual=observability)

    def _on_krylov(self, task: Callable[[DenseGramians], tuple[Result, float]]) -> tuple[Result] | None:
        """`None` if `auto` has given up on the compression and changed the strategy."""
        if not self._may_fall_back:
            if found := self._on(self._krylov, task):
                return found
            raise self._not_compressible()
        # Other backends may lack the complex shifts that `direct` needs.
        patience = max(_PATIENCE, 30 * len(self.system.B)) * (1 if self.system.pencil.has_matrices else 3)
        limit = min(3 * patience, self.system.order // 3) if self._may_be_dense else 3 * patience
        if found := self._on(self._krylov, task, patience, limit):
            return found
        self.strategy = 'dense' if self._may_be_dense else 'direct'
        self._krylov = Compression(self.system, self.interval)  # frees the basis
        logger.info(f'The compression converges too slowly; falling back to the {self.strategy} strategy')
        return None

    def _on(self, compression: Compression, task: Callable[[DenseGramians], tuple[Result, float]],
            *limits: int) -> tuple[Result] | None:
        # While the basis is cheap, go well beyond what is asked: that brings out weakly excited modes which grow.
        cheap = min(_CHEAP_ENTRIES // self.system.order, _PATIENCE // 2, *limits)
        compression.refine(_AMPLE, cheap, cheap)
        accuracy, latest = _FIRST_ACCURACY, None
        while True:
            compression.refine(accuracy, *limits)
            gramians, stuck = compression.gramians, compression.accuracy > max(accuracy, ROUNDING)
            if gramians is None or compression.accuracy > _NEEDED:
                return None
            if latest is None or latest[0] is not gramians:
                latest = gramians, *task(gramians)
            _, result, error = latest
            error = min(error, 1.0)
            wanted = max(min(_WANTED * error, _AMPLE if self.system.order <= _DENSE_FALLBACK else 1), ROUNDING)
            if compression.complete and compression.accuracy > max(_NEEDED * error, _AMPLE):
                if self._may_fall_back and self._may_be_dense:
                    return None
                warn(f'The model is so stiff or so badly scaled that rounding limits its compression to a relative '
                     f"error of about {compression.accuracy:.0e}. Rescale its states, or use strategy='dense'.")
            if compression.complete or compression.accuracy <= wanted:
                return (result,)
            if stuck:
                return (result,) if compression.accuracy <= _NEEDED * error else None
            accuracy = max(wanted, 1e-4 * compression.accuracy)

    @cached_property
    def _dense(self) -> DenseGramians:
        small, embedding = densified(self.system)
        if not self.interval.finite:
            check_stable(small.A)
        return DenseGramians(small, embedding, self.interval)

    @cached_property
    def _trajectory(self) -> Trajectory:
        return Trajectory(self.system, self.interval, lambda: self._lyapunov)

    @cached_property
    def _direct(self) -> DirectGramians:
        def precise(rom: SmallSystem, origin: float) -> Distance:
            def measure(gramians: DenseGramians) -> tuple[Distance, float]:
                distance = (gramians.shifted() if origin else gramians).distance(rom)
                return distance, distance.relative
            return self.with_small(measure)

        return DirectGramians(self._trajectory, precise)

    @cached_property
    def _lyapunov(self) -> LyapunovFactor:
        """The Gramian of e^{−αt} x(t) on [0, ∞). Its range holds x on the interval, also if x does not decay."""
        alpha = 0.0
        if self.interval.finite:
            self._krylov.refine(_FIRST_ACCURACY, 40, 40)
            probe = self._krylov.gramians
            alpha = (2 + (1.2 * probe.growth() if probe is not None else 0)) / self.interval.t2
        return LyapunovFactor(self.system.pencil, self.system.B, self.system.solvers.lyapunov, alpha)

    @cached_property
    def _lyapunov_compression(self) -> Compression:
        return Compression(self.system, self.interval,
                           lambda geometry: LyapunovBasis(geometry, self.system, self._lyapunov))

    def _not_compressible(self) -> AccuracyError:
        remedy = 'Choose a shorter interval or a lower order' if self.interval.finite else (
            'The model may be undamped or unstable. Give a finite interval')
        other = ("use TLHNOIAReductor or HOMORAReductor with strategy='direct', which need no compression"
                 if self.system.order > _DENSE_FALLBACK else "use strategy='dense'")
        return AccuracyError(f'The model does not compress on {self.interval}: {self._krylov.size} vectors leave an '
                             f'error of {self._krylov.accuracy:.1e}. {remedy}, or {other}.')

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
