"""The action of e^{E⁻¹At} on full-order vectors, by a restarted shift-and-invert Krylov method with error control.

`scipy.sparse.linalg.expm_multiply` takes neither E nor pyMOR's vectors, and its work grows with the stiffness.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as spla
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo._runtime import progress
from pymor_lqo.linalg._basis import IndefiniteProductError
from pymor_lqo.linalg._flow import Flow, halvings
from pymor_lqo.linalg._geometry import Geometry
from pymor_lqo.linalg._integrals import gramian_factor
from pymor_lqo.linalg._krylov import Galerkin

_SIZES = (24, 60)  # the bases that are tried before the step is shortened
_PARTS = 16  # a step may be cut to any number of sixteenths
_MOST_STEPS = 20_000

Sink = Callable[[VectorArray], None]


def propagate(geometry: Geometry, X: VectorArray, t: float, *, tol: float = 1e-12,
              sink: Sink | None = None) -> VectorArray:
    """e^{E⁻¹At} X. Piece by piece, `sink` gets a factor of the Gramian of that response on [0, t]."""
    result = X.space.empty(reserve=len(X))
    with progress('Exponential', 'vectors', len(X)) as bar:
        for x in X:
            try:
                result.append(_propagate_vector(geometry, x.copy(), t, tol, sink, bar.update))
            except IndefiniteProductError:
                raise AccuracyError('E is symmetric but indefinite, and the Krylov exponential broke down. Use '
                                    "strategy='compressed'.") from None
    return result


def _propagate_vector(geometry: Geometry, x: VectorArray, t: float, tol: float, sink: Sink | None,
                      advance: Callable[[float], object]) -> VectorArray:
    remaining, trial, first = t, t, x.norm().item()
    for _ in range(_MOST_STEPS):
        size = x.norm().item()
        if not size < 1e140:
            raise OverflowError('The response overflows.')
        if remaining <= 1e-15 * t:
            return x
        if size <= 1e-150 * first or size <= 1e-20 * first and sink is not None:
            return x.zeros()
        trial = min(trial, remaining)
        krylov = Galerkin(geometry, x)
        parts, state = _longest_step(krylov, trial, tol)
        if parts == 0:
            trial /= _PARTS
            continue
        step = trial * parts / _PARTS
        if sink is not None:
            vectors, values, _ = spla.svd(gramian_factor(*krylov.matrices(), step))
            sink(krylov.basis.U.lincomb((vectors * values)[:, values > 1e-8 * values[0]]))
        x, remaining = krylov.basis.U.lincomb(state), remaining - step
        trial = step * (8 if parts == _PARTS else 1.5)
        advance(step / t)
    raise AccuracyError(f'The Krylov exponential did not cross an interval of length {t:g} in {_MOST_STEPS} steps. '
                        'Choose a shorter interval.')


def _longest_step(krylov: Galerkin, trial: float, tol: float) -> tuple[int, np.ndarray]:
    """How many parts of the trial step two nested bases agree on, and the state there."""
    pole = 1.03 * 4.0 ** round(math.log(40 / trial, 4))  # on a grid, so that factorizations are used again
    for size in _SIZES:
        invariant = False
        while len(krylov) < size and not invariant:
            invariant = not krylov.step(pole)
        A, b = krylov.matrices()
        k = len(A) if invariant else len(A) - 5
        levels = max(halvings(matrix, trial / _PARTS) for matrix in (A, A[:k, :k]))
        fine, coarse = _samples(A, b, trial, levels), _samples(A[:k, :k], b[:k], trial, levels)
        with np.errstate(all='ignore'):
            errors = np.linalg.norm(fine - np.pad(coarse, ((0, len(A) - k), (0, 0))), axis=0)
            errors[:levels] *= np.sqrt(2.0 ** np.arange(-levels, 0))  # an early error counts for as long as it lasts
            good = errors <= tol * np.maximum(np.linalg.norm(fine, axis=0), 0.1 * np.linalg.norm(b))
        parts = max(int(np.logical_and.accumulate(good).sum()) - levels, 0)
        if parts == _PARTS or invariant:
            break
    return parts, fine[:, levels + parts - 1]


def _samples(A: np.ndarray, b: np.ndarray, trial: float, levels: int) -> np.ndarray:
    """e^{At} b at times that double up to one part of the step, and then at each part. NaN where it overflows."""
    samples = np.full((len(A), levels + _PARTS), np.nan)
    flow = Flow(A, trial / _PARTS / 2**levels)
    try:
        with np.errstate(over='raise'):
            for k in range(levels + _PARTS):
                samples[:, k] = flow[k] @ b[:, 0] if k <= levels else flow[levels] @ samples[:, k - 1]
    except (OverflowError, FloatingPointError):
        pass
    return samples
