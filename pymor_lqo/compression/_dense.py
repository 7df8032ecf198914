"""A system of few states in dense matrices, with no compression."""

from contextlib import suppress

import numpy as np
import scipy.linalg as spla
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._modes import in_modes
from pymor_lqo.core._checks import dense
from pymor_lqo.core._limits import DENSE_ORDER
from pymor_lqo.core._operators import is_numpy_space, matrix_of, unit_vectors
from pymor_lqo.linalg.full._basis import blocks_of
from pymor_lqo.linalg.small._flow import balanced
from pymor_lqo.systems._small_system import Lift, SmallSystem
from pymor_lqo.systems._system import Solvers, System

DENSE_FALLBACK = 2500  # up to this order, dense matrices beat work at full order on a model that does not compress


def may_be_dense(system: System) -> bool:
    return system.order <= DENSE_FALLBACK and system.solvers == Solvers() and is_numpy_space(system.A.source)


def dense_form(system: System, rate: float) -> SmallSystem:
    """A structure in its modes, and any other system as it is."""
    check_dense_order(system)
    if system.structure is not None:
        with suppress(np.linalg.LinAlgError):
            return in_modes(system, system.structure, rate)
    return densified(system)


def check_dense_order(system: System) -> None:
    if system.order > DENSE_ORDER:
        raise ValueError(f"strategy='dense' is limited to {DENSE_ORDER:,} states, since it keeps some twenty dense N×N "
                         f"matrices, and the model has {system.order:,}. Use strategy='auto' or 'compressed'.")


def densified(system: System) -> SmallSystem:
    """The system in dense matrices, with E = I, and with its states scaled to balance A."""
    check_dense_order(system)
    pencil, space = system.pencil, system.A.source
    units = unit_vectors(space)
    if pencil.has_matrices:
        basis, A = units, pencil.solve_mass(space.from_numpy(dense(matrix_of(system.A, 'A')))).to_numpy()
    else:
        basis = units
        if pencil.is_constrained:
            span, _, _ = spla.qr(pencil.confine(units).to_numpy(), mode='economic', pivoting=True)
            basis = space.from_numpy(np.ascontiguousarray(span[:, :pencil.dimension]))
        A = np.hstack([basis.inner(pencil.solve_mass(system.A.apply(block))) for block in blocks_of(basis, 256)])
    A, d = balanced(A)
    B, scaled = basis.inner(system.start) / d[:, None], basis.copy()
    scaled.scal(d)

    def spanned(X: np.ndarray) -> VectorArray:
        return scaled.lincomb(X / d[:, None]) if pencil.is_constrained else space.from_numpy(X)

    outputs = system.outputs_on(scaled)
    if not pencil.is_constrained:
        scaled = space.empty()

    def states(V: np.ndarray) -> VectorArray:
        return system.to_model(spanned(V * d[:, None]))

    def tests(W: np.ndarray) -> VectorArray:
        return system.to_model(pencil.solve_mass(spanned(W / d[:, None]), adjoint=True), dual=True)

    return SmallSystem(A, B, *outputs, lift=Lift(states, tests))
