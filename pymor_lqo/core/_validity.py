"""Where a reduced model holds, and the warnings when it is used elsewhere."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._runtime import warn

Ranges = dict[str, tuple[list[float], list[float]]]  # The least and the largest entries of each parameter.

_POWER_OUTSIDE = 0.01  # The manual promises a warning if a larger share of a spectrum lies outside the band.


@dataclass(eq=False)
class Validity:
    """What the model was reduced for. Each kind of warning comes once."""

    ranges: Ranges = field(default_factory=dict)
    idle_inputs: list[int] = field(default_factory=list)  # No load case had these.
    band: tuple[float, float] | None = None
    _warned: set[str] = field(default_factory=set)

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn(message)

    def check_parameters(self, values: Mapping[str, np.ndarray]) -> None:
        """The last axis of each parameter counts its entries."""
        for name in self.ranges.keys() & values.keys():
            (low, high), found = np.array(self.ranges[name]), np.atleast_2d(values[name])
            is_outside = (found < low - LEFT_OVER * np.abs(low)) | (found > high + LEFT_OVER * np.abs(high))
            for row, i in np.argwhere(is_outside)[:1]:
                entry = name if len(low) == 1 else f'{name}[{i}]'
                self._warn_once('parameters', f'The parameter {entry} is {found[row, i]:g}, but the model was reduced '
                                f'for {low[i]:g} to {high[i]:g}, so its error is unknown. Reduce for a wider range.')

    def check_inputs(self, values: np.ndarray) -> None:
        """The last axis counts the inputs."""
        for i in self.idle_inputs:
            if np.any(values[..., i]):
                self._warn_once('inputs', f'Input {i}, counted from 0, was zero in every load case that the model was '
                                'reduced for, so the response to it may be far off. Add a case that has it to inputs=.')

    def check_power(self, share_outside: float) -> None:
        if share_outside > _POWER_OUTSIDE:
            self._warn_once('band', f'{share_outside:.0%} of the power of an input lies outside the band that '
                            'the model was reduced on, so the result may be far off. Reduce on a wider band.')
