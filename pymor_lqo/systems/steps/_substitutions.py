"""What the steps do to a system: they rescale it, substitute for its state, or solve some of its equations."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._transformations import Change, cleaned
from pymor_lqo.systems._polynomials import Polynomial, Substitution, plus, times
from pymor_lqo.systems._second_order_form import SecondOrderForm
from pymor_lqo.systems._system import System


def rescaled(system: System, change: Change, A: Matrix, E: Matrix, structure: SecondOrderForm | None = None) -> System:
    """Put the system into another order and other units, for which the caller has the matrices already."""
    forces = [_tested(change, B) for B in system.forces]
    substitution = system.substitution.then(Substitution([change.states], change.tests))
    return replace(system.with_matrices(A, E, forces), substitution=substitution, structure=structure, is_scaled=True)


def _tested(change: Change, B: np.ndarray) -> np.ndarray:
    """The forces in the new equations, with zeros where the terms cancel."""
    forces = change.tests.T @ B
    return forces * (np.abs(forces) > CANCELLED * (abs(change.tests).T @ np.abs(B)))


def forces_with(forces: Polynomial, A: Matrix, E: Matrix, following: Polynomial) -> list[np.ndarray]:
    """B(s) for the state without its part `following`(s) u, with zeros where the terms cancel."""
    total = plus(forces, times([A, -E], following))
    sizes = plus([abs(B) for B in forces], times([abs(A), abs(E)], [abs(U) for U in following]))
    return [B * (np.abs(B) > CANCELLED * size) for B, size in zip(total, sizes, strict=False)]


def substituted(system: System, change: Change, following: Polynomial = (), rates: Polynomial = (),
                is_static: np.ndarray | None = None) -> System:
    """Put `change.states` x + `following`(s) u + s · `rates`(s) x for the old state. No test may see the last term.

    The equations that are marked as static hardly count, and so bring no derivatives of u.
    """
    A, E = system.matrices
    B, *B_rates = forces_with(system.forces, A, E, following) if following else system.forces
    if is_static is not None:
        B_rates = [X * ~is_static[:, None] for X in B_rates]
    forces = plus([_tested(change, X) for X in (B, *B_rates)], [])
    substitution = system.substitution.then(Substitution([change.states, *rates], change.tests, following))
    return replace(system.with_matrices(cleaned(change, A), cleaned(change, E), forces), substitution=substitution,
                   structure=None, is_scaled=False, is_condensed=True)


def eliminated(system: System, rows: np.ndarray, columns: np.ndarray) -> System:
    """Solve each of the rows for its column, which no other of them has. Only one of the two may have rates."""
    (A, E), n = system.matrices, system.order
    rest = Change.picking(n, np.setdiff1d(np.arange(n), rows), np.setdiff1d(np.arange(n), columns))
    solved = Change.picking(n, rows, columns, -1 / np.ravel(sps.csr_array(A)[rows, columns]))
    inverse = solved.states @ solved.tests.T
    states = sps.csc_array(rest.states + inverse @ A @ rest.states)
    tests = sps.csc_array(rest.tests + inverse.T @ A.T @ rest.tests)
    following = [inverse @ B for B in system.forces]
    return substituted(system, Change(tests, states), following, rates=[-inverse @ E @ rest.states])


def independent(A: Matrix, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose at least one of these pivots, such that no chosen row has an entry in the column of another."""
    block = sps.coo_array(sps.csr_array(A)[rows][:, columns])
    rank = np.random.default_rng(0).permutation(len(rows))  # In their own order, a chain would yield only its first.
    is_beaten = np.zeros(len(rows), bool)
    for one, other in ((block.row, block.col), (block.col, block.row)):
        is_beaten[one[rank[one] > rank[other]]] = True
    return rows[~is_beaten], columns[~is_beaten]
