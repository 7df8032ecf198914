"""Sparse equations on their way through the steps of the preparation, with the map back to the model.

Supports and penalties bring derivatives of the input, and multipliers those of the state. So B and the maps are
polynomials in s = d/dt, held as lists of their coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._changes import CANCELLED, Change, cleaned
from pymor_lqo.systems._structure import Structure

Polynomial = Sequence[Matrix]


def plus(a: Polynomial, b: Polynomial) -> list[Matrix]:
    """The sum, without leading coefficients that are zero."""
    total = [x + y for x, y in zip(a, b, strict=False)] + list(a[len(b):]) + list(b[len(a):])
    while len(total) > 1 and not abs(total[-1]).sum():
        total.pop()
    return total


def times(a: Polynomial, b: Polynomial) -> list[Matrix]:
    total: list[Matrix] = []
    for degree, x in enumerate(a):
        products = [x @ y for y in b]
        total = plus(total, [0 * X for X in products[:1]] * degree + products)
    return total


@dataclass(frozen=True, eq=False)
class Ports:
    """How strongly the inputs drive each equation, and the `linear` and `quadratic` outputs see each state."""

    driven: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray  # the square roots of the diagonals of the Mᵢ

    def changed(self, change: Change) -> 'Ports':
        tests, states = abs(change.tests).T, abs(change.states).T
        return Ports(tests @ self.driven, states @ self.linear, states @ self.quadratic)


@dataclass(frozen=True, eq=False)
class Descriptor:
    """E x' = A x + B(s) u. The model's state is `states`(s) x + `following`(s) u, and `tests` gives its test vectors.

    An initial state is one more input, which is an impulse. So are the signals w = `feedback`ᵀ · (the model's state) of
    a low-rank term, until the last step. Anything much slower than `rate` is as good as at rest.
    """

    A: Matrix
    E: Matrix
    B: Polynomial
    ports: Ports
    rate: float
    states: Polynomial
    tests: Matrix
    following: Polynomial = ()
    feedback: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    structure: Structure | None = None  # if these equations are its first-order form
    is_scaled: bool = False  # whether they are paired with their states, and in natural units
    is_regular: bool = False  # whether E is known to be invertible
    is_condensed: bool = False  # whether states have gone that are not just zero

    @property
    def order(self) -> int:
        return int(self.A.shape[0])

    def rescaled(self, change: Change, A: Matrix, E: Matrix, structure: Structure | None = None) -> 'Descriptor':
        """In another order and other units, for which the caller has the matrices."""
        return replace(self._mapped(change, [], [], self.B), A=A, E=E, structure=structure, is_scaled=True)

    def substituted(self, change: Change, following: Polynomial = (), rates: Polynomial = (),
                    static: np.ndarray | None = None) -> 'Descriptor':
        """For the old state `change.states` x + `following`(s) u + s · `rates`(s) x. No test may see the last term.

        The equations that are marked as `static` hardly count, and so bring no derivatives of u.
        """
        B = self.B
        if following:
            B = plus(B, times([self.A, -self.E], following))
            sizes = plus(list(map(abs, self.B)), times([abs(self.A), abs(self.E)], list(map(abs, following))))
            B = [X * (np.abs(X) > CANCELLED * size) for X, size in zip(B, sizes, strict=False)]
        if static is not None:
            B = [B[0], *(X * ~static[:, None] for X in B[1:])]
        return replace(self._mapped(change, following, rates, B), A=cleaned(change, self.A), E=cleaned(change, self.E),
                       structure=None, is_scaled=False, is_condensed=True)

    def _mapped(self, change: Change, following: Polynomial, rates: Polynomial, B: Polynomial) -> 'Descriptor':
        B = plus([change.tests.T @ X for X in B], [])
        ports = replace(self.ports.changed(change), driven=np.abs(np.hstack(B)).sum(axis=1))
        return replace(self, B=B, ports=ports, states=times(self.states, [change.states, *rates]),
                       tests=self.tests @ change.tests, following=plus(self.following, times(self.states, following)))

    def eliminated(self, rows: np.ndarray, columns: np.ndarray) -> 'Descriptor':
        """Solve each of the rows for its column, which no other of them has. Only one of the two may have rates."""
        n = self.order
        pivots = np.ravel(sps.csr_array(self.A)[rows, columns])
        rest = Change.picking(n, np.setdiff1d(np.arange(n), rows), np.setdiff1d(np.arange(n), columns))
        solved = Change.picking(n, rows, columns, -1 / pivots)
        inverse = solved.states @ solved.tests.T
        states = rest.states + inverse @ self.A @ rest.states
        tests = rest.tests + inverse.T @ self.A.T @ rest.tests
        return self.substituted(Change(sps.csc_array(tests), sps.csc_array(states)), [inverse @ X for X in self.B],
                                [-inverse @ self.E @ rest.states])


def independent(A: Matrix, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of these pivots, at least one, of which no row has the column of another."""
    block = sps.coo_array(sps.csr_array(A)[rows][:, columns])
    rank = np.random.default_rng(0).permutation(len(rows))  # in their own order, a chain would yield only its first
    is_beaten = np.zeros(len(rows), bool)
    for one, other in ((block.row, block.col), (block.col, block.row)):
        is_beaten[one[rank[one] > rank[other]]] = True
    return rows[~is_beaten], columns[~is_beaten]
