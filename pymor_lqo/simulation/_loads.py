"""Load cases: inputs as users give them, and the times at which their responses are compared."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from pymor_lqo.core._checks import as_array
from pymor_lqo.core._intervals import Interval
from pymor_lqo.simulation._inputs import parse_input, parse_samples, parse_times
from pymor_lqo.simulation._signals import Signal, from_input, from_samples

_STEPS = 1024  # Trade-off: so many steps are cheap to simulate, and few loads need them doubled.
_JUMP = 0.05  # Trade-off: a sudden change of an input by this share of its size sets off a transient worth looking at.
_SUDDEN = 8.0  # Trade-off: a change is sudden if its piece is so much shorter than the next one.
_GRADING = 3.0  # Trade-off: with this ratio between the times after a jump, the peak of a decay is missed by little.
# Arithmetic: so many such times reach down to 1e-11 of the interval, where times themselves begin to round.
_MOST_GRADES = 16
# Trade-off: the times just after jumps weigh so much more than the whole interval, since errors peak there.
_EARLY = 3.0


def sampled(case: object) -> tuple[ArrayLike, ArrayLike] | None:
    """The times and the samples, if it is such a pair rather than one entry for each of two inputs."""
    if not isinstance(case, tuple | list) or len(case) != 2:
        return None
    times, samples = case
    entries = times.tolist() if isinstance(times, np.ndarray) else times
    has_times = isinstance(entries, list | tuple) and len(entries) > 1 and isinstance(entries[0], Real)
    return (times, samples) if has_times else None


def is_one_sampled_case(inputs: object, size: int) -> bool:
    """Whether it is such a pair, and cannot be two cases with a constant for each of the inputs."""
    if (pair := sampled(inputs)) is None:
        return False
    times, _ = pair
    return np.asarray(times).shape != (size,)


def parse_loads(inputs: object, size: int, interval: Interval) -> list[Signal]:
    """Return one signal on [0, t2] for each case."""
    if not interval.finite:
        raise ValueError('Load cases need a finite interval, since they are simulated on it. Give interval=(t1, t2), '
                         'or T to the model. For steady vibration, give a band to FLBTReductor or FLHNOIAReductor.')
    is_one_pair = isinstance(inputs, tuple) and is_one_sampled_case(inputs, size)
    cases = list(inputs) if isinstance(inputs, list | tuple) and not is_one_pair else [inputs]
    if not cases:
        raise ValueError('inputs is empty. Give at least one load case, as in inputs=[lambda t: np.sin(t)].')
    signals = []
    for number, case in enumerate(cases):
        try:
            signals.append(parse_load(case, size, interval.t2))
        except (ValueError, TypeError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f'Load case {number} of inputs, counted from 0: {error}') from error
    return signals


def parse_load(case: object, size: int, end: float) -> Signal:
    if (pair := sampled(case)) is None:
        if isinstance(case, np.ndarray) and case.size > size:
            raise ValueError(f'It has {case.size} values, but the model has {size} inputs. Give samples together with '
                             'their times, as a pair (times, samples).')
        return from_input(np.linspace(0, end, _STEPS + 1), parse_input(case, size))
    given_times, given_samples = pair
    times = parse_times(given_times)
    samples = parse_samples(np.atleast_2d(as_array(given_samples, 'The input')), size, len(times))
    if samples is None or len(samples) > 1:
        raise ValueError(f'The samples must have shape ({size}, {len(times)}). Give each run as a case of its own.')
    if times[-1] < end * (1 - 1e-9):
        raise ValueError(f'The samples end early, at t = {times[-1]:g}, but the interval ends at {end:g}. Add samples, '
                         'such as zeros after a pulse, or shorten the interval.')
    if times[0] >= end:
        raise ValueError(f'The samples begin at t = {times[0]:g}, but the interval ends at {end:g}. Subtract the time '
                         'of the first sample from all times.')
    return from_samples(times, samples).until(np.array([end]))


def _steps(signal: Signal, interval: Interval) -> np.ndarray:
    even = [np.linspace(start, interval.t2, _STEPS + 1) for start in {0.0, interval.t1}]
    return _distinct(np.concatenate([signal.edges, *even]), interval)


def _jumps(signal: Signal, interval: Interval) -> np.ndarray:
    """The start, and the times at which an input has changed suddenly."""
    pieces = signal.with_times(_steps(signal, interval))
    starts, ends = pieces.powers[:, 0, 0], pieces.powers[:, 0].sum(axis=1)
    widths, sudden = np.diff(pieces.edges), _JUMP * np.abs(starts).max(axis=0)
    is_step = (np.abs(starts[1:] - ends[:-1]) > sudden).any(axis=1)
    is_ramp = (np.abs(ends - starts)[:-1] > sudden).any(axis=1) & (_SUDDEN * widths[:-1] < widths[1:])
    return pieces.edges[:-1][np.r_[True, is_step | is_ramp]]


def check_times(signal: Signal, interval: Interval, speed: float) -> np.ndarray:
    """Times from 0 that follow the input, and after each of its jumps a transient that decays as fast as `speed`."""
    step = interval.t2 / _STEPS
    grades = min(math.ceil(math.log(max(speed * step, 1), _GRADING)), _MOST_GRADES) + 1
    offsets = step * np.r_[-1e-3, _GRADING ** -np.arange(1.0, grades + 1)]
    return _distinct(np.r_[_steps(signal, interval), np.ravel(_jumps(signal, interval)[:, None] + offsets)], interval)


def time_weights(signal: Signal, interval: Interval, times: np.ndarray) -> np.ndarray:
    """Return the weights of the mean over time, raised just after jumps, where a brief error may be the largest."""
    steps, jumps = np.diff(times) / times[-1], _jumps(signal, interval)
    is_early = times - jumps[np.searchsorted(jumps, times, 'right') - 1] < interval.t2 / _STEPS / 2
    return (np.r_[steps, 0] + np.r_[0, steps]) / 2 + _EARLY * is_early / is_early.sum()


def _distinct(times: np.ndarray, interval: Interval) -> np.ndarray:
    times = np.unique(times.clip(0, interval.t2))
    return times[np.r_[np.diff(times) > 8 * np.spacing(times[1:]), True]]


def halved(times: np.ndarray, count: int) -> np.ndarray:
    """Halve each step between the times so often."""
    shares = np.arange(2**count) / 2**count
    return np.unique(np.r_[np.ravel(times[:-1, None] + np.diff(times)[:, None] * shares), times[-1]])
