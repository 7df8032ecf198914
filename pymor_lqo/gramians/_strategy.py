"""The choice between dense matrices, a compression and work at full order, and the fallbacks between them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._compression import ROUNDING, UNLIMITED, Budget, Compression, Stop
from pymor_lqo.compression._dense import DENSE_FALLBACK, dense_form, may_be_dense
from pymor_lqo.compression._input_count import check_input_count
from pymor_lqo.compression._rounding import check_decay
from pymor_lqo.core._checks import check_choice
from pymor_lqo.core._intervals import Band, Domain
from pymor_lqo.core._runtime import counting_factorizations, logger
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.gramians._acceptance import (
    AMPLE,
    FIRST_ACCURACY,
    LARGEST_LEAP,
    NEEDED,
    Result,
    Task,
    Verdict,
    refined,
    verdict,
    wanted_accuracy,
)
from pymor_lqo.gramians._band import BandExcitation
from pymor_lqo.gramians._band_factors import band_factor
from pymor_lqo.gramians._dense import DenseGramians
from pymor_lqo.gramians._direct import Backing, DirectGramians, NotAcceptedError
from pymor_lqo.gramians._excitation import Excitation
from pymor_lqo.gramians._factors import LyapunovSubspace, controllability_factor, observability_factor
from pymor_lqo.gramians._filtered import direct_gramians
from pymor_lqo.gramians._impulse import Impulse
from pymor_lqo.gramians._interface import Gramians
from pymor_lqo.linalg.full._lyapunov import LyapunovError, LyapunovFactor
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.systems._system import System

STRATEGIES = ('auto', 'dense', 'compressed', 'direct')

_DENSE_FIRST = 400  # up to this order, `dense` is about as fast as a compression that goes well
_VECTORS_PER_INPUT = 30  # what a compression that goes well needs
_PATIENCE = 300  # vectors after which `auto` asks whether the compression is getting anywhere
_LAST_TRY = 650  # vectors after which `auto` gives up for good, unless factorizations cost next to nothing
_PROBE = Budget(40, 40)  # vectors that tell `direct` how fast the model grows, and how sensitive it is
_CHEAP_ENTRIES = 800_000  # of a basis that is cheap
_DIRECT_ROUNDING = 10.0  # `direct` rounds in each full-order product, where a compression rounds once


def excitation_on(domain: Domain, system: System, steady_inputs: int = 0) -> Excitation:
    """The one whose Gramians give the norm there."""
    if isinstance(domain, Band):
        return BandExcitation(domain, system.bandwidth)
    return Impulse(domain, system.bandwidth, steady_inputs)


class Strategy:
    """The Gramians of one system under one excitation, in the way that `name` tells. It keeps its work.

    A task takes Gramians, and returns its result and the relative error that a compression must be small against.
    """

    def __init__(self, system: System, excitation: Excitation, name: str = 'auto') -> None:
        check_choice(name, 'strategy', STRATEGIES)
        if not system.B.norm().any():
            raise ValueError('B is zero, so the model has no response, and there is nothing to reduce. Check B.')
        self.system, self.excitation = system, excitation
        self._may_be_direct = isinstance(excitation, Impulse) and not excitation.content.steady_inputs
        if name == 'direct' and not self._may_be_direct:
            raise ValueError("strategy='direct' solves the equations of an impulse response, so it goes neither with "
                             "inputs, nor with a band, nor with steady_state. Use strategy='auto'.")
        self._is_auto = name == 'auto'
        self.name = self._first_choice() if self._is_auto else name
        if self.name != 'dense':
            check_input_count(system)
        self._krylov = Compression(system, excitation)

    def _first_choice(self) -> str:
        system = self.system
        if self._may_be_direct and (system.solvers.lyapunov is not None or system.solvers.sylvester is not None):
            return 'direct'
        is_small = system.order <= max(_DENSE_FIRST, _VECTORS_PER_INPUT * len(system.B))
        return 'dense' if is_small and may_be_dense(system) else 'compressed'

    def with_cross(self, task: Callable[[Gramians], tuple[Result, float]]) -> Result:
        """Run a task that needs cross Gramians only, and so can run at full order."""
        with self._explained():
            if self.name == 'compressed':
                with self._or_fall_back():
                    return self._on_krylov(task)
            result, _ = task(self._dense if self.name == 'dense' else self._direct)
            return result

    def with_small(self, task: Task[Result]) -> Result:
        """Run a task on the model in dense form, or on ever better compressions of it."""
        with self._explained():
            if self.name == 'compressed':
                with self._or_fall_back():
                    return self._on_krylov(task)
            if self.name == 'dense':
                result, _ = task(self._dense)
                return result
            for compression in self._for_direct():
                with suppress(NotAcceptedError):
                    return self._on(compression, task, self._last_budget())
            raise self._not_compressible()

    @contextmanager
    def _or_fall_back(self) -> Iterator[None]:
        """Where the compression is not accepted, `auto` changes the strategy."""
        try:
            yield
        except NotAcceptedError:
            if not self._is_auto or not (may_be_dense(self.system) or self._may_be_direct):
                raise self._not_compressible() from None
            self.name = 'dense' if may_be_dense(self.system) else 'direct'
            self._krylov = Compression(self.system, self.excitation)
            logger.info(f'The compression falls short; falling back to the {self.name} strategy')

    def _on_krylov(self, task: Task[Result]) -> Result:
        return self._on(self._krylov, task, self._budget() if self._is_auto else UNLIMITED)

    def _budget(self) -> Budget:
        """For a compression, where there may be another way."""
        system = self.system
        patience = max(_PATIENCE, _VECTORS_PER_INPUT * len(system.B))
        if not system.pencil.is_ours:  # other backends may lack the complex shifts that `direct` needs
            patience *= 3
        if may_be_dense(system):
            return Budget(patience, min(3 * patience, system.order // 3))
        return Budget(patience, 3 * patience) if self._may_be_direct else Budget(3 * patience)

    def _last_budget(self) -> Budget:
        """For a compression after which there is no other way. ADI takes a factorization for each few vectors."""
        if not (self._is_auto and self.system.pencil.fills_in):
            return UNLIMITED
        limit = max(_LAST_TRY, 3 * _VECTORS_PER_INPUT * len(self.system.B))
        return Budget(limit, limit)

    def _on(self, compression: Compression[DenseGramians], task: Task[Result], budget: Budget) -> Result:
        """The result on the first projection that is accurate enough for it. Raises `NotAcceptedError`."""
        cheap = min(_CHEAP_ENTRIES // self.system.order, _PATIENCE // 2, *budget)
        compression.refine(AMPLE, Budget(cheap, cheap))
        has_dense_way = self._is_auto and self.name == 'compressed' and may_be_dense(self.system)
        goal, tried = FIRST_ACCURACY, None
        while True:
            stop, gramians = refined(compression, goal, budget)
            if gramians is None or gramians.accuracy > NEEDED:
                is_lost = stop is Stop.ROUNDING and not has_dense_way
                raise self._lost_in_rounding() if is_lost else NotAcceptedError()
            if gramians is not tried:
                result, error = task(gramians)
                tried, error = gramians, min(error, 1.0)
            wanted = wanted_accuracy(error, is_cheap=self.system.order <= DENSE_FALLBACK)
            match verdict(gramians, stop, error, wanted, has_dense_way):
                case Verdict.ACCEPT:
                    return result
                case Verdict.REJECT:
                    raise NotAcceptedError
            goal = max(wanted, LARGEST_LEAP * gramians.accuracy)

    def sketch(self, order: int) -> DenseGramians:
        """A compression of bounded size, good enough to start the `direct` iteration at this order."""
        size, gramians = max(_PATIENCE, 4 * order + 4 * len(self.system.B)), None
        for compression in self._for_direct():
            for goal in (1e-6, 1e-8, 1e-10, ROUNDING):
                stop, gramians = refined(compression, goal, Budget(size, size))
                if gramians is None or stop is Stop.EXHAUSTED and gramians.accuracy > goal:
                    break
                values = gramians.hankel.values
                resolves_order = len(values) > order and values[order] > 10 * goal * values[0]
                if stop is not Stop.ACCURATE or resolves_order:
                    return gramians
        if gramians is None:
            raise self._not_compressible()
        return gramians

    def factor(self, observability: bool) -> VectorArray:
        """A low-rank factor of P or of Q, in the model's space."""
        with self._explained():
            if self.name == 'dense' or self._is_auto and may_be_dense(self.system):
                dense = self._dense
                return dense.system.lift.tests(dense.R) if observability else dense.system.lift.states(dense.L)
            if isinstance(self.excitation, BandExcitation):
                Z = band_factor(self.system, self.excitation, observability)
            else:
                Z = (observability_factor if observability else controllability_factor)(self.system, self._impulse.span)
            return self.system.to_model(Z, dual=observability)

    @cached_property
    def _dense(self) -> DenseGramians:
        content = self.excitation.content
        small = dense_form(self.system, content.rate)
        if content.steady_inputs or content.interval is not None and not content.interval.finite:
            check_decay(small)
        return self.excitation.answer(small.with_steady_states(content.steady_inputs))

    @property
    def _impulse(self) -> Impulse:
        if not isinstance(self.excitation, Impulse):
            raise TypeError('Only an impulse response can be computed at full order.')
        return self.excitation

    @cached_property
    def _direct(self) -> DirectGramians:
        backing = Backing(self.with_small, lambda task: self._on(self._krylov, task, self._budget()),
                          self._direct_rounding)
        return direct_gramians(self.system, self._impulse.span, backing, lambda: self._lyapunov)

    def _for_direct(self) -> list[Compression[DenseGramians]]:
        """Where `direct` gets a small model from. A Lyapunov factor is of no use where rounding spoils it."""
        both = [self._lyapunov_compression, self._krylov]
        return both[::-1] if self._direct_rounding > AMPLE else both

    def _probe(self) -> DenseGramians | None:
        _, gramians = refined(self._krylov, FIRST_ACCURACY, _PROBE)
        return gramians

    @cached_property
    def _direct_rounding(self) -> float:
        """The relative error that rounding may cause at full order."""
        system, interval = self.system, self._impulse.span
        if system.geometry.dissipative or not system.is_flat:  # then no error grows
            bound = system.pencil.rounding * interval.t2
            bound += system.structure.rounding * interval.t2**2 if system.structure else 0
            is_checked_by_residual = not interval.finite and not system.structure  # that of ADI
            if bound <= AMPLE or is_checked_by_residual:
                return bound if interval.finite else 0.0
        with suppress(*BREAKDOWNS):
            if (probe := self._probe()) is not None:
                return _DIRECT_ROUNDING * probe.distance(probe.perturbed(0).system).relative
        return 0.0

    @cached_property
    def _lyapunov(self) -> LyapunovFactor:
        """The Gramian of e^{−αt} x(t) on [0, ∞). Its range holds x on the interval, also if x does not decay."""
        alpha, interval = 0.0, self._impulse.span
        if interval.finite:
            probe = self._probe()
            alpha = (2 + (1.2 * probe.growth() if probe is not None else 0)) / interval.t2
        return LyapunovFactor(self.system.pencil, self.system.B, self.system.solvers.lyapunov, alpha)

    @cached_property
    def _lyapunov_compression(self) -> Compression[DenseGramians]:
        return Compression(self.system, self.excitation, lambda system, _: LyapunovSubspace(system, self._lyapunov))

    def _not_compressible(self) -> AccuracyError:
        other = ''
        if self.system.order <= DENSE_FALLBACK:
            other = ", or use strategy='dense'"
        elif self._may_be_direct:
            other = ", or insist with strategy='direct', which is slow, and on which the iterations need no compression"
        return AccuracyError(f'The model does not compress on {self.excitation}: {self._krylov.size} vectors leave an '
                             f'error of {self._krylov.accuracy:.1e}. {self.excitation.advice}{other}.')

    def _lost_in_rounding(self) -> AccuracyError:
        return AccuracyError(f'On {self.excitation}, the outputs are so small against the states that they are lost in '
                             'rounding. Either the response has not yet arrived at the outputs, or their terms cancel. '
                             'Choose a longer interval, or other outputs.')

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Give failures their real cause."""
        try:
            with (one_blas_thread(), np.errstate(under='ignore', over='ignore', invalid='ignore'),
                  counting_factorizations(self.excitation.advice)):
                yield
        except (LyapunovError, OverflowError) as error:
            interval = self.excitation.interval
            if interval is not None and not interval.finite:  # raises if it finds an unstable pole
                self._krylov.refine(AMPLE, Budget(100, 100))
            if isinstance(error, LyapunovError):
                raise
            raise ValueError(f'The response of the model grows so fast that it overflows on {self.excitation}. Choose '
                             'a shorter interval, or stabilize the model.') from None
