"""The parameter values at which a parametric model is tried."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np
from pymor.parameters.base import Mu, Parameters, ParameterSpace

from pymor_lqo.core._parameters import MuLike
from pymor_lqo.core._validity import Ranges
from pymor_lqo.models._model import LQOModel

Points: TypeAlias = ParameterSpace | Iterable[MuLike]

_MOST_CORNERS = 32  # Trade-off: each corner costs a compression, and beyond 32, random ones do as well.
_DECADE = 10.0  # Trade-off: a positive range with this ratio is sampled better on a logarithmic scale.
_MOST_DRAWS = 10_000  # Trade-off: constraints that refuse 10,000 points in a row leave next to nothing.


def ranges_of(fom: LQOModel, parameters: Points, tried: list[Mu]) -> Ranges:
    """Return the ranges of a space, or the box around a list of values."""
    if isinstance(parameters, ParameterSpace):
        ends = {name: np.outer(parameters.ranges[name], np.ones(size)) for name, size in fom.parameters.items()}
    else:
        ends = {name: np.array([mu[name] for mu in tried], float) for name in fom._workspaces.parameters}
    return {name: (values.min(axis=0).tolist(), values.max(axis=0).tolist()) for name, values in ends.items()}


def batches(fom: LQOModel, parameters: Points) -> Iterator[list[Mu]]:
    """A list as one batch; for a space, its centre and corners, and then fresh points without end. Always the same."""
    if isinstance(parameters, ParameterSpace):
        if not parameters.parameters >= fom.parameters:
            raise ValueError(f'The space has the parameters {parameters.parameters}, but the model has '
                             f'{fom.parameters}. Give fom.parameters.space(low, high).')
        return _from_space(fom, parameters)
    if isinstance(parameters, str | dict | Mu) or not hasattr(parameters, '__iter__'):
        raise TypeError('parameters must be a ParameterSpace, such as fom.parameters.space(0.1, 10), or a list of '
                        f'parameter values, but is {type(parameters).__name__}.')
    points = list(dict.fromkeys(fom._workspaces.parsed(mu) for mu in parameters))
    if not points:
        raise ValueError('parameters is empty. Give at least one value.')
    return iter([[points.pop(len(points) // 2), *points]])


def _from_space(fom: LQOModel, space: ParameterSpace) -> Iterator[list[Mu]]:
    from scipy.stats import qmc  # It takes long to import.

    sizes = Parameters({name: size for name, size in space.parameters.items() if name != 't' or 't' in fom.parameters})
    low, high = np.repeat([space.ranges[name] for name in sizes], list(sizes.values()), axis=0).T.astype(float)
    if not np.isfinite([low, high]).all():
        raise ValueError('The ranges of the parameters must be finite.')
    d, logarithmic = len(low), (low > 0) & (high >= _DECADE * low)

    def allowed(shares: np.ndarray, linear: np.ndarray | bool = False) -> list[Mu]:
        with np.errstate(all='ignore'):
            values = np.where(logarithmic & ~np.array(linear), low * (high / low) ** shares,
                              low + (high - low) * shares)
        points = [sizes.parse(row) for row in np.clip(values, low, high)]
        return [mu for mu in dict.fromkeys(points) if space.constraints is None or space.constraints(mu)]

    batch = allowed(np.vstack([np.full(d, 0.5), _corners(d)]))
    count, sequence = 6 + 2 * min(d, 8), qmc.Halton(d, seed=0)
    for draw in range(0, _MOST_DRAWS, count):
        # Users sample in either way, so every third point is on the linear scale.
        batch += allowed(sequence.random(count), (np.arange(count) % 3 == 2)[:, None])
        if len(batch) >= count or (low == high).all():
            yield batch
            batch = []
        elif not batch and draw + count >= _MOST_DRAWS:
            raise ValueError('Next to no parameter values meet the constraints of the space. Give a list of values.')


def _corners(d: int) -> np.ndarray:
    """Return all corners of the unit cube, or if there are too many, the lowest, the highest and some others."""
    if 2**d <= _MOST_CORNERS:
        return np.array(list(itertools.product((0, 1), repeat=d)))
    others = np.random.default_rng(0).integers(0, 2, (_MOST_CORNERS - 2, d))
    return np.vstack([np.zeros(d), np.ones(d), others])
