"""Algebraic states that can be substituted without any fill: prescribed ones, copies, and those that nothing uses."""

import numpy as np
import scipy.sparse as sps

from pymor_lqo.linalg.full._changes import occupied
from pymor_lqo.systems._descriptor import Descriptor, independent


def without_plain_algebraic_states(equations: Descriptor) -> Descriptor | None:
    if equations.is_regular:
        return None
    A, (has_rate, is_dynamic) = sps.coo_array(equations.A), occupied(equations.E)
    in_row, in_column = (np.bincount(index, minlength=equations.order) for index in (A.row, A.col))
    dynamic_in_row = np.bincount(A.row, is_dynamic[A.col], equations.order)
    is_prescribed = in_row[A.row] == 1
    is_copy = (in_row[A.row] == 2) & (dynamic_in_row[A.row] == 1)
    is_unused = in_column[A.col] == 1
    is_pivot = ~is_dynamic[A.col] & (is_prescribed | is_copy | is_unused)
    if is_dynamic.sum() > has_rate.sum():  # a boundary value has taken the place of a state's own equation
        is_pivot |= is_prescribed
    is_pivot &= ~has_rate[A.row]
    if not is_pivot.any() or not has_rate.any():
        return None
    return equations.eliminated(*independent(equations.A, A.row[is_pivot], A.col[is_pivot]))
