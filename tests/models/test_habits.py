"""What a user of pyMOR brings along: its examples, loads in time, linear outputs and transfer functions."""

import inspect
import pickle

import backends
import engineering
import numpy as np
import pytest
import scipy.sparse as sps
import zoo
from pymor.models import examples
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional, GenericParameterFunctional
from pymor.reductors.bt import BTReductor

import pymor_lqo as lqo
from pymor_lqo import LQOModel, TLHNOIAReductor

ARGUMENTS = {'heat_equation_example': (16,), 'penzl_mimo_example': (50,), 'stokes_2Dexample': (1,),
             'msd_example': (20,), 'thermal_block_example': (0.3,), 'two_dimensional_parametric_diffusion': (0.3,)}
EXAMPLES = [name for name, make in inspect.getmembers(examples, inspect.isfunction)
            if make.__module__ == examples.__name__]


@pytest.mark.parametrize('name', EXAMPLES)
def test_each_example_is_right_or_refused_with_a_remedy(name):
    if 'stokes' in name:
        pytest.importorskip('skfem')
    source = getattr(examples, name)(*ARGUMENTS.get(name, ()))
    if not hasattr(source, 'T'):
        with pytest.raises(TypeError, match='Make an InstationaryModel|Get an LTIModel'):
            TLHNOIAReductor(source)
        return
    mu, u = dict.fromkeys(source.parameters, 2.0), np.ones(source.dim_input or 1)
    if source.T is None:
        source = source.with_(T=0.5, time_stepper=zoo.heat(0.5).lti.time_stepper)
    states = source.solve(mu, **{'input': u} if source.dim_input else {})
    fom = LQOModel.from_lti(source, [sps.eye(source.order)] * max(source.dim_output, 1))
    right = fom.C.apply(states).to_numpy() + states.norm2()
    assert fom.output(mu, u) == pytest.approx(right, abs=1e-9 * np.abs(right).max())
    rom = TLHNOIAReductor(fom, mu=mu, inputs=[u]).reduce(max_error=1e-4)
    assert rom.output(input=u) == pytest.approx(right, abs=3e-3 * np.abs(right).max())
    assert TLHNOIAReductor(fom, mu=mu, inputs=[u]).reduce(3).order == 3


@pytest.fixture(scope='module')
def heated():
    source = examples.heat_equation_example(16, 40)
    return source, LQOModel.from_lti(source, source.l2_product)


def test_a_load_follows_the_time(heated, tmp_path):
    source, fom = heated
    states = source.solve(2)
    assert fom.parameters == source.parameters and fom.products == source.products == fom.with_(T=2).products
    assert fom.solve({'top': 2}).to_numpy() == pytest.approx(states.to_numpy(), abs=1e-9)
    assert fom.output(2)[0] == pytest.approx(fom.l2_norm(states) ** 2)
    rom = pickle.loads(pickle.dumps(TLHNOIAReductor(fom, mu={'top': 2}))).reduce(8)
    rom.to_mat_file(tmp_path / 'rom.mat')
    for copy in rom, pickle.loads(pickle.dumps(rom)), LQOModel.from_mat_file(tmp_path / 'rom.mat'):
        assert not copy.parametric and copy.output()[0, 1:] == pytest.approx(fom.output(2)[0, 1:], rel=0.03)


def test_the_error_for_a_load_in_time_is_the_true_one(heated):
    _, fom = heated
    rom = TLHNOIAReductor(fom, mu=1, inputs=[1]).reduce(3)
    times = np.r_[0, np.geomspace(1e-7, 1e-3, 200), np.linspace(0.002, 1, 2000)]
    y = fom.simulate(times, mu=1)
    assert np.abs(rom.simulate(times) - y).max() / y.max() == pytest.approx(rom.report.error, rel=0.02)


def test_a_fixed_time_freezes_the_load(heated):
    source, fom = heated
    frozen = source.with_(rhs=source.rhs.assemble(fom.lti.parameters.parse({'t': 0.05, 'top': 2})))
    for mu in {'t': 0.05, 'top': 2}, [0.05, 2]:
        with pytest.warns(UserWarning, match='frozen'):
            assert fom.solve(mu, input=1).to_numpy() == pytest.approx(frozen.solve(2).to_numpy(), abs=1e-9)
    with pytest.raises(ValueError, match='time-invariant'):
        fom.h2_norm(2)


@pytest.mark.parametrize('inputs', [None, [1]])
def test_a_parametric_reductor_does_not_sample_the_time(heated, inputs):
    _, fom = heated
    rom = lqo.TLParametricReductor(fom, fom.lti.parameters.space(1, 3), inputs=inputs).reduce(max_error=1e-3)
    assert rom.parameters == fom.parameters and all('t' not in mu for mu in rom.report.samples)
    # The initial state is rough, and its fastest part is over too soon to count in an integral.
    assert rom.output(2.5)[0, 1:] == pytest.approx(fom.output(2.5)[0, 1:], rel=0.03)


@pytest.mark.parametrize('profile', [
    ExpressionParameterFunctional('cos(w[0] * t[0])', {'t': 1, 'w': 1}),
    GenericParameterFunctional(lambda mu: np.cos(mu['w'] * mu['t']), {'t': 1, 'w': 1})])
def test_a_load_with_a_parameter_and_an_input(profile):
    A, B, C, D = map(NumpyMatrixOperator, (-np.diag([1.0, 2]), np.ones((2, 1)), np.eye(1, 2), np.ones((1, 1))))
    source = LTIModel(A, B * profile, C, D, T=2, time_stepper=lqo.ExponentialTimeStepper(20))
    times, fom = np.linspace(0, 2, 21), LQOModel(source)
    right = 2 + 2 * (np.cos(3 * times) + 3 * np.sin(3 * times) - np.exp(-times)) / 10
    assert fom.simulate(times, np.full((2, 1, 21), 2.0), mu=3)[1, 0] == pytest.approx(right)
    assert lqo.TLBTReductor(fom, mu=3, inputs=[2]).reduce(1).simulate(times, 2)[0] == pytest.approx(right)
    linear = lqo.TLBTReductor(source, mu=3).reduce(1)
    assert isinstance(linear, LTIModel) and linear.output(input=2)[0] == pytest.approx(right, rel=1e-5)
    with pytest.raises(ValueError, match='product of two'):
        lqo.TLParametricReductor(fom, [1, 2], inputs=[1])


@pytest.mark.parametrize('make', [
    lambda fom: lqo.TLHNOIAReductor(fom, 30), lambda fom: lqo.TLBTReductor(fom, 30, inputs=[[1, 2]], stable=True),
    lqo.HOMORAReductor, lqo.LQOBTReductor, lambda fom: lqo.TLH2OptimalReductor(fom, 30),
    lambda fom: lqo.FLBTReductor(fom, (0.5, 2)), lambda fom: lqo.FLHNOIAReductor(fom, (0.5, 2)),
    lambda fom: lqo.LQOPGReductor(fom, np.eye(20), np.eye(20))])
def test_linear_outputs_give_an_lti_model(make):
    reductor = make(source := examples.msd_example(20))
    assert type(rom := reductor.reduce(max_error=1e-2)) is LTIModel and reductor.fom is source
    assert rom.transfer_function.eval_tf(1j) == pytest.approx(source.transfer_function.eval_tf(1j), abs=0.03)


def test_linear_outputs_against_pymor_and_over_a_range():
    source = examples.penzl_mimo_example(40).with_(B=NumpyMatrixOperator(np.eye(40, 2) + 0.1))
    assert (lqo.LQOBTReductor(source).reduce(8) - BTReductor(source).reduce(8)).h2_norm() < 1e-5 * source.h2_norm()
    heat = examples.heat_equation_1d_example()
    rom = lqo.TLParametricReductor(heat, heat.parameters.space(0.1, 10)).reduce(max_error=1e-4)
    assert type(rom) is LTIModel and rom.output(3, 1) == pytest.approx(heat.output(3), abs=1e-3 * heat.output(3).max())
    with pytest.raises(ValueError, match='no outputs.*l2_product'):
        TLHNOIAReductor(examples.heat_equation_example(4), mu=1)


def transfer(model, s1, s2):
    A, B, C, M, D, E = model.to_matrices('dense')
    X1, X2 = (np.linalg.solve(s * (np.eye(len(A)) if E is None else E) - A, B) for s in (s1, s2))
    return C @ X1 + (0 if D is None else D), np.array([X1.T @ form @ X2 for form in M])


def shaken():
    M, K, dofs, S = engineering.bracket(cells=(10, 4, 6))
    s = lqo.Structure(M, K, dofs)
    return s.model([s.base('z'), s.force(int(dofs[-1, 0]), 'x')],
                   [s.acceleration(int(dofs[-1, 0]), 'z'), s.von_mises(S[:12])], s.modal_damping(0.02))


@pytest.mark.parametrize('make, unit', [
    (lambda: zoo.random_model(0), 1), (lambda: zoo.random_model(0) - zoo.random_model(1), 1), (shaken, 1e3),
    (lambda: lqo.examples.stokes_example(12), 1), (lambda: LQOModel.from_matrices(**engineering.ladder()), 1e9),
    (lambda: lqo.quadratic_cost_model(zoo.heat(), sps.eye(613), 0.3), 1),
    (lambda: zoo.heat() - 0.5 * zoo.heat(0.1), 1)])
def test_the_transfer_functions_against_plain_solves(make, unit):
    model, s1, s2 = make(), unit * (0.3 + 2j), unit * (1 - 5j)
    for found, right in zip((model.eval_tf(s1), model.eval_quadratic_tf(s1, s2)), transfer(model, s1, s2), strict=True):
        assert found == pytest.approx(right, rel=1e-6, abs=1e-9 * np.abs(right).max())


def test_the_transfer_functions_on_another_backend_and_at_a_pole():
    model = zoo.random_model(0)
    for found, right in zip((backends.opaque(model).eval_tf(2), backends.opaque(model).eval_quadratic_tf(2, 3)),
                            transfer(model, 2, 3), strict=True):
        assert found == pytest.approx(right)
    with pytest.raises(ValueError, match='pole there'):
        LQOModel.from_matrices(-np.eye(2), [1, 1], [1, 0], None).eval_tf(-1)
    with pytest.raises(ValueError, match='one finite number'):
        model.eval_tf([1, 2])


def test_the_fixed_point_interpolates_at_the_mirrored_poles():
    """These are the conditions of Reiter, Gosea, Pontes Duff and Gugercin for one input and one output."""
    fom = zoo.random_model(3, n=12, m=1, p=1)
    rom = lqo.HOMORAReductor(fom).reduce(4, tol=1e-12)
    A, B, C, (M,), *_ = rom.to_matrices('dense')
    poles, T = np.linalg.eig(A)
    T = T * np.linalg.solve(T, B).T
    c, m = (C @ T)[0], T.T @ M @ T

    def conditions(model):
        def mixed(s, k):
            return c[k] * model.eval_tf(s).item() + 2 * sum(
                m[k, j] * model.eval_quadratic_tf(s, -pole).item() for j, pole in enumerate(poles))

        slopes = [(mixed(1e-4 - pole, k) - mixed(-1e-4 - pole, k)) / 2e-4 for k, pole in enumerate(poles)]
        return [*(model.eval_tf(-a).item() for a in poles), *slopes,
                *(model.eval_quadratic_tf(-a, -b).item() for a in poles for b in poles)]

    assert conditions(rom) == pytest.approx(conditions(fom), rel=1e-6)
    assert rom.eval_quadratic_tf(1j, 3j) != pytest.approx(fom.eval_quadratic_tf(1j, 3j), rel=1e-4)


def test_multiples_and_a_shaping_filter():
    model, times = zoo.random_model(0, T=1, initial_data=np.ones(8)), np.linspace(0, 1, 9)
    assert (np.float64(2.5) * model).simulate(times, [1, 2]) == pytest.approx(2.5 * model.simulate(times, [1, 2]))
    shaped = model * LTIModel.from_matrices(-np.eye(1), np.eye(1), np.array([[1.0], [2]]), np.array([[0.0], [3]]))
    right = model.simulate(times, lambda t: [1 - np.exp(-t), 5 - 2 * np.exp(-t)])
    assert shaped.simulate(times, 1) == pytest.approx(right)
    with pytest.raises(TypeError, match=r'c \* model'):
        model * 2
    with pytest.raises(ValueError, match='one output for each input'):
        model * LTIModel.from_matrices(-np.eye(1), np.eye(1), np.eye(1))


@pytest.mark.parametrize('kind', [lqo.HOMORAReductor, lambda fom: TLHNOIAReductor(fom, (0.01, 0.5)),
                                  lambda fom: lqo.FLHNOIAReductor(fom, (1, 50))])
def test_an_iteration_starts_from_shifts(kind):
    usual = kind(fom := zoo.heat()).reduce(4).report.error
    assert kind(fom).reduce(np.array([1, 10 + 5j, 10 - 5j, 300])).report.error == pytest.approx(usual, rel=0.05)
    with pytest.raises(ValueError, match='conjugate'):
        kind(fom).reduce(np.array([1, 2j]))


def test_habits_are_told_what_to_call_instead():
    model = zoo.random_model(0)
    for name, instead in [('transfer_function', 'eval_tf'), ('to_lti', 'model.lti'), ('to_discrete', 'discretize'),
                          ('hinf_norm', 'h2_norm')]:
        assert not hasattr(model, name)
        with pytest.raises(AttributeError, match=instead):
            getattr(model, name)
    for name in 'projection', 'conv_crit', 'compute_errors':
        with pytest.raises(TypeError, match='Leave it out'):
            lqo.HOMORAReductor(model).reduce(2, **{name: 'orth'})


def _bracket(damping):
    M, K, dofs, _ = engineering.bracket(cells=(20, 8, 12))
    s = lqo.Structure(M, K, dofs)
    D = s.rayleigh_damping(0.02, 100, 2000) if damping == 'Rayleigh' else s.modal_damping(0.02)
    return s.model([s.base('z')], [s.displacement(int(dofs[-1, 0]), 'z'), s.energy()], D)


@pytest.mark.parametrize('damping', ['Rayleigh', 'modal'])
def test_a_structure_behind_a_filter(damping):
    """The two take different routes. On both, early vectors of the basis go to modes that the load does not excite."""
    model, times = _bracket(damping), np.linspace(0, 0.02, 41)
    right = model.simulate(times, lambda t: 1 - np.exp(-500 * t))
    shaped = model * LTIModel.from_matrices(-500 * np.eye(1), 500 * np.eye(1), np.eye(1))
    peaks = np.abs(right).max(axis=1, keepdims=True)
    assert shaped.simulate(times, 1) / peaks == pytest.approx(right / peaks, abs=2e-6)
    rom = lqo.TLBTReductor(shaped, 0.02, inputs=[1]).reduce(max_error=1e-3)
    assert rom.simulate(times, 1) / peaks == pytest.approx(right / peaks, abs=3e-3)
    assert shaped.eval_tf(600j)[0] == pytest.approx(model.eval_tf(600j)[0] * 500 / (500 + 600j), rel=1e-5, abs=0)
