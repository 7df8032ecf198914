"""Text tables as people, spreadsheets, pandas, R and Fortran programs save them."""

import csv
import re
from collections.abc import Callable

import numpy as np

from pymor_lqo.core._runtime import warn
from pymor_lqo.files._entries import NUMBER, plain_exponents, shortened
from pymor_lqo.files._guards import FileError
from pymor_lqo.files._text import THOUSANDS

Fits = Callable[[tuple[int, ...]], bool]
Lines = list[tuple[int, str]]  # with their numbers

_NUMBER = re.compile(NUMBER)
# Neither 5% starts a comment, nor what a spreadsheet shows in place of a number: #DIV/0!, #N/A and #####.
_COMMENT = re.compile(r'(?<!\S)(?:%|#(?![A-Z/0]{1,9}[!?]|N/A|#{1,40}(?:[\s,;"]+[-+.#\d]|[\s,;"]*$)))')
_MISSING = re.compile(r'|#?n/?a|n\.a\.|<na>|nul+|none|missing|err(or)?|[-?.*]+|#+|#[a-z/0]+[!?]')
_DECORATION = re.compile(r'[^\w.,+-]')  # such as the brackets of (1.5), or a currency sign
_SPACED_THOUSANDS = re.compile(r'(?<![\d.,])\d{1,3}(?: \d{3}){1,9}(?=[.,]\d)')
_INDEX_NAMES = ('', 'index', 'unnamed: 0', 'row', 'id', 'node', 'dof')


def read_table(text: str, path: object, decimal: str | None, fits: Fits | None) -> np.ndarray:
    """Read the numbers below any titles. `fits` tells which shapes can be meant, where there are two readings."""
    lines = _without_index(_without_comments(text))
    first = next((i for i, (_, line) in enumerate(lines) if not _is_title(line)), None)
    if first is None:
        raise FileError(f'{path} holds no table of numbers. Check that it is the right file, and that it has no column '
                        'of row names without a header.')
    rows = [(number, plain_exponents(line)) for number, line in lines[first:]]
    table = _reading(rows, path, decimal, fits or (lambda shape: True))
    height, width = table.shape
    if first:
        is_complete = fits is not None and fits((height, width)) and not fits((height + 1, width))
        _check_is_title(lines[first - 1], rows[0][1], is_complete, path)
    if (table[0] == np.arange(width)).all() and '.' not in rows[0][1] and not first:  # as pandas names its columns
        if fits and not fits((height, width)) and fits((height - 1, width)):
            return table[1:]
        has_only_decimals = height > 1 and all(line.count('.') == width for _, line in rows[1:])
        if has_only_decimals and (not fits or fits((height - 1, width))):
            warn(f'The first row of {path} counts the columns, and is read as data. If it is the header that pandas '
                 'writes, save the table with header=False.')
    if width > 1 and height > 2 and _counts([_cells(line, delimiter_of(rows[0][1]))[0] for _, line in rows]):
        if fits and not fits((height, width)) and fits((height, width - 1)):
            return table[:, 1:]
        if all('.' in line for _, line in rows) and (not fits or fits((height, width - 1))):
            warn(f'The first column of {path} counts the rows, and is read as data. If it is an index, save the table '
                 'without it, or with a header whose first cell is empty.')
    return table


def _without_comments(text: str) -> Lines:
    """The lines that are not empty, in lower case."""
    parts = [_COMMENT.split(line, maxsplit=1) for line in text.splitlines()]
    lines = [(number, kept.strip(' ').lower()) for number, (kept, *_) in enumerate(parts, 1) if kept.strip(' \t,;"')]
    unruled = [(number, line) for number, line in lines if line.strip('# \t')]
    has_comments = any(len(part) > 1 for part in parts)
    is_column = bool(unruled) and len(re.split(r'[\s;]+|,(?=.*[,.])|(?<=\.)\d*,', unruled[-1][1].strip())) == 1
    return lines if is_column and not has_comments else unruled  # only there can a line of # be a number


def delimiter_of(line: str) -> str | None:
    return next((sign for sign in ';\t,' if sign in line.strip(' ').rstrip(';')), None)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.rstrip(';').replace('"', '').split() or ['']
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _counts(cells: list[str]) -> bool:
    """Whether they are 0, 1, 2, … or 1, 2, 3, …"""
    return cells[:1] in (['0'], ['1']) and cells == [str(i) for i in range(int(cells[0]), int(cells[0]) + len(cells))]


def _without_index(lines: Lines) -> Lines:
    """Drop the row labels that a header marks as such: by an empty first cell, or by having none for them."""
    delimiter = delimiter_of(lines[-1][1]) if lines else None
    if delimiter == ',' and lines[-1][1].startswith('"') and '" ' in lines[-1][1]:
        delimiter = None
    rows = [_cells(line, delimiter) for _, line in lines]
    if not any(cells[-1] for cells in rows):  # each line ends in a separator
        rows = [cells[:-1] or [''] for cells in rows]
    for i, header in enumerate(rows[:min(len(rows) - 1, 5)]):
        body, width = rows[i + 1:], len(rows[-1])
        names, labels = header[len(header) - width + 1:], [cells[0] for cells in body]
        if width < 2 or any(len(cells) != width for cells in body) or not all(labels) or not all(names):
            continue
        has_words, is_counted = not any(map(_NUMBER.fullmatch, names)), _counts(labels)
        if len(header) == width and not header[0]:
            is_index = has_words or _counts(names) and is_counted
        elif len(header) == width:
            is_index = header[0] in _INDEX_NAMES and has_words and is_counted
        else:
            is_index = len(header) == width - 1 and has_words and is_counted and lines[-1][1].startswith('"')
        if is_index:
            sign = ';' if any(',' in cell for cells in body for cell in cells) else ' '
            return [(number, sign.join(f'"{cell}"' if ',' in cell else cell or 'nan' for cell in cells[1:]))
                    for (number, _), cells in zip(lines[i + 1:], body, strict=True)]
    return lines


def _check_is_title(line: tuple[int, str], row: str, is_complete: bool, path: object) -> None:
    """A line as wide as the next `row`, with numbers or marks of missing ones, is a row with a bad cell.

    Where the table `is_complete` without it, a word beside a number, or a dash, may still be a title.
    """
    cells = _cells(line[1], delimiter_of(row))
    known = [bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell)) for cell in cells]
    if is_complete:
        is_row = all(known) and not any(re.fullmatch('-|#+', cell) for cell in cells)
    else:
        is_row = all(known) or any(_NUMBER.fullmatch(_DECORATION.sub('', cell).replace(',', '.')) for cell in cells)
    if is_row and len(cells) == len(_cells(row, delimiter_of(row))):
        for cell in cells:
            _value(cell, '.', path, line[0])


def _reading(lines: Lines, path: object, decimal: str | None, fits: Fits) -> np.ndarray:
    readings, errors = [], []
    for mark in [decimal] if decimal else ['.', ','] if any(',' in line for _, line in lines) else ['.']:
        try:
            readings.append(_parse(lines, mark, path, strict=decimal is None))
        except FileError as error:
            errors.append(error)
    if not readings:
        raise errors[-1 if ';' in lines[0][1] or '\t' in lines[0][1] else 0]
    fitting = [table for table in readings if fits(table.shape)] or readings[:1]
    if len(fitting) > 1 and not np.array_equal(fitting[0], fitting[1]):
        raise FileError(f'{path} is ambiguous: in line {lines[0][0]}, {shortened(lines[0][1])}, a comma may separate '
                        "columns or be a decimal mark. Give decimal='.' for the first, or decimal=',' for the second.")
    return _with_thousands(fitting[0], lines, path, decimal, fits)


def _with_thousands(table: np.ndarray, lines: Lines, path: object, decimal: str | None, fits: Fits) -> np.ndarray:
    """1 234,5 is two numbers in the `table`, but may be one."""
    if not all(_SPACED_THOUSANDS.search(line) for _, line in lines):
        return table
    joined = [(number, _SPACED_THOUSANDS.sub(lambda digits: digits[0].replace(' ', ''), line))
              for number, line in lines]
    mark = '.' if '.' in lines[0][1] else ','
    if any(mark not in word for _, line in joined for word in line.split()):
        return table
    other = _parse(joined, mark, path, strict=False)
    if fits(table.shape) != fits(other.shape):
        return table if fits(table.shape) else other
    doubt = (f'{path} is ambiguous: in line {lines[0][0]}, {shortened(lines[0][1])}, a space may separate columns or '
             'thousands. Save it without thousands separators, or with semicolons between the columns.')
    if mark == ',' and decimal is None:
        raise FileError(doubt)
    warn(f'{doubt} It is read as columns.')
    return table


def _is_title(line: str) -> bool:
    """Whether a line is mostly words. A row with a typo is not, and gets an error."""
    words = [word for word in re.split(r'[\s,;"]+', line) if word]
    numbers = sum(bool(re.match(r'[+-]?(\.?\d|nan$|inf$)', word)) for word in words)
    return 2 * numbers <= len(words) and not (len(words) == 2 and numbers and re.match(r'[+-]?\.?\d', words[0]))


def _parse(lines: list[tuple[int, str]], mark: str, path: object, strict: bool) -> np.ndarray:
    sample, quoted = lines[0][1].strip(), any('"' in line for _, line in lines)
    delimiter = next((sign for sign in ';\t,' if sign in sample.rstrip(';') and (sign != mark or quoted)), None)
    rows = []
    for number, line in lines:
        cells = _cells(line, delimiter)
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    if delimiter:  # empty columns on the left
        margin = min(next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in rows)
        rows = [(number, cells[margin:]) for number, cells in rows]
    if mark == ',' and strict and (delimiter or len(rows[0][1]) > 1):
        _check_thousands(rows, path)
    table, width = [], len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width or not width:
            raise FileError(f'In {path}, line {number} has {len(cells)} numbers, but line {rows[0][0]} has {width}. '
                            'The file may be truncated; each row needs all its entries.')
        table.append(np.array([_value(cell, mark, path, number) for cell in cells]))
    return np.array(table)


def _check_thousands(rows: list[tuple[int, list[str]]], path: object) -> None:
    commas = [(number, cell) for number, cells in rows for cell in cells if ',' in cell]
    if commas and all(THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise FileError(f'{path} is ambiguous: in line {commas[0][0]}, the comma in {shortened(commas[0][1])} may be a '
                        "decimal mark or separate thousands. Save it without thousands separators, or give "
                        "decimal=','.")


def _value(cell: str, mark: str, path: object, line: int) -> float:
    plain = cell.replace(',', '.') if mark == ',' and '.' not in cell else cell
    if not _NUMBER.fullmatch(plain) or mark == ',' and '.' in cell:
        raise FileError(f"In {path}, line {line} has {shortened(cell) if cell else 'an empty cell'} where a real "
                        'number should be. Correct it; use one decimal mark throughout, and no thousands separators.')
    return float(plain)
