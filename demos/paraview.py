"""From your input deck for CalculiX to a map of RMS stress for ParaView. It needs `ccx` and the extra `demos`."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import meshio
import numpy as np
from common import run
from pymor.core.logger import set_log_levels

from pymor_lqo import Structure

HERTZ, PSD = [20, 80, 350, 2000], np.array([0.01, 0.04, 0.04, 0.007])  # in g²/Hz, which makes 6 g RMS
EXAMPLE = Path(__file__).with_name('arm.inp')
CELLS = {4: 'tetra', 10: 'tetra10', 6: 'wedge', 15: 'wedge', 8: 'hexahedron', 20: 'hexahedron20'}


def whole_text(deck: Path, folder: Path) -> str:
    """Return the deck with the files that it includes, and without its comments."""
    def included(match: re.Match) -> str:
        return whole_text(folder / match[1].strip().strip('"'), folder)

    text = re.sub(r'(?m)^\s*\*\*.*\n', '', deck.read_text('utf-8-sig', 'replace') + '\n')
    return re.sub(r'(?im)^\s*\*INCLUDE\s*,\s*INPUT\s*=(.*)\n', included, text)


def mesh_of(model: str) -> tuple[dict[int, list[float]], dict[int, list[int]]]:
    """Return the coordinates of each node, and the nodes of each solid element."""
    points, solids = {}, {}
    for card in re.split(r'(?m)^\s*\*', model.upper())[1:]:
        keyword, *lines = card.replace(' ', '').replace('\t', '').splitlines()
        rows = [line.strip(',').split(',') for line in lines if line]
        if keyword.split(',')[0] == 'NODE':
            points.update({int(row[0]): [float(x or 0) for x in [*row[1:], 0, 0][:3]] for row in rows})
        elif solid := re.match(r'ELEMENT,.*TYPE=C3D(\d+)', keyword):
            table = np.array([field for row in rows for field in row], int).reshape(-1, 1 + int(solid[1]))
            solids.update({row[0]: row[1:] for row in table.tolist()})
        elif re.match(r'ELEMENT,(?!.*TYPE=(MASS|SPRING|DASHPOT|DCOUP))|TRANSFORM', keyword):
            raise ValueError(f'The deck has *{keyword}. This demo takes solid elements, springs and point masses, in '
                             'global axes.')
    if not solids:
        raise ValueError('The deck has no solid elements. Give the one that has the mesh.')
    return points, solids


def calculix(job: Path, text: str) -> None:
    job.with_suffix('.inp').write_text(text, 'utf-8')
    said = subprocess.run(['ccx', job.name], cwd=job.parent, capture_output=True, text=True).stdout
    if '*ERROR' in said:
        raise ValueError(f"CalculiX refuses the deck: {said[said.index('*ERROR'):][:400]}")


def tables(printed: str, title: str, columns: int) -> np.ndarray:
    """Return the tables of a .dat file that have this title, by step, row and column."""
    blocks = re.findall(rf'{title} \(.*\n\n((?:.*\S.*\n)+)', printed)
    return np.array([[line.split()[:columns] for line in block.splitlines()] for block in blocks], float)


def main(deck: Path = EXAMPLE, *, direction: str = 'z', gravity: float = 9806.65, damping: float = 0.02,
         result: Path = Path('stress_map.vtu')) -> None:
    """Shake the supports of a part with 6 g RMS from 20 to 2,000 Hz, and write its RMS displacements and stresses.

    CalculiX exports no matrix for the stresses. But it computes those of the few displacement fields of the covariance,
    and their squares add up to the map.

    Parameters
    ----------
    deck
        An input deck of solid elements with their densities and supports. Its steps are left out.
    direction
        The axis of the shaker.
    gravity
        1 g in the units of the deck: 9806.65 for millimetres, and 9.80665 for metres.
    damping
        The damping ratio of the modes.
    result
        Where to save the file for ParaView.
    """
    set_log_levels({'pymor': 'WARNING'})
    if shutil.which('ccx') is None or not deck.is_file():
        raise ValueError(f"This needs the file {deck}, and CalculiX's ccx on the path.")
    model, *_ = re.split(r'(?im)^\s*\*STEP', whole_text(deck, deck.parent))
    points, solids = mesh_of(model)
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, 'job')
        calculix(job, f'{model}*STEP\n*FREQUENCY,SOLVER=MATRIXSTORAGE\n6\n*END STEP\n')
        s = Structure.from_files(f'{job}.sti', f'{job}.mas', mesh_file=f'{job}.inp')
        if s.frequencies(1) == 0:
            raise ValueError('The part can move freely. Put its *BOUNDARY before the first *STEP.')
        fom = s.model([s.base(direction)], [s.energy()], s.modal_damping(damping))
        fields = fom.covariance(HERTZ, gravity**2 * PSD, Hz=True).to_numpy()[:len(s.dofs)]

        sets = '\n'.join(map(str, ['*NSET,NSET=MAP_NODES', *points, '*ELSET,ELSET=MAP_SOLIDS', *solids, '']))
        rows = [(i, f'{node},{axis},{axis}') for i, (node, axis) in enumerate(s.dofs.tolist()) if node in points]
        prescribed = (''.join(f'{where},{field[i]:.12e}\n' for i, where in rows) for field in fields.T)
        prints = '*NODE PRINT,NSET=MAP_NODES\nU\n*EL PRINT,ELSET=MAP_SOLIDS\nS\n'
        calculix(job, model + sets + ''.join(f'*STEP\n*STATIC\n*BOUNDARY\n{lines}{prints}*END STEP\n'
                                             for lines in prescribed))
        printed = job.with_suffix('.dat').read_text()

    moved, stresses = tables(printed, 'displacements', 4), tables(printed, 'stresses', 8)
    normal, shear = stresses[..., 2:5], stresses[..., 5:]
    squares = np.sum((normal - np.roll(normal, 1, axis=2)) ** 2 / 2 + 3 * shear**2, axis=(0, 2))
    worst = np.zeros(max(solids) + 1)  # Each element shows its worst integration point.
    np.maximum.at(worst, stresses[0, :, 0].astype(int), np.sqrt(squares))
    place = {int(node): i for i, node in enumerate(moved[0, :, 0])}
    kinds = {size: [e for e in solids if len(solids[e]) == size] for size in set(map(len, solids.values()))}
    cells = [(CELLS[size], [[place[node] for node in solids[e][:6 if size == 15 else size]] for e in elements])
             for size, elements in kinds.items()]
    meshio.Mesh([points[node] for node in place], cells, {'RMS displacement': np.linalg.norm(moved[..., 1:], axis=0)},
                {'RMS von Mises stress': [worst[elements] for elements in kinds.values()]}).write(result)
    print(f'Largest RMS stress: {worst.max():.4g}, in element {worst.argmax()}, from {len(moved)} fields')
    print(f'Saved {result}')


if __name__ == '__main__':
    run(main)
