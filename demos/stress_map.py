"""From a part in scikit-fem to its map of RMS von Mises stress on a shaker. It needs the extra `demos`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sps
import skfem
from common import finish, run
from engineering import SHAKER
from pymor.core.logger import set_log_levels
from skfem.helpers import dot, sym_grad
from skfem.models.elasticity import lame_parameters, linear_elasticity, linear_stress

from pymor_lqo import Structure

LAME, DENSITY = lame_parameters(70e9, 0.33), 2700.0  # aluminium
COMPONENTS = [0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]  # xx, yy, zz, xy, yz, zx


def blade(cells: int) -> skfem.MeshHex:
    """A strip of 200 mm × 40 mm × 4 mm with a waist."""
    along, across = np.linspace(0, 0.2, 5 * cells + 1), np.linspace(-0.02, 0.02, cells + 1)
    mesh = skfem.MeshHex.init_tensor(along, across, [0, 0.004])
    return mesh.morphed(None, lambda p: p[1] * (1 - 0.6 * np.exp(-((p[0] - 0.06) / 0.02) ** 2)))


def stress_matrix(basis: skfem.Basis) -> sps.csr_array:
    """It takes the displacements to the six stresses in the middle of the top of each element."""
    up = np.abs(basis.mapping.DF(np.full((3, 1), 0.5))[2, :, 0, 0]).argmax()
    top = skfem.Basis(basis.mesh, basis.elem, quadrature=(0.5 + 0.5 * np.eye(3)[:, [up]], np.ones(1)))
    values = np.array([linear_stress(*LAME)(sym_grad(shape))[COMPONENTS][..., 0] for (shape,) in top.basis])
    rows, columns = np.broadcast_arrays(6 * np.arange(top.nelems) + np.arange(6)[:, None], top.element_dofs[:, None])
    return sps.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (6 * top.nelems, top.N))


def main(*, cells: int = 6, picture: Path = Path('stress_map.png'), show: bool = False) -> None:
    """Shake a clamped blade across its plane with 6 g RMS, and draw the RMS stress on its surface.

    Parameters
    ----------
    cells
        The number of elements across the blade.
    picture
        Where to save the plot.
    show
        Also open it in a window.
    """
    set_log_levels({'pymor': 'WARNING'})
    basis = skfem.Basis(mesh := blade(cells), skfem.ElementVector(skfem.ElementHexS2()), intorder=4)
    stiffness = linear_elasticity(*LAME).assemble(basis)
    mass = skfem.BilinearForm(lambda u, v, _: DENSITY * dot(u, v)).assemble(basis)
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))

    s = Structure(mass[free][:, free], stiffness[free][:, free], dofs=np.c_[free // 3, free % 3] + 1)
    fom = s.model([s.base('z')], [s.von_mises(stress_matrix(basis)[:, free])], s.modal_damping(0.02))
    levels = fom.rms(SHAKER[0], 9.80665**2 * SHAKER[1], Hz=True) / 1e6
    x, y, _ = 1000 * mesh.p[:, mesh.t].mean(axis=1)
    print('Natural frequencies in Hz:', s.frequencies(4).round(1))
    print(f'Largest RMS stress: {levels.max():.1f} MPa, at x = {x[levels.argmax()]:.0f} mm')

    figure, ax = plt.subplots(figsize=(9, 2.4), layout='constrained')
    on_grid = np.lexsort((y, x.round(6))).reshape(-1, cells)
    figure.colorbar(ax.contourf(x[on_grid], y[on_grid], levels[on_grid], 20), label='RMS stress in MPa')
    ax.set(xlabel='x in mm', ylabel='y in mm', aspect='equal')
    finish(picture, show)


if __name__ == '__main__':
    run(main)
