"""What inputs to expect."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu, Parameters
from scipy.interpolate import make_interp_spline

from pymor_lqo.core._checks import as_array
from pymor_lqo.core._intervals import Domain, Interval, IntervalLike, as_interval
from pymor_lqo.core._parameters import MuLike
from pymor_lqo.core._runtime import warn
from pymor_lqo.gramians._uncertainty import SURPRISING_RATIO
from pymor_lqo.responses.time._inputs import Input, InputFunction, InputLike, parse_input, parse_samples
from pymor_lqo.responses.time._signals import Signal, from_input
from pymor_lqo.responses.time._simulator import Simulator
from pymor_lqo.systems._workspace import Workspaces

# Trade-off: between these, the samples resolve the pieces of an input, and transform within a second.
_SAMPLE_COUNTS = (4096, 2**20)
_ENERGY_SHARE = 0.9  # By definition, this share of the energy of an input lies below its bandwidth.
_IDLE_WEIGHT = 1e-3  # By definition, an input that is zero has this share of the weight of the others.
_OUTPUT_TIMES = 2001  # Trade-off: 2001 times give the size of an output, and cost little to simulate.
_NOTABLE_ERROR = 0.01  # Trade-off: a smaller true error of the output is not worth a warning.

Numbers: TypeAlias = float | Sequence[float | None] | np.ndarray


class _Model(Protocol):
    """What this module needs of an `LQOModel`, which in turn takes weights."""

    lti: LTIModel
    uid: str
    parameters: Parameters
    _workspaces: Workspaces


class _Remembered(NamedTuple):
    """The input that weights were made for, and the outputs for it of the model with this `uid` at this `mu`."""

    signal: Signal
    uid: str
    mu: Mu
    outputs: np.ndarray | None


@dataclass(frozen=True)
class Weights:
    """The size and the smoothness of the inputs, and the size of the outputs. Give it as `weights=`.

    Without weights, each input counts as white noise of size 1 and each output in its own unit. With them, norms and
    errors are those of the model from w to y / `output_size`, where

        u = input_norm · F(s) w,    F(s) = bandwidth / (s + bandwidth).

    An initial state then counts as an input of weight 1/√(t2 − t1), or 1/√T on an infinite interval. Reduced models
    are still from u to y, in your units.

    Parameters
    ----------
    input_norm
        The L2 norm of a typical input on the interval: its RMS value times √(t2 − t1). One, or one for each input.
    bandwidth
        The angular frequency above which an input has little content, or `None` for white noise. One, or one for each.
    output_size
        A typical size of an output. One number, or one for each output.
    """

    input_norm: Numbers = 1
    bandwidth: Numbers | None = None
    output_size: Numbers = 1
    _remembered = None  # It is no field, so that weights compare and print by their numbers.

    def __post_init__(self) -> None:
        object.__setattr__(self, 'input_norm', _positive(self.input_norm, 'input_norm'))
        object.__setattr__(self, 'bandwidth', _bandwidths(self.bandwidth))
        object.__setattr__(self, 'output_size', _positive(self.output_size, 'output_size'))

    def _for_model(self, inputs: int, outputs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return (self._for_each('input_norm', inputs, 'inputs'), self._for_each('bandwidth', inputs, 'inputs'),
                self._for_each('output_size', outputs, 'outputs'))

    def _for_each(self, name: str, count: int, what: str) -> np.ndarray:
        """A field with one entry for each input or output, and with infinity for no bandwidth."""
        value = getattr(self, name)
        entries = value if isinstance(value, tuple) else [value] * count
        if len(entries) != count:
            raise ValueError(f'{name} has {len(entries)} entries, but the model has {count} {what}. Give one number, '
                             'or one for each.')
        return np.array([math.inf if entry is None else entry for entry in entries])

    @classmethod
    def for_input(cls, fom: _Model, input: InputLike, interval: IntervalLike = None, *,
                  mu: MuLike = None) -> 'Weights':
        """Return weights that suit one typical input, and follow any change of units.

        `input_norm` is its L2 norm on [0, t2], and `bandwidth` the frequency below which 90% of its energy lies.
        `output_size` is the largest output on the interval, from one simulation of `fom`. An input that is zero gets a
        thousandth of the weight of the others.

        The weights remember the input. A reductor then warns if its error hides a far larger one of the output for that
        input; `inputs=` reduces for the true error instead.

        Parameters
        ----------
        fom
            The :class:`LQOModel`.
        input
            What `fom.output` takes, or samples at equal steps on [0, t2], with one row for each input.
        interval
            A finite interval. The default is `(0, fom.lti.T)`.
        mu
            Parameter values.
        """
        if not hasattr(fom, 'simulate'):
            raise TypeError(f'fom must be an LQOModel, but is {type(fom).__name__}.')
        t1, t2 = span = as_interval(fom.lti.T if interval is None else interval)
        if not span.finite:
            raise ValueError('The size of an input needs a finite interval. Give interval=(t1, t2), or T to the model.')
        mu, u = fom._workspaces.parsed(mu), _typical(input, fom.lti.dim_input, t2)
        signal = from_input(np.linspace(t1, t2, _OUTPUT_TIMES), u)
        count = int(np.clip(2 ** math.ceil(math.log2(8 * len(signal.edges))), *_SAMPLE_COUNTS))
        samples = signal.at((np.arange(count) + 0.5) * (t2 / count))[:, 0]
        norms = np.sqrt((samples**2).mean(axis=0) * t2)
        bandwidth = [_bandwidth(column if column.any() else column + 1) / t2 for column in samples.T]
        idle = np.zeros(len(norms))
        if not norms.all():
            sizes = fom._workspaces.at(mu).given.B.norm()
            of_inputs, of_initial_state = sizes[:-1], sizes[-1]
            total = of_inputs @ norms + of_initial_state / math.sqrt(span.length)
            if not total:
                raise ValueError('The input and the initial state are zero, so they say nothing of what to expect.')
            idle = _IDLE_WEIGHT * (norms == 0) * total / np.where(of_inputs > 0, of_inputs, total)
        offset = idle / math.sqrt(t2)  # With it, an output that only such an input drives has a size too.
        constant = np.eye(signal.degree + 1, 1) * offset
        raised = replace(signal, powers=signal.powers + constant, values=signal.values + offset)
        outputs = Simulator(fom._workspaces).outputs(raised, mu)
        sizes = fom._workspaces.forms.field_maxima(np.abs(outputs).max(axis=0))
        fields = norms + idle, np.array(bandwidth), np.where(sizes > 0, sizes, 1)
        weights = cls(*(values.item() if len(values) == 1 else values for values in fields))
        object.__setattr__(weights, '_remembered', _Remembered(signal, fom.uid, mu, None if idle.any() else outputs))
        return weights


def _positive(given: object, name: str) -> float | tuple[float, ...]:
    values = as_array(given, name)
    if isinstance(given, bool) or values.ndim > 1 or not values.size or values.min() <= 0:
        raise ValueError(f'{name} must be one positive, finite number or a sequence of them, but is {given!r}.')
    return tuple(values.tolist()) if values.ndim else float(values)


def _bandwidths(given: object) -> Numbers | None:
    """Check the bandwidths, which are positive numbers, or `None` for white noise."""
    if not isinstance(given, list | tuple):
        return None if given is None else _positive(given, 'bandwidth')
    checked = np.ravel(_positive([1 if entry is None else entry for entry in given], 'bandwidth')).tolist()
    return tuple(None if entry is None else value for entry, value in zip(given, checked, strict=True))


def warn_of_true_error(weights: Weights | None, fom: _Model, rom: _Model, mu: Mu | None, reported: float,
                       domain: Domain) -> None:
    """Simulate the input that the weights remember, if any: at `mu`, or else at the parameter values that they had.

    Only the times count that the model was reduced for.
    """
    remembered: _Remembered | None = getattr(weights, '_remembered', None)
    if remembered is None or remembered.signal.inputs != fom.lti.dim_input:
        return
    if not reported < 1:  # The user is warned of that, and the reduced model may overflow.
        return
    if mu is None and not remembered.mu.keys() >= fom.parameters.keys():
        return
    times = remembered.signal.times
    is_inside = (domain.t1 <= times) & (times <= domain.t2) if isinstance(domain, Interval) else times >= 0
    if not is_inside.any():
        return
    mu, signal = remembered.mu if mu is None else mu, remembered.signal.until(times[is_inside])
    is_known = (remembered.uid, remembered.mu) == (fom.uid, mu)
    known = remembered.outputs if is_known else None
    y = Simulator(fom._workspaces).outputs(signal, mu) if known is None else known[is_inside]
    differences = np.abs(y - Simulator(rom._workspaces).outputs(signal, mu)).max(axis=0)
    peaks = fom._workspaces.forms.field_maxima(np.abs(y).max(axis=0))
    error = float((differences[peaks > 0] / peaks[peaks > 0]).max(initial=0))
    if error > max(_NOTABLE_ERROR, SURPRISING_RATIO * reported):
        warn(f'For the input that the weights were made for, an output is off by {error:.1%} of its peak, although the '
             f'reported H2 error is only {reported:.1e}. To reduce for the true error, give that input as inputs=[u] '
             'to TLBTReductor, TLHNOIAReductor or TLParametricReductor, in place of the weights.')


def _typical(input: InputLike, size: int, end: float) -> Input:
    count = np.shape(input)[-1] if isinstance(input, np.ndarray) and input.ndim else 0
    samples = parse_samples(input, size, count) if count > 1 else None
    if samples is None:
        return parse_input(input, size)
    times = np.linspace(0, end, count)
    return InputFunction(make_interp_spline(times, samples[0].T, k=1), size)


def _bandwidth(samples: np.ndarray) -> float:
    """Return the bandwidth of the samples, in radians over their whole duration."""
    padding = 4
    power = np.abs(np.fft.rfft(samples / np.abs(samples).max(), padding * len(samples))) ** 2
    energy = np.r_[0, np.cumsum(power[1:] + power[:-1])]
    return float(np.interp(_ENERGY_SHARE * energy[-1], energy, np.arange(len(energy)))) * 2 * math.pi / padding
