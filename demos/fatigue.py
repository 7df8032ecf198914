"""From the spectrum of the worst von Mises stress to a fatigue life. It needs the extra `fatigue`, which is FLife."""

from pathlib import Path

import FLife
import matplotlib.pyplot as plt
import numpy as np
from common import finish, print_table, run
from engineering import SHAKER, bracket
from pymor.core.logger import set_log_levels

from pymor_lqo import Structure


def main(*, cells: tuple[int, int, int] = (20, 8, 12), grms: float = 30, picture: Path = Path('fatigue.png'),
         show: bool = False) -> None:
    """Shake an aluminium bracket with a payload, and estimate how long its worst point lasts.

    Parameters
    ----------
    cells
        The number of cells along each side of the box around the bracket.
    grms
        The RMS acceleration of the shaker in g, from 20 to 2,000 Hz.
    picture
        Where to save the spectrum of the stress.
    show
        Whether to open a window.
    """
    set_log_levels({'pymor': 'WARNING'})
    mass, stiffness, dofs, S = bracket(cells=cells)
    s, (hertz, shape) = Structure(mass, stiffness, dofs), SHAKER
    psd, damping = (9.80665 * grms / 6.06) ** 2 * shape, s.modal_damping(0.02)  # The shape has 6.06 g RMS.
    levels = s.model([s.base('z')], [s.von_mises(S)], damping).rms(hertz, psd, Hz=True) / 1e6
    worst = levels.argmax()

    at = np.linspace(hertz[0], hertz[-1], 4000)
    point = s.model([s.base('z')], [s.von_mises(S[6 * worst:6 * worst + 6])], damping)
    (density,) = point.output_psd(at, hertz, psd, Hz=True) / 1e12
    spectrum = FLife.SpectralData(input={'PSD': density, 'f': at})
    print(f'Point {worst}: {levels[worst]:.2f} MPa RMS, and {np.sqrt(spectrum.moments[0]):.2f} MPa from its spectrum')

    slope, strength = 6.0, 70.0  # An illustrative S-N curve: ten million cycles at this amplitude in MPa.
    methods = FLife.Narrowband, FLife.Dirlik, FLife.TovoBenasciutti
    print_table(['Method', 'Life in hours'],
                [[method.__name__, f'{method(spectrum).get_life(C=1e7 * strength**slope, k=slope) / 3600:.3g}']
                 for method in methods])
    plt.loglog(at, density)
    plt.gca().set(xlabel='frequency in Hz', ylabel='density of the von Mises stress in MPa²/Hz')
    finish(picture, show)


if __name__ == '__main__':
    run(main)
