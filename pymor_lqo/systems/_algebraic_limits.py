"""What algebraic states can make impossible: an output that needs the derivative of the input, and an initial state."""

import numpy as np
import scipy.sparse as sps
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import HALF_DIGITS
from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._transformations import entry_counts, occupied
from pymor_lqo.linalg.small._least_squares import unexplained
from pymor_lqo.systems._system import System
from pymor_lqo.systems.outputs._full_outputs import Outputs


def derivative_fault(outputs: Outputs, rates: list[VectorArray]) -> str | None:
    """Return a message if an output sees the states `rates` · u', or those with higher derivatives."""
    seeing = [i for X in rates for i in outputs.seeing(X)]
    if not seeing:
        return None
    return (f'Output {min(seeing)} needs the derivative of the input, as the current of a voltage source across a '
            'capacitor does, or the velocity of a shaken support: the model has a higher index than 1. That output has '
            'no finite norm. Choose another output, or give the source a resistance, or make the rate the input.')


def initial_state_fault(given: System, inputs: int, hidden: Matrix) -> str | None:
    """The algebraic equations must hold for some input: the zero rows of E, and the combinations `hidden`."""
    if given.initial is None or given.is_regular:
        return None
    (A, E), x0 = given.matrices, given.initial.to_numpy()[:, 0]
    has_rate, is_dynamic = occupied(E)
    # Nothing binds algebraic states that are all left at zero, nor a state z = u that acts on nothing else.
    if not x0[~is_dynamic].any() and not is_dynamic.all():
        is_loose, hidden = abs(A) @ ~is_dynamic > 0, hidden[:, :0]
    else:
        in_row, in_column = entry_counts(A)
        is_loose = (in_row == 1) & (abs(A) @ ((in_column == 1) & ~is_dynamic) > 0)
    zero_rows = sps.eye(len(x0), format='csc')[:, np.flatnonzero(~has_rate & ~is_loose)]
    algebraic = sps.csc_array(sps.hstack([zero_rows, hidden], 'csc'))
    scales = 1 / np.maximum(abs(algebraic).T @ (abs(A) @ np.ones(len(x0))), 1e-300)  # They undo the units.
    sizes = scales * (abs(algebraic).T @ (abs(A) @ np.abs(x0)))
    if not sizes.any():
        return None
    residual = scales * (algebraic.T @ (A @ x0))
    forces = scales[:, None] * (algebraic.T @ np.delete(given.B.to_numpy(), inputs, axis=1))
    misfit = np.abs(unexplained(forces, residual))
    if misfit.max() <= HALF_DIGITS * sizes.max():  # The initial state may have been written with few digits.
        return None
    row = int(abs(algebraic[:, [int(misfit.argmax())]]).toarray().argmax())
    return (f'The initial state breaks the constraints: E is singular, and the algebraic equation in row {row}, '
            'counted from 0, does not hold for it. Give an initial state that meets it.')
