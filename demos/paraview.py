"""From a model in CalculiX to a map of RMS stress for ParaView. It needs `ccx` and the extra `demos`."""

import tempfile
from pathlib import Path

import meshio
import numpy as np
from common import run
from engineering import SHAKER
from jobs import Bar, squared_von_mises
from pymor.core.logger import set_log_levels

from pymor_lqo import Structure


def main(*, cells: tuple[int, int, int] = (20, 3, 2), result: Path = Path('stress_map.vtu')) -> None:
    """Shake a clamped steel bar with 6 g RMS, and write its RMS displacements and von Mises stresses.

    CalculiX exports no matrix for the stresses. But it computes those of the few displacement fields of the covariance,
    and their squares add up to the map.

    Parameters
    ----------
    cells
        The number of elements along, across and up the bar.
    result
        Where to save the file for ParaView.
    """
    set_log_levels({'pymor': 'WARNING'})
    with tempfile.TemporaryDirectory() as folder:
        bar = Bar(Path(folder), 'C3D20R', cells)
        stiffness, mass, deck = bar.export()
        s = Structure.from_files(stiffness, mass, mesh_file=deck)
        fom = s.model([s.base('z')], [s.acceleration(bar.tip, 'z')], s.modal_damping(0.02))
        nodes, fields = s.displacements(fom.covariance(SHAKER[0], 9.80665**2 * SHAKER[1], Hz=True))
        squares = squared_von_mises(bar.stresses(nodes, fields)).sum(axis=0)

    stress = np.sqrt(squares.reshape(len(bar.elements), -1).max(axis=1))  # at the worst point of each element
    meshio.Mesh(bar.points, [('hexahedron20', bar.elements - 1)], {'RMS displacement': np.linalg.norm(fields, axis=2)},
                {'RMS von Mises stress': [stress]}).write(result)
    print(f'Largest RMS stress: {stress.max() / 1e6:.1f} MPa, from {fields.shape[2]} fields\nSaved {result}')


if __name__ == '__main__':
    run(main)
