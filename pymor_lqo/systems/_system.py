"""A prepared full-order system: all that the strategies see of a model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import is_symmetric, symmetric_part
from pymor_lqo.core._operators import values_of
from pymor_lqo.linalg.full._basis import extend_projection
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.systems._equations import Solvers
from pymor_lqo.systems._small_system import DirectTerms, SmallSystem
from pymor_lqo.systems._structure import Structure


@dataclass(frozen=True, eq=False)
class Feedthrough(DirectTerms):
    """The part U u of the model's state that follows the input at once, and what it adds to the outputs."""

    states: VectorArray
    rates: tuple[VectorArray, ...] = ()  # the parts of the state that follow u', u'', …, which no output sees

    def states_for(self, derivatives: Sequence[np.ndarray]) -> VectorArray:
        """From u, u', …, as far as they are known, with one column for each time."""
        parts = [U.lincomb(values) for U, values in zip((self.states, *self.rates), derivatives, strict=False)]
        return sum(parts[1:], parts[0])


class Kept:
    """What a system and its weighted copies keep for the next question, beside the factorizations of their pencil."""

    basis: object = None


@dataclass(frozen=True, eq=False)
class System:
    """E x' = A x + B u, yᵢ = (C x)ᵢ + xᵀ Mᵢ x, well scaled and with no algebraic states.

    `states` takes x to the model's own state, and `tests` takes test vectors to those of the model's own equations.
    With a `bandwidth`, each input passes through a low-pass filter first, unless its bandwidth is infinite.
    """

    geometry: Geometry
    B: VectorArray
    C: Operator
    M: dict[int, Operator]
    solvers: Solvers = Solvers()
    states: Operator | None = None
    tests: Operator | None = None
    structure: Structure | None = None
    feedthrough: Feedthrough | None = None
    bandwidth: np.ndarray | None = None
    flat: bool = False  # whether the states are plain NumPy arrays, and each M that is a matrix is symmetric
    is_condensed: bool = False  # whether it lacks states of the model that are not just zero
    fault: str | None = None  # why it cannot be used, although the model can be made and changed
    kept: Kept = field(default_factory=Kept)

    def checked(self) -> 'System':
        if self.fault:
            raise ValueError(self.fault)
        return self

    @property
    def pencil(self) -> Pencil:
        return self.geometry.pencil

    @property
    def A(self) -> Operator:
        return self.pencil.A

    @property
    def E(self) -> Operator:
        return self.pencil.E

    @property
    def order(self) -> int:
        return int(self.A.source.dim)

    @cached_property
    def start(self) -> VectorArray:
        """The impulse response at time 0."""
        return self.pencil.solve_mass(self.B)

    @property
    def may_oscillate(self) -> bool:
        """Whether it may have complex poles. It has none if A is symmetric in the product of the geometry."""
        if self.geometry.symmetric or self.structure is not None:
            return not self.geometry.symmetric
        probes = self.A.source.from_numpy(np.random.default_rng(0).standard_normal((self.order, 3)))
        probes = self.pencil.confine(probes)
        rates = probes.inner(self.geometry.test(self.A.apply(probes)))
        return not is_symmetric(rates, 1e-10)

    def of_last_input(self) -> 'System':
        """The response to the initial state alone, which passes through no filter."""
        return replace(self, B=self.B[-1].copy(), bandwidth=None)

    def outputs_on(self, U: VectorArray, known: SmallSystem | None = None) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """C U and the symmetric parts of Uᵀ Mᵢ U. `known` holds them for the leading vectors."""
        k = 0 if known is None else known.order
        C = values_of(self.C, U[k:])
        M = {}
        for i, op in self.M.items():
            if known is not None and self.flat:
                M[i] = extend_projection(known.M[i], U, lambda X, i=i: self.apply_M(i, X),  # type: ignore[misc]
                                         symmetric=True)
            else:
                M[i] = extend_projection(np.zeros((0, 0)), U, op.apply, symmetric=False)
        return C if known is None else np.hstack([known.C, C]), {i: symmetric_part(X) for i, X in M.items()}

    def apply_M(self, i: int, X: VectorArray) -> VectorArray:
        """The symmetric part of Mᵢ times X."""
        op = self.M[i]
        is_matrix = self.flat and isinstance(op, NumpyMatrixOperator)
        return op.apply(X) if is_matrix else (op.apply(X) + op.H.apply(X)) * 0.5

    def to_model(self, X: VectorArray, dual: bool = False) -> VectorArray:
        """States, or with `dual` test vectors, in the model's own space."""
        op = self.tests if dual else self.states
        return X if op is None else op.apply(X)
