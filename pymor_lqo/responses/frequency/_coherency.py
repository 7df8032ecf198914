"""Random inputs that are correlated: Sᵢⱼ(w) = E[Uᵢ conj(Uⱼ)] = γᵢⱼ(w) √(psdᵢ(w) psdⱼ(w)).

The Gauss rule of the matrix measure S(w) dw has a weight of rank one at each node, which is a harmonic input there. So
here too the response sets the panels, and the lines and the delays of the spectrum set only the nodes and weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.linalg.small._resolvent import GaussRule
from pymor_lqo.linalg.small._weighted_rules import block_gauss_rule
from pymor_lqo.responses.frequency._direct_solves import HarmonicInputs
from pymor_lqo.responses.frequency._spectral_density import Density, SpectralRule, Spectrum
from pymor_lqo.responses.time._inputs import InputFunction
from pymor_lqo.responses.time._signals import from_input

_TOLERANCE = 1e-6  # Trade-off: a coherency in single precision meets its conditions to this accuracy.
_NODES_PER_INPUT = 10  # Trade-off: as for independent inputs. The error is the difference to a rule with one less.
_GRADES = 12  # Trade-off: with twelve pieces toward a zero of a density, the rule has all digits for its root.


@dataclass(frozen=True, eq=False)
class Coherency:
    """γ at any frequencies, as a stack of matrices. It is a polynomial between the `edges`."""

    at: Callable[[np.ndarray], np.ndarray]
    edges: np.ndarray

    @classmethod
    def parse(cls, given: object, w: np.ndarray, inputs: int, unit: float) -> 'Coherency':
        """`w` has the break points in rad/s, and a function takes its frequency in multiples of `unit`."""
        if callable(given):
            def entries(offset: float) -> np.ndarray:
                return _matrices(given((w[0] + offset) / unit), [(inputs, inputs)]).ravel().view(float)

            signal = from_input(w - w[0], InputFunction(entries, 2 * inputs**2))

            def fitted(points: np.ndarray) -> np.ndarray:
                return np.ascontiguousarray(signal.at(points - w[0])).view(complex).reshape(-1, inputs, inputs)

            _check(fitted(middles := w[0] + (signal.edges[:-1] + signal.edges[1:]) / 2), middles / unit)
            return cls(fitted, w[0] + signal.edges)
        values = _matrices(given, [(inputs, inputs), (inputs, inputs, len(w))])
        values = np.moveaxis(np.broadcast_to(np.atleast_3d(values), (inputs, inputs, len(w))), 2, 0)
        _check(values, w / unit)
        return cls(make_interp_spline(w, values, k=1), w)


def _matrices(given: object, shapes: list[tuple[int, ...]]) -> np.ndarray:
    try:
        values = np.array(given, complex, ndmin=2, order='C')
    except (TypeError, ValueError):
        raise TypeError(f'coherency must be made of numbers, but is {given!r:.60}.') from None
    if values.shape not in shapes:
        raise ValueError(f"coherency has shape {values.shape}, but must have shape {' or '.join(map(str, shapes))}: a "
                         'row and a column for each input, and any break points on the last axis.')
    if not np.isfinite(values).all():
        raise ValueError('coherency contains NaN or infinity. Where a density is zero, give the identity.')
    return values


def _check(values: np.ndarray, frequencies: np.ndarray) -> None:
    asymmetry = np.abs(values - values.conj().transpose(0, 2, 1)).max(axis=(1, 2))
    diagonal = np.abs(values.diagonal(axis1=1, axis2=2) - 1).max(axis=1)
    for sizes, fault, remedy in (
            (asymmetry, 'is not Hermitian', 'Make γⱼᵢ the conjugate of γᵢⱼ'),
            (diagonal, 'has no 1 on its diagonal', 'Divide each cross spectrum Sᵢⱼ by √(Sᵢᵢ Sⱼⱼ)'),
            (-np.linalg.eigvalsh(values)[:, 0], 'is not positive semidefinite',
             'No signals have that. Check that no |γᵢⱼ| exceeds 1, and that the phases of all pairs fit each other')):
        if sizes.max() > _TOLERANCE:
            raise ValueError(f'coherency {fault} at the frequency {frequencies[sizes.argmax()]:g}. {remedy}.')


@dataclass(frozen=True, eq=False)
class CorrelatedSpectrum(Spectrum):
    """Its rules have one signal, whose direction differs from node to node."""

    coherency: Coherency

    def groups(self) -> list[Spectrum]:
        return [self] if self.psd.any() else []

    @cached_property
    def _densities(self) -> list[Density]:
        return [Density(self.w, row) for row in self.psd]

    @cached_property
    def _pieces(self) -> np.ndarray:
        """The edges between which S is smooth."""
        is_zero, shares = self.psd == 0, 0.25 ** np.arange(1, _GRADES + 1)[:, None]
        starts, ends = self.w[:-1], self.w[1:]
        rises, falls = (np.any(a & ~b, axis=0) for a, b in ((is_zero[:, :-1], is_zero[:, 1:]),
                                                            (is_zero[:, 1:], is_zero[:, :-1])))
        graded = (starts + shares * (ends - starts))[:, rises], (ends - shares * (ends - starts))[:, falls]
        smooth = [density.smooth_pieces() for density in self._densities]
        return np.unique(np.concatenate([self.coherency.edges, *smooth, *map(np.ravel, graded)]).clip(*self.w[[0, -1]]))

    def _factors(self, w: np.ndarray) -> np.ndarray:
        """Return F with S = F Fᴴ at each frequency."""
        values, vectors = np.linalg.eigh(self.coherency.at(w.clip(*self.w[[0, -1]])))
        roots = np.sqrt([density.at(w) for density in self._densities]).T
        return roots[:, :, None] * vectors * np.sqrt(values * (values > CANCELLED))[:, None]

    def lines(self, w: np.ndarray) -> tuple[HarmonicInputs, np.ndarray]:
        m = len(self.psd)
        mixing = self._factors(w).transpose(1, 2, 0).reshape(m, -1)
        return HarmonicInputs(np.tile(w, m), np.zeros(m * len(w), int), self.amplitudes, mixing), np.ones((m, len(w)))

    def rule(self, poles: np.ndarray) -> SpectralRule:
        edges = Density(self.w, self.psd.max(axis=0)).edges(poles)
        return self._on({0: (edges[:-1], edges[1:])})

    def _on(self, panels: dict[int, tuple[np.ndarray, np.ndarray]]) -> SpectralRule:
        (low, high), rules = panels[0], []
        edges = np.unique(np.r_[self._pieces, low, high])
        for a, b in zip(low, high, strict=True):
            points, weights = GaussRule(edges[(a <= edges) & (edges <= b)]).nodes_and_weights()
            if (factors := self._factors(points) * np.sqrt(weights)[:, None, None]).any():
                fine, coarse = (block_gauss_rule(points, factors, _NODES_PER_INPUT - k) for k in (0, 1))
                rules.append((a, b, *(np.concatenate(pair) for pair in zip(fine, coarse, strict=True))))
        low, high, nodes, vectors = map(np.array, zip(*rules, strict=True))
        masses, is_fine = np.sum(np.abs(vectors) ** 2, axis=2), np.arange(nodes.shape[1]) < len(fine[0])
        return SpectralRule(np.zeros(len(low), int), low, high, nodes, masses * is_fine,
                            (masses * np.where(is_fine, 1, -1))[:, None], vectors / np.sqrt(masses + 1e-300)[..., None])
