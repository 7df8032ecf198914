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
# Trade-off: more rows than this share their first and last entry only where those tie many nodes together.
_MOST_ROWS_PER_NODE = 24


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


def nested_dissection(entries: Matrix) -> np.ndarray | None:
    """The ordering of METIS, or `None` on a platform for which it has no wheel.

    `entries` is a boolean CSC matrix with a full diagonal.
    """
    try:
        import pymetis
    except ImportError:
        return None
    pattern = entries.T
    nodes = _nodes(pattern)
    members = _members(nodes)
    neighbours = members.T @ (pattern @ members)
    upper = sps.triu(neighbours + neighbours.T, 1, 'csr')
    graph = sps.csr_array(upper + upper.T)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    _, places = pymetis.nested_dissection(adjacency, vweights=np.bincount(nodes))
    return np.argsort(np.asarray(places)[nodes], kind='stable')


def _nodes(pattern: Matrix) -> np.ndarray:
    """Number the groups of rows that have the same first and last entry, and that touch the same such groups.

    These are the unknowns of one node. METIS finds them only if no coupling between two nodes is exactly zero, and
    else takes up to five times as long.
    """
    first, last = (extreme.reduceat(pattern.indices, pattern.indptr[:-1]) for extreme in (np.minimum, np.maximum))
    keys = first.astype(np.int64) * len(first) + last
    _, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    groups = np.where(sizes[groups] > _MOST_ROWS_PER_NODE, len(sizes) + np.arange(len(groups)), groups)
    hashes = np.random.default_rng(0).integers(2**40, size=groups.max() + 1)
    return np.unique((pattern @ _members(groups)) @ hashes + groups, return_inverse=True)[1]


def _members(groups: np.ndarray) -> Matrix:
    return sps.csr_array((np.ones(len(groups), bool), groups, np.arange(len(groups) + 1)))
