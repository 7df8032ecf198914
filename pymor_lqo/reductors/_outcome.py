"""What a method hands to its reductor."""

from dataclasses import dataclass

from pymor_lqo.gramians._interface import Distance, Gramians, Projection


@dataclass(frozen=True)
class Outcome:
    """A reduced system with its error, and how it came about."""

    projection: Projection
    gramians: Gramians  # It was made for these, whose origin is moved unless `delay` is 0.
    distance: Distance
    reason: str
    converged: bool = True
    history: tuple[float, ...] | None = None
    delay: float = 0.0
    orthonormal: bool = True  # If so, the user gets it in coordinates with an orthonormal V.
    notes: tuple[str, ...] = ()  # The user gets these as warnings.
    failure: str | None = None  # It says why the result is of no use, if it is.
