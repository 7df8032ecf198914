"""Singular Sylvester equations, solvers that fail, and responses that are zero or overflow."""

import backends
import numpy as np
import oracle
import pytest
import scipy.sparse as sps
import zoo
from pymor.core.exceptions import AccuracyError
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR

from pymor_lqo import FLBTReductor, LQOModel, TLBTReductor, TLHNOIAReductor, Weights, examples, h2_inner


def diagonal(poles, **options):
    n = len(poles)
    return LQOModel.from_matrices(sps.diags(np.array(poles, float)), np.ones(n), np.ones(n), sps.eye(n), **options)


def with_lyapunov(model, solver):
    return model.with_(matrix_equation_solvers=MatrixEquationSolvers(lyapunov_lr=solver))


def test_a_reduced_pole_that_mirrors_a_pole_of_the_model():
    fom, start = diagonal(-np.arange(1.0, 21)), diagonal([1, -5])
    error = (fom - start).h2_norm(interval=1, strategy='direct') / fom.h2_norm(interval=1)
    assert error == pytest.approx(oracle.error(fom, start, (0, 1)))
    reductor = TLHNOIAReductor(fom, 1, strategy='direct')
    rom = reductor.reduce(start)
    assert reductor.report.error == pytest.approx(oracle.error(fom, rom, (0, 1)), rel=1e-3)
    assert oracle.same_poles(rom.poles(), TLHNOIAReductor(fom, 1).reduce(start).poles(), 1e-2)
    with pytest.raises(AccuracyError, match='mirrors a pole'):
        h2_inner(with_lyapunov(fom, backends.CountingLyapunov()), start, 1)


@pytest.mark.parametrize('interval', [(0.2, 1), None])
def test_an_inner_product_at_full_order(interval):
    a, b = zoo.random_model(0, 20), zoo.random_model(1, 4)
    found = h2_inner(with_lyapunov(a, backends.CountingLyapunov()), b, interval)
    ends = interval or (0, 60)
    assert found == pytest.approx(oracle.kernels(a, ends, panels=40) @ oracle.kernels(b, ends, panels=40), rel=1e-6)


def test_a_filter_before_a_model_with_constraints_at_full_order():
    fom, weights = examples.stokes_example(5), Weights(bandwidth=20)
    dense, direct = (fom.h2_norm(interval=0.5, weights=weights, strategy=name) for name in ('dense', 'direct'))
    assert direct == pytest.approx(dense, rel=1e-7)


def test_a_lyapunov_solver_that_is_exact_or_fails():
    class Identity(LyapunovSolverLR):
        def _solve(self, equation):
            return equation.B.copy()

    class Failing(LyapunovSolverLR):
        def _solve(self, equation):
            raise RuntimeError('out of licences')

    fom = LQOModel.from_matrices(-sps.eye(4) / 2, np.ones(4), np.ones(4), None)
    assert with_lyapunov(fom, Identity()).h2_norm() == pytest.approx(4)
    with pytest.raises(AccuracyError, match='Failing failed .out of licences'):
        with_lyapunov(fom, Failing()).h2_norm()


def test_a_response_that_has_died_out():
    poles = -np.geomspace(1e3, 1e4, 30)
    fom = LQOModel.from_matrices(sps.diags(poles), np.ones(30), np.ones(30), None)
    exact = np.sqrt(oracle.exponential_integral(poles, poles, 10).sum())
    assert fom.h2_norm(interval=10, strategy='direct') == pytest.approx(exact)
    assert fom.h2_norm(interval=(10, 11), strategy='direct') == 0


def test_no_response_has_the_norm_zero():
    fom = diagonal([-1, -2])
    silent, blind = fom.with_(B=np.zeros(2)), fom.with_(C=None, M=[None])
    assert silent.h2_norm() == h2_inner(fom, silent) == 0
    assert not len(blind.gramian('o_lr', band=(1, 2), strategy='compressed'))
    with pytest.raises(ValueError, match='output of the model is zero'):
        TLBTReductor(blind, 1).reduce(1)


@pytest.mark.parametrize('strategy', ['dense', 'compressed', 'direct'])
def test_a_model_that_overflows_is_named_so(strategy):
    fom, wild = diagonal(-np.arange(1.0, 9)), diagonal([900, -1])
    for model in (wild, fom - wild):
        with pytest.raises(ValueError, match='overflows'):
            model.h2_norm(interval=1, strategy=strategy)


def test_an_initial_state_on_a_band():
    fom = zoo.random_model(0, T=1, initial_data=np.ones(8))
    reductor = FLBTReductor(fom, (0.5, 3))
    rom = reductor.reduce(4)
    full, reduced = (model.with_(B=model.E.apply(model.initial_data.as_range_array()).to_numpy(), initial_data=None)
                     for model in (fom, rom))
    error = (full - reduced).h2_norm(band=(0.5, 3)) / full.h2_norm(band=(0.5, 3))
    assert reductor.report.initial_state_error == pytest.approx(error)


def test_outputs_that_are_far_faster_than_the_load():
    A = sps.block_diag([[[-0.1, w], [-w, -0.1]] for w in (900, 1700, 2500)])
    fom = LQOModel.from_matrices(A, np.tile([0, 1], 3), [1, 0, 1, 0, 0.1, 0], None)
    reductor = TLBTReductor(fom, 1, inputs=[1.0])
    rom, t = reductor.reduce(4), np.linspace(0, 1, 200_001)
    y, reduced = (oracle.modal_outputs(model, t, lambda poles, t: np.expm1(poles * t) / poles) for model in (fom, rom))
    assert reductor.report.error == pytest.approx(abs(y - reduced).max() / abs(y).max(), rel=0.02)


@pytest.mark.parametrize('gain', range(30, 50, 2))
def test_a_model_that_rounding_can_make_unstable(gain):
    """Which of the two it gets depends on the last digits."""
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((10, 10)))[0]
    fom = LQOModel.from_matrices(Q @ (gain * np.eye(10, k=1) - np.eye(10)) @ Q.T, np.ones(10), np.ones(10), None)
    with pytest.raises((UserWarning, ValueError), match='rounding limits the norm|not asymptotically stable'):
        fom.h2_norm()


@pytest.mark.slow
def test_a_perturbed_model_that_overflows_costs_only_the_estimate(monkeypatch):
    def overflowing(system, seed):
        raise OverflowError

    monkeypatch.setattr('pymor_lqo.gramians._dense_gramians.perturbed', overflowing)
    poles = np.r_[-1e-9, -np.linspace(1e3, 2e3, 449)]
    fom = LQOModel.from_matrices(sps.diags(poles), np.ones(450), np.ones(450), None)
    with pytest.warns(match='no digit is certain'):
        norm = fom.h2_norm(strategy='compressed')
    assert norm == pytest.approx(np.sqrt(oracle.exponential_integral(poles, poles, np.inf).sum()), rel=1e-3)
