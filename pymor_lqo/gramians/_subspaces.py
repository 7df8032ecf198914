"""Growing subspaces on which a system is projected, to compress it or to simulate it."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from pymor_lqo.core._checks import EPS
from pymor_lqo.core._intervals import Interval
from pymor_lqo.gramians._growth import Growth
from pymor_lqo.gramians._stand_in import StandIn
from pymor_lqo.linalg.full._krylov import Galerkin
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

_LEFT_OUT = 7  # the coarse projection leaves out one vector in so many


class Subspace(ABC):
    """Its length is the order of the projection."""

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def invariant(self) -> bool:
        """Whether it holds the whole response."""

    @abstractmethod
    def grow(self, size: int) -> bool:
        """Try to reach this length. Return whether it grew."""

    @abstractmethod
    def project(self) -> tuple[StandIn, StandIn | None]:
        """The projection, and if there are enough vectors, one on fewer of them to compare it with."""

    def growth(self, fine: StandIn, coarse: SmallSystem, interval: Interval) -> Growth | None:
        """The growing poles of the projections, unless none of them can be spurious or do harm."""
        return None


def coarse_size(size: int, stride: int) -> int:
    return size - max(stride, size // _LEFT_OUT)


class GalerkinSubspace(Subspace):
    """A basis of first-order states."""

    def __init__(self, system: System, galerkin: Galerkin) -> None:
        self._system, self._galerkin = system, galerkin
        self._projected: SmallSystem | None = None

    def __len__(self) -> int:
        return len(self._galerkin)

    @property
    def invariant(self) -> bool:
        return self._galerkin.invariant

    def grow(self, size: int) -> bool:
        return self._galerkin.grow(size)

    def project(self) -> tuple[StandIn, StandIn | None]:
        system, galerkin = self._system, self._galerkin
        fine = SmallSystem(*galerkin.matrices(), *system.outputs_on(galerkin.basis.U, self._projected))
        self._projected, k = fine, coarse_size(fine.order, galerkin.stride)
        stand_in = StandIn(
            fine, lambda V: system.to_model(galerkin.basis.U[:len(V)].lincomb(V)),
            lambda W: system.to_model(galerkin.geometry.test_basis(galerkin.basis.U[:len(W)].lincomb(W)), dual=True),
            _noise(fine, system.pencil.rounding))
        return stand_in, replace(stand_in, system=fine.leading(k), noise=None) if k > 0 else None

    def growth(self, fine: StandIn, coarse: SmallSystem, interval: Interval) -> Growth | None:
        growth = Growth(self._galerkin, fine.system.A, coarse.A, interval)
        return None if growth.is_harmless else growth


def _noise(small: SmallSystem, shift: float) -> SmallSystem:
    """The basis mixes slow modes with fast ones, and small states with large ones. So does the rounding of products."""
    def mixed(X: np.ndarray) -> np.ndarray:
        root = np.sqrt(np.maximum(np.linalg.norm(X, axis=0), np.linalg.norm(X, axis=1)))
        return EPS / 4 * np.outer(root, root) / np.sqrt(len(X))

    spread = np.ones(small.order) / np.sqrt(small.order)
    return SmallSystem(mixed(small.A) + shift / 8 * np.eye(small.order),
                       EPS * np.outer(spread, np.linalg.norm(small.B, axis=0)),
                       EPS * np.outer(np.linalg.norm(small.C, axis=1), spread),
                       {i: mixed(M) for i, M in small.M.items()})
