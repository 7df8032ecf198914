"""A discrete model as one C99 file and its header, with no allocation and no dependency."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymor_lqo.responses.export._c_outputs import c_array, c_outputs
from pymor_lqo.responses.time._discrete import DiscreteModel

_TAKEN = 'math|std.*|strings?|features|float|limits|time|endian|alloca|fmi2.*'  # Other headers have these names.
_HEADER = """\
/* The model "{title}" in discrete time, written by pymor_lqo.
 *
 * Call {name}_reset once, and then {name}_step every {NAME}_DT, with the inputs held over the step.
 * The caller owns all arrays, so there can be any number of instances.
 *
{ports}
 */
#ifndef {NAME}_H
#define {NAME}_H

#define {NAME}_STATES {states}
#define {NAME}_INPUTS {inputs}
#define {NAME}_OUTPUTS {outputs}
#define {NAME}_DT {dt!r}

#ifdef __cplusplus
extern "C" {{
#endif

/* Set x to the initial state. */
void {name}_reset(double *x);

/* Write the outputs for the state x and the inputs u to y. */
void {name}_output(const double *x, const double *u, double *y);

/* Advance x by one step. */
void {name}_advance(double *x, const double *u);

/* Write the outputs at the present state to y, and then advance. */
void {name}_step(double *x, const double *u, double *y);

#ifdef __cplusplus
}}
#endif

#endif
"""

_SOURCE = """\
/* The model "{title}". All matrices are stored by rows, and act on z = (x, u). */
#include "{name}.h"

enum {{ STATES = {NAME}_STATES, INPUTS = {NAME}_INPUTS, OUTPUTS = {NAME}_OUTPUTS, SIZE = STATES + INPUTS }};

{arrays}
static double dot(const double *row, const double *z)
{{
    double sum = 0.0;
    for (int j = 0; j < SIZE; j++)
        sum += row[j] * z[j];
    return sum;
}}

static void stack(const double *x, const double *u, double *z)
{{
    for (int j = 0; j < STATES; j++)
        z[j] = x[j];
    for (int j = 0; j < INPUTS; j++)
        z[STATES + j] = u[j];
}}

void {name}_reset(double *x)
{{
    for (int i = 0; i < STATES; i++)
        x[i] = initial_state[i];
}}

void {name}_output(const double *x, const double *u, double *y)
{{
    double z[SIZE];
    stack(x, u, z);
{evaluation}}}

void {name}_advance(double *x, const double *u)
{{
    double z[SIZE];
    stack(x, u, z);
    for (long i = 0; i < STATES; i++)
        x[i] = dot(transition + i * SIZE, z);
}}

void {name}_step(double *x, const double *u, double *y)
{{
    {name}_output(x, u, y);
    {name}_advance(x, u);
}}
"""


class Names(NamedTuple):
    """A C identifier for the model, and the user's own names of it and of its inputs and outputs."""

    identifier: str
    title: str
    inputs: Sequence[str]
    outputs: Sequence[str]


def identifier_for(text: str) -> str:
    """Letters, digits and underscores. It is also a file name, so it must not be that of a standard header."""
    plain = re.sub(r'[^A-Za-z0-9]+', '_', text).strip('_')[:40]
    is_taken = not plain[:1].isalpha() or re.fullmatch(_TAKEN, plain.lower())
    return f'model_{plain}'.rstrip('_') if is_taken else plain


def _in_comment(text: str) -> str:
    """Plain ASCII that cannot end a comment or begin another, also not through a trigraph or a joined line."""
    return re.sub(r'[^ -~]|[*?\\]', lambda match: f'<U+{ord(match.group()):04X}>', text)


def c_files(model: DiscreteModel, names: Names) -> dict[str, str]:
    """The text of the header and of the source, by file name."""
    name = names.identifier
    ports = [f' * {letter}[{i}]: "{_in_comment(label)}"'
             for letter, labels in (('u', names.inputs), ('y', names.outputs)) for i, label in enumerate(labels)]
    arrays, evaluation = c_outputs(model._outputs)
    arrays = c_array('initial_state', model.state) + c_array('transition', np.hstack([model.A, model.B])) + arrays
    fields = {'name': name, 'NAME': name.upper(), 'title': _in_comment(names.title)}
    return {f'{name}.h': _HEADER.format(**fields, ports='\n'.join(ports), states=len(model.A), dt=model.dt,
                                        inputs=len(names.inputs), outputs=len(names.outputs)),
            f'{name}.c': _SOURCE.format(**fields, arrays=arrays, evaluation=evaluation)}
