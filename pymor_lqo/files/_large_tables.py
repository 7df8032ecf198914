"""Text tables of any size. The first lines tell the layout, and NumPy parses the numbers."""

import re
from pathlib import Path

import numpy as np

from pymor_lqo.files._entries import NUMBER
from pymor_lqo.files._tables import Fits, delimiter_of, read_table
from pymor_lqo.files._text import first_lines, parsed_by_numpy, text_of

_NUMBER = re.compile(NUMBER, re.IGNORECASE)


def read_table_file(path: Path, decimal: str | None, fits: Fits | None) -> np.ndarray:
    start, is_large = first_lines(path)
    table = _plain_table(path, start, decimal, fits) if is_large else None
    return read_table(text_of(path), path, decimal, fits) if table is None else table


def _plain_table(path: Path, start: list[str], decimal: str | None, fits: Fits | None) -> np.ndarray | None:
    """Parse the file with NumPy. Return `None` if that fails, or differs from the careful reading of its `start`."""
    delimiter = delimiter_of(start[-1])
    if delimiter == ',' == decimal:
        delimiter = None
    has_decimal_commas = delimiter != ',' and ',' in start[-1]

    def is_plain(line: str) -> bool:
        cells = [cell.strip().replace(',', '.') for cell in line.split(delimiter)]
        return bool(cells) and all(map(_NUMBER.fullmatch, cells))

    skipped = next((i for i, line in enumerate(start) if is_plain(line)), None)
    if skipped is None:
        return None
    whole = parsed_by_numpy(path, delimiter, skipped=skipped, has_decimal_commas=has_decimal_commas)
    if whole is None:
        return None

    height = sum(bool(line.strip()) for line in start[skipped:])
    is_step = np.diff(whole[:, 0]) == 1
    if is_step[1:height - 1].all() and not is_step[1:].all():  # The start alone would pass for an index.
        return None
    unseen = len(whole) - height
    fits_whole = None if fits is None else lambda shape: fits((shape[0] + unseen, shape[1]))
    sample = read_table('\n'.join(start), path, decimal, fits_whole)
    header_rows, index_columns = height - sample.shape[0], whole.shape[1] - sample.shape[1]
    if min(header_rows, index_columns) < 0:
        return None
    table = whole[header_rows:, index_columns:]
    return table if np.array_equal(table[:len(sample)], sample) else None
