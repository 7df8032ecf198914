import dataclasses

import numpy as np
import oracle
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.examples import penzl_example
from pymor.reductors.h2 import IRKAReductor
from zoo import heat, oscillators, random_matrices, random_model, reference_model

from pymor_lqo import HOMORAReductor, LQOBTReductor, LQOModel, TLBTReductor, TLH2OptimalReductor, TLHNOIAReductor
from pymor_lqo.examples import paper_example, paper_initial_rom

STRATEGIES = ('dense', 'compressed', 'direct')


@pytest.mark.parametrize('strategy', STRATEGIES)
@pytest.mark.parametrize('start', [3, paper_initial_rom()], ids=['order', 'guess'])
def test_the_papers_result(start, strategy):
    fom = paper_example()
    reductor = TLHNOIAReductor(fom, (0, 0.5), strategy=strategy)
    rom = reductor.reduce(start)
    assert oracle.same_poles(rom.poles(), [-0.44324 + 5.00089j, -0.44324 - 5.00089j, 1.26182], 1e-4)
    assert reductor.report.error == pytest.approx(8.2512e-4, rel=1e-4)
    assert oracle.error(fom, rom, (0, 0.5)) == pytest.approx(8.2512e-4, rel=1e-4)
    assert reductor.report.converged
    assert reductor.report.stable is False
    assert 'unstable' in str(reductor.report)


@pytest.mark.parametrize('strategy', STRATEGIES)
@pytest.mark.parametrize('interval', [(0, 1.0), (0.3, 1.0)])
def test_one_step_is_the_papers_projection(interval, strategy):
    fom, guess = random_model(1, with_E=False), random_model(2, n=3, with_E=False)
    (A, B, C, M), (Ar, Br, Cr, Mr) = oracle.standard_form(fom), oracle.standard_form(guess)

    def limited(A, Ar, F):
        return spla.solve_sylvester(A, Ar, sum(sign * spla.expm(A * t) @ F @ spla.expm(Ar * t)
                                               for sign, t in zip((-1, 1), interval, strict=True)))

    V = limited(A, Ar.T, B @ Br.T)
    W = limited(A.T, Ar, C.T @ Cr + 2 * sum(X @ V @ Y for X, Y in zip(M, Mr, strict=True)))
    seen = []
    TLHNOIAReductor(fom, interval, strategy=strategy, shift_origin=False).reduce(guess, tol=1e9, callback=seen.append)
    assert oracle.same_poles(seen[0].poles(), spla.eigvals(W.T @ A @ V, W.T @ V), 1e-7)


@pytest.mark.parametrize('strategy', STRATEGIES)
@pytest.mark.parametrize('cls', [TLHNOIAReductor, TLBTReductor])
def test_the_bases_give_the_reduced_model(cls, strategy):
    A, B, C, M, _, E = random_matrices(3)
    reductor = cls(LQOModel.from_matrices(A, B, C, M, E=E), 1, strategy=strategy)
    Ar, Br, Cr, *_ = reductor.reduce(5).to_matrices()
    V, W = reductor.V.to_numpy(), reductor.W.to_numpy()
    for product, expected in ((V.T @ V, np.eye(5)), (W.T @ E @ V, np.eye(5)), (W.T @ A @ V, Ar), (W.T @ B, Br),
                              (C @ V, Cr)):
        assert product == pytest.approx(expected, abs=1e-8)


def test_the_default_interval():
    reductor = TLHNOIAReductor(paper_example())
    assert reductor.interval == (0, 0.5)
    fom = LQOModel.from_lti(penzl_example(), sps.eye(1006))
    with pytest.warns(match=r'interval=.*T to the model') as caught:
        reductor = TLHNOIAReductor(fom)
        reductor.reduce(3)
        reductor.reduce(4)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert reductor.report.interval == (0, np.inf)
    assert reductor.report.stable


def test_homora_on_the_papers_example_is_stable_and_truthful():
    fom = paper_example()
    reductor = HOMORAReductor(fom)
    with pytest.warns(match='did not converge'):
        rom = reductor.reduce(3, accelerate=False)
    report = reductor.report
    assert rom.poles().real.max() < 0
    assert report.stable
    assert not report.converged
    assert report.error == pytest.approx(oracle.own_distance(fom, rom, None), rel=1e-6)
    assert report.error <= oracle.own_distance(fom, LQOBTReductor(fom).reduce(3), None) * (1 + 1e-9)
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.converged = True


def test_without_convergence_the_best_iterate_is_returned():
    fom, seen = reference_model('msd'), []
    reductor = TLHNOIAReductor(fom, 10)
    with pytest.warns(match='did not converge'):
        reductor.reduce(6, maxit=4, callback=seen.append)
    assert reductor.report.iterations == len(reductor.report.history) == len(seen) == 4
    candidates = [*seen, TLBTReductor(fom, 10).reduce(6)]
    assert reductor.report.error == pytest.approx(min(oracle.own_distance(fom, rom, 10) for rom in candidates))


@pytest.mark.parametrize('strategy', ['compressed', 'direct'])
def test_linear_homora_is_a_fixed_point_of_irka(strategy):
    lti = heat(0.1).lti
    rom = HOMORAReductor(LQOModel(lti, None), strategy=strategy).reduce(4, tol=1e-9)
    after = IRKAReductor(lti).reduce(rom.lti, maxit=1)
    assert oracle.same_poles(rom.poles(), after.poles(), 1e-6 * abs(rom.poles()).max())


def not_decaying(kind, n):
    rng = np.random.default_rng(5)
    if kind == 'undamped':
        return oscillators(n // 2, top=6, damping=0)
    diagonal = -np.linspace(0, 30, n) + (kind == 'unstable') * 1.5
    A = sps.diags([diagonal, 0.01 * np.ones(n - 1)], [0, 1])
    return LQOModel.from_matrices(A, rng.standard_normal(n), rng.standard_normal(n), sps.eye(n) / n)


@pytest.mark.parametrize('strategy', [pytest.param(name, marks=[pytest.mark.slow] * (name != 'dense'))
                                      for name in STRATEGIES])
@pytest.mark.parametrize('kind', ['undamped', *(pytest.param(kind, marks=pytest.mark.slow)
                                                for kind in ('unstable', 'integrating'))])
def test_models_that_do_not_decay(kind, strategy):
    fom = not_decaying(kind, 60)
    assert fom.h2_norm(interval=2, strategy=strategy) == pytest.approx(oracle.norm(fom, (0, 2)), rel=1e-9)
    for cls in (TLBTReductor, TLHNOIAReductor, TLH2OptimalReductor):
        reductor = cls(fom, 2, strategy=strategy)
        error = oracle.error(fom, reductor.reduce(8), (0, 2))
        assert reductor.report.error == pytest.approx(error, rel=1e-2)
        assert error < 1e-2
    for work in (lambda: fom.h2_norm(strategy=strategy), lambda: HOMORAReductor(fom, strategy=strategy).reduce(3),
                 lambda: LQOBTReductor(fom, strategy=strategy).reduce(3)):
        with pytest.raises(ValueError, match='not asymptotically stable.*finite interval'):
            work()


@pytest.mark.parametrize('kind', ['undamped', 'unstable', 'integrating'])
def test_large_models_that_do_not_decay_are_refused_on_all_time(kind):
    with pytest.raises(ValueError, match='not asymptotically stable'):
        HOMORAReductor(not_decaying(kind, 6000)).reduce(3)


@pytest.mark.parametrize('strategy', STRATEGIES)
def test_a_model_that_really_grows_fast_keeps_its_pole(strategy):
    fom = LQOModel.from_matrices(np.diag([12.0, -1, -3, -9, -20]), [1e-4, 1, 1, 1, 1], np.ones(5), np.eye(5))
    reductor = TLHNOIAReductor(fom, 1, strategy=strategy)
    rom = reductor.reduce(3)
    assert rom.poles().real.max() == pytest.approx(12, rel=1e-3)
    assert reductor.report.error == pytest.approx(oracle.error(fom, rom, (0, 1)), rel=1e-2)


def test_a_useless_initial_model_does_no_harm():
    guess = LQOModel.from_matrices(-np.eye(3), np.zeros(3), np.zeros(3), np.zeros((3, 3)))
    reductor = TLHNOIAReductor(paper_example())
    reductor.reduce(guess)
    assert reductor.report.error == pytest.approx(8.2512e-4, rel=1e-4)


def test_moving_the_origin_of_a_late_interval():
    fom = reference_model('msd')
    reductor = TLHNOIAReductor(fom, (5, 15))
    rom = reductor.reduce(10)
    assert oracle.error(fom, rom, (5, 15)) == pytest.approx(reductor.report.error, rel=1e-3)
    assert reductor.report.error == pytest.approx(1.3e-2, rel=0.05)


@pytest.mark.parametrize('strategy', STRATEGIES)
def test_a_late_interval_on_which_little_is_left(strategy):
    fom = heat(0.2)
    reductor = TLHNOIAReductor(fom, (3, 4), strategy=strategy)
    rom = reductor.reduce(1)
    assert fom.h2_norm(interval=(12, 13), strategy=strategy) / oracle.norm(fom, (12, 13)) == pytest.approx(1, rel=1e-8)
    assert reductor.report.error == pytest.approx(oracle.error(fom, rom, (3, 4)), rel=1e-2, abs=1e-11)


def test_an_origin_that_cannot_be_moved_back_gives_a_warning_and_the_true_error():
    fom = oscillators(20, top=6, damping=0)
    reductor = TLHNOIAReductor(fom, (2000, 2001))
    with pytest.warns(UserWarning) as caught:
        rom = reductor.reduce(5)
    assert any('time origin' in str(warning.message) for warning in caught)
    assert reductor.report.error == pytest.approx(oracle.own_distance(fom, rom, (2000, 2001)), rel=1e-2)


@pytest.mark.parametrize('strategy', ['dense', pytest.param('direct', marks=pytest.mark.slow)])
@pytest.mark.parametrize('r', [1, 3, 5])
def test_acceleration_finds_the_fixed_point_that_the_plain_iteration_circles(r, strategy):
    fom = paper_example()
    reductor = HOMORAReductor(fom, strategy=strategy)
    with pytest.warns(match='did not converge'):
        plain = reductor.reduce(r, accelerate=False)
    rom = reductor.reduce(r)
    assert oracle.own_distance(fom, rom, None) < oracle.own_distance(fom, plain, None)
    assert oracle.same_poles(reductor.reduce(rom, tol=1, accelerate=False).poles(), rom.poles(), 1e-3)


@pytest.mark.filterwarnings('ignore:.*did not converge')
@pytest.mark.parametrize(('name', 't2'), [('msd', 10), *(pytest.param(*case, marks=pytest.mark.slow) for case in (
    ('msd', np.inf), ('heat', 0.1), ('beam', 20), ('iss', 10), ('advection', np.inf)))])
def test_acceleration_converges_soon_and_loses_nothing(name, t2):
    reductor, steps = TLHNOIAReductor(reference_model(name), t2), []
    for r in range(1, 17):
        reductor.reduce(r, accelerate=False)
        plain = reductor.report
        reductor.reduce(r)
        assert reductor.report.converged
        assert reductor.report.error <= 1.02 * plain.error
        steps.append(reductor.report.iterations)
    assert np.mean(steps) <= 30
