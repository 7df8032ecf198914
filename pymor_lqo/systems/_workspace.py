"""What a model keeps from one question to the next.

It keeps only what is exact whatever is asked, above all factorizations. A preparation depends on the time scales of
the question, so it is kept under those scales. No answer depends on what was asked before, beyond its tolerance.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu, Parameters

from pymor_lqo.core._latest import Latest
from pymor_lqo.core._limits import DENSE_ORDER, SMALL_ORDER
from pymor_lqo.core._operators import is_numpy_space
from pymor_lqo.core._parameters import MuLike, parse_mu
from pymor_lqo.core._runtime import warn
from pymor_lqo.core._validity import Validity
from pymor_lqo.systems._affine_arrays import Arrays
from pymor_lqo.systems._all_poles import poles_of
from pymor_lqo.systems._dense_form import dense_form
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._given import given_system, summands, without_initial_state
from pymor_lqo.systems._needs import Needs
from pymor_lqo.systems._preparation import prepare
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._structural_matrices import StructuralMatrices
from pymor_lqo.systems._structural_system import StructuralEquations, StructuralModel
from pymor_lqo.systems._system import Solvers, System
from pymor_lqo.systems._time_load import TimeLoad
from pymor_lqo.systems.outputs._quadratic_forms import Forms

_NO_PARAMETERS = Mu()


def _rounded(rate: float) -> float:
    """The next power of four, so that questions at nearly the same scale share their work."""
    return 4.0 ** math.ceil(math.log(rate, 4)) if 0 < rate < math.inf else rate


class Workspace:
    """What one model keeps at one `mu`. It holds the latest prepared system only, since each may take much memory.

    A model whose E is singular is prepared once when it is made, at its `own_rate`. That costly work serves all
    questions that it is accurate for.
    """

    def __init__(self, make_given: Callable[[], System], arrays: Arrays | None = None, mu: Mu | None = None,
                 own_rate: float | None = None, structural: StructuralModel | None = None,
                 of_terms: Sequence['Workspaces'] = ()) -> None:
        self._make_given, self._arrays, self._mu, self._own_rate = make_given, arrays, mu, own_rate
        self._structural, self._of_terms = structural, of_terms
        self._prepared: Latest[Needs, System] = Latest()
        self._small: Latest[Needs, SmallSystem] = Latest()
        self._holds_up_to: dict[Needs, float] = {}

    @cached_property
    def given(self) -> System:
        """The system as the user wrote it. The last vector of B is E x₀."""
        return self._make_given()

    @cached_property
    def summands(self) -> list['Workspace']:
        """The workspaces of the two terms of a sum of models. Any other model has none."""
        if self._of_terms:
            return [workspaces.at(cast(Mu, self._mu)) for workspaces in self._of_terms]
        return [Workspace(partial(replace, part)) for part in summands(self.given)]

    def terms(self) -> list['Workspace']:
        """Return the workspaces of all terms that are no sums themselves."""
        return [term for part in self.summands for term in part.terms()] or [self]

    def equations_of(self, system: System | SmallSystem) -> Equations | None:
        """Return the equations to check the steady responses of a system of this model against."""
        if isinstance(system, System) and isinstance(matrices := system.second_order, StructuralMatrices):
            return StructuralEquations(system, matrices, self.given.outputs)
        return self._equations

    @cached_property
    def _equations(self) -> Equations | None:
        if self._arrays and self.without_preparation:
            return self._arrays.equations(self._mu)
        return Equations.of(self.given)

    @cached_property
    def without_preparation(self) -> SmallSystem | None:
        """A small dense model with a well-conditioned E, as reduced models are, needs no preparation."""
        return self._arrays.small_system(self._mu) if self._arrays else None

    @cached_property
    def driven_poles(self) -> np.ndarray:
        """The poles of the states that an input reaches."""
        return poles_of(without_initial_state(self.given), is_asked_for=False)

    def prepared(self, needs: Needs) -> System:
        given = self.given
        has_initial_state = bool(given.initial is not None and given.initial.norm().any())
        is_steady = needs.is_endless and not needs.matrix_equations
        if (known := self._structural) and not has_initial_state and (is_steady or given.order > DENSE_ORDER) and (
                known.suits(needs.roughness, given.outputs)):
            return self._fitted(self._as_structure, needs)
        is_own = self._own_rate is not None and _rounded(needs.rate) >= self._own_rate / 4
        has_solvers = given.solvers.lyapunov is not None or given.solvers.sylvester is not None
        key = Needs(_rounded(self._own_rate or 0.0 if is_own else needs.rate), 0.0,
                    has_initial_state and needs.initial_state is not False, needs.keep_idle,
                    has_solvers and needs.matrix_equations, is_own or needs.is_endless)
        if key not in self._holds_up_to:
            self._holds_up_to[key] = self._prepared.get(key, self._prepare).holds_up_to
        if (fastest := max(needs.rate, needs.fastest)) > self._holds_up_to[key]:
            key = key._replace(fastest=_rounded(fastest))
        return self._fitted(self._prepared.get(key, self._prepare), needs)

    def _fitted(self, system: System, needs: Needs) -> System:
        """Add an initial state that is zero, if the question needs one."""
        if needs.initial_state and system.initial is None:
            B = system.B.copy()
            B.append(B.zeros())
            return replace(system, B=B, initial=self.given.initial)
        return system

    @cached_property
    def _as_structure(self) -> System:
        return cast(StructuralModel, self._structural).system(without_initial_state(self.given))

    def _prepare(self, needs: Needs) -> System:
        given = self.given if needs.initial_state else without_initial_state(self.given)
        if not needs.matrix_equations:
            given = replace(given, solvers=Solvers(given.solvers.shifted))
        return prepare(given, needs.rate, needs.fastest, needs.keep_idle, needs.is_endless)

    def for_responses(self, needs: Needs) -> SmallSystem | System:
        """The system in dense form if it is small. Else the prepared system, which a question has to compress."""
        if self.without_preparation:
            return self.without_preparation
        needs = needs._replace(rate=_rounded(needs.rate), fastest=_rounded(needs.fastest), matrix_equations=False)
        system = self.prepared(needs).checked()
        if system.order > SMALL_ORDER or not is_numpy_space(system.outputs.space) or system.solvers.shifted is not None:
            return system
        return self._small.get(needs, lambda _: dense_form(system, needs.rate))


class Workspaces:
    """The workspaces of one model, of which it keeps that of the latest `mu`. Its `parameters` may have the time."""

    def __init__(self, lti: LTIModel, forms: Forms, own_rate: float | None = None) -> None:
        self.lti, self.forms, self._own_rate = lti, forms, own_rate
        self.parameters = Parameters.of(lti, *forms.held_operators())
        self._latest: Latest[Mu, Workspace] = Latest()
        self.load = TimeLoad.of(lti, forms) if 't' in self.parameters else None
        self.validity = Validity()
        self.of_terms: Sequence[Workspaces] = ()  # A sum shares the work of the models that it was made of.

    def parsed(self, mu: MuLike, *, time_dependent: bool = False) -> Mu:
        """Check the parameter values that the user has given, and warn of those that the model is not meant for."""
        values = parse_mu(self, mu, time_dependent=time_dependent)
        if self.load:
            warn(f"mu fixes t = {values['t'].item():g}, so the right side is frozen at that time. Leave t out for "
                 'simulations and reductors, and it follows the time.')
        self.validity.check_parameters(values)
        return values

    def load_at(self, mu: MuLike) -> TimeLoad | None:
        """Return the load if it follows the time, as it does unless `mu` has a value for t."""
        if self.load is None or mu is None:
            return self.load
        has_time = 't' in mu if isinstance(mu, Mapping | Mu) else np.array(mu, object).size == self.parameters.dim
        return None if has_time else self.load

    @cached_property
    def unfolded(self) -> 'Workspaces':
        """Those of the time-invariant model with one input for each term of the load."""
        workspaces = Workspaces(cast(TimeLoad, self.load).lti, self.forms, self._own_rate)
        workspaces.parameters = self.parameters - {'t': 1}
        workspaces.validity = replace(self.validity, idle_inputs=[])
        return workspaces

    @cached_property
    def arrays(self) -> Arrays | None:
        return Arrays.of(self.lti, self.forms)

    @cached_property
    def structural(self) -> StructuralModel | None:
        return StructuralModel.of(self.lti) or StructuralModel.of_blocks(self.lti)

    def at(self, mu: Mu) -> Workspace:
        def make(mu: Mu) -> Workspace:
            return Workspace(partial(given_system, self.lti, self.forms, mu), self.arrays, mu, self._own_rate,
                             self.structural, self.of_terms)

        return self._latest.get(mu if self.parameters else _NO_PARAMETERS, make)

    def free(self) -> None:
        self._latest.clear()
        for name in 'unfolded', 'structural':
            vars(self).pop(name, None)
        for workspaces in self.of_terms:
            workspaces.free()
