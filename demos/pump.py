"""From the matrices of a cooled plate to an FMI unit, on which FMPy runs a pump failure. It needs the extra `demos`."""

from pathlib import Path

import fmpy
import matplotlib.pyplot as plt
import numpy as np
import skfem
from common import finish, run
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from skfem.models import laplace, mass

from pymor_lqo import LQOModel, TLParametricReductor

END, FAILURE, POWER, FLOWING, STANDING = 120.0, 60.0, 150.0, 5000.0, 200.0  # in s, W and W/m²K


def cooled_plate(cells: int) -> LQOModel:
    """An aluminium plate of 120 × 80 × 4 mm, with a chip on it and a channel of coolant under half of it.

    The input is the power of the chip, and the parameter h is the heat transfer to the coolant. The outputs are the
    rise of the chip's temperature, and the mean square of that of the plate.
    """
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 0.12, 3 * cells + 1), np.linspace(0, 0.08, 2 * cells + 1))

    def area(is_inside):
        return mass.assemble(skfem.Basis(mesh, skfem.ElementTriP1(), elements=mesh.elements_satisfying(is_inside)))

    whole, channel = area(lambda x: x[0] > 0), area(lambda x: abs(x[1] - 0.04) < 0.02)
    chip = np.asarray(area(lambda x: np.hypot(x[0] - 0.05, x[1] - 0.05) < 0.012).sum(axis=1))
    conduction = 200 * 0.004 * laplace.assemble(skfem.Basis(mesh, skfem.ElementTriP1()))
    chip, C = chip / chip.sum(), np.outer([1, 0], chip / chip.sum())
    conduction, channel, B, C, E = map(NumpyMatrixOperator, (conduction, channel, chip, C, 2.4e6 * 0.004 * whole))
    A = -conduction - ProjectionParameterFunctional('h') * channel
    return LQOModel(LTIModel(A, B, C, E=E), [None, whole / whole.sum()], name='cooled plate')


def main(*, cells: int = 40, unit: Path = Path('plate.fmu'), picture: Path = Path('pump.png'),
         show: bool = False) -> None:
    """Reduce the plate for any flow of the coolant, export it, and let the pump fail after a minute.

    Parameters
    ----------
    cells
        The number of cells on 40 mm.
    unit
        Where to save the unit.
    picture
        Where to save the temperature of the chip.
    show
        Whether to open a window.
    """
    set_log_levels({'pymor': 'WARNING'})
    fom = cooled_plate(cells)
    rom = TLParametricReductor(fom, fom.parameters.space(STANDING, FLOWING), END, inputs=[POWER]).reduce(max_error=1e-4)
    rom.to_fmu(unit, 1.0, inputs=['power'], outputs=['chip', 'mean_square'])
    print(f'{fom.order} -> {rom.order} states, error {rom.report.error:.1e}. Saved {unit}')

    events = np.array([(0, POWER, FLOWING), (FAILURE, POWER, FLOWING), (FAILURE, POWER, STANDING),
                       (END, POWER, STANDING)], [('time', float), ('power', float), ('h', float)])
    result = fmpy.simulate_fmu(str(unit), stop_time=END, input=events, start_values={'h': FLOWING})

    before = fom.with_(T=FAILURE, num_values=2).solve(FLOWING, input=POWER)[-1]
    right, _ = fom.with_(T=END, initial_data=before).simulate([END - FAILURE], POWER, mu=STANDING)[:, 0]
    print(f"The chip ends {result['chip'][-1]:.2f} K above the coolant in FMPy, and {right:.2f} K in the full model.")
    plt.plot(result['time'], result['chip'])
    plt.gca().set(xlabel='time in s', ylabel='rise of the temperature of the chip in K')
    finish(picture, show)


if __name__ == '__main__':
    run(main)
