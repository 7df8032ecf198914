import os
import shutil
import subprocess
import sys

import decks
import numpy as np
import pytest
import scipy.io as spio
from zoo import ROOT

from pymor_lqo import LQOModel


def demo(name, *arguments, cwd):
    environment = {key: value for key, value in os.environ.items() if key not in ('DISPLAY', 'WAYLAND_DISPLAY')}
    return subprocess.run([sys.executable, ROOT / 'demos' / f'{name}.py', *arguments], cwd=cwd, env=environment,
                          capture_output=True, text=True)


def test_the_papers_experiment_is_as_documented(tmp_path):
    run = demo('paper', cwd=tmp_path)
    errors = {row.split()[0]: row.split()[1] for row in run.stdout.splitlines()[1:6]}
    assert (errors['TLHNOIA'], errors['optimum']) == ('8.2512e-04', '1.8247e-05')
    documented = (ROOT / 'docs' / 'benchmarks.md').read_text('utf-8')
    assert all(f'| {name} | {errors[name]} |' in documented for name in ('BT', 'HOMORA', 'TLBT', 'TLHNOIA', 'optimum'))
    assert (tmp_path / 'paper.png').stat().st_size > 10_000


@pytest.mark.slow
def test_the_heat_demo(tmp_path):
    assert '1.4205e-04' in demo('heat', '--diameter', '0.06', cwd=tmp_path).stdout
    assert (tmp_path / 'heat.png').exists()


@pytest.mark.slow
def test_comparing_on_an_unstable_model_from_a_file(tmp_path):
    fom = LQOModel.from_matrices([[0.5, 1, 0], [0, -1, 1], [0, 0, -4]], [0, 0, 1], [1, 0, 0], [[1, 0, 0]] * 3)
    fom.to_mat_file(tmp_path / 'mine.mat')
    assert '--t-end' in demo('compare', 'mine.mat', cwd=tmp_path).stderr
    run = demo('compare', 'mine.mat', '2', '--t-end', '1', cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert 'HOMORA does not apply' in run.stdout
    error = (fom - LQOModel.from_mat_file(tmp_path / 'reduced.mat')).h2_norm(interval=1) / fom.h2_norm(interval=1)
    assert f'optimum  {error:.4e}' in run.stdout


@pytest.mark.slow
@pytest.mark.parametrize('name', ['compare', 'fenics_mpi'])
def test_help(name, tmp_path):
    assert '--save' in demo(name, '--help', cwd=tmp_path).stdout


@pytest.mark.slow
def test_the_best_damper_is_confirmed_on_the_full_model(tmp_path):
    run = demo('damper', '--cells', '12', cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    rows = [[float(cell) for cell in row.split()] for row in run.stdout.splitlines()[-4:-1]]
    assert rows[1][2] < min(rows[0][2], rows[2][2])
    assert [row[1] for row in rows] == pytest.approx([row[2] for row in rows], rel=1e-2)


@pytest.mark.slow
def test_the_power_grid_demo_on_a_small_file(tmp_path):
    spio.savemat(tmp_path / 'grid.mat', {'A': [[-1, 1, 0], [1, -2, 1], [0, 1, -3]], 'E': np.diag([1, 0, 1]),
                                         'b': [[1], [0], [0]], 'c': [[0, 1, 0]]})
    run = demo('grid', 'grid.mat', '--order', '1', cwd=tmp_path)
    assert '3 states, of which 2 are dynamic' in run.stdout, run.stderr
    assert (tmp_path / 'grid.png').exists()


@pytest.mark.slow
def test_the_power_module_meets_its_target(tmp_path):
    run = demo('module', '--chips', '2', '1', cwd=tmp_path)
    assert float(run.stdout.partition('its own pulses')[2].split()[0]) <= 1e-3, run.stderr
    assert (tmp_path / 'module.png').exists()


@pytest.mark.slow
def test_the_plate_has_the_same_level_reduced(tmp_path):
    run = demo('plate', '--cells', '12', '9', cwd=tmp_path)
    full, reduced = (float(row.split()[1]) for row in run.stdout.splitlines()[-3:-1])
    assert reduced == pytest.approx(full, rel=1e-3)


@pytest.mark.slow
def test_tuned_absorbers_lower_the_level_of_the_full_plate(tmp_path):
    run = demo('absorbers', '--cells', '8', '6', cwd=tmp_path)
    first, tuned = ([float(cell) for cell in row.split()[1:3]] for row in run.stdout.splitlines()[-2:])
    assert tuned[1] < 0.97 * first[1] and tuned[0] == pytest.approx(tuned[1], rel=1e-2)


@pytest.mark.slow
def test_the_blade_is_stressed_most_at_its_waist(tmp_path):
    pytest.importorskip('skfem')
    run = demo('stress_map', '--cells', '4', cwd=tmp_path)
    assert 50 <= float(run.stdout.partition('at x =')[2].split()[0]) <= 65, run.stderr


@pytest.mark.slow
@pytest.mark.skipif(shutil.which('ccx') is None, reason="CalculiX's ccx is not installed")
def test_the_map_for_paraview_peaks_at_the_support(tmp_path):
    meshio = pytest.importorskip('meshio')
    deck, _ = decks.blade('C3D8I', (6, 2, 2))
    (tmp_path / 'mesh.msh').write_text(deck)
    (tmp_path / 'own.inp').write_text('** mine\n*Include, input=mesh.msh\n*STEP\n*FREQUENCY\n3\n*END STEP\n')
    assert 'Saved' in demo('paraview', 'own.inp', cwd=tmp_path).stdout
    mesh = meshio.read(tmp_path / 'stress_map.vtu')
    assert mesh.points[mesh.cells[0].data[mesh.cell_data['RMS von Mises stress'][0].argmax()], 0].min() == 0


@pytest.mark.slow
def test_the_passive_models_stay_stable_in_a_loop(tmp_path):
    rows = [row.split() for row in demo('passive', '--orders', '6', '12', cwd=tmp_path).stdout.splitlines()]
    assert [row[-1] for row in rows if row[0] == 'PassiveReductor'] == ['stable'] * 2


@pytest.mark.slow
def test_the_spectrum_for_fatigue_has_the_level(tmp_path):
    pytest.importorskip('FLife')
    words = demo('fatigue', '--cells', '10', '8', '6', cwd=tmp_path).stdout.split()
    assert float(words[2]) == pytest.approx(float(words[6]), rel=2e-3) and 'Dirlik' in words


@pytest.mark.slow
def test_the_unit_runs_a_pump_failure(tmp_path):
    for package in 'fmpy', 'skfem':
        pytest.importorskip(package)
    words = demo('pump', '--cells', '8', cwd=tmp_path).stdout.splitlines()[1].split()
    assert float(words[3]) == pytest.approx(float(words[11]), rel=1e-3)
