"""Results do not depend on the order, the signs and the units of states and equations, nor on the unit of time."""

from functools import cache

import engineering
import numpy as np
import oracle
import pytest
import scipy.signal as signal
import scipy.sparse as sps
from backends import CountingSolver
from pymor.core.exceptions import AccuracyError
from pymor.operators.constructions import LowRankOperator
from zoo import disguised, parts_of, random_model

from pymor_lqo import LQOModel, TLBTReductor, TLH2OptimalReductor, TLHNOIAReductor, Weights, examples

STRATEGIES = ('auto', 'dense', 'compressed', 'direct')


def damped_beam(damping):
    (M, D, K, b), T = engineering.beam(cells=30)
    extra = {'damper': sps.csc_array(([30.0], ([28], [28])), M.shape), 'none': -D,
             'gyroscopic': sps.diags([-0.3, 0.3], [-2, 2], M.shape)}[damping]
    return engineering.with_energy(M, D + extra, K, b), T / 6


def linear(parts):
    n = parts['A'].shape[0]
    return {**parts, 'C': (np.arange(n) > 0.8 * n)[None] / n, 'M': 0 * parts['M']}


MODELS = {
    'heat': lambda: (parts_of(examples.heat_example(0.1)), 0.1),
    'penalty': lambda: (engineering.penalty_rod(150), 0.1),
    'ladder': lambda: (engineering.ladder(60), 4e-9),
    'ladder, linear': lambda: (linear(engineering.ladder(60)), 8e-9),
    'river': lambda: (engineering.river(50, 4), 600),
    'random': lambda: (parts_of(random_model(0, n=30, p=1)), 1),
    'rod': lambda: (engineering.with_energy(*engineering.rod(60)), 5e-3),
    'solid': lambda: (engineering.with_energy(*engineering.cantilever((6, 1, 1))), 0.02),
    'damper': lambda: damped_beam('damper'),
    'gyroscopic': lambda: damped_beam('gyroscopic'),
    'stokes': lambda: (engineering.stokes(8), 0.5),
}


def figures(parts, T, strategy):
    fom = LQOModel.from_matrices(**parts)
    reductor = TLBTReductor(fom, T, strategy=strategy)
    rom = reductor.reduce(6)
    norm = fom.h2_norm(interval=T, strategy=strategy)
    assert reductor.V.gramian() == pytest.approx(np.eye(6), abs=1e-12)
    return norm, reductor.report.error, (fom - rom).h2_norm(interval=T, strategy=strategy) / norm


@cache
def plain_figures(name):
    return figures(*MODELS[name](), 'dense')


@pytest.mark.parametrize(('seed', 'strategy', 'unit'), [
    (0, 'dense', 1e-6), (1, 'compressed', 3600),
    *(pytest.param(seed, STRATEGIES[1 + seed % 3], 10.0 ** (seed - 5), marks=pytest.mark.slow)
      for seed in range(2, 8))])
@pytest.mark.parametrize('name', MODELS)
def test_a_disguised_model_gives_the_same_figures(name, seed, strategy, unit):
    parts, T = MODELS[name]()
    found = figures(disguised(parts, seed, time_unit=unit), T / unit, strategy)
    assert found == pytest.approx(plain_figures(name), rel=1e-4, abs=0)


@pytest.mark.parametrize('strategy', STRATEGIES)
def test_a_narrow_band_pass_in_companion_form(strategy):
    design = signal.butter(4, 2 * np.pi * np.array([59.5, 60.5]), 'bandpass', analog=True, output='zpk')
    A, B, C, _ = signal.zpk2ss(*design)
    fom = LQOModel.from_matrices(A, B, C, C.T @ C)
    linear_square = np.pi / 4 / np.sin(np.pi / 8)  # twice the noise bandwidth in Hz
    assert fom.h2_norm(strategy=strategy) == pytest.approx(np.sqrt(linear_square + linear_square**2), rel=1e-7)
    reductor = TLHNOIAReductor(fom, 3, strategy=strategy)
    reductor.reduce(6)
    assert reductor.report.error == pytest.approx(3.999e-2, rel=1e-3)


@pytest.mark.slow
def test_the_optimum_for_a_plume():
    fom = LQOModel.from_matrices(**engineering.river())
    reductor = TLH2OptimalReductor(fom, 400)
    rom = reductor.reduce(10)
    assert (reductor.report.error, oracle.own_distance(fom, rom, 400)) == pytest.approx((1.03e-5, 1.03e-5), rel=1e-2)


@pytest.mark.parametrize('strategy', ['auto', 'direct'])
def test_a_plume_that_has_not_arrived(strategy):
    with pytest.raises(AccuracyError, match='not yet arrived'):
        LQOModel.from_matrices(**engineering.river()).h2_norm(interval=250, strategy=strategy)


@pytest.mark.slow
def test_a_plume_that_has_barely_arrived_comes_with_its_uncertainty():
    parts = engineering.river()
    X = sps.linalg.expm_multiply(parts['A'], parts['B'], start=0, stop=275, num=1201).T
    X *= np.sqrt(np.r_[1, np.tile([4, 2], 600)[:-1], 1] * 275 / 3600)
    with pytest.warns(match='rounding limits') as caught:
        norm = LQOModel.from_matrices(**parts).h2_norm(interval=275)
    assert abs(norm / np.linalg.norm(X.T @ (parts['M'] @ X)) - 1) <= oracle.stated(caught) < 0.1


@pytest.mark.parametrize('strategy', STRATEGIES)
def test_temperatures_held_by_a_penalty(strategy):
    fom = LQOModel.from_matrices(**engineering.penalty_rod())
    assert fom.h2_norm(interval=0.1, strategy=strategy) == pytest.approx(0.03558882, rel=2e-7)
    assert fom.h2_norm(strategy=strategy) == pytest.approx(0.04126134, rel=2e-7)


def test_a_temperature_prescribed_through_a_penalty():
    fom = LQOModel.from_matrices(**{**engineering.penalty_rod(200), 'B': 1e30 * np.eye(200, 1)}, T=5)
    rom = TLBTReductor(fom, weights=Weights(bandwidth=10)).reduce(8)
    for model in (fom, rom):  # the mean square of a straight line from 3 to 0
        assert model.simulate([5], 3) == pytest.approx(3, rel=1e-4)


def test_an_own_solver_gets_the_matrices_as_given_and_the_energy_is_still_found():
    class Recording(CountingSolver):
        def _solve(self, operator, V, mu, initial_guess):
            assert ((sps.csc_array(operator.matrix) != 0) != (abs(parts['A']) + abs(parts['E']) != 0)).nnz == 0
            return super()._solve(operator, V, mu, initial_guess)

    parts = disguised(engineering.with_energy(*engineering.rod(60)), 0, decades=1)
    found = figures({**parts, 'shifted_system_solver': (solver := Recording())}, 5e-3, 'compressed')
    assert solver.calls
    assert found == pytest.approx(plain_figures('rod'), rel=1e-4)


@pytest.mark.parametrize('strategy', STRATEGIES)
@pytest.mark.parametrize('t2', [0.5, np.inf])
def test_a_feedback_of_low_rank(t2, strategy):
    fom = examples.heat_example(0.15)
    b = fom.B.as_range_array()
    closed = fom.with_(A=fom.A - LowRankOperator(b, np.array([[30.0]]), b), initial_data=np.ones(fom.order))
    plain = closed.with_(A=fom.A.assemble().matrix - 30 * b.to_numpy() @ b.to_numpy().T)
    reductor = TLHNOIAReductor(closed, t2, strategy=strategy)
    rom = reductor.reduce(6)
    assert reductor.report.error == pytest.approx(oracle.own_distance(plain, rom, t2), rel=1e-3)
    assert closed.output(input=1) == pytest.approx(plain.output(input=1))
