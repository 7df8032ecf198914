"""The choice between dense matrices, a compression and work at full order, and the fallbacks between them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._compression import UNLIMITED, Budget, Compression
from pymor_lqo.compression._input_count import check_input_count
from pymor_lqo.core._checks import check_choice
from pymor_lqo.core._intervals import Band, Domain
from pymor_lqo.core._limits import DENSE_FALLBACK
from pymor_lqo.core._runtime import counting_factorizations, logger
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.gramians._acceptance import (
    AMPLE_ACCURACY,
    VECTORS_BEFORE_FORECAST,
    VECTORS_PER_INPUT,
    LostInRoundingError,
    NotAcceptedError,
    Result,
    Task,
    accepted,
    costly_budget,
)
from pymor_lqo.gramians._band_factors import band_factor
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians._interface import Gramians
from pymor_lqo.gramians.direct._direct import Direct
from pymor_lqo.gramians.direct._lyapunov import LyapunovError
from pymor_lqo.gramians.excitations._band import BandExcitation
from pymor_lqo.gramians.excitations._excitation import Excitation
from pymor_lqo.gramians.excitations._impulse import Impulse
from pymor_lqo.systems._dense_form import dense_form, may_be_dense
from pymor_lqo.systems._rounding_errors import check_decay
from pymor_lqo.systems._system import FIRST_SHIFT, System

STRATEGIES = ('auto', 'dense', 'compressed', 'direct')
_NOT_DIRECT = ("strategy='direct' solves the equations of an impulse response, so it goes neither with inputs, nor "
               "with a band, nor with steady_state. Use strategy='auto'.")


def excitation_on(domain: Domain, steady_inputs: int = 0) -> Excitation:
    """The one whose Gramians give the H2 norm there."""
    return BandExcitation(domain) if isinstance(domain, Band) else Impulse(domain, steady_inputs)


class Strategy:
    """The Gramians of one system under one excitation, in the way that `name` tells. It keeps its work.

    A task takes Gramians, and returns its result and the relative error that a compression must be small against.
    """

    def __init__(self, system: System, excitation: Excitation, name: str = 'auto') -> None:
        check_choice(name, 'strategy', STRATEGIES)
        if not system.B.norm().any():
            raise ValueError('B is zero, so the model has no response, and there is nothing to reduce. Check B.')
        self.system, self.excitation = system, excitation.on(system)
        self._may_be_direct = excitation.direct_interval is not None
        if name == 'direct' and not self._may_be_direct:
            raise ValueError(_NOT_DIRECT)
        self._is_auto = name == 'auto'
        self.name = self._first_choice() if self._is_auto else name
        if self.name != 'dense':
            check_input_count(system)
        self._krylov = Compression(system, self.excitation)

    def _first_choice(self) -> str:
        system = self.system
        if self._may_be_direct and (system.solvers.lyapunov is not None or system.solvers.sylvester is not None):
            return 'direct'
        is_small = system.order <= max(self.excitation.dense_order, VECTORS_PER_INPUT * len(system.B))
        return 'dense' if is_small and may_be_dense(system) else 'compressed'

    @property
    def solver(self) -> str | None:
        """The name of what has solved with sE − A."""
        return None if self.name == 'dense' else self.system.pencil.traits.solver

    def with_cross(self, task: Callable[[Gramians], tuple[Result, float]]) -> Result:
        """Run a task that needs cross Gramians only, and so can run at full order."""
        with self._explained():
            if self.name == 'compressed':
                with self._or_fall_back():
                    return self._on_krylov(task)
            result, _ = task(self._dense if self.name == 'dense' else self._direct.gramians)
            return result

    def with_small(self, task: Task[Result]) -> Result:
        """Run a task on the model in dense form, or on ever better compressions of it."""
        with self._explained():
            if self.name == 'compressed':
                with self._or_fall_back():
                    return self._on_krylov(task)
            if self.name == 'direct':
                return self._direct.with_small(task, is_last_resort=self._is_auto)
            result, _ = task(self._dense)
            return result

    def grow_for(self, error: Callable[[DenseGramians], float]) -> None:
        """Grow a compression for the error that is expected, so that a costly task is not repeated on each round."""
        if self.name == 'compressed':
            with self._explained(), self._or_fall_back():
                self._on_krylov(lambda gramians: (None, error(gramians)))

    def sketch(self, gramians: Gramians, order: int) -> DenseGramians:
        """The Gramians of a small model that is good enough to start an iteration at this order."""
        return gramians if isinstance(gramians, DenseGramians) else self._direct.sketch(order)

    @contextmanager
    def _or_fall_back(self) -> Iterator[None]:
        """Let `auto` change the strategy if the work inside does not accept its compression."""
        try:
            yield
        except NotAcceptedError:
            if not self._is_auto or not (may_be_dense(self.system) or self._may_be_direct):
                raise
            self.name = 'dense' if may_be_dense(self.system) else 'direct'
            self._krylov = Compression(self.system, self.excitation)
            logger.info(f'The compression falls short; falling back to the {self.name} strategy')

    def _on_krylov(self, task: Task[Result]) -> Result:
        if not self._is_auto:
            return accepted(self._krylov, task, UNLIMITED)
        try:
            return accepted(self._krylov, task, self._budget(), may_be_dense(self.system))
        except NotAcceptedError:
            # The error of a basis for waves stays large until it has all their modes, so a forecast may be wrong.
            if may_be_dense(self.system) or not self._may_be_direct or not (budget := costly_budget(self.system)):
                raise
        return accepted(self._krylov, task, budget)

    def _budget(self) -> Budget:
        """Return how many vectors a compression may take before another strategy would be cheaper."""
        system = self.system
        patience = max(VECTORS_BEFORE_FORECAST, VECTORS_PER_INPUT * len(system.B))
        if not system.pencil.traits.are_ours:  # Other backends may lack the complex shifts that `direct` needs.
            patience *= 3
        if may_be_dense(system):
            # A third of the states costs a small share of the dense strategy. Loads and bands nearly always compress.
            limit = min(3 * patience, system.order // 3) if self._may_be_direct else 2 * system.order // 3
            return Budget(limit, limit)
        return Budget(patience, 3 * patience) if self._may_be_direct else Budget(3 * patience)

    def factor(self, observability: bool) -> VectorArray:
        """A low-rank factor of P or of Q, in the model's space."""
        with self._explained():
            if self.name == 'dense' or self._is_auto and may_be_dense(self.system):
                dense = self._dense
                return dense.system.lift.tests(dense.R) if observability else dense.system.lift.states(dense.L)
            if isinstance(domain := self.excitation.domain, Band):
                return self.system.to_model(band_factor(self.system, domain, observability), dual=observability)
            return self.system.to_model(self._direct.factor(observability), dual=observability)

    @cached_property
    def _dense(self) -> DenseGramians:
        content = self.excitation.spectral_content
        small = dense_form(self.system, content.rate)
        if content.steady_inputs or content.interval is not None and not content.interval.finite:
            check_decay(small)
        return self.excitation.answer(small.with_steady_states(content.steady_inputs))

    @cached_property
    def _direct(self) -> Direct:
        if (interval := self.excitation.direct_interval) is None:
            raise ValueError(_NOT_DIRECT)
        if self.system.flattened:  # pyMOR's matrix equations need A and E.
            self.system = self.system.flattened()
        self.system.verify(FIRST_SHIFT * interval.rate)
        return Direct(self.system, self.excitation, interval, self._budget(), self.with_small)

    def _refusal(self, error: NotAcceptedError) -> AccuracyError:
        other = ''
        if self.system.order <= DENSE_FALLBACK:
            other = ", or use strategy='dense'"
        elif self._may_be_direct:
            other = ", or insist with strategy='direct', which is slow, and on which the iterations need no compression"
        return AccuracyError(f'The model does not compress on {self.excitation}: {error.accuracy.size or 0} vectors '
                             f'leave an error of {error.accuracy.error:.1e}. {self.excitation.advice}{other}.')

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Give failures their real cause."""
        try:
            with (one_blas_thread(), np.errstate(under='ignore', over='ignore', invalid='ignore'),
                  counting_factorizations(self.excitation.advice)):
                yield
        except NotAcceptedError as error:
            raise self._refusal(error) from None
        except LostInRoundingError:
            raise AccuracyError(f'On {self.excitation}, the outputs are so small against the states that they are lost '
                                'in rounding. Either the response has not yet arrived at the outputs, or their terms '
                                'cancel. Choose a longer interval, or other outputs.') from None
        except (LyapunovError, OverflowError) as error:
            interval = self.excitation.spectral_content.interval
            if interval is not None and not interval.finite:  # The compression raises if it finds an unstable pole.
                self._krylov.refine(AMPLE_ACCURACY, Budget(100, 100))
            if isinstance(error, LyapunovError):
                raise
            raise ValueError(f'The response of the model grows so fast that it overflows on {self.excitation}. Choose '
                             'a shorter interval, or stabilize the model.') from None
