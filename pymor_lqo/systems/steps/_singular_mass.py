"""A mass matrix that is singular as a whole, as reduced integration makes it.

Its null space is dense, so it is never formed. The part of the state that follows the input there at once is taken out
first. Nothing then excites the null space, and a mass at the level of rounding makes the matrix regular.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps
import scipy.sparse.linalg as spsla

from pymor_lqo.core._arithmetic import HALF_DIGITS
from pymor_lqo.core._checks import symmetric_part
from pymor_lqo.core._runtime import warn
from pymor_lqo.linalg.full._graphs import uncoupled_parts
from pymor_lqo.linalg.full._lu import is_regular
from pymor_lqo.linalg.full._null_spaces import LARGEST_NULL_BLOCK, NullSpaceSolver
from pymor_lqo.linalg.full._scaling import with_raised_diagonal
from pymor_lqo.linalg.full._transformations import looks_definite
from pymor_lqo.systems._polynomials import Polynomial, plus, times
from pymor_lqo.systems._proportions import proportions
from pymor_lqo.systems._second_order_form import SecondOrderForm
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._substitutions import forces_with

# Trade-off: this multiple of the diagonal lies safely above the rounding of an export with 14 digits.
ADDED_MASS = 1e-11
# Trade-off: a motion in the null space is damped if it feels this share of the diagonal of D, which rounding cannot
# give.
_DAMPED_SHARE = 1e-4


def with_regular_mass(system: System) -> System | None:
    if system.is_regular or not system.is_scaled:
        return None
    (A, E), structure = system.matrices, system.structure
    mass = E if structure is None else structure.M
    massive = np.flatnonzero(mass.diagonal())
    block, is_whole = sps.csc_array(mass[massive][:, massive]), len(massive) == mass.shape[0]
    if not len(massive) or block.nnz < mass.nnz or not looks_definite(block):
        return None
    # An added mass brings poles so fast that only a structure in its modes bears them well.
    stays_structure = structure is not None and structure.is_symmetric and is_whole
    if not stays_structure and np.bincount(uncoupled_parts(block)).max() <= LARGEST_NULL_BLOCK:
        return None
    if is_regular(block):
        return replace(system, is_regular=True) if is_whole else None
    regular = with_raised_diagonal(mass, ADDED_MASS)
    following: Polynomial
    if structure is None:
        following = list(map(NullSpaceSolver(mass, -A).solve, system.forces))
        forces, E = forces_with(system.forces, A, 0 * E, following), regular
    else:
        if stays_structure:
            _warn_unless_determined(structure)
        following, decay = _of_structure(structure, system.forces)
        forces = forces_with(system.forces, *replace(structure, M=0 * mass).first_order(), following)
        structure = replace(structure, M=regular, D=structure.D + decay * (regular - mass))
        A, E = structure.first_order()
        if (velocities := following[0][mass.shape[0]:]).any():
            massless = system.substitution.states[0] @ np.vstack([0 * velocities, velocities])
            system = replace(system, massless_velocities=massless)
    old = system.substitution
    substitution = old._replace(following=plus(old.following, times(old.states, following)))
    return replace(system.with_matrices(A, E, forces), substitution=substitution, structure=structure,
                   is_regular=is_whole, is_condensed=True, has_added_mass=True)


def _warn_unless_determined(structure: SecondOrderForm) -> None:
    """The added mass hides a singular pencil. That does no harm as long as no input or output touches the motion."""
    rate = structure.typical_square**0.5
    if not is_regular(sps.csc_array(structure.K + rate * structure.D + rate**2 * structure.M)):
        warn('Some motion has neither mass, damping nor stiffness, so rounding decides any output that sees it. '
             'Elements with reduced integration, such as C3D20R, need at least two across a bar.')


def _of_structure(structure: SecondOrderForm, forces: Polynomial) -> tuple[Polynomial, float]:
    """Return what follows the force at once: the velocities of damped motions without mass, and the others' positions.

    Return also the damping that the added mass needs, which is then that of all other mass.
    """
    M, D, K, n = structure.M, structure.D, structure.K, len(structure.speeds)
    has_mass = M.diagonal() > 0
    decay = float(np.median(D.diagonal()[has_mass] / M.diagonal()[has_mass]))
    static, force = NullSpaceSolver(M, K), np.random.default_rng(0).standard_normal((n, 1))
    probe = static.solve(force)
    if np.linalg.norm(D @ probe) <= _DAMPED_SHARE * np.linalg.norm(D.diagonal()[:, None] * probe):
        return structure.motion([static.solve(B[n:]) for B in forces]), decay
    if (beta := (proportions(M, K, D) or (0.0, 0.0))[1]) > 0:  # Then D is βK on them, and needs no factors of its own.
        return [np.vstack([0 * B[n:], static.solve(B[n:]) / beta]) for B in forces], 0.0
    # A dashpot damps only few of these motions. The others, which neither M nor D sees, still follow statically.
    static = NullSpaceSolver(sps.csc_array(M + symmetric_part(D) / (decay or structure.typical_square**0.5)), K)
    if np.linalg.norm(static.solve(force)) <= _DAMPED_SHARE * np.linalg.norm(probe):
        damped = NullSpaceSolver(M, D)
        return [np.vstack([0 * B[n:], damped.solve(B[n:])]) for B in forces], 0.0
    positions = [static.solve(B[n:]) for B in forces]
    lag = abs(np.vdot(probe, D @ probe) / np.vdot(probe, K @ probe))
    velocities = _of_dashpots(structure, static, lag, [B[n:] - K @ q for B, q in zip(forces, positions, strict=True)])
    return plus(structure.motion(positions), [np.vstack([0 * v, v]) for v in velocities]), decay


def _of_dashpots(structure: SecondOrderForm, static: NullSpaceSolver, lag: float, forces: Polynomial) -> Polynomial:
    """Solve D v = f for motions without mass, which take the undamped ones along as these follow `static`ally.

    D is singular on them, so D + `lag` K serves as a preconditioner, with a typical ratio of the two.
    """
    D, K = structure.D, structure.K
    stiffened = NullSpaceSolver(structure.M, sps.csc_array(D + lag * K))

    def roughly(f: np.ndarray) -> np.ndarray:
        v = stiffened.solve(f[:, None])
        return np.ravel(v - static.solve(K @ v))

    def solved(f: np.ndarray) -> np.ndarray:
        operator = spsla.LinearOperator(D.shape, lambda v: roughly(D @ v), dtype=float)
        v, _ = spsla.gmres(operator, roughly(f), rtol=HALF_DIGITS, maxiter=3)
        return v

    return [np.apply_along_axis(solved, 0, F) for F in forces]
