import numpy as np
import oracle
import pytest
from pymor.core.exceptions import AccuracyError
from pymor.reductors.bt import BTReductor
from zoo import heat, random_model, reference_model

from pymor_lqo import HOMORAReductor, LQOBTReductor, LQOModel, TLBTReductor, TLH2OptimalReductor, TLHNOIAReductor


@pytest.mark.parametrize('strategy', ['dense', 'compressed', 'direct'])
@pytest.mark.parametrize('projection', ['sr', 'bfsr', 'biorth'])
def test_linear_balanced_truncation_is_pymors(projection, strategy):
    lti = random_model(0, n=12).lti
    ours = LQOBTReductor(LQOModel(lti, None), strategy=strategy).reduce(5, projection=projection)
    theirs = BTReductor(lti).reduce(5)
    for s in (0, 1j, 10j):
        assert ours.lti.transfer_function.eval_tf(s) == pytest.approx(theirs.transfer_function.eval_tf(s), rel=1e-7)


def test_the_square_root_coordinates_are_balanced():
    fom = random_model(4)
    reductor = TLBTReductor(fom, 1)
    reductor.reduce(4, projection='sr')
    V, W = reductor.V.to_numpy(), fom.E.apply_adjoint(reductor.W).to_numpy()
    sigma = np.diag(fom.hsv(interval=1)[:4])
    assert W.T @ fom.gramian('c_dense', interval=1) @ W == pytest.approx(sigma, abs=1e-10)
    EV = fom.E.matrix @ V
    assert EV.T @ fom.gramian('o_dense', interval=1) @ EV == pytest.approx(sigma, abs=1e-10)


@pytest.mark.parametrize('cls', [TLBTReductor, TLHNOIAReductor, TLH2OptimalReductor])
@pytest.mark.parametrize(('name', 't2', 'grid'), [
    ('msd', 10, {}), pytest.param('heat', 0.1, {'graded': 10}, marks=pytest.mark.slow),
    pytest.param('penzl', 0.1, {'graded': 3}, marks=pytest.mark.slow)])
def test_max_error_picks_the_lowest_order(name, t2, grid, cls):
    fom = reference_model(name)
    reductor = cls(fom, t2)
    rom = reductor.reduce(max_error=1e-6)
    lower = cls(fom, t2).reduce(rom.order - 1)
    assert oracle.error(fom, rom, (0, t2), **grid) <= 1e-6 < oracle.error(fom, lower, (0, t2), **grid)


@pytest.mark.parametrize('cls', [LQOBTReductor, HOMORAReductor])
def test_max_error_on_all_time(cls):
    fom = heat(0.1)
    rom = cls(fom).reduce(20, max_error=1e-3)
    assert oracle.own_distance(fom, rom, None) <= 1e-3 < oracle.own_distance(fom, cls(fom).reduce(rom.order - 1), None)


def test_tol_bounds_the_absolute_error():
    fom = reference_model('penzl')
    reductor = TLBTReductor(fom, 0.1)
    rom = reductor.reduce(tol=1e-2)
    assert (fom - rom).h2_norm(interval=0.1) <= 1e-2 < (fom - reductor.reduce(rom.order - 1)).h2_norm(interval=0.1)


@pytest.mark.parametrize('cls', [TLBTReductor, TLHNOIAReductor, TLH2OptimalReductor])
def test_a_target_out_of_reach_gives_the_best_error(cls):
    reductor = cls(reference_model('paper'))
    reductor.reduce(3)
    report = reductor.report
    with pytest.raises(AccuracyError, match=f'best error reached is {report.error:.3e}'):
        reductor.reduce(3, max_error=1e-9)
    assert reductor.report is report
    with pytest.raises(AccuracyError, match='best error reached'):
        cls(reference_model('heat'), 0.1).reduce(max_error=1e-30)


@pytest.mark.parametrize('strategy', ['dense', 'compressed', 'direct'])
@pytest.mark.parametrize('cls', [TLBTReductor, TLHNOIAReductor, TLH2OptimalReductor])
@pytest.mark.parametrize('t2', [1, np.inf])
def test_a_model_that_is_not_minimal(t2, cls, strategy):
    fom = LQOModel.from_matrices(-np.diag(np.arange(1, 11)), [1, 1] + [0] * 8, np.ones(10), np.eye(10))
    with pytest.warns(match='order 2 instead of 5'):
        rom = cls(fom, t2, strategy=strategy).reduce(5)
    assert oracle.same_poles(rom.poles(), [-1, -2], 1e-9)
    assert oracle.error(fom, rom, (0, 1)) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize('strategy', ['dense', 'compressed', 'direct'])
@pytest.mark.parametrize('cls', [TLBTReductor, TLHNOIAReductor])
def test_errors_are_right_down_to_1e_minus_9(cls, strategy):
    fom = reference_model('heat')
    reductor = cls(fom, 0.1, strategy=strategy)
    rom = reductor.reduce(20)
    error = oracle.error(fom, rom, (0, 0.1), graded=10)
    assert 1e-10 < error < 3e-9
    assert reductor.report.error == pytest.approx(error, rel=1e-2)
    assert (fom - rom).h2_norm(interval=0.1, strategy=strategy) / 0.13112029446 == pytest.approx(error, rel=1e-2)
