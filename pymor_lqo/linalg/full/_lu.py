"""Our direct solvers behind pyMOR's `Solver`; solves with mass matrices; and whether a matrix is invertible."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.exceptions import InversionError
from pymor.operators.block import BlockDiagonalOperator
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import RANK_TOL
from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._operators import has_matrix, matrix_of
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.linalg.full._factorization import Factorization, Factorizer, Factors
from pymor_lqo.linalg.full._graphs import matched_rows
from pymor_lqo.linalg.full._scaling import equilibration, scaled, with_raised_diagonal
from pymor_lqo.linalg.full._transformations import looks_definite, looks_symmetric

Solved = tuple[VectorArray, dict[str, object]]  # pyMOR's solvers return a solution with remarks on it.
# Trade-off: this share of its diagonal makes a semidefinite matrix definite, also after an export with 14 digits.
_ABOVE_ROUNDING = 1e-11
_regular: WeakKeyDictionary[Operator, bool] = WeakKeyDictionary()


class LUSolver(Solver):
    """Factorize an operator once, for as long as it lives, and solve with it and with its adjoint.

    pyMOR's SciPy solvers factorize anew for each adjoint solve, and for each solve with a block operator.
    """

    def __init__(self, factorizer: Factorizer | None = None) -> None:
        self.factorizer = factorizer or Factorizer()
        self._factorizations: WeakKeyDictionary[Operator, Factors] = WeakKeyDictionary()

    def _factorization(self, operator: Operator, mu: Mu | None) -> Factors:
        if operator.parametric:
            operator = operator.assemble(mu)
        if operator not in self._factorizations:
            self._factorizations[operator] = self.factorizer(to_matrix(operator))
        return self._factorizations[operator]

    def _solve(self, operator: Operator, V: VectorArray, mu: Mu | None, initial_guess: VectorArray | None) -> Solved:
        return operator.source.from_numpy(self._factorization(operator, mu).solve(V.to_numpy())), {}

    def _solve_adjoint(self, operator: Operator, U: VectorArray, mu: Mu | None,
                       initial_guess: VectorArray | None) -> Solved:
        return operator.range.from_numpy(self._factorization(operator, mu).solve(U.to_numpy(), adjoint=True)), {}


class ConjugateGradients:
    """Solves with a matrix like a finite element mass matrix in a fraction of the time of its LU."""

    def __init__(self, matrix: Matrix) -> None:
        diagonal, self._matrix = matrix.diagonal(), None
        if sps.issparse(matrix) and len(diagonal) > 2000 and (diagonal > 0).all() and looks_symmetric(matrix):
            self._scale = diagonal**-0.5  # With it, the residual does not depend on the units of the states.
            self._matrix = scaled(matrix, self._scale, self._scale).T

    def solve(self, b: np.ndarray, tol: float = 1e-15) -> np.ndarray | None:
        """Return the solution, or `None` if the matrix is not of that kind or the iteration is slow."""
        if self._matrix is None:
            return None
        with np.errstate(all='ignore'):
            b = b * self._scale
            x, failed = spsla.cg(self._matrix, b, rtol=tol, maxiter=150)
            if failed or not np.linalg.norm(self._matrix @ x - b) <= 100 * tol * np.linalg.norm(b):
                self._matrix = None
                return None
        return x * self._scale


def is_like_regular_mass(matrix: Matrix) -> bool:
    """Whether conjugate gradients show a matrix to be invertible. A random vector is not in the range of another."""
    probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
    return ConjugateGradients(matrix).solve(probe * np.sqrt(np.abs(matrix.diagonal())), 1e-6) is not None


def is_regular(matrix: Matrix) -> bool:
    """Whether a matrix is invertible to working precision, whatever the scales of its rows and columns."""
    if (n := matrix.shape[0]) != matrix.shape[1]:
        return False
    if is_like_regular_mass(matrix):
        return True
    sizes = abs(matrix)
    if not matrix.diagonal().all() and matched_rows(sizes > 0) is None:  # SuperLU misbehaves on such a pattern.
        return False
    matrix = scaled(matrix, *equilibration(sizes))
    if looks_definite(matrix):  # A semidefinite one would defeat one solver after the other.
        least, x = least_singular_pair(lambda: Factorization(with_raised_diagonal(matrix, _ABOVE_ROUNDING)), n)
        if least > 10 * _ABOVE_ROUNDING:
            return True
        if least and abs(x @ (matrix @ x)) <= RANK_TOL:
            return False
    return least_singular_pair(lambda: Factorization(matrix), n)[0] > RANK_TOL


def least_singular_pair(factorize: Callable[[], Factors], n: int) -> tuple[float, np.ndarray]:
    """Estimate the smallest singular value of a matrix of order n, and its vector, by one step of inverse iteration."""
    x = np.random.default_rng(0).standard_normal(n)
    try:
        factors = factorize()
        x = factors.solve(x)
        x = factors.solve(x / spla.norm(x), adjoint=True)
    except InversionError:
        return 0.0, x
    return float(1 / spla.norm(x)), x / spla.norm(x)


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
