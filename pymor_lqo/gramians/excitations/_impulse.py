"""The excitation of the paper: an impulse, on a time interval, and perhaps behind a low-pass filter."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as spla

from pymor_lqo.compression._question import SpectralContent
from pymor_lqo.core._intervals import Interval
from pymor_lqo.gramians._dense_gramians import DenseGramians, Expansion, KernelGramians
from pymor_lqo.gramians._interface import log_growth, padded
from pymor_lqo.gramians._kernels import Response
from pymor_lqo.gramians.excitations._excitation import Excitation
from pymor_lqo.linalg.small._flow import expm
from pymor_lqo.linalg.small._integrals import Doubling, GramianFactor, adjoint_integral, gramian_factor
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System


@dataclass(eq=False)
class Impulse(Excitation):
    """The responses x(t) = e^{At} B. The reductors depend on them up to 2 t₂, so a compression must hold that long."""

    dense_order, iteration_gain = 400, 30.0

    domain: Interval
    steady_inputs: int = 0
    bandwidth: np.ndarray | None = None

    @property
    def advice(self) -> str:
        if not self.domain.finite:
            return ('The model may be undamped or unstable. Give a finite interval, with your loads as inputs=, or a '
                    'band')
        return ('An impulse excites every mode, and your loads may not: give them with inputs=, or give a band to '
                'FLBTReductor or FLHNOIAReductor. Else choose a shorter interval or a lower order')

    @property
    def spectral_content(self) -> SpectralContent:
        return SpectralContent(self.domain, steady_inputs=self.steady_inputs)

    def on(self, system: System) -> 'Impulse':
        return replace(self, bandwidth=system.bandwidth)

    @property
    def direct_interval(self) -> Interval | None:
        return None if self.steady_inputs else self.domain

    @property
    def delay(self) -> float:
        # Behind a filter, the response at t₁ is no initial state, since the filter goes on driving it.
        return self.domain.t1 if self.bandwidth is None and not self.steady_inputs else 0.0

    def answer(self, system: SmallSystem) -> 'ImpulseGramians':
        return ImpulseGramians(system, self.domain, self.bandwidth)

    def difference(self, answer: DenseGramians, coarse: SmallSystem, goal: float) -> float:
        answer, coarse = answer.sampled, coarse.with_outputs(coarse.outputs.sample())
        error = answer.distance(coarse).relative
        if error > goal or not self.domain.finite:
            return error
        twice = ImpulseGramians(answer.system, Interval(self.domain.t1, 2 * self.domain.t2), self.bandwidth)
        with np.errstate(all='ignore'):
            return max(error, twice.distance(coarse).relative)


class TimeAdjoint:
    """Integrals from t₁ on, by doubling. The matrix of `doubling` may have filter states after those of A."""

    def __init__(self, A: np.ndarray, doubling: Doubling, t1: float) -> None:
        self.doubling, self._t1 = doubling, t1
        self._delay = expm(A, t1) if t1 else None

    def factor(self, sources: np.ndarray) -> np.ndarray:
        (n, count), B = sources.shape, padded(sources, len(self.doubling.A))
        if 2 * count > n:  # So many sources, as an energy has, leave too little rank to be worth pivoting for.
            R = gramian_factor(self.doubling, B, transpose=True)[:n]
        else:
            R = GramianFactor(self.doubling, B, transpose=True).L[:n]
        return R if self._delay is None else self._delay.T @ R

    def integral(self, F: np.ndarray, rom: SmallSystem) -> np.ndarray:
        G = adjoint_integral(self.doubling, padded(F, len(self.doubling.A)), rom.A)[:len(F)]
        return G if self._delay is None else self._delay.T @ G @ expm(rom.A, self._t1)


class ImpulseGramians(KernelGramians):
    """The Gramians of the impulse response. With filters, P and P̃ belong to the states behind them.

    Q and Ỹ + 2Z̃ have these in their right sides, but are those of the system without the filters. On an
    infinite interval, the system must be stable.
    """

    def __init__(self, system: SmallSystem, interval: Interval, bandwidth: np.ndarray | None = None,
                 response: Response | None = None) -> None:
        super().__init__(system)
        self.interval, self.bandwidth, self._response = interval, bandwidth, response

    @cached_property
    def response(self) -> Response:
        return self._response or Response(self.system, self.interval, self.bandwidth)

    @cached_property
    def adjoint(self) -> TimeAdjoint:
        return TimeAdjoint(self.system.A, self.response.doubling, self.interval.t1)

    def _expand(self, rom: SmallSystem) -> Expansion:
        return Expansion(self.response, self.response.expand(rom.A, rom.B))

    def of(self, system: SmallSystem) -> 'ImpulseGramians':
        is_same = all(getattr(system, name) is getattr(self.system, name) for name in ('A', 'B', 'outputs'))
        return ImpulseGramians(system, self.interval, self.bandwidth, self.response if is_same else None)

    def shifted(self) -> 'ImpulseGramians':
        t1, length = self.interval.t1, self.interval.length
        return self._view('shifted', lambda: ImpulseGramians(self.system.advanced(t1), Interval(0, length)))

    def from_zero(self) -> 'ImpulseGramians':
        return self._view('zero', lambda: ImpulseGramians(self.system, Interval(0, self.interval.t2), self.bandwidth))

    def of_last_input(self) -> DenseGramians:
        return self._view('last', lambda: ImpulseGramians(self.system.of_last_input(), self.interval))

    def growth(self) -> float:
        if not self.interval.finite:
            return 0.0
        half, n = self.response.doubling.half_way(), self.system.order
        x = half @ self.response.start
        return log_growth(spla.norm(x[:n]), spla.norm(half[:n] @ x)) * 2 * self.interval.t2 / self.interval.length
