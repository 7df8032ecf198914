"""The prepared system that a model keeps, so that its factorizations and its basis serve the next question too."""

from dataclasses import replace
from typing import NamedTuple

from pymor.parameters.base import Mu

from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._preparation import prepare
from pymor_lqo.systems._system import System


class _Entry(NamedTuple):
    key: object
    rate: float
    system: System


class SystemCache:
    """Holds the latest system only, since each may take much of the memory."""

    def __init__(self) -> None:
        self._latest: _Entry | None = None

    def prepared(self, equations: Equations, mu: Mu, rate: float) -> System:
        """As `prepare`, for the equations of one model at `mu`."""
        if equations.initial is not None and not equations.initial.norm().any():
            system = self.prepared(replace(equations, B=equations.B[:-1].copy(), initial=None), mu, rate)
            B = system.B.copy()
            B.append(B.zeros())
            return replace(system, B=B)
        key = mu, equations.initial is None, equations.needs_all_states, equations.solvers
        latest = self._latest
        # The rate only tunes the scales. That is not worth eliminating the algebraic states again.
        if latest is None or latest.key != key or latest.rate != rate and not latest.system.is_condensed:
            self._latest = latest = None
            self._latest = latest = _Entry(key, rate, prepare(equations, rate))
        return latest.system
