import engineering
import numpy as np
import oracle
import pytest
import scipy.linalg as spla
from backends import opaque
from zoo import heat, random_matrices, random_model, reference_model

from pymor_lqo import (
    HOMORAReductor,
    LQOBTReductor,
    LQOModel,
    LQOPGReductor,
    TLBTReductor,
    TLH2OptimalReductor,
    TLHNOIAReductor,
    Weights,
    h2_inner,
    optimality_residuals,
    output_error_bound,
)

STRATEGIES = ('dense', 'compressed', 'direct')
WEIGHTS = Weights([2, 0.1], [7, None], [0.5, 30])


def built_in(model, weights, duration=None):
    """The model from w to y / output_size, with the filters as states and the initial state as an input."""
    A, B, C, M = oracle.standard_form(model)
    norms, sizes = np.broadcast_to(weights.input_norm, B.shape[1]), np.broadcast_to(weights.output_size, len(C))
    rates = np.broadcast_to(np.array(weights.bandwidth, float), B.shape[1])
    B, has = B * norms, ~np.isnan(rates)
    A = np.block([[A, B[:, has]], [np.zeros((has.sum(), len(A))), -np.diag(rates[has])]])
    B = np.vstack([B * ~has, np.diag(np.nan_to_num(rates))[has]])
    if duration:
        B = np.hstack([B, np.pad(model.initial_data.as_range_array().to_numpy(),
                                 ((0, has.sum()), (0, 0))) / duration**0.5])
    return LQOModel.from_matrices(A, B, np.pad(C, ((0, 0), (0, has.sum()))) / sizes[:, None],
                                  [np.pad(X, (0, has.sum())) / size for X, size in zip(M, sizes, strict=True)])


@pytest.mark.parametrize('strategy', STRATEGIES)
@pytest.mark.parametrize('interval', [(0, 1), (0.4, 1.5)])
def test_norms_and_errors_are_those_with_the_filter_built_in(interval, strategy):
    fom, duration = random_model(0, T=2, initial_data=np.ones(8)), interval[1] - interval[0]
    whole, options = built_in(fom, WEIGHTS, duration), {'interval': interval, 'weights': WEIGHTS, 'strategy': strategy}
    assert fom.h2_norm(**options) == pytest.approx(oracle.norm(whole, interval), rel=1e-9)
    assert fom.gramian('c_dense', **options) == pytest.approx(whole.gramian('c_dense', interval=interval)[:8, :8],
                                                              abs=1e-7)
    errors = []
    for cls in (TLBTReductor, TLHNOIAReductor, TLH2OptimalReductor):
        reductor = cls(fom, **options)
        rom = reductor.reduce(6)
        errors.append(oracle.error(whole, built_in(rom, WEIGHTS, duration), interval))
        assert (rom.order, reductor.report.error) == pytest.approx((6, errors[-1]), rel=1e-4)
    assert errors[2] <= min(errors) < 0.2
    kernels = [oracle.kernels(built_in(model, WEIGHTS, duration), interval) for model in (fom, rom)]
    assert h2_inner(fom, rom, interval, weights=WEIGHTS) == pytest.approx(kernels[0] @ kernels[1], rel=1e-9)


@pytest.mark.parametrize('strategy', STRATEGIES)
@pytest.mark.parametrize('cls', [LQOBTReductor, HOMORAReductor])
def test_on_all_time(cls, strategy):
    fom = random_model(1)
    reductor = cls(fom, strategy=strategy, weights=WEIGHTS)
    rom = reductor.reduce(max_error=0.05)
    assert 0.05 >= reductor.report.error == pytest.approx(
        oracle.own_distance(built_in(fom, WEIGHTS), built_in(rom, WEIGHTS), None), rel=1e-3)
    again = LQOPGReductor(fom, reductor.W, reductor.V, interval=np.inf, weights=WEIGHTS)
    assert oracle.own_distance(rom, again.reduce(), None) < 1e-6
    assert again.report.error == pytest.approx(reductor.report.error, rel=1e-3)


@pytest.mark.parametrize('strategy', [pytest.param('dense', marks=pytest.mark.slow), 'compressed', 'direct'])
@pytest.mark.parametrize(('name', 't2', 'bandwidth', 'r', 'errors'), [
    ('heat', 1, 10, 6, (3.25e-5, 3.11e-5)), pytest.param('iss', 10, 2, 20, (2.07e-2, 2.00e-2), marks=pytest.mark.slow)])
def test_the_figures_of_a_dense_prototype(name, t2, bandwidth, r, errors, strategy):
    for cls, error in zip((TLBTReductor, TLHNOIAReductor), errors, strict=True):
        reductor = cls(reference_model(name), t2, strategy=strategy, weights=Weights(bandwidth=bandwidth))
        reductor.reduce(r)
        assert reductor.report.error == pytest.approx(error, rel=5e-3)


@pytest.mark.parametrize('strategy', ['auto', 'direct'])
def test_other_backends(strategy):
    roms = [TLHNOIAReductor(fom, 0.5, strategy=strategy, weights=Weights(3, 20, 2)).reduce(4)
            for fom in (heat(0.2), opaque(heat(0.2)))]
    assert oracle.own_distance(*roms, 0.5) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize('interval', [(0, 1), (0.2, 1)])
def test_the_residuals_are_half_the_gradients(interval):
    fom, (A, B, C, M, *_) = random_model(0, n=5), random_matrices(1, n=2, with_E=False)
    parts = [A, B, C, *((X + X.T) / 2 for X in M)]

    def square(k, change):
        A, B, C, *M = (X + change if i == k else X for i, X in enumerate(parts))
        return (fom - LQOModel.from_matrices(A, B, C, M)).h2_norm(interval=interval, weights=WEIGHTS) ** 2

    sizes = [np.linalg.norm(np.reshape([square(k, X) - square(k, -X) for X in 1e-5 * np.eye(4).reshape(4, 2, 2)],
                                       (2, 2)), 2)
             / 4e-5 for k in range(5)]
    found = optimality_residuals(fom, LQOModel.from_matrices(*parts[:3], parts[3:]), interval, weights=WEIGHTS)
    assert pytest.approx([*sizes[:3], max(sizes[3:])], rel=1e-5) == [found.A, found.B, found.C, found.M]


def ladder():
    return LQOModel.from_matrices(**engineering.ladder(), T=2e-8, initial_data=np.r_[np.full(300, 0.1), np.zeros(299)])


def beam_with_two_outputs():
    structure, T = engineering.beam()
    parts = engineering.with_energy(*structure)
    return LQOModel.from_matrices(**{**parts, 'C': np.outer([1, 0], np.eye(160)[78]), 'M': [None, parts['M']]}, T=T)


@pytest.mark.parametrize(('make', 'u'), [(ladder, 1e-3), (beam_with_two_outputs, 1000),
                                         (beam_with_two_outputs, lambda t: 50 * np.sin(2000 * t))])
def test_each_output_is_right_for_the_input_that_was_named(make, u):
    fom = make()
    rom = TLHNOIAReductor(fom, weights=Weights.for_input(fom, u)).reduce(max_error=1e-3)
    y = fom.output(input=u)
    assert (abs(y - rom.output(input=u)).max(axis=1) <= 1e-2 * abs(y).max(axis=1)).all()


def test_an_ignored_initial_state_is_pointed_out():
    fom = ladder()
    reductor = TLHNOIAReductor(fom)
    with pytest.warns(match='all but ignored.*weights'):
        rom = reductor.reduce(max_error=1e-3)
    free = [model.with_(B=0 * model.B) for model in (fom, rom)]
    assert reductor.report.initial_state_error == pytest.approx(oracle.own_distance(*free, 2e-8), rel=1e-3)


@pytest.mark.parametrize('strategy', STRATEGIES)
@pytest.mark.parametrize('interval', [(0, 1), (0.3, 1)])
def test_the_errors_of_each_output_and_of_the_initial_state(interval, strategy):
    fom = random_model(0, T=1, initial_data=np.ones(8))
    reductor = TLHNOIAReductor(fom, interval, strategy=strategy)
    rom = reductor.reduce(6)
    for i, error in enumerate(reductor.report.output_errors):
        single = [model.with_(C=model.C.matrix[i], M=model.M[i]) for model in (fom, rom)]
        assert error == pytest.approx(oracle.own_distance(*single, interval), rel=1e-3)
    free = [model.with_(B=0 * model.B) for model in (fom, rom)]
    assert reductor.report.initial_state_error == pytest.approx(oracle.own_distance(*free, interval), rel=1e-3)


@pytest.mark.filterwarnings('ignore:For the input that the weights')
@pytest.mark.parametrize('u', [lambda t: [np.sin(9 * t), 3], lambda t: [t < 0.3, 0]], ids=['both', 'one idle'])
def test_other_units_give_the_same_model_in_those_units(u):
    A, B, C, M, _, E = random_matrices(2)
    inputs, outputs, hour, x0 = np.array([1e-3, 1e4]), np.array([1e6, 1e-5]), 3600, np.ones(8)
    fom = LQOModel.from_matrices(A, B, C, M, E=E, T=1, initial_data=x0)
    other = LQOModel.from_matrices(hour * A, hour * B / inputs, outputs[:, None] * C, outputs[:, None, None] * M, E=E,
                                   T=1 / hour, initial_data=x0)
    rom, converted = (TLHNOIAReductor(model, weights=Weights.for_input(model, typical)).reduce(5)
                      for model, typical in ((fom, u), (other, lambda t: inputs * u(hour * t))))
    assert converted.output(input=inputs) / outputs[:, None] == pytest.approx(rom.output(input=[1, 1]), abs=1e-4)


def test_the_weights_of_a_sine():
    fom = LQOModel.from_matrices(-1e9, 1e9, 2, None, T=np.pi)
    for u in (lambda t: 3 * np.sin(200 * t), 3 * np.sin(200 * np.linspace(0, np.pi, 20_001))):
        weights = Weights.for_input(fom, u)
        assert (weights.input_norm, weights.bandwidth, weights.output_size) == pytest.approx(
            (3 * np.sqrt(np.pi / 2), 200, 6), rel=1e-2)


@pytest.mark.parametrize('seed', range(4))
def test_the_bound_holds_and_is_tighter_for_smooth_inputs(seed):
    rng, times, fom = np.random.default_rng(seed), np.linspace(0, 1, 2001), heat(0.15)
    weights = Weights(2, 10, 0.5)
    rom = TLHNOIAReductor(fom, 1, weights=weights).reduce(4)
    amplitudes, w = rng.standard_normal(3), rng.uniform(1, 10, 3)
    u, rate = amplitudes @ np.sin(np.outer(w, times)), amplitudes * w @ np.cos(np.outer(w, times))
    bound = 0.5 * output_error_bound(fom, rom, 1, spla.norm(u + rate / 10) / 2 / 2000**0.5, weights=weights)
    assert abs((fom - rom).simulate(times, u)).max() <= bound < output_error_bound(fom, rom, 1,
                                                                                   spla.norm(u) / 2000**0.5)


@pytest.mark.parametrize(('work', 'kind', 'message'), [
    (lambda: Weights(0), ValueError, 'input_norm must be one positive'),
    (lambda: Weights(bandwidth=[1, -1]), ValueError, 'bandwidth must be'),
    (lambda: Weights(bandwidth=np.inf), ValueError, 'bandwidth contains NaN or infinity'),
    (lambda: Weights(output_size=np.nan), ValueError, 'NaN'),
    (lambda: Weights(np.ones((2, 2))), ValueError, 'sequence'),
    (lambda: Weights('1'), TypeError, 'numbers'),
    (lambda: random_model(0).h2_norm(weights=Weights([1, 2, 3])), ValueError, '3 entries, but the model has 2 inputs'),
    (lambda: TLBTReductor(random_model(0), 1, weights=Weights(output_size=[1])), ValueError, '2 outputs'),
    (lambda: TLBTReductor(random_model(0), 1, weights=2), TypeError, 'Weights'),
    (lambda: Weights.for_input(random_model(0), [1, 1]), ValueError, 'finite interval'),
    (lambda: Weights.for_input(random_model(0), [0, 0], 1), ValueError, 'are zero'),
])
def test_bad_weights(work, kind, message):
    with pytest.raises(kind, match=message):
        work()
