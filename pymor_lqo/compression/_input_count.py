"""Refusing a system with more inputs than a compression can hold, before minutes are spent on it."""

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._limits import BASIS_VECTORS, DENSE_ORDER, INDEPENDENT_INPUTS
from pymor_lqo.core._operators import is_numpy_space
from pymor_lqo.systems._system import System

_SKETCH_ROWS = 3 * INDEPENDENT_INPUTS  # few enough to be cheap, and enough to show a rank above the limit


def check_input_count(system: System) -> None:
    may_be_too_many = len(system.B) > INDEPENDENT_INPUTS and system.order > BASIS_VECTORS
    if may_be_too_many and is_numpy_space(system.B.space) and _least_rank(system.B) > INDEPENDENT_INPUTS:
        other = ", or use strategy='dense'" if system.order <= DENSE_ORDER else ''
        raise ValueError(f'The model has more than {INDEPENDENT_INPUTS:,} independent inputs, which is the limit for a '
                         f'compression. Combine the columns of B into the patterns of load that occur{other}.')


def _least_rank(B: VectorArray) -> int:
    """A lower bound, from random sums of the rows."""
    rng, rows = np.random.default_rng(0), np.arange(B.dim)
    sums = sps.csr_array((rng.standard_normal(B.dim), (rng.permutation(rows) % _SKETCH_ROWS, rows)))
    sketch = sums @ B.to_numpy()
    products = sketch.T @ sketch
    lengths = np.sqrt(products.diagonal()) + 1e-150
    _, _, rank, _ = spla.lapack.dpstrf(products / lengths / lengths[:, None], tol=1e-12)
    return int(rank)
