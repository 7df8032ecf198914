"""The inputs, the outputs and the damping of a structure."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_lqo.core._checks import as_matrix, check_shape
from pymor_lqo.core._operators import SparsePlusLowRank, shape_of, sparse_plus_low_rank, standardized
from pymor_lqo.core._parameters import Coefficient, affine_terms
from pymor_lqo.systems.outputs._quadratic_forms import Forms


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
    is_list = isinstance(damping, list | tuple) and all(
        X is None or isinstance(X, Operator) or np.ndim(X) == 2 for X in damping)
    given: Sequence[object] = damping if isinstance(damping, list | tuple) and is_list else [damping]
    terms = []
    for item in (item for item in given if item is not None):
        if isinstance(item, Real) and n > 1:
            raise TypeError(f'damping is the number {item}. For a damping ratio, give s.modal_damping({item}).')
        op = item if isinstance(item, Operator) else NumpyMatrixOperator(as_matrix(item, 'damping'))
        check_shape('damping', shape_of(op), (n, n), f'K has shape {(n, n)}')
        # Assembling a sum would copy its matrices.
        for factor, term in affine_terms(op, 'damping') if op.parametric else [(1.0, standardized(op, 'damping'))]:
            if (parts := sparse_plus_low_rank(term) or sparse_plus_low_rank(term.assemble())) is None:
                raise TypeError(f'damping must be made of matrices and terms of low rank, but has {term.name}.')
            terms.append((factor, parts))
    return terms
