"""Pencils that are never formed, as pyMOR operators, so that pyMOR's matrix equation solvers work on them too."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray, VectorSpace

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._lu import Solved

# Its arguments are the right sides, and whether to take the adjoint.
Solve = Callable[[VectorArray, bool], VectorArray]


class Traits(NamedTuple):
    """What is known of the solves with sE − A."""

    are_ours: bool  # Our solvers fail only on a singular matrix.
    take_complex_shifts: bool  # Other solvers are not tried with them, since a backend may fail or hang.
    solver: str | None  # The name of the solver that has run, if any has.
    are_costly: bool  # The factors fill in as those of a solid do.
    fill: float  # The entries in a row of the latest factors.


class Explicit(Protocol):
    """What an implicit pair passes on from the pencil in matrices that does its solves."""

    @property
    def traits(self) -> Traits: ...

    @property
    def rounding(self) -> float: ...


class ImplicitPair(ABC):
    """A real pair (A, E) that can be applied and solved with. Its states may be confined to a subspace."""

    space: VectorSpace
    dimension: int  # That subspace has this dimension.
    shifted: Explicit

    @abstractmethod
    def apply_A(self, U: VectorArray, adjoint: bool) -> VectorArray: ...

    @abstractmethod
    def apply_E(self, U: VectorArray, adjoint: bool) -> VectorArray: ...

    @abstractmethod
    def inverse(self, shift: complex) -> Solve:
        """Solves with sE − A. The factorization lives as long as the result."""

    @abstractmethod
    def solve_mass(self, V: VectorArray, adjoint: bool) -> VectorArray: ...

    @abstractmethod
    def confine(self, U: VectorArray, adjoint: bool) -> VectorArray:
        """Project states back on the subspace, from which rounding lets them drift."""

    def explicit(self) -> Matrix:
        """E⁻¹A where that is sparse, and else `None`."""
        return None

    def operators(self) -> tuple[Operator, Operator]:
        return Combination(self, 1.0, 0.0), Combination(self, 0.0, 1.0)


class Combination(Operator):
    """aA + eE for an implicit pair."""

    linear = True

    def __init__(self, pair: ImplicitPair, a: complex, e: complex, solver: Solver | None = None,
                 name: str | None = None) -> None:
        self.pair, self.a, self.e, self.solver, self.name = pair, a, e, solver, name
        self.source = self.range = pair.space
        self._inverse: Solve | None = None

    def _applied(self, U: VectorArray, adjoint: bool) -> VectorArray:
        terms = [apply(U, adjoint) * (factor.conjugate() if adjoint else factor)
                 for apply, factor in ((self.pair.apply_A, self.a), (self.pair.apply_E, self.e)) if factor]
        return sum(terms[1:], terms[0]) if terms else U.zeros(len(U))

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self._applied(U, False)

    def apply_adjoint(self, V: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self._applied(V, True)

    def _solved(self, V: VectorArray, adjoint: bool) -> Solved:
        if self.a and self._inverse is None:
            self._inverse = self.pair.inverse(-self.e / self.a)
        factor = -self.a if self.a else self.e
        X = (self._inverse or self.pair.solve_mass)(V, adjoint)
        return X * (1 / (factor.conjugate() if adjoint else factor)), {}

    def _apply_inverse(self, V: VectorArray, mu: Mu | None, initial_guess: VectorArray | None) -> Solved:
        return self._solved(V, False)

    def _apply_inverse_adjoint(self, U: VectorArray, mu: Mu | None, initial_guess: VectorArray | None) -> Solved:
        return self._solved(U, True)

    def _assemble_lincomb(self, operators: Sequence[Operator], coefficients: Sequence[complex],
                          identity_shift: complex = 0.0, name: str | None = None) -> Operator | None:
        if identity_shift or not all(isinstance(op, Combination) and op.pair is self.pair for op in operators):
            return None
        terms = list(zip(coefficients, operators, strict=True))
        return Combination(self.pair, sum(c * op.a for c, op in terms), sum(c * op.e for c, op in terms))
