"""The stage between a model and the numerics. It finds all structure, and hands on a well-scaled ordinary system.

In turn, it takes out states that the input prescribes, looks for a second-order structure or else for natural units,
removes states that are held by a penalty, eliminates algebraic states, and picks the energy to project in. Each step
adds to the map back to the user's states.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary, ref

import numpy as np
import scipy.sparse as sps
from pymor.operators.block import BlockDiagonalOperator
from pymor.operators.constructions import IdentityOperator, NumpyConversionOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix, dense, is_symmetric, symmetric_part
from pymor_lqo.core._operators import MapOperator, columns_of, has_matrix, low_rank_form, matrix_of
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.linalg.full._factorization import Factorization, SecondOrderFactorizer
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._lu import is_regular
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.systems._changes import Change, Ports, congruence, looks_definite, occupied, symmetrized
from pymor_lqo.systems._constraints import ConstrainedPair, constrained
from pymor_lqo.systems._energy import find_geometry, opaque_geometry
from pymor_lqo.systems._equations import Equations, Solvers
from pymor_lqo.systems._feedthrough import CANCELLED, check_derivatives, check_initial_state, with_feedthrough
from pymor_lqo.systems._low_rank import bordered, bordered_pencil
from pymor_lqo.systems._penalties import without_idle_columns, without_penalties
from pymor_lqo.systems._second_order import Structure, find_structure
from pymor_lqo.systems._system import System
from pymor_lqo.systems._units import natural_units, part_scales

# For each E that has been checked: whether it is invertible, and the A that it was checked with.
_checked: WeakKeyDictionary[Operator, tuple[bool, ref]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _Stage:
    """Sparse matrices on their way, and the part of the user's state that follows the input at once."""

    A: Matrix
    E: Matrix
    change: Change
    structure: Structure | None = None
    following: np.ndarray | None = None


@one_blas_thread()
def check_pencil(A: Operator, E: Operator) -> bool:
    """Refuse a singular E that cannot be eliminated. Return whether E is invertible, as far as one can tell."""
    if isinstance(E, IdentityOperator) or E.parametric:
        return True
    if E in _checked and (_checked[E][0] or _checked[E][1]() is A):
        return _checked[E][0]
    if isinstance(A, BlockDiagonalOperator) and isinstance(E, BlockDiagonalOperator):
        regular = all([check_pencil(a, e) for a, e in zip(A.blocks.diagonal(), E.blocks.diagonal(),  # noqa: C419
                                                          strict=True)])
    else:
        regular = not has_matrix(mass := E.assemble()) or is_regular(matrix_of(mass, 'E'))
        if not regular and not A.parametric:
            pencil = (bordered_pencil(A.assemble(), mass) or (A.assemble(), mass))[:2]
            if not has_matrix(pencil[0]):
                raise ValueError('E is singular, which is supported only where A is a NumPy or SciPy matrix too.')
            n = pencil[0].source.dim
            stage = _staged(_sparse(pencil[0]), _sparse(pencil[1]), np.zeros((n, 0)), Ports(*np.zeros((3, n))), 0.0)[0]
            constrained(stage.A, stage.E)
    _checked[E] = regular, ref(A)
    return regular


def prepare(equations: Equations, rate: float) -> System:
    """The system of these equations, for an interval that ends at 1 / `rate`."""
    if has_matrix(equations.A) and has_matrix(equations.E):
        return _of_matrices(equations, rate, check_pencil(equations.A, equations.E))
    if equations.solvers.shifted is None and (found := bordered(equations)) is not None:
        system, drop = _of_matrices(found[0], rate, regular=False), found[1]
        feedthrough = system.feedthrough and replace(system.feedthrough, states=drop.apply(system.feedthrough.states))
        return replace(system, states=drop @ system.states, tests=drop @ system.tests, feedthrough=feedthrough)
    check_pencil(equations.A, equations.E)
    geometry = opaque_geometry(Pencil(equations.A, equations.E, equations.solvers.shifted), equations.B)
    return System(geometry, equations.B, equations.C, equations.M, equations.solvers)


def _of_matrices(equations: Equations, rate: float, regular: bool) -> System:
    A, B, solvers = _sparse(equations.A), equations.B.to_numpy()[:, :equations.inputs], equations.solvers
    forms = {i: _symmetric_matrix(op) for i, op in equations.M.items() if has_matrix(op)}
    ports = _ports(equations, forms)
    pencil = A, _sparse(equations.E)
    if not equations.needs_all_states:
        pencil = without_idle_columns(*pencil, ports)
    stage, prescribing = _staged(*pencil, B, ports, rate)
    known = [_symmetric_matrix(G) for G in [equations.energy] if G is not None and has_matrix(G)]
    if not regular and (found := constrained(stage.A, stage.E, solvers.shifted)) is not None:
        pair, change = found[0], stage.change.then(found[1])
        check_initial_state(equations, A, sps.hstack([prescribing, change.tests[:, pair.space.dim:]], 'csc'))
        following, rates = _following(pair, change, B if stage.following is None else B + A @ stage.following)
        check_derivatives(equations, rates, ports)
        system = _eliminated(equations, stage, *found, [*known, *forms.values()])
        return with_feedthrough(system, equations, following + (0 if stage.following is None else stage.following))
    if regular and solvers != Solvers():
        return _as_given(equations, stage, forms, [*known, *forms.values()], rate)
    check_initial_state(equations, A, prescribing)
    change = stage.change
    forms = {i: _symmetric(congruence(change.states, M, change.states)) for i, M in forms.items()}
    geometry = _geometry(stage, [*(congruence(change.states, G, change.states) for G in known), *forms.values()], rate,
                         solvers.shifted)
    states, tests = (NumpyConversionOperator(equations.A.source, 'from_numpy') @ NumpyMatrixOperator(X)
                     for X in (change.states, change.tests))
    M = {i: NumpyMatrixOperator(forms[i]) if i in forms else states.H @ op @ states for i, op in equations.M.items()}
    system = System(geometry, tests.H.apply(equations.B), equations.C @ states, M, solvers, states, tests,
                    stage.structure if stage.structure and stage.structure.is_symmetric else None, flat=True)
    return with_feedthrough(system, equations, stage.following)


def _sparse(op: Operator) -> Matrix:
    matrix = sps.csc_array(matrix_of(op, 'A or E'))
    if not matrix.has_canonical_format or not matrix.data.all():
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix


def _symmetric_matrix(op: Operator) -> Matrix:
    return _symmetric(matrix_of(op, 'M'))


def _symmetric(matrix: Matrix) -> Matrix:
    return matrix if is_symmetric(matrix, 0) else symmetric_part(matrix)


def _ports(equations: Equations, forms: dict[int, Matrix]) -> Ports:
    C = matrix_of(equations.C, 'C') if has_matrix(equations.C) else columns_of(equations.C.H).to_numpy().T
    squares = sum((np.abs(M.diagonal()) for M in forms.values()), np.zeros(equations.order))
    for op in equations.M.values():
        if (factors := low_rank_form(op)) is not None:
            squares += np.abs(np.einsum('ij,ij->i', factors[0] @ factors[1], factors[2]))
    return Ports(np.abs(equations.B.to_numpy()).sum(axis=1), np.ravel(abs(C).sum(axis=0)), np.sqrt(squares))


def _staged(A: Matrix, E: Matrix, B: np.ndarray, ports: Ports, rate: float) -> tuple[_Stage, Matrix]:
    """Also return the tests of the equations 0 = a z + b u, each of which prescribes one state z without a rate."""
    n, (has_rate, is_dynamic) = A.shape[0], occupied(E)
    rows = np.flatnonzero(~has_rate & (np.bincount(A.indices, minlength=n) == 1))
    entries = sps.csr_array(A[rows]) if len(rows) else sps.csr_array((0, n))
    columns, first = np.unique(entries.indices, return_index=True)
    columns, first = columns[~is_dynamic[columns]], first[~is_dynamic[columns]]
    rows, pivots = rows[first], entries.data[first]
    prescribing = Change.picking(n, rows, columns, 1 / pivots)
    if not 0 < len(rows) < n:
        return _normalized(A, E, B, ports, rate), prescribing.tests
    rest = Change.picking(n, *(np.setdiff1d(np.arange(n), index) for index in (rows, columns)))
    following = -prescribing.states @ (prescribing.tests.T @ B)
    B, ports = rest.tests.T @ (B + A @ following), ports.changed(rest)
    stage = _normalized(rest(A), rest(E), B, replace(ports, driven=ports.driven + np.abs(B).sum(axis=1)), rate)
    if stage.following is not None:
        following = following + rest.states @ stage.following
    return replace(stage, change=rest.then(stage.change), following=following), prescribing.tests


def _normalized(A: Matrix, E: Matrix, B: np.ndarray, ports: Ports, rate: float) -> _Stage:
    if (found := find_structure(A, E, ports, rate)) is not None:
        return _Stage(*found[0].first_order(), found[1], found[0])
    change = natural_units(A, E, ports, rate)
    A, E, ports, following = symmetrized(change(A)), symmetrized(change(E)), ports.changed(change), None
    if (penalties := without_penalties(-A, E, ports, rate)) is not None:
        free = penalties.change
        if not penalties.drives or all(map(np.all, occupied(E))):
            if penalties.drives:  # The held states are u times a constant. The others jump with them, through E.
                held = (change.tests.T @ B) * np.where(penalties.free, 0, -1 / A.diagonal())[:, None]
                jumps = -Factorization(free(E)).solve(free.tests.T @ (E @ held))
                following = change.states @ (held + free.states @ jumps)
            A, E, ports, change = symmetrized(free(A)), symmetrized(free(E)), ports.changed(free), change.then(free)
    if (scales := part_scales([A, E], ports)) is not None:
        change = change.then(Change.scaling(1 / scales, scales))
    return _Stage(A, E, change, following=following)


def _operator(matrix: Matrix) -> Operator:
    n = matrix.shape[0]
    if matrix.nnz == n and (matrix.diagonal() == 1).all():
        return IdentityOperator(NumpyVectorSpace(n))
    return NumpyMatrixOperator(dense(matrix) if matrix.nnz > 0.25 * n * n else matrix)


def _geometry(stage: _Stage, energies: list[Matrix], rate: float, solver: Solver | None = None) -> Geometry:
    structure = stage.structure
    A = NumpyMatrixOperator(stage.A) if structure else _operator(stage.A)
    pencil = Pencil(A, _operator(stage.E), solver, SecondOrderFactorizer() if structure else None)
    if structure is None or not looks_definite(structure.M) or (structure.K.diagonal() < 0).any():
        return find_geometry(pencil, energies)
    potential, n = structure.potential(rate), len(structure.speeds)

    def beside(lower: Matrix) -> Operator:
        return NumpyMatrixOperator(sps.csc_array(sps.block_diag([potential, lower], 'csc')))

    return Geometry(pencil, beside(structure.M), beside(sps.eye(n, format='csc')), dissipative=structure.is_symmetric)


def _as_given(equations: Equations, stage: _Stage, forms: dict[int, Matrix], energies: list[Matrix],
              rate: float) -> System:
    """The user's solvers may rely on the very matrices, for a preconditioner say. So only the energy is taken over."""
    space, change = equations.A.source, stage.change
    A, E = (op if isinstance(op, NumpyMatrixOperator) else _operator(_sparse(op)) for op in (equations.A, equations.E))
    pencil = Pencil(A, E, equations.solvers.shifted)
    geometry = find_geometry(pencil, energies)
    if not geometry.dissipative and change.states.nnz == change.states.shape[1] == equations.order:
        inverse = sps.csc_array(change.states.T.power(-1))
        found = _geometry(stage, [congruence(change.states, G, change.states) for G in energies], rate)
        if found.dissipative:
            T = congruence(inverse, _sparse(found.weight), sps.csc_array(change.tests.T))
            geometry = Geometry(pencil, NumpyMatrixOperator(symmetric_part(T @ _sparse(E))), NumpyMatrixOperator(T),
                                dissipative=True)
    lift = NumpyConversionOperator(space, 'from_numpy')
    M = {i: NumpyMatrixOperator(forms[i]) if i in forms else lift.H @ op @ lift for i, op in equations.M.items()}
    return System(geometry, lift.H.apply(equations.B), equations.C @ lift, M, equations.solvers, lift, lift, flat=True)


def _eliminated(equations: Equations, stage: _Stage, pair: ConstrainedPair, order: Change,
                energies: list[Matrix]) -> System:
    change, space, n = stage.change.then(order), equations.A.source, pair.space.dim
    states = MapOperator(lambda X: change.states @ pair.states(X),
                         lambda Y: pair.states_adjoint(change.states.T @ Y), space, pair.space)
    tests = MapOperator(lambda W: change.tests @ pair.tests(W),
                        lambda F: pair.tests_adjoint(change.tests.T @ F), space, pair.space)
    energies = [congruence(change.states[:, :n], G, change.states[:, :n]) for G in energies]
    if stage.structure is not None:
        energy = sps.csc_array(sps.block_diag([stage.structure.potential(0.0), stage.structure.M], 'csc'))
        energies.insert(0, congruence(order.states[:, :n], energy, order.states[:, :n]))
    return System(find_geometry(Pencil(*pair.operators()), energies), tests.H.apply(equations.B), equations.C @ states,
                  {i: states.H @ op @ states for i, op in equations.M.items()}, equations.solvers,
                  states, tests, flat=True)


def _following(pair: ConstrainedPair, change: Change, given: np.ndarray) -> list[np.ndarray]:
    """The user's states that are proportional to u and to u'. Rounding must not make up any."""
    B = change.tests.T @ given
    B[np.abs(B) <= CANCELLED * (abs(change.tests).T @ np.abs(given))] = 0
    return [change.states @ np.where(np.abs(X) > 1e-3 * CANCELLED * np.abs(X).max(axis=0), X, 0)
            for X in pair.following(B)]
