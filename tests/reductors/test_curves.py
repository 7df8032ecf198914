"""The error of a curve on a band, over a range of parameters too, and stable models on request."""

import engineering
import numpy as np
import pytest
import scipy.io as spio
import scipy.sparse as sps
import zoo
from pymor.core.exceptions import AccuracyError
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy.ndimage import maximum_filter1d

import pymor_lqo as lqo
from pymor_lqo import LQOModel

slow = pytest.mark.slow


def curve_error(fom, rom, hertz, amplitude=1, mu=None):
    """The frequencies must be spaced geometrically."""
    full, reduced = (np.array(model.harmonic_resp(hertz, amplitude, mu=mu, Hz=True)) for model in (fom, rom))
    sizes, reach = abs(full).sum(axis=0), round(np.log(2) / 3 / np.log(hertz[1] / hertz[0]))
    floor = maximum_filter1d(sizes, 2 * reach + 1, mode='nearest') / 100
    return (abs(full - reduced).sum(axis=0) / np.maximum(sizes, floor)).max()


def model(shape, *cells):
    return LQOModel.from_matrices(**engineering.with_mean_square(*shape(*cells), shape is engineering.plate))


@pytest.mark.parametrize(('shape', 'band', 'orders'), [
    (engineering.room, (200, 400), (26, 28)), pytest.param(engineering.plate, (20, 500), (74, 78), marks=slow),
    pytest.param(engineering.plate, (800, 1200), (48, 64), marks=slow)])
def test_the_reported_error_is_that_of_the_curve(shape, band, orders):
    reductor = lqo.FLHNOIAReductor(fom := model(shape), band, inputs=[1], Hz=True)
    for target, order in zip((1e-2, 1e-3), orders, strict=True):
        rom = reductor.reduce(max_error=target)
        assert curve_error(fom, rom, np.geomspace(*band, 8000)) == pytest.approx(reductor.report.error, rel=0.02)
        assert reductor.report.error <= target and rom.order <= order + 4 and rom.poles().real.max() < 0


@pytest.mark.parametrize(('reductor', 'ratio'), [
    (lqo.FLBTReductor, 1e-2), (lqo.FLHNOIAReductor, 1e-2), pytest.param(lqo.FLHNOIAReductor, 1e-4, marks=slow)])
def test_two_inputs_and_outputs_with_notches(reductor, ratio):
    (M, _, K, b), _ = engineering.beam()
    s, other, cases = lqo.Structure(M, K), np.eye(len(b))[30], [[1, 0], [1, 2j]]
    fom = s.model([b, other], [b, other, s.energy()], s.rayleigh_damping(ratio, 20, 800))
    reductor = reductor(fom, (10, 1000), inputs=cases, Hz=True)
    rom = reductor.reduce(max_error=1e-2)
    errors = [curve_error(fom, rom, np.geomspace(10, 1000, round(10 / ratio)), case) for case in cases]
    assert reductor.report.input_errors == pytest.approx(errors, rel=0.1)
    assert reductor.report.error <= 1e-2 and reductor.report.stable


@slow
@pytest.mark.parametrize('cells', [(8, 6, 5), (16, 12, 10)])
def test_a_room_over_a_range_of_dampings(cells):
    (M, D, K, b), Q = engineering.room(cells)
    s = lqo.Structure(M, K)
    fom = s.model([b], [s.mean_square(Q)], ProjectionParameterFunctional('d') * NumpyMatrixOperator(D))
    reductor = lqo.FLParametricReductor(fom, fom.parameters.space(0.2, 3), (200, 400), inputs=[1], Hz=True)
    rom = reductor.reduce(max_error=1e-2)
    assert rom.order <= 56
    assert max(curve_error(fom, rom, np.geomspace(200, 400, 999), mu=mu) for mu in (0.23, 0.77, 2.6)) <= 1e-2


@slow
def test_the_thruster_over_its_whole_range():
    data = spio.loadmat(zoo.data_file('thruster.mat'))
    A = NumpyMatrixOperator(data['A'])
    for i, name in enumerate(('Atop', 'Abottom', 'Aside')):
        A -= ProjectionParameterFunctional('h', 3, i) * NumpyMatrixOperator(data[name])
    B, C, E = map(NumpyMatrixOperator, (data['B'], sps.vstack([data['C'], 0 * data['B'].T], 'csr'), data['E']))
    fom = LQOModel(LTIModel(A, B, C, E=E), [None] * 7 + [data['E'] / data['E'].sum()])

    def load(t):
        return 1.0 * (t < 2)

    rom = lqo.TLParametricReductor(fom, fom.parameters.space(1, 1e4), 5, inputs=[load]).reduce(max_error=1e-2)
    assert rom.order <= 70
    for mu in 10 ** np.random.default_rng(0).uniform(0, 4, (3, 3)):
        y, reduced = (model.simulate(np.linspace(0, 5, 2001), load, mu=mu) for model in (fom, rom))
        assert (abs(y - reduced).max(axis=1) <= 1e-2 * abs(y).max(axis=1)).all()


@slow
@pytest.mark.parametrize(('reductor', 'hertz'), [
    (lqo.TLBTReductor, 240), (lqo.TLBTReductor, 520), (lqo.TLHNOIAReductor, 170), (lqo.TLHNOIAReductor, 380)])
def test_stable_models_on_request(reductor, hertz):
    fom, u, t = model(engineering.room), engineering.burst(hertz), np.linspace(0, 0.06, 4001)
    plain, stable = (reductor(fom, 0.06, inputs=[u], stable=choice) for choice in (False, True))
    rom, y = stable.reduce(max_error=1e-3), fom.simulate(t, u)
    assert rom.poles().real.max() < 0
    assert rom.order <= 1.25 * plain.reduce(max_error=1e-3).order
    assert abs(rom.simulate(t, u) - y).max() / y.max() == pytest.approx(stable.report.error, rel=0.02)


@pytest.mark.parametrize('reductor', [lqo.TLBTReductor, lqo.TLHNOIAReductor])
def test_a_stable_model_of_an_unstable_one(reductor):
    fom = LQOModel.from_matrices(np.diag([0.5, -1, -5, -20]), np.ones(4), np.ones(4), np.eye(4))
    reductor = reductor(fom, 3, stable=True)
    rom = reductor.reduce(2)
    report = reductor.report
    assert rom.poles().real.max() < 0
    assert report.error == pytest.approx((fom - rom).h2_norm(interval=3) / fom.h2_norm(interval=3), rel=1e-3)
    with pytest.raises(AccuracyError, match='max_error.*stable=False'):
        reductor.reduce(max_error=1e-9)
    assert reductor.report is report


@pytest.mark.filterwarnings('ignore:The simulated outputs may be off')
def test_a_range_at_whose_end_the_mass_vanishes(n=20):
    A, B, light = sps.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), 'csc'), np.eye(n, 1), np.arange(n) % 2.0
    A, B, C, E, varying = map(NumpyMatrixOperator, (A, B, np.ones((1, n)), np.diag(1 - light), np.diag(light)))
    fom = LQOModel(LTIModel(A, B, C, E=E + ProjectionParameterFunctional('k') * varying), np.eye(n))
    reductor = lqo.TLParametricReductor(fom, fom.parameters.space(0, 1), 5)
    try:  # The projected mass of twelve states is singular at k = 0, which rounding may or may not hide.
        assert reductor.reduce(12).simulate([5], 1, mu=0) == pytest.approx(fom.simulate([5], 1, mu=0), rel=0.1)
    except (AccuracyError, UserWarning) as told:
        assert 'at {k: [0.0]}' in str(told)
    rom = reductor.reduce(max_error=1e-3)
    assert rom.simulate([5], 1, mu=0) == pytest.approx(fom.simulate([5], 1, mu=0), rel=1e-2)
