"""What the `direct` strategy computes once for a model: its impulse response at a few times, and its norm."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._limits import FACTOR_ENTRIES
from pymor_lqo.core._operators import values_of
from pymor_lqo.core._runtime import logger
from pymor_lqo.linalg.full._basis import blocks_of
from pymor_lqo.linalg.full._exponential import propagate
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._lyapunov import LyapunovFactor
from pymor_lqo.systems._system import System


class Trajectory:
    """The impulse response x(t) at the times asked for, and ‖H‖² on the interval. `factor` gives P on [0, ∞)."""

    def __init__(self, system: System, interval: Interval, factor: Callable[[], LyapunovFactor]) -> None:
        self.system, self.interval, self._whole_factor = system, interval, factor
        self._states: dict[float, VectorArray] = {}
        self._square = _SquaredNorm(system)
        self._pieces = 0

    @cached_property
    def _geometry(self) -> Geometry:
        return self.system.geometry(self.interval.t2)

    def at(self, t: float) -> VectorArray:
        """x(t). On the way from t₁ to t₂, the norm is integrated."""
        t1, t2 = self.interval
        if t == 0:
            return self.system.start
        if t not in self._states:
            since = t1 if t == t2 else max(known for known in (0.0, t1, t2, *self._states) if known < t)
            x, square = self.at(since), _SquaredNorm(self.system)
            logger.info(f'Krylov exponential from t = {since:g} to {t:g}')
            self._states[t] = propagate(self._geometry, x, t - since, sink=square.add if t == t2 else None)
            if t == t2:
                self._square = square
                square.release()
        return self._states[t]

    def source(self, t: float) -> VectorArray:
        """E x(t)."""
        return self.system.E.apply(self.at(t)) if t else self.system.B

    @cached_property
    def _factor(self) -> LyapunovFactor:
        if not self.interval.t1:
            return self._whole_factor()
        return LyapunovFactor(self.system.pencil, self.source(self.interval.t1), self.system.solvers.lyapunov)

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
    """‖C Z‖² + Σ ‖Zᵀ Mᵢ Z‖² for a factor Z that comes in pieces. `increments` has each column's share."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._pieces: list[VectorArray] = []
        self.increments = np.zeros(0)

    def add(self, piece: VectorArray) -> None:
        if self._system.M and (len(self.increments) + len(piece)) * piece.dim > FACTOR_ENTRIES:
            raise AccuracyError(f'The Gramian factor for the norm would pass the limit of {FACTOR_ENTRIES:,} entries. '
                                'Choose a shorter interval, or fewer inputs.')
        for Z in blocks_of(piece, 128):
            shares = (values_of(self._system.C, Z) ** 2).sum(axis=0)
            for i in self._system.M:
                MZ = self._system.apply_M(i, Z)
                own = Z.inner(MZ) ** 2
                shares += own.diagonal() + 2 * np.triu(own, 1).sum(axis=0)
                for earlier in self._pieces:
                    shares += 2 * (earlier.inner(MZ) ** 2).sum(axis=0)
            if self._system.M:
                self._pieces.append(Z)
            self.increments = np.concatenate([self.increments, shares])
        if not math.isfinite(self.value):
            raise OverflowError('The response overflows.')

    def release(self) -> None:
        """Free the factor, when no more is to come."""
        self._pieces.clear()

    @property
    def value(self) -> float:
        return float(self.increments.sum())

    @property
    def tail(self) -> float:
        """The share of the last quarter of the columns, as an estimate of what further ones would add."""
        return float(self.increments[3 * len(self.increments) // 4:].sum())
