"""The energy that a system is projected in: that of its structure or its mass, a known one, or an output."""

from functools import cache, partial

import numpy as np
import scipy.sparse as sps
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_lqo.core._checks import Matrix, symmetric_part
from pymor_lqo.core._deferred import DeferredMatrixOperator
from pymor_lqo.core._operators import as_sparse, has_matrix, matrix_of, operator_of
from pymor_lqo.linalg.full._dissipation import find_geometry
from pymor_lqo.linalg.full._factorization import SecondOrderFactorizer
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._low_rank_update import UpdatedPair
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.linalg.full._transformations import Change, congruence, from_blocks, looks_definite
from pymor_lqo.systems._system import System


def energies(system: System, known: Operator | None) -> list[Matrix]:
    """What the system may dissipate: a `known` energy of the model, or an output."""
    forms = [symmetric_part(matrix_of(known, 'Q'))] if known is not None and has_matrix(known) else []
    states, *_ = system.substitution.states
    return [congruence(states, G, states) for G in (*forms, *system.outputs.matrices.values())]


def energy_on_model(system: System) -> Operator | None:
    """Return the energy of a structure as a form of the model's state, so that it outlasts the structure.

    It is exact where the steps have only picked and scaled states. Like any candidate, it is tested before it is used.
    """
    if system.structure is None:
        return None
    states, *_ = system.substitution.states
    inverse = sps.csc_array(sps.diags(1 / np.ravel(states.power(2).sum(axis=0))) @ states.T)
    return NumpyMatrixOperator(congruence(inverse, system.structure.energy, inverse))


def sparse_geometry(system: System, known: Operator | None) -> Geometry:
    """Choose the geometry of a system in matrices whose E is invertible."""
    (A, E), structure, solver = system.matrices, system.structure, system.solvers.shifted
    if structure is None:
        return find_geometry(Pencil(operator_of(A), operator_of(E), solver), energies(system, known))
    pencil = Pencil(NumpyMatrixOperator(A), operator_of(E), solver, SecondOrderFactorizer())
    if structure.dampers is not None:
        left, right = (np.vstack([0 * X, X]) for X in structure.dampers)
        pencil = Pencil(*UpdatedPair(pencil, -left, right).operators())
    elif not looks_definite(structure.M) or (structure.K.diagonal() < 0).any():
        return find_geometry(pencil, energies(system, known))
    potential = cache(partial(structure.potential, system.rate))  # A basis of displacements needs neither matrix.

    def with_potential(lower: Matrix) -> Operator:
        return DeferredMatrixOperator(A.shape, lambda: from_blocks([[potential(), None], [None, lower]]))

    energy, weight = map(with_potential, (structure.M, sps.eye(len(structure.speeds))))
    return Geometry(pencil, energy, weight, dissipative=structure.is_symmetric)


def geometry_as_given(given: System, flat: System, scaled: System) -> Geometry:
    """Choose a geometry on the model's very matrices. If these hide the energy, take that of the `scaled` system."""
    A, E = (op if isinstance(op, NumpyMatrixOperator) else operator_of(as_sparse(op)) for op in (given.A, given.E))
    pencil, known = Pencil(A, E, given.solvers.shifted), given.geometry.product
    plain = find_geometry(pencil, energies(flat, known))
    if plain.dissipative or not (found := sparse_geometry(scaled, known)).dissipative:
        return plain
    (states,), tests, _ = scaled.substitution
    back = Change(sps.csc_array(states.T.power(-1)), sps.csc_array(tests.T))
    weight = back(as_sparse(found.weight))
    product = symmetric_part(weight @ as_sparse(E))
    return Geometry(pencil, NumpyMatrixOperator(product), NumpyMatrixOperator(weight), dissipative=True)
