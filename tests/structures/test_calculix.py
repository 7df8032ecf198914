"""CalculiX is the judge. It shakes the base as it is usually done: by a gravity that acts against the acceleration."""

import shutil
from pathlib import Path

import jobs
import numpy as np
import pytest
from engineering import SHAKER
from scipy.integrate import simpson

from pymor_lqo import Structure, TLBTReductor

pytestmark = pytest.mark.skipif(shutil.which('ccx') is None, reason="CalculiX's ccx is not installed")
MODES, GRAVITY = 30, 'EALL, GRAV, 1., 0., 0., -1.\n'
DAMPING = f'*MODAL DAMPING\n1, {MODES}, 0.02\n'
PRINTED = '*NODE PRINT, NSET=TIP\nU\n*EL PRINT, ELSET=EALL\nS\n*END STEP\n'


@pytest.fixture(scope='module', params=['C3D20R', 'C3D8I', 'C3D10'])
def part(request, tmp_path_factory):
    cells = (20 if request.param == 'C3D8I' else 5, 2, 1)  # The export lacks the inertia of the fixed nodes.
    bar = jobs.Bar(tmp_path_factory.mktemp('bar'), request.param, cells)
    stiffness, mass, mesh = bar.export()
    s = Structure.from_files(stiffness, mass, mesh_file=mesh)
    outputs = [s.displacement(bar.tip, 'z'), s.acceleration(bar.tip, 'z')]
    return bar, s, s.model([s.base('z')], outputs, s.modal_damping(0.02, MODES))


def test_frequencies(part):
    bar, s, fom = part
    expected = jobs.frequencies(bar.run(jobs.modes(12)))
    assert s.frequencies(12) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize('part', ['C3D20R'], indirect=True)
def test_the_poles_of_a_singular_mass(part):
    bar, _, fom = part
    poles, expected = fom.poles(), jobs.frequencies(bar.run(jobs.modes(12)))
    assert np.sort(abs(poles))[:24:2] / (2 * np.pi) == pytest.approx(expected, rel=1e-5)
    assert poles.real.max() < 0


@pytest.mark.slow
def test_a_shaken_base(part):
    bar, s, fom = part
    printed = bar.run(f'{jobs.modes(MODES)}*STEP\n*STEADY STATE DYNAMICS\n20., 2000., 40, 3.\n{DAMPING}'
                      f'*DLOAD\n{GRAVITY}{PRINTED}')
    (hertz, tip), (_, stresses) = jobs.tables(printed, 'displacements'), jobs.tables(printed, 'stresses')
    hertz, tip, stresses = hertz[::2], *(X[::2] + 1j * X[1::2] for X in (tip[:, 0, 3], stresses[:, :, 2:]))
    density = 9.81**2 * np.exp(np.interp(np.log(hertz), *np.log(SHAKER)))
    squares = np.c_[abs(tip) ** 2, abs(1 - (2 * np.pi * hertz) ** 2 * tip) ** 2, jobs.squared_von_mises(stresses)]
    expected = np.sqrt(simpson(density[:, None] * squares, x=hertz, axis=0))

    spectrum = SHAKER[0], 9.81**2 * SHAKER[1]
    assert fom.rms(*spectrum, Hz=True) == pytest.approx(expected[:2], rel=5e-3)
    of_fields = bar.stresses(*s.displacements(fom.covariance(*spectrum, Hz=True)))
    assert np.sqrt(jobs.squared_von_mises(of_fields).sum(axis=0)) == pytest.approx(
        expected[2:], abs=5e-3 * expected[2:].max())


@pytest.mark.slow
def test_a_shock(part):
    bar, s, fom = part
    t = np.linspace(0, 0.02, 201)
    shock = 500 * np.sin(np.pi * t / 0.011) * (t < 0.011)
    amplitude = '*AMPLITUDE, NAME=SHOCK\n' + ''.join(f'{x:.6g}, {y:.9g}\n' for x, y in zip(t, shock, strict=True))
    printed = bar.run(f'{amplitude}{jobs.modes(MODES)}*STEP, INC=1000\n*MODAL DYNAMIC\n1e-4, 0.02\n{DAMPING}'
                      f'*DLOAD, AMPLITUDE=SHOCK\n{GRAVITY}{PRINTED}')
    tip, stresses = jobs.tables(printed, 'displacements')[1][:, 0, 3], jobs.tables(printed, 'stresses')[1]

    reductor = TLBTReductor(fom, 0.02, inputs=[(t, shock)])
    rom, peak = reductor.reduce(max_error=1e-3), abs(tip).argmax()
    assert rom.simulate(t, shock)[0, 1:] == pytest.approx(tip, abs=5e-3 * abs(tip).max())
    states = reductor.reconstruct(rom.with_(T=0.02, num_values=201).solve(input=lambda x: np.interp(x, t, shock)))
    found = np.sqrt(jobs.squared_von_mises(bar.stresses(*s.displacements(states[int(peak) + 1]))))[0]
    expected = np.sqrt(jobs.squared_von_mises(stresses[peak, :, 2:]))
    assert found == pytest.approx(expected, abs=5e-3 * expected.max())


@pytest.mark.parametrize('element', ['S8R', 'B32R'])
def test_shells_and_beams(element, tmp_path):
    bar = jobs.Bar(tmp_path, element)
    stiffness, mass, mesh = bar.export()
    s = Structure.from_files(stiffness, mass, mesh_file=mesh)
    assert s.frequencies(6) == pytest.approx(jobs.frequencies(bar.run(jobs.modes(6))), rel=1e-5)
    static = jobs.tables(bar.run(f'*STEP\n*STATIC\n*DLOAD\n{GRAVITY}{PRINTED}'), 'displacements')[1][0, 0, 3]
    fom = s.model([s.base('z')], [s.displacement(bar.tip, 'z')], s.modal_damping(0.02))
    # The export lacks the fixed rows, and with them a little of the inertia of the elements at the support.
    assert fom.harmonic_resp(0, 1).mean.item() == pytest.approx(static, rel=1e-3)


def test_internal_nodes_need_the_mesh(tmp_path):
    stiffness, mass, mesh = jobs.Bar(tmp_path, 'C3D8I').export()
    Path(mesh).unlink()
    with pytest.raises(ValueError, match='no rigid motion.*mesh_file'):
        Structure.from_files(stiffness, mass).base('z')
