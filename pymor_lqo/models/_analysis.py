"""Functions of two models."""

import math

import numpy as np
from pymor.parameters.base import Mu

from pymor_lqo.core._checks import as_positive
from pymor_lqo.core._intervals import BandLike, Interval, IntervalLike, as_domain, as_interval
from pymor_lqo.core._parameters import MuLike
from pymor_lqo.core._runtime import warn
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.gramians import _norms
from pymor_lqo.linalg.small._poles import check_stable
from pymor_lqo.models._conversion import (
    has_linear_feedthrough,
    has_quadratic_feedthrough,
    small_of,
    system_of,
    terms_of,
    time_scale,
    weighting_of,
)
from pymor_lqo.models._model import LQOModel, check_model
from pymor_lqo.models._weights import Weights
from pymor_lqo.systems._given import initial_state
from pymor_lqo.systems._needs import Needs


def _difference(a: LQOModel, b: LQOModel, names: tuple[str, str]) -> LQOModel:
    for model, name in zip((a, b), names, strict=True):
        check_model(model, name)
    return a - b


def _has_initial_state(model: LQOModel, mu: Mu) -> bool:
    return initial_state(model.lti, mu) is not None


def h2_inner(a: LQOModel, b: LQOModel, interval: IntervalLike = None, *, mu: MuLike = None,
             weights: Weights | None = None, band: BandLike = None) -> float:
    """Return the H2 inner product of two models on an interval, by default [0, ∞), or on a band in rad/s.

    With the cross Gramian P̃ = ∫ x_a(t) x_b(t)ᵀ dt of their impulse responses,

        ⟨a, b⟩ = trace(C_a P̃ C_bᵀ) + Σ trace(P̃ᵀ M_aᵢ P̃ M_bᵢ).

    See Zulfiqar, Xiao, Song, Uddin and Sreeram, arXiv:2408.05965, Corollary 3.3.
    """
    both, span = _difference(a, b, ('a', 'b')), as_domain(interval, band)
    mu = both._workspaces.parsed(mu)
    first, second = (terms_of(model._workspaces, mu, span, weights, _has_initial_state(both, mu)) for model in (a, b))
    return _norms.inner(first, second, span)


@one_blas_thread()
def optimality_residuals(fom: LQOModel, rom: LQOModel, interval: IntervalLike = None, *, mu: MuLike = None,
                         weights: Weights | None = None) -> _norms.Residuals:
    """Return how far `rom` is from a stationary point of the error on an interval, by default [0, ∞).

    The result has the spectral norms of the left sides of the four conditions, in the coordinates of `rom`:

        A:  −(Ỹ + 2Z̃)ᵀ P̃ + (Ŷ + 2Ẑ) P̂ + L_τ      M:  −P̃ᵀ Mᵢ P̃ + P̂ M̂ᵢ P̂, the largest over i
        B:  −(Ỹ + 2Z̃)ᵀ B + (Ŷ + 2Ẑ) B̂            C:  −C P̃ + Ĉ P̂

    Each is half the gradient of ‖H − Ĥ‖² with respect to that reduced matrix, after Ê is divided out. See Zulfiqar,
    Xiao, Song, Uddin and Sreeram, arXiv:2408.05965, Theorem 3.4.
    """
    both, span = _difference(fom, rom, ('fom', 'rom')), as_interval(interval)
    mu = both._workspaces.parsed(mu)
    with_initial_state = _has_initial_state(both, mu)
    weighting = weighting_of(fom.lti, span, weights, with_initial_state)
    small = small_of(rom._workspaces.at(mu), with_initial_state)
    if not span.finite:
        check_stable(small.A)
    system = system_of(fom._workspaces, mu, span, weights, Needs.on(span)._replace(initial_state=with_initial_state))
    return _norms.residuals(system, weighting.weighted(small), span, weighting)


def output_error_bound(fom: LQOModel, rom: LQOModel, t_end: float, input_norm: float, *, mu: MuLike = None,
                       weights: Weights | None = None) -> float:
    """Return a bound on ‖y(t) − ŷ(t)‖₂ for all t in [0, `t_end`], from a zero initial state.

    With `input_norm` ≥ ‖u‖, the L2 norm of the input on that interval, the Cauchy-Schwarz inequality gives

        ‖y(t) − ŷ(t)‖₂ ≤ ‖H − Ĥ‖ √(‖u‖² + ‖u‖⁴),

    for the H2 norm on [0, `t_end`]. It holds for the exact solutions; a time stepper adds its own error.

    With `weights`, all of this is said of the weighted model. The bound is on (y − ŷ) / `weights.output_size`, and
    `input_norm` ≥ ‖w‖ for w = (u + u' / `weights.bandwidth`) / `weights.input_norm`. With a bandwidth, u(0) must be 0.
    """
    error = _difference(fom, rom, ('fom', 'rom'))
    mu = error._workspaces.parsed(mu)
    size = as_positive(input_norm, 'input_norm', or_zero=True)
    interval = Interval(0.0, math.inf if t_end == math.inf else as_positive(t_end, 't_end'))
    terms = terms_of(error._workspaces, mu, interval, weights, with_initial_state=False)
    if has_linear_feedthrough(terms) or has_quadratic_feedthrough(terms):
        raise ValueError('The two models differ in D or in a term uᵀ R u, so the L2 norm of the input cannot bound the '
                         'output error. Give the reduced model those of the full one.')
    peak = 0.0  # It bounds u(t)², against its mean.
    if any(term.outputs.has_products for term in terms):
        bandwidth = weighting_of(error.lti, interval, weights, with_initial_state=False).bandwidth
        if bandwidth is None or np.isinf(bandwidth).any():
            raise ValueError('The outputs have products of the input and the state, so the L2 norm of the input cannot '
                             'bound their error. Give weights with a bandwidth, which bounds the input at each time.')
        peak = bandwidth.max() * time_scale(error.lti, interval) / 2
    if _has_initial_state(error, mu):
        warn('The bound holds from a zero initial state, but the models have a nonzero one.')
    return _norms.norm(terms, interval, 'auto') * math.hypot(size, size**2 * math.sqrt(1 + peak))
