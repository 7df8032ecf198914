"""The outputs of a prepared system, and the checks of what its algebraic states make of them and of its start."""

import numpy as np
import scipy.sparse as sps
from pymor.operators.block import BlockColumnOperator
from pymor.operators.constructions import NumpyConversionOperator, VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._operators import values_of
from pymor_lqo.linalg.full._changes import occupied
from pymor_lqo.systems._descriptor import Descriptor
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._system import Feedthrough

LEFT_OVER = 1e-10  # of a sum of terms of size 1 that should be zero, after a few solves
_CONSISTENT = 1e-8  # the same for an initial state, which may have been written with fewer digits


def with_feedthrough(equations: Equations, states: Operator,
                     following: list[VectorArray]) -> tuple[Operator, Feedthrough | None]:
    """C and the feedthrough, where the model's state is `states` x + `following`(s) u."""
    C = equations.C @ states
    if not any(U.norm().any() for U in following):
        return C, None
    U, rows = following[0], states.source.empty()
    images = {i: M.apply(U) + M.H.apply(U) for i, M in equations.M.items()}
    for i in range(max(images, default=-1) + 1):
        rows.append(states.H.apply(images[i]) if i in images else rows.zeros(len(U)))
    if rows.norm().any():
        stacked = BlockColumnOperator([C, VectorArrayOperator(rows, adjoint=True)])
        C = NumpyConversionOperator(stacked.range) @ stacked
    squares = {i: U.inner(X) / 2 for i, X in images.items()}
    return C, Feedthrough(values_of(equations.C, U), squares, U, tuple(following[1:]))


def derivative_fault(equations: Equations, rates: list[VectorArray], seen: np.ndarray) -> str | None:
    """No output may see the states `rates` · u', or those with higher derivatives. `seen` has the sizes of C."""
    outputs: set[int] = set()
    for X in rates:
        sizes = np.abs(X.to_numpy())
        outputs.update(np.nonzero(np.abs(values_of(equations.C, X)) > LEFT_OVER * (seen @ sizes))[0].tolist())
        outputs.update(i for i, M in equations.M.items() if np.any(
            (M.apply(X) + M.H.apply(X)).norm() > LEFT_OVER * M.apply(X.space.from_numpy(sizes)).norm()))
    if not outputs:
        return None
    return (f'Output {min(outputs)} needs the derivative of the input, as the current of a voltage source across a '
            'capacitor does, or the velocity of a shaken support: the model has a higher index than 1. That output has '
            'no finite norm. Choose another output, or give the source a resistance, or make the rate the input.')


def initial_state_fault(equations: Equations, given: Descriptor, hidden: Matrix) -> str | None:
    """The algebraic equations must hold for some input: the zero rows of E, and the combinations `hidden`."""
    if equations.initial is None or given.is_regular:
        return None
    A, E = given.A, given.E
    (has_rate, is_dynamic), in_row = occupied(E), np.bincount(A.indices, minlength=A.shape[0])
    x0, B = equations.initial.to_numpy()[:, 0], np.delete(given.B[0], equations.inputs, axis=1)
    # Nothing binds algebraic states that are all left at zero, nor a state z = u that acts on nothing else.
    is_loose = (in_row == 1) & (abs(A) @ ((np.diff(A.indptr) == 1) & ~is_dynamic) > 0)
    if not x0[~is_dynamic].any() and not is_dynamic.all():
        is_loose, hidden = abs(A) @ ~is_dynamic > 0, hidden[:, :0]
    zero_rows = sps.eye(A.shape[0], format='csc')[:, np.flatnonzero(~has_rate & ~is_loose)]
    algebraic = sps.csc_array(sps.hstack([zero_rows, hidden], 'csc'))
    scales = 1 / np.maximum(abs(algebraic).T @ (abs(A) @ np.ones(len(x0))), 1e-300)  # whatever their units
    inputs, residual = scales[:, None] * (algebraic.T @ B), scales * (algebraic.T @ (A @ x0))
    sizes = scales * (abs(algebraic).T @ (abs(A) @ np.abs(x0)))
    if not sizes.any():
        return None
    inputs /= np.maximum(np.abs(inputs).max(axis=0), 1e-300)
    misfit = np.abs(residual - inputs @ np.linalg.lstsq(inputs, residual, rcond=None)[0])
    if misfit.max() <= _CONSISTENT * sizes.max():
        return None
    row = int(abs(algebraic[:, [int(misfit.argmax())]]).toarray().argmax())
    return (f'The initial state breaks the constraints: E is singular, and the algebraic equation in row {row}, '
            'counted from 0, does not hold for it. Give an initial state that meets it.')
