"""The prepared system that a model keeps, so that its factorizations and its basis serve the next question too."""

from dataclasses import replace

from pymor.parameters.base import Mu

from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._preparation import prepare
from pymor_lqo.systems._system import System


class SystemCache:
    """Holds the latest system only, since each may take much of the memory."""

    def __init__(self) -> None:
        self._latest: tuple[object, System] | None = None

    def prepared(self, equations: Equations, mu: Mu, rate: float) -> System:
        """As `prepare`, for the equations of one model at `mu`."""
        if equations.initial is not None and not equations.initial.norm().any():
            system = self.prepared(replace(equations, B=equations.B[:-1].copy(), initial=None), mu, rate)
            B = system.B.copy()
            B.append(B.zeros())
            return replace(system, B=B)
        key = mu, rate, equations.initial is None, equations.needs_all_states, equations.solvers
        latest = self._latest
        if latest is None or latest[0] != key:
            self._latest = latest = None
            self._latest = latest = key, prepare(equations, rate)
        return latest[1]
