"""Text tables as people, spreadsheets, pandas, R and Fortran programs save them."""

import csv
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymor_lqo.core._runtime import warn
from pymor_lqo.files._entries import NUMBER, plain_exponents, shortened
from pymor_lqo.files._guards import FileError
from pymor_lqo.files._text import THOUSANDS

Fits = Callable[[tuple[int, ...]], bool]

_NUMBER = re.compile(NUMBER)
# Neither 5% starts a comment, nor what a spreadsheet shows in place of a number: #DIV/0!, #N/A and #####.
_COMMENT = re.compile(r'(?<!\S)(?:%|#(?![A-Z/0¡¿]{1,9}[!?]|N/[A-Z]|NV\b|#{1,40}(?:[\s,;"]+[-+.#\d]|[\s,;"]*$)))')
_MISSING = re.compile(r'|#?n/?a|#n/[a-z]|#nv|n\.a\.|<na>|nul+|none|missing|err(or)?|[-?.*]+|#+|#[a-z/0¡¿]+[!?]')
_DECORATION = re.compile(r'[^\w.,+-]')  # It matches the brackets of (1.5), or a currency sign.
_SPACED_THOUSANDS = re.compile(r'(?<![\d.,])\d{1,3}(?: \d{3}){1,9}(?=[.,]\d)')
_SEPARATOR = re.compile(r'[\s;]|,(?=.*[,.])|(?<=\.)\d*,')  # It matches no comma that may be a decimal mark.
_UNIT = re.compile(r'[-–]?|\[.*\]|\(-\)|\(?(1/|10\^|[^\d\s.,+(-])[^.,]*')  # It matches -, [1], m/s2 or 1/min.
_HAS_NUMBER = re.compile(r'[.,]\d|(?<![\w/\[(^*-])\d|^\W+\d')  # It does not match u1, m/s2 or [1].
_INDEX_NAMES = ('', 'index', 'unnamed: 0', 'row', 'id', 'node', 'dof')


class _Line(NamedTuple):
    number: int
    text: str


class _Row(NamedTuple):
    number: int  # This is the number of its line.
    cells: list[str]


def read_table(text: str, path: object, decimal: str | None, fits: Fits | None) -> np.ndarray:
    """Read the numbers below any titles. `fits` tells which shapes can be meant, where there are two readings."""
    lines = _without_index(_without_comments(text), path)
    titles = next((i for i, line in enumerate(lines) if not _is_title(line.text)), None)
    if titles is None:
        raise FileError(f'{path} holds no table of numbers. Check that it is the right file, and that it has no column '
                        'of row names without a header.')
    body = [_Line(line.number, plain_exponents(line.text)) for line in lines[titles:]]
    table = _reading(body, path, decimal, fits or (lambda shape: True))
    height, width = table.shape
    top, *below = body
    if titles:
        is_complete = fits is not None and fits((height, width)) and not fits((height + 1, width))
        title = lines[titles - 1]
        if width == 1 or titles == 1 or not _are_units(title.text, lines[titles - 2].text, top.text):
            _check_is_title(title, top.text, is_complete, path)
        if width == 1 and not is_complete and _HAS_NUMBER.search(title.text):
            warn(f'Line {title.number} of {path}, {shortened(title.text)}, is skipped as a title. If it is the first '
                 'value, correct it; if it is a title, put a # before it.')

    # pandas names the columns so.
    counts_columns = not titles and '.' not in top.text and (table[0] == np.arange(width)).all()
    if counts_columns and (fits is None or fits((height - 1, width))):
        if fits is not None and not fits((height, width)):
            return table[1:]
        if below and all(line.text.count('.') == width for line in below):
            warn(f'The first row of {path} counts the columns, and is read as data. If it is the header that pandas '
                 'writes, save the table with header=False.')

    counts_rows = width > 1 and height > 2 and _counts([_cells(line.text, delimiter_of(top.text))[0] for line in body])
    if counts_rows and (fits is None or fits((height, width - 1))):
        if fits is not None and not fits((height, width)):
            return table[:, 1:]
        if all('.' in line.text for line in body):
            warn(f'The first column of {path} counts the rows, and is read as data. If it is an index, save the table '
                 'without it, or with a header whose first cell is empty.')
    return table


def _without_comments(text: str) -> list[_Line]:
    """The lines that are not empty, in lower case. In one column, pandas writes "" for a missing value."""
    parts = [_COMMENT.split(line, maxsplit=1) for line in text.splitlines()]
    lines = [_Line(number, kept.strip(' ').lower())
             for number, (kept, *_) in enumerate(parts, 1) if kept.strip(' \t,;"') or kept == '""']
    unruled = [line for line in lines if line.text.strip('# \t')]
    has_comments = any(len(part) > 1 for part in parts)
    is_column = bool(unruled) and not _SEPARATOR.search(unruled[-1].text.strip())
    return lines if is_column and not has_comments else unruled  # Only there can a line of # be a number.


def delimiter_of(line: str) -> str | None:
    return next((sign for sign in ';\t,' if sign in line.strip(' ').rstrip(';')), None)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.rstrip(';').replace('"', '').split() or ['']
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _counts(cells: list[str]) -> bool:
    """Whether they are 0, 1, 2, … or 1, 2, 3, …"""
    return cells[:1] in (['0'], ['1']) and cells == [str(i) for i in range(int(cells[0]), int(cells[0]) + len(cells))]


def _without_index(lines: list[_Line], path: object) -> list[_Line]:
    """Drop row labels below a header: words, or numbers that the header marks as labels."""
    last = lines[-1].text if lines else ''
    delimiter, has_quoted_label = delimiter_of(last), last.startswith('"')
    if delimiter == ',' and has_quoted_label and '" ' in last:
        delimiter = None
    rows = [_cells(line, delimiter) for _, line in lines]
    if not any(cells[-1] for cells in rows):  # Each line ends in a separator.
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
            is_index = has_words and (header[0] in _INDEX_NAMES and is_counted or all(map(_is_name, labels)))
            if has_words and header[0] in _INDEX_NAMES and not is_index and all(map(str.isdigit, labels)):
                warn(f'The column {header[0]!r} of {path} does not count the rows, and is read as data. If it only '
                     'labels them, empty its cell in the header.')
        else:
            is_index = len(header) == width - 1 and has_words and is_counted and has_quoted_label
        if is_index:
            sign = ';' if any(',' in cell for cells in body for cell in cells) else ' '
            texts = [sign.join(map(_written, values)) for _, *values in body]
            kept = [_Line(line.number, text) for line, text in zip(lines[i + 1:], texts, strict=True)]
            return kept[1:] if len(kept) > 1 and _are_units(lines[i + 1].text, lines[i].text, last) else kept
    return lines


def _is_name(cell: str) -> bool:
    return cell[0].isalpha() and not _NUMBER.fullmatch(cell) and not _MISSING.fullmatch(cell)


def _are_units(line: str, header: str, row: str) -> bool:
    """Whether a line between the names of the columns and the first `row` gives a unit for each."""
    units, names, values = (_cells(text, delimiter_of(row)) for text in (line, header, row))
    is_unit = [cell in ('', '-') or bool(_UNIT.fullmatch(cell) and not _MISSING.fullmatch(cell)) for cell in units]
    has_numbers = any(_NUMBER.fullmatch(_DECORATION.sub('', cell)) for cell in units if not cell.startswith('['))
    return len(units) == len(names) == len(values) and all(is_unit) and not has_numbers


def _written(cell: str) -> str:
    return f'"{cell}"' if ',' in cell else cell or 'nan'


def _check_is_title(line: _Line, row: str, is_complete: bool, path: object) -> None:
    """A line as wide as the next `row`, with numbers or marks of missing ones, is a row with a bad cell.

    Where the table `is_complete` without it, a word beside a number, or a dash, may still be a title.
    """
    cells = _cells(line.text, delimiter_of(row))
    known = [bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell)) for cell in cells]
    if is_complete:
        is_row = all(known) and not any(re.fullmatch('-|#+', cell) for cell in cells)
    else:
        is_row = all(known) or any(_NUMBER.fullmatch(_DECORATION.sub('', cell).replace(',', '.')) for cell in cells)
    if is_row and len(cells) == len(_cells(row, delimiter_of(row))):
        for cell in cells:
            _value(cell, '.', path, line.number)


def _reading(lines: list[_Line], path: object, decimal: str | None, fits: Fits) -> np.ndarray:
    readings, errors = [], []
    possible_marks = '.,' if any(',' in line.text for line in lines) else '.'
    for mark in decimal or possible_marks:
        try:
            readings.append(_parse(lines, mark, path, strict=decimal is None))
        except FileError as error:
            errors.append(error)
    if not readings:
        has_other_separator = ';' in lines[0].text or '\t' in lines[0].text
        raise errors[-1] if has_other_separator else errors[0]
    chosen, *others = [table for table in readings if fits(table.shape)] or readings[:1]
    if not all(np.array_equal(chosen, other) for other in others):
        raise FileError(f'{_ambiguous(path, lines[0])}, a comma may separate '
                        "columns or be a decimal mark. Give decimal='.' for the first, or decimal=',' for the second.")
    return _with_thousands(chosen, lines, path, decimal, fits)


def _ambiguous(path: object, line: _Line) -> str:
    return f'{path} is ambiguous: in line {line.number}, {shortened(line.text)}'


def _with_thousands(table: np.ndarray, lines: list[_Line], path: object, decimal: str | None, fits: Fits) -> np.ndarray:
    """1 234,5 is two numbers in the `table`, but may be one."""
    if not all(_SPACED_THOUSANDS.search(line) for _, line in lines):
        return table
    joined = [_Line(number, _SPACED_THOUSANDS.sub(lambda digits: digits.group().replace(' ', ''), text))
              for number, text in lines]
    mark = '.' if '.' in lines[0].text else ','
    if any(mark not in word for _, line in joined for word in line.split()):
        return table
    other = _parse(joined, mark, path, strict=False)
    if fits(table.shape) != fits(other.shape):
        return table if fits(table.shape) else other
    doubt = (f'{_ambiguous(path, lines[0])}, a space may separate columns or '
             'thousands. Save it without thousands separators, or with semicolons between the columns.')
    if mark == ',' and decimal is None:
        raise FileError(doubt)
    warn(f'{doubt} It is read as columns.')
    return table


def _is_title(line: str) -> bool:
    """Whether a line is mostly words. A row with a typo is not, and gets an error."""
    words = [word for word in re.split(r'[\s,;"]+', line) if word]
    numbers = sum(bool(re.match(r'(?!1/[a-z]|10\^)[+-]?(\.?\d|nan$|inf$)', word)) for word in words)
    is_pair_with_typo = len(words) == 2 and re.match(r'(?!1/[a-z]|10\^)[+-]?\.?\d', words[0]) is not None
    return 2 * numbers <= len(words) and not is_pair_with_typo


def _parse(lines: list[_Line], mark: str, path: object, strict: bool) -> np.ndarray:
    sample, quoted = lines[0].text.strip(), any('"' in line for _, line in lines)
    delimiter = next((sign for sign in ';\t,' if sign in sample.rstrip(';') and (sign != mark or quoted)), None)
    rows = []
    for number, line in lines:
        cells = _cells(line, delimiter)
        while cells and not cells[-1]:
            cells.pop()
        rows.append(_Row(number, cells))
    if delimiter:  # Empty columns on the left are dropped.
        margin = min(next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in rows)
        rows = [_Row(number, cells[margin:]) for number, cells in rows]
    table, width = [], len(rows[0].cells)
    if mark == ',' and strict and (delimiter or width > 1):
        _check_thousands(rows, path)
    for number, cells in rows:
        if len(cells) != width or not width:
            raise FileError(f'In {path}, line {number} has {len(cells)} numbers, but line {rows[0].number} has '
                            f'{width}. The file may be truncated; each row needs all its entries.')
        table.append(np.array([_value(cell, mark, path, number) for cell in cells]))
    return np.array(table)


def _check_thousands(rows: list[_Row], path: object) -> None:
    commas = [(number, cell) for number, cells in rows for cell in cells if ',' in cell]
    if commas and all(THOUSANDS.fullmatch(cell) for _, cell in commas):
        number, cell = commas[0]
        raise FileError(f'{path} is ambiguous: in line {number}, the comma in {shortened(cell)} may be a decimal mark '
                        "or separate thousands. Save it without thousands separators, or give decimal=','.")


def _value(cell: str, mark: str, path: object, line: int) -> float:
    plain = cell.replace(',', '.') if mark == ',' and '.' not in cell else cell
    if not _NUMBER.fullmatch(plain) or mark == ',' and '.' in cell:
        raise FileError(f"In {path}, line {line} has {shortened(cell) if cell else 'an empty cell'} where a real "
                        'number should be. Correct it; use one decimal mark throughout, and no thousands separators.')
    return float(plain)
