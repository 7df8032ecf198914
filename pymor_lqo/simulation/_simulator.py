"""The way from a model and an input to the method that simulates it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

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
from pymor_lqo.gramians._route import dense_form
from pymor_lqo.linalg.full._lu import LUSolver
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.simulation import _named
from pymor_lqo.simulation._arrays import SMALL_ORDER, Arrays
from pymor_lqo.simulation._inputs import InputFunction
from pymor_lqo.simulation._outputs import Trace, full_outputs, joined, small_outputs, with_feedthrough
from pymor_lqo.simulation._projected import SmallSimulation, large_trace
from pymor_lqo.simulation._signals import TOLERANCE, Signal, from_input, from_samples
from pymor_lqo.simulation._varying import observed, parameter_edges, varying_trace
from pymor_lqo.systems._equations import Equations, Solvers, equations_of
from pymor_lqo.systems._preparation import check_pencil, prepare

Input = InputFunction | np.ndarray  # a function, a constant, or samples indexed by run, input and time

_GOAL = 0.02 * TOLERANCE  # for the difference of two projections
_SUMMAND_GOAL = 1e-11  # the same where the outputs of two models may cancel


class _Prepared:
    """Equations that are ready to run. The last vector of their B is E x₀."""

    def __init__(self, equations: Equations, end: float, goal: float = _GOAL, split: bool = True) -> None:
        self._space, self._goal = equations.A.source, goal
        self.summands = [_Prepared(part, end, _SUMMAND_GOAL) for part in equations.summands()] if split else []
        self.small: SmallSimulation | None = None
        if not self.summands:
            self.system = prepare(replace(equations, solvers=Solvers(equations.solvers.shifted)), 1 / end)
            self.feedthrough = self.system.feedthrough
            if self.system.order <= SMALL_ORDER and is_numpy_space(self._space) and equations.solvers.shifted is None:
                self.small = SmallSimulation(dense_form(self.system, 1 / end))

    def trace(self, signal: Signal, start: np.ndarray, keep_states: bool) -> Trace:
        if self.summands:
            traces = [part.trace(signal, start, keep_states) for part in self.summands]
            return Trace(np.sum([trace.outputs for trace in traces], axis=0),
                         self._space.make_array([trace.states for trace in traces]) if keep_states else None,
                         max(trace.doubt * (trace.doubt > TOLERANCE * np.abs(trace.outputs).max()) for trace in traces))
        trace = (self.small.trace(signal, start, keep_states) if self.small
                 else large_trace(self.system, signal, start, keep_states, self._goal))
        return with_feedthrough(trace, self.feedthrough, signal.values)


class _Plain(_Prepared):
    """A small dense model that needs no preparing, as reduced models are."""

    def __init__(self, small: SmallSimulation) -> None:
        self.small, self.summands, self.feedthrough = small, [], None


class Simulator:
    """Simulates one model. For a small one without parameters, it keeps all that the next run can use again.

    Each method takes a list of runs: an input, and the number of the input whose impulse gives the initial state, or
    `None` for the model's own.
    """

    def __init__(self, lti: LTIModel, M: Sequence[Operator]) -> None:
        self._lti, self._M = lti, M
        self._is_fixed = not lti.parameters and not any(op.parametric for op in M)
        self._kept: tuple[Any, _Prepared] | None = None

    @cached_property
    def _arrays(self) -> Arrays | None:
        return Arrays.of(self._lti, self._M)

    def _prepared(self, mu: Mu, end: float, split: bool = True) -> _Prepared:
        kept = self._kept
        if kept is not None and (isinstance(kept[1], _Plain) or kept[0] == (end, split)):
            return kept[1]
        if self._arrays and (stand_in := self._arrays.stand_in(mu)):
            prepared: _Prepared = _Plain(SmallSimulation(stand_in))
        else:
            prepared = _Prepared(equations_of(self._lti, self._M, mu, with_initial_state=True), end, split=split)
        if self._is_fixed and prepared.small:
            self._kept = (end, split), prepared
        return prepared

    def _start(self, impulse: int | None) -> np.ndarray:
        start = np.zeros(self._lti.dim_input + 1)
        start[-1 if impulse is None else impulse] = 1
        return start

    def _at_zero(self, mu: Mu, u: np.ndarray) -> VectorArray:
        """The initial state for parameters that depend on time, with algebraic states that fit the first input."""
        lti, now = self._lti, mu.at_time(0)
        if check_pencil(lti.A.assemble(now), lti.E.assemble(now)):
            return lti.solution_space.zeros() if lti.initial_data is None else lti.initial_data.as_range_array(now)
        return self._prepared(now, 1.0).trace(from_input(np.zeros(1), u), self._start(None), True).states

    def _with_d(self, trace: Trace, mu: Mu, inputs: np.ndarray) -> Trace:
        if not isinstance(self._lti.D, ZeroOperator):
            trace.outputs += (matrix_of(self._lti.D.assemble(mu), 'D') @ inputs.reshape(-1, inputs.shape[-1]).T
                              ).T.reshape(trace.outputs.shape)
        return trace

    def exact(self, times: np.ndarray, mu: Mu, runs: Sequence[tuple[Input, int | None]],
              keep_states: bool = False) -> list[Trace]:
        """At any times, to `TOLERANCE`."""
        with _explained():
            if mu.time_dependent_values:
                signals = [_signal(times, u, parameter_edges(mu, times)) for u, _ in runs]
                traces = [varying_trace(self._lti, self._M, self._arrays, mu, signal, partial(self._at_zero, mu),
                                        keep_states) for signal in signals]
            else:
                prepared, traces = self._prepared(mu, times[-1] or 1.0), []
                for u, impulse in runs:
                    signal = _signal(times, u)
                    traces.append(self._with_d(prepared.trace(signal, self._start(impulse), keep_states), mu,
                                               signal.values))
        for trace in traces:
            if trace.doubt > TOLERANCE * (largest := max(trace.outputs.max(), -trace.outputs.min())):
                warn(f'The simulated outputs may be off by {trace.doubt / max(largest, 1e-300):.0e} of the largest. '
                     'The model is too stiff or too sensitive for more digits, or its outputs are too small against '
                     'its states. A coarser mesh or another final time may help.')
                break
        return traces

    def stepped(self, mu: Mu, runs: Sequence[tuple[Input, int | None]], keep_states: bool) -> tuple[np.ndarray,
                                                                                                    list[Trace]]:
        """With the model's own time stepper. Return also the times of its values."""
        lti, stepper = self._lti, self._lti.time_stepper
        is_ours = (type(stepper) in _named.KNOWN and getattr(stepper, 'solver', None) is None
                   and not mu.time_dependent_values)
        with _explained():
            if not mu.time_dependent_values and (is_ours and is_numpy_space(lti.solution_space)
                                                 or not check_pencil(lti.A.assemble(mu), lti.E.assemble(mu))):
                method = partial(self._on_prepared, self._prepared(mu, lti.T, split=False), is_ours, mu)
            else:
                method = partial(self._on_operators, mu)
            results = [method(u if isinstance(u, np.ndarray) else u.with_(end=lti.T), impulse, keep_states)
                       for u, impulse in runs]
            if not all(np.isfinite(trace.outputs).all() for _, trace in results):
                raise OverflowError
        return results[0][0], [trace for _, trace in results]

    def _on_prepared(self, prepared: _Prepared, is_ours: bool, mu: Mu, u: Input, impulse: int | None,
                     keep_states: bool) -> tuple[np.ndarray, Trace]:
        if prepared.small and is_ours:
            stand_in = prepared.small.stand_in
            small = stand_in.system
            times, X = _named.small_steps(self._lti, small.A, small.B[:, :-1], small.B @ self._start(impulse), u)
            trace = Trace(small_outputs(small, X), stand_in.states(X[:, 0].T) if keep_states else None)
        else:
            system, rows, moments = prepared.system, [], []
            x0 = system.pencil.solve_mass(system.B.lincomb(self._start(impulse)))
            states = []
            for x, t in _named.steps(self._lti, system.A, system.E, VectorArrayOperator(system.B[:-1].copy()), x0,
                                     Mu(input=u), system.pencil.solver):
                rows.append(full_outputs(system, x))
                moments.append(t)
                if keep_states:
                    states.append(x.copy())
            times = np.array(moments)
            trace = Trace(np.array(rows)[:, None], system.to_model(joined(states)) if keep_states else None)
        inputs = _named.inputs_at(u, times)[:, None]
        return times, self._with_d(with_feedthrough(trace, prepared.feedthrough, inputs), mu, inputs)

    def _on_operators(self, mu: Mu, u: Input, impulse: int | None, keep_states: bool) -> tuple[np.ndarray, Trace]:
        lti, varying = self._lti, mu.time_dependent_values
        mu = Mu({**mu, **{name: InputFunction(f, f.shape_range[0], lti.T) for name, f in varying.items()}})
        A, E, B = (op if op.parameters.keys() & varying.keys() else op.assemble(mu.at_time(0) if varying else mu)
                   for op in (lti.A, lti.E, lti.B))
        if varying:
            x0 = self._at_zero(mu, _named.inputs_at(u, np.zeros(1))[0])
        elif impulse is None:
            x0 = lti.initial_data.as_range_array(mu)
        else:
            x0 = Pencil(A, E).solve_mass(B.apply(unit_vectors(B.source)[impulse]))
        moments = []

        def steps() -> Iterator[tuple[Any, float, np.ndarray]]:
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
def _explained() -> Iterator[None]:
    try:
        with one_blas_thread(), np.errstate(all='ignore'):
            yield
    except (OverflowError, InversionError) as error:
        raise ValueError('The simulation overflows. The model grows too fast for this final time, or the time step is '
                         'too long for this time stepper.') from error
