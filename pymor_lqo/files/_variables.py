"""Files with named variables, from MATLAB and Octave."""

import os
from functools import cached_property
from pathlib import Path
from typing import Protocol

from pymor_lqo.files._formats import format_of
from pymor_lqo.files._guards import FileError, Unreadable, Value, reading, shape_of
from pymor_lqo.files._hdf5 import Hdf5
from pymor_lqo.files._matlab import Version4, Version5
from pymor_lqo.files._octave import OctaveText
from pymor_lqo.files._saving import FilePath
from pymor_lqo.files._text import content, decode

KINDS = ('matlab', 'matlab hdf5', 'hdf5', 'octave')
_KIND = 'a MATLAB or Octave file'
_LISTED_VARIABLES = 12  # A message has room for twelve variables.


class _Source(Protocol):
    shapes: dict[str, tuple[int, ...]]
    structs: set[str]
    objects: dict[str, str]  # These are the classes of the variables that cannot be read.

    def read(self, name: str) -> Value: ...


class VariableFile:
    """Reads one variable at a time, or one field such as `sys.A`. A cell array becomes a list, and a struct a dict."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        if not self.path.exists() and Path(f'{os.fspath(path)}.mat').exists():
            self.path = Path(f'{os.fspath(path)}.mat')
        with reading(self.path, _KIND):
            self._source = self._opened(format_of(self.path))
        self.shapes, self.objects = self._source.shapes, self._source.objects

    def _opened(self, kind: str) -> _Source:
        if kind == 'octave':
            return OctaveText(decode(content(self.path)), self.path)
        if kind in KINDS:
            return Version5(self.path) if kind == 'matlab' else Hdf5(self.path, from_matlab=kind != 'hdf5')
        start = content(self.path, 6)
        if kind == 'binary' or len(start) < 6 or start == b'MATLAB':
            return Version4(self.path)  # That format has no mark, and it fails on a file that is cut short.
        raise FileError(f'{self} holds one table or matrix, and no named variables. Use from_files or read_matrix.')

    def __str__(self) -> str:
        return str(self.path)

    @cached_property
    def fields(self) -> dict[str, Value]:
        """The fields of all structs, by their full names."""
        found, pending = {}, [(name, self.read(name)) for name in sorted(self._source.structs)]
        for name, value in pending:
            for field, entry in value.items() if isinstance(value, dict) else ():
                found[f'{name}.{field}'] = entry
                pending.append((f'{name}.{field}', entry))
        return found

    def shape(self, name: str) -> tuple[int, ...]:
        return self.shapes[name] if name in self.shapes else shape_of(self.fields[name])

    def contents(self) -> str:
        names = [name for name in (*self.shapes, *self.fields) if name not in self._source.structs]
        listed = [f"{name:.40} ({self.objects.get(name) or '×'.join(map(str, self.shape(name))):.40})"
                  for name in names[:_LISTED_VARIABLES]]
        return ', '.join(listed + ['…'] * (len(names) > _LISTED_VARIABLES)) or 'nothing'

    def find(self, name: str) -> str | None:
        """The variable or field of this name, in this letter case or else in another."""
        names = self.fields if '.' in name else self.shapes
        matches = [name] if name in names else [known for known in names if known.lower() == name.lower()]
        if len(matches) > 1:
            raise FileError(f"In {self}, {name!r} could mean {' or '.join(matches)}. Give the exact name.")
        return matches[0] if matches else None

    def read(self, name: str) -> Value:
        if name in self.objects:
            raise self.unreadable(name, self.objects[name])
        with reading(self.path, _KIND):
            value = self._source.read(name) if name in self.shapes else self.fields[name]
        if isinstance(value, Unreadable) and name not in self._source.structs:
            raise self.unreadable(name, value.kind)
        return value

    def unreadable(self, name: str, kind: str) -> FileError:
        export = 'sparssdata' if kind == 'sparss' else 'dssdata'
        return FileError(f'In {self}, {name} is an object ({kind:.40}) that only MATLAB or Octave can open. Export its '
                         f"matrices there: [A, B, C, D, E] = {export}({name}); save('model.mat', 'A', 'B', 'C', 'D', "
                         "'E', '-v7')")
