"""The exponential of a small matrix at the times h, 2h, 4h, …"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.linalg as spla
from scipy.linalg.lapack import dgebal

from pymor_lqo.core._arithmetic import HUGE

TAYLOR_TERMS = 16  # Arithmetic: 16 terms are exact to rounding where ‖A‖h ≤ 1/2.
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(TAYLOR_TERMS + 1)])
# Arithmetic: after 250 doublings, the ratio of the longest time to the shortest nears the root of `HUGE`.
_MOST_DOUBLINGS = 250
# Trade-off: if the diagonal of a square cancels by this factor, each further squaring loses three digits.
_MOST_CANCELLATION = 1e3

Result = TypeVar('Result')

# What an iterate or a projection can run into, and its caller can recover from.
BREAKDOWNS = (OverflowError, FloatingPointError, np.linalg.LinAlgError)


class _FarFromNormalError(ArithmeticError):
    """Squaring loses too many digits in these coordinates."""


class Frame(NamedTuple):
    """The coordinates z with x = T z in which a flow is computed. `None` stands for the identity."""

    T: np.ndarray | None = None
    inverse: np.ndarray | None = None

    @property
    def dual(self) -> 'Frame':
        """The frame of the transposed matrix."""
        return self if self.T is None or self.inverse is None else Frame(self.inverse.T, self.T.T)

    def inward(self, X: np.ndarray) -> np.ndarray:
        return X if self.inverse is None else self.inverse @ X

    def outward(self, X: np.ndarray) -> np.ndarray:
        return X if self.T is None else self.T @ X

    def matrix_outward(self, X: np.ndarray) -> np.ndarray:
        return X if self.T is None else self.T @ X @ self.inverse


def in_sound_frame(A: np.ndarray, work: Callable[[np.ndarray, bool], Result]) -> tuple[Result, Frame]:
    """Run `work(A, guarded)` on A, or on its balanced Schur form if a guarded `Flow` finds A far from normal.

    Squaring does no harm to a triangular matrix. But the Schur form moves slow poles by the rounding of the fast ones,
    so a stiff or graded matrix is better left as it is.
    """
    try:
        return work(A, True), Frame()
    except _FarFromNormalError:
        even, d = balanced(A)
        T, Z = spla.schur(even)
        return work(T, False), Frame(d[:, None] * Z, Z.T / d)


def balanced(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """diag(d)⁻¹ A diag(d) with like row and column norms, and the powers of two d."""
    even, _, _, d, _ = dgebal(A, scale=1, permute=0)
    return even, d


def speed(A: np.ndarray) -> float:
    """A norm of A that does not depend much on the units of the states."""
    even, _ = balanced(A)
    sizes = np.abs(even)
    return float(max(sizes.sum(axis=0).max(), sizes.sum(axis=1).max()))


def halvings(A: np.ndarray, t: float) -> int:
    """How often t must be halved to give a step h with ‖A‖h ≤ 1/2.

    A Taylor step passes only as many links of a chain as it has terms. What arrives at the end of a long one may be
    tiny and still be all that an output sees. So a matrix whose zeros allow such a chain gets a step for each link.
    """
    may_be_chain = len(A) > TAYLOR_TERMS and np.count_nonzero(A) <= (len(A) + 3) * len(A) / 2
    size = max(2 * speed(A) * t, len(A) * may_be_chain)
    if not size < 2.0**_MOST_DOUBLINGS:
        raise OverflowError('The matrix exponential overflows.')
    return math.ceil(math.log2(size)) if size > 1 else 0


def taylor_terms(A: np.ndarray, h: float, X: np.ndarray, count: int = TAYLOR_TERMS) -> np.ndarray:
    """The stack of (Ah)ᵏ X / k!."""
    terms = np.empty((count, *X.shape))
    terms[0] = X
    for k in range(1, count):
        np.multiply(A @ terms[k - 1], h / k, out=terms[k])
    return terms


class Flow:
    """`flow[k]` is e^{A h 2ᵏ}, computed on demand by squaring. It needs ‖A‖h ≤ 1/2.

    Squaring e^{Ah} loses the digits of slow modes, and squaring through e^{Ah} − I loses those of decayed ones. The
    two differ on the diagonal only, so both diagonals are carried, and each entry is taken from the better one.
    `scipy.linalg.expm` neither does this nor returns the intermediate squares, which the integrals need.
    """

    def __init__(self, A: np.ndarray, h: float, guarded: bool = False) -> None:
        self.A, self.h, self._guarded = A, h, guarded
        first = _expm1(A * h)
        self._excess = first.diagonal().copy()
        np.fill_diagonal(first, 1 + self._excess)
        self._powers = [first]

    def __getitem__(self, k: int) -> np.ndarray:
        while len(self._powers) <= k:
            self._powers.append(self._squared(self._powers[-1]))
        return self._powers[k]

    def _squared(self, power: np.ndarray) -> np.ndarray:
        diagonal, rest, on_diagonal = power.diagonal(), power.copy(), slice(None, None, len(power) + 1)
        rest.flat[on_diagonal] = 0
        square = rest @ rest
        loops = square.diagonal()
        excess, value = self._excess * (2 + self._excess) + loops, diagonal * diagonal + loops
        square += rest * (diagonal + diagonal[:, None])
        near_one = np.abs(excess) < 0.5
        square.flat[on_diagonal] = np.where(near_one, 1 + excess, value)
        size = np.abs(square)
        self._check(square, size.max())
        square[size < 1e-290] = 0  # Subnormal numbers are slow.
        self._excess = np.where(near_one, excess, value - 1)
        return square

    def _check(self, square: np.ndarray, largest: float) -> None:
        if self._guarded and largest > 3 and _cancellation(square) > _MOST_CANCELLATION:
            raise _FarFromNormalError
        if not largest < HUGE or len(self._powers) > _MOST_DOUBLINGS:
            raise OverflowError('The matrix exponential overflows.')

    def has_decayed(self, k: int) -> bool:
        return bool(np.abs(self[k]).max() < 1e-30)


class PlainFlow(Flow):
    """Squares without that care, five times as fast on a small matrix. Each squaring may cost slow modes one bit."""

    def _squared(self, power: np.ndarray) -> np.ndarray:
        square = power @ power
        self._check(square, np.abs(square).max())
        return square


def _cancellation(F: np.ndarray) -> float:
    """How much larger the terms of trace(F²) are than for a normal matrix. No scaling of the states changes it."""
    with np.errstate(all='ignore'):
        terms = F * F.T
        return float(np.abs(terms).sum() / max(len(F), abs(terms.sum())))


def _expm1(X: np.ndarray) -> np.ndarray:
    """e^X − I by the Paterson-Stockmeyer scheme for the Taylor polynomial."""
    X2 = X @ X
    powers = np.array([X, X2, X2 @ X, X2 @ X2])
    *chunks, total = (_INVERSE_FACTORIALS[1:].reshape(-1, 4) @ powers.reshape(4, -1)).reshape(-1, *X.shape)
    for chunk in reversed(chunks):
        total = chunk + powers[3] @ total
    return total


def expm(A: np.ndarray, t: float) -> np.ndarray:
    """e^{At}, for t of either sign. Raises `OverflowError`."""
    if t == 0:
        return np.eye(len(A))

    def squared(A: np.ndarray, guarded: bool) -> np.ndarray:
        k = halvings(A, abs(t))
        return Flow(A, t / 2**k, guarded)[k]

    result, frame = in_sound_frame(A, squared)
    return frame.matrix_outward(result)
