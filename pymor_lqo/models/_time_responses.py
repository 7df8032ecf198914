"""The responses of an `LQOModel`: its arguments checked, and the results in the shapes that users get.

Each function takes the workspaces of the model.
"""

import weakref
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import as_array
from pymor_lqo.core._limits import DENSE_FALLBACK
from pymor_lqo.core._operators import is_numpy_space
from pymor_lqo.core._parameters import MuLike
from pymor_lqo.responses.time._discrete import DiscreteModel, discretized
from pymor_lqo.responses.time._exponential_stepper import ExponentialTimeStepper
from pymor_lqo.responses.time._history import TimeHistory
from pymor_lqo.responses.time._inputs import InputFunction, InputLike, parse_input, parse_samples, parse_times
from pymor_lqo.responses.time._load_cases import under_load
from pymor_lqo.responses.time._signals import Signal, from_input
from pymor_lqo.responses.time._simulator import Case, Simulator, explained_overflow
from pymor_lqo.systems._workspace import Workspaces

_MOST_DERIVATIVES = 3  # No state needs more: the rate of the force on a shaken support has the third.

# By the identity of each simulated `VectorArray` that is alive: its entries, and the input with its derivatives.
_inputs: dict[int, tuple[np.ndarray, np.ndarray]] = {}

# With `return_solution`, the result of a response is a pair, as in pyMOR.
OutputsAndStates: TypeAlias = np.ndarray | tuple[np.ndarray, tuple[VectorArray, ...]]


def simulate(model: Workspaces, times: ArrayLike, input: InputLike, mu: MuLike) -> np.ndarray:
    times, load = parse_times(times), model.load_at(mu)
    mu = (model.unfolded if load else model).parsed(mu, time_dependent=True)
    input = np.ones(model.lti.dim_input) if load and input is None else input
    samples = parse_samples(input, model.lti.dim_input, len(times))
    u = parse_input(input, model.lti.dim_input) if samples is None else samples
    if load:
        functions = [u] if samples is None else [_between_samples(times, run) for run in samples]
        traces = Simulator(model.unfolded).exact(times, mu, [Case(under_load(load, u, mu)) for u in functions])
        outputs = np.hstack([trace.outputs for trace in traces])
    else:
        outputs = Simulator(model).exact(times, mu, [Case(u)])[0].outputs
    runs = np.ascontiguousarray(outputs.transpose(1, 2, 0))
    is_batch = samples is not None and np.asarray(input).ndim == 3
    return runs if is_batch else runs[0]


def _between_samples(times: np.ndarray, samples: np.ndarray) -> InputFunction:
    return InputFunction.of_arrays(lambda t: np.transpose([np.interp(t, times, row) for row in samples]), len(samples))


def with_input(model: Workspaces, mu: MuLike, input: InputLike) -> Mu:
    """Checked parameter values that hold the input, as pyMOR passes it on."""
    _check_final_time(model)
    load = model.load_at(mu)
    parsed = (model.unfolded if load else model).parsed(mu, time_dependent=True)
    values = {**parsed, **parsed.time_dependent_values}
    if input is None:
        input = values.get('input', np.ones(model.lti.dim_input) if load else None)
    return Mu({**values, 'input': parse_input(input, model.lti.dim_input)})


def _check_final_time(model: Workspaces) -> None:
    if model.lti.T is None:
        raise ValueError('A simulation needs a final time, and the model has no T. Use model.with_(T=…), or give the '
                         'times to model.simulate.')


def _runs(model: Workspaces, mu: Mu, cases: Sequence[Case], keep_states: bool) -> tuple[np.ndarray, list[TimeHistory]]:
    lti = model.lti
    if type(lti.time_stepper) is ExponentialTimeStepper:
        times = np.linspace(0, lti.T, lti.num_values or lti.time_stepper.nt + 1)
        traces = Simulator(model).exact(times, mu, cases, keep_states)
    else:
        times, traces = Simulator(model).stepped(mu, cases, keep_states)
    # A model of this size may be a reduced one, whose states are going to be reconstructed.
    if keep_states and lti.order <= DENSE_FALLBACK and is_numpy_space(lti.solution_space):
        for case, trace in zip(cases, traces, strict=True):
            _remember(trace.states, trace.signal or from_input(np.minimum(times, lti.T), case.input))
    return times, traces


def _remember(states: VectorArray, signal: Signal) -> None:
    _inputs[id(states)] = states.to_numpy().copy(), np.array(signal.derivatives(_MOST_DERIVATIVES))
    weakref.finalize(states, _inputs.pop, id(states), None)


def inputs_behind(states: VectorArray) -> np.ndarray | None:
    """The input and its derivatives for states that come from a simulation, unchanged. Algebraic states need them."""
    whole = states.base if states.is_view else states
    known, inputs = _inputs.get(id(whole), (None, None))
    if known is None or inputs is None or not np.array_equal(known, whole.to_numpy()):
        return None
    return inputs[:, :, states.ind].reshape(*inputs.shape[:2], -1) if states.is_view else inputs


def on_time_grid(model: Workspaces, mu: Mu,
                 keep_states: bool = False) -> tuple[np.ndarray, np.ndarray, VectorArray | None]:
    """The times, outputs and states that the model's time stepper gives, for the `mu` of `with_input`."""
    values = {**mu, **mu.time_dependent_values}
    u = values.pop('input')
    if load := model.load_at(mu):
        model, u = model.unfolded, under_load(load, u, Mu(values))
    times, (trace,) = _runs(model, Mu(values), [Case(u)], keep_states)
    return times, np.ascontiguousarray(trace.outputs[:, 0].T), trace.states


def to_each_input(model: Workspaces, mu: MuLike, keep_states: bool, impulse: bool) -> OutputsAndStates:
    _check_final_time(model)
    cases = [Case(0 * u, impulse=j) if impulse else Case(u) for j, u in enumerate(np.eye(model.lti.dim_input))]
    _, traces = _runs(model, model.parsed(mu), cases, keep_states)
    outputs = np.stack([trace.outputs[:, 0].T for trace in traces], axis=-1)
    return (outputs, tuple(trace.states for trace in traces)) if keep_states else outputs


def discretize(model: Workspaces, dt: object, mu: MuLike) -> DiscreteModel:
    values, step = model.parsed(mu), as_array(dt, 'dt')
    if step.ndim or not step > 0:
        raise ValueError(f'dt must be one positive number, but is {dt!r:.60}.')
    with explained_overflow():
        return DiscreteModel(float(step), *discretized(model.at(values), float(step)), model.validity)
