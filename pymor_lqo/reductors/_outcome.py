"""What a method hands to its reductor."""

from dataclasses import dataclass

from pymor_lqo.gramians._interface import Distance, Gramians, Projection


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
