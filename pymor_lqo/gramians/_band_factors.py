"""Full-order Gramian factors on a band. They need the states themselves, where a reduction needs only the outputs."""

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.operators.constructions import ZeroOperator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.compression._compression import Compression, Stop
from pymor_lqo.core._operators import columns_of
from pymor_lqo.gramians._band import BandExcitation
from pymor_lqo.gramians._dense import DenseGramians, KernelGramians
from pymor_lqo.gramians._interface import padded
from pymor_lqo.linalg.full._basis import truncated
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.systems._outputs import Outputs
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

_GOAL = 1e-8  # for the relative error of a Gramian
_NEGLIGIBLE = 1e-11  # a part of the right side of Q, against the largest


class _States(BandExcitation):
    """The question of a Gramian. The vectors of the coarse projection are the leading ones of the fine one."""

    def difference(self, answer: DenseGramians, coarse: SmallSystem, goal: float) -> float:
        if not isinstance(answer, KernelGramians) or not np.isfinite(super().difference(answer, coarse, goal)):
            return np.inf
        response, X = answer.expansion(coarse)
        P, X = response.L @ response.L.T, padded(X, len(response.L))
        return float(np.linalg.norm(P - X @ X.T) / np.linalg.norm(P))

    def is_rounding(self, answer: DenseGramians, error: float, stalled: bool) -> bool:
        return stalled and error <= 30 * _GOAL


def band_factor(system: System, excitation: BandExcitation, observability: bool) -> VectorArray:
    """Of P, or of Q."""
    L = _factor(system.geometry, system.B, _States(excitation.band, excitation.bandwidth))
    if not observability:
        return L
    sources = columns_of(system.C.H)
    for i in system.M:
        sources.append(system.apply_M(i, L))
    return _factor(system.geometry.H, truncated(sources, _NEGLIGIBLE), _States(excitation.band))


def _factor(geometry: Geometry, B: VectorArray, question: _States) -> VectorArray:
    if not len(B):
        return B
    compression = Compression(System(geometry, B, Outputs(ZeroOperator(NumpyVectorSpace(1), B.space), {})), question)
    stop, gramians = compression.refine(_GOAL), compression.answer
    if gramians is None or stop is Stop.TOO_SLOW:
        raise AccuracyError(f'The Gramian has no factor of low rank on {question}: {compression.size} vectors leave an '
                            f'error of {compression.accuracy:.1e}. {question.advice}.')
    U, values, _ = np.linalg.svd(gramians.L, full_matrices=False)
    return gramians.system.lift.states((U * values)[:, values > _GOAL * values[0]])
