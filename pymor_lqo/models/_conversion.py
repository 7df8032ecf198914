"""From a model at given parameter values to the systems that the numerics work on."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.operators.constructions import ZeroOperator
from pymor.parameters.base import Mu

from pymor_lqo.compression._dense import densified
from pymor_lqo.core._checks import dense
from pymor_lqo.core._intervals import Domain, Interval
from pymor_lqo.core._limits import check_dense_size
from pymor_lqo.core._operators import matrix_of
from pymor_lqo.models._weights import Weights
from pymor_lqo.systems._equations import Equations, Solvers, equations_of, initial_state
from pymor_lqo.systems._feedthrough import CANCELLED
from pymor_lqo.systems._preparation import check_pencil, prepare
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System
from pymor_lqo.systems._weighting import Weighting


def has_initial_state(model: Any, mu: Mu) -> bool:
    return initial_state(model.lti, mu) is not None


def time_scale(model: Any, domain: Domain) -> float:
    """The time over which a state counts as much as an input."""
    return domain.length if isinstance(domain, Interval) and domain.finite else model.T or 1.0


def weighting_of(model: Any, domain: Domain, weights: Weights | None, with_initial_state: bool) -> Weighting:
    if weights is not None and not isinstance(weights, Weights):
        raise TypeError(f'weights must be Weights(…) or Weights.for_input(…), but is {type(weights).__name__}.')
    norms, bandwidth, sizes = (weights or Weights())._spread(model.dim_input, model.dim_output)
    mean = 1.0 if weights is None else time_scale(model, domain) ** -0.5
    outputs = np.r_[1 / sizes, np.outer(mean / sizes, norms).ravel()]
    if with_initial_state:
        norms, bandwidth = np.r_[norms, mean], np.r_[bandwidth, np.inf]
    return Weighting(norms, outputs, bandwidth if np.isfinite(bandwidth).any() else None)


def _weighted(model: Any, system: System, equations: Equations, domain: Domain, weights: Weights | None) -> System:
    if weights is None:
        return system
    return weighting_of(model, domain, weights, equations.initial is not None).applied(system)


def system_of(model: Any, mu: Mu, domain: Domain, weights: Weights | None = None,
              with_initial_state: bool | None = None, needs_all_states: bool = False) -> System:
    """The system of an `LQOModel`. By default, B gets the vector E x₀ if x₀ is not zero."""
    equations = replace(equations_of(model.lti, model.M, mu, with_initial_state), needs_all_states=needs_all_states)
    system = model._simulator.systems.prepared(equations, mu, domain.rate)
    return _weighted(model, system, equations, domain, weights)


def terms_of(model: Any, mu: Mu, domain: Domain, weights: Weights | None = None,
             with_initial_state: bool | None = None) -> list[System]:
    """The same for each summand of a sum of models."""
    equations = equations_of(model.lti, model.M, mu, with_initial_state)
    if not equations.summands():
        return [system_of(model, mu, domain, weights, with_initial_state)]
    return [_weighted(model, prepare(term, domain.rate), term, domain, weights) for term in equations.terms()]


def small_of(model: Any, mu: Mu, with_initial_state: bool) -> SmallSystem:
    """A small model with E divided out, in those of its own states that have a rate."""
    equations = replace(equations_of(model.lti, model.M, mu, with_initial_state), solvers=Solvers(),
                        needs_all_states=True)
    small = densified(prepare(equations, 0.0))
    states = small.lift.states(np.eye(small.order)).to_numpy()
    T = states[np.ravel(abs(matrix_of(model.E.assemble(mu), 'E')).sum(axis=0)) > 0]
    return small.projected(T.T, np.linalg.inv(T)) if len(T) == small.order else small


def direct_terms(model: Any, mu: Mu, terms: list[System]) -> tuple[bool, bool]:
    """Whether the outputs have a term D u, and one uᵀ R u, with what the algebraic states add."""
    def remains(parts: list[np.ndarray]) -> bool:
        return bool(parts) and bool((np.abs(sum(parts)) > CANCELLED * sum(np.abs(X).max() for X in parts)).any())

    found = [term.feedthrough for term in terms if term.feedthrough is not None]
    D = [] if isinstance(model.D, ZeroOperator) else [dense(matrix_of(model.D.assemble(mu), 'D'))]
    quadratic = {i for each in found for i in each.square}
    return (remains([*D, *(each.linear for each in found)]),
            any(remains([each.square[i] for each in found if i in each.square]) for i in quadratic))


def poles_of(model: Any, mu: Mu) -> np.ndarray:
    check_dense_size(model.order, model.order, 'To find all poles, A', 'Use pymor.algorithms.eigs for a few of them.')
    if check_pencil(model.A.assemble(mu), model.E.assemble(mu)):
        return model.lti.poles(mu)
    return np.concatenate([spla.eigvals(densified(term).A)
                           for term in terms_of(model, mu, Interval(0, np.inf), with_initial_state=False)])
