import tracemalloc

import engineering
import numpy as np
import oracle
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from backends import opaque
from pymor.algorithms.timestepping import (
    ExplicitEulerTimeStepper,
    ImplicitEulerTimeStepper,
    ImplicitMidpointTimeStepper,
)
from pymor.models.examples import heat_equation_1d_example
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d
from zoo import heat, oscillators, parts_of, random_matrices, random_model

from pymor_lqo import ExponentialTimeStepper, LQOModel, examples


def step(poles, times):
    return np.expm1(poles * np.maximum(times, 0)) / poles


def sine(w):
    return lambda poles, t: sum((np.exp(s * t) - np.exp(poles * t)) / (s - poles) * w / 2 / s
                                for s in (1j * w, -1j * w))


def assert_close(found, expected, tol=1e-6):
    assert found.shape == expected.shape
    assert abs(found - expected).max() <= tol * abs(expected).max()


W = 3.665e6
MODELS = {
    'resonator': lambda: (LQOModel.from_matrices([[0, 1], [-W * W, -1e-3 * W]], [0, 1], None, np.diag([W * W, 1]) / 2),
                          1000 * np.pi / W),
    'random': lambda: (random_model(0), 3),
    'symmetric': lambda: (LQOModel.from_matrices(*heat(0.3).to_matrices('dense')), 1),
    'stiff': lambda: (LQOModel.from_matrices(np.diag([-1, -1e5, -1e10]), [1, 1e5, 1e10], [1, 1, 1], np.eye(3)), 2),
    'heat': lambda: (heat(0.09), 1),
    'ladder': lambda: (LQOModel.from_matrices(**engineering.ladder(105)), 1e-8),
    'oscillators': lambda: (oscillators(150, top=60), 20),
}


@pytest.mark.parametrize('name', [pytest.param(name, marks=[pytest.mark.slow] * (name == 'oscillators'))
                                  for name in MODELS])
def test_against_closed_forms(name):
    fom, T = MODELS[name]()
    even, uneven, w, ones = np.linspace(0, T, 101), np.geomspace(1e-12 * T, T,
                                                                 60), 1000 * np.pi / T, np.ones(fom.dim_input)
    for times, u, forced in (
            (even, ones, step), (uneven, ones, step), (even[::50], lambda t: np.sin(w * t) * ones, sine(w)),
            (even, lambda t: (t < 0.3137 * T) * ones, lambda p, t: step(p, t) - step(p, t - 0.3137 * T)),
            (even, lambda t: (t > even[50]) * ones, lambda p, t: step(p, t - even[50])),
            (np.r_[0, uneven], np.outer(ones, np.r_[0, uneven]), lambda p, t: (step(p, t) - t) / p)):
        assert_close(fom.simulate(times, u), oracle.modal_outputs(fom, times, forced))
    merged = fom.with_(T=T, time_stepper=ExponentialTimeStepper(100),
                       B=fom.B.as_range_array().lincomb(ones).to_numpy())
    assert_close(merged.impulse_resp()[..., 0], oracle.modal_outputs(fom, even, lambda p, t: np.exp(p * t)))


def test_the_impulse_response_of_heat():
    y = LQOModel.from_matrices(**parts_of(examples.heat_example()), T=10).impulse_resp()
    assert y[0, [1, 10], 0] == pytest.approx([3.026, 0.4429], rel=2e-4)


def test_a_large_structure_against_its_modes():
    M, D, K, b = engineering.rod(300)
    squares, modes = spla.eigh(K.toarray(), M.toarray())
    damping, times = 135 + 4.1e-7 * squares, np.linspace(0, 5e-3, 201)
    fast = ((-damping - np.sqrt(damping**2 - 4 * squares + 0j)) / 2)[:, None]
    slow = squares[:, None] / fast
    q, v = ((1000 * modes.T @ b / (fast - slow) * (f(fast) - f(slow))).real
            for f in (lambda p: step(p, times), lambda p: np.exp(p * times)))
    fom = LQOModel.from_matrices(**engineering.with_energy(M, D, K, b), T=5e-3, num_values=201)
    data = fom.compute(solution=True, output=True, input=1000)
    assert_close(data['output'], (squares @ q**2 + (v**2).sum(axis=0))[None] / 2)
    assert_close(data['solution'].to_numpy()[:300], modes @ q)


@pytest.mark.slow
def test_other_backends_on_projections_and_by_steps(monkeypatch):
    fom, times = heat(0.2), np.linspace(0, 1, 11)
    expected = oracle.modal_outputs(fom, times, sine(9))
    assert_close(opaque(fom).simulate(times, 'sin(9 * t[0])'), expected)
    monkeypatch.setattr('pymor_lqo.responses.time._large_systems._MOST_VECTORS', 0)
    assert_close(opaque(fom).simulate(times, 'sin(9 * t[0])'), expected)


def test_a_batch_is_its_runs():
    times, samples = np.sort(np.random.default_rng(0).random(50)), np.random.default_rng(1).standard_normal((3, 2, 50))
    for fom in (random_model(0, T=1, initial_data=np.ones(8)), examples.advection_diffusion_example(250)):
        assert_close(fom.simulate(times, samples), np.array([fom.simulate(times, run) for run in samples]))
        held = interp1d(times, samples[0], bounds_error=False, fill_value=(samples[0, :, 0], np.nan))
        assert_close(fom.simulate(times, samples[0]), fom.simulate(times, held))


@pytest.mark.parametrize('even', [True, False])
def test_many_samples_take_memory_like_the_outputs(even):
    fom, count = random_model(0, n=30, m=1, p=1), 10**6 if even else 2 * 10**5
    times = np.linspace(0, 1, count) ** (1 if even else 2)
    tracemalloc.start()
    y = fom.simulate(times, times)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * y.nbytes + 6e7
    assert_close(y[:, ::9999], oracle.modal_outputs(fom, times[::9999], lambda p, t: (step(p, t) - t) / p), 1e-9)


def test_one_time_and_no_response():
    fom = random_model(0, T=1, initial_data=np.ones(8))
    assert_close(fom.simulate(0, [1, 1]), fom.output(input=[1, 1])[:, :1])
    assert_close(fom.simulate([1], waves := lambda t: [t, 1]), fom.output(input=waves)[:, -1:])
    assert not heat(0.08).simulate([0, 1], 0).any()


@pytest.mark.parametrize('stepper', [ExponentialTimeStepper(1000), ImplicitEulerTimeStepper(1000)])
@pytest.mark.parametrize('make', [lambda: random_model(0, m=1), lambda: heat(0.08), lambda: opaque(heat(0.3))])
def test_the_input_is_never_asked_for_after_the_end(make, stepper):
    line = interp1d([0, 1], [1, 2])
    assert np.isfinite(make().with_(T=1, time_stepper=stepper).output(input=lambda t: line(t))).all()


@pytest.mark.parametrize('stepper', [ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper, ExplicitEulerTimeStepper])
@pytest.mark.parametrize(('n', 'values'), [(8, None), (8, 7), (8, 45), (210, 7)])
def test_a_named_stepper_keeps_pymors_numbers(n, values, stepper):
    A, B, C, _, _, E = random_matrices(0, n=n)
    options = {'T': 0.2, 'time_stepper': stepper(30), 'num_values': values, 'initial_data': np.ones(n)}
    ordinary = LQOModel.from_matrices(np.linalg.solve(E, A), np.linalg.solve(E, B), C, None, np.eye(2), **options)
    fom, u = LQOModel.from_matrices(A, B, C, None, np.eye(2), E, **options), '[sin(9 * t[0]), 1]'
    assert_close(fom.output(input=u), ordinary.lti.output(input=u), 1e-11)
    assert_close(fom.solve(input=u).to_numpy(), ordinary.lti.solve(input=u).to_numpy(), 1e-11)


def test_the_stepper_serves_pymors_own_models():
    fom = random_model(0, T=1, num_values=5, initial_data=np.ones(8))
    assert type(fom.time_stepper) is ExponentialTimeStepper
    assert_close(fom.lti.output(input='[sin(t[0]), 1]'), LQOModel(fom.lti).output(input='[sin(t[0]), 1]'))
    source = heat_equation_1d_example(0.1)
    exact, fine = (source.with_(time_stepper=stepper, T=1, num_values=3)
                   for stepper in (ExponentialTimeStepper(2), ImplicitMidpointTimeStepper(1000)))
    for mu in (2.0, {'diffusion': '1 + t[0]'}):
        assert_close(exact.output(mu), fine.output(mu), 1e-5)


@pytest.mark.parametrize('small', [True, False])
def test_parameters_that_depend_on_time(small, monkeypatch):
    monkeypatch.setattr('pymor_lqo.systems._affine_arrays.SMALL_ORDER', 100 * small)
    A, B, C, M, _, E = random_matrices(0, n=4, m=1, p=1)
    fom = LQOModel.from_matrices(A, B, C, M, E=E, T=1, initial_data=np.ones(4))
    fom = fom.with_(A=fom.A - ProjectionParameterFunctional('k') * NumpyMatrixOperator(np.eye(4)))
    times, x = np.linspace(0, 1, 5), np.ones(4)
    X = [x]
    for t0, t1, k in ((0, 0.25, 1), (0.25, 0.4, 1), (0.4, 0.5, 4), (0.5, 0.75, 4), (0.75, 1, 4)):
        x = solve_ivp(lambda t, x, k=k: np.linalg.solve(E, A @ x - k * t * x + B[:, 0] * t), (t0, t1), x, rtol=1e-11,
                      atol=1e-12).y[:, -1]
        X += [x] * (t1 != 0.4)
    expected, mu = C @ np.transpose(X) + np.einsum('ti,ij,tj->t', X, M[0], X), {'k': '(1 + 3 * (t[0] > 0.4)) * t[0]'}
    assert_close(fom.simulate(times, times, mu=mu), expected)
    stepped = fom.with_(time_stepper=ImplicitMidpointTimeStepper(200), num_values=5)
    assert_close(stepped.output(mu, input=lambda t: t), expected, 1e-3)


def test_what_cannot_be_reached_is_said(monkeypatch):
    monkeypatch.setattr('pymor_lqo.responses.time._input_fitting._MOST_PANELS', 2000)
    with pytest.warns(match='too rough'):
        random_model(0, m=1).simulate([1], lambda t: np.sin(1e9 * t))
    with pytest.warns(match='may be off'):
        LQOModel.from_matrices(**engineering.river()).simulate([0, 250], 1)
    with pytest.warns(match='may be off'):  # 1e12 periods
        LQOModel.from_matrices([[0, 1], [-1, 0]], [0, 1], [1, 0], None).simulate([1e13], 1)


@pytest.mark.parametrize(('times', 'u', 'message'), [
    ([0, 1, 1], 1, r'times\[2\] = 1 follows 1'), ([-1, 0], 1, 't = 0'), ([[0, 1]], 1, 'shape'), ([0, np.nan], 1, 'NaN'),
    (np.arange(5000.0), np.ones(4999), r'must have shape \(1, 5000\)'), ([0, 1], np.ones((2, 1)), 'Transpose'),
    (np.arange(5000.0), np.full(5000, np.nan), 'NaN'), ([0, 1], [1j, 1], 'complex'), ([0, 1], None, 'needs an input')])
def test_bad_times_and_samples(times, u, message):
    with pytest.raises(ValueError, match=message) as caught:
        examples.paper_example().simulate(times, u)
    assert len(str(caught.value)) < 200


def test_the_harmonic_response_is_where_a_simulation_ends_up():
    A, B, C, M, _, E = random_matrices(0)
    fom, a, times = LQOModel.from_matrices(sps.csc_array(A), B, C, M, np.eye(2),
                                           E), np.array([1, 2j]), 80 + np.arange(9.0)
    response = fom.harmonic_resp([0, 3], a)
    for k, w in enumerate([0, 3]):
        mean, first, second = (field[:, k, None] for field in response)
        y = mean + (first * np.exp(1j * w * times) + second * np.exp(2j * w * times)).real
        assert_close(fom.simulate(times, lambda t, w=w: (a * np.exp(1j * w * t)).real), y)
    assert fom.harmonic_resp(3, a).mean == pytest.approx(response.mean[:, 1])
    assert not response.second[:, 0].any()


def test_no_steady_state():
    with pytest.warns(match='unstable'):
        LQOModel.from_matrices(1, 1, 1, 1).harmonic_resp(1, 1)
    with pytest.raises(ValueError, match='pole there'):
        LQOModel.from_matrices([[0, 2], [-2, 0]], [0, 1], [1, 0], None).harmonic_resp(2, 1)
