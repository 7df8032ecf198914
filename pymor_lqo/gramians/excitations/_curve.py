"""Harmonic inputs on a band. Each frequency is a load case, and the distance is the error of the curve.

That error is (|Δmean| + |Δfirst| + |Δsecond|) / (|mean| + |first| + |second|). So each response counts in P by how
much an error in it moves this quotient, and a trough of the curve counts as much as a resonance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymor_lqo.core._intervals import Band
from pymor_lqo.core._limits import chunks
from pymor_lqo.gramians._dense_gramians import Cross
from pymor_lqo.gramians._interface import Distance, Gramians, padded, unmeasured_caveat
from pymor_lqo.gramians._stopping import AtLeastError
from pymor_lqo.gramians._uncertainty import rounding_bound
from pymor_lqo.gramians.excitations._band import BandExcitation, BandGramians, BandResponse
from pymor_lqo.linalg.small._resolvent import MOST_HALVINGS, GaussRule
from pymor_lqo.responses.frequency._direct_solves import HarmonicInputs
from pymor_lqo.responses.frequency._projected_response import ProjectedResponse, steady_states
from pymor_lqo.systems._needs import Needs, Roughness
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems.outputs._small_outputs import owners

# By definition, the divisor is at least a hundredth of its largest value within a third of an octave.
_NOTCH_DEPTH, _THIRD_OCTAVE = 0.01, 2 ** (1 / 3)
# Trade-off: up to this change of log(divisor) between two frequencies, no notch hides between them.
_MOST_LOG_STEP = 0.2
# Trade-off: the 12 highest peaks of the error, with 8 more frequencies on each side, give its largest to 1%.
_REFINED_PEAKS, _POINTS_PER_SIDE = 12, 8
_NEAR_POLE = np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])  # These distances from a resonance are in its half-widths.


@dataclass(eq=False, kw_only=True)
class Curve(BandExcitation):
    """`amplitudes` has one column for each case."""

    measure, stopping = 'the largest error of the curve', AtLeastError
    has_direct_terms = measures_peaks = True
    share, share_over_range = 0.97, 0.7  # The frequencies of a search miss up to 3% of a peak.

    amplitudes: np.ndarray

    @property
    def needs(self) -> Needs:
        return super().needs._replace(roughness=Roughness.HARMONIC)

    def answer(self, system: SmallSystem) -> 'CurveGramians':
        return CurveGramians(system, self.domain, self.amplitudes)

    def initial_error(self, gramians: Gramians, rom: SmallSystem) -> None:
        """A steady response does not depend on the initial state."""


class _Grid(NamedTuple):
    """Increasing frequencies, and there the curves of the model, indexed by case, harmonic, output and frequency."""

    w: np.ndarray
    harmonics: np.ndarray
    divisors: np.ndarray  # They are indexed by case, output and frequency.
    sensitivities: np.ndarray  # The derivatives of the relative error by the state, by case and frequency.
    magnification: float  # A relative change of the state moves it by at most this factor.


def _largest_around(w: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the largest value within the ratio `_THIRD_OCTAVE` of each frequency, along the last axis."""
    first, last = np.searchsorted(w, w / _THIRD_OCTAVE), np.searchsorted(w, w * _THIRD_OCTAVE, 'right')
    ends = np.column_stack([first, last]).ravel()
    return np.maximum.reduceat(np.concatenate([values, values[..., -1:]], axis=-1), ends, axis=-1)[..., ::2]


def _interpolated(w: np.ndarray, grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Positive values, with a straight line between their logarithms."""
    after = np.searchsorted(grid, w).clip(1, len(grid) - 1)
    shares = ((w - grid[after - 1]) / (grid[after] - grid[after - 1])).clip(0, 1)
    return values[..., after - 1] ** (1 - shares) * values[..., after] ** shares


class CurveGramians(BandGramians):
    """A search looks at a sample of the points of a field, and the final distance at all."""

    def __init__(self, system: SmallSystem, band: Band, amplitudes: np.ndarray) -> None:
        super().__init__(system, band)
        self._amplitudes, self._monitored = amplitudes, system.outputs.sample()

    def of(self, system: SmallSystem) -> 'CurveGramians':
        return CurveGramians(system, self._band, self._amplitudes)

    def _driven(self, system: SmallSystem, w: np.ndarray) -> list[ProjectedResponse]:
        return [ProjectedResponse(system, system.B[:, :len(u)] @ u[:, None], HarmonicInputs.of(w, u))
                for u in self._amplitudes.T]

    def _near_poles(self, system: SmallSystem) -> np.ndarray:
        poles, (low, high) = system.eigenbasis.poles, self._band
        w = np.ravel(poles.imag[:, None] + np.outer(poles.real, _NEAR_POLE))
        return w[(low < w) & (w < high)]

    def _on(self, system: SmallSystem, w: np.ndarray) -> _Grid:
        cases, outputs = self._driven(system, w), system.outputs
        harmonics = np.array([case.harmonics for case in cases])
        sizes = np.array([outputs.field_maxima(np.abs(case).sum(axis=0)) for case in harmonics])
        scales = outputs.sample(1)  # A field has one divisor.
        nearby = _largest_around(w, sizes[:, scales])[:, owners(scales, len(outputs))]
        divisors = np.maximum(sizes, _NOTCH_DEPTH * nearby)
        divisors[np.array([case.is_negligible.all(axis=0) for case in cases])] = np.inf
        shares = (np.array([case.terms.sum(axis=0) for case in cases]) / (divisors + 1e-300)).max(axis=1)
        lengths = np.array([case.lengths for case in cases])
        return _Grid(w, harmonics, divisors + 1e-300, (shares + 1e-150) / (lengths + 1e-150), float(shares.max()))

    @cached_property
    def _grid(self) -> _Grid:
        """The curves of the model, at frequencies that resolve its resonances and its notches."""
        system, (nodes, _) = self.system.with_outputs(self._monitored), self._rule.nodes_and_weights()
        w = np.unique(np.r_[nodes, [end for end in self._band if end]])
        for _ in range(MOST_HALVINGS):
            grid = self._on(system, w)
            steps = np.abs(np.diff(np.log(np.minimum(grid.divisors, 1e300)))).max(axis=(0, 1))
            if not len(coarse := np.flatnonzero(steps > _MOST_LOG_STEP)):
                break
            w = np.union1d(w, (w[coarse] + w[coarse + 1]) / 2)
        return grid

    def _errors(self, rom: SmallSystem, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The absolute and the relative errors of the monitored outputs, by case, output and frequency."""
        grid = self._grid
        if w is grid.w:
            full, divisors = grid.harmonics, grid.divisors
        else:
            full = np.array([case.harmonics for case in self._driven(self.system.with_outputs(self._monitored), w)])
            divisors = np.maximum(np.abs(full).sum(axis=1), _interpolated(w, grid.w, np.minimum(grid.divisors, 1e300)))
        reduced = np.array([case.harmonics for case in self._driven(rom.with_outputs(self._monitored), w)])
        differences = np.abs(full - reduced).sum(axis=1)
        return differences, differences / divisors

    def _distance_at(self, rom: SmallSystem, *frequencies: np.ndarray) -> Distance:
        parts = [self._errors(rom, w) for w in frequencies if len(w)]
        return Distance.of_largest(*(np.concatenate(X, axis=2).max(axis=2) for X in zip(*parts, strict=True)))

    def distance(self, rom: SmallSystem) -> Distance:
        """A reduced model can have a narrow false peak, so it is also looked at near its own poles."""
        return self._distance_at(rom, self._grid.w, self._near_poles(rom))

    def final_distance(self, rom: SmallSystem, known: Distance) -> Distance:
        if np.isinf(self._grid.divisors).all(axis=(1, 2)).any():
            raise ValueError('An amplitude of inputs moves no output on the band, so it has no relative error. Check '
                             'that it drives the right inputs, or drop it.')
        w = np.union1d(self._grid.w, self._near_poles(rom))
        errors = self._errors(rom, w)[1].max(axis=(0, 1))
        is_peak = (errors >= np.r_[0, errors[:-1]]) & (errors >= np.r_[errors[1:], 0])
        peaks = np.argsort(-errors * is_peak)[:_REFINED_PEAKS]
        below, above = w[np.maximum(peaks - 1, 0)], w[np.minimum(peaks + 1, len(w) - 1)]
        around = np.linspace(below, above, 2 * _POINTS_PER_SIDE + 1)
        return self._at_all_points(rom, np.union1d(w, around))

    def caveat(self, rom: SmallSystem, error: float) -> str | None:
        w, is_zero = self._grid.w, np.isinf(self._grid.divisors[..., 0]).all(axis=0)
        if not is_zero.any():
            return None
        cases, (differences, _) = self._driven(self.system.with_outputs(self._monitored), w), self._errors(rom, w)
        terms = np.array([case.terms.sum(axis=0).max(axis=1) for case in cases])
        return unmeasured_caveat(self._monitored[is_zero], differences.max(axis=2)[:, is_zero], terms[:, is_zero])

    def _at_all_points(self, rom: SmallSystem, w: np.ndarray) -> Distance:
        """Measure the distance at all points of a field.

        Only its largest error and value are kept at each frequency.
        """
        outputs, scales = rom.outputs, rom.outputs.sample(1)
        sizes, errors = np.zeros((2, self._amplitudes.shape[1], len(scales), len(w)))
        each = owners(scales, len(outputs))
        for case, u in enumerate(self._amplitudes.T):
            tones = HarmonicInputs.of(w, u)
            states = [steady_states(system, system.B[:, :len(u)] @ u[:, None], tones) for system in (self.system, rom)]
            for points in chunks(len(outputs), 8 * len(w)):
                piece = np.arange(points.start, points.stop)
                full, reduced = (system.outputs.taken(piece).harmonics(X, tones.inputs)
                                 for system, X in zip((self.system, rom), states, strict=True))
                rows, starts = np.unique(each[piece], return_index=True)
                for table, X in ((sizes, full), (errors, full - reduced)):
                    largest = np.maximum.reduceat(np.abs(X).sum(axis=0), starts)
                    table[case, rows] = np.maximum(table[case, rows], largest)
        is_zero = np.isinf(self._grid.divisors[:, np.searchsorted(self._monitored, scales), :1])
        divisors = np.where(is_zero, np.inf, np.maximum(sizes, _NOTCH_DEPTH * _largest_around(w, sizes)) + 1e-300)
        return Distance.of_largest(errors.max(axis=2)[:, each], (errors / divisors).max(axis=2)[:, each])

    def norm(self) -> float:
        """Errors are relative already."""
        return 1.0

    @cached_property
    def rounding_bound(self) -> float:
        if self.sampled is not self:
            return self.sampled.rounding_bound
        return rounding_bound(self.system, self.response) * max(self._grid.magnification, 1)

    @cached_property
    def _gains(self) -> np.ndarray:
        """The sensitivities on the grid, scaled so that a typical response keeps its size."""
        return self._grid.sensitivities / np.exp(np.log(self._grid.sensitivities).mean())

    def _response_on(self, rule: GaussRule) -> BandResponse:
        amplitudes, width = padded(self._amplitudes, self.system.B.shape[1]), self._band.w2 - self._band.w1
        return BandResponse(self.system, rule, amplitudes,
                            lambda w: _interpolated(w, self._grid.w, self._gains).T * np.sqrt(np.pi / width))

    @cached_property
    def _scales(self) -> np.ndarray:
        """The reciprocal of the typical divisor of each output, for the responses as they are scaled in P."""
        outputs = self.system.outputs
        gains = self._gains[:, None] ** (1 + outputs.is_quadratic[self._monitored, None])
        scales = np.sqrt(np.mean((self._grid.divisors * gains) ** -2, axis=(0, 2)))
        return scales[owners(self._monitored, len(outputs))]

    def _sources(self) -> np.ndarray:
        return self.system.outputs.scaled(self._scales).resized(self.system.order, 0).sources(self.L)

    def _output_weight(self, rom: SmallSystem, P: Cross) -> np.ndarray:
        scaled = self.system.outputs.scaled(self._scales**2).resized(self.system.order, 0)
        return scaled.cross_sources(P.matrix, rom.outputs)
