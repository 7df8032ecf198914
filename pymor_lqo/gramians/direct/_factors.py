"""Full-order Gramian factors for the `direct` strategy, and a basis that is made of one."""

from collections.abc import Iterator
from itertools import count

from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._shifts import Weakness
from pymor_lqo.compression._subspaces import GalerkinSubspace, Projections
from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._limits import CHUNK_ENTRIES
from pymor_lqo.gramians.direct._exponential import propagate
from pymor_lqo.gramians.direct._filter_states import apart, with_filter_states
from pymor_lqo.gramians.direct._lyapunov import LyapunovError, LyapunovFactor
from pymor_lqo.linalg.full._basis import blocks_of, truncated
from pymor_lqo.linalg.full._galerkin import Galerkin
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.systems._system import System


class LyapunovSubspace(GalerkinSubspace):
    """Grows with the columns of a Lyapunov factor."""

    def __init__(self, system: System, factor: LyapunovFactor) -> None:
        super().__init__(system, Galerkin(system.geometry, system.start))
        self._columns = self._blocks(factor, system.solvers.lyapunov is not None)

    def _blocks(self, factor: LyapunovFactor, own_solver: bool) -> Iterator[VectorArray]:
        try:
            for Z in pieces(factor):
                if own_solver:  # Nothing is known of the order of its columns.
                    Z = truncated(Z, 1e-20)
                yield from blocks_of(Z, 8)
        except LyapunovError:
            if own_solver:
                raise

    def projections(self, order: int, weakness: Weakness) -> Projections:
        galerkin = self._galerkin
        while len(galerkin) < order and (block := next(self._columns, None)) is not None:
            galerkin.basis.extend(block, tol=1e-11)
        is_whole = len(galerkin) >= galerkin.pencil.dimension
        return self._projected(4 * galerkin.stride, is_whole)


def pieces(factor: LyapunovFactor) -> Iterator[VectorArray]:
    for i in count():
        if (Z := factor.piece(i)) is None:
            return
        yield Z


def controllability_factor(system: System, interval: Interval) -> VectorArray:
    driven = with_filter_states(system, 1 / interval.t2)
    Z = _factor(driven, driven.geometry, driven.B, interval)
    if driven is system:
        return Z
    states, _ = apart(Z)
    return truncated(states)


def observability_factor(system: System, interval: Interval) -> VectorArray:
    L = controllability_factor(system, interval) if system.outputs.is_quadratic else system.B.empty()
    return _factor(system, system.geometry.H, system.outputs.sources(L), interval)


def _factor(system: System, geometry: Geometry, B: VectorArray, interval: Interval) -> VectorArray:
    """Z with Z Zᵀ = ∫ x xᵀ dt for x(t) = e^{E⁻¹At} E⁻¹B. It takes few columns of B at a time, to save memory."""
    B, Z, pencil = truncated(B), B.space.empty(), geometry.pencil
    lengths, rank = B.norm(), 0

    def collect(piece: VectorArray) -> None:
        nonlocal Z, rank
        Z.append(piece)
        if len(Z) > 2 * rank + 100:
            Z = truncated(Z)
            rank = len(Z)

    width = 1 if interval.finite else max(CHUNK_ENTRIES // (2 * B.dim), 1)  # ADI returns some fifty times as many.
    for block, length in zip(blocks_of(B, width), lengths[::width], strict=True):
        x = propagate(geometry, pencil.solve_mass(block), interval.t1)
        if interval.finite:  # A short column adds little, so it needs few digits.
            propagate(geometry, x, interval.length, tol=min(1e-11 * (lengths[0] / length) ** 2, 1e-3), sink=collect)
        else:
            for piece in pieces(LyapunovFactor(pencil, pencil.E.apply(x), system.solvers.lyapunov)):
                collect(piece)
    return truncated(Z)
