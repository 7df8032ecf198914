"""The rarer ways of a simulation: sums, many inputs, models that do not compress, and unusual inputs."""

import backends
import numpy as np
import oracle
import pytest
import scipy.sparse as sps
import zoo
from pymor.algorithms.timestepping import ExplicitEulerTimeStepper, ImplicitEulerTimeStepper
from pymor.analyticalproblems.functions import Function
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo import LQOModel
from pymor_lqo.responses.time import _large_systems

TIMES = np.linspace(0, 1, 21)


def decays(n=300, slowest=1.0, **changes):
    parts = {'A': sps.diags(-np.linspace(slowest, 50, n)), 'B': np.ones(n), 'C': np.ones(n), 'M': sps.eye(n)}
    return LQOModel.from_matrices(**{**parts, **changes})


def test_the_steady_responses_of_a_difference():
    a, b = decays(), zoo.random_model(0, m=1, p=1)
    for whole, first, second in zip(*(model.harmonic_resp([1, 3], 1) for model in (a - b, a, b)), strict=True):
        assert whole == pytest.approx(first - second)
    whole, first, second = (model.random_resp([1, 9], 1) for model in (a - b, a, b))
    assert whole == pytest.approx(first - second)


def test_a_spectrum_on_inputs_that_move_nothing():
    fom = decays(B=np.c_[np.ones(300), np.zeros(300)])
    assert fom.random_resp([1, 9], [[0, 0], [1, 1]]) == 0


def test_a_large_model_with_a_pole_on_the_axis():
    with pytest.raises(ValueError, match='no steady response at w = 0'):
        decays(slowest=0).harmonic_resp(0, 1)
    ring = sps.block_diag([[[0, 2.0], [-2.0, 0]], -sps.eye(298)])
    with pytest.raises(ValueError, match='no steady response at w = 2'):
        decays(A=ring).random_resp([1, 9], 1)


def test_an_output_that_no_input_reaches_is_zero_at_all_frequencies():
    fom = decays(B=np.arange(300) < 250, C=np.arange(300) >= 250, M=None)
    assert not fom.harmonic_resp(np.linspace(1, 9, 12), 1).first.any()


def test_many_inputs_that_move_together():
    fom = zoo.random_model(0, m=40)
    exact = oracle.modal_outputs(fom, TIMES, lambda poles, t: (np.exp(poles * t) - np.exp(-400 * t)) / (poles + 400))
    assert fom.simulate(TIMES, lambda t: np.full(40, np.exp(-400 * t))) == pytest.approx(exact, rel=1e-6)


def test_waves_with_a_consistent_mass_run_in_dense_matrices(monkeypatch):
    forms, dense_form = [], _large_systems.dense_form
    monkeypatch.setattr(_large_systems, 'dense_form', lambda *given: forms.append(1) or dense_form(*given))
    n, line = 110, sps.diags([1.0, 4.0, 1.0], [-1, 0, 1], (110, 110))
    A = sps.bmat([[None, sps.eye(n)], [1e4 * (line - 6 * sps.eye(n)), None]])
    fom = LQOModel.from_matrices(A, np.eye(2 * n)[n], None, sps.eye(2 * n), E=sps.block_diag([sps.eye(n), line / 6]))
    exact = oracle.modal_outputs(fom, 5 * TIMES, lambda poles, t: np.expm1(poles * t) / poles)
    assert fom.simulate(5 * TIMES, 1.0) == pytest.approx(exact, abs=1e-6 * exact.max())
    assert forms == [1]


@pytest.mark.parametrize('stored', [np.array, sps.csc_array])
def test_a_chain_of_integrators_at_uneven_times(stored):
    n, t = 30, np.r_[0, np.geomspace(0.1, 20, 9)]
    fom = LQOModel.from_matrices(stored(np.eye(n, k=-1)), np.eye(n)[0], np.eye(n)[-1], None)
    assert fom.simulate(t, 1.0)[0] == pytest.approx(t**n / np.prod(np.arange(1.0, n + 1)), rel=1e-6, abs=1e-3)


def test_functions_that_take_one_time_or_change_their_shape():
    class Scalar(Function):
        dim_domain, shape_range = 1, ()

        def evaluate(self, x, mu=None):
            return np.sin(np.ravel(x)[0])

    fom = decays(3)
    expected = fom.simulate(TIMES, np.sin)
    assert fom.simulate(TIMES, Scalar()) == pytest.approx(expected)
    assert fom.simulate(TIMES, lambda t: np.sin(t) if t < 0.5 else [np.sin(t)]) == pytest.approx(expected)


def test_an_operator_that_is_not_affine_in_its_parameter():
    class Decay(Operator):
        linear, source, range = True, NumpyVectorSpace(1), NumpyVectorSpace(1)

        def __init__(self, solver=None, name=None):
            self.solver, self.name, self.parameters_own = solver, name, {'k': 1}

        def assemble(self, mu=None):
            return NumpyMatrixOperator(-mu['k'][None] ** 2)

        def apply(self, U, mu=None):
            return self.assemble(mu).apply(U)

    one = NumpyMatrixOperator(np.eye(1))
    assert LQOModel(LTIModel(Decay(), one, one)).simulate(TIMES, 4.0, mu=2)[0] == pytest.approx(-np.expm1(-4 * TIMES))


def test_the_impulse_response_on_another_backend():
    fom = zoo.random_model(0, T=1, time_stepper=ImplicitEulerTimeStepper(10))
    outputs, states = backends.opaque(fom).impulse_resp(return_solution=True)
    assert outputs == pytest.approx(fom.impulse_resp())
    assert [len(X) for X in states] == [11, 11]


def test_a_time_step_that_is_too_long():
    with pytest.raises(ValueError, match='time step is too long'):
        decays(3, T=1e4, time_stepper=ExplicitEulerTimeStepper(200)).output(input=1.0)
