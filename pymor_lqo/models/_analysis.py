"""Functions of two models."""

import math
from typing import Any

import numpy as np

from pymor_lqo.core._checks import as_positive, dense
from pymor_lqo.core._intervals import Interval, IntervalLike, as_interval
from pymor_lqo.core._operators import matrix_of
from pymor_lqo.core._runtime import one_blas_thread, warn
from pymor_lqo.gramians import _norms
from pymor_lqo.gramians._dense import densified
from pymor_lqo.linalg.small._poles import check_stable
from pymor_lqo.models._conversion import has_initial_state, system_of
from pymor_lqo.models._model import LQOModel, check_model
from pymor_lqo.simulation._simulation import parse_mu
from pymor_lqo.systems._system import System


def _difference(a: LQOModel, b: LQOModel, names: tuple[str, str]) -> LQOModel:
    for model, name in zip((a, b), names, strict=True):
        check_model(model, name)
    return a - b


def _systems(a: LQOModel, b: LQOModel, names: tuple[str, str], mu: Any) -> tuple[System, System]:
    both = _difference(a, b, names)
    mu = parse_mu(both, mu)
    with_initial_state = has_initial_state(both, mu)
    return system_of(a, mu, with_initial_state), system_of(b, mu, with_initial_state)


def h2_inner(a: LQOModel, b: LQOModel, interval: IntervalLike = None, *, mu: Any = None) -> float:
    """Return the H2 inner product of two models on an interval, by default [0, ∞).

    With the cross Gramian P̃ = ∫ x_a(t) x_b(t)ᵀ dt of their impulse responses,

        ⟨a, b⟩ = trace(C_a P̃ C_bᵀ) + Σ trace(P̃ᵀ M_aᵢ P̃ M_bᵢ).

    See Zulfiqar, Xiao, Song, Uddin and Sreeram, arXiv:2408.05965, Corollary 3.3.
    """
    return _norms.inner(*_systems(a, b, ('a', 'b'), mu), as_interval(interval))


@one_blas_thread()
def optimality_residuals(fom: LQOModel, rom: LQOModel, interval: IntervalLike = None, *,
                         mu: Any = None) -> _norms.Residuals:
    """Return how far `rom` is from a stationary point of the error on an interval, by default [0, ∞).

    The result has the spectral norms of the left sides of the four conditions, in the coordinates of `rom`:

        A:  −(Ỹ + 2Z̃)ᵀ P̃ + (Ŷ + 2Ẑ) P̂ + L_τ      M:  −P̃ᵀ Mᵢ P̃ + P̂ M̂ᵢ P̂, the largest over i
        B:  −(Ỹ + 2Z̃)ᵀ B + (Ŷ + 2Ẑ) B̂            C:  −C P̃ + Ĉ P̂

    Each is half the gradient of ‖H − Ĥ‖² with respect to that reduced matrix, after Ê is divided out. See Zulfiqar,
    Xiao, Song, Uddin and Sreeram, arXiv:2408.05965, Theorem 3.4.
    """
    system, reduced = _systems(fom, rom, ('fom', 'rom'), mu)
    small, span = densified(reduced, balance=False)[0], as_interval(interval)
    if not span.finite:
        check_stable(small.A)
    return _norms.residuals(system, small, span)


def output_error_bound(fom: LQOModel, rom: LQOModel, t_end: float, input_norm: float, *, mu: Any = None) -> float:
    """Return a bound on ‖y(t) − ŷ(t)‖₂ for all t in [0, `t_end`], from a zero initial state.

    With `input_norm` ≥ ‖u‖, the L2 norm of the input on that interval, the Cauchy-Schwarz inequality gives

        ‖y(t) − ŷ(t)‖₂ ≤ ‖H − Ĥ‖ √(‖u‖² + ‖u‖⁴),

    for the H2 norm on [0, `t_end`]. It holds for the exact solutions; a time stepper adds its own error.
    """
    error = _difference(fom, rom, ('fom', 'rom'))
    mu = parse_mu(error, mu)
    size = as_positive(input_norm, 'input_norm', or_zero=True)
    interval = Interval(0.0, math.inf if t_end == math.inf else as_positive(t_end, 't_end'))
    if np.any(dense(matrix_of(error.D.assemble(mu), 'D'))):
        raise ValueError('The two models differ in D, so the L2 norm of the input cannot bound the output error. Give '
                         'the reduced model the D of the full one.')
    if has_initial_state(error, mu):
        warn('The bound holds from a zero initial state, but the models have a nonzero one.')
    return _norms.norm(system_of(error, mu, with_initial_state=False), interval, 'auto') * math.hypot(size, size**2)
