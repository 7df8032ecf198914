"""What a question needs of a system, and so which preparation will do."""

import math
from enum import IntEnum
from typing import NamedTuple

from pymor_lqo.core._intervals import Band, Domain


class Roughness(IntEnum):
    """The least smooth input that a question has. That of a norm is an impulse, but a finite band shows only a jump.

    With `STATE`, any state may be set or looked at, as by an initial state, an impulse response or a Gramian.
    """

    HARMONIC, CONTINUOUS, JUMP, IMPULSE, STATE = range(5)


class Needs(NamedTuple):
    """What a question needs of a prepared system."""

    rate: float  # One over the longest time of interest, or the highest frequency.
    fastest: float = 0.0  # One over the shortest, if that is known.
    initial_state: bool | None = None  # Whether B has the vector E x₀. By default it has, unless that is zero.
    keep_idle: bool = False  # Whether it has the states that no input reaches.
    matrix_equations: bool = True  # Whether the user's Lyapunov and Sylvester solvers are going to be used.
    is_endless: bool = False  # Whether times far beyond 1 / `rate` count too, as they do in a steady response.
    roughness: Roughness = Roughness.STATE

    @classmethod
    def on(cls, domain: Domain) -> 'Needs':
        if not isinstance(domain, Band):
            return cls(domain.rate, roughness=Roughness.IMPULSE)
        roughness = Roughness.JUMP if math.isfinite(domain.w2) else Roughness.IMPULSE
        return cls(domain.rate, is_endless=True, roughness=roughness)

    @classmethod
    def of_steady_response(cls, highest: float) -> 'Needs':
        """The needs of a response to frequencies up to `highest`."""
        return cls(highest, initial_state=False, matrix_equations=False, is_endless=True, roughness=Roughness.HARMONIC)
