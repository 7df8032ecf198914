"""What all reductors share: their arguments, the choice of the order, and the way from a projection to a model."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._input_count import check_model_inputs
from pymor_lqo.core._checks import MatrixLike, as_count, as_positive
from pymor_lqo.core._intervals import ALL_TIME, Band
from pymor_lqo.core._runtime import counting_factorizations, warn
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians._interface import AnyGramians
from pymor_lqo.gramians._strategy import Strategy
from pymor_lqo.gramians._uncertainty import SURPRISING_RATIO
from pymor_lqo.gramians.excitations._excitation import Excitation
from pymor_lqo.linalg.small._poles import UnstableError, is_stable
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._reduction import Reduction
from pymor_lqo.models._weights import Weights, warn_of_true_error
from pymor_lqo.reductors._finishing import finished
from pymor_lqo.reductors._orders import Target, lowest_order
from pymor_lqo.reductors._outcome import Outcome
from pymor_lqo.reductors._refitting import stabilized, with_steady_state
from pymor_lqo.reductors._state import ReductorState
from pymor_lqo.reductors._subject import Subject

_IGNORED = 0.1  # Trade-off: a smaller error of the response to the initial state is not worth a warning.


class Reductor(ReductorState):
    """The base of all reductors at one parameter value.

    Attributes
    ----------
    fom
        The full-order model.
    interval, band
        The interval `(t1, t2)` or the band `(w1, w2)`. The other one is `None`.
    mu
        The parameter values.
    weights
        The :class:`Weights`, or `None`.
    V, W
        The bases of the latest reduced model, or `None` before the first.
    report
        The :class:`Report` on it, or `None` before the first.
    """

    _WORK = '_reduction', '_strategy'

    def __init__(self, subject: Subject, excitation: Excitation, strategy: str = 'auto', shift_origin: bool = True,
                 weights: Weights | None = None, *, stable: bool = False, band: Band | None = None) -> None:
        super().__init__(subject, excitation, weights, band)
        self.mu, self.strategy, self.shift_origin = subject.mu, strategy, shift_origin
        self.steady_state = bool(excitation.steady_inputs)
        self._stable = bool(stable) and excitation.domain != ALL_TIME  # On all time, a model with an error is stable.
        self._W: Callable[[], VectorArray | None] | VectorArray | None = None
        with self._working():
            self._delay = self._strategy.excitation.delay * bool(shift_origin)

    @cached_property
    def _reduction(self) -> Reduction:
        return Reduction(self._model, self.mu, self._excitation, self.weights)

    @cached_property
    def _strategy(self) -> Strategy:
        check_model_inputs(self._model.lti, self.mu, self.strategy)
        return Strategy(self._reduction.system, self._excitation, self.strategy)

    @property
    def W(self) -> VectorArray | None:
        with self._working():
            return self._W() if callable(self._W) else self._W

    def reconstruct(self, u: VectorArray | np.ndarray, input: MatrixLike = None) -> VectorArray:
        """Return the full-order states V u for reduced states `u`, such as those from `rom.solve`.

        `u` may also be a NumPy array: one state, or one column for each. With a singular E, algebraic states may depend
        on the input directly. States from `rom.solve` know their input. For others, `input` gives its values, with one
        row for each input and one column for each state.
        """
        with self._working():
            return self._reduction.reconstruct(self._basis(), self._order, u, input)

    def __getstate__(self) -> dict[str, object]:
        with self._lock:
            return {**super().__getstate__(), '_W': self.W}

    def __repr__(self) -> str:
        return f'{type(self).__name__}({self.fom!r}, {self._where}, strategy={self.strategy!r})'

    @contextmanager
    def _reducing(self) -> Iterator[None]:
        """What surrounds each `reduce`."""
        with self._working(), counting_factorizations(self._strategy.excitation.advice):
            try:
                yield
            except UnstableError as error:
                if not self.steady_state:
                    raise
                raise ValueError(f'The model has no steady state: it has a pole at {error.pole:.4g}, so it is '
                                 'unstable, undamped or integrating. Leave steady_state out.') from None

    def _made(self, gramians: AnyGramians, method: Callable[[AnyGramians], Outcome]) -> Outcome:
        """Run a projection method where it does best: for t1 > 0, with the time origin moved, or else on [0, t2]."""
        if self._delay:
            return replace(method(gramians.shifted()), delay=self._delay)
        if not (self.shift_origin and gramians.interval.t1):
            return method(gramians)
        outcome = method(gramians.from_zero())
        return replace(outcome, gramians=gramians, distance=gramians.distance_or_inf(outcome.projection.rom))

    def _constrained(self, outcome: Outcome, *others: Callable[[], Outcome]) -> Outcome:
        """Impose the steady state or the stability that was asked for.

        One of the `others` may suffer less from that.
        """
        if not (self.steady_state or self._stable) or not isinstance(outcome.gramians, DenseGramians):
            return outcome
        constrain = with_steady_state if self.steady_state else stabilized
        return constrain(outcome.gramians, [outcome, *(other() for other in others)])

    @property
    def _least_order(self) -> int:
        return self._reduction.independent_inputs if self.steady_state else 1

    def _check_order(self, r: object, **targets: float | None) -> int | None:
        for name, target in targets.items():
            if target is not None:
                as_positive(target, name)
        if r is None:
            if all(target is None for target in targets.values()):
                raise ValueError(f"Give the order r, or {' or '.join(targets)} to choose the order by the error.")
            return None
        order = as_count(r, 'The order r')
        if order > self._model.order:
            raise ValueError(f'The order r = {order} is above that of the model. Choose r from 1 to '
                             f'{self._model.order}.')
        if order < self._least_order:
            raise ValueError(f'The order r = {order} is too low for steady_state=True, which takes one state for each '
                             f'independent input. Choose r of at least {self._least_order}.')
        return order

    def _target(self, max_error: float | None, tol: float | None = None) -> Target:
        return Target(max_error, tol, self._excitation.share)

    def _smallest(self, attempt: Callable[[int], Outcome], cap: int | None, target: Target, first: int = 1) -> Outcome:
        """The outcome of the lowest order that meets the target, searching from the order `first`."""
        def excess(outcome: Outcome) -> float:
            return target.excess(outcome.distance)

        search = lowest_order(attempt, excess, range(self._least_order, (cap or self._model.order) + 1), first,
                              self._finished)
        if search.is_met:
            return search.outcome
        best, whole = search.outcome, target._replace(share=1.0)
        # The search keeps a margin for peaks that it does not see. The final error has them, and needs none.
        if whole.excess(best.distance) <= 1 and whole.excess((best := self._finished(best)).distance) <= 1:
            return best
        raise target.missed(best, self._remedy(best, cap if search.order == cap else None))

    def _remedy(self, best: Outcome, cap: int | None) -> str:
        if cap:
            return f'Raise the cap r = {cap} or the target.'
        if self._stable and isinstance(best.gramians, DenseGramians) and not is_stable(best.gramians.system.A):
            return 'The model does not decay, which a stable one cannot follow. Raise the target, or give stable=False.'
        return 'Rounding errors allow no less; raise the target, or omit frequencies or times with tiny outputs.'

    def _finished(self, outcome: Outcome) -> Outcome:
        if outcome.failure:
            raise ValueError(outcome.failure)
        with np.errstate(all='ignore'):
            return finished(outcome)

    def _publish(self, outcome: Outcome) -> LQOModel:
        """Warn about a finished outcome, set `V`, `W` and `report`, and return the model."""
        projection, gramians, error = outcome.projection, outcome.gramians, outcome.distance.relative
        rom, accuracy, initial_error = projection.rom, gramians.accuracy, None
        for note in outcome.notes:
            warn(note)
        if not outcome.converged:
            warn(f'{type(self).__name__} did not converge: {outcome.reason}. It returns its best iterate, with '
                 f'relative error {error:.3e}. Try a larger maxit or another order.')
        with np.errstate(all='ignore'):
            advanced = rom.advanced(outcome.delay) if math.isfinite(error) else rom
            if math.isfinite(error) and self._reduction.has_initial_state:
                initial_error = self._excitation.initial_error(gramians, advanced)
        report = self._report(
            gramians, advanced, outcome.distance, converged=outcome.converged,
            reason=outcome.reason, stable=is_stable(rom.A), order=rom.order, history=outcome.history,
            iterations=None if outcome.history is None else len(outcome.history), initial_state_error=initial_error,
            strategy=self._strategy.name, solver=self._strategy.solver, compressed_order=accuracy.size,
            compression_error=accuracy.error if accuracy.size else None)
        if self.weights is None and (initial_error or 0) > max(_IGNORED, SURPRISING_RATIO * error):
            warn(f'The initial state is all but ignored: the response to it has relative error {initial_error:.2g}, '
                 'since the norm counts each input as white noise of size 1. Give your loads with inputs=, or say how '
                 'large they are with weights=Weights.for_input(fom, input).')
        model = self._reduction.model_of(rom)
        warn_of_true_error(self.weights, self._model, model, self.mu, error, self._excitation.domain)
        return self._published(model, report, V=projection.V(), _W=projection.W)
