"""What a structure needs beside its matrices: the nodes of an input deck, and CalculiX's list of degrees of freedom."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pymor_lqo.files._entries import shortened
from pymor_lqo.files._guards import FileError, reading
from pymor_lqo.files._text import text_of

_REFUSED = {
    'TRANSFORM': 'gives nodes their own axes, so the directions in the matrices are not x, y and z',
    **dict.fromkeys(('NGEN', 'NFILL', 'NCOPY'), 'makes further nodes'),
}
_CONSTRAINTS = ('EQUATION', 'MPC', 'TIE', 'RIGIDBODY', 'COUPLING', 'DISTRIBUTINGCOUPLING')
_MOST_DEPTH = 20  # Files that include each other more deeply than this do so in a circle.


class Mesh(NamedTuple):
    """The sorted node numbers, and a keyword that makes some nodes depend on others, if there is one."""

    nodes: np.ndarray
    constraint: str | None


def read_mesh(path: Path) -> Mesh:
    nodes, keywords, keyword = [], [], ''
    with reading(path, 'an input deck'):
        for line in _lines(path, path.parent, 0):
            first = line.split(',')[0].replace(' ', '').upper()
            if line.startswith('*'):
                keywords.append(keyword := first[1:])
            elif keyword == 'NODE':
                if not first.isdigit():
                    raise FileError(f'{path} has {shortened(line)} where a node should be. Correct it.')
                nodes.append(int(first))
    for keyword, effect in _REFUSED.items():
        if keyword in keywords:
            raise FileError(f'{path} has *{keyword}, which {effect}. That is not supported; write the deck without it.')
    if keywords.count('INSTANCE') > 1:
        raise FileError(f'{path} has several *INSTANCE, whose nodes Abaqus numbers anew. Leave mesh_file out, or write '
                        'the deck without parts.')
    if len(nodes) < 2:
        raise FileError(f'{path} has no nodes after a *NODE. Give the input deck of the job as mesh_file.')
    return Mesh(np.unique(nodes), next((name for name in _CONSTRAINTS if name in keywords), None))


def _lines(path: Path, folder: Path, depth: int) -> Iterator[str]:
    """Read a deck without its comments, and with the files that it includes, relative to the `folder` of the job."""
    if depth > _MOST_DEPTH:
        raise FileError(f'{path} includes itself. Correct its *INCLUDE.')
    for line in map(str.strip, text_of(path).splitlines()):
        if not line or line.startswith('**'):
            continue
        match = re.match(r'\*\s*(include|node)\s*,(?:.*,)?\s*input\s*=\s*"?([^,"]+)', line, re.IGNORECASE)
        if match is None or match.group(1).lower() == 'node':
            yield line
        if match is not None:
            yield from _lines(folder / match.group(2).strip(), folder, depth + 1)


def dof_file_beside(matrix_file: Path) -> Path:
    return matrix_file.with_name(matrix_file.name.removesuffix('.gz')).with_suffix('.dof')


def read_dofs(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the directions, from lines such as 16.3."""
    with reading(path, "CalculiX's list of degrees of freedom"):
        words = text_of(path).split()
    if not words:
        raise FileError(f'{path} is empty, so the rows of the matrices have no nodes. Run the job again.')
    if wrong := next((word for word in words if not re.fullmatch(r'\d{1,15}\.\d', word, re.ASCII)), None):
        raise FileError(f'{path} has {shortened(wrong)} where a node and a direction should be, such as 16.3.')
    nodes, directions = np.array([word.split('.') for word in words], np.int64).reshape(-1, 2).T
    return nodes, directions
