"""MATLAB files, of version 7.3 too."""

import os
import struct
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io as spio
import scipy.sparse as sps

from pymor_lqo.files._guards import SPARSE_ARRAYS, FileError, check_claim, checked_sparse, reading
from pymor_lqo.files._saving import FilePath, Writer

_KIND = 'a MATLAB file'


def mat_writer(variables: dict[str, Any]) -> Writer:
    return lambda file: spio.savemat(file, variables, do_compression=True)


class MatFile:
    """Reads one variable at a time. A cell array becomes a list, a struct a dict, and text a string."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        if not self.path.exists() and Path(f'{os.fspath(path)}.mat').exists():
            self.path = Path(f'{os.fspath(path)}.mat')
        self._sparse: set[str] = set()
        with reading(self.path, _KIND), open(self.path, 'rb') as file:
            version = spio.matlab.matfile_version(file)[0]
            self._is_hdf5 = version == 2
            if self._is_hdf5:
                with _h5py().File(self.path, 'r') as root:
                    self.shapes = {name: _hdf5_shape(node) for name, node in root.items() if not name.startswith('#')}
                return
            if version == 1:
                _check_complete(file, self.path)
            listing = spio.whosmat(file)
        self.shapes = {name: tuple(shape) for name, shape, _ in listing}
        self._sparse = {name for name, _, kind in listing if kind in ('sparse', 'logical')}

    def __str__(self) -> str:
        return str(self.path)

    def contents(self) -> str:
        return ', '.join(f"{name} ({'×'.join(map(str, shape))})" for name, shape in self.shapes.items()) or 'nothing'

    def find(self, name: str) -> str | None:
        """The variable of this name, in this letter case or else in another."""
        matches = [name] if name in self.shapes else [known for known in self.shapes if known.lower() == name.lower()]
        if len(matches) > 1:
            raise FileError(f"In {self}, {name!r} could mean {' or '.join(matches)}. Give the exact name.")
        return matches[0] if matches else None

    def read(self, name: str) -> Any:
        with reading(self.path, _KIND):
            if self._is_hdf5:
                with _h5py().File(self.path, 'r') as root:
                    return _from_hdf5(root[name], self.path)
            check_claim(self.path, self.shapes[name], 0 if name in self._sparse else None)
            variables = spio.loadmat(os.fspath(self.path), variable_names=[name], appendmat=False, **SPARSE_ARRAYS)
            return _plain(variables[name])


def _check_complete(file: Any, path: Path) -> None:
    """SciPy skips over a variable that is cut short, and with it those that are missing after it."""
    file.seek(126)
    order, size = '<' if file.read(2) == b'IM' else '>', path.stat().st_size
    position = 128
    while position + 8 <= size:
        file.seek(position)
        position += 8 + struct.unpack(f'{order}II', file.read(8))[1]
    if position != size:
        raise FileError(f'{path} is truncated: its last variable is incomplete. Copy or save it again.')
    file.seek(0)


def _plain(value: Any) -> Any:
    if sps.issparse(value):
        return checked_sparse(value)
    if value.dtype.names:
        return {field: _plain(value[field].item()) for field in value.dtype.names}
    if value.dtype == object:
        return [_plain(cell) for cell in value.ravel(order='F')]
    return ''.join(value.flat) if value.dtype.kind == 'U' else value


def _h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise ImportError('MATLAB files of version 7.3 need h5py. Run `pip install h5py`, or save the file with '
                          "MATLAB's option -v7.") from None
    return h5py


def _hdf5_shape(node: Any) -> tuple[int, ...]:
    if 'MATLAB_sparse' in node.attrs:
        return int(node.attrs['MATLAB_sparse']), len(node['jc']) - 1
    return (0, 0) if node.attrs.get('MATLAB_empty') else tuple(getattr(node, 'shape', (1, 1)))[::-1]


def _from_hdf5(node: Any, path: Path) -> Any:
    """HDF5 lists the axes of MATLAB's arrays in reverse."""
    shape = _hdf5_shape(node)
    if 'MATLAB_sparse' in node.attrs:
        check_claim(path, shape, 0)
        parts = [_from_hdf5(node[key], path).ravel() if key in node else np.zeros(0) for key in ('data', 'ir', 'jc')]
        return checked_sparse(sps.csc_array((parts[0], parts[1].astype(np.int64), parts[2].astype(np.int64)), shape))
    if isinstance(node, _h5py().Group):
        return {field: _from_hdf5(child, path) for field, child in node.items()}
    check_claim(path, shape)
    if 0 in shape:
        return np.zeros((0, 0))
    data = np.asarray(node[()])
    if data.dtype == object:
        return [_from_hdf5(node.file[reference], path) for reference in data.flat]
    if node.attrs.get('MATLAB_class') in (b'char', 'char'):
        return ''.join(map(chr, data.flat))
    return (data['real'] + 1j * data['imag'] if data.dtype.names else data).T
