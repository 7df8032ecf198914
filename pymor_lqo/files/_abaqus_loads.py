"""The loads that Abaqus exports: after each *CLOAD, lines of node, dof and value, or of row and value."""

from pathlib import Path

import numpy as np

from pymor_lqo.files._entries import assembled, plain_numbers, table
from pymor_lqo.files._export_rows import ExportRows, labels_of
from pymor_lqo.files._guards import FileError, check_claim
from pymor_lqo.files._keywords import KEYWORD_LINE, keyword_of
from pymor_lqo.files._text import text_of

_UNDERSTOOD = {'cload': {'real': '', 'imaginary': '', 'loadcase': '[12]', 'op': 'new'},
               'loadcase': {'name': '.*'}, 'endloadcase': {}}


def read_loads(path: Path, like: ExportRows | None) -> np.ndarray:
    """Return a matrix with one column for each *LOAD CASE, and for each real *CLOAD outside of those."""
    if like is None:
        raise FileError(f'{path} holds loads, and leaves out the rows that have none. Read it with read_matrix, and '
                        'name the file of the stiffness matrix in like=.')
    start, *parts = KEYWORD_LINE.split(text_of(path).lower().replace('\r\n', '\n').replace('\r', '\n'))
    _check_has_no_numbers(start, path)
    cases: list[np.ndarray] = []
    is_within_case = False
    for line, body in zip(parts[::2], parts[1::2], strict=True):
        name, options = keyword_of(line, _UNDERSTOOD, path)
        check_claim(path, (like.size, len(cases) + 1))
        if name != 'cload':
            _check_has_no_numbers(body, path)
            is_within_case = name == 'loadcase'
            if is_within_case:
                cases.append(np.zeros((like.size, 1)))
            continue
        load = _load(body, like, path)
        if 'imaginary' in options or options.get('loadcase') == '2':  # The second is the older spelling.
            if load.any():
                raise FileError(f'{path} has imaginary loads, and only real ones are supported. Export them as a load '
                                'case of their own, and give that input its phase.')
        elif is_within_case:
            cases[-1] += load
        else:
            cases.append(load)
    return np.hstack([np.zeros((like.size, 0)), *cases])


def _check_has_no_numbers(text: str, path: Path) -> None:
    if plain_numbers(text).strip():
        raise FileError(f'{path} has lines that follow no *CLOAD. Keep the loads alone in their file.')


def _load(text: str, like: ExportRows, path: Path) -> np.ndarray:
    *indices, values = table(plain_numbers(text), [3, 2], path).T
    is_labelled = len(indices) == 2 and len(values) > 0
    rows = like.rows_of(labels_of(indices, path), path) if is_labelled else indices[0]
    return assembled(rows, np.ones(len(rows)), values, (like.size, 1), path).toarray()
