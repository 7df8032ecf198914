"""The default time stepper."""

from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np
from pymor.algorithms.timestepping import TimeStepper
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, LinearInputOperator, VectorArrayOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import as_count
from pymor_lqo.core._operators import standardized
from pymor_lqo.responses.time._inputs import Input, InputFunction
from pymor_lqo.responses.time._sdirk import Stepping
from pymor_lqo.responses.time._signals import from_input
from pymor_lqo.responses.time._simulator import Case, Simulator
from pymor_lqo.responses.time._time_varying import operator_rate
from pymor_lqo.systems._workspace import Workspaces
from pymor_lqo.systems.outputs._quadratic_forms import Forms


class ExponentialTimeStepper(TimeStepper):
    """A time stepper for linear models whose accuracy does not depend on its steps.

    It solves M x' + A x = F by the matrix exponential: of the model itself if that is small, and else of projections
    that grow until they agree. The input is sampled as finely as it needs. Where the operators depend on time, an
    L-stable method of order 4 with error control takes over.

    Parameters
    ----------
    nt
        The number of equal steps, which only set where values are given.
    """

    def __init__(self, nt: int) -> None:
        self.nt = as_count(nt, 'nt')

    def estimate_time_step_count(self, initial_time: float, end_time: float) -> int:
        return self.nt

    def iterate(self, initial_time: float, end_time: float, initial_data: VectorArray, operator: Operator,
                rhs: Operator | VectorArray | None = None, mass: Operator | None = None, mu: Mu | None = None,
                num_values: int | None = None) -> Iterator[tuple[VectorArray, float]]:
        has_several_sides = isinstance(rhs, VectorArray) and len(rhs) != 1
        if not operator.linear or not end_time > initial_time or has_several_sides:
            raise ValueError('ExponentialTimeStepper steps forward in time, with a linear operator and one right side. '
                             "Use one of pyMOR's time steppers for other problems.")
        times, space = np.linspace(initial_time, end_time, num_values or self.nt + 1), operator.source
        mu = Mu() if mu is None else mu
        E = mass or IdentityOperator(space)
        force = rhs if isinstance(rhs, Operator) else VectorArrayOperator(space.zeros() if rhs is None else rhs)
        B, u = _as_input(force, mu, initial_time)
        states: Iterable[VectorArray]
        if any(op.parameters.keys() & {'t', *mu.time_dependent_values} for op in (operator, E, B)):
            rate = operator_rate(-operator, E, lambda now, _: force.as_range_array(now), mu)
            signal = from_input(times - initial_time, u)
            states = Stepping(lambda t, *rest: rate(t + initial_time, *rest), initial_data, signal)
        else:
            A, B, E = (op.assemble(mu.at_time(initial_time)) for op in (-operator, B, E))
            lti = LTIModel(A, B, ZeroOperator(NumpyVectorSpace(1), space), E=E, T=end_time - initial_time,
                           initial_data=initial_data, time_stepper=self)
            simulator = Simulator(Workspaces(standardized(lti), Forms.none(1, space)))
            (trace,) = simulator.exact(times - initial_time, Mu(), [Case(u)], keep_states=True)
            states = cast(VectorArray, trace.states)
        return zip(states, times.tolist(), strict=True)


def _as_input(force: Operator, mu: Mu, start: float) -> tuple[Operator, Input]:
    """B and u with `force` = B u, where the time of u counts from `start`."""
    if not isinstance(force, LinearInputOperator):
        return force, np.ones(1)
    B, function = force.B, mu.time_dependent_values.get('input')
    if function is None:
        return B, np.array(mu['input'], float)
    if not start:
        return B, InputFunction(function, B.source.dim)
    return B, InputFunction(lambda t: function(np.array([t + start])), B.source.dim)
