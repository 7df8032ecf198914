"""What a simulation returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.responses.time._signals import Signal
from pymor_lqo.systems._small_system import with_following


@dataclass
class TimeHistory:
    """Outputs, indexed by time, run and output. The `states` are those of the first run."""

    outputs: np.ndarray
    states: VectorArray | None = None
    uncertainty: float = 0.0  # It estimates the largest error of an output.
    signal: Signal | None = None  # It is the response to this signal, if the method has made one.


def model_states(states: VectorArray, following: Sequence[VectorArray], signal: Signal) -> VectorArray:
    """Add the parts of the states that follow the input of the first run at once."""
    return with_following(states, following, signal.derivatives(len(following) - 1)) if following else states
