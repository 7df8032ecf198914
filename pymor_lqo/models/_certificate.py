"""The report of a reduced model and its validity as JSON, in which they are saved and pickled."""

import json
from dataclasses import fields
from typing import Any

import numpy as np
from pymor.parameters.base import Mu

from pymor_lqo.core._intervals import Band, Interval
from pymor_lqo.core._validity import Validity
from pymor_lqo.models._report import Report


def certificate_text(report: Report, validity: Validity) -> str:
    def plain(value: Any) -> object:
        return {name: plain(entries) for name, entries in value.items()} if isinstance(value, Mu) else value.tolist()

    return json.dumps({'report': {field.name: getattr(report, field.name) for field in fields(report)},
                       'ranges': validity.ranges, 'idle_inputs': validity.idle_inputs}, default=plain)


def certificate_from(text: str, parameters: dict[str, int], inputs: int) -> tuple[Report, Validity]:
    """Read what holds for a model with these parameters and inputs. A later release may have added fields."""
    def restored(value: object) -> Any:
        if isinstance(value, dict):
            return Mu({name: np.array(entries, float) for name, entries in value.items()})
        return tuple(map(restored, value)) if isinstance(value, list) else value

    try:
        data, names = json.loads(text), {field.name for field in fields(Report)}
        given = {name: restored(value) for name, value in data['report'].items() if name in names}
        for name, kind in ('interval', Interval), ('band', Band):
            given[name] = given.get(name) and kind(*map(float, given[name]))
        report = Report(**given)
        ranges = {name: tuple(np.reshape(ends, (2, parameters[name])).astype(float).tolist())
                  for name, ends in data['ranges'].items() if name in parameters}
        idle = [range(inputs)[i] for i in data['idle_inputs']]
    except (ValueError, TypeError, LookupError, AttributeError, AssertionError, RecursionError):
        raise ValueError('The report of the model is damaged. Save the model again, or remove the variable '
                         'pymor_lqo_report from its file.') from None
    return report, Validity(ranges, idle, report.band)
