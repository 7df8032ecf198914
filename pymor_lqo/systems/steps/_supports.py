"""Supports and ties by Lagrange multipliers. As constraints on positions they have index 3, so they are solved for.

Each constraint gives one position, its derivative gives that velocity, and one balance of forces gives the multiplier.
"""

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._transformations import Change, entry_counts, occupied
from pymor_lqo.systems._second_order_form import Motions
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._substitutions import eliminated, independent, substituted


def without_supports(system: System) -> System | None:
    if system.is_regular:
        return None
    A, E = system.matrices
    motions, (has_rate, is_dynamic), (_, in_column) = Motions.of(A, E), occupied(E), entry_counts(A)
    massive, massless = motions.where(is_dynamic[motions.velocities]), motions.where(~is_dynamic[motions.velocities])
    # A multiplier acts on the balances of forces of held positions. With these gone, it has one equation of its own.
    has_spare_balances = has_rate.sum() > is_dynamic.sum()
    is_balance = has_rate & ~np.isin(np.arange(system.order), massless.rows) & has_spare_balances
    is_force = _has_only(A.T, is_balance) | _has_only(A.T, ~has_rate) & (in_column == 1)
    # If it was among the displacements of a second-order model, it has a rate, which nothing uses.
    unused = massless.where(is_force[massless.positions] & (in_column[massless.velocities] == 1))
    if len(unused.rows):
        return eliminated(system, unused.rows, unused.velocities)
    if has_spare_balances:
        multipliers = np.flatnonzero(is_force & ~is_dynamic)
        return eliminated(system, *independent(A, _pivots(A.T, multipliers), multipliers)) if len(multipliers) else None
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


def _has_only(matrix: Matrix, is_allowed: np.ndarray) -> np.ndarray:
    """Mark the rows that have entries, and have them only in the allowed columns."""
    return (abs(matrix) @ is_allowed > 0) & (abs(matrix) @ ~is_allowed == 0)


def _pivots(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """Return the column of the largest entry in each of the rows. A tie goes to the column with the fewest entries."""
    entries, (_, in_column) = sps.coo_array(sps.csr_array(matrix)[rows]), entry_counts(sps.csc_array(matrix))
    order = np.lexsort((in_column[entries.col], -np.abs(entries.data), entries.row))
    return entries.col[order][np.searchsorted(entries.row[order], np.arange(len(rows)))]
