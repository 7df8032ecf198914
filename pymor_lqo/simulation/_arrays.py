"""The operators of a small model as arrays, so that a run at new parameter values makes no pyMOR objects."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import as_array, dense, is_symmetric, symmetric_part
from pymor_lqo.core._operators import is_numpy_space, matrix_of
from pymor_lqo.core._parameters import Term, affine_terms, coefficients
from pymor_lqo.linalg.small._flow import balanced
from pymor_lqo.systems._small_system import Lift, SmallSystem

SMALL_ORDER = 200  # up to it, the exponential of the whole model is faster than projections of it
_MOST_SPREAD = 1e-8  # the slowest pole against the fastest, down to which a symmetric model runs in its modes
_WELL_CONDITIONED = 1e-6  # the reciprocal condition number of an E that needs no preparing


class AffineArray:
    """Σ θₖ(μ) Xₖ."""

    def __init__(self, name: str, terms: list[Term]) -> None:
        self._name, self._factors = name, [factor for factor, _ in terms]
        matrices = [matrix_of(op, name) for _, op in terms]
        self.is_sparse = any(map(sps.issparse, matrices))
        self.is_symmetric = all(X.shape[0] == X.shape[1] and is_symmetric(X, 1e-13) for X in matrices)
        self._shape, self._stack = matrices[0].shape, np.array([dense(X).ravel() for X in matrices])

    def __call__(self, mu: Mu) -> np.ndarray:
        if self._factors == [1.0]:
            return self._stack.reshape(self._shape)
        return (as_array(coefficients(self._factors, mu), self._name) @ self._stack).reshape(self._shape)


class Arrays:
    """A, B, C, E, the initial state and the Mᵢ."""

    def __init__(self, lti: LTIModel, parts: dict[str | int, AffineArray]) -> None:
        self._lti, self.parts = lti, parts

    @classmethod
    def of(cls, lti: LTIModel, M: Sequence[Operator]) -> 'Arrays | None':
        """`None` unless the model is small and affine."""
        if lti.order > SMALL_ORDER or not is_numpy_space(lti.solution_space):
            return None
        operators: dict[str | int, Operator] = {name: getattr(lti, name) for name in (*'ABCE', 'initial_data')}
        operators.update((i, op) for i, op in enumerate(M) if not isinstance(op, ZeroOperator))
        parts = {}
        for key, op in operators.items():
            if op is not None:
                if not (terms := affine_terms(op)):
                    return None
                parts[key] = AffineArray(key if isinstance(key, str) else 'M', terms)
        return cls(lti, parts)

    def small_system(self, mu: Mu) -> SmallSystem | None:
        """With the initial state as the last column of B. `None` if the model has to be prepared."""
        parts, space = self.parts, self._lti.solution_space
        if parts['A'].is_sparse:
            return None
        A, B, C = (parts[name](mu) for name in 'ABC')
        E = None if isinstance(self._lti.E, IdentityOperator) else parts['E'](mu)
        x0 = parts['initial_data'](mu) if 'initial_data' in parts else np.zeros((len(A), 1))
        M = {i: part(mu) for i, part in parts.items() if isinstance(i, int)}
        if parts['A'].is_symmetric and parts['E'].is_symmetric and (modes := _modes(A, E)) is not None:
            poles, T = modes
            A, B = np.diag(poles), T.T @ np.hstack([B, x0 if E is None else E @ x0])
        else:
            if E is not None:
                if (divided := _divided(E, np.hstack([A, B]))) is None:
                    return None
                A, B = np.hsplit(divided, [len(A)])
            A, d = balanced(A)
            B, T = np.hstack([B, x0]) / d[:, None], np.diag(d)

        def states(X: np.ndarray) -> VectorArray:
            return space.from_numpy(T @ X)

        M = {i: symmetric_part(T.T @ X @ T) for i, X in M.items()}
        return SmallSystem(A, B, C @ T, M, Lift(states, states))


def _divided(E: np.ndarray, X: np.ndarray) -> np.ndarray | None:
    """E⁻¹X, if E is well conditioned."""
    lu, pivots, is_singular = spla.lapack.dgetrf(E)
    if is_singular:
        return None
    reciprocal_condition, _ = spla.lapack.dgecon(lu, np.abs(E).sum(axis=0).max())
    solution, _ = spla.lapack.dgetrs(lu, pivots, X)
    return None if reciprocal_condition < _WELL_CONDITIONED else solution


def _modes(A: np.ndarray, E: np.ndarray | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The poles and the modes of a symmetric pencil, unless rounding would spoil the slow ones."""
    poles, T, failed = spla.lapack.dsygvd(A, np.eye(len(A)) if E is None else E)
    sizes = np.abs(poles)
    return None if failed or not sizes.min() > _MOST_SPREAD * sizes.max() else (poles, T)
