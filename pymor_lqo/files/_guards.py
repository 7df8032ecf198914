"""Refusing damaged files, and files that claim more than can be held, before the memory is taken."""

import inspect
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import scipy.io as spio

from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._limits import FILE_DIMENSION, FILE_EMPTY_COLUMNS, FILE_ENTRIES

# For SciPy's readers, whose newer versions warn unless they are told which sparse type to return.
SPARSE_ARRAYS = {'spmatrix': False} if 'spmatrix' in inspect.signature(spio.mmread).parameters else {}


class FileError(ValueError):
    """A file cannot be read, and the message says why."""


class Unreadable(NamedTuple):
    """Stands for a value that is no matrix, cell, struct or text."""

    kind: str


# What a file holds under one name. A cell array is a list of values, and a struct a dict of them.
Value: TypeAlias = Matrix | str | list['Value'] | dict[str, 'Value'] | Unreadable


def shape_of(value: Value) -> tuple[int, ...]:
    return (1, len(value)) if isinstance(value, list | str) else getattr(value, 'shape', (1, 1))


def check_claim(path: object, shape: Sequence[int], entries: int | None = None, room: float = math.inf,
                sparse: bool = False) -> None:
    """Check the header of a matrix, in a file that can hold at most `room` entries.

    Each column of a `sparse` one takes memory even if it is empty, so a few bytes of text must not claim too many.
    """
    places = math.prod(map(int, shape))
    entries = places if entries is None else entries
    if entries > FILE_ENTRIES or max(shape, default=0) > FILE_DIMENSION:
        is_too_dense = not sparse and entries >= places and max(shape, default=0) <= FILE_DIMENSION
        remedy = 'save it as a sparse matrix' if is_too_dense else 'read it with SciPy, and use from_matrices'
        raise FileError(f'{path} claims a matrix of shape {tuple(shape)} with {entries:,} entries, above the limit of '
                        f'{FILE_ENTRIES:,} entries and {FILE_DIMENSION:,} rows or columns. If its header is right, '
                        f'{remedy}.')
    if sparse and shape[-1] > FILE_EMPTY_COLUMNS + min(entries, room):
        raise FileError(f'{path} claims {shape[-1]:,} columns for its few entries, above the limit of '
                        f'{FILE_EMPTY_COLUMNS:,} empty ones. If that is right, save it as .npz or .mat.')
    if entries > room:
        raise FileError(f'{path} is truncated: its header claims {entries:,} entries, more than the file can hold. '
                        'Copy or save it again.')


def checked_sparse(matrix: Matrix) -> Matrix:
    """An index out of range would crash SciPy's compiled code."""
    if hasattr(matrix, 'check_format'):
        matrix.check_format(full_check=True)
    return matrix


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises into an error that names the file."""
    try:
        yield
    except (FileError, FileNotFoundError, PermissionError, IsADirectoryError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise FileError(f'{path} is truncated, damaged or not {kind} ({type(error).__name__}: {error!s:.100}). '
                        'Copy or save it again.') from error
