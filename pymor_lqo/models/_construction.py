"""From what users have to a checked `LTIModel` and one operator for each quadratic output."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.algorithms.timestepping import DiscreteTimeStepper, ImplicitMidpointTimeStepper, TimeStepper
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
    is_symmetric,
    symmetric_part,
)
from pymor_lqo.core._operators import has_matrix, is_numpy_space, matrix_of, operator_on, shape_of, standardized
from pymor_lqo.linalg.full._lu import check_regular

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
        options['time_stepper'] = ImplicitMidpointTimeStepper(DEFAULT_STEPS)
    elif not isinstance(stepper, TimeStepper):
        raise TypeError(f"time_stepper must be one of pyMOR's time steppers, such as ImplicitEulerTimeStepper(100), "
                        f'but is {stepper!r}.')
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
        model = _converted(standardized(model))
    if model.sampling_time:
        raise ValueError(_DISCRETE)
    if not model.dim_input or not model.order:
        raise ValueError('The model has no inputs or no states. Give it an input matrix B with at least one column.')
    model = standardized(model)
    check_regular(model.E)
    return model


def _converted(model: Any) -> LTIModel:
    lti, x0 = model.to_lti(), getattr(model, 'initial_data', None)
    if x0 is None or lti.T is None:
        return lti
    return lti.with_(initial_data=x0)  # which `InstationaryModel.to_lti` drops


def with_outputs(lti: LTIModel, count: int) -> LTIModel:
    """The same state equation with `count` linear outputs that are zero."""
    C = ZeroOperator(NumpyVectorSpace(count), lti.solution_space)
    return lti.with_(new_type=LTIModel, C=C, D=None, presets=None)


def split_outputs(M: Any) -> list[Any]:
    """One entry for each output, from one matrix, a sequence of matrices or a 3-D array."""
    if isinstance(M, np.ndarray) and M.dtype == object and M.size and _depth(M.flat[0]) != 0:
        M = list(M.flat)
    if isinstance(M, np.ndarray) and M.ndim == 3:
        return list(M if M.shape[1] == M.shape[2] else np.moveaxis(M, 2, 0))
    return list(M) if isinstance(M, list | tuple) and _depth(M) in (3, 5) else [M]


def _depth(value: Any) -> int:
    """The number of axes: 2 for a matrix, 4 for nested lists of blocks, and 1 more for a sequence of these."""
    if value is None or isinstance(value, Operator) or sps.issparse(value):
        return 2
    if isinstance(value, list | tuple):
        return 1 + _depth(next((item for item in value if item is not None), None))
    return np.ndim(value)


def quadratic_operators(M: Sequence[Any], lti: LTIModel) -> tuple[Operator, ...]:
    if len(M) != lti.dim_output:
        raise ValueError(f'The model has {lti.dim_output} outputs, but M has {len(M)} '
                         f"{'matrix' if len(M) == 1 else 'matrices'}. Give a list with one M for each output, and None "
                         'for an output that is purely linear.')
    return tuple(_quadratic_operator(item, 'M' if len(M) == 1 else f'M[{i}]', lti.solution_space)
                 for i, item in enumerate(M))


def _quadratic_operator(M: Any, name: str, space: VectorSpace) -> Operator:
    shape = space.dim, space.dim
    if is_absent(M):
        return ZeroOperator(space, space)
    if isinstance(M, Operator):
        if not M.linear:
            raise ValueError(f'{name} is not a linear operator. Give the operator of the form xᵀ M x, not the form.')
        check_shape(name, shape_of(M), shape, f'A has shape {shape}')
        M = standardized(M, name)
        fits = M.source == M.range == space
        if M.parametric or isinstance(M, IdentityOperator | ZeroOperator) and fits or not has_matrix(M):
            if not fits:
                raise ValueError(f'{name} acts on {M.source}, but the states lie in {space}. Give an operator on '
                                 'lti.solution_space.')
            return M
        matrix = matrix_of(M, name)
        if fits and is_symmetric(matrix, 0):
            return M
    else:
        matrix = as_matrix(_joined(M, name) if isinstance(M, list | tuple) and _depth(M) == 4 else M, name)
        check_shape(name, matrix.shape, shape, f'A has shape {shape}')
    if not is_numpy_space(space):
        raise TypeError(f'{name} is a matrix, but the states lie in {space}. Give an Operator on lti.solution_space.')
    return operator_on(space, matrix if is_symmetric(matrix, 0) else symmetric_part(matrix))


def _joined(blocks: Sequence[Sequence[Any]], name: str) -> Matrix:
    try:
        return sps.bmat([[None if block is None else sps.coo_array(matrix_of(block, name) if isinstance(block, Operator)
                                                                   else as_matrix(block, name)) for block in row]
                         for row in blocks])
    except ValueError as error:
        raise ValueError(f'The blocks of {name} do not form a matrix: {error}') from None


def initial_state(lti: LTIModel, mu: Any) -> VectorArray | None:
    """The initial state, or `None` if it is zero."""
    if lti.initial_data is None:
        return None
    x0 = lti.initial_data.as_range_array(mu)
    return x0 if x0.norm().any() else None


def initial_operator(lti: LTIModel) -> Operator:
    return lti.initial_data or VectorOperator(lti.solution_space.zeros())
