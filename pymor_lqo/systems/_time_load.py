"""A right side that depends on time through functionals: B(t) u = Σ fₖ(t) Bₖ u, and likewise D(t) u.

With the inputs vₖ = fₖ(t) u, the model is time-invariant. All that simulates or reduces it works on that one.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from operator import mul

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu, Parameters
from pymor.parameters.functionals import ParameterFunctional, ProductParameterFunctional

from pymor_lqo.core._checks import as_array, dense
from pymor_lqo.core._expressions import NoTreeError, tree_of, value_of
from pymor_lqo.core._operators import matrix_of
from pymor_lqo.core._parameters import Coefficient, FixedParameters, NotAffineError, affine_operator, affine_terms
from pymor_lqo.systems.outputs._quadratic_forms import Forms

_SCALE_SAMPLES = 997  # Trade-off: 997 times give the size of a load, and a prime locks on to no period.


class TimeLoad:
    """Each of the `profiles` is a tuple of functionals, whose product is one fₖ."""

    def __init__(self, lti: LTIModel) -> None:
        self._given, self.profiles = lti, list[tuple[ParameterFunctional, ...]]()
        self._terms = {name: [(*self._split(factor), op) for factor, op in affine_terms(getattr(lti, name))
                              if not isinstance(op, ZeroOperator)] for name in 'BD'}

    @classmethod
    def of(cls, lti: LTIModel, forms: Forms) -> 'TimeLoad | None':
        others = lti.A, lti.C, lti.E, lti.initial_data, *forms.held_operators()
        if 't' in lti.B.parameters and 't' not in Parameters.of(*others):
            with suppress(NotAffineError):
                return cls(lti)
        return None

    def _split(self, coefficient: Coefficient) -> tuple[int, Coefficient]:
        """Return the number of the profile in a coefficient, and the product of its other factors."""
        factors = list(_factors(coefficient))
        profile = tuple(factor for factor in factors if 't' in getattr(factor, 'parameters', {}))
        if profile not in self.profiles:
            self.profiles.append(profile)
        return self.profiles.index(profile), reduce(mul, (factor for factor in factors if factor not in profile), 1.0)

    @property
    def has_parameters(self) -> bool:
        """Whether a profile depends on more than the time."""
        return bool(Parameters.of(*self.profiles).keys() - {'t'})

    @cached_property
    def _scales(self) -> np.ndarray:
        """The RMS value of each profile. It goes into Bₖ, so that an impulse weighs the terms as the load does."""
        times = (np.arange(_SCALE_SAMPLES) + 0.5) / _SCALE_SAMPLES * (self._given.T or 1.0)
        plain = [[f for f in profile if f.parameters.keys() == {'t'} and not isinstance(f, FixedParameters)]
                 for profile in self.profiles]
        return np.array([np.sqrt(np.mean(_values(profile, times, Mu()) ** 2)) or 1.0 for profile in plain])

    def _picked(self, k: int) -> np.ndarray:
        """The matrix that takes vₖ out of v."""
        m = self._given.dim_input
        return np.eye(m, len(self.profiles) * m, k * m)

    @cached_property
    def lti(self) -> LTIModel:
        """The time-invariant model with the inputs v."""
        def unfolded(terms: list[tuple[int, Coefficient, Operator]]) -> Operator:
            return LincombOperator([op @ NumpyMatrixOperator(self._scales[k] * self._picked(k)) for k, _, op in terms],
                                   [factor for _, factor, _ in terms])

        B, D = (unfolded(terms) if terms else None for terms in self._terms.values())
        return self._given.with_(new_type=LTIModel, B=B, D=D, presets=None)

    def inputs(self, times: np.ndarray, u: np.ndarray, mu: Mu) -> np.ndarray:
        """Return v, for a u with one row for each time."""
        return np.hstack([_values(profile, times, mu)[:, None] / scale * u
                          for profile, scale in zip(self.profiles, self._scales, strict=True)])

    def folded(self, op: Operator, mu: Mu | None) -> Operator | None:
        """Turn B or D of a reduced model for the inputs v into that for u. With `mu`, it depends on the time alone."""
        terms = []
        for k, (profile, scale) in enumerate(zip(self.profiles, self._scales, strict=True)):
            fixed = [f if mu is None or f.parameters.keys() == {'t'} else FixedParameters(f, mu) for f in profile]
            terms += [(reduce(mul, fixed, factor), dense(matrix_of(term, 'B or D')) @ self._picked(k).T / scale)
                      for factor, term in affine_terms(op)]
        return None if isinstance(op, ZeroOperator) else affine_operator(terms)


def _factors(coefficient: Coefficient) -> Iterator[Coefficient]:
    if isinstance(coefficient, ProductParameterFunctional):
        for factor in coefficient.factors:
            yield from _factors(factor)
    else:
        yield coefficient


def _values(profile: Sequence[ParameterFunctional], times: np.ndarray, mu: Mu) -> np.ndarray:
    """pyMOR evaluates a functional at one time after the other, where a tree takes all at once."""
    values = np.ones(len(times))
    for functional in profile:
        found = None
        if not functional.parameters.keys() & mu.time_dependent_values.keys():
            with suppress(NoTreeError):
                found = value_of(tree_of(functional), {**mu, 't': times[None]})
        if found is None:
            found = np.array([functional.evaluate(mu.at_time(t)) for t in times])
        values = values * as_array(found, 'A functional of the time in the right side')
    return values
