"""The reductors that run the fixed-point iteration: how they start it, and how they choose the order."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel

from pymor_lqo.core._arithmetic import CANCELLED, HALF_DIGITS, LEFT_OVER
from pymor_lqo.core._checks import as_array, as_count, as_positive
from pymor_lqo.core._intervals import ALL_TIME, IntervalLike
from pymor_lqo.core._parameters import MuLike, parse_mu
from pymor_lqo.core._runtime import logger
from pymor_lqo.gramians._interface import Gramians
from pymor_lqo.linalg.small._poles import pole_change
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._weights import Weights
from pymor_lqo.reductors._balancing import balanced_truncation
from pymor_lqo.reductors._base import Reductor
from pymor_lqo.reductors._finishing import delayed
from pymor_lqo.reductors._orders import lowest_order
from pymor_lqo.reductors._outcome import Outcome
from pymor_lqo.reductors._subject import Subject
from pymor_lqo.reductors._tlhnoia import Settings, tlhnoia
from pymor_lqo.systems._small_system import SmallSystem

_BEGAN_AGAIN = 'The initial model led to no usable iterate, so the iteration began again from balanced truncation.'
_LEAST_DAMPING = 1e-3  # Trade-off: a first pole with this damping ratio has a norm, and lies nearly where it is wanted.
_INSTEAD = {  # pyMOR's iterations take these.
    'projection': 'Leave it out: V is always orthonormal, with Wᵀ E V = I',
    'conv_crit': "Leave it out: tol bounds the change of the poles, as with conv_crit='sigma'",
    'compute_errors': 'Leave it out: the final error is in report.error, and callback= gets each iterate',
    'num_prev': 'Leave it out: the poles are compared with those of the last iterate',
    'force_sigma_in_rhp': 'Leave it out: poles that grow too fast are always mirrored',
}

Start: TypeAlias = Any  # An order, a model, an array of shifts, or `None`.


def refuse_options(options: Mapping[str, object]) -> None:
    for name in options:
        raise TypeError(f"reduce takes no argument {name!r}. {_INSTEAD.get(name, 'Check its spelling')}.")


def _with_mirrored(shifts: object) -> np.ndarray:
    """Return a real matrix whose poles are the mirror images of the shifts, in the open left half-plane."""
    given = np.asarray(shifts)
    points = as_array(given.real, 'The shifts') + 1j * as_array(given.imag, 'The shifts')
    if not points.any() or pole_change(points, points.conj(), LEFT_OVER * np.abs(points).max()) > HALF_DIGITS:
        raise ValueError('The shifts must not all be zero, and each complex one needs its conjugate, since the reduced '
                         'model is real. Add the conjugates, or give an order.')
    sizes = np.maximum(np.abs(points), np.abs(points[points != 0]).min())
    decays = np.maximum(np.abs(points.real), _LEAST_DAMPING * sizes)
    turns = points.imag * (np.abs(points.imag) > HALF_DIGITS * sizes)
    return spla.block_diag(*([[-a, w], [-w, -a]] if w else -a for a, w in zip(decays, turns, strict=True) if w >= 0))


class IterativeReductor(Reductor):
    """The base of the reductors that improve on a first model."""

    def reduce(self, r: Start = None, tol: float = 1e-6, maxit: int = 200, *,
               max_error: float | None = None, callback: Callable[[LQOModel], object] | None = None,
               accelerate: bool = True, **others: object) -> LQOModel:
        """Reduce by the fixed-point iteration. If it does not converge, warn and return the best iterate.

        Parameters
        ----------
        r
            The order, to start from balanced truncation; a model to start from; or a 1-D array of interpolation points,
            with their conjugates, whose mirror images are the first poles. With `max_error`, the largest order allowed.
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
        refuse_options(others)
        return self._reduce(self._iterated, r, tol, maxit, max_error, callback, bool(accelerate))

    def _reduce(self, method: Callable[[int, SmallSystem | None, Settings], Outcome], r: Start,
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
            if hasattr(r, 'solution_space') or np.ndim(r) == 1:
                if max_error is not None:
                    raise ValueError('max_error chooses the order, so it cannot go with an initial model. Give one '
                                     'only.')
                start = self._interpolating(r) if np.ndim(r) == 1 else self._initial(r)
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
        orders = range(self._least_order, (cap or self._model.order) + 1)
        return lowest_order(self._start, lambda outcome: within_reach.excess(outcome.distance), orders).order

    def _initial(self, model: object) -> SmallSystem:
        fom = self._model
        if isinstance(model, LTIModel) and not fom._forms.quadratic_count:
            model = LQOModel(model)
        if not isinstance(model, LQOModel):
            raise TypeError(f'The initial model must be an LQOModel, but is {type(model).__name__}. Make one with '
                            'LQOModel.from_lti(model, M), or give an order.')
        if load := model._workspaces.load_at(self.mu):
            model = LQOModel(load.lti, model._forms)
        if (model.dim_input, model.dim_output) != (fom.dim_input, fom.dim_output) or model.order > fom.order:
            raise ValueError(f'The initial model has order {model.order}, {model.dim_input} inputs and '
                             f'{model.dim_output} outputs, but must have {fom.dim_input} inputs, {fom.dim_output} '
                             f'outputs and an order of at most {fom.order}. Give a model that fits, or an order.')
        return self._reduction.small_of(model, parse_mu(model._workspaces, self.mu)).advanced(self._delay)

    def _interpolating(self, shifts: object) -> SmallSystem:
        """Return a system with poles at the mirrored shifts, and with the outputs that fit its responses best."""
        A = _with_mirrored(shifts)
        self._check_order(len(A), max_error=None)
        B = np.random.default_rng(0).standard_normal((len(A), len(self._reduction.system.B)))

        def task(gramians: Gramians) -> tuple[SmallSystem, float]:
            sketch = self._strategy.sketch(gramians, len(A))
            sketch = sketch.shifted() if self._delay else sketch
            coefficients, R = sketch.regression(SmallSystem(A, B, sketch.system.outputs.resized(len(A))))
            return SmallSystem(A, B, sketch.system.outputs.projected(coefficients @ np.linalg.pinv(R.T))), 1.0

        return self._strategy.with_cross(task)

    def _as_model(self, rom: SmallSystem) -> LQOModel:
        if self._delay:
            rom, _ = delayed(rom, self._delay)
        return self._subject.handed_out(self._reduction.model_of(rom))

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
        The full-order :class:`LQOModel`, or a pyMOR model with linear outputs, which reduces to an `LTIModel`.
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
        subject = Subject(fom, mu)
        excitation = subject.in_time(subject.interval(interval, inputs), weights, inputs, steady_state)
        super().__init__(subject, excitation, strategy, shift_origin, weights, stable=stable)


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
        subject = Subject(fom, mu)
        super().__init__(subject, subject.in_time(ALL_TIME, weights, None, steady_state), strategy, weights=weights)
