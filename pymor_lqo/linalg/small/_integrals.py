"""Gramians of small matrices as integrals: a Gauss rule on one short step, and then doubling.

The Lyapunov and Sylvester equations for a finite interval subtract nearly equal terms, and are singular where two poles
sum to zero. The integrals have neither fault, and their factors are accurate to about 1e-14 rather than 1e-8.
"""

import math
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from numpy.polynomial import legendre

from pymor_lqo.core._arithmetic import HUGE, RANK_TOL
from pymor_lqo.core._threads import threads_for
from pymor_lqo.linalg.small._flow import TAYLOR_TERMS, Flow, Frame, expm, halvings, in_sound_frame, speed, taylor_terms

_POINTS, _WEIGHTS = legendre.leggauss(10)
NODES, WEIGHTS = (_POINTS + 1) / 2, _WEIGHTS / 2
_QR_BLOCK = 16  # Trade-off: for some hundred states, LAPACK is fastest with blocks of 16 reflections.


class Companion(NamedTuple):
    """The flow of a second matrix in its own frame, and how many more halvings of the step it needs."""

    flow: Flow
    finer: int
    frame: Frame


class Doubling:
    """The flow of a matrix on [0, length], cut so that repeated doubling of one step covers the interval.

    `A` and `flow` are in the coordinates of `frame`. The functions of this module take and give the original ones.
    """

    def __init__(self, A: np.ndarray, length: float) -> None:
        if not math.isfinite(length) and not A.any():
            raise OverflowError('The response does not decay.')
        self.length = length
        self._companion: tuple[np.ndarray, Companion] | None = None
        with threads_for(len(A) ** 3):
            _, self.frame = in_sound_frame(A, self._square)

    def _square(self, A: np.ndarray, guarded: bool) -> None:
        self.A = A
        self._count = halvings(A, self.length) if math.isfinite(self.length) else None
        self.h = 0.5 / speed(A) if self._count is None else self.length / 2**self._count
        self.flow = Flow(A, self.h, guarded)
        for k in self.levels():
            self.flow[k]

    def levels(self, *others: tuple[Flow, int]) -> Iterator[int]:
        """The doublings. Without an end, they go on until this flow and all (flow, offset) have decayed."""
        if self._count is not None:
            yield from range(self._count)
            return
        for k in count():
            if all(flow.has_decayed(k + offset) for flow, offset in ((self.flow, 0), *others)):
                return
            yield k

    def half_way(self) -> np.ndarray:
        """e^{At} at half of a finite length."""
        return self.frame.matrix_outward(self.flow[self._count - 1] if self._count else expm(self.A, self.length / 2))

    def persistence(self) -> np.ndarray:
        """∫ ‖e^{At} eᵢ‖ dt for each state i, about: how long an error in that state lasts."""
        return self.h + sum((self.h * 2.0**k * np.linalg.norm(self.frame.matrix_outward(self.flow[k]), axis=0)
                             for k in self.levels()), np.zeros(len(self.A)))

    def companion(self, A: np.ndarray) -> Companion:
        def square(A: np.ndarray, guarded: bool) -> tuple[Flow, int]:
            finer = halvings(A, self.h)
            flow = Flow(A, self.h / 2**finer, guarded)
            last = max(self.levels((flow, finer)), default=-1)
            flow[max(finer + last, 0)]  # This squares it, so that the guard can object.
            return flow, finer

        latest_A, companion = self._companion or (None, None)
        if companion is None or latest_A is not A:
            (flow, finer), frame = in_sound_frame(A, square)
            companion = Companion(flow, finer, frame)
            self._companion = A, companion
        return companion

    def apply(self, k: int, X: np.ndarray, transpose: bool = False) -> np.ndarray:
        """e^{A h 2ᵏ} X, also for k < 0."""
        if k < 0:
            return taylor_terms(self.A.T if transpose else self.A, self.h * 2.0**k, X).sum(axis=0)
        return (self.flow[k].T if transpose else self.flow[k]) @ X


def gauss_samples(A: np.ndarray, h: float, B: np.ndarray) -> np.ndarray:
    """The columns √w_j e^{A t_j} B of the Gauss rule on [0, h], node after node."""
    powers = np.sqrt(h * WEIGHTS)[:, None] * NODES[:, None] ** np.arange(TAYLOR_TERMS)
    return np.tensordot(powers, taylor_terms(A, h, B), 1).transpose(1, 0, 2).reshape(len(A), -1)


class GramianFactor:
    """L with L Lᵀ = ∫ x xᵀ dt for x(t) = e^{At} B, or e^{Aᵀt} B, on the interval of a `Doubling`.

    The columns of L are the coefficients of x in an orthonormal basis of functions of time. Each doubling
    L ← [L, e^{Ah} L] Θ is recorded, so that `expand` can write any other response in the same basis.
    """

    def __init__(self, doubling: Doubling, B: np.ndarray, transpose: bool = False) -> None:
        self._doubling = doubling

        def step(k: int) -> np.ndarray:
            return doubling.flow[k].T if transpose else doubling.flow[k]

        frame = doubling.frame.dual if transpose else doubling.frame
        samples = gauss_samples(doubling.A.T if transpose else doubling.A, doubling.h, frame.inward(B))
        self._rotations = [_row_space(samples, step(0))]
        L = samples @ self._rotations[0]
        for k in doubling.levels():
            both = np.hstack([L, step(k) @ L])
            self._rotations.append(_row_space(both, step(k), L))
            L = both @ self._rotations[-1]
        self.L = frame.outward(L)

    def expand(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """X = [X₁, X₂] such that [[L, 0], [X₁, X₂]] is a factor of the joint Gramian of x and e^{At} B."""
        flow, finer, frame = self._doubling.companion(A)
        inside, outside = gauss_samples(flow.A, flow.h, frame.inward(B)), np.zeros((len(A), 0))

        def rotate(samples: np.ndarray, rotation: np.ndarray, *rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            kept = samples @ rotation
            return kept, square_factor(np.hstack([samples - kept @ rotation.T, *rest]))

        for k in range(finer):  # Below its own step, x is a polynomial.
            inside, outside = rotate(np.hstack([inside, flow[k] @ inside]), _two_scale(B.shape[1]),
                                     outside, flow[k] @ outside)
        inside, outside = rotate(inside, self._rotations[0], outside)
        for k in self._doubling.levels((flow, finer)):
            step = flow[k + finer]
            if k + 1 < len(self._rotations):
                inside, outside = rotate(np.hstack([inside, step @ inside]), self._rotations[k + 1],
                                         outside, step @ outside)
            else:  # x has decayed.
                outside = square_factor(np.hstack([outside, step @ outside, step @ inside]))
        return frame.outward(np.hstack([inside, outside]))


def _row_space(X: np.ndarray, step: np.ndarray, source: np.ndarray | None = None) -> np.ndarray:
    """An orthonormal basis of the rows of X, without what lies below the rounding error of each row."""
    sizes = np.abs(X if source is None else source).max(axis=1, initial=0)
    sizes = sizes + np.abs(step) @ sizes
    if not sizes.max() < HUGE:
        raise OverflowError('The response overflows.')
    rows = sizes > 1e-280
    if not rows.any():
        return np.zeros((X.shape[1], 0))
    scaled = (X[rows] / sizes[rows, None]).T
    if source is not None and source.shape[1] > 0.9 * len(source) > 100:  # No rank is left to reveal.
        Q, _ = spla.qr(scaled, mode='economic', check_finite=False)
        return Q
    Q, R, _ = spla.qr(scaled, mode='economic', pivoting=True, check_finite=False)
    return Q[:, :np.count_nonzero(np.abs(R.diagonal()) > RANK_TOL)]


def square_factor(X: np.ndarray) -> np.ndarray:
    """A lower triangular S with S Sᵀ = X Xᵀ and no more columns than rows."""
    packed, *_ = spla.lapack.dgeqrf(X.T, lwork=32 * len(X))
    top = packed[:len(X)]
    return (top * _upper(*top.shape)).T


@lru_cache(16)
def _upper(rows: int, columns: int) -> np.ndarray:
    return ~np.tri(rows, columns, -1, dtype=bool)


@cache
def _two_scale(inputs: int) -> np.ndarray:
    """Return the map from the weighted Gauss samples of a polynomial on [0, 2h] to those on its two halves."""
    degree, root = len(NODES) - 1, np.sqrt(WEIGHTS)[:, None]
    halves = np.vstack([root * legendre.legvander(NODES + offset, degree) for offset in (-1, 0)]) / np.sqrt(2)
    return np.kron(halves @ np.linalg.inv(root * legendre.legvander(_POINTS, degree)), np.eye(inputs))


def gramian_factor(doubling: Doubling, B: np.ndarray, transpose: bool = False) -> np.ndarray:
    """Return the L of `GramianFactor` as a square, lower triangular matrix, with no rank decision."""
    A, frame = (doubling.A.T, doubling.frame.dual) if transpose else (doubling.A, doubling.frame)
    R = square_factor(np.hstack([gauss_samples(A, doubling.h, frame.inward(B)), np.zeros_like(A)])).T
    for k in doubling.levels():
        moved = spla.blas.dtrmm(1.0, R, doubling.flow[k] if transpose else doubling.flow[k].T)
        R, *_ = spla.lapack.dtpqrt(0, min(len(A), _QR_BLOCK), R, moved)
    return R.T if frame.T is None else square_factor(frame.outward(R.T))


def adjoint_integral(doubling: Doubling, F: np.ndarray, Ar: np.ndarray) -> np.ndarray:
    """∫ e^{Aᵀt} F e^{Ar t} dt on the interval of `doubling`."""
    flow, finer, frame = doubling.companion(Ar)
    left, right, Ar = doubling.frame.dual, frame.dual, flow.A
    X = term = left.inward(right.inward(F.T).T) * flow.h
    for k in range(2, TAYLOR_TERMS + 4):
        term = (doubling.A.T @ term + term @ Ar) * (flow.h / k)
        X = X + term
    for k in (*range(-finer, 0), *doubling.levels((flow, finer))):
        X = X + doubling.apply(k, X, transpose=True) @ flow[k + finer]
    return left.outward(right.outward(X.T).T)


def cross_gradient(doubling: Doubling, B: np.ndarray, F: np.ndarray, Ar: np.ndarray, Br: np.ndarray) -> np.ndarray:
    """The gradient of ⟨F, ∫ e^{At} B Brᵀ e^{Arᵀt} dt⟩ with respect to Ar, by running the doubling backwards."""
    flow, finer, frame = doubling.companion(Ar)
    B, Ar, Br = doubling.frame.inward(B), flow.A, frame.inward(Br)
    F = doubling.frame.dual.inward(frame.dual.inward(F.T).T)
    samples = gauss_samples(doubling.A, flow.h, B)
    X, tape = samples @ gauss_samples(Ar, flow.h, Br).T, []
    for k in (*range(-finer, 0), *doubling.levels((flow, finer))):
        moved = doubling.apply(k, X)
        tape.append((k, moved))
        X = X + moved @ flow[k + finer].T
    by_step = np.zeros_like(Ar)
    for k, moved in reversed(tape):
        step = flow[k + finer]
        by_step = F.T @ moved + by_step @ step.T + step.T @ by_step
        F = F + doubling.apply(k, F, transpose=True) @ step
    gradient = exponential_gradient(Ar, flow.h, by_step)
    for t, weight, x in zip(flow.h * NODES, flow.h * WEIGHTS, np.hsplit(samples, len(NODES)), strict=True):
        gradient += exponential_gradient(Ar, t, np.sqrt(weight) * F.T @ x @ Br.T)
    return frame.dual.matrix_outward(gradient)


def exponential_gradient(A: np.ndarray, t: float, Y: np.ndarray) -> np.ndarray:
    """The gradient of ⟨Y, e^{At}⟩ with respect to A."""
    return spla.expm_frechet(A.T * t, Y * t, compute_expm=False)
