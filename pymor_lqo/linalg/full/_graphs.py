"""Which states of sparse matrices are coupled to which."""

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pymor_lqo.core._checks import Matrix


def graph_of(matrix: Matrix) -> Matrix:
    """The matrix with 32-bit indices, which older versions of SciPy's graph routines insist on."""
    rows = sps.csr_array(matrix)
    return sps.csr_array((rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)), rows.shape)


def uncoupled_parts(first: Matrix, *others: Matrix) -> np.ndarray:
    """Label each state with the number of its part, such that no matrix couples two parts."""
    labels: np.ndarray
    count, labels = connected_components(graph_of(first.T), directed=False)
    if count > 1 and others:
        _, labels = connected_components(graph_of(sum(map(abs, others), abs(first))), directed=False)
    return labels


def search_from(starts: np.ndarray, graph: Matrix, directed: bool) -> tuple[np.ndarray, np.ndarray]:
    """The sorted nodes that edges from row to column lead to, and the parent of each node. A start is its own."""
    graph, n = sps.csr_array(graph), graph.shape[0]
    targets = np.r_[graph.indices, starts].astype(np.int32)
    offsets = np.r_[graph.indptr, len(targets)].astype(np.int32)
    with_root = sps.csr_array((np.ones(len(targets)), targets, offsets), (n + 1, n + 1))
    reached, parents = breadth_first_order(with_root, n, directed)
    parents[starts] = starts
    return np.sort(reached[1:]), parents[:n]
