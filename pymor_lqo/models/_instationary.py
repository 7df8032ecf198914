"""Reading the input and the quadratic outputs of pyMOR's `InstationaryModel`, which its `to_lti` gets wrong."""


import numpy as np
from pymor.models.basic import InstationaryModel
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockColumnOperator
from pymor.operators.constructions import (
    ConcatenationOperator,
    LincombOperator,
    LinearInputOperator,
    NumpyConversionOperator,
    QuadraticFunctional,
    QuadraticProductFunctional,
    ZeroOperator,
)
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ParameterFunctional, ProductParameterFunctional

from pymor_lqo.core._parameters import Coefficient


def split_quadratic_outputs(model: Model) -> tuple[Model, list[Operator]]:
    """The model with the linear part of its outputs, and if they have a quadratic part, its operator for each."""
    if not isinstance(model, InstationaryModel) or model.output_functional.linear:
        return model, []
    C, M = _split(model.output_functional)
    return model.with_(output_functional=C), M


def _split(output: Operator) -> tuple[Operator, list[Operator]]:
    space = output.source
    if output.linear:
        return output, [ZeroOperator(space, space)] * output.range.dim
    none = ZeroOperator(output.range, space)
    if isinstance(output, QuadraticProductFunctional):
        return none, [output.left.H @ (output.right if output.product is None else output.product @ output.right)]
    if isinstance(output, QuadraticFunctional):
        return none, [output.operator]
    if isinstance(output, LincombOperator):
        linear, forms = zip(*map(_split, output.operators), strict=True)
        return (LincombOperator(linear, output.coefficients),
                [LincombOperator(terms, output.coefficients) for terms in zip(*forms, strict=True)])
    if isinstance(output, BlockColumnOperator):
        linear, forms = zip(*map(_split, output.blocks[:, 0]), strict=True)
        stacked = BlockColumnOperator(list(linear))
        return NumpyConversionOperator(stacked.range) @ stacked, [op for terms in forms for op in terms]
    if isinstance(output, ConcatenationOperator):
        outer, *inner = output.operators
        if isinstance(outer, NumpyConversionOperator) and len(inner) == 1:
            return _split(*inner)
    raise ValueError(f'The output {output.name} is neither linear nor quadratic in the state. Drop it, or any constant '
                     'in it, with model.with_(output_functional=…).')


def linear_part(model: Model) -> LTIModel:
    """`to_lti`, with the initial state that it drops."""
    if isinstance(model, InstationaryModel):
        for name in ('operator', 'rhs', 'mass', 'output_functional'):
            if not getattr(model, name).linear:
                raise ValueError(f'The {name} of the model is not linear. Give a linear model; for quadratic outputs, '
                                 'give the model itself to LQOModel.from_lti.')
        lti = LTIModel(-model.operator, _input_matrix(model.rhs) if _takes_input(model.rhs) else model.rhs,
                       model.output_functional, E=model.mass, T=model.T, time_stepper=model.time_stepper,
                       num_values=model.num_values, visualizer=model.visualizer, name=model.name)
    else:
        lti = model.to_lti()
    x0 = getattr(model, 'initial_data', None)
    return lti if x0 is None or lti.T is None else lti.with_(initial_data=x0)


def with_linear_input(lti: LTIModel) -> LTIModel:
    """`to_lti` takes a right side that depends on the input for B, and so squares the input."""
    for name in 'ACDE':
        if _takes_input(getattr(lti, name)):
            raise ValueError(f'{name} depends on the input, so the model is not linear in it. Make that dependence a '
                             "parameter with another name than 'input'.")
    if not _takes_input(lti.B):
        return lti
    return lti.with_(B=_input_matrix(lti.B), D=None if isinstance(lti.D, ZeroOperator) else lti.D)


def _takes_input(item: object) -> bool:
    return 'input' in getattr(item, 'parameters', {})


def _input_matrix(rhs: Operator) -> Operator:
    """B for a right side B u."""
    if isinstance(rhs, LinearInputOperator) and not _takes_input(rhs.B):
        return rhs.B
    if isinstance(rhs, LincombOperator):
        terms = [(op, factor) for op, factor in zip(rhs.operators, rhs.coefficients, strict=True)
                 if not isinstance(op, ZeroOperator)]
        if all(_takes_input(op) != _takes_input(factor) for op, factor in terms):
            terms = [(_input_matrix(op), factor) if _takes_input(op) else _spread(op, factor) for op, factor in terms]
            matrices, factors = zip(*terms, strict=True)
            return LincombOperator(matrices, factors)
    raise _not_linear()


def _spread(column: Operator, functional: ParameterFunctional) -> tuple[Operator, Coefficient]:
    """`column` times the row of which the functional is the product with u, and its factors without u."""
    factors = list(functional.factors) if isinstance(functional, ProductParameterFunctional) else [functional]
    of_input, *further = filter(_takes_input, factors)
    rest = [factor for factor in factors if not _takes_input(factor)]
    if further or of_input.parameters.keys() != {'input'}:
        raise _not_linear()
    size = of_input.parameters['input']
    row = np.array([of_input.evaluate(Mu(input=u)) for u in np.eye(size)], float)
    for u in np.random.default_rng(0).standard_normal(size) * np.array([[1], [-7], [1e3], [0]]):
        if not abs(of_input.evaluate(Mu(input=u)) - row @ u) <= 1e-12 * np.abs(row) @ np.abs(u):
            raise _not_linear()
    return column @ NumpyMatrixOperator(row[None]), ProductParameterFunctional(rest) if rest else 1.0


def _not_linear() -> ValueError:
    return ValueError('The right side of the model is not linear in the input: it has a term without the input, or '
                      'another function of it. Write it as LinearInputOperator(B), with a column for each such term.')
