"""Comparing, sorting and moving the poles of small matrices."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as spla
from scipy.optimize import linear_sum_assignment

from pymor_lqo.core._arithmetic import EPS
from pymor_lqo.linalg.small._flow import balanced, speed


class UnstableError(ValueError):
    """An infinite interval was asked of a model that does not decay."""

    def __init__(self, pole: complex) -> None:
        self.pole = complex(pole)
        super().__init__(f'The model is not asymptotically stable: it has a pole at {complex(pole):.4g}, so it is '
                         'unstable, undamped or integrating, and has no H2 norm on an infinite interval. Give a finite '
                         'interval, such as interval=(0, 1), to a norm or to a time-limited reductor.')

    def __reduce__(self) -> tuple[type, tuple[complex]]:
        return type(self), (self.pole,)


def stability_margin(A: np.ndarray) -> float:
    """How far from the imaginary axis rounding may put a pole that lies on it."""
    return 20 * EPS * speed(A)


def is_stable(A: np.ndarray) -> bool:
    return bool(np.linalg.eigvals(A).real.max() < -stability_margin(A))


def is_dissipative(A: np.ndarray, rate: float) -> bool:
    """Whether no state grows faster than e^{rate·t} in the Euclidean norm. That takes no eigenvalues."""
    _, is_indefinite = spla.lapack.dpotrf(rate * np.eye(len(A)) - (A + A.T) / 2)
    return not is_indefinite


def check_stable(A: np.ndarray) -> None:
    poles = np.linalg.eigvals(A)
    if not poles.real.max() < -stability_margin(A):
        raise UnstableError(poles[poles.real.argmax()])


def lasting_frequency(poles: np.ndarray, duration: float, decay: float) -> float:
    """The highest frequency among the poles with |Re λ| · `duration` below `decay`."""
    return float(poles.imag[np.abs(poles.real) * duration < decay].max(initial=0))


def pole_change(old: np.ndarray, new: np.ndarray, floor: float) -> float:
    """The largest relative distance between matched poles. Poles smaller than `floor` count as that large."""
    sizes = np.maximum(np.maximum(np.abs(old)[:, None], np.abs(new)), max(floor, 1e-300))
    distances = np.abs(old[:, None] - new) / sizes
    return float(distances[linear_sum_assignment(distances)].max())


def move_poles(A: np.ndarray, selected: Callable[[complex], bool],
               real_part: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Give the selected poles new real parts. The other poles and their residues stay as they are."""
    even, d = balanced(A)
    T, Z, k = spla.schur(even, sort=lambda re, im: selected(complex(re, im)))
    if k == 0:
        return A
    left = Z[:, :k].T
    if k < len(A):
        X, scale, _ = spla.lapack.dtrsyl(T[:k, :k], T[k:, k:], T[:k, k:], isgn=-1)
        left = left + X @ Z[:, k:].T / scale
    old = T.diagonal()[:k]  # A 2×2 block of the real Schur form has the real part of its poles on its diagonal.
    return A + (d[:, None] * Z[:, :k] * (real_part(old) - old)) @ (left / d)


def mirrored(A: np.ndarray, bound: float, depth: float = 1.0) -> np.ndarray:
    """Reflect the poles with Re λ ≥ `bound` into the left half-plane, to `depth` times their distance from the axis.

    One that lies on the axis is moved clear of it, and of a negative bound.
    """
    poles = np.linalg.eigvals(A)
    if poles.real.max() < bound:
        return A
    least = 1e-3 * np.abs(poles).min() + 1e3 * max(-bound, 0)
    return move_poles(A, lambda pole: pole.real >= bound, lambda real: -depth * np.maximum(real, least))


def sorted_schur(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The real Schur form T = Zᵀ A Z with ascending real parts."""
    T, Z = spla.schur(A)
    start = 0
    while start < len(A):
        lowest = start + int(T.diagonal()[start:].argmin())
        T, Z, _ = spla.lapack.dtrexc(T, Z, lowest + 1, start + 1)
        start += 2 if start + 1 < len(A) and T[start + 1, start] else 1
    return T, Z


def oscillator_poles(squares: np.ndarray, half: np.ndarray) -> np.ndarray:
    """The slower and the faster root of each s² + 2 · `half` · s + `squares`, without cancellation."""
    fast = -half - np.where(half < 0, -1, 1) * np.sqrt(half**2 - squares + 0j)
    return np.array([np.divide(squares, fast, out=0 * fast, where=fast != 0), fast])


def mode_poles(A: np.ndarray) -> np.ndarray:
    """Those of each mode of a structure in its modes, as if nothing coupled them."""
    k = len(A) // 2
    return oscillator_poles(-A.diagonal(k) * A.diagonal(-k), -A.diagonal()[k:] / 2)
