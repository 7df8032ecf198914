"""Pictures of models and reductions, on Matplotlib.

Each function draws into `ax`, or else into the current axes, and returns the axes. Where it takes several reduced
models or reports, a dict gives them labels.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pymor_lqo.core._checks import as_count
from pymor_lqo.core._intervals import IntervalLike, as_interval
from pymor_lqo.models._model import LQOModel, check_model
from pymor_lqo.models._reduction import time_grid
from pymor_lqo.models._responses import on_time_grid, with_input
from pymor_lqo.reductors._report import Report

__all__ = ['plot_convergence', 'plot_error_vs_order', 'plot_hsv', 'plot_output_errors', 'plot_outputs']

_STYLES = ('--', '-.', ':', (0, (6, 2, 1, 2, 1, 2)), '-')


def plot_outputs(fom: LQOModel, roms: LQOModel | Iterable[LQOModel] | Mapping[str, LQOModel], input: Any, *,
                 interval: IntervalLike = None, output: int = 0, mu: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the output yᵢ(t), for i = `output`, of the full and the reduced models, with `interval` shaded.

    The vertical range follows the full model, so that an unstable reduced model leaves the picture.
    """
    times, y, others = _simulated(fom, roms, input, mu)
    if as_count(output, 'output', 0) >= fom.dim_output:
        raise ValueError(f'The model has {fom.dim_output} outputs, counted from 0, so there is no output {output}.')
    ax = ax or plt.gca()
    ax.plot(times, y[output], color='0.15', linewidth=2.5, alpha=0.6, label=f'full, order {fom.order}')
    for label, values in others.items():
        ax.plot(times, values[output], **_style(ax, label))
    if margin := 0.15 * np.ptp(y[output]):
        ax.set_ylim(y[output].min() - margin, y[output].max() + margin)
    return _finished(ax, 'time', 'output' if fom.dim_output == 1 else f'output {output}', interval, times[-1])


def plot_output_errors(fom: LQOModel, roms: LQOModel | Iterable[LQOModel] | Mapping[str, LQOModel], input: Any, *,
                       interval: IntervalLike = None, relative: bool = False, mu: Any = None,
                       ax: Axes | None = None) -> Axes:
    """Draw ‖y(t) − ŷ(t)‖₂ for each reduced model, over ‖y(t)‖₂ if `relative`, with `interval` shaded."""
    times, y, others = _simulated(fom, roms, input, mu)
    ax, sizes = ax or plt.gca(), np.linalg.norm(y, axis=0) if relative else np.ones(len(times))
    for label, values in others.items():
        errors = np.linalg.norm(y - values, axis=0)
        shown = (errors > 0) & (sizes > 0)
        ax.semilogy(times[shown], errors[shown] / sizes[shown], **_style(ax, label))
    return _finished(ax, 'time', 'relative output error' if relative else 'output error', interval, times[-1])


def plot_hsv(fom: LQOModel, *, interval: IntervalLike = None, count: int = 40, mu: Any = None,
             ax: Axes | None = None) -> Axes:
    """Draw the largest `count` Hankel singular values √λ(P Eᵀ Q E) on `interval`, by default [0, ∞)."""
    check_model(fom, 'fom')
    values, ax = fom.hsv(mu, interval=interval)[:as_count(count, 'count')], ax or plt.gca()
    ax.semilogy(np.arange(1, len(values) + 1), values, marker='.', **_style(ax, f'on {as_interval(interval)}'))
    return _finished(ax, 'index', 'Hankel singular value')


def plot_error_vs_order(reductors: Any, orders: Iterable[int], *, ax: Axes | None = None) -> Axes:
    """Reduce to each order with each reductor, and draw ‖H − Ĥ‖ / ‖H‖ on that reductor's interval."""
    orders, ax = list(orders), ax or plt.gca()
    for label, reductor in _labelled(reductors, lambda item: type(item).__name__).items():
        points = [(reductor.reduce(r).order, reductor.report.error) for r in orders]
        ax.semilogy(*zip(*points, strict=True), marker='o', markerfacecolor='none', **_style(ax, label))
    return _finished(ax, 'order', 'relative H2 error')


def plot_convergence(reports: Report | Iterable[Report] | Mapping[str, Report], *, ax: Axes | None = None) -> Axes:
    """Draw `report.history`: for each iteration, the quantity that is compared with `tol`."""
    ax = ax or plt.gca()
    for label, report in _labelled(reports, lambda item: f"order {getattr(item, 'order', '')}").items():
        if getattr(report, 'history', None) is None:
            raise ValueError(f'{label!r} has no history. Give the report of an iterative reductor, after reduce.')
        steps = np.arange(1, len(report.history) + 1)
        ax.semilogy(steps, report.history, marker='.', markersize=4, **_style(ax, label))
    return _finished(ax, 'iteration', 'convergence measure')


def _style(ax: Axes, label: str) -> dict[str, Any]:
    """A label has the same colour and dashes in all axes of a figure."""
    used = {line.get_label(): int(gid.removeprefix('lqo-')) for axes in ax.figure.axes for line in axes.lines
            if (gid := line.get_gid() or '').startswith('lqo-')}
    i = used.get(label, len(used))
    return {'label': label, 'gid': f'lqo-{i}', 'color': f'C{i}', 'linestyle': _STYLES[i % len(_STYLES)]}


def _labelled(items: Any, name: Any) -> dict[str, Any]:
    if isinstance(items, Mapping):
        return dict(items)
    items = list(items) if isinstance(items, Iterable) else [items]
    labels = [name(item) for item in items]
    return {label if labels.count(label) == 1 else f'{label} ({i + 1})': item
            for i, (label, item) in enumerate(zip(labels, items, strict=True))}


def _simulated(fom: LQOModel, roms: Any, input: Any, mu: Any) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """All models run on the time grid of `fom`."""
    check_model(fom, 'fom')
    (times, y, _), others = on_time_grid(fom, with_input(fom, mu, input)), {}
    for label, rom in _labelled(roms, lambda item: f"order {getattr(item, 'order', '')}").items():
        check_model(rom, 'Each reduced model')
        others[label] = rom.with_(**time_grid(fom)).output(mu if rom.parametric else None, input=input)
    return times, y, others


def _finished(ax: Axes, xlabel: str, ylabel: str, interval: IntervalLike = None, end: float | None = None) -> Axes:
    if end is None:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.set_xlim(0, end)
        if interval is not None:
            t1, t2 = as_interval(interval)
            ax.axvspan(min(t1, end), min(t2, end), color='0.92', zorder=0, label='interval')
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    ax.legend(fontsize='small')
    return ax
