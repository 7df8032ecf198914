"""The exact response of a small system to a piecewise polynomial input.

The input and its derivatives are further states, so one exponential gives a whole step. `scipy.signal.lsim` loops in
Python, and needs equal steps.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pymor_lqo.core._checks import is_diagonal
from pymor_lqo.core._limits import CHUNK_ENTRIES, SMALL_ORDER
from pymor_lqo.core._threads import threads_for
from pymor_lqo.linalg.full._graphs import uncoupled_parts
from pymor_lqo.linalg.small._eigenbasis import Eigenbasis
from pymor_lqo.linalg.small._flow import TAYLOR_TERMS, Flow, PlainFlow, halvings, in_sound_frame
from pymor_lqo.linalg.small._poles import is_dissipative, mode_poles
from pymor_lqo.responses.time._modal_flow import ModalFlow, UncoupledFlow
from pymor_lqo.responses.time._recurrence import applied, linear_recurrence, scan
from pymor_lqo.responses.time._signals import Signal
from pymor_lqo.systems._small_system import SmallSystem

# Arithmetic: with up to 2²⁴ shortest steps in the whole time, plain squaring keeps eight digits.
_MOST_PLAIN_STEPS = 2**24
# Trade-off: a coupling that is this small over the whole time moves no state by a thousandth of the tolerance.
_WEAK_COUPLING = 1e-9
# Trade-off: small uncoupled parts run in groups of 40 states, since Python's loop would cost more than they do.
_STATES_PER_GROUP = 40
# Arithmetic: the two poles of a mode that differ by this share of their size cost its response three digits.
_LEAST_POLE_GAP = 1e-3
# Trade-off: with more inputs and derivatives of them, eigenvectors are cheaper than the larger exponential.
_MANY_INPUTS = 50

Index = slice | np.ndarray


class Grid(NamedTuple):
    """What a flow must know of a signal."""

    degree: int
    inputs: int
    step: float  # This is the longest one.
    span: float
    even: bool


class Propagator:
    """The flow of x' = A x + B u for one kind of signal. Parts that are not coupled, such as modes, run apart."""

    def __init__(self, system: SmallSystem, grid: Grid) -> None:
        self._width = system.order + (grid.degree + 1) * grid.inputs
        A, B = system.A, system.B[:, :grid.inputs]
        self._parts: list[tuple[Index, _Part | ModalFlow]]
        if is_diagonal(A):
            self._parts = [(slice(None), ModalFlow(A.diagonal(), B, grid.span))]
            return
        single, parts = _parts(system, grid.span)
        self._parts = [(single, UncoupledFlow(A[single][:, single], B[single], grid.span))] if len(single) else []
        with threads_for(len(A) ** 3):
            for part in parts:
                block = A[part][:, part]
                eigenbasis = partial(Eigenbasis, block) if len(block) < len(A) else lambda: system.eigenbasis
                self._parts.append((part, _flow(block, B[part], grid, eigenbasis)))

    @property
    def is_normal(self) -> bool:
        return all(part.is_normal for _, part in self._parts)

    def states(self, x0: np.ndarray, signal: Signal) -> Iterator[tuple[slice, np.ndarray]]:
        """Chunks of the output times, and the states there, indexed by time, run and state."""
        edges, runs = signal.edges, signal.run_count
        ends = [np.tile(part.inward(x0[index]), (runs, 1)) for index, part in self._parts]
        length = max(CHUNK_ENTRIES // (2 * runs * min(self._width, SMALL_ORDER)), 16)
        for start in range(0, max(len(edges) - 1, 1), length):
            nodes = edges[start:start + length + 1]
            first, last = np.searchsorted(signal.marks, [start + (start > 0), start + len(nodes)])
            chosen = signal.marks[first:last] - start if last - first < len(nodes) else slice(None)
            marked = np.empty((last - first, runs, len(x0)))
            for i, (index, part) in enumerate(self._parts):
                X = part.states(ends[i], nodes, signal.powers[start:start + length])
                ends[i] = X[-1]
                marked[..., index] = part.outward(X[chosen])
            yield slice(first, last), marked


def _flow(A: np.ndarray, B: np.ndarray, grid: Grid, eigenbasis: Callable[[], Eigenbasis]) -> '_Part | ModalFlow':
    """Choose the flow. One exponential serves equal steps with few inputs; else accurate eigenvectors are faster."""
    if not grid.even or (grid.degree + 1) * grid.inputs > _MANY_INPUTS:
        basis = eigenbasis()
        if basis.is_accurate(np.maximum(-basis.poles.real, 1 / grid.span)):
            poles, vectors, inverse = basis.real_form()
            return ModalFlow(poles, B, grid.span, vectors, inverse)
    return _Part(A, B, grid.degree, grid.step, grid.span)


def _parts(system: SmallSystem, span: float) -> tuple[np.ndarray, list[Index]]:
    """Return the states of the modes that move on their own, and groups of the others, which do so too.

    A weak coupling acts on a mode until that has decayed. But a stiff mode only follows a softer one, over the gap of
    their frequencies.
    """
    A, k, is_single = system.A, system.order // 2, np.zeros(system.order, bool)
    if system.is_modal:
        omega, (slow, fast) = np.tile(A.diagonal(k), 2), mode_poles(A)
        rates = np.maximum(omega[:, None] - omega, np.tile(-slow.real, 2)[:, None].clip(1 / span))
        labels = uncoupled_parts(np.abs(A) > _WEAK_COUPLING * rates)
        are_apart = np.abs(fast - slow) > _LEAST_POLE_GAP * np.maximum(np.abs(fast), omega[:k])
        is_single = np.tile(are_apart & (labels[:k] == labels[k:]) & (np.bincount(labels)[labels[:k]] == 2), 2)
    elif system.order > SMALL_ORDER:
        labels = uncoupled_parts(np.abs(A) > _WEAK_COUPLING / span)
    else:
        return np.flatnonzero(is_single), [slice(None)]
    groups = (np.cumsum(np.bincount(labels, ~is_single)) // _STATES_PER_GROUP)[labels]
    parts = [np.flatnonzero((groups == group) & ~is_single) for group in np.unique(groups[~is_single])]
    return np.flatnonzero(is_single), [slice(None) if len(part) == len(A) else part for part in parts]


class _Part:
    """The flow with a polynomial input, for pieces up to the length `step` and any `span` of them."""

    def __init__(self, A: np.ndarray, B: np.ndarray, degree: int, step: float, span: float) -> None:
        self._n, self._step, self._rounding = len(A), step, 8 * np.spacing(span)
        n, m = B.shape
        self._units = np.maximum(np.abs(B).max(axis=0, initial=0), 1e-300) * step

        levels = halvings(A, step)
        kind = PlainFlow if 2**levels * span / step <= _MOST_PLAIN_STEPS else Flow

        def squared(matrix: np.ndarray, guarded: bool) -> None:
            self._A = matrix
            self._levels = levels if matrix is A else halvings(matrix, step)
            self._flow = kind(matrix, step / 2**self._levels, guarded)
            if not is_dissipative(matrix, 1 / span):  # The guard needs the squares.
                self._flow[self._levels + max(math.floor(math.log2(span / step)), 0)]

        _, self.frame = in_sound_frame(A, squared)
        augmented = np.zeros((n + (degree + 1) * m,) * 2)
        augmented[:n, :n] = self._A
        augmented[:n, n:n + m] = self.frame.inward(B / self._units)
        chain = n + np.arange(degree * m)  # Each derivative of the input drives the one before.
        augmented[chain, chain + m] = np.repeat(np.arange(1, degree + 1), m) / step
        self._driven_levels = halvings(augmented, step)
        self._driven = kind(augmented, step / 2**self._driven_levels)
        self._gains = self._driven[self._driven_levels][:n, n:]

    @property
    def is_normal(self) -> bool:
        return self.frame.T is None

    def inward(self, x: np.ndarray) -> np.ndarray:
        return self.frame.inward(x)

    def outward(self, X: np.ndarray) -> np.ndarray:
        return X if self.frame.T is None else applied(X, self.frame.T)

    def states(self, x0: np.ndarray, nodes: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Return the states at all nodes, in the coordinates of `frame`."""
        steps, powers = nodes[1:] - nodes[:-1], powers * self._units
        X = np.empty((len(nodes), *x0.shape))
        X[0] = x0
        if np.abs(steps - self._step).max(initial=0) <= self._rounding:
            X[1:] = applied(powers.reshape(len(steps), len(x0), self._gains.shape[1]), self._gains)
            linear_recurrence(X, lambda level: self._flow[self._levels + level])
        else:
            self._uneven(X, nodes, powers)
        return X

    def _uneven(self, X: np.ndarray, nodes: np.ndarray, powers: np.ndarray) -> None:
        steps = np.diff(nodes)
        powers = powers * (self._step / steps[:, None, None, None]) ** np.arange(powers.shape[2])[:, None]
        start = np.concatenate([np.zeros_like(X[1:]), powers.reshape(*X[1:].shape[:2], powers[0, 0].size)], axis=2)
        X[1:] = _advanced(self._driven, start, steps)[:, :, :self._n]

        def advance(states: np.ndarray, level: int, first: int) -> np.ndarray:
            gaps = np.diff(nodes[2**level - 1::2**level])[first::2]
            return _advanced(self._flow, states.copy(), gaps)

        scan(X, advance)


def _advanced(flow: Flow, X: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """Move each X[i] by its own duration: by one square for each binary digit, and by Taylor's series for the rest."""
    if not len(X):
        return X
    rest = durations / flow.h
    _, digits = math.frexp(rest.max())
    for k in reversed(range(digits)):
        if len(chosen := np.flatnonzero(rest >= 2.0**k)):
            X[chosen] = applied(X[chosen], flow[k])
            rest[chosen] -= 2.0**k
    term, rest = X, (rest * flow.h)[:, None, None]
    for k in range(1, TAYLOR_TERMS):
        term = applied(term, flow.A) * (rest / k)
        X += term
    return X


def held_step(A: np.ndarray, B: np.ndarray, step: float) -> np.ndarray:
    """Φ and Γ side by side, such that one step with a constant input takes x to Φ x + Γ u."""
    (n, m), flow = B.shape, _Part(A, B, 0, step, step)
    units = np.eye(n + m)
    starts, inputs = flow.inward(units[:n]).T, units[None, :, None, n:]  # Each state and input gets a run.
    _, ends = flow.states(starts, np.array([0, step]), inputs)
    return flow.outward(ends).T


def propagator_for(system: SmallSystem, signal: Signal) -> Propagator:
    steps, end = np.diff(signal.edges), signal.edges[-1] or 1.0
    step = end / max(len(steps), 1)
    even = bool(np.abs(steps - step).max(initial=0) <= 8 * np.spacing(end))
    return Propagator(system, Grid(signal.degree, signal.inputs, step if even else steps.max(), end, even))
