"""Between a model and the reductors: its weighted system, and the way from a reduced system back to a model."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymor.operators.constructions import ZeroOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import MatrixLike, as_matrix, check_shape, dense
from pymor_lqo.core._intervals import Domain, Interval
from pymor_lqo.core._operators import matrix_of
from pymor_lqo.core._runtime import warn
from pymor_lqo.gramians._excitation import Excitation
from pymor_lqo.gramians._interface import Distance
from pymor_lqo.gramians._loads import Loads
from pymor_lqo.gramians._strategy import excitation_on
from pymor_lqo.linalg.full._basis import Basis
from pymor_lqo.models._construction import Options
from pymor_lqo.models._conversion import has_initial_state, small_of, system_of, weighting_of
from pymor_lqo.models._input_states import with_input_states
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._responses import inputs_behind
from pymor_lqo.models._weights import Weights
from pymor_lqo.simulation._loads import parse_loads
from pymor_lqo.simulation._signals import Signal
from pymor_lqo.systems._given import given_system
from pymor_lqo.systems._small_system import DirectTerms, SmallSystem
from pymor_lqo.systems._system import System


def time_grid(fom: LQOModel) -> Options:
    """The options that make a small model step through time as `fom` does."""
    stepper = fom.time_stepper
    if getattr(stepper, 'solver', None) is not None:  # it was chosen for the full-order operators
        stepper = stepper.with_(solver=None)
    return {'T': fom.T, 'time_stepper': stepper, 'num_values': fom.num_values}


def load_cases(fom: LQOModel, inputs: object, interval: Interval, weights: Weights | None) -> list[Signal] | None:
    if inputs is None:
        return None
    if weights is not None:
        raise ValueError('inputs and weights cannot go together: load cases bring their own sizes and frequencies, and '
                         'each output is measured against its own peak. Leave weights out.')
    return parse_loads(inputs, fom.dim_input, interval)


class Projected(NamedTuple):
    """The bases that count, and the system on them, whose A and B are still to be divided by E."""

    W: VectorArray
    V: VectorArray
    E: np.ndarray
    system: SmallSystem


class Reduction:
    """A model at one `mu`, to be reduced on an interval or a band. Reduced systems are weighted like `system`."""

    def __init__(self, fom: LQOModel, mu: Mu, domain: Domain, weights: Weights | None,
                 with_initial_state: bool | None = None) -> None:
        self._fom, self._mu, self._domain = fom, mu, domain
        self.has_initial_state = with_initial_state or has_initial_state(fom, mu)
        self.weighting = weighting_of(fom, domain, weights, self.has_initial_state)
        self.system = system_of(fom, mu, domain, weights, self.has_initial_state)

    def excitation(self, loads: list[Signal] | None, steady_state: bool = False) -> Excitation:
        steady_inputs = self._fom.dim_input * steady_state
        if loads is None or not isinstance(self._domain, Interval):
            return excitation_on(self._domain, self.system, steady_inputs)
        excitation = Loads(loads, self._domain, self.direct_terms(), self.has_initial_state, steady_inputs)
        excitation.check_effect(self.system)
        return excitation

    def direct_terms(self) -> DirectTerms:
        """With D."""
        D, known = dense(matrix_of(self._fom.D.assemble(self._mu), 'D')), self.system.feedthrough
        return DirectTerms(D, {}) if known is None else DirectTerms(known.linear + D, known.square)

    @cached_property
    def independent_inputs(self) -> int:
        basis = Basis(self.system.B.space, capacity=self._fom.dim_input)
        return max(len(basis.extend(self.system.B[:self._fom.dim_input])), 1)

    def small_of(self, model: LQOModel, mu: Mu) -> SmallSystem:
        small, rows = small_of(model, mu, self.has_initial_state), self.system.C.range.dim
        return self.weighting.weighted(SmallSystem(small.A, small.B, small.with_outputs(rows).C[:rows], small.M))

    def model_of(self, rom: SmallSystem) -> LQOModel:
        """With the D, T and time stepper of the model, and with states z = u where outputs need them."""
        fom, rom, feedthrough = self._fom, self.weighting.unweighted(rom), self.system.feedthrough
        m, p = fom.dim_input, fom.dim_output
        D = None if isinstance(fom.D, ZeroOperator) else matrix_of(fom.D.assemble(self._mu), 'D')
        M, used = rom.M, np.zeros(0, int)
        if feedthrough is not None:
            if feedthrough.linear.any():
                D = feedthrough.linear + (0 if D is None else dense(D))
            M, used = _forms_with_inputs(rom, feedthrough)
        forms, name = [M.get(i) for i in range(p)], f'{fom.name}_reduced'
        model = LQOModel.from_matrices(rom.A, rom.B[:, :m], rom.C[:p], [None] * p if len(used) else forms, D, name=name,
                                       initial_data=rom.B[:, m] if self.has_initial_state else None, **time_grid(fom))
        return LQOModel(with_input_states(model.lti, used, is_small=True), forms, name) if len(used) else model

    def inward(self, X: VectorArray, dual: bool = False) -> VectorArray:
        """The states of `system`, or with `dual` its test vectors, for those of the model."""
        system, E = self.system, self._fom.E.assemble(self._mu)
        if not system.is_flat:
            return X
        back = system.states if dual else system.tests
        return system.pencil.solve_mass(back.H.apply((E.H if dual else E).apply(X)), adjoint=dual)

    def projected(self, W: VectorArray, V: VectorArray) -> Projected:
        """For bases in the model's space."""
        def on(system: System, W: VectorArray, V: VectorArray) -> SmallSystem:
            return SmallSystem(system.A.apply2(W, V), W.inner(system.B), *system.outputs_on(V))

        system = self.system
        if system.is_condensed:
            left, right = self.inward(W, dual=True), self.inward(V)
            return Projected(system.to_model(left, dual=True), system.to_model(right), system.E.apply2(left, right),
                             on(system, left, right))
        given = given_system(self._fom.lti, self._fom.M, self._mu)
        return Projected(W, V, given.E.apply2(W, V), self.weighting.weighted(on(given, W, V)))

    def output_errors(self, distance: Distance) -> tuple[float, ...] | None:
        if distance.load_errors.size:
            return tuple(distance.load_errors.max(axis=0).tolist())
        if distance.shares is None:
            return None
        p, m = self._fom.dim_output, self._fom.dim_input

        def by_output(shares: np.ndarray) -> np.ndarray:
            own, of_products = shares[:p], shares[p:]
            return own + np.bincount(np.arange(len(of_products)) // m, of_products, p)

        errors, norms = map(by_output, distance.shares)
        return tuple(Distance(*np.sqrt(squares).tolist()).relative for squares in zip(errors, norms, strict=True))

    def reconstruct(self, V: VectorArray, order: int, u: VectorArray | np.ndarray, input: MatrixLike,
                    algebraic: int = 0) -> VectorArray:
        """V u, and what follows the input at once.

        `order` is that of the reduced model: with so many `algebraic` states after those of V, and then states z = u.
        """
        if not isinstance(u, VectorArray):
            u = NumpyVectorSpace.from_numpy(dense(as_matrix(u, 'u', 'column')))
        if u.dim not in (len(V), order):
            raise ValueError(f'u has dimension {u.dim}, but the latest reduced model has order {order}. Give states of '
                             'that model, with one column for each.')
        states, feedthrough, m = V.lincomb(u.to_numpy()[:len(V)]), self.system.feedthrough, self._fom.dim_input
        if feedthrough is None:
            return states
        has_input_states = u.dim == len(V) + algebraic + m
        inputs = inputs_behind(u)
        if input is not None:
            inputs = _given_inputs(input, inputs, m, len(u), len(feedthrough.rates))
        elif inputs is None and has_input_states:
            inputs = u.to_numpy()[None, -m:]
        if inputs is None:
            warn('Some algebraic states depend on the input directly, and are reconstructed for a zero input. Give its '
                 'values with input=, or give states as they come from rom.solve.')
            return states
        if len(inputs) <= len(feedthrough.rates):
            warn("Some algebraic states depend on the derivative u' of the input, which is not known here and is taken "
                 'as zero. Give states as they come from rom.solve.')
        return states + feedthrough.states_for(list(inputs))


def _forms_with_inputs(rom: SmallSystem, direct: DirectTerms) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """The Mᵢ on the states and on those inputs that any of them sees, and these inputs."""
    p, m = direct.linear.shape
    products = rom.with_outputs(p + p * m).C[p:].reshape(p, m, rom.order) / 2
    is_seen = np.any([products.any(axis=(0, 2)), *(R.any(axis=0) for R in direct.square.values())], axis=0)
    used = np.flatnonzero(is_seen)
    forms = {}
    for i, M in rom.M.items():
        mixed, square = products[i, used], direct.square[i][np.ix_(used, used)]
        forms[i] = np.block([[M, mixed.T], [mixed, square]])
    return forms, used


def _given_inputs(input: MatrixLike, remembered: np.ndarray | None, m: int, count: int, rates: int) -> np.ndarray:
    """u at so many states, and its derivatives if the states remember this very input, or if it is constant."""
    values = dense(as_matrix(input, 'input', 'row' if m == 1 else 'column'))
    is_constant = values.shape == (m, 1) and count > 1
    values = np.tile(values, count) if is_constant else values
    check_shape('input', values.shape, (m, count), f'there are {m} inputs and {count} states')
    if remembered is not None and np.allclose(remembered[0], values, rtol=1e-9, atol=0):
        return remembered
    return np.array([values] + [0 * values] * (rates if is_constant else 0))
