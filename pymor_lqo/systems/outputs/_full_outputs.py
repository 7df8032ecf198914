"""The outputs of a full-order system, in pyMOR's operators."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from pymor.operators.block import BlockRowOperator
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._checks import Matrix, dense, symmetric_part
from pymor_lqo.core._deferred import DeferredMatrixOperator
from pymor_lqo.core._limits import check_basis_size
from pymor_lqo.core._operators import (
    MapOperator,
    columns_of,
    diagonal_of,
    has_matrix,
    matrix_of,
    operator_on,
    unit_vectors,
    values_of,
)
from pymor_lqo.linalg.full._transformations import congruence
from pymor_lqo.systems.outputs._quadratic_forms import Forms
from pymor_lqo.systems.outputs._small_outputs import SAMPLE_POINTS, SmallOutputs

_TOO_MANY = 'The right side of the observability Gramian', 'Keep only the outputs that you need.'


def _inner(U: VectorArray, Z: VectorArray) -> np.ndarray:
    """Uᵀ Z, with a zero where only rounding is left of the terms, as of a reaction with a motion that it prevents."""
    left, right = U.to_numpy().T, Z.to_numpy()
    products = left @ right
    return products * (np.abs(products) > LEFT_OVER * (np.abs(left) @ np.abs(right)))


class Accelerations(NamedTuple):
    """The linear outputs of a structure with the state (q, v), as `others` (q, v) + `rows` v' + `direct` u."""

    others: Matrix
    rows: Matrix
    direct: np.ndarray
    forces: np.ndarray  # The inputs exert these.
    motions: np.ndarray  # An input that shakes the base sets v' to the negative of such a column at once.

    def scaled(self, factors: np.ndarray, input_factors: np.ndarray) -> 'Accelerations':
        """Scale all but the `others`, which get their factors as a C."""
        direct, forces, motions = (X * input_factors for X in (self.direct, self.forces, self.motions))
        return Accelerations(self.others, sps.csr_array(sps.diags(factors) @ self.rows), factors[:, None] * direct,
                             forces, motions)


@dataclass(frozen=True, eq=False)
class Outputs:
    """The outputs yᵢ = (C z + D u)ᵢ + zᵀ Mᵢ z of a model, as functions of the state x of a system and of the input.

    The model's state is z = `states` x + `following` u. The `forms` have the Mᵢ on z, and `operators` has those of them
    on x that are not sums of squares. `factors` and `input_factors` are as in `SmallOutputs.scaled`.
    """

    C: Operator
    D: Operator | None
    forms: Forms
    states: Operator
    operators: dict[int, Operator]
    symmetric: frozenset[int] = field(default_factory=frozenset)  # These of the `operators` are symmetric matrices.
    following: VectorArray | None = None
    factors: np.ndarray | None = None
    input_factors: np.ndarray | None = None
    accelerations: Accelerations | None = None  # They are the same as C and D, whose matrices take solves with M.

    @classmethod
    def of(cls, C: Operator, D: Operator | None, forms: Forms) -> 'Outputs':
        """Make the outputs as functions of the state of the model itself."""
        return cls(C, D, forms, IdentityOperator(C.source), forms.operators)

    @classmethod
    def none(cls, space: VectorSpace) -> 'Outputs':
        return cls.of(ZeroOperator(NumpyVectorSpace(1), space), None, Forms.none(1, space))

    def __len__(self) -> int:
        return len(self.forms)

    @property
    def space(self) -> VectorSpace:
        """The space of the model's state."""
        return self.C.source

    @cached_property
    def without_accelerations(self) -> 'Outputs':
        if (sensors := self.accelerations) is None:
            return self
        return replace(self, C=NumpyMatrixOperator(sensors.others), D=NumpyMatrixOperator(0 * sensors.direct),
                       accelerations=None)

    def blocks(self) -> list['Outputs'] | None:
        """Return the outputs of each summand if these belong to a sum of models. The first one gets D."""
        if not isinstance(self.C, BlockRowOperator) or (parts := self.forms.blocks()) is None:
            return None
        return [Outputs.of(self.C.blocks[0, j], None if j else self.D, forms.assembled(Mu()))
                for j, forms in enumerate(parts)]

    # What the preparation asks of the outputs of the model

    @cached_property
    def matrices(self) -> dict[int, Matrix]:
        """The symmetric parts of the Mᵢ that have a matrix. One of them may be an energy."""
        return {i: symmetric_part(matrix_of(op, 'M')) for i, op in self.forms.operators.items() if has_matrix(op)}

    @cached_property
    def _linear_sizes(self) -> Matrix:
        return abs(matrix_of(self.C, 'C') if has_matrix(self.C) else columns_of(self.C.H).to_numpy().T)

    @cached_property
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """How strongly the linear outputs see each state, and how strongly the quadratic ones do."""
        rows, weights = self.forms.rows, np.ravel(abs(self.forms.squares.weights).sum(axis=0))
        squared = rows.power(2) if sps.issparse(rows) else rows**2
        diagonals = sum((np.abs(diagonal_of(M)) for M in self.forms.operators.values()), squared.T @ weights)
        return np.ravel(self._linear_sizes.sum(axis=0)), np.sqrt(diagonals)

    def _of_model_states(self, Z: VectorArray) -> tuple[np.ndarray, np.ndarray]:
        """C Z and the rows of the squares times Z, with a zero wherever only rounding is left of the terms."""
        X = Z.to_numpy()
        pairs = (values_of(self.C, Z), self._linear_sizes), (self.forms.rows @ X, abs(self.forms.rows))
        linear, rows = (values * (np.abs(values) > LEFT_OVER * (sizes @ np.abs(X))) for values, sizes in pairs)
        return linear, rows

    def seeing(self, Z: VectorArray) -> np.ndarray:
        """The numbers of the outputs that depend on these states of the model."""
        linear, rows = self._of_model_states(Z)
        is_seeing = linear.any(axis=1) | (abs(self.forms.squares.weights) @ rows.any(axis=1) > 0)
        sizes = Z.space.from_numpy(np.abs(Z.to_numpy()))
        for i, M in self.forms.operators.items():
            is_seeing[i] |= np.any((M.apply(Z) + M.H.apply(Z)).norm() > LEFT_OVER * M.apply(sizes).norm())
        return np.flatnonzero(is_seeing)

    def through(self, states: Operator, terms: Sequence[Matrix] = (), following: VectorArray | None = None
                ) -> 'Outputs':
        """Return the outputs as functions of a new state x̃, with x = `states` x̃.

        For the outputs of the model itself, `terms` may give that map as the coefficients of x̃, x̃', … A form then stays
        a sparse matrix, unless it sees a derivative or a constraint.
        """
        operators, symmetric = {i: states.H @ op @ states for i, op in self.operators.items()}, set()
        if terms and sps.issparse(terms[0]):
            first, *rates = terms
            for i, M in self.matrices.items():
                if not any(abs(X.T @ M @ rate).sum() for rate in rates for X in terms):
                    operators[i] = NumpyMatrixOperator(symmetric_part(congruence(first, M, first)))
                    symmetric.add(i)
        whole = states if isinstance(self.states, IdentityOperator) else self.states @ states
        return replace(self, states=whole, operators=operators, symmetric=frozenset(symmetric), accelerations=None,
                       following=self.following if following is None else following)

    def scaled(self, factors: np.ndarray, input_factors: np.ndarray) -> 'Outputs':
        sensors = self.accelerations and self.accelerations.scaled(factors, input_factors)
        return replace(self, factors=factors, input_factors=input_factors, accelerations=sensors)

    # Projections, for which `_projections` has the classes

    def apply_form(self, i: int, X: VectorArray) -> VectorArray:
        """The symmetric part of one of the `operators` times X."""
        op = self.operators[i]
        return op.apply(X) if i in self.symmetric else (op.apply(X) + op.H.apply(X)) * 0.5

    @cached_property
    def _products(self) -> dict[int, VectorArray]:
        """The symmetric part of Mᵢ times `following`, for each of the `operators`."""
        U = self.following
        return {} if U is None else {i: (M.apply(U) + M.H.apply(U)) * 0.5 for i, M in self.forms.operators.items()}

    @cached_property
    def _of_input(self) -> SmallOutputs:
        """The terms with u alone, without the factors."""
        forms, U = self.forms, self.following
        inputs = len(U) if U is not None else 0 if self.D is None else self.D.source.dim
        linear, rows = np.zeros((len(self), inputs)), np.zeros((forms.rows.shape[0], inputs))
        matrices = {i: np.zeros((inputs, inputs)) for i in forms.operators}
        if U is not None:
            linear, rows = self._of_model_states(U)
            matrices = {i: symmetric_part(_inner(U, X)) for i, X in self._products.items()}
        linear = linear if self.D is None else linear + dense(matrix_of(self.D, 'D'))
        return SmallOutputs(linear, matrices, rows, forms.squares, inputs)

    @property
    def direct(self) -> SmallOutputs:
        """The terms with u alone, as outputs of the order 0."""
        return self._with_factors(self._of_input)

    def _with_factors(self, outputs: SmallOutputs) -> SmallOutputs:
        return outputs if self.factors is None else outputs.scaled(self.factors, self.input_factors)

    @cached_property
    def functional_rows(self) -> Matrix:
        """The matrix of the `functionals` if it is sparse, and else `None`."""
        if self._products or not has_matrix(self.C):
            return None
        parts = matrix_of(self.C, 'C'), self.forms.rows
        if any(not sps.issparse(X) and np.count_nonzero(X) > X.shape[1] for X in parts):
            return None
        rows = sps.csc_array(sps.vstack(list(map(sps.csc_array, parts))))
        if not rows.nnz:
            return sps.csc_array((rows.shape[0], self.states.source.dim))
        if isinstance(self.states, MapOperator) and sps.issparse(self.states.linear_map):
            return rows @ self.states.linear_map
        return rows if isinstance(self.states, IdentityOperator) else None

    def functionals(self, X: VectorArray) -> np.ndarray:
        """Stack all that is linear in x: C z, the rows of the squares times z, and the products with u."""
        Z = self.states.apply(X)
        rows = [self.forms.rows @ Z.to_numpy()] if self.forms.rows.shape[0] else []
        return np.vstack([values_of(self.C, Z), *rows, *(_inner(U, Z) for U in self._products.values())])

    def assembled(self, functionals: np.ndarray, forms: dict[int, np.ndarray]) -> SmallOutputs:
        """The small outputs on a basis, from the `functionals` and the projected `operators` on it."""
        direct, k = self._of_input, functionals.shape[1]
        linear, rows, products = np.split(functionals, [len(self), len(self) + len(direct.rows)])
        matrices = {}
        for number, i in enumerate(self.operators):
            mixed = products[number * direct.inputs:][:direct.inputs] if len(products) else np.zeros((direct.inputs, k))
            matrices[i] = np.block([[symmetric_part(forms[i]), mixed.T], [mixed, direct.matrices[i]]])
        rows = np.hstack([rows, direct.rows]) if direct.inputs else rows
        outputs = SmallOutputs(np.hstack([linear, direct.linear]), matrices, rows, direct.squares, direct.inputs)
        return self._with_factors(outputs).compacted()

    def on(self, V: VectorArray) -> SmallOutputs:
        """Return the small outputs of x̂, where x = V x̂."""
        return self.assembled(self.functionals(V), {i: op.apply2(V, V) for i, op in self.operators.items()})

    def values(self, x: VectorArray, u: np.ndarray) -> np.ndarray:
        """The outputs for one real state."""
        return self.on(x).values(np.ones(1), u)

    def harmonics(self, X: VectorArray, U: np.ndarray) -> np.ndarray:
        """Compute `SmallOutputs.harmonics` for each vector on its own, so that tiny outputs keep their digits."""
        columns = []
        for x, u in zip(X, U.T, strict=True):
            parts = x.real.copy()
            parts.append(x.imag)
            columns.append(self.on(parts).harmonics(np.array([[1], [1j]]), u[:, None]))
        return np.concatenate(columns, axis=2)

    def moments(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """The means of the outputs and the variances of their linear parts, for a factor of the moments of (x, u)."""
        outputs = self.on(self.states.source.from_numpy(X))
        return outputs.moments(np.vstack([np.eye(X.shape[1]), U]))

    # The right sides of the observability equations, at full order

    def _pulled_back(self, linear: np.ndarray, rows: np.ndarray | float) -> VectorArray:
        """Σ over the first kernels, as `SmallOutputs` has them, times `linear`, plus the rows of squares times `rows`.

        `linear` is indexed by output, kernel and column.
        """
        direct, weights = self._of_input, self.forms.squares.weights
        if self.factors is not None and self.input_factors is not None:
            linear = linear * np.outer(self.factors, np.r_[1, self.input_factors[:direct.inputs]])[:, :, None]
        is_numpy = isinstance(self.C.range, NumpyVectorSpace)
        Z = self.C.H.apply(self.C.range.from_numpy(linear[:, 0]) if is_numpy
                           else unit_vectors(self.C.range).lincomb(linear[:, 0]))
        for i, U in self._products.items():
            Z += U.lincomb(2 * linear[i, 1:])
        rows = rows + sum(2 * direct.rows[:, [j]] * (weights.T @ linear[:, 1 + j]) for j in range(direct.inputs))
        if np.any(rows):
            Z += self.space.from_numpy(self.forms.rows.T @ rows)
        return self.states.H.apply(Z)

    def _factor_of(self, i: int) -> float:
        return 1.0 if self.factors is None else float(self.factors[i])

    def _rows_on(self, V: VectorArray) -> np.ndarray:
        return self.functionals(V)[len(self):len(self) + self.forms.rows.shape[0]]

    def images(self, L: VectorArray) -> VectorArray:
        """A factor of Σ Mᵢ L Lᵀ Mᵢ."""
        images, squares = L.empty(), self.direct.squares
        if squares and len(L):
            factor = squares.image_factor(self._rows_on(L))
            check_basis_size(max(L.dim, factor.shape[0]), factor.shape[1], *_TOO_MANY)
            images.append(self.states.H.apply(self.space.from_numpy(dense(self.forms.rows.T @ factor))))
        for i in self.operators:
            images.append(self.apply_form(i, L) * self._factor_of(i))
        return images

    def sources(self, L: VectorArray) -> VectorArray:
        """Return a factor of Cᵀ C + Σ Mᵢ L Lᵀ Mᵢ, as `SmallOutputs.sources` does."""
        count = len(self) * (1 + self.direct.inputs)
        check_basis_size(max(L.dim, count), count, *_TOO_MANY)
        sources = self._pulled_back(np.eye(count).reshape(len(self), -1, count), 0.0)
        sources.append(self.images(L))
        return sources

    def cross_sources(self, P: VectorArray, other: SmallOutputs) -> VectorArray:
        """Return Cᵀ Ĉ + 2 Σ Mᵢ P M̂ᵢ, as `SmallOutputs.cross_sources` does."""
        r, squares = other.order, self.direct.squares
        linear = other.resized(r, self.direct.inputs).first_kernel_rows().reshape(len(self), -1, r)
        seen = self._rows_on(P)
        rows = np.zeros_like(seen)
        for i in np.flatnonzero(squares.counts).tolist():
            numbers, weights = squares.of(i)
            rows[numbers] += 2 * weights[:, None] * seen[numbers] @ other.form(i)[:r, :r]
        sources = self._pulled_back(linear, rows)
        for i in self.operators:
            sources.axpy(2 * self._factor_of(i), self.apply_form(i, P.lincomb(other.form(i)[:r, :r])))
        return sources

    @property
    def is_quadratic(self) -> bool:
        return bool(self.forms.quadratic_count)

    @property
    def has_products(self) -> bool:
        """Whether an output has a product of an input and a state. A random state tells."""
        if self.following is None:
            return False
        x = self.states.source.from_numpy(np.random.default_rng(0).standard_normal(self.states.source.dim))
        return bool(self.on(x).first_kernel_rows().reshape(len(self), -1)[:, 1:].any())

    def strength(self, X: VectorArray) -> float:
        """How strongly the outputs see the longest of these vectors."""
        images = [np.abs(self.functionals(X)), *(op.apply(X).norm() for op in self.operators.values())]
        return float(max(image.max(initial=0) for image in images))

    def sample(self) -> np.ndarray:
        """Return the numbers of the outputs that stand for all in a test of convergence."""
        return self.forms.squares.sample(SAMPLE_POINTS)

    def field_maxima(self, sizes: np.ndarray) -> np.ndarray:
        """Give each output of a field the largest of their sizes."""
        return self.forms.squares.field_maxima(sizes)

    def taken(self, chosen: np.ndarray) -> 'Outputs':
        """Keep only the chosen outputs, as `SmallOutputs.taken` does. They must not have `factors`."""
        if len(chosen) == len(self):
            return self

        def renumbered(operators: dict[int, Operator]) -> dict[int, Operator]:
            return {int(np.searchsorted(chosen, i)): op for i, op in operators.items()}

        squares, used = self.forms.squares.taken(chosen)
        forms = Forms(self.space, renumbered(self.forms.operators), self.forms.rows[used], squares)

        def rows_of(op: Operator) -> Operator:
            if isinstance(op, DeferredMatrixOperator):
                return DeferredMatrixOperator((len(chosen), op.source.dim), lambda: op.matrix[chosen], op.sparse)
            return operator_on(NumpyVectorSpace(len(chosen)), matrix_of(op, 'C or D')[chosen], op.source)

        if sensors := self.accelerations:
            others, rows, direct = (X[chosen] for X in sensors[:3])
            sensors = sensors._replace(others=others, rows=rows, direct=direct)
        return replace(self, C=rows_of(self.C), D=self.D and rows_of(self.D), forms=forms, accelerations=sensors,
                       operators=renumbered(self.operators),
                       symmetric=frozenset(np.searchsorted(chosen, list(self.symmetric)).tolist()))
