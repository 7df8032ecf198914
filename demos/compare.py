"""All five reductors on a named example or on a model of your own."""

import math
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import finish, print_table, run
from pymor.core.exceptions import AccuracyError
from pymor.core.logger import set_log_levels

from pymor_lqo import (
    HOMORAReductor,
    LQOBTReductor,
    LQOModel,
    TLBTReductor,
    TLH2OptimalReductor,
    TLHNOIAReductor,
    examples,
    plotting,
)

EXAMPLES = {
    'paper': examples.paper_example,
    'heat': examples.heat_example,
    'msd': examples.mass_spring_damper_example,
    'advection': examples.advection_diffusion_example,
    'penzl': examples.penzl_example,
    'stokes': examples.stokes_example,
}


def main(model: str = 'msd', order: int | None = None, *, t_start: float = 0, t_end: float | None = None,
         c_name: str | None = None, m_name: str | None = None, picture: Path = Path('compare.png'),
         save: Path = Path('reduced.mat'), show: bool = False) -> None:
    """Compare BT, HOMORA, TLBT, TLHNOIA and the true optimum, draw the results, and save the best reduced model.

    Parameters
    ----------
    model
        paper, heat, msd, advection, penzl or stokes, or a .mat file with A, B, M and, optionally, C, D and E.
    order
        The order of the reduced models. The default is 10, or half the order of a small model.
    t_start
        The start of the interval.
    t_end
        The end of the interval. The default is the final time of the model.
    c_name
        The name of C in the file, if it has another.
    m_name
        The name of M in the file, if it has another.
    picture
        Where to save the plots.
    save
        Where to save the reduced model with the least error.
    show
        Also open the plots in a window.
    """
    set_log_levels({'pymor': 'WARNING'})
    if model not in EXAMPLES and not Path(model).exists():
        raise ValueError(f"{model!r} is neither a file nor one of {', '.join(EXAMPLES)}.")
    if Path(model).resolve() == save.resolve():
        raise ValueError(f'The reduced model would overwrite {model}. Give another file with --save.')
    names = {role: name for role, name in (('C', c_name), ('M', m_name)) if name}
    fom = EXAMPLES[model]() if model in EXAMPLES else LQOModel.from_mat_file(model, names=names)
    t_end = fom.T if t_end is None else t_end
    if t_end is None:
        raise ValueError('The model has no final time. Give the end of the interval with --t-end.')
    fom, interval = fom.with_(T=t_end), (t_start, t_end)
    order = min(10, max(fom.order // 2, 1)) if order is None else order
    limited = {'TLBT': TLBTReductor(fom, interval), 'TLHNOIA': TLHNOIAReductor(fom, interval),
               'optimum': TLH2OptimalReductor(fom, interval)}
    reductors = {'BT': LQOBTReductor(fom), 'HOMORA': HOMORAReductor(fom), **limited}

    roms, errors, rows, norm = {}, {}, [], fom.h2_norm(interval=interval)
    for name, reductor in reductors.items():
        start = time.perf_counter()
        try:
            roms[name] = reductor.reduce(order)
        except (ValueError, AccuracyError) as error:
            if name == 'TLHNOIA':
                raise
            print(f'{name} does not apply: {error}')
            continue
        seconds, report = time.perf_counter() - start, reductor.report
        errors[name] = (fom - roms[name]).h2_norm(interval=interval) / norm
        rows.append([name, errors[name], report.converged, report.iterations, report.stable, report.strategy,
                     f'{seconds:.2f}'])
    print(f'{fom!r} to order {order}, with the relative H2 error on [{t_start:g}, {t_end:g}]')
    print_table(['method', 'error', 'converged', 'iterations', 'stable', 'strategy', 'seconds'], rows)
    best = min(errors, key=errors.__getitem__)
    roms[best].to_mat_file(save)
    print(f'Saved {save} ({best})')

    def wave(t: float) -> np.ndarray:
        return np.full(fom.dim_input, math.sin(2 * math.pi * t / t_end))

    axes = plt.figure(figsize=(13, 7), layout='constrained').subplot_mosaic('aaabbb;ccddee')
    longer = fom.with_(T=1.25 * t_end)
    plotting.plot_outputs(longer, roms, wave, interval=interval, ax=axes['a'])
    plotting.plot_output_errors(longer, roms, wave, interval=interval, ax=axes['b'])
    plotting.plot_convergence({name: reductors[name].report for name in roms if reductors[name].report.history},
                              ax=axes['c'])
    if 'TLBT' in roms:
        plotting.plot_hsv(fom, interval=interval, ax=axes['d'])
        plotting.plot_error_vs_order(limited, sorted({max(order // 3, 1), max(2 * order // 3, 1), order}), ax=axes['e'])
    finish(picture, show)


if __name__ == '__main__':
    run(main)
