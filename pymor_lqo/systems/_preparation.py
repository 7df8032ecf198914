"""From a given system to a well-scaled ordinary one, by a chain of steps that do not know of each other.

Each step returns a simpler system, or `None`. After each success the chain starts again, since one step can uncover
work for another. Then the constraints that are left become implicit, and the derivatives of the input are removed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sps
from pymor.operators.interface import Operator

from pymor_lqo.core._checks import is_symmetric
from pymor_lqo.core._operators import as_sparse, has_matrix, sparse_plus_low_rank
from pymor_lqo.linalg.full._dissipation import opaque_geometry
from pymor_lqo.linalg.full._lu import has_regular_mass
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.systems._algebraic_limits import derivative_fault, initial_state_fault
from pymor_lqo.systems._cascade import cascade_energy
from pymor_lqo.systems._energy import energy_on_model, geometry_as_given, sparse_geometry
from pymor_lqo.systems._polynomials import Substitution
from pymor_lqo.systems._system import Solvers, System
from pymor_lqo.systems._verification import PreparationCheck
from pymor_lqo.systems.steps._algebraic import without_plain_algebraic_states
from pymor_lqo.systems.steps._constraints import with_implicit_constraints
from pymor_lqo.systems.steps._derivatives import following_states, without_input_derivatives
from pymor_lqo.systems.steps._idle import without_idle_states
from pymor_lqo.systems.steps._low_rank import with_closed_loop, with_dampers
from pymor_lqo.systems.steps._penalties import without_penalties
from pymor_lqo.systems.steps._singular_mass import with_regular_mass
from pymor_lqo.systems.steps._structure_detection import as_structure
from pymor_lqo.systems.steps._supports import without_supports
from pymor_lqo.systems.steps._units import in_natural_units

Step = Callable[[System], System | None]

STEPS: tuple[Step, ...] = (without_idle_states, without_plain_algebraic_states, without_supports, as_structure,
                           in_natural_units, without_penalties, with_regular_mass)
# Trade-off: after 24 uses of one step, implicit constraints are cheaper than substituting along a long chain.
_MOST_USES = 24


def prepare(given: System, rate: float, fastest: float = 0.0, keep_idle: bool = False,
            is_endless: bool = False) -> System:
    """Prepare a system for times up to 1 / `rate`, or beyond if a question `is_endless`, and down to 1 / `fastest`.

    States that no input reaches stay zero, but an observability Gramian and the poles must `keep_idle` ones.
    """
    given = replace(given, rate=rate, fastest=max(rate, fastest), slowest=0.0 if is_endless else rate,
                    is_regular=has_regular_mass(given.E))
    parts = sparse_plus_low_rank(given.A)
    if parts is None or not has_matrix(given.E) or parts.right.size and given.solvers.shifted is not None:
        if not given.is_regular:
            raise ValueError('E is singular, which is supported only where A is a NumPy or SciPy matrix too.')
        return replace(given, geometry=opaque_geometry(Pencil(given.A, given.E, given.solvers.shifted), given.B))

    # A term of low rank is a feedback loop. It stays open at first, so that the steps see further inputs instead.
    identity = sps.csc_array(sps.eye(given.order, format='csc'))
    flat = given.with_matrices(parts.sparse, as_sparse(given.E), [np.hstack([given.B.to_numpy(), parts.left])])
    flat = replace(flat, substitution=Substitution([identity], identity))
    if given.is_regular and given.solvers != Solvers() and not parts.right.size:
        # The user's solvers may rely on the very matrices, for a preconditioner say. So only the energy is taken over.
        scaled = simplified(flat, [as_structure, in_natural_units])
        outputs = given.outputs.through(flat.states, [identity])
        return replace(flat, geometry=geometry_as_given(given, flat, scaled), outputs=outputs)
    steps = [step for step in STEPS if not (keep_idle and step is without_idle_states)]
    right = parts.right
    system, energy = _with_low_rank_term(flat, steps, right) if right.size else (simplified(flat, steps), None)
    if system.structure is None and energy is None and not is_symmetric(parts.sparse):
        energy = cascade_energy(flat, lambda part: simplified(part, _without_added_mass(steps)))
    system = _ordinary(system, given, flat, given.geometry.product or energy)
    return replace(system, verify=PreparationCheck(given, system))


def simplified(system: System, steps: Sequence[Step]) -> System:
    uses = dict.fromkeys(steps, 0)
    while True:
        for step in steps:
            if uses[step] < _MOST_USES and (simpler := step(system)) is not None:
                system, uses[step] = simpler, uses[step] + 1
                break
        else:
            return system


def _without_added_mass(steps: Sequence[Step]) -> list[Step]:
    return [step for step in steps if step is not with_regular_mass]


def _with_low_rank_term(flat: System, steps: Sequence[Step], right: np.ndarray) -> tuple[System, Operator | None]:
    """Simplify with the loop open, and close it: as the dampers of a structure, or else by further states.

    In the second case the structure is lost, so its energy is returned too.
    """
    # Only a structure can bear an added mass, so that step waits until the term is known to leave one.
    opened = simplified(flat, _without_added_mass(steps))
    if damped := with_dampers(with_regular_mass(opened) or opened, right):
        return damped, None
    return simplified(with_closed_loop(opened, right), steps), energy_on_model(opened)


def _ordinary(system: System, given: System, flat: System, known: Operator | None) -> System:
    """Give the system an energy to project in, remove the derivatives of u, and put the outputs on its state."""
    inputs = len(given.B) - (given.initial is not None)
    if constrained := with_implicit_constraints(system, known):
        system, algebraic_equations = constrained
    else:
        structure = system.structure if system.structure and system.structure.is_symmetric else None
        system = replace(system, geometry=sparse_geometry(system, known), structure=structure)
        algebraic_equations = system.substitution.tests[:, :0]
    system = without_input_derivatives(system)
    following = [given.A.source.from_numpy(X[:, :inputs]) for X in following_states(system)]
    fault = derivative_fault(given.outputs, following[1:]) or initial_state_fault(flat, inputs, algebraic_equations)
    if not any(X.norm().any() for X in following):
        following = []
    outputs = given.outputs.through(system.states, system.substitution.states, next(iter(following), None))
    return replace(system, outputs=outputs, following=tuple(following), fault=fault)
