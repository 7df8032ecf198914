"""The sparse-dense Sylvester equations, as a pyMOR solver that factorizes once per conjugate pair."""

import numpy as np
import scipy.linalg as spla
from pymor.algorithms.to_matrix import to_matrix
from pymor.operators.constructions import IdentityOperator
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.equations import SylvesterEquation
from pymor.solvers.matrix_equations.interface import SylvesterSolver
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.linalg._pencil import Pencil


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
        T, Z = _complex_schur(spla.solve(Er, to_matrix(equation.Ar, format='dense')))
        pencil.keep_only(-T.diagonal())
        solutions = []
        if equation.B is not None:
            Br = spla.solve(Er, to_matrix(equation.Br, format='dense'))
            rhs = equation.B.apply(equation.B.source.from_numpy(Br.T))
            # Reversing the columns makes Tᴴ upper triangular.
            solutions.append(_substitute(pencil, rhs, T.conj().T[::-1, ::-1], Z[:, ::-1], adjoint=False))
        if equation.C is not None:
            rhs = equation.C.H.apply(equation.C.range.from_numpy(to_matrix(equation.Cr, format='dense')))
            solutions.append(_substitute(pencil, rhs, T, Z, adjoint=True).lincomb(spla.inv(Er)))
        return solutions[0] if len(solutions) == 1 else (solutions[0], solutions[1])


def _complex_schur(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A = Z T Zᴴ, with pairs on the diagonal that are exactly conjugate. It is real where all poles are."""
    real_T, Z = spla.schur(A)
    pairs = np.flatnonzero(real_T.diagonal(-1))
    if not len(pairs):
        return real_T, Z
    T, Z = spla.rsf2csf(real_T, Z)
    for i in pairs:
        T[i, i] = complex(real_T[i, i], np.copysign(np.sqrt(-real_T[i, i + 1] * real_T[i + 1, i]), T[i, i].imag))
        T[i + 1, i + 1] = T[i, i].conjugate()
    return T, Z


def _substitute(pencil: Pencil, rhs: VectorArray, T: np.ndarray, Z: np.ndarray, adjoint: bool) -> VectorArray:
    """Solve A X + E X Z T Zᴴ + rhs = 0 for an upper triangular T, or the same with Aᵀ and Eᵀ."""
    E = pencil.E.H if adjoint else pencil.E
    rhs, X = rhs.lincomb(Z), rhs.space.empty(reserve=len(T))
    for j, pole in enumerate(T.diagonal()):
        b = rhs[j] + E.apply(X.lincomb(T[:j, j])) if j else rhs[j]
        X.append(pencil.solve(-complex(pole.conjugate() if adjoint else pole), b, adjoint))
    return X.lincomb(Z.conj().T).real
