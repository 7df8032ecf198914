"""The variables of MATLAB's files up to version 7, which SciPy reads."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import scipy.io as spio
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix
from pymor_lqo.files._guards import SPARSE_ARRAYS, FileError, Unreadable, Value, check_claim, checked_sparse
from pymor_lqo.files._saving import Writer

_COMPRESSED = 15  # This is MATLAB's number for a type of data element.
_STRUCT, _OLD_OBJECT, _SPARSE, _FUNCTION, _OBJECT = 2, 3, 5, 16, 17  # These are its numbers for classes of arrays.
_HEADER, _PEEK = 128, 1024


def mat_writer(variables: dict[str, Value]) -> Writer:
    return lambda file: spio.savemat(file, variables, do_compression=True)


class Version4:
    def __init__(self, path: Path) -> None:
        with open(path, 'rb') as file:
            listing = spio.whosmat(file)
        self._path, self.shapes = path, {name: tuple(shape) for name, shape, _ in listing}
        self.structs: set[str] = set()
        self.objects: dict[str, str] = {}

    def read(self, name: str) -> Value:
        with open(self._path, 'rb') as file:
            return _plain(spio.loadmat(file, variable_names=[name], **SPARSE_ARRAYS)[name])


class Version5:
    """Lists the variables itself: `whosmat` fails on any object, and skips over a variable that is cut short."""

    def __init__(self, path: Path) -> None:
        self._path, size, position = path, path.stat().st_size, _HEADER
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.structs: set[str] = set()
        self.objects: dict[str, str] = {}
        self._places: dict[str, tuple[int, int, int]] = {}
        with open(path, 'rb') as file:
            self._header = file.read(_HEADER)
            order = '<' if self._header[-2:] == b'IM' else '>'
            while position + 8 <= size:
                file.seek(position)
                kind, length = struct.unpack(f'{order}II', file.read(8))
                if position + 8 + length > size:
                    break
                start = file.read(min(length, 4 * _PEEK))
                if kind == _COMPRESSED:
                    start = zlib.decompressobj().decompress(start, _PEEK)[8:]
                self._note(_fields(start, order), order, position, 8 + length)
                position += 8 + length
        if position != size:
            raise FileError(f'{path} is truncated: its last variable is incomplete. Copy or save it again.')

    def _note(self, fields: Iterator[bytes], order: str, position: int, length: int) -> None:
        (flags,) = struct.unpack_from(f'{order}I', next(fields))
        kind = flags & 0xff
        sizes = b'' if kind == _OBJECT else next(fields)
        if not (name := next(fields).decode('latin-1')):  # A variable without a name holds the data of the objects.
            return
        self.shapes[name] = struct.unpack(f'{order}{len(sizes) // 4}i', sizes) or (1, 1)
        self._places[name] = position, length, kind
        if kind == _OBJECT:
            next(fields)
        if kind in (_OBJECT, _OLD_OBJECT, _FUNCTION):
            self.objects[name] = 'function_handle' if kind == _FUNCTION else next(fields).decode('latin-1')
        elif kind == _STRUCT:
            self.structs.add(name)

    def read(self, name: str) -> Value:
        position, length, kind = self._places[name]
        check_claim(self._path, self.shapes[name], 0 if kind == _SPARSE else None)
        with open(self._path, 'rb') as file:
            file.seek(position)
            alone = io.BytesIO(self._header + file.read(length))
        return _plain(spio.loadmat(alone, **SPARSE_ARRAYS)[name])


def _fields(data: bytes, order: str) -> Iterator[bytes]:
    """The leading data elements of an array. One of up to four bytes lies inside its tag."""
    position = 0
    while True:
        kind, length = struct.unpack_from(f'{order}II', data, position)
        start, length = (position + 4, kind >> 16) if kind >> 16 else (position + 8, length)
        yield data[start:start + length]
        position = -(-(start + length) // 8) * 8


def _plain(value: Matrix) -> Value:
    if sps.issparse(value):
        return checked_sparse(value)
    if isinstance(value, spio.matlab.MatlabOpaque | spio.matlab.MatlabObject | spio.matlab.MatlabFunction):
        return Unreadable(getattr(value, 'classname', None) or 'object')
    if value.dtype.names:
        return ({field: _plain(value[field].item()) for field in value.dtype.names} if value.size == 1
                else Unreadable('struct array'))
    if value.dtype == object:
        return [None if cell is None else _plain(cell) for cell in value.ravel(order='F')]
    return ''.join(value.flat) if value.dtype.kind == 'U' else value
