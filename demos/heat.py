"""pyMOR's heat equation benchmark, with the mean-square temperature added to its output."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
from common import finish, run
from pymor.core.logger import set_log_levels
from pymor.models.examples import heat_equation_non_parametric_example

from pymor_lqo import ExponentialTimeStepper, LQOModel, TLHNOIAReductor
from pymor_lqo.plotting import plot_output_errors, plot_outputs


def main(*, diameter: float = 0.02, order: int = 10, t_end: float = 0.1, picture: Path = Path('heat.png'),
         show: bool = False) -> None:
    """Reduce the heat equation with TLHNOIA on [0, t_end], and simulate to twice that time.

    Parameters
    ----------
    diameter
        The mesh width. 0.00633 gives 50,245 states.
    order
        The order of the reduced model.
    t_end
        The end of the interval.
    picture
        Where to save the plots.
    show
        Also open them in a window.
    """
    set_log_levels({'pymor': 'WARNING', 'pymor.lqo': 'INFO'})
    heat = heat_equation_non_parametric_example(diameter=diameter)
    fom = LQOModel.from_lti(heat, M=heat.l2_product).with_(T=2 * t_end, time_stepper=ExponentialTimeStepper(200))
    start = time.perf_counter()
    reductor = TLHNOIAReductor(fom, interval=(0, t_end))
    rom = reductor.reduce(order)
    print(f'Reduced {fom.order} states in {time.perf_counter() - start:.2f} s\n{reductor.report}')

    _, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout='constrained')
    for plot, ax in zip((plot_outputs, plot_output_errors), axes, strict=True):
        plot(fom, rom, '5 + 5 * sin(60 * t[0])', interval=(0, t_end), ax=ax)
    finish(picture, show)


if __name__ == '__main__':
    run(main)
