"""Systems that are ready to run: a small system, a large one, or a sum of models."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pymor.vectorarrays.block import BlockVectorSpace

from pymor_lqo.compression._dense import dense_form
from pymor_lqo.core._operators import is_numpy_space
from pymor_lqo.simulation._arrays import SMALL_ORDER
from pymor_lqo.simulation._harmonic import large_sweep, small_sweep
from pymor_lqo.simulation._large import large_trace
from pymor_lqo.simulation._outputs import Trace, with_direct_states
from pymor_lqo.simulation._random import Spectrum, large_means, small_means
from pymor_lqo.simulation._signals import TOLERANCE, Signal
from pymor_lqo.simulation._small import SmallSimulation
from pymor_lqo.systems._given import summands
from pymor_lqo.systems._outputs import Feedthrough
from pymor_lqo.systems._preparation import prepare
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import Solvers, System

_GOAL = 0.5 * TOLERANCE  # for the difference of two projections, which is seldom below the error of the finer one
_SUMMAND_GOAL = 1e-11  # the same where the outputs of two models may cancel


class Prepared(ABC):
    """All outputs are without D u. In a simulation, the last vector of B is E x₀."""

    feedthrough: Feedthrough | None = None
    system: System  # of any that is no sum and has needed preparing

    @abstractmethod
    def trace(self, signal: Signal, start: np.ndarray, keep_states: bool) -> Trace:
        """The response from the state E⁻¹B · `start`."""

    @abstractmethod
    def sweep(self, w: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        """The three fields of the harmonic response, indexed by field, output and frequency."""

    @abstractmethod
    def means(self, spectrum: Spectrum) -> np.ndarray:
        """The mean outputs under random inputs."""


class PreparedSmall(Prepared):
    def __init__(self, small: SmallSystem, system: System | None) -> None:
        if system is not None:
            self.system, self.feedthrough = system, system.feedthrough
        self.simulation = SmallSimulation(small, self.feedthrough)

    def trace(self, signal: Signal, start: np.ndarray, keep_states: bool) -> Trace:
        return with_direct_states(self.simulation.trace(signal, start, keep_states), self.feedthrough, signal)

    def sweep(self, w: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        return small_sweep(self.simulation.system, self.feedthrough, w, amplitude)

    def means(self, spectrum: Spectrum) -> np.ndarray:
        return small_means(self.simulation.system, self.feedthrough, spectrum).values


class _Large(Prepared):
    def __init__(self, system: System, goal: float) -> None:
        self.system, self.feedthrough, self._goal = system, system.feedthrough, goal

    def trace(self, signal: Signal, start: np.ndarray, keep_states: bool) -> Trace:
        trace = large_trace(self.system, signal, start, keep_states, self._goal)
        return with_direct_states(trace, self.feedthrough, signal)

    def sweep(self, w: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        return large_sweep(self.system, w, amplitude, self._goal)

    def means(self, spectrum: Spectrum) -> np.ndarray:
        return large_means(self.system, spectrum, self._goal)


class _Sum(Prepared):
    def __init__(self, space: BlockVectorSpace, summands: list[Prepared]) -> None:
        self._space, self._summands = space, summands

    def trace(self, signal: Signal, start: np.ndarray, keep_states: bool) -> Trace:
        traces = [part.trace(signal, start, keep_states) for part in self._summands]
        states = self._space.make_array([trace.states for trace in traces]) if keep_states else None
        doubts = [trace.doubt for trace in traces if trace.doubt > TOLERANCE * np.abs(trace.outputs).max()]
        return Trace(np.sum([trace.outputs for trace in traces], axis=0), states, max(doubts, default=0.0))

    def sweep(self, w: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        return np.sum([part.sweep(w, amplitude) for part in self._summands], axis=0)

    def means(self, spectrum: Spectrum) -> np.ndarray:
        return np.sum([part.means(spectrum) for part in self._summands], axis=0)


def ready(given: System, rate: float, split: bool, system_of: Callable[[System, float], System] = prepare,
          goal: float = _GOAL) -> Prepared:
    """`system_of` is `prepare`, or takes its result from a cache."""
    space = given.A.source
    if split and (parts := summands(given)):
        return _Sum(space, [ready(part, rate, split, goal=_SUMMAND_GOAL) for part in parts])
    system = system_of(replace(given, solvers=Solvers(given.solvers.shifted)), rate).checked()
    if system.order <= SMALL_ORDER and is_numpy_space(space) and given.solvers.shifted is None:
        return PreparedSmall(dense_form(system, rate), system)
    return _Large(system, goal)
