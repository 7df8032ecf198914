"""What the `direct` strategy computes once for a model: its impulse response at a few times, and its norm."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._limits import FACTOR_ENTRIES
from pymor_lqo.core._runtime import logger
from pymor_lqo.gramians.direct._exponential import propagate
from pymor_lqo.gramians.direct._lyapunov import LyapunovFactor
from pymor_lqo.systems._system import System
from pymor_lqo.systems.outputs._output_projection import OutputProjection
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs

_FACTOR_ROUNDING = 1e-15  # Trade-off: the pieces of a Gramian factor leave out this share of its trace.


class Trajectory:
    """The impulse response x(t) at the times asked for, and ‖H‖² on the interval. `factor` may give P on [0, ∞)."""

    def __init__(self, system: System, interval: Interval, factor: Callable[[], LyapunovFactor] | None = None) -> None:
        self.system, self.interval, self._whole_factor = system, interval, factor
        self._states: dict[float, VectorArray] = {}
        self._square = _SquaredNorm(system)
        self._pieces = 0

    def at(self, t: float) -> VectorArray:
        """x(t). On the way from t₁ to t₂, the norm is integrated."""
        t1, t2 = self.interval
        if t == 0:
            return self.system.start
        if t not in self._states:
            since = t1 if t == t2 else max(known for known in (0.0, t1, t2, *self._states) if known < t)
            x, square = self.at(since), _SquaredNorm(self.system)
            logger.info(f'Krylov exponential from t = {since:g} to {t:g}')
            self._states[t] = propagate(self.system.geometry, x, t - since, sink=square.add if t == t2 else None)
            if t == t2:
                self._square = square
                square.release()
        return self._states[t]

    def source(self, t: float) -> VectorArray:
        """E x(t)."""
        return self.system.E.apply(self.at(t)) if t else self.system.B

    @cached_property
    def _factor(self) -> LyapunovFactor:
        if self._whole_factor and not self.interval.t1:
            return self._whole_factor()
        return LyapunovFactor(self.system.pencil, self.source(self.interval.t1), self.system.solvers.lyapunov)

    @property
    def shares(self) -> np.ndarray:
        """The share of each output in the latest squared norm."""
        return self._square.kernels.squared_norms()

    @property
    def rounding(self) -> float:
        """The relative error of the latest norm, if the Gramian is right to working precision but the outputs small."""
        system, square = self.system, self._square
        if not system.is_flat or not square.value:
            return 0.0
        probes = system.A.source.from_numpy(np.random.default_rng(0).standard_normal((system.order, 2)))
        linear = np.sum(system.outputs.on(probes).first_kernel_rows() ** 2) / (2 * system.order)
        quadratic = system.outputs.images(probes).norm().sum() / (2 * math.sqrt(system.order))
        return float(_FACTOR_ROUNDING * square.trace * (linear / square.value + quadratic / math.sqrt(square.value)))

    def squared_norm(self, enough: Callable[[float, float], bool]) -> tuple[float, float]:
        """‖H‖² and its uncertainty, improved until these are `enough`, or as far as possible."""
        if self.interval.finite:
            self.at(self.interval.t2)
            return self._square.value, 0.0
        while True:
            square = self._square.value
            uncertainty = max(self._square.tail, 10 * square * self._factor.residual(self._pieces))
            if square and enough(square, uncertainty):
                return square, uncertainty
            if (piece := self._factor.piece(self._pieces)) is None:
                return square, 10 * square * self._factor.residual(self._pieces)
            self._square.add(piece)
            self._pieces += 1


class _SquaredNorm:
    """‖C Z‖² + Σ ‖Zᵀ Mᵢ Z‖² for a factor Z that comes in pieces."""

    def __init__(self, system: System) -> None:
        self._projection, self._Z = OutputProjection(system.outputs), system.B.empty()
        self._kernels = system.outputs.direct
        self.trace = 0.0

    def add(self, piece: VectorArray) -> None:
        if (len(self._Z) + len(piece)) * piece.dim > FACTOR_ENTRIES:
            raise AccuracyError(f'The Gramian factor for the norm would pass the limit of {FACTOR_ENTRIES:,} entries. '
                                'Choose a shorter interval, or fewer inputs.')
        self._Z.append(piece)
        self.trace += piece.norm2().sum()

    def release(self) -> None:
        """Free the factor, when no more is to come."""
        self._kernels, self._Z = self.kernels, self._Z.empty()

    @property
    def kernels(self) -> SmallOutputs:
        if len(self._Z) > self._kernels.order:
            self._kernels = self._projection.on(self._Z)
        return self._kernels

    @property
    def value(self) -> float:
        value = float(self.kernels.squared_norms().sum())
        if not math.isfinite(value):
            raise OverflowError('The response overflows.')
        return value

    @property
    def tail(self) -> float:
        """The share of the last quarter of the columns, as an estimate of what further ones would add."""
        kernels = self.kernels
        return float(kernels.squared_norms().sum() - kernels.resized(3 * kernels.order // 4).squared_norms().sum())
