"""The model that a reductor is given, the time-invariant `LQOModel` that it works on, and the way back."""

from typing import Any

import numpy as np
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_lqo.core._intervals import Band, Interval, IntervalLike, as_interval
from pymor_lqo.core._parameters import MuLike, parse_mu
from pymor_lqo.core._runtime import warn
from pymor_lqo.core._validity import Ranges, Validity
from pymor_lqo.gramians.excitations._curve import Curve
from pymor_lqo.gramians.excitations._excitation import Excitation
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._reduction import in_time, on_band
from pymor_lqo.models._report import Report
from pymor_lqo.models._weights import Weights
from pymor_lqo.responses.time._inputs import InputFunction
from pymor_lqo.responses.time._load_cases import parse_loads, under_load
from pymor_lqo.responses.time._signals import Signal, from_input
from pymor_lqo.systems._time_load import TimeLoad


class Subject:
    """A model with linear outputs is reduced with M = 0, and a load that depends on time as several inputs.

    `mu` is `None` where the reduced model keeps the parameters.
    """

    def __init__(self, given: Model, mu: MuLike = None, keeps_parameters: bool = False) -> None:
        self.given, model = given, given if isinstance(given, LQOModel) else LQOModel(given)
        self._is_linear = model is not given and not model._forms.quadratic_count
        if self._is_linear and not given.dim_output:
            raise ValueError('The model has no outputs, so there is nothing to reduce it for. Give it one, such as '
                             'LQOModel.from_lti(model, M=model.l2_product) for the mean square of its state.')
        self._inputs, self._loaded = model.dim_input, model if model._workspaces.load_at(mu) else None
        self.model = LQOModel(self._load.lti, model._forms, model.name) if self._load else model
        self.mu = None if keeps_parameters else parse_mu(model, mu) if self._load else model._workspaces.parsed(mu)
        self.idle_inputs: list[int] = []

    @property
    def _load(self) -> TimeLoad | None:
        """It holds an `LTIModel`, which only the model around it can pickle."""
        return self._loaded._workspaces.load if self._loaded else None

    def interval(self, interval: IntervalLike, inputs: object = None) -> Interval:
        if interval is None and self.model.T is None and inputs is None:
            warn('No interval was given and the model has no final time, so the reduction is on [0, ∞). To limit the '
                 'time, give interval=(t1, t2) to the reductor, or T to the model.')
        return as_interval(self.model.T if interval is None else interval)

    def in_time(self, interval: Interval, weights: Weights | None = None, inputs: object = None,
                steady_state: bool = False) -> Excitation:
        """The excitation of a time-limited reductor: the load cases, or else an impulse."""
        signals = None if inputs is None else parse_loads(inputs, self._inputs, interval)
        if signals:
            self.idle_inputs = np.flatnonzero(~np.any([signal.is_used for signal in signals], axis=0)).tolist()
        if signals and (load := self._load):
            if self.mu is None and load.has_parameters:
                raise ValueError('A functional in the right side mixes the time with parameters, so the load cases '
                                 'would differ between them. Write it as a product of two, or leave inputs out.')
            signals = [from_input(signal.edges, under_load(load, _as_function(signal), self.mu or Mu()))
                       for signal in signals]
        return in_time(self.model, interval, weights, signals, steady_state)

    def on_band(self, band: Band, weights: Weights | None, inputs: object) -> Excitation:
        """The excitation of a band reductor: harmonic inputs with these amplitudes, or else white noise."""
        if self._load and inputs is not None:
            raise ValueError('The right side depends on the time, so the model has no steady response to an amplitude. '
                             'Leave inputs out, or use TLHNOIAReductor.')
        excitation = on_band(self.model, band, weights, inputs)
        if isinstance(excitation, Curve):
            self.idle_inputs = np.flatnonzero(~excitation.amplitudes.any(axis=1)).tolist()
        return excitation

    def handed_out(self, rom: LQOModel, report: Report | None = None, ranges: Ranges | None = None) -> LQOModel:
        """Return a reduced model as one of the kind that was given, with its report and its limits."""
        if load := self._load:
            rom = rom.with_(B=load.folded(rom.B, self.mu), D=load.folded(rom.D, self.mu))
        if self._is_linear:
            return rom.lti.with_(new_type=_LTIModelWithLoad) if load else rom.lti
        if report is not None:
            rom._certify(report, Validity(ranges or {}, self.idle_inputs, report.band))
        return rom


def _as_function(signal: Signal) -> InputFunction:
    return InputFunction.of_arrays(lambda times: signal.at(times)[:, 0], signal.inputs)


class _LTIModelWithLoad(LTIModel):
    """Its B follows the time, which an `LTIModel` would take for a parameter. The default input is 1."""

    @property
    def parameters_internal(self) -> dict[str, int]:
        return {'input': self.B.source.dim, 't': 1}

    @parameters_internal.setter
    def parameters_internal(self, value: object) -> None:
        pass

    def compute(self, data: dict[str, object] | None = None, *, input: object = None, **options: Any) -> object:
        return super().compute(data, input=np.ones(self.dim_input) if input is None else input, **options)
