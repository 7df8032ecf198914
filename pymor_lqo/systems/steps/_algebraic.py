"""Algebraic states that can be substituted without any fill: prescribed ones, copies, and those that nothing uses."""

import numpy as np
import scipy.sparse as sps

from pymor_lqo.linalg.full._transformations import entry_counts, occupied
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._substitutions import eliminated, independent


def without_plain_algebraic_states(system: System) -> System | None:
    if system.is_regular:
        return None
    A, E = system.matrices
    has_rate, is_dynamic = occupied(E)
    in_row, in_column = entry_counts(A)
    rows, columns = sps.coo_array(A).row, sps.coo_array(A).col
    dynamic_in_row = np.bincount(rows, is_dynamic[columns], system.order)
    is_prescribed = in_row[rows] == 1
    is_copy = (in_row[rows] == 2) & (dynamic_in_row[rows] == 1)
    is_unused = in_column[columns] == 1
    is_pivot = ~is_dynamic[columns] & (is_prescribed | is_copy | is_unused)
    if is_dynamic.sum() > has_rate.sum():  # A boundary value has taken the place of a state's own equation.
        is_pivot |= is_prescribed
    is_pivot &= ~has_rate[rows]
    if not is_pivot.any() or not has_rate.any():
        return None
    return eliminated(system, *independent(A, rows[is_pivot], columns[is_pivot]))
