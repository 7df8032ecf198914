"""The one place where numbers and matrices from users are checked and brought into a standard form."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sps

Matrix: TypeAlias = Any  # a 2-D float64 `ndarray` or SciPy sparse array
EPS = float(np.finfo(float).eps)


def as_matrix(value: Any, name: str, vector: Literal['row', 'column'] = 'row', copy: bool = True) -> Matrix:
    """Copy anything matrix-like into a finite, real, 2-D float64 `ndarray` or `csc_array`.

    Without `copy`, a float64 matrix keeps its memory where it can, and may be changed.
    """
    if not copy and (type(value) is np.ndarray or sps.issparse(value)) and value.dtype == float and value.ndim == 2:
        if sps.issparse(value):
            value = sps.csc_array(value)
            value.sum_duplicates()
            value.eliminate_zeros()
        _check_finite(value.data if sps.issparse(value) else value, name)
        return value
    if not sps.issparse(value):
        value = as_array(value, name)
    if value.ndim > 2:
        raise ValueError(f'{name} has shape {value.shape}, but must be a matrix. Give a 2-D array.')
    if value.ndim < 2:
        value = value.reshape((1, -1) if vector == 'row' else (-1, 1))
    if not sps.issparse(value):
        return value
    entries = value.tocoo()  # cast before duplicates are summed, which could overflow a small integer type
    index = np.int32 if max(*entries.shape, entries.nnz) < 2**31 else np.int64
    matrix = sps.csc_array((_real_entries(entries.data, name), (entries.row.astype(index), entries.col.astype(index))),
                           shape=entries.shape)
    matrix.eliminate_zeros()
    return matrix


def as_array(value: Any, name: str) -> np.ndarray:
    """Copy numbers of any shape into a finite, real float64 array."""
    if np.ma.is_masked(value):
        raise ValueError(f'{name} has masked entries. Fill them first, for example with .filled(0).')
    return _real_entries(_numeric_array(value, name), name)


def _numeric_array(value: Any, name: str) -> np.ndarray:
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
        raise ValueError(f'{name} is complex, and only real models are supported. Write the model in real form, with '
                         'the real and imaginary parts as separate states.')
    return np.array(entries.real, dtype=np.float64)


def is_standard(matrix: Matrix) -> bool:
    """Whether `as_matrix` would have nothing to mend or to refuse."""
    if sps.issparse(matrix):
        return matrix.format in ('csc', 'csr', 'coo') and is_standard(matrix.data)
    return type(matrix) is np.ndarray and matrix.dtype == np.float64 and bool(np.isfinite(matrix).all())


def dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sps.issparse(matrix) else np.asarray(matrix)


def is_symmetric(matrix: Matrix, tol: float = 1e-14) -> bool:
    def largest(X: Matrix) -> float:
        return float(np.abs(X.data if sps.issparse(X) else X).max(initial=0))

    if getattr(matrix, 'format', '') == 'csc':  # on a symmetric pattern, the entries can be compared as they lie
        rows = matrix.tocsr()
        if np.array_equal(rows.indptr, matrix.indptr) and np.array_equal(rows.indices, matrix.indices):
            if np.array_equal(rows.data, matrix.data):
                return True
            if matrix.has_canonical_format:
                return bool(tol and largest(rows.data - matrix.data) <= tol * largest(matrix))
    return bool(largest(matrix - matrix.T) <= tol * largest(matrix))


def symmetric_part(matrix: Matrix) -> Matrix:
    """A sparse matrix that is symmetric already is not copied."""
    return matrix if sps.issparse(matrix) and is_symmetric(matrix, 0) else (matrix + matrix.T) / 2


def check_shape(name: str, shape: tuple[int, ...], expected: tuple[int, ...], because: str) -> None:
    if tuple(shape) != expected:
        remedy = 'Transpose it.' if tuple(shape)[::-1] == expected else 'Check that the matrices belong to one model.'
        raise ValueError(f'{name} has shape {tuple(shape)}, but {because}, so {name} must have shape {expected}. '
                         f'{remedy}')


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f'{name} must be an integer, but is {value!r}.')
    if not isinstance(value, Integral) and not float(value).is_integer() or value < least:
        raise ValueError(f'{name} must be an integer of at least {least}, but is {value!r}.')
    return int(float(value))


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f'{name} must be a real number, but is {value!r}.')
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be finite and {'not negative' if or_zero else 'positive'}, but is {value!r}.")
    return number


def check_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {', '.join(map(repr, choices))}.")
