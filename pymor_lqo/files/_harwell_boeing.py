"""Harwell-Boeing and Rutherford-Boeing files. `scipy.io.hb_read` takes no symmetric ones, and few number formats."""

import re
from typing import NamedTuple

import numpy as np

from pymor_lqo.core._checks import Matrix
from pymor_lqo.files._entries import assembled, mirrored, numbers, shortened
from pymor_lqo.files._guards import FileError, check_claim

_TYPE = re.compile(r'(?P<numbers>[rcpi])(?P<symmetry>[suhzr])(?P<storage>[ae]) +(?P<rows>\d+) +(?P<columns>\d+)'
                   r' +(?P<count>\d+)')
_FORMAT = re.compile(r'\(((?:[^()]|\([^()]*\))*)\)')
_GROUP = re.compile(r'(?P<count>\d{0,3})\((?P<items>[^()]*)\)')
_ITEM = re.compile(r'(?:(?P<scale>[+-]?\d{1,2})p)?(?:(?P<skip>\d{0,3})x|(?P<count>\d{0,4})(?P<kind>[iedfg])[sn]?'
                   r'(?P<width>[1-9]\d{0,2})(?:\.(?P<decimals>\d{1,2})(?:e\d)?)?)?')
_EXPONENT = re.compile(r'(?<=[\d.])(?:[dq]|(?=[+-]))')  # Fortran may leave out the letter.
_FIELD = re.compile(r' *[+-]?[\d.]+(?:[edq]?[+-]?\d+)? *')


class _Layout(NamedTuple):
    """What a Fortran format says about a line."""

    fields: list[slice]
    decimals: int  # The number that is implied in a number without a point.
    scale: int  # This power of ten divides a number without an exponent.


def is_harwell_boeing(start: str) -> bool:
    lines = start.lower().splitlines()
    return len(lines) > 3 and bool(_TYPE.match(lines[2]) and re.search(r'\(.*[iedfg]s?\d', lines[3]))


def read_harwell_boeing(text: str, path: object) -> Matrix:
    lines = text.lower().splitlines()
    header = _TYPE.match(lines[2])
    if header is None or header['storage'] == 'e' or header['numbers'] == 'c':
        raise FileError(f'{path} is a Harwell-Boeing file of the type {lines[2][:3].upper()}, and only real, assembled '
                        'matrices are supported. Export it as RSA or RUA.')
    number_type, symmetry = header['numbers'], header['symmetry']
    rows, columns, count = map(int, header.group('rows', 'columns', 'count'))
    check_claim(path, (rows, columns), count, len(text), sparse=True)
    lengths = [*map(int, lines[1].split()[1:]), 0, 0]  # The lines of pointers, indices, values and right sides.
    formats = _FORMAT.findall(lines[3].replace(' ', ''))
    sizes = [columns + 1, count] if number_type == 'p' else [columns + 1, count, count]

    _, _, _, has_right_sides, *_ = lengths
    start, sections = 5 if has_right_sides else 4, []
    for i, size in enumerate(sizes):
        layout = _layout(formats[i] if i < len(formats) else '', path)
        sections.append(_section(lines[start:start + lengths[i]], layout, size, path))
        start += lengths[i]
    if number_type == 'p':  # It is a pattern, whose entries are ones.
        sections.append(np.ones(count))
    pointers, indices, values = sections

    steps = np.diff(pointers)
    if pointers[0] != 1 or not (steps >= 0).all() or pointers[-1] != count + 1:
        raise FileError(f'{path} is damaged: its column pointers do not rise from 1 to {count + 1}. Save it again.')
    matrix = assembled(indices, np.repeat(np.arange(1, columns + 1), steps.astype(int)), values, (rows, columns), path)
    return mirrored(matrix, -1 if symmetry == 'z' else 1, path) if symmetry in 'shz' else matrix


def _layout(format: str, path: object) -> _Layout:
    unrolled = _GROUP.sub(lambda group: f",{group['items']}," * int(group['count'] or 1), format[:80])
    items = [_ITEM.fullmatch(item) for item in unrolled.replace('x', 'x,').split(',')]
    fields, position, decimals, scale = [], 0, 0, 0
    for item in filter(None, items):
        scale = int(item['scale'] or scale)
        if item['skip'] is not None:
            position += int(item['skip'] or 1)
        elif item['kind']:
            width, decimals = int(item['width']), 0 if item['kind'] == 'i' else int(item['decimals'] or 0)
            for _ in range(int(item['count'] or 1)):
                fields.append(slice(position, position + width))
                position += width
    if not fields or not all(items):
        raise FileError(f'{path} has the Fortran format {shortened(format)}, which is not supported. Save it with '
                        'formats such as (10I8) and (4E20.12).')
    return _Layout(fields, decimals, scale)


def _section(lines: list[str], layout: _Layout, size: int, path: object) -> np.ndarray:
    """Read as Fortran does: fields may touch each other, and what follows the last one is ignored.

    Other writers keep spaces between the numbers, but not the widths. Then the words are the numbers.
    """
    fields = [field.replace(' ', '') for line in lines for where in layout.fields[:len(line)]
              if (field := line[where]).strip()][:size]
    words, decimals = ' '.join(lines).split(), layout.decimals
    keeps_widths = len(fields) == size and fields[:-1] == words[:-1]
    if not keeps_widths and len(words) == size and all(map(_FIELD.fullmatch, words)):
        fields, decimals = words, 0
    if len(fields) != size:
        raise FileError(f'{path} is truncated or damaged: a section should have {size:,} numbers, and has '
                        f'{len(fields):,}. Copy or save it again.')
    text = _EXPONENT.sub('e', ' '.join(fields))
    powers = [decimals * ('.' not in field) + layout.scale * ('e' not in field) for field in text.split()]
    return numbers(text, path) / 10.0 ** np.array(powers)
