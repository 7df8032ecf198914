"""The default time stepper."""

from collections.abc import Iterator
from typing import Any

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
from pymor_lqo.simulation._inputs import InputFunction
from pymor_lqo.simulation._signals import from_input
from pymor_lqo.simulation._simulator import Simulator
from pymor_lqo.simulation._stepping import Stepping
from pymor_lqo.simulation._varying import operator_rate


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
                rhs: Any = None, mass: Operator | None = None, mu: Mu | None = None,
                num_values: int | None = None) -> Iterator[tuple[VectorArray, float]]:
        if not operator.linear or not end_time > initial_time or isinstance(rhs, VectorArray) and len(rhs) != 1:
            raise ValueError('ExponentialTimeStepper steps forward in time, with a linear operator and one right side. '
                             "Use one of pyMOR's time steppers for other problems.")
        times, space = np.linspace(initial_time, end_time, num_values or self.nt + 1), operator.source
        mu, mass = Mu() if mu is None else mu, mass or IdentityOperator(space)
        rhs = VectorArrayOperator(space.zeros() if rhs is None else rhs) if not isinstance(rhs, Operator) else rhs
        B, u = rhs, np.ones(1)
        if isinstance(rhs, LinearInputOperator):
            B, function = rhs.B, mu.time_dependent_values.get('input')
            u = np.array(mu['input'], float) if function is None else InputFunction(
                function if not initial_time else lambda t: function(np.array([t + initial_time])), B.source.dim)
        if any(op.parameters.keys() & {'t', *mu.time_dependent_values} for op in (operator, mass, B)):
            rate = operator_rate(-operator, mass, lambda now, _: rhs.as_range_array(now), mu)
            states: Any = Stepping(lambda t, *rest: rate(t + initial_time, *rest), initial_data,
                              from_input(times - initial_time, u))
        else:
            A, B, E = (op.assemble(mu.at_time(initial_time)) for op in (-operator, B, mass))
            lti = LTIModel(A, B, ZeroOperator(NumpyVectorSpace(1), space), E=E, T=end_time - initial_time,
                           initial_data=initial_data, time_stepper=self)
            states = Simulator(standardized(lti), []).exact(times - initial_time, Mu(), [(u, None)], True)[0].states
        return zip(states, times.tolist(), strict=True)
