"""Norms, Gramians and reductions on a band, and random vibration, against adaptive quadrature."""

import re

import engineering
import numpy as np
import oracle
import pytest
import scipy.sparse as sps
from backends import opaque
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy.integrate import quad, quad_vec
from zoo import disguised, heat, oscillators, parts_of, random_model

from pymor_lqo import (
    FLBTReductor,
    FLHNOIAReductor,
    FLParametricReductor,
    HOMORAReductor,
    LQOBTReductor,
    LQOModel,
    Structure,
    Weights,
    examples,
    h2_inner,
    quadratic_cost_model,
)

BOTH = pytest.mark.parametrize('cls', [FLBTReductor, FLHNOIAReductor])
HERTZ = 2 * np.pi


def integral(function, band, model):
    peaks = [w for w in np.unique(abs(model.poles().imag)) if band[0] < w < band[1]]
    return quad_vec(function, *band, epsrel=1e-11, points=peaks or None)[0]


def gramian(model, band, gains=lambda w: 1.0):
    A, B, _, _, _, E = model.to_matrices('dense')
    E = np.eye(len(A)) if E is None else E

    def term(w):
        X = np.linalg.solve(1j * w * E - A, B) * gains(w)
        return (X @ X.conj().T).real / np.pi

    return integral(term, band, model)


def norm(model, band, **options):
    P, (_, _, C, M, *_) = gramian(model, band, **options), model.to_matrices('dense')
    return np.sqrt(np.trace(C @ P @ C.T) + sum(np.trace(Mi @ P @ Mi @ P) for Mi in M))


def free_chain(n=6):
    K = 1e4 * sps.diags([-1.0, np.r_[1, np.full(n - 2, 2), 1], -1.0], [-1, 0, 1], (n, n))
    return LQOModel.from_matrices(**engineering.with_energy(sps.eye(n), 1e-4 * K, K, np.eye(n, 1)))


CASES = {
    'random': lambda: (random_model(0), (0.5, 3)),
    'from zero': lambda: (random_model(1), (0, 2)),
    'to infinity': lambda: (random_model(2), (1, np.inf)),
    'barely damped': lambda: (oscillators(8, top=8, damping=1e-4, inputs=2), (2.5, 6.5)),
    'far from normal': lambda: (examples.advection_diffusion_example(40, 1e-3), (3, 30)),
    'free': lambda: (free_chain(), (30, 150)),
    'undamped elsewhere': lambda: (oscillators(5, top=5, damping=0), (2.2, 2.7)),
}


@pytest.mark.parametrize('strategy', ['dense', 'compressed'])
@pytest.mark.parametrize('name', CASES)
def test_norms_and_gramians(name, strategy):
    fom, band = CASES[name]()
    A, _, C, M, _, E = fom.to_matrices('dense')
    P, E = gramian(fom, band), np.eye(len(A)) if E is None else E
    F = C.T @ C + sum(Mi @ P @ Mi for Mi in M)

    def term(w):
        X = np.linalg.inv(1j * w * E - A)
        return (X.conj().T @ F @ X).real / np.pi

    Q = integral(term, band, fom)
    assert fom.h2_norm(band=band, strategy=strategy) == pytest.approx(norm(fom, band), rel=1e-7)
    for typ, exact in (('c_dense', P), ('o_dense', Q)):
        assert fom.gramian(typ, band=band, strategy=strategy) == pytest.approx(exact, abs=1e-7 * abs(exact).max())
    values = np.sqrt(np.sort(np.linalg.eigvals(P @ E.T @ Q @ E).real)[::-1][:2])
    assert fom.hsv(band=band, strategy=strategy)[:2] == pytest.approx(values, rel=1e-6)


@pytest.mark.filterwarnings('ignore:.*did not converge')
@BOTH
@pytest.mark.parametrize('stable', [True, False])
@pytest.mark.parametrize('name', list(CASES)[:-1])
def test_the_reported_error_is_true(name, stable, cls):
    fom, band = CASES[name]()
    reductor = cls(fom, band, stable=stable)
    rom = reductor.reduce(6 if name != 'barely damped' else 8)
    assert reductor.report.error == pytest.approx(norm(fom - rom, band) / norm(fom, band), rel=1e-3)
    assert (reductor.report.band, reductor.report.interval) == (band, None)
    assert rom.poles().real.max() < 0 or not stable
    squares = [norm(model, band) ** 2 for model in (fom, rom, fom - rom)]
    assert h2_inner(fom, rom, band=band) == pytest.approx((squares[0] + squares[1] - squares[2]) / 2, rel=1e-7)


def test_units_a_singular_e_and_weights():
    parts, band = parts_of(examples.stokes_example(4)), (5, 40)
    expected = norm(LQOModel.from_matrices(**parts), band)
    hidden = LQOModel.from_matrices(**disguised(parts, 0, time_unit=1e6))
    assert hidden.h2_norm(band=np.multiply(band, 1e6)) == pytest.approx(expected, rel=1e-7)
    fom, weights = random_model(0), Weights((2, 3), (1.5, None), 1)
    assert fom.h2_norm(band=4, weights=weights) == pytest.approx(
        norm(fom, (0, 4), gains=lambda w: np.array([2 / (1 + 1j * w / 1.5), 3])), rel=1e-7)


def test_all_frequencies_are_all_time():
    fom = heat(0.15)
    linear = fom.with_(M=None)
    assert fom.h2_norm(band=(0, np.inf)) == pytest.approx(fom.h2_norm(), rel=1e-12)
    assert np.hypot(linear.h2_norm(band=7), linear.h2_norm(band=(7, np.inf))) == pytest.approx(fom.lti.h2_norm(), 1e-8)
    for limited, unlimited in ((FLBTReductor, LQOBTReductor), (FLHNOIAReductor, HOMORAReductor)):
        assert oracle.same_poles(limited(fom, np.inf).reduce(4).poles(), unlimited(fom).reduce(4).poles(), 1e-6)


@pytest.fixture(scope='module')
def plate():
    return LQOModel.from_matrices(**engineering.with_mean_square(*engineering.plate(), velocity=True))


@pytest.mark.slow
@pytest.mark.parametrize(('hertz', 'expected', 'r', 'errors'), [
    ((20, 500), 4.409906e-2, 80, (5e-6, 5e-6)), ((20, 500), 4.409906e-2, 60, (9.91e-3, 8.12e-3)),
    ((800, 1200), 6.961813e-3, 40, (2.62e-3, 1.09e-3)), ((800, 1200), 6.961813e-3, 50, (6.56e-4, 3.54e-4))])
def test_the_plate(plate, hertz, expected, r, errors):
    band = HERTZ * np.array(hertz)
    assert plate.h2_norm(band=band) == pytest.approx(expected, rel=1e-6)
    for cls, error in zip((FLBTReductor, FLHNOIAReductor), errors, strict=True):
        reductor = cls(plate, band)
        rom = reductor.reduce(r)
        assert reductor.report.stable and reductor.report.error <= 1.2 * error
    if r == 80:
        w = np.linspace(*band, 500)
        assert rom.harmonic_resp(w, 1).mean == pytest.approx(plate.harmonic_resp(w, 1).mean, rel=1e-3, abs=0)


@BOTH
def test_max_error_reconstruction_and_saving_on_another_backend(cls, tmp_path):
    twin, band = heat(0.2), (5, 200)
    reductor = cls(opaque(twin), band)
    rom = reductor.reduce(max_error=1e-4)
    assert norm(twin - rom, band) / norm(twin, band) == pytest.approx(reductor.report.error, rel=1e-2)
    lower = cls(twin, band).reduce(rom.order - 1)
    assert reductor.report.error <= 1e-4 < norm(twin - lower, band) / norm(twin, band)
    rom.to_mat_file(tmp_path / 'rom.mat')
    assert LQOModel.from_mat_file(tmp_path / 'rom.mat').h2_norm(band=band) == pytest.approx(rom.h2_norm(band=band))
    x = np.ones(rom.order)
    assert reductor.fom.M[0].apply2(*[reductor.reconstruct(x)] * 2) == pytest.approx(x @ rom.M[0].matrix @ x)


@pytest.mark.parametrize('modes', [5, 300])
def test_an_undamped_pole_in_the_band(modes):
    fom = oscillators(modes, top=modes, damping=0)
    for work in (lambda: fom.h2_norm(band=(2.5, 3.5)), lambda: FLBTReductor(fom, (2.5, 3.5)).reduce(2),
                 lambda: fom.random_resp([2.5, 3.5], [1, 1])):
        with pytest.raises(ValueError, match='w = 3 rad/s.* imaginary axis'):
            work()
    assert fom.h2_norm(band=(2.2, 2.8)) > 0


@pytest.mark.parametrize(('work', 'message'), [
    (lambda fom: FLBTReductor(fom, (3, 1)), 'reversed'), (lambda fom: fom.hsv(band=(-1, 1)), 'negative'),
    (lambda fom: fom.h2_norm(band=1, interval=1), 'cannot go together'),
    (lambda fom: FLBTReductor(fom, 1, strategy='direct'), 'nor with a band'),
    (lambda fom: free_chain().h2_norm(band=10), 'w = 0 rad/s'),
    (lambda fom: fom.random_resp([2, 1], [1, 1]), 'must increase'), (lambda fom: fom.random_resp([1], [1]), 'two'),
    (lambda fom: fom.random_resp([-1, 1], [1, 1]), 'negative'), (lambda fom: fom.random_resp([1, 2], [1, -1]), 'dB'),
    (lambda fom: fom.random_resp([1, 2], [1]), 'shape')])
def test_bad_bands_and_spectra(work, message):
    with pytest.raises(ValueError, match=message):
        work(examples.paper_example())


def test_one_mass_under_white_noise():
    mass, damper, spring = 2.0, 0.01, 800.0
    fom = LQOModel.from_matrices([[0, 1], [-spring, -damper]], [0, 1], [[1, 0]], np.diag([1, 0]), E=np.diag([1, mass]))
    assert fom.random_resp([0, 1e6], [3, 3]) == pytest.approx([3 * np.pi / 2 / spring / damper], rel=1e-8)


@pytest.mark.parametrize('make', [
    lambda: random_model(0), lambda: oscillators(120, top=120, inputs=2),
    lambda: quadratic_cost_model(random_model(1), np.eye(8), np.diag([1, 2]))], ids=['small', 'large', 'cost'])
def test_a_spectrum_with_slopes_and_gaps(make):
    fom, w, psd = make(), np.array([0.5, 1.7, 2.5, 4.4]), np.array([[1e-6, 2, 2, 0.1], [0, 0, 5, 7]])
    A, B, _, M, _, E = fom.to_matrices('csc')
    E = sps.eye(fom.order) if E is None else E

    def density(frequency, j, i):
        x = sps.linalg.spsolve((1j * frequency * E - A).tocsc(), B[:, [j]].toarray())
        level = np.exp(np.interp(np.log(frequency), np.log(w), np.log(psd[j] + 1e-300)))
        level = np.interp(frequency, w, psd[j]) if j and frequency < 2.5 else level  # straight next to a zero
        return level * (x.conj() @ (M[i] @ x)).real

    expected = [sum(quad(density, *ends, (j, i), points=[p for p in (*w, 1, 2, 3, 4) if ends[0] < p < ends[1]],
                         epsrel=1e-9, limit=200)[0] for j, ends in enumerate([(0.5, 4.4), (1.7, 4.4)]))
                for i in range(fom.dim_output)]
    assert fom.random_resp(w, psd) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize('kind', ['plain', 'weighted', 'parametric'])
def test_a_direct_term_that_cancels_the_norm_is_warned_of(kind):
    M, D, K, b = engineering.cantilever((8, 2, 2))
    s, tip, w = Structure(M, K), np.eye(len(b))[-1], np.linspace(20, 1500, 4000) * HERTZ
    mu = {'d': 1} if kind == 'parametric' else None
    damping = NumpyMatrixOperator(D) * ProjectionParameterFunctional('d') if mu else D
    fom, weights = s.model([tip], [s.acceleration(tip)], damping), Weights(3) if kind == 'weighted' else None
    reductor = FLParametricReductor(fom, [mu], w[[0, -1]]) if mu else FLBTReductor(fom, w[[0, -1]], weights=weights)
    with pytest.warns(UserWarning, match='cancels most of the response') as caught:
        rom = reductor.reduce(20 if mu else 6)
    right, reduced = (model.harmonic_resp(w, 1, mu=mu).first[0] for model in (fom, rom))
    told = float(re.search(r'(\S+) of what is left', str(caught[0].message))[1])
    assert told == pytest.approx(np.linalg.norm(right - reduced) / np.linalg.norm(right), rel=0.1)
    assert told > 10 * rom.report.error
