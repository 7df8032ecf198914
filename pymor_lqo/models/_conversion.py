"""From a model at given parameter values to the weighted systems that the numerics work on."""

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary, ref

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._intervals import Domain, Interval
from pymor_lqo.core._operators import matrix_of
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.linalg.full._lu import has_regular_mass
from pymor_lqo.models._combinations import is_sum
from pymor_lqo.models._weights import Weights
from pymor_lqo.systems._dense_form import densified
from pymor_lqo.systems._given import initial_state, without_initial_state
from pymor_lqo.systems._needs import Needs, Roughness
from pymor_lqo.systems._preparation import prepare
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._structural_matrices import StructuralMatrices
from pymor_lqo.systems._system import Solvers, System
from pymor_lqo.systems._weighting import Weighting
from pymor_lqo.systems._workspace import Workspace, Workspaces
from pymor_lqo.systems.outputs._quadratic_forms import Forms

_checked: WeakKeyDictionary[Operator, ref[Operator]] = WeakKeyDictionary()  # Each singular E has passed with this A.


def time_scale(lti: LTIModel, domain: Domain) -> float:
    """The time over which a state counts as much as an input."""
    return domain.length if isinstance(domain, Interval) and domain.finite else lti.T or 1.0


def weighting_of(lti: LTIModel, domain: Domain, weights: Weights | None, with_initial_state: bool) -> Weighting:
    if weights is not None and not isinstance(weights, Weights):
        raise TypeError(f'weights must be Weights(…) or Weights.for_input(…), but is {type(weights).__name__}.')
    norms, bandwidth, sizes = (weights or Weights())._for_model(lti.dim_input, lti.dim_output)
    mean = 1.0 if weights is None else time_scale(lti, domain) ** -0.5
    direct = mean * norms
    if with_initial_state:
        norms, bandwidth = np.r_[norms, mean], np.r_[bandwidth, np.inf]
    return Weighting(norms, 1 / sizes, direct, bandwidth if np.isfinite(bandwidth).any() else None)


def _weighted(lti: LTIModel, workspace: Workspace, needs: Needs, domain: Domain, weights: Weights | None) -> System:
    system = workspace.prepared(needs).checked()
    if weights is not None:
        system = weighting_of(lti, domain, weights, system.initial is not None).applied(system)
    if not isinstance(system.second_order, StructuralMatrices):
        return system
    needs = needs._replace(roughness=Roughness.STATE)
    return replace(system, flattened=partial(_weighted, lti, workspace, needs, domain, weights))


def system_of(workspaces: Workspaces, mu: Mu, domain: Domain, weights: Weights | None = None,
              needs: Needs | None = None) -> System:
    """The prepared system of a model."""
    return _weighted(workspaces.lti, workspaces.at(mu), needs or Needs.on(domain), domain, weights)


def terms_of(workspaces: Workspaces, mu: Mu, domain: Domain, weights: Weights | None = None,
             with_initial_state: bool | None = None) -> list[System]:
    """Return the prepared system of each summand of a sum of models, or that of the one model."""
    if with_initial_state is None:
        with_initial_state = initial_state(workspaces.lti, mu) is not None
    needs = Needs.on(domain)._replace(initial_state=with_initial_state)
    return [_weighted(workspaces.lti, term, needs, domain, weights) for term in workspaces.at(mu).terms()]


def small_of(workspace: Workspace, with_initial_state: bool) -> SmallSystem:
    """A small model with E divided out, in those of its own states that have a rate."""
    given = workspace.given if with_initial_state else without_initial_state(workspace.given)
    given = replace(given, solvers=Solvers())
    small = densified(prepare(given, 0.0, keep_idle=True).checked())
    has_rate = np.ravel(abs(matrix_of(given.E, 'E')).sum(axis=0)) > 0
    T = small.lift.states(np.eye(small.order)).to_numpy()[has_rate]
    return small.projected(T.T, np.linalg.inv(T)) if len(T) == small.order else small


def has_linear_feedthrough(terms: list[System]) -> bool:
    """Whether the sum of the terms has a term D u, with what the algebraic states add."""
    return _remains([term.outputs.direct.D for term in terms if term.outputs.direct.inputs])


def has_quadratic_feedthrough(terms: list[System]) -> bool:
    """Whether it has a term uᵀ R u."""
    parts = [term.outputs.direct for term in terms if len(term.outputs.direct.inputs_seen(by_forms_only=True))]
    return any(_remains([part.form(i) for part in parts]) for i in range(len(parts[0]) if parts else 0))


def _remains(parts: list[np.ndarray]) -> bool:
    """Whether their sum is more than rounding."""
    return bool(np.any(np.abs(sum(parts)) > LEFT_OVER * sum(np.abs(X).max() for X in parts)))


@one_blas_thread()
def checked_workspaces(lti: LTIModel, forms: Forms) -> Workspaces:
    """Make the workspaces of a new model. A singular E is eliminated at once, to refuse early what cannot be."""
    A, E, workspaces = lti.A, lti.E, Workspaces(lti, forms)
    if E.parametric or A.parametric or is_sum(lti) or workspaces.structural or has_regular_mass(E):
        return workspaces
    workspaces = checked = Workspaces(lti, forms, own_rate=1 / (lti.T or np.inf))
    if E not in _checked or _checked[E]() is not A:
        if workspaces.parameters:  # Then only the pencil can be checked.
            none = ZeroOperator(A.source, NumpyVectorSpace(1))
            checked = Workspaces(LTIModel(A, none, none.H, E=E), Forms.none(1, A.source))
        checked.at(Mu()).prepared(Needs(1 / (lti.T or np.inf)))
        _checked[E] = ref(A)
    return workspaces
