"""States that no input reaches stay zero. Left in, they hide a symmetry, or their poles pass for those of the model."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from pymor_lqo.linalg.full._changes import Change
from pymor_lqo.systems._descriptor import Descriptor


def without_idle_states(equations: Descriptor) -> Descriptor | None:
    n, pattern = equations.order, abs(equations.A) + abs(equations.E)
    # Any pairing of the equations with the states gives the same ones.
    rows = np.arange(n) if pattern.diagonal().all() else maximum_bipartite_matching(sps.csr_array(pattern))
    driven = np.flatnonzero(equations.ports.driven[rows])
    if rows.min() < 0 or len(driven) in (0, n):
        return None
    owner = np.argsort(rows).astype(np.int32)
    targets, starts = np.r_[owner[pattern.indices], driven], np.r_[pattern.indptr, pattern.nnz + len(driven)]
    graph = sps.csr_array((np.ones(len(targets)), targets.astype(np.int32), starts.astype(np.int32)), (n + 1, n + 1))
    reached = np.sort(breadth_first_order(graph, n, return_predecessors=False)[1:])
    if len(reached) == n or not equations.E[:, reached].nnz:
        return None
    kept = equations.substituted(Change.picking(n, np.sort(rows[reached]), reached))
    return replace(kept, is_condensed=equations.is_condensed)
