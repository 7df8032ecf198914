"""Models with several traits at once, against the same physics written plainly."""

import engineering
import numpy as np
import pytest
import questions
import scipy.linalg as spla
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import LowRankOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from zoo import random_matrices

from pymor_lqo import (
    FLBTReductor,
    FLParametricReductor,
    LQOModel,
    LQOPGReductor,
    Structure,
    TLBTReductor,
    TLHNOIAReductor,
    TLParametricReductor,
    energy_model,
    examples,
    quadratic_cost_model,
)
from pymor_lqo.systems import _workspace

THETA = ProjectionParameterFunctional('theta')


def wave(t):
    return np.sin(20 * t)


def assert_same(fom, plain, T, r=6, norms=True, u=wave):
    times = np.linspace(0, T, 41)
    y = plain.simulate(times, u)
    assert fom.simulate(times, u) == pytest.approx(y, abs=1e-5 * abs(y).max())
    assert TLBTReductor(fom, T, inputs=[u]).reduce(max_error=1e-4).simulate(times, u) == pytest.approx(
        y, abs=1.1e-4 * abs(y).max())
    for interval in (T, np.inf) if norms else ():
        assert fom.h2_norm(interval=interval) == pytest.approx(plain.h2_norm(interval=interval), rel=1e-5)
        reductors = [TLBTReductor(model, interval) for model in (fom, plain)]
        errors = [reductor.reduce(r) and reductor.report.error for reductor in reductors]
        assert errors[0] == pytest.approx(errors[1], rel=1e-3)


@pytest.mark.parametrize('seed', [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 60))])
def test_random_questions_about_random_disguises(seed):
    assert not questions.faults_of(seed)


def test_sums_of_low_rank_terms_are_not_changed_by_their_use():
    A, B, *_ = random_matrices(0, n=30, m=1, with_E=False)
    lti = LTIModel.from_matrices(A, B, B.T)
    a, b = (lti.solution_space.from_numpy(x) for x in np.random.default_rng(1).standard_normal((2, 30, 1)))
    u, v = LowRankOperator(a, np.eye(1), a), LowRankOperator(b, np.eye(1), b)
    expected = LQOModel(lti, a.to_numpy() @ a.to_numpy().T + 3 * b.to_numpy() @ b.to_numpy().T).h2_norm()
    for _ in range(2):
        fom = LQOModel(lti, u + 3 * v)
        assert [fom.h2_norm(), (fom + fom).h2_norm() / 2, fom.h2_norm()] == pytest.approx([expected] * 3)
    assert v.core == 1


def test_a_variance():
    parts = engineering.cube(7)
    E, lti = parts['E'], LQOModel.from_matrices(**parts).lti
    w = E @ np.ones((E.shape[0], 1))
    mean = lti.solution_space.from_numpy(w)
    assert_same(LQOModel(lti, lti.E - LowRankOperator(mean, np.eye(1), mean)), LQOModel(lti, E - w @ w.T), 0.1)


def test_a_driven_penalty_and_a_copied_state():
    parts = engineering.penalty_rod(60) | {'B': 1e30 * np.eye(60, 1)}
    parts['A'][59, 59], parts['M'] = -59, sps.diags(np.arange(60.0) == 59, dtype=float)
    A = sps.bmat([[parts['A'], None], [sps.eye(1, 60, 59), -sps.eye(1)]])
    fom = LQOModel.from_matrices(A, np.r_[parts['B'], [[0]]], None, sps.diags(np.arange(61.0) == 60, dtype=float),
                                 E=sps.block_diag([parts['E'], [[0]]]))
    assert_same(fom, LQOModel.from_matrices(**parts), 1, r=3)


def string(n=20):
    """M, D and K of masses that are free at both ends."""
    step = np.diff(np.eye(n), axis=0)
    return np.eye(n), 2 * np.eye(n), 1e4 * step.T @ step


def structure(M, D, K, b, weights):
    """With the weighted squares of the displacements as the output."""
    return LQOModel.from_matrices(**engineering.with_mean_square((*map(sps.csc_array, (M, D, K)), b),
                                                                 sps.diags(weights, dtype=float)))


@pytest.mark.parametrize('coupling', [0, 0.2], ids=['lumped', 'consistent'])
def test_a_shaken_support(coupling):
    M, D, K = string()
    M += coupling * (np.eye(20, k=1) + np.eye(20, k=-1))
    weights, direct = np.arange(20) > 12, np.linalg.solve(M[1:, 1:], -M[1:, :1])  # q = q̃ + direct · u
    inner = engineering.with_mean_square((*map(sps.csc_array, (M[1:, 1:], D[1:, 1:], K[1:, 1:])), 0 * direct),
                                         sps.diags(weights[1:], dtype=float))
    moved = -np.linalg.solve(M[1:, 1:], D[1:, 1:] @ direct)
    inner['B'] = np.r_[moved, -K[1:, :1] - K[1:, 1:] @ direct - D[1:, 1:] @ moved]
    K[0, 0] = 1e30
    fom = structure(M, D, K, 1e30 * np.eye(20, 1), weights)
    if coupling:  # the far end follows the input at once by 1e-9 only
        assert fom.simulate([0.5], wave) == pytest.approx(LQOModel.from_matrices(**inner).simulate([0.5], wave), 1e-6)
    else:
        assert_same(fom, LQOModel.from_matrices(**inner), 1)
    states = fom.with_(T=1, num_values=5).solve(input=wave).to_numpy()
    assert states[[0, 20]] == pytest.approx(np.array([wave(t := np.linspace(0, 1, 5)), 20 * np.cos(20 * t)]), abs=1e-6)
    with pytest.raises(ValueError, match='derivative of the input'):
        fom.with_(M=np.eye(40)).h2_norm()


def test_a_shaken_support_whose_penalty_is_in_the_damping_too():
    M, _, K = string(6)
    soft, stiff, weights = K.copy(), K.copy(), np.arange(6) > 0
    soft[0, 0], stiff[0, 0] = 3e9, 1e30
    plain, fom = (structure(M, 2 * M + 1e-2 * X, X, X[0, 0] * np.eye(6, 1), weights) for X in (soft, stiff))
    assert fom.simulate([0.3, 1], wave) == pytest.approx(plain.simulate([0.3, 1], wave), rel=1e-4)


def test_a_fixed_node_with_a_row_of_its_own():
    M, D, K = string()
    plain = structure(M[1:, 1:], D[1:, 1:], K[1:, 1:], np.eye(19, 1, -18), np.ones(19))
    K[0], D[0] = np.eye(1, 20), 0
    for column in (K[1:, 0].copy(), 0):
        K[1:, 0] = column
        assert_same(structure(M, D, K, np.eye(20, 1, -19), np.ones(20)), plain, 1)


@pytest.mark.parametrize('ties', [[], [(5, 6)], [(5, 6), (6, 7), (7, 12)]], ids=['support', 'tie', 'chain'])
def test_multipliers(ties):
    M, D, K = string()
    M += 0.1 * (np.eye(20, k=1) + np.eye(20, k=-1))
    H, b = np.array([np.eye(20)[0], *(np.eye(20)[i] - 2 * np.eye(20)[j] for i, j in ties)]), np.eye(20, 1, -19)
    Z, zero = spla.null_space(H), np.zeros((len(H), len(H)))
    force = np.r_[b, zero[:, :1]]
    fom, plain = (energy_model(SecondOrderModel.from_matrices(*matrices)).with_(T=0.2, num_values=11) for matrices in (
        (spla.block_diag(M, zero), spla.block_diag(D, zero), np.block([[K, H.T], [H, zero]]), force, force.T),
        (Z.T @ M @ Z, Z.T @ D @ Z, Z.T @ K @ Z, Z.T @ b, b.T @ Z)))
    assert_same(fom, plain, 1, r=16)
    q, v = (Z @ X for X in np.split(plain.solve(input=wave).to_numpy(), 2))
    forces = b * wave(np.linspace(0, 0.2, 11)) - K @ q - D @ v
    reactions = np.linalg.solve(H @ np.linalg.solve(M, H.T), H @ np.linalg.solve(M, forces))
    reductor = TLBTReductor(fom)
    for states in (fom.solve(input=wave), (rom := reductor.reduce(max_error=1e-7)) and reductor.reconstruct(
            rom.solve(input=wave))):
        assert states.to_numpy()[:20] == pytest.approx(q, abs=1e-5 * abs(q).max())
        assert states.to_numpy()[20:20 + len(H)] == pytest.approx(reactions, abs=1e-4 * abs(reactions).max())
    assert reductor.W.inner(fom.E.apply(reductor.V)) == pytest.approx(np.eye(rom.order), abs=1e-6)


def test_a_support_by_a_multiplier_leaves_a_structure():
    """With lumped masses, the held node is idle. Its multiplier must go too, or the model is no longer dissipative."""
    M, D, K = string(300)
    H, b = np.eye(1, 300), np.eye(301, 1, -299)
    matrices = spla.block_diag(M, 0), spla.block_diag(D, 0), np.block([[K, H.T], [H, 0]])
    fom = energy_model(SecondOrderModel.from_matrices(*map(sps.csc_array, matrices), b, b.T))
    system = TLBTReductor(fom, 0.1)._strategy.system
    assert len(system.structure.speeds) == 299 and system.geometry.dissipative


def test_a_reaction_as_the_output_and_a_support_that_moves():
    M, D, K = string(4)
    H = np.eye(1, 4)
    matrices = spla.block_diag(M, 0), spla.block_diag(D, 0), np.block([[K, H.T], [H, 0]])
    loaded, moved = (structure(*matrices, np.eye(5, 1, -row), np.arange(5) == seen) for row, seen in ((3, 4), (4, 3)))
    assert_same(loaded, structure(M[1:, 1:], D[1:, 1:], K[1:, 1:], np.eye(3, 1, -2), [1e8, 0, 0]), 1, r=4)
    assert_same(moved, structure(M[1:, 1:], D[1:, 1:], K[1:, 1:], -K[1:, :1], [0, 0, 1]), 1, r=4)


def zigzag_rod(nodes, added, beta, at_a_point):
    """Free at both ends and on springs, with the mass of each element at its middle."""
    middle, step = (sps.diags(values, [0, 1], (nodes - 1, nodes)) for values in ([0.5, 0.5], [-1.0, 1.0]))
    M = 3.14 / nodes * middle.T @ middle
    K = 8.4e7 * (nodes * step.T @ step + sps.eye(nodes) / nodes)
    b = np.eye(nodes, 1) if at_a_point else M @ np.linspace(0, 1, nodes)[:, None] ** 2
    whole = M + added * sps.diags(M.diagonal())
    parts = engineering.with_energy(whole, 100 * whole + beta * K, K, b)
    return LQOModel.from_matrices(**parts | {'M': sps.block_diag([K, M]) / 2})


@pytest.mark.parametrize(('nodes', 'beta', 'at_a_point'), [
    (300, 1e-6, True), (60, 0, False), pytest.param(5000, 1e-6, False, marks=pytest.mark.slow),
    pytest.param(5000, 1e-6, True, marks=pytest.mark.slow)])
def test_a_zigzag_without_mass(nodes, beta, at_a_point):
    fom, limit = (zigzag_rod(nodes, added, beta, at_a_point) for added in (0, 1e-7))
    assert_same(fom, limit, 2e-3, norms=not at_a_point, u=lambda t: np.sin(4e3 * t) ** 3)


@pytest.mark.parametrize('damper', [0, *(pytest.param(c, marks=pytest.mark.slow) for c in (500, 1000))])
def test_a_force_on_a_motion_without_mass(damper):
    """The reference has the null space Z of the mass eliminated by hand, through Zᵀ(D v + K q − b u) = 0."""
    M, K = engineering.underintegrated_cantilever((8, 2, 1))
    n, (masses, vectors) = M.shape[0], np.linalg.eigh(M.toarray())
    b, has_mass = np.eye(n, 1, 1 - n), masses > 1e-10 * masses.max()
    D, Z, R = 3 * M + 1e-5 * K + sps.diags(damper * b[:, 0]), vectors[:, ~has_mass], vectors[:, has_mass]
    forces = np.hstack([-K.toarray(), -D @ R, b])
    v = np.hstack([0 * K.toarray(), R, 0 * b]) + Z @ np.linalg.solve(Z.T @ D @ Z, Z.T @ forces)
    a = R.T @ (np.hstack([-K.toarray(), 0 * R, b]) - D @ v) / masses[has_mass, None]
    A, B = np.hsplit(np.vstack([v, a]), [-1])
    limit = LQOModel.from_matrices(A, B, None, spla.block_diag(K.toarray(), np.diag(masses[has_mass])) / 2)
    fom, times = LQOModel.from_matrices(**engineering.with_energy(M, D, K, b)), np.linspace(0, 0.02, 201)

    def u(t):
        return 1e3 * np.sin(900 * t) + 500

    y = limit.simulate(times, u)
    rom = TLBTReductor(fom, 0.02, strategy='compressed', inputs=[u]).reduce(max_error=1e-4)
    assert fom.simulate(times, u) == pytest.approx(y, abs=1e-6 * y.max())
    assert rom.simulate(times, u) == pytest.approx(y, abs=1e-4 * y.max())
    assert fom.h2_norm(interval=0.02, strategy='compressed') == pytest.approx(limit.h2_norm(interval=0.02), rel=1e-6)


def mounted_cantilever(cells):
    """A singular mass, with a mount of two massless nodes on the tip. Return M, D, K, a damper and the force."""
    M, K = (sps.block_diag([X, sps.csc_array((2, 2))], 'csc') for X in engineering.underintegrated_cantilever(cells))
    n = M.shape[0]
    stretches = sps.coo_array(([1, -1, 1, -1, 1], ([0, 0, 1, 1, 2], [n - 4, n - 2, n - 2, n - 1, n - 1])))
    K = K + 3e6 * stretches.T @ stretches
    return M, 3 * M + 2e-5 * K, K, sps.diags(np.eye(1, n, n - 7)[0], format='csc'), np.eye(1, n, n - 4)[0]


def test_a_node_with_a_dummy_mass_hides_no_dashpot():
    """Its rows of D are by far the largest after scaling, and have a damping in proportion to K."""
    (M, D, K, damper, b), times = mounted_cantilever((44, 2, 3)), np.linspace(0, 0.02, 101)
    structures = Structure(M, K), Structure(M + sps.diags(1e-13 * (M.diagonal() == 0)), K)
    y, found = (s.model([b], [s.energy()], D + 300 * damper).simulate(times, lambda t: np.sin(900 * t) ** 3)
                for s in structures)
    assert found == pytest.approx(y, abs=1e-6 * y.max())


def displacements(M, D, K, b, w):
    """The amplitude at the place of the force, by elimination at each frequency."""
    return np.array([b @ spsla.spsolve(sps.csc_array(K + 1j * x * D - x**2 * M), b) for x in w])


def test_an_undamped_plate_whose_slopes_have_no_mass():
    """SciPy's matching of the equations with the states does not end on this pattern."""
    (M, K, b), w = engineering.lumped_plate((32, 24)), [100.0, 700.0]
    found = Structure(M, K).model([b], [b]).harmonic_resp(w, 1).first[0]
    assert found == pytest.approx(displacements(M, 0 * M, K, b, w), rel=1e-6)


@pytest.mark.parametrize('has_mount', [True, False])
def test_a_projection_on_the_bases_of_a_model_with_an_added_mass(has_mount):
    """Each part of the mass is so large that its null space is not formed."""
    M, D, K, damper, b = mounted_cantilever((44, 2, 3))
    if not has_mount:
        M, D, K, damper, b = (*(X[:-2, :-2] for X in (M, D, K, damper.tocsc())), b[:-2])
    s, times = Structure(M, K), np.linspace(0, 0.02, 201)
    fom = s.model([b], [s.energy()], D + 300 * damper).with_(T=0.02)
    reductor = TLBTReductor(fom, inputs=[lambda t: np.sin(900 * t) ** 3])
    y = reductor.reduce(11).simulate(times, 1)
    again = LQOPGReductor(fom, reductor.W, reductor.V).reduce()
    assert again.simulate(times, 1) == pytest.approx(y, abs=1e-5 * y.max())


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:The model is so stiff')  # Rounding moves its tiny error by about 1%.
@pytest.mark.parametrize('cells', [(12, 2, 2), (44, 2, 3)])
def test_a_range_of_dampers_on_a_singular_mass_with_massless_nodes(cells):
    M, D, K, damper, b = mounted_cantilever(cells)
    s = Structure(M, K)
    fom = s.model([b], [s.energy()], [D, THETA * NumpyMatrixOperator(damper)])
    rom = FLParametricReductor(fom, [50, 200, 1000], (100, 3000), inputs=[1]).reduce(max_error=1e-3)
    for w in np.linspace(100, 3000, 8):
        q = spsla.spsolve(sps.csc_array(K + 1j * w * (D + 300 * damper) - w**2 * M), b)
        assert rom.harmonic_resp(w, 1, mu=300).mean == pytest.approx(np.vdot(q, (K + w**2 * M) @ q).real / 4, rel=2e-3)


def test_a_range_of_dampers_with_a_force_on_damped_motions_without_mass():
    M, K = engineering.underintegrated_cantilever((12, 2, 2))
    n, s = M.shape[0], Structure(M, K)
    b, D, w = np.eye(1, n, n - 2)[0], 2e-5 * K, np.linspace(100, 3000, 8)
    fom = s.model([b], [b], [D, THETA * NumpyMatrixOperator(M)])
    rom = FLParametricReductor(fom, [10, 100], (100, 3000), inputs=[1]).reduce(max_error=1e-3)
    right = displacements(M, D + 30 * M, K, b, w)
    assert rom.order <= 16
    assert rom.harmonic_resp(w, 1, mu=30).first[0] == pytest.approx(right, rel=2e-3)


@pytest.mark.parametrize('is_lumped', [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_range_of_dampers_beside_modal_damping_and_massless_nodes(is_lumped):
    M, _, K, damper, b = mounted_cantilever((10, 2, 2))
    M = sps.diags(np.ravel(M.sum(axis=1))) if is_lumped else M
    s, w = Structure(M, K), np.linspace(100, 3000, 8)
    modal = s.modal_damping(0.02, 4)
    fom = s.model([M @ np.ones(len(b))], [b], [modal, THETA * NumpyMatrixOperator(damper)])
    reductor = FLParametricReductor(fom, [30, 300], (100, 3000), inputs=[1])
    rom = reductor.reduce(max_error=1e-3)
    D = modal.apply(modal.source.from_numpy(np.eye(len(b)))).to_numpy() + 100 * damper
    right = np.array([b @ np.linalg.solve(K + 1j * x * D - x**2 * M, M @ np.ones(len(b))) for x in w])
    assert reductor.report.stable
    assert rom.harmonic_resp(w, 1, mu=100).first[0] == pytest.approx(right, rel=3e-3)


@pytest.mark.parametrize('penalty', [1e20, 1e22, 1e24, 1e26])
def test_a_penalty_beside_a_singular_mass_and_massless_nodes(penalty):
    """Its removal leaves tiny entries in D, which must not pass for a damping of the motions without mass."""
    M, _, K, _, b = mounted_cantilever((10, 2, 2))
    K, w = K + sps.diags(penalty * np.eye(1, len(b), 225)[0]), np.linspace(100, 3000, 12)
    right = displacements(M, 30 * M, K, b, w)
    assert Structure(M, K).model([b], [b], 30 * M).harmonic_resp(w, 1).first[0] == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize('beta', [0, 1e-5])
@pytest.mark.parametrize(('penalty', 'held'), [(1e22, [0, 200]), (1e36, [0, 200]), (1e36, [0, 1])])
def test_penalties_on_a_beam_whose_rotations_have_no_mass(penalty, held, beta):
    """It is simply supported or clamped, and has its weight and a moment at its end as the load."""
    K, _ = engineering._hermite(100, 1.0, 2800.0, 3.14)
    M, is_held = sps.diags(np.tile([0.0314, 0], 101), format='csc'), np.isin(range(202), held)
    D, b, times = 3 * M + beta * K, M @ np.ones(202) + np.eye(202)[-1], np.linspace(0, 0.05, 21)
    plain, s = Structure(*(X[~is_held][:, ~is_held] for X in (M, K))), Structure(M, K + sps.diags(penalty * is_held))
    y, found = (model.simulate(times, lambda t: np.sin(300 * t) ** 5) for model in (
        plain.model([b[~is_held]], [plain.energy()], D[~is_held][:, ~is_held]), s.model([b], [s.energy()], D)))
    assert found == pytest.approx(y, abs=2e-6 * y.max())


@pytest.mark.parametrize(('alpha', 'beta', 'dashpot'), [
    (0, 0, 300), (30, 0, 300), *(pytest.param(30, 10.0**k, 0, marks=pytest.mark.slow) for k in range(-20, -10))])
def test_motions_without_mass_that_are_damped_faintly_or_only_in_part(alpha, beta, dashpot):
    M, K = engineering.underintegrated_cantilever((10, 2, 2))
    n, s = M.shape[0], Structure(M, K)
    b, D = np.eye(1, n, n - 2)[0], alpha * M + beta * K + sps.diags(dashpot * np.eye(1, n, n - 5)[0])
    fom, w = s.model([b], [b], D), np.linspace(100, 3000, 12)
    right = displacements(M, D, K, b, w)
    rom = FLBTReductor(fom, (100, 3000), inputs=[1]).reduce(max_error=1e-4)
    assert fom.harmonic_resp(w, 1).first[0] == pytest.approx(right, rel=1e-6)
    assert rom.harmonic_resp(w, 1).first[0] == pytest.approx(right, rel=1e-4, abs=1e-6 * np.abs(right).max())


def test_a_cost_of_a_model_that_starts_with_an_input():
    fom = LQOModel.from_matrices([[-1, 1], [1, -2]], [0, 1], None, np.eye(2), E=np.diag([1, 0]), T=1,
                                 initial_data=[1, 3])
    cost = quadratic_cost_model(fom, np.eye(2), 0.1)
    for model in (cost, TLBTReductor(cost).reduce(1)):
        assert model.output(input=5) == pytest.approx(fom.output(input=5) + 2.5)


@pytest.mark.slow
def test_the_pressure_of_an_inflow():
    parts = engineering.stokes(8)
    parts['B'] = np.eye(len(parts['B']), 1, -130)
    fom, h = LQOModel.from_matrices(**parts, T=0.5, num_values=2001), 0.5 / 2000
    X, times = fom.solve(input=wave).to_numpy(), np.linspace(0, 0.5, 2001)
    terms = parts['A'] @ X[:, 1:-1], parts['B'] * wave(times[1:-1]), -parts['E'] @ (X[:, 2:] - X[:, :-2]) / 2 / h
    assert abs(sum(terms)).max() < 1e-4 * abs(terms[2]).max()
    reductor = TLBTReductor(fom, inputs=[wave])
    solution = reductor.reduce(max_error=1e-7).solve(input=wave)
    assert reductor.reconstruct(solution).to_numpy() == pytest.approx(X, abs=1e-4 * abs(X).max())
    with pytest.warns(match="derivative u'"):
        reductor.reconstruct(solution.to_numpy(), input=wave(times))


def worst_error(fom, rom, T, values):
    times = np.linspace(0, T, 51)
    pairs = [[model.simulate(times, wave, mu=mu) for model in (fom, rom)] for mu in values]
    return max(abs(y - reduced).max() / abs(y).max() for y, reduced in pairs)


@pytest.mark.slow
@pytest.mark.parametrize('solenoidal', [True, False])
@pytest.mark.parametrize('inputs', [None, [wave]], ids=['norm', 'loads'])
def test_the_pressure_over_a_range_of_viscosities(inputs, solenoidal):
    parts, n = engineering.stokes(8), 112
    A, B = parts['A'].toarray(), parts['B']
    if solenoidal:
        B[:n] -= A[:n, n:] @ np.linalg.lstsq(A[:n, n:], B[:n], rcond=None)[0]
    viscous = spla.block_diag(A[:n, :n], 0 * A[n:, n:])
    fom = LQOModel.from_matrices(**parts | {'M': sps.diags(np.arange(len(A)) >= n, dtype=float)}, T=0.5)
    fom = fom.with_(A=NumpyMatrixOperator(sps.csc_array(A - viscous))
                    + THETA * NumpyMatrixOperator(sps.csc_array(viscous)))
    reductor = TLParametricReductor(fom, fom.parameters.space(0.1, 10), inputs=inputs)
    rom = reductor.reduce(max_error=1e-4)
    assert worst_error(fom, rom, 0.5, [0.13, 2.3, 8.1]) <= (1e-4 if inputs else 1e-3)
    X = fom.solve(2.3, input=wave)
    assert (reductor.reconstruct(rom.solve(2.3, input=wave), mu=2.3) - X).norm().max() < 1e-2 * X.norm().max()


@pytest.mark.slow
@pytest.mark.parametrize('symmetric', [True, False])
def test_algebraic_equations_that_depend_on_a_parameter(symmetric):
    """A wall whose middle layer has no heat capacity, and a conductivity as the parameter."""
    n, step = 60, sps.diags([-1.0, 1.0], [0, -1], (61, 60))
    layer, capacity = abs(np.arange(61) - 30) < 8, abs(np.arange(n) - 30) >= 10
    rows = sps.diags(np.ones(n) if symmetric else np.random.default_rng(0).uniform(0.1, 10, n))
    outer, inner = (NumpyMatrixOperator(sps.csc_array(-60 * rows @ step.T @ sps.diags(x * 1.0) @ step))
                    for x in (~layer, layer))
    fom = LQOModel.from_matrices(outer.matrix + inner.matrix, rows @ (np.eye(n, 1, -3) + np.eye(n, 1, -28)), None,
                                 sps.eye(n) / n, E=rows @ sps.diags(capacity / n), T=0.5).with_(A=outer + THETA * inner)
    reductor = TLParametricReductor(fom, fom.parameters.space(0.01, 100))
    rom = reductor.reduce(max_error=1e-4)
    assert rom.order < 40
    for mu in (0.017, 0.4, 71):
        error = (fom - rom).h2_norm(mu, interval=0.5) / fom.h2_norm(mu, interval=0.5)
        assert error <= 1.3e-4
    assert worst_error(fom, rom, 0.5, [0.017, 0.4, 71]) < 1e-3


@pytest.mark.parametrize('name', ['A', 'B'])
def test_a_wall_temperature_by_a_penalty_that_depends_on_a_parameter(name):
    n, times = 20, np.linspace(0, 1, 30)
    A = sps.diags([n, np.r_[-1e30, np.full(n - 1, -2.0 * n)], n], [-1, 0, 1], (n, n))
    E = sps.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n)) / (6 * n)
    fixed = LQOModel.from_matrices(A, 1e30 * np.eye(n, 1), np.ones(n) / n, E, E=E)
    fom = fixed.with_(**{name: THETA * getattr(fixed, name)})
    rom = TLParametricReductor(fom, [0.5, 1, 3], 1, inputs=[np.cos]).reduce(max_error=1e-5)
    y = fixed.with_(**{name: 2.2 * getattr(fixed, name)}).simulate(times, np.cos)
    assert abs(rom.simulate(times, np.cos, mu=2.2) - y).max() < 1e-4 * abs(y).max()


@pytest.mark.parametrize('A', [[[0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0], [1, 0, 0, -1]],
                               [[-1, 1, 0, 1], [1, -1, 1, 0], [1, 0, 0, 0], [1, 1, 0, -1]]])
def test_index_three_that_is_no_support(A):
    with pytest.raises(ValueError, match='higher index'):
        LQOModel.from_matrices(A, [0, 0, 1, 1], None, np.eye(4), E=np.diag([1, 1, 0, 1]))


def test_a_model_is_prepared_once(monkeypatch):
    calls, original = [], _workspace.prepare
    monkeypatch.setattr(_workspace, 'prepare', lambda *given: calls.append(1) or original(*given))
    fom = examples.stokes_example(12)
    TLHNOIAReductor(fom, 0.2).reduce(4)
    assert fom.h2_norm(interval=0.5) > 0 and fom.simulate([1], 1) > 0 and fom.harmonic_resp(1, 1).mean > 0
    assert len(calls) == 1


def test_states_are_accurate_beside_a_multiplier_in_far_larger_units():
    draw = questions.Draw(677, 'singular_mass driven_penalty multiplier')
    end = 200 / draw.rate
    u, states = draw.load(end)
    found = draw.make().with_(T=end, num_values=11).solve(input=u).to_numpy()
    assert questions.off(draw.export.states @ found, states(np.linspace(0, end, 11))) < 1e-5


@pytest.mark.slow
def test_noise_in_a_tiny_output_is_not_taken_for_a_pole():
    named = 'singular_mass idle_state copied_state order driven_penalty penalty'
    assert 'ask_random' not in questions.faults_of(624, named)


@pytest.mark.parametrize('seed, named', [(21, 'singular_mass copied_state'), (88, 'singular_mass multiplier')])
def test_bases_keep_their_motions_without_mass(seed, named):
    """The mass of these structures is singular as a whole, so E does not see all of a state."""
    draw = questions.Draw(seed, named)
    fom, end = draw.make(), 30 / draw.rate
    first = TLBTReductor(fom, end)
    first.reduce(4)
    again = LQOPGReductor(fom, first.W, first.V, interval=end)
    again.reduce()
    assert again.report.error == pytest.approx(first.report.error, rel=1e-4)
    times, (u, states) = np.linspace(0, end, 101), draw.load(end)
    reductor, mu, plain = draw.for_range(TLParametricReductor, fom, interval=end, inputs=[u])
    y = reductor.reduce(max_error=1e-5).simulate(times, u, mu=mu)
    assert questions.off(y, plain.outputs(plain.states(times, **states.keywords))) < 1e-5


def test_a_wall_temperature_by_a_penalty_beside_cells_without_capacity():
    """The mass is consistent and the flow is not symmetric, so the penalty's removal couples those cells to a rate."""
    n, times = 12, np.linspace(0, 0.2, 11)
    step, (x, y) = sps.diags([-1.0, 1.0], [0, 1], (n - 1, n)), np.divmod(np.arange(n * n), n)
    G, capacity = sps.vstack([sps.kron(step, sps.eye(n)), sps.kron(sps.eye(n), step)]), (abs(x - 6) > 2) | (y > 4)
    E = (sps.diags(capacity * 1.0) - 0.1 * G.T @ sps.diags((abs(G) @ capacity == 2) * 1.0) @ G) / n**2
    A, wall = sps.csc_array(5 * (sps.eye(n * n, k=-n) - sps.eye(n * n)) - G.T @ G), y == 0
    plain = LQOModel.from_matrices(A[~wall][:, ~wall], np.ones(n * n - n), None, np.diag(capacity[~wall] * 1.0),
                                   E=sps.csc_array(E)[~wall][:, ~wall])
    for penalty in (1e13, 1e30):
        fom = LQOModel.from_matrices(A - sps.diags(penalty * wall), 1.0 * ~wall, None, np.diag(capacity * 1.0), E=E)
        y = plain.simulate(times, wave)
        assert fom.simulate(times, wave) == pytest.approx(y, abs=2e-6 * y.max())
        assert TLBTReductor(fom, 0.2)._strategy.system.order == capacity[~wall].sum()


def test_a_covariance_with_velocities_that_follow_the_derivative_of_the_input():
    """A moment turns a rotation without mass at once."""
    (M, K, b), (nodes, weights) = engineering.lumped_plate((6, 4)), np.polynomial.legendre.leggauss(30)
    moment, w = np.roll(b, 1), 200 + 5 * nodes
    L = Structure(M, K).model([moment], [b], 20 * M).covariance([195, 205], 1).to_numpy()
    Q = np.array([spsla.spsolve(sps.csc_array(K + (20j * x - x**2) * M), moment) for x in w]).T
    Z = np.vstack([Q, 1j * w * Q]) * np.sqrt(5 * weights)
    sizes = np.outer(*[np.linalg.norm(Z, axis=1)] * 2)
    assert L @ L.T / sizes == pytest.approx((Z @ Z.conj().T).real / sizes, abs=1e-5)


@pytest.mark.parametrize(('cells', 'dashpots'), [
    ((3, 2, 1), [3e3]), ((8, 2, 1), [3e3]), ((8, 2, 1), [300]),
    pytest.param((12, 3, 2), np.geomspace(300, 3e4, 40), marks=pytest.mark.slow)])
def test_a_force_beside_dashpots_on_a_singular_mass(cells, dashpots):
    """In the reference, the undamped motions without mass are condensed, and each damped one has a velocity alone."""
    M, K = (X.toarray() for X in engineering.underintegrated_cantilever(cells))
    (masses, vectors), (b, _, tip) = spla.eigh(M), np.eye(len(M))[-3:]
    held = np.eye(len(M))[::-7][:len(dashpots)]
    D, has_mass = 5 * M + held.T @ np.diag(dashpots) @ held, masses > 1e-10 * masses.max()
    Z, masses, r = vectors[:, ~has_mass], masses[has_mass], has_mass.sum()
    undamped = Z @ spla.null_space(held @ Z, 1e-8)
    V = np.hstack([vectors[:, has_mass], Z @ spla.orth((held @ Z).T, 1e-8)])
    V -= undamped @ np.linalg.solve(undamped.T @ K @ undamped, undamped.T @ K @ V)
    damping = V.T @ D @ V
    forces = np.column_stack([-V.T @ K @ V, -damping[:, :r], V.T @ b])
    v = np.vstack([np.eye(r, forces.shape[1], V.shape[1]), np.linalg.solve(damping[r:, r:], forces[r:])])
    A, B = np.hsplit(np.vstack([v, (forces[:r] - damping[:r, r:] @ v[r:]) / masses[:, None]]), [-1])

    s, times, (C, feedthrough) = Structure(M, K), np.linspace(0, 0.01, 21), np.hsplit(tip @ V @ v, [-1])
    y, found = (model.simulate(times, lambda t: np.sin(900 * t) ** 3) for model in (
        LQOModel.from_matrices(A, B, C, None, D=feedthrough), s.model([b], [tip], D).with_(C=np.r_[0 * tip, tip])))
    assert found == pytest.approx(y, abs=2e-6 * abs(y).max())
    limit = LQOModel.from_matrices(A, B, None, spla.block_diag(V.T @ K @ V, np.diag(masses)) / 2)
    assert s.model([b], [s.energy()], D).h2_norm(interval=1e-3) == pytest.approx(limit.h2_norm(interval=1e-3), rel=1e-5)
