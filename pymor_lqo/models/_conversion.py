"""From a model at given parameter values to the systems that the numerics work on."""

from dataclasses import replace
from typing import Any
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

_checked: WeakKeyDictionary[Operator, ref[Operator]] = WeakKeyDictionary()  # a singular E, and the A it passed with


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


def _weighted(model: Any, system: System, domain: Domain, weights: Weights | None) -> System:
    if weights is None:
        return system
    return weighting_of(model, domain, weights, system.initial is not None).applied(system)


def system_of(model: Any, mu: Mu, domain: Domain, weights: Weights | None = None,
              with_initial_state: bool | None = None, keep_idle: bool = False) -> System:
    """The prepared system of a model. By default, B gets the vector E x₀ if x₀ is not zero."""
    given = given_system(model.lti, model.M, mu, with_initial_state)
    system = model._simulator.systems.prepared(given, domain.rate, keep_idle, mu=mu)
    return _weighted(model, system.checked(), domain, weights)


def terms_of(model: Any, mu: Mu, domain: Domain, weights: Weights | None = None,
             with_initial_state: bool | None = None) -> list[System]:
    """The same for each summand of a sum of models."""
    given = given_system(model.lti, model.M, mu, with_initial_state)
    if not summands(given):
        return [system_of(model, mu, domain, weights, with_initial_state)]
    return [_weighted(model, prepare(term, domain.rate).checked(), domain, weights) for term in all_terms(given)]


def small_of(model: Any, mu: Mu, with_initial_state: bool) -> SmallSystem:
    """A small model with E divided out, in those of its own states that have a rate."""
    given = replace(given_system(model.lti, model.M, mu, with_initial_state), solvers=Solvers())
    small = densified(prepare(given, 0.0, keep_idle=True).checked())
    has_rate = np.ravel(abs(matrix_of(given.E, 'E')).sum(axis=0)) > 0
    T = small.lift.states(np.eye(small.order)).to_numpy()[has_rate]
    return small.projected(T.T, np.linalg.inv(T)) if len(T) == small.order else small


def direct_terms(model: Any, mu: Mu, terms: list[System]) -> tuple[bool, bool]:
    """Whether the outputs have a term D u, and one uᵀ R u, with what the algebraic states add."""
    def remains(parts: list[np.ndarray]) -> bool:
        return bool(parts) and bool((np.abs(sum(parts)) > LEFT_OVER * sum(np.abs(X).max() for X in parts)).any())

    found = [term.feedthrough for term in terms if term.feedthrough is not None]
    D = [] if isinstance(model.D, ZeroOperator) else [dense(matrix_of(model.D.assemble(mu), 'D'))]
    quadratic = {i for each in found for i in each.square}
    return (remains([*D, *(each.linear for each in found)]),
            any(remains([each.square[i] for each in found if i in each.square]) for i in quadratic))


def poles_of(model: Any, mu: Mu) -> np.ndarray:
    check_dense_size(model.order, model.order, 'To find all poles, A', 'Use pymor.algorithms.eigs for a few of them.')
    if has_regular_mass(model.E.assemble(mu)):
        return np.asarray(model.lti.poles(mu))
    terms = all_terms(given_system(model.lti, [], mu, with_initial_state=False))
    return np.concatenate([spla.eigvals(densified(prepare(term, 0.0, keep_idle=True)).A) for term in terms])


@one_blas_thread()
def check_pencil(model: Any) -> None:
    """Refuse a singular E that cannot be eliminated. The model keeps the system for its first use."""
    A, E = model.A, model.E
    if E.parametric or _checked.get(E, lambda: None)() is A or has_regular_mass(E) or A.parametric:
        return
    lti, M = model.lti, [op for op in model.M if not op.parametric]
    if lti.parametric:  # then only the pencil can be checked
        none = ZeroOperator(A.source, NumpyVectorSpace(1))
        lti, M = LTIModel(A, none, none.H, E=E), []
    if not summands(given := given_system(lti, M, Mu())):  # each of which has passed
        cache = model._simulator.systems if lti is model.lti and len(M) == len(model.M) else SystemCache()
        cache.prepared(given, 1 / (model.T or np.inf), mu=Mu())
    _checked[E] = ref(A)
