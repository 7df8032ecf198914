"""Weights on the inputs and outputs of a prepared system."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sps
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._operators import unit_vectors
from pymor_lqo.systems._outputs import Outputs
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System


@dataclass(frozen=True, eq=False)
class Weighting:
    """Factors for the vectors of B, factors for the outputs and those of a `Feedthrough`, and the bandwidths."""

    inputs: np.ndarray
    outputs: np.ndarray
    bandwidth: np.ndarray | None

    def applied(self, system: System) -> System:
        B, C = system.B.copy(), system.outputs.C
        B.scal(self.inputs)
        factors = self.outputs[:C.range.dim]
        if not isinstance(C.range, NumpyVectorSpace):
            C = VectorArrayOperator(unit_vectors(C.range), adjoint=True) @ C
        outputs = Outputs(NumpyMatrixOperator(sps.diags(factors, format='csc')) @ C,
                          {i: op * factors[i] for i, op in system.outputs.M.items()})
        return replace(system, B=B, outputs=outputs, bandwidth=self.bandwidth)

    def weighted(self, small: SmallSystem) -> SmallSystem:
        return small.scaled(self.inputs, self.outputs[:len(small.C)])

    def unweighted(self, small: SmallSystem) -> SmallSystem:
        return small.scaled(1 / self.inputs, 1 / self.outputs[:len(small.C)])
