"""Finding M q'' + D q' + K q in a first-order system, whatever the order, signs and units of states and equations."""

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix, is_diagonal
from pymor_lqo.linalg.full._scaling import paired_rows, power_of_two, symmetrizing_weights, typical_square
from pymor_lqo.linalg.full._transformations import Change, looks_symmetric, occupied, symmetrized
from pymor_lqo.systems._port_sizes import Ports, part_scales
from pymor_lqo.systems._second_order_form import Motions, SecondOrderForm
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._substitutions import rescaled


def as_structure(system: System) -> System | None:
    if system.is_scaled:
        return None
    (A, E), ports = system.matrices, Ports.of(system)
    if (halves := _halves(A, E, ports)) is None:
        return None
    positions, velocities = halves
    M, D, K = velocities(E), -velocities(A), -Change(velocities.tests, positions.states)(A)
    if (change := _natural_units(M, D, K)) is None:
        return None
    M, D, K = (symmetrized(change(X)) for X in (M, D, K))
    # An input that displaces counts as the force that would have to undo it, and the outputs see both halves.
    q, v = ports.changed(positions), ports.changed(velocities)
    speed = np.sqrt(np.abs(K.diagonal()) / np.where(M.diagonal() > 0, M.diagonal(), np.inf) + system.rate**2)
    speed[speed == 0] = np.median(speed[speed > 0]) if speed.any() else 1.0
    ports = Ports(v.driven, v.linear + q.linear / speed, v.quadratic + q.quadratic / speed).changed(change)
    ports = ports._replace(driven=ports.driven + speed * q.driven / change.states.diagonal())
    kept = Change.scaling(1 / change.states.diagonal(), change.states.diagonal())  # It keeps the equations q' = v.
    if (scales := part_scales([K, M, D], ports)) is not None:
        change, kept = (X.then(Change.scaling(1 / scales, scales)) for X in (change, kept))
    speeds = power_of_two(speed)
    tests = [positions.tests @ kept.tests @ sps.diags(speeds), velocities.tests @ change.tests]
    states = [positions.states @ change.states @ sps.diags(1 / speeds), velocities.states @ change.states]
    structure = SecondOrderForm(M, D, K, speeds)
    total = Change(*(sps.csc_array(sps.hstack(X, 'csc')) for X in (tests, states)))
    return rescaled(system, total, *structure.first_order(), structure)


def _halves(A: Matrix, E: Matrix, ports: Ports) -> tuple[Change, Change] | None:
    """The equations q' = v with the positions, and the other equations with the velocities."""
    n, odd = divmod(A.shape[0], 2)
    motions = Motions.of(A, E)
    if odd or len(motions.rows) < n:
        return None
    # An undamped mode has two such equations, and either would do. Take the one without an input.
    partner = np.full(2 * n, -1)
    partner[motions.positions] = np.arange(len(motions.rows))
    other = partner[motions.velocities]
    rank = np.argsort(np.argsort(ports.driven[motions.rows] > 0, kind='stable'))
    is_second = (other >= 0) & (motions.velocities[other] == motions.positions) & (rank[other] < rank)
    rows, q, v, e, a = motions.where(~is_second)
    if len(rows) != n or len(np.union1d(q, v)) != 2 * n:
        return None
    order = np.argsort(v)
    return (Change.picking(2 * n, rows[order], q[order], 1 / a[order], (a / e)[order]),
            Change.picking(2 * n, np.setdiff1d(np.arange(2 * n), rows), v[order]))


def _natural_units(M: Matrix, D: Matrix, K: Matrix) -> Change | None:
    """Pair, sign and weigh the forces so that M and K are symmetric if they can be, and M has a diagonal near 1."""
    n, (has_mass, is_massive) = M.shape[0], occupied(M)
    rows = np.zeros(n, int)
    for matrix, these, columns in ((M, has_mass, is_massive), (K, ~has_mass, ~is_massive)):
        if these.any() or columns.any():
            pairs = paired_rows(Change.picking(n, np.flatnonzero(these), np.flatnonzero(columns))(matrix))
            if pairs is None:
                return None
            rows[columns] = np.flatnonzero(these)[pairs]
    if not is_massive.any():
        return None
    paired = Change.picking(n, rows, np.arange(n))
    M, D, K = map(paired, (M, D, K))
    # A node without mass is scaled like one of the same stiffness with mass.
    sizes = np.where(is_massive, M.diagonal(), K.diagonal() / (typical_square(M, K) or 1.0))
    signed = Change.scaling(np.sign(sizes), np.ones(n))
    M, D, K = map(signed, (M, D, K))
    weights = np.ones(n)
    if not (looks_symmetric(M) and looks_symmetric(K) and (is_diagonal(D) or not is_diagonal(K) or looks_symmetric(D))):
        found = symmetrizing_weights([M, K, D])
        if found is not None and (not looks_symmetric(M) or looks_symmetric(sps.diags(found) @ M)):
            weights = found
    scale = power_of_two(np.abs(weights * sizes) ** -0.5)
    return paired.then(signed).then(Change.scaling(weights * scale, scale))
