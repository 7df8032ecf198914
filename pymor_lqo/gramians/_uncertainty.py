"""How much rounding limits a result, and the warning about it."""

import math

import numpy as np

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._runtime import warn
from pymor_lqo.gramians._interface import Gramians
from pymor_lqo.gramians._kernels import Kernels
from pymor_lqo.systems._rounding_errors import rounding_errors
from pymor_lqo.systems._small_system import SmallSystem

NORM_TOLERANCE = 1e-5  # The manual promises a warning if a norm has a larger relative uncertainty,
ERROR_TOLERANCE = 1e-2  # or if the error of a reduced model has a larger one than this.
SURPRISING_RATIO = 10.0  # Trade-off: a true error of less than ten times the reported one is not worth a warning.
# Trade-off: the last digits of most fine meshes move the norm by this share, so a warning would be noise.
_DATA_FLOOR = 1e-6


def negligible(error: float, gramians: Gramians) -> float:
    """The uncertainty, over the norm, below which a relative error is as good as known."""
    least = max(ERROR_TOLERANCE * error, LEFT_OVER)
    return _DATA_FLOOR if least < _DATA_FLOOR and gramians.is_limited_by_data(least) else least


def error_uncertainty(gramians: Gramians, rom: SmallSystem, error: float, harmless: float) -> float:
    """How far rounding may move the relative error of a reduced system. Below `harmless`, a bound will do."""
    if not math.isfinite(error):
        return 0.0
    return gramians.uncertainty(lambda other: other.distance(rom).relative, harmless)


def rounding_bound(system: SmallSystem, response: Kernels) -> float:
    """A cheap, generous estimate of how far rounding moves the kernels, over their norm.

    Each error in A acts on the response, and lasts as long as the flow lets it.
    """
    if not response.norm:
        return 0.0
    noise, L = rounding_errors(system), response.L
    sizes, lasting = np.linalg.norm(L, axis=1), response.persistence()
    drift = np.linalg.norm(lasting * (noise.A @ sizes)) + np.linalg.norm(np.sqrt(lasting) * noise.B.T)
    moved = 2 * drift * np.linalg.norm(system.outputs.sources(L))
    moved += np.linalg.norm(system.outputs.with_arrays(noise.outputs).resized(len(L), 0).values(sizes))
    return float(moved / response.norm)


def warn_of_rounding(what: str, uncertainty: float, gramians: Gramians) -> None:
    """`uncertainty` is relative to `what`."""
    extent = 'so much that no digit is certain'
    if uncertainty < math.inf:
        unit = 10.0 ** math.floor(math.log10(uncertainty))
        extent = f'to a relative uncertainty of about {math.ceil(uncertainty / unit) * unit:.0e}'
    limited = 'its compression, and so ' if gramians.accuracy.size and not gramians.rounds_in_data else ''
    warn(f'The model is so stiff or so sensitive that rounding limits {limited}{what} {extent}. A coarser mesh or a '
         'shorter interval helps.')
