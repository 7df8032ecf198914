"""The experiment of Zulfiqar, Xiao, Song, Uddin and Sreeram (arXiv:2408.05965, Section 5), and the true optimum."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import finish, print_table, run
from pymor.core.logger import set_log_levels

from pymor_lqo import (
    HOMORAReductor,
    LQOBTReductor,
    TLBTReductor,
    TLH2OptimalReductor,
    TLHNOIAReductor,
    optimality_residuals,
)
from pymor_lqo.examples import paper_example, paper_initial_rom
from pymor_lqo.plotting import plot_output_errors


def main(*, picture: Path = Path('paper.png'), show: bool = False) -> None:
    """Reduce the paper's model from order 6 to order 3, and compare the methods on [0, 0.5].

    Parameters
    ----------
    picture
        Where to save the plot of the relative output error for u = 0.01 cos 2t.
    show
        Also open it in a window.
    """
    set_log_levels({'pymor': 'WARNING'})
    fom, guess, interval = paper_example(), paper_initial_rom(), (0, 0.5)
    methods = {
        'BT': (LQOBTReductor(fom), 3),
        'TLBT': (TLBTReductor(fom, interval), 3),
        'HOMORA': (HOMORAReductor(fom), guess),
        'TLHNOIA': (TLHNOIAReductor(fom, interval), guess),
        'optimum': (TLH2OptimalReductor(fom, interval), 3),
    }
    roms, rows = {}, []
    for name, (reductor, start) in methods.items():
        roms[name] = rom = reductor.reduce(start)
        error = (fom - rom).h2_norm(interval=interval) / fom.h2_norm(interval=interval)
        residuals = optimality_residuals(fom, rom, interval)
        rows.append([name, error, *(f'{getattr(residuals, matrix):.1e}' for matrix in 'AMBC'),
                     reductor.report.converged, reductor.report.stable])
    print_table(['method', 'error', 'resid. A', 'resid. M', 'resid. B', 'resid. C', 'converged', 'stable'], rows)
    print('Poles of TLHNOIA:', ', '.join(f'{pole:.5f}' for pole in roms['TLHNOIA'].poles()))

    _, ax = plt.subplots(figsize=(7.5, 4), layout='constrained')
    plot_output_errors(fom, roms, lambda t: 0.01 * np.cos(2 * t), relative=True, ax=ax)
    ax.legend(loc='upper right', ncols=5, fontsize='small')
    ax.set_title('Order 6 to order 3, for u = 0.01 cos 2t')
    finish(picture, show)


if __name__ == '__main__':
    run(main)
