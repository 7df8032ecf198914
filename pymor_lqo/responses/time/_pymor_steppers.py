"""pyMOR's own time steppers: on operators, and with the same numbers but much faster on a small system."""

from collections.abc import Iterator

import numpy as np
from pymor.algorithms.timestepping import (
    ExplicitEulerTimeStepper,
    ImplicitEulerTimeStepper,
    ImplicitMidpointTimeStepper,
)
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, InverseOperator, LinearInputOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._operators import has_matrix
from pymor_lqo.linalg.full._lu import LUSolver
from pymor_lqo.responses.time._inputs import Input
from pymor_lqo.responses.time._recurrence import linear_recurrence

# Each is (I − θhA) x₊ = (I + (1 − θ)hA) x + h B u, with this θ, and with u taken this far into the step.
KNOWN_STEPPERS = {ExplicitEulerTimeStepper: (0.0, 1.0), ImplicitMidpointTimeStepper: (0.5, 0.5),
                  ImplicitEulerTimeStepper: (1.0, 1.0)}


def inputs_at(u: Input, times: np.ndarray) -> np.ndarray:
    return np.tile(u, (len(times), 1)) if isinstance(u, np.ndarray) else u.at(times)


def small_steps(lti: LTIModel, A: np.ndarray, B: np.ndarray, x0: np.ndarray,
                u: Input) -> tuple[np.ndarray, np.ndarray]:
    """The times at which the stepper of `lti` gives values, and the states there, indexed by time, run and state."""
    theta, offset = KNOWN_STEPPERS[type(lti.time_stepper)]
    nt, eye = lti.time_stepper.nt, np.eye(len(A))
    h = lti.T / nt
    times = np.r_[0, np.cumsum(np.full(nt, h))]
    implicit, explicit = eye - theta * h * A, eye + (1 - theta) * h * A
    step, gains = np.hsplit(np.linalg.solve(implicit, np.hstack([explicit, h * B])), [len(A)])
    forces = inputs_at(u, times[:-1] + offset * h) @ gains.T
    X, powers = np.vstack([x0, forces])[:, None], [step]

    def power(level: int) -> np.ndarray:
        while len(powers) <= level:
            powers.append(powers[-1] @ powers[-1])
        return powers[level]

    linear_recurrence(X, power)
    count = lti.num_values or nt + 1
    spacing = lti.T / (count - 1)
    chosen = np.r_[0, 1 + np.searchsorted(times[1:] + min(h, spacing) * 0.5, np.arange(1, count) * spacing)]
    return times[chosen], X[chosen]


def operator_steps(lti: LTIModel, A: Operator, E: Operator, B: Operator, x0: VectorArray, mu: Mu,
                   solver: Solver | None) -> Iterator[tuple[VectorArray, float]]:
    """Run the stepper of `lti` on other operators. `mu` holds the input, and `solver` serves unless it has its own."""
    stepper, mass = lti.time_stepper, None if isinstance(E, IdentityOperator) else E
    if getattr(stepper, 'solver', True) is None:
        stepper = stepper.with_(solver=solver)
    if mass is not None and isinstance(stepper, ExplicitEulerTimeStepper):  # That stepper takes no E.
        inverse = InverseOperator(E.with_(solver=LUSolver()) if has_matrix(E) else E)
        A, B, mass = inverse @ A, inverse @ B, None
    if mass is not None and mass.parametric:
        raise ValueError(f'E depends on time, and {type(stepper).__name__} needs a constant one. Use '
                         'ExponentialTimeStepper or simulate.')
    yield from stepper.iterate(0, lti.T, x0, (-A).with_(solver=A.solver), rhs=LinearInputOperator(B), mu=mu, mass=mass,
                               num_values=lti.num_values)
