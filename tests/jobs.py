"""Input decks for a steel bar that is clamped at x = 0, and the results that CalculiX prints for them."""

import itertools
import re
import subprocess

import numpy as np

_FACE = [(0, 0), (2, 0), (2, 2), (0, 2)]
_CORNERS = np.array([(x, y, z) for z in (0, 2) for x, y in _FACE])
_BRICK_EDGES = [(0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)]
_TETRAHEDRA = [(0, 1, 2, 6), (0, 2, 3, 6), (0, 3, 7, 6), (0, 7, 4, 6), (0, 4, 5, 6), (0, 5, 1, 6)]
_TETRAHEDRON_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]


def _with_middles(corners, edges):
    return np.array([*corners, *((corners[a] + corners[b]) // 2 for a, b in edges)])


CELL = {'C3D8I': [_CORNERS], 'C3D20R': [_with_middles(_CORNERS, _BRICK_EDGES)],
        'C3D10': [_with_middles(_CORNERS[list(corners)], _TETRAHEDRON_EDGES) for corners in _TETRAHEDRA],
        'S8R': [_with_middles(_CORNERS[:4], _BRICK_EDGES[:4])], 'B32R': [np.outer([0, 1, 2], [1, 0, 0])]}
_SECTIONS = {'S8R': '*SHELL SECTION, ELSET=EALL, MATERIAL=STEEL\n0.02',
             'B32R': '*BEAM SECTION, ELSET=EALL, MATERIAL=STEEL, SECTION=RECT\n0.03, 0.02\n0, 1, 0'}


class Bar:
    """Its `tip` is the node at the far corner."""

    def __init__(self, folder, element, cells=(6, 2, 1), size=(0.5, 0.03, 0.02)):
        cells = {'S8R': (*cells[:2], 1), 'B32R': (cells[0], 1, 1)}.get(element, cells)
        grid = np.array([2 * np.array(cell) + points for cell in itertools.product(*map(range, cells))
                         for points in CELL[element]])
        places, nodes = np.unique(grid.reshape(-1, 3), axis=0, return_inverse=True)
        self.folder, self.tip, self.points = folder, len(places), places * size / cells / 2
        lines = ['*NODE, NSET=NALL',
                 *(f'{i}, {x:.12g}, {y:.12g}, {z:.12g}' for i, (x, y, z) in enumerate(self.points, 1))]
        lines.append(f'*ELEMENT, TYPE={element}, ELSET=EALL')
        self.elements = nodes.reshape(len(grid), -1) + 1
        for i, row in enumerate(self.elements, 1):
            words = [str(number) for number in (i, *row)]
            lines.append(',\n'.join(', '.join(words[k:k + 16]) for k in range(0, len(words), 16)))
        lines += ['*NSET, NSET=TIP', str(self.tip), '*MATERIAL, NAME=STEEL\n*ELASTIC\n210e9, 0.3\n*DENSITY\n7850',
                  _SECTIONS.get(element, '*SOLID SECTION, ELSET=EALL, MATERIAL=STEEL'), '*BOUNDARY']
        lines += [f'{i + 1}, 1, {6 if element in _SECTIONS else 3}' for i in np.flatnonzero(places[:, 0] == 0)]
        self._model = '\n'.join(lines) + '\n'

    def run(self, steps, name='job'):
        """Return what it printed."""
        (self.folder / f'{name}.inp').write_text(self._model + steps, encoding='ascii')
        subprocess.run(['ccx', name], cwd=self.folder, capture_output=True, check=True)
        return (self.folder / f'{name}.dat').read_text(encoding='ascii')

    def export(self):
        """Return the files of the stiffness, the mass and the mesh."""
        self.run('*STEP\n*FREQUENCY, SOLVER=MATRIXSTORAGE\n*END STEP\n', 'export')
        return [self.folder / f'export.{suffix}' for suffix in ('sti', 'mas', 'inp')]

    def stresses(self, nodes, displacements):
        """Of displacements by node, direction and state; the result is by state, point and component."""
        steps = ''
        for state in np.moveaxis(displacements, -1, 0):
            held = ''.join(f'{node}, {k}, {k}, {value:.12e}\n' for node, row in zip(nodes, state, strict=True)
                           for k, value in enumerate(row, 1))
            steps += f'*STEP\n*STATIC\n*BOUNDARY\n{held}*EL PRINT, ELSET=EALL\nS\n*END STEP\n'
        return tables(self.run(steps, 'stresses'), 'stresses')[1][:, :, 2:]


def modes(count):
    return f'*STEP\n*FREQUENCY, STORAGE=YES\n{count}, 1e-9\n*END STEP\n'


def frequencies(printed):
    rows = printed.split('E I G E N V A L U E   O U T P U T')[1].split('P A R T')[0]
    return np.array([float(line.split()[3]) for line in rows.splitlines() if re.match(r' +\d+ ', line)])


def tables(printed, title):
    """The time or frequency of each table of that title, and their numbers."""
    found = re.findall(rf'^ {title} \(.* time +(\S+)\n\n((?: +\d.*\n)+)', printed, re.MULTILINE)
    return np.array([float(time) for time, _ in found]), np.array([np.loadtxt(rows.splitlines(), ndmin=2)
                                                                   for _, rows in found])


def squared_von_mises(stresses):
    """The last axis has the normal stresses, and then those of shear. They may be complex amplitudes."""
    normal, shear = stresses[..., :3], stresses[..., 3:]
    return np.sum(abs(normal - np.roll(normal, 1, -1)) ** 2 / 2 + 3 * abs(shear) ** 2, axis=-1)
