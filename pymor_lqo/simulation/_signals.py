"""Inputs as piecewise polynomials, for which each step of a linear system is exact."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from pymor_lqo.core._runtime import warn
from pymor_lqo.simulation._inputs import InputFunction

TOLERANCE = 1e-6  # of the largest output: what a simulation promises

_DEGREE = 8
_PANELS = 256  # at first. A pulse that falls between all their nodes and all output times goes unseen.
_FIT = 1e-8  # the two highest Chebyshev coefficients of a panel that is accepted, against the largest input
_NOISE = 3e-7  # the same where halving the panel does not help, as for an input in single precision
_EFFECT = 1e-9  # or what its misfit may add to a state by the next output time
_MOST_PANELS = 300_000

_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.column_stack([np.pad(chebyshev.cheb2poly(np.eye(k + 1)[k]), (0, _DEGREE - k))
                              for k in range(_DEGREE + 1)])


@dataclass(frozen=True, eq=False)
class Signal:
    """A batch of inputs. On the piece i, u = Σₖ `powers[i, run, k]` θᵏ, where θ goes from 0 to 1 between two `edges`.

    The output times are the edges with the numbers `marks`. There, the inputs are `values[time, run]`.
    """

    edges: np.ndarray
    powers: np.ndarray
    marks: np.ndarray
    values: np.ndarray

    @property
    def times(self) -> np.ndarray:
        return self.edges[self.marks]

    def run(self, index: int) -> 'Signal':
        return replace(self, powers=self.powers[:, index:index + 1], values=self.values[:, index:index + 1])

    def of_least_rank(self, sizes: np.ndarray) -> tuple['Signal', np.ndarray]:
        """Fewer inputs v, and the matrix with u = matrix · v. `sizes` tells how much each input matters."""
        rows, sizes = self.powers.reshape(-1, len(sizes)), np.where(sizes > 0, sizes, 1)
        _, values, directions = np.linalg.svd(np.linalg.qr(rows * sizes, mode='r'), full_matrices=False)
        directions = directions[values > 1e-14 * values.max(initial=0)].T
        return replace(self, powers=self.powers @ (sizes[:, None] * directions)), directions / sizes[:, None]


def _with_origin(times: np.ndarray) -> np.ndarray:
    return times if times[0] == 0 else np.r_[0.0, times]


def from_samples(times: np.ndarray, samples: np.ndarray) -> Signal:
    """Straight lines between samples, indexed by run, input and time. Before the first time, its value holds."""
    edges, values = _with_origin(times), samples.transpose(2, 0, 1)
    corners = values if len(edges) == len(times) else np.concatenate([values[:1], values])
    powers = np.empty((len(edges) - 1, len(samples), 2, samples.shape[1]))
    powers[:, :, 0] = corners[:-1]
    np.subtract(corners[1:], corners[:-1], out=powers[:, :, 1])
    return Signal(edges, powers, np.arange(len(edges) - len(times), len(edges)), values)


def from_input(times: np.ndarray, u: InputFunction | np.ndarray) -> Signal:
    """A constant, or a function that is sampled as finely as it needs, whatever the times."""
    edges = _with_origin(times)
    if isinstance(u, np.ndarray) or len(edges) == 1:
        value = u if isinstance(u, np.ndarray) else u.at(times)[0]
        return Signal(edges, np.tile(value, (len(edges) - 1, 1, 1, 1)), np.arange(len(edges) - len(times), len(edges)),
                      np.tile(value, (len(times), 1, 1)))
    values, grid = u.at(times), _subdivided(edges)
    starts, coefficients = _panels(u, grid, times, values)
    edges = np.union1d(grid, starts)
    panel = np.searchsorted(starts, edges[:-1], 'right') - 1
    half = np.diff(starts, append=edges[-1])[panel, None] / 2
    powers = np.tensordot(_TO_POWERS, coefficients, (1, 1))[:, panel]
    origin = (edges[:-1] - starts[panel])[:, None] / half - 1
    for i in range(_DEGREE):  # Horner's scheme moves each polynomial to the start of its piece
        for k in range(_DEGREE - 1, i - 1, -1):
            powers[k] += origin * powers[k + 1]
    powers *= (np.diff(edges)[:, None] / half) ** np.arange(_DEGREE + 1)[:, None, None]
    return Signal(edges, powers.transpose(1, 0, 2)[:, None], np.searchsorted(edges, times), values[:, None])


def _subdivided(edges: np.ndarray) -> np.ndarray:
    """With equal parts in each step that is longer than a first panel."""
    steps = np.diff(edges)
    parts = np.ceil(steps * (_PANELS / edges[-1]) - 1e-6).clip(1).astype(int)
    within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.r_[np.repeat(edges[:-1], parts) + within * np.repeat(steps / parts, parts), edges[-1]]


def _panels(u: InputFunction, grid: np.ndarray, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts of panels on which polynomials fit, and their Chebyshev coefficients. They are cut on the grid."""
    ends = np.unique(grid[np.searchsorted(grid, np.linspace(0, grid[-1], _PANELS + 1))])
    low, high, before = ends[:-1], ends[1:], np.full(len(ends) - 1, np.inf)
    largest, areas = np.abs(values).max(axis=0), np.zeros(u.size)
    starts: list[np.ndarray] = []
    found: list[np.ndarray] = []
    while len(low):
        nodes = low[:, None] + (high - low)[:, None] * (_NODES + 1) / 2
        samples = u.at(np.minimum(nodes, high[:, None]).ravel()).reshape(len(low), len(_NODES), u.size)
        coefficients, widths = _TO_CHEBYSHEV @ samples, high - low
        largest = np.maximum(largest, np.abs(samples).max(axis=(0, 1)))
        scale, shares = np.where(largest > 0, largest, 1), np.abs(samples).mean(axis=1) * widths[:, None]
        misfit = np.maximum(np.abs(coefficients[:, -2:]).sum(axis=1), _misses(coefficients, low, high, times, values))
        misfit, next_time = (misfit / scale).max(axis=1), times[np.searchsorted(times, high)]
        duration = ((areas + shares.sum(axis=0)) / scale)[largest > 0].min(initial=np.inf)
        smooth = (misfit <= _FIT) | (misfit <= _NOISE) & (misfit > before / 2)
        done = smooth | (misfit * widths <= _EFFECT * np.minimum(next_time - high, duration)) | (
            widths <= 16 * np.spacing(next_time))
        if sum(map(len, starts)) + 2 * len(low) > _MOST_PANELS + 2 * len(grid) and not done.all():
            warn(f'The input is too rough to follow: polynomials on {_MOST_PANELS:,} pieces still miss it by '
                 f'{misfit[~done].max():.0e} of its size, and the outputs may be off by as much. Give samples to '
                 'simulate, or a smoother function.')
            done[:] = True
        rough = done & (misfit > 1e-3)  # a line does as well at a jump, and has no huge derivatives
        coefficients[rough, 2:] = 0
        starts.append(low[done])
        found.append(coefficients[done])
        areas += shares[done].sum(axis=0)
        low, high, before = low[~done], high[~done], np.repeat(misfit[~done], 2)
        first, last = np.searchsorted(grid, low, 'right'), np.searchsorted(grid, high)
        middle = np.where(first < last, grid[(first + last) // 2], (low + high) / 2)
        low, high = np.column_stack([low, middle]).ravel(), np.column_stack([middle, high]).ravel()
    order = np.argsort(every := np.concatenate(starts))
    return every[order], np.concatenate(found)[order]


def _misses(coefficients: np.ndarray, low: np.ndarray, high: np.ndarray, times: np.ndarray,
            values: np.ndarray) -> np.ndarray:
    """How far each polynomial is from the values at the output times inside its panel."""
    first = np.searchsorted(times, low, 'right')
    counts = np.searchsorted(times, high) - first
    misses, offsets = np.zeros((len(low), values.shape[1])), np.cumsum(counts) - counts
    if counts.any():
        panel = np.repeat(np.arange(len(low)), counts)
        inside = first[panel] + np.arange(len(panel)) - offsets[panel]
        basis = chebyshev.chebvander(2 * (times[inside] - low[panel]) / (high - low)[panel] - 1, _DEGREE)
        errors = np.abs(np.einsum('tk,tkm->tm', basis, coefficients[panel]) - values[inside])
        misses[counts > 0] = np.maximum.reduceat(errors, offsets[counts > 0])
    return misses
