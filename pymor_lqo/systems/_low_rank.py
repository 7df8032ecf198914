"""A sparse A with an update of low rank, as from a feedback: z = rightᵀ x as algebraic states keeps all sparse."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps
from pymor.operators.constructions import LincombOperator, NumpyConversionOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._operators import has_matrix, low_rank_form, matrix_of
from pymor_lqo.systems._equations import Equations


def _summands(op: Operator, factor: float = 1.0) -> list[tuple[float, Operator]]:
    if not isinstance(op, LincombOperator):
        return [(factor, op)]
    return [pair for c, term in zip(op.coefficients, op.operators, strict=True) for pair in _summands(term, factor * c)]


def bordered_pencil(A: Operator, E: Operator) -> tuple[Operator, Operator, np.ndarray] | None:
    """The larger A and E, and `right`; `None` if A has no such form."""
    sparse, updates = ([(c, op) for c, op in _summands(A) if has_matrix(op) == kind] for kind in (True, False))
    form = low_rank_form(LincombOperator([op for _, op in updates], [c for c, _ in updates])) if updates else None
    if form is None or not has_matrix(E):
        return None
    left, core, right = form
    base = sum((c * sps.csc_array(matrix_of(op, 'A')) for c, op in sparse), sps.csc_array((len(left),) * 2))
    A = sps.bmat([[base, sps.csc_array(left @ core)], [sps.csc_array(right.T), -sps.eye(len(core))]], 'csc')
    E = sps.block_diag([sps.csc_array(matrix_of(E, 'E')), sps.csc_array(core.shape)], 'csc')
    return NumpyMatrixOperator(A), NumpyMatrixOperator(E), right


def bordered(equations: Equations) -> tuple[Equations, Operator] | None:
    """The larger equations, and the operator that drops z again."""
    if (found := bordered_pencil(equations.A, equations.E)) is None:
        return None
    A, E, right = found
    keep = sps.eye(equations.order, A.source.dim, format='csc')
    drop = NumpyConversionOperator(equations.A.source, 'from_numpy') @ NumpyMatrixOperator(keep)
    M = {i: NumpyMatrixOperator(keep.T @ sps.csc_array(matrix_of(op, 'M')) @ keep) if has_matrix(op) else drop.H @ op
         @ drop
         for i, op in equations.M.items()}
    x0 = equations.initial
    if x0 is not None:
        x0 = NumpyVectorSpace.from_numpy(np.vstack([x0.to_numpy(), right.T @ x0.to_numpy()]))
    return replace(equations, A=A, E=E, B=drop.H.apply(equations.B), C=equations.C @ drop, M=M, energy=None,
                   initial=x0), drop
