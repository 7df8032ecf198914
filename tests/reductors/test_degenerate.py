"""Iterations that break down, targets that cannot be met, and unusual bases and parameters."""

import warnings

import backends
import numpy as np
import oracle
import pytest
import scipy.sparse as sps
import zoo
from pymor.core.exceptions import AccuracyError
from pymor.models.iosys import LTIModel, PHLTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

from pymor_lqo import (
    FLHNOIAReductor,
    HOMORAReductor,
    LQOModel,
    LQOPGReductor,
    TLBTReductor,
    TLH2OptimalReductor,
    TLHNOIAReductor,
    TLParametricReductor,
    Weights,
    examples,
)
from pymor_lqo.gramians._basis_coordinates import BasisCoordinates
from pymor_lqo.gramians._interface import Gramians
from pymor_lqo.reductors import _gauss_newton, _optimization

K = ProjectionParameterFunctional('k')


def operators(*matrices):
    return [NumpyMatrixOperator(X) for X in matrices]


def parametric_error(fom, rom, k, interval):
    full, reduced = (LQOModel.from_matrices(*model.to_matrices(mu=k)) for model in (fom, rom))
    return oracle.own_distance(full, reduced, interval)


def overflowing_once(function):
    """At its second call."""
    def wrapped(*arguments):
        wrapped.calls += 1
        if wrapped.calls == 2:
            raise OverflowError
        return function(*arguments)

    wrapped.calls = 0
    return wrapped


def test_a_start_that_is_undamped_in_the_band():
    fom = zoo.oscillators(6, top=6, damping=0.05)
    start = LQOModel.from_matrices([[0, 2.5], [-2.5, 0]], [0, 1], [1, 0], np.eye(2))
    with pytest.warns(UserWarning, match='began again from balanced truncation'):
        rom = FLHNOIAReductor(fom, (0.5, 3)).reduce(start)
    assert oracle.same_poles(rom.poles(), FLHNOIAReductor(fom, (0.5, 3)).reduce(2).poles(), 1e-9)


def test_a_projection_that_has_no_norm():
    fom = LQOModel.from_matrices([[-1, 4000], [0, -1]], [1, 1], [1, 1], None, T=1)
    reductor = LQOPGReductor(fom, [1, 1], [1, 1], interval=1, weights=Weights.for_input(fom, 1.0))
    with pytest.warns(UserWarning, match='no better than the zero model'):
        assert reductor.reduce().poles() == pytest.approx(1999)
    assert reductor.report.error == np.inf


def test_a_fixed_point_that_is_unstable():
    fom = LQOModel.from_matrices(np.diag([-1.0, -2]), [1, 1], [-2, 3], None)  # with a zero at s = 1
    with pytest.warns(UserWarning, match='began again from balanced truncation'):
        rom = HOMORAReductor(fom).reduce(LQOModel.from_matrices(1, 1, 1, None))
    assert rom.poles().real < 0


@pytest.mark.parametrize(('reductor', 'owner', 'name'), [
    (TLHNOIAReductor, BasisCoordinates, 'point'), (TLHNOIAReductor, Gramians, 'merit'),
    (TLH2OptimalReductor, _gauss_newton, 'fit'), (TLH2OptimalReductor, _optimization, 'fit')])
def test_one_iterate_that_overflows_does_no_harm(reductor, owner, name, monkeypatch):
    fom = examples.paper_example()
    expected = oracle.error(fom, reductor(fom).reduce(2), (0, 0.5))
    monkeypatch.setattr(owner, name, overflowing_once(getattr(owner, name)))
    assert oracle.error(fom, reductor(fom).reduce(2), (0, 0.5)) == pytest.approx(expected, rel=1e-3)
    assert getattr(owner, name).calls >= 2


def test_bases_on_another_backend():
    fom = zoo.random_model(0)
    opaque, V = backends.opaque(fom), np.linalg.qr(np.random.default_rng(0).standard_normal((8, 3)))[0]
    basis = opaque.solution_space.make_array(list(V.T))
    rom = LQOPGReductor(opaque, basis, basis).reduce()
    assert oracle.error(LQOPGReductor(fom, V, V).reduce(), rom, (0, 1)) < 1e-12
    with pytest.raises(ValueError, match='must lie in fom.solution_space'):
        LQOPGReductor(fom, basis, basis)


def test_a_port_hamiltonian_model_whose_energy_has_a_parameter():
    J, R, G, varying = operators(np.eye(30, k=1) - np.eye(30, k=-1), np.eye(30), np.eye(30, 1),
                                 np.diag(np.arange(30) % 2.0))
    fom = LQOModel(PHLTIModel(J, R, G, Q=R + K * varying), (R + K * varying) * 0.5)
    rom = TLParametricReductor(fom, fom.parameters.space(0.5, 3), 2).reduce(max_error=1e-4)
    assert rom.order < 20
    assert parametric_error(fom, rom, 1.234, 2) < 1e-4


def test_a_feedthrough_that_vanishes_at_one_end_of_the_range():
    n = 20
    A = sps.block_diag([sps.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)), [[-1.0]]], 'csc')
    A, heating, passing, C, E = operators(A, np.eye(n + 1, 1), np.eye(n + 1, 1, -n), np.ones((1, n + 1)),
                                          sps.diags(np.r_[np.ones(n), 0], format='csc'))
    fom = LQOModel(LTIModel(A, heating + K * passing, C, E=E), sps.eye(n + 1))
    rom, t = TLParametricReductor(fom, [0, 1, 2], 5).reduce(max_error=1e-5), np.linspace(0, 5, 20)
    for k in (0, 1.5):
        assert rom.simulate(t, np.cos, mu=k) == pytest.approx(fom.simulate(t, np.cos, mu=k), rel=1e-3)


def test_one_sample_that_needs_many_vectors():
    A, B, C, (M,), *_ = zoo.oscillators(20, top=20).to_matrices()
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 40)))[0] * np.sqrt(M.diagonal())
    A, B, C = operators(mixing @ A @ np.linalg.inv(mixing), mixing @ B, C @ np.linalg.inv(mixing))
    fom = LQOModel(LTIModel(K * A, B, C), np.eye(40))
    rom = TLParametricReductor(fom, [1], 4).reduce(max_error=1e-4)
    assert rom.order > 22
    assert parametric_error(fom, rom, 1, 4) < 1e-4


def test_a_parametric_model_that_is_of_no_use_says_so():
    A, coupling, B, C = operators(-np.eye(2), np.eye(2, k=1), np.ones((2, 1)), np.ones((1, 2)))
    reductor = TLParametricReductor(LQOModel(LTIModel(A + K * coupling, B, C)), [1, 1e5], 1)
    with pytest.warns(UserWarning, match='no better than the zero model'):
        reductor.reduce(1)
    assert reductor.report.error >= 1


def test_states_of_very_unlike_size_on_another_backend():
    units = np.geomspace(1e-12, 1e12, 8)
    fom = LQOModel.from_matrices(np.diag(-np.arange(1.0, 9)), units, 1 / units, np.diag(units**-2), E=np.eye(8))
    plain = LQOModel.from_matrices(np.diag(-np.arange(1.0, 9)), np.ones(8), np.ones(8), np.eye(8))
    reductor = TLBTReductor(backends.opaque(fom), 1)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter('always')
        error = oracle.error(plain, reductor.reduce(5), (0, 1))
    is_told = any('rounding limits' in str(warning.message) for warning in seen)
    assert is_told or error == pytest.approx(reductor.report.error, rel=0.01)
    assert abs(error - reductor.report.error) <= 10 * reductor.report.uncertainty + 1e-9


def test_a_search_that_does_not_come_to_rest_says_so(monkeypatch):
    monkeypatch.setattr('pymor_lqo.reductors._parametric._MOST_BATCHES', 1)
    fom = examples.damped_beam_example(4)
    reductor = TLParametricReductor(fom, fom.parameters.space(10, 1e4))
    with pytest.warns(UserWarning, match='kept bringing larger errors'):
        rom = reductor.reduce(4)
    assert not reductor.report.converged
    worst = reductor.report.worst_mu
    assert parametric_error(fom, rom, worst, fom.T) == pytest.approx(reductor.report.error, rel=1e-3)
    monkeypatch.setattr('pymor_lqo.reductors._parametric._MOST_BATCHES', 2)  # The second passes, and gets no warning.
    reductor.reduce(4)
    assert reductor.report.converged


def test_masses_that_vanish_at_an_end_of_the_range():
    odd = np.arange(12) % 2.0
    A, B, C, constant, varying = operators(np.diag(-np.arange(1.0, 13)), np.ones((12, 1)), np.ones((1, 12)),
                                           np.diag(1 - odd), np.diag(odd))
    fom = LQOModel(LTIModel(A, B, C, E=constant + K * varying), *operators(np.diag(np.arange(12) < 11).astype(float)))
    with pytest.raises(AccuracyError, match=r'leaves inf at .*\[0\.0\].*split the range'):
        TLParametricReductor(fom, fom.parameters.space(0, 1), 1).reduce(max_error=1e-3)
