"""The rarer ways to make, change and save a model."""

import backends
import numpy as np
import oracle
import pytest
import zoo
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockColumnOperator
from pymor.operators.constructions import (
    AdjointOperator,
    LinearInputOperator,
    NumpyConversionOperator,
    QuadraticFunctional,
)
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

from pymor_lqo import LQOModel, TLBTReductor, Weights, examples, quadratic_cost_model

TIMES = np.linspace(0, 1, 11)


def test_a_linear_model_less_one_with_quadratic_outputs():
    fom = zoo.random_model(0)
    assert (fom.__rsub__(fom.lti)).simulate(TIMES, [1, 2]) == pytest.approx(-fom.with_(C=None).simulate(TIMES, [1, 2]))


def test_matrices_for_a_model_with_blocks():
    fom = examples.damped_beam_example(3)
    _, B, *_ = fom.to_matrices(mu=1)
    changed = fom.with_(B=2 * B, C=np.ones(12))
    expected = LQOModel.from_matrices(*fom.to_matrices(mu=1)).with_(B=2 * B, C=np.ones(12))
    assert changed.simulate(TIMES / 100, 1.0, mu=1) == pytest.approx(expected.simulate(TIMES / 100, 1.0))


def test_outputs_in_blocks_with_weights():
    fom, weights = zoo.random_model(0), Weights(output_size=[1, 5])
    rows = BlockColumnOperator([NumpyMatrixOperator(row[None]) for row in fom.C.matrix])
    blocked = LQOModel(LTIModel(fom.A, fom.B, rows, E=fom.E), fom.M)
    assert blocked.h2_norm(weights=weights) == pytest.approx(fom.h2_norm(weights=weights))


def test_stacked_outputs_of_an_instationary_model():
    fom = zoo.random_model(0, with_E=False)
    stacked = BlockColumnOperator([QuadraticFunctional(M) for M in fom.M])
    model = InstationaryModel(1, fom.solution_space.zeros(), -fom.A, LinearInputOperator(fom.B),
                              time_stepper=ImplicitEulerTimeStepper(5),
                              output_functional=NumpyConversionOperator(stacked.range) @ stacked)
    assert oracle.error(fom.with_(C=None), LQOModel(model), (0, 1)) < 1e-12


def test_a_parametric_output_that_is_an_adjoint():
    fom = zoo.random_model(0)
    C = AdjointOperator(ProjectionParameterFunctional('k') * fom.C.H)
    expected = fom.with_(C=3 * fom.C.matrix).simulate(TIMES, [1, 2])
    assert fom.with_(C=C).simulate(TIMES, [1, 2], mu=3) == pytest.approx(expected)


def test_a_solver_of_the_time_stepper_stays_with_the_full_model():
    solver = backends.CountingSolver()
    fom = examples.advection_diffusion_example(8).with_(time_stepper=ImplicitEulerTimeStepper(10, solver=solver))
    outputs = TLBTReductor(fom).reduce(8).output(input=[1, 2])
    assert not solver.calls
    assert outputs == pytest.approx(fom.output(input=[1, 2]), rel=1e-6)


def test_states_that_hold_their_input():
    fom = quadratic_cost_model(zoo.random_model(0, T=1), np.eye(8), np.eye(2))
    reductor = TLBTReductor(fom)
    copied = reductor.reduce(8).solve(input=[1, 2]).to_numpy()
    assert reductor.reconstruct(copied).to_numpy() == pytest.approx(fom.solve(input=[1, 2]).to_numpy(), abs=1e-8)


def test_a_time_stepper_that_a_file_cannot_hold(tmp_path):
    class Own(ImplicitEulerTimeStepper):
        pass

    with pytest.warns(UserWarning, match='cannot hold the time stepper Own'):
        zoo.random_model(0, T=2, time_stepper=Own(3)).to_mat_file(tmp_path / 'model.mat')
    assert LQOModel.from_mat_file(tmp_path / 'model.mat').T == 2
