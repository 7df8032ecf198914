"""The responses of an `LQOModel`: its arguments checked, and the results in the shapes that users get."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pymor.operators.constructions import ZeroOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import as_array, dense
from pymor_lqo.core._operators import is_numpy_space, matrix_of
from pymor_lqo.core._parameters import MuLike, parse_mu
from pymor_lqo.core._runtime import warn
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.models._conversion import poles_of
from pymor_lqo.simulation._arrays import SMALL_ORDER
from pymor_lqo.simulation._discrete import DiscreteModel, discretized
from pymor_lqo.simulation._harmonic import HarmonicResponse
from pymor_lqo.simulation._inputs import InputLike, parse_input, parse_samples, parse_times
from pymor_lqo.simulation._outputs import Trace
from pymor_lqo.simulation._prepared import Prepared
from pymor_lqo.simulation._random import Spectrum
from pymor_lqo.simulation._signals import Signal, from_input
from pymor_lqo.simulation._simulator import Case, explained_overflow
from pymor_lqo.simulation._stepper import ExponentialTimeStepper
from pymor_lqo.systems._given import given_system

if TYPE_CHECKING:
    from pymor_lqo.models._model import LQOModel

_REMEMBERED_ORDER = 2000  # up to it, a model may be a reduced one, whose states are to be reconstructed
_MOST_DERIVATIVES = 3  # of the input that a state can need: the rate of the force on a shaken support has the third

# With `return_solution`, the result of a response is a pair, as in pyMOR.
OutputsAndStates: TypeAlias = np.ndarray | tuple[np.ndarray, tuple[VectorArray, ...]]


def simulate(model: LQOModel, times: ArrayLike, input: InputLike, mu: MuLike) -> np.ndarray:
    times, mu = parse_times(times), parse_mu(model, mu, time_dependent=True)
    samples = parse_samples(input, model.dim_input, len(times))
    u = parse_input(input, model.dim_input) if samples is None else samples
    (trace,) = model._simulator.exact(times, mu, [Case(u)])
    runs = np.ascontiguousarray(trace.outputs.transpose(1, 2, 0))
    is_batch = samples is not None and np.asarray(input).ndim == 3
    return runs if is_batch else runs[0]


def with_input(model: LQOModel, mu: MuLike, input: InputLike) -> Mu:
    """Checked parameter values that hold the input, as pyMOR passes it on."""
    _check_final_time(model)
    parsed = parse_mu(model, mu, time_dependent=True)
    values = {**parsed, **parsed.time_dependent_values}
    if input is None and 'input' in values:
        input = values['input']
    return Mu({**values, 'input': parse_input(input, model.dim_input)})


def _check_final_time(model: LQOModel) -> None:
    if model.T is None:
        raise ValueError('A simulation needs a final time, and the model has no T. Use model.with_(T=…), or give the '
                         'times to model.simulate.')


def _runs(model: LQOModel, mu: Mu, cases: Sequence[Case], keep_states: bool) -> tuple[np.ndarray, list[Trace]]:
    if type(model.time_stepper) is ExponentialTimeStepper:
        times = np.linspace(0, model.T, model.num_values or model.time_stepper.nt + 1)
        traces = model._simulator.exact(times, mu, cases, keep_states)
    else:
        times, traces = model._simulator.stepped(mu, cases, keep_states)
    if keep_states and model.order <= _REMEMBERED_ORDER and is_numpy_space(model.solution_space):
        for case, trace in zip(cases, traces, strict=True):
            _remember(trace.states, trace.signal or from_input(np.minimum(times, model.T), case.input))
    return times, traces


def _remember(states: VectorArray, signal: Signal) -> None:
    states._lqo_inputs = states.to_numpy().copy(), np.array(signal.derivatives(_MOST_DERIVATIVES))


def inputs_behind(states: VectorArray) -> np.ndarray | None:
    """The input and its derivatives for states that come from a simulation, unchanged. Algebraic states need them."""
    whole = states.base if states.is_view else states
    known, inputs = getattr(whole, '_lqo_inputs', (None, None))
    if known is None or inputs is None or not np.array_equal(known, whole.to_numpy()):
        return None
    return inputs[:, :, states.ind].reshape(*inputs.shape[:2], -1) if states.is_view else inputs


def on_time_grid(model: LQOModel, mu: Mu,
                 keep_states: bool = False) -> tuple[np.ndarray, np.ndarray, VectorArray | None]:
    """The times, outputs and states that the model's time stepper gives, for the `mu` of `with_input`."""
    values = {**mu, **mu.time_dependent_values}
    u = values.pop('input')
    times, (trace,) = _runs(model, Mu(values), [Case(u)], keep_states)
    return times, np.ascontiguousarray(trace.outputs[:, 0].T), trace.states


def to_each_input(model: LQOModel, mu: MuLike, keep_states: bool, impulse: bool) -> OutputsAndStates:
    _check_final_time(model)
    cases = [Case(0 * u, impulse=j) if impulse else Case(u) for j, u in enumerate(np.eye(model.dim_input))]
    _, traces = _runs(model, parse_mu(model, mu), cases, keep_states)
    outputs = np.stack([trace.outputs[:, 0].T for trace in traces], axis=-1)
    return (outputs, tuple(trace.states for trace in traces)) if keep_states else outputs


def _at_rest(model: LQOModel, mu: Mu, highest: float) -> Prepared:
    """The model without its initial state, for steady responses at frequencies up to `highest`."""
    if model.order <= SMALL_ORDER and is_numpy_space(model.solution_space):
        poles = poles_of(model, mu)
        if poles.real.max() > 1e-10 * np.abs(poles).max():
            warn(f'The model is unstable, with a pole at {poles[poles.real.argmax()]:.4g}, so it never settles into '
                 'a steady response. Reduce on all time or on a band, or with stable=True.')
    return model._simulator.prepared(mu, 1 / highest if highest else np.inf, with_initial_state=False)


@one_blas_thread()
def random(model: LQOModel, w: object, psd: object, mu: MuLike) -> np.ndarray:
    values, spectrum = parse_mu(model, mu), Spectrum.parse(w, psd, model.dim_input)
    with np.errstate(all='ignore'):
        return _at_rest(model, values, spectrum.w[-1]).means(spectrum)


@one_blas_thread()
def harmonic(model: LQOModel, w: ArrayLike, amplitude: ArrayLike, mu: MuLike) -> HarmonicResponse:
    mu, given, m = parse_mu(model, mu), as_array(w, 'w'), model.dim_input
    if given.ndim > 1 or not given.size or given.min() < 0:
        raise ValueError('w must be one angular frequency, or a sequence of them, and none may be negative.')
    a = np.ravel(as_array(np.real(amplitude), 'amplitude') + 1j * as_array(np.imag(amplitude), 'amplitude'))
    if len(a) != m:
        raise ValueError(f'amplitude has {len(a)} entries, but the model has {m} inputs. Give one for each.')
    frequencies = np.atleast_1d(given)
    with np.errstate(all='ignore'):
        mean, first, second = _at_rest(model, mu, frequencies.max()).sweep(frequencies, a)
    if not isinstance(model.D, ZeroOperator):
        first += (matrix_of(model.D.assemble(mu), 'D') @ a)[:, None]
    is_constant = frequencies == 0
    mean[:, is_constant] += first[:, is_constant] + second[:, is_constant]
    first[:, is_constant] = second[:, is_constant] = 0
    return HarmonicResponse(*(field if given.ndim else field[:, 0] for field in (mean.real, first, second)))


def discretize(model: LQOModel, dt: object, mu: MuLike) -> DiscreteModel:
    values, step = parse_mu(model, mu), as_array(dt, 'dt')
    if step.ndim or not step > 0:
        raise ValueError(f'dt must be one positive number, but is {dt!r:.60}.')
    D = dense(matrix_of(model.D.assemble(values), 'D'))
    with explained_overflow():
        return discretized(given_system(model.lti, model.M, values, with_initial_state=True), D, float(step))
