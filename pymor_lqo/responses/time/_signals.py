"""Inputs as piecewise polynomials, for which each step of a linear system is exact."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import comb

from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._limits import chunks
from pymor_lqo.responses.time._input_fitting import DEGREE, FIRST_PANELS, fitted_panels
from pymor_lqo.responses.time._inputs import Input

TOLERANCE = 1e-6  # The manual promises this accuracy of a simulation, against the largest output.

# Trade-off: two projections seldom differ by less than the error of the finer one, so half of it is enough.
COMPRESSION_GOAL = 0.5 * TOLERANCE
# Trade-off: the outputs of two summands may cancel, so each gets all the digits that a compression can have.
SUMMAND_GOAL = 1e-11

_TO_POWERS = np.column_stack([np.pad(Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef, (0, DEGREE - k))
                              for k in range(DEGREE + 1)])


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

    @property
    def run_count(self) -> int:
        return int(self.powers.shape[1])

    @property
    def degree(self) -> int:
        return int(self.powers.shape[2]) - 1

    @property
    def inputs(self) -> int:
        return int(self.powers.shape[3])

    @property
    def is_used(self) -> np.ndarray:
        """Marks the inputs that are ever other than zero."""
        return np.count_nonzero(self.powers, axis=(0, 1, 2)) > 0

    @property
    def fastest(self) -> float:
        """The reciprocal of the shortest time that counts: a step between output times, or an average piece."""
        steps = np.diff(self.times, prepend=0.0)
        return float(max(1 / steps[steps > 0].min(initial=np.inf), len(self.edges) / (self.edges[-1] or np.inf)))

    def runs(self, chosen: slice) -> 'Signal':
        return replace(self, powers=self.powers[:, chosen], values=self.values[:, chosen])

    def run(self, index: int) -> 'Signal':
        return self.runs(slice(index, index + 1))

    def at(self, times: np.ndarray) -> np.ndarray:
        """The values of the polynomials, indexed by time, run and input. At an edge, the later piece counts."""
        piece = np.searchsorted(self.edges[1:-1], times, 'right')
        shares = (times - self.edges[piece]) / (self.edges[piece + 1] - self.edges[piece])
        values = np.zeros((len(times), self.run_count, self.inputs))
        for k in reversed(range(self.degree + 1)):
            values = values * shares[:, None, None] + self.powers[piece, :, k]
        return values

    def derivatives(self, count: int) -> list[np.ndarray]:
        """u and `count` of its derivatives at the output times, for the first run, with one column for each time."""
        u, powers = self.values[:, 0].T, self.powers[:, :1]
        if not len(powers):  # There is only the time 0.
            return [u] + [0 * u] * count
        derivatives, widths = [u], np.diff(self.edges)[:, None, None, None]
        for _ in range(count):
            powers = powers[:, :, 1:] * np.arange(1, powers.shape[2])[:, None] / widths
            derivatives.append(replace(self, powers=powers).at(self.times)[:, 0].T)
        return derivatives

    def with_times(self, times: np.ndarray) -> 'Signal':
        """The same input, with these output times."""
        edges = np.union1d(self.edges, times)
        return _signal(edges, _cut(self.edges, self.powers, edges), times, self.at(times))

    def until(self, times: np.ndarray) -> 'Signal':
        """The same input with these output times, and no further than the last of them."""
        signal = self.with_times(times)
        return replace(signal, edges=signal.edges[:signal.marks[-1] + 1], powers=signal.powers[:signal.marks[-1]])

    def of_least_rank(self, sizes: np.ndarray) -> tuple['Signal', np.ndarray]:
        """Return a signal v with fewer inputs, and the matrix with u = matrix · v. `sizes` weighs the inputs."""
        rows, sizes = self.powers.reshape(-1, len(sizes)), np.where(sizes > 0, sizes, 1)
        _, values, directions = np.linalg.svd(np.linalg.qr(rows * sizes, mode='r'), full_matrices=False)
        directions = directions[values > 1e-14 * values.max(initial=0)].T
        return replace(self, powers=self.powers @ (sizes[:, None] * directions)), directions / sizes[:, None]


def _signal(edges: np.ndarray, powers: np.ndarray, times: np.ndarray, values: np.ndarray) -> Signal:
    """Where the input does not jump, give it the value that has driven the state, to the last digit.

    A direct term may all but cancel the term with the state, as in an acceleration under a force. It would magnify the
    misfit of the polynomials.
    """
    marks = np.searchsorted(edges, times)
    if len(powers):
        ends = np.where(marks[:, None, None] > 0, powers.sum(axis=2)[marks - 1], values)
        values = np.where(np.abs(ends - values) <= TOLERANCE * np.abs(powers[:, :, 0]).max(axis=0), ends, values)
    return Signal(edges, powers, marks, values)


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


def from_input(times: np.ndarray, u: Input) -> Signal:
    """A constant, or a function that is sampled as finely as it needs, whatever the times."""
    edges = _with_origin(times)
    if isinstance(u, np.ndarray) or len(edges) == 1:
        value = u if isinstance(u, np.ndarray) else u.at(times)[0]
        powers, values = np.tile(value, (len(edges) - 1, 1, 1, 1)), np.tile(value, (len(times), 1, 1))
        return Signal(edges, powers, np.searchsorted(edges, times), values)
    values, grid = u.at(times), _subdivided(edges)
    starts, coefficients = fitted_panels(u, grid, times, values)
    coefficients[np.abs(coefficients) <= CANCELLED * np.abs(coefficients[:, :1])] = 0
    is_flat = np.count_nonzero(coefficients[:, 1:], axis=(1, 2)) == 0
    goes_on = is_flat[1:] & is_flat[:-1] & (coefficients[1:, 0] == coefficients[:-1, 0]).all(axis=1)
    starts, coefficients = starts[np.r_[True, ~goes_on]], coefficients[np.r_[True, ~goes_on]]
    edges = np.union1d(grid, starts)
    powers = _cut(np.r_[starts, edges[-1]], (_TO_POWERS @ coefficients)[:, None], edges)
    return _signal(edges, powers, times, values[:, None])


def _cut(edges: np.ndarray, powers: np.ndarray, finer: np.ndarray) -> np.ndarray:
    """The same polynomials on the pieces between the `finer` edges. Short pieces need fewer powers."""
    widths, degrees = np.diff(edges), np.arange(powers.shape[2])
    longest = np.maximum.reduceat(np.diff(finer), np.searchsorted(finer, edges[:-1])) / widths
    bounds = comb(degrees, degrees[:, None]) @ np.abs(powers)
    is_needed = bounds * (longest[:, None] ** degrees)[:, None, :, None] > CANCELLED * bounds[:, :, :1]
    count = 1 + int(degrees[is_needed.any(axis=(0, 1, 3))].max(initial=0))
    result = np.empty((len(finer) - 1, powers.shape[1], count, powers.shape[3]))
    for chunk in chunks(len(result), 2 * powers[0].size):
        ends = finer[chunk.start:chunk.stop + 1]
        piece = np.searchsorted(edges, ends[:-1], 'right') - 1
        origin = ((ends[:-1] - edges[piece]) / widths[piece])[:, None, None]
        moved = powers.transpose(2, 0, 1, 3)[:, piece]
        for i in range(count):  # Horner's scheme moves each polynomial to the start of its piece.
            for k in range(len(degrees) - 2, i - 1, -1):
                moved[k] += origin * moved[k + 1]
        scales = (np.diff(ends) / widths[piece]) ** degrees[:count, None]
        result[chunk] = (moved[:count] * scales[:, :, None, None]).transpose(1, 2, 0, 3)
    return result


def _subdivided(edges: np.ndarray) -> np.ndarray:
    """Cut each step that is longer than a first panel into equal parts."""
    steps = np.diff(edges)
    parts = np.ceil(steps * (FIRST_PANELS / edges[-1]) - 1e-6).clip(1).astype(int)
    if parts.max() == 1:
        return edges
    within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.r_[np.repeat(edges[:-1], parts) + within * np.repeat(steps / parts, parts), edges[-1]]
