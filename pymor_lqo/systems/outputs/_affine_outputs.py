"""Small outputs that depend affinely on parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import as_array
from pymor_lqo.core._parameters import Coefficient, affine_terms, coefficients, is_fixed
from pymor_lqo.systems.outputs._full_outputs import Outputs
from pymor_lqo.systems.outputs._quadratic_forms import Forms
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs, total


def output_terms(C: Operator, D: Operator, forms: Forms) -> list[tuple[Coefficient, Outputs]]:
    """The terms of y(μ) = Σ θₖ(μ) yₖ."""
    no_C, no_forms = ZeroOperator(C.range, C.source), Forms.none(len(forms), forms.space)
    terms = [(factor, Outputs.of(no_C, None, term.assembled(Mu()))) for factor, term in forms.affine_terms()]
    terms += [(factor, Outputs.of(term, None, no_forms)) for factor, term in affine_terms(C, 'C')]
    return terms + [(factor, Outputs.of(no_C, term, no_forms)) for factor, term in affine_terms(D, 'D')
                    if not isinstance(term, ZeroOperator)]


class AffineOutputs(NamedTuple):
    """`fixed` + Σ θₖ(μ) `varying`ₖ."""

    fixed: SmallOutputs
    varying: list[tuple[Coefficient, SmallOutputs]]

    @classmethod
    def on(cls, terms: list[tuple[Coefficient, Outputs]], V: VectorArray,
           following: VectorArray | None = None) -> 'AffineOutputs':
        """Project the terms, for the state V x + `following` u."""
        projected = [(factor, replace(outputs, following=following).on(V)) for factor, outputs in terms]
        inputs = max(outputs.inputs for _, outputs in projected)
        projected = [(factor, outputs.resized(len(V), inputs)) for factor, outputs in projected]
        fixed = [outputs.scaled(np.full(len(outputs), factor)) for factor, outputs in projected if is_fixed(factor)]
        return cls(total(fixed), [(factor, outputs) for factor, outputs in projected if not is_fixed(factor)])

    def changed(self, change: Callable[[SmallOutputs], SmallOutputs]) -> 'AffineOutputs':
        return AffineOutputs(change(self.fixed), [(factor, change(outputs)) for factor, outputs in self.varying])

    def terms(self) -> list[tuple[Coefficient, SmallOutputs]]:
        return [(1.0, self.fixed), *self.varying]

    def at(self, mu: Mu) -> SmallOutputs:
        if not self.varying:
            return self.fixed
        values = as_array(coefficients([factor for factor, _ in self.varying], mu), 'C, D or M')
        scaled = [term.scaled(np.full(len(term), value)) for value, (_, term) in zip(values, self.varying, strict=True)]
        return total([self.fixed, *scaled])
