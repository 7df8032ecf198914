"""What the rows of an export of CalculiX mean, which only its input deck tells.

The directions 1 to 3 of a node are not always translations. A rigid body or a coupling has a node for its rotations, a
shell or a beam is expanded to a solid with further nodes at its joints, and C3D8I has internal ones.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.sparse as sps
from pymor.core.exceptions import InversionError

from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._runtime import warn
from pymor_lqo.files._decks import Mesh, dof_file_beside
from pymor_lqo.files._guards import FileError
from pymor_lqo.linalg.full._factorization import EquilibratedFactors

# Trade-off: the 14 digits of an export leave K r below this share of its terms for a rigid motion r.
_RIGID_RESIDUAL = 1e-9
_WEDGES = 180  # CalculiX models one wedge of 2 degrees of an axisymmetric part.
# Trade-off: a row that moves within this of a whole number is not noticeably held back by a support.
_INTEGER_TOLERANCE = 1e-3
# Trade-off: with more of the mass on nodes next to supports, the export lacks over a tenth of the inertia.
_MASS_SHARE_AT_SUPPORTS = 0.5
_AXISYMMETRIC, _PLANE, _EXPANDED = r'CAX.*', r'CP[SE].*', r'(S|B|M3D|T[23]D)\d.*'
_DISCRETE, _LINEAR = r'(MASS|SPRING|DASHPOT|GAP|DCOUP).*', r'(C3D[468]|C(PS|PE|AX)[34]|S[34]|B31)[RI]?'


def strained_rows(K: Matrix, r: np.ndarray, tolerance: float = _RIGID_RESIDUAL) -> np.ndarray:
    roots = np.sqrt(K.diagonal())  # Their products bound the entries of K, also those that cancel to rounding.
    pattern = sps.csc_array((np.ones(K.nnz, bool), K.indices, K.indptr), K.shape)
    return np.asarray(np.abs(K.T @ r) > tolerance * roots * (pattern.T @ (roots * np.abs(r))))


def checked_mesh(path: Path, export: Path, nodes: np.ndarray, is_calculix: bool) -> Mesh:
    """Read the deck of an export that has rows for these nodes."""
    mesh = Mesh(path)
    is_local = not is_calculix or any(card.options.get('GLOBAL') == 'NO' for card in mesh.cards('FREQUENCY'))
    if mesh.cards('TRANSFORM') and is_local:
        raise FileError(f'{path} has *TRANSFORM, which gives nodes their own axes, so the directions in the matrices '
                        'are not x, y and z. Write the deck without it, or for CalculiX without GLOBAL=NO.')
    if not np.isin(nodes[(nodes > 0) & (nodes < mesh.nodes[-1])], mesh.nodes).all():
        raise FileError(f'{export} has nodes that {path} lacks. Give the input deck of the same job.')
    return mesh


class CalculixExport:
    """The node and the direction of each row, with the `deck`: the given one, else that of the job, else `None`."""

    def __init__(self, path: Path, nodes: np.ndarray, directions: np.ndarray, deck: Mesh | None) -> None:
        self._nodes, self._directions, self.deck, self._why_no_deck = nodes, directions, deck, ''
        if deck is None:
            beside = dof_file_beside(path).with_suffix('.inp')
            try:
                self.deck = checked_mesh(beside, path, nodes, True)
            except (OSError, ValueError) as error:
                self._why_no_deck = str(error) if beside.exists() else f'There is no {beside}.'

    @property
    def wedges(self) -> int:
        """The ratio of the mass and the stiffness of the whole part to those of the export."""
        return _WEDGES if self.deck and len(self.deck.nodes_of(_AXISYMMETRIC)) else 1

    @property
    def axes(self) -> tuple[int, ...]:
        """The directions in which the part can move rigidly."""
        return (2,) if self.wedges > 1 else (1, 2) if self.deck and len(self.deck.nodes_of(_PLANE)) else (1, 2, 3)

    def warn_of_guess(self, what: str, wrong_for: str) -> None:
        warn(f'Only the input deck tells {what}, so the result is wrong for a model with {wrong_for}. Give the deck as '
             f'mesh_file. {self._why_no_deck}')

    def _has_row(self, node: int, axis: int | None = None) -> bool:
        return bool(np.any((self._nodes == node) & (axis is None or self._directions == axis)))

    def check_row(self, node: int, axis: int) -> None:
        """Raise unless the mean of the rows of a node in this direction is its motion."""
        if (deck := self.deck) is None:
            if not (self._directions == 3).any():
                self.warn_of_guess('whether the export is a wedge of 2 degrees', 'axisymmetric elements')
            elif len(np.unique(8 * self._nodes + self._directions)) < len(self._nodes):
                self.warn_of_guess(f'whether the row of node {node} is one of a face', 'a shell that is held there')
            return
        is_held = any(node in deck.named(line[0]) and (deck.cards('TRANSFORM') or _covers(line, axis))
                      for card in deck.cards('BOUNDARY') for line in card.lines)
        is_tied = any(terms[0][:2] == (node, axis) for terms in _equations(deck))
        if (is_held or is_tied) and node in deck.nodes_of(_EXPANDED):
            raise ValueError(f'Node {node} is fixed or tied in the direction {axis}. Its row belongs to a face of the '
                             'solid that CalculiX expands a shell or a beam to. Choose a free node.')

    def translation(self, axis: int, M: Matrix, K: Matrix) -> np.ndarray:
        """Return the rows of a translation of the whole part by 1. It takes the deck."""
        deck, nodes = self.deck, self._nodes
        if deck is None or axis != 2 and len(deck.nodes_of(_AXISYMMETRIC)):
            raise ValueError('An axisymmetric part moves rigidly only along its axis, y. Shake a solid model instead.')
        if axis == 3 and len(deck.nodes_of(_PLANE)):
            raise ValueError('Plane elements move only along x and y. Shake a model of shells or solids instead.')
        bodies = [card.options for card in deck.cards('RIGIDBODY')]
        references, rotations = ([node for options in cards for node in deck.named(options.get(name, ''))]
                                 for name, cards in (('REFNODE', bodies + [c.options for c in deck.cards('COUPLING')]),
                                                     ('ROTNODE', bodies)))
        has_dummies = deck.cards('MPC') or deck.cards('PRE-TENSIONSECTION')  # A spring may hold one of their nodes.
        moving = np.r_[deck.nodes_of(f'(?!{_DISCRETE}).*' if has_dummies else '.*'), references]
        r = 1.0 * (np.isin(nodes, moving) & ~np.isin(nodes, rotations) & (self._directions == axis))
        is_named, unnamed_bodies = np.isin(nodes, deck.nodes), sum('REFNODE' not in options for options in bodies)
        is_open = is_named & ~np.isin(nodes, np.r_[moving, rotations]) | ~is_named & bool(unnamed_bodies)
        if is_open.any():
            r[is_open] = self._unstrained(K, r, is_open, is_named[is_open], unnamed_bodies)
        self._warn_of_lacking_inertia(deck, axis, M, K, r)
        return r

    def _unstrained(self, K: Matrix, r: np.ndarray, is_open: np.ndarray, is_named: np.ndarray,
                    unnamed_bodies: int) -> np.ndarray:
        """Solve K r = 0 for the open rows. Of those that CalculiX has added, one moves for each of these bodies."""
        rows, found = sps.csr_array(K.T)[is_open], np.full(len(is_named), np.nan)
        with suppress(InversionError):
            found = EquilibratedFactors(sps.csc_array(rows[:, is_open])).solve(-(rows @ r)[:, None])[:, 0]
        is_whole = np.abs(found - found.round()) <= _INTEGER_TOLERANCE
        is_moving = ~is_named & is_whole & (found.round() == 1)
        if np.count_nonzero(is_moving) != unnamed_bodies:
            raise ValueError('A *RIGID BODY without a REF NODE rests on a support or on a spring to the ground, so its '
                             'translations cannot be told from its rotations. Give it a REF NODE and a ROT NODE.')
        if (is_held := is_named & ~is_whole).any():
            raise ValueError(f'Node {self._nodes[is_open][is_held.argmax()]} belongs to no element, and its equations '
                             'do not tell how it moves with the base. Give base your own rigid motion as a vector.')
        return np.where(is_named, found.round(), is_moving)

    def _warn_of_lacking_inertia(self, deck: Mesh, axis: int, M: Matrix, K: Matrix, r: np.ndarray) -> None:
        """The export has no fixed rows, and so lacks the inertia that they pass on to the others."""
        masses, forces, causes = deck.nodes_of('MASS'), np.abs(r * (M.T @ r)), []
        for body in (card.options for card in deck.cards('RIGIDBODY')):
            can_turn = all(map(self._has_row, deck.named(body.get('ROTNODE', ''))))
            if can_turn and not all(self._has_row(node, axis) for node in deck.named(body.get('REFNODE', ''))):
                causes.append(f"the rigid body whose REF NODE {body['REFNODE']} is held. Hold it by a stiff spring")
        for terms in (terms for terms in _equations(deck) if terms[0][0] in masses):
            factors = [factor for _, direction, factor in terms if direction == axis]
            is_invariant = abs(sum(factors)) <= _INTEGER_TOLERANCE * np.abs(factors).sum()
            if not is_invariant or not all(self._has_row(node, direction) for node, direction, _ in terms[1:]):
                causes.append(f'the point mass on node {terms[0][0]}, which an *EQUATION ties to a support. Tie it by '
                              'a stiff spring')
        for node in masses if deck.cards('TRANSFORM') else ():
            if 0 < np.count_nonzero(self._nodes == node) < 3 and np.any(self._directions == 3):
                causes.append(f'the point mass on node {node}, if its support is oblique. Hold it by a stiff spring')
        is_linear = np.isin(self._nodes, deck.nodes_of(_LINEAR)) & ~np.isin(self._nodes, masses)
        if is_linear.any() and not len(deck.nodes_of('SPRING.*')) and (
                forces[is_linear & strained_rows(K, r)].sum() > _MASS_SHARE_AT_SUPPORTS * forces.sum()):
            causes.append('linear elements at the supports, up to a third of theirs, and these are most of the part. '
                          'Use quadratic elements, or more layers')
        if causes:
            warn(f'The export lacks the fixed rows, so the base lacks inertia of {causes[0]}.')


def _covers(line: list[str], axis: int) -> bool:
    """Whether a line of *BOUNDARY holds this direction."""
    directions = [int(field) for field in line[1:3] if field.isdigit()]
    return not directions or directions[0] <= axis <= directions[-1]


def _equations(deck: Mesh) -> list[list[tuple[int, int, float]]]:
    """Return the node, the direction and the factor of each term. The first of an equation depends on the others."""
    equations = []
    for card in deck.cards('EQUATION'):
        fields = [field for line in card.lines for field in line if field]
        with suppress(ValueError):  # CalculiX refuses such a card, so it is in no deck of an export.
            while fields:
                count = 3 * int(fields[0])
                terms, fields = np.reshape(fields[1:1 + count], (-1, 3)), fields[1 + count:]
                equations.append([(int(node), int(axis), float(x.replace('D', 'E'))) for node, axis, x in terms])
    return [terms for terms in equations if terms]
