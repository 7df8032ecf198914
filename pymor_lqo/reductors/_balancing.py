"""Balanced truncation, on an interval and on all time."""

from dataclasses import replace

import numpy as np

from pymor_lqo.core._arithmetic import RANK_TOL
from pymor_lqo.core._checks import check_choice
from pymor_lqo.core._intervals import ALL_TIME, IntervalLike
from pymor_lqo.core._parameters import MuLike
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._weights import Weights
from pymor_lqo.reductors._base import Reductor
from pymor_lqo.reductors._outcome import Outcome
from pymor_lqo.reductors._subject import Subject


def balanced_truncation(gramians: DenseGramians, r: int) -> Outcome:
    """The square-root method. It gives a lower order than `r` if the system has no more states that matter."""
    U, sigma, Zt = gramians.hankel
    rank = int(np.sum(sigma > RANK_TOL * sigma.max(initial=0)))
    if rank == 0:
        raise ValueError('The output of the model is zero on the interval, so there is nothing to reduce. Check B, C '
                         'and M, or choose an earlier interval.')
    k = min(r, rank)
    V = gramians.L @ Zt[:k].T / np.sqrt(sigma[:k])
    W = gramians.R @ U[:, :k] / np.sqrt(sigma[:k])
    projection = gramians.projection(np.linalg.solve(W.T @ V, W.T).T, V)
    note = (f'Only {k} states of the model matter here, to working precision, so the reduced model has '
            f'order {k} instead of {r}.')
    return Outcome(projection, gramians, gramians.distance_or_inf(projection.rom),
                   reason='balanced truncation needs no iteration', notes=(note,) if k < r else ())


class BalancingReductor(Reductor):
    """The base of `TLBTReductor` and `LQOBTReductor`."""

    def reduce(self, r: int | None = None, tol: float | None = None, projection: str = 'bfsr', *,
               max_error: float | None = None) -> LQOModel:
        """Reduce by balanced truncation.

        Parameters
        ----------
        r
            The order, or with `tol` or `max_error` the largest order allowed.
        tol
            Choose the lowest order with ‖H − Ĥ‖ ≤ `tol`, in the H2 norm on the interval or the band.
        projection
            The coordinates of the result. `'sr'` gives the balanced ones. `'bfsr'` and `'biorth'` give an orthonormal
            V. In each case Wᵀ E V = I.
        max_error
            Choose the lowest order with ‖H − Ĥ‖ ≤ `max_error` · ‖H‖. With `inputs`, this and `tol` bound the error of
            the outputs instead.

        Returns
        -------
        rom
            The reduced :class:`LQOModel`.

        Raises
        ------
        AccuracyError
            If no order meets `tol` and `max_error`.
        """
        check_choice(projection, 'projection', ('sr', 'bfsr', 'biorth'))

        def attempt(order: int) -> Outcome:
            return replace(self._strategy.with_small(lambda gramians: self._truncated(gramians, order)),
                           orthonormal=projection != 'sr')

        with self._reducing():
            r = self._check_order(r, tol=tol, max_error=max_error)
            if r is not None and tol is None and max_error is None:
                return self._publish(self._finished(attempt(r)))
            if max_error and not r:
                self._strategy.grow_for(lambda gramians: max_error)
            return self._publish(self._smallest(attempt, r, self._target(max_error, tol)))

    def _truncated(self, gramians: DenseGramians, r: int) -> tuple[Outcome, float]:
        outcome = self._constrained(self._made(gramians, lambda working: balanced_truncation(working, r)))
        return outcome, outcome.distance.relative


class TLBTReductor(BalancingReductor):
    """Time-limited balanced truncation for models with quadratic outputs.

    It keeps the states with the largest singular values √λ(P Eᵀ Q E), where, for E = I and over [t1, t2],

        P = ∫ e^{At} B Bᵀ e^{Aᵀt} dt,    Q = ∫ e^{Aᵀt} (Cᵀ C + Σ Mᵢ P Mᵢ) e^{At} dt.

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
    Zulfiqar, Xiao, Song, Uddin and Sreeram, arXiv:2408.05965, Section 2.2.
    """

    def __init__(self, fom: LQOModel, interval: IntervalLike = None, mu: MuLike = None, *, strategy: str = 'auto',
                 shift_origin: bool = True, weights: Weights | None = None, inputs: object = None,
                 steady_state: bool = False, stable: bool = False) -> None:
        subject = Subject(fom, mu)
        excitation = subject.in_time(subject.interval(interval, inputs), weights, inputs, steady_state)
        super().__init__(subject, excitation, strategy, shift_origin, weights, stable=stable)


class LQOBTReductor(BalancingReductor):
    """Balanced truncation on [0, ∞) for stable models with quadratic outputs.

    It is :class:`TLBTReductor`, whose parameters but `inputs` it shares, with the Gramians that solve

        A P Eᵀ + E P Aᵀ + B Bᵀ = 0,    Aᵀ Q E + Eᵀ Q A + Cᵀ C + Σ Mᵢ P Mᵢ = 0.

    References
    ----------
    Zulfiqar, Xiao, Song, Uddin and Sreeram, arXiv:2408.05965, Section 2.2, for τ = ∞.
    """

    def __init__(self, fom: LQOModel, mu: MuLike = None, *, strategy: str = 'auto',
                 weights: Weights | None = None, steady_state: bool = False) -> None:
        subject = Subject(fom, mu)
        super().__init__(subject, subject.in_time(ALL_TIME, weights, None, steady_state), strategy, weights=weights)
