"""The first-order model of a structure. Its large matrices are formed only for the questions that need them."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix, real_product
from pymor_lqo.core._deferred import DeferredMatrixOperator
from pymor_lqo.core._limits import DENSE_ORDER, SMALL_ORDER
from pymor_lqo.core._operators import SparsePlusLowRank
from pymor_lqo.core._parameters import Coefficient, affine_operator, is_fixed
from pymor_lqo.core._runtime import warn
from pymor_lqo.linalg.full._stiffness import Stiffness
from pymor_lqo.linalg.full._transformations import from_blocks
from pymor_lqo.linalg.small._least_squares import unexplained
from pymor_lqo.models._model import LQOModel
from pymor_lqo.structures._accelerations import InverseMass
from pymor_lqo.structures._ports import Damping, Input, LinearOutput, Output, QuadraticOutput
from pymor_lqo.systems._structural_matrices import StructuralMatrices, damper_operator
from pymor_lqo.systems._structural_system import StructuralModel
from pymor_lqo.systems.outputs._full_outputs import Accelerations
from pymor_lqo.systems.outputs._quadratic_forms import Forms, concatenated

# Trade-off: a force above this share of its terms is more than the rounding of an export leaves.
_LEAST_FORCE_SHARE = 1e-6


def energy_form(structure: Stiffness) -> Operator:
    M, K = structure.M, structure.K

    def product(X: np.ndarray) -> np.ndarray:
        q, v = np.split(X, 2)
        return np.vstack([real_product(K.T, q), real_product(M.T, v)]) / 2

    return DeferredMatrixOperator((2 * K.shape[0],) * 2, lambda: from_blocks([[K / 2, None], [None, M / 2]]),
                                  product=product, origin=structure)


def model_of(structure: Stiffness, inverse_mass: InverseMass, inputs: Sequence[Input], outputs: Sequence[Output],
             damping: Damping) -> LQOModel:
    """Make the model with the state (q, q'), which is relative to the base."""
    n, space = structure.K.shape[0], NumpyVectorSpace(2 * structure.K.shape[0])
    forms = [item.forms if isinstance(item, QuadraticOutput) else Forms.none(1, space) for item in outputs]
    starts = np.cumsum([0, *map(len, forms)]).tolist()
    linear = {start: item for start, item in zip(starts, outputs, strict=False) if isinstance(item, LinearOutput)}
    sensors, of_dampers = _sensors(linear, starts[-1], inputs, structure.M, damping)
    # A model that dense matrices can hold is cheap to prepare. But an acceleration that is written in the state cancels
    # far below the highest mode, which a steady response shows.
    is_large = 2 * n > (SMALL_ORDER if sensors.rows.nnz else DENSE_ORDER)
    matrices = _matrices(structure, damping) if is_large else None
    is_shaken = not any(item.vectors[0].any() for item in inputs)
    names = {i: item.name for i, item in linear.items() if item.vectors[2].any()}
    massless: Callable[[], Matrix] = cache(partial(_massless_parts, sensors, names, inverse_mass, structure.K, damping))
    # A projection in the modes has the whole acceleration. Only C lacks a part, and finding it takes a factorization.
    is_whole = matrices is not None and (
        matrices.is_modal if is_shaken else matrices.damps_all_motions and 2 * n > DENSE_ORDER)
    rows = sensors.rows if is_whole or not sensors.rows.nnz else sensors.rows - massless()
    B = NumpyMatrixOperator(np.vstack([0 * sensors.forces, sensors.forces]))
    C, D = _linear_outputs(sensors, structure.K, inverse_mass, damping, matrices is not None,
                           None if is_shaken else massless)
    C = affine_operator([(1.0, C), *of_dampers]) if of_dampers else C
    mass = [[sps.eye(n), None], [None, structure.M]]
    if matrices is None:
        A, E = _state_operator(structure.K, damping), NumpyMatrixOperator(from_blocks(mass))
    else:
        A, accelerations = matrices.A, sensors._replace(rows=rows) if sensors.rows.nnz else None
        known = StructuralModel(matrices, accelerations, is_shaken, (A, B, C, D))
        E = DeferredMatrixOperator((2 * n, 2 * n), partial(from_blocks, mass), origin=known)
    return LQOModel(LTIModel(A, B, C, D, E), concatenated(forms))


def _matrices(structure: Stiffness, damping: Damping) -> StructuralMatrices | None:
    if not all(is_fixed(factor) for factor, _ in damping):
        return None
    n = structure.K.shape[0]
    terms = [SparsePlusLowRank(X if factor == 1 else factor * X, factor * left, right)
             for factor, (X, left, right) in damping]
    sparse, lefts, rights = zip(*terms, SparsePlusLowRank(sps.csc_array((n, n)), *np.zeros((2, n, 0))), strict=True)
    first, *others = [X for X in sparse if X.nnz] or sparse
    return StructuralMatrices.of(structure, SparsePlusLowRank(sum(others, first), np.hstack(lefts), np.hstack(rights)))


def _state_operator(K: Matrix, damping: Damping) -> Operator:
    n = K.shape[0]
    terms = [(1.0, from_blocks([[None, sps.eye(n)], [-K, None]]))]
    for factor, (matrix, left, right) in damping:
        terms.append((factor, from_blocks([[sps.csc_array((n, n)), None], [None, -matrix]])))
        terms += [(factor, damper_operator(left, right))] if left.size else []
    return affine_operator(terms)


def _sensors(linear: dict[int, LinearOutput], count: int, inputs: Sequence[Input], M: Matrix,
             damping: Damping) -> tuple[Accelerations, list[tuple[Coefficient, Matrix]]]:
    """Return the linear outputs, and the further terms of C that the parameters of the damping bring to a reaction."""
    applied, motions = np.dstack([item.vectors for item in inputs])
    q, v, a, damped = np.dstack([np.zeros((4, M.shape[0], 0)), *(output.vectors for output in linear.values())])
    places = sps.eye(count, format='csc')[:, list(linear)]

    def placed(X: np.ndarray) -> Matrix:
        return sps.csr_array(places @ sps.csr_array(X.T))

    terms = [(factor, placed(np.vstack([0 * q, X.T @ damped + right @ (left.T @ damped)])))
             for factor, (X, left, right) in damping if damped.any()]
    others = sum((factor * X for factor, X in terms if is_fixed(factor)), placed(np.vstack([q, v])))
    sensors = Accelerations(others, placed(a), placed(a) @ motions, applied - M @ motions, motions)
    return sensors, [(factor, X) for factor, X in terms if not is_fixed(factor)]


def _massless_parts(sensors: Accelerations, names: dict[int, str], inverse_mass: InverseMass, K: Matrix,
                    damping: Damping) -> Matrix:
    """Return the parts of the rows that see motions without mass, and warn if anything moves those.

    A damping in proportion to K leaves such a motion at rest. A force or any other damper moves it.
    """
    Z, forces = inverse_mass.massless(sensors.rows[list(names)].toarray().T), sensors.forces
    for name, z in zip(names.values(), Z.T, strict=True):
        is_pushed = np.any(np.abs(z @ forces) > _LEAST_FORCE_SHARE * np.abs(z).max() * np.abs(forces).sum(axis=0))
        for _, parts in damping if z.any() else ():
            rest = unexplained((K @ z)[:, None], parts.sparse.T @ z)
            is_pushed |= np.abs(rest).max() > _LEAST_FORCE_SHARE * np.abs(parts.sparse.diagonal() * z).max()
        if is_pushed:
            warn(f'The mass matrix is singular, and a force or a damper acts on a motion without mass. The {name} '
                 'leaves that motion out, since it would need derivatives of the input. It is small on a fine mesh.')
    places = sps.eye(sensors.rows.shape[0], format='csc')[:, list(names)]
    return sps.csr_array(places @ sps.csr_array((K @ Z).T))


def _linear_outputs(sensors: Accelerations, K: Matrix, inverse_mass: InverseMass, damping: Damping,
                    is_deferred: bool, warns: Callable[[], object] | None) -> tuple[Operator, Operator | None]:
    """Return C and D. With M c = e, the acceleration eᵀ q'' is cᵀ (f − D q' − K q). `warns` tells what that lacks."""
    if not sensors.rows.nnz:
        return NumpyMatrixOperator(sensors.others), None
    used = np.flatnonzero(np.diff(sensors.rows.indptr))
    places = sps.eye(sensors.rows.shape[0], format='csc')[:, used]
    solved: Callable[[], np.ndarray] = cache(partial(inverse_mass.solve, sensors.rows[used].toarray().T))

    def make_C() -> Operator:
        if warns:
            warns()
        c = solved()
        terms = [(factor, np.vstack([0 * c, -X.T @ c - right @ (left.T @ c)])) for factor, (X, left, right) in damping]
        terms = [(1.0, np.vstack([-K @ c, 0 * c])), *((factor, X) for factor, X in terms if X.any())]
        return affine_operator([(1.0, sensors.others),
                                *((factor, sps.csr_array(places @ sps.csr_array(X.T))) for factor, X in terms)])

    def make_D() -> np.ndarray:
        D = places @ (solved().T @ sensors.forces) + sensors.direct
        sizes = places @ (np.abs(solved()).T @ np.abs(sensors.forces))
        return D * (np.abs(D) > _LEAST_FORCE_SHARE * sizes)  # A base passes nothing on at once.

    if is_deferred:
        return (DeferredMatrixOperator(sensors.others.shape, lambda: make_C().matrix),
                DeferredMatrixOperator(sensors.direct.shape, make_D, sparse=False))
    return make_C(), NumpyMatrixOperator(D) if (D := make_D()).any() else None
