"""All poles of a model, each accurate against its own size.

The eigenvalues of one matrix are accurate only against the largest. So the fastest poles come from E⁻¹A of the scaled
system, and slower ones from (σE − A)⁻¹E, for shifts σ that go down the time scales.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray
from scipy.sparse.csgraph import connected_components

from pymor_lqo.core._arithmetic import EPS, HALF_DIGITS, LEFT_OVER
from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._operators import as_sparse, has_matrix, sparse_plus_low_rank
from pymor_lqo.core._runtime import warn
from pymor_lqo.core._threads import threads_for
from pymor_lqo.linalg.full._constrained import ConstrainedPair
from pymor_lqo.linalg.full._graphs import graph_of
from pymor_lqo.linalg.full._scaling import symmetrizing_weights, typical_rate, typical_square
from pymor_lqo.systems._dense_form import unit_basis
from pymor_lqo.systems._preparation import prepare
from pymor_lqo.systems._second_order_form import SecondOrderForm, has_second_order_layout
from pymor_lqo.systems._system import Solvers, System
from pymor_lqo.systems.steps._singular_mass import ADDED_MASS

# Trade-off: within this factor of a shift, even the nearly double poles of a structure keep ten digits.
_POLE_RATIO_PER_SHIFT = 1e3
_MOST_SHIFTS = 12  # Trade-off: twelve shifts span more time scales than any penalty, and leave only poles at zero.
_CERTAIN = 1e-3  # The manual promises a warning if rounding moves a pole by a larger share of its size.


def poles_of(given: System, is_asked_for: bool = True) -> np.ndarray:
    """Return all poles. One that rounding alone has moved into the right half-plane is put on the imaginary axis.

    Poles that only serve a check lack those of the states that no input reaches, and come without a warning.
    """
    system = prepare(replace(given, solvers=Solvers()), 0.0, math.inf, keep_idle=is_asked_for)
    floor, labels = 8 * _rounding(given, system), _irreducible_parts(system)
    order = np.argsort(labels, kind='stable')
    parts = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    may_scatter = system.structure is None and not system.geometry.symmetric
    with threads_for(system.order**3), np.errstate(all='ignore'):
        if may_scatter and system.pencil.has_matrices and not system.has_added_mass:
            system = _symmetrized(system, labels)
        poles = _of_all_scales(system, parts)
        if may_scatter and is_asked_for:
            _warn_of_scatter(poles, _of_all_scales(system, [part[::-1] for part in parts]))
    is_doubtful = (poles.real > 0) & ((poles.real <= LEFT_OVER * np.abs(poles)) | (np.abs(poles) <= floor))
    return np.where(is_doubtful, 1j * poles.imag, poles)


def _warn_of_scatter(poles: np.ndarray, others: np.ndarray) -> None:
    """Compare with the poles of the states in reverse order. A double pole at zero splits, and so is left out."""
    away_from_zero = poles[np.abs(poles) > _POLE_RATIO_PER_SHIFT * HALF_DIGITS * np.median(np.abs(poles))]
    changes = [np.abs(others - pole).min() / abs(pole) for pole in away_from_zero]
    if count := np.count_nonzero(np.greater(changes, _CERTAIN)):
        warn(f'{count} of the poles are so sensitive that rounding moves them, by up to {max(changes):.0e} of their '
             'size, as it does in a strong flow. Responses do not suffer from that, so judge the model by those.')


def _rounding(given: System, system: System) -> float:
    """About how far the last digits of the matrices move a pole at zero. That of a rigid body is double, and splits."""
    if system.structure:
        return math.sqrt(system.structure.rounding)
    parts, n = sparse_plus_low_rank(given.A), given.order // 2
    if parts and has_matrix(given.E) and has_second_order_layout(parts.sparse, E := as_sparse(given.E)):
        return math.sqrt(EPS * typical_square(E[n:, n:], parts.sparse[n:, :n] @ sps.diags(parts.sparse.diagonal(n))))
    return 2 * EPS * typical_rate(*system.matrices) if system.pencil.has_matrices else system.pencil.rounding


def _symmetrized(system: System, labels: np.ndarray) -> System:
    """Scale the states of a flow so that A is as symmetric as it can be. Else rounding scatters its poles widely.

    These scales rise exponentially along the flow. Only their logarithms are formed, since they would overflow.
    Couplings between parts with different `labels` move no pole and might overflow too, so they are dropped.
    """
    if (roots := symmetrizing_weights([abs(system.matrices[0]).power(1 / 64)])) is None:
        return system

    def scaled(matrix: Matrix, logs: np.ndarray) -> Matrix:
        X = sps.coo_array(matrix)
        factors = np.where(labels[X.row] == labels[X.col], np.exp(logs[X.row] - logs[X.col]), 0)
        return sps.csc_array((X.data * factors, (X.row, X.col)), X.shape)

    A, E = (scaled(X, 32 * np.log(roots)) for X in system.matrices)
    is_better = np.linalg.norm(A.data) < np.linalg.norm(scaled(system.matrices[0], 0 * roots).data)
    return system.with_matrices(A, E, system.forces) if is_better and np.isfinite(E.data).all() else system


def _of_all_scales(system: System, parts: list[np.ndarray]) -> np.ndarray:
    basis, shift = unit_basis(system.pencil), math.inf
    found: list[np.ndarray] = []
    count = 0
    for attempt in range(_MOST_SHIFTS):
        try:
            poles, is_spurious = _near(system, basis, parts, shift)
        except InversionError:  # The shift is within rounding of a pole at zero.
            break
        order = np.argsort(-np.abs(poles), kind='stable')[count:]
        poles, is_spurious = poles[order], is_spurious[order]
        resolved = _resolved(np.abs(poles), shift) if attempt + 1 < _MOST_SHIFTS else len(poles)
        found.append(poles[:resolved][~is_spurious[:resolved]])
        count, rest = count + resolved, poles[resolved:]
        if not len(rest) or not rest.any():
            break
        shift = 0.731 * abs(rest[0])  # The factor keeps it off an unstable pole.
    return np.concatenate([*found, rest])


def _resolved(sizes: np.ndarray, shift: float) -> int:
    """How many of the largest poles to take. The cut lies in a gap, so that no pole is taken twice."""
    reach = (sizes[0] if math.isinf(shift) else shift) / _POLE_RATIO_PER_SHIFT
    if sizes[-1] >= reach:
        return len(sizes)
    candidates = np.flatnonzero((sizes[:-1] >= reach) & (sizes[1:] < 10 * reach))
    return int(candidates[np.argmax(sizes[candidates] / sizes[candidates + 1])]) + 1 if len(candidates) else 0


def _irreducible_parts(system: System) -> np.ndarray:
    """Label each state with its diagonal block of the block triangular form.

    Equal parts in series have a multiple pole, which rounding would split widely if they were taken together.
    """
    if not system.pencil.has_matrices:
        return np.zeros(system.pencil.dimension, int)
    A, E = system.matrices
    _, labels = connected_components(graph_of(abs(A) + abs(E)), connection='strong')
    return labels


def _near(system: System, basis: VectorArray, parts: list[np.ndarray], shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Return all poles, of which those near the shift are accurate, and which of them the model does not have."""
    pencil = system.pencil
    if math.isinf(shift):
        image = pencil.solve_mass(system.A.apply(basis))
    else:
        image = pencil.inverse(shift)(system.E.apply(basis), False)
    matrix = basis.inner(image) if pencil.is_constrained else image.to_numpy()
    needs_shapes = system.structure is not None or system.has_added_mass
    values, shapes = np.zeros(len(matrix), complex), np.zeros(matrix.shape if needs_shapes else 0, complex)
    for part in parts:
        block = np.ix_(part, part)
        if needs_shapes:
            values[part], shapes[block] = spla.eig(matrix[block])
        else:
            values[part] = spla.eigvals(matrix[block])
    poles = values if math.isinf(shift) else shift - 1 / values
    if system.structure is not None:
        poles = _with_light_damping(system.structure, poles, shapes)
    if not system.has_added_mass:
        return poles, np.zeros(len(poles), bool)
    return poles, _is_massless(system, basis.lincomb(shapes).to_numpy() if pencil.is_constrained else shapes)


def _with_light_damping(structure: SecondOrderForm, poles: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """A real part that rounding hides beside the frequency is −vᴴ D v / (2 vᴴ M v), for the velocities v."""
    chosen = np.flatnonzero(np.abs(poles.real) < LEFT_OVER * np.abs(poles))
    v, poles = shapes[len(structure.speeds):, chosen], poles.copy()
    damping, mass = (np.sum(v.conj() * forces, axis=0).real for forces in (structure.damping(v), structure.M @ v))
    poles.real[chosen] = -damping / (2 * mass)
    return poles


def _is_massless(system: System, shapes: np.ndarray) -> np.ndarray:
    """Which motions have no inertia but that of the mass that was added to make E regular."""
    pair = system.pencil.pair
    E = pair.mass if isinstance(pair, ConstrainedPair) else as_sparse(system.E)
    inertia = np.sum(shapes.conj() * (E @ shapes), axis=0).real
    return inertia < 100 * ADDED_MASS * (E.diagonal() @ np.abs(shapes) ** 2)
