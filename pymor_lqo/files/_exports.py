"""The matrices that CalculiX and Abaqus export: lines of indices and a value, with comments between."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._runtime import warn
from pymor_lqo.files._abaqus_loads import read_loads
from pymor_lqo.files._decks import dof_file_beside, read_dofs
from pymor_lqo.files._entries import NUMBER, assembled, has_one_triangle, mirrored, plain_numbers, table
from pymor_lqo.files._export_rows import ExportRows, labels_of
from pymor_lqo.files._guards import FileError
from pymor_lqo.files._keywords import KEYWORD_LINE, keyword_of
from pymor_lqo.files._text import first_lines, parsed_by_numpy, remarks_of, text_of

CALCULIX_SUFFIXES = ('.sti', '.mas', '.con', '.sph')
_UNDERSTOOD = {'matrixinput': {'name': '.*', 'matrix': '.*', 'type': '(un)?symmetric', 'scalefactor': NUMBER}}
_LOADS = re.compile(r'^\s*\* *cload\b', re.MULTILINE)
_BY_ELEMENT = re.compile(r'\* *(user element|matrix *, *type)|\*\* *element(al)? (nodal|matri|operator|load|number)')


class _Header(NamedTuple):
    """What a file says about its matrix. `None` is for what it leaves open."""

    size: int | None
    entries: int | None
    is_symmetric: bool | None
    factor: float


def has_keywords(start: str) -> bool:
    return bool(re.search(r'^ *\* *(cload|user element|matrix *(,|input))', start, re.MULTILINE | re.IGNORECASE))


def lists_entries(path: Path) -> bool:
    """Whether the first lines of a text look like an export: distinct places of a matrix, several on its diagonal."""
    lines, _ = first_lines(path)
    entries = [words for line in lines if (words := plain_numbers(line).split())]
    if {len(words) for words in entries} not in ({3}, {5}):
        return False
    half = len(entries[0]) // 2
    places = {(tuple(words[:half]), tuple(words[half:-1])) for words in entries}
    diagonal = {row for row, column in places if row == column}
    return (len(places) == len(entries) and len(diagonal) > 1
            and all(re.fullmatch(r'-?\d+', index) for words in entries for index in words[:-1])
            and all(row in diagonal or column in diagonal for row, column in places))


def read_export(path: Path, like: ExportRows | None) -> tuple[Matrix, ExportRows]:
    """A matrix, or loads with one column for each case."""
    start = '\n'.join(first_lines(path)[0]).lower()
    if _LOADS.search(start):
        loads = read_loads(path, like)
        return loads, like or ExportRows(path, len(loads))
    header = _header(path, start)
    *indices, values = _columns(path, start)
    if header.entries is not None and len(values) < header.entries:
        raise FileError(f'{path} is truncated: it announces {header.entries:,} entries, and is cut after '
                        f'{len(values):,}. Copy or save it again.')

    if like is not None and header.size not in (None, like.size):
        raise FileError(f'{path} says that it has {header.size:,} rows, but {like.path} has {like.size:,}. Check that '
                        'both are of the same model.')
    is_labelled = len(indices) == 4
    if is_labelled:
        rows, columns = labels_of(indices[:2], path), labels_of(indices[2:], path)
        known = np.union1d(rows, columns)
        numbering = like or ExportRows(path, len(known), known)
        rows, columns = numbering.rows_of(rows, path), numbering.rows_of(columns, path)
    else:
        rows, columns = indices
        _check_is_no_market(rows, columns, values, path)
        if _is_of_calculix(path) and header.size and columns.max() == 2 * header.size:
            raise FileError(f'{path} has twice the rows of its .dof file, as an export with cyclic symmetry has: a '
                            'cosine and a sine part of one sector. That is not supported. Export the whole part.')
        numbering = like or ExportRows(path, header.size or int(max(rows.max(), columns.max(), 1)))
    matrix = assembled(rows, columns, values, (numbering.size, numbering.size), path)
    if matrix.nnz < len(values):
        warn(f'{path} lists {len(values) - matrix.nnz:,} places twice, and their values are added. If it holds several '
             'matrices, save each in a file of its own.')
    del indices, rows, columns, values  # The mirror image needs their memory.
    matrix.data *= header.factor

    # Abaqus's triangle is no triangle here if it orders the nodes otherwise, as it does its internal ones.
    is_half = has_one_triangle(matrix) or is_labelled and not sps.triu(matrix, 1).multiply(matrix.T).nnz
    if not (is_half if header.is_symmetric is None else header.is_symmetric):
        return matrix, numbering
    if header.entries is None:
        _check_is_whole(matrix, path, numbering)
    return mirrored(matrix, 1, path), numbering


def _header(path: Path, start: str) -> _Header:
    above = re.split(r'^\s*[-+\d]', start, maxsplit=1, flags=re.MULTILINE)[0]
    remarks = [remark.lower() for remark in remarks_of(path)]
    below = remarks[len(re.findall(r'[*#%].*', above)):]
    if any(map(_BY_ELEMENT.match, remarks)):
        raise _by_element(path)
    if re.search(r'_load\d*\.', path.name.lower()) or re.search(r'\*\* *(assembled )?(nodal loads|load case)', above):
        raise FileError(f'{path} holds loads, but has no *CLOAD before them. Export the assembled loads with '
                        '*MATRIX OUTPUT, LOAD, FORMAT=MATRIX INPUT.')
    keywords = [keyword_of(line, _UNDERSTOOD, path) for line in KEYWORD_LINE.findall('\n'.join([above, *below]))]
    if len(keywords) > 1 or re.search(r'matrix|operator|stiffness|mass|damping|entries', ' '.join(below)):
        raise FileError(f'{path} announces a further matrix among its numbers. Save each in a file of its own.')
    options = keywords[0].options if keywords else {}

    comments = KEYWORD_LINE.sub('', above)
    size, entries = _stated(r'\b(\d{1,18}) by \1\b', comments), _stated(r'\bentries\W{0,3}(\d{1,18})', comments)
    if _is_of_calculix(path) and (listing := dof_file_beside(path)).exists():
        size = len(read_dofs(listing)[0])
    is_symmetric = None if 'type' not in options else options['type'] == 'symmetric'
    if re.search(r'\b(un|non-?|not |a)symmetric', comments):
        is_symmetric = False
    return _Header(size, entries, is_symmetric, float(options.get('scalefactor', 1)))


def _stated(pattern: str, comments: str) -> int | None:
    match = re.search(pattern, comments)
    return None if match is None else int(match.group(1))


def _is_of_calculix(path: Path) -> bool:
    return path.name.lower().removesuffix('.gz').endswith(CALCULIX_SUFFIXES)


def _by_element(path: Path) -> FileError:
    return FileError(f'{path} has its numbers element by element, or else the wrong number of columns. Export them '
                     'assembled: in Abaqus, with *MATRIX OUTPUT after a *MATRIX GENERATE that has no ELEMENT BY '
                     'ELEMENT.')


def _columns(path: Path, start: str) -> list[np.ndarray]:
    """Read the columns of lines with row, column and value, or with node, dof, node, dof and value."""
    first = next((line for line in KEYWORD_LINE.sub('', start).splitlines() if plain_numbers(line).strip()), '')
    width = len(plain_numbers(first).split())
    if width in (4, 6):
        raise _by_element(path)
    if width in (3, 5):
        line = np.dtype(','.join(['i4'] * (width - 1) + ['f8']))
        entries = parsed_by_numpy(path, ',' if ',' in first else None, dtype=line, comments='*')
        if entries is not None:
            return [entries[name].ravel() for name in line.names or ()]
    text = KEYWORD_LINE.sub('', text_of(path).lower().replace('\r\n', '\n').replace('\r', '\n'))
    entries = table(plain_numbers(text), [3, 5], path)
    if not len(entries) or not np.isfinite(entries[:, :-1]).all():
        raise FileError(f'{path} holds no lines of row, column and value. Check that it is the right file.')
    return list(entries.T)


def _check_is_whole(triangle: Matrix, path: Path, numbering: ExportRows) -> None:
    """Where a file does not count its entries, its diagonal shows whether it is cut short.

    CalculiX writes each entry of the diagonal, even a zero. Abaqus leaves zeros out, which a row with other entries has
    only if it is a constraint; those belong to internal nodes, whose numbers are negative.
    """
    entries = triangle.tocoo(copy=False)
    is_lacking = np.zeros(numbering.size, bool)
    is_lacking[entries.row] = is_lacking[entries.col] = True
    if _is_of_calculix(path) and dof_file_beside(path).exists():
        is_lacking[:] = True
    is_lacking[entries.row[entries.row == entries.col]] = False
    if _is_of_calculix(path) and is_lacking.any():
        raise FileError(f'{path} is truncated, or of another job than its .dof file: row {is_lacking.argmax() + 1:,} '
                        'has no entry on the diagonal, which CalculiX always writes. Copy or save it again.')
    has_constraints = numbering.labels is not None and numbering.labels[0] < 0
    if is_lacking.any() and not has_constraints:
        warn(f'{path} may be truncated: row {is_lacking.argmax() + 1:,} has entries, but none on the diagonal. If that '
             'is right, state the count in a first line such as "** entries 12".')


def _check_is_no_market(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, path: Path) -> None:
    if 0 < values[0] == len(values) - 1 and 1 < rows[0] == rows.max() and columns[0] == columns.max():
        raise FileError(f'{path} begins with the sizes of a Matrix Market file, but lacks a line such as '
                        '"%%MatrixMarket matrix coordinate real general" before them. Add it.')
