"""A matrix operator that forms its matrix only if somebody asks for it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix


class DeferredMatrixOperator(NumpyMatrixOperator):
    """To pyMOR it is a plain `NumpyMatrixOperator`, and so is each copy of it, also a pickled one.

    `make` returns the matrix in standard form, and `product` may multiply by it without it. `origin` is what it was
    made from, for those who can work with that instead.
    """

    def __init__(self, shape: tuple[int, int], make: Callable[[], Matrix], sparse: bool = True,
                 product: Callable[[np.ndarray], np.ndarray] | None = None, origin: object = None) -> None:
        self.shape, self.make, self.sparse, self.product, self.origin = shape, make, sparse, product, origin
        self.range, self.source = map(NumpyVectorSpace, shape)
        self.solver, self.name = None, NumpyMatrixOperator.__name__

    @cached_property
    def matrix(self) -> Matrix:
        return self.make()

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.range.from_numpy(self.product(U.to_numpy())) if self.product else super().apply(U, mu)

    def with_(self, new_type: type | None = None, **changes: object) -> NumpyMatrixOperator:
        plain = NumpyMatrixOperator(changes.pop('matrix') if 'matrix' in changes else self.matrix)
        return plain.with_(new_type, **changes)

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[Matrix]]:
        return NumpyMatrixOperator, (self.matrix,)

    def __repr__(self) -> str:
        return f'NumpyMatrixOperator(<{self.shape[0]}x{self.shape[1]}>)'

    def _format_repr(self, *_: object, **__: object) -> str:
        return repr(self)
