"""Correlated inputs and the densities of outputs, against plain quadrature."""

import engineering
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
import zoo
from counting import counted
from scipy.integrate import quad_vec, simpson

from pymor_lqo import LQOModel, Structure

HERTZ, PSD = [0.2, 2, 30], np.array([[1e-3, 1e-5, 1e-8], [2e-3, 1e-5, 0]])


def delayed(f, share=1.0):
    return [[1, share * np.exp(0.8j * np.pi * f)], [share * np.exp(-0.8j * np.pi * f), 1]]


def vehicle():
    """Bounce, pitch and two wheels. The outputs are the height of the body, its pitch, and a sum of squares."""
    arms = np.array([[1, 1.2, -1, 0], [1, -1.4, 0, -1]])
    M, K, D = np.diag([1200, 2000, 80, 80.0]), 4e4 * arms.T @ arms + np.diag([0, 0, 3e5, 3e5]), 3e3 * arms.T @ arms
    s = Structure(M, K)
    return s.model(list(3e5 * np.eye(4)[2:]), [*np.eye(4)[:2], s.mean_square(arms.T @ arms)], D)


def densities(model, f, gamma, hertz=HERTZ, psd=PSD):
    A, B, C, M, _, E = model.to_matrices('csc')
    E = sps.eye(A.shape[0]) if E is None else E
    X = spsla.splu(sps.csc_array(2j * np.pi * f * E - A)).solve(B.toarray() + 0j)
    roots = np.sqrt([np.interp(f, hertz, row) if not row[np.searchsorted(hertz, f).clip(1)] else
                     np.exp(np.interp(np.log(f), np.log(hertz), np.log(row + 1e-300))) for row in psd])
    S = np.outer(roots, roots) * gamma(f)
    return np.array([np.trace(X.conj().T @ (form @ X) @ S if form.nnz else np.outer(h.conj(), h) @ S).real
                     for h, form in zip(C @ X, M, strict=True)])


@pytest.mark.parametrize('gamma', [delayed, lambda f: delayed(f, 0.6), lambda f: [[1, -1], [-1, 1]]])
def test_two_axles_with_a_delay(gamma):
    model = vehicle()
    right, _ = quad_vec(lambda f: densities(model, f, gamma) * [1, 1, 1], 0.2, 30, points=[2], epsrel=1e-9)
    assert model.rms(HERTZ, PSD, Hz=True, coherency=gamma) == pytest.approx(np.sqrt(right), rel=1e-6)
    assert model.random_resp(HERTZ, PSD, Hz=True, coherency=gamma)[2] == pytest.approx(right[2], rel=1e-6)
    L = model.covariance(HERTZ, PSD, Hz=True, coherency=gamma).to_numpy()
    assert np.sum(L[:2] ** 2, axis=1) == pytest.approx(right[:2], rel=1e-5)
    found = model.output_psd([0.1, 1, 7, 31], HERTZ, PSD, Hz=True, coherency=gamma).T
    assert found[1:3] == pytest.approx(np.array([densities(model, f, gamma) for f in (1, 7)]), rel=1e-6, abs=0)
    assert not found[[0, 3]].any()


def test_the_identity_changes_nothing():
    model = zoo.random_model(0)
    assert model.random_resp(HERTZ, PSD, coherency=np.eye(2)) == pytest.approx(model.random_resp(HERTZ, PSD), rel=1e-7)


def test_the_recipe_for_measured_signals():
    """The second axle meets the road of the first 0.1 s later. A simulation gives the levels."""
    road = scipy.signal.lfilter(*scipy.signal.butter(2, 0.05), np.random.default_rng(0).standard_normal(200_020))
    u, model = np.array([road[20:], road[:-20]]), vehicle()
    f, S = scipy.signal.csd(u[None, :], u[:, None], fs=200, nperseg=4096)
    psd = np.einsum('iik->ik', S).real
    found = model.rms(f, psd, Hz=True, coherency=S / np.sqrt(psd[:, None] * psd))
    y = model.simulate(np.arange(200_000) / 200, u)
    assert found == pytest.approx(np.sqrt([*np.mean(y[:2] ** 2, axis=1), y[2].mean()]), rel=0.02)


def test_a_tiny_output_of_a_large_model_takes_few_factorizations():
    n, hertz, psd = 400, [5, 8], np.ones((2, 2))
    A = n**2 / 100 * sps.diags([1.0, -2, 1], [-1, 0, 1], (n, n), format='csc')
    model = LQOModel.from_matrices(A, np.eye(n, 2), np.eye(n)[[3, -1]], None)
    right = simpson([densities(model, f, delayed, hertz, psd) for f in np.linspace(5, 8, 401)], dx=3 / 400, axis=0)
    with counted() as work:
        assert model.rms(hertz, psd, Hz=True, coherency=delayed) == pytest.approx(np.sqrt(right), rel=1e-5, abs=0)
    assert right[1] < 1e-30 * right[0] and work.factorizations < 15


@pytest.mark.parametrize('coherency', [None, lambda f: delayed(f / 500, 0.9)])
def test_the_density_of_a_field_integrates_to_the_square_of_its_level(coherency):
    M, K, dofs, S = engineering.bracket(cells=(10, 8, 6))
    s, (hertz, psd) = Structure(M, K, dofs), engineering.SHAKER
    outputs = [s.acceleration(int(dofs[-1, 0]), 'z'), s.von_mises(sps.vstack([S] * 9))]
    model = s.model([s.base('z'), s.base('x')], outputs, s.modal_damping(0.05))
    at, spectrum = np.linspace(20, 2000, 991), dict(w=hertz, psd=[psd, psd], Hz=True, coherency=coherency)
    assert simpson(model.output_psd(at, **spectrum), x=at) == pytest.approx(model.rms(**spectrum) ** 2, rel=1e-3)


@pytest.mark.parametrize('gamma, cause', [
    ([[1, 0.5j], [0.5j, 1]], 'not Hermitian'), ([[1, 2], [2, 1]], 'not positive semidefinite'),
    (lambda f: delayed(f, f), 'not positive semidefinite'), (4 * np.eye(2), 'no 1 on its diagonal'),
    (np.ones((3, 2, 2)), 'last axis'), (lambda f: 1, 'shape'), ([[1, np.nan], [0, 1]], 'NaN')])
def test_a_wrong_coherency(gamma, cause):
    with pytest.raises(ValueError, match=cause):
        vehicle().rms(HERTZ, PSD, coherency=gamma)
