"""The inputs, the outputs and the damping of a structure."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import ClassVar, TypeVar

import numpy as np
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_lqo.core._checks import as_array, as_matrix, check_shape
from pymor_lqo.core._operators import SparsePlusLowRank, shape_of, sparse_plus_low_rank, standardized
from pymor_lqo.core._parameters import Coefficient, affine_terms
from pymor_lqo.systems.outputs._quadratic_forms import Forms

Port = TypeVar('Port', bound='_Linear')


@dataclass(frozen=True, eq=False)
class _Linear:
    """Something that can be added to its like, and multiplied by a number. Each of its `vectors` is over the rows."""

    name: str
    vectors: np.ndarray = field(repr=False)
    KINDS: ClassVar[int]
    __array_ufunc__ = None  # With this, NumPy's numbers leave `c * port` to the port.

    @classmethod
    def of(cls: type[Port], name: str, vector: np.ndarray, kind: int = 0) -> Port:
        return cls(name, np.outer(np.arange(cls.KINDS) == kind, vector))

    def __add__(self: Port, other: object) -> Port:
        if isinstance(other, Real) and other == 0:  # `sum` starts from 0.
            return self
        if not isinstance(other, type(self)) or other.vectors.shape != self.vectors.shape:
            raise TypeError(f'The {self.name} can only be added to an input, or a linear output, like itself and of '
                            'the same structure. Make a vector one with s.force(vector) or s.displacement(vector).')
        return type(self)(f'combination with the {self.name.removeprefix("combination with the ")}',
                          self.vectors + other.vectors)

    def __mul__(self: Port, factor: float) -> Port:
        if not isinstance(factor, Real):
            raise TypeError(f'The {self.name} can only be multiplied by a real number, not by {factor!r:.40}.')
        return type(self)(self.name, as_array(factor, 'The factor') * self.vectors)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self: Port, divisor: float) -> Port:
        return self * (1 / divisor)

    def __neg__(self: Port) -> Port:
        return self * -1

    def __sub__(self: Port, other: Port) -> Port:
        return self + -other


class Input(_Linear):
    """Forces, and an acceleration of the base. The vectors are the forces, and the rigid motion of that base."""

    KINDS = 2


class LinearOutput(_Linear):
    """The vectors act on q, on q', on the absolute acceleration, and on the forces D q' of the damping."""

    KINDS = 4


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
