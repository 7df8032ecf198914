"""A parametric reduced model that is fitted to a growing set of samples."""

import math
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._operators import sparse_plus_low_rank, standardized
from pymor_lqo.gramians._dense_gramians import DenseGramians
from pymor_lqo.gramians._interface import INFINITE_DISTANCE, Distance
from pymor_lqo.linalg.full._lu import has_regular_mass
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.models._affine_projection import AffineModel
from pymor_lqo.models._algebraic_basis import AlgebraicBasis
from pymor_lqo.models._common_basis import CommonBasis
from pymor_lqo.models._reduction import Reduction
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs

# Trade-off: where only an order is given, the points are resolved for this error, which few orders beat.
WITHOUT_TARGET = 1e-6
# Trade-off: at a given order, a point below this multiple of the error of the samples would gain little as a sample.
_OUTLIER_RATIO = 1.25
# Trade-off: algebraic states below this share of the target would cost more in order than they gain.
_ALGEBRAIC_SHARE = 0.03
# Trade-off: after eight rounds that shift weight to the worst samples, the order seldom falls further.
_REWEIGHTINGS = 8


class _Choice(NamedTuple):
    score: tuple[float, float]  # It has the order that meets the target, and then the error.
    importance: np.ndarray
    vectors: int


@dataclass(eq=False)
class Point:
    """A parameter value, with a small model that has the kernels of the full one there."""

    mu: Mu
    level: float = math.inf  # The small model is accurate enough to measure this error.
    gramians: DenseGramians = field(init=False, repr=False)  # They belong to that model, once there is one.
    states: VectorArray | None = None
    following: VectorArray | None = None  # This part of the state follows the input at once.
    distance: Distance = INFINITE_DISTANCE

    @property
    def error(self) -> float:
        return self.distance.relative


class SampledModel:
    """The reduced model for the samples so far: of the given order, or of the lowest that meets the target on them."""

    def __init__(self, affine: AffineModel, reference: Reduction, centre: Mu, target: float | None, cap: int,
                 duration: float, has_direct_terms: bool) -> None:
        self._affine, self._reference, self._centre, self.target = affine, reference, centre, target
        self._basis, self._duration, self._has_direct_terms = CommonBasis(reference), duration, has_direct_terms
        A, E = (standardized(op.assemble(centre)) for op in (affine.fom.A, affine.fom.E))
        tolerance = _ALGEBRAIC_SHARE * (target or WITHOUT_TARGET)
        has_algebraic_states = not has_regular_mass(E) or bool(reference.system.following)  # A penalty gives some too.
        parts = sparse_plus_low_rank(A) if has_algebraic_states else None
        self._algebraic = None if parts is None else AlgebraicBasis(reference, parts, E, tolerance)
        self._most = cap // self._basis.states_per_vector
        if not self._most:
            raise ValueError('A structure needs an order of at least 2.')
        self.samples: list[Point] = []
        self.has_varying_algebraic_states = False
        self._importance, self._count = np.zeros(0), 1

    @property
    def order(self) -> int:
        return self._count * self._basis.states_per_vector

    def stands_out(self, point: Point) -> bool:
        """Whether its error is so large that it must become a sample."""
        if not self.samples:
            return True
        reached = max(sample.error for sample in self.samples)
        tolerated = self.target if self.target and reached <= self.target else _OUTLIER_RATIO * reached + LEFT_OVER
        return point not in self.samples and point.error > tolerated

    def bases(self) -> tuple[VectorArray, VectorArray]:
        chosen = self._basis.leading(self._count, self._available).tolist()
        return self._W[chosen].copy(), self._V[chosen].copy()

    def system_at(self, mu: Mu) -> SmallSystem:
        return self._reference.weighting.weighted(self.projected.at(mu))

    def _measure(self, point: Point, final: bool = False) -> float:
        try:
            rom = self.system_at(point.mu)
        except BREAKDOWNS:  # The projected E, or the algebraic block, is singular at this point.
            point.distance = INFINITE_DISTANCE
            return point.error
        distance = point.gramians.distance_or_inf(rom, final)
        if not self._has_direct_terms and (rom.outputs.inputs or point.gramians.system.outputs.inputs):
            least = self._direct_error(point.gramians.system.outputs, rom.outputs, distance.norm) * distance.norm
            distance = distance._replace(absolute=max(distance.absolute, least))
        point.distance = distance
        return point.error

    def _direct_error(self, full: SmallOutputs, reduced: SmallOutputs, norm: float) -> float:
        """Measure the error in D u and uᵀ R u, which a norm leaves out, for constant inputs of the norm 1."""
        weighting, m = self._reference.weighting, self._affine.fom.dim_input
        sizes = np.diag(weighting.inputs[:m] / weighting.direct / math.sqrt(self._duration))
        exact, found = (outputs.resized(0, m).substituted(sizes) for outputs in (full, reduced))
        missed, size = (math.sqrt(squares.sum()) for squares in (exact.squared_distances(found), exact.squared_norms()))
        return missed / max(norm + size, 1e-300)

    def worst(self, points: list[Point], final: bool = False) -> Point:
        return max(points, key=lambda point: self._measure(point, final))

    @property
    def lacks_states(self) -> bool:
        """Whether all states of the samples together miss the target, at an order that may still grow."""
        return self.target is not None and self._count == self._available < self._most and not self._meets(self.samples)

    def add(self, point: Point) -> None:
        """Make a point a sample, or take the better states of one that is."""
        if point not in self.samples:
            self.samples.append(point)
            self._importance = np.r_[self._importance, np.median(self._importance) if len(self._importance) else 1.0]
        self._basis.put(self.samples.index(point), point.states)
        if self._algebraic is not None:
            self._algebraic.add(point.states, point.following)
        self._project()
        self._choose_order(self.samples)

    def _project(self) -> None:
        most = self._most if self.target is None else min(2 * self._count + 20, self._most)
        self._W, self._V = self._basis.bases(self._importance, most)
        self._available = len(self._V) // self._basis.states_per_vector
        W, V = self._W.copy(), self._V.copy()
        if self._algebraic is not None:
            tests, states = self._algebraic.bases()
            self.has_varying_algebraic_states = bool(len(states))
            if self._affine.needs(states, W, V):
                W.append(tests)
                V.append(states)
        following = next(iter(self._reference.system.following), None)
        self._whole = self._affine.projected(W, V, len(V) - len(self._V), following, self._centre)
        self._is_whole = self._available < most or most == self._most
        self._use(min(self._count if self.target else most, self._available))

    def _use(self, count: int) -> None:
        self._count, self.projected = count, self._whole.on(self._basis.leading(count, self._available))

    def _meets(self, points: list[Point]) -> bool:
        """The worst points are tried first, to fail early."""
        return all(self._measure(point) <= (self.target or 0) for point in sorted(points, key=lambda p: -p.error))

    def _choose_order(self, points: list[Point]) -> None:
        while self.target is not None and not self._meets(points):
            if self._count == self._available:
                if self._is_whole:
                    break
                self._project()
            self._use(min(self._count + 1, self._available))
        if self.target is None:
            self.worst(points)

    def balance(self, points: list[Point]) -> None:
        """Shift weight to the worst samples, to lower the order or the error."""
        def present() -> _Choice:
            error = self.worst(self.samples).error
            order = 0.0
            if self.target:
                order = self._count if error <= self.target else math.inf
            return _Choice((order, error), self._importance, self._count)

        best = present()
        for _ in range(_REWEIGHTINGS):
            errors = np.clip([point.error for point in self.samples], LEFT_OVER, 1)
            self._importance = self._importance * np.clip(errors / errors.max(), 0.03, 1) ** 0.3
            self._project()
            while self.target and self._count > 1 and self._meets(points):
                best = min(best, present(), key=attrgetter('score'))
                self._use(self._count - 1)
            if not self.target:
                best = min(best, present(), key=attrgetter('score'))
        self._importance, self._count = best.importance, best.vectors
        self._project()
