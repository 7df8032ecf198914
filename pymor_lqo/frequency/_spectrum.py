"""The spectral densities of random inputs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymor_lqo.core._checks import as_array
from pymor_lqo.linalg.small._resolvent import GaussRule

_STEEPEST = 4.0  # Arithmetic: the change of log(psd) across one panel, for which a Gauss rule has all digits.


class Stretch(NamedTuple):
    """A part of the spectrum of one input that is not zero. Its `psd` is zero at most at its two ends."""

    input: int
    w: np.ndarray
    psd: np.ndarray

    def _is_straight(self) -> np.ndarray:
        """Mark the segments that log-log axes cannot show, and that therefore run straight on linear ones."""
        return (self.w[:-1] == 0) | (self.psd[:-1] == 0) | (self.psd[1:] == 0)

    def rule(self) -> GaussRule:
        """Panels on which the density is smooth."""
        edges = [self.w]
        for k in np.flatnonzero(~self._is_straight() & (self.psd[:-1] != self.psd[1:])):
            low, high = self.w[k:k + 2]
            panels = math.ceil(max(abs(math.log(self.psd[k + 1] / self.psd[k])) / _STEEPEST, math.log2(high / low)))
            if panels > 1:
                edges.append(np.geomspace(low, high, panels + 1)[1:-1])
        return GaussRule(np.unique(np.concatenate(edges)))

    def at(self, w: np.ndarray) -> np.ndarray:
        logarithms = np.log(np.maximum([self.w, self.psd], 1e-300))
        is_straight = self._is_straight()[np.searchsorted(self.w[1:-1], w)]
        return np.where(is_straight, np.interp(w, self.w, self.psd), np.exp(np.interp(np.log(w), *logarithms)))


class Spectrum(NamedTuple):
    """One-sided spectral densities per rad/s at the break points `w`, with a row for each input."""

    w: np.ndarray
    psd: np.ndarray

    @classmethod
    def parse(cls, w: object, psd: object, inputs: int, Hz: bool) -> 'Spectrum':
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
        unit = 2 * math.pi if Hz else 1.0
        return cls(unit * points, values / unit)

    def stretches(self) -> Iterator[Stretch]:
        """A segment with a zero at one end is a gap. But a single line between two gaps is a triangle."""
        for j, row in enumerate(self.psd):
            starts, stops = np.flatnonzero(np.diff(np.r_[0, row > 0, 0])).reshape(-1, 2).T
            for start, stop in zip(starts, stops, strict=True):
                points = slice(start, stop) if stop - start > 1 else slice(max(start - 1, 0), stop + 1)
                yield Stretch(j, self.w[points], row[points])
