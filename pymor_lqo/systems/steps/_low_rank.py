"""Closing the loop of a term left · rightᵀ of low rank in A, whose signals w = rightᵀ z have been the last inputs."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.linalg.full._transformations import from_blocks
from pymor_lqo.systems._polynomials import Substitution, plus
from pymor_lqo.systems._system import System


def with_dampers(system: System, right: np.ndarray) -> System | None:
    """The structure with the term as part of its damping, if it takes only velocities and gives only forces."""
    structure, (states, *rates), k = system.structure, system.substitution.states, right.shape[1]
    if structure is None or not (structure.is_symmetric and system.is_regular) or rates or (
            structure.K.diagonal() < 0).any():
        return None
    n, B = len(structure.speeds), system.B.to_numpy()
    left, seen, following = B[:, -k:], states.T @ right, system.substitution.following
    is_fed_through = any(X[:, -k:].any() for X in (*system.B_rates, *following)) or any(
        (np.abs(right.T @ U) > LEFT_OVER * (np.abs(right).T @ np.abs(U))).any() for U in following)
    if left[:n].any() or seen[:n].any() or is_fed_through:
        return None
    substitution = system.substitution._replace(following=[U[:, :-k] for U in following])
    return replace(system, B=system.B[:-k].copy(), B_rates=[X[:, :-k] for X in system.B_rates],
                   substitution=substitution, structure=replace(structure, dampers=(-left[n:], seen[n:])))


def with_closed_loop(system: System, right: np.ndarray) -> System:
    """Close the loop of any term, by making its signals further algebraic states."""
    (A, E), n, k = system.matrices, system.order, right.shape[1]
    states, tests, following = system.substitution
    following = plus(following, [np.zeros((len(right), len(system.B)))])
    fed = [right.T @ U for U in following]
    # The rows 0 = −w + rightᵀ z and the columns of w, as one polynomial in s that borders A − sE.
    border = plus([from_blocks([[None, B[:, -k:]], [np.zeros((k, n)), None]]) for B in system.forces],
                  [from_blocks([[None, np.zeros((n, k))], [(X.T @ right).T, None]]) for X in states])
    border = plus(border, [sps.block_diag([0 * A, U[:, -k:]]) for U in fed])
    A, minus_E, *higher = plus([sps.block_diag([A, -sps.eye(k)]), sps.block_diag([-E, 0 * sps.eye(k)])], border)
    if higher:
        raise ValueError('The term of low rank in A acts through a support, and so needs second derivatives. Give A as '
                         'one matrix.')
    forces = plus([np.pad(B[:, :-k], ((0, k), (0, 0))) for B in system.forces],
                  [np.pad(U[:, :-k], ((n, 0), (0, 0))) for U in fed])
    x, w = sps.csc_array(sps.eye(n, n + k)), sps.csc_array(sps.eye(k, n + k, n))
    states = plus([X @ x for X in states], [sps.csc_array(U[:, -k:]) @ w for U in following])
    substitution = Substitution(states, tests @ x, [U[:, :-k] for U in following])
    return replace(system.with_matrices(sps.csc_array(A), sps.csc_array(-minus_E), forces), substitution=substitution,
                   structure=None, is_scaled=False, is_regular=False, is_condensed=True)
