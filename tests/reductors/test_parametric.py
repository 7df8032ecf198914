import pickle

import numpy as np
import oracle
import pytest
import scipy.sparse as sps
from backends import OpaqueOperator, opaque
from pymor.core.exceptions import AccuracyError
from pymor.models.examples import heat_equation_1d_example
from pymor.models.iosys import LTIModel, PHLTIModel
from pymor.operators.constructions import InverseOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator as Matrix
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional
from scipy.signal import lsim
from zoo import heat, thermal_block

from pymor_lqo import LQOModel, TLParametricReductor, Weights, energy_model, examples, quadratic_cost_model

THETA = ProjectionParameterFunctional('p')


def worst_error(fom, rom, points, t2, weights=None):
    options = {'interval': t2, 'weights': weights}
    return max((fom - rom).h2_norm(mu, **options) / fom.h2_norm(mu, strategy='compressed', **options) for mu in points)


def fresh(low, high, count, d=1):
    """The corners, and random points on both scales."""
    shares = np.random.default_rng(7).random((count, d))
    return [*np.array(np.meshgrid(*[[low, high]] * d)).reshape(d, -1).T, *low * (high / low) ** shares[::2],
            *low + (high - low) * shares[1::2]]


def rod(diameter):
    source = heat_equation_1d_example(diameter)
    return LQOModel(source, source.mass)


def convection():
    still, moving = (examples.advection_diffusion_example(150, velocity=v) for v in (0, 1))
    return still.with_(A=still.A + THETA * (moving.A - still.A), B=still.B + THETA * (moving.B - still.B))


@pytest.mark.parametrize(('make', 'low', 'high', 't2', 'count', 'most'), [
    (lambda: rod(0.02), 0.1, 10, np.inf, 4, 20), pytest.param(convection, 0.2, 2, 1, 4, 26, marks=pytest.mark.slow),
    pytest.param(lambda: rod(0.01), 0.01, 100, 1, 4, 24, marks=pytest.mark.slow),
    pytest.param(lambda: examples.damped_beam_example(15), 10, 1e4, 0.2, 4, 36, marks=pytest.mark.slow),
    pytest.param(lambda: rod(1e-3), 0.01, 100, 1, 50, 32, marks=pytest.mark.slow),
    pytest.param(thermal_block, 0.1, 10, 1, 50, 45, marks=pytest.mark.slow)])
def test_the_error_at_fresh_parameters(make, low, high, t2, count, most):
    fom = make()
    reductor = TLParametricReductor(fom, fom.parameters.space(low, high), t2)
    rom, report = reductor.reduce(max_error=1e-3), reductor.report
    assert (rom.parameters, report.stable, report.converged) == (fom.parameters, True, True)
    assert rom.order <= most
    assert worst_error(fom, rom, fresh(low, high, count, fom.parameters.dim), t2) <= 2e-3
    assert 1e-3 >= report.error == pytest.approx(worst_error(fom, rom, [report.worst_mu], t2), rel=1e-2)
    assert report.validation_points
    assert not set(report.samples) & set(report.validation_points)
    assert 'no bound' in str(report)


def test_a_structure_keeps_its_form():
    fom = examples.damped_beam_example(10)
    reductor = TLParametricReductor(fom, [10, 300, 1e4])
    with pytest.warns(match='order 8 instead of 9'):
        rom = reductor.reduce(9)
    A, *_ = rom.to_matrices(mu=77.0)
    assert A[:4] == pytest.approx(np.eye(4, 8, 4), abs=1e-12)
    for block in (-A[4:, :4], -A[4:, 4:]):
        assert block == pytest.approx(block.T, abs=1e-9 * abs(block).max())
        assert np.linalg.eigvalsh(block).min() > 0


def everything_varies():
    A, B, C, (M,), _, E = heat(0.15).to_matrices()
    n, square = len(B), ExpressionParameterFunctional('q[0]**2', {'q': 1})
    half = sps.diags(E.diagonal() * (np.arange(n) < n / 2), format='csc')
    lti = LTIModel(Matrix(A) * THETA - Matrix(half), Matrix(B) + square * Matrix(half @ np.ones((n, 1))),
                   Matrix(C) * square,
                   THETA * Matrix(np.ones((1, 1))), Matrix(E) + square * Matrix(half))
    return LQOModel(lti, THETA * Matrix(M)).with_(T=0.5,
                                                  initial_data=square * VectorOperator(lti.solution_space.ones()))


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:D is not zero')
@pytest.mark.parametrize(('interval', 'weights'), [(0.5, None), ((0.1, 0.5), Weights(3, 20, 0.1))])
def test_each_operator_may_depend_on_the_parameters(interval, weights, tmp_path):
    fom, mu = everything_varies(), {'p': 0.7, 'q': 1.3}
    reductor = TLParametricReductor(fom, fom.parameters.space(0.5, 2), interval, weights=weights)
    rom = pickle.loads(pickle.dumps(reductor.reduce(max_error=1e-4)))
    assert worst_error(fom, rom, [mu], interval, weights) <= 2e-4
    rom.to_mat_file(tmp_path / 'rom.mat', mu)
    y, X = fom.output(mu, input=np.sin), fom.solve(mu, input=np.sin)
    assert LQOModel.from_mat_file(tmp_path / 'rom.mat').output(input=np.sin)[:, 200:] == pytest.approx(y[:, 200:],
                                                                                                       rel=1e-3)
    assert (reductor.reconstruct(rom.solve(mu, input=np.sin)) - X).norm().max() < 1e-2 * X.norm().max()


@pytest.mark.slow
def test_it_is_reproducible_and_an_order_can_be_given():
    fom = rod(0.02)
    first, second = (TLParametricReductor(fom, fom.parameters.space(0.1, 10), 1) for _ in range(2))
    roms = first.reduce(8), second.reduce(8)
    assert first.report == second.report
    assert (roms[0].order,
            first.report.error) == pytest.approx((8, worst_error(fom, roms[1], [first.report.worst_mu], 1)))
    with pytest.raises(AccuracyError, match='order 3 leaves'):
        first.reduce(3, max_error=1e-6)


def test_other_backends():
    plain, loss = heat(0.2), heat(0.2).to_matrices()[5]
    twin, fom = plain.with_(A=plain.A - THETA * Matrix(loss)), opaque(plain)
    rom = TLParametricReductor(fom.with_(A=fom.A - THETA * OpaqueOperator(loss)), [1, 10, 100],
                               1).reduce(max_error=1e-3)
    assert worst_error(twin, rom, [1, 10, 100], 1) <= 1e-3


def test_a_port_hamiltonian_model_whose_energy_varies():
    rng = np.random.default_rng(0)
    J, Q = rng.standard_normal((2, 12, 12))
    fom = energy_model(PHLTIModel(Matrix(J - J.T), Matrix(np.eye(12) / 2), Matrix(np.eye(12, 1)),
                                  Q=Matrix(np.eye(12)) + THETA * Matrix(Q @ Q.T)))
    rom = TLParametricReductor(fom, fom.parameters.space(0.01, 1), 1).reduce(5)
    assert max(rom.poles(mu).real.max() for mu in np.geomspace(0.01, 1, 30)) < 0


def test_a_singular_e():
    flow = examples.stokes_example(6)
    friction = Matrix(sps.block_diag([flow.A.matrix[:60, :60], sps.csc_array((35, 35))], 'csc'))
    fom = flow.with_(A=flow.A + THETA * friction)
    reductor = TLParametricReductor(fom, fom.parameters.space(0.1, 5))
    rom, X = reductor.reduce(max_error=1e-6), fom.solve(3.0, input=1)
    assert (reductor.reconstruct(rom.solve(3.0, input=1), mu=3.0) - X).norm().max() < 1e-3 * X.norm().max()
    with pytest.raises(ValueError, match='no mu was given'):
        reductor.reconstruct(rom.solve(3.0, input=1))
    cost = quadratic_cost_model(rod(0.05), rod(0.05).E, 0.3)
    rom = TLParametricReductor(cost, [0.5, 1, 2], 1).reduce(max_error=1e-4)
    assert rom.simulate([0, 1], 2, mu=0.7) == pytest.approx(cost.simulate([0, 1], 2, mu=0.7), rel=1e-3)
    assert rom.simulate([0, 1], 2, mu={'diffusion': '0.7 + 0 * t[0]'}) == pytest.approx(rom.simulate([0, 1], 2, mu=0.7))


def test_bad_requests():
    fom = rod(0.1)
    for work, kind, message in (
            (lambda: TLParametricReductor(fom.with_(M=InverseOperator(fom.A)), [1], 1), ValueError,
             'M does not depend aff'),
            (lambda: TLParametricReductor(heat(0.3), [1], 1), ValueError, 'no parameters'),
            (lambda: TLParametricReductor(fom, 1.0, 1), TypeError, 'ParameterSpace'),
            (lambda: TLParametricReductor(fom, [], 1), ValueError, 'empty'),
            (lambda: TLParametricReductor(fom, [-1, 1], np.inf).reduce(3), ValueError,
             r'At \{diffusion: \[-1.*not asymp'),
            (lambda: TLParametricReductor(fom, [1], 1).reduce(), ValueError, 'Give the order')):
        with pytest.raises(kind, match=message):
            work()
    assert oracle.own_distance(fom.with_(A=fom.A.assemble(fom.parameters.parse(1))), LQOModel.from_matrices(
        *TLParametricReductor(fom, [1], 1).reduce(max_error=1e-5).to_matrices(mu=1)), 1) <= 1e-5


def test_a_range_of_gains_for_a_motor_with_a_stiff_shaft():
    """The loop has no energy, and its projection on the few directions of its response is violently unstable."""
    n, times, step = 20, np.linspace(0, 0.5, 201), np.full(201, 100.0)
    twist, A, gain = np.diff(np.eye(n), axis=0), np.zeros((2 * n + 2,) * 2), np.zeros((2 * n + 2,) * 2)
    K = 4e4 * twist.T @ twist
    A[:-2, :-2] = np.block([[0 * K, np.eye(n)], [-K, -2e-5 * K]])
    A[n, -2], A[-2, [n, -2, -1]], A[-1, n], gain[-2, n] = 0.5, [-0.5, -1.2, 17], -1, -1
    masses, B = np.r_[np.ones(n), np.full(n, 2e-4), 2e-3, 1], np.eye(2 * n + 2)[:, -1:]
    current = np.eye(2 * n + 2)[[-2]]
    fom = LQOModel.from_matrices(A, B, None, current.T @ current, E=np.diag(masses))
    fom = fom.with_(A=fom.A + THETA * Matrix(gain))
    rom = TLParametricReductor(fom, [0.3, 1, 4], 0.5, inputs=[100]).reduce(max_error=1e-3)
    for p in (0.3, 1, 4):
        _, i, _ = lsim(((A + p * gain) / masses[:, None], B, current, 0), step, times)
        assert rom.simulate(times, step, mu=p)[0] == pytest.approx(i**2, abs=1e-3 * max(i**2))
