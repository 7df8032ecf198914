import pickle

import numpy as np
import oracle
import pytest
import scipy.io as spio
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.analyticalproblems.functions import ExpressionFunction
from pymor.core import pickle as pymor_pickle
from pymor.core.exceptions import ConstError
from pymor.models.examples import heat_equation_1d_example
from pymor.models.iosys import LTIModel
from scipy.integrate import solve_ivp
from zoo import data_file, heat, random_matrices, random_model

from pymor_lqo import LQOModel, TLBTReductor, TLH2OptimalReductor, TLHNOIAReductor, examples, h2_inner


@pytest.mark.parametrize('strategy', ['dense', 'compressed', 'direct'])
@pytest.mark.parametrize('interval', [(0, 1e-6), (0, 1), (0.5, 2)])
def test_gramians_and_singular_values_match_quadrature(interval, strategy):
    fom = random_model(0)
    (A, B, C, M), E, rule = oracle.standard_form(fom), fom.E.matrix, oracle.rule(*interval)
    L = oracle.samples(A, B, *rule)
    R = oracle.samples(A.T, np.hstack([C.T, *(X @ L for X in M)]), *rule)
    options = {'interval': interval, 'strategy': strategy}
    Z = fom.gramian('o_lr', **options).to_numpy()
    for ours, exact in ((fom.gramian('c_dense', **options), L @ L.T), (E.T @ Z @ Z.T @ E, R @ R.T)):
        assert np.linalg.norm(ours - exact) < 1e-9 * np.linalg.norm(exact)
    assert fom.hsv(**options)[:2] == pytest.approx(np.linalg.svd(np.linalg.qr(R.T, 'r') @ L)[1][:2], rel=1e-8, abs=0)
    assert fom.h2_norm(**options) == pytest.approx(oracle.norm(fom, interval), rel=1e-9, abs=0)


def test_without_m_the_results_are_pymors():
    lti = random_model(1).lti
    fom = LQOModel.from_lti(lti, [None, np.zeros((8, 8))])
    assert fom.lti is lti
    assert fom.h2_norm() == pytest.approx(lti.h2_norm(), rel=1e-11)
    assert fom.hsv() == pytest.approx(lti.hsv(), rel=1e-8)
    assert fom.gramian('o_dense') == pytest.approx(lti.gramian('o_dense'), rel=1e-8)


@pytest.mark.parametrize('name', ['iss.mat', 'beam.mat', 'heat-cont.mat', 'pde.mat'])
def test_the_published_hankel_singular_values(name):
    data = spio.loadmat(data_file(name))
    published = np.sort(data['hsv'].ravel())[::-1]
    published = published[published > 1e-6 * published[0]]
    ours = LQOModel.from_mat_file(data_file(name), M=[None] * data['C'].shape[0]).hsv()
    assert ours[:len(published)] == pytest.approx(published, rel=1e-6, abs=0)


@pytest.mark.parametrize(('C', 'squares'), [(None, (19, 19.17159763313609)), ([6, 0], (307, 318.2485207100592))])
def test_the_figures_of_quadratic_output_systems_jl(C, squares):
    fom = LQOModel.from_matrices([[-2, 1], [-1, -1]], [6, 0], C, np.eye(2) / 2)
    rom = LQOModel.from_matrices(-2, 6, C and 6, 0.5)
    assert (fom.h2_norm() ** 2, h2_inner(fom, rom)) == pytest.approx(squares, rel=1e-12)
    assert rom.h2_norm() ** 2 == pytest.approx(344.25 if C else 20.25)


def test_simulation_matches_an_ode_solver():
    A, B, C, M, _, E = random_matrices(2)
    D, x0 = np.array([[1, 2], [3, 4]]), np.arange(8) / 8
    fom = LQOModel.from_matrices(A, B, C, M, D, E, T=1, initial_data=x0, num_values=11)
    times = np.linspace(0, 1, 11)

    def exact(u, x0):
        X = solve_ivp(lambda t, x: np.linalg.solve(E, A @ x + B @ u(t)), (0, 1), x0, t_eval=times, rtol=1e-10,
                      atol=1e-12).y
        return X, C @ X + D @ np.array([u(t) for t in times]).T + np.einsum('it,pij,jt->pt', X, M, X)

    X, y = exact(lambda t: [np.sin(t), 2], x0)
    for u in (lambda t: [np.sin(t), 2], '[sin(t[0]), 2]', ['sin(t[0])', 2], [np.sin, 2],
              ExpressionFunction('[sin(x[0]), 2]', 1)):
        assert fom.output(input=u) == pytest.approx(y, abs=1e-4)
    data = fom.compute(solution=True, output=True, input=[np.sin, 2])
    assert data['solution'].to_numpy() == pytest.approx(X, abs=1e-5)
    assert data['output'] == pytest.approx(y, abs=1e-4)
    assert fom.step_resp()[..., 1] == pytest.approx(exact(lambda t: [0, 1], x0)[1], abs=1e-4)
    y, states = fom.impulse_resp(return_solution=True)
    X, expected = exact(lambda t: [0, 0], np.linalg.solve(E, B[:, 1]))
    assert y[..., 1] == pytest.approx(expected, abs=1e-4)
    assert states[1].to_numpy() == pytest.approx(X, abs=1e-5)


def test_sums_and_differences():
    a, b = random_model(0, T=1, time_stepper=ImplicitEulerTimeStepper(20)), random_model(1, n=3, with_E=False)
    ka, kb = (oracle.kernels(model, (0, 1)) for model in (a, b))
    for model, kernel in ((a - b, ka - kb), (b + a, ka + kb), (-(a - b) + a, kb), (a + a - b, 2 * ka - kb)):
        assert model.h2_norm(interval=1) == pytest.approx(np.linalg.norm(kernel), rel=1e-10)
        assert oracle.kernels(model, (0, 1)) == pytest.approx(kernel, abs=1e-10)
    timed = b.with_(T=1, time_stepper=a.time_stepper)
    assert (a - b).output(input=[1, 2]) == pytest.approx(a.output(input=[1, 2]) - timed.output(input=[1, 2]))
    assert (a - a).h2_norm() < 1e-13 * a.h2_norm()
    quadratic = a.with_(C=0 * a.C).h2_norm()
    assert (a - a.lti).h2_norm() == pytest.approx(quadratic) == (a.lti - a).h2_norm()
    reductor = TLBTReductor(a + b)
    assert oracle.error(a + b, reductor.reduce(5), (0, 1)) == pytest.approx(reductor.report.error)


@pytest.mark.slow
def test_the_difference_of_two_large_models():
    a, b = heat(0.06), heat(0.05)
    assert oracle.own_distance(a, b, 0.1) == pytest.approx(oracle.error(a, b, (0, 0.1), graded=10), rel=1e-6)


def test_the_norm_says_that_it_leaves_out_d():
    A, B, C, M, *_ = random_matrices(0, with_E=False)
    fom = LQOModel.from_matrices(A, B, C, M, np.eye(2))
    with pytest.warns(match='D is not zero'):
        assert fom.h2_norm() == pytest.approx(LQOModel.from_matrices(A, B, C, M).h2_norm())
    reductor = TLBTReductor(fom, 1)
    assert (fom - reductor.reduce(8)).h2_norm(interval=1) < 1e-10  # the reduced model keeps D


@pytest.mark.parametrize('strategy', ['dense', 'compressed', 'direct'])
@pytest.mark.parametrize('cls', [TLBTReductor, TLHNOIAReductor, TLH2OptimalReductor])
def test_an_initial_state_is_one_more_input_direction(cls, strategy):
    A, B, C, M, _, E = heat(0.2).to_matrices('dense')
    x0 = np.linspace(0, 1, len(A))
    fom = LQOModel.from_matrices(A, B, C, M, E=E, T=0.1, initial_data=x0)
    wider = LQOModel.from_matrices(A, np.column_stack([B, E @ x0]), C, M, E=E, T=0.1)
    reductor, other = cls(fom, strategy=strategy), cls(wider)
    rom = reductor.reduce(12)
    other.reduce(12)
    assert rom.dim_input == 1
    assert reductor.report.error == pytest.approx(other.report.error, rel=1e-3)
    assert reductor.report.error == pytest.approx(oracle.own_distance(fom, rom, 0.1), rel=1e-3)
    assert rom.output(input=1.0) == pytest.approx(fom.output(input=1.0), abs=2e-2)


@pytest.mark.parametrize('module', [pickle, pymor_pickle])
def test_models_survive_pickle_and_can_still_solve(module):
    parametric = heat_equation_1d_example()
    for model, mu in ((heat(0.2), None), (examples.paper_example() - examples.paper_initial_rom(), None),
                      (LQOModel(parametric, parametric.mass), 2.0)):
        expected = model.output(mu, input=1.0)
        copy = module.loads(module.dumps(model))
        assert copy.output(mu, input=1.0) == pytest.approx(expected)
        assert copy.lti.output(mu, input=1.0).shape == expected.shape
        assert copy.impulse_resp(mu) == pytest.approx(model.impulse_resp(mu))
        assert copy.h2_norm(mu, interval=1) == pytest.approx(model.h2_norm(mu, interval=1))
        assert len(copy.E.apply_inverse(copy.solution_space.ones())) == 1


def test_with_and_immutability():
    fom = examples.paper_example()
    assert not isinstance(fom, LTIModel)
    with pytest.raises(ConstError):
        fom.M = None
    changed = fom.with_(T=2, time_stepper=ImplicitMidpointTimeStepper(10), name='other', M=sps.eye(6))
    assert (changed.T, changed.name, changed.output(input=1).shape, fom.T) == (2, 'other', (1, 11), 0.5)
    assert changed.to_matrices('dense')[3][0] == pytest.approx(np.eye(6))
    assert fom.with_(T=None).T is None
    assert fom.with_(initial_data=np.ones(6)).output(input=0)[0, 0] == pytest.approx(3.8)


def test_short_descriptions():
    fom = examples.paper_example()
    reductor = TLHNOIAReductor(fom)
    reductor.reduce(3)
    assert repr(fom) == 'LQOModel(order=6, inputs=1, outputs=1, T=0.5)'
    assert '1 (1 quadratic)' in str(fom)
    assert str(reductor) == f"TLHNOIAReductor({fom!r}, interval=[0, 0.5], strategy='auto')"
    assert '8.2512e-04' in repr(reductor.report)
    assert '8.2512e-04 on [0, 0.5]' in str(reductor.report)
