"""The steady response to a harmonic input: on a small system, on a compression, or by one solve for each frequency."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError

from pymor_lqo.compression._compression import Budget, Compression
from pymor_lqo.compression._content import Content
from pymor_lqo.compression._rounding import has_rigid_body_mode
from pymor_lqo.core._runtime import counting_factorizations, progress
from pymor_lqo.linalg.small._resolvent import Resolvent, UndampedError
from pymor_lqo.simulation._signals import TOLERANCE
from pymor_lqo.systems._small_system import DirectTerms, SmallSystem
from pymor_lqo.systems._system import System

_FEW = 8  # frequencies whose solves cost less than a compression
_STRAGGLERS = 2  # frequencies whose solves cost less than a further round of it
_VECTORS_PER_FREQUENCY, _MOST_VECTORS = 10, 1500  # beyond these, solves are cheaper too
_ACCEPTED = 0.3 * TOLERANCE  # the difference of two projections at a frequency that needs no solve
_CANCELLED = 1e-11  # an output this small against its terms is rounding
_SHARP = 100.0  # the frequency, over its distance from a pole, from which a resonance magnifies rounding
_CHUNK_ENTRIES = 1_000_000  # of the states that are held at a time
_ADVICE = ('No projection gives the response at these frequencies: the band has too many modes, or an output is tiny '
           'there. Ask for fewer frequencies, or reduce the model on the band with FLBTReductor and sweep that')


class HarmonicResponse(NamedTuple):
    """y(t) = mean + Re(first · e^{iwt}) + Re(second · e^{2iwt}). Each field has one row for each output."""

    mean: np.ndarray
    first: np.ndarray
    second: np.ndarray


def fields_of(system: SmallSystem, feedthrough: DirectTerms | None, X: np.ndarray, U: np.ndarray) -> np.ndarray:
    """Mean, first and second harmonic for the complex states X and inputs U, which have a column for each frequency."""
    fields = np.zeros((3, len(system.C), X.shape[1]), complex)
    mean, first, second = fields
    first += system.C @ X
    for i, M in system.M.items():
        image = (M @ np.ascontiguousarray(X).view(float)).view(complex) / 2
        mean[i], second[i] = (X.conj() * image).sum(axis=0).real, (X * image).sum(axis=0)
    if feedthrough is None:
        return fields
    p, m = feedthrough.linear.shape
    for i, square in feedthrough.square.items():
        products = first[p + i * m:p + (i + 1) * m]
        image = (square @ U + (products if len(products) else 0)) / 2
        mean[i] += (U.conj() * image).sum(axis=0).real
        second[i] += (U * image).sum(axis=0)
    first[:p] += feedthrough.linear @ U
    return fields[:, :p]


class _Sweep:
    """The question of a harmonic response. B has the real and the imaginary part of the force."""

    def __init__(self, feedthrough: DirectTerms | None, w: np.ndarray, amplitude: np.ndarray) -> None:
        self._feedthrough, self._w, self._amplitude = feedthrough, w, amplitude

    @property
    def content(self) -> Content:
        return Content.of_band(self._w.min(), self._w.max())

    def answer(self, system: SmallSystem) -> '_Answer':
        chunks = np.array_split(self._w, len(self._w) * system.order // _CHUNK_ENTRIES + 1)
        fields, terms = zip(*(self._at(system, w) for w in chunks), strict=True)
        return _Answer(system, np.concatenate(fields, axis=-1), np.concatenate(terms, axis=-1))

    def _at(self, system: SmallSystem, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        force = system.B @ [1, 1j]
        X = Resolvent(system.A, system.eigenbasis, 1j * w).apply(force[:, None])[:, :, 0]
        U = np.tile(self._amplitude[:, None], len(w))
        X[:, w == 0], U[:, w == 0] = X[:, w == 0].real, U[:, w == 0].real
        fields, sizes = fields_of(system, self._feedthrough, X, U), np.linalg.norm(X, axis=0)
        terms = np.zeros(fields.shape)
        of_mean, of_first, of_second = terms
        of_first[:] = np.outer(np.linalg.norm(system.C[:len(of_first)], axis=1), sizes)
        for i, M in system.M.items():
            of_mean[i] = of_second[i] = np.abs(M).max() * sizes**2
        return fields, terms

    def difference(self, answer: '_Answer', coarse: SmallSystem, goal: float) -> float:
        differences, sizes = np.abs(answer.fields - self.answer(coarse).fields), np.abs(answer.fields)
        is_zero = (sizes <= _CANCELLED * answer.terms).all(axis=2)  # at all frequencies, as by symmetry
        answer.errors = (differences / np.maximum(sizes, 1e-300))[~is_zero].max(axis=0, initial=0)
        answer.is_cancelled = bool((differences <= _CANCELLED * answer.terms + goal * sizes).all())
        if is_zero.all():  # then nothing tells whether the response has arrived
            answer.errors = answer.errors + np.inf
        but_stragglers = np.sort(answer.errors)[:max(len(self._w) - _STRAGGLERS, 1)]
        return float(but_stragglers[-1])

    def is_rounding(self, answer: '_Answer', error: float, stalled: bool) -> bool:
        return stalled and (answer.is_cancelled or error <= _ACCEPTED)


@dataclass
class _Answer:
    system: SmallSystem
    fields: np.ndarray
    terms: np.ndarray  # the sizes of the terms that each is the sum of
    errors: np.ndarray | None = None  # at each frequency, against the coarse projection
    is_cancelled: bool = False  # whether all that is left of them is rounding against the terms


def _directions(amplitude: np.ndarray, columns: int) -> np.ndarray:
    return np.pad(np.column_stack([amplitude.real, amplitude.imag]), ((0, columns - len(amplitude)), (0, 0)))


def small_sweep(system: SmallSystem, feedthrough: DirectTerms | None, w: np.ndarray,
                amplitude: np.ndarray) -> np.ndarray:
    if system.is_modal and not w.all() and has_rigid_body_mode(system):
        raise UndampedError(0)
    driven = replace(system, B=system.B @ _directions(amplitude, system.B.shape[1]))
    return _Sweep(feedthrough, w, amplitude).answer(driven).fields


def large_sweep(system: System, w: np.ndarray, amplitude: np.ndarray, goal: float) -> np.ndarray:
    """Each frequency at which the compression is not accurate gets a solve."""
    system = replace(system, B=system.B.lincomb(_directions(amplitude, len(system.B))))
    outputs = system.C.range.dim if system.feedthrough is None else len(system.feedthrough.linear)
    fields = np.zeros((3, outputs, len(w)), complex)
    errors, sharp, moving = np.full(len(w), np.inf), np.zeros(0, int), w > 0
    if system.B.norm().any() and moving.sum() > (_FEW if system.pencil.is_ours else 0):
        compression = Compression(system, _Sweep(system.feedthrough, w[moving], amplitude))
        limit = min(_VECTORS_PER_FREQUENCY * max(len(w), 5 * _FEW), _MOST_VECTORS)
        compression.refine(goal, Budget(limit, limit))
        if (answer := compression.answer) is not None:
            fields[:, :, moving] = answer.fields
            errors[moving] = compression.accuracy if answer.errors is None else answer.errors
            if system.pencil.is_ours and not answer.system.is_modal:  # modes are projected with exact products
                sharp = _at_resonances(answer.system, w)
    unsolved = np.flatnonzero(errors > _ACCEPTED)
    with progress('Harmonic response', 'frequencies', len(unsolved)) as bar, counting_factorizations(_ADVICE):
        for k in unsolved:
            fields[:, :, k] = _solved(system, w[k], amplitude)
            bar.update()
        for k in sharp[errors[sharp] <= _ACCEPTED]:
            solved = _solved(system, w[k], amplitude)
            was_right = (np.abs(fields[:, :, k] - solved) <= 0.1 * _ACCEPTED * np.abs(solved).max(axis=0)).all()
            fields[:, :, k] = solved
            if was_right:
                break
    return fields


def _at_resonances(system: SmallSystem, w: np.ndarray) -> np.ndarray:
    """The numbers of the frequencies near a pole, the nearest first. They are solved for until one was right.

    Two projections of a stiff model share their rounding errors, so their difference does not show these.
    """
    distances = np.min([np.abs(1j * w - pole) for pole in system.eigenbasis.poles], axis=0)
    sharpness = w / distances
    return np.argsort(-sharpness)[:np.count_nonzero(sharpness > _SHARP)]


def _solved(system: System, w: float, amplitude: np.ndarray) -> np.ndarray:
    try:
        force = system.B.lincomb(np.array([1, 1j if w else 0]))
        x = system.pencil.inverse(1j * w)(force, False)
    except InversionError as error:
        if system.pencil.is_ours:
            raise UndampedError(w) from None
        raise ValueError(f'There is no harmonic response at w = {w:g}: this backend failed at a complex shift '
                         f'({error}). Reduce the model first, or give it a shifted_system_solver.') from None
    parts = x.real.copy()
    parts.append(x.imag)
    on_parts = SmallSystem(np.zeros((2, 2)), np.zeros((2, 0)), *system.outputs_on(parts))
    u = amplitude if w else amplitude.real
    return fields_of(on_parts, system.feedthrough, np.array([[1], [1j]]), u[:, None])[:, :, 0]
