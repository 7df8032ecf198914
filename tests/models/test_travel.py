"""A model in a file with its parameters, and a reduced model with its report and its limits."""

import json
import pickle
from dataclasses import astuple

import engineering
import numpy as np
import pytest
import scipy.io as spio
import travellers
import zoo
from pymor.parameters.functionals import GenericParameterFunctional, ProjectionParameterFunctional

import pymor_lqo as lqo
from pymor_lqo import LQOModel

TIMES = np.linspace(0, 0.2, 5)


def saved(model, path, **options):
    model.to_mat_file(path / 'model.mat', **options)
    return LQOModel.from_mat_file(path / 'model.mat')


def field():
    M, K, dofs, S = engineering.bracket(cells=(10, 4, 6))
    s, c = lqo.Structure(M, K, dofs), ProjectionParameterFunctional('c')
    return s.model([s.base('z')], [s.acceleration(int(dofs[-1, 0]), 'z'), s.von_mises(S[:30])],
                   c * s.modal_damping(0.001))


@pytest.mark.parametrize('make', [travellers.everywhere, travellers.beam, travellers.with_algebraic_states, field,
                                  lambda: lqo.examples.damped_beam_example(10)])
def test_a_saved_model_keeps_its_parameters(make, tmp_path):
    copy = saved(saved(model := make(), tmp_path), tmp_path)
    assert spio.loadmat(tmp_path / 'model.mat')['pymor_lqo_format'] == 4 and copy.parameters == model.parameters
    for mu in np.random.default_rng(0).uniform(10, 20, (2, model.parameters.dim)):
        right = model.simulate(TIMES, u := np.ones(model.dim_input), mu=mu)
        assert pickle.loads(pickle.dumps(copy)).simulate(TIMES, u, mu=mu) == pytest.approx(right, rel=1e-7)


@pytest.mark.parametrize('expression', [
    'k[0] ** -0.5 + k[1] % 0.3', 'norm(k) * max(k) / min(k) + sum(k**2) - prod(k)', '(0.2 < k[0] < 1) * pi + e',
    'sum(k * [1, 2.5])', 'arctan(abs(-k[0])) + sign(k[1] - 1) / 2 + log10(k[1]) * -cosh(k[0])'])
def test_expressions_keep_their_values(expression, tmp_path):
    copy = saved(model := travellers.everywhere(expression), tmp_path)
    for mu in [1, 0.5, 2], [1, 3, 0.7]:
        assert copy.to_matrices(mu=mu)[2] == pytest.approx(model.to_matrices(mu=mu)[2], rel=1e-14)


def test_a_functional_of_code_is_refused_by_name(tmp_path):
    model = zoo.random_model(0)
    model = model.with_(B=model.B * GenericParameterFunctional(lambda mu: mu['a'][0], {'a': 1}, name='gain'))
    with pytest.raises(ValueError, match='B depends.*gain.*Give mu'):
        model.to_mat_file(tmp_path / 'model.mat')
    assert not list(tmp_path.iterdir()) and not saved(model, tmp_path, mu=2).parametric


@pytest.mark.parametrize('text', ["__import__('pathlib').Path('ran').touch()", 'mu.__class__', 'mu[7]', 'mu', '1 +', '',
                                  '(' * 5000 + '1' + ')' * 5000, '-' * 9000 + '1', 'sin(' * 150 + '1' + ')' * 150,
                                  '+'.join('1' * 9000), '1' * 10**6, '1e999', "'a'", 'mu[0](1)', None], ids=range(15))
def test_a_damaged_expression_is_refused_and_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    travellers.everywhere().to_mat_file('model.mat')
    variables = {name: value for name, value in spio.loadmat('model.mat').items() if name[0] != '_'}
    terms = json.loads(variables['pymor_lqo_terms'].item())
    terms['terms'][0]['factor'] = text
    spio.savemat('model.mat', {**variables, 'pymor_lqo_terms': json.dumps(terms)})
    with pytest.raises(ValueError, match='pymor_lqo_terms is damaged'):
        LQOModel.from_mat_file('model.mat')
    assert [path.name for path in tmp_path.iterdir()] == ['model.mat']


def test_the_stored_file_of_format_4():
    model, mu = LQOModel.from_mat_file(zoo.ROOT / 'tests' / 'files' / 'format_4.mat'), [2, 3, 0.5]
    assert model.output(mu, [1, 0]) == pytest.approx(travellers.everywhere().output(mu, [1, 0]), rel=1e-6)
    assert model.report.order == 8
    with pytest.warns(UserWarning, match=r'k\[1\] is 9'):
        model.output([2, 3, 9], [1, 0])


def copies(rom, path):
    return pickle.loads(pickle.dumps(rom)), saved(rom, path), rom


def warns_once(call, words):
    with pytest.warns(UserWarning, match=words) as caught:
        call()
        call()
    assert len(caught) == 1 and caught[0].filename == __file__


def test_the_report_and_the_range_travel(tmp_path):
    for rom in copies(original := travellers.beam(), tmp_path):
        assert astuple(rom.report) == astuple(original.report) and str(rom.report) == str(original.report)
        rom.simulate([5], 1, mu=1000)
        warns_once(lambda rom=rom: rom.harmonic_resp(1, 1, mu=12_000), 'damper is 12000.*10 to 1000')
    fresh = saved(rom, tmp_path)
    warns_once(lambda: fresh.simulate([1e-3], 1, mu='20 - 15000 * t[0]'), 'damper')
    assert saved(rom, tmp_path, mu=50).report.error == original.report.error
    for changed in rom.with_(T=1), rom - rom, -rom, zoo.heat(), LQOModel.from_mat_file(tmp_path / 'model.mat', T=3):
        assert changed.report is None


@pytest.mark.parametrize('use', [
    lambda rom, u: rom.simulate([1, 50], u), lambda rom, u: rom.output(input=u), lambda rom, u: rom.harmonic_resp(9, u),
    lambda rom, u: rom.rms([1, 2], np.outer(u, [1, 1])), lambda rom, u: rom.discretize(0.1).step(u)])
def test_an_input_that_no_load_case_had(use, tmp_path):
    reduced = lqo.TLBTReductor(lqo.examples.mass_spring_damper_example(10), inputs=[[1, 0]], stable=True).reduce(8)
    for rom in copies(reduced, tmp_path):
        use(rom, [3, 0])
        warns_once(lambda rom=rom: use(rom, [1, 1]), 'Input 1, counted from 0')


def test_a_spectrum_outside_the_band(tmp_path):
    for rom in copies(lqo.FLBTReductor(zoo.heat(), (1, 10), Hz=True).reduce(4), tmp_path):
        rom.harmonic_resp([0, 1e3], 1)
        rom.rms([0.95, 10], 1, Hz=True)
        warns_once(lambda rom=rom: rom.rms([1, 11], 1, Hz=True), '10% of the power')
