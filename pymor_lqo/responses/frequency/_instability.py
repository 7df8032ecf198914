"""The warning that a model never settles into the steady response that it is asked for."""

from contextlib import suppress

import numpy as np
from pymor.core.exceptions import InversionError

from pymor_lqo.core._runtime import warn
from pymor_lqo.responses.frequency._projected_response import ProjectedResponse
from pymor_lqo.responses.frequency._tolerances import Tolerances
from pymor_lqo.systems._rounding_errors import poles_snapped_to_axis
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

# Arithmetic: the 14 digits of an export leave a rigid-body mode this share of a typical squared frequency.
_FALSE_STIFFNESS = 1e-13
_INVERSE_STEPS = 3  # Trade-off: three steps of inverse iteration settle on a pole that the shift lies close to.
_SAME_POLE = 0.2  # Trade-off: they confirm it if they end within this share of its real part.


def warn_of_instability(pole: complex) -> None:
    warn(f'The model is unstable, with a pole at {pole:.4g}, so it never settles into a steady response. If it is a '
         'reduced one, reduce on all time or on a band, or with stable=True.')


def check_stability(system: System | SmallSystem, driven: ProjectedResponse) -> None:
    """Warn if a compression shows an unstable pole. A projection that is not symmetric may have spurious ones."""
    if isinstance(system, SmallSystem):  # All its poles have been looked at.
        return
    poles, structure = poles_snapped_to_axis(driven.system)[:driven.system.order], system.second_order
    is_growing = (poles.real > 0) & (poles.imag >= 0)
    if structure:
        is_growing &= np.abs(poles) ** 2 > _FALSE_STIFFNESS * structure.typical_square
    if not is_growing.any():
        return
    k = np.flatnonzero(is_growing)[np.abs(poles[is_growing]).argmin()]
    # Rayleigh's principle holds for a symmetric pencil, and for the stiffness of a structure.
    is_certain = system.geometry.symmetric or structure and not poles[k].imag
    if is_certain or driven.check and _is_pole(driven.check, driven.system, k):
        warn_of_instability(poles[k])


def _is_pole(check: Tolerances, small: SmallSystem, k: int) -> bool:
    pole, vector = complex(small.eigenbasis.poles[k]), small.eigenbasis.vectors[:, k]
    z = small.lift.states(np.column_stack([vector.real, vector.imag])).to_numpy() @ [[1], [1j]]
    shift, estimate = pole + _SAME_POLE / 4 * pole.real, pole
    with suppress(InversionError):
        elimination = check.eliminated(shift)
        for _ in range(_INVERSE_STEPS):
            image = elimination.solve(check.equations.apply_E(z))
            estimate, z = shift - np.vdot(image, z) / np.vdot(image, image), image / np.linalg.norm(image)
    return bool(abs(estimate - pole) <= _SAME_POLE * pole.real)
