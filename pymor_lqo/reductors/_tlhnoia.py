"""The fixed-point iteration of Zulfiqar et al. On all time it is HOMORA, and on a band FLHNOIA."""
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from pymor_lqo.core._runtime import progress
from pymor_lqo.gramians._interface import Gramians, Projection
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.linalg.small._poles import mirrored, pole_change, stability_margin
from pymor_lqo.reductors._mixing import Mixing
from pymor_lqo.reductors._outcome import Outcome, distance_or_inf
from pymor_lqo.systems._small_system import SmallSystem

MOST_GROWTH = 8.0  # Re λ · t₂ that a reduced pole may have beyond the growth of the model
_PATIENCE, _GAIN = 3, 0.98  # for load cases: so many steps that leave more than this share of the error end it


@dataclass(frozen=True)
class Settings:
    tol: float
    maxit: int
    accelerate: bool
    observe: Callable[[SmallSystem], object] = lambda rom: None


def tlhnoia(gramians: Gramians, rom: SmallSystem, settings: Settings,
            known: Projection | None = None) -> Outcome | None:
    """Algorithm 1 of Zulfiqar et al. from `rom`. If it does not converge, the best of the iterates and of `known`."""
    highest = gramians.highest_pole(MOST_GROWTH)
    history: list[float] = []
    mixing = Mixing(gramians) if settings.accelerate else None
    best = _Best(gramians, known, highest)
    reason = f'the poles still moved after {settings.maxit} iterations'
    with progress('Iteration', 'steps', settings.maxit) as bar:
        for step in range(1, settings.maxit + 1):
            try:
                guess = _mirrored(rom, highest)
                V = gramians.controllability(guess)  # P̃. Only the spans matter, so P̂⁻¹ is left out,
                W = gramians.observability(guess, V)  # Ỹ + 2Z̃. And so is (Ŷ + 2Ẑ)⁻¹.
                projection = gramians.project(W, V)  # Â = Wᵀ A V, B̂ = Wᵀ B, Ĉ = C V, M̂ = Vᵀ M V with Wᵀ E V = I
                history.append(pole_change(rom.poles(), projection.rom.poles(), 1 / gramians.interval.t2))
            except BREAKDOWNS:
                reason = f'the projection broke down in iteration {step}'
                break
            bar.update()
            if settled := _settled(gramians, projection.rom, history, settings.tol):
                settings.observe(projection.rom)
                if gramians.admits(projection.rom.A):
                    distance = distance_or_inf(gramians, projection.rom)
                    return Outcome(projection, gramians, distance, settled, history=tuple(history))
                reason = 'its fixed point is unstable'
                break
            following = mixing.following(projection, history) if mixing and step < settings.maxit else projection
            rom = following.rom
            settings.observe(projection.rom if following.is_blend else rom)
            best.consider(following)
            if best.is_final:
                break
    return best.outcome(reason, tuple(history))


class _Best:
    """The iterate with the least error. For load cases it is the goal, since a fixed point is no better there."""

    def __init__(self, gramians: Gramians, known: Projection | None, highest: float) -> None:
        self._gramians, self._projection, self._highest = gramians, known, highest
        self._merit = math.inf if known is None else _merit(gramians, known.rom)
        self._steps_without_gain = 0

    def consider(self, iterate: Projection) -> None:
        merit = math.inf if iterate.is_blend else _merit(self._gramians, iterate.rom, self._highest)
        self._steps_without_gain = 0 if merit < _GAIN * self._merit else self._steps_without_gain + 1
        if merit < self._merit:
            self._projection, self._merit = iterate, merit

    @property
    def is_final(self) -> bool:
        return not self._gramians.aims_at_error and self._steps_without_gain >= _PATIENCE

    def outcome(self, reason: str, history: tuple[float, ...]) -> Outcome | None:
        """`reason` tells why the iteration has found no fixed point."""
        if self._projection is None:
            return None
        is_goal = not self._gramians.aims_at_error
        return Outcome(self._projection, self._gramians, distance_or_inf(self._gramians, self._projection.rom),
                       'it kept the iterate with the least output error' if is_goal else reason, is_goal, history)


def _settled(gramians: Gramians, rom: SmallSystem, history: list[float], tol: float) -> str | None:
    """Why the iteration has converged, if it has. The smaller the error, the more rounding moves the weakest poles."""
    if not gramians.aims_at_error:
        return None
    if history[-1] <= tol:
        return f'the poles moved by less than {tol:g}'
    jitter = max(history[-10:])
    stalled = len(history) % 10 == 0 and len(history) > 10 and min(history[-10:]) > min(history[:-10]) / 2
    if stalled and jitter < 0.1 and tol > 0 and jitter * distance_or_inf(gramians, rom).relative < gramians.rounding:
        return f'the poles move by {jitter:.0e}, which is due to rounding at so small an error'
    return None


def _mirrored(rom: SmallSystem, highest: float) -> SmallSystem:
    A = mirrored(rom.A, highest or -stability_margin(rom.A))
    return rom if A is rom.A else replace(rom, A=A)


def _merit(gramians: Gramians, rom: SmallSystem, highest: float = math.inf) -> float:
    with suppress(*BREAKDOWNS):
        if rom.poles().real.max() < highest and gramians.admits(rom.A):
            return gramians.merit(rom)
    return math.inf
