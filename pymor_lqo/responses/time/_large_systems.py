"""Simulating a large system: on a compression, and where none holds the response, at full order."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._compression import Budget, Compression
from pymor_lqo.compression._question import Question, SpectralContent
from pymor_lqo.core._arithmetic import ROUNDOFF
from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._limits import DENSE_FALLBACK
from pymor_lqo.core._runtime import counting_factorizations, logger, warn
from pymor_lqo.linalg.full._scaling import largest_row_sum
from pymor_lqo.linalg.full._taylor import TaylorStepper
from pymor_lqo.responses.time._history import TimeHistory, model_states
from pymor_lqo.responses.time._input_spectrum import spectral_content_of
from pymor_lqo.responses.time._sdirk import Rate, Stepping
from pymor_lqo.responses.time._signals import COMPRESSION_GOAL, TOLERANCE, Signal
from pymor_lqo.responses.time._small_systems import Run, SmallSimulation
from pymor_lqo.systems._dense_form import dense_form, may_be_dense
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

_MOST_VECTORS = 2000  # Trade-off: beyond 2000 vectors, time stepping is faster.
# Trade-off: where Taylor steps take no more products than this, they beat a basis of more vectors than that.
_MOST_PRODUCTS, _FEW_VECTORS = 300_000, 150
_STATES_PER_VECTOR = 6  # Trade-off: a basis of a sixth of the states costs a fraction of what all modes do.
# Trade-off: a smaller error is the ringing of the highest modes, which time steps would take hours to follow.
_WEAK_RINGING = 1e-3
# Trade-off: where projections converge that slowly, their difference may be a third of the true error.
_ESTIMATE_MARGIN = 3.0
# Trade-off: the states must agree to 1% in any case, since two outputs are both zero until the response arrives.
_STATE_TOLERANCE = 1e-2
_COMPARED_TIMES = 6  # Trade-off: the states at six times stand for those at all times.
_ADVICE = 'A smoother input or a shorter time lets the model be compressed, which is far cheaper'


@dataclass
class _SimulationResult:
    simulation: SmallSimulation
    run: Run
    difference: float = 0.0  # No output differs more from that of the coarse projection.


class _Response(Question[_SimulationResult]):
    """The question of a simulation: the outputs, and perhaps the states, from the state E⁻¹B · `start`."""

    def __init__(self, content: SpectralContent, signal: Signal, start: np.ndarray, keep_states: bool) -> None:
        self._content, self._signal, self._start, self._keep_states = content, signal, start, keep_states
        self._compared = np.unique(np.linspace(0, len(signal.marks) - 1, _COMPARED_TIMES).astype(int))

    @property
    def spectral_content(self) -> SpectralContent:
        return self._content

    def answer(self, system: SmallSystem) -> _SimulationResult:
        simulation = SmallSimulation(system)
        return _SimulationResult(simulation, simulation.run(self._signal, self._start, self._compared))

    def difference(self, answer: _SimulationResult, coarse: SmallSystem, goal: float) -> float:
        fine, other = answer.run, self.answer(coarse).run
        differences = np.abs(fine.outputs - other.outputs).max(axis=(0, 1))
        terms = answer.simulation.slopes(self._signal, fine) * np.linalg.norm(fine.sizes)
        # An output that is small against its terms cannot be asked for more digits than they have.
        sizes = coarse.outputs.field_maxima(np.maximum(fine.peaks, ROUNDOFF / TOLERANCE * terms + 1e-300))
        answer.difference = float(differences.max())
        error = float((differences / sizes).max())
        if error > COMPRESSION_GOAL:
            return error
        # The small states measure an energy, whereas those of the model may be in any units.
        gaps = fine.states - coarse.embedding @ other.states
        apart = np.linalg.norm(gaps, axis=0).max() / max(np.linalg.norm(fine.states, axis=0).max(), 1e-300)
        return max(error, apart / 10) if self._keep_states or apart > _STATE_TOLERANCE else error

    def is_rounding(self, answer: _SimulationResult, error: float, stalled: bool) -> bool:
        return stalled and error <= COMPRESSION_GOAL

    def trace(self, answer: _SimulationResult) -> TimeHistory:
        if self._keep_states:
            trace = answer.simulation.trace(self._signal, self._start, True)
        else:
            uncertainty = answer.simulation.uncertainty(self._signal, self._start, answer.run)
            trace = TimeHistory(answer.run.outputs, None, uncertainty)
        return replace(trace, uncertainty=max(trace.uncertainty, answer.difference))


def large_trace(system: System, signal: Signal, start: np.ndarray, keep_states: bool, goal: float) -> TimeHistory:
    """The response from the state E⁻¹B · `start`, with outputs within `goal` of their largest values if that can be."""
    trace = _trace(replace(system, following=()), signal, start, keep_states, goal)
    if trace.states is not None:
        trace.states = model_states(trace.states, system.following, signal)
    return trace


def _trace(system: System, signal: Signal, start: np.ndarray, keep_states: bool, goal: float) -> TimeHistory:
    """Inputs that move together count as one here, so the states that follow each input at once are left out."""
    m, interval = signal.inputs, Interval(0, signal.edges[-1] or 1.0)
    signal, directions = signal.of_least_rank(system.B[:m].norm())
    columns = np.column_stack([np.pad(directions, ((0, len(start) - m), (0, 0))), start])
    system, start = replace(system, B=system.B.lincomb(columns)), np.eye(columns.shape[1])[-1]
    sizes = system.B.norm()
    if not sizes.any():
        return _at_full_order(system, signal, keep_states, lambda run: system.B.zeros(len(run.marks)))
    A = system.pencil.explicit()
    is_mild = A is not None and _products(A, signal) <= _MOST_PRODUCTS
    # Modes that do not couple take one symmetric eigenproblem of half the order, and next to nothing after that.
    is_modal = system.structure is not None and system.structure.is_modal
    is_small = may_be_dense(system, 2 * DENSE_FALLBACK if is_modal else DENSE_FALLBACK)
    limit = system.order // (_STATES_PER_VECTOR if is_modal else 2) if is_small else _MOST_VECTORS
    limit = _FEW_VECTORS if is_mild else limit
    # An initial state acts like an impulse, which has all frequencies.
    content = SpectralContent(interval) if sizes[-1] else spectral_content_of([signal], interval)
    question = _Response(content, signal, start, keep_states)
    compressed = Compression(system, question).refine(goal, Budget(limit, limit))
    if answer := compressed.within(COMPRESSION_GOAL):
        return question.trace(answer)
    if not is_mild and not is_small and (answer := compressed.within(_WEAK_RINGING)):
        warn(f'The simulated outputs may be off by {_ESTIMATE_MARGIN * compressed.accuracy.error:.0e} of the largest: '
             'the input rings more lightly damped modes than a projection holds. Let the input rise over a short time, '
             'or damp the high modes, as a damping in step with the stiffness does.')
        return replace(question.trace(answer), uncertainty=0.0)
    logger.info('The projections converge too slowly for this simulation; it runs at full order')
    if is_mild:
        return _at_full_order(system, signal, keep_states, partial(_by_taylor, A, system.start))
    if is_small:
        return SmallSimulation(dense_form(system, interval.rate)).trace(signal, start, keep_states)
    with counting_factorizations(_ADVICE):
        return _at_full_order(system, signal, keep_states, partial(Stepping, _rate(system), system.start[-1].copy()))


def _products(A: Matrix, signal: Signal) -> float:
    """About how many products with A the Taylor steps take."""
    for_flow, for_pieces = 8 * largest_row_sum(A) * signal.edges[-1], (13 + signal.degree) * len(signal.edges)
    return float(signal.run_count * (for_flow + for_pieces))


def _by_taylor(A: Matrix, start: VectorArray, signal: Signal) -> Iterator[VectorArray]:
    """The states at the output times, for the first run. `start` is E⁻¹B, and its last vector is x₀."""
    stepper, marks = TaylorStepper(A), set(signal.marks.tolist())
    B, x = start.to_numpy()[:, :-1], start.to_numpy()[:, -1]
    if 0 in marks:
        yield start[-1].copy()
    for piece, length in enumerate(np.diff(signal.edges)):
        for _, _, end in stepper.steps(x, length, signal.powers[piece, 0] @ B.T):
            x = end
        if piece + 1 in marks:
            yield start.space.from_numpy(x)


def _rate(system: System) -> Rate:
    """The last vector of B is E x₀."""
    inverse = lru_cache(6)(system.pencil.inverse)

    def rate(t: float, g: float, u: np.ndarray, x: VectorArray) -> VectorArray:
        shift = float(f'{1 / g:.9e}')  # Steps that differ by rounding share a factorization.
        return inverse(shift)(system.A.apply(x) + system.B.lincomb(np.r_[u, 0]), False) * shift

    return rate


def _at_full_order(system: System, signal: Signal, keep_states: bool,
                   method: Callable[[Signal], Iterable[VectorArray]]) -> TimeHistory:
    states = system.B.empty(reserve=len(signal.marks) if keep_states else 0)
    Y, uncertainty = [], 0.0
    for run in range(signal.run_count):
        steps, rows = method(signal.run(run)), []
        for x, u in zip(steps, signal.values[:, run], strict=True):
            rows.append(system.outputs.values(x, u))
            if keep_states:
                states.append(x)
        Y.append(rows)
        uncertainty = max(uncertainty, 2 * getattr(steps, 'error', 0) * np.abs(rows).max())
    kept = system.to_model(states) if keep_states else None
    return TimeHistory(np.array(Y).transpose(1, 0, 2), kept, uncertainty)
