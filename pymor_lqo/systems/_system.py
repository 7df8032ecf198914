"""The full-order form of a system: as the model gives it, on its way through the preparation, and after that."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR, SylvesterSolver
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._operators import MapOperator, as_sparse
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.linalg.full._second_order_pencil import SecondOrder
from pymor_lqo.systems._polynomials import Polynomial, Substitution
from pymor_lqo.systems._second_order_form import SecondOrderForm
from pymor_lqo.systems._small_system import Lift
from pymor_lqo.systems.outputs._full_outputs import Outputs

# Trade-off: a shift at this multiple of 1 / t₂ serves both the end of the interval and the decade before it.
FIRST_SHIFT = 11.3


@dataclass(frozen=True)
class Solvers:
    """The user's own solvers. `None` leaves the choice to us."""

    shifted: Solver | None = None
    lyapunov: LyapunovSolverLR | None = None
    sylvester: SylvesterSolver | None = None


@dataclass(frozen=True, eq=False)
class System:
    """E x' = A x + B u, yᵢ = (C x)ᵢ + xᵀ Mᵢ x. Once prepared, it is well scaled and has no algebraic states.

    The `substitution` gives the model's own state from x. Until the preparation ends, the `outputs` are on that state.
    """

    geometry: Geometry  # It has A and E.
    B: VectorArray
    outputs: Outputs
    solvers: Solvers = Solvers()
    initial: VectorArray | None = None  # This is the model's x₀. It is the impulse of one more input, the last of B.
    substitution: Substitution = Substitution()
    explicit: Substitution | None = None  # Where that solves for algebraic states, this is the sparse part for x alone.
    B_rates: Polynomial = ()  # These multiply u', u'', …, until the preparation removes them.
    structure: SecondOrderForm | None = None  # A system that is the first-order form of a structure has it here.
    following: tuple[VectorArray, ...] = ()  # These parts of the model's state follow u, u', … at once.
    bandwidth: np.ndarray | None = None  # Each input passes through a low-pass filter with this bandwidth.
    rate: float = 0.0  # Anything much slower than this is as good as at rest.
    slowest: float = 0.0  # The response is looked at from this rate on,
    fastest: float = 0.0  # and up to this one.
    holds_up_to: float = math.inf  # Up to this rate, the states that it lacks follow the others without a lag.
    is_scaled: bool = False  # If so, the equations are paired with their states, and in natural units.
    is_regular: bool = False  # If so, E is known to be invertible.
    is_condensed: bool = False  # If so, it lacks states of the model that are not just zero.
    has_added_mass: bool = False  # If so, E was singular, and has got a mass at the level of rounding.
    massless_velocities: np.ndarray | None = None  # This part of `following` is that of damped motions without mass.
    fault: str | None = None  # It says why no question can be answered, although the model can be changed.
    verify: Callable[[complex], None] = lambda shift: None  # Its first call checks the preparation by a solve.
    flattened: Callable[[], 'System'] | None = None  # For a structure as it was given, it makes first-order matrices.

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
    def second_order(self) -> SecondOrder | None:
        """The structure that it is projected as, with matrices or without."""
        return self.structure or self.geometry.second_order

    @property
    def order(self) -> int:
        return int(self.A.source.dim)

    @property
    def is_flat(self) -> bool:
        """Whether the states are plain NumPy arrays."""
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
        """The map from x to the model's state, for u = 0. Each derivative of x is then E⁻¹A times the one before."""
        if not self.is_flat:
            return IdentityOperator(self.A.source)
        *lower, total = (MapOperator(X, self.outputs.space) for X in self.substitution.states)
        for term in reversed(lower):
            total = term + total @ self.pencil.mass_inverse @ self.A
        return total

    @cached_property
    def tests(self) -> Operator:
        """The map from test vectors to those of the model's equations."""
        return MapOperator(self.substitution.tests, self.outputs.space) if self.is_flat else self.states

    def to_model(self, X: VectorArray, dual: bool = False) -> VectorArray:
        return (self.tests if dual else self.states).apply(X)

    def lift(self, states: Callable[[np.ndarray], VectorArray], tests: Callable[[np.ndarray], VectorArray],
             forces: Callable[[VectorArray], np.ndarray]) -> Lift:
        """The maps between a small system and the model, from those between it and this system."""
        return Lift(lambda V: self.to_model(states(V)), lambda W: self.to_model(tests(W), dual=True),
                    lambda F: forces(self.tests.apply_adjoint(F)), self.following)

    @cached_property
    def start(self) -> VectorArray:
        """The impulse response at time 0."""
        return self.pencil.solve_mass(self.B)

    def with_free_velocities(self) -> 'System':
        """Take the `massless_velocities` out of `following`, for a projection of the model that keeps q' = v."""
        if self.structure is None or self.massless_velocities is None or not self.following:
            return self
        first, *rates = self.following
        massless = first.space.from_numpy(self.massless_velocities[:, :len(first)])
        return replace(self, following=(first - massless, *rates))

    def with_outputs(self, chosen: np.ndarray) -> 'System':
        """Keep only the chosen outputs, as `SmallOutputs.taken` does."""
        return replace(self, outputs=self.outputs.taken(chosen))

    def of_last_input(self) -> 'System':
        """The response to the initial state alone, which passes through no filter."""
        return replace(self, B=self.B[-1].copy(), bandwidth=None)
