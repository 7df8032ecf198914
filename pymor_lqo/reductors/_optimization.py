"""A true local minimum of the error."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from pymor_lqo.core._intervals import IntervalLike
from pymor_lqo.core._parameters import MuLike
from pymor_lqo.core._runtime import logger
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians.excitations._impulse import ImpulseGramians
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.linalg.small._poles import is_stable, mirrored, stability_margin
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._weights import Weights
from pymor_lqo.reductors._gauss_newton import Fit, Minimum, clipped, fit, minimize
from pymor_lqo.reductors._iteration import IterativeReductor, Start, refuse_options
from pymor_lqo.reductors._outcome import Outcome
from pymor_lqo.reductors._subject import Subject
from pymor_lqo.reductors._tlhnoia import MOST_GROWTH, Settings
from pymor_lqo.systems._small_system import SmallSystem

# Trade-off: with this −Re λ · (t₂ − t₁), a pole is clearly stable, and still as good as on the axis.
_STABLE_MARGIN = 1e-4
_USUAL = Settings(tol=1e-6, maxit=200, accelerate=True)  # These settings are for the run of TLHNOIA that gives a start.


class TLH2OptimalReductor(IterativeReductor):
    """A local minimum of the H2 error on an interval, which meets all four optimality conditions.

    For given Â and B̂, the best outputs are Ĉ = C V and M̂ᵢ = Vᵀ Mᵢ V with V = P̃ P̂⁻¹. Gauss-Newton steps with exact
    derivatives then minimize

        ‖H − Ĥ‖² = ∫ ‖h₁(t) − ĥ₁(t)‖² dt + Σ ∬ ‖h₂ᵢ(s, t) − ĥ₂ᵢ(s, t)‖² ds dt

    over Â and B̂, from the better of TLBT and TLHNOIA, so the result is never worse than these. It is no projection of
    the state equation: `reconstruct` uses V, and W only spans Ỹ + 2Z̃. Each strategy runs it on a dense or compressed
    model, so a large model must compress on the interval.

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
    weights
        The :class:`Weights` of the inputs and outputs.
    steady_state
        Whether constant inputs must give the exact steady outputs. The minimum is then corrected to give them.

    References
    ----------
    The conditions are those of Zulfiqar, Xiao, Song, Uddin and Sreeram, arXiv:2408.05965, Theorem 3.4.
    """

    def __init__(self, fom: LQOModel, interval: IntervalLike = None, mu: MuLike = None, *, strategy: str = 'auto',
                 weights: Weights | None = None, steady_state: bool = False) -> None:
        subject = Subject(fom, mu)
        excitation = subject.in_time(subject.interval(interval), weights, None, steady_state)
        super().__init__(subject, excitation, strategy, weights=weights)

    def reduce(self, r: Start = None, tol: float = 1e-6,  # type: ignore[override]
               maxit: int = 200, *, max_error: float | None = None,
               callback: Callable[[LQOModel], object] | None = None, stable: bool = False,
               **others: object) -> LQOModel:
        """Reduce by minimizing the error. If that does not converge, warn and return the best iterate.

        The parameters are those of :meth:`TLHNOIAReductor.reduce`, but for these, and without `accelerate`.

        Parameters
        ----------
        tol
            Stop when a further step would lower ‖H − Ĥ‖² by less than this fraction.
        stable
            Whether to keep all poles in the open left half-plane. On an infinite interval they always are.
        """
        refuse_options(others)
        return self._reduce(partial(self._optimized, stable=bool(stable)), r, tol, maxit, max_error, callback, True)

    def _optimized(self, r: int, start: SmallSystem | None, settings: Settings, stable: bool) -> Outcome:
        def task(gramians: DenseGramians) -> tuple[Outcome, float]:
            others: list[Outcome] = []
            notes: tuple[str, ...] = ()
            if start is None:
                balanced = self._balanced(gramians, r)
                others, notes = [balanced, self._iterate_on(gramians, r, None, _USUAL)], balanced.notes
            starts = [start] if start else [other.projection.rom for other in others]
            outcome = _optimum(gramians.shifted() if self._delay else gramians, starts, settings, stable)
            logger.info(f'Optimization at order {r}: {outcome.reason}')
            outcome = replace(outcome, delay=self._delay, notes=notes)
            outcome = self._constrained(outcome, *(partial(replace, other) for other in others))
            return outcome, outcome.distance.relative

        self._strategy.grow_for(lambda gramians: self._balanced(gramians, r).distance.relative / 8)
        return self._strategy.with_small(task)


def _optimum(gramians: DenseGramians, starts: list[SmallSystem], settings: Settings, stable: bool) -> Outcome:
    """Minimize from the best of the `starts`, with all poles to the left of a bound.

    Without a bound, a pole could run off to the right, since a mode that grows fast matters only at the very end of the
    interval. For a stable result, the minimization runs again with a bound just left of the imaginary axis.
    """
    response, interval = cast(ImpulseGramians, gramians).response, gramians.interval
    highest = 2 * gramians.highest_pole(MOST_GROWTH)

    def best_of(systems: list[SmallSystem], bound: float) -> Fit:
        """Poles beyond the bound are either clipped to it or mirrored, whichever fits better."""
        fits = []
        for system in systems:
            reflected = mirrored(system.A, bound)
            kept = system.A if bound > 0 else clipped(system.A, bound)
            for A in [kept] if reflected is kept else [kept, reflected]:
                with suppress(*BREAKDOWNS):
                    if gramians.admits(A):
                        fits.append(fit(response, A, system.B))
        if not fits:
            raise ValueError('The initial model overflows on the interval. Give another one, or an order.')
        return min(fits, key=lambda candidate: candidate.error)

    def run(first: Fit, bound: float) -> Minimum:
        bound = max(bound, np.linalg.eigvals(first.A).real.max())
        return minimize(response, first, bound, settings.tol, settings.maxit, settings.observe)

    margin = max(_STABLE_MARGIN / interval.length, 1e3 * max(stability_margin(system.A) for system in starts))
    best, history, reason = run(best_of(starts, highest if interval.finite else -margin), highest)
    if stable and not is_stable(best.A):
        highest = -margin
        runs = [run(best_of(systems, highest), highest) for systems in (starts, [best.system()])]
        best, history, reason = min(runs, key=lambda minimum: minimum.fit.error)
    if reason and interval.finite and math.isclose(np.linalg.eigvals(best.A).real.max(), highest, rel_tol=1e-2):
        reason += f', with a pole held at the real part {highest:.3g}'
    # The minimum is no projection. V maps its states to those that fit best, and W is scaled to give Wᵀ V = I.
    rom, V = best.system(), gramians.L @ best.U
    G = gramians.observability(rom, gramians.controllability(rom)).matrix
    Wt, *_ = np.linalg.lstsq(G.T @ V, G.T, rcond=1e-300)
    projection = gramians.projection(Wt.T, V, rom)
    return Outcome(projection, gramians, gramians.distance(rom),
                   reason or f'the error still fell after {settings.maxit} iterations', reason is not None, history)
