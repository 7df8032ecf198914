"""The harmonic response at one frequency, by elimination on the equations as the user gave them."""

from typing import NamedTuple

import numpy as np

from pymor_lqo.core._arithmetic import EPS
from pymor_lqo.linalg.small._resolvent import UndampedError
from pymor_lqo.simulation._signals import TOLERANCE
from pymor_lqo.systems._equations import Equations, Solution

NO_DIGIT = 0.1  # Arithmetic: a result that rounding moves by this share has no digit left.
_SETTLED = 1e-3  # Arithmetic: two extrapolations that agree so well leave the later one a hundred times better.
_DECADES = 20  # Arithmetic: over so many decades of the distance from a pole, all digits of a typical rate are used up.


class Exact(NamedTuple):
    """The state and the harmonics of the outputs, with what rounding may have done to the `parts` of these."""

    state: np.ndarray | None  # It has no limit at a pole.
    harmonics: np.ndarray
    errors: np.ndarray  # These come from the computation,
    doubts: np.ndarray  # and these from the last digits of the matrices.

    @property
    def is_noise(self) -> np.ndarray:
        """Which parts are zero to working precision, as by symmetry or in a notch."""
        return NO_DIGIT * parts(self.harmonics) <= self.doubts


def parts(harmonics: np.ndarray) -> np.ndarray:
    """The sizes of the linear part of each output, and of its quadratic part."""
    mean, first, second = np.abs(harmonics)
    return np.array([first, mean + second])


def exact_response(equations: Equations, w: float, u: np.ndarray) -> Exact:
    """Raises `UndampedError` at a pole that an output sees."""
    solution = equations.solve(1j * w, u)
    if solution is None or _is_at_pole(equations, 1j * w, solution):
        return _limit(equations, w, u)
    return _evaluated(equations, solution, u)


def _is_at_pole(equations: Equations, s: complex, solution: Solution) -> bool:
    """Whether the last digits of the matrices decide the state. It is measured by the terms of each equation."""
    state, no_input = solution.state, np.zeros((equations.inputs, 1))
    sizes, moved = (equations.terms(s, X, no_input) for X in (state, np.abs(solution.doubt).max(axis=1)[:, None]))
    return bool(np.median(moved[sizes > 0] / sizes[sizes > 0]) > NO_DIGIT) if sizes.any() else False


def _evaluated(equations: Equations, solution: Solution, u: np.ndarray) -> Exact:
    z = solution.state
    nudged = z * (1 + EPS * np.random.default_rng(0).choice([-1.0, 1.0], z.shape))
    states = np.hstack([z, z + solution.correction, z + solution.doubt, nudged])
    harmonics = equations.harmonics(states, np.tile(u[:, None], states.shape[1]))
    changes = parts(harmonics[..., 1:] - harmonics[..., :1])
    return Exact(z, harmonics[..., :1], changes[..., :1], changes[..., 1:].max(axis=-1, keepdims=True))


def _limit(equations: Equations, w: float, u: np.ndarray) -> Exact:
    """Return the limit of the outputs as s nears a pole from the right. It exists if they do not see that pole.

    A free rotor, for one, has a steady speed, although its angle grows without end.
    """
    values: list[np.ndarray] = []
    was_noise, limit = np.zeros((), bool), None
    for distance in equations.typical_rate * 10.0 ** -np.arange(_DECADES):
        if distance < EPS * w or (solution := equations.solve(distance + 1j * w, u)) is None:
            break
        near = _evaluated(equations, solution, u)
        # Rounding grows near the pole. More of it is borne as long as the values have not settled.
        is_rough = near.errors + near.doubts > (TOLERANCE if limit else 10 * _SETTLED) * parts(near.harmonics)
        if values and (is_rough & ~was_noise).any():
            break
        was_noise = is_rough
        values.append(near.harmonics)
        limit = _extrapolated(values[-3:], was_noise, near.errors + near.doubts) if len(values) > 2 else None
    if limit is None:
        raise UndampedError(w)
    return limit


def _extrapolated(values: list[np.ndarray], is_noise: np.ndarray, rounding: np.ndarray) -> Exact | None:
    """Richardson's extrapolation from three distances, each a tenth of the one before, or `None` if they disagree."""
    far, middle, close = values
    earlier, limit = middle + (middle - far) / 9, close + (close - middle) / 9
    errors = parts(limit - earlier) * ~is_noise
    return None if (errors > _SETTLED * parts(far)).any() else Exact(None, limit, errors / 100, errors / 100 + rounding)
