"""The algebraic states z = u, through which a quadratic output sees the input."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockColumnOperator, BlockOperator, BlockRowOperator
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_lqo.core._checks import dense
from pymor_lqo.core._operators import is_numpy_space, matrix_of
from pymor_lqo.core._parameters import affine_operator, affine_terms
from pymor_lqo.models._construction import initial_operator


def with_input_states(lti: LTIModel, used: Sequence[int] | np.ndarray, is_small: bool = False) -> LTIModel:
    """Append the equations 0 = −z + u for the inputs that are `used`. A small model gets dense matrices."""
    if not len(used):
        return lti
    if not is_numpy_space(lti.solution_space):
        raise ValueError('A term with the input needs algebraic states, and these need NumPy or SciPy matrices. Reduce '
                         'the model without that term, and add it to the reduced outputs.')
    picked = NumpyMatrixOperator(sps.csc_array(sps.eye(lti.dim_input, format='csr')[used]))
    z = picked.range
    operators = {'A': BlockOperator([[lti.A, None], [None, -IdentityOperator(z)]]),
                 'B': BlockColumnOperator([lti.B, picked]),
                 'C': BlockRowOperator([lti.C, ZeroOperator(lti.C.range, z)]),
                 'E': BlockOperator([[lti.E, None], [None, ZeroOperator(z, z)]])}
    if lti.T is not None:
        at_rest = NumpyMatrixOperator(np.zeros((z.dim, 1)))
        operators['initial_data'] = BlockColumnOperator([initial_operator(lti), at_rest])
    if is_small:
        operators = {name: _in_dense_terms(op) for name, op in operators.items()}
    return lti.with_(**operators, visualizer=None)


def _in_dense_terms(op: Operator) -> Operator:
    terms = [(factor, dense(matrix_of(term, 'A matrix'))) for factor, term in affine_terms(op)]
    return affine_operator(terms)
