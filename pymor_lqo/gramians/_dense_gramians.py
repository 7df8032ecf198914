"""The Gramians of a small system, which is the model itself or a compression of it, for any excitation."""

import math
from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar, cast

import numpy as np
import scipy.linalg as spla

from pymor_lqo.compression._question import Accuracy
from pymor_lqo.core._latest import Latest
from pymor_lqo.core._limits import DENSE_FALLBACK
from pymor_lqo.core._threads import threads_for
from pymor_lqo.gramians._basis_coordinates import BasisCoordinates
from pymor_lqo.gramians._interface import Coordinates, Distance, Gramians, Projection
from pymor_lqo.gramians._kernels import Kernels
from pymor_lqo.gramians._uncertainty import rounding_bound
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.linalg.small._integrals import square_factor
from pymor_lqo.systems._rounding_errors import perturbed
from pymor_lqo.systems._small_system import NO_LIFT, SmallSystem

_REPETITIONS = 3  # Trade-off: each repetition with other rounding errors costs as much as the result itself.
_SAFETY_FACTOR = 3.0  # Trade-off: three repetitions may miss the largest change by this factor.


View = TypeVar('View', bound='DenseGramians')


class Cross(NamedTuple):
    """A cross Gramian, and a basis of its range that may be more accurate than its columns."""

    matrix: np.ndarray
    span: np.ndarray


class Hankel(NamedTuple):
    """Rᵀ L = U diag(values) Zᵀ."""

    U: np.ndarray
    values: np.ndarray
    Zt: np.ndarray


class Regression(NamedTuple):
    """The reduced response is Rᵀ φ with orthonormal functions φ, and the full one has these `coefficients` on them."""

    coefficients: np.ndarray
    R: np.ndarray


class Adjoint(Protocol):
    """The integrals of the system with Aᵀ."""

    def factor(self, sources: np.ndarray) -> np.ndarray:
        """A factor of its Gramian, with these as its B."""

    def integral(self, F: np.ndarray, rom: SmallSystem) -> np.ndarray:
        """Return the cross Gramian of the adjoint system with Âᵀ, for the right side F."""


class DenseGramians(Gramians):
    """Gramian factors and cross Gramians. A subclass gives the responses, and the integrals of the adjoint system."""

    def __init__(self, system: SmallSystem) -> None:
        self.system, self.rounds_in_data = system, system.is_modal
        self._views: dict[str, DenseGramians] = {}

    @property
    @abstractmethod
    def L(self) -> np.ndarray:
        """A factor of P."""

    @property
    @abstractmethod
    def adjoint(self) -> Adjoint: ...

    @property
    @abstractmethod
    def rounding_bound(self) -> float:
        """A cheap, generous estimate of the relative error from rounding."""

    @abstractmethod
    def of(self, system: SmallSystem) -> 'DenseGramians':
        """The Gramians of another system under the same excitation."""

    @abstractmethod
    def regression(self, rom: SmallSystem) -> Regression: ...

    def rated(self: View, accuracy: Accuracy) -> View:
        """A copy that knows the accuracy of the compression that it belongs to. It shares the work done so far."""
        rated = copy(self)
        rated.accuracy, rated._views = accuracy, {key: view.rated(accuracy) for key, view in self._views.items()}
        return rated

    def _view(self, name: str, make: Callable[[], View]) -> View:
        if name not in self._views:
            self._views[name] = make().rated(self.accuracy)
        return cast(View, self._views[name])

    @property
    def sampled(self) -> 'DenseGramians':
        """The Gramians with the outputs that stand for all in a test of convergence or of rounding."""
        return self

    def detached(self) -> 'DenseGramians':
        """The same Gramians without the way back to the model, so that its basis and factorizations are freed."""
        return self.of(replace(self.system, lift=NO_LIFT)).rated(self.accuracy)

    def without_data_noise(self) -> 'DenseGramians':
        """The same Gramians without the rounding errors that the model's own matrices cause in any method."""
        noise = None if self.rounds_in_data else self.system.noise
        system = replace(self.system, noise=noise and noise._replace(cancellation=0.0))
        return self._view('without data noise', lambda: self.of(system))

    def is_limited_by_data(self, negligible: float) -> bool:
        noise = self.system.noise
        if noise is None or not np.any(noise.cancellation) or self.rounding_bound <= negligible:
            return self.rounds_in_data
        return self.without_data_noise().own_uncertainty(negligible) <= negligible

    def perturbed(self, seed: int) -> 'DenseGramians':
        return self._view(f'seed {seed}', lambda: self.of(perturbed(self.system, seed)))

    def _sources(self) -> np.ndarray:
        """A factor of the right side of Q, which is Cᵀ C + Σ Mᵢ P Mᵢ."""
        return self.system.outputs.sources(self.L)

    def _output_weight(self, rom: SmallSystem, P: Cross) -> np.ndarray:
        """The right side of Ỹ + 2Z̃."""
        return self.system.outputs.cross_sources(P.matrix, rom.outputs)

    @cached_property
    def R(self) -> np.ndarray:
        """A factor of Q = Y + Z."""
        with threads_for(self.system.order**3):
            sources = self._sources()
            if sources.shape[1] > len(sources):
                sources = square_factor(sources)
            return self.adjoint.factor(sources)

    @cached_property
    def hankel(self) -> Hankel:
        return Hankel(*np.linalg.svd(self.R.T @ self.L, full_matrices=False))

    def controllability(self, rom: SmallSystem) -> Cross:
        coefficients, R = self.regression(rom)
        return Cross(coefficients @ R, coefficients)

    def observability(self, rom: SmallSystem, P: Cross) -> Cross:
        G = self.adjoint.integral(self._output_weight(rom, P), rom)
        return Cross(G, G)

    def project(self, W: Cross, V: Cross) -> Projection:
        # Pivoted QR and LU factorizations order the new states by weight and share the conditioning between the bases.
        # The columns of the next cross Gramians then fall in size instead of depending on each other.
        left, _, _ = spla.qr(W.span, mode='economic', pivoting=True, check_finite=False)
        right, _, _ = spla.qr(V.span, mode='economic', pivoting=True, check_finite=False)
        lower, upper = spla.lu(left.T @ right, permute_l=True)
        d = np.sqrt(np.abs(upper.diagonal()))
        if not d.all():
            raise np.linalg.LinAlgError('Wᵀ V is singular.')
        return self.projection(left @ np.linalg.inv(lower * d).T, right @ np.linalg.inv(upper / d[:, None]))

    def projection(self, W: np.ndarray, V: np.ndarray, rom: SmallSystem | None = None) -> Projection:
        """Bases with Wᵀ V = I, and the system projected on them unless `rom` is given."""
        lift = self.system.lift
        return Projection(rom or self.system.projected(W, V), lambda: lift.states(V), lambda: lift.tests(W), (V, W))

    def coordinates(self, projection: Projection) -> Coordinates:
        return BasisCoordinates(projection, lambda W, V: self.project(Cross(W, W), Cross(V, V)))

    def uncertainty(self, measure: Callable[[Gramians], float], negligible: float) -> float:
        left = self.accuracy.error if self.accuracy.is_rounding else 0.0
        if self.rounding_bound <= negligible or self.system.order > DENSE_FALLBACK:  # Repetitions would take too long.
            return max(self.rounding_bound, left)
        try:
            value = measure(self)
            change = np.max([abs(measure(self.perturbed(seed)) - value) for seed in range(_REPETITIONS)])
        except BREAKDOWNS:
            return math.inf
        return max(_SAFETY_FACTOR * float(change), left) if math.isfinite(change) else math.inf

    def own_uncertainty(self, negligible: float) -> float:
        """How far rounding may move the responses themselves, relatively."""
        sampled = self.sampled
        return sampled.uncertainty(lambda other: other.distance(sampled.system).relative, negligible)


class Expansion(NamedTuple):
    """X = [X₁, X₂] such that [[L, 0], [X₁, X₂]] is a factor of the joint Gramian of `response` and a reduced system."""

    response: Kernels
    X: np.ndarray


class KernelGramians(DenseGramians):
    """Gramians for the H2 norm on an interval or a band, where the distance is that between the kernels."""

    def __init__(self, system: SmallSystem) -> None:
        super().__init__(system)
        self._latest: Latest[SmallSystem, Expansion] = Latest()

    @property
    @abstractmethod
    def response(self) -> Kernels: ...

    @abstractmethod
    def _expand(self, rom: SmallSystem) -> Expansion: ...

    def expansion(self, rom: SmallSystem) -> Expansion:
        return self._latest.get(rom, self._expand)

    @property
    def L(self) -> np.ndarray:
        return self.response.L

    def regression(self, rom: SmallSystem) -> Regression:
        response, X = self.expansion(rom)
        Q, R = np.linalg.qr(X.T)
        return Regression(response.L @ Q[:response.L.shape[1]], R)

    def norm(self) -> float:
        return self.response.norm

    def inner(self, rom: SmallSystem) -> float:
        response, X = self.expansion(rom)
        return response.inner(rom.outputs, X)

    def distance(self, rom: SmallSystem) -> Distance:
        response, X = self.expansion(rom)
        return response.distance(rom.outputs, X)

    @property
    def sampled(self) -> DenseGramians:
        if len(chosen := self.system.outputs.sample()) == len(self.system.outputs):
            return self
        return self._view('sampled', lambda: self.of(self.system.with_outputs(chosen)))

    @cached_property
    def rounding_bound(self) -> float:
        return rounding_bound(self.system, self.response) if self.sampled is self else self.sampled.rounding_bound
