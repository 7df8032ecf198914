"""The energy of a structure that a few further states drive, as those of a shaping filter or an actuator do.

The whole is no structure. But with a large weight on those states, a projection keeps the cascade, and so its poles.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_lqo.core._checks import dense
from pymor_lqo.core._operators import as_sparse
from pymor_lqo.linalg.full._graphs import upstream_states
from pymor_lqo.linalg.full._transformations import Change
from pymor_lqo.systems._energy import energy_on_model
from pymor_lqo.systems._polynomials import Substitution
from pymor_lqo.systems._system import System

_MOST_DRIVING_STATES = 100  # Trade-off: the basis must hold all of them, and their matrix is dense.
# Trade-off: with this weight, the coupling lets the energy grow at a hundredth of the slowest rate that counts.
_DRIVER_WEIGHT = 1e4


def cascade_energy(flat: System, simplified: Callable[[System], System]) -> Operator | None:
    """Return the energy as a form of the model's state, or `None` if the system is no such cascade."""
    (A, E), n = flat.matrices, flat.order
    upstream = upstream_states(abs(A) + abs(E))
    driving = upstream[E.diagonal()[upstream] != 0]
    if not 0 < len(driving) <= _MOST_DRIVING_STATES:
        return None
    rest = np.setdiff1d(np.arange(n), driving)
    driver, driven = Change.picking(n, driving, driving), Change.picking(n, rest, rest)
    forces = dense(A[:, driving][rest])
    part = flat.with_matrices(driven(A), driven(E), [np.hstack([flat.B.to_numpy()[rest], forces])])
    energy = energy_on_model(simplified(replace(part, substitution=Substitution([driven.states], driven.tests))))
    if energy is None:
        return None
    rates = dense(driver(A)) / E.diagonal()[driving, None]
    _, (units, _) = spla.matrix_balance(rates, permute=False, separate=True)
    G, masses = as_sparse(energy), E.diagonal()[rest]
    speeds = np.divide(forces * units, masses[:, None], out=np.zeros_like(forces), where=masses[:, None] != 0)
    slowest = flat.rate or np.abs(np.linalg.eigvals(rates)).min() or 1.0
    weight = _DRIVER_WEIGHT * (G.diagonal()[rest] @ speeds**2).sum() / slowest**2
    return NumpyMatrixOperator(sps.csc_array(G + driver.states @ sps.diags(weight / units**2) @ driver.states.T))
