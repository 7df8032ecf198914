"""Finding M q'' + D q' + K q in a first-order system, whatever the order, signs and units of states and equations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import EPS, Matrix, is_symmetric, symmetric_part
from pymor_lqo.linalg.full._scaling import power_of_two, symmetrizing_weights
from pymor_lqo.systems._changes import Change, Ports, is_diagonal, looks_symmetric, occupied, symmetrized
from pymor_lqo.systems._penalties import without_penalties
from pymor_lqo.systems._units import paired_rows, part_scales

_PROPORTIONAL = 1e-11  # how closely αM + βK must give D


@dataclass(frozen=True, eq=False)
class Structure:
    """M v' = −K q − D v with q' = v. The first-order state is (`speeds` · q, v), whose halves are alike in size."""

    M: Matrix
    D: Matrix
    K: Matrix
    speeds: np.ndarray

    def first_order(self) -> tuple[Matrix, Matrix]:
        """A and E."""
        to_q = sps.diags(1 / self.speeds)
        return (_blocks([[None, sps.diags(self.speeds)], [-self.K @ to_q, -self.D]]),
                _blocks([[sps.eye(len(self.speeds)), None], [None, self.M]]))

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether M and K are. D may be gyroscopic."""
        return is_symmetric(self.M, 0) and is_symmetric(self.K, 0)

    @cached_property
    def rounding(self) -> float:
        """About how far the rounding of K moves the square of a frequency."""
        masses = self.M.diagonal()
        return EPS * float(np.median(np.abs(self.K.diagonal()[masses > 0]) / masses[masses > 0]))

    def potential(self, rate: float) -> Matrix:
        """The energy of the first half of the state. A term with M keeps it definite for rigid-body motion."""
        to_q = sps.diags(1 / self.speeds)
        return sps.csc_array(to_q @ (symmetric_part(self.K) + (rate**2 + 20 * self.rounding) * self.M) @ to_q)

    @cached_property
    def is_modal(self) -> bool:
        """Whether the undamped modes decouple D too."""
        if all(map(is_diagonal, (self.M, self.D, self.K))):
            return True
        x = np.random.default_rng(0).standard_normal(len(self.speeds))
        images, target = np.column_stack([self.M @ x, self.K @ x]), self.D @ x
        images /= np.maximum(np.linalg.norm(images, axis=0), 1e-300)
        misfit = target - images @ np.linalg.lstsq(images, target, rcond=None)[0]
        return bool(np.linalg.norm(misfit) <= _PROPORTIONAL * np.linalg.norm(target))


def _blocks(blocks: list[list[Matrix]]) -> Matrix:
    shape = blocks[1][1].shape
    matrix = sps.csc_array(sps.bmat([[sps.csc_array(shape if X is None else X) for X in row] for row in blocks], 'csc'))
    matrix.eliminate_zeros()
    return matrix


def find_structure(A: Matrix, E: Matrix, ports: Ports, rate: float) -> tuple[Structure, Change] | None:
    """The structure, and the change to its first-order form."""
    if (halves := _halves(A, E, ports)) is None:
        return None
    positions, velocities = halves
    M, D, K = velocities(E), -velocities(A), -Change(velocities.tests, positions.states)(A)
    if (change := _natural_units(M, D, K)) is None:
        return None
    M, D, K = (symmetrized(change(X)) for X in (M, D, K))
    # An input that displaces counts as the force that would have to undo it, and the outputs see both halves.
    q, v = ports.changed(positions), ports.changed(velocities)
    speed = np.sqrt(np.abs(K.diagonal()) / np.where(M.diagonal() > 0, M.diagonal(), np.inf) + rate**2)
    speed[speed == 0] = speed.max() or 1.0
    ports = Ports(v.driven, v.linear + q.linear / speed, v.quadratic + q.quadratic / speed).changed(change)
    ports = Ports(ports.driven + speed * q.driven / change.states.diagonal(), ports.linear, ports.quadratic)
    kept = Change.scaling(1 / change.states.diagonal(), change.states.diagonal())  # for the equations q' = v
    if (found := without_penalties(K, M, ports, rate**2)) is not None and not found.drives:
        M, D, K = (symmetrized(found.change(X)) for X in (M, D, K))
        change, ports, speed = change.then(found.change), ports.changed(found.change), speed[found.free]
        kept = kept.then(Change.picking(len(found.free), *[np.flatnonzero(found.free)] * 2))
    if (scales := part_scales([K, M, D], ports)) is not None:
        change, kept = (X.then(Change.scaling(1 / scales, scales)) for X in (change, kept))
    speeds = power_of_two(speed)
    tests = [positions.tests @ kept.tests @ sps.diags(speeds), velocities.tests @ change.tests]
    states = [positions.states @ change.states @ sps.diags(1 / speeds), velocities.states @ change.states]
    return Structure(M, D, K, speeds), Change(*(sps.csc_array(sps.hstack(X, 'csc')) for X in (tests, states)))


def _halves(A: Matrix, E: Matrix, ports: Ports) -> tuple[Change, Change] | None:
    """The equations q' = v with the positions, and the other equations with the velocities."""
    n, odd = divmod(A.shape[0], 2)
    single = (np.bincount(A.indices, minlength=2 * n + odd) == 1) & (np.bincount(E.indices, minlength=2 * n + odd) == 1)
    if odd or single.sum() < n:
        return None
    rows = np.flatnonzero(single)
    left, right = (sps.csr_array(X[rows]) for X in (E, A))
    q, v = left.indices, right.indices
    usable = (q != v) & (np.diff(E.indptr)[q] == 1)
    # An undamped mode has two such equations, and either would do. Take the one without an input.
    partner = np.full(2 * n, -1)
    partner[q[usable]] = np.flatnonzero(usable)
    other = partner[v]
    rank = np.argsort(np.argsort(ports.driven[rows] > 0, kind='stable'))
    usable &= ~((other >= 0) & (v[other] == q) & (rank[other] < rank))
    rows, q, v = rows[usable], q[usable], v[usable]
    if len(rows) != n or len(np.union1d(q, v)) != 2 * n:
        return None
    e, a = left.data[usable], right.data[usable]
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
    paired = Change.picking(n, rows, np.arange(n))
    masses, springs = paired(M).diagonal(), paired(K).diagonal()
    if not is_massive.any():
        return None
    # A node without mass is scaled like one of the same stiffness with mass.
    sizes = np.where(is_massive, masses, springs / (np.median(np.abs(springs / np.where(is_massive, masses, 1))
                                                              [is_massive]) or 1.0))
    paired = Change.picking(n, rows, np.arange(n), np.sign(sizes))
    M, D, K = map(paired, (M, D, K))
    weights = np.ones(n)
    if not (looks_symmetric(M) and looks_symmetric(K) and (is_diagonal(D) or not is_diagonal(K) or looks_symmetric(D))):
        found = symmetrizing_weights([M, K, D])
        if found is not None and (not looks_symmetric(M) or looks_symmetric(sps.diags(found) @ M)):
            weights = found
    scale = power_of_two(np.abs(weights * sizes) ** -0.5)
    return paired.then(Change.scaling(weights * scale, scale))
