import warnings

import numpy as np
import oracle
import pytest
import scipy.linalg as spla
from scipy.optimize import least_squares
from zoo import random_model, reference_model

from pymor_lqo import (
    HOMORAReductor,
    LQOBTReductor,
    LQOModel,
    TLBTReductor,
    TLH2OptimalReductor,
    TLHNOIAReductor,
    optimality_residuals,
)
from pymor_lqo.core._intervals import Interval
from pymor_lqo.examples import paper_example, paper_initial_rom
from pymor_lqo.gramians._kernels import Response
from pymor_lqo.reductors._gauss_newton import Linearization, fit
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs


def quietly(reductor, r):
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', UserWarning)
        return reductor.reduce(r)


def test_all_four_conditions_are_met_on_the_papers_example():
    fom = paper_example()
    rom = TLH2OptimalReductor(fom).reduce(3)
    assert oracle.error(fom, rom, (0, 0.5)) == pytest.approx(1.82472e-5, rel=1e-4)
    # Both reductors return coordinates with an orthonormal V.
    ours, theirs = (optimality_residuals(fom, model, 0.5) for model in (rom, TLHNOIAReductor(fom).reduce(3)))
    for name in 'AMBC':
        assert 1000 * getattr(ours, name) < getattr(theirs, name)


def test_a_general_least_squares_solver_cannot_improve_on_it():
    fom = random_model(7, n=6, p=1)
    rom = TLH2OptimalReductor(fom, (0.2, 1)).reduce(2, tol=1e-10)
    exact = oracle.kernels(fom, (0.2, 1), panels=1)

    def residual(x):
        model = LQOModel.from_matrices(x[:4].reshape(2, 2), x[4:8].reshape(2, 2), x[8:10], x[10:].reshape(2, 2))
        return oracle.kernels(model, (0.2, 1), panels=1) - exact

    A, B, C, (M,) = oracle.standard_form(rom)
    x = np.concatenate([X.ravel() for X in (A, B, C, M)])
    assert least_squares(residual, x, max_nfev=10).cost == pytest.approx(residual(x) @ residual(x) / 2, rel=1e-7)


@pytest.mark.parametrize('seed', range(12))
def test_it_is_never_worse_than_the_projections(seed):
    interval = [(0, 1), (0.5, 2), (0, np.inf)][seed % 3]
    fom, r = random_model(seed, n=10, m=1 + seed % 2, p=1 + seed // 6), 2 + seed % 4
    optimum, *others = (oracle.own_distance(fom, quietly(cls(fom, interval), r), interval)
                        for cls in (TLH2OptimalReductor, TLBTReductor, TLHNOIAReductor))
    assert optimum <= min(others) * (1 + 1e-9)


@pytest.mark.parametrize('length', [1.5, np.inf])
def test_the_gradient_and_the_pole_slopes_match_finite_differences(length):
    (A, B, C, M), (Ar, Br, *_) = (oracle.standard_form(random_model(seed, n=n)) for seed, n in ((1, 7), (2, 3)))
    response = Response(SmallSystem(A, B, SmallOutputs.of(C, dict(enumerate(M)))), Interval(0, length))
    model = Linearization(response, Ar, Br)
    slopes, _ = model._constraints(0)
    for k, y in enumerate(1e-6 * np.eye(6)):
        ahead, behind = model.moved(y), model.moved(-y)
        slope = (fit(response, *ahead).error ** 2 - fit(response, *behind).error ** 2) / 2e-6
        assert slope == pytest.approx(-2 * model._sigma[k] * model._target[k], rel=1e-5)
        poles = [spla.eigvals(X[0]) for X in (ahead, behind)]
        assert slopes[:, k] == pytest.approx((poles[0] - poles[1]).real[poles[0].imag >= 0] / 2e-6, rel=1e-4, abs=1e-7)


def test_a_stable_model_on_the_papers_example():
    fom = paper_example()
    reductor = TLH2OptimalReductor(fom)
    rom = reductor.reduce(3, stable=True)
    assert rom.poles().real.max() < 0
    assert reductor.report.stable
    assert reductor.report.converged
    for other in (LQOBTReductor(fom), HOMORAReductor(fom)):
        assert oracle.error(fom, rom, (0, 0.5)) < oracle.error(fom, quietly(other, 3), (0, 0.5))


@pytest.mark.parametrize(('name', 't2', 'r'), [('msd', 10, 10), ('penzl', 0.1, 10), ('msd', 3, 6)])
def test_stability_costs_little_elsewhere(name, t2, r):
    fom = reference_model(name)
    reductor = TLH2OptimalReductor(fom, t2)
    rom = reductor.reduce(r, stable=True)
    assert rom.poles().real.max() < 0
    assert reductor.report.error < oracle.own_distance(fom, LQOBTReductor(fom).reduce(r), t2)


def test_it_starts_from_a_given_model():
    reductor = TLH2OptimalReductor(paper_example())
    reductor.reduce(paper_initial_rom())
    assert reductor.report.error == pytest.approx(1.82472e-5, rel=1e-3)


def test_reconstruction_is_the_best_fit_of_the_states():
    fom = random_model(3)
    reductor = TLH2OptimalReductor(fom, 1)
    rom = reductor.reduce(4)
    X, Xr = (oracle.samples(*oracle.standard_form(model)[:2], *oracle.rule(0, 1)) for model in (fom, rom))
    V = reductor.reconstruct(rom.solution_space.from_numpy(np.eye(4))).to_numpy()
    assert pytest.approx(X @ np.linalg.pinv(Xr), abs=1e-9) == V
    assert fom.E.apply2(reductor.W, reductor.V) == pytest.approx(np.eye(4), abs=1e-8)


def test_it_says_when_it_runs_out_of_iterations():
    reductor = TLH2OptimalReductor(paper_example())
    with pytest.warns(match='did not converge'):
        reductor.reduce(3, maxit=1)
    assert not reductor.report.converged
    assert reductor.report.error < 8.2512e-4
