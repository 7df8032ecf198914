"""A small model in continuous time, with its parameters, as the C data from which a unit computes any step."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_lqo.core._checks import dense
from pymor_lqo.core._expressions import Entry, NoTreeError, entries_of, text_of, tree_of
from pymor_lqo.core._limits import check_dense_size
from pymor_lqo.core._operators import matrix_of, unit_vectors
from pymor_lqo.core._parameters import Coefficient, NotAffineError, affine_terms, coefficients
from pymor_lqo.responses.export._c_outputs import c_array, c_outputs
from pymor_lqo.responses.time._discrete import DiscreteModel, first_outputs
from pymor_lqo.responses.time._propagator import held_step
from pymor_lqo.responses.time._signals import TOLERANCE
from pymor_lqo.systems._dense_form import dense_form
from pymor_lqo.systems._preparation import prepare
from pymor_lqo.systems._system import Solvers
from pymor_lqo.systems._workspace import Workspace, Workspaces
from pymor_lqo.systems.outputs._affine_outputs import AffineOutputs, output_terms

Terms = list[tuple[Coefficient, np.ndarray]]

_REMEDY = 'Give mu to export the model at one value, or reduce it with TLParametricReductor first.'
_IN_C = {'power': 'pow', 'abs': 'fabs', 'minimum': 'fmin', 'maximum': 'fmax', 'mod': 'modulo',
         '/': 'QUOTIENT', **{f'arc{name}': f'a{name}' for name in ('sin', 'cos', 'tan', 'sinh', 'cosh', 'tanh')}}
_SOURCE = """\
/* The model in continuous time, for fmi2_unit.c. All matrices are stored by rows. */
enum {{ ORDER = {order}, STATES = {states}, INPUTS = {inputs}, OUTPUTS = {outputs}, PARAMETERS = {parameters} }};
enum {{ SIZE = STATES + INPUTS, SOLVED = {solved}, EQUATION_TERMS = {equations}, INITIAL_TERMS = {initial} }};
enum {{ OUTPUT_TERMS = {output_terms}, HAS_TRANSITION = {has_transition} }};
#define DEFAULT_STEP {dt!r}

{arrays}static double dot(const double *row, const double *z)
{{
    double sum = 0.0;
    for (int j = 0; j < SIZE; j++)
        sum += row[j] * z[j];
    return sum;
}}

/* The factors of the terms of the equations, of the initial state and of the outputs. */
static void evaluate_factors(const double *mu, double *factors)
{{
{factors}}}

{functions}static void (*const output_terms[])(const double *z, double *y) = {{{names}}};
"""


class Parameter(NamedTuple):
    """One tunable variable of a unit."""

    name: str
    start: float
    bounds: tuple[float, float] | None


class Dynamics(NamedTuple):
    """The rates x' of the `order` dynamic states and the algebraic states z solve L (x', z) = R (x, u).

    The `equations` are the terms of [L, R], or of R alone where L = I. The `outputs` act on (x, z, u).
    """

    order: int
    inputs: int
    equations: Terms
    initial: Terms
    outputs: AffineOutputs
    entries: Sequence[Entry] = ()

    @classmethod
    def at_one_value(cls, workspace: Workspace, dt: float) -> 'Dynamics':
        small = workspace.without_preparation or dense_form(
            prepare(replace(workspace.given, solvers=Solvers()), 1 / dt, is_endless=True).checked(), 1 / dt)
        m = small.B.shape[1] - 1
        return cls(small.order, m, [(1.0, np.hstack([small.A, small.B[:, :m]]))], [(1.0, small.B[:, m])],
                   AffineOutputs(small.outputs.resized(small.order, m), []))

    @classmethod
    def of_terms(cls, model: Workspaces) -> 'Dynamics':
        lti, n, m = model.lti, model.lti.order, model.lti.dim_input
        try:
            terms = [affine_terms(op, name) if op else [] for name, op in
                     (('A', lti.A), ('B', lti.B), ('E', lti.E), ('The initial state', lti.initial_data))]
            of_outputs = output_terms(lti.C, lti.D, model.forms)
        except NotAffineError as error:
            raise ValueError(f'{error} Or give mu to export the model at one value.') from None
        check_dense_size(n * sum(map(len, terms[:3])), 2 * n, 'The stack of all terms', _REMEDY)
        A, B, E, x0 = ([(factor, dense(matrix_of(op, 'A term'))) for factor, op in part] for part in terms)
        masses = np.sum([np.abs(X) for _, X in E], axis=0)
        states, r = np.argsort(~masses.any(axis=0), kind='stable'), int(masses.any(axis=0).sum())
        x, z = states[:r], states[r:]
        equations = [*((f, np.hstack([X[:, x], np.zeros((n, n + m))])) for f, X in E),
                     *((f, np.hstack([np.zeros((n, r)), -X[:, z], X[:, x], np.zeros((n, m))])) for f, X in A),
                     *((f, np.hstack([np.zeros((n, n + r)), X])) for f, X in B)]
        outputs = AffineOutputs.on(of_outputs, unit_vectors(lti.solution_space)[states.tolist()].copy())
        return cls(r, m, equations, [(f, X[x, 0]) for f, X in x0] or [(1.0, np.zeros(r))],
                   outputs.changed(lambda term: term.resized(n, m)), entries_of(model.parameters))

    def check(self, discrete: DiscreteModel, mu: Mu) -> None:
        """A unit solves the equations plainly. That must give what the model gives with all of its care."""
        equations, x0 = (np.tensordot(coefficients([factor for factor, _ in terms], mu), [X for _, X in terms], 1)
                         for terms in (self.equations, self.initial))
        r, (left, right) = self.order, np.hsplit(equations, [len(equations)])
        rates = np.linalg.solve(left, right) if np.linalg.slogdet(left)[0] else np.nan * right
        exact, found = discrete._first_outputs(), np.array(np.nan)
        if np.isfinite(rates).all():
            z = np.vstack([np.eye(r, r + self.inputs), rates[r:], np.eye(self.inputs, r + self.inputs, r)])
            step = held_step(rates[:r, :r], rates[:r, r:], discrete.dt)
            found = first_outputs(step, self.outputs.at(mu).substituted(z, self.inputs), x0)
        if not np.abs(found - exact).max() <= TOLERANCE * np.abs(exact).max():
            raise ValueError('A unit with parameters can solve only algebraic equations of index 1 that have zero rows '
                             f'in E, and the model has others, or is too stiff. {_REMEDY}')

    def direct_inputs(self) -> np.ndarray:
        """Mark where an output may take an input at once, in an array indexed by output and input."""
        r, n = self.order, len(self.equations[0][1])
        terms = [term for _, term in self.outputs.terms()]
        direct = np.any([term.direct_inputs() for term in terms], axis=0)
        if n == r:
            return np.asarray(direct)
        pattern = np.any([X != 0 for _, X in self.equations], axis=0)
        drives = pattern[~pattern[:, :r].any(axis=1), n + r:].any(axis=0)
        sees = np.any([replace(term, inputs=n - r + self.inputs).direct_inputs()[:, :n - r] for term in terms], (0, 2))
        return np.asarray(direct | np.outer(sees, drives))

    def c_source(self, parameters: Sequence[Parameter], dt: float) -> str:
        outputs, (_, first), r = self.outputs.terms(), self.equations[0], self.order
        try:
            factors = [text_of(tree_of(factor), self.entries, _IN_C)
                       for factor, _ in (*self.equations, *self.initial, *outputs)]
        except NoTreeError as error:
            raise ValueError(f'A unit cannot hold how the model depends on its parameters: {error}. Give mu to export '
                             'the model at one value, or use an ExpressionParameterFunctional.') from None
        transition = None if parameters else held_step(first[:, :r], first[:, r:], dt) - np.eye(*first.shape)
        largest = np.finfo(float).max
        arrays = {'equations': np.vstack([X for _, X in self.equations]),
                  'initial_states': np.array([X for _, X in self.initial]),
                  'default_transition': np.zeros(1) if transition is None else transition,
                  'start_and_range': np.array([(start, *(bounds or (-largest, largest)))
                                               for _, start, bounds in parameters] or [(0, 0, 0.0)])}
        functions = ['static void output_term{}(const double *z, double *y)\n{{\n{}{}}}\n\n'.format(k, *c_outputs(term))
                     for k, (_, term) in enumerate(outputs)]
        return _SOURCE.format(
            order=r, states=len(first), inputs=self.inputs, outputs=len(self.outputs.fixed), parameters=len(parameters),
            solved=len(first) if parameters else 0, equations=len(self.equations), initial=len(self.initial),
            output_terms=len(outputs), has_transition=int(transition is not None), dt=dt,
            arrays=''.join(c_array(name, values) for name, values in arrays.items()), functions=''.join(functions),
            factors=''.join(f'    factors[{k}] = {text};\n' for k, text in enumerate(factors)),
            names=', '.join(f'output_term{k}' for k in range(len(outputs))))


def tunable_parameters(model: Workspaces) -> list[Parameter]:
    """Each starts in the middle of its range, which is the geometric one for a wide range, and at 1 without any."""
    parameters = []
    for entry in entries_of(model.parameters):
        name = entry.name if model.parameters[entry.name] == 1 else f'{entry.name}[{entry.index}]'
        if entry.name in model.validity.ranges:
            low, high = (ends[entry.index] for ends in model.validity.ranges[entry.name])
            middle = (low * high) ** 0.5 if 0 < 10 * low <= high else (low + high) / 2
            parameters.append(Parameter(name, middle, (low, high)))
        else:
            parameters.append(Parameter(name, 1.0, None))
    return parameters
