"""Small structures whose answers are known in closed form."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from engineering import _hermite
from scipy.integrate import quad

from pymor_lqo import FLBTReductor, FLHNOIAReductor, Structure


def chain(stretch, stiffness=1e6, masses=1):
    n = stretch.shape[1]
    return Structure(masses * np.eye(n), stretch.T @ (stiffness * stretch.T).T, [(k + 1, 'x') for k in range(n)])


def free(n):
    return np.eye(n - 1, n) - np.eye(n - 1, n, k=1)


def test_a_spectrum_that_begins_with_a_zero_runs_straight():
    s = chain(np.eye(1), (2 * np.pi * 60) ** 2)
    fom = s.model([s.base('x')], [s.acceleration(1, 'x')], s.modal_damping(0.02))

    def density(hertz):
        damper = 0.04j * hertz / 60
        return np.interp(hertz, [10, 100], [0, 1]) * abs((1 + damper) / (1 + damper - (hertz / 60) ** 2)) ** 2

    right = np.sqrt(quad(density, 10, 200, points=[60, 100], limit=200)[0])
    assert fom.rms([10, 100, 200], [0, 1, 1], Hz=True) == pytest.approx(right, rel=1e-5)


def test_two_chains_that_a_multiplier_ties(n=10):
    stretch = np.eye(n + 1) - np.eye(n + 1, k=-1)
    K = 1e6 * spla.block_diag(stretch[:n, :n].T @ stretch[:n, :n], stretch[1:].T @ stretch[1:], [[0]])
    K[-1, [n - 1, n]] = K[[n - 1, n], -1] = 1e6, -1e6
    M = np.diag(np.r_[np.ones(n - 1), 0.5, 0.5, np.ones(n), 0])
    right = 1000 / np.pi * np.sin(np.array([1, 3, 5]) * np.pi / (8 * n + 2))
    assert Structure(M, K).frequencies(3) == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize('n', [2, 4])
def test_a_point_without_stress_is_no_pole(n):
    stretch, S = np.eye(n + 1, n) - np.eye(n + 1, n, k=-1), np.zeros((6 * n + 6, n))
    s, S[::6] = chain(stretch), 1e9 * stretch
    field, each = (s.model([s.base('x')], outputs, s.modal_damping(0.02)).rms([20, 2000], 0.04, Hz=True)
                   for outputs in ([s.von_mises(S)], list(S[::6])))
    assert field == pytest.approx(each, abs=1e-5 * each.max()) and field[n // 2] < 1e-5 * each.max()


def check_band(s, kind):
    n, hertz = s.K.shape[0], np.linspace(20, 400, 2000)
    fom = s.model([s.force(1, 'x')], [s.displacement(n, 'x'), s.energy()], s.modal_damping(0.02))
    reductor = kind(fom, (20, 400), inputs=[1], Hz=True, stable=True)
    rom = reductor.reduce(max_error=1e-2)
    right, found = (np.array(model.harmonic_resp(hertz, 1, Hz=True)) for model in (fom, rom))
    errors = abs(found - right).sum(axis=0)[1] / abs(right).sum(axis=0)[1]
    assert errors.max() <= 1.02 * reductor.report.error + 1e-6 and reductor.report.error <= 1e-2
    assert rom.poles().real.max() < 0


@pytest.mark.filterwarnings('ignore:V is not orthonormal')
@pytest.mark.parametrize('n', range(2, 13))
def test_the_report_of_a_band_on_a_free_chain_is_true(n):
    check_band(chain(free(n)), FLBTReductor)


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:V is not orthonormal')
@pytest.mark.parametrize('seed', range(12))
def test_the_report_of_a_band_on_a_random_free_chain_is_true(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 25)
    check_band(chain(free(n), 1e6 * rng.uniform(0.5, 2, n - 1), rng.uniform(0.5, 2, n)),
               (FLBTReductor, FLHNOIAReductor)[seed % 2])


@pytest.mark.parametrize('cells', [3, 6, 20])
def test_rigid_body_poles_are_not_unstable(cells):
    K, _ = _hermite(cells, 1.0, 2800.0, 3.14)
    s, tip = Structure(np.diag(np.tile([3.14 / cells, 0], cells + 1)), K), np.eye(2 * cells + 2)[0]
    assert s.model([tip], [tip], s.modal_damping(0.02)).rms([20, 2000], 1, Hz=True) > 0  # A warning is an error here.


@pytest.mark.parametrize('n', [5, 400, 4000])
def test_a_negative_stiffness_is_named_at_any_size(n):
    ring = sps.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n))
    lowest = 4 * np.sin(np.pi / (2 * n + 2)) ** 2
    s, push = Structure(sps.eye(n), (ring - 2 * lowest * sps.eye(n)) / lowest), np.ones(n)
    for ask in (lambda: s.frequencies(2)), (lambda: s.modal_damping(0.02, 2)):
        with pytest.raises(ValueError, match='negative eigenvalue'):
            ask()
    fom = s.model([push], [push], 0.1 * s.M)
    with pytest.warns(UserWarning, match='unstable'):
        fom.rms([0.5, 5], 1)
    with pytest.warns(UserWarning, match='unstable'):
        fom.harmonic_resp(np.linspace(0.5, 5, 50), 1)


def test_none_in_a_list_of_damping_adds_nothing():
    s = chain(np.eye(1), 4.0)
    fom = s.model([s.force(1, 'x')], [s.displacement(1, 'x')], [0.5 * s.M, None])
    assert fom.harmonic_resp(2, 1).first == pytest.approx([-1j])


def test_names_in_dofs_are_refused():
    with pytest.raises(ValueError, match="whole numbers, not names such as 'tip'"):
        Structure(np.eye(1), np.eye(1), [('tip', 'x')])
