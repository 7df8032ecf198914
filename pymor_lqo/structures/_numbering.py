"""Which row of the matrices of a structure belongs to which node and direction."""

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._checks import Matrix, as_array, as_count
from pymor_lqo.core._runtime import warn
from pymor_lqo.files._decks import Mesh
from pymor_lqo.structures._calculix import CalculixExport, strained_rows

_LETTERS = {'x': 1, 'y': 2, 'z': 3}
# Trade-off: a diagonal entry this far above the rest of its row is a penalty, since no element gives it.
_PENALTY_RATIO = 1e10
_FEW_NODES = 8  # Trade-off: a model with no more nodes may have all of them next to a support, and is not checked.
_USERS_RESIDUAL = 1e-6  # Trade-off: a rigid motion from coordinates with few digits leaves this share of K r's terms.
_MOST_EXPANDED = 8  # CalculiX expands a node of a beam to eight, and one of a shell to fewer.

Direction = int | str


def as_direction(value: object) -> int:
    number = _LETTERS.get(value.lower(), value) if isinstance(value, str) else value
    if isinstance(number, bool) or str(number).removesuffix('.0') not in tuple('123456'):
        raise ValueError(f"Unknown direction {value!r}. Give 'x', 'y' or 'z', or a number from 1 to 6, of which the "
                         'last three are rotations.')
    return int(float(str(number)))


class Numbering:
    """The node and the direction of each row. With a `mesh`, other nodes than its own are internal ones of elements.

    An export of CalculiX has an `export` that knows what its rows mean.
    """

    def __init__(self, nodes: np.ndarray, directions: np.ndarray, mesh: Mesh | None = None,
                 export: CalculixExport | None = None) -> None:
        self.nodes, self.directions, self._mesh, self._export = nodes, directions, mesh, export
        self._is_internal = nodes < 0 if mesh is None else ~np.isin(nodes, mesh.nodes)

    @classmethod
    def parse(cls, dofs: object, size: int) -> 'Numbering':
        table = np.array(dofs, dtype=None if isinstance(dofs, np.ndarray) else object)
        if table.shape != (size, 2):
            raise ValueError(f'dofs has shape {table.shape}, but must have shape ({size}, 2): the node and the '
                             'direction of each row of K.')
        try:
            nodes, given = as_array(table[:, 0].astype(float), 'The nodes in dofs'), table[:, 1].tolist()
        except (TypeError, ValueError):
            raise ValueError(f'The nodes in dofs must be whole numbers, not names such as {table[0, 0]!r}. Number '
                             'them, and give the node first and then the direction.') from None
        if (nodes % 1).any():
            raise ValueError('The nodes in dofs must be whole numbers.')
        numbers = {value: as_direction(value) for value in set(given)}
        return cls(nodes.astype(np.int64), np.array([numbers[value] for value in given]))

    def weights(self, node: object, direction: Direction, K: Matrix) -> np.ndarray:
        """Return the motion of a node over the rows. For a shell or a beam, it is the mean of its expanded nodes."""
        number, axis = as_count(node, 'The node', 0), as_direction(direction)
        own = np.flatnonzero((self.nodes == number) & ~self._is_internal)
        if not len(own):
            raise ValueError(self._why_absent(number))
        rows = own[self.directions[own] == axis]
        if not len(rows):
            raise ValueError(f'Node {number} has no direction {direction!r}: it is fixed or tied that way, or its '
                             f'elements lack that direction. It has {np.unique(self.directions[own]).tolist()}.')
        if len(rows) > _MOST_EXPANDED and not self._export:
            raise ValueError(f'Node {number} is listed {len(rows)} times in the direction {direction!r}. Check dofs.')
        if held_rows(K, rows).any():
            raise ValueError(f'Node {number} is fixed in the direction {direction!r}, by a penalty. Choose a free one.')
        if self._export:
            self._export.check_row(number, axis)
        return np.isin(np.arange(len(self.nodes)), rows) / len(rows)

    def _why_absent(self, node: int) -> str:
        if self._mesh is None:
            return (f'Node {node} has no row in the matrices: it is fixed, it is tied to others, or it does not exist. '
                    'Choose a free node.')
        if node in self._mesh.nodes:
            return f'Node {node} is fixed, or tied to others, so it has no row in the matrices. Choose a free node.'
        first, *_, last = self._mesh.nodes
        return f'There is no node {node} in the mesh, whose nodes go from {first} to {last}.'

    def translations(self, M: Matrix, K: Matrix) -> np.ndarray:
        """Return those along x, y and z as columns, with zeros for a direction in which the part cannot move."""
        axes = self._export.axes if self._export else (1, 2, 3)
        return np.column_stack([self.rigid_motion(axis, M, K) if axis in axes and axis in self.directions
                                else 0.0 * self.nodes for axis in (1, 2, 3)])

    def rigid_motion(self, direction: object, M: Matrix, K: Matrix) -> np.ndarray:
        """The motion r of all nodes with their supports."""
        axis = as_direction(direction)
        r = ((self.directions == axis) & ~self._is_internal).astype(float)
        if not r.any():
            raise ValueError(f'No node has the direction {direction!r}, so the base cannot move that way. The nodes '
                             f'have {np.unique(self.directions).tolist()}.')
        if self._export and self._export.deck:
            return self._export.translation(axis, M, K)
        # Without a deck, only a motion that strains most nodes is known to be no rigid one.
        strained, every = (len(np.unique(nodes)) for nodes in (self.nodes[strained_rows(K, r)], self.nodes))
        if 2 * strained > every and (every > _FEW_NODES or axis > 3):
            remedy = 'A rotation also displaces the nodes' if axis > 3 else (
                'Check dofs, and give mesh_file if elements such as C3D8I have internal nodes')
            raise ValueError(f'A motion of all nodes in the direction {direction!r} is no rigid motion: it strains '
                             f'{strained:,} of {every:,} nodes, not only those next to supports. {remedy}. For any '
                             'other rigid motion, give base its vector over the rows.')
        if self._export:
            self._export.warn_of_guess('which rows are translations', 'a rigid body, a coupling or a shell joint')
        return r

    def by_node(self, displacements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The node numbers, and the values by node, direction and column. A node with several rows gets their mean."""
        rows = np.flatnonzero(~self._is_internal & (self.directions <= 6))
        nodes = np.unique(self.nodes[rows]) if self._mesh is None else self._mesh.nodes
        if self._mesh is not None and self._mesh.constraint:
            warn(f'The mesh has *{self._mesh.constraint}. A direction that depends on others has no row in the '
                 'matrices, and is given as zero, like a fixed one.')
        places = np.searchsorted(nodes, self.nodes[rows]), self.directions[rows] - 1
        shape = len(nodes), 3 if self.directions[rows].max() <= 3 else 6
        sums, counts = np.zeros((*shape, displacements.shape[1]), displacements.dtype), np.zeros(shape)
        np.add.at(sums, places, displacements[rows])
        np.add.at(counts, places, 1)
        return nodes, sums / np.maximum(counts, 1)[:, :, None]


def warn_unless_rigid(K: Matrix, r: np.ndarray) -> None:
    count = np.count_nonzero(strained_rows(K, r, _USERS_RESIDUAL))
    if 2 * count > len(r) > 6 * _FEW_NODES:
        warn(f'The vector is no rigid motion: it strains {count:,} of {len(r):,} rows, not only those at supports. '
             'Check it against dofs. It is right only if springs tie most nodes to the base.')


def warn_unless_held(K: Matrix, r: np.ndarray, direction: object) -> None:
    """The energy of the translation r is cheap, and settles it for all but a very soft support."""
    if r @ (K.T @ r) <= LEFT_OVER * (K.diagonal() @ r**2) and not strained_rows(K, r).any():
        warn(f'No support or spring holds the part in the direction {direction!r}, so only a damper could pass on the '
             'motion of the base. Export it with its supports, or drive the free part by forces.')


def held_rows(K: Matrix, rows: np.ndarray | None = None) -> np.ndarray:
    """Mark those of these rows of a symmetric CSC matrix, or of all, that a penalty fixes."""
    diagonal = K.diagonal()
    rows = np.arange(len(diagonal)) if rows is None else rows
    is_held = diagonal[rows] > _PENALTY_RATIO * np.median(diagonal)
    columns = sps.coo_array(K[:, large := rows[is_held]])
    coupling = np.bincount(columns.col, np.abs(columns.data) * (columns.row != large[columns.col]), len(large))
    is_held[is_held] = diagonal[large] > _PENALTY_RATIO * coupling
    return is_held
