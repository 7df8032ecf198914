"""The terms of a parametric model in a file: each is a matrix with the text of its functional. That is format 4."""

import json
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, LincombOperator, VectorOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu, Parameters

from pymor_lqo.core._checks import as_matrix, check_shape, dense
from pymor_lqo.core._expressions import NoTreeError, Tree, entries_of, functional_of, parsed, text_of, tree_of
from pymor_lqo.core._limits import MOST_PARAMETERS, SMALL_ORDER
from pymor_lqo.core._operators import has_matrix, matrix_of, shape_of, sparse_plus_low_rank
from pymor_lqo.core._parameters import Coefficient, NotAffineError, affine_terms, coefficients
from pymor_lqo.files._guards import Value
from pymor_lqo.models._construction import initial_operator, low_rank_term
from pymor_lqo.models._form_arguments import checked_forms
from pymor_lqo.systems.outputs._quadratic_forms import Forms
from pymor_lqo.systems.outputs._stored_forms import loaded_forms, stored_form

TERMS_KEY = 'pymor_lqo_terms'
_ROLES = {'A': 'A', 'B': 'B', 'C': 'C', 'D': 'D', 'E': 'E', 'x0': 'initial_data'}  # The names in a file and in pyMOR.


class Split(NamedTuple):
    """The part of a model without parameters, and the variables of a file for the rest."""

    lti: LTIModel
    forms: Forms
    variables: dict[str, Value]


def split_terms(lti: LTIModel, forms: Forms, parameters: Parameters, mu: Mu) -> Split:
    """Take out the terms that depend on parameters which `mu` leaves open."""
    kept = {name: size for name, size in parameters.items() if name not in mu}
    entries, listed, variables = entries_of(kept), list[dict[str, object]](), dict[str, Value]()

    def fixed_part(role: str, op: Operator, stored: Callable[[Operator], Value], **where: int) -> Operator:
        if not op.parameters.keys() & kept.keys():
            return op.assemble(mu) if op.parametric else op
        fixed = []
        try:
            for factor, term in affine_terms(op, role):
                if not getattr(factor, 'parameters', {}).keys() & kept.keys():
                    fixed.append(term * coefficients([factor], mu).item())
                    continue
                text = text_of(tree_of(factor, mu), entries)
                parsed(text, {'mu': entries})  # What could not be read again is not written.
                listed.append({'of': role, 'factor': text, **where})
                variables[f'term{len(listed)}'] = stored(term)
        except (NoTreeError, NotAffineError) as error:
            raise ValueError(f"A file cannot hold how {role} depends on the parameters: {str(error).rstrip('.')}. Give "
                             'mu to save the model at one value, or use an ExpressionParameterFunctional.') from None
        return reduce(add, fixed) if fixed else ZeroOperator(op.range, op.source)

    changes = {name: fixed_part(role, getattr(lti, name), _stored_matrix) for role, name in _ROLES.items()
               if getattr(lti, name) is not None}
    operators = {i: fixed_part('M', op, stored_form, output=i) for i, op in forms.operators.items()}
    variables[TERMS_KEY] = json.dumps({'parameters': kept, 'terms': listed})
    operators = {i: op for i, op in operators.items() if not isinstance(op, ZeroOperator)}
    return Split(lti.with_(new_type=LTIModel, presets=None, **changes),
                 Forms(forms.space, operators, forms.rows, forms.squares), variables)


def _stored_matrix(op: Operator) -> Value:
    parts = sparse_plus_low_rank(op) if min(shape_of(op)) > SMALL_ORDER and not has_matrix(op) else None
    return parts._asdict() if parts else matrix_of(op, 'A term')


def _listed_terms(text: Value) -> tuple[Parameters, list[tuple[str, int, Tree]]]:
    try:
        data = json.loads(str(text))
        if not all(type(size) is int and size > 0 for size in data['parameters'].values()) or (
                sum(data['parameters'].values()) > MOST_PARAMETERS):
            raise NoTreeError('the sizes of the parameters are wrong')
        entries = entries_of(data['parameters'])
        terms = [(term['of'], int(term.get('output', 0)), parsed(term['factor'], {'mu': entries}))
                 for term in data['terms']]
        if not all(role in (*_ROLES, 'M') for role, _, _ in terms):
            raise NoTreeError('a term belongs to no matrix')
        return Parameters(data['parameters']), terms
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        cause = error if isinstance(error, NoTreeError) else 'it is no list of terms'
        raise ValueError(f'The variable {TERMS_KEY} is damaged: {cause}. Save the model again.') from None


def with_terms(lti: LTIModel, forms: Forms, read: Callable[[str], Value], replaced: set[str]) -> tuple[LTIModel, Forms]:
    """Add the terms of a file to the part without parameters.

    Those of what the user has `replaced` are left out.
    """
    parameters, listed = _listed_terms(read(TERMS_KEY))
    of_forms, of_lti = list[tuple[Coefficient, Forms]](), dict[str, list[tuple[Coefficient, Operator]]]()
    for number, (role, output, tree) in enumerate(listed, 1):
        factor, value = functional_of(tree, parameters), read(name := f'term{number}')
        if _ROLES.get(role, role) in replaced:
            continue
        if role != 'M':
            like = initial_operator(lti) if role == 'x0' else getattr(lti, role)
            of_lti.setdefault(_ROLES[role], []).append((factor, _loaded_matrix(value, name, like)))
        else:
            if not 0 <= output < len(forms):
                raise ValueError(f'{name} belongs to output {output}, which the model lacks. Save the model again.')
            M = [loaded_forms(value) if i == output else None for i in range(len(forms))]
            of_forms.append((factor, checked_forms(M, lti, name)))
    changes = {}
    for name, terms in of_lti.items():
        if (fixed := getattr(lti, name)) is not None:
            factors, operators = zip(*terms, *[(1.0, fixed)] * (not _is_zero(fixed)), strict=True)
            changes[name] = LincombOperator(operators, factors)
    return lti.with_(**changes), forms.plus_terms(of_forms)


def _is_zero(op: Operator) -> bool:
    is_plain = isinstance(op, NumpyMatrixOperator | VectorOperator | ZeroOperator | IdentityOperator)
    return is_plain and not abs(matrix_of(op, 'A matrix')).sum()


def _loaded_matrix(value: Value, name: str, like: Operator) -> Operator:
    matrix = as_matrix(value.get('sparse') if isinstance(value, dict) else value, name)
    check_shape(name, matrix.shape, shape_of(like), 'that is the shape of the matrix that it is added to')
    op = NumpyMatrixOperator(dense(matrix) if like.source.dim == 1 else matrix)
    return op + low_rank_term(value, name, like.range) if isinstance(value, dict) else op
