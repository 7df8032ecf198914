"""Between a model and the reductors: its weighted system, and the way from a reduced system back to a model."""

import math
from dataclasses import replace
from functools import cached_property
from numbers import Number
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from pymor.operators.constructions import ZeroOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._arithmetic import HUGE
from pymor_lqo.core._checks import Matrix, MatrixLike, as_states, check_shape
from pymor_lqo.core._deferred import DeferredMatrixOperator
from pymor_lqo.core._intervals import Band, Interval, canonical
from pymor_lqo.core._operators import as_sparse
from pymor_lqo.core._runtime import warn
from pymor_lqo.gramians._strategy import excitation_on
from pymor_lqo.gramians.excitations._curve import Curve
from pymor_lqo.gramians.excitations._excitation import Excitation
from pymor_lqo.gramians.excitations._impulse import Impulse
from pymor_lqo.gramians.excitations._loads import Loads
from pymor_lqo.linalg.full._basis import independent_count
from pymor_lqo.linalg.full._factorization import EquilibratedFactors
from pymor_lqo.linalg.full._transformations import occupied
from pymor_lqo.models._construction import Options, lti_from_matrices
from pymor_lqo.models._conversion import small_of, system_of, weighting_of
from pymor_lqo.models._input_states import with_input_states
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._steady_responses import parse_amplitude
from pymor_lqo.models._time_responses import inputs_behind
from pymor_lqo.models._weights import Weights
from pymor_lqo.responses.time._signals import Signal
from pymor_lqo.systems._given import initial_state, without_initial_state
from pymor_lqo.systems._small_system import SmallSystem, with_following
from pymor_lqo.systems._system import System
from pymor_lqo.systems.outputs._quadratic_forms import Forms


def time_grid(fom: LQOModel) -> Options:
    """The options that make a small model step through time as `fom` does."""
    stepper = fom.time_stepper
    if getattr(stepper, 'solver', None) is not None:  # It was chosen for the full-order operators.
        stepper = stepper.with_(solver=None)
    return {'T': fom.T, 'time_stepper': stepper, 'num_values': fom.num_values}


def in_time(fom: LQOModel, interval: Interval, weights: Weights | None, loads: list[Signal] | None = None,
            steady_state: bool = False) -> Excitation:
    """The excitation of a time-limited reductor: the load cases, or else an impulse."""
    steady_inputs = fom.dim_input * bool(steady_state)
    if loads is None:
        return Impulse(interval, steady_inputs)
    _check_no_weights(weights)
    return Loads(interval, loads, steady_inputs)


def on_band(fom: LQOModel, band: Band, weights: Weights | None, inputs: object) -> Excitation:
    """The excitation of a band reductor: harmonic inputs with these amplitudes, or else white noise."""
    if inputs is None:
        return excitation_on(canonical(band))
    _check_no_weights(weights)
    if math.isinf(band.w2):
        raise ValueError('The error of a curve needs a finite band. Give its upper end, or leave inputs out.')
    cases = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    if fom.dim_input > 1 and len(cases) == fom.dim_input and all(isinstance(a, Number) for a in cases):
        raise ValueError(f'inputs is a list of cases, each with {fom.dim_input} amplitudes. For one case, give '
                         f'inputs=[{cases}].')
    if not cases or any(callable(a) or isinstance(a, str) for a in cases):
        raise ValueError('On a band, inputs is a list of amplitudes, as harmonic_resp takes them, such as inputs=[1]. '
                         'For loads in time, use TLBTReductor or TLHNOIAReductor.')
    amplitudes = np.column_stack([parse_amplitude(a, fom.dim_input) for a in cases])
    if not amplitudes.any(axis=0).all():
        raise ValueError('An amplitude of inputs is zero, so it has no relative error. Drop it.')
    return Curve(band, amplitudes=amplitudes)


def _check_no_weights(weights: Weights | None) -> None:
    if weights is not None:
        raise ValueError('inputs and weights cannot go together: load cases bring their own sizes and frequencies, and '
                         'each output is measured against its own peak. Leave weights out.')


class Projected(NamedTuple):
    """The bases that count, and the system on them, whose A and B are still to be divided by E."""

    W: VectorArray
    V: VectorArray
    E: np.ndarray
    system: SmallSystem


class Reduction:
    """A model at one `mu`, to be reduced on an interval or a band. Reduced systems are weighted like `system`."""

    def __init__(self, fom: LQOModel, mu: Mu, excitation: Excitation, weights: Weights | None,
                 with_initial_state: bool = False, is_galerkin: bool = False) -> None:
        self._fom, self._mu, self._domain = fom, mu, excitation.domain
        self.has_initial_state = with_initial_state or initial_state(fom.lti, mu) is not None
        self.weighting = weighting_of(fom.lti, self._domain, weights, self.has_initial_state)
        needs = excitation.needs._replace(initial_state=self.has_initial_state)
        self.system = system_of(fom._workspaces, mu, self._domain, weights, needs)
        if is_galerkin:
            self.system = self.system.with_free_velocities()

    @cached_property
    def independent_inputs(self) -> int:
        return max(independent_count(self.system.B[:self._fom.dim_input]), 1)

    def small_of(self, model: LQOModel, mu: Mu) -> SmallSystem:
        small = small_of(model._workspaces.at(mu), self.has_initial_state)
        outputs = small.outputs.resized(small.order, self.system.outputs.direct.inputs)
        return self.weighting.weighted(replace(small, outputs=outputs))

    def model_of(self, rom: SmallSystem) -> LQOModel:
        """Make the reduced model, with the D, T and time stepper of the full one, and any states z = u it needs."""
        fom, rom, m = self._fom, self.weighting.unweighted(rom), self._fom.dim_input
        outputs, name = rom.outputs.compacted(), f'{fom.name}_reduced'
        used = outputs.inputs_seen(by_forms_only=True)
        D = outputs.D if outputs.D.any() or not isinstance(fom.D, ZeroOperator | DeferredMatrixOperator) else None
        options = {'name': name, 'initial_data': rom.B[:, m] if self.has_initial_state else None, **time_grid(fom)}
        lti = lti_from_matrices(rom.A, rom.B[:, :m], outputs.C, D, None, len(outputs), options)
        lti = with_input_states(lti, used, is_small=True)
        return LQOModel(lti, Forms.of_small(outputs, used, lti.solution_space), name)

    def inward(self, X: VectorArray, dual: bool = False) -> VectorArray:
        """The states of `system`, or with `dual` its test vectors, for those of the model."""
        system, E = self.system, self._fom.E.assemble(self._mu)
        if not system.is_flat:
            return X
        if system.has_added_mass:  # The E of the model does not see its massless motions.
            (states, *_), tests, _ = system.explicit or system.substitution
            has_rate, is_dynamic = occupied(as_sparse(E))
            rows = np.flatnonzero(has_rate if dual else is_dynamic)
            forward = sps.csr_array(tests if dual else states)
            return NumpyVectorSpace.from_numpy(_fitted(forward[rows], X.to_numpy()[rows]))
        back = system.states if dual else system.tests
        return system.pencil.solve_mass(back.H.apply((E.H if dual else E).apply(X)), adjoint=dual)

    def projected(self, W: VectorArray, V: VectorArray) -> Projected:
        """Project on bases that lie in the space of the model."""
        def on(system: System, W: VectorArray, V: VectorArray) -> SmallSystem:
            return SmallSystem(system.A.apply2(W, V), W.inner(system.B), system.outputs.on(V))

        system = self.system
        if system.is_condensed:
            left, right = self.inward(W, dual=True), self.inward(V)
            return Projected(system.to_model(left, dual=True), system.to_model(right), system.E.apply2(left, right),
                             on(system, left, right))
        given = self._fom._workspaces.at(self._mu).given
        given = given if self.has_initial_state else without_initial_state(given)
        return Projected(W, V, given.E.apply2(W, V), self.weighting.weighted(on(given, W, V)))

    def reconstruct(self, V: VectorArray, order: int, u: VectorArray | np.ndarray, input: MatrixLike,
                    algebraic: int = 0) -> VectorArray:
        """V u, and what follows the input at once.

        `order` is that of the reduced model: with the `algebraic` states after those of V, and then states z = u.
        """
        if not isinstance(u, VectorArray):
            u = NumpyVectorSpace.from_numpy(as_states(u, 'u'))
        if u.dim not in (len(V), order):
            raise ValueError(f'u has dimension {u.dim}, but the latest reduced model has order {order}. Give states of '
                             'that model, with one column for each.')
        states, following, m = V.lincomb(u.to_numpy()[:len(V)]), self.system.following, self._fom.dim_input
        if not following:
            return states
        has_input_states = u.dim == len(V) + algebraic + m
        inputs = inputs_behind(u)
        if input is not None:
            inputs = _given_inputs(input, inputs, m, len(u), len(following) - 1)
        elif inputs is None and has_input_states:
            inputs = u.to_numpy()[None, -m:]
        if inputs is None:
            warn('Some algebraic states depend on the input directly, and are reconstructed for a zero input. Give its '
                 'values with input=, or give states as they come from rom.solve.')
            return states
        if len(inputs) < len(following):
            warn("Some algebraic states depend on the derivative u' of the input, which is not known here and is taken "
                 'as zero. Give states as they come from rom.solve.')
        return with_following(states, following, list(inputs))


def _fitted(S: Matrix, X: np.ndarray) -> np.ndarray:
    """Solve S Y = X by least squares, whatever the units of the rows. S has few rows beyond a scaled permutation."""
    weights = sps.diags(1 / np.maximum(np.ravel(abs(S).sum(axis=1)), 1 / HUGE))
    S = weights @ S
    return EquilibratedFactors(sps.csc_array(S.T @ S)).solve(S.T @ (weights @ X))


def _given_inputs(input: MatrixLike, remembered: np.ndarray | None, m: int, count: int, rates: int) -> np.ndarray:
    """u at `count` states, and its derivatives if the states remember this very input, or if it is constant."""
    values = as_states(input, 'input', 'row' if m == 1 else 'column')
    is_constant = values.shape == (m, 1) and count > 1
    values = np.tile(values, count) if is_constant else values
    check_shape('input', values.shape, (m, count), f'there are {m} inputs and {count} states')
    if remembered is not None and np.allclose(remembered[0], values, rtol=1e-9, atol=0):
        return remembered
    return np.array([values] + [0 * values] * (rates if is_constant else 0))
