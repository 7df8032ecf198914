"""The levels of rounding in double precision. Each is relative to the size of the terms that a result is made of."""

import numpy as np

EPS = float(np.finfo(float).eps)
RANK_TOL = 1e-14  # Trade-off: a singular value below this share of the largest one counts as a rounding error.
# Trade-off: one solve or one orthogonalization leaves up to this share in an entry that should be zero.
ROUNDOFF = 1e-13
CANCELLED = 1e-12  # Trade-off: a long sum whose terms cancel leaves up to this share of them.
LEFT_OVER = 1e-10  # Trade-off: a few solves in a row leave up to this share.
HALF_DIGITS = 1e-8  # Arithmetic: the square of so small a share is lost, so a factor of a Gramian has no more digits.
HUGE = 1e150  # Arithmetic: the square of a larger number may overflow, and that of its reciprocal may underflow.
