"""Scales and pairings of the rows and columns of sparse matrices that do not depend on how these were given."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sps
from scipy.sparse import csgraph

from pymor_lqo.core._arithmetic import HUGE
from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._graphs import graph_of, matched_rows, search_from, uncoupled_parts

# Trade-off: each iteration about halves the exponents that are left, so 40 are ample for the whole range of numbers.
_RUIZ_ITERATIONS = 40


def power_of_two(x: np.ndarray) -> np.ndarray:
    """The nearest ones. Scaling by them is exact."""
    return 2.0 ** np.round(np.log2(x))


def with_raised_diagonal(matrix: Matrix, share: float) -> Matrix:
    return sps.csc_array(matrix + share * sps.diags(matrix.diagonal()))


def scaled(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """diag(rows) · matrix · diag(columns), which is exactly symmetric if the matrix is and the scales are equal."""
    if not sps.issparse(matrix):
        return matrix * (rows[:, None] * columns)
    matrix = sps.csc_array(matrix)
    factors = rows[matrix.indices] * np.repeat(columns, np.diff(matrix.indptr))
    return sps.csc_array((matrix.data * factors, matrix.indices, matrix.indptr), matrix.shape)


def equilibration(sizes: Matrix, fixed_rows: np.ndarray | None = None,
                  fixed_columns: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Powers of two that bring the row and column sums of a nonnegative matrix near 1. Fixed ones are 1."""
    rows, columns = np.ones(sizes.shape[0]), np.ones(sizes.shape[1])
    for _ in range(_RUIZ_ITERATIONS):
        sums = [rows * (sizes @ columns), columns * (sizes.T @ rows)]
        for scale, total, fixed in zip((rows, columns), sums, (fixed_rows, fixed_columns), strict=True):
            total[total == 0 if fixed is None else (total == 0) | fixed] = 1
            scale /= np.sqrt(total)
        if all(np.abs(np.log2(total)).max() < 0.1 for total in sums):
            break
    return power_of_two(rows), power_of_two(columns)


def pairing(matrix: Matrix) -> np.ndarray | None:
    """Match a row to each column so that the diagonal has the largest product. Return `None` if that is zero.

    No scaling changes this choice, and for a shuffled positive definite matrix, it is the original diagonal.
    """
    sizes = abs(sps.csc_array(matrix))
    n = sizes.shape[0]
    if sizes.shape != (n, n) or not np.diff(sizes.indptr).all():
        return None
    if sizes.nnz > n:
        sizes = scaled(sizes, *equilibration(sizes))
    columns = np.repeat(np.arange(n), np.diff(sizes.indptr))
    shares = sizes.data / np.maximum.reduceat(sizes.data, sizes.indptr[:-1])[columns]
    rows = np.zeros(n, int)
    rows[columns[shares == 1]] = sizes.indices[shares == 1]
    if np.bincount(rows).max() == 1:  # Each column can have its largest entry.
        return rows
    if (first := matched_rows(sizes)) is None:
        return None
    # SciPy begins with its own search for any matching. With a full diagonal, that ends at once.
    costs = sps.csc_array((np.round(1 - 1024 * np.log2(shares)), sizes.indices, sizes.indptr), (n, n))[first].T
    _, matched = csgraph.min_weight_full_bipartite_matching(graph_of(costs.sorted_indices()))
    return first[matched]


def symmetrizing_weights(matrices: Sequence[Matrix]) -> np.ndarray | None:
    """Row weights w > 0 with wᵢ |xᵢⱼ| = wⱼ |xⱼᵢ| on the strongest couplings, those of the earlier matrices first.

    If any weights make the matrices symmetric, these do. They are `None` if they would overflow.
    """
    n = matrices[0].shape[0]
    costs, ratios = sps.csr_array((n, n)), sps.csr_array((n, n))
    for rank, matrix in enumerate(matrices):
        sizes = abs(sps.csr_array(matrix))
        mirrored = sps.csr_array(sizes.T)
        mirrored.eliminate_zeros()
        mirrored.data = 1 / mirrored.data
        ratio = sps.csr_array(sps.triu(sizes.multiply(mirrored), 1))
        ratio = sps.coo_array(ratio - ratio.multiply(ratios != 0))
        if not ratio.nnz:
            continue
        i, j, diagonal = ratio.row, ratio.col, np.maximum(sizes.diagonal(), 1e-150)
        strength = np.log(np.ravel(sizes[i, j]) / diagonal[i]) + np.log(np.ravel(sizes[j, i]) / diagonal[j])
        # A very weak coupling may be rounding, whichever matrix it is in.
        costs = costs + sps.csr_array((1 + 40 * rank + np.maximum(-strength, 0), (i, j)), (n, n))
        ratios = ratios + sps.csr_array(ratio)
    parents = _forest(csgraph.minimum_spanning_tree(graph_of(costs)))
    nodes = np.arange(n)
    steps = np.ravel(ratios[np.minimum(nodes, parents), np.maximum(nodes, parents)]) + (nodes == parents)
    weights = np.where(parents < nodes, steps, 1 / steps)
    with np.errstate(all='ignore'):
        while (parents != parents[parents]).any():
            weights, parents = weights * weights[parents], parents[parents]
    return weights if weights.min() > 1 / HUGE and weights.max() < HUGE else None


def _forest(tree: Matrix) -> np.ndarray:
    """The parent of each node. A root is its own."""
    _, roots = np.unique(uncoupled_parts(tree), return_index=True)
    _, parents = search_from(roots, tree, directed=False)
    return parents


def balancing(sizes: Matrix) -> np.ndarray:
    """Scales d that give diag(d)⁻¹ · sizes · diag(d) like row and column sums, about.

    `scipy.linalg.matrix_balance` does this for dense matrices only. Few sweeps even out neighbours; many would also
    scale away the direction of a flow, by factors that grow exponentially along it.
    """
    d = np.ones(sizes.shape[0])
    for _ in range(_RUIZ_ITERATIONS):
        rows, columns = sizes @ d / d, sizes.T @ (1 / d) * d
        d = d * np.divide(rows, columns, out=np.ones_like(d), where=(rows > 0) & (columns > 0)) ** 0.25
    return d


def largest_row_sum(matrix: Matrix) -> float:
    return float(abs(matrix).sum(axis=1).max())


def typical_rate(A: Matrix, E: Matrix) -> float:
    rates, masses = (np.ravel(abs(X).sum(axis=1)) for X in (A, E))
    both = (rates > 0) & (masses > 0)
    return float(np.median(rates[both] / masses[both])) if both.any() else 0.0


def typical_square(M: Matrix, K: Matrix) -> float:
    """Return |Kᵢᵢ / Mᵢᵢ| of a typical state with a mass: its squared frequency while all others are held."""
    masses = M.diagonal()
    return float(np.median(np.abs(K.diagonal()[masses != 0] / masses[masses != 0]))) if masses.any() else 0.0


def paired_rows(E: Matrix) -> np.ndarray | None:
    """Return the equation of each state. A matrix that is largest on its diagonal is in order already."""
    if E.shape[0] != E.shape[1] or not E.shape[0]:
        return None
    root = np.sqrt(np.abs(E.diagonal()))
    bounds = 1.001 * root[E.indices] * np.repeat(root, np.diff(E.indptr))
    if root.all() and (np.abs(E.data) <= bounds).all():
        return np.arange(len(root))
    return pairing(E)
