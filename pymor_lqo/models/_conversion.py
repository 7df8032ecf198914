"""From a model at given parameter values to the system that the numerics work on."""

from typing import Any

from pymor.operators.constructions import ZeroOperator
from pymor.parameters.base import Mu
from pymor.solvers.matrix_equations.default import DefaultLyapunovSolverLR, DefaultSylvesterSolver

from pymor_lqo.core._operators import columns_of, standardized
from pymor_lqo.linalg.full._lu import check_regular
from pymor_lqo.models._construction import initial_state
from pymor_lqo.systems._system import Solvers, System


def has_initial_state(model: Any, mu: Mu) -> bool:
    return initial_state(model.lti, mu) is not None


def system_of(model: Any, mu: Mu, with_initial_state: bool | None = None) -> System:
    """The system of an `LQOModel`. By default, B gets the column E x₀ if x₀ is not zero."""
    lti = model.lti

    def assembled(op: Any, name: str) -> Any:
        return standardized(op.assemble(mu), name) if op.parametric else op.assemble()

    A, B, C, E = (assembled(getattr(lti, name), name) for name in 'ABCE')
    if lti.E.parametric:
        check_regular(E)
    B, x0 = columns_of(B), initial_state(lti, mu)
    if with_initial_state or with_initial_state is None and x0 is not None:
        B.append(E.range.zeros() if x0 is None else E.apply(x0))
    lyapunov, sylvester = lti.matrix_equation_solvers.lyapunov_lr, lti.matrix_equation_solvers.sylvester
    solvers = Solvers(lti.shifted_system_solver, None if type(lyapunov) is DefaultLyapunovSolverLR else lyapunov,
                      None if type(sylvester) is DefaultSylvesterSolver else sylvester)
    M = {i: assembled(op, 'M') for i, op in enumerate(model.M) if not isinstance(op, ZeroOperator)}
    return System(A, E, B, C, M, solvers, energy=lti.Q.assemble(mu) if hasattr(lti, 'Q') else None)
