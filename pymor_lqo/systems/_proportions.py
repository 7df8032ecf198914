"""Whether a damping matrix is a sum of multiples of the mass and the stiffness, down to its last digits.

On a fine mesh, all that damps the lowest mode can lie in the last few digits of D. So nothing less will do.
"""

import numpy as np

from pymor_lqo.core._arithmetic import CANCELLED, EPS
from pymor_lqo.core._checks import Matrix

_LAST_DIGITS = 4 * EPS  # Arithmetic: what rounding leaves of αM + βK, once as it is formed and once as it is compared.


def proportions(M: Matrix, K: Matrix, D: Matrix) -> tuple[float, float] | None:
    """Return α and β if D = αM + βK. Each row counts against its own terms, so that a stiff node hides no dashpot.

    Whatever dissipates shows on the diagonal, which has all digits. A random product shows the rest.
    """
    n = K.shape[0]
    x = np.random.default_rng(0).standard_normal(n)
    rows = np.column_stack([np.r_[X.diagonal(), X @ x] for X in (M, K, D)])
    terms = np.abs(rows[:n, 2])
    rows /= np.tile(np.where(terms > 0, terms, 1), 2)[:, None]
    lengths = np.linalg.norm(rows[:, :2], axis=0) + 1e-300
    for used in [1], [0], [0, 1]:
        factors = np.array([0.0, 0.0, -1.0])
        for _ in range(2):  # The second pass gives the last digits.
            factors[used] -= np.linalg.lstsq(rows[:, used] / lengths[used], rows @ factors, None)[0] / lengths[used]
        rest = np.abs(rows @ factors)
        if rest[:n].max() <= _LAST_DIGITS and rest[n:].max() <= CANCELLED:
            return float(factors[0]), float(factors[1])
    return None
