"""The reductors that run the fixed-point iteration: how they start it, and how they choose the order."""

from collections.abc import Callable
from dataclasses import replace

from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._checks import as_count, as_positive
from pymor_lqo.core._intervals import ALL_TIME, IntervalLike
from pymor_lqo.core._parameters import MuLike, parse_mu
from pymor_lqo.core._runtime import logger
from pymor_lqo.gramians._interface import Gramians
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._reduction import in_time
from pymor_lqo.models._weights import Weights
from pymor_lqo.reductors._balancing import balanced_truncation
from pymor_lqo.reductors._base import Reductor, default_interval
from pymor_lqo.reductors._finishing import delayed
from pymor_lqo.reductors._orders import lowest_order
from pymor_lqo.reductors._outcome import Outcome
from pymor_lqo.reductors._tlhnoia import Settings, tlhnoia
from pymor_lqo.systems._small_system import SmallSystem

_BEGAN_AGAIN = 'The initial model led to no usable iterate, so the iteration began again from balanced truncation.'


class IterativeReductor(Reductor):
    """The base of the reductors that improve on a first model."""

    def reduce(self, r: int | LQOModel | None = None, tol: float = 1e-6, maxit: int = 200, *,
               max_error: float | None = None, callback: Callable[[LQOModel], object] | None = None,
               accelerate: bool = True) -> LQOModel:
        """Reduce by the fixed-point iteration. If it does not converge, warn and return the best iterate.

        Parameters
        ----------
        r
            The order, to start from balanced truncation, or an :class:`LQOModel` to start from. With `max_error`, the
            largest order allowed.
        tol
            Stop when no pole moves by more than this, relative to its size or to 1/t2, whichever is larger.
        maxit
            The most iterations.
        max_error
            Choose the lowest order with ‖H − Ĥ‖ ≤ `max_error` · ‖H‖, in the H2 norm on the interval or the
            band. With `inputs`, it bounds the error of the outputs instead.
        callback
            Called with each iterate as an :class:`LQOModel`.
        accelerate
            Whether to blend the latest iterates by Anderson's method. `False` gives the paper's plain iteration.

        Returns
        -------
        rom
            The reduced :class:`LQOModel`.

        Raises
        ------
        AccuracyError
            If no order meets `max_error`.
        """
        return self._reduce(self._iterated, r, tol, maxit, max_error, callback, bool(accelerate))

    def _reduce(self, method: Callable[[int, SmallSystem | None, Settings], Outcome], r: int | LQOModel | None,
                tol: float, maxit: int, max_error: float | None, callback: Callable[[LQOModel], object] | None,
                accelerate: bool) -> LQOModel:
        settings = Settings(as_positive(tol, 'tol', or_zero=True), as_count(maxit, 'maxit'), accelerate,
                            self._excitation.stopping)
        if callback is not None:
            if not callable(callback):
                raise TypeError(f'callback must be a function of one LQOModel, but is {callback!r}.')
            settings = replace(settings, observe=lambda rom: callback(self._as_model(rom)))
        with self._reducing():
            start = None
            if hasattr(r, 'solution_space'):
                if max_error is not None:
                    raise ValueError('max_error chooses the order, so it cannot go with an initial model. Give one '
                                     'only.')
                start = self._initial(r)
            order = self._check_order(r if start is None else start.order, max_error=max_error)
            if max_error is None:
                return self._publish(self._finished(method(order or 0, start, settings)))
            if not order:
                self._strategy.grow_for(lambda gramians: max_error)
            first, target = self._first_order(order, max_error), self._target(max_error)
            return self._publish(self._smallest(lambda k: method(k, None, settings), order, target, first))

    def _first_order(self, cap: int | None, max_error: float) -> int:
        """The lowest at which the iteration could meet the target, judged by balanced truncation, which is cheap."""
        within_reach = self._target(max(self._excitation.iteration_gain * max_error, CANCELLED))
        orders = range(self._least_order, (cap or self.fom.order) + 1)
        return lowest_order(self._start, lambda outcome: within_reach.excess(outcome.distance), orders).order

    def _initial(self, model: object) -> SmallSystem:
        fom = self.fom
        if not isinstance(model, LQOModel):
            raise TypeError(f'The initial model must be an LQOModel, but is {type(model).__name__}. Make one with '
                            'LQOModel.from_lti(model, M), or give an order.')
        if (model.dim_input, model.dim_output) != (fom.dim_input, fom.dim_output) or model.order > fom.order:
            raise ValueError(f'The initial model has order {model.order}, {model.dim_input} inputs and '
                             f'{model.dim_output} outputs, but must have {fom.dim_input} inputs, {fom.dim_output} '
                             f'outputs and an order of at most {fom.order}. Give a model that fits, or an order.')
        return self._reduction.small_of(model, parse_mu(model, self.mu)).advanced(self._delay)

    def _as_model(self, rom: SmallSystem) -> LQOModel:
        if self._delay:
            rom, _ = delayed(rom, self._delay)
        return self._reduction.model_of(rom)

    def _balanced(self, gramians: Gramians, r: int) -> Outcome:
        """Balanced truncation: of the dense or compressed model, or of a sketch for the `direct` strategy."""
        return self._made(self._strategy.sketch(gramians, r), lambda working: balanced_truncation(working, r))

    def _run(self, task: Callable[[Gramians], tuple[Outcome, float]]) -> Outcome:
        """Poles are mirrored and outputs fitted again on a small model, which `direct` otherwise does without."""
        return self._strategy.with_small(task) if self._stable else self._strategy.with_cross(task)

    def _start(self, r: int) -> Outcome:
        def task(gramians: Gramians) -> tuple[Outcome, float]:
            outcome = self._constrained(self._balanced(gramians, r))
            return outcome, outcome.distance.relative / 2  # This leaves room for the iteration to do better.

        return self._run(task)

    def _iterate_on(self, gramians: Gramians, r: int, start: SmallSystem | None, settings: Settings) -> Outcome:
        def iterate(working: Gramians) -> Outcome:
            if start is not None and (outcome := tlhnoia(working, start, settings)):
                return outcome
            balanced = self._balanced(gramians, r)
            is_exact = balanced.distance.relative <= CANCELLED and balanced.gramians.accuracy.error <= 100 * CANCELLED
            outcome = None if is_exact else tlhnoia(working, balanced.projection.rom, settings, balanced.projection)
            if outcome is None:
                outcome = replace(balanced, reason='balanced truncation is already exact', history=())
            notes = balanced.notes if start is None else (*balanced.notes, _BEGAN_AGAIN)
            return replace(outcome, notes=notes)

        outcome = self._made(gramians, iterate)
        logger.info(f'Iteration at order {r}: {outcome.reason}')
        return outcome

    def _iterated(self, r: int, start: SmallSystem | None, settings: Settings) -> Outcome:
        def task(gramians: Gramians) -> tuple[Outcome, float]:
            iterated = self._iterate_on(gramians, r, start, settings)
            outcome = self._constrained(iterated, lambda: self._balanced(gramians, r))
            return outcome, outcome.distance.relative

        self._strategy.grow_for(lambda gramians: self._balanced(gramians, r).distance.relative / 2)
        return self._run(task)


class TLHNOIAReductor(IterativeReductor):
    """The time-limited H2 near-optimal iterative algorithm.

    It projects again and again on the cross Gramians of the model with the latest reduced model: for E = I and over
    [t1, t2],

        V = P̃ = ∫ e^{At} B B̂ᵀ e^{Âᵀt} dt,    W = Ỹ + 2Z̃ = ∫ e^{Aᵀt} (Cᵀ Ĉ + 2 Σ Mᵢ P̃ M̂ᵢ) e^{Ât} dt.

    A fixed point meets three of the four optimality conditions approximately; :class:`TLH2OptimalReductor` meets all.
    The model need not be stable, and the reduced model need not be either.

    Parameters
    ----------
    fom
        The full-order :class:`LQOModel`.
    interval
        `(t1, t2)`, or `t2` for `(0, t2)`. The default is `(0, fom.T)`, or with a warning [0, ∞) if there is no `T`.
    mu
        Parameter values.
    strategy
        `'auto'`, `'dense'`, `'compressed'` or `'direct'`.
    shift_origin
        For t1 > 0, whether to move the time origin to t1, which gives better models than the formulas above.
    weights
        The :class:`Weights` of the inputs and outputs.
    inputs
        A list of load cases to reduce for, in place of an impulse. Each is what `fom.output` takes as its input, or a
        pair `(times, samples)`. The error is then the true one: the largest |y − ŷ| / max |y| over the cases, the
        outputs and the interval.
    steady_state
        Whether constant inputs must give the exact steady outputs. The reduced model is then stable.
    stable
        Whether to mirror unstable poles of the result and fit its outputs again, as a control loop needs.

    References
    ----------
    Zulfiqar, Xiao, Song, Uddin and Sreeram, arXiv:2408.05965, Algorithm 1.
    """

    def __init__(self, fom: LQOModel, interval: IntervalLike = None, mu: MuLike = None, *, strategy: str = 'auto',
                 shift_origin: bool = True, weights: Weights | None = None, inputs: object = None,
                 steady_state: bool = False, stable: bool = False) -> None:
        excitation = in_time(fom, default_interval(fom, interval, inputs), weights, inputs, steady_state)
        super().__init__(fom, excitation, mu, strategy, shift_origin, weights, stable=stable)


class HOMORAReductor(IterativeReductor):
    """The H2-optimal iteration on [0, ∞) for stable models with quadratic outputs, also known as LQO-TSIA.

    It is :class:`TLHNOIAReductor`, whose parameters but `inputs` it shares, with V and W that solve

        A V + E V Âᵀ + B B̂ᵀ = 0,    Aᵀ W + Eᵀ W Â + Cᵀ Ĉ + 2 Σ Mᵢ V M̂ᵢ = 0.

    A fixed point meets all four optimality conditions. Unstable poles are mirrored on the way; the result is stable.

    References
    ----------
    Reiter, Pontes Duff, Gosea and Gugercin, as stated by Zulfiqar, Xiao, Song, Uddin and Sreeram, arXiv:2408.05965,
    Section 2.1.
    """

    def __init__(self, fom: LQOModel, mu: MuLike = None, *, strategy: str = 'auto',
                 weights: Weights | None = None, steady_state: bool = False) -> None:
        super().__init__(fom, in_time(fom, ALL_TIME, weights, None, steady_state), mu, strategy, weights=weights)
