"""The first seconds of a power grid, whose E is singular."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import finish, print_table, run
from pymor.core.logger import set_log_levels

from pymor_lqo import LQOModel, TLBTReductor, TLHNOIAReductor, mean_square_model, plotting, read_matrix


def main(file: Path, *, order: int = 30, t_end: float = 15, picture: Path = Path('grid.png'),
         show: bool = False) -> None:
    """Reduce a descriptor model with the mean square of its linear outputs.

    Parameters
    ----------
    file
        A .mat file with A, B, C and E, such as bips98_606.mat, the Brazilian grid of Freitas, Rommes and Martins.
    order
        The order of the reduced models.
    t_end
        The end of the interval.
    picture
        Where to save the responses to a pulse on all inputs.
    show
        Also open them in a window.
    """
    set_log_levels({'pymor': 'WARNING'})
    linear = LQOModel.from_mat_file(file, M=[None] * read_matrix(file, name='C').shape[0])
    fom = mean_square_model(linear.lti).with_(T=t_end)
    dynamic = np.count_nonzero(abs(read_matrix(file, name='E')).sum(axis=0))
    print(f'{fom.order} states, of which {dynamic} are dynamic; norm {fom.h2_norm(interval=t_end):.9g}')
    reductors = {'TLBT': TLBTReductor(fom), 'TLHNOIA': TLHNOIAReductor(fom)}
    roms = {name: reductor.reduce(order) for name, reductor in reductors.items()}
    print_table(['method', 'error', 'stable'],
                [[name, reductor.report.error, reductor.report.stable] for name, reductor in reductors.items()])

    _, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout='constrained')
    for plot, ax in zip((plotting.plot_outputs, plotting.plot_output_errors), axes, strict=True):
        plot(fom, roms, lambda t: np.full(fom.dim_input, 0.01 * (t < t_end / 15)), ax=ax)
    finish(picture, show)


if __name__ == '__main__':
    run(main)
