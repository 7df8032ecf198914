"""Refusing a system with more inputs than a compression can hold, before minutes are spent on it."""

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import CANCELLED
from pymor_lqo.core._limits import BASIS_VECTORS, DENSE_ORDER, INDEPENDENT_INPUTS
from pymor_lqo.core._operators import is_numpy_space
from pymor_lqo.linalg.full._basis import blocks_of
from pymor_lqo.systems._system import System

_SKETCH_ROWS = 3 * INDEPENDENT_INPUTS  # Trade-off: so many rows are cheap, and still show a rank above the limit.
_SUMS_PER_ROW = 4  # Trade-off: with fewer, point loads share sums too often, and more only cost time.


def check_input_count(system: System) -> None:
    may_be_too_many = len(system.B) > INDEPENDENT_INPUTS and system.order > BASIS_VECTORS
    if may_be_too_many and is_numpy_space(system.B.space) and _least_rank(system.B) > INDEPENDENT_INPUTS:
        other = ", or use strategy='dense'" if system.order <= DENSE_ORDER else ''
        raise ValueError(f'The model has more than {INDEPENDENT_INPUTS:,} independent inputs, which is the limit for a '
                         f'compression. Combine the columns of B into the patterns of load that occur{other}.')


def _least_rank(B: VectorArray) -> int:
    """A lower bound, from random sums of the rows.

    Each row goes into several sums. With one, two point loads would often share a sum, and so count as one.
    """
    rng, rows = np.random.default_rng(0), np.tile(np.arange(B.dim), _SUMS_PER_ROW)
    sums = sps.csc_array((rng.standard_normal(len(rows)), (rng.integers(_SKETCH_ROWS, size=len(rows)), rows)))
    sketch = np.hstack([sums @ block.to_numpy() for block in blocks_of(B)])
    products = sketch.T @ sketch
    lengths = np.sqrt(products.diagonal()) + 1e-150
    _, _, rank, _ = spla.lapack.dpstrf(products / lengths / lengths[:, None], tol=CANCELLED)
    return int(rank)
