"""The response of a small system to harmonic inputs, and its check against the equations of the model.

Every frequency response goes through `ProjectedResponse.errors`. It takes the residual in the rows that the user
gave, solves for the correction that this asks for, and compares the outputs of the corrected state with those of the
small system.
"""

from functools import cached_property

import numpy as np

from pymor_lqo.core._arithmetic import EPS
from pymor_lqo.core._checks import real_product
from pymor_lqo.core._limits import chunks
from pymor_lqo.linalg.small._integrals import square_factor
from pymor_lqo.linalg.small._resolvent import Resolvent
from pymor_lqo.responses.frequency._direct_solves import HarmonicInputs, parts
from pymor_lqo.responses.frequency._tolerances import ACCEPTED_ERROR, Tolerances
from pymor_lqo.responses.time._signals import TOLERANCE
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._small_system import SmallSystem

_ROUNDING_SHARE = 1e-11  # Trade-off: an output below this share of its terms may be nothing but rounding.
# Trade-off: an output below this share of its terms is worth the solves that find its tolerance.
_CANCELLING_SHARE = 1e-4
# Arithmetic: eigenvectors that are accurate to 1e-9 leave four digits to a state at this share of the largest.
_SMALLEST_CHECKED_STATE = 1e-5
_FIRST_CHECKS = 6  # Trade-off: six frequencies of each kind tell whether all have to be checked.


def steady_states(system: SmallSystem, forces: np.ndarray, tones: HarmonicInputs) -> np.ndarray:
    """Return a column for each tone. Each case of the tones exerts one column of the `forces`."""
    resolvent = Resolvent(system.A, system.eigenbasis, 1j * tones.w)
    if tones.mixing is None:
        return resolvent.apply_each(forces, tones.cases)
    return resolvent.apply_each(tones.combined(forces))


def with_derivatives(system: SmallSystem, tones: HarmonicInputs) -> np.ndarray:
    """Stack the inputs, and those of their derivatives that states of the model follow."""
    return np.vstack([(1j * tones.w) ** k * tones.inputs for k in range(max(len(system.lift.following), 1))])


class ProjectedResponse:
    """The response to the tones, each case of which exerts one column of the `forces`."""

    def __init__(self, system: SmallSystem, forces: np.ndarray, tones: HarmonicInputs,
                 check: Tolerances | None = None) -> None:
        self.system, self.forces, self.tones, self.check = system, forces, tones, check
        pieces = [self._at(tones.where(chunk)) for chunk in self._chunks(len(tones.w))]
        self.harmonics, self._terms, self.lengths = (np.concatenate(X, axis=-1) for X in zip(*pieces, strict=True))

    def _chunks(self, count: int) -> list[slice]:
        return chunks(count, max(self.system.order, len(self.system.outputs)))

    def _at(self, tones: HarmonicInputs) -> tuple[np.ndarray, ...]:
        X, outputs = steady_states(self.system, self.forces, tones), self.system.outputs
        harmonics, lengths = outputs.harmonics(X, tones.inputs), np.sqrt(np.sum(X.real**2 + X.imag**2, axis=0))
        reach = self.system.reach(np.nan_to_num(np.abs(X) / (lengths + 1e-300)).max(axis=1), tones.w.max())
        return harmonics, outputs.harmonic_terms(lengths, harmonics[0], reach), lengths

    def _pooled(self, sizes: np.ndarray) -> np.ndarray:
        return np.array([self.system.outputs.field_maxima(part) for part in sizes])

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
        return (self.sizes <= _ROUNDING_SHARE * self.terms).all(axis=2)

    @cached_property
    def tolerances(self) -> np.ndarray:
        """The tolerance of each part in multiples of `ACCEPTED_ERROR`. It is above 1 only where terms cancel."""
        is_small = (self.sizes <= _CANCELLING_SHARE * self.terms).all(axis=2) & self.terms.any(axis=2)
        if self.check is None or not is_small.any():
            return np.ones(is_small.shape)
        factors = np.where(is_small, self.check.tolerances(self.tones).min(axis=2), 1)
        return np.where(self.is_negligible & self.check.is_zero(self.tones), np.inf, factors)

    @property
    def is_lost(self) -> np.ndarray:
        """The negligible parts that are not known to cancel. No projection gives them."""
        return self.is_negligible & (self.tolerances == 1)

    def are_rounding(self, differences: np.ndarray, goal: float) -> bool:
        return bool((differences <= _ROUNDING_SHARE * self.terms + goal * self.sizes).all())

    def relative(self, differences: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The largest relative difference at each frequency, over the parts that are not lost."""
        shares = differences / np.maximum(sizes, 1e-300) / self.tolerances[..., None]
        return np.nan_to_num(shares[~self.is_lost].max(axis=0, initial=0), nan=np.inf)

    def errors(self, equations: Equations, is_open: np.ndarray | bool, floors: np.ndarray | float = 0.0) -> np.ndarray:
        """The relative error at each open frequency, against at least the `floors`. It is zero where surely harmless.

        The first checks are at the sharpest resonances, at the smallest outputs, and across the range. Only if one of
        them comes near to failing are all frequencies checked, and then with exact products.
        """
        sizes = np.maximum(self.sizes, floors)
        errors = (_ROUNDING_SHARE * self.terms / (sizes + 1e-300))[self.is_lost].max(axis=0, initial=0)
        is_open = is_open & (errors <= ACCEPTED_ERROR)
        smallness, sharpness = self.relative(self.terms, sizes), self._sharpness()
        is_at_pole = ~(sharpness < 1e-3 / EPS) | ~np.isfinite(smallness)
        if len(chosen := np.flatnonzero(is_open & ~is_at_pole)):
            spread = np.linspace(0, len(chosen) - 1, _FIRST_CHECKS).astype(int)
            first = chosen[np.unique([*_largest(sharpness[chosen]), *_largest(smallness[chosen]), *spread])]
            errors[first] = self._measured(equations, first, sizes, exact=False)
            if (errors[first] > 0.1 * ACCEPTED_ERROR).any():
                errors[chosen] = self._measured(equations, chosen, sizes, exact=True)
        return np.where(is_at_pole, np.inf, errors)

    def states(self) -> tuple[np.ndarray, np.ndarray]:
        """Return real states of the model, and the coefficients on them of the response to each tone."""
        system, lift = self.system, self.system.lift
        Z = np.hstack([X.to_numpy() for X in (lift.states(np.eye(system.order)), *lift.following)])
        Y = steady_states(system, self.forces, self.tones)
        return Z, np.vstack([Y, with_derivatives(system, self.tones)]) if lift.following else Y

    def _sharpness(self) -> np.ndarray:
        """The ratio of each frequency to its distance from the nearest pole."""
        w, poles = self.tones.w, self.system.eigenbasis.poles
        distances = np.full(len(w), np.inf)
        for pole in poles[poles.imag >= 0]:
            np.minimum(distances, (w - pole.imag) ** 2 + pole.real**2, out=distances)
        return w / np.sqrt(distances)

    def _span(self, tones: HarmonicInputs) -> tuple[np.ndarray, np.ndarray | None]:
        """Return real states that span those of the tones, and for few tones their coefficients.

        For many, they are singular vectors: rough states, whose rounding would swamp the response, then weigh little.
        """
        if 2 * len(tones.w) <= self.system.order:
            X = steady_states(self.system, self.forces, tones)
            return np.hstack([X.real, X.imag]), np.kron([[1], [1j]], np.eye(len(tones.w)))
        states = (steady_states(self.system, self.forces, tones.where(part)) for part in self._chunks(len(tones.w)))
        evened = (np.ascontiguousarray(X / (np.linalg.norm(X, axis=0) + 1e-300), complex) for X in states)
        factors = [square_factor(np.nan_to_num(X).view(float)) for X in evened]
        return np.linalg.svd(np.hstack(factors), full_matrices=False)[0], None

    def _measured(self, equations: Equations, chosen: np.ndarray, sizes: np.ndarray, exact: bool) -> np.ndarray:
        """The residuals are combinations of few vectors, so that no work at full order is done for each frequency."""
        system, lift, (span, coefficients) = self.system, self.system.lift, self._span(self.tones.where(chosen))
        states = lift.states(span)
        Z = np.hstack([X.to_numpy() for X in (states, *lift.following)])
        B, A, E = (lift.forces(states.space.from_numpy(F))
                   for F in (equations.B @ self.tones.amplitudes, equations.apply_A(Z, exact), equations.apply_E(Z)))
        of_states, errors = equations.harmonics_on(Z), np.zeros(len(chosen))
        for part in self._chunks(len(chosen)):
            tones, found = self.tones.where(chosen[part]), self.harmonics[..., chosen[part]]
            X, U, s = steady_states(system, self.forces, tones), tones.inputs, 1j * tones.w
            Y = real_product(span.T, X) if coefficients is None else coefficients[:, part]
            Y = np.vstack([Y, with_derivatives(system, tones)]) if lift.following else Y
            residual = tones.combined(B) + real_product(A, Y) - s * real_product(E, Y)
            X += Resolvent(system.A, system.eigenbasis, s).apply_each(residual)
            # The first change is that of the evaluation on the model's own outputs, and the second that of the state.
            changes = (of_states(Y, U, s) - found) + (system.outputs.harmonics(X, U) - found)
            differences = parts(changes) + EPS * self.terms[..., chosen[part]] * self.is_negligible[..., None]
            errors[part] = np.where(self._is_solved(tones, X), self.relative(differences, sizes[..., chosen[part]]),
                                    np.inf)
        return errors

    def _is_solved(self, tones: HarmonicInputs, X: np.ndarray) -> np.ndarray:
        """Whether the small system's own equations hold roughly. If not, its corrections tell nothing either."""
        A, s, forces = self.system.A, 1j * tones.w, tones.combined(self.forces)
        sizes = np.abs(X) + _SMALLEST_CHECKED_STATE * np.abs(X).max(axis=0)
        terms = np.abs(forces) + np.abs(A) @ sizes + np.abs(s) * sizes
        return (np.abs(forces + real_product(A, X) - s * X) <= np.sqrt(TOLERANCE) * terms).all(axis=0)


def _largest(values: np.ndarray) -> np.ndarray:
    return np.argpartition(-values, _FIRST_CHECKS)[:_FIRST_CHECKS] if len(values) > _FIRST_CHECKS else np.arange(0)
