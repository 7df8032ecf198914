"""The way from a model and an input to the method that simulates it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import VectorArrayOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._operators import has_matrix, is_numpy_space, unit_vectors
from pymor_lqo.core._runtime import warn
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.linalg.full._basis import joined
from pymor_lqo.linalg.full._lu import LUSolver, has_regular_mass
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.responses.time._history import TimeHistory, model_states
from pymor_lqo.responses.time._input_spectrum import roughness_of
from pymor_lqo.responses.time._inputs import Input, InputFunction
from pymor_lqo.responses.time._large_systems import large_trace
from pymor_lqo.responses.time._pymor_steppers import KNOWN_STEPPERS, inputs_at, operator_steps, small_steps
from pymor_lqo.responses.time._signals import (
    COMPRESSION_GOAL,
    SUMMAND_GOAL,
    TOLERANCE,
    Signal,
    from_input,
    from_samples,
)
from pymor_lqo.responses.time._small_systems import SmallSimulation
from pymor_lqo.responses.time._time_varying import observed, parameter_edges, varying_trace
from pymor_lqo.systems._needs import Needs, Roughness
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System
from pymor_lqo.systems._workspace import Workspace, Workspaces


class Case(NamedTuple):
    """What to simulate."""

    input: Input
    impulse: int | None = None  # The impulse of this input gives the initial state, in place of the model's own.


class Simulator:
    """Simulates one model."""

    def __init__(self, workspaces: Workspaces) -> None:
        self._workspaces, self._lti = workspaces, workspaces.lti

    def _start(self, impulse: int | None) -> np.ndarray:
        """The initial state is E⁻¹B times this vector."""
        start = np.zeros(self._lti.dim_input + 1)
        start[-1 if impulse is None else impulse] = 1
        return start

    def _at_zero(self, mu: Mu, u: np.ndarray) -> VectorArray:
        """The initial state for parameters that depend on time, with algebraic states that fit the first input."""
        lti, now = self._lti, mu.at_time(0)
        if has_regular_mass(lti.E.assemble(now)):
            return lti.solution_space.zeros() if lti.initial_data is None else lti.initial_data.as_range_array(now)
        return self._traced(from_input(np.zeros(1), u), now, None, True).states

    def _traced(self, signal: Signal, mu: Mu, impulse: int | None, keep_states: bool) -> TimeHistory:
        trace = _trace(self._workspaces.at(mu), signal, self._start(impulse), keep_states, COMPRESSION_GOAL)
        return replace(trace, signal=signal)

    def outputs(self, signal: Signal, mu: Mu) -> np.ndarray:
        """Simulate the one run of a signal, with no warning about rounding.

        The result is indexed by time and output.
        """
        with explained_overflow():
            return self._traced(signal, mu, None, False).outputs[:, 0]

    def exact(self, times: np.ndarray, mu: Mu, cases: Sequence[Case], keep_states: bool = False) -> list[TimeHistory]:
        """Simulate each case at any times, to `TOLERANCE` or with a warning."""
        with explained_overflow():
            if mu.time_dependent_values:
                signals = [_signal(times, case.input, parameter_edges(mu, times)) for case in cases]
                traces = [varying_trace(self._workspaces, mu, signal, partial(self._at_zero, mu), keep_states)
                          for signal in signals]
            else:
                signals = [_signal(times, case.input) for case in cases]
                traces = [self._traced(signal, mu, case.impulse, keep_states)
                          for signal, case in zip(signals, cases, strict=True)]
        for signal, case in zip(signals, cases, strict=True):
            self._check_validity(mu, signal.edges, signal.powers, case.impulse)
        for trace in traces:
            largest = max(trace.outputs.max(), -trace.outputs.min())
            if trace.uncertainty > TOLERANCE * largest:
                share = trace.uncertainty / max(largest, 1e-300)
                warn(f'The simulated outputs may be off by {share:.0e} of the largest. '
                     'The model is too stiff or too sensitive for more digits, or its outputs are too small against '
                     'its states. A coarser mesh or another final time may help.')
                break
        return traces

    def stepped(self, mu: Mu, cases: Sequence[Case], keep_states: bool) -> tuple[np.ndarray, list[TimeHistory]]:
        """Simulate each case with the model's own time stepper. Return the times of its values too."""
        traces = []
        with explained_overflow():
            method = self._stepping_method(mu)
            for u, impulse in cases:
                bounded = u if isinstance(u, np.ndarray) else u.with_(end=self._lti.T)
                times, trace = method(bounded, impulse, keep_states)
                if not np.isfinite(trace.outputs).all():
                    raise OverflowError
                traces.append(trace)
                if self._workspaces.validity.idle_inputs or mu.time_dependent_values:
                    self._check_validity(mu, times.clip(0, self._lti.T), inputs_at(bounded, times), impulse)
        return times, traces

    def _check_validity(self, mu: Mu, times: np.ndarray, inputs: np.ndarray, impulse: int | None) -> None:
        validity = self._workspaces.validity
        validity.check_inputs(inputs if impulse is None else self._start(impulse))
        validity.check_parameters({name: InputFunction(f, f.shape_range[0]).at(times)
                                   for name, f in mu.time_dependent_values.items() if name in validity.ranges})

    def _stepping_method(self, mu: Mu) -> Callable[[Input, int | None, bool], tuple[np.ndarray, TimeHistory]]:
        """Step on the prepared system where that is faster or E is singular, and else on the model's operators."""
        lti, stepper = self._lti, self._lti.time_stepper
        if not mu.time_dependent_values:
            is_ours = type(stepper) in KNOWN_STEPPERS and getattr(stepper, 'solver', None) is None
            is_faster = is_ours and is_numpy_space(lti.solution_space)
            if is_faster or not has_regular_mass(lti.E.assemble(mu)):
                workspace, needs = self._workspaces.at(mu), Needs(1 / lti.T, getattr(stepper, 'nt', 1) / lti.T, True)
                system = workspace.for_responses(needs) if is_ours else workspace.prepared(needs).checked()
                return partial(self._on_prepared, system)
        return partial(self._on_operators, mu)

    def _on_prepared(self, system: System | SmallSystem, u: Input, impulse: int | None,
                     keep_states: bool) -> tuple[np.ndarray, TimeHistory]:
        start = self._start(impulse)
        if isinstance(system, SmallSystem):
            times, X = small_steps(self._lti, system.A, system.B[:, :-1], system.B @ start, u)
            outputs, following = system.outputs.values(X, inputs_at(u, times)[:, None]), system.lift.following
            states = system.lift.states(X[:, 0].T) if keep_states else None
        else:
            B, x0 = VectorArrayOperator(system.B[:-1].copy()), system.pencil.solve_mass(system.B.lincomb(start))
            rows, moments, kept = [], [], []
            for x, t in operator_steps(self._lti, system.A, system.E, B, x0, Mu(input=u), system.pencil.solver):
                rows.append(system.outputs.values(x, inputs_at(u, np.array([t]))[0]))
                moments.append(t)
                if keep_states:
                    kept.append(x.copy())
            times, outputs, following = np.array(moments), np.array(rows)[:, None], system.following
            states = system.to_model(joined(kept)) if keep_states else None
        if states is not None and following:
            states = model_states(states, following, from_input(times, u))
        return times, TimeHistory(outputs, states)

    def _on_operators(self, mu: Mu, u: Input, impulse: int | None, keep_states: bool) -> tuple[np.ndarray, TimeHistory]:
        lti, varying = self._lti, mu.time_dependent_values
        mu = Mu({**mu, **{name: InputFunction(f, f.shape_range[0], lti.T) for name, f in varying.items()}})
        fixed = mu.at_time(0) if varying else mu
        A, E, B = (op if op.parameters.keys() & varying.keys() else op.assemble(fixed) for op in (lti.A, lti.E, lti.B))
        if varying:
            x0 = self._at_zero(mu, inputs_at(u, np.zeros(1))[0])
        elif impulse is None:
            x0 = lti.initial_data.as_range_array(mu)
        else:
            x0 = Pencil(A, E).solve_mass(B.apply(unit_vectors(B.source)[impulse]))
        moments = []

        def steps() -> Iterator[tuple[VectorArray, float, np.ndarray]]:
            values = Mu({**mu, **mu.time_dependent_values, 'input': u} if varying else {'input': u})
            solver = LUSolver() if has_matrix(A) and has_matrix(E) else None
            for x, t in operator_steps(lti, A, E, B, x0, values, solver):
                moments.append(t)
                yield x, t, inputs_at(u, np.array([t]))[0]

        trace = observed(lti, self._workspaces.forms, mu, steps(), keep_states)
        return np.array(moments), trace


def _trace(workspace: Workspace, signal: Signal, start: np.ndarray, keep_states: bool, goal: float) -> TimeHistory:
    """The response from the state E⁻¹B · `start`. The summands of a sum of models run apart."""
    if workspace.without_preparation:
        return SmallSimulation(workspace.without_preparation).trace(signal, start, keep_states)
    if workspace.summands:
        traces = [_trace(part, signal, start, keep_states, SUMMAND_GOAL) for part in workspace.summands]
        states = workspace.given.A.source.make_array([trace.states for trace in traces]) if keep_states else None
        uncertainties = [trace.uncertainty for trace in traces
                         if trace.uncertainty > TOLERANCE * np.abs(trace.outputs).max()]
        return TimeHistory(np.sum([trace.outputs for trace in traces], axis=0), states, max(uncertainties, default=0.0))
    roughness = Roughness.STATE if start[:-1].any() else roughness_of(signal)
    system = workspace.for_responses(Needs(1 / (signal.edges[-1] or 1.0), signal.fastest, True, roughness=roughness))
    if isinstance(system, SmallSystem):
        return SmallSimulation(system).trace(signal, start, keep_states)
    return large_trace(system, signal, start, keep_states, goal)


def _signal(times: np.ndarray, u: Input, edges: np.ndarray | None = None) -> Signal:
    """Make the signal of an input, with pieces that also end at the `edges`, which include the times."""
    has_samples = isinstance(u, np.ndarray) and u.ndim == 3
    if edges is None:
        return from_samples(times, u) if has_samples else from_input(times, u)
    if has_samples:
        u = np.apply_along_axis(lambda row: np.interp(edges, times, row), 2, u)
    signal, chosen = _signal(edges, u), np.searchsorted(edges, times)
    return replace(signal, marks=signal.marks[chosen], values=signal.values[chosen])


@contextmanager
def explained_overflow() -> Iterator[None]:
    try:
        with one_blas_thread(), np.errstate(all='ignore'):
            yield
    except (OverflowError, InversionError) as error:
        raise ValueError('The simulation overflows. The model grows too fast for this final time, or the time step is '
                         'too long for this time stepper.') from error
