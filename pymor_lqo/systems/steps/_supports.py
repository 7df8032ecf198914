"""Supports and ties by Lagrange multipliers. As constraints on positions they have index 3, so they are solved for.

Each constraint gives one position, its derivative gives that velocity, and one balance of forces gives the multiplier.
"""


import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._changes import Change, occupied
from pymor_lqo.systems._descriptor import Descriptor, independent
from pymor_lqo.systems._structure import Motions


def without_supports(equations: Descriptor) -> Descriptor | None:
    if equations.is_regular:
        return None
    A, E, n = equations.A, equations.E, equations.order
    motions, (has_rate, is_dynamic) = Motions.of(A, E), occupied(E)
    if has_rate.sum() > is_dynamic.sum():  # held positions have gone, and their balances of forces are left
        return _without_multipliers(equations, motions)
    massive = motions.where(is_dynamic[motions.velocities])
    others = abs(A) @ (~np.isin(np.arange(n), massive.positions)).astype(float)
    constraints = np.flatnonzero(~has_rate & occupied(A)[0] & (others == 0))
    if not 0 < len(constraints) < len(massive.rows):
        return None
    return _without_held_positions(equations, massive, constraints)


def _without_held_positions(equations: Descriptor, motions: Motions, constraints: np.ndarray) -> Descriptor:
    n, A = equations.order, equations.A
    rows, held = independent(A, constraints, _pivots(sps.csr_array(A)[constraints], np.diff(A.indptr)))
    number = np.zeros(n, int)
    number[motions.positions] = np.arange(len(motions.rows))
    own = motions.where(number[held])
    # The equation of each held position makes way for the derivative of its constraint.
    rates = Change.picking(n, motions.rows, motions.positions, 1 / motions.e)
    derivatives = rates.tests @ rates.states.T @ sps.csr_array(A)[rows].T
    rest = np.setdiff1d(np.arange(n), own.rows)
    tests = sps.csc_array(sps.hstack([Change.picking(n, rest, rest).tests, derivatives], 'csc'))
    combined = equations.substituted(Change(tests, sps.csc_array(sps.eye(n, format='csc'))))
    free = combined.eliminated(np.searchsorted(rest, rows), held)
    velocities = np.searchsorted(np.setdiff1d(np.arange(n), held), own.velocities)
    return free.eliminated(np.arange(free.order - len(held), free.order), velocities)


def _without_multipliers(equations: Descriptor, motions: Motions) -> Descriptor | None:
    """First their rates, which they have if they were among the displacements of a second-order model."""
    A, (has_rate, is_dynamic) = equations.A, occupied(equations.E)
    is_force = has_rate & ~np.isin(np.arange(equations.order), motions.where(~is_dynamic[motions.velocities]).rows)
    only_forces = occupied(A)[1] & (abs(A).T @ (~is_force).astype(float) == 0)
    is_unused = ~is_dynamic & (np.diff(A.indptr) == 1)
    idle_rates = motions.where(only_forces[motions.positions] & is_unused[motions.velocities])
    if len(idle_rates.rows):
        return equations.eliminated(idle_rates.rows, idle_rates.velocities)
    multipliers = np.flatnonzero(only_forces & ~is_dynamic)
    if not len(multipliers):
        return None
    balances = _pivots(sps.csr_array(A[:, multipliers].T), np.bincount(A.indices, minlength=equations.order))
    return equations.eliminated(*independent(A, balances, multipliers))


def _pivots(rows: Matrix, counts: np.ndarray) -> np.ndarray:
    """For each row, the column of its largest entry; among equal ones, that with the least count."""
    entries = sps.coo_array(rows)
    order = np.lexsort((counts[entries.col], -np.abs(entries.data), entries.row))
    return np.asarray(entries.col[order][np.searchsorted(entries.row[order], np.arange(rows.shape[0]))])
