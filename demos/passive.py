"""Close a passive feedback around reduced models of a chain of masses. Only the passive one is sure to stay stable."""

from typing import Annotated

import numpy as np
from common import print_table, run
from cyclopts import Parameter
from pymor.core.logger import set_log_levels
from pymor.models.examples import msd_example

from pymor_lqo import HOMORAReductor, LQOModel, PassiveReductor, energy_model


def worst_pole(model: LQOModel, stiffnesses: np.ndarray) -> float:
    """Tie each port to the ground by a spring, and return the largest real part of a pole over these stiffnesses."""
    A, B, C, *_ = model.to_matrices('dense')
    m = B.shape[1]
    return max(np.linalg.eigvals(np.block([[A, -k * B], [C[:m], np.zeros((m, m))]])).real.max() for k in stiffnesses)


def main(*, orders: Annotated[tuple[int, ...], Parameter(consume_multiple=True)] = (4, 6, 8, 12)) -> None:
    """Print the errors of the reduced models, and the rightmost pole of each under springs from 0.01 to 10,000 N/m.

    Parameters
    ----------
    orders
        The reduced orders.
    """
    set_log_levels({'pymor': 'WARNING'})
    fom, stiffnesses, rows = energy_model(msd_example(100, 2), ports=True), np.geomspace(1e-2, 1e4, 60), []
    for order in orders:
        for reductor in PassiveReductor(fom, np.inf), HOMORAReductor(fom):
            pole = worst_pole(reductor.reduce(order), stiffnesses)
            *ports, energy = reductor.report.output_errors
            rows.append([type(reductor).__name__, order, f'{max(ports):.4f}', f'{energy:.4f}', f'{pole:+.1e}',
                         'unstable' if pole > 0 else 'stable'])
    print_table(['Reductor', 'Order', 'Worst port', 'Energy', 'Rightmost pole', 'Closed loop'], rows)


if __name__ == '__main__':
    run(main)
