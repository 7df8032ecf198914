"""Taking the derivatives of the input out of the state equation, once E is invertible."""

from dataclasses import replace

import numpy as np

from pymor_lqo.systems._polynomials import plus, times
from pymor_lqo.systems._system import System


def without_input_derivatives(system: System) -> System:
    """x = x̃ + E⁻¹Bₖ u⁽ᵏ⁻¹⁾ removes the highest one."""
    forces = [system.B, *map(system.B.space.from_numpy, system.B_rates)]
    jumps: list[np.ndarray] = []
    while len(forces) > 1:
        jump = system.pencil.solve_mass(forces.pop())
        forces[-1] = forces[-1] + system.A.apply(jump)
        jumps.insert(0, jump.to_numpy())
    old = system.substitution
    following = plus(old.following, times(old.states, jumps))
    return replace(system, B=forces.pop(), B_rates=(), substitution=old._replace(following=following))


def following_states(system: System) -> list[np.ndarray]:
    """The parts of the model's state that follow u, u', … at once. With F = E⁻¹A, each x' is F x + E⁻¹B u."""
    (_, *rates), _, following = system.substitution
    responses: list[np.ndarray] = []  # …, F² E⁻¹B, F E⁻¹B, E⁻¹B.
    forces = system.B
    for X in rates:
        response = system.pencil.solve_mass(forces)
        responses.insert(0, response.to_numpy())
        following, forces = plus(following, times([X], responses)), system.A.apply(response)
    return list(following)
