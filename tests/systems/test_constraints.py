"""Models with a singular E, against their dense ordinary forms."""

import engineering
import numpy as np
import oracle
import pytest
import scipy.io as spio
import scipy.linalg as spla
import scipy.sparse as sps
from backends import CountingSolver
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel
from zoo import data_file, disguised, random_matrices

from pymor_lqo import (
    HOMORAReductor,
    LQOModel,
    LQOPGReductor,
    TLBTReductor,
    TLH2OptimalReductor,
    TLHNOIAReductor,
    Weights,
    examples,
    mean_square_model,
    optimality_residuals,
    output_error_bound,
    quadratic_cost_model,
)

STRATEGIES = ('dense', 'compressed', 'direct')
TIMES = np.linspace(0, 1, 21)


def waves(t):
    return np.array([1 + np.sin(5 * t), np.cos(3 * t)])


def index_one(seed, feedthrough=True, **options):
    """A shuffled model with 12 dynamic and 5 algebraic states; its ordinary part; and X, U with state = X x + U u."""
    rng, (A, B, *_, E) = np.random.default_rng(seed), random_matrices(seed, n=12)
    A12, A21, A22 = rng.standard_normal((12, 5)), rng.standard_normal((5, 12)), rng.standard_normal((5,
                                                                                                     5)) + 4 * np.eye(5)
    B2, rows, columns = feedthrough * rng.standard_normal((5, 2)), rng.permutation(17), rng.permutation(17)
    X, U = (np.vstack([top, -np.linalg.solve(A22, bottom)]) for top, bottom in ((np.eye(12), A21), (0 * B, B2)))
    whole = np.block([[A - A12 @ X[12:], A12], [A21, A22]])[rows][:, columns]
    C, M = rng.standard_normal((1, 17)), rng.standard_normal((17, 17))
    fom = LQOModel.from_matrices(sps.csc_array(whole), np.vstack([B - A12 @ U[12:], B2])[rows], C, M,
                                 E=sps.csc_array(spla.block_diag(E, 0 * A22)[rows][:, columns]), **options)
    X, U = X[columns], U[columns]
    return fom, LQOModel.from_matrices(A, B, C @ X, X.T @ M @ X, E=E, **options), X, U


@pytest.mark.parametrize('strategy', STRATEGIES)
@pytest.mark.parametrize('t2', [1, np.inf])
@pytest.mark.parametrize('weights', [None, Weights([2, 3], 5)], ids=['plain', 'weighted'])
def test_index_one_is_its_schur_complement(t2, weights, strategy):
    fom, ordinary, *_ = index_one(0, feedthrough=False)
    options = {'interval': t2, 'weights': weights}
    assert fom.h2_norm(strategy=strategy, **options) == pytest.approx(ordinary.h2_norm(**options), rel=1e-9)
    assert fom.hsv(strategy=strategy, **options)[:4] == pytest.approx(ordinary.hsv(**options)[:4], rel=1e-7)
    for cls in (TLBTReductor, TLHNOIAReductor, TLH2OptimalReductor):
        rom = cls(fom, strategy=strategy, **options).reduce(6)
        assert rom.order == 6
        assert oracle.own_distance(cls(ordinary, **options).reduce(6), rom, t2) < 1e-3


def test_poles_gramians_residuals_and_projections():
    fom, ordinary, X, _ = index_one(1, feedthrough=False)
    assert oracle.same_poles(fom.poles(), ordinary.poles(), 1e-9)
    for strategy in ('dense', 'direct'):
        assert fom.gramian('c_dense', strategy=strategy) == pytest.approx(X @ ordinary.gramian('c_dense') @ X.T,
                                                                          abs=1e-7)
    reductor = TLBTReductor(fom, 1)
    rom = reductor.reduce(5)
    assert pytest.approx(optimality_residuals(ordinary, rom, 1).A, rel=1e-6) == optimality_residuals(fom, rom, 1).A
    assert oracle.own_distance(rom, LQOPGReductor(fom, reductor.W, reductor.V).reduce(), 1) < 1e-9
    solver = CountingSolver()
    assert fom.with_(shifted_system_solver=solver).h2_norm(interval=1) == pytest.approx(ordinary.h2_norm(interval=1))
    assert solver.calls


@pytest.mark.parametrize('stepper', [None, ImplicitMidpointTimeStepper(20)], ids=['exact', 'midpoint'])
@pytest.mark.parametrize('strategy', STRATEGIES)
def test_what_follows_the_input_at_once_is_kept(strategy, stepper, tmp_path):
    fom, ordinary, X, U = index_one(2, T=1, num_values=21, time_stepper=stepper)
    states = X @ ordinary.solve(input=waves).to_numpy() + U @ waves(TIMES)
    _, _, C, (M,), *_ = fom.to_matrices()
    y = C @ states + np.einsum('it,ij,jt->t', states, M, states)
    assert fom.solve(input=waves).to_numpy() == pytest.approx(states, abs=1e-8)
    reductor = TLHNOIAReductor(fom, strategy=strategy)
    reductor.reduce(12).to_mat_file(tmp_path / 'rom.mat')
    rom = LQOModel.from_mat_file(tmp_path / 'rom.mat')
    assert (rom.order, reductor.report.order) == (14, 12)
    for model in (fom, rom):
        assert model.output(input=waves) == pytest.approx(y, abs=1e-6)
    assert reductor.reconstruct(rom.solve(input=waves)).to_numpy() == pytest.approx(states, abs=1e-6)
    rom = reductor.reduce(7)
    with pytest.warns(match='like a D'):
        norm = fom.h2_norm(interval=1)
    assert (fom - rom).h2_norm(interval=1) / norm == pytest.approx(reductor.report.error, rel=1e-3)
    assert oracle.same_poles(reductor.reduce(rom).poles(), rom.poles(), 1e-3)


def test_products_with_the_input_count_as_linear_outputs_and_need_a_bandwidth_for_a_bound():
    fom, ordinary, X, U = index_one(2)
    rows = 2 * U.T @ fom.to_matrices()[3][0] @ X
    further = ordinary.with_(C=rows, M=[None, None])
    with pytest.warns(match='like a D'):
        assert fom.h2_norm() == pytest.approx(np.hypot(ordinary.h2_norm(), further.h2_norm()))
    rom = TLBTReductor(fom, 1).reduce(6)
    with pytest.raises(ValueError, match='bandwidth'):
        output_error_bound(fom, rom, 1, 1)
    error = abs((fom - rom).simulate(TIMES, lambda t: [np.sin(6 * t)] * 2)).max()
    size = np.sqrt(2 * np.mean([(np.sin(6 * t) + np.cos(6 * t)) ** 2 for t in np.linspace(0, 1, 999)]))
    assert error <= output_error_bound(fom, rom, 1, size, weights=Weights(bandwidth=6)) <= 100 * error


@pytest.mark.parametrize('strategy', STRATEGIES)
def test_stokes_flow(strategy):
    parts = engineering.stokes()
    fom = LQOModel.from_matrices(**parts, T=0.5, num_values=11)
    assert fom.h2_norm(interval=0.5, strategy=strategy) == pytest.approx(1.25078701e-3, rel=1e-8)
    reductor = TLBTReductor(fom, strategy=strategy)
    rom = reductor.reduce(5)
    assert (rom.order, reductor.report.error) == pytest.approx((5, 5.846e-6), rel=1e-3)
    assert HOMORAReductor(fom, strategy=strategy).reduce(5).order == 5
    solution = rom.solve(input=lambda t: 1 + t)
    X, full = reductor.reconstruct(solution).to_numpy(), fom.solve(input=lambda t: 1 + t).to_numpy()
    assert abs(parts['A'] @ X)[264:].max() < 1e-15
    assert pytest.approx(full, abs=1e-3 * abs(full).max()) == X
    assert reductor.reconstruct(solution[-1]).to_numpy() == pytest.approx(X[:, -1:])
    assert reductor.reconstruct(solution[-1] * 1.0, input=1.5).to_numpy() == pytest.approx(X[:, -1:])
    with pytest.warns(match='zero input'):
        reductor.reconstruct(solution * 2.0)


def test_the_pressure_balances_the_forces():
    parts = engineering.stokes(6)
    X = LQOModel.from_matrices(**parts, T=2e-4, num_values=3).solve(input=1).to_numpy()
    residual = parts['E'] @ (X[:, 2] - X[:, 0]) / 2e-4 - parts['A'] @ X[:, 1] - parts['B'][:, 0]
    assert abs(residual).max() < 1e-5 * abs(parts['B']).max()


def test_an_inflow_in_the_constraint():
    """A velocity is the input itself, and the energy has it; only the pressure would need u'."""
    A, E = [[-1, 0, 1], [1, -2, 0], [1, 0, 0]], np.diag([1, 1, 0])
    fom = LQOModel.from_matrices(A, [0, 0, -1], None, E, E=E)
    assert TLBTReductor(fom, 1).reduce(1).simulate(TIMES, 2)[0] == pytest.approx(4 + np.expm1(-2 * TIMES) ** 2)
    with pytest.raises(ValueError, match='derivative of the input'):
        fom.with_(M=np.eye(3)).h2_norm()


@pytest.mark.parametrize('strategy', STRATEGIES)
@pytest.mark.parametrize('viscous', [0, 1e-5], ids=['index 2', 'index 1'])
def test_nodes_without_mass(viscous, strategy):
    _, _, K, b = engineering.rod(40)
    heavy = np.arange(40) % 2 == 1
    M, K = np.diag(0.15 * heavy), K.toarray()
    fom = LQOModel.from_matrices(**disguised(engineering.with_energy(
        *map(sps.csc_array, (M, 100 * M + viscous * K, K)), b), 0, decades=2))
    K = np.linalg.inv(np.linalg.inv(K)[heavy][:, heavy])
    condensed = LQOModel.from_matrices(**engineering.with_energy(
        *map(sps.csc_array, (0.15 * np.eye(20), 15 * np.eye(20) + viscous * K, K)), b[heavy]))
    reductor = TLBTReductor(fom, 2e-4, strategy=strategy)
    assert oracle.own_distance(condensed, reductor.reduce(12), 2e-4) == pytest.approx(reductor.report.error, rel=1e-4)


def test_a_capacitor_between_two_free_nodes():
    """A current source, 1 kΩ from each node to the ground, and 1 µF between them: the time constant is 2 ms."""
    E = 1e-6 * np.array([[1, -1], [-1, 1]])
    fom = LQOModel.from_matrices(-1e-3 * np.eye(2), [1, 0], None, E / 2, E=E)
    assert fom.simulate(TIMES / 100, 1e-3)[0] == pytest.approx(0.5e-6 * np.expm1(-5 * TIMES) ** 2, abs=1e-15)


@pytest.mark.parametrize(('A', 'E', 'cause'), [
    ([[-1, 1], [0, 0]], np.diag([1, 0]), 'so is the pencil'),
    ([[-1, 1, 1], [1, 1, 1], [2, 2, 2]], np.diag([1, 0, 0]), 'so is the pencil'),
    ([[0, 1, 0, 0], [-1, 0, 0, 1], [0, 0, -1, 0], [1, 0, 0, 0]], np.diag([1, 1, 1, 0]), 'higher index')])
def test_what_cannot_be_eliminated_is_named(A, E, cause):
    with pytest.raises(ValueError, match=cause):
        LQOModel.from_matrices(A, np.ones(len(E)), None, E, E=E)


def test_an_initial_state_must_meet_the_constraints():
    fom, ordinary, X, _ = index_one(3, feedthrough=False, T=1)
    x0 = np.arange(12.0)
    assert fom.with_(initial_data=X @ x0).output(input=waves) == pytest.approx(
        ordinary.with_(initial_data=x0).output(input=waves))
    for model in (fom, examples.stokes_example(4)):
        with pytest.raises(ValueError, match='breaks the constraints'):
            model.with_(initial_data=np.arange(model.order)).output(input=np.zeros(model.dim_input))


def test_a_cost_and_a_mean_square_with_the_input():
    A, B, C, (Q, _), _, E = random_matrices(4)
    D, R = np.array([[0, 0], [0, 3.0]]), np.array([[2, 1], [0, 0.5]])
    lti = LQOModel.from_matrices(A, B, C, None, D, E, T=1, num_values=21, initial_data=np.ones(8)).lti
    x, u = LQOModel(lti).solve(input=waves).to_numpy(), waves(TIMES)
    cost = np.einsum('it,ij,jt->t', x, Q, x) + np.einsum('it,ij,jt->t', u, R, u)
    for fom, y, order in ((quadratic_cost_model(lti, Q, R), cost, 10),
                          (mean_square_model(lti, weights=[1, 3]), [0.25, 0.75] @ (C @ x + D @ u) ** 2, 9)):
        rom = TLBTReductor(fom).reduce(8)
        assert (fom.order, rom.order) == (order, order)
        for model in (fom, rom):
            assert model.output(input=waves)[0] == pytest.approx(y, abs=1e-7)
    with pytest.raises(ValueError, match=r'R has shape \(1, 1\)'):
        quadratic_cost_model(lti, Q, 1)


def test_a_cost_leaves_a_structure_a_structure():
    parts = engineering.with_energy(*engineering.rod())
    fom = quadratic_cost_model(LTIModel.from_matrices(parts['A'], parts['B'], parts['B'].T, E=parts['E']), parts['M'],
                               1e-9)
    reductor = TLHNOIAReductor(fom, 5e-3)
    rom = reductor.reduce(10)
    assert (reductor.report.strategy, reductor.report.error) == ('compressed', pytest.approx(0.14252, rel=1e-4))
    assert output_error_bound(fom, rom, 5e-3, 1) > 0


@pytest.mark.slow
def test_the_brazilian_power_grid():
    c = sps.csc_array(spio.loadmat(data_file('bips98_606.mat'))['c'])
    fom = LQOModel.from_mat_file(data_file('bips98_606.mat'), M=[None] * 4).with_(C=np.zeros(7135), D=None,
                                                                                  M=c.T @ c / 4)
    assert fom.h2_norm(interval=15) == pytest.approx(6700.10629, rel=1e-9)
    reductors = TLBTReductor(fom, 15), TLHNOIAReductor(fom, 15)
    assert [reductor.reduce(30).order for reductor in reductors] == [30, 30]
    assert reductors[0].report.error == pytest.approx(1.837e-2, rel=1e-3)
    assert reductors[1].report.error <= 8.6e-3


def test_a_circuit_whose_port_currents_need_derivatives():
    data = spio.loadmat(data_file('MNA_1.mat'))
    A, B, E = data['A'], data['B'].astype(float), data['E']
    with pytest.raises(ValueError, match='derivative of the input'):
        LQOModel.from_matrices(A, B, B.T, None, E=E).h2_norm()
    x = sps.linalg.spsolve(sps.csc_matrix(1e9j * E - A), B @ np.ones(9))
    mean = LQOModel.from_matrices(A, B, None, E / 2, E=E).harmonic_resp(1e9, np.ones(9)).mean
    assert mean == pytest.approx((x.conj() @ (E @ x)).real / 4, rel=1e-7, abs=0)


def test_a_mass_matrix_that_is_singular_as_a_whole():
    def rod(n, extra=0.0):
        """Free at both ends. With one integration point in each element, a zigzag has no mass."""
        ends = sps.diags([np.r_[1.0, np.full(n - 2, 2.0), 1.0]], [0])
        neighbours = sps.diags([1.0, 1.0], [-1, 1], shape=(n, n))
        E = (ends + neighbours + extra * ends) / (4 * n)
        A = n * (neighbours - ends) - sps.eye(n) / n
        return LQOModel.from_matrices(A.tocsc(), E @ np.linspace(0, 1, n) ** 2, np.zeros(n), M=E.tocsc(), E=E.tocsc())

    exact = rod(420).h2_norm(interval=1)  # by its null space
    assert rod(420, 1e-6).h2_norm(interval=1) == pytest.approx(exact, rel=1e-5)
    for n in (600, 5000):
        assert rod(n).h2_norm(interval=1) == pytest.approx(rod(n, 1e-6).h2_norm(interval=1), rel=1e-5)


def test_lyapunov_factors_under_constraints_that_are_oblique_to_the_mass():
    """The residual of ADI needs the true transpose of A, which differs from Aᵀ off the constraints."""
    rng = np.random.default_rng(0)
    n, w = 6, np.geomspace(1, 9, 6)
    A = np.block([[np.zeros((n, n)), np.diag(w)], [-np.diag(w), -0.03 * np.diag(w)]])
    E, H, B = np.diag(rng.uniform(0.5, 2, 2 * n)), rng.standard_normal((2, 2 * n)), rng.standard_normal((2 * n, 1))
    basis = spla.null_space(H)
    plain = LTIModel.from_matrices(basis.T @ A @ basis, basis.T @ B, B.T @ basis, E=basis.T @ E @ basis)
    zero, force = np.zeros((2, 2)), np.pad(B, ((0, 2), (0, 0)))
    fom = LQOModel.from_matrices(np.block([[A, H.T], [H, zero]]), force, force.T, None, E=spla.block_diag(E, zero))
    assert fom.h2_norm(strategy='direct') == pytest.approx(plain.h2_norm(), rel=1e-7)
    for kind in ('c_lr', 'o_lr'):
        Z = fom.gramian(kind, strategy='direct').to_numpy()[:2 * n]
        right = basis @ plain.gramian(kind.replace('lr', 'dense')) @ basis.T
        assert np.abs(Z @ Z.T - right).max() <= 1e-7 * np.abs(right).max()
