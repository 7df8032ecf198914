"""Small and ordinary models on which a careless method gives a wrong number, a false error, or no answer in time."""

import engineering
import numpy as np
import oracle
import pytest
import questions
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel
from scipy.integrate import simpson
from scipy.signal import lsim, welch

import pymor_lqo as lqo
from pymor_lqo import LQOModel, examples

second_order = SecondOrderModel.from_matrices


def springs(n):
    """The stiffness of a chain of unit springs that is held at its first end."""
    stretch = np.eye(n) - np.eye(n, k=-1)
    return stretch.T @ stretch


def differences(n):
    return sps.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n))


def singular_mass():
    points = np.array([[0.35, 0.5, 0], [0, 0.5, 0.5]])
    return points.T @ points, springs(3) + np.diag([0, 0, 1])


def test_a_long_question_does_not_spoil_a_short_one():
    fom = LQOModel.from_matrices(sps.csc_matrix([[-1, 1], [1, -1e7]]), [0, 1e7], [1, 1], None)
    with pytest.warns(UserWarning, match='like a D'):  # On so long an interval, the second state follows the input.
        fom.simulate([1.0], 1.0), fom.h2_norm(interval=1)
    assert fom.simulate([1e-8, 1e-7], 1.0)[0] == pytest.approx([0.0951626, 0.6321206], rel=1e-5)
    assert fom.h2_norm(interval=1e-6) == pytest.approx(2236.068, rel=1e-5)


def test_one_scaled_equation():
    A, rows = np.array([[-1, 0, 0], [0, -1, 0.9], [0, -0.9, -1]]), np.diag([1e14, 1, 1])
    fom = LQOModel.from_matrices(rows @ A, rows @ [1, 1, 0], [1, 0, 1], np.eye(3), E=rows)
    x = np.linalg.solve(A, (spla.expm(5 * A) - np.eye(3)) @ [1, 1, 0])
    assert fom.simulate([5.0], 1.0).item() == pytest.approx(x[0] + x[2] + x @ x)


@pytest.mark.parametrize('diffusion', [1e-2, 1e-4])
def test_the_poles_of_a_strong_flow(diffusion):
    """Its eigenvectors fall exponentially, by 1e-20 along the pipe or by 1e-170."""
    n = 200
    down, up = n + diffusion * n**2, diffusion * n**2
    A = sps.diags([down, -down - up, up], [-1, 0, 1], (n, n))
    exact = 2 * np.sqrt(down * up) * np.cos(np.pi * np.arange(n, 0, -1) / (n + 1)) - down - up
    assert np.sort(LQOModel.from_matrices(A, np.eye(n, 1), None, np.eye(n)).poles()) == pytest.approx(exact, rel=1e-9)


def test_poles_that_rounding_scatters_come_with_a_warning():
    """A chain of 30 equal lags has one pole, but in a turned basis, rounding spreads it over a circle."""
    Q, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((30, 30)))
    fom = LQOModel.from_matrices(Q @ (np.eye(30, k=-1) - np.eye(30)) @ Q.T, Q[:, 0], None, np.eye(30))
    with pytest.warns(match='rounding moves them'):
        fom.poles()


def test_the_poles_of_a_singular_mass():
    (M, K), b = singular_mass(), np.ones((3, 1))
    poles = lqo.energy_model(second_order(M, 0.01 * K, K, b, b.T)).poles()
    assert abs(poles).min() == pytest.approx(spla.eigvalsh(M, K)[-1] ** -0.5)
    assert poles.real.max() < 0


def test_an_acceleration_with_a_singular_mass():
    M, K = singular_mass()
    E, A = spla.block_diag(np.eye(3), M, 0), spla.block_diag(np.block([[0 * K, np.eye(3)], [-K, -0.01 * K]]), 1)
    E[6, 4], B, C = 1, np.r_[0, 0, 0, -M.sum(axis=1), -1], np.eye(7)[6]
    response = LQOModel.from_matrices(A, B, C, None, E=E).harmonic_resp(0.05, 1)
    assert response.first.item() == pytest.approx(C @ spla.solve(0.05j * E - A, B))


def test_the_tiny_mean_square_behind_an_isolator():
    M, K, b = np.diag([10.0, 20, 30, 40]), 400 * springs(4), 400 * np.eye(4, 1)
    fom = lqo.mean_square_model(second_order(M, 0.05 * M, K, b, np.eye(1, 4, 3)))
    w = 2 * np.pi * np.linspace(20, 100, 4001)
    squares = np.array([abs(np.linalg.solve(K + (0.05j * x - x * x) * M, b)[3, 0]) ** 2 for x in w])
    assert fom.harmonic_resp(w[0], 1).mean.item() == pytest.approx(squares[0] / 2, rel=1e-4, abs=0)
    assert fom.random_resp(w[[0, -1]], 1)[0] == pytest.approx(simpson(squares, x=w), rel=1e-4, abs=0)


def test_equal_resonators_in_series(n=9):
    A = np.kron(np.eye(n), [[0, 1], [-1, -0.02]]) + np.kron(np.eye(n, k=-1), [[0, 0], [1, 0]])
    fom = LQOModel.from_matrices(A, np.eye(2 * n)[1], None, np.diag(np.eye(2 * n)[-2]))
    assert fom.harmonic_resp(1, 1).mean.item() == pytest.approx(0.02 ** (-2 * n) / 2)


@pytest.mark.filterwarnings('ignore:The harmonic response may be off')  # K is singular to its last digits only.
def test_a_duct_from_zero_hertz(n=300):
    K, M, _ = engineering._line(n - 1, 2.0)
    impedance, probe = 20 * 1.2 * 343 / 0.01, np.eye(1, n, n // 3)
    matrices = M * 0.01 / 1.2 / 343**2, sps.diags(np.eye(n)[-1] / impedance), K * 0.01 / 1.2
    duct = lqo.mean_square_model(second_order(*map(sps.csc_matrix, matrices), np.eye(n, 1), 0 * probe, probe))
    assert duct.harmonic_resp(np.linspace(0, 6000, 101), 1).mean[0, 0] == pytest.approx(impedance**2, rel=1e-4)


def test_an_insulated_rod_has_no_steady_state(n=150):
    A = -differences(n).T @ sps.diags(np.random.default_rng(0).uniform(0.5, 2, n - 1)) @ differences(n)
    with pytest.raises(ValueError, match='pole'):
        LQOModel.from_matrices(A, np.eye(n, 1), np.eye(1, n), None).harmonic_resp(0, 1)


def test_spectra_with_zeros_and_with_a_bin_at_zero():
    fom = LQOModel.from_matrices([[0, 1], [-1, -0.4]], [0, 1], None, np.diag([1.0, 0]))

    def mean(w, density):
        fine = np.linspace(w[0], w[-1], 100_001)
        return simpson(np.interp(fine, w, density) / abs(1 - fine**2 + 0.4j * fine) ** 2, x=fine)

    line = [0.9, 1, 1.1], [0, 1, 0]
    assert fom.random_resp(*line).item() == pytest.approx(mean(*line), rel=1e-5)
    hertz, density = welch(np.random.default_rng(0).normal(size=200_000), 2.0)
    assert fom.random_resp(hertz, density, Hz=True).item() == pytest.approx(
        mean(2 * np.pi * hertz, density / (2 * np.pi)), rel=1e-2)


@pytest.mark.slow
def test_a_shock_of_a_ten_thousandth_of_the_interval(start=1.2345):
    def u(t):
        return np.sin(3 * t) + 500 * np.sin(np.pi * (t - start) / 1e-3) * (0 < t - start < 1e-3)

    K, eye = 1e6 * springs(20), np.eye(20)
    A, B, C = np.block([[0 * K, eye], [-K, -2 * eye - 2e-5 * K]]), np.eye(40)[:, -1:], np.eye(1, 40, 19)
    rom = lqo.TLBTReductor(LQOModel.from_matrices(A, B, None, C.T @ C), 10, inputs=[u]).reduce(max_error=1e-3)
    t = np.linspace(0, 2, 200_001)
    samples = np.array([u(x) for x in t])
    y = lsim((A, B, C, 0), samples, t)[1] ** 2
    assert abs(rom.simulate(t, samples)[0] - y).max() <= 1.2e-3 * y.max()


def test_samples_that_begin_after_the_interval():
    times = 1.7e9 + np.linspace(0, 3, 31)
    with pytest.raises(ValueError, match='samples'):
        lqo.TLBTReductor(examples.heat_example(0.2), 3, inputs=[(times, np.cos(times))])


@pytest.mark.filterwarnings('ignore:The simulated outputs may be off by .e-06')
def test_a_small_load_beside_a_large_one():
    loads, t = [lambda t: 1e-4 * np.sin(300 * t), lambda t: 20 * np.sin(7000 * t)], np.linspace(0, 0.05, 4001)
    fom = LQOModel.from_matrices(**engineering.eddy_currents())
    reductor = lqo.TLBTReductor(fom, 0.05, inputs=loads)
    rom, y = reductor.reduce(max_error=1e-3), fom.simulate(t, loads[0])
    error = (abs(rom.simulate(t, loads[0]) - y).max(axis=1) / y.max(axis=1)).max()
    assert reductor.report.input_errors[0] == pytest.approx(error, rel=0.2)


def test_one_step_is_not_convergence():
    reductor = lqo.TLHNOIAReductor(examples.mass_spring_damper_example(), 10, inputs=[lambda t: np.sin([t, 3 * t])])
    with pytest.warns(UserWarning, match='did not converge'):
        reductor.reduce(6, tol=1e-14, maxit=1)
    assert not reductor.report.converged


def test_weights_from_another_interval():
    fom = examples.paper_example()
    assert lqo.TLBTReductor(fom, 0.5, weights=lqo.Weights.for_input(fom, 1.0, 1000)).reduce(3).order == 3


def test_an_integrator_that_no_output_sees():
    fom = LQOModel.from_matrices([[0, 1], [0, -0.1]], [0, 1], None, np.diag([0, 1.0]))
    assert fom.harmonic_resp(0, 1).mean.item() == pytest.approx(100, rel=1e-8)
    assert fom.random_resp([0, 10], 1)[0] == pytest.approx(10 * np.arctan(100))


def test_a_steady_state_with_a_slow_pole(n=30, leak=1e-5):
    K = n * differences(n).T @ differences(n) + sps.diags(leak * np.eye(n)[-1])
    drop, t = np.eye(1, n) - np.eye(1, n, n - 1), np.linspace(0, 5, 501)
    fom = LQOModel.from_matrices(-K, np.eye(n, 1), np.r_[np.eye(1, n), 0 * drop], [None, drop.T @ drop],
                                 E=sps.diags(np.geomspace(1e-4, 10, n)))
    rom = lqo.TLBTReductor(fom, 5, inputs=[(t, 3.0 * (t % 1 < 0.1))], steady_state=True).reduce(max_error=1e-3)
    assert rom.order <= 20
    assert rom.harmonic_resp(0, 1).mean[0] == pytest.approx(1 / leak + 1 - 1 / n, rel=1e-5)


def bar_with_a_singular_mass(n=180):
    points, b = np.kron(np.eye(n // 2), [[1, 0.7]]), np.eye(n, 1, -n // 3)
    M, K = sps.csc_matrix(1e-6 * points.T @ points), sps.csc_matrix(1e6 * (springs(n) + np.diag(np.eye(n)[-1])))
    return LQOModel.from_lti(second_order(M, 20 * M + 2e-6 * K, K, b, b.T)), (100, 1e5)


def free_rotor():
    K, M = (X.toarray() for X in engineering._hermite(12, 1.5, 64470.0, 15.4))
    discs, tilts = np.eye(26)[[8, 16]].sum(axis=0), np.eye(26)[[9, 17]].sum(axis=0)
    K, M = np.kron(np.eye(2), K), np.kron(np.eye(2), M + np.diag(30 * discs + 0.18 * tilts))
    D = 1e-6 * K + 400 * np.kron([[0, 1], [-1, 0]], np.diag(0.33 * tilts))
    return lqo.mean_square_model(second_order(M, D, K, np.eye(52)[:, [8, 34]], np.eye(52)[[12, 38]])), (50, 2000)


@pytest.mark.filterwarnings('ignore:FLHNOIAReductor did not converge')  # The double poles of a rotor keep moving.
@pytest.mark.parametrize('make', [bar_with_a_singular_mass, pytest.param(free_rotor, marks=pytest.mark.slow)])
def test_a_band_that_dense_matrices_find_hard(make):
    fom, band = make()
    rom = lqo.FLHNOIAReductor(fom, band).reduce(max_error=1e-3)
    assert (fom - rom).h2_norm(band=band) <= 1.01e-3 * fom.h2_norm(band=band)


def test_a_band_compresses_with_damped_motions_without_mass():
    reductor = lqo.FLBTReductor(*bar_with_a_singular_mass())
    reductor.reduce(10)
    assert reductor.report.strategy == 'compressed'


@pytest.mark.parametrize('n', [7000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_too_many_point_loads_are_refused_before_they_take_the_memory(n):
    A = sps.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n))
    with pytest.raises(ValueError, match='1,500'):
        lqo.TLBTReductor(LQOModel.from_matrices(A, sps.eye(n, 1501), None, sps.eye(n)), 1).reduce(5)


def test_the_states_that_follow_inputs_which_move_together(n=400):
    A = sps.block_diag([sps.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)), [[-1.0]]])
    B = np.c_[np.eye(n + 1)[0] + np.eye(n + 1)[n], np.eye(n + 1)[9] + 3 * np.eye(n + 1)[n]]
    fom = LQOModel.from_matrices(A, B, np.ones(n + 1), None, E=sps.diags(np.r_[np.ones(n), 0]), T=2, num_values=5)
    states = fom.solve(input=lambda t: [np.sin(t), 2 * np.sin(t)]).to_numpy()
    assert states[n] == pytest.approx(7 * np.sin(np.linspace(0, 2, 5)), abs=1e-6)


@pytest.mark.filterwarnings('ignore:The states that no input reaches')
def test_a_state_out_of_reach_does_not_spoil_a_discrete_model():
    draw = questions.Draw(698, 'driven_penalty order penalty scaled_equations singular_mass idle_state')
    assert draw.ask_discretize(draw.make()) < 1e-6


def test_a_band_norm_of_a_flow_through_cells_with_next_to_no_capacity():
    """The rounding of the fastest poles is as large as the slowest, so no Schur form can serve."""
    n, (nodes, weights) = 80, np.polynomial.legendre.leggauss(6)
    A = n * sps.diags([1.1, -2.1, 1.0], [-1, 0, 1], (n, n), format='csc')
    E, b, c = sps.diags(np.where(abs(np.arange(n) - 40) < 12, 1e-12, 1.0) / n), np.eye(n)[10], np.eye(n)[70]
    squares = [abs(c @ np.linalg.solve((1j * (5 + x) * E - A).toarray(), b)) ** 2 for x in nodes]
    found = LQOModel.from_matrices(A, b, c, None, E=E).h2_norm(band=(4, 6))
    assert found == pytest.approx(np.sqrt(squares @ weights / np.pi), rel=1e-7)


@pytest.mark.parametrize('thickness', [0.1, 0.3])
def test_a_band_whose_high_frequencies_do_not_get_through_a_controlled_wall(thickness):
    wall, band = engineering.controlled_wall(thickness), (1e-4, 0.3)
    (A, E, M), (nodes, weights) = (wall[name].toarray() for name in 'AEM'), oracle.rule(*np.log(band))
    w = np.exp(nodes)
    X = np.hstack([np.linalg.solve(1j * x * E - A, wall['B']) for x in w])
    P = ((X * w * weights) @ X.conj().T).real / np.pi
    fom = LQOModel.from_matrices(**wall)
    assert fom.h2_norm(band=band, strategy='compressed') == pytest.approx(np.trace(P @ M @ P @ M) ** 0.5, rel=1e-6)
    rom = lqo.FLHNOIAReductor(fom, band, inputs=[1]).reduce(max_error=1e-3)
    assert rom.harmonic_resp(w, 1).mean[0] == pytest.approx(M.diagonal() @ abs(X) ** 2 / 2, rel=3e-3)
