"""Supports and ties by Lagrange multipliers. As constraints on positions they have index 3, so they are solved for.

Each constraint gives one position, its derivative gives that velocity, and one balance of forces gives the multiplier.
"""

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._changes import Change, entry_counts, occupied
from pymor_lqo.systems._structure import Motions
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._substitutions import eliminated, independent, substituted


def without_supports(system: System) -> System | None:
    if system.is_regular:
        return None
    A, E = system.matrices
    motions, (has_rate, is_dynamic) = Motions.of(A, E), occupied(E)
    if has_rate.sum() > is_dynamic.sum():  # held positions have gone, and their balances of forces are left
        return _without_multipliers(system, motions)
    massive = motions.where(is_dynamic[motions.velocities])
    has_only_positions = _has_only(A, np.isin(np.arange(system.order), massive.positions))
    constraints = np.flatnonzero(~has_rate & has_only_positions)
    if not 0 < len(constraints) < len(massive.rows):
        return None
    return _without_held_positions(system, massive, constraints)


def _without_held_positions(system: System, motions: Motions, constraints: np.ndarray) -> System:
    (A, _), n = system.matrices, system.order
    rows, held = independent(A, constraints, _pivots(A, constraints))
    number = np.zeros(n, int)
    number[motions.positions] = np.arange(len(motions.rows))
    own = motions.where(number[held])
    # The equation of each held position makes way for the derivative of its constraint.
    rates = Change.picking(n, motions.rows, motions.positions, 1 / motions.e)
    derivatives = rates.tests @ rates.states.T @ sps.csr_array(A)[rows].T
    rest, identity = np.setdiff1d(np.arange(n), own.rows), sps.csc_array(sps.eye(n, format='csc'))
    combined = substituted(system, Change(sps.csc_array(sps.hstack([identity[:, rest], derivatives])), identity))
    free = eliminated(combined, np.searchsorted(rest, rows), held)
    velocities = np.searchsorted(np.setdiff1d(np.arange(n), held), own.velocities)
    return eliminated(free, np.arange(free.order - len(held), free.order), velocities)


def _without_multipliers(system: System, motions: Motions) -> System | None:
    """First their rates, which they have if they were among the displacements of a second-order model."""
    A, E = system.matrices
    (has_rate, is_dynamic), (_, in_column) = occupied(E), entry_counts(A)
    massless = motions.where(~is_dynamic[motions.velocities])
    is_balance = has_rate & ~np.isin(np.arange(system.order), massless.rows)
    is_force = _has_only(A.T, is_balance)
    idle_rates = massless.where(is_force[massless.positions] & (in_column[massless.velocities] == 1))
    if len(idle_rates.rows):
        return eliminated(system, idle_rates.rows, idle_rates.velocities)
    multipliers = np.flatnonzero(is_force & ~is_dynamic)
    if not len(multipliers):
        return None
    return eliminated(system, *independent(A, _pivots(A.T, multipliers), multipliers))


def _has_only(matrix: Matrix, is_allowed: np.ndarray) -> np.ndarray:
    """For each row, whether it has entries, and all of them in the allowed columns."""
    return np.asarray((abs(matrix) @ is_allowed > 0) & (abs(matrix) @ ~is_allowed == 0))


def _pivots(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """For each of the rows, the column of its largest entry; among equal ones, that with the fewest entries."""
    entries, (_, in_column) = sps.coo_array(sps.csr_array(matrix)[rows]), entry_counts(sps.csc_array(matrix))
    order = np.lexsort((in_column[entries.col], -np.abs(entries.data), entries.row))
    return np.asarray(entries.col[order][np.searchsorted(entries.row[order], np.arange(len(rows)))])
