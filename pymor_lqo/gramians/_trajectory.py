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
from pymor_lqo.linalg.full._lyapunov import LyapunovFactor
from pymor_lqo.systems._system import System

_FACTOR_ROUNDING = 1e-15  # what the pieces of a Gramian factor leave out, against its trace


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
        """Each output's share in the latest squared norm."""
        return self._square.shares

    @property
    def rounding(self) -> float:
        """The relative error of the latest norm, if the Gramian is right to working precision but the outputs small."""
        system, square = self.system, self._square
        if not system.is_flat or not square.value:
            return 0.0
        probes = system.A.source.from_numpy(np.random.default_rng(0).standard_normal((system.order, 2)))
        linear = np.sum(values_of(system.C, probes) ** 2) / (2 * system.order)
        quadratic = sum(system.apply_M(i, probes).norm().max() for i in system.M) / math.sqrt(system.order)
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
    """‖C Z‖² + Σ ‖Zᵀ Mᵢ Z‖² for a factor Z that comes in pieces. `increments` has each column's share."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._pieces: list[VectorArray] = []
        self.increments, self.shares, self.trace = np.zeros(0), np.zeros(system.C.range.dim), 0.0

    def add(self, piece: VectorArray) -> None:
        if self._system.M and (len(self.increments) + len(piece)) * piece.dim > FACTOR_ENTRIES:
            raise AccuracyError(f'The Gramian factor for the norm would pass the limit of {FACTOR_ENTRIES:,} entries. '
                                'Choose a shorter interval, or fewer inputs.')
        for Z in blocks_of(piece, 128):
            shares = values_of(self._system.C, Z) ** 2
            for i in self._system.M:
                MZ = self._system.apply_M(i, Z)
                own = Z.inner(MZ) ** 2
                shares[i] += own.diagonal() + 2 * np.triu(own, 1).sum(axis=0)
                for earlier in self._pieces:
                    shares[i] += 2 * (earlier.inner(MZ) ** 2).sum(axis=0)
            if self._system.M:
                self._pieces.append(Z)
            self.increments = np.concatenate([self.increments, shares.sum(axis=0)])
            self.shares, self.trace = self.shares + shares.sum(axis=1), self.trace + Z.norm2().sum()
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
