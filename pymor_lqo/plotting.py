"""Pictures of models and reductions, on Matplotlib.

Each function draws into `ax`, or else into the current axes, and returns the axes. Where it takes several reduced
models or reports, a dict gives them labels.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from pymor.core.base import BasicObject

from pymor_lqo.core._checks import as_array, as_count, check_choice
from pymor_lqo.core._intervals import BandLike, IntervalLike, as_band, as_interval
from pymor_lqo.core._parameters import MuLike
from pymor_lqo.models._model import LQOModel, check_model
from pymor_lqo.models._reduction import time_grid
from pymor_lqo.models._report import Report
from pymor_lqo.models._steady_responses import quadratic_tf
from pymor_lqo.models._time_responses import on_time_grid, with_input
from pymor_lqo.responses.time._inputs import InputLike, parse_times
from pymor_lqo.responses.time._load_cases import is_one_sampled_case, sampled

__all__ = ['plot_convergence', 'plot_error_vs_order', 'plot_error_vs_parameter', 'plot_harmonic_resp', 'plot_hsv',
           'plot_output_errors', 'plot_outputs', 'plot_quadratic_tf']

_Item = TypeVar('_Item')
_Several: TypeAlias = _Item | Iterable[_Item] | Mapping[str, _Item]
_Models = _Several[LQOModel]
_Reductor: TypeAlias = BasicObject  # As in pyMOR, any object with `reduce` will do.

_FULL: dict[str, Any] = {'color': '0.15', 'linewidth': 2.5, 'alpha': 0.6}
_STYLES = ('--', '-.', ':', (0, (6, 2, 1, 2, 1, 2)), '-')


def plot_outputs(fom: LQOModel, roms: _Models, input: InputLike, *,
                 interval: IntervalLike = None, output: int = 0, mu: MuLike = None, ax: Axes | None = None) -> Axes:
    """Draw the output yᵢ(t), for i = `output`, of the full and the reduced models, with `interval` shaded.

    `input` is one load case or a list of them, as for `inputs=`. The vertical range follows the full model, so that an
    unstable reduced model leaves the picture.
    """
    cases = _simulated(fom, roms, input, interval, mu)
    _check_output(fom, output)
    ax = ax or plt.gca()
    for times, y, others in cases:
        ax.plot(times, y[output], **_FULL, label=f'full, order {fom.order}')
        for label, values in others.items():
            ax.plot(times, values[output], **_style(ax, label))
    every = np.concatenate([case.full[output] for case in cases])
    if margin := 0.15 * np.ptp(every):
        ax.set_ylim(every.min() - margin, every.max() + margin)
    end = max(case.times[-1] for case in cases)
    return _finished(ax, 'time', 'output' if fom.dim_output == 1 else f'output {output}', interval, end)


def plot_output_errors(fom: LQOModel, roms: _Models, input: InputLike, *,
                       interval: IntervalLike = None, relative: bool = False, mu: MuLike = None,
                       ax: Axes | None = None) -> Axes:
    """Draw ‖y(t) − ŷ(t)‖₂ for each reduced model, over ‖y(t)‖₂ if `relative`, with `interval` shaded."""
    cases, ax = _simulated(fom, roms, input, interval, mu), ax or plt.gca()
    for times, y, others in cases:
        sizes = np.linalg.norm(y, axis=0) if relative else np.ones(len(times))
        for label, values in others.items():
            errors = np.linalg.norm(y - values, axis=0)
            shown = (errors > 0) & (sizes > 0)
            ax.semilogy(times[shown], errors[shown] / sizes[shown], **_style(ax, label))
    end = max(case.times[-1] for case in cases)
    return _finished(ax, 'time', 'relative output error' if relative else 'output error', interval, end)


def plot_harmonic_resp(fom: LQOModel, roms: _Models, w: ArrayLike, amplitude: ArrayLike | None = None, *,
                       output: int = 0, mu: MuLike = None, ax: Axes | None = None, band: BandLike = None,
                       Hz: bool = False) -> Axes:
    """Draw one output in the steady state against the frequency, for the full and the reduced models.

    For a quadratic output it draws the mean, which is the square of the RMS curve, and for a linear one the amplitude.
    The default `amplitude` is 1 for each input. `band` is shaded; by default it is the one that a model was reduced on.
    With `Hz`, `w` and `band` are in Hz.
    """
    check_model(fom, 'fom')
    _check_output(fom, output)
    ax, w = ax or plt.gca(), np.atleast_1d(w)
    amplitude = np.ones(fom.dim_input) if amplitude is None else amplitude
    is_quadratic = fom._forms.is_quadratic[output]

    def curve(model: LQOModel) -> np.ndarray:
        mean, first, _ = model.harmonic_resp(w, amplitude, mu=mu if model.parametric else None, Hz=Hz)
        return mean[output] if is_quadratic else np.abs(mean[output] + first[output])

    values = curve(fom)
    ax.plot(w, values, **_FULL, label=f'full, order {fom.order}')
    models = _models(roms)
    for label, rom in models.items():
        ax.plot(w, curve(rom), **_style(ax, label))
    own = [rom.report.band for rom in models.values() if rom.report and rom.report.band]
    bands = own if band is None else [as_band(band, Hz)]
    for ends in dict.fromkeys(bands):
        shown = np.clip(np.divide(ends, 2 * np.pi if Hz else 1), w.min(), w.max())
        ax.axvspan(*shown, color='0.92', zorder=0, label='band')
    ax.set(xscale='log' if w.min() > 0 else 'linear', yscale='log' if values.min() > 0 else 'linear')
    what = 'mean' if is_quadratic else 'amplitude'
    name = f'{what} of output {output}' if fom.dim_output > 1 else 'mean output' if is_quadratic else what
    return _labelled_axes(ax, 'frequency in Hz' if Hz else 'angular frequency', name)


def plot_quadratic_tf(model: LQOModel, w1: ArrayLike, w2: ArrayLike | None = None, *, output: int = 0,
                      mu: MuLike = None, ax: Axes | None = None, Hz: bool = False) -> Axes:
    """Draw the size of H₂(i w₁, i w₂) for one output in colours, over two frequencies, which may be negative.

    The default for `w2` is `w1`. With several inputs, it is the Frobenius norm over their pairs. Each frequency takes
    one factorization. With `Hz`, the frequencies are in Hz.
    """
    check_model(model, 'model')
    _check_output(model, output)
    axes = [as_array(w, 'The frequencies') for w in (w1, w1 if w2 is None else w2)]
    if any(w.ndim != 1 or len(w) < 2 for w in axes):
        raise ValueError('w1 and w2 must be sequences of at least two frequencies.')
    first, second = ((1j * w * (2 * np.pi if Hz else 1)).tolist() for w in axes)
    (values,) = quadratic_tf(model._workspaces, first, second, mu, np.array([output]))
    if not (sizes := np.linalg.norm(values, axis=(1, 3))).any():
        raise ValueError(f'Output {output} has no quadratic part. Choose another, or use plot_harmonic_resp.')
    ax, unit = ax or plt.gca(), 'Hz' if Hz else 'rad/s'
    mesh = ax.pcolormesh(*axes, sizes.T, norm='log', shading='gouraud')
    ax.figure.colorbar(mesh, ax=ax, label='|H₂|')
    xscale, yscale = ('log' if w.min() > 0 else 'linear' for w in axes)
    ax.set(xscale=xscale, yscale=yscale, xlabel=f'first frequency in {unit}', ylabel=f'second frequency in {unit}')
    return ax


def plot_error_vs_parameter(report: Report, parameter: str | None = None, index: int = 0, *,
                            ax: Axes | None = None) -> Axes:
    """Draw the error at each point that `TLParametricReductor` tried, against one parameter, by default the first."""
    report = getattr(report, 'report', report)
    if getattr(report, 'samples', None) is None or report.samples is None:
        raise ValueError('Give the report of a TLParametricReductor, after reduce.')
    points = [*report.samples, *(report.validation_points or ())]
    sizes = {name: len(value) for name, value in points[0].items()}
    parameter = next(iter(sizes)) if parameter is None else parameter
    check_choice(parameter, 'parameter', list(sizes))
    if as_count(index, 'index', 0) >= (size := sizes[parameter]):
        raise ValueError(f'{parameter} has {size} entries, counted from 0, so there is no entry {index}.')
    values, errors = np.array([mu[parameter][index] for mu in points]), np.array(report.point_errors)
    ax, count = ax or plt.gca(), len(report.samples)
    ax.semilogy(values[:count], errors[:count], 'o', label='samples')
    ax.semilogy(values[count:], errors[count:], 'o', markerfacecolor='none', label='validation points')
    ax.set_xscale('log' if 0 < 10 * values.min() <= values.max() else 'linear')
    return _labelled_axes(ax, parameter if size == 1 else f'{parameter}[{index}]', _error_name([report]))


def plot_hsv(fom: LQOModel, *, interval: IntervalLike = None, count: int = 40, mu: MuLike = None,
             ax: Axes | None = None) -> Axes:
    """Draw the largest `count` Hankel singular values √λ(P Eᵀ Q E) on `interval`, by default [0, ∞)."""
    check_model(fom, 'fom')
    values, ax = fom.hsv(mu, interval=interval)[:as_count(count, 'count')], ax or plt.gca()
    ax.semilogy(np.arange(1, len(values) + 1), values, marker='.', **_style(ax, f'on {as_interval(interval)}'))
    return _finished(ax, 'index', 'Hankel singular value')


def plot_error_vs_order(reductors: _Several[_Reductor], orders: Iterable[int], *, ax: Axes | None = None) -> Axes:
    """Reduce to each order with each reductor, and draw its `report.error`."""
    orders, ax, reports = list(orders), ax or plt.gca(), []
    labelled: dict[str, _Reductor] = _labelled(reductors, lambda item: type(item).__name__)
    for label, reductor in labelled.items():
        points = [(reductor.reduce(r).order, reductor.report.error) for r in orders]
        ax.semilogy(*zip(*points, strict=True), marker='o', markerfacecolor='none', **_style(ax, label))
        reports.append(reductor.report)
    return _finished(ax, 'order', _error_name(reports))


def _error_name(reports: list[Report]) -> str:
    names = {'relative H2 error' if report.input_errors is None else 'largest output error' for report in reports}
    return ' or '.join(sorted(names))


def plot_convergence(reports: _Several[Report], *, ax: Axes | None = None) -> Axes:
    """Draw `report.history`: for each iteration, the quantity that is compared with `tol`."""
    ax = ax or plt.gca()
    for label, report in _labelled(reports, _by_order).items():
        if (history := getattr(report, 'history', None)) is None:
            raise ValueError(f'{label!r} has no history. Give the report of an iterative reductor, after reduce.')
        steps = np.arange(1, len(history) + 1)
        ax.semilogy(steps, history, marker='.', markersize=4, **_style(ax, label))
    return _finished(ax, 'iteration', 'convergence measure')


def _style(ax: Axes, label: str) -> dict[str, Any]:
    """A label has the same colour and dashes in all axes of a figure."""
    used = {line.get_label(): int(gid.removeprefix('lqo-')) for axes in ax.figure.axes for line in axes.lines
            if (gid := line.get_gid() or '').startswith('lqo-')}
    i = used.get(label, len(used))
    return {'label': label, 'gid': f'lqo-{i}', 'color': f'C{i}', 'linestyle': _STYLES[i % len(_STYLES)]}


def _labelled(items: _Several[_Item], name: Callable[[_Item], str]) -> dict[str, _Item]:
    if isinstance(items, Mapping):
        return dict(items)
    listed = cast(list[_Item], list(items) if isinstance(items, Iterable) else [items])
    labels = [name(item) for item in listed]
    return {label if labels.count(label) == 1 else f'{label} ({i + 1})': item
            for i, (label, item) in enumerate(zip(labels, listed, strict=True))}


def _check_output(fom: LQOModel, output: int) -> None:
    if as_count(output, 'output', 0) >= fom.dim_output:
        raise ValueError(f'The model has {fom.dim_output} outputs, counted from 0, so there is no output {output}.')


def _models(roms: _Models) -> dict[str, LQOModel]:
    models: dict[str, LQOModel] = _labelled(roms, _by_order)
    for rom in models.values():
        check_model(rom, 'Each reduced model')
    return models


def _by_order(item: object) -> str:
    return f"order {getattr(item, 'order', '')}"


class _Curves(NamedTuple):
    times: np.ndarray
    full: np.ndarray  # It has one row for each output.
    reduced: dict[str, np.ndarray]


def _simulated(fom: LQOModel, roms: _Models, input: InputLike, interval: IntervalLike, mu: MuLike) -> list[_Curves]:
    """Simulate each load case on the time grid of `fom`. Without a grid, or for samples, run up to their end."""
    check_model(fom, 'fom')
    models = _models(roms)
    return [_curves(fom, models, case, interval, mu) for case in _cases(input, fom.dim_input)]


def _cases(input: InputLike, size: int) -> list[InputLike]:
    """Unlike with `inputs=`, a list is one case wherever it can be read as one entry for each input."""
    if not isinstance(input, list) or not input or is_one_sampled_case(input, size):
        return [input]
    has_sequences = any(isinstance(case, list | tuple) for case in input)
    has_too_many_or_few = any(map(callable, input)) and len(input) != size
    return input if size == 1 or has_sequences or has_too_many_or_few else [input]


def _curves(fom: LQOModel, roms: dict[str, LQOModel], input: InputLike, interval: IntervalLike, mu: MuLike) -> _Curves:
    values = {label: mu if rom.parametric else None for label, rom in roms.items()}
    if (pair := sampled(input)) is not None:
        times, samples = pair
        return _Curves(parse_times(times), fom.simulate(times, samples, mu=mu),
                       {label: rom.simulate(times, samples, mu=values[label]) for label, rom in roms.items()})
    if fom.T is None and as_interval(interval).finite:
        fom = fom.with_(T=as_interval(interval).t2)
    times, y, _ = on_time_grid(fom._workspaces, with_input(fom._workspaces, mu, input))
    return _Curves(times, y, {label: rom.with_(**time_grid(fom)).output(values[label], input=input)
                              for label, rom in roms.items()})


def _finished(ax: Axes, xlabel: str, ylabel: str, interval: IntervalLike = None, end: float | None = None) -> Axes:
    if end is None:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.set_xlim(0, end)
        if interval is not None:
            t1, t2 = as_interval(interval)
            ax.axvspan(min(t1, end), min(t2, end), color='0.92', zorder=0, label='interval')
    return _labelled_axes(ax, xlabel, ylabel)


def _labelled_axes(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    handles, labels = ax.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))  # Several load cases share their labels.
    ax.legend(once.values(), once.keys(), fontsize='small')
    return ax
