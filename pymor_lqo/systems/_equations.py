"""The equations of a model at fixed parameter values, as the user wrote them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockDiagonalOperator, BlockRowOperator
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.default import DefaultLyapunovSolverLR, DefaultSylvesterSolver
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._operators import columns_of, has_matrix, standardized


@dataclass(frozen=True)
class Solvers:
    """The user's own solvers. `None` leaves the choice to us."""

    shifted: Solver | None = None
    lyapunov: Any = None
    sylvester: Any = None


@dataclass(frozen=True, eq=False)
class Equations:
    """E x' = A x + B u, yᵢ = (C x)ᵢ + xᵀ Mᵢ x. With an `initial` state x₀, the last vector of B is E x₀."""

    A: Operator
    E: Operator
    B: VectorArray
    C: Operator
    M: dict[int, Operator]
    solvers: Solvers = Solvers()
    energy: Operator | None = None  # Qᵀ E of a port-Hamiltonian model
    initial: VectorArray | None = None
    needs_all_states: bool = False  # whether even those that stay zero count, as they do in an observability Gramian

    @property
    def order(self) -> int:
        return int(self.A.source.dim)

    @property
    def inputs(self) -> int:
        return len(self.B) - (self.initial is not None)

    def summands(self) -> list['Equations']:
        """Those of a sum of two models, and none for any other."""
        A, E, C = self.A, self.E, self.C
        blocks = [A, *self.M.values()] + ([] if isinstance(E, IdentityOperator) else [E])
        if not (isinstance(C, BlockRowOperator) and all(isinstance(op, BlockDiagonalOperator) for op in blocks)):
            return []
        return [replace(
            self, A=A.blocks[j, j], E=IdentityOperator(B.space) if isinstance(E, IdentityOperator) else E.blocks[j, j],
            B=B, C=C.blocks[0, j], energy=None, initial=None if self.initial is None else self.initial.blocks[j],
            M={i: M.blocks[j, j] for i, M in self.M.items() if not isinstance(M.blocks[j, j], ZeroOperator)})
            for j, B in enumerate(self.B.blocks)]

    def terms(self) -> list['Equations']:
        """All that are no sums themselves."""
        return [term for summand in self.summands() for term in summand.terms()] or [self]


def initial_state(lti: LTIModel, mu: Any) -> VectorArray | None:
    """The initial state, or `None` if it is zero."""
    if lti.initial_data is None:
        return None
    x0 = lti.initial_data.as_range_array(mu)
    return x0 if x0.norm().any() else None


def equations_of(lti: LTIModel, M: Sequence[Operator], mu: Mu, with_initial_state: bool | None = None) -> Equations:
    """By default, B gets the vector E x₀ if x₀ is not zero."""
    def assembled(op: Operator, name: str) -> Operator:
        result = op.assemble(mu if op.parametric else None)
        return result if not op.parametric and has_matrix(result) else standardized(result, name)

    A, B, C, E = (assembled(getattr(lti, name), name) for name in 'ABCE')
    B, x0 = columns_of(B), None if with_initial_state is False else initial_state(lti, mu)
    if with_initial_state and x0 is None:
        x0 = A.source.zeros()
    if x0 is not None:
        B.append(E.apply(x0))
    lyapunov, sylvester = lti.matrix_equation_solvers.lyapunov_lr, lti.matrix_equation_solvers.sylvester
    solvers = Solvers(lti.shifted_system_solver, None if type(lyapunov) is DefaultLyapunovSolverLR else lyapunov,
                      None if type(sylvester) is DefaultSylvesterSolver else sylvester)
    energy = None
    if hasattr(lti, 'Q'):
        energy = lti.Q.assemble(mu) if isinstance(E, IdentityOperator) else lti.Q.assemble(mu).H @ E
    return Equations(A, E, B, C, {i: assembled(op, 'M') for i, op in enumerate(M) if not isinstance(op, ZeroOperator)},
                     solvers, energy, x0)
