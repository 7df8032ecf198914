"""The operators of a small model as arrays, so that a run at new parameter values makes no pyMOR objects."""


from contextlib import suppress

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator
from pymor.parameters.base import Mu

from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._checks import as_array, dense, is_symmetric
from pymor_lqo.core._limits import SMALL_ORDER
from pymor_lqo.core._operators import SparsePlusLowRank, is_numpy_space, matrix_of, unit_vectors
from pymor_lqo.core._parameters import NotAffineError, Term, affine_terms, coefficients
from pymor_lqo.linalg.small._flow import balanced
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._small_system import Lift, SmallSystem
from pymor_lqo.systems.outputs._affine_outputs import AffineOutputs, output_terms
from pymor_lqo.systems.outputs._quadratic_forms import Forms

_MOST_CONDITION = 1e7  # Trade-off: an inverse or a set of modes with this condition still has nine digits.


class AffineArray:
    """Σ θₖ(μ) Xₖ."""

    def __init__(self, name: str, terms: list[Term]) -> None:
        self._name, self._factors = name, [factor for factor, _ in terms]
        matrices = [matrix_of(op, name) for _, op in terms]
        self.is_sparse = any(map(sps.issparse, matrices))
        self.is_symmetric = all(X.shape[0] == X.shape[1] and is_symmetric(X, CANCELLED) for X in matrices)
        self._shape, self._stack = matrices[0].shape, np.array([dense(X).ravel() for X in matrices])

    def __call__(self, mu: Mu) -> np.ndarray:
        if self._factors == [1.0]:
            return self._stack.reshape(self._shape)
        return (as_array(coefficients(self._factors, mu), self._name) @ self._stack).reshape(self._shape)


class Arrays:
    """A, B, E, the initial state and the outputs."""

    def __init__(self, lti: LTIModel, forms: Forms) -> None:
        self._space, self._has_mass = lti.solution_space, not isinstance(lti.E, IdentityOperator)
        operators = {name: getattr(lti, name) for name in ('A', 'B', 'E', 'initial_data')}
        self.parts = {name: AffineArray(name, affine_terms(op)) for name, op in operators.items() if op is not None}
        self._outputs = AffineOutputs.on(output_terms(lti.C, lti.D, forms), unit_vectors(self._space))

    @classmethod
    def of(cls, lti: LTIModel, forms: Forms) -> 'Arrays | None':
        """Return the arrays of a model that is small and affine, and else `None`."""
        if lti.order <= SMALL_ORDER and is_numpy_space(lti.solution_space):
            with suppress(NotAffineError):
                return cls(lti, forms)
        return None

    def equations(self, mu: Mu) -> Equations:
        A, B, E = (self.parts[name](mu) for name in 'ABE')
        return Equations(SparsePlusLowRank(A, A[:, :0], A[:, :0]), E, B, self._outputs.at(mu))

    def small_system(self, mu: Mu) -> SmallSystem | None:
        """Return the system with the initial state as the last column of B, or `None` if it has to be prepared."""
        parts, space = self.parts, self._space
        if parts['A'].is_sparse:
            return None
        A, B, E = parts['A'](mu), parts['B'](mu), parts['E'](mu) if self._has_mass else None
        x0 = parts['initial_data'](mu) if 'initial_data' in parts else np.zeros((len(A), 1))
        if parts['A'].is_symmetric and parts['E'].is_symmetric and (modes := _modes(A, E)) is not None:
            poles, V = modes
            A, W = np.diag(poles), V
        elif (inverse := np.eye(len(A)) if E is None else _inverse(E)) is not None:
            A, d = balanced(A if E is None else inverse @ A)
            V, W, rates = np.diag(d), inverse.T / d, np.abs(A).max(axis=1)
            if rates.max() > _MOST_CONDITION * rates[rates > 0].min(initial=np.inf):  # It may have a penalty.
                return None
        else:
            return None
        lift = Lift(lambda X: space.from_numpy(V @ X), lambda X: space.from_numpy(W @ X), lambda F: W.T @ F.to_numpy())
        forces = np.hstack([B, x0 if E is None else E @ x0])
        return SmallSystem(A, W.T @ forces, self._outputs.at(mu).projected(V), lift)


def _inverse(E: np.ndarray) -> np.ndarray | None:
    """E⁻¹, if E is well conditioned."""
    lu, pivots, is_singular = spla.lapack.dgetrf(E)
    if is_singular:
        return None
    inverse, _ = spla.lapack.dgetri(lu, pivots)
    return inverse if np.linalg.norm(E, 1) * np.linalg.norm(inverse, 1) <= _MOST_CONDITION else None


def _modes(A: np.ndarray, E: np.ndarray | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The poles and the modes of a symmetric pencil, unless rounding would spoil the slow ones."""
    poles, T, failed = spla.lapack.dsygvd(A, np.eye(len(A)) if E is None else E)
    sizes = np.abs(poles)
    return None if failed or not _MOST_CONDITION * sizes.min() > sizes.max() else (poles, T)
