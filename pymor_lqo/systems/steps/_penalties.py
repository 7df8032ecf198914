"""The states that a finite element code holds in place, or prescribes, by a huge number on the diagonal.

They follow their neighbours statically, so what is left out is of second order in 1 / penalty.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._transformations import Change, occupied
from pymor_lqo.systems._polynomials import Polynomial
from pymor_lqo.systems._port_sizes import Ports
from pymor_lqo.systems._second_order_form import SecondOrderForm
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._substitutions import eliminated, substituted

# Arithmetic: a state that is a million times faster than all others lags by no more than the 1e-6 that a simulation
# promises.
PENALTY_GAP = 1e6
# Trade-off: an input or an output that is this many times stronger on a held state than elsewhere acts through the
# penalty.
_THROUGH_PENALTY = 1e4


def without_penalties(system: System) -> System | None:
    if not system.is_scaled:
        return None
    if system.structure is not None:
        return _of_structure(system, system.structure)
    A, E = system.matrices
    if (held := _held(-A, E.diagonal(), Ports.of(system).linear, system.fastest)) is None:
        return None
    system = _holding(system, np.min(-A.diagonal()[held] / E.diagonal()[held]) / PENALTY_GAP)
    change, flexibility = _condensation(-A, held)
    following = [flexibility @ _through_penalty(B, held) for B in system.forces]
    return _without_held(system, change, following, held)


def _of_structure(system: System, structure: SecondOrderForm) -> System | None:
    M, D, K, speeds, n = structure.M, structure.D, structure.K, structure.speeds, len(structure.speeds)
    masses, springs = M.diagonal(), K.diagonal()
    # A node without mass on a stiff spring relaxes at the rate K / D, so it counts like one with that frequency.
    relaxes = (masses == 0) & (springs > PENALTY_GAP * _pull(K))
    masses[relaxes] = D.diagonal()[relaxes] ** 2 / springs[relaxes]
    if (held := _held(K, masses, Ports.of(system).linear[:n] * speeds, system.fastest**2)) is None:
        return None
    system = _holding(system, np.sqrt(np.min(springs[held] / masses[held]) / PENALTY_GAP))
    forces = [_through_penalty(B[n:], held) for B in system.forces]
    is_damped = D.diagonal() > PENALTY_GAP * np.maximum(_pull(D), speeds[~held].max() * M.diagonal())
    if len(lagging := n + np.flatnonzero(np.hstack(forces).any(axis=1) & is_damped)):
        # With the penalty in D too, the position lags behind the input. Its balance of forces gives its velocity.
        A, E = system.matrices
        massless = sps.diags(~np.isin(np.arange(2 * n), lagging) * 1.0) @ E
        return eliminated(system.with_matrices(A, massless, system.forces), lagging, lagging)
    change, flexibility = _condensation(K, held)
    free = sps.eye(n, format='csc')[:, np.flatnonzero(~held)]
    tests = sps.block_diag([free, change.tests], 'csc')
    # The velocity of a node without mass or damping may need u', which must not reach the held ones.
    velocities = change.states @ sps.diags(((M.diagonal() != 0) | (D.diagonal() != 0))[~held] * 1.0)
    velocities = free + sps.diags(held * 1.0) @ velocities
    states = sps.block_diag([sps.diags(speeds) @ change.states @ sps.diags(1 / speeds[~held]), velocities], 'csc')
    following = structure.motion([flexibility @ F for F in forces])
    return _without_held(system, Change(sps.csc_array(tests), sps.csc_array(states)), following, np.r_[held, held])


def _without_held(system: System, change: Change, following: Polynomial, held: np.ndarray) -> System:
    """Substitute for the held states.

    That would give a neighbour without mass a tiny one, and a constraint, such as that of a flow, a tiny compliance.
    Both are left out, since they would bring back the fast poles.
    """
    A, E = system.matrices
    has_rate, is_dynamic = occupied(E)
    constraints, multipliers = (
        (~own & (X @ ~other == 0) & (X @ ~held > 0))[~held]
        for X, own, other in ((abs(A), has_rate, is_dynamic), (abs(A).T, is_dynamic, has_rate)))
    system = substituted(system, change, following, is_static=held)
    A, E = system.matrices
    A = sps.csc_array(A - _block(A, constraints, multipliers))
    return system.with_matrices(A, _block(E, has_rate[~held], is_dynamic[~held]), system.forces)


def _block(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """Return the matrix with zeros outside the marked rows and columns."""
    return sps.csc_array(sps.diags(rows * 1.0) @ matrix @ sps.diags(columns * 1.0))


def _holding(system: System, rate: float) -> System:
    return replace(system, holds_up_to=min(system.holds_up_to, float(rate)))


def _pull(stiffness: Matrix) -> np.ndarray:
    coupling = abs(stiffness - sps.diags(stiffness.diagonal()))
    return np.maximum(np.ravel(coupling.sum(axis=0)), np.ravel(coupling.sum(axis=1)))


def _held(stiffness: Matrix, masses: np.ndarray, seen: np.ndarray, rate: float) -> np.ndarray | None:
    springs = stiffness.diagonal()
    rates = np.divide(springs, masses, out=np.zeros(len(masses)), where=masses > 0)
    if not rates.max() > PENALTY_GAP * max(rates.min(), rate):
        return None
    ladder, pull = np.sort(np.maximum(rates, rate)), _pull(stiffness)
    for gap in np.flatnonzero((ladder[1:] > PENALTY_GAP * ladder[:-1]) & (ladder[:-1] > 0)):
        held: np.ndarray = rates > ladder[gap]
        # A fast state with strong couplings is stiff physics, and one without any may be an ordinary mode.
        is_weakly_coupled = (PENALTY_GAP * pull[held] < springs[held]).all() and pull[held].any()
        if is_weakly_coupled and seen[held].max() <= _THROUGH_PENALTY * (seen[~held].max() or np.inf):
            return held
    return None


def _condensation(stiffness: Matrix, held: np.ndarray) -> tuple[Change, Matrix]:
    """The change to the free states, and the matrix that takes a force on the held ones to their values."""
    springs = stiffness.diagonal()
    coupling = sps.csr_array(stiffness - sps.diags(springs))
    free = sps.eye(len(held), format='csc')[:, np.flatnonzero(~held)]
    flexibility = sps.diags(held / np.where(held, springs, 1))
    tests, states = (sps.csc_array(free - flexibility @ X @ free) for X in (coupling.T, coupling))
    return Change(tests, states), flexibility


def _through_penalty(B: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The inputs that prescribe held states. An ordinary force on a support does not move it."""
    is_loud = np.abs(B[held]).max(axis=0) > _THROUGH_PENALTY * np.abs(B[~held]).max(axis=0)
    return np.where(held[:, None] & is_loud, B, 0)
