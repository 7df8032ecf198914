"""Simulating a model whose parameters depend on time."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._operators import has_matrix, unit_vectors, values_of
from pymor_lqo.linalg.full._basis import joined
from pymor_lqo.linalg.full._lu import LUSolver
from pymor_lqo.responses.time._history import TimeHistory
from pymor_lqo.responses.time._inputs import InputFunction
from pymor_lqo.responses.time._sdirk import Rate, Stepping
from pymor_lqo.responses.time._signals import Signal, from_input
from pymor_lqo.systems._affine_arrays import Arrays
from pymor_lqo.systems._workspace import Workspaces
from pymor_lqo.systems.outputs._quadratic_forms import Forms


def parameter_edges(mu: Mu, times: np.ndarray) -> np.ndarray:
    """The times, and others between them, between which the parameters are smooth."""
    for function in mu.time_dependent_values.values():
        times = from_input(times, InputFunction(function, function.shape_range[0])).edges
    return times


def operator_rate(A: Operator, E: Operator, forcing: Callable[[Mu, np.ndarray], VectorArray], mu: Mu) -> Rate:
    """`forcing(mu, u)` gives B u."""
    def rate(t: float, g: float, u: np.ndarray, x: VectorArray) -> VectorArray:
        now = mu.at_time(t)
        shifted = LincombOperator([E, A], [1.0, -g]).assemble(now)
        return shifted.apply_inverse(A.apply(x, now) + forcing(now, u),
                                     solver=LUSolver() if has_matrix(shifted) else None)

    return rate


def _array_rate(arrays: Arrays, mu: Mu) -> Rate:
    def rate(t: float, g: float, u: np.ndarray, x: np.ndarray) -> np.ndarray:
        now = mu.at_time(t)
        A, B, E = (arrays.parts[name](now) for name in 'ABE')
        return np.linalg.solve(E - g * A, A @ x + B @ u)

    return rate


def varying_trace(workspaces: Workspaces, mu: Mu, signal: Signal, start: Callable[[np.ndarray], VectorArray],
                  keep_states: bool) -> TimeHistory:
    """Simulate from the state `start(u(0))`. The pieces of the signal must end where the parameters jump."""
    lti, forms, arrays = workspaces.lti, workspaces.forms, workspaces.arrays
    units, traces = unit_vectors(lti.B.source), []
    for run in map(signal.run, range(signal.run_count)):
        x0 = start(run.powers[0, 0, 0] if len(run.powers) else run.values[0, 0])
        if arrays is None:
            rate = operator_rate(lti.A, lti.E, lambda now, u: lti.B.apply(units.lincomb(u), now), mu)
            stepping = Stepping(rate, x0, run)
            states: Iterable[VectorArray] = stepping
        else:
            stepping = Stepping(_array_rate(arrays, mu), x0.to_numpy()[:, 0], run)
            states = map(lti.solution_space.from_numpy, stepping)
        trace = observed(lti, forms, mu, zip(states, run.times, run.values[:, 0], strict=True), keep_states)
        traces.append(replace(trace, uncertainty=2 * stepping.error * np.abs(trace.outputs).max()))
    first, *_ = traces
    uncertainty = max(trace.uncertainty for trace in traces)
    return TimeHistory(np.hstack([trace.outputs for trace in traces]), first.states, uncertainty)


def observed(lti: LTIModel, forms: Forms, mu: Mu, steps: Iterable[tuple[VectorArray, float, np.ndarray]],
             keep_states: bool) -> TimeHistory:
    """The outputs, with D u, for states with their times and inputs."""
    rows, states = [], []
    for x, t, u in steps:
        now = mu.at_time(t) if mu.time_dependent_values else mu
        y = (values_of(lti.C, x, now) + values_of(lti.D, lti.D.source.from_numpy(u), now)).ravel()
        rows.append(y + forms.values(x, now))
        if keep_states:
            states.append(x.copy())
    return TimeHistory(np.array(rows)[:, None], joined(states) if keep_states else None)
