"""Galerkin projections of E x' = A x on growing bases, and the block rational Krylov method that grows them."""

import math

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.linalg.full._basis import extend_projection
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.small._poles import UnstableError, lasting_frequency

_POLE_RATIO = 60.0  # one factorization serves at most this range of time scales
_TOP_POLE = 4.0  # how far the last pole lies below the largest Ritz value
_NEAR_TOP = 20.0  # within this factor of it, sE − A is so well conditioned that iterating beats factorizing
_MOST_POLES = 10
STEPS_PER_POLE = 24  # the solves that take as long as the factorization of a solid
_LASTING = 10.0  # |Re λ| · t2 below which an oscillation lasts
_MOST_RADIANS = 2000.0  # |Im λ| · t2 above which no basis could hold it, so that it must be of little weight


class Galerkin:
    """The projection of x' = E⁻¹A x, x(0) = `start` on a basis that holds `start`."""

    def __init__(self, geometry: Geometry, start: VectorArray) -> None:
        self.geometry, self.pencil = geometry, geometry.pencil
        self.basis = geometry.empty_basis()
        self._front = self.basis.extend(start)
        self._start = self.basis.coordinates(start)
        self._matrix = np.zeros((0, 0))
        self.stride = max(len(self.basis), 1)  # fewer vectors than this may leave some part of the response untouched
        self.invariant = not len(self.basis)

    def __len__(self) -> int:
        return len(self.basis)

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """The projected E⁻¹A and start. Their leading blocks are the projections on the leading vectors."""
        self._matrix = extend_projection(self._matrix, self.basis.U,
                                         lambda X: self.geometry.test(self.pencil.A.apply(X)), self.geometry.symmetric)
        return self._matrix, np.pad(self._start, ((0, len(self) - len(self._start)), (0, 0)))

    def step(self, pole: float) -> bool:
        """Add (pole·E − A)⁻¹ E times the newest vectors. Those that bring nothing new are not continued."""
        added = self.basis.extend(self._solve(pole, self.pencil.E.apply(self._front)))
        if len(added):
            self._front = added
        return bool(len(added))

    def _solve(self, pole: float, V: VectorArray) -> VectorArray:
        return self.pencil.solve(pole, V)

    def grow(self, size: int) -> bool:
        """Try to reach `size` vectors. Return whether any were added."""
        raise NotImplementedError

    def is_pole(self, value: complex, vector: np.ndarray) -> bool:
        """Whether an eigenpair of the projected matrix is one of the model, rather than an artefact."""
        y = self.basis.U[:len(vector)].lincomb(np.column_stack([vector.real, vector.imag]))
        Ey = self.pencil.E.apply(y)
        residual = self.pencil.A.apply(y) - Ey.lincomb(np.array([[value.real, value.imag], [-value.imag, value.real]]))
        allowed = 1e-8 * abs(value) + 1e-13 * np.linalg.norm(self._matrix, 1)
        return bool(np.linalg.norm(residual.norm()) <= allowed * np.linalg.norm(Ey.norm()))


class RationalKrylov(Galerkin):
    """Grows the basis with a few real poles, spaced geometrically over the time scales that the Ritz values show."""

    first_pole = 11.3  # times 1/t2

    def __init__(self, geometry: Geometry, start: VectorArray, horizon: float) -> None:
        super().__init__(geometry, start)
        self._poles = [self.first_pole / horizon]
        self._base, self._horizon, self._near_top = self._poles[0], horizon, math.inf
        self._spacing, self._first, self._bought = math.log(_POLE_RATIO), len(self), 0

    def grow(self, size: int) -> bool:
        before = len(self)
        if self.invariant:
            return False
        if before == self._first:  # the first vectors tell the range of the spectrum
            self._cycle()
            self._cycle()
        self._choose_poles()
        while len(self) < size and not self.invariant:
            self._cycle()
        return len(self) > before

    def _cycle(self) -> None:
        grown = [self._step_with(i) for i in range(len(self._poles))]
        self.stride = len(self._poles) * len(self._front)
        self.invariant = not any(grown) or len(self) >= self.pencil.dimension

    def _step_with(self, i: int) -> bool:
        try:
            return self.step(self._poles[i])
        except InversionError:
            if self._poles[i] == 0 and self.pencil.is_ours and not self.pencil.own_solver:
                raise UnstableError(0) from None
            self._poles[i] *= 1.1  # it may have hit an unstable pole of the model
            return self.step(self._poles[i])

    def _solve(self, pole: float, V: VectorArray) -> VectorArray:
        X = self.pencil.solve_nearly_mass(pole, V) if pole >= self._near_top else None
        return super()._solve(pole, V) if X is None else X

    def _ritz_values(self) -> np.ndarray:
        return np.linalg.eigvals(self.matrices()[0])

    def _choose_poles(self) -> None:
        ritz = self._ritz_values()
        sizes = np.abs(ritz)
        if not sizes.any():
            return
        if self.geometry.symmetric:
            self._near_top = sizes.max() / _NEAR_TOP
        if self._base == 0:  # the pole 0 serves the slowest modes
            self._base = max(sizes.min(), 1e-14 * sizes.max()) / 2
        # Oscillations that outlast the horizon need about as many vectors as radians with a pole above their
        # frequency, and many times more with a lower one.
        frequency = lasting_frequency(ritz, self._horizon, _LASTING) if self._poles[0] else 0
        if self._base < frequency < _MOST_RADIANS / self._horizon and self._buy():
            self._base = self._poles[0] = 2 * frequency
        lowest, highest = (math.log(max(size / self._base, 1)) for size in (sizes.min(), sizes.max() / _TOP_POLE))
        if len(self._poles) == 1:  # later, the spacing stays, so that no factorization is wasted
            self._spacing = max(highest / max(math.ceil(highest / math.log(_POLE_RATIO)), 1), math.log(_POLE_RATIO) / 2)
        rungs = range(max(math.floor(lowest / self._spacing), 1), min(round(highest / self._spacing) + 1, _MOST_POLES))
        ladder = [self._base * math.exp(j * self._spacing) for j in rungs]
        self._poles[1:] = [pole for pole in ladder if pole in self._poles or self._buy()]

    def _buy(self) -> bool:
        """Whether to factorize at one more pole. A costly one has to wait until the solves so far have cost as much."""
        affordable = len(self) >= self._price() * self._first * (self._bought + 1)
        self._bought += affordable
        return affordable

    def _price(self) -> int:
        return STEPS_PER_POLE if self.pencil.is_costly else 0
