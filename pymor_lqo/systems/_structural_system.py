"""The system of a large `Structure` or `SecondOrderModel`, made from M, D and K as they are.

It needs no preparation, and no matrix of twice the order. What follows the input without a mass is a very stiff mode of
the projection. An acceleration is taken from the projected equations, so it needs no solve with M.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import is_symmetric, real_product
from pymor_lqo.core._limits import DENSE_ORDER
from pymor_lqo.core._operators import as_sparse, columns_of, has_matrix, sparse_plus_low_rank
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._second_order_pencil import SecondOrderPencil, second_order_blocks
from pymor_lqo.linalg.full._stiffness import Stiffness
from pymor_lqo.linalg.full._transformations import symmetrized
from pymor_lqo.systems._equations import Elimination, Equations, Harmonics
from pymor_lqo.systems._needs import Roughness
from pymor_lqo.systems._polynomials import Substitution
from pymor_lqo.systems._structural_matrices import StructuralMatrices
from pymor_lqo.systems._system import System
from pymor_lqo.systems.outputs._full_outputs import Accelerations, Outputs
from pymor_lqo.systems.outputs._quadratic_forms import Forms


@dataclass(frozen=True, eq=False)
class StructuralModel:
    """What is known of such a model. For a `Structure`, it is the `origin` of E, and holds for these `operators`."""

    matrices: StructuralMatrices
    accelerations: Accelerations | None = None
    is_shaken: bool = False  # If so, all inputs shake the base, and so move nothing that has no mass.
    operators: tuple[Operator | None, ...] = ()  # A, B, C and D.

    @classmethod
    def of(cls, lti: LTIModel) -> 'StructuralModel | None':
        known = getattr(lti.E, 'origin', None)
        present = lti.A, lti.B, lti.C, None if isinstance(lti.D, ZeroOperator) else lti.D
        is_same = isinstance(known, cls) and all(a is b for a, b in zip(known.operators, present, strict=True))
        return known if is_same and lti.shifted_system_solver is None else None

    @classmethod
    def of_blocks(cls, lti: LTIModel) -> 'StructuralModel | None':
        """Take over the matrices of a `SecondOrderModel` with forces as its inputs."""
        is_plain = not any(op.parametric for op in (lti.A, lti.B, lti.E)) and lti.shifted_system_solver is None
        blocks = second_order_blocks(lti.A, lti.E) if is_plain and lti.order > DENSE_ORDER else None
        if blocks is None or not all(map(has_matrix, blocks[::2])) or columns_of(lti.B).blocks[0].norm().any():
            return None
        (M, K), D = (symmetrized(as_sparse(op)) for op in blocks[::2]), sparse_plus_low_rank(blocks[1])
        if D is None or not all(is_symmetric(X) and X.diagonal().min() >= 0 and X.nnz for X in (M, K)):
            return None
        matrices = StructuralMatrices.of(Stiffness(M, K), D)
        return cls(matrices) if matrices and matrices.shared.is_regular else None

    def suits(self, roughness: Roughness, outputs: Outputs) -> bool:
        """Whether no output jumps with such inputs. Only a preparation tells a jump from the stiffest modes."""
        if roughness is Roughness.STATE or not self.matrices.shared.is_regular:
            return False
        if roughness is Roughness.HARMONIC:
            return True
        if self.is_shaken:  # After an impulse, a dashpot would let the added mass swamp an acceleration.
            return roughness < Roughness.IMPULSE or not self.accelerations or self.matrices.is_modal
        if roughness >= Roughness.JUMP and self.accelerations:
            return False
        # The velocity of a motion without mass follows the force if it is damped, and else the rate of that force.
        of_velocity = roughness + (not self.matrices.damps_all_motions)
        is_unseen = of_velocity == Roughness.JUMP and not self._sees_velocities(outputs)
        return of_velocity < Roughness.JUMP or is_unseen or self.matrices.shared.has_regular_mass

    def _sees_velocities(self, outputs: Outputs) -> bool:
        """Whether an output does, other than the energy, which has only those with a mass."""
        forms, v = outputs.forms, np.random.default_rng(0).standard_normal(outputs.space.dim // 2)
        operators = {i: op for i, op in forms.operators.items() if not self.matrices.is_energy(op)}
        others = replace(outputs.without_accelerations, forms=Forms(forms.space, operators, forms.rows, forms.squares))
        return bool(len(others.seeing(outputs.space.from_numpy(np.r_[0 * v, v]))))

    def system(self, given: System) -> System:
        matrices, outputs = self.matrices, given.outputs
        geometry = Geometry(SecondOrderPencil(matrices.A, matrices.E, matrices), second_order=matrices)
        if isinstance(outputs.space, NumpyVectorSpace):
            symmetric = frozenset(i for i, op in outputs.operators.items() if isinstance(op, NumpyMatrixOperator))
            return replace(given, geometry=geometry, outputs=replace(outputs, symmetric=symmetric))
        identity = sps.csc_array(sps.eye(given.order, format='csc'))  # It takes plain vectors to blocks.
        flat = replace(given, geometry=geometry, B=NumpyVectorSpace.from_numpy(given.B.to_numpy()),
                       substitution=Substitution([identity], identity))
        return replace(flat, outputs=outputs.through(flat.states, [identity]))


class StructuralEquations(Equations):
    """The equations of such a system, with the mass as it was given, and the `outputs` on the model's own state."""

    def __init__(self, system: System, matrices: StructuralMatrices, outputs: Outputs) -> None:
        self._system, self._matrices, self._outputs, self.B = system, matrices, outputs, system.B.to_numpy()
        self.outputs = outputs.without_accelerations

    def with_outputs(self, chosen: np.ndarray) -> 'StructuralEquations':
        return StructuralEquations(self._system, self._matrices, self._outputs.taken(chosen))

    @cached_property
    def typical_rate(self) -> float:
        return math.sqrt(self._matrices.typical_square)

    def _with_accelerations(self, harmonics: np.ndarray, Z: np.ndarray, Y: np.ndarray | None, U: np.ndarray,
                            s: complex | np.ndarray) -> np.ndarray:
        if sensors := self._outputs.accelerations:
            velocities = sensors.rows @ Z[len(Z) // 2:]
            harmonics[1] += s * (velocities if Y is None else velocities @ Y) + sensors.direct @ U
        return harmonics

    def harmonics(self, Z: np.ndarray, U: np.ndarray, s: complex) -> np.ndarray:
        return self._with_accelerations(super().harmonics(Z, U, s), Z, None, U, s)

    def harmonics_on(self, Z: np.ndarray) -> Harmonics:
        plain = super().harmonics_on(Z)
        return lambda Y, U, s: self._with_accelerations(plain(Y, U, s), Z, Y, U, s)

    def apply_A(self, Z: np.ndarray, exact: bool = True) -> np.ndarray:
        q, v = np.split(Z, 2)
        return np.vstack([v, -self._matrices.forces(q, v, exact)])

    def apply_E(self, Z: np.ndarray) -> np.ndarray:
        q, v = np.split(Z, 2)
        return np.vstack([q, real_product(self._matrices.shared.M.T, v)])

    def terms(self, s: complex, Z: np.ndarray, U: np.ndarray) -> np.ndarray:
        q, v = np.split(np.abs(Z), 2)
        forces = self._matrices.force_terms(q, v) + abs(s) * (abs(self._matrices.shared.M) @ v)
        return np.abs(self.B) @ np.abs(U) + np.vstack([v + abs(s) * q, forces])

    def eliminated(self, s: complex) -> Elimination:
        return Elimination.through(self._system, self, s, self._system.pencil.inverse(s))
