"""The characters of a text file, whatever its encoding, and whether or not gzip has packed it."""

import codecs
import gzip
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO, cast

import numpy as np
from numpy.typing import DTypeLike

THOUSANDS = re.compile(r'[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?')
# Word processors write dashes, and Windows saves one as the last of these.
_MINUS_SIGNS = '\u2212\u2010\u2011\u2012\u2013\x96'
_SIGNS = str.maketrans({**dict.fromkeys(_MINUS_SIGNS, '-'), '\u00a0': ' ', '\u202f': ' ', '\ufeff': None, '\x1a': None,
                        # These are the full-width forms.
                        **{chr(code + 0xfee0): chr(code) for code in range(0x21, 0x7f)}})
# A space that does not break may lie between thousands.
_GROUPING = re.compile(r'(?<=\d)[\u00a0\u202f\u2009](?=\d{3}(?!\d))')
_START_CHARACTERS, _START_LINES = 1 << 16, 12  # The layout of a file is told from this many characters and lines.


def opened(path: Path) -> IO[bytes]:
    with open(path, 'rb') as file:
        is_packed = file.read(2) == b'\x1f\x8b'
    return cast(IO[bytes], gzip.open(path)) if is_packed else open(path, 'rb')


def content(path: Path, size: int = -1) -> bytes:
    with opened(path) as file:
        return file.read(size)


def _wide_encoding(data: bytes) -> str | None:
    """Tell the encoding by its byte-order mark. Without one, zero bytes mean UTF-16."""
    marks = {codecs.BOM_UTF32_LE: 'utf-32', codecs.BOM_UTF32_BE: 'utf-32',
             codecs.BOM_UTF16_LE: 'utf-16', codecs.BOM_UTF16_BE: 'utf-16'}
    encoding = next((name for mark, name in marks.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:64]:
        return 'utf-16-be' if data[:64:2].count(0) > data[1:64:2].count(0) else 'utf-16-le'
    return encoding


def decode(data: bytes, lenient: bool = False) -> str:
    """`lenient` is for the start of a file, which may end inside a character."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or 'utf-8', 'replace' if lenient else 'strict')
    except UnicodeDecodeError:
        if encoding:
            raise
        text = data.decode('latin-1')  # The code page matters to titles only.
    return text if text.isascii() and '\x1a' not in text else _GROUPING.sub('', text).translate(_SIGNS)


def text_of(path: Path) -> str:
    return decode(content(path))


def _lines(path: Path) -> IO[str]:
    return io.TextIOWrapper(opened(path), _wide_encoding(content(path, 64)) or 'utf-8-sig', 'replace')


def first_lines(path: Path) -> tuple[list[str], bool]:
    """Return some whole lines from the start, and whether more follow."""
    lines: list[str] = []
    with _lines(path) as file:
        length = 0
        for line in file:
            if length > _START_CHARACTERS and len(lines) > _START_LINES:
                return lines, True
            lines.append(line.rstrip('\n'))
            length += len(line)
    return lines, False


def remarks_of(path: Path) -> list[str]:
    """The comments and keywords of a whole file: each runs from a *, # or % to the end of its line."""
    found = []
    with _lines(path) as file:
        while piece := file.read(_START_CHARACTERS) + file.readline():
            if any(mark in piece for mark in '*#%'):  # This is much quicker than the pattern.
                found += re.findall(r'[*#%].*', piece)
    return found


def parsed_by_numpy(path: Path, delimiter: str | None, *, dtype: DTypeLike = float, comments: str | None = None,
                    skipped: int = 0, has_decimal_commas: bool = False) -> np.ndarray | None:
    """The lines after the `skipped` ones, or `None` unless all are plain. It is the fast way through a large file."""
    with _lines(path) as file:
        lines: Iterable[str] = file
        if has_decimal_commas:  # A point beside them is a fault.
            lines = (line.replace('.', '?').replace(',', '.') for line in file)
        try:
            return np.loadtxt(lines, dtype, comments, delimiter, skiprows=skipped, ndmin=2)
        except ValueError:
            return None
