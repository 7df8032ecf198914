"""Questions that once cost a hundred times as much as their neighbours. The work is counted, not timed."""

import tracemalloc

import engineering
import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from counting import counted
from numpy.polynomial.legendre import leggauss

from pymor_lqo import FLBTReductor, LQOModel, Structure, TLBTReductor
from pymor_lqo.responses.time import _large_systems

HERTZ, PSD = engineering.SHAKER


@pytest.fixture(scope='module')
def bracket():
    M, K, dofs, S = engineering.bracket(cells=(10, 4, 6))
    s = Structure(M, K, dofs)
    return s, S, s.modal_damping(0.02)


def rule(edges):
    points, weights = leggauss(8)
    widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + widths * (points + 1)).ravel(), (widths * weights).ravel()


def levels_by_modes(s, forces, rows, hertz, psd, derivative=0, direct=0):
    """With all modes, and with the damping of `modal_damping(0.02)`. `psd` is a function of the frequency."""
    squares, shapes = spla.eigh(s.K.toarray(), s.M.toarray())
    w = np.sqrt(squares)[:, None]
    nodes, weights = rule(np.union1d(hertz, np.geomspace(max(hertz[0], 1), hertz[-1], 500)))
    z = 2j * np.pi * nodes
    gains = z**derivative / (w**2 + 0.04 * w * np.maximum(w / w[19], 1) * z + z**2)
    responses = np.array([(rows @ shapes * (f @ shapes)) @ gains for f in forces]) + direct
    return np.sqrt(np.sum(np.abs(responses) ** 2, axis=0) @ (weights * psd(nodes)))


def shaker(hertz):
    return np.exp(np.interp(np.log(hertz), np.log(HERTZ), np.log(PSD)))


def test_an_accelerometer_with_three_axes(bracket):
    (s, _, damping), node = bracket, int(bracket[0].dofs[-1, 0])
    fom = s.model([s.base(a) for a in 'xyz'], [s.acceleration(node, a) for a in 'xyz'], damping)
    with counted() as work:
        levels = fom.rms(HERTZ, [PSD] * 3, Hz=True)
    motions = [1.0 * (s.dofs[:, 1] == axis) for axis in (1, 2, 3)]
    rows = np.array([r * (s.dofs[:, 0] == node) for r in motions])
    right = levels_by_modes(s, [-s.M @ r for r in motions], rows, HERTZ, shaker, 2, np.eye(3)[:, :, None])
    assert levels == pytest.approx(right, rel=1e-6) and work.factorizations <= 2


def test_many_inputs_take_no_larger_basis(bracket):
    s, _, damping = bracket
    forces, row = np.eye(s.K.shape[0])[::8][:30], np.eye(s.K.shape[0])[-1:]
    with counted() as work:
        level = s.model(list(forces), list(row), damping).rms(HERTZ, [PSD] * len(forces), Hz=True)
    assert level == pytest.approx(levels_by_modes(s, forces, row, HERTZ, shaker), rel=1e-6)
    assert work.factorizations <= 3 and work.vectors <= 160


def test_a_spectrum_with_many_lines_takes_no_more_memory(bracket):
    (s, S, damping), peaks = bracket, []
    for lines in (2, 8193):
        hertz, psd = np.linspace(0, 2000, lines), np.random.default_rng(0).uniform(0.02, 0.06, lines)
        fom = s.model([s.base('z')], [s.displacement(*s.dofs[-1].tolist()), s.von_mises(S)], damping)
        tracemalloc.start()
        level = fom.rms(hertz, psd, Hz=True)[0]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()

    def density(f):
        curved = np.exp(np.interp(np.log(f), np.log(hertz[1:]), np.log(psd[1:])))
        return np.where(f < hertz[1], np.interp(f, hertz, psd), curved)

    right = levels_by_modes(s, [-s.M @ (s.dofs[:, 1] == 3)], np.eye(s.K.shape[0])[-1:], hertz, density)
    assert level == pytest.approx(right.item(), rel=1e-6) and peaks[1] <= peaks[0] + 3e7


def test_an_undamped_pole_in_a_gap_of_the_spectrum():
    fom = LQOModel.from_matrices([[0, 1], [-4, 0]], [0, 1], [1, 0], None)
    w, psd = np.array([1, 1.9, 1.99, 2.02, 2.1, 3]), [1, 1, 0, 0, 1, 1]
    nodes, weights = rule(np.union1d(w, np.linspace(1, 3, 999)))
    assert fom.rms(w, psd).item() ** 2 == pytest.approx(weights @ (np.interp(nodes, w, psd) / (4 - nodes**2) ** 2))


def rod(n=600):
    """Heat enters one end, and an output at the other is 1e-30 of it at w = 10,000."""
    A = sps.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), 'csc') * n**2

    def far_end(w):
        return np.array([spsla.spsolve(1j * x * sps.eye(n, format='csc') - A, np.eye(1, n)[0])[-1] for x in w])

    return LQOModel.from_matrices(A, np.eye(1, n)[0], np.eye(1, n, n - 1), None), far_end


def test_a_tiny_output_takes_few_factorizations_in_a_sweep():
    (fom, far_end), w = rod(), np.linspace(0, 1e4, 400)
    with counted() as work:
        first = fom.harmonic_resp(w, 1).first[0]
    assert first[1:] == pytest.approx(far_end(w[1:]), rel=1e-6, abs=0) and work.factorizations <= 20


def test_a_tiny_output_takes_few_factorizations_under_a_spectrum():
    (fom, far_end), (nodes, weights) = rod(), rule(np.linspace(5e3, 1e4, 30))
    with counted() as work:
        level = fom.rms([5e3, 1e4], 1).item()
    assert level == pytest.approx(np.sqrt(weights @ np.abs(far_end(nodes)) ** 2), rel=1e-6, abs=0)
    assert work.factorizations <= 20


def test_an_output_across_an_axis_of_symmetry_takes_no_elimination():
    M, D, K, _ = engineering.cantilever((20, 2, 2))
    _, along, across = np.repeat(np.eye(3), K.shape[0] // 3, axis=1)
    fom = Structure(M, K).model([M @ along], [along, across], D)
    with counted() as work:
        levels, curves = fom.rms([20, 2000], 1, Hz=True), fom.harmonic_resp(np.arange(20, 2000, 10), 1, Hz=True).first
    assert levels[1] <= 1e-8 * levels[0] and np.abs(curves[1]).max() <= 1e-8 * np.abs(curves[0]).max()
    assert work.factorizations <= 3


def ringing(cells):
    """A step force on one node, which rings all modes, and its exact response."""
    M, _, K, _ = engineering.cantilever(cells)
    force, t = np.eye(K.shape[0])[-1], np.linspace(0, 0.02, 11)
    squares, shapes = spla.eigh(K.toarray(), M.toarray())
    w = np.sqrt(squares - 25**2)[:, None]
    exact = shapes[-1] ** 2 / squares @ (1 - np.exp(-25 * t) * (np.cos(w * t) + 25 / w * np.sin(w * t)))
    return lambda: Structure(M, K).model([force], [force], 50 * M).simulate(t, 1.0)[0], exact


def test_damping_in_step_with_the_mass():
    simulate, exact = ringing((20, 3, 2))
    with counted() as work:
        assert simulate() == pytest.approx(exact, abs=1e-6 * exact.max())
    assert work.vectors <= 250


def test_ringing_that_no_projection_holds_is_stated(monkeypatch):
    monkeypatch.setattr(_large_systems, 'DENSE_FALLBACK', 100)
    monkeypatch.setattr(_large_systems, '_MOST_VECTORS', 300)
    simulate, exact = ringing((20, 3, 2))
    with pytest.warns(UserWarning, match='rings more lightly damped modes') as caught:
        error = np.abs(simulate() - exact).max() / exact.max()
    assert 1e-6 < error <= float(str(caught[0].message).split('off by ')[1].split()[0]) <= 30 * error


@pytest.mark.parametrize('inputs', [None, [1]])
def test_copies_of_a_field_change_no_error(bracket, inputs):
    """So many points are worked on in pieces."""
    (s, S, damping), reports = bracket, []
    for copies in (1, 200):
        fom = s.model([s.base('z')], [s.energy(), s.von_mises(sps.vstack([S] * copies))], damping)
        reductor = FLBTReductor(fom, (20, 2000), inputs=inputs, Hz=True)
        reductor.reduce(4)
        reports.append(reductor.report)
    few, many = (report.output_errors[1:] for report in reports)
    assert many == pytest.approx(np.tile(few, 200), rel=0.05)


def test_too_many_inputs_are_refused_before_they_become_vectors(n=40_000):
    fom = LQOModel.from_matrices(-sps.eye(n), sps.eye(n, format='csc')[:, ::26], None, sps.eye(n))
    tracemalloc.start()
    for ask in (lambda: TLBTReductor(fom, 1), fom.h2_norm):
        with pytest.raises(ValueError, match='1,500 independent inputs'):
            ask()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * n * fom.dim_input / 4


def test_few_masses_on_a_large_frame(n=30_000):
    """Three equal masses divide a string into four springs. In dense matrices, this would be refused."""
    masses = 1.0 * np.isin(np.arange(1, n), [n // 4, n // 2, 3 * n // 4])
    s = Structure(sps.diags(masses), n / 4 * sps.diags([-1.0, 2, -1], [-1, 0, 1], (n - 1, n - 1)))
    assert s.frequencies(3) == pytest.approx(np.sin(np.pi * np.arange(1, 4) / 8) / np.pi, rel=1e-6)
    with pytest.raises(ValueError, match='only 3 modes'):
        s.frequencies(4)


def test_a_sweep_of_a_free_structure_leaves_no_more_work_for_its_level():
    K, M = engineering._hermite(300, 6.0, 2800.0, 3.14)
    s, tip, spent = Structure(M, K), np.eye(602)[0], []
    for hertz in (), np.linspace(1, 2000, 200):
        fom = s.model([tip], [tip, s.energy()], 1e-5 * s.K + 5 * s.M)
        if len(hertz):
            fom.harmonic_resp(hertz, 1, Hz=True)
        with counted() as work:
            spent.append((fom.rms(HERTZ, PSD, Hz=True), work))
    (right, fresh), (found, later) = spent
    assert found == pytest.approx(right, rel=1e-5)
    assert later.factorizations <= fresh.factorizations + 1 and later.vectors <= 1.5 * fresh.vectors


@pytest.mark.slow
def test_a_burst_in_a_room_takes_few_solves():
    """The vector of an initial state that is zero must not start a sequence of its own."""
    fom = LQOModel.from_matrices(**engineering.with_mean_square(*engineering.room(), False))
    with counted() as work:
        fom.simulate(np.linspace(0, 0.06, 2001), engineering.burst(150))
    assert work.solves <= 72
