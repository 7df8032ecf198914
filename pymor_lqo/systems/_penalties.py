"""The states that a finite element code holds in place: by a huge number on the diagonal, or by a row of their own."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix
from pymor_lqo.systems._changes import Change, Ports

_GAP = 1e6  # how much faster than all others, and than the interval, a held state is
_LOUD = 1e4  # an input or an output this much stronger there than elsewhere acts through the penalty


class Penalties(NamedTuple):
    """The change to the `free` states, and whether an input prescribes the others."""

    change: Change
    free: np.ndarray
    drives: bool


def without_penalties(stiffness: Matrix, mass: Matrix, ports: Ports, rate: float) -> Penalties | None:
    """The held states follow their neighbours statically, so what is left out is of second order in 1 / penalty."""
    springs, masses = stiffness.diagonal(), mass.diagonal()
    rates = np.divide(springs, masses, out=np.zeros(len(masses)), where=masses > 0)
    if not rates.max() > _GAP * max(rates.min(), rate):
        return None
    ladder = np.sort(np.maximum(rates, rate))
    gaps = np.flatnonzero((ladder[1:] > _GAP * ladder[:-1]) & (ladder[:-1] > 0))
    coupling = sps.csr_array(stiffness - sps.diags(springs))
    pull = np.maximum(*(np.ravel(abs(coupling).sum(axis=axis)) for axis in (0, 1)))
    for gap in gaps:
        held = rates > ladder[gap]
        # A fast state with strong couplings is stiff physics, and one without any may be an ordinary mode.
        if (_GAP * pull[held] < springs[held]).all() and pull[held].any() and ports.linear[held].max() <= (
                _LOUD * ports.linear[~held].max()):
            free = np.flatnonzero(~held)
            picked = Change.picking(len(held), free, free).states
            response = sps.diags(held / np.where(held, -springs, 1))
            change = Change(*(sps.csc_array(picked + response @ X @ picked) for X in (coupling.T, coupling)))
            return Penalties(change, ~held, bool(ports.driven[held].max() > _LOUD * ports.driven[~held].max()))
    return None


def without_idle_columns(A: Matrix, E: Matrix, ports: Ports) -> tuple[Matrix, Matrix]:
    """A state that no input and no other state drives stays zero. Its column, if left in, only hides the symmetry."""
    both = [np.bincount(X.indices, minlength=X.shape[0]) - (X.diagonal() != 0) for X in (A, E)]
    idle = (both[0] + both[1] == 0) & (ports.driven == 0) & (E.diagonal() != 0)
    if not idle.any():
        return A, E
    A, E = (sps.csc_array(X @ sps.diags(1.0 - idle) + sps.diags(X.diagonal() * idle)) for X in (A, E))
    for X in (A, E):
        X.eliminate_zeros()
        X.sort_indices()
    return A, E
