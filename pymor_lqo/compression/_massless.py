"""The modes of a structure that have no mass but the one that was added to make M regular.

If such a mode is damped, that mass gives it a second pole, some 1e12 times faster than any other. It has no weight, but
an integral takes one more doubling for each factor of two. So the velocity of the mode is made to follow from its
balance of forces, as it does without the mass.
"""

from dataclasses import replace

import numpy as np

from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._structure import Structure

_MASSLESS = 1e6  # the squared frequency of such a mode, against a typical one. A projection mixes in some real mass.
_OVERDAMPED = 100.0  # its damping, against its frequency


def without_added_inertia(small: SmallSystem, structure: Structure) -> SmallSystem:
    """For a system in its modes. It keeps its states, and the fast poles become slower ones that nothing excites."""
    if not structure.has_added_mass:
        return small
    k = small.order // 2
    omega, damping = small.A.diagonal(k), -small.A.diagonal()[k:]
    is_fast = (omega**2 > _MASSLESS * structure.typical_square) & (damping > _OVERDAMPED * omega)
    if not is_fast.any():
        return small
    fast, A, B = k + np.flatnonzero(is_fast), small.A.copy(), small.B.copy()
    own = A[np.ix_(fast, fast)]
    balance = np.linalg.solve(own, A[fast])  # its product with the state is zero where the forces balance
    decay = 2 * np.max(omega[is_fast] ** 2 / damping[is_fast])
    B -= A[:, fast] @ np.linalg.solve(own, B[fast])
    A[fast], B[fast] = 0, 0
    A[fast], B[fast] = -balance @ A - decay * balance, -balance @ B
    if small.noise is None:
        return replace(small, A=A, B=B)
    shares = np.ones((small.order, 1))
    shares[fast, 0] = decay / damping[is_fast]
    return replace(small, A=A, B=B, noise=replace(small.noise, A=shares * small.noise.A, B=shares * small.noise.B))
