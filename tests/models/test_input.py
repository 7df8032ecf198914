"""Models as users have them, and the errors for those that cannot work."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models import examples as pymor_examples
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.block import BlockDiagonalOperator
from pymor.operators.numpy import NumpyMatrixOperator
from zoo import random_matrices, random_model

from pymor_lqo import (
    HOMORAReductor,
    LQOBTReductor,
    LQOModel,
    LQOPGReductor,
    TLBTReductor,
    TLH2OptimalReductor,
    TLHNOIAReductor,
    energy_model,
    examples,
    mean_square_model,
)

STRATEGIES = ('dense', 'compressed', 'direct')
A = np.array([[-3.0, 1, 0], [0, -2, 1], [1, 0, -4]])
B, C = np.array([[200.0], [0], [100]]), np.array([[1.0, 0, 1]])
M, E = np.array([[1.0, 1, 0], [1, 0, 0], [0, 0, 1]]), np.array([[2.0, 1, 0], [0, 1, 0], [0, 0, 1]])
CLEAN = {'A': A, 'B': B, 'C': C, 'M': M, 'E': E}


def everywhere(convert):
    return {name: convert(X) for name, X in CLEAN.items()}


FORMS = {
    'int': everywhere(lambda X: X.astype(int)),
    'float32': everywhere(lambda X: X.astype(np.float32)),
    'lists': everywhere(lambda X: X.tolist()),
    'complex': everywhere(lambda X: X.astype(complex)),
    'matrix': everywhere(lambda X: sps.csr_matrix(X).todense()),
    'sparse int16': everywhere(lambda X: sps.csc_matrix(X.astype(np.int16))),
    **{f'{kind}_{style}': everywhere(getattr(sps, f'{kind}_{style}'))
       for kind in ('bsr', 'coo', 'csc', 'csr', 'dia', 'dok', 'lil') for style in ('array', 'matrix')},
    'uint8 and bool': {'B': B.astype(np.uint8), 'C': C.astype(bool), 'M': sps.csr_array(M.astype(bool))},
    'sparse A, dense E': {'A': sps.csr_matrix(A)},
    'dense A, sparse E': {'E': sps.csr_matrix(E)},
    'vectors': {'B': B.ravel(), 'C': C.ravel()},
    'scalar D': {'D': 0},
    'nonsymmetric M': {'M': np.triu(M) + np.triu(M, 1)},
    'M in a list': {'M': [sps.csr_array(M)]},
    'M as 1×N×N': {'M': M[None]},
    'M as N×N×1': {'M': M[:, :, None]},
    'M as an operator': {'M': NumpyMatrixOperator((np.triu(M) + np.triu(M, 1)).astype(int))},
}


@pytest.mark.parametrize('form', FORMS)
def test_any_form_gives_the_clean_result(form):
    clean, fom = (LQOModel.from_matrices(**{**CLEAN, **changes}, T=1, time_stepper=ImplicitEulerTimeStepper(10))
                  for changes in ({}, FORMS[form]))
    assert fom.output(input=1) == pytest.approx(clean.output(input=1), rel=1e-12)
    for strategy in STRATEGIES:
        assert fom.h2_norm(interval=1, strategy=strategy) == pytest.approx(oracle.norm(clean, (0, 1)), rel=1e-9)
    assert oracle.same_poles(*(TLHNOIAReductor(model).reduce(2).poles() for model in (fom, clean)), 1e-8)


def test_integer_matrices_inside_an_lti_model():
    lti = LTIModel.from_matrices(sps.csc_matrix(A.astype(np.int16)), B.astype(np.uint8), C.astype(np.uint8))
    assert LQOModel(lti, M).h2_norm() == pytest.approx(LQOModel.from_matrices(A, B, C, M).h2_norm())
    assert LQOModel(lti, M).lti.h2_norm() == pytest.approx(LTIModel.from_matrices(A, B, C).h2_norm())


def test_the_callers_arrays_stay_their_own():
    mine = {'initial_data': np.ones(3), **everywhere(np.copy), 'M': np.triu(M), 'E': sps.csc_array(E)}
    fom = LQOModel.from_matrices(**mine, T=1)
    norm = fom.h2_norm()
    TLHNOIAReductor(fom).reduce(2)
    assert (mine['M'] == np.triu(M)).all()
    for X in mine.values():
        (X.data if sps.issparse(X) else X)[...] = 7
    assert fom.h2_norm() == norm


def test_a_scalar_d():
    assert LQOModel.from_matrices(A, B, C, M, 2.5, T=1).output(input=2)[0, 0] == 5


@pytest.mark.parametrize('n', [20, pytest.param(2600, marks=pytest.mark.slow)])
def test_150_inputs(n):
    poles, B = -np.linspace(1, 5, n), sps.random(n, 150, 0.2, random_state=0)
    fom = LQOModel.from_matrices(sps.diags(poles), B, np.ones(n), sps.eye(n), T=0.2, num_values=2)
    P = (B @ B.T).toarray() * oracle.exponential_integral(poles, poles, 0.2)
    reductor = TLBTReductor(fom)
    rom = reductor.reduce(5)
    assert (fom - rom).h2_norm(interval=0.2) / reductor.report.error == pytest.approx(np.sqrt(P.sum() + (P * P).sum()),
                                                                                      rel=1e-2)
    x = B @ np.ones(150) * np.expm1(0.2 * poles) / poles
    assert fom.output(input=np.ones(150))[0, -1] == pytest.approx(x.sum() + x @ x, rel=1e-6)


@pytest.mark.parametrize('strategy', STRATEGIES)
@pytest.mark.parametrize(('size', 'rate'), [(1e-12, 1), (1e12, 1), (1, 1e9), (1, 1e-9)])
def test_scales_of_state_and_time(size, rate, strategy):
    A, B, C, M, *_ = examples.paper_example().to_matrices()
    fom = LQOModel.from_matrices(rate * A, size * B, C / size * rate**0.5, M[0] / size**2 * rate, T=0.5 / rate)
    for cls, error in ((TLBTReductor, 8.26486e-4), (TLHNOIAReductor, 8.25121e-4), (TLH2OptimalReductor, 1.82472e-5)):
        reductor = cls(fom, strategy=strategy)
        rom = reductor.reduce(3)
        assert (reductor.report.error, oracle.own_distance(fom, rom, fom.T)) == pytest.approx((error, error), rel=1e-4)
    clean = LQOModel.from_matrices(rate * A, B, C * rate**0.5, M[0] * rate)
    assert oracle.own_distance(fom, clean, fom.T) < 1e-12


def test_rounding_in_a_compression_is_not_silent():
    poles = np.r_[-1e-9, -np.linspace(1e3, 2e3, 449)]
    fom = LQOModel.from_matrices(sps.diags(poles), np.ones(450), np.ones(450), None)
    exact = np.sqrt(oracle.exponential_integral(poles, poles, np.inf).sum())
    assert fom.h2_norm() == pytest.approx(exact, rel=1e-9)
    with pytest.warns(match='rounding limits its compression') as caught:
        deviation = abs(fom.h2_norm(strategy='compressed') / exact - 1)
    assert deviation <= oracle.stated(caught) <= 0.1


def test_the_scale_of_an_uncoupled_state_costs_no_digits():
    poles, scales = -np.r_[1, np.linspace(1e3, 2e3, 449)], np.r_[1e-14, np.ones(449)]
    fom = LQOModel.from_matrices(sps.diags(poles), scales, 1 / scales, None)
    exact = np.sqrt(oracle.exponential_integral(poles, poles, np.inf).sum())
    assert fom.h2_norm(strategy='compressed') == pytest.approx(exact, rel=1e-9)


def test_very_slow_poles_count_as_stable():
    poles = np.array([-1e-9, -1e3])
    fom = LQOModel.from_matrices(np.diag(poles), [1, 1], [1, 1], 1e-5 * np.eye(2))
    P = oracle.exponential_integral(poles, poles, np.inf)
    for strategy in ('auto', 'direct'):
        assert fom.h2_norm(strategy=strategy) == pytest.approx(np.sqrt(P.sum() + 1e-10 * (P * P).sum()), rel=1e-8)
    reductor = HOMORAReductor(fom)
    assert reductor.reduce(1).poles() == pytest.approx(-1e-9, rel=1e-3, abs=0)
    assert reductor.report.stable


@pytest.mark.parametrize(('make', 'mu'), [
    (pymor_examples.penzl_example, None), (lambda: pymor_examples.penzl_mimo_example(30), None),
    (pymor_examples.msd_example, None), (lambda: pymor_examples.msd_example(20, 1, as_lti=True), None),
    (pymor_examples.heat_equation_non_parametric_example, None), (pymor_examples.heat_equation_1d_example, 3.0),
    (lambda: pymor_examples.heat_equation_example(20), {'top': 5.0, 't': 0.05})])
@pytest.mark.filterwarnings('ignore:mu fixes t')
def test_pymors_examples(make, mu):
    source = make()
    fom = LQOModel.from_lti(source, [sps.eye(source.order)] * max(source.dim_output, 1)).with_(T=0.01)
    reductor = TLHNOIAReductor(fom, mu=mu)
    rom = reductor.reduce(4)
    A, B, C, M, _, E = fom.to_matrices(mu=mu)
    x0 = fom.initial_data.as_range_array().to_numpy()
    frozen = LQOModel.from_matrices(A, B, C, M, E=E, T=0.01, initial_data=x0)
    error = (frozen - rom).h2_norm(interval=0.01, strategy='dense') / frozen.h2_norm(interval=0.01, strategy='dense')
    assert reductor.report.error == pytest.approx(error, rel=1e-2, abs=1e-11)
    assert error < 0.5
    assert x0.any() == isinstance(mu, dict)
    assert fom.step_resp(mu).shape == rom.step_resp().shape


def test_second_order_models_and_their_energy():
    mass, K, force = np.diag([1.0, 2, 3]), np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]]), np.eye(3, 1)
    source = SecondOrderModel.from_matrices(mass, 0.1 * K, K, force, force.T)
    Z, eye, flat = np.zeros((3, 3)), np.eye(3), sps.block_diag([K, mass]) / 2
    clean = LQOModel.from_matrices(np.block([[Z, eye], [-K, -0.1 * K]]), np.eye(6, 1, -3), np.eye(1, 6), flat,
                                   E=sps.block_diag([eye, mass]), T=3)
    for M in (flat, flat.toarray(), NumpyMatrixOperator(flat), [[K / 2, None], [None, mass / 2]],
              BlockDiagonalOperator([source.K, source.M]) * 0.5):
        fom = LQOModel.from_lti(source, M).with_(T=3)
        assert oracle.own_distance(clean, fom, 3) < 1e-12
    assert fom.output(input=1) == pytest.approx(clean.output(input=1))
    for strategy in STRATEGIES:
        reductor = TLHNOIAReductor(fom, strategy=strategy)
        states = reductor.reconstruct(reductor.reduce(6).solve(input=1))
        assert (states - fom.solve(input=1)).norm().max() < 1e-8
    assert oracle.own_distance(clean.with_(C=0 * clean.C), energy_model(source), 3) < 1e-12


def test_the_energy_of_a_port_hamiltonian_model():
    source = pymor_examples.msd_example(100)
    assert energy_model(source).h2_norm(interval=10) == pytest.approx(0.35019413183, rel=1e-9)
    assert energy_model(source.to_berlin_form()).h2_norm(interval=10) == pytest.approx(0.35019413183, rel=1e-9)
    assert LQOModel(source, [source.Q * 0.5, None]).h2_norm(interval=10) ** 2 == pytest.approx(
        0.35019413183**2 + LQOModel(source, None).h2_norm(interval=10) ** 2)


def test_a_mean_square_stays_of_low_rank(tmp_path):
    n = 100_000
    poles, C = -np.linspace(1, 9, n), np.random.default_rng(0).standard_normal((3, n))
    linear = LQOModel.from_matrices(sps.diags(poles), np.ones(n), C, [None] * 3, T=1,
                                    time_stepper=ImplicitEulerTimeStepper(100))
    fom = mean_square_model(linear.lti, outputs=[0, 2], weights=[3, 1])
    y = linear.output(input=1)
    expected = (3 * y[0] ** 2 + y[2] ** 2) / 4
    fom.to_mat_file(tmp_path / 'model.mat')
    for model in (fom, LQOModel.from_mat_file(tmp_path / 'model.mat')):
        reductor = TLHNOIAReductor(model)
        assert reductor.reduce(6).output(input=1)[0] == pytest.approx(expected, abs=1e-4 * expected.max())
    assert fom.output(input=1)[0] == pytest.approx(expected)
    with pytest.raises(ValueError, match='low-rank'):
        fom.to_matrices()


def singular(n):
    """A Laplacian without boundary conditions, scaled so that no pivot is exactly zero."""
    d = sps.diags(np.random.default_rng(0).uniform(1, 2, n))
    return d @ sps.diags([-1.0, np.r_[1, np.full(n - 2, 2.0), 1], -1.0], [-1, 0, 1], (n, n)) @ d


@pytest.mark.parametrize(('changes', 'kind', 'message'), [
    ({'A': A * np.nan}, ValueError, 'A contains NaN'),
    ({'M': sps.csr_array(M) * np.inf}, ValueError, 'M contains NaN or infinity'),
    ({'A': A[:2]}, ValueError, r'\(2, 3\).*square'),
    ({'B': B[:2]}, ValueError, r'B has shape \(2, 1\), but A has shape \(3, 3\)'),
    ({'B': B.T}, ValueError, 'Transpose'),
    ({'C': np.ones((2, 4))}, ValueError, r'\(2, 4\).*\(3, 3\)'),
    ({'M': np.eye(2)}, ValueError, r'\(2, 2\).*\(3, 3\)'),
    ({'E': np.eye(4)}, ValueError, r'\(4, 4\).*\(3, 3\)'),
    ({'D': np.ones((2, 2))}, ValueError, r'\(2, 2\).*\(1, 1\)'),
    ({'B': np.ones((3, 2)), 'D': 1}, ValueError, 'give the matrix'),
    ({'M': [M, M]}, ValueError, '1 outputs, but M has 2'),
    ({'C': np.eye(2, 3)}, ValueError, '2 outputs, but M has 1'),
    ({'C': None, 'M': None}, ValueError, 'no output'),
    ({'A': A + 1e-3j}, ValueError, 'A is complex'),
    ({'A': [[1, 2], [3]]}, ValueError, 'differ in length'),
    ({'A': 'A.mtx'}, TypeError, 'matrix of numbers'),
    ({'A': np.ma.masked_less(A, 0)}, ValueError, 'masked'),
    ({'E': np.zeros((3, 3))}, ValueError, 'no dynamics'),
    ({'sampling_time': 0.1}, ValueError, 'Discrete-time'),
    ({'T': -1}, ValueError, 'final time'),
    ({'initial_data': np.ones(3)}, ValueError, 'Give T'),
    ({'T': 1, 'initial_data': np.ones(4)}, ValueError, r'\(4, 1\).*\(3, 1\)'),
    ({'T': 1, 'time_stepper': 100}, TypeError, 'time steppers'),
    ({'t': 1}, TypeError, "Unknown option 't'"),
])
def test_bad_matrices(changes, kind, message):
    with pytest.raises(kind, match=message):
        LQOModel.from_matrices(**{**CLEAN, **changes})


def test_a_large_e_that_is_singular_as_a_whole():
    E = singular(50_000) @ sps.diags([1.0, 0.5], [0, 1], (50_000, 50_000))  # which no scaling makes symmetric
    with pytest.raises(ValueError, match='E is singular, but not through zero rows'):
        LQOModel.from_matrices(-sps.eye(50_000), np.ones(50_000), None, sps.eye(50_000), E=E)


def test_a_badly_scaled_e_is_not_singular():
    scale = np.diag([1, 1e-20, 1e9])
    assert LQOModel.from_matrices(scale @ A, scale @ B, C, M, E=scale @ E).h2_norm() == pytest.approx(
        LQOModel.from_matrices(**CLEAN).h2_norm())


PAPER, PARAMETRIC = examples.paper_example(), LQOModel(pymor_examples.heat_equation_1d_example(), sps.eye(101))


@pytest.mark.parametrize(('work', 'kind', 'message'), [
    (lambda: LQOModel(LTIModel.from_matrices(A, B, C, sampling_time=1), M), ValueError, 'Discrete-time'),
    (lambda: LQOModel(LTIModel.from_matrices(A * 1j, B, C), M), ValueError, 'A is complex'),
    (lambda: LQOModel(LTIModel.from_matrices(A, B * np.nan, C), M), ValueError, 'B contains NaN'),
    (lambda: LQOModel(A, M), TypeError, 'from_matrices'),
    (lambda: PARAMETRIC.h2_norm(), ValueError, 'no mu was given'),
    (lambda: PARAMETRIC.output(input=1), ValueError, 'no mu was given'),
    (lambda: PARAMETRIC.hsv({'other': 1}), ValueError, 'mu does not fit'),
    (lambda: PARAMETRIC.hsv(np.nan), ValueError, 'NaN'),
    (lambda: TLBTReductor(PARAMETRIC), ValueError, 'no mu was given'),
    (lambda: PAPER.h2_norm((0, 1)), ValueError, 'mu does not fit'),
    (lambda: random_model(0).output(input=[1, 1]), ValueError, 'no T'),
    (lambda: random_model(0).step_resp(), ValueError, 'no T'),
    (lambda: PAPER.output(), ValueError, 'needs an input'),
    (lambda: PAPER.output(input=[1, 2]), ValueError, 'does not fit the 1 inputs'),
    (lambda: PAPER.output(input=lambda t: [t, t]), ValueError, 'returned 2 values'),
    (lambda: PAPER.output(input=lambda t: np.nan), ValueError, 'NaN'),
    (lambda: PAPER.gramian('c'), ValueError, 'c_lr'),
    (lambda: PAPER - random_model(0), ValueError, 'same inputs and outputs'),
    (lambda: TLBTReductor(PAPER, (1, 1)), ValueError, 'empty'),
    (lambda: TLBTReductor(PAPER, (2, 1)), ValueError, 'reversed'),
    (lambda: PAPER.h2_norm(interval=(-1, 1)), ValueError, 'negative'),
    (lambda: PAPER.h2_norm(interval=np.nan), ValueError, 'NaN'),
    (lambda: PAPER.h2_norm(interval=(0, 1, 2)), ValueError, 'two ends'),
    (lambda: PAPER.h2_norm(interval='1'), TypeError, 'real numbers'),
    (lambda: TLBTReductor(PAPER, strategy='fast'), ValueError, 'compressed'),
    (lambda: TLBTReductor(PAPER).reduce(2, projection='x'), ValueError, 'bfsr'),
    (lambda: TLBTReductor(PAPER).reconstruct(PAPER.solve(input=1)), ValueError, 'Call reduce'),
    (lambda: TLHNOIAReductor(PAPER).reduce(random_model(0, n=3)), ValueError, 'initial model has order 3, 2 inputs'),
    (lambda: TLHNOIAReductor(PAPER).reduce(random_model(0, m=1, p=1)), ValueError, 'initial model has order 8'),
    (lambda: TLHNOIAReductor(PAPER).reduce(PAPER.lti), TypeError, 'must be an LQOModel'),
    (lambda: TLHNOIAReductor(PAPER).reduce(2, maxit=0), ValueError, 'maxit'),
    (lambda: TLHNOIAReductor(PAPER).reduce(max_error=-1), ValueError, 'max_error'),
    (lambda: TLHNOIAReductor(PAPER.with_(B=0 * PAPER.B)).reduce(2), ValueError, 'nothing to reduce'),
    (lambda: TLHNOIAReductor(PAPER.with_(B=0 * PAPER.B), strategy='direct').reduce(2), ValueError, 'nothing to reduce'),
    (lambda: LQOModel.from_matrices(900, 1, 1, 1, T=1).output(input=1), ValueError, 'grows too fast'),
])
def test_bad_requests(work, kind, message):
    with pytest.raises(kind, match=message):
        work()


@pytest.mark.parametrize('cls', [TLBTReductor, TLHNOIAReductor, TLH2OptimalReductor, LQOBTReductor, HOMORAReductor])
def test_bad_orders_and_models(cls):
    for r, message in ((0, 'at least 1'), (2.5, 'integer'), (7, 'from 1 to 6'), (None, 'Give the order')):
        with pytest.raises(ValueError, match=message):
            cls(PAPER).reduce(r)
    for make in (cls, lambda lti: LQOPGReductor(lti, np.eye(6), np.eye(6))):
        with pytest.raises(TypeError, match='LQOModel.from_matrices'):
            make(PAPER.A)


@pytest.mark.parametrize('strategy', STRATEGIES)
@pytest.mark.parametrize('n', [8, 450])
def test_growth_that_overflows(n, strategy):
    _, B, C, M, *_ = random_matrices(0, n=n, p=1)
    fom = LQOModel.from_matrices(sps.diags(np.r_[500, -np.arange(1.0, n)]), B, C, M)
    for work in (lambda: fom.h2_norm(interval=2, strategy=strategy),
                 lambda: TLHNOIAReductor(fom, 2, strategy=strategy).reduce(2)):
        with pytest.raises(ValueError, match='overflows on .*shorter interval'):
            work()
