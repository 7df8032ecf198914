"""The inputs and outputs of a structure, and the model that has them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix, as_matrix, check_shape
from pymor_lqo.core._operators import LowRankOperator, SparsePlusLowRank, shape_of, sparse_plus_low_rank
from pymor_lqo.core._parameters import Coefficient, affine_operator, affine_terms
from pymor_lqo.core._runtime import warn
from pymor_lqo.linalg.full._changes import from_blocks
from pymor_lqo.linalg.small._least_squares import unexplained
from pymor_lqo.models._model import LQOModel
from pymor_lqo.outputs._forms import Forms, concatenated
from pymor_lqo.structures._accelerations import InverseMass

_MOVED = 1e-6  # Arithmetic: a share of a force that is more than the rounding of an export leaves.


@dataclass(frozen=True, eq=False)
class Input:
    """A pattern of forces. For an acceleration of the base, it also has the rigid motion that goes with it."""

    name: str
    force: np.ndarray = field(repr=False)
    motion: np.ndarray | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class LinearOutput:
    """`row` times the displacements, or times their first or second `derivative`."""

    name: str
    row: np.ndarray = field(repr=False)
    derivative: int = field(default=0, repr=False)


@dataclass(frozen=True, eq=False)
class QuadraticOutput:
    """One output, or a field of them, on the state (q, q')."""

    name: str
    forms: Forms = field(repr=False)


Output = LinearOutput | QuadraticOutput
Damping = list[tuple[Coefficient, SparsePlusLowRank]]  # These are the terms of D(μ).


def damping_terms(damping: object, n: int) -> Damping:
    """Split a matrix, an operator or a list of them into the terms of D(μ)."""
    is_list = isinstance(damping, list | tuple) and all(isinstance(X, Operator) or np.ndim(X) == 2 for X in damping)
    given: Sequence[object] = damping if isinstance(damping, list | tuple) and is_list else [damping]
    terms = []
    for item in (item for item in given if item is not None):
        if isinstance(item, Real) and n > 1:
            raise TypeError(f'damping is the number {item}. For a damping ratio, give s.modal_damping({item}).')
        op = item if isinstance(item, Operator) else NumpyMatrixOperator(as_matrix(item, 'damping'))
        check_shape('damping', shape_of(op), (n, n), f'K has shape {(n, n)}')
        for factor, term in affine_terms(op, 'damping'):
            if (parts := sparse_plus_low_rank(term)) is None:
                raise TypeError(f'damping must be made of matrices and terms of low rank, but has {term.name}.')
            terms.append((factor, parts))
    return terms


def _state_operator(K: Matrix, damping: Damping) -> Operator:
    n = K.shape[0]
    terms = [(1.0, from_blocks([[None, sps.eye(n)], [-K, None]]))]
    for factor, (matrix, left, right) in damping:
        terms.append((factor, from_blocks([[sps.csc_array((n, n)), None], [None, -matrix]])))
        if left.size:
            left, right = (NumpyVectorSpace.from_numpy(np.vstack([0 * X, X])) for X in (left, right))
            terms.append((factor, LowRankOperator(left, -np.eye(len(left)), right)))
    return affine_operator(terms)


def _damping_forces(parts: SparsePlusLowRank, x: np.ndarray) -> np.ndarray:
    """Dᵀ x."""
    return parts.sparse.T @ x + parts.right @ (parts.left.T @ x)


def _warn_of_massless_motion(output: LinearOutput, massless: np.ndarray, K: Matrix, forces: np.ndarray,
                             damping: Damping) -> None:
    """A damping in proportion to K leaves a motion without mass at rest. A force or any other damper moves it."""
    is_pushed = np.any(np.abs(massless @ forces) > _MOVED * np.abs(massless).max() * np.abs(forces).sum(axis=0))
    for _, parts in damping:
        rest = unexplained((K @ massless)[:, None], parts.sparse.T @ massless)
        is_pushed |= np.abs(rest).max() > _MOVED * np.abs(parts.sparse.diagonal() * massless).max()
    if is_pushed:
        warn(f'The mass matrix is singular, and a force or a damper acts on a motion without mass. The {output.name} '
             'leaves that motion out, since it would need derivatives of the input. It is small on a fine mesh.')


def model_of(M: Matrix, K: Matrix, inverse_mass: InverseMass, inputs: Sequence[Input], outputs: Sequence[Output],
             damping: Damping) -> LQOModel:
    """Make the model with the state (q, q'), which is relative to the base."""
    n, space = K.shape[0], NumpyVectorSpace(2 * K.shape[0])
    forces = np.column_stack([item.force for item in inputs])
    parts = [item.forms if isinstance(item, QuadraticOutput) else Forms.none(1, space) for item in outputs]
    starts = np.cumsum([0, *map(len, parts)])
    linear = {start: item for start, item in zip(starts, outputs, strict=False) if isinstance(item, LinearOutput)}
    rows, D = np.zeros((1 + len(damping), len(linear), 2 * n)), np.zeros((starts[-1], len(inputs)))
    for k, (i, output) in enumerate(linear.items()):
        if output.derivative < 2:
            rows[0, k, output.derivative * n:][:n] = output.row
            continue
        c, massless = inverse_mass.sensor(output.row)
        rows[0, k, :n] = -K @ c
        for j, (_, term) in enumerate(damping, 1):
            rows[j, k, n:] = -_damping_forces(term, c)
        D[i] = c @ forces + [0 if item.motion is None else output.row @ item.motion for item in inputs]
        D[i] *= np.abs(D[i]) > _MOVED * (np.abs(c) @ np.abs(forces))  # A base passes nothing on at once.
        if massless.any():
            _warn_of_massless_motion(output, massless, K, forces, damping)
    places = sps.eye(starts[-1], format='csc')[:, list(linear)]
    factors = [1.0, *(factor for factor, _ in damping)]
    C = affine_operator([(factor, sps.csr_array(places @ sps.csr_array(X)))
                         for j, (factor, X) in enumerate(zip(factors, rows, strict=True)) if not j or X.any()])
    B, E = np.vstack([0 * forces, forces]), from_blocks([[sps.eye(n), None], [None, M]])
    lti = LTIModel(_state_operator(K, damping), NumpyMatrixOperator(B), C, NumpyMatrixOperator(D) if D.any() else None,
                   NumpyMatrixOperator(E))
    return LQOModel(lti, concatenated(parts))
