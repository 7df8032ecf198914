"""One matrix in one file, in the format that its content or its name tells."""

import gzip
import io
import zipfile
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np
import scipy.io as spio
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix, as_matrix, check_choice, dense
from pymor_lqo.core._limits import check_dense_size
from pymor_lqo.core._runtime import warn
from pymor_lqo.files._export_rows import ExportRows
from pymor_lqo.files._exports import CALCULIX_SUFFIXES, lists_entries, read_export
from pymor_lqo.files._formats import explain_foreign, format_of
from pymor_lqo.files._guards import FileError, Value, check_claim, checked_sparse, reading
from pymor_lqo.files._harwell_boeing import read_harwell_boeing
from pymor_lqo.files._large_tables import read_table_file
from pymor_lqo.files._market import read_market
from pymor_lqo.files._matlab import mat_writer
from pymor_lqo.files._saving import FilePath, Writer
from pymor_lqo.files._tables import Fits
from pymor_lqo.files._text import opened, text_of
from pymor_lqo.files._variables import KINDS, VariableFile

_TEXT = {'.txt': ' ', '.dat': ' ', '.csv': ',', '.tsv': '\t'}
_MARKET = ('.mtx', '.mtx.gz', '.mtz.gz')
_EXPORTS = ('.mtx', '.mtz', *CALCULIX_SUFFIXES)


def _suffix(path: FilePath) -> str:
    path = Path(path)
    return ''.join(path.suffixes[-2 if path.suffix.lower() == '.gz' else -1:]).lower()


def read_matrix(file_name: FilePath, *, name: str | None = None, decimal: str | None = None,
                like: FilePath | None = None) -> Matrix:
    """Read one matrix from any file that `LQOModel.from_files` reads, for instance to build a `SecondOrderModel`.

    Those are the files of MATLAB, Octave and NumPy, Matrix Market, Harwell-Boeing, the exports of CalculiX and Abaqus,
    and text tables. Nothing is ever unpickled.

    Parameters
    ----------
    file_name
        The file.
    name
        The variable to read, such as `'K'` or `'sys.K'`, where the file has several.
    decimal
        `'.'` or `','`, for text where that is ambiguous.
    like
        The stiffness file whose numbering this one shares. Abaqus's loads need it, and so does a matrix that leaves
        out degrees of freedom, as a mass or damping matrix may.

    Returns
    -------
    matrix
        A float64 `csc_array` if the file is sparse, and else a 2-D array. A vector without a shape becomes a column.
    """
    if decimal is not None:
        check_choice(decimal, 'decimal mark', ('.', ','))
    numbering = None if like is None else with_numbering(Path(like))[1]
    return read_numbered(file_name, numbering, name, decimal)


def read_numbered(file_name: FilePath, numbering: ExportRows | None, name: str | None = None,
                  decimal: str | None = None) -> Matrix:
    stored = stored_matrix(file_name, name or '', decimal, None, exact=bool(name), like=numbering)
    matrix = as_matrix(stored, f'The matrix in {file_name}', 'column', copy=False)
    if numbering is not None and matrix.shape[0] != numbering.size:
        raise FileError(f'{file_name} has {matrix.shape[0]:,} rows, and {numbering.path} has {numbering.size:,}. Only '
                        'the exports of Abaqus and CalculiX can be renumbered; check that both are of the same model.')
    return matrix


def _is_export(path: Path, kind: str, is_expected: bool) -> bool:
    """A list of entries is a table too, so under a table's suffix it counts only where an export `is_expected`."""
    if kind != 'text':
        return kind == 'abaqus'
    return _suffix(path).removesuffix('.gz') in _EXPORTS or is_expected and lists_entries(path)


def with_numbering(path: Path) -> tuple[Matrix, ExportRows]:
    """A matrix, and the numbering of its rows."""
    with reading(path, 'a matrix file'):
        if _suffix(path) != '.npz' and _is_export(path, format_of(path), True):
            return read_export(path, None)
    matrix = read_matrix(path)
    return matrix, ExportRows(path, matrix.shape[0])


def stored_matrix(file_name: FilePath, name: str, decimal: str | None, fits: Fits | None, exact: bool = False,
                  like: ExportRows | None = None) -> Value:
    """The matrix as it is stored. `name` picks it from a file with several, and if `exact`, must be there."""
    path, suffix = Path(file_name), _suffix(file_name)
    with reading(path, f'a {suffix or "text"} file'):
        if suffix == '.npz':
            return _read_archive(path, name, exact)
        kind = 'matlab' if suffix == '.mat' and not path.exists() else format_of(path)
        if kind in KINDS or kind == 'binary' and suffix == '.mat':
            return _read_variable(path, name, exact)
        if kind == 'npy' or suffix == '.npy':
            with open(path, 'rb') as stream:
                return _read_array(stream, path, path.stat().st_size)
        try:
            if not _is_export(path, kind, like is not None):
                return _read_text(path, kind, decimal, fits)
            matrix, _ = read_export(path, like)
            return matrix
        except (FileError, UnicodeError):
            explain_foreign(path)
            raise


def _read_variable(path: Path, name: str, exact: bool) -> Value:
    """A variable, or a field of the struct that it would be. A struct with the factors of an M counts as a matrix."""
    file = VariableFile(path)
    names = [each for each in file.shapes if each not in file.objects] or list(file.shapes)
    value = file.read(_only(path, names, file.find(name), name, exact))
    if not isinstance(value, dict) or value.keys() == {'left', 'core', 'right'}:
        return value
    match = next((each for each in file.fields if each.lower().endswith(f'.{name.lower()}')), None)
    return file.read(_only(path, list(file.fields), match, name, exact))


def _read_text(path: Path, kind: str, decimal: str | None, fits: Fits | None) -> Matrix:
    if kind == 'binary':
        raise FileError(f'{path} is a binary file in no format that is supported. Save the matrix as .mat, .mtx, .npz '
                        'or text.')
    if kind == 'market':
        with opened(path) as file:
            return read_market(file, path, decimal)
    if kind == 'harwell-boeing':
        return read_harwell_boeing(text_of(path), path)
    if lists_entries(path):
        warn(f'{path} is read as a table, but looks like a list of entries with their rows and columns, as Abaqus and '
             'CalculiX export it. If it is one, end its name in .mtx.')
    return read_table_file(path, decimal, fits)


def _only(path: FilePath, names: list[str], match: str | None, name: str, exact: bool) -> str:
    if match is None and (exact or len(names) != 1):
        remedy = 'so say which to read with name='
        if name:
            remedy = f'and none of these is named {name}. Save the matrix in a file of its own, or correct the name'
        raise FileError(f"{path} holds {', '.join(names[:12]) or 'nothing'}, {remedy}.")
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


def _read_archive(path: FilePath, name: str, exact: bool) -> Matrix:
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix('.npy'): member for member in archive.infolist()}

        def read(key: str) -> np.ndarray:
            with archive.open(members[key]) as stream:
                return _read_array(stream, path, members[key].file_size)

        if not {'format', 'shape', 'data'} <= members.keys():
            match = next((key for key in (name, name.lower()) if key in members), None)
            return read(_only(path, list(members), match, name, exact))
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
