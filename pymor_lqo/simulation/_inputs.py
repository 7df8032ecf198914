"""Inputs and times as users give them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.analyticalproblems.functions import Function
from pymor.parameters.base import Parameters

from pymor_lqo.core._checks import as_array

_CHUNK = 100_000  # values that are held as Python objects at a time


class InputFunction(Function):
    """Any function of time as pyMOR takes it. It is never called after `end`, which a sum of steps may overshoot."""

    dim_domain = 1

    def __init__(self, function: Callable[[Any], Any], size: int, end: float = np.inf) -> None:
        self.function, self.size, self.end, self.shape_range = function, size, end, (size,)

    def evaluate(self, x: Any, mu: Any = None) -> np.ndarray:
        return self.at(np.ravel(x).astype(float)).reshape(*np.shape(x)[:-1], self.size)

    def at(self, times: np.ndarray) -> np.ndarray:
        """One row for each time."""
        if len(times) > _CHUNK:
            return np.concatenate([self.at(times[start:start + _CHUNK]) for start in range(0, len(times), _CHUNK)])
        times, function = np.minimum(times, self.end), self.function
        if isinstance(function, Function):
            values = function(times[:, None])
            if np.size(values) != len(times) * self.size:  # it takes one time only
                values = [function(t) for t in times[:, None]]
        elif self.size == 1 and (isinstance(function, np.ufunc) or 'scipy.interpolate' in type(function).__module__):
            values = function(times)
        else:
            values = list(map(function, times.tolist()))
        try:
            array = np.asarray(values)
        except ValueError:  # their shapes differ
            array = np.zeros(0)
        if array.dtype.kind in 'biuf' and array.size == len(times) * self.size and np.isfinite(array).all():
            return array.reshape(len(times), self.size).astype(float, copy=False)
        return np.array([self._checked(value, t) for value, t in zip(values, times, strict=True)])

    def _checked(self, value: Any, t: float) -> np.ndarray:
        u = as_array(value, f'The input at t = {t:g}').ravel()
        if len(u) != self.size:
            raise ValueError(f'The input function returned {len(u)} values, but the model has {self.size} inputs. '
                             'Return one value for each.')
        return u


def parse_input(value: Any, size: int) -> InputFunction | np.ndarray:
    """A function or a constant, from what pyMOR takes, a callable of t, or a list with such."""
    if value is None:
        raise ValueError("A simulation needs an input. Give input=, for example 1.0, 'sin(t[0])' or "
                         f'lambda t: np.sin(t), with one entry for each of the {size} inputs.')
    if isinstance(value, InputFunction):
        return value
    if callable(value) and (not isinstance(value, Function) or value.shape_range == () and size == 1):
        return InputFunction(value, size)
    if isinstance(value, list | tuple) and any(callable(item) and not isinstance(item, Function) for item in value):
        return InputFunction(lambda t: [item(t) if callable(item) else item for item in value], size)
    try:
        parsed = Parameters(input=size).parse(value)
    except (ValueError, AttributeError, SyntaxError) as error:
        raise ValueError(f'The input does not fit the {size} inputs of the model: {error}') from None
    if (function := parsed.time_dependent_values.get('input')) is not None:
        return InputFunction(function, size)
    return as_array(parsed['input'], 'The input').ravel()


def parse_times(value: Any) -> np.ndarray:
    times = np.atleast_1d(as_array(value, 'times'))
    if times.ndim != 1 or not len(times):
        raise ValueError(f'times has shape {times.shape}, but must be a sequence of at least one time.')
    if not (increasing := times[1:] > times[:-1]).all():
        i = int(increasing.argmin())
        raise ValueError(f'times must increase, but times[{i + 1}] = {times[i + 1]:g} follows {times[i]:g}. Sort them '
                         'and drop repeats.')
    if times[0] < 0:
        raise ValueError(f'times begins at {times[0]:g}, but the initial state is at t = 0. Shift the times.')
    return times


def parse_samples(value: Any, size: int, count: int) -> np.ndarray | None:
    """Samples at `count` times as an array indexed by run, input and time; `None` for any other kind of input."""
    def is_function(item: Any) -> bool:
        return callable(item) or isinstance(item, str | dict)

    if value is None or is_function(value) or isinstance(value, list | tuple) and any(map(is_function, value)):
        return None
    samples = as_array(value, 'The input')
    if samples.ndim == 0 or samples.shape == (size,):
        return None
    if samples.ndim <= 3 and samples.size and np.atleast_2d(samples).shape[-2:] == (size, count):
        return samples.reshape(-1, size, count)
    remedy = 'Transpose it.' if samples.shape == (count, size) else f'For a batch, give (runs, {size}, {count}).'
    raise ValueError(f'The input has shape {samples.shape}, but samples of {size} inputs at {count} times must have '
                     f'shape ({size}, {count}). {remedy}')
