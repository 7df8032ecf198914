"""The variables of HDF5 files: MATLAB's version 7.3, and Octave's `save -hdf5`. Both list the axes in reverse."""

from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, cast

import numpy as np
import scipy.sparse as sps

from pymor_lqo.files._guards import FileError, Unreadable, Value, check_claim, checked_sparse

if TYPE_CHECKING:
    from h5py import HLObject as Node

_PLAIN = ('matrix', 'scalar', 'bool', 'cell', 'string')  # The names of the Octave types that we read end so.


def _h5py() -> ModuleType:
    try:
        import h5py
    except ImportError:
        raise ImportError("MATLAB files of version 7.3 and Octave's HDF5 files need h5py. Run `pip install h5py`, or "
                          'save the file with the option -v7.') from None
    return cast(ModuleType, h5py)


class Hdf5:
    def __init__(self, path: Path, from_matlab: bool) -> None:
        self._path = path
        with _h5py().File(path, 'r') as root:
            nodes = {name: node for name, node in root.items() if not name.startswith('#')}
            if not from_matlab and not any('OCTAVE_NEW_FORMAT' in node.attrs for node in nodes.values()):
                raise FileError(f"{path} is an HDF5 file, but not MATLAB's or Octave's, so the layout of its matrices "
                                'is not known. Read them with h5py, and give them to LQOModel.from_matrices.')
            self.shapes = {name: _shape(node) for name, node in nodes.items()}
            kinds = {name: _kind(node) for name, node in nodes.items()}
        self.structs = {name for name, kind in kinds.items() if kind == 'struct'}
        self.objects = {name: kind for name, kind in kinds.items() if kind not in ('struct', 'plain')}

    def read(self, name: str) -> Value:
        with _h5py().File(self._path, 'r') as root:
            return self._value(root[name])

    def _value(self, node: 'Node') -> Value:
        if (kind := _kind(node)) not in ('struct', 'plain'):
            return Unreadable(kind)
        octave, shape = _octave_type(node), _shape(node)
        content = node['value'] if octave else node
        if kind == 'struct':
            return {field: self._value(child) for field, child in content.items()}
        if 'MATLAB_sparse' in node.attrs or octave.startswith('sparse'):
            check_claim(self._path, shape, 0)
            keys = ('data', 'ridx', 'cidx') if octave else ('data', 'ir', 'jc')
            data, rows, starts = (self._array(content[key]).ravel() if key in content else np.zeros(0) for key in keys)
            return checked_sparse(sps.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape))
        if 0 in shape:
            return np.zeros((0, 0))
        if octave == 'cell':
            cells = sorted(content.keys() - {'dims'}, key=lambda key: int(key.removeprefix('_')))
            return [self._value(content[key]) for key in cells]
        data = self._array(content)
        if data.dtype == object:
            return [self._value(node.file[reference]) for reference in data.T.flat]
        if octave.endswith('string'):
            return data.astype(np.uint8).tobytes().decode()
        if _text(node.attrs.get('MATLAB_class')) == 'char':
            return ''.join(chr(int(code)) for code in data.T.flat)
        return np.atleast_2d(data)

    def _array(self, dataset: 'Node') -> np.ndarray:
        check_claim(self._path, dataset.shape[::-1])
        data = np.asarray(dataset[()])
        return (data['real'] + 1j * data['imag'] if data.dtype.names else data).T


def _text(value: bytes | str | None) -> str:
    return value.decode() if isinstance(value, bytes) else value or ''


def _octave_type(node: 'Node') -> str:
    return _text(node['type'][()]) if 'OCTAVE_NEW_FORMAT' in node.attrs else ''


def _kind(node: 'Node') -> str:
    """'plain', 'struct', or the name of a class that we do not read."""
    if octave := _octave_type(node):
        if octave == 'scalar struct':
            return 'struct'
        return 'plain' if octave.endswith(_PLAIN) else octave
    name = _text(node.attrs.get('MATLAB_class'))
    if 'MATLAB_object_decode' in node.attrs or name == 'function_handle':
        return name or 'object'
    return 'struct' if isinstance(node, _h5py().Group) and 'MATLAB_sparse' not in node.attrs else 'plain'


def _shape(node: 'Node') -> tuple[int, ...]:
    if node.attrs.get('MATLAB_empty') or node.attrs.get('OCTAVE_EMPTY_MATRIX'):
        return 0, 0
    if 'MATLAB_sparse' in node.attrs:
        return int(node.attrs['MATLAB_sparse']), len(node['jc']) - 1
    if _octave_type(node).startswith('sparse'):
        return int(node['value/nr'][()]), int(node['value/nc'][()])
    content = node['value'] if _octave_type(node) else node
    return tuple(reversed(getattr(content, 'shape', ()))) or (1, 1)
