"""Parameter values, and operators that depend on them affinely."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pymor.operators.block import BlockColumnOperator, BlockOperator, BlockOperatorBase, BlockRowOperator
from pymor.operators.constructions import AdjointOperator, ConcatenationOperator, LincombOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu, ParametricObject

from pymor_lqo.core._checks import as_matrix
from pymor_lqo.core._operators import standardized

Term = tuple[Any, Operator]  # a number or a parameter functional, and an operator without parameters


def parse_mu(model: ParametricObject, mu: Any, *, time_dependent: bool = False) -> Mu:
    parameters = model.parameters
    example = ', '.join(f'{name!r}: …' for name in parameters)
    remedy = f'Give mu={{{example}}}' if parameters else 'Leave mu out'
    if mu is None and parameters:
        raise ValueError(f'The model depends on the parameters {parameters}, but no mu was given. {remedy}.')
    if not isinstance(mu, Mu):
        try:
            mu = parameters.parse(mu)
        except (ValueError, AttributeError) as error:
            raise ValueError(f'mu does not fit the model: {error}. {remedy}.') from None
    varying = mu.time_dependent_values
    for name, size in parameters.items():
        if name in varying and not time_dependent:
            raise ValueError(f'The parameter {name!r} depends on time, so the model is not time-invariant. {remedy}.')
        if name not in varying and (name not in mu or as_matrix(mu[name], f'The parameter {name!r}').size != size):
            raise ValueError(f'mu lacks {size} values for the parameter {name!r}. {remedy}.')
    return mu


def affine_terms(op: Operator) -> list[Term] | None:
    """The terms of op(μ) = Σ θₖ(μ) opₖ, or `None` if it has no such form."""
    try:
        return list(_terms(op))
    except NotImplementedError:
        return None


def _terms(op: Operator) -> Iterator[Term]:
    if not op.parametric:
        yield 1.0, standardized(op.assemble())
    elif isinstance(op, LincombOperator):
        for factor, summand in zip(op.coefficients, op.operators, strict=True):
            yield from ((_product(factor, inner), term) for inner, term in _terms(summand))
    elif isinstance(op, ConcatenationOperator):
        rest = op.operators[1] if len(op.operators) == 2 else ConcatenationOperator(op.operators[1:])
        yield from ((_product(a, b), left @ right) for a, left in _terms(op.operators[0]) for b, right in _terms(rest))
    elif isinstance(op, AdjointOperator) and op.source_product is None and op.range_product is None:
        yield from ((factor, term.H) for factor, term in _terms(op.operator))
    elif isinstance(op, BlockOperatorBase):
        kind = BlockOperator if op.blocked_source == op.blocked_range else (
            BlockRowOperator if op.blocked_source else BlockColumnOperator)
        for index, block in np.ndenumerate(op.blocks):
            for factor, term in () if isinstance(block, ZeroOperator) else _terms(block):
                blocks = np.vectorize(lambda other: ZeroOperator(other.range, other.source), otypes=[object])(op.blocks)
                blocks[index] = term
                yield factor, kind(blocks)
    else:
        raise NotImplementedError


def _product(a: Any, b: Any) -> Any:
    return next((y for x, y in ((a, b), (b, a)) if isinstance(x, int | float) and x == 1), None) or a * b


def coefficients(factors: list[Any], mu: Mu) -> np.ndarray:
    return np.array([factor.evaluate(mu) if hasattr(factor, 'evaluate') else factor for factor in factors])
