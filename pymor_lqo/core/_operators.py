"""Between pyMOR's operators and matrices, without densifying what is sparse or of low rank."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.algorithms.to_matrix import to_matrix
from pymor.operators import constructions
from pymor.operators.block import BlockColumnOperator, BlockOperator, BlockOperatorBase, BlockRowOperator
from pymor.operators.constructions import (
    AdjointOperator,
    ComponentProjectionOperator,
    ConcatenationOperator,
    IdentityOperator,
    LincombOperator,
    LowRankUpdatedOperator,
    VectorArrayOperator,
    ZeroOperator,
)
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu, ParametricObject
from pymor.solvers.interface import Solver
from pymor.vectorarrays.block import BlockVectorSpace
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix, as_matrix, dense, is_standard
from pymor_lqo.core._deferred import DeferredMatrixOperator
from pymor_lqo.core._limits import check_basis_size, check_dense_size

_LEAVES = (NumpyMatrixOperator, IdentityOperator, ZeroOperator, VectorArrayOperator, ComponentProjectionOperator)


class LowRankOperator(constructions.LowRankOperator):
    """pyMOR's `assemble` multiplies the core of each term of a sum in place. This one hands it a copy."""

    @property
    def core(self) -> np.ndarray:
        return self._core.copy()

    @core.setter
    def core(self, value: np.ndarray) -> None:
        self._core = np.array(value, float)

    @property
    def matrix(self) -> Matrix:
        """The dense or sparse matrix, which users expect of each form of a reduced model."""
        return matrix_of(self, 'M')


def is_numpy_space(space: VectorSpace) -> bool:
    """Whether vectors of this space are NumPy arrays, or blocks of them."""
    if isinstance(space, BlockVectorSpace):
        return all(is_numpy_space(subspace) for subspace in space.subspaces)
    return isinstance(space, NumpyVectorSpace)


def has_matrix(op: Operator) -> bool:
    """Whether an assembled operator is made of matrices, and converts to one without filling in."""
    if not (is_numpy_space(op.source) and is_numpy_space(op.range)):
        return False
    if isinstance(op, ConcatenationOperator) and min(factor.source.dim for factor in op.operators) < min(shape_of(op)):
        return False  # It has a low rank.
    if isinstance(op, LincombOperator | ConcatenationOperator | BlockOperatorBase | AdjointOperator):
        return all(has_matrix(child) for child in _children(op))
    return isinstance(op, _LEAVES)


def shape_of(op: Operator) -> tuple[int, int]:
    return op.range.dim, op.source.dim


def matrix_of(op: Operator, name: str) -> Matrix:
    """The matrix of an assembled operator, in standard form. It may be the operator's own array."""
    if (form := low_rank_form(op)) is not None:
        return _low_rank_matrix(*form, name)
    if has_matrix(op):
        matrix = to_matrix(op)
    else:
        check_dense_size(*shape_of(op), f'The matrix of the operator {name}', 'Work with the operator itself.')
        matrix = op.apply2(unit_vectors(op.range), unit_vectors(op.source))
    return matrix if is_standard(matrix) and getattr(matrix, 'format', '') != 'coo' else as_matrix(matrix, name)


class LowRank(NamedTuple):
    """left · core · rightᵀ."""

    left: np.ndarray
    core: np.ndarray
    right: np.ndarray


class SparsePlusLowRank(NamedTuple):
    """sparse + left · rightᵀ."""

    sparse: Matrix
    left: np.ndarray
    right: np.ndarray


def low_rank_form(op: Operator) -> LowRank | None:
    """Return the factors of an assembled `LowRankOperator`, or of a sum of multiples of such, and else `None`."""
    if isinstance(op, constructions.LowRankOperator) and is_numpy_space(op.source):
        return LowRank(op.left.to_numpy(), np.linalg.inv(op.core) if op.inverted else op.core, op.right.to_numpy())
    if not isinstance(op, LincombOperator):
        return None
    forms = [form for term in op.operators if (form := low_rank_form(term))]
    if len(forms) < len(op.operators):
        return None
    core = spla.block_diag(*(factor * form.core for factor, form in zip(op.coefficients, forms, strict=True)))
    return LowRank(np.hstack([form.left for form in forms]), core, np.hstack([form.right for form in forms]))


def _summands(op: Operator, factor: float = 1.0) -> list[tuple[float, Operator]]:
    if not isinstance(op, LincombOperator):
        return [(factor, op)]
    return [pair for c, term in zip(op.coefficients, op.operators, strict=True) for pair in _summands(term, factor * c)]


def sparse_plus_low_rank(op: Operator) -> SparsePlusLowRank | None:
    """Split an assembled operator into a sparse matrix and a term of low rank, or return `None`."""
    left, right = (np.zeros((dimension, 0)) for dimension in shape_of(op))
    if has_matrix(op):
        return SparsePlusLowRank(as_sparse(op), left, right)
    S = sps.csc_array(shape_of(op))
    for factor, term in _summands(op):
        if has_matrix(term):
            matrix = as_sparse(term) if factor == 1 else factor * as_sparse(term)
            S = S + matrix if S.nnz else matrix
        elif (form := low_rank_form(term)) is not None:
            left = np.hstack([left, factor * form.left @ form.core])
            right = np.hstack([right, form.right])
        elif isinstance(term, BlockOperator) and (parts := _split_blocks(term)) is not None:
            S = S + factor * parts.sparse
            left, right = np.hstack([left, factor * parts.left]), np.hstack([right, parts.right])
        else:
            return None
    return SparsePlusLowRank(S, left, right)


def _split_blocks(op: BlockOperator) -> SparsePlusLowRank | None:
    matrices, lefts, rights = np.empty(op.blocks.shape, object), [], []
    for i, (_, rows) in enumerate(_slices(op.range)):
        for j, (_, columns) in enumerate(_slices(op.source)):
            if (parts := sparse_plus_low_rank(op.blocks[i, j])) is None:
                return None
            matrices[i, j] = parts.sparse
            lefts.append(np.pad(parts.left, ((rows.start, op.range.dim - rows.stop), (0, 0))))
            rights.append(np.pad(parts.right, ((columns.start, op.source.dim - columns.stop), (0, 0))))
    return SparsePlusLowRank(sps.csc_array(sps.bmat(matrices)), np.hstack(lefts), np.hstack(rights))


def diagonal_of(op: Operator) -> np.ndarray:
    """Return the diagonal of an assembled operator on a NumPy space, or zeros if its form does not show it."""
    if has_matrix(op):
        return matrix_of(op, 'M').diagonal()
    parts = sparse_plus_low_rank(op)
    if parts is None:
        return np.zeros(op.source.dim)
    sparse, left, right = parts
    return sparse.diagonal() + (left * right).sum(axis=1)


def as_sparse(op: Operator) -> Matrix:
    """Return the matrix of an operator in CSC form, with sorted indices and no stored zeros."""
    matrix = sps.csc_array(matrix_of(op, 'A or E'))
    if not matrix.has_canonical_format or not matrix.data.all():
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix


def operator_of(matrix: Matrix) -> Operator:
    """The cheapest form of a sparse square matrix."""
    n = matrix.shape[0]
    if matrix.nnz == n and (matrix.diagonal() == 1).all():
        return IdentityOperator(NumpyVectorSpace(n))
    return NumpyMatrixOperator(dense(matrix) if matrix.nnz > 0.25 * n * n else matrix)


def _low_rank_matrix(left: np.ndarray, core: np.ndarray, right: np.ndarray, name: str) -> Matrix:
    rows, columns = (int(factor.any(axis=1).sum()) for factor in (left, right))
    check_dense_size(rows, columns, f'The low-rank {name}', 'Work with the operator itself, or use to_mat_file.')
    if 4 * rows * columns > len(left) * len(right):
        return left @ core @ right.T
    return sps.csc_array(sps.csc_array(left @ core) @ sps.csc_array(right.T))


def unit_vectors(space: VectorSpace) -> VectorArray:
    try:
        return space.from_numpy(np.eye(space.dim))
    except NotImplementedError:
        raise ValueError(f'Vectors of {type(space).__name__} cannot be made from NumPy arrays, so this model has no '
                         "dense form. Use strategy='compressed' and low-rank Gramians.") from None


def columns_of(op: Operator) -> VectorArray:
    """Return the columns of an operator. pyMOR's `as_range_array` refuses more than a hundred."""
    check_basis_size(max(shape_of(op)), op.source.dim, f'The {op.source.dim:,} inputs or outputs as full-order vectors',
                     'Keep only those that you need, or combine them into a few.')
    return op.apply(unit_vectors(op.source))


class MapOperator(Operator):
    """A real matrix, or SciPy's `LinearOperator`, that takes plain NumPy vectors into a space that may have blocks."""

    linear = True

    def __init__(self, linear_map: Matrix, range: VectorSpace, solver: Solver | None = None,
                 name: str | None = None) -> None:
        self.linear_map, self.range, self.solver, self.name = linear_map, range, solver, name
        self.source = NumpyVectorSpace(linear_map.shape[1])

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.range.from_numpy(self.linear_map @ U.to_numpy())

    def apply_adjoint(self, V: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.source.from_numpy(self.linear_map.T @ V.to_numpy())


def values_of(op: Operator, U: VectorArray, mu: Mu | None = None) -> np.ndarray:
    """Apply an operator with a small range."""
    values = op.apply(U, mu=mu)
    return values.to_numpy() if is_numpy_space(op.range) else unit_vectors(op.range).inner(values)


def operator_on(space: VectorSpace, matrix: Matrix, source: VectorSpace | None = None) -> Operator:
    """Make a flat matrix act on a NumPy space that may have blocks."""
    source = space if source is None else source
    blocked_range, blocked_source = isinstance(space, BlockVectorSpace), isinstance(source, BlockVectorSpace)
    if not blocked_range and not blocked_source:
        return NumpyMatrixOperator(matrix)
    blocks = [[operator_on(rows, matrix[i, :][:, j], columns) for columns, j in _slices(source)]
              for rows, i in _slices(space)]
    return block_operator(np.array(blocks, dtype=object), blocked_range, blocked_source)


def block_operator(blocks: np.ndarray, blocked_range: bool, blocked_source: bool) -> Operator:
    if blocked_range and blocked_source:
        return BlockOperator(blocks)
    return BlockColumnOperator(blocks) if blocked_range else BlockRowOperator(blocks)


def _slices(space: VectorSpace) -> Iterator[tuple[VectorSpace, slice]]:
    start = 0
    for subspace in getattr(space, 'subspaces', [space]):
        yield subspace, slice(start, start + subspace.dim)
        start += subspace.dim


def _items_of(value: object) -> list[object]:
    """Return the items of a sequence or of an array of blocks. Any other value has none."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return list(value.flat)
    return list(value) if isinstance(value, list | tuple) else []


def _children(op: Operator) -> list[Operator]:
    arguments = [getattr(op, name) for name in op._init_arguments]
    return [item for value in arguments for item in (value, *_items_of(value)) if isinstance(item, Operator)]


def assembled(op: Operator, mu: Mu, name: str) -> Operator:
    """Assembling makes new operators, which may need to be `standardized` again."""
    result = op.assemble(mu if op.parametric else None)
    return result if not op.parametric and has_matrix(result) else standardized(result, name)


def standardized(owner: ParametricObject, name: str | None = None) -> ParametricObject:
    """Check every matrix inside an operator or a model, and cast it to float64. What is in order is returned as is."""
    if isinstance(owner, DeferredMatrixOperator):
        return owner
    if isinstance(owner, NumpyMatrixOperator):
        return owner if is_standard(owner.matrix) else owner.with_(matrix=as_matrix(owner.matrix, name or owner.name))
    if isinstance(owner, LowRankUpdatedOperator):  # That class has no adjoint.
        return standardized(LincombOperator(owner.operators, owner.coefficients), name)
    changes = {}
    for argument in owner._init_arguments:
        value = getattr(owner, argument)
        mended = _standardized_value(value, name or argument)
        if mended is not value:
            changes[argument] = mended
    owner = owner.with_(**changes) if changes else owner
    if type(owner) is constructions.LowRankOperator:
        return owner.with_(new_type=LowRankOperator, core=as_matrix(owner.core, name or 'core'))
    return owner


def _standardized_value(value: object, name: str) -> object:
    if isinstance(value, Operator):
        return standardized(value, name)
    if isinstance(value, VectorArray):
        if not is_numpy_space(value.space):
            as_matrix(value.norm(), name)
            return value
        return value if is_standard(value.to_numpy()) else value.space.from_numpy(as_matrix(value.to_numpy(), name))
    if isinstance(value, complex) or isinstance(value, float) and np.isnan(value):
        return as_matrix(value, name).item()
    old = _items_of(value)
    new = [_standardized_value(item, name) for item in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return value
    return np.array(new, dtype=object).reshape(value.shape) if isinstance(value, np.ndarray) else tuple(new)
