"""The one place where numbers and matrices from users are checked and brought into a standard form."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias, TypeGuard

import numpy as np
import scipy.sparse as sps

Matrix: TypeAlias = Any  # It is a 2-D float64 `ndarray` or a sparse array, for which SciPy has no annotations.
MatrixLike: TypeAlias = object  # A user may give anything for a matrix, until `as_matrix` has checked it.

_LOSSES = ' For a stiffness with loss factors, use Structure.loss_damping instead.'


def as_matrix(value: MatrixLike, name: str, vector: Literal['row', 'column'] = 'row', copy: bool = True) -> Matrix:
    """Copy anything matrix-like into a finite, real, 2-D float64 `ndarray` or `csc_array`.

    Without `copy`, a float64 matrix keeps its memory where it can, and may be changed.
    """
    given: Matrix = value
    is_sparse = sps.issparse(given)
    is_float_matrix = (is_sparse or type(given) is np.ndarray) and given.dtype == float and given.ndim == 2
    if is_float_matrix and not copy:
        return _checked_in_place(given, name)
    if is_float_matrix and getattr(given, 'format', '') == 'csc' and given.indices.dtype == np.int32:
        return _checked_in_place(given.copy(), name)
    if not is_sparse:
        given = as_array(given, name)
    if given.ndim > 2:
        raise ValueError(f'{name} has shape {given.shape}, but must be a matrix. Give a 2-D array.')
    if given.ndim < 2:
        given = given.reshape((1, -1) if vector == 'row' else (-1, 1))
    if not is_sparse:
        return given
    entries = given.tocoo()  # The cast comes before duplicates are summed, which could overflow a small type.
    index = np.int32 if max(*entries.shape, entries.nnz) < 2**31 else np.int64
    places = entries.row.astype(index), entries.col.astype(index)
    matrix = sps.csc_array((_real_entries(entries.data, name), places), shape=entries.shape)
    matrix.eliminate_zeros()
    return matrix


def as_states(value: Matrix, name: str, vector: Literal['row', 'column'] = 'column') -> np.ndarray:
    """A dense matrix that may be complex, as the amplitudes of a harmonic response are."""
    if not np.iscomplexobj(value):
        return dense(as_matrix(value, name, vector))
    return dense(as_matrix(np.real(value), name, vector) + 1j * as_matrix(np.imag(value), name, vector))


def _checked_in_place(matrix: Matrix, name: str) -> Matrix:
    if sps.issparse(matrix):
        matrix = sps.csc_array(matrix)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    _check_finite(_stored_entries(matrix), name)
    return matrix


def _stored_entries(matrix: Matrix) -> np.ndarray:
    return matrix.data if sps.issparse(matrix) else matrix


def as_array(value: object, name: str) -> np.ndarray:
    """Copy numbers of any shape into a finite, real float64 array."""
    if np.ma.is_masked(value):
        raise ValueError(f'{name} has masked entries. Fill them first, for example with .filled(0).')
    return _real_entries(_numeric_array(value, name), name)


def _numeric_array(value: object, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f'The rows of {name} differ in length. Give a rectangular matrix.') from None
    if array.dtype == object and all(isinstance(entry, Real) for entry in array.flat):
        array = array.astype(float)
    if array.dtype.kind not in 'biufc':
        raise TypeError(f'{name} must be a matrix of numbers (an array, a sparse matrix or nested lists), but is '
                        f'{type(value).__name__} with entries of type {array.dtype}.')
    return array


def _check_finite(entries: np.ndarray, name: str) -> None:
    if not np.isfinite(entries).all():
        raise ValueError(f'{name} contains NaN or infinity ({np.count_nonzero(~np.isfinite(entries))} entries are not '
                         'finite). Check how it was computed or saved.')


def _real_entries(entries: np.ndarray, name: str) -> np.ndarray:
    _check_finite(entries, name)
    if np.iscomplexobj(entries) and entries.imag.any():
        raise ValueError(f'{name} is complex. Make the real and imaginary parts separate states and inputs, with each '
                         'matrix X as [[X.real, -X.imag], [X.imag, X.real]]. The input exp(iwt) then has the amplitude '
                         '[1, -1j].' + _LOSSES * (name in 'AE'))
    return np.array(entries.real, dtype=np.float64)


def is_standard(matrix: Matrix) -> bool:
    """Whether `as_matrix` would have nothing to mend or to refuse."""
    if sps.issparse(matrix):
        return matrix.format in ('csc', 'csr', 'coo') and is_standard(matrix.data)
    return type(matrix) is np.ndarray and matrix.dtype == np.float64 and bool(np.isfinite(matrix).all())


def dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sps.issparse(matrix) else np.asarray(matrix)


def real_product(matrix: Matrix, X: np.ndarray) -> np.ndarray:
    """A real matrix times X. For a complex X, NumPy would first copy the matrix into a complex one."""
    if not np.iscomplexobj(X):
        return matrix @ X
    return np.ascontiguousarray(matrix @ np.ascontiguousarray(X).view(float)).view(complex)


def is_symmetric(matrix: Matrix, tol: float = 0.0) -> bool:
    """Whether each entry is within `tol` times its own size of its mirror image, which no scaling can hide."""
    if getattr(matrix, 'format', '') == 'csc':  # On a symmetric pattern, the entries can be compared as they lie.
        rows = matrix.tocsr()
        is_same_pattern = np.array_equal(rows.indptr, matrix.indptr) and np.array_equal(rows.indices, matrix.indices)
        if is_same_pattern:
            mirrored, given = rows.data[differ := rows.data != matrix.data], matrix.data[differ]
            return bool((np.abs(mirrored - given) <= tol * np.abs(given)).all())
    return not np.any(_stored_entries(abs(matrix - matrix.T) - tol * abs(matrix)) > 0)


def is_diagonal(matrix: Matrix) -> bool:
    return bool(np.count_nonzero(_stored_entries(matrix)) == np.count_nonzero(matrix.diagonal()))


def symmetric_part(matrix: Matrix) -> Matrix:
    """A sparse matrix that is symmetric already is not copied."""
    return matrix if sps.issparse(matrix) and is_symmetric(matrix) else (matrix + matrix.T) / 2


def check_shape(name: str, shape: tuple[int, ...], expected: tuple[int, ...], because: str) -> None:
    if tuple(shape) != expected:
        remedy = 'Transpose it.' if tuple(shape)[::-1] == expected else 'Check that the matrices belong to one model.'
        raise ValueError(f'{name} has shape {tuple(shape)}, but {because}, so {name} must have shape {expected}. '
                         f'{remedy}')


def is_real(value: object) -> TypeGuard[Real]:
    return isinstance(value, Real) and not isinstance(value, bool)


def as_count(value: object, name: str, least: int = 1) -> int:
    if not is_real(value):
        raise TypeError(f'{name} must be an integer, but is {value!r}.')
    is_whole = isinstance(value, Integral) or float(value).is_integer()
    if not is_whole or value < least:
        raise ValueError(f'{name} must be an integer of at least {least}, but is {value!r}.')
    return int(float(value))


def as_positive(value: object, name: str, *, or_zero: bool = False) -> float:
    if not is_real(value):
        raise TypeError(f'{name} must be a real number, but is {value!r}.')
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be finite and {'not negative' if or_zero else 'positive'}, but is {value!r}.")
    return number


def check_choice(value: object, name: str, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {', '.join(map(repr, choices))}.")
