"""A small model in discrete time, for a control loop."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from pymor.operators.interface import Operator

from pymor_lqo.compression._dense import DENSE_FALLBACK, dense_form
from pymor_lqo.core._checks import as_array
from pymor_lqo.core._operators import as_sparse, has_matrix
from pymor_lqo.linalg.full._changes import occupied
from pymor_lqo.linalg.full._scaling import equilibration
from pymor_lqo.simulation._exact import held_step
from pymor_lqo.systems._preparation import prepare
from pymor_lqo.systems._system import Solvers, System


class DiscreteModel:
    """x ← A x + B u, with yᵢ = (C x + D u)ᵢ + xᵀ M[i] x + xᵀ N[i] u + uᵀ R[i] u. `LQOModel.discretize` makes it.

    Attributes
    ----------
    dt
        The length of a step.
    A, B, C, D, M, N, R
        Read-only arrays. N and R are zero unless a quadratic output sees states that follow the input at once.
    """

    def __init__(self, dt: float, transition: np.ndarray, linear: np.ndarray, forms: np.ndarray,
                 state: np.ndarray) -> None:
        """The matrices act on x and u stacked."""
        n = len(state)
        for matrix in (transition, linear, forms):
            matrix.flags.writeable = False
        self.dt = dt
        self.A, self.B = transition[:, :n], transition[:, n:]
        self.C, self.D = linear[:, :n], linear[:, n:]
        self.M, self.N, self.R = forms[:, :n, :n], forms[:, :n, n:], forms[:, n:, n:]
        is_quadratic = forms.any(axis=(1, 2))
        self._quadratic = slice(None) if is_quadratic.all() else np.flatnonzero(is_quadratic)
        self._order, self._inputs, self._linear_rows = n, self.B.shape[1], n + len(linear)
        self._all_rows = np.vstack([transition, linear, *forms[is_quadratic]])  # so that a step is one product
        self._stacked = np.r_[state, np.zeros(self.B.shape[1])]

    @property
    def state(self) -> np.ndarray:
        """A copy of the model's state, without the part that follows the input at once. It can be set."""
        return self._stacked[:len(self.A)].copy()

    @state.setter
    def state(self, value: ArrayLike) -> None:
        state = as_array(value.to_numpy() if hasattr(value, 'to_numpy') else value, 'state').ravel()
        if len(state) != len(self.A):
            raise ValueError(f'state has {len(state)} entries, but the model has order {len(self.A)}.')
        self._stacked = np.r_[state, np.zeros(self.B.shape[1])]

    def step(self, u: ArrayLike) -> np.ndarray:
        """Return the outputs at the present state, and then advance by `dt` with the input `u` held."""
        n, inputs, end, stacked = self._order, self._inputs, self._linear_rows, self._stacked
        values = np.asarray(u)
        if values.size != inputs or values.dtype.kind not in 'fiub':
            raise ValueError(f'u must be {inputs} real numbers, one for each input, but is {u!r:.60}.')
        stacked[n:] = values.ravel()
        products = self._all_rows.dot(stacked)
        if not math.isfinite(products[0]):
            raise ValueError('u contains NaN or infinity, or the state has overflowed. The state is left as it was.')
        outputs = products[n:end]
        outputs[self._quadratic] += products[end:].reshape(-1, n + inputs).dot(stacked)
        stacked[:n] = products[:n]
        return outputs


def discretized(given: System, D: np.ndarray, dt: float) -> DiscreteModel:
    """The last vector of B must be E x₀."""
    if given.order > DENSE_FALLBACK:
        raise ValueError(f'discretize makes dense matrices, so it is limited to {DENSE_FALLBACK:,} states, and the '
                         f'model has {given.order:,}. Reduce it first.')
    system = prepare(replace(given, solvers=Solvers()), 1 / dt, keep_idle=True).checked()
    small, direct = dense_form(system, 1 / dt), system.feedthrough
    (p, m), n = D.shape, given.order
    outward = small.lift.states(np.eye(small.order)).to_numpy()
    inward = _left_inverse(outward, given.E)

    Phi, Gamma = np.hsplit(held_step(small.A, small.B[:, :m], dt), [small.order])
    C, forms = small.C @ inward, np.zeros((p, n + m, n + m))
    for i, M in small.M.items():
        forms[i, :n, :n] = inward.T @ M @ inward
    if direct is not None:
        D = D + direct.linear
        for i, square in direct.square.items():
            rows = C[p + i * m:p + (i + 1) * m]
            forms[i, :n, n:n + len(rows)] = rows.T
            forms[i, n:, n:] = square
    transition = outward @ np.hstack([Phi @ inward, Gamma])
    return DiscreteModel(dt, transition, np.hstack([C[:p], D]), forms, outward @ small.B[:, -1])


def _left_inverse(outward: np.ndarray, E: Operator) -> np.ndarray:
    """It reads no state whose derivative is missing from the equations, since the others decide those."""
    seen = outward.copy()
    if has_matrix(E):
        _, is_dynamic = occupied(as_sparse(E))
        seen[~is_dynamic] = 0
    rows = np.flatnonzero(seen.any(axis=1))
    left, right = equilibration(np.abs(seen[rows]))
    inward = np.zeros(outward.shape[::-1])
    inward[:, rows] = right[:, None] * np.linalg.pinv(left[:, None] * seen[rows] * right) * left
    if not np.allclose((inward @ outward) * right / right[:, None], np.eye(len(inward)), rtol=0, atol=1e-7):
        raise ValueError('The states of this model are too close to dependent to go on from one. Reduce it first.')
    return inward
