"""The choice of strategy, users' solvers, other backends, and progress."""

import io
import logging
import tracemalloc

import numpy as np
import oracle
import pytest
import scipy.sparse as sps
from backends import CountingLyapunov, CountingSolver, CountingSylvester, opaque
from pymor.core.exceptions import AccuracyError
from pymor.core.logger import log_levels
from pymor.models.iosys import SecondOrderModel
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from zoo import data_file, heat, oscillators, random_model

from pymor_lqo import (
    HOMORAReductor,
    LQOBTReductor,
    LQOModel,
    TLBTReductor,
    TLH2OptimalReductor,
    TLHNOIAReductor,
    energy_model,
    examples,
)
from pymor_lqo.core import _runtime
from pymor_lqo.linalg.full._factorization import Factorization


@pytest.mark.slow
@pytest.mark.parametrize('t2', [10, np.inf])
def test_a_large_lightly_damped_model(t2):
    fom = oscillators(10_000)
    reductor = TLHNOIAReductor(fom, t2) if t2 == 10 else HOMORAReductor(fom)
    tracemalloc.start()
    rom = reductor.reduce(10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5e9
    assert reductor.report.converged
    assert reductor.report.strategy == ('direct' if t2 == 10 else 'compressed')
    assert reductor.report.error == pytest.approx(oracle.oscillator_error(fom, rom, t2), rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize('strategy', ['auto', 'direct'])
def test_the_norm_on_which_adi_stops_short(strategy):
    fom = LQOModel.from_mat_file(data_file('iss12a.mat'), M=[None] * 3)
    assert fom.h2_norm(strategy=strategy) == pytest.approx(4.2443e-3, abs=5e-8)


@pytest.mark.parametrize('skew', [0, 1e-9], ids=['symmetric', 'nonsymmetric'])
@pytest.mark.parametrize(('pole', 'weight'), [(20, 1e-8), (25, 1e-10)])
def test_a_weakly_excited_mode_that_grows_is_not_taken_for_spurious(pole, weight, skew):
    poles, b = np.r_[pole, -np.linspace(1, 1e4, 2999)], np.r_[weight, np.ones(2999)]
    fom = LQOModel.from_matrices(sps.diags([poles, np.r_[0, np.full(2998, skew)]], [0, 1]), b, np.ones(3000), None)
    with pytest.raises(ValueError, match='not asymptotically stable'):
        fom.h2_norm()
    reductor = TLBTReductor(fom, 1)
    rom = reductor.reduce(4)
    nodes, weights = oracle.rule(0, 1, graded=12)
    exact = np.sqrt(weights) * (np.exp(np.outer(nodes, poles)) @ b)
    error = np.linalg.norm(exact - oracle.kernels(rom, (0, 1), graded=12)[:len(nodes)]) / np.linalg.norm(exact)
    assert reductor.report.error == pytest.approx(error, rel=1e-2)


@pytest.mark.slow
def test_adi_gets_through_a_dense_band_of_modes():
    omega = np.geomspace(1, 50, 2000)
    A = sps.block_diag([[[-0.02 * w, w], [-w, -0.02 * w]] for w in omega])
    fom = LQOModel.from_matrices(A, np.tile([1, 0], 2000), np.tile([1, 0], 2000), None)
    poles = np.r_[omega * (-0.02 + 1j), omega * (-0.02 - 1j)]
    square = sum(oracle.exponential_integral(part, poles, np.inf).sum() for part in np.split(poles, 20)).real / 4
    assert fom.h2_norm(strategy='direct') == pytest.approx(np.sqrt(square), rel=1e-8)


def test_auto_reports_its_choice():
    for fom, t2, expected in ((random_model(0), 1, 'dense'), (heat(), 0.1, 'compressed')):
        reductor = TLBTReductor(fom, t2)
        reductor.reduce(4)
        assert reductor.report.strategy == expected
    assert reductor.report.compression_error < 1e-2 * reductor.report.error
    assert 4 < reductor.report.compressed_order < 100


def test_a_second_reduction_solves_nothing_and_factorizations_are_reused(monkeypatch):
    factorized, original = [], Factorization.__init__
    monkeypatch.setattr(Factorization, '__init__', lambda *given: factorized.append(1) or original(*given))
    TLHNOIAReductor(heat(0.02), 0.1).reduce(10)
    assert len(factorized) <= 4
    solver = CountingSolver()
    reductor = TLHNOIAReductor(heat(0.02).with_(shifted_system_solver=solver), 0.1)
    reductor.reduce(10)
    calls = len(solver.calls)
    reductor.reduce(6)
    assert 0 < calls == len(solver.calls)
    reductor.reduce(18)
    assert len(solver.calls) > calls


@pytest.mark.slow
@pytest.mark.parametrize('strategy', ['auto', 'direct'])
@pytest.mark.parametrize('t2', [0.1, np.inf])
@pytest.mark.parametrize('kind', ['shifted', 'lyapunov_lr', 'sylvester'])
def test_the_users_solvers_are_called(kind, t2, strategy):
    fom = heat(0.15)
    solver = {'shifted': CountingSolver, 'lyapunov_lr': CountingLyapunov, 'sylvester': CountingSylvester}[kind]()
    options = ({'shifted_system_solver': solver} if kind == 'shifted'
               else {'matrix_equation_solvers': MatrixEquationSolvers(**{kind: solver})})
    reductor = TLHNOIAReductor(fom.with_(**options), t2, strategy=strategy)
    rom = reductor.reduce(4)
    assert solver.calls
    assert reductor.report.strategy == ('compressed' if (kind, strategy) == ('shifted', 'auto') else 'direct')
    assert oracle.own_distance(TLHNOIAReductor(fom, t2).reduce(4), rom, t2) < 1e-5


def test_a_lyapunov_solver_that_stops_short_is_caught():
    fom = oscillators(100).with_(matrix_equation_solvers=MatrixEquationSolvers(lyapunov_lr=ADILyapunovSolver(
        adi_maxiter=4)))
    for work in (fom.h2_norm, lambda: LQOBTReductor(fom).reduce(4), lambda: fom.gramian('c_lr')):
        with pytest.raises(AccuracyError, match='ADILyapunovSolver stopped at a relative residual'):
            work()


@pytest.mark.slow
@pytest.mark.parametrize(('cls', 't2', 'strategy'), [
    (TLHNOIAReductor, 0.1, 'auto'), (TLBTReductor, np.inf, 'auto'), (TLH2OptimalReductor, 0.1, 'auto'),
    (TLHNOIAReductor, 0.1, 'direct'), (TLHNOIAReductor, np.inf, 'direct')])
def test_vectors_that_never_become_arrays(cls, t2, strategy):
    twin = heat(0.12)
    fom = opaque(twin)
    with pytest.raises(NotImplementedError):
        fom.solution_space.zeros().to_numpy()
    reductor = cls(fom, t2, strategy=strategy)
    rom = reductor.reduce(5)
    assert oracle.own_distance(cls(twin, t2).reduce(5), rom, t2) < 1e-6
    assert oracle.own_distance(fom, rom, t2) == pytest.approx(reductor.report.error, rel=1e-3)
    assert fom.E.apply2(reductor.W, reductor.V) == pytest.approx(np.eye(5), abs=1e-7)
    assert (fom - rom).output(input=1.0) == pytest.approx(twin.output(input=1.0) - rom.output(input=1.0), 1e-12, 1e-10)


@pytest.mark.parametrize('make', [lambda model: model, opaque], ids=['numpy', 'opaque'])
@pytest.mark.parametrize('E', [np.eye(30)[::-1], np.diag([1.0, -1] * 15), np.eye(30) + 0.4 * np.eye(30, k=1),
                               np.eye(30) + 1.5 * np.eye(30)[::-1]],
                         ids=['permutation', 'signs', 'nonsymmetric', 'indefinite'])
def test_compression_with_an_e_that_is_no_inner_product(E, make):
    A, B, C, M, *_ = random_model(1, n=30, with_E=False).to_matrices()
    fom = make(LQOModel.from_matrices(E @ A, E @ B, C, M, E=E))
    expected = oracle.norm(LQOModel.from_matrices(A, B, C, M), (0, 1))
    for strategy in ('compressed', 'direct'):
        assert fom.h2_norm(interval=1, strategy=strategy) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize('t2', [0.02, np.inf])
def test_a_stiff_structure_in_si_units_compresses(t2):
    n, ones = 1500, np.ones(1500)
    K = 2e11 * 1e-4 * n / 10 * sps.diags([-ones[1:], np.r_[2 * ones[1:], 1], -ones[1:]], [-1, 0, 1])
    M = 7800 * 1e-4 * 10 / n / 6 * sps.diags([ones[1:], np.r_[4 * ones[1:], 2], ones[1:]], [-1, 0, 1])
    force = np.eye(n, 1, 1 - n)
    fom = energy_model(SecondOrderModel.from_matrices(M, 20 * M + 2e-5 * K, K, force, force.T))
    reductor = TLBTReductor(fom, t2)
    rom = reductor.reduce(16)
    assert reductor.report.strategy == 'compressed'
    assert reductor.report.compressed_order < 200
    direct = (fom - rom).h2_norm(interval=t2, strategy='direct') / fom.h2_norm(interval=t2, strategy='direct')
    assert reductor.report.error == pytest.approx(direct, rel=1e-2)


@pytest.mark.parametrize('interval', [(0, 0.1), (0.05, 0.2), (0, np.inf), (0.1, np.inf)])
def test_low_rank_gramians_at_full_order(interval):
    fom = heat(0.2)
    for typ in ('c_dense', 'o_dense'):
        exact = fom.gramian(typ, interval=interval)
        assert fom.gramian(typ, interval=interval, strategy='direct') == pytest.approx(exact, abs=1e-8 * exact.max())


def test_the_limits_on_bases_and_factors(monkeypatch):
    fom = oscillators(300)
    monkeypatch.setattr('pymor_lqo.compression._compression.BASIS_VECTORS', 20)
    with pytest.raises(AccuracyError, match='does not compress on .*shorter interval'):
        TLH2OptimalReductor(fom, 10, strategy='compressed').reduce(10)
    monkeypatch.setattr('pymor_lqo.gramians.direct._trajectory.FACTOR_ENTRIES', 600 * 50)
    with pytest.raises(AccuracyError, match='would pass the limit'):
        fom.h2_norm(interval=10, strategy='direct')


def test_dense_is_refused_for_a_large_model():
    fom = examples.mass_spring_damper_example(50_000)
    for work in (lambda: TLBTReductor(fom, strategy='dense').reduce(3), fom.poles, lambda: fom.gramian('c_dense'),
                 lambda: fom.to_matrices('dense')):
        with pytest.raises(ValueError, match='limit'):
            work()


@pytest.mark.parametrize(('level', 'least', 'most'), [('INFO', 2, 8), ('WARNING', 0, 0)])
def test_a_log_line_per_stage_at_pymors_level(level, least, most, monkeypatch, capsys):
    fom, lines = heat(), io.StringIO()
    monkeypatch.setattr(_runtime.logger, 'handlers', [logging.StreamHandler(lines)])
    monkeypatch.setattr(_runtime, '_BAR_DELAY', 0)
    with log_levels({'pymor': level}):
        TLHNOIAReductor(fom, 0.1).reduce(4)
    assert least <= len(lines.getvalue().splitlines()) <= most
    assert capsys.readouterr().err == ''  # no bar without a terminal


def test_the_bar_shows_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr('sys.stderr', terminal := Terminal())
    monkeypatch.setattr(_runtime.logger, 'handlers', [logging.NullHandler()])
    monkeypatch.setattr(_runtime, '_BAR_DELAY', 0)
    with log_levels({'pymor': 'INFO'}):
        TLHNOIAReductor(examples.paper_example()).reduce(3)
    assert 'Iteration' in terminal.getvalue()


@pytest.mark.slow
def test_an_iteration_that_falls_back_to_direct_asks_for_no_accurate_compression(monkeypatch):
    monkeypatch.setattr('pymor_lqo.gramians.direct._direct.Direct.with_small', None)
    reductor = TLHNOIAReductor(oscillators(10_000), 10)
    reductor.reduce(10)
    assert (reductor.report.strategy, reductor.report.error) == ('direct', pytest.approx(1.122e-2, rel=1e-3))
