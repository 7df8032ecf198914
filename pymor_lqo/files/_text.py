"""Text tables as people, spreadsheets and Fortran programs save them."""

import codecs
import csv
import re
from collections.abc import Callable

import numpy as np

from pymor_lqo.files._guards import FileError

Fits = Callable[[tuple[int, ...]], bool]

_NUMBER = re.compile(r'[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)')
_THOUSANDS = re.compile(r'[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?')
_COMMENT = re.compile(r'(?<!\S)(?:%|#(?![A-Z/0]+[!?]|N/A))')  # but not 5%, nor a spreadsheet's #DIV/0!
_SIGNS = str.maketrans({'\u2212': '-', '\u00a0': ' ', '\u202f': ' ', '\ufeff': None, '\x1a': None,
                        **{chr(code + 0xfee0): chr(code) for code in range(0x21, 0x7f)}})  # with the full-width forms


def decode(data: bytes) -> str:
    """By the byte-order mark, else as UTF-16 if there are zero bytes, else as UTF-8, else as Latin-1."""
    marks = {codecs.BOM_UTF32_LE: 'utf-32', codecs.BOM_UTF32_BE: 'utf-32',
             codecs.BOM_UTF16_LE: 'utf-16', codecs.BOM_UTF16_BE: 'utf-16'}
    encoding = next((name for mark, name in marks.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:64]:
        encoding = 'utf-16-be' if data[:64:2].count(0) > data[1:64:2].count(0) else 'utf-16-le'
    try:
        text = data.decode(encoding or 'utf-8')
    except UnicodeDecodeError:
        if encoding:
            raise
        text = data.decode('latin-1')  # the code page matters to titles only
    return text if text.isascii() and '\x1a' not in text else text.translate(_SIGNS)


def plain_exponents(text: str) -> str:
    """Fortran writes 1D-3, and 1.0-100 where the exponent has three digits."""
    return re.sub(r'(?<=[\d.])(?:[dD](?=[+-]?\d)|(?=[+-]\d{3}\b))', 'e', text)


def read_table(data: bytes, path: object, decimal: str | None, fits: Fits) -> np.ndarray:
    """Read the numbers below any titles. `fits` tells which shapes can be meant, where commas allow two readings."""
    lines = [(number, _COMMENT.split(line, maxsplit=1)[0].strip(' ').lower())
             for number, line in enumerate(decode(data).splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line.strip(' \t,;"')]
    first = next((i for i, (_, line) in enumerate(lines) if not _is_title(line)), None)
    if first is None:
        raise FileError(f'{path} holds no table of numbers. Check that it is the right file, and that it has no column '
                        'of row names.')
    lines = [(number, plain_exponents(line)) for number, line in lines[first:]]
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
        raise FileError(f'{path} is ambiguous: in line {lines[0][0]}, {lines[0][1]!r}, a comma may separate columns or '
                        "be a decimal mark. Give decimal='.' for the first, or decimal=',' for the second.")
    return fitting[0]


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
        if delimiter is None:
            cells = line.rstrip(';').replace('"', '').split()
        else:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
            while cells and not cells[-1]:
                cells.pop()
        rows.append((number, cells))
    if delimiter:  # empty columns on the left
        margin = min(next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in rows)
        rows = [(number, cells[margin:]) for number, cells in rows]
    if mark == ',' and strict and (delimiter or len(rows[0][1]) > 1):
        _check_thousands(rows, path)
    table = np.empty((len(rows), len(rows[0][1])))
    for row, (number, cells) in zip(table, rows, strict=True):
        if len(cells) != len(row):
            raise FileError(f'In {path}, line {number} has {len(cells)} numbers, but line {rows[0][0]} has {len(row)}. '
                            'The file may be truncated; each row needs all its entries.')
        row[:] = [_value(cell, mark, path, number) for cell in cells]
    return table


def _check_thousands(rows: list[tuple[int, list[str]]], path: object) -> None:
    commas = [(number, cell) for number, cells in rows for cell in cells if ',' in cell]
    if commas and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise FileError(f'{path} is ambiguous: in line {commas[0][0]}, the comma in {commas[0][1]!r} may be a decimal '
                        "mark or separate thousands. Save it without thousands separators, or give decimal=','.")


def _value(cell: str, mark: str, path: object, line: int) -> float:
    plain = cell.replace(',', '.') if mark == ',' and '.' not in cell else cell
    if not _NUMBER.fullmatch(plain) or mark == ',' and '.' in cell:
        raise FileError(f"In {path}, line {line} has {repr(cell) if cell else 'an empty cell'} where a real number "
                        'should be. Correct it; use one decimal mark throughout, and no thousands separators.')
    return float(plain)
