"""Polynomials in s = d/dt, as lists of their coefficients.

Supports and penalties bring derivatives of the input, and multipliers bring those of the state.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pymor_lqo.core._checks import Matrix

Polynomial = Sequence[Matrix]


def plus(a: Polynomial, b: Polynomial) -> list[Matrix]:
    """The sum, without leading coefficients that are zero."""
    total = [x + y for x, y in zip(a, b, strict=False)] + list(a[len(b):]) + list(b[len(a):])
    while len(total) > 1 and not abs(total[-1]).sum():
        total.pop()
    return total


def derivative(a: Polynomial, degree: int = 1) -> list[Matrix]:
    return [0 * x for x in a[:1]] * degree + list(a)


def times(a: Polynomial, b: Polynomial) -> list[Matrix]:
    total: list[Matrix] = []
    for degree, x in enumerate(a):
        total = plus(total, derivative([x @ y for y in b], degree))
    return total


class Substitution(NamedTuple):
    """The old state is `states`(s) x + `following`(s) u, and the equations are multiplied by `tests`ᵀ."""

    states: Polynomial = ()  # An empty polynomial stands for the identity, on any backend.
    tests: Matrix = None
    following: Polynomial = ()

    def then(self, other: 'Substitution') -> 'Substitution':
        following = plus(self.following, times(self.states, other.following))
        return Substitution(times(self.states, other.states), self.tests @ other.tests, following)
