"""Which states of sparse matrices are coupled to which."""

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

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


def upstream_states(matrix: Matrix) -> np.ndarray:
    """Return the states that act on the largest strongly connected part, which does not act back on them."""
    count, labels = connected_components(graph_of(matrix.T), connection='strong')
    if count == 1:
        return labels[:0]
    is_largest = labels == np.bincount(labels).argmax()
    reached, _ = search_from(is_largest.argmax(keepdims=True), matrix, directed=True)
    return reached[~is_largest[reached]]


def matched_rows(matrix: Matrix) -> np.ndarray | None:
    """Give each column of a square matrix a row of its own in which it has an entry, or return `None` if none can.

    SciPy's `maximum_bipartite_matching` can take exponential time, as on a plate whose rotations have no mass. So this
    is a maximum flow from a source through the columns and the rows to a sink, which Dinic's method finds.
    """
    columns, n = sps.csc_array(matrix), matrix.shape[0]
    source, sink = 2 * n, 2 * n + 1
    targets = np.r_[n + columns.indices, np.full(n, sink), np.arange(n)]
    offsets = np.r_[columns.indptr, columns.nnz + 1 + np.arange(n), len(targets), len(targets)]
    network = graph_of(sps.csr_array((np.ones(len(targets), np.int32), targets, offsets), (sink + 1, sink + 1)))
    result = maximum_flow(network, source, sink, method='dinic')
    return sps.csr_array(result.flow[:n] > 0).indices - n if result.flow_value == n else None
