"""The mean outputs under stationary random inputs: Σ ∫ psd(w) · x(w)ᴴ M x(w) dw, summed over independent inputs."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import AccuracyError

from pymor_lqo.compression._compression import Compression, Stop
from pymor_lqo.compression._content import Content
from pymor_lqo.compression._rounding import check_undamped, frequency_rule
from pymor_lqo.core._checks import as_array
from pymor_lqo.linalg.small._resolvent import GaussRule, Resolvent, UndampedError
from pymor_lqo.simulation._harmonic import fields_of
from pymor_lqo.simulation._signals import TOLERANCE
from pymor_lqo.systems._small_system import DirectTerms, SmallSystem
from pymor_lqo.systems._system import System

_STEEPEST = 4.0  # the change of log(psd) across one panel
_CANCELLED = 1e-8  # a mean this small against its terms cannot be asked for more digits than they have
_CHUNK_ENTRIES = 1_000_000  # of the states that are held at a time


class Spectrum(NamedTuple):
    """One-sided spectral densities with a row for each input, which run straight between the `w` on log-log axes."""

    w: np.ndarray
    psd: np.ndarray

    @classmethod
    def parse(cls, w: object, psd: object, inputs: int) -> 'Spectrum':
        points, values = as_array(w, 'w'), as_array(psd, 'psd')
        if points.ndim != 1 or len(points) < 2:
            raise ValueError(f'w has shape {points.shape}, but must be a sequence of at least two break points.')
        if points.min() < 0:
            raise ValueError('w has a negative frequency. The spectrum is one-sided, so give frequencies from 0 up.')
        if (np.diff(points) <= 0).any():
            raise ValueError('The break points w must increase. Sort them together with psd, and drop repeats.')
        values = np.full(len(points), values) if values.ndim == 0 else values
        if np.atleast_2d(values).shape != (inputs, len(points)):
            raise ValueError(f'psd has shape {values.shape}, but must have shape ({inputs}, {len(points)}): one row '
                             'for each input, and one column for each break point.')
        values = np.atleast_2d(values)
        if values.min() < 0:
            raise ValueError('psd has a negative value, which no spectral density has. Convert it if it is in dB.')
        if points[0] == 0 and ((values[:, 0] != values[:, 1]) & values[:, :2].all(axis=1)).any():
            raise ValueError('On log-log axes, only a level line reaches w = 0. Give the same psd at the first two '
                             'break points, or begin above 0.')
        return cls(points, values)

    def stretches(self) -> Iterator[tuple[int, 'Spectrum']]:
        """Each input with each part of its spectrum that is not zero."""
        for j, row in enumerate(self.psd):
            starts, stops = np.flatnonzero(np.diff(np.r_[0, row > 0, 0])).reshape(-1, 2).T
            for start, stop in zip(starts, stops, strict=True):
                if stop - start > 1:
                    yield j, Spectrum(self.w[start:stop], row[start:stop])

    def rule(self) -> GaussRule:
        """For one stretch: panels on which it is smooth."""
        edges = [self.w[:1]]
        for low, high, change in zip(self.w[:-1], self.w[1:], np.abs(np.diff(np.log(self.psd))), strict=True):
            panels = math.ceil(max(change / _STEEPEST, math.log2(high / low))) if change else 1
            edges.append(np.geomspace(low, high, panels + 1)[1:] if panels > 1 else np.array([high]))
        return GaussRule(np.concatenate(edges))

    def at(self, w: np.ndarray) -> np.ndarray:
        """For one stretch."""
        return np.exp(np.interp(np.log(w), np.log(np.maximum(self.w, 1e-300)), np.log(self.psd)))


class _Means(NamedTuple):
    values: np.ndarray
    terms: np.ndarray  # the size of the terms that each is the sum of


def small_means(system: SmallSystem, feedthrough: DirectTerms | None, spectrum: Spectrum) -> _Means:
    p, m = len(system.C if feedthrough is None else feedthrough.linear), len(spectrum.psd)
    values, variance = np.zeros(p), 0.0
    for j, stretch in spectrum.stretches():
        nodes, weights = frequency_rule(system, stretch.rule()).nodes_and_weights()
        weights *= stretch.at(nodes)
        for chunk in np.array_split(np.arange(len(nodes)), len(nodes) * system.order // _CHUNK_ENTRIES + 1):
            X = Resolvent(system.A, system.eigenbasis, 1j * nodes[chunk]).apply(system.B[:, [j]])[:, :, 0]
            U = np.broadcast_to(np.eye(m)[:, [j]], (m, len(chunk)))
            mean, _, _ = fields_of(system, feedthrough, X, U)
            values += 2 * mean.real @ weights[chunk]
            variance += float(np.sum(np.abs(X) ** 2, axis=0) @ weights[chunk])
    terms = [variance * np.abs(system.M[i]).max() if i in system.M else 0.0 for i in range(p)]
    return _Means(values, np.array(terms))


class _Random:
    """The question of a random response. An undamped pole of a projection may be spurious, which leaves no answer."""

    def __init__(self, feedthrough: DirectTerms | None, spectrum: Spectrum) -> None:
        self._feedthrough, self._spectrum = feedthrough, spectrum
        self.content = Content.of_band(spectrum.w[0], spectrum.w[-1])

    def answer(self, system: SmallSystem) -> _Means | SmallSystem:
        try:
            return small_means(system, self._feedthrough, self._spectrum)
        except UndampedError:
            return system

    def difference(self, answer: _Means | SmallSystem, coarse: SmallSystem, goal: float) -> float:
        if isinstance(answer, SmallSystem):
            for _, stretch in self._spectrum.stretches():
                check_undamped(answer, coarse, stretch.w[0], stretch.w[-1])
            return math.inf
        if isinstance(other := self.answer(coarse), SmallSystem):
            return math.inf
        sizes = np.maximum(np.abs(answer.values), _CANCELLED * answer.terms + 1e-300)
        return float((np.abs(answer.values - other.values) / sizes).max())

    def is_rounding(self, answer: _Means | SmallSystem, error: float, stalled: bool) -> bool:
        return stalled and error <= 0.1 * TOLERANCE


def large_means(system: System, spectrum: Spectrum, goal: float) -> np.ndarray:
    B = system.B.copy()
    B.scal(np.isin(np.arange(len(B)), [j for j, _ in spectrum.stretches()]).astype(float))
    if not B.norm().any():  # then only the terms with the input itself are left
        at_rest = SmallSystem(-np.eye(1), np.zeros((1, len(B))), np.zeros((system.C.range.dim, 1)), {})
        return small_means(at_rest, system.feedthrough, spectrum).values
    question = _Random(system.feedthrough, spectrum)
    compression = Compression(replace(system, B=B), question)
    # Two integrals can agree by chance where their integrands do not, so this asks for more than a sweep does.
    stop, answer = compression.refine(goal / 10), compression.answer
    if stop is not Stop.TOO_SLOW and isinstance(answer, _Means):
        return answer.values
    if stop is Stop.INVARIANT and isinstance(answer, SmallSystem):  # its undamped pole is real, and this names it
        return small_means(answer, system.feedthrough, spectrum).values
    raise AccuracyError(f'The model does not compress on the band of the spectrum: {compression.size} vectors leave an '
                        f'error of {compression.accuracy:.1e}. Split the spectrum into parts, whose means add up.')
