"""States that no input reaches stay zero. Left in, they hide a symmetry, or their poles pass for those of the model."""

from dataclasses import replace

import numpy as np

from pymor_lqo.linalg.full._graphs import matched_rows, search_from
from pymor_lqo.linalg.full._transformations import Change
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._substitutions import substituted


def without_idle_states(system: System) -> System | None:
    if system.is_scaled:  # A scaling leaves the pattern as it was when this step last found nothing.
        return None
    (A, E), n = system.matrices, system.order
    pattern = abs(A) + abs(E)
    # Any pairing of the equations with the states gives the same ones.
    rows = np.arange(n) if pattern.diagonal().all() else matched_rows(pattern)
    if rows is None:
        return None
    driven = np.flatnonzero(np.hstack(system.forces)[rows].any(axis=1))
    if len(driven) in (0, n):
        return None
    reached, _ = search_from(driven, Change.picking(n, rows, np.arange(n))(pattern).T, directed=True)
    if len(reached) == n or not E[:, reached].nnz:
        return None
    kept = substituted(system, Change.picking(n, np.sort(rows[reached]), reached))
    return replace(kept, is_condensed=system.is_condensed)
