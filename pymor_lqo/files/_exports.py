"""The matrices and loads that CalculiX and Abaqus export: lines of indices and a value, with comments between."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix
from pymor_lqo.files._entries import assembled, has_one_triangle, mirrored, plain_exponents, table
from pymor_lqo.files._guards import FileError, check_claim
from pymor_lqo.files._text import first_lines, parsed_by_numpy, text_of

_COMMENT = re.compile(r'[*#%].*')
_LOADS = re.compile(r'^ *\*cload\b(.*)', re.MULTILINE | re.IGNORECASE)
_ELEMENTS = re.compile(r'^ *\*(user element|matrix *, *type)', re.MULTILINE | re.IGNORECASE)
_DOFS = 1 << 20  # a label is node · _DOFS + dof, so that labels sort by node first


@dataclass(frozen=True)
class Numbering:
    """The rows of a matrix, with the sorted labels of their nodes and degrees of freedom where its file has such."""

    path: Path
    size: int
    labels: np.ndarray | None = None

    def nodes_and_dofs(self) -> tuple[np.ndarray, np.ndarray] | None:
        return None if self.labels is None else np.divmod(self.labels, _DOFS)

    def rows_of(self, labels: np.ndarray, path: Path) -> np.ndarray:
        """They count from 1."""
        if self.labels is None:
            raise FileError(f'{path} names nodes and degrees of freedom, but {self.path} does not. Write both with '
                            'the same FORMAT.')
        rows = np.searchsorted(self.labels, labels).clip(max=self.size - 1)
        if (is_unknown := self.labels[rows] != labels).any():
            node, dof = divmod(labels[is_unknown.argmax()], _DOFS)
            raise FileError(f'{path} has degree of freedom {dof} of node {node}, which {self.path} lacks. Give like= '
                            'the stiffness file of the same model.')
        return rows + 1


def has_keywords(start: str) -> bool:
    return bool(_LOADS.search(start) or _ELEMENTS.search(start))


def read_export(path: Path, like: Numbering | None) -> tuple[Matrix, Numbering]:
    """A matrix, or loads with one column for each case."""
    lines, _ = first_lines(path)
    start = '\n'.join(lines).lower()
    if _LOADS.search(start):
        return _read_loads(path, like)
    *indices, values = _columns(path, start)
    comments = ' '.join(_COMMENT.findall(start))
    count = _stated(r'\bentries\W{0,3}(\d{1,18})', comments)
    if count is not None and len(values) < count:
        raise FileError(f'{path} is truncated: it announces {count:,} entries, and is cut after '
                        f'{len(values):,}. Copy or save it again.')

    is_labelled = len(indices) == 4
    if is_labelled:
        rows, columns = _labels(indices[:2], path), _labels(indices[2:], path)
        known = np.union1d(rows, columns)
        numbering = like or Numbering(path, len(known), known)
        rows, columns = numbering.rows_of(rows, path), numbering.rows_of(columns, path)
    else:
        rows, columns = indices
        _check_is_no_market(rows, columns, values, path)
        size = _stated(r'\b(\d{1,18}) by \1\b', comments) or int(max(rows.max(), columns.max(), 1))
        numbering = like or Numbering(path, size)
    matrix = assembled(rows, columns, values, (numbering.size, numbering.size), path)
    del indices, rows, columns, values  # the mirror image needs their memory
    if re.search(r'\b(un|non-?|not |a)symmetric', comments):
        return matrix, numbering
    # Abaqus's triangle is no triangle here if it orders the nodes otherwise, as it does its internal ones.
    is_half = has_one_triangle(matrix) or is_labelled and not sps.triu(matrix, 1).multiply(matrix.T).nnz
    return mirrored(matrix, 1, path) if is_half else matrix, numbering


def _stated(pattern: str, comments: str) -> int | None:
    match = re.search(pattern, comments)
    return None if match is None else int(match.group(1))


def _plain(text: str) -> str:
    return plain_exponents(_COMMENT.sub('', text).replace(',', ' '))


def _columns(path: Path, start: str) -> list[np.ndarray]:
    """Of lines with row, column and value, or with node, dof, node, dof and value."""
    first = next((line for line in _COMMENT.sub('', start).splitlines() if line.strip()), '')
    width = len(_plain(first).split())
    if _ELEMENTS.search(start) or width in (4, 6):
        raise FileError(f'{path} has its matrix element by element, or else the wrong number of columns. Export the '
                        'assembled matrix: in Abaqus, with *MATRIX OUTPUT after a *MATRIX GENERATE that has no '
                        'ELEMENT BY ELEMENT.')
    if width in (3, 5):
        line = np.dtype(','.join(['i4'] * (width - 1) + ['f8']))
        entries = parsed_by_numpy(path, ',' if ',' in first else None, dtype=line, comments='*')
        if entries is not None:
            return [entries[name].ravel() for name in line.names or ()]
    entries = table(_plain(text_of(path).lower().replace('\r', '\n')), [3, 5], path)
    if not len(entries) or not np.isfinite(entries[:, :-1]).all():
        raise FileError(f'{path} holds no lines of row, column and value. Check that it is the right file.')
    return list(entries.T)


def _labels(indices: Sequence[np.ndarray], path: Path) -> np.ndarray:
    nodes, dofs = indices
    is_label = (nodes % 1 == 0) & (np.abs(nodes) < 2.0**40) & (dofs % 1 == 0) & (dofs >= 0) & (dofs < _DOFS)
    if not is_label.all():
        raise FileError(f'In {path}, entry {is_label.argmin() + 1} does not begin with a node and a degree of '
                        'freedom. Name the file .txt if it is a plain table.')
    return nodes.astype(np.int64) * _DOFS + dofs.astype(np.int64)


def _check_is_no_market(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, path: Path) -> None:
    if 0 < values[0] == len(values) - 1 and 1 < rows[0] == rows.max() and columns[0] == columns.max():
        raise FileError(f'{path} begins with the sizes of a Matrix Market file, but lacks a line such as '
                        '"%%MatrixMarket matrix coordinate real general" before them. Add it.')


def _read_loads(path: Path, like: Numbering | None) -> tuple[np.ndarray, Numbering]:
    """Each *CLOAD is followed by lines of node, dof and value, or of row and value."""
    if like is None:
        raise FileError(f'{path} holds loads, and leaves out the rows that have none. Read it with read_matrix, and '
                        'name the file of the stiffness matrix in like=.')
    _, *parts = _LOADS.split(text_of(path).lower().replace('\r', '\n'))
    cases: list[np.ndarray] = []
    for options, body in zip(parts[::2], parts[1::2], strict=True):
        *indices, values = table(_plain(body), [3, 2], path).T
        if 'imag' in options:
            if values.any():
                raise FileError(f'{path} has imaginary loads, and only real ones are supported. Export them as a load '
                                'case of their own, and give that input its phase.')
            continue
        is_labelled = len(indices) == 2 and len(values) > 0
        rows = like.rows_of(_labels(indices, path), path) if is_labelled else indices[0]
        check_claim(path, (like.size, len(cases) + 1))
        cases.append(assembled(rows, np.ones(len(rows)), values, (like.size, 1), path).toarray())
    return np.hstack([np.zeros((like.size, 0)), *cases]), like
