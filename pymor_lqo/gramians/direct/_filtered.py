"""The `direct` strategy for a system whose inputs pass through filters.

Its equations are solved for the system and the reduced system with the filters' states f added. V is the block of the
cross Gramian without f. Since f does not depend on x, the equation for W has that of the unfiltered system as its first
block, if its right side has no part for f.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._intervals import Interval
from pymor_lqo.core._latest import Latest
from pymor_lqo.gramians.direct._filter_states import apart, with_filter_states
from pymor_lqo.gramians.direct._gramians import Backing, Controllability, DirectGramians, regular
from pymor_lqo.gramians.direct._lyapunov import LyapunovFactor
from pymor_lqo.gramians.direct._trajectory import Trajectory
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System


def direct_gramians(system: System, interval: Interval, backing: Backing,
                    factor: Callable[[], LyapunovFactor]) -> DirectGramians:
    if system.bandwidth is None:
        return DirectGramians(Trajectory(system, interval, factor), backing)
    return _FilteredGramians(system, interval, backing)


@dataclass
class _Block(Controllability):
    """V is `whole.V` times Q, with its part `filters` set to zero."""

    whole: Controllability
    Q: np.ndarray
    filters: np.ndarray


class _Forms(NamedTuple):
    """A reduced system in Schur form, without and with the filters. Both equations then have the very same poles."""

    plain: SmallSystem
    filtered: SmallSystem


class _FilteredGramians(DirectGramians):
    def __init__(self, system: System, interval: Interval, backing: Backing) -> None:
        driven = with_filter_states(system, 1 / interval.t2)
        super().__init__(Trajectory(driven, interval), backing)
        self._plain, self._unfiltered = system, Trajectory(system, interval)
        self._latest_forms: Latest[SmallSystem, _Forms] = Latest()

    def from_zero(self) -> '_FilteredGramians':
        return _FilteredGramians(self._plain, Interval(0, self.interval.t2),
                                 self._backing.viewed(lambda small: small.from_zero()))

    def of_last_input(self) -> DirectGramians:
        return DirectGramians(Trajectory(self._plain.of_last_input(), self.interval),
                              self._backing.viewed(lambda small: small.of_last_input()))

    def _forms(self, rom: SmallSystem) -> _Forms:
        def make(rom: SmallSystem) -> _Forms:
            schur, _ = rom.in_schur_form()
            return _Forms(schur, schur.filtered(self._plain.bandwidth))

        return self._latest_forms.get(rom, make)

    def _driven(self, rom: SmallSystem) -> SmallSystem:
        return self._forms(rom).filtered

    def _joined(self, X: VectorArray) -> VectorArray:
        space = self._system.A.source
        _, filters = space.subspaces
        return space.make_array([X, filters.zeros(len(X))])

    def controllability(self, rom: SmallSystem) -> Controllability:
        rom, driven = self._forms(rom)
        whole = super().controllability(driven)
        rom = replace(rom, A=rom.A - self._nudge * np.eye(rom.order))
        R, Q = spla.rq(whole.T[:rom.order], mode='economic')
        V, filters = apart(whole.V.lincomb(Q.T))
        return _Block(rom.in_basis(regular(R)), whole.S, self._joined(V.copy()), whole.cancellation, R, whole, Q.T,
                      filters)

    def _advanced(self, P: Controllability, t: float) -> VectorArray:
        """The flow of (V, 0) is that of (V, f) less that of (0, f), which the trajectory has."""
        P = cast(_Block, P)
        _, gains = apart(self._system.B)
        moved = self._moved(P.whole.rom, P.S, t).lincomb(P.Q)
        impulses = (gains != 0).T @ (P.filters / gains.sum(axis=1)[:, None])  # These inputs give (0, f).
        return moved - self._trajectory.at(t).lincomb(impulses)

    def _unfiltered_source(self, t: float) -> VectorArray:
        return self._joined(self._unfiltered.source(t).copy())

    def _to_model(self, X: VectorArray, dual: bool = False) -> VectorArray:
        states, _ = apart(X)
        return self._plain.to_model(states, dual)
