"""An impulse on a passive system, whose ports and whose energy each count by their own relative error."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymor_lqo.core._intervals import Interval
from pymor_lqo.gramians._interface import INFINITE_DISTANCE, Distance
from pymor_lqo.gramians.excitations._impulse import Impulse, ImpulseGramians
from pymor_lqo.systems._small_system import SmallSystem


@dataclass(eq=False)
class PortsAndEnergy(Impulse):
    measure = 'in the H2 norms of the ports and of the energy'

    port_weight: float = 1.0

    @property
    def advice(self) -> str:
        return 'An impulse excites every mode. Damp the high ones, or choose a shorter interval or a lower order'

    @property
    def direct_interval(self) -> None:
        return None

    @property
    def delay(self) -> float:
        return 0.0

    def answer(self, system: SmallSystem) -> 'PassiveGramians':
        return PassiveGramians(system, self.domain, self.port_weight)


class PassiveGramians(ImpulseGramians):
    """The last output is the energy. The distance is √((`port_weight` · error of the ports)² + (error of it)²)."""

    def __init__(self, system: SmallSystem, interval: Interval, port_weight: float) -> None:
        super().__init__(system, interval)
        self._port_weight = port_weight

    def of(self, system: SmallSystem) -> 'PassiveGramians':
        return PassiveGramians(system, self.interval, self._port_weight)

    @property
    def weights(self) -> tuple[float, float]:
        """The factors of the squared distances of the ports and of the energy."""
        *ports, energy = self.response.shares + 1e-300
        return self._port_weight**2 / sum(ports), 1 / energy

    @cached_property
    def weighted(self) -> tuple[ImpulseGramians, np.ndarray]:
        """Return the plain Gramians from the time 0 on, with each output times a factor, and these factors."""
        factors = np.sqrt(np.repeat(self.weights, [len(self.system.outputs) - 1, 1]))
        system = replace(self.system, outputs=self.system.outputs.scaled(factors), noise=None)
        return ImpulseGramians(system, Interval(0, self.interval.t2)), factors

    def norm(self) -> float:
        """Errors are relative already."""
        return 1.0

    def distance(self, rom: SmallSystem) -> Distance:
        response, X = self.expansion(rom)
        squares = response.outputs.resized(X.shape[1]).squared_distances(rom.outputs.projected(X))
        error = math.sqrt(np.dot(self.weights, [squares[:-1].sum(), squares[-1]]))
        parts = Distance.of_squares(squares, response.shares, rom.outputs).of_outputs
        return Distance(error, 1.0, parts) if math.isfinite(error) else INFINITE_DISTANCE
