"""The shifts s of a rational Krylov basis. Each takes one factorization of sE − A, so there are few of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymor_lqo.compression._question import SpectralContent
from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.linalg.full._basis import nonzero_vectors
from pymor_lqo.linalg.small._poles import lasting_frequency
from pymor_lqo.systems._system import FIRST_SHIFT, System

_MOST_SHIFTS = 10  # Trade-off: ten shifts span any spectrum, and the factors of each take memory.
# Trade-off: one real shift serves time scales within this ratio. Another one costs as much as 25 solves.
_REAL_SHIFT_SPACING = 60.0
# Trade-off: the same ratio where all poles are real, so that a projection converges steadily.
_SYMMETRIC_SHIFT_SPACING = 150.0
# Trade-off: a real shift s serves poles up to 4 |s|, so the last one lies that far below the largest pole.
_TOP_POLE_PER_SHIFT = 4.0
# Trade-off: for a shift within this factor of the largest pole, conjugate gradients beat a factorization.
_ITERATIVE_SHIFT_RATIO = 20.0
# Arithmetic: an oscillation with a larger |Re λ| · t₂ has fallen below 1e-4 by the end of the interval.
_LASTING_DECAY = 10.0
_MOST_RADIANS = 2000.0  # Trade-off: no basis that is worth its cost holds an oscillation with a larger |Im λ| · t₂.
# Trade-off: one shift s resolves frequencies down to |s| / 15 in fewer solves than a second factorization would cost.
_FREQUENCY_RATIO_PER_SHIFT = 15.0
_SAME_SHIFT_RATIO = 1.5  # Trade-off: two shifts whose moduli differ by a smaller factor do much the same work.
# Trade-off: before ten solves with each shift, the error does not tell where another is needed.
_LEAST_SOLVES_PER_SHIFT = 10
_COMPLEX_COST_RATIO = 2.0  # Trade-off: in Krylov steps, a complex factorization costs twice as much as a real one.
# Trade-off: this Re s / Im s keeps s off the poles and makes diagonal pivots safe, but still near the band.
_SHIFT_DAMPING = 0.15


class Weakness(NamedTuple):
    """Where the latest projection is least accurate."""

    frequency: Callable[[], float | None] = lambda: None
    transient: float = 0.0  # It is one over the duration of the largest error in time, if that is known.


class KrylovState(NamedTuple):
    """What a basis knows when it is about to grow. The functions are called only where they are needed."""

    solves: int  # The number of solves so far.
    cost: int  # The number of solves that take as long as one more factorization.
    ritz_values: Callable[[], np.ndarray]
    weakness: Weakness


class Shifts(ABC):
    """The basis takes one block of solves with each of the `values` in turn."""

    values: list[complex]
    needs_start: bool  # If so, the basis begins with E⁻¹B, rather than with a solve.
    iterate_from = math.inf  # Real shifts from here on are solved iteratively.
    _solves_at_last_shift = 0

    @property
    def first(self) -> complex:
        return self.values[0]

    @abstractmethod
    def update(self, state: KrylovState) -> None: ...

    def expected(self, system: System) -> list[complex]:
        """Return the first shifts that will need a factorization, as far as that can be told without any."""
        return [self.first]


class RealShifts(Shifts):
    """Shifts for diffusion and impulses, spaced geometrically over the time scales that the Ritz values show."""

    needs_start = True

    def __init__(self, first: float, horizon: float, symmetric: bool) -> None:
        self.values = [first]
        self._base, self._horizon, self._symmetric = first, horizon, symmetric
        self._widest = math.log(_SYMMETRIC_SHIFT_SPACING if symmetric else _REAL_SHIFT_SPACING)
        self._spacing = self._widest

    def update(self, state: KrylovState) -> None:
        ritz = state.ritz_values()
        sizes = np.abs(ritz)
        if self._symmetric:
            self.iterate_from = sizes.max() / _ITERATIVE_SHIFT_RATIO
        if self._base == 0:  # The shift 0 serves the slowest modes.
            self._base = max(sizes.min(), 1e-14 * sizes.max()) / 2
        # Oscillations that outlast the horizon need about as many vectors as radians with a shift above their
        # frequency, and many times more with a lower one. Those that no basis could hold must be of little weight.
        frequency = lasting_frequency(ritz, self._horizon, _LASTING_DECAY) if self.first else 0
        if self._base < frequency < _MOST_RADIANS / self._horizon and self._may_add_shift(state):
            self._base = self.values[0] = 2 * frequency
        shifts = self._spaced(sizes.min(), sizes.max() / _TOP_POLE_PER_SHIFT)
        self.values[1:] = [shift for shift in shifts if shift in self.values or self._may_add_shift(state)]

    def expected(self, system: System) -> list[complex]:
        """E⁻¹B is rough, so its Rayleigh quotient lies near the largest pole that the responses have."""
        if not (self._symmetric and self.first):
            return [self.first]
        x, trial = nonzero_vectors(system.start), RealShifts(self._base, self._horizon, True)
        ritz = np.r_[-self._base, system.A.pairwise_apply2(x, x) / system.E.pairwise_apply2(x, x)]
        trial.update(KrylovState(0, 0, lambda: ritz, Weakness()))
        return [shift for shift in trial.values[:2] if shift.real < trial.iterate_from]

    def _spaced(self, low: float, high: float) -> list[float]:
        lowest, highest = (math.log(max(size / self._base, 1)) for size in (low, high))
        if len(self.values) == 1:  # Later, the spacing stays, so that no factorization is wasted.
            count = max(math.ceil(highest / self._widest), 1)
            self._spacing = max(highest / count, self._widest / 2)
        first = max(math.floor(lowest / self._spacing), 1)
        last = min(round(highest / self._spacing), _MOST_SHIFTS - 1)
        return [self._base * math.exp(k * self._spacing) for k in range(first, last + 1)]

    def _may_add_shift(self, state: KrylovState) -> bool:
        """Allow one more factorization if the solves since the last one have cost as much."""
        if is_due := state.solves >= self._solves_at_last_shift + state.cost:
            self._solves_at_last_shift = state.solves
        return is_due


class AdaptiveShifts(Shifts):
    """Shifts for waves and bands. The first lies in the middle of the spectrum, and later ones at the largest error."""

    def __init__(self, content: SpectralContent, is_complex: bool, starts_real: bool = False,
                 at_hand: float | None = None) -> None:
        self._is_complex, self._rate = is_complex, content.rate if content.interval else 0.0
        self._highest = np.max(np.asarray(content.frequencies))
        self._has_slow = at_hand is not None  # That one serves all that is slow.
        first = self._at(_middle(content))
        self.values, self.needs_start = [at_hand or (abs(first) if starts_real else first)], False
        if starts_real or at_hand:
            return
        # What a load leaves behind is slow. Projections that all lack it would agree with each other, and be wrong.
        if content.interval and abs(self.first) > _FREQUENCY_RATIO_PER_SHIFT * abs(slow := self._at(0)):
            self.values.append(slow)

    def _at(self, frequency: float) -> complex:
        if not self._is_complex or frequency < _LASTING_DECAY * self._rate:
            return max(frequency, _LASTING_DECAY * self._rate)
        return complex(_SHIFT_DAMPING * frequency, frequency)

    def update(self, state: KrylovState) -> None:
        # Each further shift gains less. A steady response needs all modes of its band anyway, and gains half as much.
        cost = state.cost * len(self.values) * (1 if self._rate else 2)
        spent = state.solves - self._solves_at_last_shift
        is_early = _COMPLEX_COST_RATIO * spent < cost or state.solves < _LEAST_SOLVES_PER_SHIFT * len(self.values)
        if is_early or len(self.values) == _MOST_SHIFTS:
            return
        shift: complex | None = None
        if state.weakness.transient > self._highest:
            shift = self._for_transient(state.weakness.transient)
        elif spent >= cost and (frequency := state.weakness.frequency()) is not None:
            # Beyond the spectrum of a load, the modes of a solid are too many and too damped to be found one by one.
            is_beyond = self._has_slow and self._rate and _SAME_SHIFT_RATIO * frequency >= self._highest
            shift = self._for_transient(frequency) if is_beyond else self._for_waves(frequency, cost)
        if shift is not None:
            self.values.append(shift)
            self._solves_at_last_shift = state.solves

    def _for_transient(self, rate: float) -> float | None:
        """An error lasts as long as the fastest motion that the basis has, so the true transient is briefer still."""
        is_served = any(not known.imag and rate < _REAL_SHIFT_SPACING * known.real for known in self.values)
        return None if is_served else _REAL_SHIFT_SPACING / 2 * rate

    def _for_waves(self, frequency: float, cost: int) -> complex | None:
        shift = self._at(frequency)
        # The modes below a shift are few, and it finds them soon. Those above it have no end.
        ratios = [abs(known) / abs(shift) for known in self.values] if self._rate and cost else []
        is_served = any(1 < ratio < _FREQUENCY_RATIO_PER_SHIFT for ratio in ratios)
        is_served = is_served or self._has_slow and not shift.imag
        return None if is_served or any(are_near(shift, known) for known in self.values) else shift


def shifts_for(system: System, content: SpectralContent) -> Shifts:
    if content.frequencies is not None:
        has_waves = system.pencil.traits.take_complex_shifts and _may_oscillate(system)
        if has_waves or content.interval is None:
            # Modal damping puts the lowest modes into the basis. A real shift, at a third of the cost, gives the rest.
            structure = system.second_order
            has_modes = structure is not None and structure.dampers is not None
            return AdaptiveShifts(content, has_waves, has_modes, structure.shift_at_hand if structure else None)
    horizon = 1 / content.rate if content.rate else np.inf
    return RealShifts(FIRST_SHIFT * content.rate, horizon, system.geometry.symmetric)


def _may_oscillate(system: System) -> bool:
    """Whether it may have complex poles. It has none if A is symmetric in the product of the geometry."""
    if system.geometry.symmetric or system.second_order is not None:
        return not system.geometry.symmetric
    probes = system.A.source.from_numpy(np.random.default_rng(0).standard_normal((system.order, 3)))
    probes = system.pencil.confine(probes)
    rates = probes.inner(system.geometry.test(system.A.apply(probes)))
    return bool(np.abs(rates - rates.T).max() > LEFT_OVER * np.abs(rates).max())


def are_near(a: complex, b: complex) -> bool:
    """Whether one of two shifts can do the work of the other."""
    return bool(a.imag) == bool(b.imag) and max(abs(a), abs(b)) <= _SAME_SHIFT_RATIO * min(abs(a), abs(b))


def _middle(content: SpectralContent) -> float:
    frequencies, amplitudes = np.asarray(content.frequencies), content.amplitudes
    if amplitudes is None:
        return float(frequencies[0] + frequencies[-1]) / 2
    energy = np.cumsum(amplitudes**2)
    return float(frequencies[np.searchsorted(energy, energy[-1] / 2)])
