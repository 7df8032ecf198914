"""The lowest natural modes of a structure, which may be free, and whose mass may be singular."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.core.exceptions import InversionError

from pymor_lqo.core._arithmetic import EPS, LEFT_OVER
from pymor_lqo.core._checks import dense, symmetric_part
from pymor_lqo.core._limits import SMALL_ORDER, check_dense_size
from pymor_lqo.linalg.full._basis import IndefiniteProductError
from pymor_lqo.linalg.full._lanczos import dominant_eigenpairs
from pymor_lqo.linalg.full._stiffness import Stiffness

_LANCZOS_BLOCK = 8  # Trade-off: eight right sides take twice the time of one, and exceed the six modes of a rigid body.
_CLUSTER_RATIO = 0.99  # Trade-off: a block finds eigenvalues with a ratio above this as slowly as if they were equal.
# Arithmetic: an export with 14 digits leaves a rigid-body mode this share of the diagonal of K.
_EXPORT_ROUNDING = 1e-13
_NOISE_SPREAD = 10.0  # Trade-off: the false stiffnesses of rigid-body modes differ by up to this factor.
# Trade-off: only rounding gives a motion this multiple of a typical squared frequency, so it has no mass.
_MASSLESS_SQUARE_RATIO = 1e8
_NOT_DEFINITE = ('K or M is not positive semidefinite, or some motion has neither stiffness nor mass. Check the order '
                 'of the two, and that each node belongs to an element. Elements with reduced integration, such as '
                 'C3D20R, need at least two across a bar.')


class Modes(NamedTuple):
    """Angular frequencies, which are zero for a rigid body, and shapes with Φᵀ M Φ = I."""

    frequencies: np.ndarray
    shapes: np.ndarray


def lowest_modes(structure: Stiffness, count: int) -> Modes:
    """Find at least `count` modes, unless the structure has fewer."""
    M, K, count = structure.M, structure.K, max(count, _LANCZOS_BLOCK)
    try:
        shapes = None
        if M.shape[0] <= max(SMALL_ORDER, 4 * count):
            with suppress(np.linalg.LinAlgError):  # K has multipliers, or Lanczos's method will tell what is wrong.
                shapes = _by_dense_matrices(structure, count)
        shapes = _by_lanczos(structure, count) if shapes is None else shapes
        # The stiffness of a smooth mode is a tiny difference of large entries, so it takes an exact product.
        stiffness, mass = (symmetric_part(shapes.T @ forces) for forces in (structure @ shapes, M.T @ shapes))
        _, rotation = spla.eigh(stiffness, mass)
    except (InversionError, IndefiniteProductError, np.linalg.LinAlgError):
        raise ValueError(_NOT_DEFINITE) from None
    squares, shapes = np.sum(rotation * (stiffness @ rotation), axis=0), shapes @ rotation
    is_rigid = _is_rigid(squares, K.diagonal() @ shapes**2)
    if (lowest := squares[~is_rigid].min(initial=0)) < 0:
        raise _negative_stiffness(lowest)
    return Modes(np.sqrt(np.where(is_rigid, 0, squares)), shapes)


def _negative_stiffness(square: float | None) -> ValueError:
    size = '' if square is None else f', with a squared angular frequency of about {square:.1e}'
    return ValueError(f'K has a negative eigenvalue{size}. So the structure is unstable, as a part is that has buckled '
                      'under its preload, and has no natural frequencies. Lower the preload, or correct the stiffness.')


def _by_dense_matrices(structure: Stiffness, count: int) -> np.ndarray:
    """The inverse problem gives the lowest modes best, and allows a singular mass."""
    M, K, typical = structure.M, structure.K, structure.typical_square
    check_dense_size(M.shape[0], M.shape[0], 'For so many modes, K', 'Ask for fewer.')
    flexibilities, shapes = spla.eigh(dense(M), dense(K + 1e-4 * typical * M))
    kept = np.flatnonzero(flexibilities * _MASSLESS_SQUARE_RATIO * typical > 1)[::-1][:count]
    return shapes[:, kept] / np.sqrt(flexibilities[kept])


def _by_lanczos(structure: Stiffness, count: int) -> np.ndarray:
    """Take the modes from (K + σM)⁻¹ M."""
    block, least = _LANCZOS_BLOCK, 1 / (_MASSLESS_SQUARE_RATIO * structure.typical_square)
    while True:
        flexibilities, shapes, lowest = dominant_eigenpairs(structure.factors, structure.M, count, block)
        if lowest < -max(least, LEFT_OVER * flexibilities.max(initial=0)):
            raise _negative_stiffness(1 / lowest - structure.shift)
        if structure.is_indefinite:  # The eigenvalue lies too far from zero for the iteration.
            raise ValueError(f'{_negative_stiffness(None)} Else: {_NOT_DEFINITE}')
        # A block finds no more copies of one frequency than it has vectors, and a part with many blades has more.
        if block >= count or (flexibilities[block - 1:] < _CLUSTER_RATIO * flexibilities[:1 - block]).all():
            return shapes[:, flexibilities > least]
        block *= 2


def _is_rigid(squares: np.ndarray, diagonals: np.ndarray) -> np.ndarray:
    """A stiffness within the last digits of K is none. Nor is one within those of an export, far below the next.

    A negative one within those digits shows how large their errors are, also where a soft mode follows closely.
    """
    sizes = np.abs(squares)
    is_rigid = sizes <= 4 * EPS * diagonals
    is_doubtful = np.logical_and.accumulate(sizes <= _EXPORT_ROUNDING * diagonals)
    gaps = np.flatnonzero(is_doubtful[:-1] & (squares[1:] > 1e4 * np.maximum.accumulate(sizes)[:-1]))
    is_rigid |= is_doubtful & (sizes <= -_NOISE_SPREAD * squares[is_doubtful].min(initial=0))
    is_rigid[:gaps.max(initial=-1) + 1] = True
    return is_rigid
