"""Undoing the order, the signs and the units of the states and equations of a first-order system.

Each equation is paired with its state through E. What is left to choose is a weight wᵢ for each equation, which makes
diag(w) E the inner product. Good weights make the system dissipative, so that its projections are stable.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sps
from pymor.core.exceptions import InversionError
from scipy.sparse.csgraph import connected_components

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._factorization import Factorization
from pymor_lqo.linalg.full._scaling import balancing, equilibration, pairing, power_of_two, symmetrizing_weights
from pymor_lqo.systems._changes import Change, Ports, is_diagonal, looks_dissipative, looks_symmetric, occupied

_EVEN = 1e3  # a spread of the diagonal of E, or a gain in `_gain`, that is not worth a change
_UNSEEN = 1e-6  # the weight in a flow of a state that no output sees, against those that they do


def natural_units(A: Matrix, E: Matrix, ports: Ports, rate: float) -> Change:
    """A change after which E has a diagonal near 1, with the algebraic states and equations last."""
    n, (has_rate, is_dynamic) = A.shape[0], occupied(E)
    rows, columns = np.flatnonzero(has_rate), np.flatnonzero(is_dynamic)
    dynamic = Change.picking(n, rows, columns)
    pairs = paired_rows(dynamic(E))
    if pairs is None:
        return Change.scaling(*equilibration(abs(E) * (typical_rate(A, E) or 1.0) + abs(A)))
    rows = rows[pairs]
    signs = np.sign(Change.picking(n, rows, columns)(E).diagonal())
    dynamic = Change.picking(n, rows, columns, signs)
    A1, E1 = dynamic(A), dynamic(E)
    scale = weighting(E1, _weights(A1, E1, ports.changed(dynamic), rate))
    if len(rows) == n:
        return dynamic.then(scale)
    ones = np.ones(n - len(rows))
    change = Change.picking(n, np.r_[rows, np.flatnonzero(~has_rate)], np.r_[columns, np.flatnonzero(~is_dynamic)],
                            np.r_[signs * scale.tests.diagonal(), ones], np.r_[scale.states.diagonal(), ones])
    fixed = np.arange(n) < len(rows)
    sizes = abs(change(A)) / (typical_rate(scale(A1), scale(E1)) or rate or 1.0)
    return change.then(Change.scaling(*equilibration(sizes, fixed, fixed)))


def typical_rate(A: Matrix, E: Matrix) -> float:
    rates, masses = (np.ravel(abs(X).sum(axis=1)) for X in (A, E))
    both = (rates > 0) & (masses > 0)
    return float(np.median(rates[both] / masses[both])) if both.any() else 0.0


def paired_rows(E: Matrix) -> np.ndarray | None:
    """For each state, its equation. A matrix that is symmetric and largest on its diagonal is in order already."""
    if E.shape[0] != E.shape[1] or not E.shape[0]:
        return None
    root = np.sqrt(np.abs(E.diagonal()))
    if (np.abs(E.data) <= 1.001 * root[E.indices] * np.repeat(root, np.diff(E.indptr))).all() and root.all():
        return np.arange(len(root))
    return pairing(E)


def weighting(E: Matrix, weights: np.ndarray) -> Change:
    """Weigh the equations, and scale both sides alike so that E gets a diagonal near 1. Only the weights round."""
    diagonal = weights * E.diagonal()
    is_even = (weights == 1).all() and diagonal.max() <= _EVEN * diagonal.min()
    scale = np.ones(len(weights)) if is_even else power_of_two(diagonal**-0.5)
    return Change.scaling(weights * scale, scale)


def _weights(A: Matrix, E: Matrix, ports: Ports, rate: float) -> np.ndarray:
    """The first candidate that makes the system symmetric or dissipative; else any that makes E symmetric."""
    fallback = None
    for weights in _candidates(A, E, ports, rate):
        change = weighting(E, weights)
        if looks_symmetric(mass := change(E)):
            if looks_symmetric(change(A)) or looks_dissipative(change(A) - rate * mass):
                return weights
            if fallback is None and not is_diagonal(E):
                fallback = weights
    return _evened(A, E) if fallback is None else fallback


def _candidates(A: Matrix, E: Matrix, ports: Ports, rate: float) -> Iterator[np.ndarray]:
    masses = E.diagonal()
    yield np.ones(len(masses))
    if is_diagonal(E) and ports.quadratic.all():  # an output may be the energy
        yield ports.quadratic**2 / masses
    weights = symmetrizing_weights([E, A])
    # A flow with diffusion can be made symmetric too, but only by weights that fall exponentially along it.
    if weights is not None and (not is_diagonal(E) or _gain(A, E, ports, weights) <= _EVEN * _gain(A, E, ports,
                                                                                                  _evened(A, E))):
        yield weights
    if is_diagonal(E) and (weights := _flow_weights(A, E, ports, rate)) is not None:
        yield weights


def _evened(A: Matrix, E: Matrix) -> np.ndarray:
    """Weights that balance E⁻¹A, or ones if that does not shrink it much."""
    masses = E.diagonal()
    sizes = sps.diags(1 / masses) @ abs(A)
    given, d = masses**-0.5, power_of_two(balancing(sizes))
    if 4 * (sizes @ d / d).max() < (sizes @ given / given).max():
        return power_of_two(1 / (d**2 * masses))
    return np.ones(len(d))


def _flow_weights(A: Matrix, E: Matrix, ports: Ports, rate: float) -> np.ndarray | None:
    """How much of each state reaches the outputs, over how much the inputs bring there.

    Wherever both are positive, as in transport, these weights make rate·E − A diagonally dominant.
    """
    diagonal, coupling = rate * E.diagonal() - A.diagonal(), abs(A - sps.diags(A.diagonal()))
    loops = sps.coo_array(coupling.multiply(coupling.T))
    if diagonal.min() <= 0 or (loops.data > diagonal[loops.row] * diagonal[loops.col]).any():
        return None
    change = weighting(E, _evened(A, E))
    ports = ports.changed(change)
    try:
        factors = Factorization(change(sps.csc_array(sps.diags(diagonal) - coupling)))
        brought = factors.solve(ports.driven + 1e-30 * ports.driven.max())
        if not brought.min() > 0:
            return None
        shares = ports.linear * brought, (ports.quadratic * brought) ** 2
        seen = np.sum([share / max(share.max(), 1e-300) for share in shares], axis=0)
        reaching = factors.solve((seen + _UNSEEN * seen.mean()) / brought, adjoint=True)
    except InversionError:
        return None
    weights = reaching / brought * change.tests.diagonal() / change.states.diagonal()
    return weights / weights[ports.driven.argmax()] if reaching.min() > 0 else None


def _gain(A: Matrix, E: Matrix, ports: Ports, weights: np.ndarray) -> float:
    """‖B‖ ‖C‖ under these weights. The response is the same for all, so the more this is, the more cancels."""
    ports = ports.changed(weighting(E, weights))
    inputs, outputs = _sizes(ports, connected_components(A, directed=False)[1])
    return float(inputs @ outputs)


def _sizes(ports: Ports, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each part, the size of B, and that of the outputs, to which C and the root of M add equal shares."""
    inputs, linear = (np.sqrt(np.bincount(parts, X**2)) for X in (ports.driven, ports.linear))
    quadratic = np.zeros(len(inputs))
    np.maximum.at(quadratic, parts, ports.quadratic)
    shares = [X / total for X in (linear, quadratic) if (total := inputs @ X)]
    return inputs, sum(shares, 0 * linear) * (inputs @ linear or inputs @ quadratic)


def part_scales(matrices: Sequence[Matrix], ports: Ports) -> np.ndarray | None:
    """Where the system falls into parts that are not coupled, a scale for each that makes its B and C alike.

    Such scales do not show in A or E at all. `None` if they would gain little.
    """
    if connected_components(matrices[0], directed=False, return_labels=False) == 1:
        return None
    parts = connected_components(sum(abs(X) for X in matrices), directed=False)[1]
    inputs, outputs = _sizes(ports, parts)
    both = (inputs > 0) & (outputs > 0)
    if not both.any() or np.linalg.norm(inputs) * np.linalg.norm(outputs) <= _EVEN * (inputs @ outputs):
        return None
    largest = np.sqrt((inputs * outputs).max())
    with np.errstate(all='ignore'):
        scales = np.select([both, inputs > 0, outputs > 0],
                           [np.sqrt(inputs / outputs), inputs / largest, largest / outputs], 1.0)
    return power_of_two(scales)[parts]
