"""The `compressed` strategy: a Galerkin projection that has the kernels of the model up to twice the end time.

The kernels are C x(t) and x(s)ᵀ M x(t), with x(t) = e^{E⁻¹At} E⁻¹B. The reductors depend on them for t ≤ 2 t₂ only, so
they can run on the projection, at a cost that does not depend on N.
"""

import math
from collections.abc import Callable

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._limits import BASIS_VECTORS, FACTOR_ENTRIES
from pymor_lqo.core._runtime import logger, progress
from pymor_lqo.gramians._dense import DenseGramians, Embedding
from pymor_lqo.gramians._growth import Growth
from pymor_lqo.gramians._interface import BREAKDOWNS
from pymor_lqo.linalg.full._basis import IndefiniteProductError
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._krylov import Galerkin, RationalKrylov
from pymor_lqo.linalg.small._flow import speed
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System

ROUNDING = 1e-12  # no compression is asked to be more accurate


class Compression:
    """A basis that grows on demand. Its error is estimated by the distance to the projection on its leading vectors."""

    def __init__(self, system: System, interval: Interval,
                 method: Callable[[Geometry], Galerkin] | None = None) -> None:
        self._system, self._interval = system, interval
        self._method = method or (lambda geometry: RationalKrylov(geometry, system.start, interval.t2))
        self._galerkin: Galerkin | None = None
        self._projected: SmallSystem | None = None
        self._tamed_error = math.inf
        self._history: list[tuple[int, float]] = []
        self.gramians: DenseGramians | None = None  # `None` as long as the projection overflows
        self.complete = False  # whether only rounding errors are left
        self.exhausted = False  # whether the basis cannot grow

    @property
    def accuracy(self) -> float:
        return self._history[-1][1] if self._history else math.inf

    @property
    def size(self) -> int:
        return self._history[-1][0] if self._history else 0

    def refine(self, accuracy: float, patience: int = BASIS_VECTORS, limit: int = BASIS_VECTORS) -> None:
        """Grow towards `accuracy`. Past `patience` vectors, go on only if it is in sight within `limit` vectors."""
        accuracy, before = max(accuracy, ROUNDING), self.size
        limit = min(limit, BASIS_VECTORS, FACTOR_ENTRIES // self._system.order)
        with progress('Compression', 'vectors') as bar:
            while self.accuracy > accuracy and not (self.complete or self.exhausted):
                forecast = self._forecast(accuracy)
                if self.size >= limit or self.size >= patience and forecast > limit:
                    break
                try:
                    self._grow(min(max(int(min(forecast, 1.5 * self.size)), self.size + self.size // 8, 12), limit),
                               accuracy)
                except IndefiniteProductError:
                    self._galerkin, self._projected = self._method(Geometry(self._system.pencil)), None
                    self._history.clear()
                bar.update(self.size - bar.n)
        if self.size > before:
            logger.info(f'Compressed {self._system.order} states to {self.size}, estimated error {self.accuracy:.1e}')

    def _forecast(self, accuracy: float) -> float:
        """The size at which `accuracy` will be reached, if the error keeps falling at the latest rate."""
        if len(self._history) < 2:
            return math.inf
        (k0, error0), (k1, error1) = self._history[-2:]
        if not 0 < error1 < error0 < math.inf:
            return math.inf
        return k1 + 1 + (k1 - k0) * math.log(2 * error1 / accuracy) / math.log(error0 / error1)

    def _grow(self, size: int, accuracy: float) -> None:
        if self._galerkin is None:
            self._galerkin = self._method(self._system.geometry(self._interval.t2))
        galerkin = self._galerkin
        self.exhausted = not galerkin.grow(max(size, len(galerkin) + 1))
        if self.exhausted and self._history and not galerkin.invariant:
            return
        U = galerkin.basis.U
        self._projected = SmallSystem(*galerkin.matrices(), *self._system.outputs_on(U, self._projected))
        error, gramians = self._judged(galerkin, self._projected, accuracy)
        self.complete = galerkin.invariant
        if gramians is not None:
            stalled = self.accuracy / 2 < error < 1e-2
            if stalled or error <= accuracy:
                noise = self._noise(gramians, U)
                self.complete |= stalled and error <= max(100 * noise, 1e-11) or error <= noise > 1e-9
                error = max(error, noise) if noise > 1e-9 else error
            gramians.accuracy, gramians.size = error, len(U)
        self._history.append((len(U), error))
        self.gramians = gramians

    def _judged(self, galerkin: Galerkin, fine: SmallSystem, accuracy: float) -> tuple[float, DenseGramians | None]:
        """The estimated error and the Gramians of the projection, with its spurious poles mirrored if that helps."""
        system, interval = self._system, self._interval
        embedding = Embedding(
            lambda V: system.to_model(galerkin.basis.U[:len(V)].lincomb(V)),
            lambda W: system.to_model(galerkin.geometry.test_basis(galerkin.basis.U[:len(W)].lincomb(W)), dual=True))
        coarse = fine.leading(max(fine.order - max(galerkin.stride, fine.order // 7), 1))

        def compared(a: SmallSystem, b: SmallSystem) -> tuple[float, DenseGramians | None]:
            gramians = DenseGramians(a, embedding, interval)
            if galerkin.invariant or a.order <= galerkin.stride:
                return 0.0 if galerkin.invariant else math.inf, gramians
            try:
                return self._estimate(gramians, b, accuracy), gramians
            except BREAKDOWNS:
                return math.inf, None

        growth = Growth(galerkin, fine.A, coarse.A, interval)
        if growth.is_harmless:
            return compared(fine, coarse)
        plain = compared(fine, coarse) if interval.finite else (math.inf, None)
        if plain[0] <= accuracy:
            return plain
        growth.check()
        # The two get different mirror images, so that any weight on the spurious poles counts as error.
        error, gramians = compared(growth.tamed(fine, depth=1), growth.tamed(coarse, depth=2))
        # A pole that has only just appeared may be real, so one round is not enough to trust the mirrored model.
        error, self._tamed_error = math.inf if growth.is_open else max(error, self._tamed_error), error
        return plain if plain[0] < error else (error, gramians)

    def _estimate(self, fine: DenseGramians, coarse: SmallSystem, accuracy: float) -> float:
        error = fine.distance(coarse).relative
        if error <= 10 * accuracy and self._interval.finite:
            twice = DenseGramians(fine.system, fine.embedding, Interval(self._interval.t1, 2 * self._interval.t2))
            with np.errstate(all='ignore'):
                error = max(error, twice.distance(coarse).relative)
        return error

    def _noise(self, gramians: DenseGramians, U: VectorArray) -> float:
        """The error due to rounding. A basis mixes slow modes with fast ones, and small states with large ones."""
        A, L = gramians.system.A, gramians.L
        duration = min(self._interval.t2, 1 / max(np.abs(np.linalg.eigvals(A).real).min(), 1e-300))
        states = U.lincomb(L @ np.random.default_rng(0).standard_normal((L.shape[1], 1)))
        gain = self._system.output_gain(states) / gramians.norm() if gramians.norm() else 0
        return 2e-17 * max(speed(A) * duration, gain)
