"""The negative of a model and the sum of two, as an `LTIModel` with quadratic outputs."""

from functools import reduce
from operator import add

from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockColumnOperator, BlockDiagonalOperator, BlockRowOperator
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator

from pymor_lqo.models._construction import initial_operator
from pymor_lqo.systems.outputs._quadratic_forms import Forms

Parts = tuple[LTIModel, Forms]


def negative(lti: LTIModel, M: Forms) -> Parts:
    return lti.with_(new_type=LTIModel, C=_negated(lti.C), D=_negated(lti.D), presets=None), -M


def _negated(op: Operator) -> Operator:
    return op if isinstance(op, ZeroOperator) else -op


def total(first: Parts, second: Parts) -> Parts:
    """Unlike the sum of two `LTIModel`s, it keeps the initial state and the solvers where only one has them."""
    (a, Ma), (b, Mb) = first, second
    if (a.dim_input, a.dim_output) != (b.dim_input, b.dim_output):
        raise ValueError(f'One model has {a.dim_input} inputs and {a.dim_output} outputs, and the other {b.dim_input} '
                         f'and {b.dim_output}. Only models with the same inputs and outputs can be combined.')
    A = BlockDiagonalOperator([a.A, b.A])
    has_mass = not all(isinstance(lti.E, IdentityOperator) for lti in (a, b))
    larger = a if a.order >= b.order else b
    options = {'matrix_equation_solvers': larger.matrix_equation_solvers,
               'shifted_system_solver': larger.shifted_system_solver}
    if timed := [lti for lti in (a, b) if lti.T is not None]:
        finer = min(timed, key=lambda lti: lti.T / getattr(lti.time_stepper, 'nt', 1))
        options.update(T=min(lti.T for lti in timed), time_stepper=finer.time_stepper, num_values=timed[0].num_values,
                       initial_data=BlockColumnOperator([initial_operator(a), initial_operator(b)]))
    feedthrough = [lti.D for lti in (a, b) if not isinstance(lti.D, ZeroOperator)]
    D = reduce(add, feedthrough) if feedthrough else None
    E = BlockDiagonalOperator([a.E, b.E]) if has_mass else None
    lti = LTIModel(A, BlockColumnOperator([a.B, b.B]), BlockRowOperator([a.C, b.C]), D, E, **options)
    return lti, Ma.beside(Mb, A.source)
