"""Waves, sweeps and many inputs on the compression that all questions about a model share."""

import gc
import weakref

import engineering
import numpy as np
import oracle
import pytest
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from backends import opaque
from pymor.core.exceptions import AccuracyError
from pymor.models.iosys import SecondOrderModel
from pymor.parameters.base import Mu
from zoo import heat, oscillators

from pymor_lqo import LQOModel, TLBTReductor, Weights
from pymor_lqo.core import _runtime
from pymor_lqo.linalg.full._factorization import Factorization
from pymor_lqo.systems._needs import Needs


@pytest.fixture
def counts(monkeypatch):
    """The factorizations, and the solves."""
    calls = {'__init__': 0, 'solve': 0}

    def count(name, original):
        def counted(*given, **options):
            calls[name] += 1
            return original(*given, **options)
        monkeypatch.setattr(Factorization, name, counted)

    for name in calls:
        count(name, getattr(Factorization, name))
    return calls


def solved(parts, w, amplitude):
    """The three fields of one output, by SciPy."""
    X = np.column_stack([spsla.spsolve((1j * x * parts['E'] - parts['A']).tocsc(), parts['B'] @ amplitude) for x in w])
    images = parts['M'] @ X / 2
    first = 0 * w if parts['C'] is None else (parts['C'] @ X).ravel()
    return (X.conj() * images).sum(axis=0).real, first, (X * images).sum(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(('make', 'velocity', 'peak'), [(engineering.room, False, 1.109e-3),
                                                        (engineering.plate, True, 9.12e-6)])
def test_a_burst_takes_few_factorizations(make, velocity, peak, counts):
    fom = LQOModel.from_matrices(**engineering.with_mean_square(*make(), velocity))
    y = fom.simulate(np.linspace(0, 0.06, 2001), engineering.burst(300))
    assert y.max() == pytest.approx(peak, rel=5e-4)
    assert counts['__init__'] <= 8


@pytest.mark.parametrize('backend', [lambda model: model, pytest.param(opaque, marks=pytest.mark.slow)])
def test_a_burst_against_time_stepping(backend):
    fom = LQOModel.from_matrices(**engineering.with_mean_square(*engineering.room((6, 5, 4))))
    times, u = np.linspace(0, 0.03, 721), engineering.burst(300)
    exact = oracle.marched(fom, times, u)
    assert backend(fom).simulate(times, u) == pytest.approx(exact, abs=1e-6 * exact.max())


@pytest.mark.slow
def test_a_sweep_of_the_plate(counts):
    parts, w = engineering.with_mean_square(*engineering.plate(), True), 2 * np.pi * np.linspace(20, 500, 1000)
    response = LQOModel.from_matrices(**parts).harmonic_resp(w, 2j)
    assert counts['__init__'] <= 8
    for found, exact in zip(response, solved(parts, w[::999], [2j]), strict=True):
        assert found[0, ::999] == pytest.approx(exact, rel=1e-6, abs=0)


@pytest.mark.parametrize('backend', [lambda model: model, opaque], ids=['numpy', 'opaque'])
def test_an_output_that_is_tiny_at_some_frequencies_gets_solves_there(backend):
    parts = engineering.penalty_rod(300, 1e3) | {'B': np.eye(300, 1, -20), 'C': np.eye(1, 300, 280)}
    w = np.r_[0, np.geomspace(0.1, 3e4, 40)]
    response = backend(LQOModel.from_matrices(**parts)).harmonic_resp(w, 1)
    assert abs(response.first[0, -1]) < 1e-40
    for found, exact in zip(response, solved(parts, w[1:], [1]), strict=True):
        assert found[0, 1:] == pytest.approx(exact, rel=1e-6, abs=0)


def test_questions_share_the_work_and_a_model_frees_it(counts):
    fom, u = LQOModel.from_matrices(**engineering.module((12, 8, 6), chips=(3, 2)), T=10), engineering.pulses(6)
    weights = Weights.for_input(fom, u)
    before = dict(counts)
    y = fom.simulate(np.linspace(0, 10, 2001), u)
    assert abs(y).max(axis=1) == pytest.approx(weights.output_size, rel=1e-9)
    assert counts['__init__'] == before['__init__']
    TLBTReductor(fom, weights=weights).reduce(max_error=1e-2)
    assert counts['__init__'] <= before['__init__'] + 1
    gc.collect()
    gc.disable()
    try:
        pencil = weakref.ref(fom._workspaces.at(Mu()).prepared(Needs(0.1)).pencil)
        del fom
        assert pencil() is None
    finally:
        gc.enable()


@pytest.mark.parametrize('frees', [False, True])
def test_a_reduction_takes_the_factorizations_of_a_simulation_until_they_are_freed(counts, frees):
    fom = LQOModel.from_matrices(**engineering.with_mean_square(*engineering.room((8, 6, 5))))
    u = engineering.burst(300)
    fom.simulate(np.linspace(0, 0.06, 1025), u)
    if frees:
        fom.free_memory()
    before = counts['__init__']
    TLBTReductor(fom, 0.06, inputs=[u]).reduce(max_error=1e-2)
    assert (counts['__init__'] > before) == frees


def test_an_earlier_question_does_not_change_an_answer():
    times, fom = np.linspace(0, 0.1, 50), heat()
    fresh = heat().simulate(times, 1)
    TLBTReductor(fom, 0.1).reduce(20)
    fom.harmonic_resp(np.linspace(1, 10, 20), 1)
    assert fom.simulate(times, 1) == pytest.approx(fresh, abs=1e-7 * fresh.max())


@pytest.mark.slow
def test_many_factorizations_get_a_warning_with_the_remedy(monkeypatch):
    monkeypatch.setattr(_runtime, '_COSTLY_ENTRIES', 0)
    with pytest.warns(match='150 factorizations .* inputs='):
        TLBTReductor(oscillators(150), 10, strategy='direct').reduce(4)


@pytest.mark.slow
def test_an_impulse_in_a_room_is_refused_with_the_remedy():
    fom = LQOModel.from_matrices(**engineering.with_mean_square(*engineering.room()))
    with pytest.warns(match='factorizations'), pytest.raises(AccuracyError, match='inputs=.* band'):
        TLBTReductor(fom, 0.06).reduce(60)


def test_thousands_of_inputs_are_refused_at_once():
    n = 3200
    A = sps.diags([1, -2, 1], [-1, 0, 1], (n, n))
    with pytest.raises(ValueError, match='more than 1,500 independent inputs'):
        TLBTReductor(LQOModel.from_matrices(A, sps.eye(n, 1700), np.ones(n), sps.eye(n)), 1).reduce(3)


def test_a_sweep_through_a_sharp_resonance_of_a_stiff_model():
    """A shaft in torsion, held by a multiplier, with a coupling whose hub has no mass. Projections round alike."""
    n, w, inertia = 600, np.linspace(10, 1500, 300), np.pi * 0.3**4 / 32
    springs, masses = np.full(n, 81e9 * inertia / 0.04), np.r_[np.full(n + 1, 7850 * inertia * 0.04), 0]
    springs[100:102], masses[[101, 300, n]] = 4e6, [0, 120, 900]
    stretch, b = sps.diags([-1.0, 1.0], [0, 1], (n, n + 2)), np.eye(n + 2)[:, [n]]
    K, M = (stretch.T @ sps.diags(springs) @ stretch).tocsc(), sps.diags(masses).tocsc()
    D, held = 0.3 * M + sps.diags(4000 * b[:, 0]), K + sps.csc_array(([1.0, 1.0], ([0, n + 1], [n + 1, 0])))
    states = [np.r_[0, spsla.spsolve((K + 1j * x * D - x**2 * M).tocsc()[1:-1, 1:-1], b[1:-1, 0] + 0j), 0] for x in w]
    expected = [(springs @ abs(stretch @ q) ** 2 + x**2 * masses @ abs(q) ** 2) / 4
                for x, q in zip(w, states, strict=True)]
    fom = LQOModel.from_lti(SecondOrderModel.from_matrices(M, D, held, b, 0 * b.T), M=sps.block_diag([K, M]) / 2)
    assert fom.harmonic_resp(w, 1).mean[0] == pytest.approx(expected, rel=1e-6, abs=0)
