"""From what users have to one checked operator for each quadratic output."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorSpace

from pymor_lqo.core._checks import Matrix, MatrixLike, as_matrix, check_shape, is_symmetric, symmetric_part
from pymor_lqo.core._deferred import DeferredMatrixOperator
from pymor_lqo.core._operators import has_matrix, is_numpy_space, matrix_of, operator_on, shape_of, standardized
from pymor_lqo.core._parameters import NotAffineError, affine_terms
from pymor_lqo.core._runtime import warn
from pymor_lqo.models._combinations import is_sum
from pymor_lqo.models._construction import is_absent
from pymor_lqo.systems.outputs._quadratic_forms import Forms

_MATRIX_AXES, _BLOCK_AXES = 2, 4  # A matrix has two axes, and nested lists of blocks have four.


def split_outputs(M: MatrixLike) -> Sequence[MatrixLike]:
    """Return one entry for each output, from one matrix, a sequence of matrices or a 3-D array."""
    if isinstance(M, Forms):
        return M
    if isinstance(M, np.ndarray) and M.dtype == object and M.size and _depth(M.flat[0]) != 0:
        M = list(M.flat)
    if isinstance(M, np.ndarray) and M.ndim == 3:
        return list(M if M.shape[1] == M.shape[2] else np.moveaxis(M, 2, 0))
    return list(M) if isinstance(M, list | tuple) and _depth(M) - 1 in (_MATRIX_AXES, _BLOCK_AXES) else [M]


def _depth(value: object) -> int:
    """The number of axes. A sequence has one more than its items."""
    if value is None or isinstance(value, Operator) or sps.issparse(value):
        return _MATRIX_AXES
    if isinstance(value, list | tuple):
        return 1 + _depth(next((item for item in value if item is not None), None))
    return np.asarray(value).ndim


def checked_forms(M: Sequence[MatrixLike], lti: LTIModel, name: str = 'M') -> Forms:
    if len(M) != lti.dim_output:
        raise ValueError(f'The model has {lti.dim_output} outputs, but M has {len(M)} '
                         f"{'matrix' if len(M) == 1 else 'matrices'}. Give a list with one M for each output, and None "
                         'for an output that is purely linear.')
    space = lti.solution_space
    if isinstance(M, Forms) and M.space == space:
        return M
    names = [name] if len(M) == 1 else [f'{name}[{i}]' for i in range(len(M))]
    return Forms.of([_quadratic_operator(item, label, space) for item, label in zip(M, names, strict=True)], space)


def _quadratic_operator(M: Operator | Matrix, name: str, space: VectorSpace) -> Operator:
    if is_absent(M):
        return ZeroOperator(space, space)
    if isinstance(M, Operator):
        if not M.linear:
            raise ValueError(f'{name} is not a linear operator. Give the operator of the form xᵀ M x, not the form.')
        _check_shape(name, shape_of(M), space)
        M = standardized(M, name)
        fits = M.source == M.range == space
        is_plain = fits and isinstance(M, IdentityOperator | ZeroOperator)
        if is_plain or M.parametric or not has_matrix(M):
            if not fits:
                raise ValueError(f'{name} acts on {M.source}, but the states lie in {space}. Give an operator on '
                                 'lti.solution_space.')
            return M
        matrix = matrix_of(M, name)
        if fits and is_symmetric(matrix):
            return M
    else:
        has_blocks = isinstance(M, list | tuple) and _depth(M) == _BLOCK_AXES
        matrix = as_matrix(_joined(M, name) if has_blocks else M, name)
        _check_shape(name, matrix.shape, space)
    if not is_numpy_space(space):
        raise TypeError(f'{name} is a matrix, but the states lie in {space}. Give an Operator on lti.solution_space.')
    return operator_on(space, matrix if is_symmetric(matrix) else symmetric_part(matrix))


def _check_shape(name: str, shape: tuple[int, int], space: VectorSpace) -> None:
    n = space.dim
    if tuple(shape) == (n / 2, n / 2):
        raise ValueError(f'{name} has shape {tuple(shape)}, but A has shape {(n, n)}. The state of a second-order '
                         f"model is (q, q'). For a form Q of the displacements q, give {name} = "
                         "scipy.sparse.block_diag([Q, 0 * Q]); for one of the velocities q', swap the blocks.")
    check_shape(name, shape, (n, n), f'A has shape {(n, n)}')


def _joined(blocks: Sequence[Sequence[MatrixLike]], name: str) -> Matrix:
    def matrix(block: MatrixLike) -> Matrix:
        return sps.coo_array(matrix_of(block, name) if isinstance(block, Operator) else as_matrix(block, name))

    try:
        return sps.bmat([[None if block is None else matrix(block) for block in row] for row in blocks])
    except ValueError as error:
        raise ValueError(f'The blocks of {name} do not form a matrix: {error}') from None


def warn_of_dirichlet_rows(lti: LTIModel, M: Sequence[Operator]) -> None:
    """Finite element codes put a 1 on the diagonal of E for each node whose value is given. It is no mass."""
    def matrices(op: Operator) -> list[Matrix]:
        with suppress(NotAffineError):
            return [matrix_of(term, 'A matrix') for _, term in affine_terms(op) if has_matrix(term)]
        return []

    if isinstance(lti.E, IdentityOperator | DeferredMatrixOperator) or lti.E.parametric or is_sum(lti):
        return
    if (E := next(iter(matrices(lti.E)), None)) is None:
        return
    masses = E.diagonal()
    ones = masses == 1
    if not ones.any() or not 0 < masses[~ones].max(initial=0) < 1:
        return
    for X in (E, *matrices(lti.A)):
        ones &= np.ravel(abs(X).sum(axis=1)) == np.abs(X.diagonal())
    if not ones.any() or not any(_reaches(op, ones) for op in (lti.B, lti.initial_data) if op is not None):
        return  # Such states stay zero.
    for diagonal in (X.diagonal() for op in M if not op.parametric for X in matrices(op)):
        if diagonal.any() and np.allclose(diagonal, diagonal[ones][0] * masses, rtol=1e-12, atol=0):
            warn(f'M is a multiple of E, and E has a 1 on {ones.sum()} Dirichlet rows, where no mass belongs. So xᵀ M '
                 "x is no mean square wherever these states are not zero. Give the model's l2_product as M instead.")
            return


def _reaches(op: Operator, rows: np.ndarray) -> bool:
    """Whether the operator may have entries in these rows."""
    try:
        terms = affine_terms(op)
    except NotAffineError:
        return True
    probe = op.range.from_numpy((rows * np.random.default_rng(0).uniform(1, 2, len(rows)))[:, None])
    return any(term.apply_adjoint(probe).to_numpy().any() for _, term in terms)
