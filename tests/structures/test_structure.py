"""A small bracket against its dense matrices, and the large one against published figures."""

import pickle

import engineering
import numpy as np
import pytest
import scipy.io as spio
import scipy.linalg as spla
import scipy.sparse as sps
from jobs import squared_von_mises
from pymor.models.iosys import SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy.integrate import simpson
from scipy.signal import lsim
from zoo import ROOT, random_model

import pymor_lqo as lqo
from pymor_lqo import LQOModel, Structure

HERTZ, DENSITY = engineering.SHAKER[0], 9.81**2 * engineering.SHAKER[1]
TIMES = np.linspace(0, 0.02, 401)
SHOCK = 500 * np.sin(np.pi * TIMES / 0.011) * (TIMES < 0.011)


class Bracket:
    """Its outputs are the displacement, velocity and acceleration of the last node, and the stress field."""

    def __init__(self):
        M, K, dofs, self.S = engineering.bracket((14, 2, 8))
        self.s = s = Structure(M, K, dofs)
        self.node = dofs[-1, 0]
        self.outputs = [make(self.node, 'z') for make in (s.displacement, s.velocity, s.acceleration)]
        self.outputs.append(s.von_mises(self.S))
        squares, self.modes = spla.eigh(K.toarray(), M.toarray())
        self.w, self.force = np.sqrt(squares), -self.modes.T @ M @ (dofs[:, 1] == 3)
        self.damping = 0.04 * self.w * np.maximum(self.w / self.w[19], 1)

    def model(self, *damping):
        return self.s.model([self.s.base('z')], self.outputs, [self.s.modal_damping(0.02), *damping])

    def amplitudes(self, hertz):
        z = 2j * np.pi * np.atleast_1d(hertz)[:, None]
        return z[:, 0], self.force / (z**2 + z * self.damping + self.w**2) @ self.modes.T

    def squares(self, hertz):
        z, q = self.amplitudes(hertz)
        stresses = (self.S @ q.T).T.reshape(len(z), -1, 6)
        return np.c_[abs(np.c_[q[:, -1], z * q[:, -1], z**2 * q[:, -1] + 1]) ** 2, squared_von_mises(stresses)].T

    def shock(self):
        states = [lsim(([[0, 1], [-w * w, -d]], [[0], [f]], np.eye(2), [[0], [0]]), SHOCK, TIMES)[1].T
                  for w, d, f in zip(self.w, self.damping, self.force, strict=True)]
        x, v = np.moveaxis(states, 1, 0)
        a = np.outer(self.force, SHOCK) - self.damping[:, None] * v - self.w[:, None] ** 2 * x
        stresses = (self.S @ self.modes @ x).T.reshape(len(TIMES), -1, 6)
        return np.vstack([*(self.modes[-1] @ X for X in (x, v)), self.modes[-1] @ a + SHOCK,
                          squared_von_mises(stresses).T])


@pytest.fixture(scope='module')
def part():
    return Bracket()


@pytest.fixture(scope='module')
def response(part):
    return part.shock()


def error(y, exact):
    """The outputs of the field share their peak."""
    peaks = abs(exact).max(axis=1)
    peaks[3:] = peaks[3:].max()
    return (abs(y - exact).max(axis=1) / peaks).max()


@pytest.mark.slow
def test_the_figures_of_the_bracket():
    M, K, dofs, S = engineering.bracket()
    s = Structure(M, K, dofs)
    assert s.frequencies(5) == pytest.approx([133.6212, 206.8244, 418.4479, 1092.247, 2534.977], rel=1e-6)
    fom = s.model([s.base('z')], [s.von_mises(S)], s.modal_damping(0.02))
    levels = fom.rms(HERTZ, 9.80665**2 * engineering.SHAKER[1], Hz=True)
    assert (levels.max(), levels[1490]) == pytest.approx((6.49966e6, 6.49966e6), rel=1e-5)

    def shock(t):
        return 500 * np.sin(np.pi * t / 0.011) * (t < 0.011)

    reductor, t = lqo.TLBTReductor(fom, 0.05, inputs=[shock]), np.linspace(0, 0.05, 2001)
    y, exact = reductor.reduce(max_error=1e-3).simulate(t, shock), fom.simulate(t, shock)
    assert np.sqrt(exact.max()) == pytest.approx(2.843e7, rel=1e-3)
    assert abs(y - exact).max() / exact.max() == pytest.approx(reductor.report.error, rel=0.05)


def test_levels_and_covariance(part):
    hertz, fom = np.geomspace(20, 2000, 3001), part.model()
    density = np.exp(np.interp(np.log(hertz), np.log(HERTZ), np.log(DENSITY)))
    expected = np.sqrt(simpson(density * part.squares(hertz), x=hertz))
    assert fom.rms(HERTZ, DENSITY, Hz=True) == pytest.approx(expected, rel=1e-4)
    assert fom.rms(2 * np.pi * HERTZ, DENSITY / (2 * np.pi)) == pytest.approx(expected, rel=1e-4)
    L = fom.covariance(HERTZ, DENSITY, Hz=True).to_numpy()
    stresses = (part.S @ L[:len(L) // 2]).T.reshape(L.shape[1], -1, 6)
    assert np.sqrt(squared_von_mises(stresses).sum(axis=0)) == pytest.approx(expected[3:], rel=1e-4)
    assert L.shape[1] < 40


def test_harmonic_and_transient_responses(part, response):
    fom, hertz = part.model(), np.geomspace(20, 2000, 30)
    found, expected = fom.harmonic_resp(hertz, 1, Hz=True), part.squares(hertz)
    assert abs(found.first[:3]) ** 2 == pytest.approx(expected[:3], rel=1e-5)
    assert found.mean[3:] == pytest.approx(expected[3:] / 2, rel=1e-4)
    assert error(fom.simulate(TIMES, SHOCK), response) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize('reductor', [lqo.TLBTReductor, lqo.TLHNOIAReductor])
def test_the_error_of_a_shock_is_the_true_one(reductor, part):
    def shock(t):
        return np.interp(t, TIMES, SHOCK)

    reductor, t = reductor(fom := part.model(), 0.02, inputs=[(TIMES, SHOCK)]), np.linspace(0, 0.02, 8001)
    y = reductor.reduce(max_error=1e-3).simulate(t, shock(t))
    assert error(y, fom.simulate(t, shock(t))) == pytest.approx(reductor.report.error, rel=0.05)
    assert reductor.report.error <= 1e-3


@pytest.mark.parametrize('reductor', [lqo.FLBTReductor, lqo.FLHNOIAReductor])
def test_a_field_on_a_band(reductor, part):
    rom = reductor(part.model(), (20, 2000), inputs=[1], Hz=True).reduce(max_error=1e-3)
    assert rom.rms(HERTZ, DENSITY, Hz=True) == pytest.approx(part.model().rms(HERTZ, DENSITY, Hz=True), rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize('reductor', [lqo.LQOBTReductor, lqo.HOMORAReductor,
                                      lambda fom: lqo.TLH2OptimalReductor(fom, 0.5)])
def test_a_field_without_limits(reductor, part):
    fom = part.s.model([part.s.base('z')], part.outputs[3:], part.s.modal_damping(0.02))
    rom = reductor(fom).reduce(12)
    assert rom.rms(HERTZ, DENSITY, Hz=True).max() == pytest.approx(fom.rms(HERTZ, DENSITY, Hz=True).max(), rel=1e-3)


@pytest.mark.slow
def test_a_field_over_a_range_of_dampers(part):
    dashpot = sps.diags(np.eye(len(part.w))[-1], format='csc')
    fom = part.model(ProjectionParameterFunctional('c') * NumpyMatrixOperator(dashpot))
    fixed, space = part.model(37 * dashpot), fom.parameters.space(1, 200)
    rom = lqo.TLParametricReductor(fom, space, 0.02, inputs=[(TIMES, SHOCK)]).reduce(max_error=1e-3)
    assert error(rom.simulate(TIMES, SHOCK, mu=37), fixed.simulate(TIMES, SHOCK)) < 2e-3
    rom = lqo.FLParametricReductor(fom, space, (20, 2000), inputs=[1], Hz=True).reduce(max_error=1e-3)
    assert rom.rms(HERTZ, DENSITY, Hz=True, mu=37) == pytest.approx(fixed.rms(HERTZ, DENSITY, Hz=True), rel=5e-3)


def test_a_field_is_saved_in_factors_and_stepped(part, response, tmp_path):
    fom = part.model()
    rom = lqo.TLBTReductor(fom, 0.02, inputs=[(TIMES, SHOCK)]).reduce(max_error=1e-3)
    for model in (fom, rom):
        model.to_mat_file(path := tmp_path / 'model.mat')
        stored = spio.loadmat(path)
        assert stored['pymor_lqo_format'] == 3
        assert stored['M']['rows'].item().shape == (5 * (fom.dim_output - 3), model.order)
        for loaded in (LQOModel.from_mat_file(path), pickle.loads(pickle.dumps(model))):
            assert error(loaded.simulate(TIMES, SHOCK), response) < 1e-3
    discrete = rom.discretize(1e-4)
    stepped = np.array([discrete.step([500.0]) for _ in range(50)]).T
    assert error(stepped, rom.simulate(1e-4 * np.arange(50), 500.0)) < 1e-9


def test_the_entries_of_a_field_are_made_on_demand(part):
    fom, q = part.model(), np.random.default_rng(0).normal(size=len(part.w))
    x = fom.solution_space.from_numpy(np.r_[q, q][:, None])
    assert not fom.M[0].apply(x).norm().any()
    assert fom.M[10].apply2(x, x).item() == pytest.approx(squared_von_mises((part.S @ q)[42:48]))


def test_weights_with_several_rows_give_a_field():
    lti = random_model(0).lti
    W, t = sps.csr_array([[1.0, 0], [0, 2], [3, 4]]), np.linspace(0, 5, 9)
    y = LQOModel.from_lti(lti, [None, None]).simulate(t, [1.0, 2.0])
    assert lqo.mean_square_model(lti, weights=W).simulate(t, [1.0, 2.0]) == pytest.approx(W @ y**2 / [[1], [2], [7]])


def test_a_free_structure():
    M, _, K, _ = engineering.free_beam()
    s, expected = Structure(M, K), np.sqrt(spla.eigvalsh(K.toarray(), M.toarray())[2:5]) / (2 * np.pi)
    assert s.frequencies(5) == pytest.approx([0, 0, *expected], rel=1e-6)
    poles = s.model([np.eye(M.shape[0])[0]], [s.energy()], s.modal_damping(lambda hertz: hertz / 1e4, 5)).poles()
    lowest = poles[np.argsort(abs(poles))][4:10:2]
    assert -lowest.real / abs(lowest) == pytest.approx(expected / 1e4, rel=1e-4)


def test_rayleigh_damping(part):
    D = part.s.rayleigh_damping(0.03, *part.w[[0, 4]] / (2 * np.pi)).matrix
    assert (np.diag(part.modes.T @ D @ part.modes) / (2 * part.w))[[0, 4]] == pytest.approx(0.03)


def test_states_become_displacements_of_nodes(part):
    reductor = lqo.TLBTReductor(part.model(), 0.02, inputs=[(TIMES, SHOCK)])
    x = reductor.reduce(4).solution_space.from_numpy(np.eye(4)[:, :2])
    states = reductor.reconstruct(x[0] + 1j * x[1])
    nodes, displacements = part.s.displacements(states)
    assert displacements.shape == (len(nodes), 3, 1)
    assert displacements[-1, 2, 0] == pytest.approx(reductor.reconstruct(x).to_numpy()[len(part.w) - 1] @ [1, 1j])


@pytest.mark.parametrize(('call', 'message'), [
    (lambda s: s.force(99, 'x'), 'no node 99'), (lambda s: s.force(1, 'x'), 'Node 1 is fixed'),
    (lambda s: s.velocity(16, 5), 'no direction 5'), (lambda s: s.force(16, 'w'), 'Unknown direction'),
    (lambda s: Structure(s.M, s.K, [(1, 'x')] * 36).force(1, 'x'), 'listed 36 times'),
    (lambda s: Structure(s.M, s.K).base('z'), 'Give dofs'),
    (lambda s: Structure(s.M, s.K, np.c_[np.arange(36), np.arange(36) % 2 + 1]).base('x'), 'no rigid motion'),
    (lambda s: s.von_mises(np.ones((7, 36))), 'no multiple of six'), (lambda s: s.modal_damping(-0.01), 'negative'),
    (lambda s: s.rayleigh_damping(-0.01, 1, 2), 'damping ratio'),
    (lambda s: LQOModel.from_lti(SecondOrderModel.from_matrices(s.M, s.M, s.K, np.ones((36, 1)), np.ones((1, 36))),
                                 s.K), r"\(q, q'\)")])
def test_bad_input(call, message):
    bar = ROOT / 'tests' / 'files' / 'samples' / 'bar'
    s = Structure.from_files(*(bar.with_suffix(suffix) for suffix in ('.sti', '.mas')), mesh_file=f'{bar}.inp')
    assert repr(s) == 'Structure(dofs=36, nodes=12)'
    with pytest.raises(ValueError, match=message):
        call(s)


def test_the_mean_of_linear_outputs_points_to_their_level(part):
    with pytest.warns(UserWarning, match='rms'):
        part.s.model([part.s.base('z')], part.outputs[:1], part.s.modal_damping(0.02)).random_resp([20, 200], 1)


@pytest.mark.parametrize('is_free', [False, True])
@pytest.mark.parametrize('blades', [3, 12, 25])
def test_all_copies_of_a_multiple_frequency_are_found(blades, is_free):
    n, step = 60, sps.diags([-1.0, 1.0], [0, 1], (59, 60))
    blade = step.T @ step + (not is_free) * sps.diags(np.eye(n)[0])
    angles = np.arange(n) / n if is_free else (2 * np.arange(n) + 1) / (2 * n + 1)
    s = Structure(sps.eye(n * blades), sps.kron(sps.eye(blades), blade))
    assert s.frequencies(30) == pytest.approx(np.repeat(np.sin(np.pi * angles / 2), blades)[:30] / np.pi, rel=1e-9)


def test_frequencies_that_lie_close_together_on_an_elastic_bed():
    n = 400
    s = Structure(sps.eye(n), sps.diags([-1.0, 12.0, -1.0], [-1, 0, 1], (n, n)))
    squares = 12 - 2 * np.cos(np.pi * np.arange(1, 6) / (n + 1))
    assert s.frequencies(5) == pytest.approx(np.sqrt(squares) / (2 * np.pi), rel=1e-8)
