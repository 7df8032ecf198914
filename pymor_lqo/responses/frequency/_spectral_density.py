"""The spectral densities of random inputs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymor_lqo.core._checks import as_array
from pymor_lqo.linalg.small._resolvent import CLEARANCE, GaussRule
from pymor_lqo.linalg.small._weighted_rules import gauss_rules
from pymor_lqo.responses.frequency._direct_solves import HarmonicInputs

_MOST_LOG_CHANGE = 4.0  # Arithmetic: up to this change of log(psd) across one panel, a Gauss rule has all digits.
# Trade-off: more signals would share the modes of one basis, but the work at the nodes grows with their cube.
_SIGNALS_PER_BASIS = 6


class SpectralRule(NamedTuple):
    """Gauss rules for the measures psd(w) dw. The first axis of each array counts the panels of all signals.

    The response sets the panels, and the spectrum only their nodes and weights. So its lines cost next to nothing.
    """

    signals: np.ndarray
    low: np.ndarray
    high: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    to_coefficients: np.ndarray  # It takes the values at the nodes to those of the orthonormal polynomials.
    # Correlated inputs have a unit vector for each node. Their `to_coefficients` is one row, which gives the error.
    directions: np.ndarray


class Density:
    """The density of one signal. It is not zero everywhere."""

    def __init__(self, w: np.ndarray, psd: np.ndarray) -> None:
        self._w, self._psd = w, psd
        self._is_gap = (psd[:-1] == 0) & (psd[1:] == 0)
        # Log-log axes cannot show these segments, so they run straight on linear ones.
        self._is_straight = (w[:-1] == 0) | (psd[:-1] == 0) | (psd[1:] == 0)

    def _segments(self, w: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._w[1:-1], w)

    def at(self, w: np.ndarray) -> np.ndarray:
        logarithms = np.log(np.maximum([self._w, self._psd], 1e-300))
        return np.where(self._is_straight[self._segments(w)], np.interp(w, self._w, self._psd),
                        np.exp(np.interp(np.log(w), *logarithms)))

    def smooth_pieces(self) -> np.ndarray:
        """Return the edges of panels on which the density is smooth."""
        curved = np.flatnonzero(~self._is_straight & (self._psd[:-1] != self._psd[1:]))
        low, high, changes = self._w[curved], self._w[curved + 1], np.log(self._psd[curved + 1] / self._psd[curved])
        counts = np.ceil(np.maximum(np.abs(changes) / _MOST_LOG_CHANGE, np.log2(high / low))).astype(int)
        cuts = [np.geomspace(low[k], high[k], counts[k] + 1)[1:-1] for k in np.flatnonzero(counts > 1)]
        return np.concatenate([self._w, *cuts])

    def edges(self, poles: np.ndarray) -> np.ndarray:
        """Panels that are clear of the poles. They end at an undamped one with a density, which no output may see."""
        starts, stops = self._w[:-1][~self._is_gap], self._w[1:][~self._is_gap]
        is_undamped = (poles.real == 0) & (starts[0] <= np.abs(poles.imag)) & (np.abs(poles.imag) <= stops[-1])
        w = np.abs(poles.imag[is_undamped])
        after = np.searchsorted(stops, w)
        is_in_gap = w < starts[after]
        below, above, idle = stops[after - 1][is_in_gap], starts[after][is_in_gap], w[is_in_gap]
        # A gap with such a pole is a panel of its own. Those beside it keep clear of the pole as of a damped one.
        rule = GaussRule(np.unique(np.r_[starts[0], stops[-1], w[~is_in_gap], below, above]))
        damped = 1j * idle - np.minimum(idle - below, above - idle) / 2
        return rule.refined(np.r_[poles[~is_undamped], damped], CLEARANCE).edges

    def rules(self, low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
        """Return the arrays of a `SpectralRule` from `low` on, for those of these sorted panels that have a mass."""
        edges = np.unique(np.r_[self.smooth_pieces(), low, high])
        points, weights = (X.reshape(len(edges) - 1, -1) for X in GaussRule(edges).nodes_and_weights())
        panels, masses = np.searchsorted(low, edges[:-1], 'right') - 1, weights * self.at(points)
        is_kept = (panels >= 0) & (edges[1:] <= high[panels]) & masses.any(axis=1)
        used, firsts = np.unique(panels[is_kept], return_index=True)
        return [low[used], high[used], *gauss_rules(points[is_kept].ravel(), masses[is_kept].ravel(),
                                                    firsts * points.shape[1])]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One-sided spectral densities per rad/s at the break points `w`, with a row for each independent signal.

    Each signal drives the inputs of the model by its column of the `amplitudes`.
    """

    w: np.ndarray
    psd: np.ndarray
    amplitudes: np.ndarray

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
        return cls(unit * points, values / unit, np.eye(inputs))

    def groups(self) -> list['Spectrum']:
        """Split the signals that are not zero into groups, whose moments add up."""
        used = np.flatnonzero(self.psd.any(axis=1))
        groups = np.array_split(used, math.ceil(len(used) / _SIGNALS_PER_BASIS)) if len(used) else []
        return [Spectrum(self.w, self.psd[group], self.amplitudes[:, group]) for group in groups]

    def rule(self, poles: np.ndarray) -> SpectralRule:
        """Return the rule for a response with these poles."""
        edges = {j: Density(self.w, row).edges(poles) for j, row in enumerate(self.psd)}
        return self._on({j: (ends[:-1], ends[1:]) for j, ends in edges.items()})

    def tones(self, rule: SpectralRule) -> HarmonicInputs:
        mixing = rule.directions.reshape(rule.nodes.size, -1).T if rule.directions.size else None
        return HarmonicInputs(rule.nodes.ravel(), np.repeat(rule.signals, rule.nodes.shape[1]), self.amplitudes, mixing)

    def lines(self, w: np.ndarray) -> tuple[HarmonicInputs, np.ndarray]:
        """Return independent harmonic inputs at these frequencies, and their densities by signal and frequency."""
        count = len(self.psd)
        tones = HarmonicInputs(np.tile(w, count), np.repeat(np.arange(count), len(w)), self.amplitudes)
        return tones, np.array([Density(self.w, row).at(w) for row in self.psd])

    def share_outside(self, low: float, high: float) -> float:
        """Return the largest share of the power of a signal that lies outside a band."""
        ends, shares = np.unique(np.clip([0, low, high, np.inf], self.w[0], self.w[-1])), [0.0]
        for row in self.psd[self.psd.any(axis=1)]:
            starts, _, _, weights, _ = Density(self.w, row).rules(ends[:-1], ends[1:])
            shares.append(weights[(starts < low) | (starts >= high)].sum() / weights.sum())
        return max(shares)

    def halved(self, rule: SpectralRule) -> SpectralRule:
        """Return the rule on the halves of these panels."""
        middle, signals = (rule.low + rule.high) / 2, np.tile(rule.signals, 2)
        low, high = np.r_[rule.low, middle], np.r_[middle, rule.high]
        return self._on({j: (np.sort(low[signals == j]), np.sort(high[signals == j])) for j in np.unique(signals)})

    def _on(self, panels: dict[int, tuple[np.ndarray, np.ndarray]]) -> SpectralRule:
        rules = [Density(self.w, self.psd[j]).rules(low, high) for j, (low, high) in panels.items()]
        signals = np.repeat(list(panels), [len(low) for low, *_ in rules])
        low, high, nodes, weights, to_coefficients = map(np.concatenate, zip(*rules, strict=True))
        return SpectralRule(signals, low, high, nodes, weights, to_coefficients, np.zeros((*nodes.shape, 0)))
