"""A small model in discrete time, for a control loop."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from pymor.operators.interface import Operator

from pymor_lqo.core._checks import as_array
from pymor_lqo.core._limits import DENSE_FALLBACK, check_dense_size
from pymor_lqo.core._operators import as_sparse, has_matrix
from pymor_lqo.core._runtime import warn
from pymor_lqo.core._validity import Validity
from pymor_lqo.linalg.full._scaling import equilibration
from pymor_lqo.linalg.full._transformations import occupied
from pymor_lqo.responses.time._propagator import held_step
from pymor_lqo.responses.time._signals import TOLERANCE
from pymor_lqo.systems._dense_form import dense_form
from pymor_lqo.systems._preparation import prepare
from pymor_lqo.systems._system import Solvers, System
from pymor_lqo.systems._workspace import Workspace
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs


class DiscreteModel:
    """x ← A x + B u, with yᵢ = (C x + D u)ᵢ + xᵀ M[i] x + xᵀ N[i] u + uᵀ R[i] u. `LQOModel.discretize` makes it.

    Attributes
    ----------
    dt
        The length of a step.
    A, B, C, D, M, N, R
        Read-only arrays. N and R are zero unless a quadratic output sees states that follow the input at once.
    """

    def __init__(self, dt: float, transition: np.ndarray, outputs: SmallOutputs, state: np.ndarray,
                 validity: Validity) -> None:
        """The `transition` and the `outputs` act on x and u stacked."""
        n = len(state)
        self.dt, self._outputs, self._validity = dt, outputs, validity
        self.A, self.B = np.hsplit(_read_only(transition), [n])
        self.C, self.D = np.hsplit(_read_only(outputs.linear), [n])
        self._order, self._inputs = n, self.B.shape[1]
        rows, self._evaluate = outputs.stepwise()
        self._all_rows = np.vstack([transition, rows])  # With these, a step is one product.
        self._stacked = np.r_[state, np.zeros(self._inputs)]

    @cached_property
    def _forms(self) -> np.ndarray:
        """The matrices of all outputs on (x, u). They are made on demand, since a field has many."""
        count, size = len(self._outputs), self._order + self._inputs
        check_dense_size(count * size, size, 'The stack of all Mᵢ', 'Use step, or keep fewer outputs.')
        return _read_only(np.array([self._outputs.form(i) for i in range(count)]))

    @property
    def M(self) -> np.ndarray:
        return self._forms[:, :self._order, :self._order]

    @cached_property
    def N(self) -> np.ndarray:
        return _read_only(2 * self._forms[:, :self._order, self._order:])

    @property
    def R(self) -> np.ndarray:
        return self._forms[:, self._order:, self._order:]

    def _first_outputs(self) -> np.ndarray:
        return first_outputs(np.hstack([self.A, self.B]), self._outputs, self.state)

    def __repr__(self) -> str:
        sizes = f'order={self._order}, inputs={self._inputs}, outputs={len(self._outputs)}'
        return f'DiscreteModel({sizes}, dt={self.dt:g})'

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
        n, inputs, stacked = self._order, self._inputs, self._stacked
        values = np.asarray(u)
        if values.size != inputs or values.dtype.kind not in 'fiub':
            raise ValueError(f'u must be {inputs} real numbers, one for each input, but is {u!r:.60}.')
        stacked[n:] = values.ravel()
        if self._validity.idle_inputs:
            self._validity.check_inputs(stacked[n:])
        products = self._all_rows.dot(stacked)
        if not math.isfinite(products[0]):
            raise ValueError('u contains NaN or infinity, or the state has overflowed. The state is left as it was.')
        outputs = self._evaluate(products[n:], stacked)
        stacked[:n] = products[:n]
        return outputs


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def discretized(workspace: Workspace, dt: float) -> tuple[np.ndarray, SmallOutputs, np.ndarray]:
    """The arguments of `DiscreteModel`, in the states of the model."""
    given = workspace.given
    if given.order > DENSE_FALLBACK:
        raise ValueError(f'discretize makes dense matrices, so it is limited to {DENSE_FALLBACK:,} states, and the '
                         f'model has {given.order:,}. Reduce it first.')
    whole = _discretized(given, dt, keep_idle=True)
    if workspace.without_preparation:
        return whole
    # A state that no input reaches can hide a structure and its penalties from the preparation.
    driven = _discretized(given, dt, keep_idle=False)
    found, right = (first_outputs(*parts) for parts in (whole, driven))
    if np.abs(found - right).max() <= TOLERANCE * np.abs(right).max():
        return whole
    warn('The states that no input reaches cannot be discretized accurately beside the others, so they are left out. '
         'The outputs are right, but such a part of a state that you set is ignored.')
    return driven


def first_outputs(transition: np.ndarray, outputs: SmallOutputs, x: np.ndarray) -> np.ndarray:
    """Return the outputs after one step and after two, for a constant input."""
    u = np.linspace(1, 2, transition.shape[1] - len(x))
    first = transition @ np.r_[x, u]
    return np.array([outputs.values(state, u) for state in (first, transition @ np.r_[first, u])])


def _discretized(given: System, dt: float, keep_idle: bool) -> tuple[np.ndarray, SmallOutputs, np.ndarray]:
    system = prepare(replace(given, solvers=Solvers()), 1 / dt, keep_idle=keep_idle, is_endless=True)
    small = dense_form(system.checked(), 1 / dt)
    outward, m = small.lift.states(np.eye(small.order)).to_numpy(), len(given.B) - 1
    inward = _left_inverse(outward, given.E)
    Phi, Gamma = np.hsplit(held_step(small.A, small.B[:, :m], dt), [small.order])
    outputs = small.outputs.projected(inward).resized(given.order, m)
    return outward @ np.hstack([Phi @ inward, Gamma]), outputs, outward @ small.B[:, -1]


def _left_inverse(outward: np.ndarray, E: Operator) -> np.ndarray:
    """Return a left inverse that reads only states with a derivative in the equations, which decide the others."""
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
    return inward + (np.eye(len(inward)) - inward @ outward) @ inward  # A Newton step mends the small entries.
