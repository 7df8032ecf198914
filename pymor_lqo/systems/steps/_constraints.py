"""The algebraic states that no step can remove stay, in the form that `ConstrainedPair` solves for them in."""

import numpy as np
from pymor.solvers.interface import Solver

from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._changes import Change, cleaned
from pymor_lqo.linalg.full._constrained import ConstrainedPair
from pymor_lqo.linalg.full._null_spaces import separated


def constrained(A: Matrix, E: Matrix, solver: Solver | None = None) -> tuple[ConstrainedPair, Change] | None:
    """The ordinary system and the change to that form, or `None` if E is invertible."""
    n, every = A.shape[0], np.arange(A.shape[0])
    rows, columns, change = separated(E, every, every, 'E')
    if len(rows) == n:
        return None
    if not len(rows):
        raise ValueError('E is zero, so the model has no dynamics. Check E; leave it out if it is the identity.')
    E11 = Change.picking(n, rows, columns)(E)
    A = A if change is None else cleaned(change, A)
    *algebraic, second = separated(A, np.setdiff1d(every, rows), np.setdiff1d(every, columns),
                                   'E is singular, and the algebraic part of A')
    A = A if second is None else cleaned(second, A)
    both = [np.r_[first, index] for first, index in zip((rows, columns), algebraic, strict=True)]
    total = Change.picking(n, *(np.r_[index, np.setdiff1d(every, index)] for index in both))
    pair = ConstrainedPair(total(A), E11, len(algebraic[0]), solver)
    for earlier in (second, change):
        total = total if earlier is None else earlier.then(total)
    return pair, total
