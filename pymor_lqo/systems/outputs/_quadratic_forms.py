"""The quadratic forms of a model, which may depend on parameters."""

from collections.abc import Sequence
from typing import overload

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.operators.block import BlockDiagonalOperator
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray, VectorSpace

from pymor_lqo.core._arithmetic import EPS
from pymor_lqo.core._checks import Matrix, dense
from pymor_lqo.core._deferred import DeferredMatrixOperator
from pymor_lqo.core._limits import CHUNK_ENTRIES
from pymor_lqo.core._operators import LowRankOperator, assembled, has_matrix, low_rank_form, matrix_of, operator_on
from pymor_lqo.core._parameters import Coefficient, affine_terms
from pymor_lqo.systems.outputs._small_outputs import FEW_ROWS, SmallOutputs
from pymor_lqo.systems.outputs._squares import Squares, side_by_side


class Forms(Sequence[Operator]):
    """One operator Mᵢ for each output. Some are held as `operators`, and the others as `rows` with `squares`.

    The operator of a sum of squares is made when it is asked for, so a field costs nothing for each of its points.
    """

    def __init__(self, space: VectorSpace, operators: dict[int, Operator], rows: Matrix, squares: Squares) -> None:
        self.space, self.operators, self.squares = space, operators, squares
        self.rows = sps.csr_array(rows) if sps.issparse(rows) else rows

    @classmethod
    def of(cls, M: Sequence[Operator], space: VectorSpace) -> 'Forms':
        if isinstance(M, Forms):
            return M
        operators = {i: op for i, op in enumerate(M) if not isinstance(op, ZeroOperator)}
        return cls(space, operators, sps.csr_array((0, space.dim)), Squares.none(len(M)))

    @classmethod
    def none(cls, outputs: int, space: VectorSpace) -> 'Forms':
        return cls(space, {}, sps.csr_array((0, space.dim)), Squares.none(outputs))

    @classmethod
    def of_squares(cls, space: VectorSpace, rows: Matrix, weights: Matrix, is_field: bool) -> 'Forms':
        """y = `weights` (`rows` x)²."""
        return cls(space, {}, rows, Squares(weights, [range(weights.shape[0])] * is_field))

    @classmethod
    def of_small(cls, outputs: SmallOutputs, inputs: Sequence[int] | np.ndarray, space: VectorSpace) -> 'Forms':
        """Make the forms of a small system, on a space that has its states and then these of its inputs."""
        outputs, kept = outputs.compacted(), np.r_[np.arange(outputs.order), outputs.order + np.array(inputs, int)]
        operators = {i: operator_on(space, M[np.ix_(kept, kept)]) for i, M in outputs.matrices.items()}
        return cls(space, operators, outputs.rows[:, kept], outputs.squares)

    def __len__(self) -> int:
        return len(self.squares.counts)

    @overload
    def __getitem__(self, index: int) -> Operator: ...

    @overload
    def __getitem__(self, index: slice) -> tuple[Operator, ...]: ...

    def __getitem__(self, index: int | slice) -> Operator | tuple[Operator, ...]:
        if isinstance(index, slice):
            return tuple(self[i] for i in range(len(self))[index])
        i = range(len(self))[index]
        numbers, weights = self.squares.of(i)
        if not len(numbers):
            return self.operators.get(i) or ZeroOperator(self.space, self.space)
        rows, entries = self.rows[numbers], len(numbers) * self.space.dim
        if sps.issparse(rows) and entries > max(10 * CHUNK_ENTRIES, np.sum(np.diff(rows.indptr).astype(float) ** 2)):
            return operator_on(self.space, sps.csc_array(rows.T @ sps.diags(weights) @ rows))
        factor = self.space.from_numpy(dense(rows).T)
        return LowRankOperator(factor, np.diag(weights), factor)

    def __repr__(self) -> str:
        return f'<{len(self):,} quadratic forms on {self.space.dim:,} states>'

    @property
    def has_field(self) -> bool:
        return bool(self.squares.fields)

    @property
    def quadratic_count(self) -> int:
        return len(self.operators) + int(np.count_nonzero(self.squares.counts))

    @property
    def is_quadratic(self) -> np.ndarray:
        return (self.squares.counts > 0) | np.isin(np.arange(len(self)), list(self.operators))

    def held_operators(self) -> list[Operator]:
        """Return the operators that are held as such. Only they can have parameters."""
        return list(self.operators.values())

    def for_users(self) -> Sequence[Operator]:
        """A plain tuple, unless there is a field."""
        return self if self.has_field else tuple(self)

    def field_maxima(self, sizes: np.ndarray) -> np.ndarray:
        """Give each output of a field the largest of their sizes."""
        return self.squares.field_maxima(sizes)

    def values(self, x: VectorArray, mu: Mu) -> np.ndarray:
        """xᵀ Mᵢ x for one state."""
        y = self.squares.weights @ np.ravel(self.rows @ x.to_numpy()) ** 2 if self.squares else np.zeros(len(self))
        for i, op in self.operators.items():
            y[i] += op.apply2(x, x, mu).item()
        return y

    def assembled(self, mu: Mu) -> 'Forms':
        """Assemble at `mu`. A form that is given in factors, or that has few rows, becomes a sum of squares."""
        operators, blocks, weights = {}, [self.rows], [self.squares]
        for i, given in self.operators.items():
            op = assembled(given, mu, 'M')
            if (factors := _as_squares(op)) is None:
                operators[i] = op
                continue
            rows, values = factors
            places = np.full(len(values), i), np.arange(len(values))
            blocks.append(rows)
            weights.append(Squares(sps.csr_array((values, places), (len(self), len(values)))))
        return Forms(self.space, operators, _stacked(blocks), side_by_side(weights))

    def affine_terms(self) -> list[tuple[Coefficient, 'Forms']]:
        """The terms of M(μ) = Σ θₖ(μ) Mₖ. The first has all that is free of parameters."""
        fixed = {i: op for i, op in self.operators.items() if not op.parametric}
        terms: list[tuple[Coefficient, Forms]] = [(1.0, Forms(self.space, fixed, self.rows, self.squares))]
        for i, op in self.operators.items():
            if op.parametric:
                name = 'M' if len(self) == 1 else f'M[{i}]'
                terms += [(factor, Forms(self.space, {i: term}, self.rows[:0], Squares.none(len(self))))
                          for factor, term in affine_terms(op, name)]
        return terms

    def plus_terms(self, terms: Sequence[tuple[Coefficient, 'Forms']]) -> 'Forms':
        """The inverse of `affine_terms`."""
        operators = dict(self.operators)
        for factor, forms in terms:
            for i in np.flatnonzero(forms.is_quadratic).tolist():
                operators[i] = operators[i] + forms[i] * factor if i in operators else forms[i] * factor
        return Forms(self.space, operators, self.rows, self.squares)

    def scaled(self, factor: float) -> 'Forms':
        operators = {i: op.with_(core=factor * op.core) if isinstance(op, LowRankOperator) else op * factor
                     for i, op in self.operators.items()}
        return Forms(self.space, operators, self.rows, self.squares.scaled(np.full(len(self), factor)))

    def beside(self, other: 'Forms', space: VectorSpace) -> 'Forms':
        """The forms of the sum of two models, on the `space` with one block for each."""
        operators = {i: BlockDiagonalOperator([self[i], other[i]]) for i in sorted({*self.operators, *other.operators})}
        rows = sps.csr_array(sps.block_diag([sps.csr_array(self.rows), sps.csr_array(other.rows)]))
        squares, used = side_by_side([self.squares, other.squares]).restricted(~np.isin(range(len(self)), [*operators]))
        return Forms(space, operators, rows[used], squares)

    def blocks(self) -> list['Forms'] | None:
        """The inverse of `beside`, or `None` if a form couples two blocks of the space."""
        if not all(isinstance(op, BlockDiagonalOperator) for op in self.operators.values()):
            return None
        found, start, unused = [], 0, self.rows.shape[0]
        for j, space in enumerate(self.space.subspaces):
            rows, start = sps.csr_array(self.rows[:, start:start + space.dim]), start + space.dim
            own = np.flatnonzero(np.diff(rows.indptr))
            operators = {i: op.blocks[j, j] for i, op in self.operators.items()
                         if not isinstance(op.blocks[j, j], ZeroOperator)}
            found.append(Forms(space, operators, rows[own], Squares(self.squares.weights[:, own], self.squares.fields)))
            unused -= len(own)
        return found if unused >= 0 else None


def concatenated(parts: Sequence[Forms]) -> Forms:
    """The outputs of several sets, one after the other."""
    operators, fields, start = {}, [], 0
    for forms in parts:
        operators.update({start + i: op for i, op in forms.operators.items()})
        fields += [range(start + field.start, start + field.stop) for field in forms.squares.fields]
        start += len(forms)
    weights = sps.block_diag([forms.squares.weights for forms in parts], 'csr')
    return Forms(parts[0].space, operators, _stacked([forms.rows for forms in parts]), Squares(weights, fields))


def _stacked(blocks: Sequence[Matrix]) -> Matrix:
    first, *others = [X for X in blocks if X.shape[0]] or blocks[:1]
    if not others:
        return first
    if any(map(sps.issparse, (first, *others))):
        return sps.vstack([sps.csr_array(X) for X in (first, *others)], 'csr')
    return np.vstack([first, *others])


def _as_squares(op: Operator) -> tuple[Matrix, np.ndarray] | None:
    """Rows and weights for a form that is given in factors, or that is semidefinite and sees only a few states."""
    if (form := low_rank_form(op)) is not None:
        weights = form.core.diagonal()
        is_plain = np.array_equal(form.left, form.right) and np.array_equal(form.core, np.diag(weights))
        return (form.left.T, weights) if is_plain else None
    if not has_matrix(op) or isinstance(op, DeferredMatrixOperator):
        return None
    matrix = matrix_of(op, 'M')
    seen = np.flatnonzero(matrix.diagonal())
    if not 0 < len(seen) <= min(FEW_ROWS, matrix.shape[0] // 2):
        return None
    block, diagonal = dense(matrix[seen][:, seen]), matrix.diagonal()[seen]
    if np.count_nonzero(block) < (matrix != 0).sum():
        return None
    sign, roots = np.sign(diagonal[0]), np.sqrt(np.abs(diagonal))
    block, rounding = sign * block / roots / roots[:, None], 8 * EPS * len(seen)
    triangle, pivots, rank, _ = spla.lapack.dpstrf(block, tol=rounding)
    factor = np.triu(triangle)[:rank, np.argsort(pivots)]
    if not np.abs(factor.T @ factor - block).max() <= 2 * rounding:
        return None
    return sps.csr_array(factor * roots) @ sps.eye(matrix.shape[0], format='csr')[seen], np.full(rank, sign)
