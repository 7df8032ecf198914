"""The inner product in which a model is projected.

A Galerkin projection keeps the poles in the left half-plane only if the model is dissipative in the inner product.
Diffusion is so in the product of E, and mechanics in that of its energy, but seldom in the Euclidean one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sps
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import Matrix, is_symmetric, symmetric_part
from pymor_lqo.core._operators import has_matrix, matrix_of
from pymor_lqo.linalg.full._lu import is_regular
from pymor_lqo.linalg.full._pencil import Pencil


@dataclass(frozen=True)
class Geometry:
    """A symmetric positive definite `product` G = T E, where T is `weight`, or E⁻¹ if that is `None`.

    With a G-orthonormal basis U, the projection of E x' = A x is x' = (Uᵀ T A U) x.
    """

    pencil: Pencil
    product: Operator | None = None
    weight: Operator | None = None
    symmetric: bool = False  # whether T A is

    def test(self, X: VectorArray) -> VectorArray:
        return self.pencil.solve_mass(X) if self.weight is None else self.weight.apply(X)

    def test_basis(self, U: VectorArray) -> VectorArray:
        return self.pencil.solve_mass(U, adjoint=True) if self.weight is None else self.weight.H.apply(U)


def choose_geometry(pencil: Pencil, probes: VectorArray, energies: Sequence[Operator], rate: float) -> Geometry:
    """Look for an energy that the model dissipates, among E, the second-order structure and the given `energies`."""
    identity = IdentityOperator(pencil.A.source)
    mass = None if isinstance(pencil.E, IdentityOperator) else pencil.E
    if not pencil.has_matrices:
        probes = probes[:3].copy()
        probes.append(pencil.A.apply(probes))
        probes.scal(1 / np.maximum(probes.norm(), 1e-300))
        gram = pencil.E.apply2(probes, probes)
        usable = is_symmetric(gram, 1e-12) and (gram.diagonal() >= 0).all()
        return Geometry(pencil, mass, identity) if usable else Geometry(pencil)
    A, E = (sps.csc_array(matrix_of(op, name)) for op, name in ((pencil.A, 'A'), (pencil.E, 'E')))
    if _looks_definite(E) and is_symmetric(A):
        return Geometry(pencil, mass, identity, symmetric=True)
    if not (_looks_definite(E) and _looks_dissipative(A)):
        for T in _energy_weights(A, E, energies, rate):
            if _looks_definite(G := T @ E) and is_regular(G):
                return Geometry(pencil, NumpyMatrixOperator(G), NumpyMatrixOperator(T))
    return Geometry(pencil, mass, identity) if _looks_definite(E) else Geometry(pencil)


def _energy_weights(A: Matrix, E: Matrix, energies: Sequence[Operator], rate: float) -> Iterator[Matrix]:
    n, odd = divmod(A.shape[0], 2)
    top = A[:n, n:].diagonal()
    if not odd and A[:n].count_nonzero() == E[:n].count_nonzero() == n and top.all() and E.diagonal()[:n].all():
        # q' = v, M v' = −K q − D v up to scaling. The term with M keeps the energy definite for rigid-body motion.
        ratio = sps.diags(E.diagonal()[:n] / top)
        yield sps.block_diag([(rate**2 * E[n:, n:] @ ratio - A[n:, :n]) @ sps.diags(1 / top), sps.eye(n)], 'csc')
    for energy in filter(has_matrix, energies):
        T = sps.csc_array(matrix_of(energy, 'M').T)
        if T.nnz and _looks_dissipative(T @ A):
            yield T


def _looks_definite(G: Matrix) -> bool:
    return bool((G.diagonal() > 0).all()) and is_symmetric(G, 1e-12)


def _looks_dissipative(A: Matrix) -> bool:
    """Whether the 1×1 and 2×2 minors allow the symmetric part of A to be negative semidefinite."""
    S, noise = sps.coo_array(symmetric_part(A)), 1e-12 * abs(A).max()
    root = np.sqrt(np.maximum(-S.diagonal(), 0))
    return bool((np.abs(S.data) <= root[S.row] * root[S.col] + noise).all())
