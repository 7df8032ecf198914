"""The last step of a reduction: to the coordinates and the time origin that the user gets, without harm."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.gramians._interface import INFINITE_DISTANCE, Distance, Projection
from pymor_lqo.gramians._uncertainty import ERROR_TOLERANCE
from pymor_lqo.linalg.full._basis import pivoted_qr
from pymor_lqo.linalg.small._poles import move_poles, sorted_schur
from pymor_lqo.reductors._outcome import Outcome
from pymor_lqo.systems._small_system import SmallSystem

_MOST_DELAY = 250.0  # Arithmetic: up to this |Re λ| · t₁, the square of e^{−Ât₁} B̂ does not overflow.


class _Form(NamedTuple):
    projection: Projection
    distance: Distance
    is_as_promised: bool


def finished(outcome: Outcome) -> Outcome:
    """The outcome in the first of its possible forms that keeps its error, which is measured anew."""
    before, tried = outcome.distance.relative, []

    def harms(error: float, against: float) -> bool:
        return error > (1 + ERROR_TOLERANCE) * against + LEFT_OVER

    for projection, is_as_promised in _forms(outcome):
        distance = INFINITE_DISTANCE
        with suppress(OverflowError):
            distance = outcome.gramians.distance_or_inf(projection.rom.advanced(outcome.delay))
        tried.append(_Form(projection, distance, is_as_promised))
        if not harms(distance.relative, before):
            break
    if not tried:
        raise ValueError(f'Moving the time origin back from t1 = {outcome.delay:g} to 0 overflows. Try a lower order, '
                         'a longer interval, or shift_origin=False.')
    least = min(form.distance.relative for form in tried)
    projection, distance, is_as_promised = next(form for form in tried if not harms(form.distance.relative, least))
    notes = outcome.notes
    if not is_as_promised:
        notes += ('V is not orthonormal: the states differ so much in size that rounding would spoil the reduced model '
                  'in such coordinates.',)
    if harms(distance.relative, before):
        notes += (f'Moving the time origin back from t1 = {outcome.delay:g} to 0 raised the relative error from '
                  f'{before:.2e} to {distance.relative:.2e}, since some reduced poles are too fast for so late a '
                  'start. Try a lower order, a longer interval, or shift_origin=False.',)
    if math.isfinite(distance.relative):
        distance = outcome.gramians.final_distance(projection.rom.advanced(outcome.delay), distance)
    return replace(outcome, projection=projection, distance=distance, notes=notes)


def _forms(outcome: Outcome) -> Iterator[tuple[Projection, bool]]:
    """Yield the possible forms, the best first, each with whether V is orthonormal if it should be."""
    V = outcome.projection.V()
    given = replace(outcome.projection, V=lambda: V, W=cache(outcome.projection.W))
    bases = [(given, not outcome.orthonormal)]
    if outcome.orthonormal:
        with suppress(np.linalg.LinAlgError):
            bases.insert(0, (_orthonormal(given), True))
    for projection, is_as_promised in bases:
        if not outcome.delay:
            yield projection, is_as_promised
            continue
        with suppress(OverflowError):
            rom, Z = delayed(projection.rom, outcome.delay)
            yield _transformed(projection, rom, projection.V().lincomb(Z), Z), is_as_promised
        with suppress(OverflowError):  # The Schur form mixes states of unlike size.
            yield replace(projection, rom=projection.rom.advanced(-outcome.delay)), is_as_promised


def _transformed(projection: Projection, rom: SmallSystem, V: VectorArray, dual: np.ndarray) -> Projection:
    return Projection(rom, lambda: V, cache(lambda: projection.W().lincomb(dual)))


def _orthonormal(projection: Projection) -> Projection:
    V, R, inverse = pivoted_qr(projection.V())
    return _transformed(projection, projection.rom.projected(R.T, inverse), V, R.T)


def delayed(rom: SmallSystem, t: float) -> tuple[SmallSystem, np.ndarray]:
    """The system with e^{−Ât} B̂, in the orthogonal basis Z that is also returned.

    In the Schur form with the fastest poles first, the huge entries of e^{−Ât} B̂ never reach the slower states.
    """
    A = move_poles(rom.A, lambda pole: abs(pole.real) * t > _MOST_DELAY, lambda real: np.sign(real) * _MOST_DELAY / t)
    T, Z = sorted_schur(A)
    return replace(rom.projected(Z, Z), A=T).advanced(-t), Z
