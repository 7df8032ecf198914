"""The outputs of a model, and what they take from the input at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sps
from pymor.operators.block import BlockColumnOperator
from pymor.operators.constructions import NumpyConversionOperator, VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import Matrix, symmetric_part
from pymor_lqo.core._operators import columns_of, diagonal_of, has_matrix, matrix_of, values_of
from pymor_lqo.linalg.full._changes import congruence
from pymor_lqo.systems._polynomials import Polynomial
from pymor_lqo.systems._small_system import DirectTerms


@dataclass(frozen=True, eq=False)
class Feedthrough(DirectTerms):
    """The part U u of the model's state that follows the input at once, and what it adds to the outputs."""

    states: VectorArray
    rates: tuple[VectorArray, ...] = ()  # the parts of the state that follow u', u'', …, which no output sees

    def states_for(self, derivatives: Sequence[np.ndarray]) -> VectorArray:
        """From u, u', …, as far as they are known, with one column for each time."""
        first, *others = (U.lincomb(u) for U, u in zip((self.states, *self.rates), derivatives, strict=False))
        return sum(others, first)


@dataclass(frozen=True, eq=False)
class Outputs:
    """yᵢ = (C z)ᵢ + zᵀ Mᵢ z of the model's state z. `M` holds the Mᵢ of those outputs i that have one."""

    C: Operator
    M: dict[int, Operator]

    @cached_property
    def matrices(self) -> dict[int, Matrix]:
        """The symmetric parts of the Mᵢ that have a matrix."""
        return {i: symmetric_part(matrix_of(op, 'M')) for i, op in self.M.items() if has_matrix(op)}

    @cached_property
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """How strongly the linear outputs see each state, and how strongly the quadratic ones do."""
        rows = matrix_of(self.C, 'C') if has_matrix(self.C) else columns_of(self.C.H).to_numpy().T
        squares = sum((np.abs(diagonal_of(M)) for M in self.M.values()), np.zeros(self.C.source.dim))
        return np.ravel(abs(rows).sum(axis=0)), np.sqrt(squares)

    def forms_on(self, states: Operator, terms: Polynomial) -> dict[int, Operator]:
        """The Mᵢ for z = `states` x = `terms`(s) x. One stays a matrix unless it sees a derivative or a constraint."""
        forms = {i: states.H @ op @ states for i, op in self.M.items()}
        first, *rates = terms
        for i, M in self.matrices.items():
            if sps.issparse(first) and not any(abs(X.T @ M @ rate).sum() for rate in rates for X in terms):
                forms[i] = NumpyMatrixOperator(symmetric_part(congruence(first, M, first)))
        return forms

    def with_feedthrough(self, states: Operator, U: VectorArray,
                         rates: Sequence[VectorArray]) -> tuple['Outputs', Feedthrough]:
        """For z = `states` x + U u. The products of u and x become further linear outputs, as `DirectTerms` tells."""
        images = {i: M.apply(U) + M.H.apply(U) for i, M in self.M.items()}
        squares = {i: U.inner(X) / 2 for i, X in images.items()}
        feedthrough = Feedthrough(values_of(self.C, U), squares, U, tuple(rates))
        rows = U.space.empty()
        for i in range(max(images, default=-1) + 1):
            rows.append(images[i] if i in images else U.zeros(len(U)))
        if not len(rows) or not states.H.apply(rows).norm().any():
            return self, feedthrough
        stacked = BlockColumnOperator([self.C, VectorArrayOperator(rows, adjoint=True)])
        return Outputs(NumpyConversionOperator(stacked.range) @ stacked, self.M), feedthrough
