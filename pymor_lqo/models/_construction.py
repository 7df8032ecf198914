"""From what users have to a checked `LTIModel`."""

from typing import Any, TypeAlias

import numpy as np
from pymor.algorithms.timestepping import DiscreteTimeStepper, TimeStepper
from pymor.models.basic import StationaryModel
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel
from pymor.models.transfer_function import TransferFunction
from pymor.operators.constructions import IdentityOperator, VectorOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix, MatrixLike, as_count, as_matrix, as_positive, check_shape, dense
from pymor_lqo.core._operators import LowRankOperator, is_numpy_space, operator_on, shape_of, standardized
from pymor_lqo.models._instationary import linear_part, with_linear_input
from pymor_lqo.responses.time._exponential_stepper import ExponentialTimeStepper
from pymor_lqo.systems._given import initial_state

Options: TypeAlias = dict[str, Any]  # These are keyword arguments of pyMOR's `LTIModel`.

DEFAULT_STEPS = 1000
_DISCRETE = ('Discrete-time models are not supported. Convert the model to continuous time. lti.to_continuous() '
             'does that, but its state is the mean of two samples times the root of the sampling time dt. So give it '
             'M / dt in place of M.')
_REMEDIES = {
    StationaryModel: 'It has no time. Make an InstationaryModel of its operators, with a mass and an initial state.',
    TransferFunction: "It has no state. Get an LTIModel from pyMOR's TFIRKAReductor or LoewnerReductor first.",
}


def is_absent(value: object) -> bool:
    """Whether the value is `None`, or an empty matrix as MATLAB writes it."""
    return value is None or 0 in getattr(value, 'shape', ()) or isinstance(value, list | tuple) and not value


def lti_from_matrices(A: Matrix, B: Matrix, C: Matrix, D: Matrix, E: Matrix, outputs: int,
                      options: Options) -> LTIModel:
    """A model with `outputs` zero rows in C if there is no C."""
    if type(A) is dict:  # One of SciPy's sparse formats derives from `dict`, and is not meant.
        lti = lti_from_matrices(A.get('sparse'), B, C, D, E, outputs, options)
        return lti.with_(A=lti.A + low_rank_term(A, 'A', lti.solution_space))
    A, B = as_matrix(A, 'A'), as_matrix(B, 'B', 'column')
    n = A.shape[0]
    if A.shape != (n, n) or n == 0:
        raise ValueError(f'A has shape {A.shape}, but must be square and not empty. Check the order of the arguments.')
    because = f'A has shape {A.shape}'
    check_shape('B', B.shape, (n, max(_count_vectors(B, n), 1)), because)
    C = np.zeros((outputs, n)) if is_absent(C) else as_matrix(C, 'C')
    check_shape('C', C.shape, (_count_vectors(C.T, n), n), because)
    E = None if is_absent(E) else as_matrix(E, 'E')
    if E is not None:
        check_shape('E', E.shape, (n, n), because)
    D = _feedthrough(D, (C.shape[0], B.shape[1]), f'C has shape {C.shape} and B has shape {B.shape}')
    operators = [None if X is None else NumpyMatrixOperator(X) for X in (A, B, C, D, E)]
    return LTIModel(*operators, **checked_options(options, NumpyVectorSpace(n)))


def low_rank_term(parts: dict[str, Matrix], name: str, space: VectorSpace) -> Operator:
    """Return the term left · rightᵀ, for a file that holds a matrix as a struct of its parts."""
    left, right = (dense(as_matrix(parts.get(side), f'{name}.{side}')) for side in ('left', 'right'))
    for side, factor in (('left', left), ('right', right)):
        check_shape(f'{name}.{side}', factor.shape, (space.dim, left.shape[1]), f'{name}.sparse has {space.dim} rows')
    return LowRankOperator(space.from_numpy(left), np.eye(left.shape[1]), space.from_numpy(right))


def _count_vectors(matrix: Matrix, n: int) -> int:
    """The columns; or the rows, if the matrix looks transposed, so that the message can say so."""
    rows, columns = matrix.shape
    return int(rows if columns == n != rows else columns)


def _feedthrough(given: MatrixLike, shape: tuple[int, int], because: str) -> Matrix | None:
    if is_absent(given):
        return None
    _, inputs = shape
    D = as_matrix(given, 'D', 'column' if inputs == 1 else 'row')
    if D.shape == (1, 1) and not dense(D).any():
        return None
    if D.shape == (1, 1) != shape:
        raise ValueError(f'D has shape (1, 1), but must have shape {shape}. One number could mean a multiple of the '
                         'identity or a full matrix; give the matrix.')
    check_shape('D', D.shape, shape, because)
    return D


def checked_options(options: Options, space: VectorSpace) -> Options:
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
    suits_pymor = x0 is None or isinstance(x0, Operator) or isinstance(x0, VectorArray) and x0 in space
    if not suits_pymor:
        x0 = dense(as_matrix(x0.to_numpy() if isinstance(x0, VectorArray) else x0, 'initial_data', 'column'))
        x0 = x0.T if len(x0) == 1 else x0
        check_shape('initial_data', x0.shape, (space.dim, 1), f'A has shape {(space.dim, space.dim)}')
        options['initial_data'] = space.from_numpy(x0)
    return options


def as_lti(model: Model) -> LTIModel:
    """A checked `LTIModel` with float64 matrices: the model itself where it is one already."""
    if not isinstance(model, LTIModel):
        if not hasattr(model, 'to_lti'):
            remedy = next((text for kind, text in _REMEDIES.items() if isinstance(model, kind)),
                          'For matrices, use LQOModel.from_matrices.')
            raise TypeError(f'Expected an LTIModel, or a model with to_lti(), but got {type(model).__name__}. {remedy}')
        model = linear_part(standardized(model))
    model = with_linear_input(model)
    if model.sampling_time:
        raise ValueError(_DISCRETE)
    if not model.dim_input or not model.order:
        raise ValueError('The model has no inputs or no states. Give it an input matrix B with at least one column.')
    return standardized(model)


def changed_lti(lti: LTIModel, changes: Options) -> LTIModel:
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


def _changed_operators(lti: LTIModel, changes: Options) -> dict[str, Operator | None]:
    """Return A, B, C, D and E after the changes, checked against each other."""
    A = _matrix_or_operator(changes.get('A', lti.A), 'A')
    B = _matrix_or_operator(changes.get('B', lti.B), 'B')
    C = changes.get('C', lti.C)
    D = changes.get('D', None if isinstance(lti.D, ZeroOperator) else lti.D)
    E = changes.get('E', None if isinstance(lti.E, IdentityOperator) else lti.E)
    C = None if C is None else _matrix_or_operator(C, 'C')
    E = None if E is None else _matrix_or_operator(E, 'E')

    n, _ = _shape(A)
    _, m = _shape(B)
    p, _ = (lti.dim_output, n) if C is None else _shape(C)
    because = f'the model has {n} states, {m} inputs and {p} outputs'
    if not isinstance(D, Operator):
        D = _feedthrough(D, (p, m), because)

    same_states = lti.solution_space if n == lti.order else NumpyVectorSpace(n)
    states = getattr(A, 'source', same_states)
    inputs = getattr(B, 'source', NumpyVectorSpace(m))
    outputs = getattr(C, 'range', NumpyVectorSpace(p))
    C = ZeroOperator(outputs, states) if C is None else C
    places = {'A': (A, states, states), 'B': (B, states, inputs), 'C': (C, outputs, states), 'D': (D, outputs, inputs),
              'E': (E, states, states)}
    return {name: None if X is None else _operator_between(range_, source, X, name, because)
            for name, (X, range_, source) in places.items()}


def _matrix_or_operator(value: MatrixLike, name: str) -> Matrix | Operator:
    return value if isinstance(value, Operator) else as_matrix(value, name, 'column' if name == 'B' else 'row')


def _shape(X: Matrix | Operator) -> tuple[int, int]:
    return shape_of(X) if isinstance(X, Operator) else X.shape


def _operator_between(range: VectorSpace, source: VectorSpace, X: Matrix | Operator, name: str,
                      because: str) -> Operator:
    check_shape(name, _shape(X), (range.dim, source.dim), because)
    if isinstance(X, Operator):
        if X.range == range and X.source == source:
            return X
    elif is_numpy_space(range) and is_numpy_space(source):
        return operator_on(range, X, source)
    raise TypeError(f'{name} must be an Operator from {source} to {range}, to fit the rest of the model.')


def with_outputs(lti: LTIModel, count: int) -> LTIModel:
    """The same state equation with `count` linear outputs that are zero."""
    C = ZeroOperator(NumpyVectorSpace(count), lti.solution_space)
    return lti.with_(new_type=LTIModel, C=C, D=None, presets=None)


def initial_operator(lti: LTIModel) -> Operator:
    return lti.initial_data or VectorOperator(lti.solution_space.zeros())
