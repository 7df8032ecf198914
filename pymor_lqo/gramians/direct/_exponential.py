"""The action of e^{E⁻¹At} on full-order vectors, by a restarted shift-and-invert Krylov method with error control.

`scipy.sparse.linalg.expm_multiply` takes neither E nor pyMOR's vectors, its work grows with the stiffness, and it
gives no Gramian. Where oscillations keep the Krylov steps short, solves gain nothing, and Taylor steps take over.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg as spla
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import HUGE, LEFT_OVER
from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._runtime import progress
from pymor_lqo.linalg.full._basis import IndefiniteProductError, truncated
from pymor_lqo.linalg.full._galerkin import Galerkin
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._scaling import largest_row_sum
from pymor_lqo.linalg.full._taylor import TaylorStepper
from pymor_lqo.linalg.small._flow import Flow, halvings, in_sound_frame
from pymor_lqo.linalg.small._integrals import NODES, WEIGHTS, Doubling, gramian_factor
from pymor_lqo.linalg.small._poles import lasting_frequency

_SIZES = (24, 60)  # Trade-off: bases of these sizes are tried first, and then a shorter step is cheaper.
_STEP_DIVISIONS = 16  # Trade-off: a step may be cut to any number of sixteenths, each of which takes one small product.
_MOST_STEPS = 20_000  # Trade-off: more steps would take hours, so an error serves better.
# Trade-off: the samples of 24 Taylor steps are compressed together, which saves time and takes memory.
_STEPS_AT_ONCE = 24

Sink = Callable[[VectorArray], None]


def propagate(geometry: Geometry, X: VectorArray, t: float, *, tol: float = 1e-12,
              sink: Sink | None = None) -> VectorArray:
    """e^{E⁻¹At} X. Piece by piece, `sink` gets a factor of the Gramian of that response on [0, t]."""
    result, matrix = X.space.empty(reserve=len(X)), geometry.pencil.explicit()
    with progress('Exponential', 'vectors', len(X)) as bar:
        for x in X:
            result.append(_propagate_vector(geometry, matrix, x.copy(), t, tol, sink, bar.update))
    return result


def _propagate_vector(geometry: Geometry, matrix: Matrix, x: VectorArray, t: float, tol: float, sink: Sink | None,
                      advance: Callable[[float], object]) -> VectorArray:
    remaining, trial, first, growth = t, t, x.norm().item(), 8.0
    for _ in range(_MOST_STEPS):
        size = x.norm().item()
        if not size < HUGE:
            raise OverflowError('The response overflows.')
        if remaining <= 1e-15 * t:
            return x
        if size <= (1 / HUGE if sink is None else LEFT_OVER**2) * first:  # The rest adds nothing to a Gramian.
            return x.zeros()
        trial = min(trial, remaining)
        try:
            krylov = Galerkin(geometry, x)
            parts, state = _longest_step(krylov, trial, tol)
        except IndefiniteProductError:
            geometry = Geometry(geometry.pencil)
            continue
        if parts < _STEP_DIVISIONS and matrix is not None:
            ritz = np.linalg.eigvals(krylov.projected_matrix())
            if 8 * lasting_frequency(ritz, remaining, decay=30) > largest_row_sum(matrix):
                return _by_taylor(matrix, x, remaining, sink, lambda step: advance(step / t))
        growth = min(1.5 * growth, 8) if parts == _STEP_DIVISIONS else 1.2
        if parts == 0:
            trial /= 4 if remaining < t else _STEP_DIVISIONS
            continue
        step = trial * parts / _STEP_DIVISIONS
        if sink is not None:
            factor = gramian_factor(Doubling(krylov.projected_matrix(), step), krylov.projected_start())
            vectors, values, _ = spla.svd(factor)
            sink(krylov.basis.U.lincomb((vectors * values)[:, values > 1e-8 * values[0]]))
        x, remaining = krylov.basis.U.lincomb(state), remaining - step
        trial = step * growth
        advance(step / t)
    raise AccuracyError(f'The Krylov exponential did not cross an interval of length {t:g} in {_MOST_STEPS} steps. '
                        'Choose a shorter interval.')


def _by_taylor(A: Matrix, start: VectorArray, t: float, sink: Sink | None,
               advance: Callable[[float], object]) -> VectorArray:
    x = start.to_numpy()[:, 0]
    samples: list[np.ndarray] = []

    def flush() -> None:
        if sink is not None and samples:
            sink(truncated(start.space.from_numpy(np.vstack(samples).T)))
            samples.clear()

    for h, terms, end in TaylorStepper(A).steps(x, t):
        x = end
        if sink is not None:
            samples.append(np.sqrt(h * WEIGHTS)[:, None] * np.vander(NODES, len(terms), increasing=True) @ terms)
        if len(samples) == _STEPS_AT_ONCE:
            flush()
        advance(h)
    flush()
    return start.space.from_numpy(x)


def _longest_step(krylov: Galerkin, trial: float, tol: float) -> tuple[int, np.ndarray]:
    """How many parts of the trial step two nested bases agree on, and the state there."""
    pole = 1.03 * 4.0 ** round(math.log(40 / trial, 4))  # A grid of poles lets factorizations be used again.
    for size in _SIZES:
        invariant = False
        while len(krylov) < size and not invariant:
            invariant = not krylov.step(pole)
        A, b = krylov.projected_matrix(), krylov.projected_start()
        k = len(A) if invariant else len(A) - 5
        levels = max(halvings(matrix, trial / _STEP_DIVISIONS) for matrix in (A, A[:k, :k]))
        fine, coarse = _samples(A, b, trial, levels), _samples(A[:k, :k], b[:k], trial, levels)
        with np.errstate(all='ignore'):
            errors = np.linalg.norm(fine - np.pad(coarse, ((0, len(A) - k), (0, 0))), axis=0)
            errors[:levels] *= np.sqrt(2.0 ** np.arange(-levels, 0))  # An early error counts for as long as it lasts.
            allowed = max(tol, 1e-16 * _STEP_DIVISIONS * 2.0**levels)  # Rounding alone gives about ε‖A‖t.
            good = errors <= allowed * np.maximum(np.linalg.norm(fine, axis=0), 0.1 * np.linalg.norm(b))
        parts = max(int(np.logical_and.accumulate(good).sum()) - levels, 0)
        if parts == _STEP_DIVISIONS or invariant:
            break
    return parts, fine[:, levels + parts - 1]


def _samples(A: np.ndarray, b: np.ndarray, trial: float, levels: int) -> np.ndarray:
    """e^{At} b at times that double up to one part of the step, and then at each part. NaN where it overflows."""
    def squared(A: np.ndarray, guarded: bool) -> list[np.ndarray]:
        flow, powers = Flow(A, trial / _STEP_DIVISIONS / 2**levels, guarded), []
        with suppress(OverflowError, FloatingPointError), np.errstate(over='raise'):
            for k in range(levels + 1):
                powers.append(flow[k])
        return powers

    powers, frame = in_sound_frame(A, squared)
    samples = np.full((len(A), levels + _STEP_DIVISIONS), np.nan)
    with np.errstate(all='ignore'):
        for k in range(levels + _STEP_DIVISIONS if len(powers) > levels else len(powers)):
            before = frame.inward(b[:, 0]) if k <= levels else samples[:, k - 1]
            samples[:, k] = powers[min(k, levels)] @ before
        return frame.outward(samples)
