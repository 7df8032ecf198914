"""The variables of Octave's text files, which are its default."""

import math
import re

import numpy as np

from pymor_lqo.core._checks import Matrix
from pymor_lqo.files._entries import assembled, numbers
from pymor_lqo.files._guards import FileError, Unreadable, Value, check_claim, shape_of

_NAME = re.compile(r'^[#%] name: (.*)\n', re.MULTILINE)
_KEY = re.compile(r'[#%] (?P<key>[^:\n]*)(?:: ?(?P<value>.*))?\n')
_PAIR = re.compile(r'\(([^,()]*),([^,()]*)\)')


def is_octave_text(start: str) -> bool:
    return bool(re.search(r'^[#%] name: .*\n[#%] type: ', '\n'.join(start.splitlines()), re.MULTILINE))


class OctaveText:
    """Each value, also in a cell or a struct, begins with a line `# name:`, and has its sizes in comments."""

    def __init__(self, text: str, path: object) -> None:
        self._path = path
        _, *parts = _NAME.split('\n'.join(text.splitlines()) + '\n')
        self._records = list(zip(parts[::2], parts[1::2], strict=True))[::-1]
        self._values: dict[str, Value] = {}
        while self._records:
            name, value = self._next()
            self._values[name] = value
        self.shapes = {name: shape_of(value) for name, value in self._values.items()}
        self.structs = {name for name, value in self._values.items() if isinstance(value, dict)}
        self.objects = {name: value.kind for name, value in self._values.items() if isinstance(value, Unreadable)}

    def read(self, name: str) -> Value:
        return self._values[name]

    def _next(self) -> tuple[str, Value]:
        if not self._records:
            raise FileError(f'{self._path} is truncated: a cell or a struct lacks entries. Copy or save it again.')
        name, text = self._records.pop()
        keys, position = {}, 0
        while match := _KEY.match(text, position):
            keys[match['key']], position = match['value'], match.end()
            if match['key'] == 'ndims':  # The sizes follow on a line of their own.
                end = text.index('\n', position)
                keys['sizes'], position = text[position:end], end + 1
        kind = keys['type'].strip().removeprefix('global ')
        return name.strip(), self._value(kind, keys, text[position:])

    def _value(self, kind: str, keys: dict[str, str], body: str) -> Value:
        sizes = keys['sizes'].split() if 'sizes' in keys else [keys.get('rows', '1'), keys.get('columns', '1')]
        shape = tuple(map(int, sizes))
        if kind == 'cell':
            return [value for _, value in self._following(math.prod(shape))]
        if kind.endswith('string'):
            first_line, _, _ = body.partition('\n')
            return first_line
        if kind in ('scalar struct', 'struct', 'class', 'function handle'):
            stated = re.search(r'length: (?P<length>\d+)', body)
            count = keys.get('length', stated['length'] if stated else '0')
            fields = dict(self._following(int(count)))
            return fields if kind == 'scalar struct' else Unreadable(keys.get('classname', kind))
        if not kind.endswith(('matrix', 'scalar', 'bool', 'range')):
            return Unreadable(kind)
        return self._matrix(kind, keys, shape, body)

    def _following(self, count: int) -> list[tuple[str, Value]]:
        return [self._next() for _ in range(count)]

    def _matrix(self, kind: str, keys: dict[str, str], shape: tuple[int, ...], body: str) -> Matrix:
        is_complex = 'complex' in kind
        values = numbers(_PAIR.sub(r'\1 \2', body).replace('NA', 'nan').lower(), self._path)
        if kind.endswith('range'):
            first, last, step = values[:3]
            count = max(int((last - first) / step + 1e-10) + 1, 0)
            check_claim(self._path, (1, count), 0, sparse=True)
            return first + step * np.arange(count)[None]
        if kind == 'permutation matrix':
            ones = assembled(values, np.arange(1, len(values) + 1), 1 + 0 * values, (int(keys['size']),) * 2,
                             self._path)
            return ones if keys['orient'].strip() == 'c' else ones.T
        if kind.startswith('sparse'):
            rows, columns, real, *imaginary = self._reshaped(values, int(keys['nnz']), 3 + is_complex).T
            entries = real + 1j * imaginary.pop() if is_complex else real
            return assembled(rows, columns, entries, shape, self._path)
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
