"""The algebraic states that no step can remove stay, and a `ConstrainedPair` solves for them."""

from dataclasses import replace

import numpy as np
from pymor.operators.interface import Operator
from scipy.sparse.linalg import aslinearoperator

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._constrained import constrained
from pymor_lqo.linalg.full._dissipation import find_geometry
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.linalg.full._transformations import congruence
from pymor_lqo.systems._energy import energies
from pymor_lqo.systems._polynomials import Substitution, derivative, plus, times
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._substitutions import rescaled


def with_implicit_constraints(system: System, known_energy: Operator | None) -> tuple[System, Matrix] | None:
    """The system of the dynamic states, and the test vectors that give the model's algebraic equations."""
    if system.is_regular or (found := constrained(*system.matrices, system.solvers.shifted)) is None:
        return None
    pair, order = found
    dynamic = order.states[:, :pair.space.dim]
    own = [] if system.structure is None else [system.structure.energy]
    candidates = [congruence(dynamic, G, dynamic) for G in own + energies(system, known_energy)]
    system = rescaled(system, order, pair.A, pair.E)
    forces: list[np.ndarray] = []
    states, tests, following = system.substitution
    for degree, B in enumerate(system.forces):
        with_u, with_rate = pair.following(B)
        forces.append(pair.tests.T @ (B + pair.A @ with_u))
        following = plus(following, times(states, derivative([with_u, with_rate], degree)))
    implicit = Substitution([aslinearoperator(X) @ pair.states for X in states], aslinearoperator(tests) @ pair.tests,
                            following)
    explicit = Substitution([X[:, :pair.space.dim] for X in states], tests[:, :pair.space.dim])
    B, *B_rates = forces
    system = replace(system, geometry=find_geometry(Pencil(*pair.operators()), candidates), substitution=implicit,
                     explicit=explicit, B=pair.space.from_numpy(B), B_rates=B_rates, is_condensed=True)
    return system, tests[:, pair.space.dim:]
