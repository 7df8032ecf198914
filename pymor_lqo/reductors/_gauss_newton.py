"""Minimizing the error over the poles and input directions of a reduced system.

The responses of the r reduced states span a space S of functions of time, and the best Ĉ and M̂ project the kernels on
S. What is left is a least-squares problem in S, which has r·m degrees of freedom (variable projection). Around the pair
(Â, B̂), normalized by (Â − α) + (Â − α)ᵀ + B̂ B̂ᵀ = 0, these are the entries of K in (Â − K B̂ᵀ, B̂ + K). No eigenvectors
appear in these coordinates, so poles can merge, and turn from real to complex, without harm.

The coordinates move with each step, which rules out SciPy's minimizers; its root finder and its bounded least squares
solve for the steps.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from scipy.optimize import brentq, lsq_linear

from pymor_lqo.core._runtime import progress
from pymor_lqo.gramians._kernels import Response
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.linalg.small._integrals import Doubling, gramian_factor, square_factor
from pymor_lqo.linalg.small._poles import is_stable, move_poles
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs


@dataclass(frozen=True)
class Fit:
    """The pair (A, B) with its best outputs. These act on the orthonormal responses U, with x̂ = Rᵀ Uᵀ."""

    A: np.ndarray
    B: np.ndarray
    U: np.ndarray
    R: np.ndarray
    outputs: SmallOutputs
    error: float

    def system(self) -> SmallSystem:
        """Return the fitted system, in the coordinates with P̂ = I."""
        A, B = (np.linalg.solve(self.R.T, X) for X in (self.A @ self.R.T, self.B))
        return SmallSystem(A, B, self.outputs)


def fit(response: Response, A: np.ndarray, B: np.ndarray) -> Fit:
    U, R = np.linalg.qr(response.expand(A, B).T)
    inside = U[:response.L.shape[1]]
    outputs = response.outputs.projected(inside)
    return Fit(A, B, inside, R, outputs, response.distance(outputs, U.T).absolute)


class Linearization:
    """The error near (A, B): error² ≈ ‖J z − target‖² + const, for a step z whose length is an angle between spaces.

    As usual in variable projection, J leaves out the term that vanishes with the error. The gradient is exact.
    """

    def __init__(self, response: Response, A: np.ndarray, B: np.ndarray) -> None:
        r, m = B.shape
        poles, length = np.linalg.eigvals(A), response.doubling.length
        alpha = max(poles.real.max(), 0) + 1 / length if math.isfinite(length) else 0.0
        for _ in range(2):  # The first change of coordinates may be ill-conditioned.
            L = gramian_factor(Doubling(A - alpha * np.eye(r), math.inf), B)
            A, B = np.linalg.solve(L, A @ L), np.linalg.solve(L, B)
            if np.linalg.cond(L) < 1e3:
                break
        self.A, self.B = A, B

        # With e^{At} = Σ T[l] f_l(t), the entry K[a, b] changes x̂ by Σ T[l, :, a] ψ_bl. Here ψ_b is the convolution of
        # f with δ(t) e_b − x̂ᵀ B_b, and so the response of r more states.
        Af, bf, T = _scalar_basis(A - alpha * np.eye(r))
        tangent_A = np.block([[A, np.zeros((r, r * m))],
                              [-np.kron(B.T, bf[:, None]), np.kron(np.eye(m), Af + alpha * np.eye(r))]])
        U, R = np.linalg.qr(response.expand(tangent_A, np.vstack([B, np.kron(np.eye(m), bf[:, None])])).T)
        inside, normal = np.hsplit(U[:response.L.shape[1]], [r])

        # Turning S towards the normal directions changes the kernels in proportion to Ĉ and M̂.
        rows = response.outputs.sources(math.sqrt(2) * inside).T
        Q, weight = np.linalg.qr(rows @ inside)
        self._metric = np.linalg.inv(np.linalg.qr(T.reshape(-1, r), mode='r'))
        weighted = spla.solve_triangular(R[:r, :r], weight.T).T @ T @ self._metric
        J = np.einsum('lca,jbl->cjab', weighted, R[r:, r:].reshape(-1, m, r), optimize=True).reshape(-1, r * m)
        triangle = square_factor(np.vstack([J.T, (Q.T @ (rows @ normal)).ravel()])).T[:r * m]
        left, self._sigma, self._right = np.linalg.svd(triangle[:, :-1])
        self._sigma = np.maximum(self._sigma, 1e-15 * self._sigma.max() + 1e-300)
        self._target = left.T @ triangle[:, -1]

    def step(self, radius: float, highest: float) -> tuple[np.ndarray, float]:
        """The best step within about `radius` that keeps the poles below `highest` to first order, and its gain."""
        sigma, target = self._sigma, self._target

        def excess(log_damping: float) -> float:
            return float(spla.norm(sigma * target / (sigma**2 + math.exp(log_damping))) - radius)

        lowest, damping = 2 * math.log(sigma[-1]) - 10, 0.0
        if excess(lowest) > 0:
            damping = math.exp(brentq(excess, lowest, math.log(2 * spla.norm(sigma * target) / radius), rtol=1e-3))
        root = np.sqrt(sigma**2 + damping)
        y = sigma * target / root**2
        slopes, room = self._constraints(highest)
        if (slopes @ y > room).any():
            y = y + _least_distance(slopes / root, room - slopes @ y) / root
        return y, float((sigma * y) @ (2 * target - sigma * y))

    def _constraints(self, highest: float) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the real parts of the poles, and how far these may grow."""
        poles, left, right = spla.eig(self.A, left=True)
        slopes = [-np.outer(self._metric.T @ w.conj(), self.B.T @ v) / (np.vdot(w, v) or 1e-16)
                  for w, v in zip(left.T, right.T, strict=True)]
        upper = poles.imag >= 0
        room = np.maximum(highest - poles.real, 0)
        return (np.real(slopes).reshape(len(poles), -1) @ self._right.T)[upper], room[upper]

    def moved(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        K = self._metric @ (self._right.T @ y).reshape(self.B.shape)
        return self.A - K @ self.B.T, self.B + K


def _scalar_basis(A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthonormal functions f(t) = e^{Af t} bf on [0, ∞) with the poles of A, and T[l] = ∫ e^{At} f_l(t) dt."""
    r = len(A)
    Af, bf, T, start = np.zeros((r, r)), np.zeros(r), np.zeros((r, r, r)), 0
    for pole in np.linalg.eigvals(A):
        if pole.imag < 0:
            continue
        block = np.array([[2 * pole.real, abs(pole)], [-abs(pole), 0]] if pole.imag else [[pole.real]])
        rows = slice(start, start + len(block))
        bf[start] = np.sqrt(-2 * block[0, 0])
        Af[rows, rows], Af[start, :start] = block, -bf[start] * bf[:start]
        rhs = np.zeros((len(block) * r, r))
        rhs[:r] = -bf[start] * np.eye(r) - np.tensordot(Af[start, :start], T[:start], 1)
        T[rows] = np.linalg.solve(np.kron(np.eye(len(block)), A) + np.kron(block, np.eye(r)), rhs).reshape(-1, r, r)
        start += len(block)
    return Af, bf, T


def _least_distance(G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The shortest x with G x ≤ h, by Lawson and Hanson's reduction to nonnegative least squares."""
    lengths = np.maximum(np.linalg.norm(G, axis=1), 1e-300)
    unit = np.max(-h / lengths)
    matrix = -np.vstack([G.T, h / unit]) / lengths
    goal = np.eye(len(matrix))[-1]
    residual = matrix @ lsq_linear(matrix, goal, (0, np.inf), method='bvls').x - goal
    return -unit * residual[:-1] / residual[-1]


def clipped(A: np.ndarray, highest: float) -> np.ndarray:
    return move_poles(A, lambda pole: pole.real > highest, lambda real: np.full_like(real, highest))


class Minimum(NamedTuple):
    fit: Fit
    history: tuple[float, ...]
    reason: str | None  # It says why the minimization has converged, if it has.


def minimize(response: Response, best: Fit, highest: float, tol: float, maxit: int,
             observe: Callable[[SmallSystem], object]) -> Minimum:
    """Trust-region Gauss-Newton steps, which keep the poles below `highest`, or on all time keep them stable."""
    history: list[float] = []
    radius, noise = 0.3, 1e-14 * response.norm
    bound = highest if math.isfinite(response.doubling.length) else math.inf
    reason = None
    with progress('Optimization', 'steps', maxit) as bar:
        while reason is None and len(history) < maxit:
            if best.error <= 100 * noise:
                return Minimum(best, tuple(history), 'the error is at the level of rounding')
            model = Linearization(response, best.A, best.B)
            _, possible = model.step(1.0, bound)
            history.append(max(possible, 0) / best.error**2)
            while True:
                y, expected = model.step(radius, bound)
                trial = _trial(response, *model.moved(y), bound) or best
                gain = best.error**2 - trial.error**2
                if gain < 0.25 * expected:
                    radius = min(radius, spla.norm(y)) / 3
                elif gain > 0.7 * expected:
                    radius = min(max(radius, 2.5 * spla.norm(y)), 1.0)
                is_negligible = expected <= max(1e-3 * tol * best.error, noise) * best.error
                if gain > 0 or is_negligible:
                    break
            if gain > 0:
                best = trial
            observe(best.system())
            bar.update()
            if history[-1] <= tol:
                reason = f'a further step would gain less than {tol:g} of the squared error'
            elif not gain > 0:
                reason = 'no step lowers the error by more than rounding or the tolerance'
    return Minimum(best, tuple(history), reason)


def _trial(response: Response, A: np.ndarray, B: np.ndarray, highest: float) -> Fit | None:
    with suppress(*BREAKDOWNS):
        if math.isfinite(response.doubling.length):
            return fit(response, clipped(A, highest), B)
        if is_stable(A):
            return fit(response, A, B)
    return None
