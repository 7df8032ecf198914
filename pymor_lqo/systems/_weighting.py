"""Weights on the inputs and outputs of a prepared system."""

from dataclasses import dataclass, replace

import numpy as np

from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System


@dataclass(frozen=True, eq=False)
class Weighting:
    """Factors for the vectors of B, for the outputs, and for the inputs that these take at once; and the bandwidths."""

    inputs: np.ndarray
    outputs: np.ndarray
    direct: np.ndarray
    bandwidth: np.ndarray | None

    def applied(self, system: System) -> System:
        B = system.B.copy()
        B.scal(self.inputs)
        return replace(system, B=B, outputs=system.outputs.scaled(self.outputs, self.direct), bandwidth=self.bandwidth)

    def weighted(self, small: SmallSystem) -> SmallSystem:
        return SmallSystem(small.A, small.B * self.inputs, small.outputs.scaled(self.outputs, self.direct))

    def unweighted(self, small: SmallSystem) -> SmallSystem:
        return SmallSystem(small.A, small.B / self.inputs, small.outputs.scaled(1 / self.outputs, 1 / self.direct))
