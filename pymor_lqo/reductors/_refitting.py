"""Making a reduced system stable, or exact in the steady state, at the least cost in error.

For any Â and B̂, the outputs Ĉ = C V and M̂ᵢ = Vᵀ Mᵢ V are best for the V with which V x̂ fits x by least squares. So
poles can be moved first, and the outputs fitted again. The steady state is exact if V maps the reduced one to it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from pymor_lqo.core._arithmetic import CANCELLED, EPS
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians._interface import INFINITE_DISTANCE, Projection
from pymor_lqo.linalg.small._flow import BREAKDOWNS, speed
from pymor_lqo.linalg.small._least_squares import orthonormal_columns
from pymor_lqo.linalg.small._poles import is_stable, mirrored, move_poles, stability_margin
from pymor_lqo.reductors._outcome import Outcome
from pymor_lqo.systems._small_system import SmallSystem

# Trade-off: a steady state with this relative misfit is exact but for the rounding of a few solves.
_STEADY_MISFIT = 1e-11
# Trade-off: a reduced system that decays at this share of the rate of the model still settles in a like time.
_LEAST_DECAY_SHARE = 0.5
_DOUBLE_POLE_SPLIT = 4 * EPS**0.5  # Arithmetic: rounding splits a double pole by up to this share of the fastest rate.


def stabilized(gramians: DenseGramians, outcomes: list[Outcome]) -> Outcome:
    """The first outcome if it is stable. Else the best of all, with their unstable poles mirrored."""
    first, *_ = outcomes
    if is_stable(first.projection.rom.A):
        return first

    def candidate(projection: Projection, is_clear: bool) -> Projection:
        # Rounding splits the double pole of a rigid body by this much. To move one half alone would tear A apart.
        rom, split = projection.rom, _DOUBLE_POLE_SPLIT * speed(projection.rom.A)
        if is_clear:
            A = move_poles(rom.A, lambda pole: pole.real > -split, lambda real: -np.maximum(real, split))
        elif np.count_nonzero(np.abs(rom.poles()) < split) > 1:
            A = move_poles(rom.A, lambda pole: pole.real > -_margin(rom) or abs(pole) < split,
                           lambda real: -np.maximum(np.abs(real), 1e3 * _margin(rom)))
        else:
            A = mirrored(rom.A, -_margin(rom))
        return _refitted(gramians, projection, A, None)

    best = _best(gramians, first, [partial(candidate, outcome.projection, False) for outcome in outcomes], 'stable')
    if best.failure:  # The halves do not stay where they are put, unless that is clear of their rounding.
        return _best(gramians, first, [partial(candidate, outcome.projection, True) for outcome in outcomes], 'stable')
    return best


def with_steady_state(gramians: DenseGramians, outcomes: list[Outcome]) -> Outcome:
    """The best stable system with the exact steady state that can be made of the outcomes."""
    steady, decay = gramians.system.steady, _settling_rate(gramians.system)

    def settling(make: Callable[[], Projection]) -> Projection:
        projection = make()
        least = max(decay, 2 * _margin(projection.rom))
        A = move_poles(projection.rom.A, lambda pole: pole.real > -_LEAST_DECAY_SHARE * decay,
                       lambda real: -np.maximum(real, least))
        return _refitted(gramians, projection, A, steady)

    def candidates(given: Projection) -> Iterator[Callable[[], Projection]]:
        V, W = given.spans

        @cache
        def petrov_galerkin() -> Projection:
            return gramians.projection(W, _through(V, W.T @ steady, steady, _whitening(gramians, given.rom)))

        def galerkin() -> Projection:  # It is stable if the model is dissipative.
            states, _ = petrov_galerkin().spans
            basis = orthonormal_columns(states)
            return gramians.projection(basis, basis)

        yield petrov_galerkin
        for make in (lambda: given, petrov_galerkin, galerkin):
            yield partial(settling, make)

    def settles(make: Callable[[], Projection]) -> Projection:
        projection = make()
        rom, (V, _) = projection.rom, projection.spans
        misfit = V @ np.linalg.solve(rom.A, rom.B[:, :steady.shape[1]]) + steady
        is_exact = (np.linalg.norm(misfit, axis=0) <= _STEADY_MISFIT * np.linalg.norm(steady, axis=0)).all()
        if not is_exact or rom.poles().real.max() > -_LEAST_DECAY_SHARE * decay:
            raise np.linalg.LinAlgError('It does not settle at the steady state.')
        return projection

    every = [partial(settles, make) for outcome in outcomes for make in candidates(outcome.projection)]
    first, *_ = outcomes
    return _best(gramians, first, every, 'stable and exact in the steady state')


def _settling_rate(system: SmallSystem) -> float:
    """The decay of the slowest pole, or one over the mean lag of a step response, which in a flow is far longer."""
    decays, lagging = -system.eigenbasis.poles.real, np.linalg.solve(system.A, system.steady)
    return float(min(decays[decays > 0].min(), np.linalg.norm(system.steady) / np.linalg.norm(lagging)))


def _margin(rom: SmallSystem) -> float:
    """Far enough from the axis for a pole to stay on its side in any coordinates that the user may get."""
    return 1e3 * stability_margin(rom.A)


def _best(gramians: DenseGramians, outcome: Outcome, candidates: Sequence[Callable[[], Projection]],
          what: str) -> Outcome:
    stable = []
    for make in candidates:
        with suppress(*BREAKDOWNS):
            projection = make()
            if is_stable(projection.rom.A):
                distance = gramians.distance_or_inf(projection.rom)
                stable.append(replace(outcome, projection=projection, distance=distance))
    if not stable:
        failure = f'No reduced model of order {outcome.projection.rom.order} is {what}. Choose a higher order.'
        return replace(outcome, distance=INFINITE_DISTANCE, failure=failure)
    return min(stable, key=lambda candidate: candidate.distance.relative)


def _pseudo_inverse(R: np.ndarray) -> np.ndarray:
    """Return the pseudo-inverse of Rᵀ, in a way that does not depend on the units of the reduced states."""
    lengths = np.linalg.norm(R, axis=0) + 1e-300
    return np.linalg.pinv((R / lengths).T, CANCELLED) / lengths


def _whitening(gramians: DenseGramians, rom: SmallSystem) -> np.ndarray:
    """The map to the states whose responses are orthonormal."""
    return _pseudo_inverse(gramians.regression(rom).R)


def _through(V: np.ndarray, reduced: np.ndarray, full: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """The basis with V · reduced = full that changes the response V x̂ the least."""
    white = whitening @ reduced
    lengths = np.linalg.norm(white, axis=0) + 1e-300
    correction = np.linalg.pinv(white / lengths, CANCELLED) @ whitening / lengths[:, None]
    for _ in range(2):  # The second round takes up the rounding of the first.
        V = V + (full - V @ reduced) @ correction
    return V


def _refitted(gramians: DenseGramians, projection: Projection, A: np.ndarray, steady: np.ndarray | None) -> Projection:
    """Give the projection this Â, and the outputs that are best for it."""
    (V, W), rom = projection.spans, replace(projection.rom, A=A)
    coefficients, R = gramians.regression(rom)
    whitening = _pseudo_inverse(R)
    V = V + (coefficients - V @ R.T) @ whitening
    if steady is not None:
        V = _through(V, -np.linalg.solve(A, rom.B[:, :steady.shape[1]]), steady, whitening)
    outputs = gramians.system.outputs.projected(V)
    return gramians.projection(np.linalg.solve(W.T @ V, W.T).T, V, replace(rom, outputs=outputs))
