"""Input decks for CalculiX (`ccx`), in mm, tonnes and seconds unless a function says otherwise."""

import atexit
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from jobs import CELL

STEEL = '*MATERIAL,NAME=S\n*ELASTIC\n210000.,0.3\n*DENSITY\n7.85e-9\n*SOLID SECTION,ELSET=EALL,MATERIAL=S\n'
CORNERS = [(0, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0), (0, 0, 2), (2, 0, 2), (2, 2, 2), (0, 2, 2)]
_EDGES = [(1, 0, 0), (2, 1, 0), (1, 2, 0), (0, 1, 0), (1, 0, 2), (2, 1, 2), (1, 2, 2), (0, 1, 2),
          (0, 0, 1), (2, 0, 1), (2, 2, 1), (0, 2, 1)]


def run(deck):
    """Run a deck in a new folder, and return the path of the job without a suffix."""
    job = Path(tempfile.mkdtemp()) / 'job'
    atexit.register(shutil.rmtree, job.parent, ignore_errors=True)
    job.with_suffix('.inp').write_text(deck)
    subprocess.run(['ccx', 'job'], cwd=job.parent, check=True, capture_output=True)
    return job


def export(model, preload=''):
    step = f'{preload}*STEP,PERTURBATION\n' if preload else '*STEP\n'
    return run(f'{model}{step}*FREQUENCY,SOLVER=MATRIXSTORAGE\n6\n*END STEP\n')


def static(model, load, node, preload=''):
    """CalculiX's own displacement of a node. A base acceleration along y is `*DLOAD` with `EALL,GRAV,1.,0,-1,0`."""
    step = f'{preload}*STEP,PERTURBATION\n' if preload else '*STEP\n'
    job = run(f'{model}{nset("OUT", [node])}{step}*STATIC\n{load}\n*NODE PRINT,NSET=OUT,GLOBAL=YES\nU\n*END STEP\n')
    return np.array(job.with_suffix('.dat').read_text().split()[-3:], float)


def nset(name, nodes):
    return f'*NSET,NSET={name}\n' + ''.join(f'{node}\n' for node in nodes)


def solid(element, cells, place, clamped=True):
    """Steel elements that fill the image of the unit cube under `place`, and the node numbers by half steps.

    The set TIP is the face x = 1. With `clamped`, the face x = 0 is fixed.
    """
    ids, shapes = {}, CELL['C3D10'] if element == 'C3D10' else [CORNERS + _EDGES * ('20' in element)]
    rows = [[ids.setdefault(tuple(2 * np.array(cell) + p), len(ids) + 1) for p in offsets]
            for cell in np.ndindex(cells) for offsets in shapes]
    deck = '*NODE\n' + ''.join(f'{node},' + ','.join(f'{x:.7f}' for x in place(*np.divide(steps, cells) / 2)) + '\n'
                               for steps, node in ids.items())
    deck += f'*ELEMENT,TYPE={element},ELSET=EALL\n' + ''.join(
        re.sub(r'^((\d+,){16})', '\\1\n', ','.join(map(str, [e, *row]))) + '\n' for e, row in enumerate(rows, 1))
    for name, i in ('FIX', 0), ('TIP', 2 * cells[0]):
        deck += nset(name, [node for steps, node in ids.items() if steps[0] == i])
    return deck + STEEL + '*BOUNDARY\nFIX,1,3\n' * clamped, ids


def bar():
    return solid('C3D8', (20, 2, 2), lambda x, y, z: (200 * x, 20 * y, 10 * z))


def blade(element='C3D20R', cells=(32, 14, 6)):
    """A thick, twisted blade, and a node at its tip. It has 38,208 rows; with (48, 20, 8) cells, about 104,000."""
    deck, ids = solid(element, cells, lambda x, y, z: (400 * x, 160 * (y - 0.5) * (1 - x / 2), 24 * z + 20 * x * y))
    return deck, ids[tuple(2 * np.array(cells))]


def pinned_plate(n):
    """A plate of 10 m × 10 m × 50 mm in SI units and n × n S8R shells; its centre, and the middle of an edge."""
    ids = 1 + np.arange((2 * n + 1) ** 2).reshape(2 * n + 1, -1)
    points = [p for p in np.ndindex(ids.shape) if not (p[0] % 2 and p[1] % 2)]
    ring = (0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)
    deck = '*NODE\n' + ''.join(f'{ids[p]},{5 * p[0] / n},{5 * p[1] / n},0\n' for p in points)
    deck += '*ELEMENT,TYPE=S8R,ELSET=EALL\n' + ''.join(
        f'{e},' + ','.join(str(ids[2 * a + p, 2 * b + q]) for p, q in ring) + '\n'
        for e, (a, b) in enumerate(np.ndindex(n, n), 1))
    deck += nset('EDGE', [ids[p] for p in points if {0, 2 * n} & set(p)])
    deck += '*MATERIAL,NAME=S\n*ELASTIC\n2e11,0.3\n*DENSITY\n8000.\n*SHELL SECTION,ELSET=EALL,MATERIAL=S\n0.05\n'
    return deck + '*BOUNDARY\nEDGE,1,3\n', int(ids[n, n]), int(ids[0, n])


def disc(element='CAX4'):
    """An axisymmetric disc that is clamped at its bore, and a node on its rim."""
    ids = 1 + np.arange(63).reshape(21, 3)
    deck = '*NODE\n' + ''.join(f'{ids[i, j]},{20 + 5 * i},{2.5 * j},0\n' for i, j in np.ndindex(21, 3))
    deck += f'*ELEMENT,TYPE={element},ELSET=EALL\n' + ''.join(
        f'{e},{ids[i, j]},{ids[i + 1, j]},{ids[i + 1, j + 1]},{ids[i, j + 1]}\n'
        for e, (i, j) in enumerate(np.ndindex(20, 2), 1))
    return deck + nset('FIX', ids[0]) + STEEL + '*BOUNDARY\nFIX,1,2\n', 62


def sheet(element, cells, place, thickness=2.0):
    """Shells or plane elements on the image of the unit square, fixed at x = 0, and the nodes by half steps."""
    ring = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)][:8 if '8' in element else 4]
    ids = {}
    rows = [[ids.setdefault(tuple(2 * np.array(cell) + p), len(ids) + 1) for p in ring] for cell in np.ndindex(cells)]
    section = f'*SHELL SECTION,ELSET=EALL,MATERIAL=S\n{thickness}\n' if element[0] == 'S' else (
        '*SOLID SECTION,ELSET=EALL,MATERIAL=S\n' + f'{thickness}\n' * (element[1] == 'P'))
    return _deck(element, rows, ids, cells, place, section, 6 if element[0] == 'S' else 2), ids


def beam(element, cells, place, side=5.0):
    """Square beams along the image of the unit interval, which is clamped at 0, and the nodes by half steps."""
    ids = {}
    rows = [[ids.setdefault((2 * cell + p,), len(ids) + 1) for p in range(0, 3, 1 if '32' in element else 2)]
            for cell in range(cells)]
    section = f'*BEAM SECTION,ELSET=EALL,MATERIAL=S,SECTION=RECT\n{side},{side}\n0.,0.,1.\n'
    return _deck(element, rows, ids, (cells,), place, section, 6), ids


def _deck(element, rows, ids, cells, place, section, directions):
    deck = '*NODE\n' + ''.join(f'{node},' + ','.join(f'{x:.7f}' for x in place(*np.divide(steps, cells) / 2)) + '\n'
                               for steps, node in ids.items())
    deck += f'*ELEMENT,TYPE={element},ELSET=EALL\n' + ''.join(
        ','.join(map(str, [e, *row])) + '\n' for e, row in enumerate(rows, 1))
    for name, i in ('FIX', 0), ('TIP', 2 * cells[0]):
        deck += nset(name, [node for steps, node in ids.items() if steps[0] == i])
    return deck + STEEL.split('*SOLID')[0] + section + f'*BOUNDARY\nFIX,1,{directions}\n'
