"""Gauss rules of discrete measures, by Lanczos's method and that of Golub and Welsch (1969)."""

import numpy as np

from pymor_lqo.linalg.small._resolvent import PANEL_NODES

_DEFLATION = 1e-9  # Trade-off: a direction below this share of the Krylov space moves an integral by about as much.


def gauss_rules(points: np.ndarray, masses: np.ndarray, starts: np.ndarray) -> list[np.ndarray]:
    """Make one rule for each run of the increasing `points` from one of the `starts` to the next.

    Return the nodes and the weights, by run and node. Return also the values at the nodes of the polynomials that are
    orthonormal in the mean of the measure, times the share of each node in that mean, by run, degree and node.
    """
    counts = np.diff(np.r_[starts, len(points)])
    low, high, totals = points[starts], points[starts + counts - 1], np.add.reduceat(masses, starts)
    widths = np.maximum(high - low, 1e-300)

    def inner(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.add.reduceat(x * y, starts)

    x = (points - np.repeat(low, counts)) / np.repeat(widths, counts)
    basis, jacobi = [np.sqrt(masses / np.repeat(totals, counts))], np.zeros((len(starts), PANEL_NODES, PANEL_NODES))
    for k in range(PANEL_NODES):
        q = x * basis[k]
        jacobi[:, k, k] = inner(q, basis[k])
        if k + 1 < PANEL_NODES:
            for earlier in (*basis[-2:], *basis):  # Few points lose their orthogonality within these steps.
                q -= np.repeat(inner(q, earlier), counts) * earlier
            jacobi[:, k + 1, k] = np.sqrt(inner(q, q))
            basis.append(q / np.repeat(jacobi[:, k + 1, k] + 1e-300, counts))
    nodes, vectors = np.linalg.eigh(jacobi)
    return [low[:, None] + widths[:, None] * nodes.clip(0, 1), totals[:, None] * vectors[:, 0] ** 2,
            vectors * vectors[:, :1]]


def block_gauss_rule(points: np.ndarray, factors: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes, and rows v with the weights v vᴴ, for the measure with the m×m weights F Fᴴ at the points.

    The rule has `count` · m nodes, and is exact below the degree 2 · `count`. Where the measure has a lower rank, the
    last nodes repeat the first, with no weight.
    """
    m, centre, radius = factors.shape[1], (points.max() + points.min()) / 2, np.ptp(points) / 2 or 1.0
    x = np.repeat((points - centre) / radius, factors.shape[2])
    start = factors.conj().transpose(0, 2, 1).reshape(-1, m)
    even = start / (np.linalg.norm(start, axis=0) + 1e-300)
    krylov = (np.polynomial.legendre.legvander(x, count - 1)[:, :, None] * even[:, None]).reshape(len(x), -1)
    Q, values, _ = np.linalg.svd(krylov, full_matrices=False)
    Q = Q[:, values > _DEFLATION * values[0]]
    nodes, Y = np.linalg.eigh(Q.conj().T @ (x[:, None] * Q))
    missing = count * m - len(nodes)
    nodes = centre + radius * np.r_[nodes, np.full(missing, nodes[0])]
    return nodes, np.pad((start.conj().T @ Q @ Y).T, ((0, missing), (0, 0)))
