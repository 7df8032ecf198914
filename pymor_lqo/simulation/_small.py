"""Simulating a small system, with an estimate of what rounding does to its outputs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymor_lqo.compression._rounding import perturbed
from pymor_lqo.core._checks import EPS
from pymor_lqo.simulation._exact import Propagator, propagator_for
from pymor_lqo.simulation._outputs import Trace, small_outputs, with_direct_terms
from pymor_lqo.simulation._signals import TOLERANCE, Signal
from pymor_lqo.systems._small_system import DirectTerms, SmallSystem

NO_STATES = np.zeros(0, int)
_MOST_TERMS = 200  # inputs with their derivatives; more are first combined into as few as the signal needs


class Run(NamedTuple):
    outputs: np.ndarray  # indexed by time, run and output
    sizes: np.ndarray  # the largest value of each state
    states: np.ndarray  # of the first run, at the times that were asked for
    is_normal: bool  # whether the flow is near enough to normal for a simple bound on its rounding


class SmallSimulation:
    """Runs a system whose B has the inputs first. It keeps the exponential for the next run on the same grid."""

    def __init__(self, system: SmallSystem, feedthrough: DirectTerms | None = None) -> None:
        self.system, self.feedthrough = system, feedthrough
        self._known: Propagator | None = None

    def run(self, signal: Signal, start: np.ndarray, kept: np.ndarray = NO_STATES) -> Run:
        """From the state B · `start`, with the states at the output times whose numbers are `kept`."""
        small, m = self.system, signal.inputs
        if (signal.degree + 1) * m > _MOST_TERMS:
            signal, directions = signal.of_least_rank(np.linalg.norm(small.B[:, :m], axis=0))
            propagator = propagator_for(replace(small, B=small.B[:, :m] @ directions), signal)
        else:
            propagator = self._known = propagator_for(small, signal, self._known)
        Y = np.empty((*signal.values.shape[:2], len(small.C)))
        states, sizes = [np.zeros((0, small.order))], np.zeros(small.order)
        for chunk, X in propagator.states(small.B @ start, signal):
            Y[chunk] = small_outputs(small, X)
            sizes = np.maximum(sizes, np.abs(X).reshape(-1, small.order).max(axis=0, initial=0))
            if len(kept):
                states.append(X[kept[(chunk.start <= kept) & (kept < chunk.stop)] - chunk.start, 0])
        if not np.isfinite(Y).all():
            raise OverflowError
        Y = with_direct_terms(Y, self.feedthrough, signal.values)
        return Run(Y, sizes, np.vstack(states).T, propagator.is_normal)

    def slopes(self, signal: Signal, run: Run) -> np.ndarray:
        """For each output, the most that it changes with the state."""
        slopes = np.abs(self.system.C)
        for i, M in self.system.M.items():
            slopes[i] += 2 * np.abs(M) @ run.sizes
        sizes = np.linalg.norm(slopes, axis=1)
        if self.feedthrough is None:
            return sizes
        p, m = self.feedthrough.linear.shape
        products = np.pad(sizes[p:], (0, p + p * m - len(sizes))).reshape(p, m)
        return sizes[:p] + products @ np.abs(signal.values).max(axis=(0, 1))

    def drift(self, signal: Signal, run: Run) -> float:
        """A bound on how far rounding moves the state, if the flow is normal."""
        errors = EPS * np.abs(self.system.A) + getattr(self.system.noise, 'A', 0)
        return float(EPS * np.linalg.norm(run.sizes) + signal.edges[-1] * np.linalg.norm(errors @ run.sizes))

    def doubt(self, signal: Signal, start: np.ndarray, run: Run) -> float:
        """How far rounding may have moved the outputs. It is measured unless it is surely harmless."""
        Y, bound = run.outputs, self.drift(signal, run) * float(self.slopes(signal, run).max())
        if run.is_normal and bound <= 0.1 * TOLERANCE * max(Y.max(), -Y.min()):
            return bound
        others = (SmallSimulation(perturbed(self.system, seed), self.feedthrough) for seed in (0, 1))
        return 2 * max(float(np.abs(other.run(signal, start).outputs - Y).max()) for other in others)

    def trace(self, signal: Signal, start: np.ndarray, keep_states: bool) -> Trace:
        run = self.run(signal, start, np.arange(len(signal.marks)) if keep_states else NO_STATES)
        states = self.system.lift.states(run.states) if keep_states else None
        return Trace(run.outputs, states, self.doubt(signal, start, run))
