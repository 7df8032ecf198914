"""From a plate with tuned absorbers to its RMS curve, and to its RMS level on a shaker."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import finish, print_table, run
from engineering import plate, with_mean_square
from pymor.core.logger import set_log_levels

from pymor_lqo import FLHNOIAReductor, LQOModel, plotting

HERTZ, G2_PER_HERTZ = np.array([20, 80, 350, 500]), np.array([0.01, 0.04, 0.04, 0.028])  # the shaker's spectrum
G, SHAKEN_MASS = 9.80665, 0.05  # in m/s² and kg: the force on the plate is that mass times the acceleration


def main(*, cells: tuple[int, int] = (40, 30), max_error: float = 1e-3, picture: Path = Path('plate.png'),
         show: bool = False) -> None:
    """Reduce the mean-square velocity of a plate on the band from 20 to 500 Hz.

    Parameters
    ----------
    cells
        The number of elements along and across the plate.
    max_error
        That of the reduced model's curve, at any frequency of the band.
    picture
        Where to save the plot.
    show
        Also open it in a window.
    """
    set_log_levels({'pymor': 'WARNING', 'pymor.lqo': 'WARNING'})
    fom, start = LQOModel.from_matrices(**with_mean_square(*plate(cells), velocity=True)), time.perf_counter()
    reductor = FLHNOIAReductor(fom, (HERTZ[0], HERTZ[-1]), inputs=[1], Hz=True)
    rom = reductor.reduce(max_error=max_error)
    print(f'Reduced {fom.order} states in {time.perf_counter() - start:.1f} s\n{reductor.report}\n')

    psd = (SHAKEN_MASS * G) ** 2 * G2_PER_HERTZ  # in N²/Hz
    print_table(['model', 'RMS velocity in m/s'],
                [(name, model.rms(HERTZ, psd, Hz=True)[0]) for name, model in (('full', fom), ('reduced', rom))])
    _, ax = plt.subplots(figsize=(9, 4), layout='constrained')
    plotting.plot_harmonic_resp(fom, rom, np.geomspace(10, 800, 1500), Hz=True, ax=ax)
    ax.set(ylabel='mean-square velocity for 1 N, in m²/s²')
    finish(picture, show)


if __name__ == '__main__':
    run(main)
