"""CalculiX's own static answers judge `base` and `force` on ordinary decks."""

import shutil
import warnings

import decks
import numpy as np
import parts
import pytest
import scipy.sparse as sps

from pymor_lqo import Structure

pytestmark = pytest.mark.skipif(shutil.which('ccx') is None, reason="CalculiX's ccx is not installed")
CLOSE = 5e-3  # The export lacks the inertia of the fixed nodes.


def read(job, deck='given'):
    if deck == 'absent':
        job.with_suffix('.inp').unlink()
    return Structure.from_files(f'{job}.sti', f'{job}.mas', mesh_file=f'{job}.inp' if deck == 'given' else None)


def exported(deck, preload=''):
    return read(decks.export(deck, preload))


def mean_of_rows(s, node, axis):
    rows = (s.dofs == (node, 1 + 'xyz'.index(axis))).all(axis=1)
    return rows / max(rows.sum(), 1)


def static(s, load, node):
    outputs = [mean_of_rows(s, node, axis) for axis in 'xyz']
    return s.model([load], outputs, 1e-6 * s.K).harmonic_resp(1e-3, 1, Hz=True).first.real


def check(found, right, tolerance=CLOSE):
    assert found == pytest.approx(right, abs=tolerance * np.abs(right).max())


def judge(addition, element, seed):
    part = parts.Part(addition, element, seed)
    axis, job = part.rng.choice(list(part.axes)), decks.export(part.deck, part.preload)
    pushed = f'*CLOAD\n{part.node},{1 + "xyz".index(axis)},1.'
    shaken, pushed = (decks.static(part.deck, load, part.node, part.preload) for load in (part.shaken(axis), pushed))
    is_expanded = element in parts.SHELLS + parts.BEAMS
    for deck in 'given', 'beside':
        s = read(job, deck)
        check(static(s, s.base(axis), part.node), shaken)
        check(static(s, s.force(part.node, axis), part.node), pushed)

    s = read(job, 'absent')
    with pytest.raises((UserWarning, ValueError), match='mesh_file'):
        s.base(axis)
    if not is_expanded:
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter('always')
            force = s.force(part.node, axis)
        if element in parts.RINGS:
            assert 'axisymmetric' in str(seen[0].message)
        else:
            check(static(s, force, part.node), pushed)


@pytest.mark.parametrize('addition', parts.FITS)
def test_each_addition(addition):
    judge(addition, parts.FITS[addition][0], 0)


@pytest.mark.slow
@pytest.mark.parametrize(('seed', 'case'), list(enumerate(parts.CASES, 1)), ids=str)
def test_each_addition_on_each_element(seed, case):
    judge(*case, seed)


def test_an_axisymmetric_disc_is_whole():
    deck, rim = decks.disc()
    s = exported(deck)
    assert static(s, s.force(rim, 'y'), rim)[1] == pytest.approx(1.6982e-4, rel=1e-3)
    with pytest.raises(ValueError, match='axisymmetric.*only along its axis'):
        s.base('x')


def test_a_thin_pad_has_all_its_nodes_next_to_supports():
    deck, ids = decks.solid('C3D20', (1, 4, 4), lambda x, y, z: (2 * x, 40 * y, 40 * z))
    s, node = exported(deck), ids[2, 4, 4]
    check(static(s, s.base('x'), node), decks.static(deck, '*DLOAD\nEALL,GRAV,1.,-1,0,0', node))


def test_a_thin_pad_of_linear_elements_is_named():
    deck, _ = decks.solid('C3D8', (1, 4, 4), lambda x, y, z: (2 * x, 40 * y, 40 * z))
    with pytest.warns(UserWarning, match='lacks inertia of linear elements'):
        exported(deck).base('x')


def test_a_pinned_plate_sags_as_in_naviers_series():
    deck, centre, edge = decks.pinned_plate(8)
    s = exported(deck)
    assert static(s, s.base('z'), centre)[2] == pytest.approx(-7.10e-3, rel=1.5e-2)
    with pytest.raises(ValueError, match=f'Node {edge} is fixed.*face'):
        s.displacement(edge, 'x')


def test_a_rigid_body_on_a_spring_needs_its_nodes_named():
    part = parts.Part('generated_rigid_body', 'C3D8', 0)
    with pytest.raises(ValueError, match='Give it a REF NODE and a ROT NODE'):
        exported(part.deck + part.ground_spring()).base('y')
    part = parts.Part('named_rigid_body', 'C3D8', 0)
    deck = part.deck + part.ground_spring()
    s = exported(deck)
    check(static(s, s.base('y'), part.node), decks.static(deck, part.shaken('y'), part.node))


def test_a_rigid_body_whose_reference_is_held_needs_a_spring():
    part = parts.Part('named_rigid_body', 'C3D8', 0)
    held = f'{part.deck}*BOUNDARY\n{parts.REFERENCE},2,2\n'
    with pytest.warns(UserWarning, match='REF NODE.*stiff spring'):
        exported(held).base('y')
    s = exported(f'{part.deck}*ELEMENT,TYPE=SPRING1,ELSET=M\n5000,{parts.REFERENCE}\n*SPRING,ELSET=M\n2\n1.e14\n')
    check(static(s, s.base('y'), part.node), decks.static(held, part.shaken('y'), part.node), 2e-2)


def test_a_column_past_buckling_is_named():
    deck, ids = decks.bar()
    s = exported(deck, '*STEP\n*STATIC\n*CLOAD\nTIP,1,-6000.\n*END STEP\n')
    for ask in (lambda: s.frequencies(3)), (lambda: s.modal_damping(0.02)):
        with pytest.raises(ValueError, match='negative eigenvalue'):
            ask()
    fom = s.model([s.base('z')], [s.displacement(ids[40, 2, 2], 'z')], s.rayleigh_damping(0.02, 300, 1300))
    with pytest.warns(UserWarning, match='unstable'):
        fom.rms([20, 2000], 1e6, Hz=True)


def test_a_slosh_on_a_free_body():
    deck, ids = decks.solid('C3D8', (20, 2, 2), lambda x, y, z: (2000 * x, 200 * y, 100 * z), clamped=False)
    s, hertz = exported(deck), 0.1
    link = sps.csc_array(np.append(-mean_of_rows(s, ids[20, 2, 2], 'x'), 1)[None])
    K = sps.block_diag([s.K, [[0]]]) + 0.05 * (2 * np.pi * hertz) ** 2 * (link.T @ link)
    found = Structure(sps.block_diag([s.M, [[0.05]]]), K).frequencies(7)
    assert found[:6].max() < 0.1 * hertz and found[6] == pytest.approx(hertz * np.sqrt(1 + 50 / 314), rel=1e-2)


def test_tabs_in_a_deck_and_a_label_that_is_used_twice():
    deck, ids = decks.bar()
    job = decks.export(deck)
    right = static(s := read(job), s.base('z'), ids[40, 2, 2])
    job.with_suffix('.inp').write_text(deck.replace(',', '\t,'))
    check(static(s := read(job), s.base('z'), ids[40, 2, 2]), right, 1e-6)
    job.with_suffix('.inp').write_text(f'{deck}*NODE\n1,500.,0.,0.\n')
    with pytest.raises(ValueError, match='two nodes with the label 1'):
        read(job)


def test_cyclic_symmetry_is_refused_by_its_name():
    deck, ids = decks.solid('C3D8', (4, 2, 2), lambda x, y, z: (
        (20 + 40 * x) * np.cos(y * np.pi / 6), (20 + 40 * x) * np.sin(y * np.pi / 6), 5 * z), clamped=False)
    for name, j in ('LEFT', 0), ('RIGHT', 4):
        deck += f'*SURFACE,NAME={name},TYPE=NODE\n' + ''.join(f'{n}\n' for steps, n in ids.items() if steps[1] == j)
    deck += '*TIE,CYCLIC SYMMETRY,NAME=T\nLEFT,RIGHT\n*CYCLIC SYMMETRY MODEL,N=12,TIE=T\n0.,0.,0.,0.,0.,1.\n'
    job = decks.run(f'{deck}*STEP\n*FREQUENCY,SOLVER=MATRIXSTORAGE\n6\n*SELECT CYCLIC SYMMETRY MODES,NMIN=1,NMAX=1\n'
                    '*END STEP\n')
    with pytest.raises(ValueError, match='cyclic symmetry'):
        read(job)
