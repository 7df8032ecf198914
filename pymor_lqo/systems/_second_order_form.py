"""The second-order form of a system."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._arithmetic import CANCELLED, EPS, HALF_DIGITS
from pymor_lqo.core._checks import Matrix, is_diagonal, is_symmetric, symmetric_part
from pymor_lqo.linalg.full._lu import is_regular
from pymor_lqo.linalg.full._projected import Form, ProportionalForm, StiffForm
from pymor_lqo.linalg.full._scaling import scaled, typical_square
from pymor_lqo.linalg.full._second_order_pencil import SecondOrder
from pymor_lqo.linalg.full._transformations import entry_counts, from_blocks
from pymor_lqo.linalg.small._least_squares import unexplained
from pymor_lqo.systems._polynomials import Polynomial, derivative, plus
from pymor_lqo.systems._proportions import proportions


@dataclass(frozen=True, eq=False)
class SecondOrderForm(SecondOrder):
    """M v' = −K q − D v with q' = v. The first-order state is (`speeds` · q, v), whose halves are alike in size.

    `dampers` has the factors of a further term left · rightᵀ in the damping, as modal damping gives it.
    """

    M: Matrix
    D: Matrix
    K: Matrix
    speeds: np.ndarray
    dampers: tuple[np.ndarray, np.ndarray] | None = None

    def first_order(self) -> tuple[Matrix, Matrix]:
        """A and E, without the `dampers`."""
        to_q = sps.diags(1 / self.speeds)
        return (from_blocks([[None, sps.diags(self.speeds)], [-self.K @ to_q, -self.D]]),
                from_blocks([[sps.eye(len(self.speeds)), None], [None, self.M]]))

    @cached_property
    def mass(self) -> Operator:
        return NumpyMatrixOperator(self.M.T)  # That is the same matrix by rows, with which products are faster.

    @cached_property
    def stiffness(self) -> Operator:
        return NumpyMatrixOperator(self.K.T)

    def forms(self) -> tuple[Form, Form]:
        K, factors = StiffForm(self.K), proportions(self.M, self.K, self.D)
        # A multiple of K is projected from its own entries, since their last digits may matter.
        if factors and not factors[1]:
            return K, ProportionalForm(K, *factors)
        return K, StiffForm(self.D, is_symmetric(self.D))

    def joined(self, first: VectorArray, second: VectorArray, power: int = 1) -> VectorArray:
        halves = self.speeds[:, None] ** power * first.to_numpy(), second.to_numpy()
        return NumpyVectorSpace.from_numpy(np.vstack(halves))

    def halves(self, X: VectorArray, power: int = -1) -> tuple[VectorArray, VectorArray]:
        first, second = np.split(X.to_numpy(), 2)
        return NumpyVectorSpace.from_numpy(self.speeds[:, None] ** power * first), NumpyVectorSpace.from_numpy(second)

    def damping(self, v: np.ndarray) -> np.ndarray:
        """The forces D v."""
        if self.dampers is None:
            return self.D @ v
        left, right = self.dampers
        return self.D @ v + left @ (right.T @ v)

    def motion(self, q: Polynomial) -> list[np.ndarray]:
        """The first-order state for the displacements q(s) u."""
        positions = [np.vstack([self.speeds[:, None] * X, 0 * X]) for X in q]
        return plus(positions, derivative([np.vstack([0 * X, X]) for X in q]))

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether M and K are. D may be gyroscopic."""
        return is_symmetric(self.M) and is_symmetric(self.K)

    @cached_property
    def typical_square(self) -> float:
        return typical_square(self.M, self.K)

    @property
    def rounding(self) -> float:
        """About how far the rounding of K moves the square of a frequency."""
        return EPS * self.typical_square

    def potential(self, rate: float) -> Matrix:
        """The energy of the first half of the state. A term with M keeps it definite for rigid-body motion."""
        stiffness = (self.K if self.is_symmetric else symmetric_part(self.K)) + (rate**2 + 20 * self.rounding) * self.M
        return scaled(stiffness, 1 / self.speeds, 1 / self.speeds)

    @cached_property
    def energy(self) -> Matrix:
        """The form of the whole energy. That of a free structure has a term with M, which lies well above rounding."""
        rate = 0.0 if is_regular(self.K) else (HALF_DIGITS * self.typical_square) ** 0.5
        return sps.csc_array(sps.block_diag([self.potential(rate), self.M], 'csc'))

    @cached_property
    def is_modal(self) -> bool:
        """Whether the undamped modes decouple the sparse part of the damping too."""
        if all(map(is_diagonal, (self.M, self.D, self.K))):
            return True
        x = np.random.default_rng(0).standard_normal(len(self.speeds))
        terms = abs(self.D) @ np.abs(x)  # Each row counts against its own, so that a stiff node hides no dashpot.
        forces = np.column_stack([X @ x for X in (self.M, self.K, self.D)]) / np.where(terms > 0, terms, 1)[:, None]
        return bool(np.abs(unexplained(forces[:, :2], forces[:, 2])).max() <= CANCELLED)


def has_second_order_layout(A: Matrix, E: Matrix) -> bool:
    """Whether the first half of the equations reads q' = v for the two halves of the state, and no other has q'."""
    n, is_odd = divmod(A.shape[0], 2)
    return bool(not is_odd and A[:n].nnz == E[:n].nnz == E[:, :n].nnz == n
                and (E.diagonal()[:n] == 1).all() and A.diagonal(n).all())


class Motions(NamedTuple):
    """The equations e q' = a v of the positions q that have no other rate."""

    rows: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    e: np.ndarray
    a: np.ndarray

    @classmethod
    def of(cls, A: Matrix, E: Matrix) -> 'Motions':
        (in_A, _), (in_E, rates_of) = entry_counts(A), entry_counts(E)
        rows = np.flatnonzero((in_A == 1) & (in_E == 1))
        left, right = sps.csr_array(E[rows]), sps.csr_array(A[rows])
        every = cls(rows, left.indices, right.indices, left.data, right.data)
        return every.where((left.indices != right.indices) & (rates_of[left.indices] == 1))

    def where(self, chosen: np.ndarray) -> 'Motions':
        return Motions(*(part[chosen] for part in self))
