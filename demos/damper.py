"""The best damper for a beam, found on a parametric reduced model and confirmed on the full one."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import finish, print_table, run
from pymor.core.logger import set_log_levels
from scipy.integrate import trapezoid
from scipy.optimize import minimize_scalar

from pymor_lqo import LQOModel, TLParametricReductor, examples, plotting

LOW, HIGH = 10.0, 1e4  # N s/m


def blow(t: float) -> float:
    """A half sine of 1000 N and 5 ms on the tip."""
    return 1000 * np.sin(np.pi * t / 5e-3) * (t < 5e-3)


def main(*, cells: int = 200, picture: Path = Path('damper.png'), show: bool = False) -> None:
    """Find the damper that gives a beam the least mean energy after a blow.

    Parameters
    ----------
    cells
        The number of beam elements.
    picture
        Where to save the plots.
    show
        Also open them in a window.
    """
    set_log_levels({'pymor': 'WARNING', 'pymor.lqo': 'WARNING'})
    fom, start = examples.damped_beam_example(cells), time.perf_counter()
    reductor = TLParametricReductor(fom, fom.parameters.space(LOW, HIGH), inputs=[blow])
    rom = reductor.reduce(max_error=1e-3)
    print(f'Reduced {fom.order} states in {time.perf_counter() - start:.1f} s\n{reductor.report}\n')
    times = np.linspace(0, fom.T, 2001)
    force = np.array([blow(t) for t in times])

    def mean_energy(model: LQOModel, damper: float) -> float:
        return float(trapezoid(model.simulate(times, force, mu=damper)[0], times) / fom.T)

    best = float(np.exp(minimize_scalar(lambda x: mean_energy(rom, np.exp(x)), bounds=np.log([LOW, HIGH])).x))
    checked = [(value, mean_energy(rom, value), mean_energy(fom, value)) for value in (best / 1.3, best, best * 1.3)]
    print_table(['damper in N s/m', 'reduced energy in J', 'full energy in J'], checked)

    _, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout='constrained')
    dampers = np.geomspace(LOW, HIGH, 100)
    axes[0].semilogx(dampers, [mean_energy(rom, value) for value in dampers], label=f'order {rom.order}')
    axes[0].plot(*np.transpose(checked)[::2], 'ko', markerfacecolor='none', label=f'full, order {fom.order}')
    axes[0].set(xlabel='damper', ylabel='mean energy')
    axes[0].legend(fontsize='small')
    plotting.plot_error_vs_parameter(reductor.report, ax=axes[1])
    plotting.plot_harmonic_resp(fom, rom, np.geomspace(20, 2e4, 300), mu=best, ax=axes[2])
    finish(picture, show)


if __name__ == '__main__':
    run(main)
