"""The system of a model at fixed parameter values, as the user wrote it."""


from dataclasses import replace

from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockDiagonalOperator
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.parameters.base import Mu
from pymor.solvers.matrix_equations.default import DefaultLyapunovSolverLR, DefaultSylvesterSolver
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._operators import assembled, columns_of
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.systems._structural_system import StructuralModel
from pymor_lqo.systems._system import Solvers, System
from pymor_lqo.systems.outputs._full_outputs import Outputs
from pymor_lqo.systems.outputs._quadratic_forms import Forms


def initial_state(lti: LTIModel, mu: Mu | None) -> VectorArray | None:
    """The initial state, or `None` if it is zero."""
    x0 = None if lti.initial_data is None else lti.initial_data.as_range_array(mu)
    return x0 if x0 is not None and x0.norm().any() else None


def given_system(lti: LTIModel, forms: Forms, mu: Mu) -> System:
    """The last vector of B is E x₀, also if that is zero. A port-Hamiltonian model has its energy as the product."""
    known = StructuralModel.of(lti)
    A, B, C, E = (getattr(lti, name) if known else assembled(getattr(lti, name), mu, name) for name in 'ABCE')
    B, x0 = columns_of(B), initial_state(lti, mu) or A.source.zeros()
    B.append(E.apply(x0) if x0.norm().any() else B.zeros())
    D = None if isinstance(lti.D, ZeroOperator) else lti.D.assemble(mu)
    lyapunov, sylvester = lti.matrix_equation_solvers.lyapunov_lr, lti.matrix_equation_solvers.sylvester
    solvers = Solvers(lti.shifted_system_solver, None if type(lyapunov) is DefaultLyapunovSolverLR else lyapunov,
                      None if type(sylvester) is DefaultSylvesterSolver else sylvester)
    energy = lti.Q.assemble(mu).H @ E if hasattr(lti, 'Q') else None
    outputs = replace(Outputs.of(C, D, forms.assembled(mu)), accelerations=known.accelerations if known else None)
    return System(Geometry(Pencil(A, E), energy), B, outputs, solvers, x0)


def without_initial_state(given: System) -> System:
    return replace(given, B=given.B[:-1].copy(), initial=None)


def summands(system: System) -> list[System]:
    """Split the given system of a sum of two models into theirs. Any other system has no summands."""
    A, E = system.A, system.E
    has_mass = not isinstance(E, IdentityOperator)
    has_blocks = all(isinstance(op, BlockDiagonalOperator) for op in [A] + [E] * has_mass)
    if not has_blocks or (outputs := system.outputs.blocks()) is None:
        return []
    found = []
    for j, B in enumerate(system.B.blocks):
        pencil = Pencil(A.blocks[j, j], E.blocks[j, j] if has_mass else IdentityOperator(B.space))
        initial = None if system.initial is None else system.initial.blocks[j]
        found.append(System(Geometry(pencil), B, outputs[j], system.solvers, initial))
    return found
