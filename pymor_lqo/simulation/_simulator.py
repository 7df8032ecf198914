"""The way from a model and an input to the method that simulates it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._operators import has_matrix, is_numpy_space, matrix_of, unit_vectors
from pymor_lqo.core._runtime import warn
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.linalg.full._lu import LUSolver, has_regular_mass
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.simulation import _named
from pymor_lqo.simulation._arrays import Arrays
from pymor_lqo.simulation._inputs import Input, InputFunction
from pymor_lqo.simulation._outputs import (
    Trace,
    full_outputs,
    joined,
    small_outputs,
    with_direct_states,
    with_direct_terms,
)
from pymor_lqo.simulation._prepared import Prepared, PreparedSmall, ready
from pymor_lqo.simulation._recurrence import applied
from pymor_lqo.simulation._signals import TOLERANCE, Signal, from_input, from_samples
from pymor_lqo.simulation._varying import observed, parameter_edges, varying_trace
from pymor_lqo.systems._cache import SystemCache
from pymor_lqo.systems._given import given_system


class Case(NamedTuple):
    """What to simulate."""

    input: Input
    impulse: int | None = None  # the input whose impulse gives the initial state, in place of the model's own


class Simulator:
    """Simulates one model. For a small one without parameters, it keeps all that the next run can use again."""

    def __init__(self, lti: LTIModel, M: Sequence[Operator]) -> None:
        self._lti, self._M, self.systems = lti, M, SystemCache()
        self._is_fixed = not lti.parameters and not any(op.parametric for op in M)
        self._kept: dict[object, Prepared] = {}

    @cached_property
    def _arrays(self) -> Arrays | None:
        return Arrays.of(self._lti, self._M)

    def prepared(self, mu: Mu, end: float, split: bool = True, with_initial_state: bool = True) -> Prepared:
        """For times up to `end`. With `split`, the summands of a sum of models are apart."""
        key, kept = (end, split, with_initial_state), self._kept
        if (known := kept.get(key) or kept.get(None)) is not None:
            return known
        if self._arrays and (small := self._arrays.small_system(mu)):  # it needs no preparing, as reduced models do not
            return self._keep(None, PreparedSmall(small, None))
        given = given_system(self._lti, self._M, mu, with_initial_state)
        return self._keep(key, ready(given, 1 / end, split, partial(self.systems.prepared, mu=mu)))

    def _keep(self, key: object, prepared: Prepared) -> Prepared:
        """The key `None` fits every call."""
        if self._is_fixed and isinstance(prepared, PreparedSmall):
            self._kept = {key: prepared}
        return prepared

    def _start(self, impulse: int | None) -> np.ndarray:
        start = np.zeros(self._lti.dim_input + 1)
        start[-1 if impulse is None else impulse] = 1
        return start

    def _at_zero(self, mu: Mu, u: np.ndarray) -> VectorArray:
        """The initial state for parameters that depend on time, with algebraic states that fit the first input."""
        lti, now = self._lti, mu.at_time(0)
        if has_regular_mass(lti.E.assemble(now)):
            return lti.solution_space.zeros() if lti.initial_data is None else lti.initial_data.as_range_array(now)
        return self.prepared(now, 1.0).trace(from_input(np.zeros(1), u), self._start(None), True).states

    def _with_d(self, trace: Trace, mu: Mu, inputs: np.ndarray) -> Trace:
        if not isinstance(self._lti.D, ZeroOperator):
            trace.outputs += applied(inputs, matrix_of(self._lti.D.assemble(mu), 'D'))
        return trace

    def _traced(self, prepared: Prepared, signal: Signal, mu: Mu, impulse: int | None, keep_states: bool) -> Trace:
        trace = prepared.trace(signal, self._start(impulse), keep_states)
        trace.signal = signal
        return self._with_d(trace, mu, signal.values)

    def outputs(self, signal: Signal, mu: Mu) -> np.ndarray:
        """For the one run of a signal, indexed by time and output, with no warning of their last digits."""
        with explained_overflow():
            return self._traced(self.prepared(mu, signal.edges[-1]), signal, mu, None, False).outputs[:, 0]

    def exact(self, times: np.ndarray, mu: Mu, cases: Sequence[Case], keep_states: bool = False) -> list[Trace]:
        """At any times, to `TOLERANCE`."""
        with explained_overflow():
            if mu.time_dependent_values:
                signals = [_signal(times, case.input, parameter_edges(mu, times)) for case in cases]
                traces = [varying_trace(self._lti, self._M, self._arrays, mu, signal, partial(self._at_zero, mu),
                                        keep_states) for signal in signals]
            else:
                prepared = self.prepared(mu, times[-1] or 1.0)
                traces = [self._traced(prepared, _signal(times, u), mu, impulse, keep_states) for u, impulse in cases]
        for trace in traces:
            largest = max(trace.outputs.max(), -trace.outputs.min())
            if trace.doubt > TOLERANCE * largest:
                warn(f'The simulated outputs may be off by {trace.doubt / max(largest, 1e-300):.0e} of the largest. '
                     'The model is too stiff or too sensitive for more digits, or its outputs are too small against '
                     'its states. A coarser mesh or another final time may help.')
                break
        return traces

    def stepped(self, mu: Mu, cases: Sequence[Case], keep_states: bool) -> tuple[np.ndarray, list[Trace]]:
        """With the model's own time stepper. Return also the times of its values."""
        traces = []
        with explained_overflow():
            method = self._stepping_method(mu)
            for u, impulse in cases:
                bounded = u if isinstance(u, np.ndarray) else u.with_(end=self._lti.T)
                times, trace = method(bounded, impulse, keep_states)
                if not np.isfinite(trace.outputs).all():
                    raise OverflowError
                traces.append(trace)
        return times, traces

    def _stepping_method(self, mu: Mu) -> Callable[[Input, int | None, bool], tuple[np.ndarray, Trace]]:
        """On the prepared system where that is faster or where E is singular, and else on the model's operators."""
        lti, stepper = self._lti, self._lti.time_stepper
        if not mu.time_dependent_values:
            is_ours = type(stepper) in _named.KNOWN and getattr(stepper, 'solver', None) is None
            is_faster = is_ours and is_numpy_space(lti.solution_space)
            if is_faster or not has_regular_mass(lti.E.assemble(mu)):
                return partial(self._on_prepared, self.prepared(mu, lti.T, split=False), is_ours, mu)
        return partial(self._on_operators, mu)

    def _on_prepared(self, prepared: Prepared, is_ours: bool, mu: Mu, u: Input, impulse: int | None,
                     keep_states: bool) -> tuple[np.ndarray, Trace]:
        if isinstance(prepared, PreparedSmall) and is_ours:
            small = prepared.simulation.system
            times, X = _named.small_steps(self._lti, small.A, small.B[:, :-1], small.B @ self._start(impulse), u)
            trace = Trace(small_outputs(small, X), small.lift.states(X[:, 0].T) if keep_states else None)
        else:
            system = prepared.system
            B = VectorArrayOperator(system.B[:-1].copy())
            x0 = system.pencil.solve_mass(system.B.lincomb(self._start(impulse)))
            rows, moments, states = [], [], []
            for x, t in _named.steps(self._lti, system.A, system.E, B, x0, Mu(input=u), system.pencil.solver):
                rows.append(full_outputs(system, x))
                moments.append(t)
                if keep_states:
                    states.append(x.copy())
            times = np.array(moments)
            trace = Trace(np.array(rows)[:, None], system.to_model(joined(states)) if keep_states else None)
        inputs = _named.inputs_at(u, times)[:, None]
        if keep_states and prepared.feedthrough is not None:
            trace = with_direct_states(trace, prepared.feedthrough, from_input(times, u))
        trace.outputs = with_direct_terms(trace.outputs, prepared.feedthrough, inputs)
        return times, self._with_d(trace, mu, inputs)

    def _on_operators(self, mu: Mu, u: Input, impulse: int | None, keep_states: bool) -> tuple[np.ndarray, Trace]:
        lti, varying = self._lti, mu.time_dependent_values
        mu = Mu({**mu, **{name: InputFunction(f, f.shape_range[0], lti.T) for name, f in varying.items()}})
        fixed = mu.at_time(0) if varying else mu
        A, E, B = (op if op.parameters.keys() & varying.keys() else op.assemble(fixed) for op in (lti.A, lti.E, lti.B))
        if varying:
            x0 = self._at_zero(mu, _named.inputs_at(u, np.zeros(1))[0])
        elif impulse is None:
            x0 = lti.initial_data.as_range_array(mu)
        else:
            x0 = Pencil(A, E).solve_mass(B.apply(unit_vectors(B.source)[impulse]))
        moments = []

        def steps() -> Iterator[tuple[VectorArray, float, np.ndarray]]:
            values = Mu({**mu, **mu.time_dependent_values, 'input': u} if varying else {'input': u})
            for x, t in _named.steps(lti, A, E, B, x0, values, LUSolver() if has_matrix(A) and has_matrix(E) else None):
                moments.append(t)
                yield x, t, _named.inputs_at(u, np.array([t]))[0]

        trace = observed(lti, self._M, mu, steps(), keep_states)
        return np.array(moments), trace


def _signal(times: np.ndarray, u: Input, edges: np.ndarray | None = None) -> Signal:
    """With pieces that also end at the `edges`, which hold the times."""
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
