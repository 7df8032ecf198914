"""The modes of a structure that have next to no mass, such as the one that was added to make M regular.

If such a mode is damped, that mass gives it a second pole, some 1e12 times faster than any other. It has no weight, but
its rounding hides the damping of the others, and an integral takes one more doubling for each factor of two. So the
velocity of the mode is made to follow from its balance of forces, as it does without the mass.
"""

from dataclasses import replace

import numpy as np

from pymor_lqo.core._checks import symmetric_part
from pymor_lqo.linalg.small._poles import mode_poles
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

# Trade-off: a mode whose squared frequency is so far above a typical one has next to no real mass mixed in.
_MASSLESS_SQUARE_RATIO = 1e6
# Arithmetic: with so much damping against its frequency, the inertia of a mode moves its slow pole by 1e-4 only.
_OVERDAMPED_RATIO = 100.0
# Arithmetic: a fast pole this far above the slow one moves the response of its mode by a millionth,
_MOST_POLE_RATIO = 1e6
_FASTEST_POLE_PER_RATE = 1e10  # and so does one this far above one over the duration, for a thousand cycles of a load.


def without_added_inertia(small: SmallSystem, system: System) -> SmallSystem:
    """Replace those fast poles of a system in its modes by slower ones that nothing excites."""
    if not system.has_added_mass or (structure := system.structure) is None:
        return small
    k = small.order // 2
    omega = small.A.diagonal(k)
    massless = k + np.flatnonzero(omega**2 > _MASSLESS_SQUARE_RATIO * structure.typical_square)
    # A dashpot damps one combination of these modes only. So their velocities are turned until the damping is diagonal.
    block, turn = np.ix_(massless, massless), np.eye(small.order)
    damping, turn[block] = np.linalg.eigh(-symmetric_part(small.A[block]))
    omega = np.linalg.norm(omega[massless - k, None] * turn[block], axis=0)
    is_fast = damping > _OVERDAMPED_RATIO * omega
    if not is_fast.any():
        return small

    fast, turned = massless[is_fast], turn.T @ small.A @ turn
    turned[block] -= symmetric_part(turned[block]) + np.diag(np.abs(damping))  # Rounding must not make a mode grow.
    A = turned.copy()
    own = A[np.ix_(fast, fast)]
    balance = np.linalg.solve(own, A[fast])  # Its product with the state is zero where the forces balance.
    decay = 2 * np.max(omega[is_fast] ** 2 / damping[is_fast])
    A[fast] = 0
    A[fast] = -balance @ A - decay * balance
    # A force on such a mode sets its velocity at once, and so acts on the others.
    passed_on = np.eye(small.order)
    passed_on[:, fast] -= np.linalg.solve(own.T, turned[:, fast].T).T
    passed_on[fast] = 0
    passed_on[fast] = -balance @ passed_on
    A, passed_on = (turn @ X @ turn.T for X in (A, passed_on))
    shares, parts = np.ones((small.order, 1)), turn[block] ** 2
    shares[massless, 0] = parts @ np.where(is_fast, decay, np.abs(damping)) / (parts @ np.abs(damping) + 1e-300)
    noise = small.noise and small.noise._replace(A=shares * small.noise.A, B=shares * small.noise.B)
    lift = small.lift._replace(tests=lambda W: small.lift.tests(passed_on.T @ W),
                               forces=lambda F: passed_on @ small.lift.forces(F))
    return replace(small, A=A, B=passed_on @ small.B, noise=noise, lift=lift)


def with_least_inertia(small: SmallSystem, rate: float) -> tuple[SmallSystem, np.ndarray]:
    """Add mass to the modes of a system in them whose inertia acts too briefly to matter, if the modes decouple D.

    Under a force, the acceleration of such a mode is the difference of terms that grow with its fast pole, and that no
    reduced model could keep apart. Return also the factors of the mode shapes, which have the mass 1 again.
    """
    slow, fast = np.abs(mode_poles(small.A))
    fastest = np.maximum(_MOST_POLE_RATIO * slow, _FASTEST_POLE_PER_RATE * rate)
    if (fast <= fastest).all():
        return small, np.ones(len(fast))
    shares = np.sqrt(fastest / np.maximum(fast, fastest))
    S = np.r_[np.ones(len(fast)), shares][:, None]
    lift = small.lift._replace(states=lambda V: small.lift.states(S * V), tests=lambda W: small.lift.tests(S * W),
                               forces=lambda F: S * small.lift.forces(F))
    noise = small.noise and small.noise._replace(A=S * small.noise.A * S.T, B=S * small.noise.B)
    return replace(small, A=S * small.A * S.T, B=S * small.B, outputs=small.outputs.projected(np.diagflat(S)),
                   lift=lift, noise=noise), shares
