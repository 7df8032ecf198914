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


def main(*, cells: tuple[int, int] = (40, 30), order: int = 80, picture: Path = Path('plate.png'),
         show: bool = False) -> None:
    """Reduce the mean-square velocity of a plate on the band from 20 to 500 Hz.

    Parameters
    ----------
    cells
        The number of elements along and across the plate.
    order
        That of the reduced model.
    picture
        Where to save the plot.
    show
        Also open it in a window.
    """
    set_log_levels({'pymor': 'WARNING', 'pymor.lqo': 'WARNING'})
    fom, start = LQOModel.from_matrices(**with_mean_square(*plate(cells), velocity=True)), time.perf_counter()
    w = 2 * np.pi * HERTZ
    reductor = FLHNOIAReductor(fom, band=(w[0], w[-1]))
    rom = reductor.reduce(order)
    print(f'Reduced {fom.order} states in {time.perf_counter() - start:.1f} s\n{reductor.report}\n')

    psd = (SHAKEN_MASS * G) ** 2 * G2_PER_HERTZ / (2 * np.pi)  # in N² per rad/s
    print_table(['model', 'RMS velocity in m/s'],
                [(name, float(np.sqrt(model.random_resp(w, psd)[0]))) for name, model in (('full', fom),
                                                                                         ('reduced', rom))])
    _, ax = plt.subplots(figsize=(9, 4), layout='constrained')
    plotting.plot_harmonic_resp(fom, rom, 2 * np.pi * np.geomspace(10, 800, 1500), ax=ax)
    ax.set(xlabel='angular frequency in rad/s', ylabel='mean-square velocity for 1 N, in m²/s²')
    finish(picture, show)


if __name__ == '__main__':
    run(main)
