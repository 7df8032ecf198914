"""Time stepping with error control, for parameters that depend on time and for large models that do not compress.

The method is the L-stable SDIRK of order 4 from Hairer and Wanner, Solving Ordinary Differential Equations II, Section
IV.6. It needs real shifts only, so it runs on any backend. SciPy's solvers take neither E nor pyMOR's vectors.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._runtime import progress
from pymor_lqo.responses.time._signals import TOLERANCE, Signal

_DIAGONAL = 1 / 4
_STAGES = ((), (1 / 2,), (17 / 50, -1 / 25), (371 / 1360, -137 / 2720, 15 / 544),
           (25 / 24, -49 / 48, 125 / 16, -85 / 12))
_HALVING_GAIN = 2**4 - 1  # Arithmetic: n and 2n steps of order 4 differ by 15 times the error of 2n steps.
# Trade-off: the errors of all pieces add up to this share of the largest state, since outputs can magnify them.
_GOAL = TOLERANCE / 20
_MOST_STEPS = 4096  # Trade-off: a piece that needs more steps has a jump, and then a warning serves better.

State: TypeAlias = VectorArray  # It may also be a 1-D array, which has the same arithmetic.
# From t, g, the input u and a state x, the k with (E − g A) k = A x + B u.
Rate: TypeAlias = Callable[[float, float, np.ndarray, State], State]


class Stepping:
    """Iterates over the states at the output times. Afterwards, `error` is its estimate against the largest state."""

    def __init__(self, rate: Rate, x0: State, signal: Signal) -> None:
        self._rate, self._x0, self._signal = rate, x0, signal
        self.error = 0.0

    def _across(self, piece: int, x: State, steps: int) -> State:
        start, end = self._signal.edges[piece:piece + 2]
        powers = self._signal.powers[piece, 0]
        h, exponents = (end - start) / steps, np.arange(len(powers))
        latest = max(end - 16 * np.spacing(end), start)  # A parameter may jump at the end.
        for step in range(steps):
            rates: list[State] = []
            for weights in _STAGES:
                theta = (step + sum(weights) + _DIAGONAL) / steps
                base = sum((k * (h * weight) for k, weight in zip(rates, weights, strict=True)), x)
                t, u = min(start + theta * (end - start), latest), theta**exponents @ powers
                rates.append(self._rate(t, h * _DIAGONAL, u, base))
            x = base + rates[-1] * (h * _DIAGONAL)
        return x

    def __iter__(self) -> Iterator[State]:
        edges, marks, x = self._signal.edges, set(self._signal.marks.tolist()), self._x0
        largest = _norm(x)
        for piece in range(len(edges) - 1):  # A rough run tells the size of the states.
            x = self._across(piece, x, 1)
            largest = max(largest, _norm(x))
        x, steps = self._x0, 1
        if 0 in marks:
            yield x
        with progress('Simulation', 'pieces', len(edges) - 1) as bar:
            for piece in range(len(edges) - 1):
                allowed = _GOAL * max((edges[piece + 1] - edges[piece]) / edges[-1], 0.1 / len(edges))
                coarse = self._across(piece, x, steps)
                while True:
                    fine = self._across(piece, x, 2 * steps)
                    largest = max(_norm(fine), largest)
                    if not np.isfinite(largest):
                        raise OverflowError
                    error = _norm(fine - coarse) / _HALVING_GAIN / (largest or 1)
                    if error <= allowed or 2 * steps >= _MOST_STEPS:
                        break
                    coarse, steps = fine, 2 * steps
                x = fine
                self.error += error if error <= allowed else _HALVING_GAIN * error
                if steps > 1 and 2 * _HALVING_GAIN * error < allowed:
                    steps //= 2
                bar.update()
                if piece + 1 in marks:
                    yield x


def _norm(x: State) -> float:
    return float(np.linalg.norm(x) if isinstance(x, np.ndarray) else x.norm().item())
