"""FMPy runs the units, and `discretize` has the values."""

import shutil
import subprocess
import zipfile

import numpy as np
import pytest
import zoo

from pymor_lqo import LQOModel, mean_square_model

fmpy = pytest.importorskip('fmpy')
validation, fmi2 = pytest.importorskip('fmpy.validation'), pytest.importorskip('fmpy.fmi2')
pytestmark = pytest.mark.skipif(shutil.which('cc') is None, reason='there is no C compiler')
DT, U = 0.01, [0.7, -1.3]
NAMES = ['a "b" <c> */ é', "d'\\ ??/ &${name} {x}"]


def field():
    A, B, C, _, D, E = zoo.random_matrices(1)
    return mean_square_model(LQOModel.from_matrices(A, B, C, None, D, E).lti, weights=[[1, 0], [2, 3], [0, 1]])


def started():
    return zoo.random_model(0, T=1, initial_data=np.arange(8.0), name='*/ <ü>')


def stepped(model, count):
    discrete = model.discretize(DT)
    return np.array([discrete.step(U) for _ in range(count)])


@pytest.mark.parametrize('make', [started, field])
@pytest.mark.parametrize('steps', [1, 3])
def test_a_unit_agrees_with_the_discrete_model(make, steps, tmp_path):
    model, path = make(), str(tmp_path / '1 étage.fmu')
    model.to_fmu(path, DT, inputs=NAMES)
    assert validation.validate_fmu(path) == []
    assert [variable.name for variable in fmpy.read_model_description(path).modelVariables[:2]] == NAMES
    result = fmpy.simulate_fmu(path, stop_time=30 * DT, output_interval=steps * DT,
                               start_values=dict(zip(NAMES, U, strict=True)))
    assert np.array(result.tolist())[:, 1:] == pytest.approx(stepped(model, 31)[::steps], rel=1e-10)


def test_instances_resets_and_wrong_steps(tmp_path):
    (model := started()).to_fmu(path := str(tmp_path / 'unit.fmu'), DT)
    description, folder, expected = fmpy.read_model_description(path), fmpy.extract(path, tmp_path), stepped(model, 6)

    def begin(unit):
        unit.setupExperiment(startTime=0)
        unit.enterInitializationMode()
        unit.setReal([0, 1], U)
        unit.exitInitializationMode()

    one, two = units = [fmi2.FMU2Slave(guid=description.guid, unzipDirectory=folder, modelIdentifier='unit',
                                       instanceName=name) for name in 'ab']
    for unit, steps in zip(units, (5, 2), strict=True):
        unit.instantiate()
        begin(unit)
        unit.doStep(0, steps * DT)
    assert np.array([one.getReal([2, 3]), two.getReal([2, 3])]) == pytest.approx(expected[[5, 2]], rel=1e-10)
    one.reset()
    begin(one)
    assert one.getReal([2, 3]) == pytest.approx(expected[0], rel=1e-10)
    with pytest.raises(Exception, match='fmi2DoStep failed with status 3'):
        two.doStep(2 * DT, 1.5 * DT)
    for unit in units:
        unit.freeInstance()


@pytest.mark.parametrize('make', [started, field])
def test_the_model_is_strict_c99_on_its_own(make, tmp_path):
    make().to_fmu(tmp_path / 'plant.fmu', DT, inputs=NAMES)
    with zipfile.ZipFile(tmp_path / 'plant.fmu') as archive:
        for name in ('plant.c', 'plant.h'):
            (tmp_path / name).write_bytes(archive.read(f'sources/{name}'))
    command = 'cc -std=c99 -pedantic -Wall -Wextra -Werror -ffreestanding -nostdinc -c plant.c'
    assert subprocess.run(command.split(), cwd=tmp_path, capture_output=True, text=True).stderr == ''


def test_without_a_compiler_or_with_one_that_fails(tmp_path, monkeypatch):
    monkeypatch.setenv('CC', 'no-such-compiler')
    with pytest.warns(UserWarning, match='sources alone'):
        started().to_fmu(path := tmp_path / 'unit.fmu', DT)
    assert validation.validate_fmu(str(path)) == []
    with zipfile.ZipFile(path) as archive:
        assert {name.split('/')[0] for name in archive.namelist()} == {'modelDescription.xml', 'sources'}
    before = path.read_bytes()
    monkeypatch.setenv('CC', 'cc --no-such-option')
    with pytest.raises(RuntimeError, match='nothing was saved'):
        field().to_fmu(path, DT)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_an_unstable_model_and_bad_names(tmp_path):
    with pytest.warns(UserWarning, match='stable=True'):
        LQOModel.from_matrices(1, 1, 1, 1).to_fmu(tmp_path / 'unit.fmu', DT)
    for names, message in ((['a'], 'has 1 names'), (['a', 'y0'], 'twice'), (['a', 'b\n'], 'control character')):
        with pytest.raises(ValueError, match=message):
            started().to_fmu(tmp_path / 'unit.fmu', DT, inputs=names)
