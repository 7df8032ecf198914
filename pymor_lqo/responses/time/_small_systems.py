"""Simulating a small system, with an estimate of what rounding does to its outputs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymor_lqo.core._arithmetic import EPS
from pymor_lqo.core._limits import SMALL_ORDER
from pymor_lqo.responses.time._history import TimeHistory, model_states
from pymor_lqo.responses.time._propagator import propagator_for
from pymor_lqo.responses.time._signals import TOLERANCE, Signal
from pymor_lqo.systems._rounding_errors import perturbed
from pymor_lqo.systems._small_system import SmallSystem

NO_STATES = np.zeros(0, int)


class Run(NamedTuple):
    outputs: np.ndarray  # They are indexed by time, run and output.
    peaks: np.ndarray  # Each output has this largest size,
    sizes: np.ndarray  # and each state has this one.
    states: np.ndarray  # They belong to the first run, at the times that were asked for.
    is_normal: bool  # If so, the flow is near enough to normal for a simple bound on its rounding.


class SmallSimulation:
    """Runs a system whose B has the inputs first."""

    def __init__(self, system: SmallSystem) -> None:
        self.system = system

    def run(self, signal: Signal, start: np.ndarray, kept: np.ndarray = NO_STATES) -> Run:
        """Simulate from the state B · `start`, and keep the states at the output times whose numbers are `kept`."""
        small, m = self.system, signal.inputs
        if (signal.degree + 1) * m > SMALL_ORDER:  # Each input and each of its derivatives is one more state.
            signal, directions = signal.of_least_rank(np.linalg.norm(small.B[:, :m], axis=0))
            propagator = propagator_for(replace(small, B=small.B[:, :m] @ directions), signal)
        else:
            propagator = propagator_for(small, signal)
        Y = np.empty((*signal.values.shape[:2], len(small.outputs)))
        states, sizes = [np.zeros((0, small.order))], np.zeros(small.order)
        for chunk, X in propagator.states(small.B @ start, signal):
            Y[chunk] = small.outputs.values(X, signal.values[chunk])
            sizes = np.maximum(sizes, np.abs(X).reshape(-1, small.order).max(axis=0, initial=0))
            if len(kept):
                states.append(X[kept[(chunk.start <= kept) & (kept < chunk.stop)] - chunk.start, 0])
        peaks = np.maximum(Y.max(axis=(0, 1)), -Y.min(axis=(0, 1)))
        if not np.isfinite(peaks).all():
            raise OverflowError
        return Run(Y, peaks, sizes, np.vstack(states).T, propagator.is_normal)

    def slopes(self, signal: Signal, run: Run) -> np.ndarray:
        """Bound how much each output changes with the state."""
        outputs = self.system.outputs
        inputs = np.abs(signal.values).max(axis=(0, 1)) if outputs.inputs else None
        return outputs.slopes(run.sizes, inputs, run.peaks, self.system.reach(run.sizes))

    def drift(self, signal: Signal, run: Run) -> float:
        """A bound on how far rounding moves the state, if the flow is normal."""
        noise = self.system.noise
        errors = EPS * np.abs(self.system.A) + (noise.A + noise.cancellation if noise else 0)
        return float(EPS * np.linalg.norm(run.sizes) + signal.edges[-1] * np.linalg.norm(errors @ run.sizes))

    def uncertainty(self, signal: Signal, start: np.ndarray, run: Run) -> float:
        """How far rounding may have moved the outputs. It is measured unless it is surely harmless."""
        Y, bound = run.outputs, self.drift(signal, run) * float(self.slopes(signal, run).max())
        if run.is_normal and bound <= 0.1 * TOLERANCE * run.peaks.max():
            return bound
        others = (SmallSimulation(perturbed(self.system, seed)) for seed in (0, 1))
        return 2 * max(float(np.abs(other.run(signal, start).outputs - Y).max()) for other in others)

    def trace(self, signal: Signal, start: np.ndarray, keep_states: bool) -> TimeHistory:
        run = self.run(signal, start, np.arange(len(signal.marks)) if keep_states else NO_STATES)
        lift = self.system.lift
        states = model_states(lift.states(run.states), lift.following, signal) if keep_states else None
        return TimeHistory(run.outputs, states, self.uncertainty(signal, start, run))
