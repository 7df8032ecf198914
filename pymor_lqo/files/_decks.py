"""What a structure needs beside its matrices: the nodes of an input deck, and CalculiX's list of degrees of freedom."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pymor_lqo.files._entries import shortened
from pymor_lqo.files._guards import FileError, reading
from pymor_lqo.files._text import text_of

_MAKE_NODES = ('NGEN', 'NFILL', 'NCOPY')
_CONSTRAINTS = ('EQUATION', 'MPC', 'TIE', 'RIGIDBODY', 'COUPLING', 'DISTRIBUTINGCOUPLING')
_MOST_DEPTH = 20  # Files that include each other more deeply than this do so in a circle.


class Card(NamedTuple):
    """A keyword with its options and the fields of its lines, in capitals and without spaces."""

    keyword: str
    options: dict[str, str]
    lines: list[list[str]]


class Mesh:
    """What an input deck tells of the nodes: their sorted numbers, their elements, and what holds them."""

    def __init__(self, path: Path) -> None:
        self.path, self._cards = path, _cards_of(path)
        if keyword := next((name for name in _MAKE_NODES if self.cards(name)), None):
            raise FileError(f'{path} has *{keyword}, which makes further nodes. That is not supported; write the deck '
                            'without it.')
        if len(self.cards('INSTANCE')) > 1:
            raise FileError(f'{path} has several *INSTANCE, whose nodes Abaqus numbers anew. Leave mesh_file out, or '
                            'write the deck without parts.')
        self.nodes = self._nodes()
        self.constraint = next((name for name in _CONSTRAINTS if self.cards(name)), None)
        self.elements: dict[str, np.ndarray] = {}  # These are the nodes of each type of element.
        for card in self.cards('ELEMENT'):
            kind = card.options.get('TYPE', '')
            self.elements[kind] = np.union1d(self.elements.get(kind, np.zeros(0, int)), _element_nodes(card))
        self._sets = self._node_sets()
        self._cards = [card._replace(lines=[]) if card.keyword in ('NODE', 'ELEMENT', 'NSET') else card
                       for card in self._cards]

    def cards(self, keyword: str) -> list[Card]:
        return [card for card in self._cards if card.keyword == keyword]

    def nodes_of(self, kinds: str) -> np.ndarray:
        """Return the nodes of the elements whose type matches a regular expression."""
        found = [nodes for kind, nodes in self.elements.items() if re.fullmatch(kinds, kind)]
        return np.concatenate([np.zeros(0, int), *found])

    def named(self, name: str) -> list[int]:
        """Return the node with this number, or those of the set with this name."""
        return [int(name)] if name.isdigit() else self._sets.get(name, [])

    def _nodes(self) -> np.ndarray:
        places: dict[int, list[str]] = {}
        has_parts = bool(self.cards('PART'))
        for number, *place in (line for card in self.cards('NODE') for line in card.lines):
            if not number.isdigit():
                raise FileError(f'{self.path} has {shortened(",".join([number, *place]))} where a node should be. '
                                'Correct it.')
            if places.setdefault(int(number), place) is not place and (has_parts or places[int(number)] != place):
                raise FileError(f'{self.path} has two nodes with the label {number}, as Abaqus writes for a part and a '
                                'reference point of the assembly. Give them different labels, or write the deck '
                                'without parts.')
        if len(places) < 2:
            raise FileError(f'{self.path} has no nodes after a *NODE. Give the input deck of the job as mesh_file.')
        return np.sort(list(places))

    def _node_sets(self) -> dict[str, list[int]]:
        sets: dict[str, list[int]] = {}
        for keyword, options, lines in self._cards:
            if keyword not in ('NODE', 'NSET') or 'NSET' not in options:
                continue
            members = sets.setdefault(options['NSET'], [])
            for line in lines:
                if 'GENERATE' in options and len(line) > 1 and all(map(str.isdigit, line)):
                    first, last, step, *_ = *map(int, line), 1
                    members += range(first, min(last, self.nodes[-1]) + 1, step or 1)
                    continue
                for name in line[:1] if keyword == 'NODE' else line:
                    members += [int(name)] if name.isdigit() else sets.get(name, [])
        return sets


def _cards_of(path: Path) -> list[Card]:
    cards = [Card('', {}, [])]
    with reading(path, 'an input deck'):
        for line in _lines(path, path.parent, 0):
            first, *others = fields = ''.join(line.split()).upper().rstrip(',').split(',')
            if first.startswith('*'):
                cards.append(Card(first[1:], dict(field.partition('=')[::2] for field in others), []))
            else:
                cards[-1].lines.append(fields)
    return cards


def _element_nodes(card: Card) -> np.ndarray:
    """The number of each element comes before its nodes. Those of a large solid may go on in the next line."""
    solid = re.match(r'C3D(\d+)', card.options.get('TYPE', ''))
    fields = [field for line in card.lines for field in (line if solid else line[1:])]
    if solid:
        del fields[::int(solid.group(1)) + 1]
    return np.array([int(field) for field in set(fields) if field.isdigit() and len(field) < 19], int)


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
