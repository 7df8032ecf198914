"""Fitting polynomials to a function of time, on panels that are cut until they fit, and at the jumps."""
import numpy as np
from numpy.polynomial import chebyshev

from pymor_lqo.core._limits import chunks
from pymor_lqo.core._runtime import warn
from pymor_lqo.responses.time._inputs import InputFunction

DEGREE = 8  # Trade-off: a higher degree needs fewer panels, but adds a state for each input to each exponential.
FIRST_PANELS = 256  # Trade-off: 256 panels fit most smooth inputs at once, which is cheaper than bisecting fewer.
# Trade-off: 12,000 values find a pulse of a ten-thousandth of the time, which the manual promises.
_PROBED_TIMES = 12_000
# Trade-off: a misfit of this share of the largest input leaves two digits to spare in a simulation.
_FIT_TOLERANCE = 1e-8
# Arithmetic: an input in single precision has this misfit, which no halving of a panel lowers.
_SINGLE_PRECISION = 3e-7
# Trade-off: a misfit that adds only this share to a state by the next output time is harmless, however large.
_HARMLESS_EFFECT = 1e-9
_JUMP_MISFIT = 1e-3  # Trade-off: above this misfit, a line does as well as a polynomial, and has no huge derivatives.
_MOST_PANELS = 300_000  # Trade-off: an input that needs more is noise, for which samples are far cheaper.

_NODES = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE))


def fitted_panels(u: InputFunction, grid: np.ndarray, times: np.ndarray,
                  values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts of the panels, and their Chebyshev coefficients. u has the `values` at the output `times`."""
    ends = np.unique(grid[np.searchsorted(grid, np.linspace(0, grid[-1], FIRST_PANELS + 1))])
    low, high = ends[:-1], ends[1:]
    misfit_before, probes = np.full(len(low), np.inf), _probes(times)
    known = [(times, values), (probes, u.at(probes))] if len(probes) else [(times, values)]
    largest, areas = np.max([np.abs(part).max(axis=0) for _, part in known], axis=0), np.zeros(u.size)
    starts: list[np.ndarray] = []
    fits: list[np.ndarray] = []
    while len(low):
        widths = high - low
        nodes = low[:, None] + widths[:, None] * (_NODES + 1) / 2
        nodes[:, -1] = high
        samples = u.at(np.minimum(nodes, high[:, None]).ravel()).reshape(len(low), len(_NODES), u.size)
        coefficients = _TO_CHEBYSHEV @ samples
        largest = np.maximum(largest, np.abs(samples).max(axis=(0, 1)))
        scale = np.where(largest > 0, largest, 1)
        tails = np.abs(coefficients[:, -2:]).sum(axis=1)
        misses = [_misses(coefficients, low, high, *part) for part in known]
        misfit = (np.max([tails, *misses], axis=0) / scale).max(axis=1)

        panel_areas = np.abs(samples).mean(axis=1) * widths[:, None]
        # The briefest input lasts so long.
        duration = ((areas + panel_areas.sum(axis=0)) / scale)[largest > 0].min(initial=np.inf)
        next_time = times[np.searchsorted(times, high)]
        is_noise = (misfit <= _SINGLE_PRECISION) & (misfit > misfit_before / 2)
        is_harmless = misfit * widths <= _HARMLESS_EFFECT * np.minimum(next_time - high, duration)
        is_indivisible = widths <= 16 * np.spacing(next_time)
        done = (misfit <= _FIT_TOLERANCE) | is_noise | is_harmless | is_indivisible
        if sum(map(len, starts)) + 2 * len(low) > _MOST_PANELS + 2 * len(grid) and not done.all():
            warn(f'The input is too rough to follow: polynomials on {_MOST_PANELS:,} pieces still miss it by '
                 f'{misfit[~done].max():.0e} of its size, and the outputs may be off by as much. Give samples to '
                 'simulate, or a smoother function.')
            done[:] = True
        coefficients[done & (misfit > _JUMP_MISFIT), 2:] = 0
        starts.append(low[done])
        fits.append(coefficients[done])
        areas += panel_areas[done].sum(axis=0)

        jumps = _jumps(u, nodes[~done], samples[~done] / scale, scale)
        low, high = _cut_in_two(low[~done], high[~done], jumps, grid)
        has_width = low < high
        low, high, misfit_before = low[has_width], high[has_width], np.repeat(misfit[~done], 2)[has_width]
    return _in_order(np.concatenate(starts), np.concatenate(fits), grid)


def _probes(times: np.ndarray) -> np.ndarray:
    """Further times at which to look for a pulse, in the steps between the output times that could hide one."""
    probes = (np.arange(_PROBED_TIMES) + 0.5) * (times[-1] / _PROBED_TIMES)
    after = np.searchsorted(times, probes)
    return probes[(after == 0) | (times[after] - times[after - 1] > times[-1] / _PROBED_TIMES)]


def _cut_in_two(low: np.ndarray, high: np.ndarray, jumps: np.ndarray,
                grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut each panel at its jump. Cut one without a jump at a point of the grid, or else in the middle."""
    first, last = np.searchsorted(grid, low, 'right'), np.searchsorted(grid, high)
    middle = np.where(first < last, grid[(first + last) // 2], (low + high) / 2)
    left, right = np.where(np.isnan(jumps), middle, jumps)
    return np.column_stack([low, right]).ravel(), np.column_stack([left, high]).ravel()


def _in_order(starts: np.ndarray, coefficients: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(starts)
    starts = _snapped(starts[order], grid)
    has_width = np.diff(starts, append=grid[-1]) > 0
    return starts[has_width], coefficients[order][has_width]


def _jumps(u: InputFunction, nodes: np.ndarray, samples: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Find the times just before and just after the jump in each panel by bisection. They are NaN without one."""
    changes, panels = np.abs(np.diff(samples, axis=1)).max(axis=2), np.arange(len(nodes))
    steepest, resolution = changes.argmax(axis=1), np.spacing(nodes[:, -1])
    times = np.array([nodes[panels, steepest], nodes[panels, steepest + 1]])
    values = np.array([samples[panels, steepest], samples[panels, steepest + 1]])
    heights = changes[panels, steepest]
    times[:, heights == 0] = np.nan
    before, after = times  # These views follow the bisection.
    while len(active := np.flatnonzero(after - before > resolution)):
        middle = times[:, active].mean(axis=0)
        between = u.at(middle) / scale
        halves = np.abs(values[:, active] - between).max(axis=2)
        replaced = halves.argmin(axis=0)
        times[replaced, active], values[replaced, active] = middle, between
        # A change that halving makes smaller is a slope.
        times[:, active[halves.max(axis=0) < 0.6 * heights[active]]] = np.nan
    return times


def _snapped(starts: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Move the starts on to the grid where only rounding keeps them off it, so that equal steps stay equal."""
    after = np.searchsorted(grid, starts).clip(1, len(grid) - 1)
    nearest = np.where(starts - grid[after - 1] <= grid[after] - starts, grid[after - 1], grid[after])
    snapped = np.where(np.abs(starts - nearest) <= 4 * np.spacing(grid[after]), nearest, starts)
    return np.r_[0, snapped[1:]]


def _misses(coefficients: np.ndarray, low: np.ndarray, high: np.ndarray, times: np.ndarray,
            values: np.ndarray) -> np.ndarray:
    """How far each polynomial is from the values at the increasing `times` inside its panel."""
    first = np.searchsorted(times, low, 'right')
    counts = np.searchsorted(times, high) - first
    misses, ends = np.zeros((len(low), values.shape[1])), np.cumsum(counts)
    for chunk in chunks(ends[-1], 2 * len(_NODES)):
        numbers = np.arange(chunk.start, chunk.stop)
        panel = np.searchsorted(ends, numbers, 'right')
        inside = first[panel] + numbers - (ends - counts)[panel]
        basis = chebyshev.chebvander(2 * (times[inside] - low[panel]) / (high - low)[panel] - 1, DEGREE)
        errors = np.abs(np.einsum('tk,tkm->tm', basis, coefficients[panel]) - values[inside])
        met, offsets = np.unique(panel, return_index=True)
        misses[met] = np.maximum(misses[met], np.maximum.reduceat(errors, offsets))
    return misses
