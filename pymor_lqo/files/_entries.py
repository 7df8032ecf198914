"""What the formats that list entries share: reading many numbers, and making a sparse matrix of them."""

import re
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._checks import Matrix
from pymor_lqo.files._guards import FileError, check_claim

NUMBER = r'[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)'


def shortened(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + '…')


def plain_exponents(text: str) -> str:
    """Fortran writes 1D-3, and 1.0-100 where the exponent has three digits."""
    return re.sub(r'(?<=[\d.])(?:[dD](?=[+-]?\d)|(?=[+-]\d{3}\b))', 'e', text)


def plain_numbers(text: str) -> str:
    """The numbers of an export between white space, without its comments and keywords."""
    return plain_exponents(re.sub(r'[*#%].*', '', text).replace(',', ' '))


def numbers(text: str, path: object) -> np.ndarray:
    """Parse all numbers that lie between white space in a text in lower case."""
    try:
        if '_' not in text and text.isascii():  # Python would read 1_0, and the digits of other scripts.
            pieces = re.findall(r'(?s).{1,1000000}\S*', text)  # Only few numbers are then Python objects at a time.
            arrays = [np.array(list(map(float, piece.split()))) for piece in pieces]
            return np.concatenate([np.zeros(0), *arrays])
    except ValueError:
        pass
    wrong = next((word for word in text.split() if not re.fullmatch(NUMBER, word, re.ASCII)), text)
    raise FileError(f'{path} has {shortened(wrong)} where a number should be. It may be truncated; correct it.')


def table(text: str, widths: Sequence[int], path: object) -> np.ndarray:
    """Lines that all have the same number of numbers, which is one of the `widths`."""
    values = numbers(text, path)
    counts = [count for line in text.split('\n') if (count := len(line.split()))]
    width = counts[0] if counts and counts[0] in widths else widths[0]
    if (wrong := next((i for i, count in enumerate(counts) if count != width), None)) is not None:
        raise FileError(f'{path} is truncated or damaged: entry {wrong + 1} has {counts[wrong]} numbers instead of '
                        f'{width}. Correct it, or save it again.')
    return values.reshape(-1, width)


def assembled(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: Sequence[int], path: object) -> Matrix:
    """A CSC matrix from indices that count from 1. Entries at the same place add up."""
    check_claim(path, shape, len(values), sparse=True)
    for index, size in zip((rows, columns), shape, strict=True):
        if (wrong := ~((index >= 1) & (index <= size) & (index == np.round(index)))).any():
            raise FileError(f'{path} is damaged: entry {wrong.argmax() + 1} has the index {index[wrong.argmax()]:g}, '
                            f'which is no whole number from 1 to {size}. Correct it.')
    return sps.csc_array((values, (rows.astype(np.int32) - 1, columns.astype(np.int32) - 1)), tuple(shape))


def has_one_triangle(matrix: Matrix) -> bool:
    entries = matrix.tocoo(copy=False)
    return bool((entries.row >= entries.col).all() or (entries.row <= entries.col).all())


def mirrored(matrix: Matrix, sign: int, path: object) -> Matrix:
    """The whole of a symmetric sparse matrix, or with the sign −1 of a skew one. Pairs stored twice must agree."""
    if matrix.shape[0] != matrix.shape[1]:
        raise FileError(f'{path} calls its matrix symmetric, but that has shape {matrix.shape}. Correct the header.')
    stored = sps.csc_array(matrix)
    if has_one_triangle(matrix):
        image = stored.T.tocsc()
        image.data *= sign
        image.data[image.indices == image.tocoo(copy=False).col] = 0
        return stored + image
    image = sign * stored.T
    twice = image.multiply(stored != 0)
    if abs(stored.multiply(image != 0) - twice).max() > LEFT_OVER * abs(stored).max():
        raise FileError(f'{path} calls its matrix symmetric, but stores both triangles, and they differ. If it is not '
                        "symmetric, write 'general' in its header.")
    return stored + (image - twice)
