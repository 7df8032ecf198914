"""Reduction for load cases, judged by a simulation that shares no code with the package."""

import engineering
import numpy as np
import pytest
import scipy.sparse as sps
from backends import opaque
from oracle import marched, modal_outputs
from pymor.core.exceptions import AccuracyError
from scipy.special import gammainc
from zoo import heat, random_matrices, random_model

from pymor_lqo import (
    HOMORAReductor,
    LQOBTReductor,
    LQOModel,
    TLBTReductor,
    TLH2OptimalReductor,
    TLHNOIAReductor,
    TLParametricReductor,
    Weights,
    examples,
    quadratic_cost_model,
)

BOTH = pytest.mark.parametrize('cls', [TLBTReductor, TLHNOIAReductor])


def sine(hertz, amplitude=1.0):
    return lambda t: amplitude * np.sin(2 * np.pi * hertz * t)


def true_errors(fom, rom, cases, times, t1=0.0, simulate=marched):
    full, reduced = (np.array([simulate(model, times, u)[:, times >= t1] for u in cases]) for model in (fom, rom))
    peaks = abs(full).max(axis=2)
    return (abs(full - reduced).max(axis=2) / np.maximum(peaks, 1e-3 * peaks.max(axis=0))).max(axis=1)


def own(model, times, u):
    """For models with algebraic states. `test_simulate.py` checks it against closed forms."""
    return model.simulate(times, u)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize('t1', [0, 0.4])
def test_the_report_has_the_true_error_of_each_case(cls, t1):
    rng = np.random.default_rng(0)
    A, B, C, (M,), _, E = heat(0.15).to_matrices()
    n, corners = len(B), np.linspace(0, 1.25, 11)
    fom = LQOModel.from_matrices(A, np.c_[B, E @ rng.random(n)], np.r_[C, 0 * C], [None, 1e6 * M], [[0, 0.1], [0, 0]],
                                 E, T=1, initial_data=0.05 * np.ones(n))
    samples = rng.standard_normal((2, 11))
    cases = [lambda t: [np.sin(30 * t), 0], lambda t: [t > 0.5, 1], (corners, samples)]
    reductor = cls(fom, (t1, 1), inputs=cases)
    rom = reductor.reduce(max_error=1e-3)
    early = np.geomspace(1e-7, 1e-2, 120)
    times = np.unique(np.r_[np.linspace(0, 1, 2001), early, 0.5 + early, 0.5 + 1e-12])
    cases[2] = lambda t: [np.interp(t, corners, row) for row in samples]
    errors = true_errors(fom, rom, cases, times, t1)
    assert errors.max() <= 1e-3
    assert reductor.report.input_errors == pytest.approx(errors, rel=0.05)
    largest = [max(reductor.report.input_errors), max(reductor.report.output_errors)]
    assert largest == pytest.approx([reductor.report.error] * 2, rel=1e-12)
    assert 'output error' in str(reductor.report)


@BOTH
def test_the_loss_of_eddy_currents_and_nearby_loads(cls):
    fom, times = LQOModel.from_matrices(**engineering.eddy_currents()), np.linspace(0, 0.05, 4001)
    reductor = cls(fom, 0.05, inputs=[sine(200)])
    rom = reductor.reduce(max_error=1e-3)
    errors = true_errors(fom, rom, [sine(200), sine(200, 0.5), sine(180), sine(220)],
                         np.union1d(times, np.geomspace(1e-9, 1e-4, 200)), simulate=own)
    assert reductor.report.order <= 8
    assert errors[0] == pytest.approx(reductor.report.error, rel=0.05)
    assert errors.max() < 3e-2


@pytest.mark.slow
@pytest.mark.parametrize(('make', 'velocity', 'most'), [(engineering.room, False, 32), (engineering.plate, True, 46)])
def test_waves(make, velocity, most):
    fom = LQOModel.from_matrices(**engineering.with_mean_square(*make(), velocity))
    reductor = TLBTReductor(fom, 0.06, inputs=[engineering.burst(300)])
    rom = reductor.reduce(max_error=1e-3)
    errors = true_errors(fom, rom, [engineering.burst(hertz) for hertz in (300, 330)], np.linspace(0, 0.06, 3001),
                         simulate=own)
    assert reductor.report.order <= most
    assert errors[0] == pytest.approx(reductor.report.error, rel=0.05)
    assert errors[0] <= 1e-3 and errors[1] < 3e-2


@pytest.mark.slow
def test_pulses_in_other_phases():
    fom = LQOModel.from_matrices(**engineering.module((10, 6, 3), chips=(2, 2)), T=4)
    rom = TLBTReductor(fom, inputs=[engineering.pulses(4)]).reduce(max_error=1e-3)

    def together(t):
        return 20.0 * ((t / (0.4 + 0.1 * np.arange(4))) % 1 < 0.4)

    assert true_errors(fom, rom, [together], np.linspace(0, 4, 2001), simulate=own) < 3e-2


def test_the_iteration_is_never_worse_and_a_cost_keeps_its_input():
    fom, u = quadratic_cost_model(heat(0.15), heat(0.15).E, 1e-3).with_(T=1), sine(3)
    balancing, iteration = (cls(fom, inputs=u) for cls in (TLBTReductor, TLHNOIAReductor))
    for r in (2, 4):
        balancing.reduce(r)
        rom = iteration.reduce(r)
        assert iteration.report.error <= 1.001 * balancing.report.error
        assert true_errors(fom, rom, [u], np.linspace(0, 1, 2001), simulate=own) == pytest.approx(
            iteration.report.error, rel=0.05)


def test_another_backend_and_a_missed_target():
    twin = heat(0.15)
    reductor = TLBTReductor(opaque(twin), 1, inputs=[sine(3)])
    rom = reductor.reduce(max_error=1e-3)
    assert true_errors(twin, rom, [sine(3)], np.linspace(0, 1, 2001)) == pytest.approx(reductor.report.error, rel=0.05)
    with pytest.raises(AccuracyError, match='Raise the cap'):
        reductor.reduce(2, max_error=1e-6)


@pytest.mark.slow
def test_a_range_of_parameters():
    fom = examples.damped_beam_example(20)

    def blow(t):
        return 1000 * np.sin(np.pi * t / 5e-3) * (t < 5e-3)

    reductor = TLParametricReductor(fom, fom.parameters.space(10, 1e4), inputs=[blow])
    rom, times = reductor.reduce(max_error=1e-3), np.linspace(0, 0.2, 4001)

    def error(mu):
        return true_errors(fom, rom, [blow], times, simulate=lambda model, t, u: model.simulate(t, u, mu=mu))[0]

    assert error(reductor.report.worst_mu) == pytest.approx(reductor.report.error, rel=0.05)
    assert reductor.report.input_errors == (reductor.report.error,)
    assert max(map(error, np.geomspace(13, 9e3, 7))) <= 1e-3


@pytest.mark.parametrize(('options', 'message'), [
    (dict(inputs=[]), 'empty'), (dict(inputs=[lambda t: [1, 2, 3]]), 'returned 3 values'),
    (dict(inputs=[[1, 1], [1, 2, 3]]), 'case 1 .* does not fit'), (dict(inputs=[lambda t: [np.nan, 1]]), 'NaN'),
    (dict(inputs=[([0, 1], [[1, np.inf], [0, 0]])]), 'NaN or infinity'),
    (dict(inputs=[([0, 0.5], np.ones((2, 2)))]), 'end early'), (dict(inputs=[np.ones((2, 50))]), 'with their times'),
    (dict(inputs=[([0, 1, 2], np.ones((3, 2)))]), 'Transpose'), (dict(inputs=[[1, 1]], interval=np.inf), 'finite'),
    (dict(inputs=[[1, 0], [0, 0]]), 'case 1 .* moves no output'), (dict(inputs=[[0, 1]]), 'moves no output'),
    (dict(inputs=[[1, 0]], weights=Weights()), 'cannot go together'),
    (dict(inputs=[[1, 0]], strategy='direct'), 'neither with inputs')])
def test_bad_cases_are_refused_at_once(options, message):
    fom = LQOModel.from_matrices(sps.diags([-1.0, -2, -3]), np.eye(3, 2), None, np.diag([1, 0, 1]), T=1)
    with pytest.raises(ValueError, match=message):
        TLBTReductor(fom, **options)


def test_a_load_that_symmetry_hides_is_refused():
    fom = LQOModel.from_matrices([[-2, 1], [1, -2]], [1, -1], [1, 1], None, T=1)
    with pytest.raises(ValueError, match='moves no output'):
        TLBTReductor(fom, inputs=[1]).reduce(1)


def test_weights_warn_of_the_true_error_of_their_input(recwarn):
    fom = LQOModel.from_matrices(**engineering.eddy_currents(), T=0.05)
    reductor = TLBTReductor(fom, weights=Weights.for_input(fom, sine(200)))
    with pytest.warns(match=r'off by 2\d\.\d% .* inputs='):
        reductor.reduce(4)
    reductor.reduce(12)
    assert not recwarn


def steady_outputs(model, u):
    A, B, C, M, D, _ = model.to_matrices('dense')
    x = -np.linalg.solve(A, B @ u)
    return C @ x + (0 if D is None else D @ u) + [x @ Mi @ x for Mi in M]


STEADY = {
    'cube': lambda: (LQOModel.from_matrices(**engineering.cube(8)), 0.1, 6),
    'unstable without': lambda: (examples.paper_example(), 0.5, 3),
    'two inputs': lambda: (LQOModel.from_matrices(*random_matrices(0, n=12), T=1, initial_data=np.ones(12)), 1, 7),
    'late': lambda: (heat(0.15), (0.05, 0.2), 5),
    'beam': lambda: (LQOModel.from_matrices(**engineering.with_energy(*engineering.beam(cells=120)[0])), 0.1, 8),
    'river': lambda: (LQOModel.from_matrices(**engineering.river(60, 8)), 800, 12),
    'constraints': lambda: (examples.stokes_example(6), 0.2, 4),
}


@pytest.mark.filterwarnings('ignore:.*initial state is all but')
@pytest.mark.parametrize('cls', [TLBTReductor, TLHNOIAReductor, TLH2OptimalReductor])
@pytest.mark.parametrize('name', [pytest.param(name, marks=[pytest.mark.slow] * (name == 'beam')) for name in STEADY])
def test_the_steady_state_is_exact(name, cls):
    fom, interval, r = STEADY[name]()
    reductor = cls(fom, interval, steady_state=True)
    rom, u = reductor.reduce(r), np.array([3.0, -2.0])[:fom.dim_input]
    # A solve with the stiffness of the beam loses eight digits. Its energy is F²L³ / (6EI).
    exact = [3.0**2 / (6 * 2800)] if name == 'beam' else steady_outputs(fom, u)
    assert steady_outputs(rom, u) == pytest.approx(exact, rel=1e-8, abs=0)
    assert reductor.report.stable and rom.poles().real.max() < 0
    error = (fom - rom).h2_norm(interval=interval) / fom.h2_norm(interval=interval)
    assert reductor.report.error == pytest.approx(error, rel=1e-2)
    assert error < 0.5


@pytest.mark.parametrize('make', [
    lambda fom: LQOBTReductor(fom, steady_state=True), lambda fom: HOMORAReductor(fom, steady_state=True),
    lambda fom: TLHNOIAReductor(fom, 0.1, inputs=[sine(20)], steady_state=True),
    lambda fom: TLBTReductor(fom, 0.1, weights=Weights(2, 30, 5), steady_state=True)])
def test_the_steady_state_with_the_other_keywords(make):
    fom = heat()
    reductor = make(fom)
    rom = reductor.reduce(max_error=1e-3)
    assert reductor.report.error <= 1e-3
    assert rom.simulate([100], 2)[:, 0] == pytest.approx(steady_outputs(fom, np.array([2.0])), rel=1e-8)


def test_the_steady_state_of_a_flow_takes_few_more_states():
    """Its poles decay in a two-hundredth of the time that it takes to settle, which those of a reduced model cannot."""
    n, times = 200, np.linspace(0, 3, 301)
    A, outlet = sps.diags([n, -n], [-1, 0], (n, n), dtype=float), np.eye(n)[[-1]]
    fom = LQOModel.from_matrices(A, n * np.eye(n, 1), None, outlet.T @ outlet)
    plain, rom = (TLBTReductor(fom, 3, inputs=[1], steady_state=on).reduce(max_error=1e-3) for on in (False, True))
    assert rom.order <= plain.order + 3
    assert rom.simulate(times, 1)[0] == pytest.approx(gammainc(n, n * times) ** 2, abs=1e-3)
    assert steady_outputs(rom, np.ones(1)) == pytest.approx([1], rel=1e-8)


def test_a_target_that_the_highest_order_just_meets():
    reductor = TLBTReductor(heat(), 0.1, inputs=[sine(20)])
    reductor.reduce(4)
    error = reductor.report.error
    assert reductor.reduce(4, max_error=1.005 * error).order == 4
    with pytest.raises(AccuracyError, match='Raise the cap'):
        reductor.reduce(4, max_error=0.995 * error)


def test_no_steady_state_and_too_low_an_order():
    insulated = engineering.cube(8)
    insulated['A'] = insulated['A'] + insulated['E']
    for parts in (insulated, engineering.with_mean_square(*engineering.room((8, 6, 5))),
                  dict(A=[[0, 1], [-1, 0]], B=[0, 1], C=[1, 0], M=None), dict(A=1, B=1, C=1, M=1)):
        with pytest.raises(ValueError, match='no steady state'):
            TLBTReductor(LQOModel.from_matrices(**parts), 0.01, steady_state=True).reduce(1)
    with pytest.raises(ValueError, match='too low .* at least 2'):
        TLBTReductor(random_model(0), 1, steady_state=True).reduce(1)


@pytest.mark.parametrize(('load', 'rise', 'target'), [
    (1, 0, 0.1), (([0, 5e-3, 10], [0, 1, 1]), 5e-3, 0.01), pytest.param(1, 0, 0.01, marks=pytest.mark.slow),
    pytest.param(lambda t: min(t / 5e-3, 1), 5e-3, 1e-3, marks=pytest.mark.slow)])
def test_a_bar_that_rings_for_a_thousandth_of_the_interval(load, rise, target):
    """A force of 1 N is switched on, or rises within a time. The bar has 40 modes up to 64 kHz."""
    n, times = 40, np.r_[np.linspace(0, 0.02, 100_001), np.linspace(0.02, 10, 1000)]
    stretch, tip = np.eye(n) - np.eye(n, k=-1), np.eye(2 * n)[n - 1]
    K = 4e10 * stretch.T @ stretch
    A = np.block([[0 * K, np.eye(n)], [-K, -300 * np.eye(n) - 2e-9 * K]])
    fom = LQOModel.from_matrices(A, 50 * np.roll(tip, n), None, np.outer(tip, tip))

    def forced(poles, t):
        started, ended = (np.expm1(poles * s) / poles - s for s in (t, np.maximum(t - rise, 0)))
        return (started - ended) / (poles * rise) if rise else started + t

    reductor = TLBTReductor(fom, 10, inputs=[load])
    y, found = (modal_outputs(model, times, forced) for model in (fom, reductor.reduce(max_error=target)))
    assert target >= reductor.report.error == pytest.approx(abs(found - y).max() / y.max(), rel=0.02)
