"""A power module with 18 chips, reduced for its own pulses, and then tried on others."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import finish, print_table, run
from engineering import module, pulses
from pymor.core.logger import set_log_levels

from pymor_lqo import LQOModel, TLBTReductor, plotting


def main(*, chips: tuple[int, int] = (6, 3), max_error: float = 1e-3, picture: Path = Path('module.png'),
         show: bool = False) -> None:
    """Reduce the temperatures of a power module for the pulses that heat it.

    Parameters
    ----------
    chips
        How many there are along and across the module.
    max_error
        The largest error of any output, against its peak.
    picture
        Where to save the plots.
    show
        Also open them in a window.
    """
    set_log_levels({'pymor': 'WARNING', 'pymor.lqo': 'WARNING'})
    count, start = chips[0] * chips[1], time.perf_counter()
    fom, load = LQOModel.from_matrices(**module(chips=chips), T=10), pulses(count)
    reductor = TLBTReductor(fom, inputs=[load])
    rom = reductor.reduce(max_error=max_error)
    print(f'Reduced {fom.order} states in {time.perf_counter() - start:.1f} s\n{reductor.report}\n')

    times, rows = np.linspace(0, fom.T, 100_001), []  # the error peaks just after each jump
    for name, u in (('its own pulses', load), ('half the power', lambda t: load(t) / 2),
                    ('other phases', lambda t: load(t + 0.77)), ('constant power', lambda t: np.full(count, 8.0))):
        y = fom.simulate(times, u)
        rows.append((name, float((np.abs(y - rom.simulate(times, u)).max(axis=1) / np.abs(y).max(axis=1)).max())))
    print_table(['load', 'simulated error'], rows)

    _, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout='constrained')
    plotting.plot_outputs(fom, rom, load, ax=axes[0]).set(xlabel='time in s', ylabel='rise of the first chip in K')
    plotting.plot_outputs(fom, rom, load, output=count, ax=axes[1]).set(xlabel='time in s',
                                                                       ylabel='mean-square rise in K²')
    plotting.plot_error_vs_order(reductor, np.linspace(count, rom.order, 5).astype(int), ax=axes[2])
    finish(picture, show)


if __name__ == '__main__':
    run(main)
