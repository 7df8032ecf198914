"""The fixed-point iteration of Zulfiqar et al. On all time it is HOMORA, and on a band FLHNOIA."""
from collections.abc import Callable
from dataclasses import dataclass, replace

from pymor_lqo.core._runtime import progress
from pymor_lqo.gramians._interface import Gramians, Projection
from pymor_lqo.gramians._stopping import Stopping
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.linalg.small._poles import mirrored, pole_change, stability_margin
from pymor_lqo.reductors._mixing import Mixing
from pymor_lqo.reductors._outcome import Outcome
from pymor_lqo.systems._small_system import SmallSystem

MOST_GROWTH = 8.0  # Trade-off: a reduced pole whose Re λ · t₂ exceeds that of the model by more swamps the other poles.


@dataclass(frozen=True)
class Settings:
    tol: float
    maxit: int
    accelerate: bool
    stopping: type[Stopping] = Stopping
    observe: Callable[[SmallSystem], object] = lambda rom: None


def tlhnoia(gramians: Gramians, rom: SmallSystem, settings: Settings,
            known: Projection | None = None) -> Outcome | None:
    """Algorithm 1 of Zulfiqar et al. from `rom`. If it does not converge, the best of the iterates and of `known`."""
    highest = gramians.highest_pole(MOST_GROWTH)
    history: list[float] = []
    mixing = Mixing(gramians) if settings.accelerate else None
    stopping = settings.stopping(gramians, known, highest, settings.tol)
    reason, converged = f'the poles still moved after {settings.maxit} iterations', False
    with progress('Iteration', 'steps', settings.maxit) as bar:
        for step in range(1, settings.maxit + 1):
            try:
                guess = _mirrored(rom, highest)
                V = gramians.controllability(guess)  # P̃. Only the spans matter, so P̂⁻¹ is left out,
                W = gramians.observability(guess, V)  # Ỹ + 2Z̃. And so is (Ŷ + 2Ẑ)⁻¹.
                projection = gramians.project(W, V)  # Â = Wᵀ A V, B̂ = Wᵀ B, Ĉ = C V, M̂ = Vᵀ M V with Wᵀ E V = I.
                history.append(pole_change(rom.poles(), projection.rom.poles(), 1 / gramians.interval.t2))
            except BREAKDOWNS:
                reason = f'the projection broke down in iteration {step}'
                break
            bar.update()
            if settled := stopping.at_latest(projection.rom, history):
                settings.observe(projection.rom)
                if gramians.admits(projection.rom.A):
                    distance = gramians.distance_or_inf(projection.rom)
                    return Outcome(projection, gramians, distance, settled, history=tuple(history))
                reason = 'its fixed point is unstable'
                break
            following = mixing.following(projection, history) if mixing and step < settings.maxit else projection
            rom = following.rom
            settings.observe(projection.rom if following.is_blend else rom)
            stopping.consider(following)
            if at_best := stopping.at_best():
                reason, converged = at_best, True
                break
    if (best := stopping.best) is None:
        return None
    return Outcome(best, gramians, gramians.distance_or_inf(best.rom), reason, converged, tuple(history))


def _mirrored(rom: SmallSystem, highest: float) -> SmallSystem:
    A = mirrored(rom.A, highest or -stability_margin(rom.A))
    return rom if A is rom.A else replace(rom, A=A)
