import warnings

import engineering
import numpy as np
import oracle
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.core.exceptions import AccuracyError
from pymor.models.iosys import PHLTIModel, SecondOrderModel
from zoo import disguised

from pymor_lqo import LQOModel, Structure, TLBTReductor, TLH2OptimalReductor, TLHNOIAReductor, energy_model
from pymor_lqo.linalg.full._factorization import Factorization

STRATEGIES = ('dense', 'compressed', 'direct')


def energy(*structure):
    return LQOModel.from_matrices(**engineering.with_energy(*structure))


@pytest.mark.parametrize('strategy', ['dense', 'compressed', pytest.param('direct', marks=pytest.mark.slow)])
@pytest.mark.parametrize(('cls', 'r', 'expected'), [(TLBTReductor, 10, 8.441e-3), (TLBTReductor, 30, 5.705e-5),
                                                    (TLHNOIAReductor, 30, 4.230e-5),
                                                    (TLH2OptimalReductor, 30, 4.230e-5)])
def test_a_beam_of_ten_microns(cls, r, expected, strategy):
    structure, T = engineering.micro_beam()
    reductor = cls(energy(*structure), T, strategy=strategy)
    A, B, _, (M,), *_ = reductor.reduce(r).to_matrices()
    assert (reductor.report.error, engineering.energy_error(structure, T, A, B, M)) == pytest.approx((expected,) * 2,
                                                                                                     1e-3)
    assert reductor.V.gramian() == pytest.approx(np.eye(r), abs=1e-12)


def test_its_order_by_the_error():
    structure, T = engineering.micro_beam()
    assert TLBTReductor(energy(*structure), T).reduce(max_error=1e-3).order == 22


@pytest.mark.slow
@pytest.mark.parametrize('strategy', ['auto', 'direct'])
def test_a_rod_in_any_order_is_solved_at_half_its_order(strategy, monkeypatch):
    orders, original = [], Factorization.__init__
    monkeypatch.setattr(Factorization, '__init__', lambda *given: orders.append(given[1].shape[0]) or original(*given))
    fom = LQOModel.from_matrices(**disguised(engineering.with_energy(*engineering.rod()), 0, decades=0))
    orders.clear()
    reductor = TLHNOIAReductor(fom, 5e-3, strategy=strategy)
    reductor.reduce(10)
    assert reductor.report.error == pytest.approx(0.14252, rel=1e-4)
    assert set(orders) == {2000}


@pytest.mark.parametrize('strategy', ['auto', pytest.param('direct', marks=pytest.mark.slow)])
def test_a_beam_of_1000_elements(strategy):
    with pytest.warns(match='rounding limits') as caught:
        norm = energy(*engineering.beam(cells=1000)[0]).h2_norm(interval=0.2, strategy=strategy)
    assert norm == pytest.approx(0.0902639, rel=1e-6)
    assert oracle.stated(caught) <= 1e-3


def free_tip():
    return {**engineering.with_energy(*engineering.free_beam()), 'M': sps.diags(np.eye(516)[256])}


@pytest.mark.slow
@pytest.mark.parametrize('strategy', STRATEGIES)
def test_a_free_beam_over_a_long_time(strategy):
    with pytest.warns(match='rounding limits'):
        norm = LQOModel.from_matrices(**free_tip()).h2_norm(interval=30, strategy=strategy)
    assert norm == pytest.approx((4 / 3.14) ** 2 * 30**3 / 3, rel=1e-4)


@pytest.mark.parametrize('seed', range(6))
def test_where_rounding_has_changed_the_data_the_warning_covers_it(seed):
    fom = LQOModel.from_matrices(**disguised(free_tip(), seed))
    with pytest.warns(match='rounding limits') as caught:
        deviation = abs(fom.h2_norm(interval=30) / 14605 - 1)
    assert deviation <= oracle.stated(caught)
    reductor = TLBTReductor(fom, 30)
    with pytest.warns(match='rounding limits the reported error'):
        rom = reductor.reduce(2)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')
        true = oracle.own_distance(LQOModel.from_matrices(**free_tip()), rom, 30)
    assert abs(true - reductor.report.error) <= reductor.report.uncertainty


def test_rigid_motion_has_no_norm_on_all_time_and_direct_knows_its_limit():
    fom = LQOModel.from_matrices(**free_tip())
    for strategy in ('dense', 'compressed'):
        with pytest.raises(ValueError, match='not asymptotically stable'):
            fom.h2_norm(strategy=strategy)
    with pytest.raises(AccuracyError, match="strategy='compressed'"):
        TLHNOIAReductor(fom, 30, strategy='direct').reduce(3)


def chain(kind, n=40):
    """Unequal masses in kg on springs in N/m."""
    rng = np.random.default_rng(1)
    masses, springs = rng.uniform(100, 900, n), rng.uniform(1e6, 5e6, n) * np.r_[kind != 'free', np.ones(n - 1)]
    stretch = np.eye(n) - np.eye(n, k=-1)
    K, D = stretch.T * springs @ stretch, np.zeros((n, n))
    if kind in ('damper', 'free'):
        D = 2e4 * np.outer(stretch[5], stretch[5])
    elif kind == 'gyroscopic':
        D = 1e-3 * K + 3e3 * (np.eye(n, k=1) - np.eye(n, k=-1))
    elif kind == 'circulatory':
        K = K + 1e5 * (np.eye(n, k=1) - np.eye(n, k=-1))
    elif kind == 'buckled':
        K = K - 300 * np.diag(masses)
    return np.diag(masses), D, K, np.eye(n, 1, -3)


@pytest.mark.parametrize('strategy', ['dense', 'compressed', pytest.param('direct', marks=pytest.mark.slow)])
@pytest.mark.parametrize('kind', ['undamped', 'damper', 'free', 'gyroscopic', 'circulatory', 'buckled'])
def test_any_damping_and_any_form(kind, strategy):
    M, D, K, b = chain(kind)
    second_order = energy_model(SecondOrderModel.from_matrices(M, D, K, b, b.T))
    flat = LQOModel.from_matrices(*second_order.to_matrices('dense'))
    models, zero, eye = [second_order, flat], 0 * M, np.eye(len(M))
    if kind in ('undamped', 'damper', 'free'):
        models.append(energy_model(PHLTIModel.from_matrices(
            np.block([[zero, eye], [-eye, zero]]), spla.block_diag(zero, D), np.vstack([0 * b, b]),
            Q=spla.block_diag(K, np.linalg.inv(M)))))
    grid = {'panels': 8}
    A, B, C, (Q,) = oracle.standard_form(flat)
    X = oracle.samples(A, B, *oracle.rule(0, 0.1, **grid))
    exact = X.T @ Q @ X
    for fom in models:
        reductor = TLHNOIAReductor(fom, 0.1, strategy=strategy)
        Ar, Br, _, (Qr,) = oracle.standard_form(reductor.reduce(8))
        Y = oracle.samples(Ar, Br, *oracle.rule(0, 0.1, **grid))
        assert fom.h2_norm(interval=0.1, strategy=strategy) == pytest.approx(spla.norm(exact), rel=1e-8, abs=0)
        assert reductor.report.error == pytest.approx(spla.norm(exact - Y.T @ Qr @ Y) / spla.norm(exact), rel=1e-2)


@pytest.mark.parametrize('strategy', STRATEGIES)
def test_the_bases_of_a_structure_give_its_reduced_model(strategy):
    fom = LQOModel.from_matrices(**disguised(engineering.with_energy(*chain('damper')), 0, decades=1))
    reductor = TLBTReductor(fom, 0.1, strategy=strategy)
    A = reductor.reduce(6).A.matrix
    assert fom.E.apply2(reductor.W, reductor.V) == pytest.approx(np.eye(6), abs=1e-7)
    assert fom.A.apply2(reductor.W, reductor.V) == pytest.approx(A, abs=1e-7 * abs(A).max())


def test_a_clamp_by_a_penalty_is_a_clamp():
    K, M = (sps.lil_array(X) for X in engineering._hermite(20, 1.0, 2800.0, 3.14))
    clamped = energy(M[2:, 2:], 1e-5 * K[2:, 2:], K[2:, 2:], np.eye(40, 1, -38))
    K[0, 0] = K[1, 1] = 1e36
    fom = energy(M, 1e-5 * K, K, np.eye(42, 1, -40))
    assert fom.h2_norm(interval=0.2) == pytest.approx(clamped.h2_norm(interval=0.2), rel=1e-9)
    assert fom.simulate([0.1], 10) == pytest.approx(clamped.simulate([0.1], 10), rel=1e-7)


def lumped_cantilever(cells):
    """A beam whose rotations have no mass, and the same in its lowest modes, which its exact flexibility gives."""
    K, _ = engineering._hermite(cells, 1.0, 2800.0, 3.14)
    M, b = sps.diags(np.tile([3.14 / cells, 0], cells)), np.eye(1, 2 * cells, 2 * cells - 2)[0]
    x = np.arange(1, cells + 1) / cells
    near, far = np.minimum.outer(x, x), np.maximum.outer(x, x)
    flexibilities, shapes = spsla.eigsh(near**2 * (3 * far - near) / 6 / 2800 * 3.14 / cells, 30)
    tip, squares = shapes[-1] * np.sqrt(cells / 3.14), 1 / flexibilities
    modal = Structure(np.eye(30), np.diag(squares)).model([tip], [tip], np.diag(2 + 2e-5 * squares))
    return Structure(M, K[2:, 2:]).model([b], [b], 2 * M + 2e-5 * K[2:, 2:]), modal


def test_a_fine_beam_with_lumped_masses_warns_of_what_cancels_in_its_stiffness():
    times, u = np.linspace(0, 0.3, 51), lambda t: np.sin(100 * t) ** 3
    fom, modal = lumped_cantilever(80)
    y = modal.simulate(times, u)
    assert fom.simulate(times, u) == pytest.approx(y, abs=1e-6 * abs(y).max())

    fom, modal = lumped_cantilever(1500)
    y = modal.simulate(times, u)
    with pytest.warns(match='may be off by'):
        fom.simulate(times, u)
    with pytest.warns(match='rounding limits .* the norm'):
        fom.h2_norm(band=(50, 2000))
    reductor = TLBTReductor(fom, 0.3, inputs=[u])
    with pytest.warns(match='rounding limits .* the reported error'):
        found = reductor.reduce(14).simulate(times, u)
    assert abs(found - y).max() <= 10 * reductor.report.uncertainty * abs(y).max() < 0.5 * abs(y).max()


def test_a_free_structure_with_lumped_masses_is_projected_in_its_energy():
    """In any other product, its projections have spurious poles, and need several times the vectors."""
    K, _ = engineering._hermite(200, 10.0, 2800.0, 3.14)
    M, b, times = sps.diags(np.tile([0.157, 0], 201)), np.eye(1, 402)[0], np.linspace(0, 1, 51)
    condensed = K[::2, ::2] - K[::2, 1::2] @ spsla.spsolve(K[1::2, 1::2], K[1::2, ::2].toarray())
    s, plain, u = Structure(M, K), Structure(0.157 * np.eye(201), condensed), lambda t: np.sin(30 * t) ** 3
    y = plain.model([b[::2]], [plain.energy()], 0.5 * plain.M).simulate(times, u)
    reductor = TLBTReductor(s.model([b], [s.energy()], 0.5 * M), 1, inputs=[u], strategy='compressed')
    assert reductor.reduce(max_error=1e-3).simulate(times, u) == pytest.approx(y, abs=1e-3 * y.max())
    assert reductor.report.compressed_order < 150


def test_a_light_oscillator_on_a_solid_with_a_rigid_link():
    """Its mode does not move the link, but is made of vectors that do."""
    M, _, K, _ = engineering.cantilever((12, 2, 2))
    M, K, n = sps.block_diag([M, [[1.2e-8]]], 'csc'), sps.block_diag([K, [[0]]], 'csc'), M.shape[0] + 1
    stretches = sps.csc_array(([1, -1, 1, -1], ([0, 0, 1, 1], [295, 311, 306, n - 1])))
    K = K + stretches.T @ sps.diags([1.3e16, 3e-3]) @ stretches
    fom = Structure(M, K).model([np.eye(n)[288]], [np.eye(n)[-1]], 5 * M)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    right = np.sqrt(np.abs(fom.harmonic_resp(408 + nodes, 1).first[0]) ** 2 @ weights / np.pi)
    assert fom.h2_norm(band=(407, 409)) == pytest.approx(right, rel=1e-6)
