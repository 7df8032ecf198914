"""The stiffness and mass matrices of finite element codes: CalculiX, Abaqus, and the Harwell-Boeing format."""

import re
from typing import Any

import numpy as np

from pymor_lqo.files._entries import assembled, has_one_triangle, mirrored, numbers, plain_exponents, table
from pymor_lqo.files._guards import FileError, check_claim

_TYPE = re.compile(r'([rcpi])([suhzr])([ae]) +(\d+) +(\d+) +(\d+)')
_FORMAT = re.compile(r'\( *(?:([+-]?\d{1,2})p *,? *)?(\d{0,4}) *[iedfg]s?(\d{1,3})')


def read_entries(text: str, path: object) -> Any:
    """Lines of row, column and value, or of node, dof, node, dof and value. One triangle stands for both."""
    body = re.sub(r'[*#%].*', '', text.lower().replace('\r', '\n')).replace(',', ' ')
    entries = table(plain_exponents(body), [3, 5], path)
    if not len(entries) or not np.isfinite(entries[:, :-1]).all():
        raise FileError(f'{path} holds no lines of row, column and value. Check that it is the right file.')
    if entries.shape[1] == 5:
        labels = entries[:, :4].reshape(-1, 2)
        if (labels != np.round(labels)).any():
            raise FileError(f'{path} has five numbers on each line, but the first four are no nodes and degrees of '
                            'freedom. Name the file .txt if it is a plain table.')
        rows, columns = 1 + np.unique(labels, axis=0, return_inverse=True)[1].reshape(-1, 2).T
    else:
        rows, columns = entries[:, :2].T
        if 0 < entries[0, 2] == len(entries) - 1 and (entries[0, :2] >= entries[:, :2]).all() and entries[0, 0] > 1:
            raise FileError(f'{path} begins with the sizes of a Matrix Market file, but lacks a line such as '
                            '"%%MatrixMarket matrix coordinate real general" before them. Add it.')
    matrix = assembled(rows, columns, entries[:, -1], (max(int(max(rows.max(), columns.max())), 1),) * 2, path)
    return mirrored(matrix, 1, path) if has_one_triangle(matrix) else matrix


def is_harwell_boeing(start: str) -> bool:
    lines = start.lower().splitlines()
    return len(lines) > 3 and bool(_TYPE.match(lines[2]) and _FORMAT.search(lines[3]))


def read_harwell_boeing(text: str, path: object) -> Any:
    """The Rutherford-Boeing format too. `scipy.io.hb_read` takes no symmetric matrices, and few number formats."""
    lines = text.lower().splitlines()
    header = _TYPE.match(lines[2])
    if header is None or header[3] == 'e' or header[1] == 'c':
        raise FileError(f'{path} is a Harwell-Boeing file of the type {lines[2][:3].upper()}, and only real, assembled '
                        'matrices are supported. Export it as RSA or RUA.')
    (rows, columns, count), lengths = map(int, header.groups()[3:]), [*map(int, lines[1].split()[1:]), 0, 0]
    check_claim(path, (rows, columns), count, len(text), sparse=True)
    start, formats, sections = 5 if lengths[3] else 4, _FORMAT.findall(lines[3]), []
    for i, size in enumerate((columns + 1, count, count)[:2 if header[1] == 'p' else 3]):
        sections.append(_section(lines[start:start + lengths[i]], formats[i], size, path))
        start += lengths[i]
    steps = np.diff(sections[0])
    if sections[0][0] != 1 or not (steps >= 0).all() or sections[0][-1] != count + 1:
        raise FileError(f'{path} is damaged: its column pointers do not rise from 1 to {count + 1}. Save it again.')
    matrix = assembled(sections[1], np.repeat(np.arange(1, columns + 1), steps.astype(int)),
                       sections[2] if len(sections) > 2 else np.ones(count), (rows, columns), path)
    return mirrored(matrix, -1 if header[2] == 'z' else 1, path) if header[2] in 'shz' else matrix


def _section(lines: list[str], layout: tuple[str, str, str], size: int, path: object) -> np.ndarray:
    """Fortran's fields of fixed width may touch each other. Other writers keep spaces, but not the width."""
    fields, width = ' '.join(lines).split(), max(int(layout[2]), 1)
    if len(fields) != size:
        fields = [field for line in lines for start in range(0, min(len(line), int(layout[1] or 1) * width), width)
                  if (field := line[start:start + width].replace(' ', ''))]
    if len(fields) != size:
        raise FileError(f'{path} is truncated or damaged: a section should have {size:,} numbers, and has '
                        f'{len(fields):,}. Copy or save it again.')
    text = plain_exponents(' '.join(fields))
    values = numbers(text, path)
    if layout[0]:  # a scale factor holds for the numbers without an exponent
        values[['e' not in field for field in text.split()]] /= 10.0 ** int(layout[0])
    return values
