"""Matrix Market files.

SciPy parses them fast, but reads 1D-3 and 1,5 as 1, and drops what follows the numbers that it expects on a line. So it
gets only files whose every line is plain, and we read the others.
"""

import gzip
import io
import os
import re
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.io as spio

from pymor_lqo.core._checks import Matrix
from pymor_lqo.files._entries import assembled, mirrored, numbers, plain_exponents, table
from pymor_lqo.files._guards import SPARSE_ARRAYS, FileError, check_claim
from pymor_lqo.files._text import THOUSANDS, decode

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_HEAD = re.compile(r'[\s%]*(?P<banner>matrixmarket[^\r\n]*)(?:\s|%[^\r\n]*[\r\n])*(?P<sizes>[^%\r\n]*)[^\r\n]*')
_VALUES = {'real': 1, 'double': 1, 'integer': 1, 'unsigned-integer': 1, 'pattern': 0, 'complex': 2}
_SIGNS = {'general': 0, 'symmetric': 1, 'hermitian': 1, 'skew-symmetric': -1}
_ZEROS = bytes.maketrans(b'123456789', b'0' * 9)
_CHUNK_BYTES = 1 << 18  # Trade-off: pieces of 256 kB are checked while they are still in the cache.


class _Banner(NamedTuple):
    is_sparse: bool
    field: str
    sign: int  # The mirror image has this sign. It is 0 if all entries are stored.
    shape: tuple[int, int]
    entries: int  # The number that is stored.
    end: int  # This is the position after the header.


def read_market(file: IO[bytes], path: object, decimal: str | None) -> Matrix:
    start = file.read(_CHUNK_BYTES)
    is_ascii = start.startswith(b'%') and 0 not in start[:64] and start.isascii()
    text = start.decode().lower() if is_ascii else decode(start + file.read()).lower()
    header = _header(text, path)
    check_claim(path, header.shape, header.entries, _room(file) if is_ascii else len(text), sparse=header.is_sparse)
    stored = None
    if is_ascii and header.entries and _VALUES[header.field] == 1:
        file.seek(header.end)
        stored = _PlainLines(header, file).parsed()
    if stored is None:
        if is_ascii:
            file.seek(0)
            text = decode(file.read()).lower()
        body = re.sub(r'%.*', '', text[header.end:].replace('\r', '\n'))
        stored = _entries(_without_commas(plain_exponents(body), header.field, decimal, path), header, path)
    return _whole(stored, header, path)


def _header(text: str, path: object) -> _Banner:
    head = _HEAD.match(text)
    words = head['banner'].split() if head else []
    _, _, storage, field, symmetry = words if len(words) == 5 else [''] * 5
    if head is None or storage not in ('coordinate', 'array') or field not in _VALUES or symmetry not in _SIGNS:
        raise FileError(f'{path} does not start with a line such as "%%MatrixMarket matrix coordinate real general". '
                        'Correct it.')
    is_sparse, sign, sizes = storage == 'coordinate', _SIGNS[symmetry], head['sizes'].split()
    if len(sizes) != 2 + is_sparse or not all(size.isdecimal() and len(size) < 20 for size in sizes):
        raise FileError(f'{path} is truncated or damaged: its line of sizes must have {2 + is_sparse} whole numbers.')
    rows, columns, *stated = map(int, sizes)
    implied = rows * (rows + sign) // 2 if sign else rows * columns
    return _Banner(is_sparse, field, sign, (rows, columns), stated.pop() if is_sparse else implied, head.end())


def _whole(stored: Matrix, header: _Banner, path: object) -> Matrix:
    """Make the whole matrix from a sparse one of the stored entries, or from the stored values in column order."""
    (rows, columns), sign = header.shape, header.sign
    if header.is_sparse:
        return mirrored(stored, sign, path) if sign else stored
    if not sign:
        return stored.reshape(columns, rows).T
    j, i = np.triu_indices(rows, sign < 0)
    return mirrored(assembled(i + 1, j + 1, stored.ravel(), header.shape, path), sign, path).toarray()


def _room(file: IO[bytes]) -> int:
    """The most bytes that the file can hold. gzip packs them at most a thousandfold."""
    return os.fstat(file.fileno()).st_size * (1000 if isinstance(file, gzip.GzipFile) else 1)


class _PlainLines(io.RawIOBase):
    """Passes a file on to SciPy for as long as its lines are plain, while SciPy's threads parse the earlier ones."""

    def __init__(self, header: _Banner, file: IO[bytes]) -> None:
        (rows, columns), count = header.shape, header.entries
        storage, sizes = ('coordinate', f'{rows} {columns} {count}') if header.is_sparse else ('array', f'{count} 1')
        self._pending = memoryview(f'%%MatrixMarket matrix {storage} real general\n{sizes}'.encode())
        self._file, self._expected, self._count, self._is_plain = file, count, 0, True
        indices = rb'0[ \t]+0[ \t]+' if header.is_sparse else b''
        self._plain = re.compile(rb' *' + indices + rb'-?(?:0(?:\.0?)?|\.0)(?:[eE][+-]?0)? *\r?')

    def parsed(self) -> Matrix | None:
        """Return the matrix, or `None` if an entry is missing or anything else is out of order."""
        try:
            stored = spio.mmread(io.BufferedReader(self, _CHUNK_BYTES), **SPARSE_ARRAYS)
        except (ValueError, OverflowError):
            return None
        return stored if self._is_plain and self._count == self._expected else None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: 'WriteableBuffer') -> int:
        if not self._pending and self._is_plain and (chunk := self._file.read(_CHUNK_BYTES) + self._file.readline()):
            self._is_plain = self._check(chunk)
            self._pending = memoryview((chunk if chunk.endswith(b'\n') else chunk + b'\n') if self._is_plain else b'')
        target = memoryview(buffer)
        size = min(len(target), len(self._pending))
        target[:size], self._pending = self._pending[:size], self._pending[size:]
        return size

    def _check(self, chunk: bytes) -> bool:
        """Check the shapes of the lines. With each run of digits as one zero, a file has only a few different ones."""
        chars = np.frombuffer(chunk, np.uint8)
        kept = chars - np.uint8(ord('0')) > 9
        kept[1:] |= kept[:-1]
        kept[0] = True
        lines = chars.compress(kept).tobytes().translate(_ZEROS).split(b'\n')
        if not lines[-1]:
            lines.pop()
        kinds = set(lines)
        self._count += len(lines) - sum(lines.count(blank) for blank in kinds & {b'', b'\r'})
        return all(map(self._plain.fullmatch, kinds - {b'', b'\r'}))


def _without_commas(body: str, field: str, decimal: str | None, path: object) -> str:
    if ',' not in body:
        return body
    words = [word for word in body.split() if ',' in word]
    if all(map(THOUSANDS.fullmatch, words)) and (decimal is None or 'integer' in field):
        raise FileError(f'{path} is ambiguous: the comma in {words[0][:40]!r} may separate thousands'
                        f"{'' if 'integer' in field else ' or be a decimal mark'}. Save it without commas.")
    is_mark = '.' not in body and decimal != '.' and 'integer' not in field
    return re.sub(r'(?<=\d),(?=\d)', '.', body) if is_mark else body


def _entries(body: str, header: _Banner, path: object) -> Matrix:
    count, parts = header.entries, _VALUES[header.field]
    width = parts + (2 if header.is_sparse else 0)
    lines = table(body, [width], path) if header.is_sparse else numbers(body, path)
    if lines.size != count * width:
        raise FileError(f'{path} is truncated or damaged: its header calls for {count * width:,} numbers, and it has '
                        f'{lines.size:,}. Copy or save it again.')
    indices, values = np.hsplit(lines.reshape(count, width), [width - parts])
    if header.field == 'pattern':
        values = np.ones(count)
    elif header.field == 'complex':
        values = values @ [1, 1j]
    values = values.ravel()
    if not header.is_sparse:
        return values
    rows, columns = indices.T
    return assembled(rows, columns, values, header.shape, path)
