"""What a simulation returns, and the outputs of a prepared system from its states."""

from dataclasses import dataclass, replace

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._operators import values_of
from pymor_lqo.simulation._recurrence import applied
from pymor_lqo.simulation._signals import Signal
from pymor_lqo.systems._outputs import Feedthrough
from pymor_lqo.systems._small_system import DirectTerms, SmallSystem
from pymor_lqo.systems._system import System


@dataclass
class Trace:
    """Outputs, indexed by time, run and output, without D u. The `states` are those of the first run."""

    outputs: np.ndarray
    states: VectorArray | None = None
    doubt: float = 0.0  # an estimate of the largest error of an output
    signal: Signal | None = None  # that it is the response to, if the method has made one


def joined(states: list[VectorArray]) -> VectorArray:
    """pyMOR would copy all vectors at each `append` that it has no room for."""
    whole = states[0].empty(reserve=len(states))
    for x in states:
        whole.append(x, remove_from_other=True)
    return whole


def small_outputs(small: SmallSystem, X: np.ndarray) -> np.ndarray:
    Y = applied(X, small.C)
    for i, M in small.M.items():
        Y[..., i] += np.einsum('...j,...j->...', applied(X, M), X)
    return Y


def full_outputs(system: System, x: VectorArray) -> np.ndarray:
    y = np.array(values_of(system.C, x)[:, 0])
    for i, M in system.M.items():
        y[i] += M.apply2(x, x).item()
    return y


def with_direct_terms(Y: np.ndarray, feedthrough: DirectTerms | None, inputs: np.ndarray) -> np.ndarray:
    """Add what the outputs take from the `inputs` at once, and fold the further outputs into the model's own."""
    if feedthrough is None:
        return Y
    p, m = feedthrough.linear.shape
    total = Y[..., :p] + applied(inputs, feedthrough.linear)
    for i, square in feedthrough.square.items():
        factors = Y[..., p + i * m:p + (i + 1) * m]
        total[..., i] += np.einsum('...j,...j->...', applied(inputs, square) + (factors if factors.size else 0), inputs)
    return total


def with_direct_states(trace: Trace, feedthrough: Feedthrough | None, signal: Signal) -> Trace:
    if feedthrough is None or trace.states is None:
        return trace
    return replace(trace, states=trace.states + feedthrough.states_for(signal.derivatives(len(feedthrough.rates))))
