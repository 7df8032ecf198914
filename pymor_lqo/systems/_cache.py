"""The prepared system that a model keeps, so that its factorizations and its basis serve the next question too."""

from dataclasses import replace

from pymor.parameters.base import Mu

from pymor_lqo.systems._preparation import prepare
from pymor_lqo.systems._system import System


class SystemCache:
    """Holds the latest system only, since each may take much of the memory."""

    def __init__(self) -> None:
        self._latest: dict[object, System] = {}

    def prepared(self, given: System, rate: float, keep_idle: bool = False, *, mu: Mu) -> System:
        """As `prepare`, for the given system of one model at `mu`."""
        if given.initial is not None and not given.initial.norm().any():
            system = self.prepared(replace(given, B=given.B[:-1].copy(), initial=None), rate, keep_idle, mu=mu)
            B = system.B.copy()
            B.append(B.zeros())
            return replace(system, B=B, initial=given.initial)
        key = mu, given.initial is None, keep_idle, given.solvers
        known = self._latest.get(key)
        # The rate only tunes the scales. That is not worth eliminating the algebraic states again.
        if known is not None and (known.rate == rate or known.is_condensed):
            return known
        self._latest, known = {}, None  # to free its memory first
        system = prepare(given, rate, keep_idle)
        self._latest = {key: system}
        return system
