"""The response of a small system to one harmonic input, and its check against the equations of the model.

Every frequency response goes through `Driven.errors`. It takes the residual in the rows that the user gave, solves for
the correction that this asks for, and compares the outputs of the corrected state with those of the small system.
"""

from functools import cached_property

import numpy as np

from pymor_lqo.core._arithmetic import EPS
from pymor_lqo.core._limits import chunks
from pymor_lqo.frequency._exact import exact_response, parts
from pymor_lqo.linalg.small._resolvent import Resolvent
from pymor_lqo.simulation._signals import TOLERANCE
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._small_system import SmallSystem, with_following

# Trade-off: an estimated error below this leaves room for the error of the estimate, and needs no solve.
ACCEPTED = 0.3 * TOLERANCE
_NEGLIGIBLE = 1e-11  # Arithmetic: an output this small against its terms may be nothing but rounding.
_BLURRED = 1e-5  # Arithmetic: trusted eigenvectors leave a state this far below the largest one four digits.
_FIRST_CHECKS = 6  # Trade-off: so many frequencies of each kind tell whether all have to be checked.


class Driven:
    """The response at the frequencies `w` to the input with the amplitude `u`, which exerts this `force`."""

    def __init__(self, system: SmallSystem, force: np.ndarray, u: np.ndarray, w: np.ndarray) -> None:
        self.system, self._force, self._u, self.w = system, force, u, w
        width = max(system.order, len(system.outputs))
        pieces = [self._at(w[chunk]) for chunk in chunks(len(w), width)]
        self.harmonics, self._terms, self.lengths = (np.concatenate(X, axis=-1) for X in zip(*pieces, strict=True))

    def _resolvent(self, w: np.ndarray) -> Resolvent:
        return Resolvent(self.system.A, self.system.eigenbasis, 1j * w)

    def states(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states and the inputs, with one column for each frequency."""
        return self._resolvent(w).apply(self._force[:, None])[:, :, 0], np.tile(self._u[:, None], len(w))

    def _at(self, w: np.ndarray) -> tuple[np.ndarray, ...]:
        (X, U), outputs = self.states(w), self.system.outputs
        harmonics, lengths = outputs.harmonics(X, U), np.sqrt(np.sum(X.real**2 + X.imag**2, axis=0))
        return harmonics, outputs.harmonic_terms(lengths, harmonics[0]), lengths

    def _pooled(self, sizes: np.ndarray) -> np.ndarray:
        return np.array([self.system.outputs.pooled(part) for part in sizes])

    @cached_property
    def sizes(self) -> np.ndarray:
        """What the errors in the `parts` of the outputs count against. A field has one size at each frequency."""
        return self._pooled(parts(self.harmonics))

    @cached_property
    def terms(self) -> np.ndarray:
        return self._pooled(self._terms)

    @cached_property
    def is_negligible(self) -> np.ndarray:
        """The parts that are lost in rounding at all frequencies. They are zero, as by symmetry, or just tiny."""
        return (self.sizes <= _NEGLIGIBLE * self.terms).all(axis=2)

    def are_rounding(self, differences: np.ndarray, goal: float) -> bool:
        return bool((differences <= _NEGLIGIBLE * self.terms + goal * self.sizes).all())

    def relative(self, differences: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The largest relative difference at each of the chosen frequencies, over the parts that are not negligible."""
        shares = differences / np.maximum(self.sizes[..., chosen], 1e-300)
        return np.nan_to_num(shares[~self.is_negligible].max(axis=0, initial=0), nan=np.inf)

    def errors(self, equations: Equations, harmless: np.ndarray | float = ACCEPTED) -> np.ndarray:
        """The relative error at each frequency. It is given as zero where it is surely below the `harmless` one.

        The first checks are at the sharpest resonances, at the smallest outputs, and across the range. Only if one of
        them comes near to failing are all frequencies checked.
        """
        errors, count = np.zeros(len(self.w)), len(self.w)
        if not self._are_negligible_parts_zero(equations):
            return errors + np.inf
        harmless = errors + harmless
        smallness = self.relative(self.terms) / harmless
        spread = np.linspace(0, count - 1, _FIRST_CHECKS).astype(int)
        first = np.unique([*_largest(self._sharpness), *_largest(smallness), *spread])
        errors[first] = self._measured(equations, first)
        if (errors > 0.1 * harmless).any():
            rest = np.setdiff1d(np.arange(count), first)
            for chunk in chunks(len(rest), equations.order):
                errors[rest[chunk]] = self._measured(equations, rest[chunk])
        is_at_pole = ~(self._sharpness < 1e-3 / EPS) | ~np.isfinite(smallness)
        return np.where(is_at_pole, np.inf, errors)

    @cached_property
    def _sharpness(self) -> np.ndarray:
        """The ratio of each frequency to its distance from the nearest pole."""
        distances = np.full(len(self.w), np.inf)
        for pole in self.system.eigenbasis.poles[self.system.eigenbasis.poles.imag >= 0]:
            np.minimum(distances, (self.w - pole.imag) ** 2 + pole.real**2, out=distances)
        return self.w / np.sqrt(distances)

    def _are_negligible_parts_zero(self, equations: Equations) -> bool:
        """Elimination at one frequency tells a zero from a tiny output, which the small system has lost."""
        is_open = self.is_negligible & self._terms.any(axis=2)
        if not is_open.any():
            return True
        exact = exact_response(equations, float(np.median(self.w)), self._u)
        return bool(exact.is_noise[..., 0][is_open].all())

    def _measured(self, equations: Equations, chosen: np.ndarray) -> np.ndarray:
        lift, s = self.system.lift, 1j * self.w[chosen]
        X, U = self.states(self.w[chosen])
        Z = with_following(lift.states(X), lift.following, [s**k * U for k in range(len(lift.following))])
        residual = Z.space.from_numpy(equations.residual(s, Z.to_numpy(), U))
        correction = self._resolvent(self.w[chosen]).apply_each(lift.forces(residual))
        corrected = (Z + lift.states(correction)).to_numpy()
        errors = self.relative(parts(equations.harmonics(corrected, U) - self.harmonics[..., chosen]), chosen)
        return np.where(self._is_solved(s, X + correction), errors, np.inf)

    def _is_solved(self, s: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Whether the small system's own equations hold roughly. If not, its corrections tell nothing either."""
        A, force, sizes = self.system.A, self._force[:, None], np.abs(X) + _BLURRED * np.abs(X).max(axis=0)
        terms = np.abs(force) + np.abs(A) @ sizes + np.abs(s) * sizes
        return (np.abs(force + A @ X - s * X) <= np.sqrt(TOLERANCE) * terms).all(axis=0)


def _largest(values: np.ndarray) -> np.ndarray:
    return np.argpartition(-values, _FIRST_CHECKS)[:_FIRST_CHECKS] if len(values) > _FIRST_CHECKS else np.arange(0)
