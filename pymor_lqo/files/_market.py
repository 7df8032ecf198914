"""Matrix Market files.

SciPy parses them fast, but reads 1D-3 and 1,5 as 1, and drops what follows the numbers that it expects on a line. So it
gets only files whose every line is plain, and we read the others.
"""

import gzip
import io
import os
import re
from typing import IO, Any

import numpy as np
import scipy.io as spio

from pymor_lqo.files._entries import assembled, mirrored, numbers, plain_exponents, table
from pymor_lqo.files._guards import SPARSE_ARRAYS, FileError, check_claim
from pymor_lqo.files._text import THOUSANDS, decode

_HEAD = re.compile(r'[\s%]*(matrixmarket[^\r\n]*)(?:\s|%[^\r\n]*[\r\n])*([^%\r\n]*)[^\r\n]*')
_VALUES = {'real': 1, 'double': 1, 'integer': 1, 'unsigned-integer': 1, 'pattern': 0, 'complex': 2}
_SIGNS = {'general': 0, 'symmetric': 1, 'hermitian': 1, 'skew-symmetric': -1}
_ZEROS = bytes.maketrans(b'123456789', b'0' * 9)
_CHUNK = 1 << 18


def read_market(file: IO[bytes], path: object, decimal: str | None) -> Any:
    start = file.read(_CHUNK)
    is_ascii = start.startswith(b'%') and 0 not in start[:64] and start.isascii()
    text = start.decode().lower() if is_ascii else decode(start + file.read()).lower()
    head = _HEAD.match(text)
    words = head[1].split() if head else []
    if head is None or len(words) != 5 or words[2] not in ('coordinate', 'array') or not (
            words[3] in _VALUES and words[4] in _SIGNS):
        raise FileError(f'{path} does not start with a line such as "%%MatrixMarket matrix coordinate real general". '
                        'Correct it.')
    is_sparse, field, sign, sizes = words[2] == 'coordinate', words[3], _SIGNS[words[4]], head[2].split()
    if len(sizes) != 2 + is_sparse or not all(size.isdecimal() and len(size) < 20 for size in sizes):
        raise FileError(f'{path} is truncated or damaged: its line of sizes must have {2 + is_sparse} whole numbers.')
    rows, columns, *stored = map(int, sizes)
    count = stored[0] if is_sparse else rows * (rows + sign) // 2 if sign else rows * columns
    check_claim(path, (rows, columns), count, _room(file) if is_ascii else len(text), sparse=is_sparse)
    found = None
    if is_ascii and count and _VALUES[field] == 1:
        shape = f'{rows} {columns} {count}' if is_sparse else f'{count} 1'
        file.seek(head.end())
        found = _PlainLines(f'%%MatrixMarket matrix {words[2]} real general\n{shape}', file, is_sparse).parsed(count)
    if found is None:
        file.seek(0)
        body = re.sub(r'%.*', '', (decode(file.read()).lower() if is_ascii else text)[head.end():].replace('\r', '\n'))
        found = _entries(_without_commas(plain_exponents(body), field, decimal, path), (rows, columns), count,
                         _VALUES[field], is_sparse, path)
    if is_sparse:
        return mirrored(found, sign, path) if sign else found
    if not sign:
        return found.reshape(columns, rows).T
    j, i = np.triu_indices(rows, sign < 0)
    return mirrored(assembled(i + 1, j + 1, found.ravel(), (rows, columns), path), sign, path).toarray()


def _room(file: IO[bytes]) -> int:
    """The most bytes that the file can hold. gzip packs them at most a thousandfold."""
    return os.fstat(file.fileno()).st_size * (1000 if isinstance(file, gzip.GzipFile) else 1)


class _PlainLines(io.RawIOBase):
    """Passes a file on to SciPy for as long as its lines are plain, while SciPy's threads parse the earlier ones."""

    def __init__(self, header: str, file: IO[bytes], is_sparse: bool) -> None:
        self._file, self._pending, self._count, self._is_plain = file, memoryview(header.encode()), 0, True
        self._plain = re.compile(rb' *' + rb'0[ \t]+' * 2 * is_sparse + rb'-?(?:0(?:\.0?)?|\.0)(?:[eE][+-]?0)? *\r?')

    def parsed(self, count: int) -> Any:
        """`None` unless there are so many entries, and all is in order."""
        try:
            found = spio.mmread(io.BufferedReader(self, _CHUNK), **SPARSE_ARRAYS)
        except (ValueError, OverflowError):
            return None
        return found if self._is_plain and self._count == count else None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._pending and self._is_plain and (chunk := self._file.read(_CHUNK) + self._file.readline()):
            self._is_plain = self._check(chunk)
            self._pending = memoryview((chunk if chunk.endswith(b'\n') else chunk + b'\n') if self._is_plain else b'')
        size = min(len(buffer), len(self._pending))
        buffer[:size], self._pending = self._pending[:size], self._pending[size:]
        return size

    def _check(self, chunk: bytes) -> bool:
        """With each run of digits as one zero, a file has few different lines."""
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


def _entries(body: str, shape: tuple[int, int], count: int, parts: int, is_sparse: bool, path: object) -> Any:
    found = table(body, [2 + parts], path) if is_sparse else numbers(body, path)
    if found.size != count * (2 * is_sparse + parts):
        raise FileError(f'{path} is truncated or damaged: its header calls for {count * (2 * is_sparse + parts):,} '
                        f'numbers, and it has {found.size:,}. Copy or save it again.')
    values = found[:, 2:] if is_sparse else found.reshape(count, parts)
    values = np.ones(count) if not parts else values[:, 0] if parts == 1 else values @ [1, 1j]
    return assembled(found[:, 0], found[:, 1], values, shape, path) if is_sparse else values
