"""A mass matrix that is singular as a whole, as reduced integration makes it.

Its null space is dense, so it is never formed. The part of the state that follows the input there at once is taken out
first. Nothing then excites the null space, and a mass at the level of rounding makes the matrix regular.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import connected_components

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._changes import Change, looks_definite
from pymor_lqo.linalg.full._factorization import Factorization
from pymor_lqo.linalg.full._lu import is_regular
from pymor_lqo.systems._descriptor import Descriptor, Polynomial, plus
from pymor_lqo.systems._structure import Structure

_SMALL_PART = 500  # coupled states of a first-order model whose null space is better found exactly
_ADDED = 1e-11  # times the diagonal: above the rounding of an export with 14 digits
_MASSLESS = 1e-9  # the share of its diagonal's mass below which a motion follows the force at once
_SWEEPS = 4
_CORRECTIONS = 3  # for what the rounding of the mass lets the sweeps lose


def with_regular_mass(equations: Descriptor) -> Descriptor | None:
    if equations.is_regular or not equations.is_scaled:
        return None
    structure = equations.structure
    mass = equations.E if structure is None else structure.M
    massive = np.flatnonzero(mass.diagonal())
    block = sps.csc_array(mass[massive][:, massive])
    if not len(massive) or block.nnz < mass.nnz or not looks_definite(block):
        return None
    if structure is None and np.bincount(connected_components(block, directed=False)[1]).max() <= _SMALL_PART:
        return None
    if is_regular(block):
        return replace(equations, is_regular=True) if len(massive) == mass.shape[0] else None
    added = sps.csc_array(mass + _ADDED * sps.diags(mass.diagonal()))
    if structure is None:
        following: Polynomial = [_massless_response(mass, -equations.A, B, massive) for B in equations.B]
        regular = replace(equations, E=added)
    else:
        is_damped = _damps_null_space(structure, massive)
        following = _of_structure(equations, structure, massive, is_damped)
        decay = 0 if is_damped else np.median(structure.D.diagonal()[massive] / block.diagonal())  # as for all mass
        structure = replace(structure, M=added, D=sps.csc_array(structure.D + decay * (added - mass)))
        A, E = structure.first_order()
        regular = replace(equations, A=A, E=E, structure=structure)
    # In the equations for the rates of positions, E is not singular, and so it keeps its terms.
    has_no_mass = np.arange(equations.order) >= equations.order - mass.shape[0]
    massless = replace(equations, E=sps.csc_array(sps.diags(~has_no_mass * 1.0) @ equations.E))
    ones = np.ones(equations.order)
    driven = massless.substituted(Change.scaling(ones, ones), following)
    return replace(regular, B=driven.B, ports=driven.ports, following=driven.following, is_condensed=True,
                   is_regular=len(massive) == mass.shape[0])


def _damps_null_space(structure: Structure, massive: np.ndarray) -> bool:
    force = np.random.default_rng(0).standard_normal((len(structure.speeds), 1))
    probe, D = _massless_response(structure.M, structure.K, force, massive), structure.D
    return bool(np.linalg.norm(D @ probe) > 1e-4 * np.linalg.norm(D.diagonal()[:, None] * probe))


def _of_structure(equations: Descriptor, structure: Structure, massive: np.ndarray, is_damped: bool) -> Polynomial:
    """With damping on the null space, its velocities follow the force. Without, its positions do."""
    M, D, K, n = structure.M, structure.D, structure.K, len(structure.speeds)
    following: Polynomial = []
    for degree, B in enumerate(equations.B):
        moved, zero = _massless_response(M, D if is_damped else K, B[n:], massive), 0 * B[n:]
        terms = [np.vstack([zero, moved])]
        if not is_damped:
            terms.insert(0, np.vstack([structure.speeds[:, None] * moved, zero]))
        following = plus(following, [0 * B] * degree + terms)
    return following


def _massless_response(mass: Matrix, stiffness: Matrix, forces: np.ndarray, massive: np.ndarray) -> np.ndarray:
    """Z (Zᵀ K Z)⁻¹ Zᵀ f for the null space Z, as the limit of (K + σM)⁻¹ f. Each sweep damps what has a mass."""
    M, K = (sps.csc_array(X[massive][:, massive]) for X in (mass, stiffness))
    shift = np.median(np.abs(K.diagonal()) / M.diagonal()) / _MASSLESS
    factors = Factorization(sps.csc_array(K + shift * M))
    first, moved = factors.solve(forces[massive]), np.zeros_like(forces[massive])
    for _ in range(_CORRECTIONS):
        correction = factors.solve(forces[massive] - K @ moved)
        for _ in range(_SWEEPS):
            correction = factors.solve(K @ correction)
        moved += correction
    # A force on what has a mass leaves only rounding here, which is far below its static response.
    static = np.abs(forces[massive] / np.maximum(np.abs(K.diagonal()), 1e-300)[:, None]).max(axis=0)
    response = np.zeros_like(forces)
    response[massive] = moved * (np.abs(first).max(axis=0) > 1e2 * _MASSLESS * static)
    return response
