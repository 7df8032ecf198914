"""The part of a state that follows the input at once, and the checks that a model with algebraic states needs."""

from dataclasses import replace

import numpy as np
from pymor.operators.block import BlockColumnOperator
from pymor.operators.constructions import NumpyConversionOperator, VectorArrayOperator

from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._operators import values_of
from pymor_lqo.systems._changes import Ports
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._system import Feedthrough, System

CANCELLED = 1e-10  # what is left of a sum of terms of size 1 that should be zero, after a few solves
_CONSISTENT = 1e-8  # the same for an initial state, which may have been written with fewer digits


def with_feedthrough(system: System, equations: Equations, following: np.ndarray | None) -> System:
    """For the model's state `system.states` x + `following` u."""
    if following is None or not following.any() or system.states is None or system.tests is None:
        return system
    U, B, C = equations.A.source.from_numpy(following), equations.B.copy(), system.C
    B[:len(U)].axpy(1.0, equations.A.apply(U))
    images, rows = {i: M.apply(U) + M.H.apply(U) for i, M in equations.M.items()}, system.B.empty()
    for i in range(max(images, default=-1) + 1):
        rows.append(system.states.H.apply(images[i]) if i in images else rows.zeros(len(U)))
    if rows.norm().any():
        stacked = BlockColumnOperator([C, VectorArrayOperator(rows, adjoint=True)])
        C = NumpyConversionOperator(stacked.range) @ stacked
    feedthrough = Feedthrough(U, values_of(equations.C, U), {i: U.inner(X) / 2 for i, X in images.items()})
    return replace(system, B=system.tests.H.apply(B), C=C, feedthrough=feedthrough)


def check_initial_state(equations: Equations, A: Matrix, algebraic: Matrix) -> None:
    """The equations that the columns of `algebraic` combine must hold for some input."""
    if equations.initial is None or not algebraic.shape[1]:
        return
    x0, inputs = equations.initial.to_numpy()[:, 0], algebraic.T @ equations.B.to_numpy()[:, :equations.inputs]
    residual, sizes = algebraic.T @ (A @ x0), abs(algebraic).T @ (abs(A) @ np.abs(x0))
    inputs /= np.maximum(np.abs(inputs).max(axis=0), 1e-300)
    misfit = np.abs(residual - inputs @ np.linalg.lstsq(inputs, residual, rcond=None)[0])
    if misfit.max() > _CONSISTENT * sizes.max():
        row = int(abs(algebraic[:, [int(misfit.argmax())]]).toarray().argmax())
        raise ValueError(f'The initial state breaks the constraints: E is singular, and the algebraic equation in row '
                         f'{row}, counted from 0, does not hold for it. Give an initial state that meets it.')


def check_derivatives(equations: Equations, rates: np.ndarray, ports: Ports) -> None:
    """No output may see the states `rates` · u'."""
    if not rates.any():
        return
    X, sizes = (equations.A.source.from_numpy(Y) for Y in (rates, np.abs(rates)))
    linear = np.abs(values_of(equations.C, X)) > CANCELLED * (ports.linear @ np.abs(rates))
    seen = set(np.flatnonzero(linear.any(axis=1)).tolist())
    seen |= {i for i, M in equations.M.items()
             if ((M.apply(X) + M.H.apply(X)).norm() > CANCELLED * M.apply(sizes).norm()).any()}
    if seen:
        raise ValueError(f'E is singular, and output {min(seen)} needs the derivative of the input, as the current of '
                         'a voltage source across a capacitor does. It has no finite norm. Choose another output, or '
                         'give the source a resistance.')
