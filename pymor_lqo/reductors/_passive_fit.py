"""Minimizing the error over all passive systems of one order, in coordinates with the energy ½ |x|².

With D + Dᵀ = 2 Z Zᵀ and F = [F₁, F₂], these are A = S − Sᵀ − F Fᵀ, B = G − F₂ Zᵀ and C = (G + F₂ Zᵀ)ᵀ for any S, F and
G. So there are no constraints, and SciPy's L-BFGS-B does the work.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymor_lqo.core._arithmetic import CANCELLED, HALF_DIGITS, LEFT_OVER
from pymor_lqo.core._checks import symmetric_part
from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._runtime import progress
from pymor_lqo.linalg.small._flow import expm, speed
from pymor_lqo.linalg.small._integrals import Doubling, adjoint_integral, exponential_gradient
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs

_FIRST_STEP = 1e-3  # Trade-off: with this ‖A‖h, the trapezoidal rule has seven digits, and each digit takes doublings.
_MOST_DOUBLINGS = 80  # Trade-off: a system that has not decayed after 1e21 of its shortest times never does.
_STEPS_PER_ROUND, MOST_ROUNDS = 100, 30  # Trade-off: the scaling of the unknowns is renewed after each round.
_LEAST_GAIN = 0.01  # Trade-off: after a round that lowers the error by less than this share, further ones gain little.
_MEMORY = 40  # Trade-off: L-BFGS keeps 40 pairs of vectors. More cost as much time as they save steps.
_LEAST_DAMPING = 0.02  # Trade-off: the steps in F are scaled as if each state had at least this share of its decay.

Taped = tuple[np.ndarray, np.ndarray, np.ndarray]


class Passive(NamedTuple):
    """The unknowns. An initial state is a further column of G."""

    S: np.ndarray
    F: np.ndarray
    G: np.ndarray


class PassiveFit:
    """The squared error against a `reference` with the ports and then the energy, with `weights` for the two parts."""

    def __init__(self, reference: SmallSystem, interval: Interval, weights: tuple[float, float], norm: float) -> None:
        """`norm` is that of the reference with these weights."""
        outputs, n = reference.outputs, reference.order
        self._interval, self._weights, self._norm, self._ports = interval, weights, norm, len(outputs) - 1
        self._A, self._B = reference.A, reference.advanced(interval.t1).B
        self._C, self._M, self._D = outputs.C[:-1], outputs.form(self._ports)[:n, :n], outputs.D
        values, vectors = np.linalg.eigh(symmetric_part(outputs.resized(n, self._ports).D[:-1]))
        self._Z = (vectors * np.sqrt(np.abs(values)))[:, values > CANCELLED * values.max()]
        self._speed, self._flows = speed(self._A), dict[float, list[np.ndarray]]()

    def _matrices(self, x: Passive) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        coupling, B = x.F[:, len(x.F):] @ self._Z.T, x.G.copy()
        B[:, :self._ports] -= coupling
        return x.S - x.S.T - symmetric_part(x.F @ x.F.T), B, (x.G[:, :self._ports] + coupling).T

    def system(self, x: Passive) -> SmallSystem:
        A, B, C = self._matrices(x)
        outputs = SmallOutputs.of(np.vstack([C, 0 * C[0]]), {self._ports: np.eye(len(A)) / 2})
        outputs = outputs.resized(len(A), self._D.shape[1])
        outputs.linear[:, len(A):] = self._D
        return SmallSystem(A, B, outputs)

    def nearest(self, rom: SmallSystem, damping: float = 0.0) -> Passive:
        """Return a passive system near one that is in the coordinates of its energy.

        Each state gets at least the share `damping` of the slowest decay, since F = 0 is a stationary point.
        """
        B, C, G = rom.B[:, :self._ports], rom.outputs.C[:-1], rom.B.copy()
        G[:, :self._ports] = (B + C.T) / 2
        second = (C.T - B) / 2 @ np.linalg.pinv(self._Z.T)
        values, vectors = np.linalg.eigh(-symmetric_part(rom.A) - second @ second.T)
        least = damping * max(-rom.poles().real.max(), self._interval.rate)
        first = (vectors * np.sqrt(np.maximum(values, least))) @ vectors.T
        return Passive((rom.A - rom.A.T) / 4, np.hstack([first, second]), G)

    def _doubled(self, A: np.ndarray, B: np.ndarray) -> tuple[float, np.ndarray, list[Taped]]:
        """Return the step, ∫ (x, x̂) x̂ᵀ dt, and what each doubling of the time has used.

        The flows are held without the identity, so that a slow motion keeps its digits beside a fast one.
        """
        n, length, one = len(self._A), self._interval.length, np.eye(len(A))
        unit = length if self._interval.finite else 1.0
        count = math.ceil(math.log2(max(speed(A), self._speed, self._interval.rate) * unit / _FIRST_STEP))
        h = unit / 2.0**count
        flows, own = self._flows.setdefault(h, [_short_flow(self._A, h)]), _short_flow(A, h)
        start, tape = np.vstack([self._B, B]), []
        X = h / 2 * (start @ B.T + (start + np.vstack([flows[0] @ self._B, own @ B])) @ (B + own @ B).T)
        for k in range(count if self._interval.finite else _MOST_DOUBLINGS):
            step = one + own
            if not self._interval.finite and np.vdot(step, step) < CANCELLED:
                break
            if k == len(flows):
                flows.append(flows[-1] @ flows[-1] + 2 * flows[-1])
            moved = X + np.concatenate([flows[k] @ X[:n], own @ X[n:]])
            tape.append((flows[k], step, moved))
            X, own = X + moved @ step.T, own @ step + own
        return h, X, tape

    def error_and_gradient(self, x: Passive) -> tuple[float, Passive]:
        """Return the squared error, and its gradient from running the doublings backwards."""
        (A, B, C), n, t1, (of_ports, of_energy) = self._matrices(x), len(self._A), self._interval.t1, self._weights
        delay = expm(A, t1) if t1 else np.eye(len(A))
        h, X, tape = self._doubled(A, late := delay @ B)
        cross, P = X[:n], X[n:]
        seen, stored = self._C @ cross, self._M @ cross
        error = (self._norm**2 + of_ports * np.vdot(C @ P - 2 * seen, C)
                 + of_energy * (np.vdot(P, P) / 4 - np.vdot(cross, stored)))
        by_C = 2 * of_ports * (C @ P - seen)
        by_X = np.vstack([-2 * (of_ports * self._C.T @ C + of_energy * stored), of_ports * C.T @ C + of_energy * P / 2])
        by_step = np.zeros_like(A)
        for flow, step, moved in reversed(tape):
            by_step = by_step @ step.T + step.T @ by_step + by_X[:n].T @ moved[:n] + 2 * by_X[n:] @ moved[n:]
            back = by_X @ step
            by_X = by_X + np.concatenate([back[:n] + flow.T @ back[:n], step.T @ back[n:]])
        by_late = h * (by_X[:n].T @ self._B + 2 * by_X[n:] @ late)
        by_A = h * (by_step + h / 2 * (by_step @ A.T + A.T @ by_step) + by_late @ late.T / 2)
        if t1:
            by_A += exponential_gradient(A, t1, by_late @ B.T)
        by_G = delay.T @ by_late
        by_F = -(by_A + by_A.T) @ x.F
        by_F[:, len(A):] += (by_C.T - by_G[:, :self._ports]) @ self._Z
        by_G[:, :self._ports] += by_C.T
        return float(error), Passive(by_A - by_A.T, by_F, by_G)

    def _rescaled(self, x: Passive) -> tuple[Passive, Passive]:
        """Turn x to the principal axes of its response. Return it, and steps that all move the error about alike."""
        A, B, _ = self._matrices(x)
        sizes, Q = np.linalg.eigh(self._doubled(A, B)[1][len(self._A):])
        r, sizes = len(A), np.maximum(sizes, LEFT_OVER * sizes.max())
        x = Passive(Q.T @ x.S @ Q, np.hstack([Q.T @ x.F[:, :r] @ Q, Q.T @ x.F[:, r:]]), Q.T @ x.G)
        A, B, _ = self._matrices(x)
        doubling, (of_ports, of_energy) = Doubling(A, self._interval.t2), self._weights
        lifetimes, of_squares = (adjoint_integral(doubling, X, A).diagonal() for X in (np.eye(r), np.diag(sizes)))
        effects = of_ports * sizes + of_energy * of_squares  # These are about the diagonal of Q.
        of_A = symmetric_part(np.outer(2 * effects, sizes) * np.minimum.outer(lifetimes, lifetimes))
        of_F = of_A @ (x.F**2 + np.mean(x.F**2, axis=1, keepdims=True) + _LEAST_DAMPING / lifetimes[:, None] / r)
        of_G = np.outer(effects + of_ports * sizes, np.ones(B.shape[1]))
        return x, Passive(of_A**-0.5, of_F**-0.5, of_G**-0.5)

    def minimized(self, starts: Sequence[Passive]) -> tuple[Passive, tuple[float, ...], bool]:
        """Return the minimum, the gain of each further round, and whether that has become negligible.

        Each start gets a first round, since the one with the least error is often not the nearest to a minimum.
        """
        (x, error), gains = min(map(self._round, starts), key=lambda pair: pair[1]), list[float]()
        with progress('Optimization', 'rounds', MOST_ROUNDS) as bar:
            while error > CANCELLED * self._norm**2 and (not gains or gains[-1] > _LEAST_GAIN):
                if len(gains) == MOST_ROUNDS:
                    return x, tuple(gains), False
                before, (x, error) = error, self._round(x)
                gains.append(1 - math.sqrt(max(error, 0) / before))
                bar.update()
        return x, tuple(gains), True

    def _round(self, x: Passive) -> tuple[Passive, float]:
        if (error := self.error_and_gradient(x)[0]) <= CANCELLED * self._norm**2:
            return x, error
        x, steps = self._rescaled(x)
        ends, size = np.cumsum([part.size for part in x]), math.sqrt(error) / 10

        def moved(z: np.ndarray) -> Passive:
            return Passive(*(part + size * step * change.reshape(part.shape)
                             for part, step, change in zip(x, steps, np.split(z, ends[:-1]), strict=True)))

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.error_and_gradient(moved(z))
            scaled = [np.ravel(part * step) for part, step in zip(gradient, steps, strict=True)]
            return value / size**2, np.concatenate(scaled) / size

        options = {'maxiter': _STEPS_PER_ROUND, 'maxcor': _MEMORY, 'ftol': HALF_DIGITS, 'gtol': 0}
        found = minimize(objective, np.zeros(ends[-1]), jac=True, method='L-BFGS-B', options=options)
        return (moved(found.x), found.fun * size**2) if found.fun * size**2 < error else (x, error)


def _short_flow(A: np.ndarray, h: float) -> np.ndarray:
    """e^{Ah} − I."""
    step = h * A
    return step + step @ (step / 2 + step @ (step / 6 + step @ step / 24))
