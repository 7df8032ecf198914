"""What a method hands to its reductor."""

from contextlib import suppress
from dataclasses import dataclass

from pymor_lqo.gramians._interface import INFINITE_DISTANCE, Distance, Gramians, Projection
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.systems._small_system import SmallSystem


@dataclass(frozen=True)
class Outcome:
    """A reduced system with its error, and how it came about."""

    projection: Projection
    gramians: Gramians  # those that it was made for, so with the origin moved if `delay` is not 0
    distance: Distance
    reason: str
    converged: bool = True
    history: tuple[float, ...] | None = None
    delay: float = 0.0
    orthonormal: bool = True  # whether the user gets it in coordinates with an orthonormal V
    notes: tuple[str, ...] = ()  # warnings for the user
    failure: str | None = None  # why it is of no use


def distance_or_inf(gramians: Gramians, rom: SmallSystem, final: bool = False) -> Distance:
    with suppress(*BREAKDOWNS):
        if gramians.admits(rom.A):
            return gramians.final_distance(rom) if final else gramians.distance(rom)
    return INFINITE_DISTANCE
