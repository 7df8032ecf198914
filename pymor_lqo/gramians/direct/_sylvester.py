"""The sparse-dense Sylvester equations, as a pyMOR solver that factorizes once per conjugate pair."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.to_matrix import to_matrix
from pymor.operators.constructions import IdentityOperator
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.equations import SylvesterEquation
from pymor.solvers.matrix_equations.interface import SylvesterSolver
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.linalg.full._pencil import Pencil


class PairedSylvesterSolver(SylvesterSolver):
    """Solve A V Erᵀ + E V Arᵀ + B Brᵀ = 0 and Aᵀ W Er + Eᵀ W Ar + Cᵀ Cr = 0 for real data, in the Schur form of Ar.

    The factorizations for the latest poles are kept, because the right side for W depends on V, so that the two
    equations come in separate calls. pyMOR's `SylvesterSchurSolver` factorizes four times for each conjugate pair.
    """

    def __init__(self, shifted_system_solver: Solver | None = None) -> None:
        self.shifted_system_solver = shifted_system_solver
        self._pencil: Pencil | None = None

    def _solve(self, equation: SylvesterEquation) -> VectorArray | tuple[VectorArray, VectorArray]:
        pencil = self._pencil
        same_E = pencil is not None and (pencil.E is equation.E or
                                         all(isinstance(E, IdentityOperator) for E in (pencil.E, equation.E)))
        if pencil is None or pencil.A is not equation.A or not same_E:
            pencil = self._pencil = Pencil(equation.A, equation.E, self.shifted_system_solver)
        Er = to_matrix(equation.Er, format='dense')
        T, Z = spla.schur(spla.solve(Er, to_matrix(equation.Ar, format='dense')))
        pencil.keep_only(np.array([-pole for _, pole in _blocks(T)]))
        solutions = []
        if equation.B is not None:
            Br = spla.solve(Er, to_matrix(equation.Br, format='dense'))
            rhs = equation.B.apply(equation.B.source.from_numpy(Br.T))
            # Reversing the columns makes Tᵀ a Schur form again.
            solutions.append(_substitute(pencil, rhs, T.T[::-1, ::-1], Z[:, ::-1], adjoint=False))
        if equation.C is not None:
            rhs = equation.C.H.apply(equation.C.range.from_numpy(to_matrix(equation.Cr, format='dense')))
            solutions.append(_substitute(pencil, rhs, T, Z, adjoint=True).lincomb(spla.inv(Er)))
        return solutions.pop() if len(solutions) == 1 else tuple(solutions)


def _substitute(pencil: Pencil, rhs: VectorArray, T: np.ndarray, Z: np.ndarray, adjoint: bool) -> VectorArray:
    """Solve A X + E X Z T Zᵀ + rhs = 0 for a real Schur form T, or the same with Aᵀ and Eᵀ."""
    E = pencil.E.H if adjoint else pencil.E
    rhs, X = rhs.lincomb(Z), rhs.space.empty(reserve=len(T))
    for j, pole in _blocks(T):
        columns = slice(j, j + (2 if pole.imag else 1))
        b = rhs[columns] + E.apply(X.lincomb(T[:j, columns])) if j else rhs[columns]
        if pole.imag:  # One complex solve gives both columns: (1, i·ratio) is an eigenvector of the block.
            ratio = pole.imag / T[j, j + 1]
            x = pencil.solve(-pole.conjugate() if adjoint else -pole, b[0] + b[1] * (1j * ratio), adjoint)
            X.append(x.real)
            X.append(x.imag * (1 / ratio))
        else:
            X.append(pencil.solve(-pole, b, adjoint))
    return X.lincomb(Z.T)


def _blocks(T: np.ndarray) -> Iterator[tuple[int, complex]]:
    """Yield the first row of each diagonal block of a real Schur form, and its pole in the lower half-plane."""
    j = 0
    while j < len(T):
        is_pair = j + 1 < len(T) and T[j + 1, j] != 0
        yield j, complex(T[j, j], -np.sqrt(-T[j, j + 1] * T[j + 1, j]) if is_pair else 0)
        j += 2 if is_pair else 1
