import engineering
import numpy as np
import oracle
import pytest
import scipy.sparse as sps
from pymor.models.examples import msd_example
from pymor.models.iosys import PHLTIModel, SecondOrderModel
from pymor.models.symplectic import QuadraticHamiltonianModel
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_lqo import LQOModel, PassiveReductor, Structure, energy_model
from pymor_lqo.core._intervals import Interval
from pymor_lqo.reductors._passive_fit import Passive, PassiveFit
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs


def chain(n=100):
    return energy_model(msd_example(n, 2), ports=True)


def assert_passive(rom):
    """The inequality of Kalman, Yakubovich and Popov for the energy ½ |x|²."""
    A, B, C, M, D, E = rom.to_matrices('dense')
    D = np.zeros((B.shape[1],) * 2) if D is None else D[:-1]
    assert E is None and np.array_equal(M[-1], np.eye(len(A)) / 2) and not C[-1].any()
    scale = np.abs(A).max() ** 0.5 / np.abs(B).max()
    balance = np.block([[-A - A.T, scale * (C[:-1].T - B)], [scale * (C[:-1] - B.T), scale**2 * (D + D.T)]])
    assert np.linalg.eigvalsh(balance).min() >= -1e-12 * np.abs(balance).max()


def parts(model):
    A, B, C, M, _, E = model.to_matrices('dense')
    return LQOModel.from_matrices(A, B, None, M[-1], E=E), LQOModel.from_matrices(A, B, C[:-1], None, E=E)


def errors(fom, rom, interval):
    return [oracle.own_distance(full, reduced, interval) for full, reduced in zip(parts(fom), parts(rom), strict=True)]


@pytest.mark.parametrize('r, weight, bounds', [(8, 1, (0.19, 0.065)), (16, 1, (0.02, 0.0065)), (8, 10, (0.26, 0.02))])
def test_the_errors_on_the_chain(r, weight, bounds):
    reductor = PassiveReductor(fom := chain(), np.inf, port_weight=weight)
    assert_passive(rom := reductor.reduce(r))
    energy, ports = errors(fom, rom, np.inf)
    assert energy <= bounds[0] and ports <= bounds[1]
    assert (rom.report.error, rom.report.output_errors[-1]) == pytest.approx((np.hypot(weight * ports, energy), energy))
    A, B, *_ = rom.lti.to_matrices()
    hamiltonian = PHLTIModel.from_matrices((A - A.T) / 2, -(A + A.T) / 2, B)
    assert hamiltonian.transfer_function.eval_tf(1j) == pytest.approx(rom.eval_tf(1j)[:-1])


@pytest.mark.parametrize('interval', [(0, 8), (2, 8)])
@pytest.mark.parametrize('damping', [0, 1])
def test_an_interval_by_quadrature(interval, damping):
    fom = energy_model(msd_example(30, 2, c_i=damping), ports=True)
    assert_passive(rom := PassiveReductor(fom, interval).reduce(max_error=0.05))
    found = [oracle.error(full, reduced, interval) for full, reduced in zip(parts(fom), parts(rom), strict=True)]
    assert rom.report.error == pytest.approx(np.hypot(*found), rel=1e-4) and rom.report.error <= 0.05


@pytest.mark.parametrize('interval', [Interval(0, np.inf), Interval(0.5, 3)])
def test_the_gradient_by_differences(interval):
    rng = np.random.default_rng(0)
    outputs = SmallOutputs.of(rng.standard_normal((3, 5)), {2: np.diag(np.arange(1.0, 6))}).resized(5, 2)
    outputs.linear[:2, 5:] = [[1, 2], [0, 1]]
    reference = SmallSystem(rng.standard_normal((5, 5)) / 3 - np.eye(5), rng.standard_normal((5, 3)), outputs)
    fit = PassiveFit(reference, interval, (2.0, 3.0), 1.0)
    x, step = (Passive(*(rng.standard_normal((3, k)) for k in (3, 4, 3))) for _ in range(2))
    above, below = (fit.error_and_gradient(Passive(*(a + h * b for a, b in zip(x, step, strict=True))))[0]
                    for h in (1e-5, -1e-5))
    assert sum(map(np.vdot, fit.error_and_gradient(x)[1], step)) == pytest.approx((above - below) / 2e-5, rel=1e-3)


def test_a_feedthrough_and_an_initial_state():
    J, R, G, *_, Q = (X if X is None else np.asarray(X) for X in msd_example(20, 2).to_matrices())
    source = PHLTIModel.from_matrices(J, R, G, P=0.3 * G, S=np.eye(2), N=np.array([[0.0, 1], [-1, 0]]), Q=Q)
    fom = energy_model(source, ports=True).with_(T=10, initial_data=np.eye(20)[0])
    assert_passive(rom := PassiveReductor(fom).reduce(10))
    y = fom.simulate(times := np.linspace(0, 10, 50), np.array([np.sin(times), 0 * times]))
    assert rom.simulate(times, np.array([np.sin(times), 0 * times])) == pytest.approx(y, abs=0.1 * np.abs(y).max())


def test_a_circuit_in_si_units():
    line = engineering.ladder()
    fom = LQOModel.from_matrices(**{**line, 'C': np.outer([1, 0], line['B']), 'M': [None, line['M']]})
    assert_passive(rom := PassiveReductor(fom, 5e-9).reduce(10))
    assert np.hypot(*errors(fom, rom, 5e-9)) == pytest.approx(rom.report.error, rel=1e-2) and rom.report.error < 0.05


@pytest.mark.parametrize('cells', [(10, 8, 6), pytest.param((40, 16, 24), marks=pytest.mark.slow)])
def test_a_structure_with_forces_and_their_velocities(cells):
    s = Structure(*engineering.bracket(cells=cells)[:3])
    ports = [(int(s.dofs[-1, 0]), axis) for axis in 'xz']
    fom = s.model([s.force(*port) for port in ports], [*(s.velocity(*port) for port in ports), s.energy()],
                  s.rayleigh_damping(0.05, 100, 2000))
    assert_passive(rom := PassiveReductor(fom, 0.02).reduce(16))
    times = np.linspace(0, 0.02, 100)
    y, reduced = (model.simulate(times, lambda t: np.sin(500 * t) * np.ones(2)) for model in (fom, rom))
    assert (np.abs(y - reduced).max(axis=1) < 0.2 * np.abs(y).max(axis=1)).all() and rom.report.error < 0.2


@pytest.mark.parametrize('change, cause', [
    (lambda A, C, M: (A + 0.05 * np.eye(len(A)), C, M), 'grow without an input'),
    (lambda A, C, M: (A, C, np.eye(len(A))), 'grow without an input'),
    (lambda A, C, M: (A, -C, M), 'faster than the power'), (lambda A, C, M: (A, C, 2 * M), 'factor ½'),
    (lambda A, C, M: (A, C, -M), 'can be negative'), (lambda A, C, M: (A, C + 1, M), 'no energy')])
def test_a_model_that_is_not_passive(change, cause):
    A, B, C, M, *_ = chain(20).to_matrices('dense')
    A, C, energy = change(A, C, M[-1])
    with pytest.raises(ValueError, match=cause):
        PassiveReductor(LQOModel.from_matrices(A, B, C, [None, None, energy]), 5).reduce(4)


def test_a_model_without_ports():
    with pytest.raises(ValueError, match='ports=True'):
        PassiveReductor(energy_model(msd_example(20, 2)), 5)


def test_the_power_of_the_ports_is_the_rate_of_the_energy():
    K, b = sps.diags([-1.0, 2, -1], [-1, 0, 1], (4, 4), format='csc'), np.eye(4, 1)
    second_order = SecondOrderModel.from_matrices(2 * np.eye(4), np.zeros((4, 4)), K.toarray(), b, b.T)
    H = NumpyMatrixOperator(sps.block_diag([K, sps.eye(4) / 2], 'csc'))
    hamiltonian = QuadraticHamiltonianModel(3, H.source.ones(), H, H.source.from_numpy(-np.eye(8, 1)), nt=30)
    times = np.linspace(0, 3, 3001)
    for source in second_order, hamiltonian:
        port, energy = energy_model(source, ports=True).simulate(times, np.cos)
        assert np.gradient(energy, times)[1:-1] == pytest.approx((port * np.cos(times))[1:-1], abs=1e-5)
    right = hamiltonian.eval_hamiltonian(hamiltonian.solve())
    assert energy_model(hamiltonian).output(input=1)[0] == pytest.approx(right)
