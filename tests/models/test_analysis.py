import numpy as np
import oracle
import pytest
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from zoo import heat, random_matrices, random_model

from pymor_lqo import LQOModel, TLBTReductor, TLHNOIAReductor, h2_inner, optimality_residuals, output_error_bound
from pymor_lqo.examples import paper_example


@pytest.mark.parametrize('interval', [(0, 1), (0.5, 2)])
def test_the_inner_product_matches_quadrature(interval):
    a, b = random_model(0), random_model(1, n=5)
    expected = oracle.kernels(a, interval) @ oracle.kernels(b, interval)
    assert (h2_inner(a, b, interval), h2_inner(b, a, interval)) == pytest.approx((expected, expected), rel=1e-11)
    assert h2_inner(a - b, b, interval) == pytest.approx(expected - oracle.norm(b, interval) ** 2, rel=1e-11)


def test_the_inner_product_of_large_models():
    fom = heat()
    assert h2_inner(fom, fom, 0.1) == pytest.approx(0.13112029446**2, rel=1e-9)


@pytest.mark.parametrize('faster', [pytest.param(1, marks=pytest.mark.slow), 30])
@pytest.mark.parametrize('interval', [(0.03, 1.5), *(pytest.param(interval, marks=pytest.mark.slow)
                                                     for interval in [(0, 1), (0, np.inf), (0.03, np.inf)])])
def test_the_residuals_are_half_the_gradients(interval, faster):
    fom, (A, B, C, M, *_) = random_model(0, n=5), random_matrices(1, n=2, with_E=False)
    parts = [faster * A, B, C, *((X + X.T) / 2 for X in M)]

    def square(k, change):
        A, B, C, *M = (X + change if i == k else X for i, X in enumerate(parts))
        return (fom - LQOModel.from_matrices(A, B, C, M)).h2_norm(interval=interval) ** 2

    def half_gradient(k):
        steps = 1e-5 * np.eye(4).reshape(4, 2, 2)
        return np.linalg.norm(np.reshape([square(k, X) - square(k, -X) for X in steps], (2, 2)) / 4e-5, 2)

    found = optimality_residuals(fom, LQOModel.from_matrices(*parts[:3], parts[3:]), interval)
    expected = [*map(half_gradient, range(3)), max(half_gradient(3), half_gradient(4))]
    assert pytest.approx(expected, rel=1e-5) == [found.A, found.B, found.C, found.M]


def test_the_residuals_of_the_papers_result():
    fom = paper_example()
    found = optimality_residuals(fom, TLHNOIAReductor(fom).reduce(3), 0.5)
    assert [f'{value:.0e}' for value in (found.M, found.B, found.C)] == ['2e-08', '1e-04', '2e-05']


@pytest.mark.parametrize('seed', range(4))
def test_the_output_error_stays_below_the_bound(seed):
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, 301)
    fom = random_model(seed, T=1, time_stepper=ImplicitMidpointTimeStepper(300))
    rom = TLBTReductor(fom).reduce(4)
    for size in (0.01, 1, 30):
        amplitudes, frequencies = size * rng.standard_normal((2, 3)), rng.uniform(0, 12, 3)

        def u(t, amplitudes=amplitudes, frequencies=frequencies):
            return amplitudes @ np.cos(frequencies * t)

        input_norm = np.sqrt(np.mean([u(t) @ u(t) for t in times]))
        bound = output_error_bound(fom, rom, 1, input_norm)
        assert 1e-3 * bound < np.linalg.norm((fom - rom).output(input=u), axis=0).max() <= bound


def test_the_bound_is_attained_by_a_matched_input():
    fom = LQOModel.from_matrices(-1, 1, 1, None, T=1)
    rom = fom.with_(C=0 * fom.C)
    input_norm = np.sqrt((1 - np.exp(-2)) / 2) * 1e-3
    y = fom.output(input=lambda t: 1e-3 * np.exp(t - 1))
    assert output_error_bound(fom, rom, 1, input_norm) == pytest.approx(y[0, -1], rel=1e-5)


def test_the_bound_is_not_given_silently_where_it_fails():
    fom = LQOModel.from_matrices(-1, 1, 1, 1, T=1)
    with pytest.raises(ValueError, match='differ in D'):
        output_error_bound(fom, LQOModel.from_matrices(-1, 1, 1, 1, D=2), 1, 1)
    with pytest.warns(match='zero initial state'):
        output_error_bound(fom.with_(initial_data=[1]), fom, 1, 1)
    with pytest.raises(ValueError, match='input_norm'):
        output_error_bound(fom, fom, 1, -1)
