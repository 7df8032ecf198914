"""The exact response of a small system in its eigenvectors, where steps of any lengths cost alike."""

import math
from functools import cache

import numpy as np

from pymor_lqo.core._arithmetic import HUGE
from pymor_lqo.core._checks import real_product
from pymor_lqo.core._limits import chunks
from pymor_lqo.linalg.small._poles import mode_poles
from pymor_lqo.responses.time._recurrence import diagonal_recurrence

# Trade-off: up to this |λh|, a Taylor series gives the integrals. Above it, their recurrence is stable.
_SERIES_RADIUS = 4.0
_SERIES_TERMS = 32  # Arithmetic: within that radius, 32 terms of the series are exact to rounding.


class ModalFlow:
    """The states z of z' = diag(poles) z + B u, with x = Re(vectors · z). Without `vectors`, z is x itself."""

    is_normal = True

    def __init__(self, poles: np.ndarray, B: np.ndarray, span: float, vectors: np.ndarray | None = None,
                 inverse: np.ndarray | None = None) -> None:
        if poles.real.max() * span > math.log(HUGE):
            raise OverflowError
        self._poles, self._inverse = poles, inverse
        self._B = B if inverse is None else inverse @ B
        self._rounding = 8 * np.spacing(span)
        # Seen as real numbers, a complex z has its real and imaginary parts in turn.
        self._outward = None if vectors is None else np.ascontiguousarray(vectors.conj()).view(float).T

    def inward(self, x: np.ndarray) -> np.ndarray:
        return x if self._inverse is None else self._inverse @ x

    def outward(self, Z: np.ndarray) -> np.ndarray:
        if self._outward is None:
            return Z
        flat = np.ascontiguousarray(Z).view(float).reshape(-1, len(self._outward))
        return (flat @ self._outward).reshape(*Z.shape[:-1], self._outward.shape[1])

    def states(self, z0: np.ndarray, nodes: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Return the states at all nodes, indexed by node, run and state."""
        pieces, runs, count, inputs = powers.shape
        steps = nodes[1:] - nodes[:-1]
        Z = np.empty((pieces + 1, *z0.shape), self._B.dtype)
        Z[0] = z0
        if not pieces:
            return Z
        if np.ptp(steps) <= self._rounding:
            step = np.array([(nodes[-1] - nodes[0]) / pieces])
            gains = _step_gains(self._poles, step, factors := _step_factors(self._poles, step), count)
            weights = (gains[:, 0, None] * self._B.T).reshape(count * inputs, len(self._poles))
            Z[1:] = (powers.reshape(pieces * runs, count * inputs) @ weights).reshape(pieces, runs, -1)
            diagonal_recurrence(Z, factors[None])
            return Z
        lengths, kind = np.unique(steps, return_inverse=True)
        factors = _step_factors(self._poles, lengths)
        Z[1:], driven = 0, np.flatnonzero(powers.any(axis=(1, 2, 3)))
        used, places = np.unique(kind[driven], return_inverse=True)
        if len(driven):
            gains = _step_gains(self._poles, lengths[used], factors[used], count)
            for chunk in chunks(len(driven), 16 * count * len(self._poles)):  # Smaller pieces stay in the cache.
                forces = real_product(powers[driven[chunk]].reshape(-1, inputs), self._B.T)
                Z[1 + driven[chunk]] = np.einsum('kpj,prkj->prj', gains[:, places[chunk]],
                                                 forces.reshape(-1, runs, count, len(self._poles)))
        diagonal_recurrence(Z, factors[np.r_[0, kind], None])
        return Z


class UncoupledFlow(ModalFlow):
    """That of modes whose two poles are apart. An eigensolver would give each pole the rounding of the fastest."""

    def __init__(self, A: np.ndarray, B: np.ndarray, span: float) -> None:
        poles, omega = mode_poles(A), A.diagonal(len(A) // 2)
        self._real = np.flatnonzero(poles[0].imag == 0)  # Of a complex pair, one pole is enough.
        modes = np.r_[np.arange(len(omega)), self._real]
        own, other = np.concatenate([poles, poles[::-1, self._real]], axis=1)
        inverse, rows = np.zeros((len(modes), len(A)), complex), np.arange(len(modes))
        inverse[rows, modes], inverse[rows, len(omega) + modes] = np.array([other, -omega[modes]]) / (other - own)
        super().__init__(own, B, span, inverse=inverse)
        self._vectors = np.array([np.ones(len(modes)), own / omega[modes]]) * np.where(own.imag, 2, 1)

    def outward(self, Z: np.ndarray) -> np.ndarray:
        k = Z.shape[-1] - len(self._real)
        parts = (Z[..., None, :] * self._vectors).real
        X = parts[..., :k].copy()
        X[..., self._real] += parts[..., k:]
        return X.reshape(*Z.shape[:-1], 2 * k)


def _step_factors(poles: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """e^{λh} by length h and pole λ."""
    z = lengths[:, None] * poles
    return np.exp(z - np.minimum(z.real + math.log(HUGE), 0))  # Subnormal numbers are slow.


def _step_gains(poles: np.ndarray, lengths: np.ndarray, factors: np.ndarray, count: int) -> np.ndarray:
    """For each k < `count`, h ∫ e^{λh(1 − θ)} θᵏ dθ over [0, 1], from those factors."""
    z = lengths[:, None] * poles
    is_small = np.abs(z) <= _SERIES_RADIUS
    gains, reciprocals = np.empty((count, *z.shape), z.dtype), 1 / np.where(is_small, 1, z)
    gains[0] = (factors - 1) * reciprocals
    for k in range(1, count):
        gains[k] = (k * gains[k - 1] - 1) * reciprocals
    small, flat = np.flatnonzero(is_small), gains.reshape(count, -1)
    for chunk in chunks(len(small), 16 * _SERIES_TERMS):  # Smaller pieces stay in the cache.
        chosen = small[chunk]
        flat[:, chosen] = real_product(_series(count), _powers(z.flat[chosen]))
    gains *= lengths[:, None]
    return gains


def _powers(z: np.ndarray) -> np.ndarray:
    """The first powers, one in each row. `numpy.vander` multiplies one entry at a time."""
    powers, known = np.ones((_SERIES_TERMS, len(z)), z.dtype), 1
    while known < _SERIES_TERMS:
        np.multiply(powers[:known], z, out=powers[known:2 * known])
        z, known = z * z, 2 * known
    return powers


@cache
def _series(count: int) -> np.ndarray:
    return np.array([[math.factorial(k) / math.factorial(k + j + 1) for j in range(_SERIES_TERMS)]
                     for k in range(count)])
