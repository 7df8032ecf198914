"""The harmonic response at one frequency, by a direct solve of the equations as the user gave them."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError

from pymor_lqo.core._arithmetic import EPS, HALF_DIGITS, LEFT_OVER
from pymor_lqo.linalg.small._resolvent import UndampedError
from pymor_lqo.responses.time._signals import TOLERANCE
from pymor_lqo.systems._equations import Elimination, Equations, Solution

NO_DIGIT = 0.1  # Arithmetic: a result that rounding moves by a tenth has no digit left.
_LIMIT_TERMS = 4  # Trade-off: a longer series toward a pole allows a larger distance, but magnifies rounding.
_CONVERGED_TERM = 1e-4  # Trade-off: a series has a limit if its last term is this share of its first at most.
# Arithmetic: at this share of a typical rate from a double pole, a state still has half of its digits.
_FIRST_POLE_DISTANCE = 1e-4
# Trade-off: each step toward a pole takes a digit or more, so ten leave nothing of a typical rate.
_MOST_STEPS_TO_POLE = 10


class HarmonicInputs(NamedTuple):
    """Harmonic inputs. The one at the frequency `w[k]` has the amplitude `amplitudes[:, cases[k]]`.

    With a `mixing`, it has the amplitude `amplitudes @ mixing[:, k]` instead, and there is only one case.
    """

    w: np.ndarray
    cases: np.ndarray
    amplitudes: np.ndarray
    mixing: np.ndarray | None = None

    @classmethod
    def of(cls, w: np.ndarray, amplitude: np.ndarray) -> 'HarmonicInputs':
        return cls(w, np.zeros(len(w), int), amplitude[:, None])

    @property
    def inputs(self) -> np.ndarray:
        """The amplitudes, with one column for each frequency."""
        return self.combined(self.amplitudes)

    def combined(self, X: np.ndarray) -> np.ndarray:
        """Return a column for each tone, from something that is linear in the columns of the amplitudes."""
        return X[:, self.cases] if self.mixing is None else X @ self.mixing

    @property
    def used_columns(self) -> list[int]:
        return (np.unique(self.cases) if self.mixing is None else np.flatnonzero(self.mixing.any(axis=1))).tolist()

    def where(self, chosen: np.ndarray | slice) -> 'HarmonicInputs':
        return HarmonicInputs(self.w[chosen], self.cases[chosen], self.amplitudes,
                              None if self.mixing is None else self.mixing[:, chosen])


class DirectResponse(NamedTuple):
    """The harmonics of the outputs, with what rounding may have done to their `parts`. The last axis counts tones."""

    harmonics: np.ndarray
    errors: np.ndarray  # These come from the computation,
    uncertainties: np.ndarray  # and these from the last digits of the matrices.

    @property
    def is_noise(self) -> np.ndarray:
        """Which parts are zero to working precision, as by symmetry or in a notch."""
        return NO_DIGIT * parts(self.harmonics) <= self.uncertainties


def parts(harmonics: np.ndarray) -> np.ndarray:
    """The sizes of the linear part of each output, and of its quadratic part."""
    mean, first, second = np.abs(harmonics)
    return np.array([first, mean + second])


def nudged(X: np.ndarray, share: float = EPS) -> np.ndarray:
    """Return X with other last digits."""
    return X * (1 + share * np.random.default_rng(0).choice([-1.0, 1.0], X.shape))


def evaluated(elimination: Elimination, solution: Solution, u: np.ndarray) -> DirectResponse:
    z = solution.state
    states = np.hstack([z, z + solution.correction, z + solution.uncertainty, nudged(z)])
    harmonics = elimination.equations.harmonics(states, np.tile(u[:, None], states.shape[1]), elimination.s)
    changes = parts(harmonics[..., 1:] - harmonics[..., :1])
    return DirectResponse(harmonics[..., :1], changes[..., :1], changes[..., 1:].max(axis=-1, keepdims=True))


def state_uncertainty(elimination: Elimination, solution: Solution) -> float:
    """Return the relative change of the state by rounding. It is measured by the terms of a typical equation."""
    equations = elimination.equations
    changes = np.abs(np.hstack([solution.uncertainty, solution.correction])).max(axis=1)
    states = np.column_stack([solution.state, changes])
    sizes, moved = equations.terms(elimination.s, states, np.zeros((equations.inputs, 1))).T
    return float(np.median(moved[sizes > 0] / sizes[sizes > 0])) if sizes.any() else 0.0


def limit_at_pole(equations: Equations, eliminated: Callable[[complex], Elimination], w: float,
                  u: np.ndarray) -> DirectResponse:
    """Return the limit of the outputs as s nears a pole from the right. It exists if they do not see that pole.

    A free rotor, for one, has a steady speed, although its angle grows without end. The limit is taken from as near as
    rounding allows, so that no slow pole is missed. Raises `UndampedError` if there is none.
    """
    distance, limit, was_rough = _FIRST_POLE_DISTANCE * equations.typical_rate, None, None
    for _ in range(_MOST_STEPS_TO_POLE):
        near, uncertainty = None, 1.0
        with suppress(InversionError):
            elimination = eliminated(max(distance, EPS * w) + 1j * w)
            solution = elimination.solution(u)
            near, uncertainty = evaluated(elimination, solution, u), state_uncertainty(elimination, solution)
        # The uncertainty grows as the distance falls, at most by its square. So this step does not overshoot.
        step = np.sqrt(max(uncertainty, EPS) / HALF_DIGITS)
        if was_rough is None and (near is None or uncertainty > TOLERANCE and distance < equations.typical_rate):
            distance *= step
            continue
        if near is None:
            break
        # More rounding is borne as long as the series has no limit.
        is_rough = near.errors + near.uncertainties > (TOLERANCE if limit else NO_DIGIT**2) * parts(near.harmonics)
        if was_rough is not None and (is_rough & ~was_rough).any():
            break
        limit, was_rough = _by_series(elimination, solution.state, u, near, is_rough), is_rough
        if limit and uncertainty > LEFT_OVER or distance <= EPS * w:
            break
        distance *= min(step, 0.1)
    if limit is None:
        raise UndampedError(w)
    return limit


def _by_series(elimination: Elimination, z: np.ndarray, u: np.ndarray, near: DirectResponse,
               is_noise: np.ndarray) -> DirectResponse | None:
    """Go from the state z at s to the imaginary axis by Taylor's series. Return `None` if the outputs diverge."""
    equations, terms = elimination.equations, [z]
    while len(terms) < _LIMIT_TERMS:
        terms.append(elimination.s.real * elimination.solve(equations.apply_E(terms[-1])))
    sums = np.cumsum(np.hstack(terms), axis=1)[:, -2:]
    earlier, limit = np.split(equations.harmonics(sums, np.tile(u[:, None], 2), 1j * elimination.s.imag), 2, axis=2)
    errors = parts(limit - earlier) * ~is_noise
    if (errors > _CONVERGED_TERM * parts(near.harmonics)).any():
        return None
    return DirectResponse(limit, errors, errors + near.errors + near.uncertainties)
