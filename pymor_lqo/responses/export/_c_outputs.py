"""Small outputs as C code, in which sums of squares stay sums of squares."""

import numpy as np

from pymor_lqo.systems.outputs._small_outputs import SmallOutputs

_LINEAR = """\
    for (long i = 0; i < OUTPUTS; i++)
        y[i] = dot(linear + i * SIZE, z);
"""
_MATRICES = """\
    for (long k = 0; k < {count}; k++)
        for (int j = 0; j < SIZE; j++)
            y[form_outputs[k]] += z[j] * dot(forms + (k * SIZE + j) * SIZE, z);
"""
_SQUARES = """\
    for (long i = 0; i < OUTPUTS; i++)
        for (long k = square_starts[i]; k < square_starts[i + 1]; k++) {
            double value = dot(rows + square_rows[k] * SIZE, z);
            y[i] += square_weights[k] * value * value;
        }
"""


def c_array(name: str, values: np.ndarray) -> str:
    """A constant array, with all digits, and with one line for each row."""
    kind, width = 'long' if values.dtype.kind == 'i' else 'double', values.shape[-1] if values.ndim > 1 else 8
    entries = list(map(repr, values.ravel().tolist()))
    lines = (f"    {', '.join(entries[start:start + width])},\n" for start in range(0, len(entries), width))
    return f"static const {kind} {name}[{len(entries)}] = {{\n{''.join(lines)}}};\n\n"


def c_outputs(outputs: SmallOutputs) -> tuple[str, str]:
    """Return the arrays, and the statements that set y from z. These need `dot`, `SIZE` and `OUTPUTS`."""
    arrays, statements = {'linear': outputs.linear}, _LINEAR
    if outputs.matrices:
        arrays.update(forms=np.array(list(outputs.matrices.values())), form_outputs=np.array(list(outputs.matrices)))
        statements += _MATRICES.format(count=len(outputs.matrices))
    if outputs.squares:
        W = outputs.squares.weights
        arrays.update(rows=outputs.rows, square_starts=W.indptr, square_rows=W.indices, square_weights=W.data)
        statements += _SQUARES
    return ''.join(c_array(name, values) for name, values in arrays.items()), statements
