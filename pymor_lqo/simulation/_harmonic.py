"""The steady response to a harmonic input."""

from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._operators import values_of
from pymor_lqo.core._runtime import progress
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._preparation import prepare


class HarmonicResponse(NamedTuple):
    """y(t) = mean + Re(first · e^{iwt}) + Re(second · e^{2iwt}). Each field has one row for each output."""

    mean: np.ndarray
    first: np.ndarray
    second: np.ndarray


def harmonic_response(equations: Equations, w: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    """The three fields in one array, without D u."""
    if summands := equations.summands():
        return np.sum([harmonic_response(summand, w, amplitude) for summand in summands], axis=0)
    system = prepare(equations, w.max())
    fields = np.zeros((3, equations.C.range.dim, len(w)), complex)
    with progress('Harmonic response', 'frequencies', len(w)) as bar:
        for k, frequency in enumerate(w):
            a = amplitude if frequency else amplitude.real
            try:
                x = system.to_model(system.pencil.inverse(1j * frequency)(system.B.lincomb(a), False))
            except InversionError as error:
                cause = ('the model has a pole there, and so no steady state. Leave that frequency out, or add damping'
                         if system.pencil.is_ours else f'this backend failed at a complex shift ({error}). Reduce the '
                         'model first, or give it a shifted_system_solver')
                raise ValueError(f'There is no harmonic response at w = {frequency:g}: {cause}.') from None
            if system.feedthrough is not None:
                x = x + system.feedthrough.states.lincomb(a)
            fields[:, :, k] = _of_state(equations, x)
            bar.update()
    return fields


def _of_state(equations: Equations, x: VectorArray) -> np.ndarray:
    fields, parts = np.zeros((3, equations.C.range.dim), complex), x.real.copy()
    parts.append(x.imag)
    fields[1] = values_of(equations.C, parts) @ [1, 1j]
    for i, M in equations.M.items():
        (rr, ri), (ir, ii) = M.apply2(parts, parts)
        fields[0, i], fields[2, i] = (rr + ii) / 2, (rr - ii + 1j * (ri + ir)) / 2
    return fields
