"""Inputs as piecewise polynomials, for which each step of a linear system is exact."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy.special import comb

from pymor_lqo.core._runtime import warn
from pymor_lqo.simulation._inputs import InputFunction

TOLERANCE = 1e-6  # of the largest output: what a simulation promises

_DEGREE = 8
_PANELS = 256  # at first. A pulse that falls between all their nodes and all output times goes unseen.
_FIT = 1e-8  # the two highest Chebyshev coefficients of a panel that is accepted, against the largest input
_NOISE = 3e-7  # the same where halving the panel does not help, as for an input in single precision
_EFFECT = 1e-9  # or what its misfit may add to a state by the next output time
_MOST_PANELS = 300_000
_NEGLIGIBLE = 1e-12  # a power whose coefficient is so small against the size of its polynomial is left out
_CHUNK = 50_000  # times that are worked on at once, to bound the memory

_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.column_stack([np.pad(Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef, (0, _DEGREE - k))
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
        return np.asarray(self.edges[self.marks])

    def runs(self, chosen: slice) -> 'Signal':
        return replace(self, powers=self.powers[:, chosen], values=self.values[:, chosen])

    def run(self, index: int) -> 'Signal':
        return self.runs(slice(index, index + 1))

    def at(self, times: np.ndarray) -> np.ndarray:
        """The values of the polynomials, indexed by time, run and input. At an edge, the later piece counts."""
        piece = np.searchsorted(self.edges[1:-1], times, 'right')
        shares = (times - self.edges[piece]) / (self.edges[piece + 1] - self.edges[piece])
        values = np.zeros((len(times), self.powers.shape[1], self.powers.shape[3]))
        for k in reversed(range(self.powers.shape[2])):
            values = values * shares[:, None, None] + self.powers[piece, :, k]
        return values

    def derivatives(self, count: int) -> list[np.ndarray]:
        """u and so many of its derivatives at the output times, for the first run, with one column for each time."""
        found, powers = [self.values[:, 0].T], self.powers[:, :1]
        widths = np.diff(self.edges)[:, None, None, None]
        for _ in range(count):
            powers = powers[:, :, 1:] * np.arange(1, powers.shape[2])[:, None] / widths
            found.append(replace(self, powers=powers).at(self.times)[:, 0].T if len(powers) else 0 * found[0])
        return found

    def with_times(self, times: np.ndarray) -> 'Signal':
        """The same input, with these output times."""
        edges = np.union1d(self.edges, times)
        return Signal(edges, _cut(self.edges, self.powers, edges), np.searchsorted(edges, times), self.at(times))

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
    coefficients[np.abs(coefficients) <= _NEGLIGIBLE * np.abs(coefficients[:, :1])] = 0
    is_flat = np.count_nonzero(coefficients[:, 1:], axis=(1, 2)) == 0
    goes_on = is_flat[1:] & is_flat[:-1] & (coefficients[1:, 0] == coefficients[:-1, 0]).all(axis=1)
    starts, coefficients = starts[np.r_[True, ~goes_on]], coefficients[np.r_[True, ~goes_on]]
    edges = np.union1d(grid, starts)
    powers = _cut(np.r_[starts, edges[-1]], (_TO_POWERS @ coefficients)[:, None], edges)
    return Signal(edges, powers, np.searchsorted(edges, times), values[:, None])


def _cut(edges: np.ndarray, powers: np.ndarray, finer: np.ndarray) -> np.ndarray:
    """The same polynomials on the pieces between the `finer` edges. Short pieces need fewer powers."""
    widths, degrees = np.diff(edges), np.arange(powers.shape[2])
    longest = np.maximum.reduceat(np.diff(finer), np.searchsorted(finer, edges[:-1])) / widths
    bounds = comb(degrees, degrees[:, None]) @ np.abs(powers)
    is_needed = bounds * (longest[:, None] ** degrees)[:, None, :, None] > _NEGLIGIBLE * bounds[:, :, :1]
    count = 1 + int(degrees[is_needed.any(axis=(0, 1, 3))].max(initial=0))
    result = np.empty((len(finer) - 1, powers.shape[1], count, powers.shape[3]))
    for first in range(0, len(result), _CHUNK):
        ends = finer[first:first + _CHUNK + 1]
        piece = np.searchsorted(edges, ends[:-1], 'right') - 1
        origin = ((ends[:-1] - edges[piece]) / widths[piece])[:, None, None]
        moved = powers.transpose(2, 0, 1, 3)[:, piece]
        for i in range(count):  # Horner's scheme moves each polynomial to the start of its piece
            for k in range(len(degrees) - 2, i - 1, -1):
                moved[k] += origin * moved[k + 1]
        scales = (np.diff(ends) / widths[piece]) ** degrees[:count, None]
        result[first:first + _CHUNK] = (moved[:count] * scales[:, :, None, None]).transpose(1, 2, 0, 3)
    return result


def _subdivided(edges: np.ndarray) -> np.ndarray:
    """With equal parts in each step that is longer than a first panel."""
    steps = np.diff(edges)
    parts = np.ceil(steps * (_PANELS / edges[-1]) - 1e-6).clip(1).astype(int)
    if parts.max() == 1:
        return edges
    within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.asarray(np.r_[np.repeat(edges[:-1], parts) + within * np.repeat(steps / parts, parts), edges[-1]])


def _panels(u: InputFunction, grid: np.ndarray, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts of panels on which polynomials fit, and their Chebyshev coefficients. They are cut on the grid."""
    ends = np.unique(grid[np.searchsorted(grid, np.linspace(0, grid[-1], _PANELS + 1))])
    low, high, before = ends[:-1], ends[1:], np.full(len(ends) - 1, np.inf)
    largest, areas = np.abs(values).max(axis=0), np.zeros(u.size)
    starts: list[np.ndarray] = []
    found: list[np.ndarray] = []
    while len(low):
        nodes = low[:, None] + (high - low)[:, None] * (_NODES + 1) / 2
        nodes[:, -1] = high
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
        left, right = _jumps(u, nodes[~done], samples[~done] / scale, scale)
        first, last = np.searchsorted(grid, low, 'right'), np.searchsorted(grid, high)
        middle = np.where(first < last, grid[(first + last) // 2], (low + high) / 2)
        left, right = (np.where(np.isnan(side), middle, side) for side in (left, right))
        low, high = np.column_stack([low, right]).ravel(), np.column_stack([left, high]).ravel()
        low, high, before = (X[low < high] for X in (low, high, before))
    order = np.argsort(every := np.concatenate(starts))
    every = _snapped(every[order], grid)
    has_width = np.diff(every, append=grid[-1]) > 0
    return every[has_width], np.concatenate(found)[order][has_width]


def _jumps(u: InputFunction, nodes: np.ndarray, samples: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """For each panel, the times just before and just after a jump, by bisection; NaN where there is none."""
    changes, panels = np.abs(np.diff(samples, axis=1)).max(axis=2), np.arange(len(nodes))
    steepest, resolution = changes.argmax(axis=1), np.spacing(nodes[:, -1])
    times = np.array([nodes[panels, steepest], nodes[panels, steepest + 1]])
    values = np.array([samples[panels, steepest], samples[panels, steepest + 1]])
    heights = changes[panels, steepest]
    times[:, heights == 0] = np.nan
    while len(active := np.flatnonzero(times[1] - times[0] > resolution)):
        middle = times[:, active].mean(axis=0)
        between = u.at(middle) / scale
        halves = np.abs(values[:, active] - between).max(axis=2)
        replaced = halves.argmin(axis=0)
        times[replaced, active], values[replaced, active] = middle, between
        times[:, active[halves.max(axis=0) < 0.6 * heights[active]]] = np.nan  # a slope, which halving makes smaller
    return times


def _snapped(starts: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """With those that are on the grid but for rounding moved there, so that equal steps stay equal."""
    after = np.searchsorted(grid, starts).clip(1, len(grid) - 1)
    nearest = np.where(starts - grid[after - 1] <= grid[after] - starts, grid[after - 1], grid[after])
    snapped = np.where(np.abs(starts - nearest) <= 4 * np.spacing(grid[after]), nearest, starts)
    return np.asarray(np.r_[0, snapped[1:]])


def _misses(coefficients: np.ndarray, low: np.ndarray, high: np.ndarray, times: np.ndarray,
            values: np.ndarray) -> np.ndarray:
    """How far each polynomial is from the values at the output times inside its panel."""
    first = np.searchsorted(times, low, 'right')
    counts = np.searchsorted(times, high) - first
    misses, ends = np.zeros((len(low), values.shape[1])), np.cumsum(counts)
    for start in range(0, ends[-1], _CHUNK):
        numbers = np.arange(start, min(start + _CHUNK, ends[-1]))
        panel = np.searchsorted(ends, numbers, 'right')
        inside = first[panel] + numbers - (ends - counts)[panel]
        basis = chebyshev.chebvander(2 * (times[inside] - low[panel]) / (high - low)[panel] - 1, _DEGREE)
        errors = np.abs(np.einsum('tk,tkm->tm', basis, coefficients[panel]) - values[inside])
        met, offsets = np.unique(panel, return_index=True)
        misses[met] = np.maximum(misses[met], np.maximum.reduceat(errors, offsets))
    return misses
