"""The times at which the responses of two systems to a load are compared."""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from pymor_lqo.core._intervals import Interval
from pymor_lqo.linalg.small._flow import speed
from pymor_lqo.responses.time._signals import Signal

EVEN_STEPS = 1024  # Trade-off: 1024 equal steps are cheap to simulate, and few loads need them doubled.
# Trade-off: a sudden change of an input by this share of its size sets off a transient worth looking at.
_JUMP_SHARE = 0.05
_SUDDEN_RATIO = 8.0  # Trade-off: a change is sudden if its piece is eight times shorter than the next one.
_MOMENT_SHARE = 1e-3  # Trade-off: within this share of a step, an input shows its sudden changes and little else.
# Trade-off: the slopes of a smooth input's polynomials differ by far less than this share in a step.
_KINK_SHARE = 1e-4
_MOST_KINKS = 8  # Trade-off: samples have a kink at each time, and the eight sharpest stand for the others.
_GRADING = 3.0  # Trade-off: with this ratio between the times after a jump, the peak of a decay is missed by little.
# Arithmetic: 16 such times reach down to 1e-11 of the interval, where times themselves begin to round.
MOST_GRADES = 16
# Trade-off: the times just after jumps weigh three times as much as the whole interval, since errors peak there.
_WEIGHT_AFTER_JUMPS = 3.0


def _steps(signal: Signal, interval: Interval) -> np.ndarray:
    even = [np.linspace(start, interval.t2, EVEN_STEPS + 1) for start in {0.0, interval.t1}]
    return _distinct(np.concatenate([signal.edges, *even]), interval)


def _jumps(signal: Signal, interval: Interval) -> np.ndarray:
    """The start, and the times at which an input has changed suddenly."""
    pieces = signal.with_times(_steps(signal, interval))
    starts, ends = pieces.powers[:, 0, 0], pieces.powers[:, 0].sum(axis=1)
    widths, sudden = np.diff(pieces.edges), _JUMP_SHARE * np.abs(starts).max(axis=0)
    is_step = (np.abs(starts[1:] - ends[:-1]) > sudden).any(axis=1)
    is_ramp = (np.abs(ends - starts)[:-1] > sudden).any(axis=1) & (_SUDDEN_RATIO * widths[:-1] < widths[1:])
    return pieces.edges[:-1][np.r_[True, is_step | is_ramp]]


def _kinks(signal: Signal, step: float) -> np.ndarray:
    """The times at which an input or its slope changes the most within a moment."""
    times, moment = signal.edges[1:-1], _MOMENT_SHARE * step
    before, at, after = (signal.at((times + shift).clip(0, signal.edges[-1]))[:, 0] for shift in (-moment, 0, moment))
    sizes = np.abs(signal.powers[:, 0]).sum(axis=1).max(axis=0) + 1e-300
    shares = (np.abs(before - 2 * at + after) / sizes).max(axis=1) / _MOMENT_SHARE
    order = np.argsort(-shares.astype(np.float32), kind='stable')  # Single precision keeps rounding from breaking ties.
    sharpest = times[order[shares[order] > _KINK_SHARE]]
    _, first = np.unique(sharpest // (_SUDDEN_RATIO * moment), return_index=True)  # The pieces crowd around each kink.
    return sharpest[np.sort(first)[:_MOST_KINKS]]


def check_times(signal: Signal, interval: Interval, A: np.ndarray) -> np.ndarray:
    """Times from 0 that follow the input, and after each of its jumps and kinks a transient of the system.

    A system may ring faster than the steps, and be quiet again after a few of them. Each state that can do so takes two
    further times, or the samples would not span the response.
    """
    step = interval.t2 / EVEN_STEPS
    starts = np.union1d(_jumps(signal, interval), _kinks(signal, step))
    grades = min(math.ceil(math.log(max(speed(A) * step, 1), _GRADING)), MOST_GRADES) + 1
    offsets = np.r_[-_MOMENT_SHARE, _GRADING ** -np.arange(1.0, grades + 1)]
    turns = np.abs(A - A.T).sum(axis=0) * (step / 2)  # They bound the angles that the modes turn by in a step.
    delays = np.geomspace(1 / turns.max().clip(1, 1 / offsets[-1]), EVEN_STEPS**0.5, 2 * np.count_nonzero(turns > 1))
    decaying, ringing = np.ravel(starts[:, None] + step * offsets), np.resize(starts, len(delays)) + step * delays
    return _distinct(np.r_[_steps(signal, interval), decaying, ringing], interval)


def time_weights(signal: Signal, interval: Interval, times: np.ndarray) -> np.ndarray:
    """Return the weights of the mean over time, raised just after jumps, where a brief error may be the largest."""
    steps, jumps = np.diff(times) / times[-1], _jumps(signal, interval)
    is_early = times - jumps[np.searchsorted(jumps, times, 'right') - 1] < interval.t2 / EVEN_STEPS / 2
    return (np.r_[steps, 0] + np.r_[0, steps]) / 2 + _WEIGHT_AFTER_JUMPS * is_early / is_early.sum()


def _distinct(times: np.ndarray, interval: Interval) -> np.ndarray:
    times = np.unique(times.clip(0, interval.t2))
    return times[np.r_[np.diff(times) > 8 * np.spacing(times[1:]), True]]


def subdivided(times: np.ndarray, parts: int, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Cut the chosen steps between the times into equal parts."""
    starts, widths = times[:-1][chosen, None], np.diff(times)[chosen, None]
    return np.union1d(times, starts + widths * np.arange(1, parts) / parts)


def off_line(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far the values at each inner time are from the line between their neighbours."""
    steps = np.diff(times)[:, None]
    return np.abs(values[1:-1] - (values[:-2] * steps[1:] + values[2:] * steps[:-1]) / (steps[:-1] + steps[1:]))


def duration_of_peak(times: np.ndarray, sizes: np.ndarray) -> float:
    """The time between the nearest two, before and after the largest size, at which it is less than half as large."""
    peak, is_low = int(sizes.argmax()), sizes < sizes.max() / 2
    return float(times[peak:][is_low[peak:]].min(initial=math.inf) - times[:peak][is_low[:peak]].max(initial=times[0]))


def may_exceed(times: np.ndarray, values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Mark the steps within which a column of values may be larger than its limit.

    Where the times miss an oscillation, the values scatter by its amplitude. So the scatter nearby bounds what is
    missed, whether the times resolve the values or not.
    """
    scatter = maximum_filter1d(np.pad(off_line(times, values), ((1, 1), (0, 0))), 4, axis=0)[1:]
    return np.any(np.maximum(np.abs(values[:-1]), np.abs(values[1:])) + 2 * scatter > limits, axis=1)
