"""The rounding errors in the entries of a small system, and what they leave certain of its poles."""

from dataclasses import replace

import numpy as np

from pymor_lqo.core._arithmetic import EPS
from pymor_lqo.linalg.small._poles import UnstableError, check_stable, stability_margin
from pymor_lqo.linalg.small._resolvent import CLEARANCE, GaussRule, Resolvent, UndampedError
from pymor_lqo.systems._small_system import Noise, SmallSystem
from pymor_lqo.systems.outputs._small_outputs import mixing_errors

_LAST_DIGIT = 0.6 * EPS  # Arithmetic: this relative change is just enough to alter any number.
_RIGID_FACTOR = 4.0  # Trade-off: a stiffness within four times its rounding error is that of a rigid-body mode.
_UNDAMPED_RATIO = 1e3 * EPS  # Trade-off: rounding alone can give a mode this damping ratio.
# Trade-off: up to this condition of the poles, they alone tell how smooth a frequency response is.
_NEARLY_NORMAL = 30.0
_SAME_POLE = 1e-6  # Trade-off: two projections that agree so well on a pole have converged to one of the model.


def rounding_errors(system: SmallSystem) -> Noise:
    """The sizes of all of them."""
    entries = [system.A, system.B, *system.outputs.arrays()]
    errors = [_LAST_DIGIT * np.abs(X) for X in entries]
    if noise := system.noise:
        more_errors = noise.A + noise.cancellation, noise.B, *noise.outputs
        errors = [last + more for last, more in zip(errors, more_errors, strict=True)]
    A, B, *outputs = errors
    return Noise(A, B, outputs)


def perturbed(system: SmallSystem, seed: int) -> SmallSystem:
    """Return the system with other rounding errors. For the seed 0 they all have one sign, as on a uniform mesh."""
    rng, errors = np.random.default_rng(seed), rounding_errors(system)

    def moved(X: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return X + sizes * (rng.choice([-1.0, 1.0], X.shape) if seed else 1)

    outputs = system.outputs.with_arrays(list(map(moved, system.outputs.arrays(), errors.outputs)))
    return replace(system, A=moved(system.A, errors.A), B=moved(system.B, errors.B), outputs=outputs)


def projection_noise(small: SmallSystem, shift: float, cancellation: np.ndarray | float) -> Noise:
    """A basis mixes slow modes with fast ones, and small states with large ones, and so do the rounding errors.

    `shift` is how far the last digits of the model's matrices move a pole.
    """
    spread = np.ones(small.order) / np.sqrt(small.order)
    return Noise(mixing_errors(small.A) + shift / 8 * np.eye(small.order),
                 EPS * np.outer(spread, np.linalg.norm(small.B, axis=0)), small.outputs.mixing_errors(), cancellation)


def has_rigid_body_mode(system: SmallSystem) -> bool:
    """Whether a structure in its modes has one whose stiffness is within its rounding error."""
    k = system.order // 2
    return bool((np.abs(system.A.diagonal(-k)) <= _RIGID_FACTOR * rounding_errors(system).A.diagonal(-k)).any())


def check_decay(system: SmallSystem) -> None:
    """Raise `UnstableError` unless each pole is farther left of the imaginary axis than rounding could move it."""
    if not system.is_modal:
        check_stable(system.A)
        return
    if has_rigid_body_mode(system):
        raise UnstableError(0)
    poles = system.poles()  # Each is accurate against its own size, however fast the others are.
    margins = poles.real + _UNDAMPED_RATIO * np.abs(poles)
    if margins.max() >= 0:
        raise UnstableError(poles[margins.argmax()])


def poles_snapped_to_axis(system: SmallSystem) -> np.ndarray:
    """Return the poles, with a real part of zero where only rounding keeps one off the imaginary axis."""
    poles, margin = system.eigenbasis.poles + 0j, stability_margin(system.A)
    if system.is_modal:
        margins = np.minimum(10 * system.eigenbasis.pole_errors, margin) + _UNDAMPED_RATIO * np.abs(poles)
        poles = np.where(np.abs(poles.real) <= margins, 1j * poles.imag, poles)
        return np.r_[poles, 0] if has_rigid_body_mode(system) else poles
    margin += 0.0 if system.noise is None else 8 * system.noise.A.diagonal().max()
    return np.where(np.abs(poles.real) <= margin, 1j * poles.imag, poles)


def frequency_rule(system: SmallSystem, rule: GaussRule, clearance: float = CLEARANCE) -> GaussRule:
    """The rule refined for the poles of the system. Raises `UndampedError` for one on the axis within its reach."""
    rule = rule.refined(poles_snapped_to_axis(system), clearance)
    if system.eigenbasis.condition <= _NEARLY_NORMAL:
        return rule
    force = np.random.default_rng(0).standard_normal((system.order, 1))
    return rule.resolving(lambda w: Resolvent(system.A, system.eigenbasis, 1j * w).apply(force)[:, :, 0], clearance)


def check_undamped(fine: SmallSystem, coarse: SmallSystem, low: float, high: float) -> None:
    """Raise if two projections agree on an undamped pole in a band. That of one alone may be spurious."""
    found, others = (poles.imag[poles.real == 0] for poles in map(poles_snapped_to_axis, (fine, coarse)))
    for w in found[(low <= found) & (found <= high)]:
        if (np.abs(others - w) <= _SAME_POLE * w).any():
            raise UndampedError(w)
