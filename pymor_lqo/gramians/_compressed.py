"""The `compressed` strategy: a Galerkin projection that has the kernels of the model up to twice the end time.

The kernels are C x(t) and x(s)ᵀ M x(t), with x(t) = e^{E⁻¹At} E⁻¹B. The reductors depend on them for t ≤ 2 t₂ only, so
they can run on the projection, at a cost that does not depend on N.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from enum import Enum

import numpy as np

from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._limits import BASIS_VECTORS, FACTOR_ENTRIES
from pymor_lqo.core._runtime import logger, progress
from pymor_lqo.gramians._dense import DenseGramians
from pymor_lqo.gramians._interface import BREAKDOWNS
from pymor_lqo.gramians._stand_in import StandIn
from pymor_lqo.gramians._structural import StructuralSubspace
from pymor_lqo.gramians._subspaces import GalerkinSubspace, Subspace
from pymor_lqo.linalg.full._basis import IndefiniteProductError
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._krylov import RationalKrylov
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

ROUNDING = 1e-12  # no compression is asked to be more accurate
_FIRST_SIZE = 12
_GROWTH = (1.125, 1.5)  # the least and the most by which one round multiplies the size
_STALL = 0.5  # a round that leaves more than this share of the error may have run into rounding,
_NEAR_ROUNDING = 30.0  # and has, if the error is within this factor of what other rounding errors would change
_BELOW_DATA = 1e-4  # nor is there any use in an error this far below what the last digits of the data change
_NEARLY_THERE = 10.0  # within this factor of the goal, the estimate also looks past the end of the interval


class Stop(Enum):
    """Why a compression stopped growing."""

    ACCURATE = 'it has the accuracy that was asked for'
    INVARIANT = 'it holds the whole response'
    ROUNDING = 'only rounding errors are left'
    EXHAUSTED = 'its method has no more vectors'
    TOO_SLOW = 'it would need more vectors than it may have'


def krylov_subspace(system: System, horizon: float) -> Subspace:
    if system.structure is not None:
        return StructuralSubspace(system, system.structure, horizon)
    return GalerkinSubspace(system, RationalKrylov(system.geometry, system.start, horizon))


def euclidean(system: System) -> System:
    """For a system whose energy has turned out to be indefinite."""
    return replace(system, geometry=Geometry(system.pencil), structure=None)


class Compression:
    """A subspace that grows on demand. Its error is estimated by the distance to the projection on fewer vectors."""

    def __init__(self, system: System, interval: Interval, method: Callable[[System], Subspace] | None = None) -> None:
        self._system, self._interval = system, interval
        self._method = method or (lambda system: krylov_subspace(system, interval.t2))
        self._subspace: Subspace | None = None
        self._tamed_error = math.inf
        self._history: list[tuple[int, float]] = []
        self._end: Stop | None = None  # set once it cannot get any better
        self.gramians: DenseGramians | None = None  # `None` as long as the projection overflows

    @property
    def accuracy(self) -> float:
        return self._history[-1][1] if self._history else math.inf

    @property
    def size(self) -> int:
        return self._history[-1][0] if self._history else 0

    def refine(self, accuracy: float, patience: int = BASIS_VECTORS, limit: int = BASIS_VECTORS) -> Stop:
        """Grow towards `accuracy`. Past `patience` vectors, go on only if it is in sight within `limit` vectors."""
        accuracy, before = max(accuracy, ROUNDING), self.size
        limit = min(limit, BASIS_VECTORS, FACTOR_ENTRIES // self._system.order)
        with progress('Compression', 'vectors') as bar:
            while (stop := self._stop(accuracy, patience, limit)) is None:
                size = min(max(self._forecast(accuracy), _GROWTH[0] * self.size), _GROWTH[1] * self.size)
                try:
                    self._grow(min(max(int(size), _FIRST_SIZE), limit), accuracy)
                except IndefiniteProductError:
                    self._system, self._subspace, self._history = euclidean(self._system), None, []
                bar.update(self.size - bar.n)
        if self.size > before:
            logger.info(f'Compressed {self._system.order} states to {self.size}, estimated error {self.accuracy:.1e}')
        return stop

    def _stop(self, accuracy: float, patience: int, limit: int) -> Stop | None:
        if self._end is not None or self.accuracy <= accuracy:
            return self._end or Stop.ACCURATE
        out_of_sight = self.size >= patience and self._forecast(accuracy) > limit
        return Stop.TOO_SLOW if self.size >= limit or out_of_sight else None

    def _forecast(self, accuracy: float) -> float:
        """The size at which `accuracy` will be reached, if the error keeps falling at the latest rate."""
        if len(self._history) < 2:
            return math.inf
        (k0, error0), (k1, error1) = self._history[-2:]
        if not 0 < error1 < error0 < math.inf:
            return math.inf
        return k1 + 1 + (k1 - k0) * math.log(2 * error1 / accuracy) / math.log(error0 / error1)

    def _grow(self, size: int, accuracy: float) -> None:
        if self._subspace is None:
            self._subspace = self._method(self._system)
        subspace = self._subspace
        if not subspace.grow(max(size, len(subspace) + 1)) and not subspace.invariant:
            self._end = Stop.EXHAUSTED
            if self._history:
                return
        error, gramians = self._judged(subspace, accuracy)
        if subspace.invariant:
            self._end = Stop.INVARIANT
        elif gramians is not None and _is_rounding(gramians, error, stalled=error > _STALL * self.accuracy):
            self._end, gramians.at_rounding = Stop.ROUNDING, True
        if gramians is not None:
            gramians.accuracy, gramians.size = error, len(subspace)
        self._history.append((len(subspace), error))
        self.gramians = gramians

    def _judged(self, subspace: Subspace, accuracy: float) -> tuple[float, DenseGramians | None]:
        """The estimated error and the Gramians of the projection, with its spurious poles mirrored if that helps."""
        interval, (fine, fewer) = self._interval, subspace.project()
        coarse = fewer.system if fewer else None

        def compared(a: StandIn, b: SmallSystem | None) -> tuple[float, DenseGramians | None]:
            gramians = DenseGramians(a, interval, self._system.bandwidth)
            if subspace.invariant or b is None:
                return 0.0 if subspace.invariant else math.inf, gramians
            try:
                return self._estimate(gramians, b, accuracy), gramians
            except BREAKDOWNS:
                return math.inf, None

        growth = subspace.growth(fine, coarse or fine.system, interval)
        if growth is None:
            return compared(fine, coarse)
        plain = compared(fine, coarse) if interval.finite else (math.inf, None)
        if plain[0] <= accuracy:
            return plain
        growth.check()
        # The two get different mirror images, so that any weight on the spurious poles counts as error.
        error, gramians = compared(fine.with_system(growth.tamed(fine.system, depth=1)),
                                   coarse and growth.tamed(coarse, depth=2))
        # A pole that has only just appeared may be real, so one round is not enough to trust the mirrored model.
        error, self._tamed_error = math.inf if growth.is_open else max(error, self._tamed_error), error
        return plain if plain[0] < error else (error, gramians)

    def _estimate(self, fine: DenseGramians, coarse: SmallSystem, accuracy: float) -> float:
        error = fine.distance(coarse).relative
        if error <= _NEARLY_THERE * accuracy and self._interval.finite:
            twice = DenseGramians(fine.stand_in, Interval(self._interval.t1, 2 * self._interval.t2), fine.bandwidth)
            with np.errstate(all='ignore'):
                error = max(error, twice.distance(coarse).relative)
        return error


def _is_rounding(gramians: DenseGramians, error: float, stalled: bool) -> bool:
    """Whether more vectors would be of no use."""
    def is_within(factor: float, of: DenseGramians) -> bool:
        try:
            return (error <= factor * of.rounding_bound
                    and error <= factor * of.distance(of.perturbed(1).system).relative)
        except BREAKDOWNS:
            return False

    if not math.isfinite(error):
        return False
    if gramians.rounds_in_data:
        if is_within(_BELOW_DATA, gramians):
            return True
        gramians = DenseGramians(replace(gramians.stand_in, noise=None), gramians.interval, gramians.bandwidth)
    return stalled and (error <= 10 * ROUNDING or is_within(_NEAR_ROUNDING, gramians))
