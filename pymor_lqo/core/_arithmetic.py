"""The levels of rounding in double precision. Each is relative to the size of the terms that a result is made of."""

import numpy as np

EPS = float(np.finfo(float).eps)
RANK_TOL = 1e-14  # Arithmetic: a singular value below this share of the largest one is a rounding error.
ROUNDOFF = 1e-13  # Arithmetic: one solve or one orthogonalization leaves this much of an entry that should be zero.
CANCELLED = 1e-12  # Arithmetic: a long sum whose terms cancel leaves this much.
LEFT_OVER = 1e-10  # Arithmetic: a few solves in a row leave this much.
HALF_DIGITS = 1e-8  # Arithmetic: the square of so small a share is lost, so a factor of a Gramian has no more digits.
HUGE = 1e150  # Arithmetic: the square of a larger number may overflow, and that of its reciprocal may underflow.
