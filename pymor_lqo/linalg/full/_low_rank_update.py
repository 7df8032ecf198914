"""A sparse pencil with a term of low rank in A."""

import numpy as np
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import real_product
from pymor_lqo.linalg.full._factorization import UpdatedFactors
from pymor_lqo.linalg.full._implicit import ImplicitPair, Solve
from pymor_lqo.linalg.full._pencil import Pencil


class UpdatedPair(ImplicitPair):
    """The pair (A + left · rightᵀ, E). Its solves take the factors of the sparse pencil, and the Woodbury identity."""

    shifted: Pencil

    def __init__(self, pencil: Pencil, left: np.ndarray, right: np.ndarray) -> None:
        self.shifted, self._left, self._right = pencil, left, right
        self.space, self.dimension = pencil.A.source, pencil.dimension

    def apply_A(self, U: VectorArray, adjoint: bool) -> VectorArray:
        A, left, right = self.shifted.A, self._left, self._right
        sparse, left, right = (A.apply_adjoint(U), right, left) if adjoint else (A.apply(U), left, right)
        return sparse + self.space.from_numpy(real_product(left, real_product(right.T, U.to_numpy())))

    def apply_E(self, U: VectorArray, adjoint: bool) -> VectorArray:
        return self.shifted.E.apply_adjoint(U) if adjoint else self.shifted.E.apply(U)

    def inverse(self, shift: complex) -> Solve:
        factors = UpdatedFactors(_OnArrays(self.shifted.inverse(shift)), -self._left, self._right)
        return lambda V, adjoint: self.space.from_numpy(factors.solve(V.to_numpy(), adjoint))

    def solve_mass(self, V: VectorArray, adjoint: bool) -> VectorArray:
        return self.shifted.solve_mass(V, adjoint)

    def confine(self, U: VectorArray, adjoint: bool) -> VectorArray:
        return U


class _OnArrays:
    def __init__(self, solve: Solve) -> None:
        self._solve = solve

    def solve(self, X: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return self._solve(NumpyVectorSpace.from_numpy(X), adjoint).to_numpy()
