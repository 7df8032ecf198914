"""Parameter values, inputs and time stepping."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymor.analyticalproblems.functions import Function
from pymor.core.exceptions import InversionError
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, LinearInputOperator, VectorArrayOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu, Parameters
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import as_matrix
from pymor_lqo.core._operators import columns_of, has_matrix, values_of
from pymor_lqo.linalg.full._lu import LUSolver


def parse_mu(model: Model, mu: Any, *, time_dependent: bool = False) -> Mu:
    parameters = model.parameters
    example = ', '.join(f'{name!r}: …' for name in parameters)
    remedy = f'Give mu={{{example}}}' if parameters else 'Leave mu out'
    if mu is None and parameters:
        raise ValueError(f'The model depends on the parameters {parameters}, but no mu was given. {remedy}.')
    if not isinstance(mu, Mu):
        try:
            mu = parameters.parse(mu)
        except (ValueError, AttributeError) as error:
            raise ValueError(f'mu does not fit the model: {error}. {remedy}.') from None
    varying = mu.time_dependent_values
    for name, size in parameters.items():
        if name in varying and not time_dependent:
            raise ValueError(f'The parameter {name!r} depends on time, so the model is not time-invariant. {remedy}.')
        if name not in varying and (name not in mu or as_matrix(mu[name], f'The parameter {name!r}').size != size):
            raise ValueError(f'mu lacks {size} values for the parameter {name!r}. {remedy}.')
    return mu


class _CallableInput(Function):
    dim_domain = 1

    def __init__(self, function: Callable[[float], Any], size: int) -> None:
        self.function, self.size, self.shape_range = function, size, (size,)

    def evaluate(self, x: Any, mu: Any = None) -> np.ndarray:
        t = float(np.ravel(x)[0])
        u = as_matrix(self.function(t), f'The input at t = {t:g}').ravel()
        if len(u) != self.size:
            raise ValueError(f'The input function returned {len(u)} values, but the model has {self.size} inputs. '
                             'Return one value for each.')
        return u


def parse_input(value: Any, size: int) -> Any:
    """An input as pyMOR takes it, also from a callable of t or a list with such."""
    def is_plain(item: Any) -> bool:
        return callable(item) and not isinstance(item, Function)

    if value is None:
        raise ValueError("A simulation needs an input. Give input=, for example 1.0, 'sin(t[0])' or "
                         f'lambda t: np.sin(t), with one entry for each of the {size} inputs.')
    if is_plain(value):
        return _CallableInput(value, size)
    if isinstance(value, Function) and value.shape_range == () and size == 1:
        return _CallableInput(lambda t: value(np.array([t])), 1)
    if isinstance(value, list | tuple) and any(map(is_plain, value)):
        return _CallableInput(lambda t: [item(t) if is_plain(item) else item for item in value], size)
    try:
        parsed = Parameters(input=size).parse(value)
    except (ValueError, AttributeError, SyntaxError) as error:
        raise ValueError(f'The input does not fit the {size} inputs of the model: {error}') from None
    return parsed.time_dependent_values.get('input') or as_matrix(parsed['input'], 'The input').ravel()


def check_final_time(lti: LTIModel) -> None:
    if lti.T is None:
        raise ValueError('A simulation needs a final time, and the model has no T. Use model.with_(T=…), or give T '
                         'when you make the model.')


def simulate(lti: LTIModel, M: Sequence[Operator], mu: Mu, keep_states: bool,
             x0: VectorArray | None = None) -> tuple[VectorArray, np.ndarray]:
    """The states, if they are to be kept, and the outputs. `mu` holds the input.

    `LTIModel` can give its states only all at once, and fails above 100 inputs.
    """
    x0 = lti.initial_data.as_range_array(mu.at_time(0) if 't' not in mu else mu) if x0 is None else x0
    operators = [lti.A, lti.B, lti.C, lti.D, lti.E, *M]
    if not mu.time_dependent_values.keys() - {'input'}:
        operators = [op.assemble(mu) for op in operators]
        mu = Mu(input=mu.time_dependent_values.get('input') or mu['input'])
    A, B, C, D, E, *M = operators
    stepper = lti.time_stepper
    if getattr(stepper, 'solver', True) is None and has_matrix(A) and has_matrix(E):
        stepper = stepper.with_(solver=LUSolver())
    forcing = LinearInputOperator(B if B.parametric else VectorArrayOperator(columns_of(B)))
    steps = stepper.iterate(0, lti.T, x0, (-A).with_(solver=A.solver), rhs=forcing, mu=mu,
                            mass=None if isinstance(E, IdentityOperator) else E, num_values=lti.num_values)
    states, outputs = [], []
    try:
        with np.errstate(over='raise', invalid='raise'):
            for x, t in steps:
                now = mu.at_time(t)
                y = (values_of(C, x, now) + values_of(D, D.source.from_numpy(now['input']), now)).ravel()
                outputs.append(y + [0 if isinstance(op, ZeroOperator) else op.apply2(x, x, now).item() for op in M])
                if keep_states:
                    states.append(x.copy())
    except (FloatingPointError, InversionError) as error:
        raise ValueError(f'The simulation failed after {len(outputs)} values ({error}). The model grows too fast for '
                         'this T, or the time step is too long for this time stepper.') from error
    solution = lti.solution_space.empty(reserve=len(states))
    for x in states:
        solution.append(x, remove_from_other=True)
    return solution, np.array(outputs).T
