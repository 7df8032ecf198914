"""Refusing a model with more inputs than a compression can hold, before time and memory are spent on it."""

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockDiagonalOperator
from pymor.parameters.base import Mu

from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._checks import Matrix, dense
from pymor_lqo.core._limits import BASIS_VECTORS, DENSE_ORDER, INDEPENDENT_INPUTS, chunks
from pymor_lqo.core._operators import as_sparse, has_matrix, is_numpy_space, matrix_of
from pymor_lqo.linalg.full._transformations import occupied
from pymor_lqo.systems._system import System

# Trade-off: a random sketch of twice the limit is cheap, and still shows a rank above the limit.
_SKETCH_SIZE = 2 * INDEPENDENT_INPUTS
_SUMS_PER_ROW = 8  # Trade-off: with fewer, point loads share sums too often, and more only cost time.


def check_model_inputs(lti: LTIModel, mu: Mu, strategy: str) -> None:
    """Check the model as it is given, before its inputs become full-order vectors. A sum is left to its terms."""
    is_exempt = strategy == 'dense' and lti.order <= DENSE_ORDER or isinstance(lti.A, BlockDiagonalOperator)
    if lti.dim_input > INDEPENDENT_INPUTS and not is_exempt:
        B, E = lti.B.assemble(mu), lti.E.assemble(mu)
        if has_matrix(B) and has_matrix(E):
            has_rate, _ = occupied(as_sparse(E))
            matrix = matrix_of(B, 'B')
            _check(matrix if has_rate.all() else sps.csr_array(matrix)[has_rate], lti.order)


def check_input_count(system: System) -> None:
    if len(system.B) > INDEPENDENT_INPUTS and is_numpy_space(system.B.space):
        _check(system.B.to_numpy(), system.order)


def _check(B: Matrix, order: int) -> None:
    if B.shape[0] > BASIS_VECTORS and _least_rank(B) > INDEPENDENT_INPUTS:
        other = ", or use strategy='dense'" if order <= DENSE_ORDER else ''
        raise ValueError(f'The model has more than {INDEPENDENT_INPUTS:,} independent inputs, which is the limit for a '
                         f'compression. Combine the columns of B into the patterns of load that occur{other}.')


def _random_sums(count: int) -> Matrix:
    """Each of `count` items goes into several sums. With one, two point loads would often count as one."""
    rng, items = np.random.default_rng(count), np.tile(np.arange(count), _SUMS_PER_ROW)
    places = rng.integers(_SKETCH_SIZE, size=len(items)), items
    return sps.csc_array((rng.standard_normal(len(items)), places), (_SKETCH_SIZE, count))


def _least_rank(B: Matrix) -> int:
    """A lower bound, from random sums of the rows, and of the columns if these are many."""
    rows, inputs = B.shape
    B, of_rows = sps.csc_array(B) if sps.issparse(B) else B, _random_sums(rows)
    of_columns = _random_sums(inputs) if inputs > _SKETCH_SIZE else sps.eye(inputs, format='csc')
    sketch = np.zeros((of_columns.shape[0], _SKETCH_SIZE))
    for chunk in chunks(inputs, rows):
        part, sums = dense(of_rows @ B[:, chunk]), sps.csr_array(of_columns[:, chunk])
        used = np.flatnonzero(np.diff(sums.indptr))
        sketch[used] += sums[used] @ (part / (np.linalg.norm(part, axis=0) + 1e-150)).T
    sketch /= np.linalg.norm(sketch, axis=1, keepdims=True) + 1e-150
    _, _, rank, _ = spla.lapack.dpstrf(sketch @ sketch.T, tol=CANCELLED)
    return int(rank)
