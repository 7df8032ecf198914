"""Modes, reactions, sums of ports, shells and loss factors, against CalculiX and plain solves."""

import re
import shutil

import decks
import engineering
import numpy as np
import pytest
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy.integrate import simpson

from pymor_lqo import Structure

needs_calculix = pytest.mark.skipif(shutil.which('ccx') is None, reason="CalculiX's ccx is not installed")


def exported(deck):
    job = decks.export(deck)
    return Structure.from_files(f'{job}.sti', f'{job}.mas', mesh_file=f'{job}.inp')


def printed(deck, step):
    return decks.run(f'{deck}*STEP\n{step}\n*END STEP\n').with_suffix('.dat').read_text()


@needs_calculix
@pytest.mark.parametrize('make', [lambda: decks.blade('C3D20R', (10, 3, 2)), lambda: decks.blade('C3D8', (10, 3, 2)),
                                  lambda: decks.sheet('S8R', (8, 3), lambda x, y: (200 * x, 50 * y, 9 * x * y)),
                                  lambda: decks.sheet('CPS8', (8, 2), lambda x, y: (200 * x, 30 * y + 9 * x, 0))])
def test_effective_masses(make):
    deck, _ = make()
    table = printed(deck, '*FREQUENCY\n6').split('E F F E C T I V E   M O D A L   M A S S')[1]
    right = np.array(re.findall(r'(?m)^ +\d +(\S+) +(\S+) +(\S+)', table)[:6], float)
    _, shapes, masses = (s := exported(deck)).modes(6)
    assert masses == pytest.approx(right, abs=1e-3 * right.max())
    assert shapes.T @ s.M @ shapes == pytest.approx(np.eye(6), abs=1e-8)
    assert Structure(s.M, s.K).modes(2).effective_masses is None


@needs_calculix
def test_reactions_at_rest():
    deck, tip = decks.blade('C3D20', (12, 3, 2))
    s, total = exported(deck), '\n*NODE PRINT,NSET=FIX,TOTALS=ONLY\nRF'
    for port, load, close in [(s.force(tip, 'z') - 2 * s.force(tip, 'x'), f'*CLOAD\n{tip},3,1.\n{tip},1,-2.', 1e-6),
                              (s.base('y'), '*DLOAD\nEALL,GRAV,1.,0,-1,0', 0.02)]:
        right = np.array(printed(deck, f'*STATIC\n{load}{total}').split()[-3:], float)
        found = s.model([port], list(map(s.reaction, 'xyz')), s.modal_damping(0.02)).harmonic_resp(0, 1).mean
        assert found == pytest.approx(right, abs=close * np.abs(right).max())


@pytest.mark.parametrize('cells', [(10, 4, 6), (26, 8, 18)])
@pytest.mark.parametrize('mu', [None, 30.0])
def test_a_reaction_is_the_inertia_less_the_force(cells, mu):
    s = Structure(*engineering.bracket(cells=cells)[:3])
    r, tip = 1.0 * (s.dofs[:, 1] == 3), int(s.dofs[-1, 0])
    dashpot = ProjectionParameterFunctional('c') * NumpyMatrixOperator(sps.diags(np.eye(1, len(r), len(r) - 1)[0]))
    fom = s.model([s.base('z'), s.force(tip, 'z')], [s.reaction('z'), s.acceleration(s.M @ r)],
                  [s.modal_damping(0.05), mu and dashpot])
    reaction, inertia = fom.harmonic_resp([100, 900], [2, 3], mu=mu, Hz=True).first
    assert reaction == pytest.approx(inertia - 3, rel=1e-5)


def test_an_oblique_base_in_g_and_a_rocking_table():
    s = Structure(*engineering.bracket(cells=(10, 4, 6))[:3])
    tip, damping = int(s.dofs[-1, 0]), s.modal_damping(0.02)
    sensors = [(0.6 * s.acceleration(tip, 'x') + s.acceleration(tip, 'z') * np.float64(0.8)) / 9.81,
               s.displacement(tip, 'z') - s.displacement(int(s.dofs[0, 0]), 'z'),
               s.velocity(1.0 * (s.dofs[:, 0] == tip))]
    oblique, r = 9.81 * sum([0.6 * s.base('x'), 0.8 * s.base('z')]), (s.dofs[:, 1:] == [1, 3]) @ [0.6, 0.8]
    apart = s.model([s.base('x'), s.base('z')], sensors, damping).harmonic_resp([1, 3e3], [5.886, 7.848]).first
    for port in oblique, s.base(9.81 * r):
        assert s.model([port], sensors, damping).harmonic_resp([1, 3e3], 1).first == pytest.approx(apart, rel=1e-5)
    assert apart[0, 0] == pytest.approx(1, rel=1e-5)
    with pytest.warns(UserWarning, match='no rigid motion'):
        s.base(np.random.default_rng(0).random(len(r)))
    for wrong in lambda: oblique + sensors[0], lambda: oblique * oblique, lambda: s.velocity(tip):
        with pytest.raises(TypeError, match='can only be|needs a direction'):
            wrong()


def test_a_beam_on_a_rocking_table():
    K, M = (sps.csc_array(X)[2:, 2:] for X in engineering._hermite(20, 1.0, 2800.0, 3.14))
    s, rocking = Structure(M, K), np.ravel([np.linspace(0.05, 1, 20), np.ones(20)], order='F')
    fom = s.model([s.base(rocking)], [np.eye(40)[-2], s.acceleration(np.eye(40)[-2]), s.reaction(rocking)], 1e-4 * K)
    assert fom.harmonic_resp(0, 1).mean == pytest.approx([-11 * 3.14 / 120 / 2800, 1, 3.14 / 3], rel=1e-3)


@needs_calculix
@pytest.mark.filterwarnings('ignore:The mass matrix is singular')
@pytest.mark.parametrize('element', ['S4', 'S8', 'S8R', 'B31', 'B32', 'B32R'])
def test_a_node_of_a_shell_or_a_beam(element):
    if element[0] == 'S':
        deck, ids = decks.sheet(element, (8, 3), lambda x, y: (200 * x, 60 * y, 10 * x * y))
        loaded, seen = ids[16, 2], ids[14 + (element != 'S4'), 6]
    else:
        deck, ids = decks.beam(element, 8, lambda x: (200 * x, 40 * x, 0))
        loaded, seen = ids[16,], ids[12,]
    s = exported(deck)
    outputs = [kind(seen, axis) for kind in (s.displacement, s.velocity, s.acceleration) for axis in 'xyz']
    for axis in 2, 3:
        right, w = decks.static(deck, f'*CLOAD\n{loaded},{axis},1.', seen), 0.01 * s.frequencies(1)[0]
        found = s.model([s.force(loaded, axis)], outputs, s.modal_damping(0.02)).harmonic_resp(w, 1).first
        assert found.reshape(3, 3) / (1j * w) ** np.c_[:3] == pytest.approx(np.tile(right, (3, 1)),
                                                                            abs=0.01 * np.abs(right).max())


def test_a_plate_with_a_damping_layer():
    """A layer with the loss factor 0.3 doubles the stiffness of a patch. Complex solves give the level."""
    n, second = 14, sps.diags([1.0, -2, 1], [-1, 0, 1], (14, 14)) * 15**2
    curvature = sps.kronsum(second / 0.36, second / 0.16)
    is_covered = np.outer(np.arange(n) < 9, np.arange(n) > 3).ravel()
    bare, layer = (50 * curvature.T @ sps.diags(1.0 * share) @ curvature for share in (np.ones(n**2), is_covered))
    M, K, losses, b = 6 * sps.eye(n**2), bare + layer, 0.005 * bare + 0.3 * layer, np.eye(n**2)[47]
    s, hertz = Structure(M, K), np.linspace(20, 600, 1161)
    squares = [np.sum(np.abs(w * spsla.spsolve(sps.csc_array(K + 1j * losses - w**2 * M), b)) ** 2)
               for w in 2 * np.pi * hertz]
    fom = s.model([b], [s.mean_square(sps.eye(n**2), velocity=True)], s.loss_damping(losses))
    assert fom.rms([20, 600], 1, Hz=True) == pytest.approx(simpson(squares, x=hertz) ** 0.5, rel=0.02)
    with pytest.raises(ValueError, match='loss_damping'):
        Structure(M, K + 1j * losses)
    with pytest.raises(TypeError, match='SecondOrderModel'):
        Structure(M, ProjectionParameterFunctional('k') * NumpyMatrixOperator(K))


def test_shaking_a_free_part_names_the_cause():
    K, dofs = sps.diags([[-1.0] * 9, [1] + [2] * 8 + [1], [-1] * 9], [-1, 0, 1]), [(i, 'x') for i in range(1, 11)]
    with pytest.warns(UserWarning, match="No support or spring holds the part in the direction 'x'"):
        Structure(sps.eye(10), K, dofs).base('x')
    softly_held = Structure(sps.eye(10), K + sps.diags([1e-7] + [0] * 9), dofs)
    assert softly_held.base('x').vectors[1].all()
