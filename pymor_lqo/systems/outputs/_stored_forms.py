"""The quadratic forms as the variable M of a MATLAB file. docs/files.md describes the layout."""

import numpy as np
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import MatrixLike, as_matrix, check_shape, dense, symmetric_part
from pymor_lqo.core._operators import LowRankOperator, low_rank_form, matrix_of, operator_on
from pymor_lqo.files._guards import Value
from pymor_lqo.systems.outputs._quadratic_forms import Forms
from pymor_lqo.systems.outputs._squares import Squares


def stored_forms(forms: Forms, mu: Mu) -> Value:
    """Return one cell for each output, or one struct for all if there is a field."""
    if not forms.has_field:
        cells = _cells([stored_form(op.assemble(mu)) for op in forms])
        return cells[0, 0] if len(forms) == 1 else cells
    fields = np.array([[points.start + 1, points.stop] for points in forms.squares.fields], float)
    stored = {'rows': forms.rows, 'weights': forms.squares.weights, 'fields': fields}
    for i, op in forms.operators.items():
        stored[f'output{i + 1}'] = symmetric_part(matrix_of(op.assemble(mu), 'M'))
    return stored


def _cells(values: list[Value]) -> np.ndarray:
    cells = np.empty((1, len(values)), dtype=object)
    for i, value in enumerate(values):
        cells[0, i] = value
    return cells


def stored_form(op: Operator) -> Value:
    if isinstance(op, ZeroOperator):
        return np.zeros((0, 0))
    if (form := low_rank_form(op)) is not None:
        return form._asdict()
    return symmetric_part(matrix_of(op, 'M'))


def loaded_forms(value: Value) -> MatrixLike:
    if isinstance(value, list):
        return [loaded_forms(cell) for cell in value]
    if isinstance(value, dict) and value.keys() >= {'rows', 'weights', 'fields'}:
        return _loaded_field(value)
    if isinstance(value, dict):
        if value.keys() != {'left', 'core', 'right'}:
            raise ValueError(f'M is a struct with the fields {sorted(value)}, but needs left, core and right.')
        left, core, right = (dense(as_matrix(value[field], f'M.{field}')) for field in ('left', 'core', 'right'))
        check_shape('M.core', core.shape, (left.shape[1],) * 2, f'M.left has shape {left.shape}')
        check_shape('M.right', right.shape, left.shape, f'M.left has shape {left.shape}')
        return LowRankOperator(NumpyVectorSpace.from_numpy(left), core, NumpyVectorSpace.from_numpy(right))
    if isinstance(value, np.ndarray) and value.ndim == 3:
        return list(np.moveaxis(value, 2, 0))
    return None if 0 in getattr(value, 'shape', ()) else value


def _loaded_field(struct: dict[str, Value]) -> Forms:
    rows, weights, fields = (as_matrix(struct[name], f'M.{name}') for name in ('rows', 'weights', 'fields'))
    count, space = weights.shape[0], NumpyVectorSpace(rows.shape[1])
    check_shape('M.weights', weights.shape, (count, rows.shape[0]), f'M.rows has shape {rows.shape}')
    ranges = [range(int(ends[0]) - 1, int(ends[-1])) for ends in dense(fields)]
    numbers = {f'output{i + 1}': i for i in np.flatnonzero(Squares(weights).counts == 0).tolist()}
    others = struct.keys() - {'rows', 'weights', 'fields'}
    if not others <= numbers.keys() or not all(0 <= points.start < points.stop <= count for points in ranges):
        raise ValueError(f'The struct M does not fit its {count} outputs. M.fields must have the first and the last '
                         'output of each field, and each further entry must be the matrix of an output without '
                         'weights, such as M.output1.')
    operators = {}
    for name in sorted(others, key=numbers.__getitem__):
        matrix = as_matrix(struct[name], f'M.{name}')
        check_shape(f'M.{name}', matrix.shape, (space.dim, space.dim), f'M.rows has shape {rows.shape}')
        operators[numbers[name]] = operator_on(space, symmetric_part(matrix))
    return Forms(space, operators, rows, Squares(weights, ranges))
