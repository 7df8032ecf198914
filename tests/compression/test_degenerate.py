"""Singular shifts, interrupted bases, and structures that are not the usual ones."""

import engineering
import numpy as np
import oracle
import pytest
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel
from pymor.operators.constructions import LowRankOperator

from pymor_lqo import LQOModel, TLBTReductor, energy_model, examples
from pymor_lqo.compression._shifts import FIRST_SHIFT, RealShifts


def test_a_shift_that_hits_a_pole():
    poles = np.r_[FIRST_SHIFT, -np.geomspace(1, 1e3, 59)]
    fom = LQOModel.from_matrices(sps.diags(poles), np.ones(60), np.ones(60), None)
    exact = np.sqrt(oracle.exponential_integral(poles, poles, 1).sum())
    assert fom.h2_norm(interval=1, strategy='compressed') == pytest.approx(exact, rel=1e-8)


def test_an_interrupt_of_one_reductor_does_not_harm_another_of_the_same_model(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    fom = LQOModel.from_matrices(**engineering.penalty_rod())
    monkeypatch.setattr('pymor_lqo.gramians._acceptance._CHEAP_BASIS_ENTRIES', 0)  # Each order needs more vectors.
    monkeypatch.setattr('pymor_lqo.gramians._acceptance.DENSE_FALLBACK', 0)
    first, second = (TLBTReductor(fom, 0.1, strategy='compressed') for _ in range(2))
    first.reduce(1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RealShifts, 'update', interrupt)
        second.reduce(12)
    rom = first.reduce(12)
    assert first.report.error == pytest.approx(oracle.own_distance(LQOModel(fom.lti, fom.M), rom, 0.1), rel=0.01)


def test_a_large_integrator_has_no_steady_state():
    A = sps.diags(-np.arange(50.0))
    fom = LQOModel.from_matrices(A, np.ones(50), np.ones(50), None)
    with pytest.raises(ValueError, match='no steady state'):
        TLBTReductor(fom, 1, strategy='compressed', steady_state=True).reduce(3)


@pytest.mark.parametrize('strategy', ['dense', 'compressed'])
def test_an_output_of_low_rank_on_a_structure(strategy):
    chain = examples.mass_spring_damper_example(20)
    w = np.random.default_rng(0).standard_normal((40, 2))
    factor = chain.solution_space.from_numpy(w)
    fom = chain.with_(M=LowRankOperator(factor, np.eye(2), factor))
    assert fom.h2_norm(interval=10, strategy=strategy) == pytest.approx(oracle.norm(chain.with_(M=w @ w.T), (0, 10)))


@pytest.mark.parametrize('strategy', ['dense', 'compressed'])
def test_a_structure_that_buckles(strategy):
    K = sps.diags([-1.0, np.r_[-0.5, np.full(19, 2.0)], -1.0], [-1, 0, 1], (20, 20), 'csc')
    b = np.eye(20, 1)
    fom = energy_model(SecondOrderModel.from_matrices(sps.eye(20, format='csc'), 0.1 * sps.eye(20), K, b, b.T))
    assert fom.h2_norm(interval=3, strategy=strategy) == pytest.approx(oracle.norm(fom, (0, 3)))
