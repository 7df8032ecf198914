"""Each test provokes a message, does what it says, and then gets the right number."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.functionals import ProjectionParameterFunctional

import pymor_lqo as lqo
from pymor_lqo import LQOModel, Structure, TLBTReductor, TLHNOIAReductor, h2_inner

ONE, REFUSED = np.eye(1), (TypeError, ValueError)
AT_ONE = (1 - np.exp(-1)) ** 2  # x' = u − x and y = x², after a step


def lag(M=ONE, **options):
    return LQOModel.from_matrices(-ONE, ONE, None, M, **options)


def three_lags(first=-1.0):
    return LQOModel.from_matrices(np.diag([first, -2, -3]), np.ones(3), None, np.diag([1.0, 0, 0]) + 1e-3 * np.eye(3))


def after_a_step(model, **options):
    return model.simulate([1.0], 1.0, **options).item()


def test_a_discrete_model():
    dt, lti = 0.1, LTIModel.from_matrices(0.5 * ONE, ONE, 0 * ONE, sampling_time=0.1)
    with pytest.raises(ValueError, match=r'to_continuous\(\).*M / dt'):
        LQOModel.from_lti(lti, ONE)
    converted = LQOModel.from_lti(lti.to_continuous(), ONE / dt)
    assert converted.harmonic_resp(0, 1).mean == pytest.approx([4])  # x settles at 1 / (1 − 0.5)


def test_complex_matrices():
    A, B = np.array([[-1 + 2j]]), np.array([[1 + 1j]])
    with pytest.raises(REFUSED, match=r'X\.real, -X\.imag.*\[1, -1j\]'):
        LQOModel.from_matrices(A, B, None, ONE)
    A_, B_, M = (np.block([[X.real, -X.imag], [X.imag, X.real]]) for X in (A, B, ONE))
    found = LQOModel.from_matrices(A_, B_, None, M).harmonic_resp(3, [1, -1j]).mean
    assert found == pytest.approx(abs(B / (3j - A))[0] ** 2)


def test_masked_entries():
    M = np.ma.masked_equal([[1.0, 9], [9, 0]], 9)
    with pytest.raises(REFUSED, match=r'\.filled\(0\)'):
        LQOModel.from_matrices(-np.eye(2), np.ones(2), None, M)
    assert after_a_step(LQOModel.from_matrices(-np.eye(2), np.ones(2), None, M.filled(0))) == pytest.approx(AT_ONE)


def test_a_form_of_the_displacements():
    model = SecondOrderModel.from_matrices(np.eye(2), np.eye(2), 2 * np.eye(2), np.ones((2, 1)), np.zeros((1, 2)))
    with pytest.raises(ValueError, match=r'block_diag\(\[Q, 0 \* Q\]\)'):
        LQOModel.from_lti(model, np.eye(2))
    Q = np.eye(2)
    assert LQOModel.from_lti(model, sps.block_diag([Q, 0 * Q])).harmonic_resp(0, 1).mean == pytest.approx([0.5])


def test_a_linear_model_for_a_function_of_two():
    lti = LTIModel.from_matrices(np.diag([-1.0, -2]), np.eye(2, 1), np.eye(1, 2))
    with pytest.raises(REFUSED, match='from_lti.*M=None'):
        h2_inner(lti, lti)
    assert h2_inner(*[LQOModel.from_lti(lti, None)] * 2) == pytest.approx(0.5)


def test_other_quadratic_outputs():
    with pytest.raises(REFUSED, match=r'with_\(M='):
        LQOModel.from_lti(lag(), 2 * ONE)
    assert after_a_step(lag().with_(M=2 * ONE)) == pytest.approx(2 * AT_ONE)


def test_an_energy_that_is_not_known():
    lti = LTIModel.from_matrices(-ONE, ONE, 0 * ONE)
    with pytest.raises(REFUSED, match='matrix of its energy to LQOModel.from_lti'):
        lqo.energy_model(lti)
    assert after_a_step(LQOModel.from_lti(lti, ONE)) == pytest.approx(AT_ONE)


def test_a_final_time_and_an_input():
    with pytest.raises(REFUSED, match=r'with_\(T='):
        lag().output(input=1.0)
    with pytest.raises(REFUSED, match='Give input='):
        lag().with_(T=1).output()
    assert lag().with_(T=1).output(input=1.0)[0, -1] == pytest.approx(AT_ONE)
    for u in 'sin(t[0])', lambda t: np.sin(t):
        right = (np.sin(1) - np.cos(1) + np.exp(-1)) ** 2 / 4
        assert lag().with_(T=1).output(input=u)[0, -1] == pytest.approx(right, rel=1e-5)


def test_a_time_stepper():
    with pytest.raises(REFUSED, match=r'ExponentialTimeStepper\(nt\)'):
        lag(T=1, time_stepper='exact')
    assert lag(T=1, time_stepper=lqo.ExponentialTimeStepper(2)).output(input=1.0)[0, -1] == pytest.approx(AT_ONE)


def test_times_out_of_order():
    with pytest.raises(ValueError, match='Sort them and drop repeats'):
        lag().simulate([1, 0.5, 1], 1.0)
    assert lag().simulate(np.unique([1, 0.5, 1]), 1.0)[0, -1] == pytest.approx(AT_ONE)


def test_a_negative_mean():
    with pytest.warns(UserWarning, match='Use random_resp'):
        lag(-ONE).rms([1e-9, 1], 1)
    assert lag(-ONE).random_resp([1e-9, 1], 1) == pytest.approx([-np.pi / 4])


def test_load_cases_and_amplitudes():
    fom = three_lags()
    with pytest.raises(REFUSED, match='at least one load case'):
        TLBTReductor(fom, 1, inputs=[])
    rom = TLBTReductor(fom, 1, inputs=[lambda t: np.sin(t)]).reduce(max_error=1e-3)
    assert rom.simulate([1.0], np.sin) == pytest.approx(fom.simulate([1.0], np.sin), rel=1e-3)
    with pytest.raises(REFUSED, match=r'such as inputs=\[1\]'):
        lqo.FLBTReductor(fom, (1, 2), inputs=[np.sin])
    rom = lqo.FLBTReductor(fom, (1, 2), inputs=[1]).reduce(max_error=1e-3)
    assert rom.harmonic_resp(1, 1).mean == pytest.approx([(1.001 / 2 + 1e-3 / 5 + 1e-3 / 10) / 2], rel=2e-3)


def test_a_steady_state_that_does_not_exist():
    fom = three_lags(first=0.0)
    with pytest.raises(ValueError, match='Leave steady_state out'):
        TLBTReductor(fom, 1, steady_state=True).reduce(2)
    assert after_a_step(TLBTReductor(fom, 1).reduce(2)) == pytest.approx(1.0013, rel=1e-3)


def test_an_initial_model():
    reductor = TLHNOIAReductor(three_lags(), 1)
    lti = LTIModel.from_matrices(-ONE, ONE, 0 * ONE)
    with pytest.raises(REFUSED, match='from_lti'):
        reductor.reduce(lti)
    assert after_a_step(reductor.reduce(LQOModel.from_lti(lti, ONE))) == pytest.approx(AT_ONE, rel=3e-3)


def test_a_range_of_parameters():
    fom = three_lags()
    fom = fom.with_(A=fom.A * ProjectionParameterFunctional('rate'))
    with pytest.raises(REFUSED, match=r'fom\.parameters\.space\(0\.1, 10\)'):
        lqo.TLParametricReductor(fom, 10, 1)
    reductor = lqo.TLParametricReductor(fom, fom.parameters.space(0.1, 10), 1)
    with pytest.raises(REFUSED, match='max_error'):
        reductor.reduce()
    assert after_a_step(reductor.reduce(max_error=1e-3), mu=1) == pytest.approx(AT_ONE, rel=3e-3)


def test_the_ports_of_a_structure():
    s = Structure(np.eye(2), np.diag([4.0, 9]))
    with pytest.raises(REFUSED, match=r'scipy\.sparse\.diags\(Q\)'):
        s.mean_square(np.ones(2))
    with pytest.raises(REFUSED, match=r's\.modal_damping\(0\.02\)'):
        s.model([[1, 0]], [[1, 0]], 0.02)
    fom = s.model([np.eye(2)[0]], [s.mean_square(sps.diags(np.ones(2)))], s.modal_damping(0.02))
    assert fom.harmonic_resp(2, 1).mean == pytest.approx([(1 / 4 / 0.04) ** 2 / 2])


def test_a_rigid_motion_of_ones_own(n=12):
    """The rows are measured in turn along x and against it."""
    signs = (-1.0) ** np.arange(n)
    stretch = (np.eye(n) - np.eye(n, k=-1)) * signs
    s = Structure(np.eye(n), stretch.T @ stretch, [(k + 1, 'x') for k in range(n)])
    with pytest.raises(ValueError, match='give base its vector'):
        s.base('x')
    fom = s.model([s.base(signs)], [s.displacement(1, 'x')], s.K)
    assert fom.harmonic_resp(0, 1).mean == pytest.approx([-n])


def test_files_of_other_kinds(tmp_path):
    np.save(tmp_path / 'A.npy', np.array(sps.csc_array(-ONE), object))
    with pytest.raises(ValueError, match='scipy.sparse.save_npz'):
        lqo.read_matrix(tmp_path / 'A.npy')
    sps.save_npz(tmp_path / 'A.npz', sps.csc_array(-ONE))
    assert after_a_step(lag().with_(A=lqo.read_matrix(tmp_path / 'A.npz'))) == pytest.approx(AT_ONE)

    matrices = {'M': ONE, 'E': ONE, 'K': 2 * ONE, 'B': ONE, 'C': ONE}
    scipy.io.savemat(tmp_path / 'model.mat', matrices)
    with pytest.raises(ValueError, match='SecondOrderModel.*energy_model'):
        LQOModel.from_mat_file(tmp_path / 'model.mat')
    energy = lqo.energy_model(SecondOrderModel.from_matrices(*matrices.values()))
    assert energy.harmonic_resp(0, 1).mean[-1] == pytest.approx(0.25)


def test_a_set_of_names_has_no_order(tmp_path):
    model = LQOModel.from_matrices(-ONE, np.ones((1, 2)), None, ONE)
    with pytest.warns(UserWarning, match='set'):
        model.to_fmu(tmp_path / 'unit.fmu', 0.1, inputs={'a', 'b'})
