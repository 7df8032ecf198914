"""A system of few states in dense matrices, with no compression."""

from contextlib import suppress

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import dense
from pymor_lqo.core._limits import DENSE_FALLBACK, DENSE_ORDER
from pymor_lqo.core._operators import is_numpy_space, matrix_of, unit_vectors
from pymor_lqo.linalg.full._basis import blocks_of
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.linalg.small._flow import balanced
from pymor_lqo.systems._modal_projection import in_modes
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import FIRST_SHIFT, Solvers, System


def may_be_dense(system: System, limit: int = DENSE_FALLBACK) -> bool:
    return system.order <= limit and system.solvers == Solvers() and is_numpy_space(system.A.source)


def dense_form(system: System, rate: float) -> SmallSystem:
    """A structure in its modes, and any other system as it is."""
    check_dense_order(system)
    system.verify(FIRST_SHIFT * rate)
    if system.structure is not None:
        with suppress(np.linalg.LinAlgError):
            return in_modes(system, system.structure, rate)
    return densified(system)


def check_dense_order(system: System) -> None:
    if system.order > DENSE_ORDER:
        raise ValueError(f"strategy='dense' is limited to {DENSE_ORDER:,} states, since it keeps some twenty dense N×N "
                         f"matrices, and the model has {system.order:,}. Use strategy='auto' or 'compressed'.")


def unit_basis(pencil: Pencil) -> VectorArray:
    """The unit vectors, or an orthonormal basis of the states that meet the constraints."""
    units = unit_vectors(pencil.A.source)
    if not pencil.is_constrained:
        return units
    span, _, _ = spla.qr(pencil.confine(units).to_numpy(), mode='economic', pivoting=True)
    return units.space.from_numpy(np.ascontiguousarray(span[:, :pencil.dimension]))


def densified(system: System) -> SmallSystem:
    """The system in dense matrices, with E = I, and with its states scaled to balance A."""
    check_dense_order(system)
    pencil, space = system.pencil, system.A.source
    basis = unit_basis(pencil)
    if pencil.has_matrices:
        A = pencil.solve_mass(space.from_numpy(dense(matrix_of(system.A, 'A')))).to_numpy()
    else:
        A = np.hstack([basis.inner(pencil.solve_mass(system.A.apply(block))) for block in blocks_of(basis, 256)])
    A, d = balanced(A)
    B, scaled = basis.inner(system.start) / d[:, None], basis.copy()
    scaled.scal(d)

    def spanned(X: np.ndarray) -> VectorArray:
        return scaled.lincomb(X / d[:, None]) if pencil.is_constrained else space.from_numpy(X)

    outputs = system.outputs.on(scaled)
    if not pencil.is_constrained:
        scaled = space.empty()

    def forces(F: VectorArray) -> np.ndarray:
        rates = pencil.solve_mass(F)
        return scaled.inner(rates) / d[:, None] ** 2 if pencil.is_constrained else rates.to_numpy() / d[:, None]

    def tests(W: np.ndarray) -> VectorArray:
        return pencil.solve_mass(spanned(W / d[:, None]), adjoint=True)

    return SmallSystem(A, B, outputs, system.lift(lambda V: spanned(V * d[:, None]), tests, forces))
