"""The block Lanczos method with thick restarts.

SciPy's `eigsh` solves for one vector at a time, which takes twice as long as blocks do. It can also miss a copy of a
multiple eigenvalue, such as a symmetric part has.
"""

import numpy as np
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._basis import Basis
from pymor_lqo.linalg.full._factorization import Factors

_RESIDUAL = 1e-5  # Trade-off: this leaves an eigenvalue ten digits, and one more solve then improves its vector.
_BASIS_PER_MODE = 8  # Trade-off: beyond eight vectors for each wanted one, orthogonalization costs more than a restart.


def dominant_eigenpairs(factors: Factors, M: Matrix, count: int, block: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the largest eigenvalues of K⁻¹ M and their vectors, for a semidefinite M, and the lowest Ritz value.

    There are fewer if the Krylov space of a random block has fewer dimensions than that.
    """
    space, mass = NumpyVectorSpace(M.shape[0]), NumpyMatrixOperator(M.T)

    def image(X: VectorArray) -> VectorArray:
        return space.from_numpy(factors.solve(mass.apply(X).to_numpy()))

    longest = _BASIS_PER_MODE * (count + block)
    basis = Basis(space, mass, longest)
    basis.extend(image(space.from_numpy(np.random.default_rng(0).standard_normal((space.dim, block)))))
    T = np.zeros((len(basis), 0))  # The images of the leading vectors have these coordinates.
    lowest = np.inf
    while True:
        coordinates = basis.absorb(image(basis.U[T.shape[1]:]))
        T = np.hstack([np.pad(T, ((0, len(basis) - len(T)), (0, 0))), coordinates])
        k = T.shape[1]
        values, Y = np.linalg.eigh(T[:k])
        lowest = min(lowest, values[0])
        values, Y = values[::-1][:longest // 3], Y[:, ::-1][:, :longest // 3]
        residuals = T[k:] @ Y
        is_settled = np.linalg.norm(residuals, axis=0) <= _RESIDUAL * np.abs(values)
        if k == len(basis) or k >= count and is_settled[:count].all():
            return values[:count], image(basis.U[:k].lincomb(Y[:, :count] / values[:count])).to_numpy(), lowest
        if len(basis) + block > longest:
            old, basis = basis.U, Basis(space, mass, longest)
            basis.U.append(old[:k].lincomb(Y))
            basis.U.append(old[k:])
            T = np.vstack([np.diag(values), residuals])
