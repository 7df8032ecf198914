"""Full-order solves with sE − A and with E."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sps
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import IdentityOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.mpi import MPIOperator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.solvers.mpi import MPISolver
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import EPS, LEFT_OVER
from pymor_lqo.core._checks import Matrix, is_diagonal
from pymor_lqo.core._operators import has_matrix, matrix_of
from pymor_lqo.linalg.full._factorization import Factorizer
from pymor_lqo.linalg.full._implicit import Combination, ImplicitPair, Solve, Traits
from pymor_lqo.linalg.full._lu import ConjugateGradients, LUSolver
from pymor_lqo.linalg.full._scaling import typical_square

# Trade-off: from this order on, a factorization costs more than a few iterative solves, or than starting a thread.
_LARGE_ORDER = 20_000
_SINGULAR_E = 'E is singular, which is supported only where A and E are NumPy or SciPy matrices.'


def assembled_sum(operators: list[Operator], coefficients: list[complex]) -> Operator:
    """Assemble a linear combination that is going to be solved with."""
    operator = LincombOperator(operators, coefficients).assemble()
    # An MPI operator inherits the solver of its first term, which may keep one factorization only. Let each rank use
    # its own.
    return operator.with_(solver=MPISolver()) if isinstance(operator, MPIOperator) else operator


class Pencil:
    """The pair (A, E). Each shifted operator is assembled once and kept, and its factorization with it."""

    primal: 'Pencil | None' = None  # An adjoint pencil has the one that it is the adjoint of.

    def __init__(self, A: Operator, E: Operator, solver: Solver | None = None,
                 factorizer: Factorizer | None = None) -> None:
        self.A, self.E, self.own_solver = A, E, solver
        self.has_matrices = has_matrix(A) and has_matrix(E)
        self.pair: ImplicitPair | None = A.pair if isinstance(A, Combination) else None
        self.dimension: int = self.pair.dimension if self.pair else A.source.dim
        self._factorizer = factorizer or Factorizer()
        self.solver = solver or (LUSolver(self._factorizer) if self.has_matrices else None)
        self._mass_solver = LUSolver(type(self._factorizer)()) if has_matrix(E) else None
        self._iterations: dict[float, ConjugateGradients] = {}
        self._shifted: dict[complex, Operator] = {}

    @cached_property
    def _mass_iteration(self) -> ConjugateGradients:
        return ConjugateGradients(matrix_of(self.E, 'E'))

    @property
    def H(self) -> 'Pencil':
        return _AdjointPencil(self)

    @property
    def traits(self) -> Traits:
        if self.pair:
            return self.pair.shifted.traits
        factorizer, own = self._factorizer, self.own_solver
        name = type(own).__name__ if own else factorizer.name if self.has_matrices else "the operators' own"
        return Traits(self.has_matrices, self.has_matrices and not own, name, factorizer.is_heavy,
                      factorizer.entries_per_row)

    @cached_property
    def rounding(self) -> float:
        """About how far the rounding of the entries of A moves a pole, or 0 if that is not known."""
        if not self.has_matrices:
            return self.pair.shifted.rounding if self.pair else 0.0
        return 2 * EPS * typical_square(matrix_of(self.E, 'E'), matrix_of(self.A, 'A'))

    def explicit(self) -> Matrix:
        """E⁻¹A where that is as sparse as A, and else `None`."""
        if not self.has_matrices:
            return self.pair.explicit() if self.pair else None
        A, E = matrix_of(self.A, 'A'), matrix_of(self.E, 'E')
        return sps.csr_array(sps.diags(1 / E.diagonal()) @ A) if is_diagonal(E) else None

    @property
    def is_constrained(self) -> bool:
        return bool(self.dimension < self.A.source.dim)

    def confine(self, U: VectorArray) -> VectorArray:
        """Project states back on the constraints, if there are any."""
        pair = (self.primal or self).pair
        return pair.confine(U, self.primal is not None) if pair else U

    def solve(self, shift: complex, V: VectorArray, adjoint: bool = False) -> VectorArray:
        """(sE − A)⁻¹ V, or (sE − A)⁻ᴴ V. Conjugate shifts share one factorization."""
        if shift.imag < 0:
            return self.solve(shift.conjugate(), V.conj(), adjoint).conj()
        kept = dict(self._shifted)  # Another thread may change them meanwhile.
        operator = next((op for known, op in kept.items() if abs(known - shift) <= 1e-14 * abs(shift)), None)
        if operator is None:
            operator = self._shifted[shift] = self._operator(shift)
        return self._solved(operator, V, adjoint)

    def solve_nearly_mass(self, shift: float, V: VectorArray) -> VectorArray | None:
        """Solve by conjugate gradients for a shift near the largest pole of a symmetric pencil, or return `None`.

        The result need not be exact. It only gives a vector of a basis, and a projection is exact on any basis.
        """
        if not self.has_matrices or self.own_solver or len(V) != 1 or V.dim < _LARGE_ORDER:
            return None
        if (iteration := self._iterations.get(shift)) is None:
            iteration = self._iterations[shift] = ConjugateGradients(matrix_of(self._operator(shift), 'A'))
        x = iteration.solve(V.to_numpy()[:, 0], LEFT_OVER)
        return None if x is None else V.space.from_numpy(x)

    def inverse(self, shift: complex) -> Solve:
        """Return a function that solves with one shift. The factorization lives only as long as that function."""
        operator = self._operator(shift)
        return lambda V, adjoint: self._solved(operator, V, adjoint)

    def _solved(self, operator: Operator, V: VectorArray, adjoint: bool) -> VectorArray:
        return (operator.apply_inverse_adjoint if adjoint else operator.apply_inverse)(V, solver=self.solver)

    def _operator(self, shift: complex) -> Operator:
        return assembled_sum([self.E, self.A], [shift if shift.imag else shift.real, -1.0])

    def factorize_together(self, foreseen: Callable[[], list[complex]]) -> None:
        """Factorize for each foreseen shift in a thread of its own, if the pencil is large and plane.

        SuperLU uses one core only. The factors of a solid take too much memory to be made before they are needed.
        """
        if not self.has_matrices or self.own_solver or self.dimension < _LARGE_ORDER or len(shifts := foreseen()) < 2:
            return
        operators, nothing = list(map(self._operator, shifts)), self.A.source.empty()
        if not self._factorizer.pattern_of(matrix_of(operators[0], 'A').tocsc()).is_heavy:
            with suppress(InversionError), ThreadPoolExecutor() as pool:
                others = [pool.submit(self._solved, operator, nothing, False) for operator in operators[1:]]
                self._solved(operators[0], nothing, False)
                for other in others:
                    other.result()
                self._shifted.update(zip(shifts, operators, strict=True))

    def kept_shifts(self) -> list[complex]:
        """Return the shifts whose factorizations are at hand."""
        return list(self._shifted)

    def keep_only(self, shifts: np.ndarray) -> None:
        """Free the factorizations of all other shifts."""
        self._shifted = {known: operator for known, operator in dict(self._shifted).items()
                         if (np.abs(shifts - known) <= 1e-14 * abs(known)).any()}

    @property
    def mass_inverse(self) -> Operator:
        return _MassInverse(self)

    def solve_mass(self, V: VectorArray, adjoint: bool = False) -> VectorArray:
        """E⁻¹ V, or E⁻ᵀ V."""
        E = self.E
        if isinstance(E, IdentityOperator):
            return V.copy()
        if self.pair:
            return self.pair.solve_mass(V, adjoint)
        if self._mass_solver and len(V) == 1 and np.isrealobj(b := V.to_numpy()[:, 0]):
            x = self._mass_iteration.solve(b)
            if x is not None:
                return E.source.from_numpy(x)
        try:
            X = (E.apply_inverse_adjoint if adjoint else E.apply_inverse)(V, solver=self._mass_solver)
        except InversionError as error:
            raise ValueError(f'Solving with E failed ({error}). Either it needs a solver, or {_SINGULAR_E}') from error
        if not self._mass_solver and not (((E.H if adjoint else E).apply(X) - V).norm() <= 1e-4 * V.norm()).all():
            raise ValueError(f'Solving with E gave a wrong result. Either its solver is too coarse, or {_SINGULAR_E}')
        return X


class _MassInverse(Operator):
    linear = True

    def __init__(self, pencil: Pencil, solver: Solver | None = None, name: str | None = None) -> None:
        self.pencil, self.solver, self.name = pencil, solver, name
        self.source = self.range = pencil.A.source

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.pencil.solve_mass(U)

    def apply_adjoint(self, V: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.pencil.solve_mass(V, adjoint=True)


class _AdjointPencil(Pencil):
    """The pair (Aᵀ, Eᵀ), which solves through the operators and the factorizations of (A, E)."""

    def __init__(self, primal: Pencil) -> None:
        super().__init__(primal.A.H, primal.E.H, primal.own_solver)
        self.primal: Pencil = primal
        self.dimension = primal.dimension

    def solve(self, shift: complex, V: VectorArray, adjoint: bool = False) -> VectorArray:
        return self.primal.solve(shift.conjugate(), V, not adjoint)

    def solve_mass(self, V: VectorArray, adjoint: bool = False) -> VectorArray:
        return self.primal.solve_mass(V, not adjoint)
