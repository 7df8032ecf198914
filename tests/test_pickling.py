"""A worker process sends its errors and its arguments by pickle. One that does not come back hangs the pool."""

import importlib
import inspect
import pickle
import pkgutil
import subprocess
import sys

import engineering
import numpy as np
import pytest
from zoo import ROOT

import pymor_lqo
from pymor_lqo import Structure, TLBTReductor

MODULES = [importlib.import_module(module.name) for module in pkgutil.walk_packages(pymor_lqo.__path__, 'pymor_lqo.')]
ERRORS = [kind for module in MODULES for kind in vars(module).values()
          if inspect.isclass(kind) and issubclass(kind, BaseException) and kind.__module__ == module.__name__]


@pytest.mark.parametrize('kind', ERRORS)
def test_each_exception_keeps_its_words_and_its_attributes(kind):
    if '__init__' in vars(kind):
        parameters = inspect.signature(kind).parameters.values()
        error = kind(*('Some words.' if parameter.annotation is str else 2.5 for parameter in parameters))
    else:
        error = kind('Some words.')
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), vars(copy)) == (kind, str(error), vars(error))


def test_the_error_of_an_undamped_structure():
    s = Structure(np.eye(1), 1e5 * np.eye(1), [(1, 'x')])
    with pytest.raises(ValueError, match='pole') as caught:
        s.model([s.base('x')], [s.displacement(1, 'x')]).rms([20, 2000], 0.04, Hz=True)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize('cells', [(10, 8, 6), pytest.param((30, 8, 18), marks=pytest.mark.slow)])
def test_a_structure_after_each_call(cells):
    s = Structure(*engineering.bracket(cells=cells)[:3])

    def model(s):
        return s.model([s.base('z')], [s.acceleration(int(s.dofs[-1, 0]), 'z')], s.modal_damping(0.02))

    calls = [lambda s: s.frequencies(3), lambda s: model(s).rms([20, 2000], 1, Hz=True),
             lambda s: model(s).simulate([1e-3], lambda t: 1e3 * t),
             lambda s: TLBTReductor(model(s), 1e-3, inputs=[lambda t: 1e3 * t]).reduce(6).simulate([1e-3], 1.0).shape]
    for call in calls:
        right = call(s)
        assert call(pickle.loads(pickle.dumps(s))) == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize('release', ['532267a', '96944ec', '7f0eb6b'])
def test_the_models_that_a_release_pickled(release):
    """Each file has models with their parameter values, and the final outputs that the release gave for a step."""
    stored = ROOT / 'tests' / 'files' / f'pickled_{release}.pickle'
    for model, mu, outputs in pickle.loads(stored.read_bytes()).values():
        assert model.parameters.keys() == mu.keys()
        assert model.output(input=1, mu=mu)[:, -1] == pytest.approx(outputs, rel=1e-6)


def test_an_old_pickle_opens_before_the_package_is_imported():
    code = 'import pickle, sys; print(sorted(pickle.load(open(sys.argv[1], "rb"))))'
    run = subprocess.run([sys.executable, '-c', code, ROOT / 'tests' / 'files' / 'pickled_7f0eb6b.pickle'],
                         capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["['field',", "'parametric',", "'reduced',", "'structure']"]
