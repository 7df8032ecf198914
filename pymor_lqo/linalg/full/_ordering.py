"""Which sparse matrices fill in heavily, and the ordering for those."""

import math

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._graphs import graph_of

_SMALL = 5_000  # Trade-off: below this order, any factorization is quicker than the search for a better one.
# Trade-off: scalar elements in the plane have fewer entries in a row, and matrices with more fill in heavily.
_SOLID_ROW = 20
_WIDEST_BAND = 15  # Trade-off: up to so many times the entries of the matrix, a band solves as fast as sparse factors.
# Trade-off: the graph of a plane mesh is deeper than this multiple of √N, and that of a large solid is not.
_PLANE_DEPTH = 0.6


def fills_heavily(matrix: Matrix) -> bool:
    """Whether a CSC matrix looks like that of a solid, for which nested dissection and PARDISO are faster."""
    n = matrix.shape[0]
    if n < _SMALL or matrix.nnz >= _SOLID_ROW * n:
        return bool(n >= _SMALL)
    graph = sps.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    far = breadth_first_order(graph, n // 2, return_predecessors=False)[-1]
    reached, parents = breadth_first_order(graph, far)
    node = reached[-1]
    for _ in range(int(_PLANE_DEPTH * math.sqrt(len(reached)))):
        if (node := parents[node]) < 0:
            return len(reached) >= _SMALL
    return False


def band_ordering(matrix: Matrix) -> np.ndarray | None:
    """Order a symmetric CSC matrix so that its entries lie near the diagonal. Return `None` if the band stays wide."""
    ordering = reverse_cuthill_mckee(graph_of(matrix.T), symmetric_mode=True)
    places = np.argsort(ordering)
    width = np.abs(places[matrix.indices] - np.repeat(places, np.diff(matrix.indptr))).max()
    return ordering if width * len(places) <= _WIDEST_BAND * matrix.nnz else None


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
