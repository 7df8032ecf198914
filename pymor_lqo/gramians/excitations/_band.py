"""A band of frequencies as the excitation: the responses (iw − A)⁻¹ B, integrated by a Gauss rule.

The rule is refined near the poles. Its samples give a factor of P directly, with no matrix logarithm.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import scipy.linalg as spla

from pymor_lqo.compression._question import SpectralContent
from pymor_lqo.core._arithmetic import HALF_DIGITS
from pymor_lqo.core._checks import symmetric_part
from pymor_lqo.core._intervals import ALL_TIME, Band
from pymor_lqo.core._threads import threads_for
from pymor_lqo.gramians._dense_gramians import DenseGramians, Expansion, KernelGramians
from pymor_lqo.gramians._kernels import Kernels
from pymor_lqo.gramians._uncertainty import SURPRISING_RATIO
from pymor_lqo.gramians.excitations._excitation import Excitation
from pymor_lqo.linalg.small._integrals import square_factor
from pymor_lqo.linalg.small._resolvent import GaussRule, Resolvent, UndampedError
from pymor_lqo.systems._rounding_errors import check_undamped, frequency_rule
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

# Arithmetic: with this clearance from a reduced pole, the rule of the system has 7 digits for it too.
_REDUCED_POLE_CLEARANCE = 1.25


@dataclass(eq=False)
class BandExcitation(Excitation):
    advice = 'Choose a narrower band, or one with fewer modes in it'

    domain: Band
    bandwidth: np.ndarray | None = None

    @property
    def spectral_content(self) -> SpectralContent:
        return replace(SpectralContent.of_band(*self.domain), lacks_direct_term=not self.has_direct_terms)

    def on(self, system: System) -> 'BandExcitation':
        return replace(self, bandwidth=system.bandwidth)

    def answer(self, system: SmallSystem) -> 'BandGramians':
        return BandGramians(system, self.domain, self.bandwidth)

    def difference(self, answer: DenseGramians, coarse: SmallSystem, goal: float) -> float:
        try:
            return answer.sampled.distance(coarse.with_outputs(coarse.outputs.sample())).relative
        except UndampedError:
            check_undamped(answer.system, coarse, *self.domain)
            return math.inf


class BandResponse(Kernels):
    """The samples at the nodes of a rule are L Θᵀ, with orthonormal Θ.

    They are those of the responses to the columns of B · `amplitudes`, times their `gains` at each frequency.
    """

    def __init__(self, system: SmallSystem, rule: GaussRule, amplitudes: np.ndarray,
                 gains: Callable[[np.ndarray], np.ndarray]) -> None:
        self.rule, self._system, self._amplitudes = rule, system, amplitudes
        self.nodes, weights = rule.nodes_and_weights()
        self.weights = weights / math.pi
        self._scales = np.sqrt(self.weights)[:, None] * gains(self.nodes)
        self.resolvent = self.resolvent_of(system)
        with threads_for(system.order**2 * len(self.nodes) * system.B.shape[1]):
            self._theta, R = spla.qr(self._samples(self.resolvent, system.B).T, mode='economic', check_finite=False)
        super().__init__(system, R.T)

    def resolvent_of(self, system: SmallSystem) -> Resolvent:
        return Resolvent(system.A, system.eigenbasis, 1j * self.nodes)

    def _samples(self, resolvent: Resolvent, B: np.ndarray) -> np.ndarray:
        X = np.ascontiguousarray(resolvent.apply(B @ self._amplitudes) * self._scales)
        return X.view(float).reshape(len(X), -1)

    def expand(self, rom: SmallSystem) -> np.ndarray:
        samples = self._samples(self.resolvent_of(rom), rom.B)
        inside = samples @ self._theta
        return np.hstack([inside, square_factor(samples - inside @ self._theta.T)])

    def norm_with_direct_term(self) -> float:
        outputs, B = self._system.outputs, self._system.B
        if not (is_direct := outputs.D.any(axis=1)).any():
            return self.norm
        lagging = np.tensordot(outputs.C[is_direct], self.resolvent.apply(B), 1)
        whole = lagging + np.pad(outputs.D[is_direct], ((0, 0), (0, B.shape[1] - outputs.inputs)))[:, None]
        without, total = (np.sum(np.abs(Y * self._scales) ** 2) for Y in (lagging, whole))
        return math.sqrt(max(self.norm**2 - without, 0) + total)

    def persistence(self) -> np.ndarray:
        """Estimate it by the largest response to a force on each state, at the nodes nearest to the poles."""
        poles = self._system.eigenbasis.poles
        nearest = np.unique(np.abs(self.nodes - np.abs(poles.imag)[:, None]).argmin(axis=1))
        signs = np.random.default_rng(0).standard_normal((len(poles), 2))
        resolvent = Resolvent(self._system.A, self._system.eigenbasis, 1j * self.nodes[nearest])
        return np.linalg.norm(resolvent.apply(signs, transpose=True), axis=2).max(axis=1)


class BandGramians(KernelGramians):
    """A reduced system may have unstable poles, but none on the axis within the band."""

    interval = ALL_TIME

    def __init__(self, system: SmallSystem, band: Band, bandwidth: np.ndarray | None = None) -> None:
        super().__init__(system)
        self._band, self._bandwidth = band, bandwidth

    def of(self, system: SmallSystem) -> 'BandGramians':
        return BandGramians(system, self._band, self._bandwidth)

    def of_last_input(self) -> DenseGramians:
        return self._view('last', lambda: BandGramians(self.system.of_last_input(), self._band))

    @cached_property
    def response(self) -> BandResponse:
        return self._response_on(self._rule)

    @cached_property
    def _rule(self) -> GaussRule:
        return frequency_rule(self.system, GaussRule(np.array(self._band)))

    def _response_on(self, rule: GaussRule) -> BandResponse:
        # The phase of a filter drops out, since each input has samples of its own.
        bandwidth = np.inf if self._bandwidth is None else self._bandwidth
        return BandResponse(self.system, rule, np.eye(self.system.B.shape[1]),
                            lambda w: 1 / np.hypot(1, w[:, None] / bandwidth))

    @property
    def adjoint(self) -> 'BandGramians':
        return self

    def _expand(self, rom: SmallSystem) -> Expansion:
        response = self.response
        try:
            rule = frequency_rule(rom, response.rule, _REDUCED_POLE_CLEARANCE)
        except UndampedError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        if rule is not response.rule:
            response = self._response_on(rule)
        return Expansion(response, response.expand(rom))

    def caveat(self, rom: SmallSystem, error: float) -> str | None:
        uncancelled = error * self.response.norm / self.response.norm_with_direct_term()
        if uncancelled <= max(SURPRISING_RATIO * error, HALF_DIGITS):
            return None
        return (f'The reported error {error:.1e} is relative to a norm without the term D u. On this band, that term '
                'cancels most of the response, as in an acceleration under a force, and the error is '
                f'{uncancelled:.1e} of what is left. To reduce for the true curve, give amplitudes with inputs=.')

    def factor(self, sources: np.ndarray) -> np.ndarray:
        resolvent = self.response.resolvent
        Q = symmetric_part(resolvent.adjoint_sum(self.response.weights, sources @ sources.T, resolvent))
        scales = np.sqrt(np.abs(Q.diagonal())) + 1e-150
        values, vectors = np.linalg.eigh(Q / scales / scales[:, None])
        return scales[:, None] * vectors * np.sqrt(np.abs(values))

    def integral(self, F: np.ndarray, rom: SmallSystem) -> np.ndarray:
        response = cast(BandResponse, self.expansion(rom).response)
        return response.resolvent.adjoint_sum(response.weights, F, response.resolvent_of(rom))

    def admits(self, A: np.ndarray) -> bool:
        return True

    def highest_pole(self, reach: float) -> float:
        return math.inf

    def growth(self) -> float:
        return 0.0
