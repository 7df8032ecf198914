"""A multiple of a model, and two models in parallel or in series, as an `LTIModel` with quadratic outputs."""

from functools import reduce
from operator import add

import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockColumnOperator, BlockDiagonalOperator, BlockOperator, BlockRowOperator
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator

from pymor_lqo.core._operators import as_sparse, has_matrix, operator_on
from pymor_lqo.models._construction import Options, initial_operator
from pymor_lqo.systems.outputs._quadratic_forms import Forms

Parts = tuple[LTIModel, Forms]


def scaled(factor: float, lti: LTIModel, M: Forms) -> Parts:
    C, D = (op if isinstance(op, ZeroOperator) else op * factor for op in (lti.C, lti.D))
    return lti.with_(new_type=LTIModel, C=C, D=D, presets=None), M.scaled(factor)


def series(lti: LTIModel, M: Forms, before: LTIModel) -> Parts:
    """The model driven by the outputs of another one, whose states come last."""
    if before.dim_output != lti.dim_input:
        raise ValueError(f'The model has {lti.dim_input} inputs, but the LTIModel that drives it has '
                         f'{before.dim_output} outputs. Give it one output for each input.')
    A = BlockOperator([[lti.A, _chained(lti.B, before.C)], [None, before.A]])
    B = BlockColumnOperator([_chained(lti.B, before.D), before.B])
    C = BlockRowOperator([lti.C, _chained(lti.D, before.C)])
    forms = M.beside(Forms.none(len(M), before.solution_space), A.source)
    return LTIModel(A, B, C, _chained(lti.D, before.D), **_shared(lti, before)), forms


def _chained(left: Operator, right: Operator) -> Operator:
    """The product, as a sparse matrix where both have one, so that the sparse solvers take it."""
    if isinstance(left, ZeroOperator) or isinstance(right, ZeroOperator):
        return ZeroOperator(left.range, right.source)
    if any(op.parametric or not has_matrix(op) for op in (left, right)):
        return left @ right
    return operator_on(left.range, sps.csc_array(as_sparse(left) @ as_sparse(right)), right.source)


def _shared(a: LTIModel, b: LTIModel) -> Options:
    """E, the time grid and the initial state of a model with the states of both, and the solvers of the larger one."""
    has_mass = not all(isinstance(lti.E, IdentityOperator) for lti in (a, b))
    larger = a if a.order >= b.order else b
    options = {'E': BlockDiagonalOperator([a.E, b.E]) if has_mass else None,
               'matrix_equation_solvers': larger.matrix_equation_solvers,
               'shifted_system_solver': larger.shifted_system_solver}
    if timed := [lti for lti in (a, b) if lti.T is not None]:
        finer = min(timed, key=lambda lti: lti.T / getattr(lti.time_stepper, 'nt', 1))
        options.update(T=min(lti.T for lti in timed), time_stepper=finer.time_stepper, num_values=timed[0].num_values,
                       initial_data=BlockColumnOperator([initial_operator(a), initial_operator(b)]))
    return options


def is_sum(lti: LTIModel) -> bool:
    """Whether it has the blocks of a sum of two models with an E. These were checked when they were made."""
    return all(isinstance(op, BlockDiagonalOperator) for op in (lti.A, lti.E)) and isinstance(lti.C, BlockRowOperator)


def total(first: Parts, second: Parts) -> Parts:
    """Unlike the sum of two `LTIModel`s, it keeps the initial state and the solvers where only one has them."""
    (a, Ma), (b, Mb) = first, second
    if (a.dim_input, a.dim_output) != (b.dim_input, b.dim_output):
        raise ValueError(f'One model has {a.dim_input} inputs and {a.dim_output} outputs, and the other {b.dim_input} '
                         f'and {b.dim_output}. Only models with the same inputs and outputs can be combined.')
    A = BlockDiagonalOperator([a.A, b.A])
    feedthrough = [lti.D for lti in (a, b) if not isinstance(lti.D, ZeroOperator)]
    D = reduce(add, feedthrough) if feedthrough else None
    lti = LTIModel(A, BlockColumnOperator([a.B, b.B]), BlockRowOperator([a.C, b.C]), D, **_shared(a, b))
    return lti, Ma.beside(Mb, A.source)
