"""The absorbers of a plate, tuned for the least RMS level on a reduced model and confirmed on the full one."""

import time

import numpy as np
import scipy.sparse as sps
from common import print_table, run
from engineering import plate
from pymor.core.logger import set_log_levels
from pymor.models.iosys import SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy.optimize import minimize

from pymor_lqo import FLParametricReductor, LQOModel

BAND = 20, 200  # Hz, with a force of 1 N²/Hz throughout
LOW, HIGH = 0.25, 4  # the stiffness of an absorber, against that of the first design
TUNED = 3  # of the four absorbers; the last one lies far above the band


def tunable_plate(cells: tuple[int, int]) -> LQOModel:
    """Its output is the mean-square velocity, and its parameter `springs` has a factor for each absorber."""
    (mass, damping, stiffness, force), area = plate(cells)
    K = NumpyMatrixOperator(stiffness)
    for i in range(TUNED):
        column = sps.csc_array(stiffness)[:, [i - 4]]  # The spring of an absorber is all that its column has.
        spring = NumpyMatrixOperator(column @ column.T / column.max())
        K = K - spring + ProjectionParameterFunctional('springs', TUNED, i) * spring
    M, D, B, C = map(NumpyMatrixOperator, (mass, damping, force, 0 * force.T))
    return LQOModel.from_lti(SecondOrderModel(M, D, K, B, C), sps.block_diag([0 * area, area]))


def reduced(fom: LQOModel) -> LQOModel:
    return FLParametricReductor(fom, fom.parameters.space(LOW, HIGH), BAND, inputs=[1], Hz=True).reduce(max_error=1e-2)


def level(model: LQOModel, springs: np.ndarray) -> float:
    return float(model.rms(BAND, 1, mu=springs, Hz=True)[0])


def tuned(model: LQOModel) -> np.ndarray:
    found = minimize(lambda x: np.log(level(model, np.exp(x))), np.zeros(TUNED), method='Nelder-Mead',
                     bounds=[np.log([LOW, HIGH])] * TUNED,
                     options={'initial_simplex': -np.eye(TUNED + 1, TUNED), 'xatol': 0.02, 'fatol': 1e-3})
    return np.exp(found.x)


def main(*, cells: tuple[int, int] = (40, 30)) -> None:
    """Tune three absorbers for the least RMS velocity of a plate from 20 to 200 Hz.

    Parameters
    ----------
    cells
        The number of elements along and across the plate.
    """
    set_log_levels({'pymor': 'WARNING'})
    fom, start = tunable_plate(cells), time.perf_counter()
    rom = reduced(fom)
    designs = {'first': np.ones(TUNED), 'tuned': tuned(rom)}
    print(f'Reduced {fom.order} states to {rom.order}, and tuned, in {time.perf_counter() - start:.1f} s\n')
    print_table(['design', 'reduced, m/s', 'full, m/s', 'absorbers, Hz'],
                [(name, level(rom, springs), level(fom, springs), np.round([48, 120, 300] * np.sqrt(springs)))
                 for name, springs in designs.items()])


if __name__ == '__main__':
    run(main)
