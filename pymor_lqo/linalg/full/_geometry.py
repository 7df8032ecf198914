"""The inner product in which a model is projected.

A Galerkin projection keeps the poles in the left half-plane only if the model is dissipative in the inner product.
Diffusion is so in the product of E, and mechanics in that of its energy, but seldom in the Euclidean one.
"""

from dataclasses import dataclass

from pymor.operators.constructions import IdentityOperator, InverseOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._operators import has_matrix
from pymor_lqo.linalg.full._basis import Basis
from pymor_lqo.linalg.full._lu import LUSolver
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.linalg.full._second_order_pencil import SecondOrder


@dataclass(frozen=True)
class Geometry:
    """A symmetric positive definite `product` G = T E, where T is `weight`, or G E⁻¹ if that is `None`.

    With a G-orthonormal basis U, the projection of E x' = A x is x' = (Uᵀ T A U) x.
    """

    pencil: Pencil
    product: Operator | None = None
    weight: Operator | None = None
    symmetric: bool = False  # If so, T A is symmetric.
    dissipative: bool = False  # If so, T A looks negative semidefinite.
    second_order: SecondOrder | None = None  # Operators without matrices have their structure here, if they are one.

    def empty_basis(self) -> Basis:
        """Return an empty basis that will be orthonormal in the product, and will stay on the constraints."""
        pencil = self.pencil
        return Basis(pencil.A.source, self.product, confine=pencil.confine if pencil.is_constrained else None)

    def test(self, X: VectorArray) -> VectorArray:
        if self.weight is not None:
            return self.weight.apply(X)
        X = self.pencil.solve_mass(X)
        return X if self.product is None else self.product.apply(X)

    def test_basis(self, U: VectorArray) -> VectorArray:
        if self.weight is not None:
            return self.weight.H.apply(U)
        return self.pencil.solve_mass(U if self.product is None else self.product.apply(U), adjoint=True)

    @property
    def H(self) -> 'Geometry':
        """The geometry of the adjoint pencil, whose energy is E G⁻¹ Eᵀ."""
        pencil = self.pencil.H
        if isinstance(self.weight, IdentityOperator):
            return Geometry(pencil, self.product, self.weight, self.symmetric, self.dissipative)
        if self.weight is None or not has_matrix(self.weight):
            return Geometry(pencil)
        inverse = InverseOperator(self.weight.with_(solver=LUSolver()))
        return Geometry(pencil, inverse @ pencil.E, inverse, dissipative=self.dissipative)
