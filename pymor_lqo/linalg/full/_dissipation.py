"""Finding an inner product in which a pencil is dissipative."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sps
from pymor.operators.constructions import IdentityOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import CANCELLED, LEFT_OVER
from pymor_lqo.core._checks import Matrix, is_diagonal, is_symmetric
from pymor_lqo.core._operators import matrix_of
from pymor_lqo.linalg.full._constrained import ConstrainedPair
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._lu import is_regular
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.linalg.full._second_order_pencil import SecondOrderOperators, SecondOrderPencil
from pymor_lqo.linalg.full._transformations import looks_definite, looks_dissipative

# Trade-off: with their rates, four random states show nearly any growth, at the cost of four solves.
_PROBED_STATES = 4


def opaque_geometry(pencil: Pencil, B: VectorArray) -> Geometry:
    """Give operators without matrices the product of E, if a few vectors find it symmetric and positive.

    Blocks that are those of a structure are handed over as they are.
    """
    if pencil.own_solver is None and (structure := SecondOrderOperators.of(pencil.A, pencil.E, B)):
        return Geometry(SecondOrderPencil(pencil.A, pencil.E, structure), second_order=structure)
    probes = B[:3].copy()
    probes.append(pencil.A.apply(probes))
    probes.scal(1 / np.maximum(probes.norm(), 1e-300))
    gram = pencil.E.apply2(probes, probes)
    is_product = np.abs(gram - gram.T).max() <= CANCELLED * np.abs(gram).max() and (gram.diagonal() >= 0).all()
    return _of_mass(pencil) if is_product else Geometry(pencil)


def find_geometry(pencil: Pencil, energies: Sequence[Matrix]) -> Geometry:
    """The product of E if the system dissipates it; else the first of the `energies` that it does; else any."""
    E = sps.csc_array(pencil.pair.mass if isinstance(pencil.pair, ConstrainedPair) else matrix_of(pencil.E, 'E'))
    A = None if pencil.pair else sps.csc_array(matrix_of(pencil.A, 'A'))
    is_definite = looks_definite(E)
    if is_definite and A is not None:
        if is_symmetric(A):
            return _of_mass(pencil, symmetric=True, dissipative=bool((A.diagonal() <= 0).all()))
        if looks_dissipative(A):
            return _of_mass(pencil, dissipative=True)
    for G in map(sps.csc_array, energies):
        if not looks_definite(G):
            continue
        if A is not None and is_diagonal(E):
            T = sps.csc_array(G @ sps.diags(1 / E.diagonal()))
            if looks_dissipative(T @ A) and is_regular(G):
                return Geometry(pencil, NumpyMatrixOperator(G), NumpyMatrixOperator(T), dissipative=True)
        elif _dissipates(geometry := Geometry(pencil, NumpyMatrixOperator(G)), G) and is_regular(G):
            return geometry
    return _of_mass(pencil) if is_definite else Geometry(pencil)


def _of_mass(pencil: Pencil, symmetric: bool = False, dissipative: bool = False) -> Geometry:
    product = None if isinstance(pencil.E, IdentityOperator) else pencil.E
    return Geometry(pencil, product, IdentityOperator(pencil.A.source), symmetric, dissipative)


def _dissipates(geometry: Geometry, G: Matrix) -> bool:
    """Whether the energy falls on the span of a few random states and their rates."""
    pencil = geometry.pencil
    probes = np.random.default_rng(0).standard_normal((G.shape[0], _PROBED_STATES)) / np.sqrt(G.diagonal())[:, None]
    X = pencil.confine(pencil.A.source.from_numpy(probes))
    X.append(pencil.solve_mass(pencil.A.apply(X)))
    squares = X.norm2(geometry.product)
    if squares.min() < 0:
        return False
    X.scal(1 / np.sqrt(np.maximum(squares, 1e-300)))
    rates = X.inner(geometry.test(pencil.A.apply(X)))
    return bool(np.linalg.eigvalsh(rates + rates.T).max() <= LEFT_OVER * np.abs(rates).max())
