"""From what users have to a checked `LTIModel`."""

from typing import Any

import numpy as np
from pymor.algorithms.timestepping import DiscreteTimeStepper, TimeStepper
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, VectorOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import (
    Matrix,
    as_count,
    as_matrix,
    as_positive,
    check_shape,
    dense,
)
from pymor_lqo.core._operators import is_numpy_space, operator_on, shape_of, standardized
from pymor_lqo.models._instationary import linear_part, with_linear_input
from pymor_lqo.simulation._stepper import ExponentialTimeStepper
from pymor_lqo.systems._given import initial_state

DEFAULT_STEPS = 1000
_DISCRETE = ('Discrete-time models are not supported. Convert the model to continuous time, for example with '
             'lti.to_continuous().')


def is_absent(value: Any) -> bool:
    """`None`, or an empty matrix as MATLAB writes it."""
    return value is None or 0 in getattr(value, 'shape', ()) or isinstance(value, list | tuple) and not value


def lti_from_matrices(A: Any, B: Any, C: Any, D: Any, E: Any, outputs: int, options: dict[str, Any]) -> LTIModel:
    """A model with `outputs` zero rows in C if there is no C."""
    A, B = as_matrix(A, 'A'), as_matrix(B, 'B', 'column')
    n = A.shape[0]
    if A.shape != (n, n) or n == 0:
        raise ValueError(f'A has shape {A.shape}, but must be square and not empty. Check the order of the arguments.')
    because = f'A has shape {A.shape}'
    check_shape('B', B.shape, (n, max(B.shape[0] if B.shape[1] == n != B.shape[0] else B.shape[1], 1)), because)
    C = np.zeros((outputs, n)) if is_absent(C) else as_matrix(C, 'C')
    check_shape('C', C.shape, (C.shape[1] if C.shape[0] == n != C.shape[1] else C.shape[0], n), because)
    E = None if is_absent(E) else as_matrix(E, 'E')
    if E is not None:
        check_shape('E', E.shape, (n, n), because)
    operators = [None if X is None else NumpyMatrixOperator(X) for X in (A, B, C, _feedthrough(D, B, C), E)]
    return LTIModel(*operators, **checked_options(options, NumpyVectorSpace(n)))


def _feedthrough(D: Any, B: Matrix, C: Matrix) -> Matrix:
    if is_absent(D):
        return None
    shape = C.shape[0], B.shape[1]
    D = as_matrix(D, 'D', 'column' if shape[1] == 1 else 'row')
    if D.shape == (1, 1) and not dense(D).any():
        return None
    if D.shape == (1, 1) != shape:
        raise ValueError(f'D has shape (1, 1), but must have shape {shape}. One number could mean a multiple of the '
                         'identity or a full matrix; give the matrix.')
    check_shape('D', D.shape, shape, f'C has shape {C.shape} and B has shape {B.shape}')
    return D


def checked_options(options: dict[str, Any], space: VectorSpace) -> dict[str, Any]:
    """The keyword arguments of `LTIModel`, checked, and with a default time stepper."""
    options = dict(options)
    unknown = sorted(options.keys() - set(LTIModel._init_arguments))
    if unknown:
        raise TypeError(f"Unknown option {unknown[0]!r}. The options are {', '.join(LTIModel._init_arguments[5:])}.")
    stepper, x0 = options.get('time_stepper'), options.get('initial_data')
    if options.get('sampling_time') or isinstance(stepper, DiscreteTimeStepper):
        raise ValueError(_DISCRETE)
    if options.get('num_values') is not None:
        options['num_values'] = as_count(options['num_values'], 'num_values', 2)
    if options.get('T') is None:
        if stepper is not None or x0 is not None:
            raise ValueError('A time stepper or initial data needs a final time. Give T too.')
        return options
    options['T'] = as_positive(options['T'], 'The final time T')
    if stepper is None:
        options['time_stepper'] = ExponentialTimeStepper(DEFAULT_STEPS)
    elif not isinstance(stepper, TimeStepper):
        raise TypeError(f"time_stepper must be ExponentialTimeStepper(nt) or one of pyMOR's time steppers, but is "
                        f'{stepper!r}.')
    if x0 is not None and not isinstance(x0, Operator) and not (isinstance(x0, VectorArray) and x0 in space):
        x0 = dense(as_matrix(x0.to_numpy() if isinstance(x0, VectorArray) else x0, 'initial_data', 'column'))
        x0 = x0.T if len(x0) == 1 else x0
        check_shape('initial_data', x0.shape, (space.dim, 1), f'A has shape {(space.dim, space.dim)}')
        options['initial_data'] = space.from_numpy(x0)
    return options


def as_lti(model: Any) -> LTIModel:
    """A checked `LTIModel` with float64 matrices: the model itself where it is one already."""
    if not isinstance(model, LTIModel):
        if not hasattr(model, 'to_lti'):
            raise TypeError(f'Expected an LTIModel, or a model with to_lti(), but got {type(model).__name__}. For '
                            'matrices, use LQOModel.from_matrices.')
        model = linear_part(standardized(model))
    model = with_linear_input(model)
    if model.sampling_time:
        raise ValueError(_DISCRETE)
    if not model.dim_input or not model.order:
        raise ValueError('The model has no inputs or no states. Give it an input matrix B with at least one column.')
    return standardized(model)


def changed_lti(lti: LTIModel, changes: dict[str, Any]) -> LTIModel:
    """`LTIModel.with_`, with checks, with matrices for operators, and with a time stepper where T needs one."""
    if changes.get('T', lti.T) is not None:
        changes = {'T': lti.T, 'time_stepper': lti.time_stepper, **changes}
    elif 'T' in changes:
        changes = {'time_stepper': None, 'initial_data': None, **changes}
    if changes.keys() & set('ABCDE'):
        changes = {**changes, **_changed_operators(lti, changes)}
    space = changes.get('A', lti.A).source
    if space != lti.solution_space and _starts_at_zero(lti):
        changes = {'initial_data': None, **changes}
    return lti.with_(new_type=LTIModel, **checked_options({'presets': None, **changes}, space))


def _starts_at_zero(lti: LTIModel) -> bool:
    return lti.initial_data is None or not lti.initial_data.parametric and initial_state(lti, None) is None


def _changed_operators(lti: LTIModel, changes: dict[str, Any]) -> dict[str, Operator | None]:
    kept = {'A': lti.A, 'B': lti.B, 'C': lti.C, 'D': None if isinstance(lti.D, ZeroOperator) else lti.D,
            'E': None if isinstance(lti.E, IdentityOperator) else lti.E}
    given = {name: changes.get(name, op) for name, op in kept.items()}
    found = {name: value if isinstance(value, Operator) or name in 'CDE' and value is None
             else as_matrix(value, name, 'column' if name == 'B' else 'row') for name, value in given.items()}
    shapes = {name: shape_of(X) if isinstance(X, Operator) else X.shape for name, X in found.items() if X is not None}
    n, m, p = shapes['A'][0], shapes['B'][1], shapes.get('C', (lti.dim_output,))[0]
    if 'D' in changes and found['D'] is not None and not isinstance(found['D'], Operator):
        found['D'] = _feedthrough(given['D'], np.zeros((0, m)), np.zeros((p, 0)))
        del shapes['D']
    for name, shape in shapes.items():
        check_shape(name, shape, {'B': (n, m), 'C': (p, n), 'D': (p, m)}.get(name, (n, n)),
                    f'the model has {n} states, {m} inputs and {p} outputs')
    space = found['A'].source if isinstance(found['A'], Operator) else (
        lti.solution_space if n == lti.order else NumpyVectorSpace(n))
    inputs = found['B'].source if isinstance(found['B'], Operator) else NumpyVectorSpace(m)
    outputs = found['C'].range if isinstance(found['C'], Operator) else NumpyVectorSpace(p)
    if found['C'] is None:
        found['C'] = ZeroOperator(outputs, space)
    for name, X in found.items():
        spaces = {'B': (space, inputs), 'C': (outputs, space), 'D': (outputs, inputs)}.get(name, (space, space))
        if X is not None and not isinstance(X, Operator) and all(map(is_numpy_space, spaces)):
            found[name] = operator_on(spaces[0], X, spaces[1])
        elif X is not None and (getattr(X, 'range', None), getattr(X, 'source', None)) != spaces:
            raise TypeError(f'{name} must be an Operator from {spaces[1]} to {spaces[0]}, to fit the rest of the '
                            'model.')
    return found


def with_outputs(lti: LTIModel, count: int) -> LTIModel:
    """The same state equation with `count` linear outputs that are zero."""
    C = ZeroOperator(NumpyVectorSpace(count), lti.solution_space)
    return lti.with_(new_type=LTIModel, C=C, D=None, presets=None)


def initial_operator(lti: LTIModel) -> Operator:
    return lti.initial_data or VectorOperator(lti.solution_space.zeros())
