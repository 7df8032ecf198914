"""Load cases: inputs as users give them."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from pymor.parameters.base import Mu

from pymor_lqo.core._checks import as_array
from pymor_lqo.core._intervals import Interval
from pymor_lqo.responses.time._check_times import EVEN_STEPS
from pymor_lqo.responses.time._inputs import Input, InputFunction, parse_input, parse_samples, parse_times
from pymor_lqo.responses.time._pymor_steppers import inputs_at
from pymor_lqo.responses.time._signals import Signal, from_input, from_samples
from pymor_lqo.systems._time_load import TimeLoad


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


def under_load(load: TimeLoad, u: Input, mu: Mu) -> InputFunction:
    """Return the inputs of the time-invariant form of a model whose right side depends on the time."""
    return InputFunction.of_arrays(lambda times: load.inputs(times, inputs_at(u, times), mu), load.lti.dim_input)


def parse_load(case: object, size: int, end: float) -> Signal:
    if (pair := sampled(case)) is None:
        if isinstance(case, np.ndarray) and case.size > size:
            raise ValueError(f'It has {case.size} values, but the model has {size} inputs. Give samples together with '
                             'their times, as a pair (times, samples).')
        return from_input(np.linspace(0, end, EVEN_STEPS + 1), parse_input(case, size))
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
