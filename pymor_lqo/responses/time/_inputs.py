"""Inputs and times as users give them."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pymor.analyticalproblems.functions import Function, GenericFunction
from pymor.parameters.base import Mu, Parameters

from pymor_lqo.core._checks import as_array
from pymor_lqo.core._limits import chunks

# What users give: numbers, an expression in t, a function of t, or a list with one of these for each input.
InputLike: TypeAlias = ArrayLike | Function | Callable[[float], ArrayLike] | Sequence[object] | None


class InputFunction(Function):
    """Any function of time as pyMOR takes it. It is never called after `end`, which a sum of steps may overshoot."""

    dim_domain = 1

    def __init__(self, function: Function | Callable[[float], object], size: int, end: float = np.inf) -> None:
        self.function, self.size, self.end, self.shape_range = function, size, end, (size,)

    @classmethod
    def of_arrays(cls, function: Callable[[np.ndarray], np.ndarray], size: int) -> 'InputFunction':
        """Wrap a function that takes many times at once, and returns one row for each."""
        return cls(GenericFunction(lambda x: function(x[:, 0]), 1, (size,)), size)

    def evaluate(self, x: ArrayLike, mu: Mu | None = None) -> np.ndarray:
        return self.at(np.ravel(x).astype(float)).reshape(*np.shape(x)[:-1], self.size)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Evaluate the function, with one row for each time."""
        if len(pieces := chunks(len(times), 10)) > 1:  # A number as a Python object takes the memory of ten entries.
            return np.concatenate([self.at(times[piece]) for piece in pieces])
        times = np.minimum(times, self.end)
        function: Function = self.function
        if isinstance(function, Function):
            values = function(times[:, None])
            if np.size(values) != len(times) * self.size:  # It takes one time only.
                values = [function(t) for t in times[:, None]]
        elif self.size == 1 and (isinstance(function, np.ufunc) or 'scipy.interpolate' in type(function).__module__):
            values = function(times)
        else:
            values = list(map(function, times.tolist()))
        try:
            array = np.asarray(values)
        except ValueError:  # Their shapes differ.
            array = np.zeros(0)
        if array.dtype.kind in 'biuf' and array.size == len(times) * self.size and np.isfinite(array).all():
            return array.reshape(len(times), self.size).astype(float, copy=False)
        return np.array([self._checked(value, t) for value, t in zip(values, times, strict=True)])

    def _checked(self, value: object, t: float) -> np.ndarray:
        u = as_array(value, f'The input at t = {t:g}').ravel()
        if len(u) != self.size:
            raise ValueError(f'The input function returned {len(u)} values, but the model has {self.size} inputs. '
                             'Return one value for each.')
        return u


Input: TypeAlias = InputFunction | np.ndarray  # An array is a constant, or has samples by run, input and time.


def parse_input(value: object, size: int) -> Input:
    """A function or a constant, from what pyMOR takes, a callable of t, or a list with such."""
    if value is None:
        raise ValueError("A simulation needs an input. Give input=, for example 1.0, 'sin(t[0])' or "
                         f'lambda t: np.sin(t), with one entry for each of the {size} inputs.')
    if isinstance(value, InputFunction):
        return value
    is_scalar_function = isinstance(value, Function) and value.shape_range == () and size == 1
    if is_scalar_function or _is_plain_callable(value):
        return InputFunction(value, size)
    if isinstance(value, list | tuple) and any(map(_is_plain_callable, value)):
        return InputFunction(lambda t: [item(t) if callable(item) else item for item in value], size)
    try:
        parsed = Parameters(input=size).parse(value)
    except (ValueError, AttributeError, SyntaxError) as error:
        raise ValueError(f'The input does not fit the {size} inputs of the model: {error!s:.200}') from None
    if (function := parsed.time_dependent_values.get('input')) is not None:
        return InputFunction(function, size)
    return as_array(parsed['input'], 'The input').ravel()


def _is_plain_callable(value: object) -> bool:
    return callable(value) and not isinstance(value, Function)


def parse_times(value: object) -> np.ndarray:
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


def parse_samples(value: object, size: int, count: int) -> np.ndarray | None:
    """Samples at `count` times as an array indexed by run, input and time; `None` for any other kind of input."""
    def is_function(item: object) -> bool:
        return callable(item) or isinstance(item, str | dict)

    items = value if isinstance(value, list | tuple) else [value]
    if value is None or any(map(is_function, items)):
        return None
    samples = as_array(value, 'The input')
    if samples.ndim == 0 or samples.shape == (size,):
        return None
    if samples.ndim <= 3 and samples.size and np.atleast_2d(samples).shape[-2:] == (size, count):
        return samples.reshape(-1, size, count)
    remedy = 'Transpose it.' if samples.shape == (count, size) else f'For a batch, give (runs, {size}, {count}).'
    raise ValueError(f'The input has shape {samples.shape}, but samples of {size} inputs at {count} times must have '
                     f'shape ({size}, {count}). {remedy}')
