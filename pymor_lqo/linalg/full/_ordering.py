"""Which sparse matrices fill in heavily, and the ordering for those."""

import math

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import breadth_first_order

from pymor_lqo.core._checks import Matrix

_LEAST_ORDER = 5_000  # Trade-off: below this order, any factorization is quicker than the search for a better one.
# Trade-off: scalar elements in the plane have fewer entries in a row, and matrices with more fill in heavily.
_SOLID_ROW = 20
# Trade-off: the graph of a plane mesh is deeper than this multiple of √N, and that of a large solid is not.
_PLANE_DEPTH = 0.6


def fills_heavily(matrix: Matrix) -> bool:
    """Whether a CSC matrix looks like that of a solid, for which nested dissection and PARDISO are faster."""
    n = matrix.shape[0]
    if n < _LEAST_ORDER or matrix.nnz >= _SOLID_ROW * n:
        return bool(n >= _LEAST_ORDER)
    graph = sps.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    far = breadth_first_order(graph, n // 2, return_predecessors=False)[-1]
    reached, parents = breadth_first_order(graph, far)
    node = reached[-1]
    for _ in range(int(_PLANE_DEPTH * math.sqrt(len(reached)))):
        if (node := parents[node]) < 0:
            return len(reached) >= _LEAST_ORDER
    return False


def nested_dissection(matrix: Matrix) -> np.ndarray | None:
    """The ordering of METIS, or `None` on a platform for which it has no wheel."""
    try:
        import pymetis
    except ImportError:
        return None
    pattern = sps.csc_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    upper = sps.triu(pattern + pattern.T, 1, 'csr')
    graph = sps.csr_array(upper + upper.T)
    ordering, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))
    return np.asarray(ordering)
