"""M q'' + D q' + K q as a projection needs it, and that form of a model whose operators have no matrices."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from pymor.operators.block import BlockOperator
from pymor.operators.constructions import IdentityOperator, LincombOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.block import BlockVectorSpace
from pymor.vectorarrays.interface import VectorArray, VectorSpace

from pymor_lqo.core._arithmetic import EPS, HALF_DIGITS, LEFT_OVER
from pymor_lqo.linalg.full._basis import Basis, IndefiniteProductError, nonzero_vectors
from pymor_lqo.linalg.full._implicit import Solve, Traits
from pymor_lqo.linalg.full._lu import Solved
from pymor_lqo.linalg.full._pencil import Pencil, assembled_sum
from pymor_lqo.linalg.full._projected import Form

_PROBED_LOADS = 3  # Trade-off: three loads and their images tell the symmetry; each basis checks it again.


class SecondOrder(ABC):
    """A first-order system with the state (S q, v), where q' = v and M v' = −K q − D v, for symmetric M and K.

    S is a diagonal scaling. `dampers` has the factors of a further term left · rightᵀ in the damping.
    """

    dampers: tuple[np.ndarray, np.ndarray] | None = None

    @property
    @abstractmethod
    def mass(self) -> Operator: ...

    @property
    @abstractmethod
    def stiffness(self) -> Operator: ...

    @property
    @abstractmethod
    def typical_square(self) -> float:
        """The squared frequency of a typical node while all others are held."""

    @property
    @abstractmethod
    def is_modal(self) -> bool:
        """Whether the undamped modes decouple D."""

    @property
    def shift_at_hand(self) -> float | None:
        """A shift whose factors cost nothing."""
        return None

    def is_energy(self, form: Operator) -> bool:
        """Whether a quadratic form of the state is known to be ½ qᵀ K q + ½ vᵀ M v."""
        return False

    @abstractmethod
    def forms(self) -> tuple[Form, Form]:
        """Return new projections of K and of D."""

    @abstractmethod
    def joined(self, first: VectorArray, second: VectorArray, power: int = 1) -> VectorArray:
        """Return (Sᵖ `first`, `second`). With the power 1, that is the state for q and v."""

    @abstractmethod
    def halves(self, X: VectorArray, power: int = -1) -> tuple[VectorArray, VectorArray]:
        """Return Sᵖ times the first half, and the second half. With the power −1, these are the q and v of states."""


class SolvableSecondOrder(SecondOrder):
    """One with S = I that solves by itself, since no first-order matrices do."""

    @property
    @abstractmethod
    def traits(self) -> Traits: ...

    @abstractmethod
    def apply_damping(self, V: VectorArray, adjoint: bool = False) -> VectorArray: ...

    @abstractmethod
    def inverse(self, s: complex) -> Solve:
        """Return a function that solves with s²M + sD + K. The factorization lives as long as that does."""


class SecondOrderOperators(SolvableSecondOrder):
    """The operators of pyMOR's `SecondOrderModel` on any backend. It needs only `apply`, and real shifted solves."""

    def __init__(self, M: Operator, D: Operator, K: Operator, loads: VectorArray) -> None:
        self.M, self.D, self.K, self._loads, self._space = M, D, K, loads, BlockVectorSpace([K.source] * 2)

    @classmethod
    def of(cls, A: Operator, E: Operator, B: VectorArray) -> 'SecondOrderOperators | None':
        if (blocks := second_order_blocks(A, E)) is None:
            return None
        found = cls(*blocks, B.blocks[0] + B.blocks[1])
        return found if len(found._probes) and all(map(found._looks_semidefinite, (found.M, found.K))) else None

    @property
    def mass(self) -> Operator:
        return self.M

    @property
    def stiffness(self) -> Operator:
        return self.K

    @cached_property
    def _probes(self) -> VectorArray:
        """Orthonormal vectors from the loads and their images, since a backend need not have random ones."""
        basis = Basis(self.K.source, capacity=4 * _PROBED_LOADS)
        newest = basis.extend(nonzero_vectors(self._loads)[:_PROBED_LOADS])
        for op in (self.K, self.K, self.M):
            newest = basis.extend(op.apply(newest), HALF_DIGITS)
        return basis.U

    def _looks_semidefinite(self, op: Operator) -> bool:
        gram = op.apply2(self._probes, self._probes)
        allowed = LEFT_OVER * np.abs(gram).max()
        return bool(np.abs(gram - gram.T).max() <= allowed and gram.diagonal().min() >= -allowed)

    @cached_property
    def typical_square(self) -> float:
        springs, masses = (op.pairwise_apply2(self._probes, self._probes) for op in (self.K, self.M))
        return float(np.median(springs[masses > 0] / masses[masses > 0])) if masses.max() > 0 else 0.0

    @cached_property
    def is_modal(self) -> bool:
        """The probes may miss a dashpot. The basis for decoupled modes then only converges more slowly."""
        x, forces = self._probes.lincomb(np.ones(len(self._probes))), Basis(self.K.source, capacity=3)
        for op in (self.M, self.K):
            forces.extend(op.apply(x))
        return not len(forces.extend(self.D.apply(x), LEFT_OVER))

    @property
    def traits(self) -> Traits:
        return Traits(False, False, "the operators' own", False, 0.0)

    def apply_damping(self, V: VectorArray, adjoint: bool = False) -> VectorArray:
        return self.D.apply_adjoint(V) if adjoint else self.D.apply(V)

    def inverse(self, s: complex) -> Solve:
        matrix = assembled_sum([self.K, self.D, self.M], [1.0, s, s**2])
        return lambda F, adjoint: matrix.apply_inverse_adjoint(F) if adjoint else matrix.apply_inverse(F)

    def forms(self) -> tuple[Form, Form]:
        return _CheckedStiffness(self), Form(self.D.apply, symmetric=False)

    def joined(self, first: VectorArray, second: VectorArray, power: int = 1) -> VectorArray:
        return self._space.make_array([first.copy(), second.copy()])

    def halves(self, X: VectorArray, power: int = -1) -> tuple[VectorArray, VectorArray]:
        first, second = X.blocks
        return first.copy(), second.copy()


def second_order_blocks(A: Operator, E: Operator) -> tuple[Operator, Operator, Operator] | None:
    """Read M, D and K from [[0, I], [−K, −D]] and [[I, 0], [0, M]]. Return `None` for any other pencil."""
    if not isinstance(A, BlockOperator) or A.blocks.shape != (2, 2):
        return None
    one = IdentityOperator(A.source.subspaces[0])
    if A.source.subspaces[1] != one.source or not isinstance(E, BlockOperator | IdentityOperator):
        return None
    (first, upper), (lower, M) = E.blocks if isinstance(E, BlockOperator) else [(one, 0 * one), (0 * one, one)]
    if [*map(_factor_of_identity, (*A.blocks[0], first, upper, lower))] != [0, 1, 1, 0, 0]:
        return None
    return M, -A.blocks[1, 1], -A.blocks[1, 0]


def _factor_of_identity(op: Operator) -> float | None:
    """Return c if the operator is plainly c times the identity."""
    if isinstance(op, LincombOperator):
        factors = [factor for term in op.operators if (factor := _factor_of_identity(term)) is not None]
        return float(np.dot(factors, op.coefficients)) if len(factors) == len(op.operators) else None
    return 0.0 if isinstance(op, ZeroOperator) else 1.0 if isinstance(op, IdentityOperator) else None


class _CheckedStiffness(Form):
    """The projection of K on M-orthonormal vectors. It makes sure that both are symmetric there."""

    def __init__(self, structure: SecondOrderOperators) -> None:
        super().__init__(structure.K.apply)
        self._structure = structure

    def _on_modes(self, U: VectorArray, X: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        structure, K, z = self._structure, self.on(U), np.random.default_rng(0).standard_normal(len(U))
        x, sizes = U.lincomb(z), np.sqrt(np.abs(K.diagonal()))
        stiffness_errors, mass_errors = U.inner(structure.K.apply(x))[:, 0] - K @ z, structure.M.apply2(x, U)[0] - z
        allowed = LEFT_OVER * sizes * (sizes @ np.abs(z)) + 100 * EPS * structure.typical_square * np.abs(z).sum()
        if (np.abs(stiffness_errors) > allowed).any() or np.abs(mass_errors).max() > HALF_DIGITS:
            raise IndefiniteProductError
        return X.T @ K @ X, np.full(len(least), EPS / 2 * structure.typical_square)


class SecondOrderPencil(Pencil):
    """Solves through s²M + sD + K, which it keeps. pyMOR's block operator would assemble that anew for each solve."""

    def __init__(self, A: Operator, E: Operator, structure: SolvableSecondOrder) -> None:
        super().__init__(A, E)
        self._structure, self.has_matrices, self.solver = structure, False, None

    @property
    def traits(self) -> Traits:
        return self._structure.traits

    def _operator(self, shift: complex) -> Operator:
        return _Shifted(self._structure, self.A.source, shift if shift.imag else shift.real)


class _Shifted(Operator):
    """[[sI, −I], [K, sM + D]]."""

    linear = True

    def __init__(self, structure: SolvableSecondOrder, source: VectorSpace, s: complex, solver: Solver | None = None,
                 name: str | None = None) -> None:
        self.structure, self.s, self.solver, self.name = structure, s, solver, name
        self.source = self.range = source
        self._solve = structure.inverse(s)

    def _lower(self, V: VectorArray, adjoint: bool = False) -> VectorArray:
        s = self.s.conjugate() if adjoint else self.s
        return self.structure.mass.apply(V) * s + self.structure.apply_damping(V, adjoint)

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        q, v = self.structure.halves(U)
        return self.structure.joined(q * self.s - v, self.structure.stiffness.apply(q) + self._lower(v))

    def _apply_inverse(self, V: VectorArray, mu: Mu | None, initial_guess: VectorArray | None) -> Solved:
        f, g = self.structure.halves(V)
        q = self._solve(g + self._lower(f) if f.norm().any() else g, False)
        return self.structure.joined(q, q * self.s - f), {}

    def _apply_inverse_adjoint(self, U: VectorArray, mu: Mu | None, initial_guess: VectorArray | None) -> Solved:
        f, g = self.structure.halves(U)
        second = self._solve(f + g * self.s.conjugate(), True)
        return self.structure.joined(self._lower(second, True) - g, second), {}
