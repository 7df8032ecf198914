"""The operators of a small model as arrays, so that a run at new parameter values makes no pyMOR objects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu

from pymor_lqo.core._checks import as_array, dense
from pymor_lqo.core._operators import is_numpy_space, matrix_of
from pymor_lqo.core._parameters import affine_terms, coefficients
from pymor_lqo.gramians._stand_in import StandIn
from pymor_lqo.systems._small_system import SmallSystem

SMALL_ORDER = 200  # up to it, the exponential of the whole model is faster than projections of it
_WELL_CONDITIONED = 1e-6  # the reciprocal condition number of an E that needs no preparing


class AffineArray:
    """Σ θₖ(μ) Xₖ."""

    def __init__(self, name: str, factors: list[Any], matrices: list[Any]) -> None:
        self._name, self._factors, self.is_sparse = name, factors, any(map(sps.issparse, matrices))
        self._shape, self._stack = matrices[0].shape, np.array([dense(X).ravel() for X in matrices])

    def __call__(self, mu: Mu) -> np.ndarray:
        if self._factors == [1.0]:
            return self._stack.reshape(self._shape)
        return (as_array(coefficients(self._factors, mu), self._name) @ self._stack).reshape(self._shape)


class Arrays:
    """A, B, C, E, the initial state and the Mᵢ."""

    def __init__(self, lti: LTIModel, parts: dict[Any, AffineArray]) -> None:
        self._lti, self.parts = lti, parts

    @classmethod
    def of(cls, lti: LTIModel, M: Sequence[Operator]) -> 'Arrays | None':
        """`None` unless the model is small and affine."""
        if lti.order > SMALL_ORDER or not is_numpy_space(lti.solution_space):
            return None
        operators: dict[Any, Operator] = {name: getattr(lti, name) for name in ('A', 'B', 'C', 'E', 'initial_data')}
        operators.update((i, op) for i, op in enumerate(M) if not isinstance(op, ZeroOperator))
        parts = {}
        for key, op in operators.items():
            if op is not None:
                if not (terms := affine_terms(op)):
                    return None
                name = key if isinstance(key, str) else 'M'
                parts[key] = AffineArray(name, [factor for factor, _ in terms], [matrix_of(X, name) for _, X in terms])
        return cls(lti, parts)

    def stand_in(self, mu: Mu) -> StandIn | None:
        """With the initial state as the last column of B. `None` if the model has to be prepared."""
        parts, space = self.parts, self._lti.solution_space
        if parts['A'].is_sparse:
            return None
        A, B = parts['A'](mu), parts['B'](mu)
        if not isinstance(self._lti.E, IdentityOperator):
            lu, pivots, singular = spla.lapack.dgetrf(E := parts['E'](mu))
            if singular or spla.lapack.dgecon(lu, np.abs(E).sum(axis=0).max())[0] < _WELL_CONDITIONED:
                return None
            A, B = (spla.lapack.dgetrs(lu, pivots, X)[0] for X in (A, B))
        A, _, _, d, _ = spla.lapack.dgebal(A, scale=1, permute=0)
        x0 = parts['initial_data'](mu) if 'initial_data' in parts else np.zeros((len(A), 1))
        M = {i: part(mu) * d * d[:, None] for i, part in parts.items() if isinstance(i, int)}

        def states(X: np.ndarray) -> Any:
            return space.from_numpy(d[:, None] * X)

        return StandIn(SmallSystem(A, np.hstack([B, x0]) / d[:, None], parts['C'](mu) * d,
                                   {i: (X + X.T) / 2 for i, X in M.items()}), states, states)
