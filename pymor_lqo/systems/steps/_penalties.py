"""The states that a finite element code holds in place, or prescribes, by a huge number on the diagonal.

They follow their neighbours statically, so what is left out is of second order in 1 / penalty.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._changes import Change, cleaned
from pymor_lqo.systems._descriptor import Descriptor
from pymor_lqo.systems._structure import Structure

_GAP = 1e6  # how much faster than all others, and than the interval, a held state is
_LOUD = 1e4  # an input or an output this much stronger there than elsewhere acts through the penalty


def without_penalties(equations: Descriptor) -> Descriptor | None:
    if not equations.is_scaled:
        return None
    if equations.structure is not None:
        return _of_structure(equations, equations.structure)
    if (held := _held(-equations.A, equations.E, equations.ports.linear, equations.rate)) is None:
        return None
    change, flexibility = _condensation(-equations.A, held)
    following = [flexibility @ _through_penalty(B, held) for B in equations.B]
    return equations.substituted(change, following, static=held)


def _of_structure(equations: Descriptor, structure: Structure) -> Descriptor | None:
    n, speeds = len(structure.speeds), structure.speeds
    if (held := _held(structure.K, structure.M, equations.ports.linear[:n] * speeds, equations.rate**2)) is None:
        return None
    forces = [_through_penalty(B[n:], held) for B in equations.B]
    is_damped = _GAP * _pull(structure.D) < structure.D.diagonal()
    is_large = structure.D.diagonal() > _GAP * speeds[~held].max() * structure.M.diagonal()
    if len(lagging := n + np.flatnonzero(np.hstack(forces).any(axis=1) & is_damped & is_large)):
        # With the penalty in D too, the position lags behind the input. Its balance of forces gives its velocity.
        keeps_mass = sps.diags(~np.isin(np.arange(2 * n), lagging) * 1.0, format='csc')
        E = cleaned(Change(sps.csc_array(keeps_mass), sps.csc_array(sps.eye(2 * n, format='csc'))), equations.E)
        pivots = np.abs(structure.D[lagging - n][:, lagging - n]).sum(axis=1) <= 2 * structure.D.diagonal()[lagging - n]
        return replace(equations, E=E).eliminated(lagging[pivots], lagging[pivots])
    change, flexibility = _condensation(structure.K, held)
    free = Change.picking(n, np.flatnonzero(~held), np.flatnonzero(~held)).tests
    tests = sps.block_diag([free, change.tests], 'csc')
    states = sps.block_diag([sps.diags(speeds) @ change.states @ sps.diags(1 / speeds[~held]), change.states], 'csc')
    moved, none = [flexibility @ F for F in forces], [0 * forces[0]]
    following = [np.vstack([speeds[:, None] * q, v]) for q, v in zip(moved + none, none + moved, strict=True)]
    both = Change(sps.csc_array(tests), sps.csc_array(states))
    return equations.substituted(both, following, static=np.r_[held, held])


def _pull(stiffness: Matrix) -> np.ndarray:
    coupling = abs(stiffness - sps.diags(stiffness.diagonal()))
    return np.maximum(np.ravel(coupling.sum(axis=0)), np.ravel(coupling.sum(axis=1)))


def _held(stiffness: Matrix, mass: Matrix, seen: np.ndarray, rate: float) -> np.ndarray | None:
    springs, masses = stiffness.diagonal(), mass.diagonal()
    rates = np.divide(springs, masses, out=np.zeros(len(masses)), where=masses > 0)
    if not rates.max() > _GAP * max(rates.min(), rate):
        return None
    ladder, pull = np.sort(np.maximum(rates, rate)), _pull(stiffness)
    for gap in np.flatnonzero((ladder[1:] > _GAP * ladder[:-1]) & (ladder[:-1] > 0)):
        held = rates > ladder[gap]
        # A fast state with strong couplings is stiff physics, and one without any may be an ordinary mode.
        is_weakly_coupled = (_GAP * pull[held] < springs[held]).all() and pull[held].any()
        if is_weakly_coupled and seen[held].max() <= _LOUD * (seen[~held].max() or np.inf):
            return np.asarray(held)
    return None


def _condensation(stiffness: Matrix, held: np.ndarray) -> tuple[Change, Matrix]:
    """The change to the free states, and the matrix that takes a force on the held ones to their values."""
    springs, free = stiffness.diagonal(), np.flatnonzero(~held)
    coupling, picked = sps.csr_array(stiffness - sps.diags(springs)), Change.picking(len(held), free, free).states
    flexibility = sps.diags(held / np.where(held, springs, 1))
    return Change(*(sps.csc_array(picked - flexibility @ X @ picked) for X in (coupling.T, coupling))), flexibility


def _through_penalty(B: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The inputs that prescribe held states. An ordinary force on a support does not move it."""
    return np.asarray(B * held[:, None] * (np.abs(B[held]).max(axis=0) > _LOUD * np.abs(B[~held]).max(axis=0)))
