"""The system of a model at fixed parameter values, as the user wrote it."""

from collections.abc import Sequence

from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockDiagonalOperator, BlockRowOperator
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.matrix_equations.default import DefaultLyapunovSolverLR, DefaultSylvesterSolver
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._operators import assembled, columns_of
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.systems._outputs import Outputs
from pymor_lqo.systems._system import Solvers, System


def initial_state(lti: LTIModel, mu: Mu | None) -> VectorArray | None:
    """The initial state, or `None` if it is zero."""
    x0 = None if lti.initial_data is None else lti.initial_data.as_range_array(mu)
    return x0 if x0 is not None and x0.norm().any() else None


def given_system(lti: LTIModel, M: Sequence[Operator], mu: Mu, with_initial_state: bool | None = None) -> System:
    """By default, B gets the vector E x₀ if x₀ is not zero. A port-Hamiltonian model has its energy as the product."""
    A, B, C, E = (assembled(getattr(lti, name), mu, name) for name in 'ABCE')
    B = columns_of(B)
    x0 = None if with_initial_state is False else initial_state(lti, mu)
    if with_initial_state and x0 is None:
        x0 = A.source.zeros()
    if x0 is not None:
        B.append(E.apply(x0))
    lyapunov, sylvester = lti.matrix_equation_solvers.lyapunov_lr, lti.matrix_equation_solvers.sylvester
    solvers = Solvers(lti.shifted_system_solver, None if type(lyapunov) is DefaultLyapunovSolverLR else lyapunov,
                      None if type(sylvester) is DefaultSylvesterSolver else sylvester)
    energy = lti.Q.assemble(mu).H @ E if hasattr(lti, 'Q') else None
    forms = {i: assembled(op, mu, 'M') for i, op in enumerate(M) if not isinstance(op, ZeroOperator)}
    return System(Geometry(Pencil(A, E), energy), B, Outputs(C, forms), solvers, x0)


def summands(system: System) -> list[System]:
    """Those of the given system of a sum of two models, and none for any other."""
    A, E, C, M = system.A, system.E, system.outputs.C, system.outputs.M
    has_mass = not isinstance(E, IdentityOperator)
    squares = [A, *M.values()] + [E] * has_mass
    if not isinstance(C, BlockRowOperator) or not all(isinstance(op, BlockDiagonalOperator) for op in squares):
        return []
    found = []
    for j, B in enumerate(system.B.blocks):
        pencil = Pencil(A.blocks[j, j], E.blocks[j, j] if has_mass else IdentityOperator(B.space))
        forms = {i: op.blocks[j, j] for i, op in M.items() if not isinstance(op.blocks[j, j], ZeroOperator)}
        initial = None if system.initial is None else system.initial.blocks[j]
        found.append(System(Geometry(pencil), B, Outputs(C.blocks[0, j], forms), system.solvers, initial))
    return found


def all_terms(system: System) -> list[System]:
    """All summands that are no sums themselves."""
    return [term for summand in summands(system) for term in all_terms(summand)] or [system]
