"""Undoing the order, the signs and the units of the states and equations of a first-order system.

Each equation is paired with its state through E. What is left to choose is a weight wᵢ for each equation, which makes
diag(w) E the inner product. Good weights make the system dissipative, so that its projections are stable.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sps
from pymor.core.exceptions import InversionError

from pymor_lqo.core._checks import Matrix, is_diagonal
from pymor_lqo.linalg.full._factorization import Factorization
from pymor_lqo.linalg.full._graphs import uncoupled_parts
from pymor_lqo.linalg.full._scaling import (
    balancing,
    equilibration,
    paired_rows,
    power_of_two,
    symmetrizing_weights,
    typical_rate,
)
from pymor_lqo.linalg.full._transformations import Change, looks_dissipative, looks_symmetric, occupied, symmetrized
from pymor_lqo.systems._port_sizes import HARMLESS_SPREAD, Ports, part_scales, part_sizes
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._substitutions import rescaled

# Trade-off: a state that no output sees gets this share of the weight, so that the product stays definite.
_UNSEEN_WEIGHT = 1e-6


def in_natural_units(system: System) -> System | None:
    if system.is_scaled:
        return None
    ports = Ports.of(system)
    change = _natural_units(*system.matrices, ports, system.rate, system.slowest)
    A, E = (symmetrized(change(X)) for X in system.matrices)
    if (scales := part_scales([A, E], ports.changed(change))) is not None:
        change = change.then(Change.scaling(1 / scales, scales))
    return rescaled(system, change, A, E)


def _natural_units(A: Matrix, E: Matrix, ports: Ports, rate: float, slowest: float) -> Change:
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
    scale = _weighting(E1, _weights(A1, E1, ports.changed(dynamic), rate, slowest))
    if len(rows) == n:
        return dynamic.then(scale)
    ones = np.ones(n - len(rows))
    change = Change.picking(n, np.r_[rows, np.flatnonzero(~has_rate)], np.r_[columns, np.flatnonzero(~is_dynamic)],
                            np.r_[signs * scale.tests.diagonal(), ones], np.r_[scale.states.diagonal(), ones])
    fixed = np.arange(n) < len(rows)
    sizes = abs(change(A)) / (typical_rate(scale(A1), scale(E1)) or rate or 1.0)
    return change.then(Change.scaling(*equilibration(sizes, fixed, fixed)))


def _weighting(E: Matrix, weights: np.ndarray) -> Change:
    """Weigh the equations, and scale both sides alike so that E gets a diagonal near 1. Only the weights round."""
    diagonal = weights * E.diagonal()
    is_even = (weights == 1).all() and diagonal.max() <= HARMLESS_SPREAD * diagonal.min()
    scale = np.ones(len(weights)) if is_even else power_of_two(diagonal**-0.5)
    return Change.scaling(weights * scale, scale)


def _weights(A: Matrix, E: Matrix, ports: Ports, rate: float, slowest: float) -> np.ndarray:
    """The first candidate that makes the system symmetric or dissipative; else any that makes E symmetric."""
    fallback = None
    for weights in _candidates(A, E, ports, slowest):
        change = _weighting(E, weights)
        if looks_symmetric(mass := change(E)):
            if looks_symmetric(change(A)) or looks_dissipative(change(A) - rate * mass):
                return weights
            if fallback is None and not is_diagonal(E):
                fallback = weights
    return _evened(A, E) if fallback is None else fallback


def _candidates(A: Matrix, E: Matrix, ports: Ports, slowest: float) -> Iterator[np.ndarray]:
    masses = E.diagonal()
    yield np.ones(len(masses))
    if is_diagonal(E) and ports.quadratic.all():  # An output may be the energy.
        yield ports.quadratic**2 / masses
    weights = symmetrizing_weights([E, A])
    # A flow with diffusion can be made symmetric too, but only by weights that fall exponentially along it.
    if weights is not None and (not is_diagonal(E)
                                or _gain(A, E, ports, weights) <= HARMLESS_SPREAD * _gain(A, E, ports, _evened(A, E))):
        yield weights
    if is_diagonal(E) and (weights := _flow_weights(A, E, ports, slowest)) is not None:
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

    Wherever both are positive, as in transport, these weights make rate·E − A diagonally dominant. They rise
    exponentially where a response does not get within the time 1 / `rate`, so that must be the longest one of interest.
    """
    diagonal, coupling = rate * E.diagonal() - A.diagonal(), abs(A - sps.diags(A.diagonal()))
    loops = sps.coo_array(coupling.multiply(coupling.T))
    if diagonal.min() <= 0 or (loops.data > diagonal[loops.row] * diagonal[loops.col]).any():
        return None
    change = _weighting(E, _evened(A, E))
    ports = ports.changed(change)
    try:
        factors = Factorization(change(sps.csc_array(sps.diags(diagonal) - coupling)))
        brought = factors.solve(ports.driven + 1e-30 * ports.driven.max())
        if not brought.min() > 0:
            return None
        shares = ports.linear * brought, (ports.quadratic * brought) ** 2
        seen = np.sum([share / max(share.max(), 1e-300) for share in shares], axis=0)
        reaching = factors.solve((seen + _UNSEEN_WEIGHT * seen.mean()) / brought, adjoint=True)
    except InversionError:
        return None
    weights = reaching / brought * change.tests.diagonal() / change.states.diagonal()
    return weights / weights[ports.driven.argmax()] if reaching.min() > 0 else None


def _gain(A: Matrix, E: Matrix, ports: Ports, weights: np.ndarray) -> float:
    """‖B‖ ‖C‖ under these weights. The response is the same for all, so the more this is, the more cancels."""
    ports = ports.changed(_weighting(E, weights))
    inputs, outputs = part_sizes(ports, uncoupled_parts(A))
    return float(inputs @ outputs)
