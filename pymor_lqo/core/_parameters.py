"""Parameter values, and operators that depend on them affinely."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pymor.operators.block import BlockOperatorBase
from pymor.operators.constructions import AdjointOperator, ConcatenationOperator, LincombOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu, ParametricObject
from pymor.parameters.functionals import ParameterFunctional

from pymor_lqo.core._checks import Matrix, as_matrix
from pymor_lqo.core._operators import block_operator, standardized

MuLike: TypeAlias = Mu | Mapping[str, object] | ArrayLike | None  # `Parameters.parse` takes these.
Coefficient: TypeAlias = float | ParameterFunctional
Term: TypeAlias = tuple[Coefficient, Operator]  # Its operator has no parameters.


def parse_mu(model: ParametricObject, mu: MuLike, *, time_dependent: bool = False) -> Mu:
    parameters = model.parameters
    example = ', '.join(f'{name!r}: …' for name in parameters)
    remedy = f'Give mu={{{example}}}' if parameters else 'Leave mu out'
    if 't' in parameters:
        remedy = (f'This call needs a time-invariant model. {remedy} to freeze it at one time. Only simulations and '
                  'reductors follow the time, and only in functionals of the right side')
    if mu is None and parameters:
        raise ValueError(f'The model depends on the parameters {parameters}, but no mu was given. {remedy}.')
    try:
        values: Mu = mu if isinstance(mu, Mu) else parameters.parse(mu)
    except (ValueError, AttributeError) as error:
        raise ValueError(f'mu does not fit the model: {error}. {remedy}.') from None
    for name, size in parameters.items():
        if name in values.time_dependent_values:
            if time_dependent:
                continue
            raise ValueError(f'The parameter {name!r} depends on time, so the model is not time-invariant. {remedy}.')
        if name not in values or as_matrix(values[name], f'The parameter {name!r}').size != size:
            raise ValueError(f'mu lacks {size} values for the parameter {name!r}. {remedy}.')
    return values


class FixedParameters(ParameterFunctional):
    """A functional of the time and of parameters, with the parameters fixed at `mu`."""

    def __init__(self, functional: ParameterFunctional, mu: Mu, name: str | None = None) -> None:
        self.functional, self.mu, self.name = functional, mu, name
        self.parameters_internal = {name: size for name, size in functional.parameters.items() if name != 't'}

    def evaluate(self, mu: Mu) -> float:
        return self.functional.evaluate(self.mu.at_time(mu['t']))


class NotAffineError(ValueError):
    """An operator is no sum of fixed operators times functions of the parameters."""


def affine_terms(op: Operator, name: str = 'An operator') -> list[Term]:
    """The terms of op(μ) = Σ θₖ(μ) opₖ."""
    try:
        return list(_terms(op))
    except NotImplementedError:
        raise NotAffineError(f'{name} does not depend affinely on the parameters {op.parameters}: it is no sum of '
                             "fixed operators times parameter functionals. Write it as pyMOR's LincombOperator, or "
                             'approximate it so with pymor.algorithms.ei.') from None


def _terms(op: Operator) -> Iterator[Term]:
    if not op.parametric:
        yield 1.0, standardized(op.assemble())
    elif isinstance(op, LincombOperator):
        for factor, summand in zip(op.coefficients, op.operators, strict=True):
            yield from ((_product(factor, inner), term) for inner, term in _terms(summand))
    elif isinstance(op, ConcatenationOperator):
        first, *others = op.operators
        rest = others[0] if len(others) == 1 else ConcatenationOperator(others)
        yield from ((_product(a, b), left @ right) for a, left in _terms(first) for b, right in _terms(rest))
    elif isinstance(op, AdjointOperator) and op.source_product is None and op.range_product is None:
        yield from ((factor, term.H) for factor, term in _terms(op.operator))
    elif isinstance(op, BlockOperatorBase):
        yield from _block_terms(op)
    else:
        raise NotImplementedError


def _block_terms(op: BlockOperatorBase) -> Iterator[Term]:
    """Yield block operators that each have one term of one block, and zeros elsewhere."""
    zeros = np.vectorize(lambda block: ZeroOperator(block.range, block.source), otypes=[object])(op.blocks)
    for index, block in np.ndenumerate(op.blocks):
        if isinstance(block, ZeroOperator):
            continue
        for factor, term in _terms(block):
            blocks = zeros.copy()
            blocks[index] = term
            yield factor, block_operator(blocks, op.blocked_range, op.blocked_source)


def _product(a: Coefficient, b: Coefficient) -> Coefficient:
    """A factor 1 is left out, since pyMOR would wrap the functional for it."""
    if isinstance(a, int | float) and a == 1:
        return b
    return a if isinstance(b, int | float) and b == 1 else a * b


def is_fixed(factor: Coefficient) -> bool:
    return not hasattr(factor, 'evaluate')


def coefficients(factors: Sequence[Coefficient], mu: Mu) -> np.ndarray:
    return np.array([factor.evaluate(mu) if hasattr(factor, 'evaluate') else factor for factor in factors])


def affine_operator(terms: Sequence[tuple[Coefficient, Matrix | Operator]]) -> Operator | None:
    """Return Σ θₖ Xₖ, with all matrices that depend on no parameter added up, or `None` if there are no terms."""
    fixed, others = [], []
    for factor, X in terms:
        if is_fixed(factor) and not isinstance(X, Operator):
            fixed.append(factor * X)
        else:
            others.append((factor, X if isinstance(X, Operator) else NumpyMatrixOperator(X)))
    constant = NumpyMatrixOperator(sum(fixed[1:], fixed[0])) if fixed else None
    if not others:
        return constant
    factors, operators = zip(*([(1.0, constant), *others] if fixed else others), strict=True)
    return LincombOperator(operators, factors)
