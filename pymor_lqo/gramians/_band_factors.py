"""Full-order Gramian factors on a band. They need the states themselves, where a reduction needs only the outputs."""

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._compression import Compression, Stop
from pymor_lqo.core._arithmetic import CANCELLED, HALF_DIGITS
from pymor_lqo.core._intervals import Band
from pymor_lqo.gramians._dense_gramians import DenseGramians, KernelGramians
from pymor_lqo.gramians._interface import padded
from pymor_lqo.gramians.excitations._band import BandExcitation
from pymor_lqo.linalg.full._basis import truncated
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System
from pymor_lqo.systems.outputs._full_outputs import Outputs


class _States(BandExcitation):
    """The question of a Gramian. The vectors of the coarse projection are the leading ones of the fine one."""

    def difference(self, answer: DenseGramians, coarse: SmallSystem, goal: float) -> float:
        if not isinstance(answer, KernelGramians) or not np.isfinite(super().difference(answer, coarse, goal)):
            return np.inf
        response, X = answer.expansion(coarse)
        P, X = response.L @ response.L.T, padded(X, len(response.L))
        return float(np.linalg.norm(P - X @ X.T) / np.linalg.norm(P))

    def is_rounding(self, answer: DenseGramians, error: float, stalled: bool) -> bool:
        return stalled and error <= 30 * HALF_DIGITS


def band_factor(system: System, band: Band, observability: bool) -> VectorArray:
    """Return a factor of P, or with `observability` one of Q."""
    L = _factor(system.geometry, system.B, _States(band, system.bandwidth))
    if not observability:
        return L
    return _factor(system.geometry.H, truncated(system.outputs.sources(L), CANCELLED), _States(band))


def _factor(geometry: Geometry, B: VectorArray, question: _States) -> VectorArray:
    if not len(B):
        return B
    compressed = Compression(System(geometry, B, Outputs.none(B.space)), question).refine(HALF_DIGITS)
    if (gramians := compressed.answer) is None or compressed.stop is Stop.TOO_SLOW:
        raise AccuracyError(f'The Gramian has no factor of low rank on {question}: {compressed.accuracy.size} vectors '
                            f'leave an error of {compressed.accuracy.error:.1e}. {question.advice}.')
    U, values, _ = np.linalg.svd(gramians.L, full_matrices=False)
    return gramians.system.lift.states((U * values)[:, values > HALF_DIGITS * values[0]])
