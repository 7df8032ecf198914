"""The excitation of the paper: an impulse, on a time interval, and perhaps behind a low-pass filter."""

from functools import cached_property

import numpy as np
import scipy.linalg as spla

from pymor_lqo.compression._content import Content
from pymor_lqo.core._intervals import Interval
from pymor_lqo.gramians._dense import DenseGramians, Expansion, KernelGramians
from pymor_lqo.gramians._excitation import Excitation
from pymor_lqo.gramians._interface import log_growth, padded
from pymor_lqo.gramians._response import Response
from pymor_lqo.linalg.small._flow import expm
from pymor_lqo.linalg.small._integrals import Doubling, GramianFactor, adjoint_integral
from pymor_lqo.systems._small_system import SmallSystem

_NEARLY_THERE = 10.0  # within this factor of the goal, a compression is also checked past the end of the interval


class Impulse(Excitation):
    """The responses x(t) = e^{At} B. The reductors depend on them up to 2 t₂, so a compression must hold that long."""

    def __init__(self, interval: Interval, bandwidth: np.ndarray | None = None, steady_inputs: int = 0) -> None:
        self.content, self.span, self.bandwidth = Content(interval, steady_inputs=steady_inputs), interval, bandwidth
        self.advice = (
            'An impulse excites every mode, and your loads may not: give them with inputs=, or give a band to '
            'FLBTReductor or FLHNOIAReductor. Else choose a shorter interval or a lower order' if interval.finite else
            'The model may be undamped or unstable. Give a finite interval, with your loads as inputs=, or a band')

    def __str__(self) -> str:
        return str(self.span)

    def answer(self, system: SmallSystem) -> 'ImpulseGramians':
        return ImpulseGramians(system, self.span, self.bandwidth)

    def difference(self, answer: DenseGramians, coarse: SmallSystem, goal: float) -> float:
        error = answer.distance(coarse).relative
        if error > _NEARLY_THERE * goal or not self.span.finite:
            return error
        twice = ImpulseGramians(answer.system, Interval(self.span.t1, 2 * self.span.t2), self.bandwidth)
        with np.errstate(all='ignore'):
            return max(error, twice.distance(coarse).relative)


class TimeAdjoint:
    """Integrals from t₁ on, by doubling. The matrix of `doubling` may have filter states after those of A."""

    def __init__(self, A: np.ndarray, doubling: Doubling, t1: float) -> None:
        self.doubling, self._t1 = doubling, t1
        self._delay = expm(A, t1) if t1 else None

    def factor(self, sources: np.ndarray) -> np.ndarray:
        R = GramianFactor(self.doubling, padded(sources, len(self.doubling.A)), transpose=True).L[:len(sources)]
        return R if self._delay is None else self._delay.T @ R

    def integral(self, F: np.ndarray, rom: SmallSystem) -> np.ndarray:
        G = adjoint_integral(self.doubling, padded(F, len(self.doubling.A)), rom.A)[:len(F)]
        return G if self._delay is None else self._delay.T @ G @ expm(rom.A, self._t1)


class ImpulseGramians(KernelGramians):
    """With filters, P and P̃ are those of the states behind them.

    Q and Ỹ + 2Z̃ have these in their right sides, but are those of the system without the filters. On an
    infinite interval, the system must be stable.
    """

    def __init__(self, system: SmallSystem, interval: Interval, bandwidth: np.ndarray | None = None) -> None:
        super().__init__(system)
        self.interval, self.bandwidth = interval, bandwidth

    @cached_property
    def response(self) -> Response:
        return Response(self.system, self.interval, self.bandwidth)

    @cached_property
    def adjoint(self) -> TimeAdjoint:
        return TimeAdjoint(self.system.A, self.response.doubling, self.interval.t1)

    def _expand(self, rom: SmallSystem) -> Expansion:
        return Expansion(self.response, self.response.expand(rom.A, rom.B))

    def of(self, system: SmallSystem) -> 'ImpulseGramians':
        other = ImpulseGramians(system, self.interval, self.bandwidth)
        is_same = all(getattr(system, name) is getattr(self.system, name) for name in 'ABCM')
        if is_same and 'response' in vars(self):
            other.response = self.response
        return other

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
