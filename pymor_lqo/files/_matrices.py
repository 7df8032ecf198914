"""One matrix in one file, in the format that the file name tells."""

import gzip
import io
import zipfile
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
import scipy.io as spio
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix, dense
from pymor_lqo.core._limits import check_dense_size
from pymor_lqo.files._guards import FileError, check_claim, checked_sparse, reading
from pymor_lqo.files._market import read_market
from pymor_lqo.files._mat import MatFile, mat_writer
from pymor_lqo.files._saving import FilePath, Writer
from pymor_lqo.files._text import Fits, decode, read_table

_TEXT = {'.txt': ' ', '.dat': ' ', '.csv': ',', '.tsv': '\t'}
_MARKET = ('.mtx', '.mtx.gz', '.mtz.gz')


def _suffix(path: FilePath) -> str:
    path = Path(path)
    return ''.join(path.suffixes[-2 if path.suffix.lower() == '.gz' else -1:]).lower()


def read_matrix(path: FilePath, name: str, decimal: str | None, fits: Fits) -> Any:
    """The matrix as it is stored. `name` picks it from a file with several. Nothing is ever unpickled."""
    suffix = _suffix(path)
    if suffix == '.mat':
        file = MatFile(path)
        return file.read(_only(path, list(file.shapes), file.find(name), name))
    with reading(path, f'a {suffix or "text"} file'):
        if suffix == '.npy':
            with open(path, 'rb') as stream:
                return _read_array(stream, path, Path(path).stat().st_size)
        if suffix == '.npz':
            return _read_archive(path, name)
        data = Path(path).read_bytes()
        if data.startswith(b'\x1f\x8b'):
            data = gzip.decompress(data)
        if suffix in _MARKET or decode(data[:256]).lstrip().lower().startswith('%%matrixmarket'):
            return read_market(data, path)
        return read_table(data, path, decimal, fits)


def _only(path: FilePath, names: list[str], match: str | None, name: str) -> str:
    if match is None and len(names) != 1:
        raise FileError(f"{path} holds {', '.join(names) or 'nothing'}, and none of these is named {name}. Save the "
                        'matrix in a file of its own.')
    return match or names[0]


def _check_header(stream: IO[bytes], path: FilePath, size: int) -> None:
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise FileError(f'{path} holds pickled Python objects, which are never loaded since they can run code. Save a '
                        'plain array with numpy.save, or a sparse matrix with scipy.sparse.save_npz.')
    check_claim(path, shape[-2:] if len(shape) > 1 else (), int(np.prod(shape, dtype=object)),
                (size - stream.tell()) / max(dtype.itemsize, 1))


def _read_array(stream: IO[bytes], path: FilePath, size: int) -> np.ndarray:
    _check_header(stream, path, size)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _read_archive(path: FilePath, name: str) -> Matrix:
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix('.npy'): member for member in archive.infolist()}

        def read(key: str) -> np.ndarray:
            with archive.open(members[key]) as stream:
                return _read_array(stream, path, members[key].file_size)

        if not {'format', 'shape', 'data'} <= members.keys():
            return read(_only(path, list(members), next((k for k in (name, name.lower()) if k in members), None), name))
        for member in members.values():
            with archive.open(member) as stream:
                _check_header(stream, path, member.file_size)
        check_claim(path, read('shape').tolist(), 0)
    return checked_sparse(sps.load_npz(path))


def matrix_writer(path: FilePath, name: str, matrix: Matrix) -> Writer:
    suffix = _suffix(path)
    if suffix == '.mat':
        return mat_writer({name: matrix})
    if suffix == '.npz':
        return lambda file: sps.save_npz(file, matrix) if sps.issparse(matrix) else np.savez_compressed(file, matrix)
    if suffix in _MARKET:
        return lambda file: _write_market(file, matrix, suffix.endswith('.gz'))
    if suffix != '.npy' and suffix not in _TEXT:
        raise ValueError(f"Cannot tell the format of {path}. End its name in .mat, .mtx, .mtx.gz, .npz, .npy or "
                         f"{', '.join(_TEXT)}.")
    if sps.issparse(matrix):
        check_dense_size(matrix.shape[0], matrix.shape[1], f'In {path}, {name}', 'Use .mat, .mtx or .npz.')
    if suffix == '.npy':
        return lambda file: np.save(file, dense(matrix))
    return lambda file: np.savetxt(file, dense(matrix), fmt='%.16e', delimiter=_TEXT[suffix])


def _write_market(file: BinaryIO, matrix: Matrix, compressed: bool) -> None:
    buffer = io.BytesIO()
    spio.mmwrite(buffer, matrix, precision=17)
    file.write(gzip.compress(buffer.getvalue()) if compressed else buffer.getvalue())
