"""What a reductor may ask of a full-order system on an interval."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._question import Accuracy
from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._intervals import Interval
from pymor_lqo.linalg.small._flow import BREAKDOWNS
from pymor_lqo.linalg.small._poles import is_stable
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems.outputs._small_outputs import SmallOutputs

AnyGramians = TypeVar('AnyGramians', bound='Gramians')
CrossGramian: TypeAlias = Any  # Each strategy has a form of its own, which a reductor only hands back to it.


@dataclass(frozen=True)
class Projection:
    """A reduced system and its bases, with Wᵀ E V = I. The bases are computed when they are called for."""

    rom: SmallSystem
    V: Callable[[], VectorArray]
    W: Callable[[], VectorArray]
    spans: tuple[np.ndarray | VectorArray, ...] = ()  # V, and W if that is formed, in the strategy's own coordinates.

    @property
    def is_blend(self) -> bool:
        """Whether it is a blend of projections that is none itself."""
        return not self.spans


class Coordinates(Protocol):
    """Coordinates for the projections near one, in which they can be blended. The `measured` ones are of size 1."""

    measured: slice

    def point(self, projection: Projection) -> np.ndarray: ...

    def iterate(self, point: np.ndarray, near: Projection) -> Projection: ...


class Distance(NamedTuple):
    """How far a reduced system is from the model: `absolute`, and against the `norm` of the model.

    Where the excitation tells them apart, it also has the relative errors of each output and of each of its cases.
    """

    absolute: float
    norm: float
    of_outputs: np.ndarray | None = None
    of_cases: np.ndarray | None = None

    @classmethod
    def of_squares(cls, distances: np.ndarray, norms: np.ndarray, outputs: SmallOutputs) -> 'Distance':
        """Make the distance from the share of each output in ‖H − Ĥ‖² and in ‖H‖²."""
        absolute = math.sqrt(distances.sum())
        with np.errstate(all='ignore'):
            of_outputs = np.sqrt(np.where(distances == 0, 0, distances / outputs.field_maxima(norms)))
        return cls(absolute if math.isfinite(absolute) else math.inf, math.sqrt(norms.sum()), of_outputs)

    @classmethod
    def of_largest(cls, differences: np.ndarray, errors: np.ndarray) -> 'Distance':
        """Make the distance from the largest absolute and relative differences, indexed by case and output."""
        absolute, relative = float(differences.max()), float(errors.max())
        if not math.isfinite(relative):
            return INFINITE_DISTANCE
        return cls(absolute, absolute / relative if relative else math.inf, errors.max(axis=0), errors.max(axis=1))

    @property
    def relative(self) -> float:
        if not self.norm:
            return np.inf if self.absolute else 0.0
        return self.absolute / self.norm


INFINITE_DISTANCE = Distance(np.inf, 1.0)  # A reduced system has it if it has no norm, or could not be made.


class Gramians(ABC):
    """The cross Gramians of a system with small systems."""

    interval: Interval
    accuracy = Accuracy()  # It is that of the compression that these Gramians belong to.
    rounds_in_data: bool = False  # If so, the uncertainty comes from the data, and not from the computation.
    rounding: float = 1e-10  # It generously bounds the relative rounding error of a projection.

    def admits(self, A: np.ndarray) -> bool:
        """Whether a small system with this A has a norm on the interval."""
        return self.interval.finite or is_stable(A)

    def highest_pole(self, reach: float) -> float:
        """The real part above which a reduced pole outgrows the model by more than e^reach, and so swamps it."""
        return (reach + 1.5 * self.growth()) / self.interval.t2

    def shifted(self: AnyGramians) -> AnyGramians:
        """Return the Gramians on [0, t₂ − t₁] with e^{At₁}B in place of B. This needs t₁ > 0, and no filters."""
        raise NotImplementedError

    def from_zero(self: AnyGramians) -> AnyGramians:
        """Return the Gramians on [0, t₂], where t₁ > 0."""
        raise NotImplementedError

    def of_last_input(self) -> 'Gramians':
        """The Gramians of the response to the last vector of B, which is the initial state."""
        raise NotImplementedError

    @abstractmethod
    def controllability(self, rom: SmallSystem) -> CrossGramian:
        """P̃ = ∫ e^{At} B B̂ᵀ e^{Âᵀt} dt."""

    @abstractmethod
    def observability(self, rom: SmallSystem, P: CrossGramian) -> CrossGramian:
        """Ỹ + 2Z̃ = ∫ e^{Aᵀt} (Cᵀ Ĉ + 2 Σ Mᵢ P̃ M̂ᵢ) e^{Ât} dt."""

    @abstractmethod
    def project(self, W: CrossGramian, V: CrossGramian) -> Projection:
        """The Petrov-Galerkin projection on the spans of two cross Gramians."""

    @abstractmethod
    def coordinates(self, projection: Projection) -> Coordinates:
        """Coordinates around a result of `project`."""

    @abstractmethod
    def norm(self) -> float:
        """‖H‖."""

    def inner(self, rom: SmallSystem) -> float:
        """⟨H, Ĥ⟩, where the distance comes from an inner product."""
        raise NotImplementedError

    @abstractmethod
    def distance(self, rom: SmallSystem) -> Distance:
        """‖H − Ĥ‖."""

    def final_distance(self, rom: SmallSystem, known: Distance) -> Distance:
        """Measure the distance for the report, with more care than the `known` one may have had."""
        return known

    def caveat(self, rom: SmallSystem, error: float) -> str | None:
        """Tell where the reduced system is far worse than its relative `error` shows, if it is."""
        return None

    def distance_or_inf(self, rom: SmallSystem, final: bool = False) -> Distance:
        """Return the distance, or infinity for a reduced system that has no norm or that overflows."""
        with suppress(*BREAKDOWNS):
            if self.admits(rom.A):
                distance = self.distance(rom)
                return self.final_distance(rom, distance) if final else distance
        return INFINITE_DISTANCE

    @abstractmethod
    def uncertainty(self, measure: Callable[['Gramians'], float], negligible: float) -> float:
        """How far rounding may move `measure`, which is relative to ‖H‖. Below `negligible`, a bound will do."""

    def is_limited_by_data(self, negligible: float) -> bool:
        """Whether any uncertainty above `negligible` comes from the last digits of the model's matrices."""
        return self.rounds_in_data

    def merit(self, rom: SmallSystem) -> float:
        """A number that grows with ‖H − Ĥ‖, and whose work a following `controllability` uses again."""
        return self.distance(rom).absolute

    @abstractmethod
    def growth(self) -> float:
        """The logarithm of the factor by which the state grows over a time t₂, or 0 if it does not."""


def unmeasured_caveat(numbers: np.ndarray, differences: np.ndarray, terms: np.ndarray) -> str | None:
    """An output that is lost in the rounding of its `terms` has no relative error. But then it must stay that small.

    Both arrays are indexed by the case, and by the place in the `numbers` of such outputs.
    """
    if not (wrong := np.flatnonzero((differences > LEFT_OVER * terms).any(axis=0))).size:
        return None
    return (f'The reported error leaves out output {numbers[wrong[0]]}, counted from 0, where the reduced model is off '
            f'by {differences[:, wrong[0]].max():.1e}. In the full model, that output is zero or lost in rounding, as '
            'the acceleration under a very slow force is. Drop that output.')


def log_growth(before: float, after: float) -> float:
    return float(np.log(after / before)) if after > before > 0 else 0.0


def padded(X: np.ndarray, rows: int) -> np.ndarray:
    """Add zero rows to X until it has `rows` of them."""
    return X if len(X) >= rows else np.concatenate([X, np.zeros((rows - len(X), *X.shape[1:]))])
