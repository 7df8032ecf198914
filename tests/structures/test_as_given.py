"""Structures that are projected from M, D and K as they are: large ones, and those of other backends."""

import pickle
import warnings

import backends
import engineering
import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from counting import counted
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator

import pymor_lqo as lqo
from pymor_lqo.structures import _first_order
from pymor_lqo.systems import _structural_system, _workspace

CELLS, TIMES, HERTZ = (16, 2, 2), np.linspace(0, 0.02, 81), np.linspace(20, 1500, 12)


def smooth(t):
    return np.sin(300 * t) ** 3


def made(mass, load, damping, monkeypatch, as_given):
    """The model of a bar, whose size counts as large or not."""
    monkeypatch.setattr(_first_order, 'SMALL_ORDER', 0 if as_given else 10**9)
    monkeypatch.setattr(_workspace, 'DENSE_ORDER', 0)
    M, _, K, _ = engineering.cantilever(CELLS)
    M = engineering.underintegrated_cantilever(CELLS)[0] if mass == 'singular' else M
    tip = K.shape[0] // 3
    s = lqo.Structure(M, K, [(node, axis) for axis in 'xyz' for node in range(1, tip + 1)])
    dampers = {'modal': lambda: s.modal_damping(0.02, 8), 'Rayleigh': lambda: s.rayleigh_damping(0.02, 50, 900),
               'dashpot': lambda: [1e-5 * K, sps.diags(200.0 * (np.arange(3 * tip) == 3 * tip - 7))]}
    outputs = [s.displacement(tip, 'z'), s.acceleration(tip, 'z'), s.velocity(tip, 'z'), s.energy()]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        fom = s.model([s.base('z') if load == 'base' else s.force(tip, 'z')], outputs, dampers[damping]())
    return s, fom, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(('mass', 'load', 'damping'), [
    ('regular', 'base', 'modal'), ('singular', 'base', 'modal'), ('singular', 'force', 'Rayleigh'),
    *(pytest.param(*case, marks=pytest.mark.slow) for case in (
        ('regular', 'force', 'dashpot'), ('singular', 'force', 'modal'), ('regular', 'force', 'modal')))])
def test_it_gives_what_its_first_order_matrices_give(mass, load, damping, monkeypatch):
    (_, flat, expected), (_, fom, told) = (made(mass, load, damping, monkeypatch, given) for given in (False, True))
    assert told == expected
    for ask in (lambda model: model.rms(*engineering.SHAKER, Hz=True)[:, None],
                lambda model: model.harmonic_resp(HERTZ, 1, Hz=True).first[:3],
                lambda model: model.simulate(TIMES, smooth)[:2]):
        found, right = ask(fom), ask(flat)
        assert (np.abs(found - right).max(axis=1) <= 1e-5 * np.abs(right).max(axis=1)).all()
    reductor = lqo.TLBTReductor(fom, TIMES[-1], inputs=[smooth])
    right, reduced = flat.simulate(TIMES, smooth), reductor.reduce(max_error=1e-2).simulate(TIMES, smooth)
    error = (np.abs(right - reduced).max(axis=1) / np.abs(right).max(axis=1)).max()
    assert error == pytest.approx(reductor.report.error, rel=0.2)


def test_a_shaken_bar_needs_no_factors_but_those_of_its_modes(monkeypatch):
    s, fom, _ = made('singular', 'base', 'modal', monkeypatch, True)
    with counted() as work:
        displacements = fom.harmonic_resp(HERTZ[:9] / 4, 1, Hz=True).first[0]
        fom.rms([20, 400], 1, Hz=True)
    assert not work.factorizations and not any('matrix' in vars(op) for op in (fom.C, fom.A.operators[0]))
    D = to_matrix(s.modal_damping(0.02, 8))
    right = [np.linalg.solve(s.K + z * D + z**2 * s.M, -s.M @ (s.dofs[:, 1] == 3))[-1]
             for z in 0.5j * np.pi * HERTZ[:9]]
    assert displacements == pytest.approx(right, rel=1e-6)


def test_a_norm_on_a_band_needs_no_factors_but_those_of_the_modes(monkeypatch):
    s, fom, _ = made('singular', 'base', 'modal', monkeypatch, True)
    weights, band = lqo.Weights(input_norm=3, output_size=[1e-3, 50, 0.2, 1e-2]), 2 * np.pi * np.array([20, 300])
    with counted() as work:
        rom = lqo.FLBTReductor(fom, band, weights=weights).reduce(6)
    assert not work.factorizations and not np.any(rom.to_matrices()[4])
    _, flat, _ = made('singular', 'base', 'modal', monkeypatch, False)
    error, norm = (model.h2_norm(band=band, weights=weights) for model in (flat - rom, flat))
    assert rom.report.error == pytest.approx(error / norm, rel=1e-2)
    assert fom.h2_norm(band=band, weights=weights) == pytest.approx(norm, rel=1e-7)


def modal_norm(s, beta, end):
    """The H2 norm of the velocity at the tip under an impulse of the base, as a sum over all pairs of poles."""
    inertias, shapes = spla.eigh(s.M.toarray(), s.K.toarray())
    inertias, shapes = inertias[has_mass := inertias > 1e-16], shapes[:, has_mass]
    roots = np.array([np.roots([inertia, beta, 1]) for inertia in inertias]).T + 0j
    gains = shapes[-1] * (shapes.T @ (s.M @ (s.dofs[:, 1] == 3))) / inertias
    residues, sums = (gains * roots / (roots - roots[::-1])).ravel(), np.add.outer(roots.ravel(), roots.ravel())
    return np.sqrt((residues @ (np.expm1(sums * end) / sums) @ residues).real)


@pytest.mark.parametrize('mass', ['regular', 'singular'])
def test_a_norm_in_time_forms_no_first_order_matrices(mass, monkeypatch):
    s, _, _ = made(mass, 'base', 'Rayleigh', monkeypatch, True)
    monkeypatch.setattr(_first_order, 'DENSE_ORDER', 0)
    fom = s.model([s.base('z')], [s.velocity(s.K.shape[0] // 3, 'z')], 1e-5 * s.K)
    norm = fom.h2_norm(interval=0.02, strategy='compressed')
    assert norm == pytest.approx(modal_norm(s, 1e-5, 0.02), rel=1e-6)
    rom = lqo.TLHNOIAReductor(fom, 0.02).reduce(4)
    assert (fom - rom).h2_norm(interval=0.02) == pytest.approx(rom.report.error * norm, rel=1e-2)
    assert 'matrix' not in vars(fom.A)


def test_the_direct_strategy_still_gets_first_order_matrices(monkeypatch):
    s, _, _ = made('regular', 'base', 'Rayleigh', monkeypatch, True)
    monkeypatch.setattr(_first_order, 'DENSE_ORDER', 0)
    fom = s.model([s.base('z')], [s.velocity(s.K.shape[0] // 3, 'z')], 1e-3 * s.K)
    found = fom.h2_norm(interval=1e-3, strategy='direct', weights=lqo.Weights(output_size=0.5))
    assert found == pytest.approx(2 * modal_norm(s, 1e-3, 1e-3), rel=1e-6)


def test_motions_without_mass_draw_no_shifts(monkeypatch):
    s, _, _ = made('singular', 'base', 'Rayleigh', monkeypatch, True)
    dashpot = sps.diags(200.0 * (np.arange(n := s.K.shape[0]) == n - 7))
    fom = s.model([s.base('z')], [s.velocity(n // 3, 'z'), s.energy()], [1e-6 * s.K, dashpot])
    reductor = lqo.TLBTReductor(fom, 0.05)
    with counted() as work:
        reductor.reduce(6)
    assert work.factorizations <= 8  # With shifts up to their poles, it takes 13.


@pytest.fixture
def second_order(monkeypatch):
    """Makes a `SecondOrderModel` of a bar that counts as large. Its outputs are q and v at the force, as chosen."""
    for module in _workspace, _structural_system:
        monkeypatch.setattr(module, 'DENSE_ORDER', 0)

    def make(M, D, K, of_q=1.0, of_v=0.0):
        b = np.eye(K.shape[0], 1, 1 - K.shape[0])
        return SecondOrderModel.from_matrices(M, D, K, b, of_q * b.T, of_v * b.T)

    return make


def step_response(M, K, beta, t):
    """q and v at a force on the last row, as sums over the modes. Those without mass creep."""
    inertias, shapes = spla.eigh(M.toarray(), K.toarray())
    has_mass, shares = inertias > 1e-16, shapes[-1] ** 2
    roots = np.array([np.roots([inertia, beta, 1]) for inertia in inertias[has_mass]]).T
    terms = np.exp(roots[:, None] * t[:, None]) * (roots[::-1] / (roots - roots[::-1]) * shares[has_mass])[:, None]
    creep = shares[~has_mass].sum() * np.exp(-t / beta)
    q, v = (X.sum(axis=(0, 2)).real for X in (terms, roots[:, None] * terms))
    return shares.sum() + q - creep, v + creep / beta


def test_a_second_order_model_hands_over_its_matrices(second_order):
    (M, *_), (_, _, K, b) = engineering.underintegrated_cantilever(CELLS), engineering.cantilever(CELLS)
    times, w = np.geomspace(1e-6, 0.02, 40), 2 * np.pi * HERTZ[:4]
    with counted() as work:
        fom = lqo.LQOModel(second_order(M, 1e-5 * K, K), sps.block_diag([K, 0 * K]))
        rom = lqo.TLBTReductor(fom.with_(M=None), 0.02, inputs=[1]).reduce(max_error=1e-3)
    assert work.factorizations <= 4
    q, _ = step_response(M, K, 1e-5, times)
    assert rom.simulate(times, 1)[0] == pytest.approx(q, abs=1e-3 * q.max())
    X = np.array([spsla.spsolve(sps.csc_array((1 + 1e-5j * x) * K - x**2 * M), np.eye(len(b))[-1]) for x in w]).T
    response = fom.harmonic_resp(w, 1)
    assert response.first[0] == pytest.approx(X[-1], rel=1e-6)
    assert response.mean[0] == pytest.approx((X.conj() * (K @ X)).sum(axis=0).real / 2, rel=1e-6)


def test_a_velocity_without_mass_still_follows_the_force_at_once(second_order):
    (M, *_), (_, _, K, _) = engineering.underintegrated_cantilever(CELLS), engineering.cantilever(CELLS)
    times = np.r_[0, np.geomspace(1e-6, 0.02, 20)]
    _, v = step_response(M, K, 1e-5, times)
    fom = lqo.LQOModel(second_order(M, 1e-5 * K, K, 0.0, 1.0))
    assert v[0] > 1e-3 * v.max() and fom.simulate(times, 1)[0] == pytest.approx(v, abs=1e-5 * v.max())
    for beta in 0, 1e-17:
        with pytest.raises(ValueError, match='needs the derivative of the input'):
            lqo.LQOModel(second_order(M, 30 * M + beta * K, K, 0.0, 1.0)).simulate(TIMES, smooth)


def test_the_general_route_takes_few_factors_for_a_singular_mass():
    (M, *_), (_, _, K, b) = engineering.underintegrated_cantilever(CELLS), engineering.cantilever(CELLS)
    with counted() as work:
        lqo.LQOModel.from_matrices(**engineering.with_energy(M, 1e-5 * K, K, b))
    assert work.factorizations <= 4


def test_a_motion_with_neither_mass_nor_stiffness_is_not_hidden(second_order):
    M, _, K, _ = engineering.cantilever(CELLS)
    link = sps.csc_array([[1.0, -1], [-1, 1]])
    with pytest.raises(ValueError, match='do not determine the states'):
        lqo.LQOModel(second_order(sps.block_diag([M, 0 * link]), 1e-5 * sps.block_diag([K, link]),
                                  sps.block_diag([K, link])))
    M, K = sps.block_diag([M, 0.1 * link], 'csc'), sps.block_diag([K, 1e9 * link], 'csc')
    with pytest.raises(UserWarning, match='neither mass, damping nor stiffness'):  # The tests raise each warning.
        lqo.LQOModel(second_order(M, 1e-5 * K, K))


def test_its_operators_are_plain_matrices_to_all_others(monkeypatch, tmp_path):
    (_, flat, _), (_, fom, _) = (made('regular', 'base', 'Rayleigh', monkeypatch, given) for given in (False, True))
    fom.to_mat_file(tmp_path / 'bar.mat')
    changed = fom.with_(B=2 * fom.B.matrix, D=None)
    assert changed.harmonic_resp(HERTZ, 0.5).first == pytest.approx(flat.harmonic_resp(HERTZ, 1).first, rel=1e-5)
    for model in (fom, pickle.loads(pickle.dumps(fom)), lqo.LQOModel.from_mat_file(tmp_path / 'bar.mat')):
        assert isinstance(model.A, NumpyMatrixOperator) and not np.any(model.to_matrices()[4])
        assert model.h2_norm(interval=0.01) == pytest.approx(flat.h2_norm(interval=0.01), rel=1e-8)


def with_output(M, D, K, b):
    return lqo.LQOModel.from_matrices(**engineering.with_energy(M, D, K, b) | {'C': np.r_[b, 0 * b].T})


@pytest.mark.parametrize('dashpot', [0, 200])
def test_a_structure_on_another_backend(dashpot):
    M, D, K, b = engineering.cantilever(CELLS)
    D = D + sps.diags(dashpot * 1.0 * (np.arange(len(b)) == len(b) // 2))
    own, right = (lqo.TLHNOIAReductor(make(M, D, K, b), 0.02) for make in (backends.opaque_structure, with_output))
    for reductor in (own, right):
        reductor.reduce(6)
    assert own.report.error == pytest.approx(right.report.error, rel=1e-3)
    assert own.report.compressed_order <= 2 * right.report.compressed_order
    y = right.fom.simulate(TIMES, smooth)
    assert own.fom.simulate(TIMES, smooth) == pytest.approx(y, abs=2e-6 * y.max())


def test_a_follower_force_far_from_the_load_is_not_taken_for_symmetric(n=260):
    K = sps.lil_array(1e4 * sps.diags([-1.0, 2.5, -1], [-1, 0, 1], (n, n)))
    K[12, 13] = -0.6e4
    M, b, w = sps.eye(n), np.eye(n, 1), np.linspace(50, 60, 20)
    first = backends.opaque_structure(M, 30 * M, K, b).harmonic_resp(w, 1).first[0]
    assert first == pytest.approx([spsla.spsolve(sps.csc_array(K + (30j * x - x**2) * M), b)[0] for x in w], rel=1e-6)


@pytest.mark.parametrize('has_dashpot', [False, True])
def test_damping_in_the_last_digits_of_a_fine_beam(has_dashpot):
    levels = []
    for cells in 50, 3000:
        K, M = (sps.csc_array(X)[2:, 2:] for X in engineering._hermite(cells, 1.0, 2800.0, 3.14))
        tip, w = np.eye(1, 2 * cells, 2 * cells - 2)[0], 3.516015 * np.sqrt(2800 / 3.14)
        fom = lqo.Structure(M, K).model([tip], [tip], 1e-4 * K + (sps.diags(2 * tip) if has_dashpot else 3 * M))
        levels.append(abs(fom.harmonic_resp(np.linspace(w, 3 * w, 30), 1).first[0, 0]))
    # Without the small part, it is over three times as high. The rounding of D itself blurs the multiple of M.
    assert levels[1] == pytest.approx(levels[0], rel=1e-6 if has_dashpot else 0.2)
