"""From a model at given parameter values to the systems that the numerics work on."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary, ref

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.compression._dense import densified
from pymor_lqo.core._checks import dense
from pymor_lqo.core._intervals import Domain, Interval
from pymor_lqo.core._limits import check_dense_size
from pymor_lqo.core._operators import matrix_of
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.linalg.full._changes import LEFT_OVER
from pymor_lqo.linalg.full._lu import has_regular_mass
from pymor_lqo.models._weights import Weights
from pymor_lqo.systems._cache import SystemCache
from pymor_lqo.systems._given import all_terms, given_system, initial_state, summands
from pymor_lqo.systems._preparation import prepare
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import Solvers, System
from pymor_lqo.systems._weighting import Weighting

if TYPE_CHECKING:
    from pymor_lqo.models._model import LQOModel

_checked: WeakKeyDictionary[Operator, ref[Operator]] = WeakKeyDictionary()  # a singular E, and the A it passed with


def has_initial_state(model: LQOModel, mu: Mu) -> bool:
    return initial_state(model.lti, mu) is not None


def time_scale(model: LQOModel, domain: Domain) -> float:
    """The time over which a state counts as much as an input."""
    return domain.length if isinstance(domain, Interval) and domain.finite else model.T or 1.0


def weighting_of(model: LQOModel, domain: Domain, weights: Weights | None, with_initial_state: bool) -> Weighting:
    if weights is not None and not isinstance(weights, Weights):
        raise TypeError(f'weights must be Weights(…) or Weights.for_input(…), but is {type(weights).__name__}.')
    given = weights or Weights()
    norms = given._for_each('input_norm', model.dim_input, 'inputs')
    bandwidth = given._for_each('bandwidth', model.dim_input, 'inputs')
    sizes = given._for_each('output_size', model.dim_output, 'outputs')
    mean = 1.0 if weights is None else time_scale(model, domain) ** -0.5
    outputs = np.r_[1 / sizes, np.outer(mean / sizes, norms).ravel()]
    if with_initial_state:
        norms, bandwidth = np.r_[norms, mean], np.r_[bandwidth, np.inf]
    return Weighting(norms, outputs, bandwidth if np.isfinite(bandwidth).any() else None)


def _weighted(model: LQOModel, system: System, domain: Domain, weights: Weights | None) -> System:
    if weights is None:
        return system
    return weighting_of(model, domain, weights, system.initial is not None).applied(system)


def system_of(model: LQOModel, mu: Mu, domain: Domain, weights: Weights | None = None,
              with_initial_state: bool | None = None, keep_idle: bool = False) -> System:
    """The prepared system of a model. By default, B gets the vector E x₀ if x₀ is not zero."""
    given = given_system(model.lti, model.M, mu, with_initial_state)
    system = model._simulator.systems.prepared(given, domain.rate, keep_idle, mu=mu)
    return _weighted(model, system.checked(), domain, weights)


def terms_of(model: LQOModel, mu: Mu, domain: Domain, weights: Weights | None = None,
             with_initial_state: bool | None = None) -> list[System]:
    """The same for each summand of a sum of models."""
    given = given_system(model.lti, model.M, mu, with_initial_state)
    if not summands(given):
        return [system_of(model, mu, domain, weights, with_initial_state)]
    return [_weighted(model, prepare(term, domain.rate).checked(), domain, weights) for term in all_terms(given)]


def small_of(model: LQOModel, mu: Mu, with_initial_state: bool) -> SmallSystem:
    """A small model with E divided out, in those of its own states that have a rate."""
    given = replace(given_system(model.lti, model.M, mu, with_initial_state), solvers=Solvers())
    small = densified(prepare(given, 0.0, keep_idle=True).checked())
    has_rate = np.ravel(abs(matrix_of(given.E, 'E')).sum(axis=0)) > 0
    T = small.lift.states(np.eye(small.order)).to_numpy()[has_rate]
    return small.projected(T.T, np.linalg.inv(T)) if len(T) == small.order else small


def has_linear_feedthrough(model: LQOModel, mu: Mu, terms: list[System]) -> bool:
    """Whether the outputs have a term D u, with what the algebraic states add."""
    parts = [term.feedthrough.linear for term in terms if term.feedthrough is not None]
    if not isinstance(model.D, ZeroOperator):
        parts.append(dense(matrix_of(model.D.assemble(mu), 'D')))
    return _remains(parts)


def has_quadratic_feedthrough(terms: list[System]) -> bool:
    """Whether they have a term uᵀ R u."""
    squares = [term.feedthrough.square for term in terms if term.feedthrough is not None]
    outputs = {i for square in squares for i in square}
    return any(_remains([square[i] for square in squares if i in square]) for i in outputs)


def _remains(parts: list[np.ndarray]) -> bool:
    """Whether their sum is more than rounding."""
    return bool(np.any(np.abs(sum(parts)) > LEFT_OVER * sum(np.abs(X).max() for X in parts)))


def poles_of(model: LQOModel, mu: Mu) -> np.ndarray:
    check_dense_size(model.order, model.order, 'To find all poles, A', 'Use pymor.algorithms.eigs for a few of them.')
    if has_regular_mass(model.E.assemble(mu)):
        return model.lti.poles(mu)
    terms = all_terms(given_system(model.lti, [], mu, with_initial_state=False))
    return np.concatenate([spla.eigvals(densified(prepare(term, 0.0, keep_idle=True)).A) for term in terms])


@one_blas_thread()
def check_pencil(model: LQOModel) -> None:
    """Refuse a singular E that cannot be eliminated. The model keeps the system for its first use."""
    A, E = model.A, model.E
    has_passed = E in _checked and _checked[E]() is A
    if has_passed or E.parametric or A.parametric or has_regular_mass(E):
        return
    lti, M = model.lti, [op for op in model.M if not op.parametric]
    if lti.parametric:  # then only the pencil can be checked
        none = ZeroOperator(A.source, NumpyVectorSpace(1))
        lti, M = LTIModel(A, none, none.H, E=E), []
    given = given_system(lti, M, Mu())
    if not summands(given):  # each of which has passed
        is_whole = lti is model.lti and len(M) == len(model.M)
        cache = model._simulator.systems if is_whole else SystemCache()
        cache.prepared(given, 1 / (model.T or np.inf), mu=Mu())
    _checked[E] = ref(A)
