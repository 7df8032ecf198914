"""The full-order form of a system: as the model gives it, on its way through the preparation, and after that."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR, SylvesterSolver
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix, symmetric_part
from pymor_lqo.core._operators import MapOperator, as_sparse, values_of
from pymor_lqo.linalg.full._basis import extend_projection
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.systems._outputs import Feedthrough, Outputs
from pymor_lqo.systems._polynomials import Polynomial, Substitution
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._structure import Structure


@dataclass(frozen=True)
class Solvers:
    """The user's own solvers. `None` leaves the choice to us."""

    shifted: Solver | None = None
    lyapunov: LyapunovSolverLR | None = None
    sylvester: SylvesterSolver | None = None


class Kept:
    """What a system and its weighted copies keep for the next question, beside the factorizations of their pencil."""

    basis: object = None


@dataclass(frozen=True, eq=False)
class System:
    """E x' = A x + B u, yᵢ = (C x)ᵢ + xᵀ Mᵢ x. Once prepared, it is well scaled and has no algebraic states.

    The `substitution` gives the model's own state from x. C and M are the model's `outputs`, seen through it.
    """

    geometry: Geometry  # which has A and E
    B: VectorArray
    outputs: Outputs
    solvers: Solvers = Solvers()
    initial: VectorArray | None = None  # the model's x₀. It is the impulse of one more input, the last of B.
    substitution: Substitution = Substitution()
    B_rates: Polynomial = ()  # the matrices of u', u'', …, until the preparation removes them
    structure: Structure | None = None  # if this is its first-order form
    feedthrough: Feedthrough | None = None
    bandwidth: np.ndarray | None = None  # of a low-pass filter before each input
    rate: float = 0.0  # anything much slower than this is as good as at rest
    is_scaled: bool = False  # whether the equations are paired with their states, and in natural units
    is_regular: bool = False  # whether E is known to be invertible
    is_condensed: bool = False  # whether it lacks states of the model that are not just zero
    fault: str | None = None  # why it cannot be used, although the model can be made and changed
    kept: Kept = field(default_factory=Kept)

    def checked(self) -> 'System':
        if self.fault:
            raise ValueError(self.fault)
        return self

    @property
    def pencil(self) -> Pencil:
        return self.geometry.pencil

    @property
    def A(self) -> Operator:
        return self.pencil.A

    @property
    def E(self) -> Operator:
        return self.pencil.E

    @property
    def order(self) -> int:
        return int(self.A.source.dim)

    @property
    def is_flat(self) -> bool:
        """Whether the states are plain NumPy arrays, and each M that is a matrix is symmetric."""
        return bool(self.substitution.states)

    @cached_property
    def matrices(self) -> tuple[Matrix, Matrix]:
        return as_sparse(self.A), as_sparse(self.E)

    @property
    def forces(self) -> list[np.ndarray]:
        """B as a polynomial in d/dt."""
        return [self.B.to_numpy(), *self.B_rates]

    def with_matrices(self, A: Matrix, E: Matrix, forces: Polynomial) -> 'System':
        pencil = Pencil(NumpyMatrixOperator(A), NumpyMatrixOperator(E))
        return replace(self, geometry=Geometry(pencil), B=NumpyVectorSpace.from_numpy(forces[0]), B_rates=forces[1:])

    @cached_property
    def states(self) -> Operator:
        """From x to the model's state, for u = 0. Each derivative of x is then E⁻¹A times the one before."""
        if not self.is_flat:
            return IdentityOperator(self.A.source)
        *lower, total = (MapOperator(X, self.outputs.C.source) for X in self.substitution.states)
        for term in reversed(lower):
            total = term + total @ self.pencil.mass_inverse @ self.A
        return total

    @cached_property
    def tests(self) -> Operator:
        """From test vectors to those of the model's equations."""
        return MapOperator(self.substitution.tests, self.outputs.C.source) if self.is_flat else self.states

    def to_model(self, X: VectorArray, dual: bool = False) -> VectorArray:
        return (self.tests if dual else self.states).apply(X)

    @cached_property
    def C(self) -> Operator:
        return self.outputs.C @ self.states

    @cached_property
    def M(self) -> dict[int, Operator]:
        return self.outputs.forms_on(self.states, self.substitution.states) if self.is_flat else self.outputs.M

    @cached_property
    def start(self) -> VectorArray:
        """The impulse response at time 0."""
        return self.pencil.solve_mass(self.B)

    def of_last_input(self) -> 'System':
        """The response to the initial state alone, which passes through no filter."""
        return replace(self, B=self.B[-1].copy(), bandwidth=None)

    def outputs_on(self, U: VectorArray, known: SmallSystem | None = None) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """C U and the symmetric parts of Uᵀ Mᵢ U. `known` holds them for the leading vectors."""
        C = values_of(self.C, U) if known is None else np.hstack([known.C, values_of(self.C, U[known.order:])])
        if known is not None and self.is_flat:
            M = {i: extend_projection(known.M[i], U, partial(self.apply_M, i), symmetric=True) for i in self.M}
        else:
            M = {i: extend_projection(np.zeros((0, 0)), U, op.apply, symmetric=False) for i, op in self.M.items()}
        return C, {i: symmetric_part(X) for i, X in M.items()}

    def apply_M(self, i: int, X: VectorArray) -> VectorArray:
        """The symmetric part of Mᵢ times X."""
        op = self.M[i]
        is_symmetric = self.is_flat and isinstance(op, NumpyMatrixOperator)
        return op.apply(X) if is_symmetric else (op.apply(X) + op.H.apply(X)) * 0.5
