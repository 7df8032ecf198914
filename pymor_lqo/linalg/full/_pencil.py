"""Full-order solves with sE − A and with E."""

from functools import cached_property

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import IdentityOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.mpi import MPIOperator
from pymor.solvers.interface import Solver
from pymor.solvers.mpi import MPISolver
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._operators import has_matrix, matrix_of
from pymor_lqo.linalg.full._lu import SINGULAR_E, LUSolver, solve_by_cg


class Pencil:
    """The pair (A, E). Each shifted operator is assembled once and kept, and its factorization with it."""

    primal: 'Pencil | None' = None  # the pencil that this is the adjoint of

    def __init__(self, A: Operator, E: Operator, solver: Solver | None = None) -> None:
        self.A, self.E, self.own_solver = A, E, solver
        self.has_matrices = has_matrix(A) and has_matrix(E)
        self._lu = LUSolver() if self.has_matrices else None
        self.solver = solver or self._lu
        self._shifted: dict[complex, Operator] = {}

    @property
    def H(self) -> 'Pencil':
        return _AdjointPencil(self)

    @cached_property
    def rounding(self) -> float:
        """About how far the rounding of the entries of A moves a pole, or 0 if that is not known."""
        if not self.has_matrices:
            return 0.0
        A, E = (np.abs(matrix_of(op, 'A or E').diagonal()) for op in (self.A, self.E))
        return 2 * float(np.finfo(float).eps) * float(np.median(A[E > 0] / E[E > 0])) if E.any() else 0.0

    def solve(self, shift: complex, V: VectorArray, adjoint: bool = False) -> VectorArray:
        """(sE − A)⁻¹ V, or (sE − A)⁻ᴴ V. Conjugate shifts share one factorization."""
        if shift.imag < 0:
            return self.solve(shift.conjugate(), V.conj(), adjoint).conj()
        operator = self._operator(shift if shift.imag else shift.real)
        return (operator.apply_inverse_adjoint if adjoint else operator.apply_inverse)(V, solver=self.solver)

    def _operator(self, shift: complex) -> Operator:
        for known, operator in self._shifted.items():
            if abs(known - shift) <= 1e-14 * abs(shift):
                return operator
        operator = LincombOperator([self.E, self.A], [shift, -1.0]).assemble()
        if isinstance(operator, MPIOperator):
            # It inherits the solver of E, which may keep one factorization only. Let each rank use the operator's own.
            operator = operator.with_(solver=MPISolver())
        self._shifted[shift] = operator
        return operator

    def keep_only(self, shifts: np.ndarray) -> None:
        """Free the factorizations of all other shifts."""
        self._shifted = {known: operator for known, operator in self._shifted.items()
                         if (np.abs(shifts - known) <= 1e-14 * abs(known)).any()}

    def solve_mass(self, V: VectorArray, adjoint: bool = False) -> VectorArray:
        """E⁻¹ V, or E⁻ᵀ V."""
        E = self.E
        if isinstance(E, IdentityOperator):
            return V.copy()
        if self.has_matrices and len(V) == 1:
            x = solve_by_cg(matrix_of(E, 'E'), V.to_numpy()[:, 0])
            if x is not None:
                return E.source.from_numpy(x)
        try:
            X = (E.apply_inverse_adjoint if adjoint else E.apply_inverse)(V, solver=self._lu)
        except InversionError as error:
            raise ValueError(f'Solving with E failed ({error}). Either it needs a solver, or {SINGULAR_E}') from error
        if not self.has_matrices and not (((E.H if adjoint else E).apply(X) - V).norm() <= 1e-4 * V.norm()).all():
            raise ValueError(f'Solving with E gave a wrong result. Either its solver is too coarse, or {SINGULAR_E}')
        return X


class _AdjointPencil(Pencil):
    """The pair (Aᵀ, Eᵀ), which solves through the operators and the factorizations of (A, E)."""

    def __init__(self, primal: Pencil) -> None:
        super().__init__(primal.A.H, primal.E.H, primal.own_solver)
        self.primal: Pencil = primal

    def solve(self, shift: complex, V: VectorArray, adjoint: bool = False) -> VectorArray:
        return self.primal.solve(shift.conjugate(), V, not adjoint)

    def solve_mass(self, V: VectorArray, adjoint: bool = False) -> VectorArray:
        return self.primal.solve_mass(V, not adjoint)
