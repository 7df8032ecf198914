"""From the equations of a model to a well-scaled ordinary system, by a chain of steps that do not know of each other.

Each step returns simpler equations with the map back, or `None`. After each success the chain starts again, since one
step can uncover work for another. What is left is then written as operators, with the energy to project in.
"""

from collections.abc import Callable, Sequence
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sps
from pymor.operators.block import BlockDiagonalOperator
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator

from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._operators import as_sparse, columns_of, diagonal_of, has_matrix, matrix_of, sparse_plus_low_rank
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.linalg.full._lu import is_regular
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.systems._descriptor import Descriptor, Ports
from pymor_lqo.systems._energy import opaque_geometry
from pymor_lqo.systems._equations import Equations, Solvers
from pymor_lqo.systems._ordinary import as_given, ordinary_system
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._idle import without_idle_states
from pymor_lqo.systems.steps._low_rank import with_closed_loop
from pymor_lqo.systems.steps._penalties import without_penalties
from pymor_lqo.systems.steps._second_order import as_structure
from pymor_lqo.systems.steps._singular_mass import with_regular_mass
from pymor_lqo.systems.steps._substitution import without_plain_algebraic_states
from pymor_lqo.systems.steps._supports import without_supports
from pymor_lqo.systems.steps._units import in_natural_units

Step = Callable[[Descriptor], Descriptor | None]

STEPS: tuple[Step, ...] = (without_idle_states, without_plain_algebraic_states, without_supports, as_structure,
                           in_natural_units, without_penalties, with_regular_mass, with_closed_loop)
_MOST_USES = 24  # of one step: a long chain of algebraic states would otherwise be peeled one by one

_regular: WeakKeyDictionary[Operator, bool] = WeakKeyDictionary()


@one_blas_thread()
def has_regular_mass(E: Operator) -> bool:
    """Whether an E without parameters is invertible, as far as one can tell."""
    if isinstance(E, BlockDiagonalOperator):
        return all(map(has_regular_mass, E.blocks.diagonal()))
    if (known := _regular.get(E)) is None:
        mass = E.assemble()
        known = isinstance(E, IdentityOperator) or not has_matrix(mass) or is_regular(matrix_of(mass, 'E'))
        _regular[E] = known
    return known


def prepare(equations: Equations, rate: float) -> System:
    """The system of these equations, for an interval that ends at 1 / `rate`."""
    regular, parts = has_regular_mass(equations.E), sparse_plus_low_rank(equations.A)
    has_matrices = parts is not None and has_matrix(equations.E) and (
        has_matrix(equations.A) or equations.solvers.shifted is None)
    if parts is None or not has_matrices:
        if not regular:
            raise ValueError('E is singular, which is supported only where A is a NumPy or SciPy matrix too.')
        geometry = opaque_geometry(Pencil(equations.A, equations.E, equations.solvers.shifted), equations.B)
        return System(geometry, equations.B, equations.C, equations.M, equations.solvers)
    given = _descriptor(equations, *parts, rate, regular)
    if regular and equations.solvers != Solvers() and has_matrix(equations.A):
        return as_given(equations, simplified(given, [as_structure, in_natural_units]))
    steps = [step for step in STEPS if step is not without_idle_states or not equations.needs_all_states]
    return ordinary_system(equations, given, simplified(given, steps))


def simplified(equations: Descriptor, steps: Sequence[Step]) -> Descriptor:
    uses = dict.fromkeys(steps, 0)
    while True:
        for step in steps:
            if uses[step] < _MOST_USES and (simpler := step(equations)) is not None:
                equations, uses[step] = simpler, uses[step] + 1
                break
        else:
            return equations


def _descriptor(equations: Equations, A: Matrix, left: np.ndarray, right: np.ndarray, rate: float,
                regular: bool) -> Descriptor:
    """For A + left · rightᵀ."""
    B, C = np.hstack([equations.B.to_numpy(), left]), equations.C
    linear = np.ravel(abs(matrix_of(C, 'C') if has_matrix(C) else columns_of(C.H).to_numpy().T).sum(axis=0))
    squares = sum((np.abs(diagonal_of(M)) for M in equations.M.values()), np.zeros(equations.order))
    identity = sps.csc_array(sps.eye(equations.order, format='csc'))
    return Descriptor(A, as_sparse(equations.E), [B], Ports(np.abs(B).sum(axis=1), linear, np.sqrt(squares)), rate,
                      [identity], identity, feedback=right, is_regular=regular)
