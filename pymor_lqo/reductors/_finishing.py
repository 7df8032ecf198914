"""The last step of a reduction: to the coordinates and the time origin that the user gets, without harm."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import CANCELLED, LEFT_OVER
from pymor_lqo.gramians._interface import INFINITE_DISTANCE, Distance, Projection
from pymor_lqo.gramians._uncertainty import ERROR_TOLERANCE
from pymor_lqo.linalg.small._poles import move_poles, sorted_schur
from pymor_lqo.reductors._outcome import Outcome
from pymor_lqo.systems._small_system import SmallSystem

_MOST_ROUNDS = 12  # Trade-off: twelve rounds tell apart vectors that differ in rows of 1e-30 of the largest.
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
    """Make V orthonormal by rounds of Cholesky's method, which is fast and treats each row on its own.

    A round tells apart only the vectors that differ by six digits, and leaves what is new in the others to the next.
    With pivoting, R is a scaling times a well-conditioned matrix, whatever the units.
    """
    V = projection.V()
    R, order, done = np.eye(len(V)), np.arange(len(V)), 0
    for _ in range(_MOST_ROUNDS):
        gram, triangle, pivots = V.gramian(), np.eye(len(V)), np.arange(len(V))
        old, new, is_last = slice(done), slice(done, None), done == len(V)
        if done:
            triangle[old, old] = spla.cholesky(gram[old, old], check_finite=False)
            triangle[old, new] = spla.solve_triangular(triangle[old, old], gram[old, new], 'T', check_finite=False)
        if not is_last:
            rest = gram[new, new] - triangle[old, new].T @ triangle[old, new]
            least = CANCELLED * gram[new, new].max()
            factor, chosen, rank, _ = spla.lapack.dpstrf(rest, tol=least)
            rank *= rest.diagonal().max() > least  # LAPACK always takes the first pivot.
            pivots[new] = done + chosen - 1  # It counts from 1.
            triangle[old] = triangle[old][:, pivots]
            triangle[done:done + rank, new] = np.triu(factor)[:rank]
            done += rank
        V = V.lincomb(spla.solve_triangular(triangle, np.eye(len(V)), check_finite=False)[np.argsort(pivots)])
        R, order = triangle @ R[pivots][:, pivots], order[pivots]
        if is_last:
            places = np.argsort(order)
            dual, T = R.T[places], spla.solve_triangular(R, np.eye(len(R)))[places]
            return _transformed(projection, projection.rom.projected(dual, T), V, dual)
    raise np.linalg.LinAlgError('The vectors are linearly dependent.')


def delayed(rom: SmallSystem, t: float) -> tuple[SmallSystem, np.ndarray]:
    """The system with e^{−Ât} B̂, in the orthogonal basis Z that is also returned.

    In the Schur form with the fastest poles first, the huge entries of e^{−Ât} B̂ never reach the slower states.
    """
    A = move_poles(rom.A, lambda pole: abs(pole.real) * t > _MOST_DELAY, lambda real: np.sign(real) * _MOST_DELAY / t)
    T, Z = sorted_schur(A)
    return replace(rom.projected(Z, Z), A=T).advanced(-t), Z
