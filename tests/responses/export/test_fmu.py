"""FMPy runs the units, and `discretize` has the values."""

import shutil
import subprocess
import zipfile
from pathlib import Path

import engineering
import numpy as np
import pytest
import travellers
import zoo
from pymor.parameters.functionals import GenericParameterFunctional, ProjectionParameterFunctional

from pymor_lqo import LQOModel, examples, mean_square_model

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
        two.doStep(2 * DT, -DT)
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
    monkeypatch.setenv('CC', 'cc --no-such-option')
    with pytest.warns(UserWarning, match='(?s)failed.*sources alone.*no-such-option'):
        field().to_fmu(path, DT)
    assert fmpy.supported_platforms(str(path)) == ['c-code']
    assert list(tmp_path.iterdir()) == [path]


def test_an_unstable_model_and_bad_names(tmp_path):
    with pytest.warns(UserWarning, match='stable=True'):
        LQOModel.from_matrices(1, 1, 1, 1).to_fmu(tmp_path / 'unit.fmu', DT)
    for names, message in ((['a'], 'has 1 names'), (['a', 'y0'], 'twice'), (['a', 'b\n'], 'control character')):
        with pytest.raises(ValueError, match=message):
            started().to_fmu(tmp_path / 'unit.fmu', DT, inputs=names)


def instantiated(path, tmp_path):
    description = fmpy.read_model_description(path)
    unit = fmi2.FMU2Slave(guid=description.guid, unzipDirectory=fmpy.extract(path, tmp_path), modelIdentifier='unit')
    unit.instantiate()
    unit.setupExperiment(startTime=0)
    unit.enterInitializationMode()
    return unit, {variable.name: variable for variable in description.modelVariables}


@pytest.mark.parametrize('make', [started, field, lambda: LQOModel.from_matrices(**engineering.penalty_rod(30))])
def test_any_step_and_a_jump_between_two_steps(make, tmp_path):
    (model := make()).to_fmu(path := str(tmp_path / 'unit.fmu'), 3e-4)
    u, names = np.array(U[:model.dim_input]), ['u'] if model.dim_input == 1 else ['u0', 'u1']
    events = np.array([(0, *0 * u), (0.12345, *0 * u), (0.12345, *u), (1, *u)],
                      [(name, float) for name in ('t', *names)])
    times, *y = np.array(fmpy.simulate_fmu(path, stop_time=1, input=events).tolist())[-3000:].T
    right = model.simulate(times[[-500, -1]], lambda t: u * (t > 0.12345))
    assert np.array(y)[:, [-500, -1]] == pytest.approx(right, rel=1e-8) and times[-1] == pytest.approx(1)


@pytest.mark.parametrize('make', [
    travellers.everywhere, travellers.beam, travellers.with_algebraic_states,
    lambda: travellers.everywhere('(k[0] < 15) / 2 + k[1] % 4 + sign(k[0]) * arctan(max(k)) ** 2 + abs(-k[0])')])
def test_parameters_are_tunable(make, tmp_path):
    (model := make()).to_fmu(path := str(tmp_path / 'unit.fmu'), DT)
    assert validation.validate_fmu(path) == []
    unit, variables = instantiated(path, tmp_path)
    tunable = [variable for variable in variables.values() if variable.variability == 'tunable']
    assert [(v.name, v.min, v.max) for v in tunable] in (
        [('damper', '10.0', '1000.0')], [(name, None, None) for name in ('h <1>', 'k[0]', 'k[1]')])
    m, numbers = model.dim_input, [variable.valueReference for variable in tunable]
    first, second = np.random.default_rng(0).uniform(10, 20, (2, len(numbers)))
    unit.setReal([*range(m), *numbers], [*U[:m], *first])
    unit.exitInitializationMode()
    found = []
    for time, step, mu in (0, 0.003, first), (0.003, 0.047, first), (0.05, 0.047, second):
        unit.setReal(numbers, mu)
        unit.doStep(time, step)
        found.append(unit.getReal(range(m, m + model.dim_output)))
    unit.freeInstance()
    state = model.with_(T=0.05).solve(first, U[:m])[-1]
    later = model.with_(initial_data=state).simulate([0.047], U[:m], mu=second)
    assert np.transpose(found) == pytest.approx(np.c_[model.simulate([0.003, 0.05], U[:m], mu=first), later], rel=1e-8)


def test_what_a_unit_cannot_hold_is_refused(tmp_path):
    flow, code = examples.stokes_example(3), GenericParameterFunctional(lambda mu: 2.0, {'a': 1}, name='gain')
    with pytest.raises(ValueError, match='index 1.*Give mu'):
        flow.with_(B=flow.B * ProjectionParameterFunctional('a')).to_fmu(tmp_path / 'unit.fmu', DT)
    with pytest.raises(ValueError, match='gain.*Give mu'):
        started().with_(B=started().B * code).to_fmu(tmp_path / 'unit.fmu', DT)
    assert not list(tmp_path.iterdir())


MASTER = """
#include <stdio.h>
#define USE(P) { \\
    void *P##fmi2Instantiate(const char *, int, const char *, const char *, const void *, int, int); \\
    int P##fmi2SetReal(void *, const unsigned *, size_t, const double *), P##fmi2DoStep(void *, double, double, int); \\
    int P##fmi2GetReal(void *, const unsigned *, size_t, double *), P##fmi2FreeFMUstate(void *, void **); \\
    int P##fmi2GetFMUstate(void *, void **), P##fmi2SetFMUstate(void *, void *); \\
    void P##fmi2FreeInstance(void *), *state = NULL, *unit = P##fmi2Instantiate("a", 1, P##GUID, "", NULL, 0, 0); \\
    unsigned numbers[] = {0, 1, 2, 99}; double u[] = {0.7, -1.3}, y; \\
    P##fmi2SetReal(unit, numbers, 2, u); P##fmi2DoStep(unit, 0, 0.01, 1); P##fmi2GetFMUstate(unit, &state); \\
    P##fmi2DoStep(unit, 0.01, 1e3, 1); P##fmi2SetFMUstate(unit, state); P##fmi2DoStep(unit, 0.01, 0.123, 1); \\
    P##fmi2GetReal(unit, numbers + 2, 1, &y); printf("%.17g %d\\n", y, P##fmi2GetReal(unit, numbers + 3, 1, u)); \\
    P##fmi2FreeFMUstate(unit, &state); P##fmi2FreeFMUstate(unit, &state); P##fmi2FreeFMUstate(unit, NULL); \\
    P##fmi2FreeInstance(unit); }
int main(void) { USE(one_) USE(two_) USE() return 0; }
"""


def test_three_units_in_one_program_under_the_sanitizers(tmp_path):
    models, defined = {'one': started(), 'two': travellers.everywhere(), 'bare': field()}, []
    flags = ['cc', '-std=c99', '-g', '-fsanitize=address,undefined', '-fno-sanitize-recover=all']
    (tmp_path / 'empty.c').write_text('int main(void) { return 0; }')
    if subprocess.run(' '.join([*flags, 'empty.c && ./a.out']), shell=True, cwd=tmp_path).returncode:
        pytest.skip('the compiler has no sanitizers')
    for name, model in models.items():
        model.to_fmu(path := str(tmp_path / f'{name}.fmu'), DT)
        own = ['-DFMI2_OVERRIDE_FUNCTION_PREFIX'] * (name == 'bare')
        source = Path(fmpy.extract(path, tmp_path / name), 'sources', 'fmi2_unit.c')
        subprocess.run([*flags, *own, '-pedantic', '-Wall', '-Werror', '-c', source, '-o', f'{name}.o'], cwd=tmp_path,
                       check=True)
        defined.append(f"""-D{'' if own else f'{name}_'}GUID="{fmpy.read_model_description(path).guid}\"""")
    (tmp_path / 'master.c').write_text(MASTER)
    subprocess.run([*flags, *defined, 'master.c', 'one.o', 'two.o', 'bare.o', '-lm'], cwd=tmp_path, check=True)
    run = subprocess.run(['./a.out'], cwd=tmp_path, capture_output=True, text=True)
    right = [(model.simulate([0.133], U, mu=[1] * model.parameters.dim)[0, 0], 3) for model in models.values()]
    assert run.stderr == '' and np.array(run.stdout.split(), float) == pytest.approx(np.ravel(right), rel=1e-10)
