"""Simulating a prepared system: a small one exactly, and a large one on projections that grow until they agree."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import EPS
from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._limits import FACTOR_ENTRIES
from pymor_lqo.core._runtime import logger, progress
from pymor_lqo.gramians._compressed import euclidean, krylov_subspace
from pymor_lqo.gramians._interface import BREAKDOWNS
from pymor_lqo.gramians._route import dense_form, may_be_dense
from pymor_lqo.gramians._stand_in import StandIn
from pymor_lqo.linalg.full._basis import IndefiniteProductError
from pymor_lqo.simulation._exact import Propagator, propagator_for
from pymor_lqo.simulation._outputs import Trace, full_outputs, small_outputs
from pymor_lqo.simulation._series import products, series
from pymor_lqo.simulation._signals import TOLERANCE, Signal
from pymor_lqo.simulation._stepping import Rate, Stepping
from pymor_lqo.systems._system import System

_FIRST_SIZE, _GROWTH = 16, 1.4
_MOST_VECTORS = 2000  # beyond them, time stepping is faster
_MOST_PRODUCTS, _FEW_VECTORS = 300_000, 150  # if Taylor steps take no more products, no more vectors are tried
_STALLED = 0.1 * TOLERANCE  # a difference that will do if it no longer falls
_CANCELLED = 1e-7  # an output this small against its terms cannot be asked for more digits than they have
_STATES_AGREE = 1e-2  # where only the outputs are wanted: they could both be zero while the response is on its way
_COMPARED_STATES = 6
_MANY_INPUTS = 50  # with their derivatives; more are first combined into as few as the signal needs


class SmallSimulation:
    """Runs a stand-in whose B has the inputs first. It keeps the exponential for the next run on the same grid."""

    def __init__(self, stand_in: StandIn) -> None:
        self.stand_in = stand_in
        self._known: Propagator | None = None
        self._drift = float((EPS * np.abs(stand_in.system.A) + getattr(stand_in.noise, 'A', 0)).sum(axis=1).max())
        self._gains, self._is_normal = _gains(stand_in), True

    def run(self, signal: Signal, start: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the state B · `start`: the outputs, the size of their terms, and the states at the times `kept`."""
        small, m = self.stand_in.system, signal.powers.shape[3]
        if signal.powers.shape[2] * m > _MANY_INPUTS:
            signal, directions = signal.of_least_rank(np.linalg.norm(small.B[:, :m], axis=0))
            propagator = propagator_for(small.A, small.B[:, :m] @ directions, signal)
        else:
            propagator = self._known = propagator_for(small.A, small.B[:, :m], signal, self._known)
        Y, states, largest = np.empty((*signal.values.shape[:2], len(small.C))), [], 0.0
        for chunk, X in propagator.states(small.B @ start, signal):
            Y[chunk], largest = small_outputs(small, X), max(largest, X.max(initial=0), -X.min(initial=0))
            if len(kept):
                states.append(X[kept[(chunk.start <= kept) & (kept < chunk.stop)] - chunk.start, 0])
        if not np.isfinite(Y).all():
            raise OverflowError
        self._is_normal = propagator.is_normal
        return Y, self._gains @ [largest, largest**2], np.vstack(states).T if states else np.zeros((small.order, 0))

    def doubt(self, signal: Signal, start: np.ndarray, Y: np.ndarray, terms: np.ndarray) -> float:
        """How far rounding may have moved the outputs. It is measured unless it is surely harmless."""
        bound = float(terms.max() * (EPS + self._drift * signal.edges[-1]))
        if self._is_normal and bound <= 0.1 * TOLERANCE * max(Y.max(), -Y.min()):
            return bound
        others = (SmallSimulation(self.stand_in.perturbed(seed)).run(signal, start, np.zeros(0))[0] for seed in (0, 1))
        return 2 * max(float(np.abs(other - Y).max()) for other in others)

    def trace(self, signal: Signal, start: np.ndarray, keep_states: bool) -> Trace:
        Y, terms, X = self.run(signal, start, np.arange(len(signal.marks) if keep_states else 0))
        return Trace(Y, self.stand_in.states(X) if keep_states else None, self.doubt(signal, start, Y, terms))


def _gains(stand_in: StandIn) -> np.ndarray:
    """For each output, the largest entries of C and of M."""
    small = stand_in.system
    gains = np.zeros((len(small.C), 2))
    gains[:, 0] = np.abs(small.C).max(axis=1)
    for i, M in small.M.items():
        gains[i, 1] = np.abs(M).max()
    return gains


def large_trace(system: System, signal: Signal, start: np.ndarray, keep_states: bool, goal: float) -> Trace:
    """The response from the state E⁻¹B · `start`, with outputs within `goal` of their largest values if that can be."""
    m, end = signal.powers.shape[3], signal.edges[-1] or 1.0
    signal, directions = signal.of_least_rank(system.B[:m].norm())
    columns = np.column_stack([np.pad(directions, ((0, len(start) - m), (0, 0))), start])
    system, start = replace(system, B=system.B.lincomb(columns)), np.eye(columns.shape[1])[-1]
    if not system.B.norm().any():
        return Trace(np.zeros((*signal.values.shape[:2], system.C.range.dim)),
                     system.to_model(system.B.zeros(len(signal.marks))) if keep_states else None)
    A = system.pencil.explicit()
    is_mild = A is not None and products(A, signal) * signal.values.shape[1] <= _MOST_PRODUCTS
    limit = _FEW_VECTORS if is_mild else system.order // 2 if may_be_dense(system) else _MOST_VECTORS
    arguments = signal, start, keep_states, goal, min(limit, FACTOR_ENTRIES // system.order)
    try:
        trace = _on_projections(system, *arguments)
    except IndefiniteProductError:
        trace = _on_projections(euclidean(system), *arguments)
    if trace is not None:
        return trace
    logger.info('The projections converge too slowly for this simulation; it runs at full order')
    if is_mild:
        X = system.start.to_numpy()
        return _at_full_order(system, signal, keep_states,
                              lambda run: map(system.A.source.from_numpy, series(A, X[:, :-1], X[:, -1], run)))
    if may_be_dense(system):
        return SmallSimulation(dense_form(system, 1 / end)).trace(signal, start, keep_states)
    return _at_full_order(system, signal, keep_states, partial(Stepping, _rate(system), system.start[-1].copy()))


def _on_projections(system: System, signal: Signal, start: np.ndarray, keep_states: bool, goal: float,
                    limit: int) -> Trace | None:
    interval = Interval(0, signal.edges[-1] or 1.0)
    subspace, size, before = krylov_subspace(system, interval.t2), _FIRST_SIZE, math.inf
    compared = np.unique(np.linspace(0, len(signal.marks) - 1, _COMPARED_STATES).astype(int))
    with progress('Simulation', 'vectors') as bar:
        while len(subspace) < limit:
            subspace.grow(size)
            bar.update(len(subspace) - bar.n)
            size, (fine, coarse) = int(_GROWTH * len(subspace)) + 1, subspace.project()
            if subspace.invariant:
                return SmallSimulation(fine).trace(signal, start, keep_states)
            if coarse is None:
                continue
            pairs = [(fine, coarse)]
            if (growth := subspace.growth(fine, coarse.system, interval)) is not None:
                growth.check()
                pairs.append((fine.with_system(growth.tamed(fine.system, 1)),
                              coarse.with_system(growth.tamed(coarse.system, 2))))
            error, simulation, Y, terms, difference = min(
                (_compared(*pair, signal, start, compared, keep_states) for pair in pairs), key=lambda found: found[0])
            if error <= goal or before / 2 < error <= _STALLED:
                if keep_states:
                    trace = simulation.trace(signal, start, True)
                else:
                    trace = Trace(Y, None, simulation.doubt(signal, start, Y, terms))
                return replace(trace, doubt=max(trace.doubt, difference))
            before = error
    return None


def _compared(fine: StandIn, coarse: StandIn, signal: Signal, start: np.ndarray, times: np.ndarray,
              keep_states: bool) -> tuple[float, SmallSimulation, np.ndarray, np.ndarray, float]:
    """The relative difference of two projections; the finer one with its outputs and their terms; the absolute one."""
    simulation = SmallSimulation(fine)
    try:
        (Y, terms, X), (other, _, Z) = (each.run(signal, start, times)
                                        for each in (simulation, SmallSimulation(coarse)))
    except BREAKDOWNS:
        return math.inf, simulation, np.zeros(0), np.zeros(0), math.inf
    differences, sizes = np.abs(Y - other).max(axis=(0, 1)), np.abs(Y).max(axis=(0, 1))
    error = float((differences / np.maximum(sizes, _CANCELLED * terms + 1e-300)).max())
    if error <= _STALLED:
        states = fine.states(X)
        apart = (states - coarse.states(Z)).norm().max() / max(states.norm().max(), 1e-300)
        error = max(error, apart / 10 if keep_states or apart > _STATES_AGREE else 0)
    return error, simulation, Y, terms, float(differences.max())


def _rate(system: System) -> Rate:
    """The last vector of B is E x₀."""
    inverse = lru_cache(6)(system.pencil.inverse)

    def rate(t: float, g: float, u: np.ndarray, x: VectorArray) -> VectorArray:
        shift = float(f'{1 / g:.9e}')  # steps that differ by rounding share a factorization
        return inverse(shift)(system.A.apply(x) + system.B.lincomb(np.r_[u, 0]), False) * shift

    return rate


def _at_full_order(system: System, signal: Signal, keep_states: bool,
                   method: Callable[[Signal], Iterable[VectorArray]]) -> Trace:
    Y, states, doubt = [], system.B.empty(reserve=len(signal.marks) * keep_states), 0.0
    for run in range(signal.values.shape[1]):
        steps, rows = method(signal.run(run)), []
        for x in steps:
            rows.append(full_outputs(system, x))
            if keep_states:
                states.append(x)
        Y.append(rows)
        doubt = max(doubt, 2 * getattr(steps, 'error', 0) * np.abs(rows).max())
    return Trace(np.array(Y).transpose(1, 0, 2), system.to_model(states) if keep_states else None, doubt)
