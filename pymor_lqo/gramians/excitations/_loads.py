"""Load cases as the excitation. The distance between two systems is then the true error of the outputs.

P is ∫ x xᵀ of the forced responses, and Q that of the adjoint system, driven by how the outputs change with the state.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from pymor_lqo.compression._question import SpectralContent
from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._latest import Latest
from pymor_lqo.core._limits import chunks
from pymor_lqo.core._threads import threads_for
from pymor_lqo.gramians._dense_gramians import Cross, DenseGramians, Regression
from pymor_lqo.gramians._interface import Distance, Gramians, log_growth, unmeasured_caveat
from pymor_lqo.gramians._stopping import AtLeastError
from pymor_lqo.gramians.excitations._excitation import Excitation
from pymor_lqo.gramians.excitations._impulse import TimeAdjoint
from pymor_lqo.linalg.full._graphs import uncoupled_parts
from pymor_lqo.linalg.small._integrals import Doubling, square_factor
from pymor_lqo.responses.time._check_times import (
    MOST_GRADES,
    check_times,
    duration_of_peak,
    may_exceed,
    off_line,
    subdivided,
    time_weights,
)
from pymor_lqo.responses.time._input_spectrum import roughness_of, spectral_content_of
from pymor_lqo.responses.time._propagator import propagator_for
from pymor_lqo.responses.time._signals import Signal
from pymor_lqo.responses.time._small_systems import SmallSimulation
from pymor_lqo.systems._needs import Needs
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs, owners

# By definition, an output is measured against at least this share of its peak in the other cases.
_LEAST_PEAK_SHARE = 1e-3
_VECTORS_WITHOUT_OUTPUT = 60  # Trade-off: if 60 vectors give no output, more seldom do, and the load is refused.
# Trade-off: times between which a straight line misses an output by this share of its peak find that peak to 1.5%.
_INTERPOLATION_ERROR = 0.03
_UNRESOLVED_SHARE = 2e-3  # Trade-off: in this share of the time it may miss by more, since no times resolve a jump.
_PEAK_TOLERANCE = 5e-3  # Trade-off: the search for a peak ends where no step may hide one that is higher by this share.
_MOST_TIMES = 300_000  # Trade-off: with more times than this, each order of a search would take seconds.
# Trade-off: P is summed from snapshots with ten million entries in all, since more hardly change its range.
_SNAPSHOT_ENTRIES = 10_000_000
# Trade-off: fewer samples of one response miss some of its directions, and more add none.
_FEWEST_SAMPLES, _MOST_SAMPLES = 256, 4096
# Trade-off: the peak of a field is nearly always at one of the 128 points with the largest means.
_PEAK_CANDIDATES = 128
_RUNS_PER_BATCH = 8  # Trade-off: eight runs together fill the matrix products, and take little memory.


@dataclass(eq=False)
class Loads(Excitation):
    """Load cases, each of which is a signal on [0, t₂]. An initial state, the last vector of B, is part of each."""

    advice = 'Choose a shorter interval or smoother loads, or raise max_error'
    measure, stopping = 'the largest output error for the load cases', AtLeastError
    has_direct_terms = measures_peaks = True
    # The times of a search miss up to 1.5% of a peak, and a largest error varies more between parameters than a norm.
    share, share_over_range = 1 / 1.015, 0.7

    domain: Interval
    signals: list[Signal]
    steady_inputs: int = 0
    has_initial_state: bool = False

    @cached_property
    def spectral_content(self) -> SpectralContent:
        from_zero = Interval(0, self.domain.t2)
        # An initial state acts like an impulse, which has all frequencies.
        content = SpectralContent(from_zero) if self.has_initial_state else spectral_content_of(self.signals, from_zero)
        is_loaded = np.r_[np.any([signal.is_used for signal in self.signals], axis=0), [True] * self.has_initial_state]
        return replace(content, steady_inputs=self.steady_inputs, loaded=np.flatnonzero(is_loaded).tolist())

    @property
    def needs(self) -> Needs:
        fastest = max(len(signal.edges) for signal in self.signals) * self.domain.rate
        return Needs(self.domain.rate, fastest, roughness=max(map(roughness_of, self.signals)))

    @property
    def start(self) -> np.ndarray:
        """The initial state is E⁻¹B times this vector."""
        return np.r_[np.zeros(self.signals[0].inputs), [1.0] * self.has_initial_state]

    def on(self, system: System) -> 'Loads':
        """Refuse a case that plainly moves no output, because it is zero or acts on parts that no output sees."""
        loads = replace(self, has_initial_state=system.initial is not None)
        for number, signal in enumerate(self.signals):
            used = signal.is_used
            columns = np.flatnonzero(np.r_[used, loads.start[len(used):]])
            if not _reaches_outputs(system, columns) and not used[system.outputs.direct.inputs_seen()].any():
                raise _silent(number)
        return loads

    def answer(self, system: SmallSystem) -> 'LoadGramians':
        return LoadGramians(system, self)

    def difference(self, answer: DenseGramians, coarse: SmallSystem, goal: float) -> float:
        is_early = answer.system.order < _VECTORS_WITHOUT_OUTPUT and not answer.norm()
        return math.inf if is_early else cast(LoadGramians, answer).compared(coarse)

    def duration_of_difference(self, answer: DenseGramians) -> float:
        return cast(LoadGramians, answer).duration_of_difference

    def initial_error(self, gramians: Gramians, rom: SmallSystem) -> None:
        """Return nothing, since the error of each case includes the response to the initial state."""


def _silent(case: int) -> ValueError:
    return ValueError(f'Load case {case} of inputs, counted from 0, moves no output on the interval, so it has no '
                      'relative error. Check that it is not zero, and that it drives the right inputs; or drop it.')


def _reaches_outputs(system: System, columns: np.ndarray) -> bool:
    forces = system.B[columns.tolist()]
    if not len(forces) or not forces.norm().any():
        return False
    if not system.pencil.has_matrices:
        return True
    parts = uncoupled_parts(*system.matrices)
    reached = np.isin(parts, parts[forces.to_numpy().any(axis=1)])
    x = system.A.source.from_numpy(reached * np.random.default_rng(0).uniform(1, 2, len(parts)))
    return bool(system.outputs.on(x).resized(1, 0).squared_norms().any())


class _Outputs(NamedTuple):
    """The simulated outputs of one case on the interval."""

    signal: Signal
    values: np.ndarray  # They are indexed by time and output.
    peaks: np.ndarray
    terms: np.ndarray  # Each output is a sum of terms of this size.
    size: float  # This is the size of the state.
    rounding: float  # It bounds the relative rounding error of the state.


class LoadGramians(DenseGramians):
    """The Gramians of the forced responses. Each case is scaled by the size of its state, each output by its peak."""

    def __init__(self, system: SmallSystem, loads: Loads) -> None:
        super().__init__(system)
        self._loads, self.interval = loads, Interval(0, loads.domain.t2)
        self._latest: Latest[SmallSystem, list[np.ndarray]] = Latest()
        self._latest_errors: Latest[SmallSystem, list[np.ndarray]] = Latest()
        self.duration_of_difference = math.inf

    def of(self, system: SmallSystem) -> 'LoadGramians':
        return LoadGramians(system, self._loads)

    @cached_property
    def _monitored(self) -> np.ndarray:
        """The outputs that the search looks at: of a field, a sample and the points with the largest means."""
        outputs = self.system.outputs
        chosen = outputs.sample()
        for signal in self._loads.signals if len(chosen) < len(outputs) else ():
            even = signal.with_times(np.linspace(*self._loads.domain, _FEWEST_SAMPLES))
            means, _ = outputs.moments(square_factor(self._states(self.system, even, self._loads.start)[:, 0].T))
            shares = np.abs(means) / (outputs.field_maxima(np.abs(means)) + 1e-300)
            chosen = np.union1d(chosen, np.argsort(-shares)[:_PEAK_CANDIDATES])
        return chosen

    @cached_property
    def _monitored_system(self) -> SmallSystem:
        return self.system.with_outputs(self._monitored)

    def _run(self, system: SmallSystem, signal: Signal) -> _Outputs:
        simulation = SmallSimulation(system)
        run = simulation.run(signal, self._loads.start)
        size = float(np.linalg.norm(run.sizes))
        terms, rounding = simulation.slopes(signal, run) * size, simulation.drift(signal, run) / size if size else 0.0
        return _Outputs(signal, run.outputs[:, 0], run.peaks, terms, size, rounding)

    @staticmethod
    def _states(system: SmallSystem, signal: Signal, start: np.ndarray) -> np.ndarray:
        """z = (x, u), indexed by time, run and entry."""
        X = np.concatenate([X for _, X in propagator_for(system, signal).states(system.B @ start, signal)])
        return np.concatenate([X, signal.values], axis=2)

    @cached_property
    def _resolved(self) -> list[tuple[np.ndarray, _Outputs]]:
        """For each case, the times from 0 that resolve its outputs, and these outputs on the interval."""
        found = []
        for signal in self._loads.signals:
            times = check_times(signal, self._loads.domain, self.system.A)
            while True:
                outputs = self._run(self._monitored_system, signal.with_times(times[times >= self._loads.domain.t1]))
                if len(times) > _MOST_TIMES / 4 or _is_resolved(outputs, self._monitored_system.outputs):
                    break
                times = subdivided(times, 2)
            found.append((times, outputs))
        return found

    @property
    def _cases(self) -> list[_Outputs]:
        return [outputs for _, outputs in self._resolved]

    def _peaks(self, cases: list[_Outputs]) -> np.ndarray:
        """Return what errors are measured against, by case and output. An output that is always zero has no error.

        The peaks of the other cases count as if those had states of the same size, so a large case hides no small one.
        """
        outputs = self._monitored_system.outputs
        peaks = np.array([outputs.field_maxima(case.peaks) for case in cases])
        is_zero = (peaks <= CANCELLED * np.array([outputs.field_maxima(case.terms) for case in cases])).all(axis=0)
        sizes = np.array([[case.size or 1.0] for case in cases])
        as_linear, as_quadratic = (scale * (peaks / scale).max(axis=0) for scale in (sizes, sizes**2))
        others = np.where(outputs.is_quadratic, np.minimum(as_linear, as_quadratic), as_linear)
        return np.where(is_zero, np.inf, np.maximum(peaks, _LEAST_PEAK_SHARE * others))

    def _silent_cases(self) -> list[int]:
        return [number for number, case in enumerate(self._cases) if (case.peaks <= CANCELLED * case.terms).all()]

    def _check_not_silent(self) -> None:
        if silent := self._silent_cases():
            raise _silent(min(silent))

    def norm(self) -> float:
        """Errors are relative already."""
        return 0.0 if self._silent_cases() else 1.0

    def distance(self, rom: SmallSystem) -> Distance:
        return self._largest(self._cases, self._errors_by_case(rom))

    def compared(self, coarse: SmallSystem) -> float:
        """Return the relative distance, and note how long the largest error lasts."""
        errors = self._errors_by_case(coarse)
        curves = [(np.abs(error) / peaks).max(axis=1)
                  for error, peaks in zip(errors, self._peaks(self._cases), strict=True)]
        worst = int(np.argmax([curve.max() for curve in curves]))
        self.duration_of_difference = duration_of_peak(self._cases[worst].signal.times, curves[worst])
        return self._largest(self._cases, errors).relative

    def _errors_by_case(self, rom: SmallSystem) -> list[np.ndarray]:
        def errors(rom: SmallSystem) -> list[np.ndarray]:
            monitored = rom.with_outputs(self._monitored)
            return [self._errors(monitored, case) for case in self._cases]

        return self._latest_errors.get(rom, errors)

    def _errors(self, rom: SmallSystem, case: _Outputs) -> np.ndarray:
        return case.values - self._run(rom, case.signal).values

    def _largest(self, cases: list[_Outputs], errors: list[np.ndarray]) -> Distance:
        differences = np.array([np.abs(error).max(axis=0) for error in errors])
        return Distance.of_largest(differences, differences / self._peaks(cases))

    def final_distance(self, rom: SmallSystem, known: Distance) -> Distance:
        self._check_not_silent()
        monitored = rom.with_outputs(self._monitored)
        found = [self._searched(monitored, *case)
                 for case in zip(self._loads.signals, self._cases, self._errors_by_case(rom), strict=True)]
        cases = [case for case, _ in found]
        distance = self._largest(cases, [errors for _, errors in found])
        if len(self._monitored) == len(rom.outputs):
            return distance
        # Each time costs much for a whole field, so the further ones are taken only if they have found more.
        return self._at_all_points(rom, self._cases if known.relative >= 0.99 * distance.relative else cases)

    def caveat(self, rom: SmallSystem, error: float) -> str | None:
        if not (is_zero := np.isinf(self._peaks(self._cases)[0])).any():
            return None
        differences = np.array([np.abs(errors).max(axis=0) for errors in self._errors_by_case(rom)])
        terms = np.array([case.terms for case in self._cases])
        return unmeasured_caveat(self._monitored[is_zero], differences[:, is_zero], terms[:, is_zero])

    def _searched(self, rom: SmallSystem, given: Signal, case: _Outputs,
                  errors: np.ndarray) -> tuple[_Outputs, np.ndarray]:
        """Add times wherever an output or its error may have a higher peak. Return the outputs and their errors."""
        field_maxima, times, values = self._monitored_system.outputs.field_maxima, case.signal.times, case.values
        for _ in range(MOST_GRADES):
            is_open = np.zeros(len(times) - 1, bool)
            for curves in (values, errors):
                limits = field_maxima((1 + _PEAK_TOLERANCE) * np.abs(curves).max(axis=0) + CANCELLED * case.terms)
                is_open |= may_exceed(times, curves, limits)
            new = np.setdiff1d(subdivided(times, 4, is_open), times)
            if not 0 < len(new) <= _MOST_TIMES - len(times):
                break
            added, places = self._run(self._monitored_system, given.until(new)), np.searchsorted(times, new)
            times = np.insert(times, places, new)
            values = np.insert(values, places, added.values, axis=0)
            errors = np.insert(errors, places, self._errors(rom, added), axis=0)
        return case._replace(signal=given.with_times(times), values=values, peaks=np.abs(values).max(axis=0)), errors

    def _at_all_points(self, rom: SmallSystem, cases: list[_Outputs]) -> Distance:
        """The distance of a field, at the times of these cases."""
        differences, peaks = np.zeros((2, len(cases), len(rom.outputs)))
        for case, outputs in enumerate(cases):
            both = [self._states(system, outputs.signal, self._loads.start)[:, 0] for system in (self.system, rom)]
            for chunk in chunks(len(both[0]), len(rom.outputs)):
                y, reduced = (system.outputs.values(*np.hsplit(Z[chunk], [system.order]))
                              for system, Z in zip((self.system, rom), both, strict=True))
                peaks[case] = np.maximum(peaks[case], np.abs(y).max(axis=0, initial=0))
                differences[case] = np.maximum(differences[case], np.abs(y - reduced).max(axis=0, initial=0))
        peaks = np.maximum(rom.outputs.field_maxima(peaks.T).T, self._of_all(self._peaks(cases)))
        return Distance.of_largest(differences, differences / peaks)

    def _of_all(self, values: np.ndarray) -> np.ndarray:
        """Give each output of the system the value of the monitored output that stands for it."""
        return values[:, owners(self._monitored, len(self.system.outputs))]

    @cached_property
    def rounding_bound(self) -> float:
        return max(float((case.rounding * case.terms / peaks).max())
                   for case, peaks in zip(self._cases, self._peaks(self._cases), strict=True))

    @cached_property
    def _quadrature(self) -> list[tuple[Signal, np.ndarray]]:
        """The rule for each case: its signal with the nodes as output times, and the roots of the weights."""
        runs = sum(_count_runs(signal) for signal in self._loads.signals)
        count = np.clip(_SNAPSHOT_ENTRIES // (runs * self.system.order), _FEWEST_SAMPLES, _MOST_SAMPLES)
        rules = []
        for signal, (times, _) in zip(self._loads.signals, self._resolved, strict=True):
            if len(times) > count:  # Even strides could lock on to a period.
                chosen = np.random.default_rng(0).choice(len(times) - 2, count - 2, replace=False)
                times = times[np.r_[0, 1 + np.sort(chosen), -1]]
            rules.append((signal.with_times(times), np.sqrt(time_weights(signal, self._loads.domain, times))))
        return rules

    def _sampled(self, system: SmallSystem) -> list[np.ndarray]:
        """Return the weighted samples of the states and inputs in each case, a column for each time of each run."""
        samples = []
        for signal, roots in self._quadrature:
            columns = []
            for runs, start in _runs(signal, self._loads.start):
                joint = self._states(system, runs, start) * roots[:, None, None]
                columns.append(joint.reshape(-1, joint.shape[2]))
            samples.append(np.concatenate(columns).T)
        if not all(np.isfinite(X).all() for X in samples):
            raise OverflowError
        return samples

    @cached_property
    def _samples(self) -> list[np.ndarray]:
        self._check_not_silent()
        return self._sampled(self.system)

    @cached_property
    def _sizes(self) -> list[float]:
        return [float(np.linalg.norm(X[:self.system.order])) or 1.0 for X in self._samples]

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        """The factors of the mean of (x, u) (x, u)ᵀ in each case."""
        with threads_for(sum(X.size for X in self._samples) * self.system.order):
            return [square_factor(X) for X in self._samples]

    @cached_property
    def L(self) -> np.ndarray:
        n = self.system.order
        return square_factor(np.hstack([F[:n] / size for F, size in zip(self._factors, self._sizes, strict=True)]))

    @cached_property
    def _output_scales(self) -> np.ndarray:
        return np.array(self._sizes)[:, None] / self._of_all(self._peaks(self._cases))

    def _sources(self) -> np.ndarray:
        cases = zip(self._factors, self._output_scales, strict=True)
        return np.hstack([self.system.outputs.scaled(scales).gradients(F) for F, scales in cases])

    def _rom_samples(self, rom: SmallSystem) -> list[np.ndarray]:
        return self._latest.get(rom, self._sampled)

    def regression(self, rom: SmallSystem) -> Regression:
        cases = list(zip(self._samples, self._rom_samples(rom), self._sizes, strict=True))
        Q, R = np.linalg.qr(np.hstack([reduced[:rom.order] / size for _, reduced, size in cases]).T)
        parts = np.split(Q, np.cumsum([X.shape[1] for X in self._samples])[:-1])
        shares = [full[:self.system.order] @ part / size for (full, _, size), part in zip(cases, parts, strict=True)]
        return Regression(np.sum(shares, axis=0), R)

    def _output_weight(self, rom: SmallSystem, P: Cross) -> np.ndarray:
        cases = zip(self._samples, self._rom_samples(rom), self._output_scales, strict=True)
        return np.sum([self.system.outputs.scaled(scales**2).cross_gradients(full @ reduced.T, rom.outputs)
                       for full, reduced, scales in cases], axis=0)

    @cached_property
    def adjoint(self) -> TimeAdjoint:
        return TimeAdjoint(self.system.A, Doubling(self.system.A, self.interval.t2), 0.0)

    def growth(self) -> float:
        half = self.adjoint.doubling.half_way()
        x = half @ self.L
        return 2 * log_growth(float(np.linalg.norm(x)), float(np.linalg.norm(half @ x)))


def _is_resolved(outputs: _Outputs, kinds: SmallOutputs) -> bool:
    """Whether each output is near the line between its neighbours, nearly everywhere."""
    steps = np.diff(outputs.signal.times)[:, None]
    sizes = kinds.field_maxima(outputs.peaks + CANCELLED / _INTERPOLATION_ERROR * outputs.terms + 1e-300)
    misses = off_line(outputs.signal.times, outputs.values) / sizes
    is_even = np.abs(np.log(steps[1:] / steps[:-1]))[:, 0] < 0.5
    missed = (misses.max(axis=1) > 4 * _INTERPOLATION_ERROR) & is_even  # The line spans two steps.
    return bool(steps[1:, 0] @ missed <= _UNRESOLVED_SHARE * steps.sum())


def _count_runs(signal: Signal) -> int:
    return 1 + int(np.count_nonzero(signal.is_used))


def _runs(signal: Signal, start: np.ndarray) -> Iterator[tuple[Signal, np.ndarray]]:
    """The case itself, and then each of its parts alone, so that the model stays good when their phases change."""
    yield signal, start
    used = np.eye(signal.inputs)[signal.is_used]
    if len(used) + start.any() < 2:
        return

    def masked(masks: np.ndarray) -> Signal:
        return replace(signal, powers=signal.powers * masks[:, None], values=signal.values * masks)

    for first in range(0, len(used), _RUNS_PER_BATCH):
        yield masked(used[first:first + _RUNS_PER_BATCH]), 0 * start
    if start.any():
        yield masked(0 * used[:1]), start
