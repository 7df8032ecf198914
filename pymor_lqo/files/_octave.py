"""The variables of Octave's text files, which are its default."""

import math
import re
from typing import Any

import numpy as np

from pymor_lqo.files._entries import assembled, numbers
from pymor_lqo.files._guards import FileError, Unreadable, check_claim, shape_of

_NAME = re.compile(r'^[#%] name: (.*)\n', re.MULTILINE)
_KEY = re.compile(r'[#%] ([^:\n]*)(?:: ?(.*))?\n')
_PAIR = re.compile(r'\(([^,()]*),([^,()]*)\)')


def is_octave_text(start: str) -> bool:
    return bool(re.search(r'^[#%] name: .*\n[#%] type: ', '\n'.join(start.splitlines()), re.MULTILINE))


class OctaveText:
    """Each value, also in a cell or a struct, begins with a line `# name:`, and has its sizes in comments."""

    def __init__(self, text: str, path: object) -> None:
        self._path, parts = path, _NAME.split('\n'.join(text.splitlines()) + '\n')[1:]
        self._records = list(zip(parts[::2], parts[1::2], strict=True))[::-1]
        self._values: dict[str, Any] = {}
        while self._records:
            self._values.update([self._next()])
        self.shapes = {name: shape_of(value) for name, value in self._values.items()}
        self.structs = {name for name, value in self._values.items() if isinstance(value, dict)}
        self.objects = {name: value.kind for name, value in self._values.items() if isinstance(value, Unreadable)}

    def read(self, name: str) -> Any:
        return self._values[name]

    def _next(self) -> tuple[str, Any]:
        if not self._records:
            raise FileError(f'{self._path} is truncated: a cell or a struct lacks entries. Copy or save it again.')
        (name, text), keys, position = self._records.pop(), {}, 0
        while match := _KEY.match(text, position):
            keys[match[1]], position = match[2], match.end()
            if match[1] == 'ndims':  # the sizes follow on a line of their own
                keys['sizes'], position = text[position:(end := text.index('\n', position))], end + 1
        return name.strip(), self._value(keys['type'].strip().removeprefix('global '), keys, text[position:])

    def _value(self, kind: str, keys: dict[str, Any], body: str) -> Any:
        shape = tuple(map(int,
                          keys['sizes'].split() if 'sizes' in keys else (keys.get('rows', 1), keys.get('columns', 1))))
        if kind == 'cell':
            return [self._next()[1] for _ in range(math.prod(shape))]
        if kind.endswith('string'):
            return body.partition('\n')[0]
        if kind in ('scalar struct', 'struct', 'class') or kind == 'function handle':
            count = int(keys['length']) if 'length' in keys else int((re.search(r'length: (\d+)', body) or [0, 0])[1])
            fields = dict(self._next() for _ in range(count))
            return fields if kind == 'scalar struct' else Unreadable(keys.get('classname', kind))
        if not kind.endswith(('matrix', 'scalar', 'bool', 'range')):
            return Unreadable(kind)
        is_complex = 'complex' in kind
        values = numbers(_PAIR.sub(r'\1 \2', body).replace('NA', 'nan').lower(), self._path)
        if kind.endswith('range'):
            first, last, step = values[:3]
            check_claim(self._path, (1, count := max(int((last - first) / step + 1e-10) + 1, 0)), 0, sparse=True)
            return first + step * np.arange(count)[None]
        if kind == 'permutation matrix':
            ones = assembled(values, np.arange(1, len(values) + 1), 1 + 0 * values, (int(keys['size']),) * 2,
                             self._path)
            return ones if keys['orient'].strip() == 'c' else ones.T
        if kind.startswith('sparse'):
            table = self._reshaped(values, int(keys['nnz']), 3 + is_complex)
            return assembled(table[:, 0], table[:, 1], table[:, 2:] @ [1, 1j] if is_complex else table[:, 2], shape,
                             self._path)
        values = self._reshaped(values, len(values) // 2, 2) @ [1, 1j] if is_complex else values
        if 'diagonal' in kind:
            index = np.arange(1, len(self._reshaped(values, min(shape))) + 1)
            return assembled(index, index, values, shape, self._path)
        return self._reshaped(values, *shape[::-1]).T if 'sizes' in keys else self._reshaped(values, *shape)

    def _reshaped(self, values: np.ndarray, *shape: int) -> np.ndarray:
        if len(values) != math.prod(shape):
            raise FileError(f'{self._path} is truncated or damaged: a matrix should have {math.prod(shape):,} numbers, '
                            f'and has {len(values):,}. Copy or save it again.')
        return values.reshape(shape)
