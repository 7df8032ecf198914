"""The end of the preparation: from simplified equations to an ordinary system of operators, with no derivative of u."""

from functools import reduce

import numpy as np
import scipy.sparse as sps
from pymor.operators.constructions import NumpyConversionOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix, is_symmetric, symmetric_part
from pymor_lqo.core._operators import MapOperator, as_sparse, has_matrix, matrix_of, operator_of
from pymor_lqo.linalg.full._changes import Change, congruence
from pymor_lqo.linalg.full._constrained import ConstrainedPair
from pymor_lqo.linalg.full._geometry import Geometry
from pymor_lqo.linalg.full._pencil import Pencil
from pymor_lqo.systems._descriptor import Descriptor, plus, times
from pymor_lqo.systems._energy import find_geometry, sparse_geometry
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._outputs import LEFT_OVER, derivative_fault, initial_state_fault, with_feedthrough
from pymor_lqo.systems._system import System
from pymor_lqo.systems.steps._constraints import constrained

_vectors = NumpyVectorSpace.from_numpy


def ordinary_system(equations: Equations, given: Descriptor, simple: Descriptor) -> System:
    space, forms = equations.A.source, _forms(equations)
    found = None if simple.is_regular else constrained(simple.A, simple.E, equations.solvers.shifted)
    if found is None:
        pair, structure, hidden = None, simple.structure, simple.tests[:, :0]
        energies = _on(simple.states[0], _energies(equations, forms))
        geometry = sparse_geometry(simple, energies, equations.solvers.shifted)
    else:
        pair, order = found
        n, structure = pair.space.dim, None
        energies = [] if simple.structure is None else _on(order.states[:, :n], [simple.structure.energy(0.0)])
        simple = simple.rescaled(order, pair.A, pair.E)
        energies += _on(simple.states[0][:, :n], _energies(equations, forms))
        geometry, hidden = find_geometry(Pencil(*pair.operators()), energies), simple.tests[:, n:]
    B, following = _without_derivatives(simple, geometry.pencil, pair)
    lift = NumpyConversionOperator(space, 'from_numpy')
    states, tests = lift @ _states(simple, geometry.pencil, pair), lift @ _tests(simple, pair)
    M = {i: NumpyMatrixOperator(_symmetric(_on(simple.states[0], [forms[i]])[0]))
         if i in forms and pair is None and not _sees_rates(forms[i], simple) else states.H @ op @ states
         for i, op in equations.M.items()}
    direct = [space.from_numpy(U[:, :equations.inputs]) for U in following]
    C, feedthrough = with_feedthrough(equations, states, direct)
    fault = derivative_fault(equations, direct[1:], given.ports.linear) or initial_state_fault(equations, given, hidden)
    return System(geometry, _vectors(B), C, M, equations.solvers, states, tests,
                  structure if structure and structure.is_symmetric else None, feedthrough, flat=True,
                  is_condensed=simple.is_condensed or pair is not None, fault=fault)


def _without_derivatives(simple: Descriptor, pencil: Pencil,
                         pair: ConstrainedPair | None) -> tuple[np.ndarray, list[np.ndarray]]:
    """B of the ordinary system, and the part of the model's state that follows u, u', … at once."""
    B, direct = list(simple.B), [0 * simple.B[0]]
    if pair is not None:
        for degree, F in enumerate(simple.B):
            parts = [np.where(np.abs(X) > 1e-3 * LEFT_OVER * np.abs(X).max(axis=0), X, 0) for X in pair.following(F)]
            B[degree] = pair.tests_adjoint(F + simple.A @ parts[0])
            direct = plus(direct, [0 * F] * degree + parts)

    def whole(X: np.ndarray) -> np.ndarray:
        return X if pair is None else pair.states(X)

    while len(B) > 1:  # x = x̃ + E⁻¹Bₖ u⁽ᵏ⁻¹⁾ removes the highest derivative
        jump = pencil.solve_mass(_vectors(B.pop()))
        B[-1] = B[-1] + pencil.A.apply(jump).to_numpy()
        direct = plus(direct, [0 * simple.B[0]] * (len(B) - 1) + [whole(jump.to_numpy())])
    following = plus(simple.following, times(simple.states, direct))
    rates = [whole(X) for X in _rates(pencil, pencil.solve_mass(_vectors(B[0])).to_numpy(), len(simple.states) - 1)
             ] if len(simple.states) > 1 else []
    for degree, X in enumerate(simple.states[1:], 1):  # sᵏ x = Fᵏ x + Σ Fʲ E⁻¹B u⁽ᵏ⁻¹⁻ʲ⁾, with F = E⁻¹A
        following = plus(following, [X @ rate for rate in reversed(rates[:degree])])
    return B[0], following


def _rates(pencil: Pencil, X: np.ndarray, count: int) -> list[np.ndarray]:
    """X, F X, F² X, … with F = E⁻¹A."""
    found = [X]
    while len(found) < count:
        found.append(pencil.solve_mass(pencil.A.apply(_vectors(found[-1]))).to_numpy())
    return found


def _states(simple: Descriptor, pencil: Pencil, pair: ConstrainedPair | None) -> Operator:
    if pair is None and len(simple.states) == 1:
        return NumpyMatrixOperator(simple.states[0])

    def forward(X: np.ndarray) -> np.ndarray:
        rates = _rates(pencil, X, len(simple.states))
        wholes = rates if pair is None else map(pair.states, rates)
        return np.asarray(reduce(np.add, (term @ Y for term, Y in zip(simple.states, wholes, strict=True))))

    def backward(Y: np.ndarray) -> np.ndarray:
        def horner(total: np.ndarray, term: np.ndarray) -> np.ndarray:
            rates = pencil.A.apply_adjoint(pencil.solve_mass(_vectors(total), adjoint=True))
            return np.asarray(term + rates.to_numpy())

        return reduce(horner, [X.T @ Y if pair is None else pair.states_adjoint(X.T @ Y) for X in simple.states[::-1]])

    return MapOperator(forward, backward, NumpyVectorSpace(simple.tests.shape[0]), pencil.A.source)


def _tests(simple: Descriptor, pair: ConstrainedPair | None) -> Operator:
    T = simple.tests
    if pair is None:
        return NumpyMatrixOperator(T)
    return MapOperator(lambda W: T @ pair.tests(W), lambda F: pair.tests_adjoint(T.T @ F), NumpyVectorSpace(T.shape[0]),
                       pair.space)


def _sees_rates(M: Matrix, simple: Descriptor) -> bool:
    return any(abs(X.T @ M @ rate).sum() for rate in simple.states[1:] for X in simple.states)


def as_given(equations: Equations, scaled: Descriptor) -> System:
    """The user's solvers may rely on the very matrices, for a preconditioner say. So only the energy is taken over."""
    A, E = (op if isinstance(op, NumpyMatrixOperator) else operator_of(as_sparse(op))
            for op in (equations.A, equations.E))
    forms, pencil = _forms(equations), Pencil(A, E, equations.solvers.shifted)
    energies = _energies(equations, forms)
    geometry = find_geometry(pencil, energies)
    if not geometry.dissipative and (found := sparse_geometry(scaled, _on(scaled.states[0], energies))).dissipative:
        back = Change(sps.csc_array(scaled.states[0].T.power(-1)), sps.csc_array(scaled.tests.T))
        T = back(as_sparse(found.weight))
        geometry = Geometry(pencil, NumpyMatrixOperator(symmetric_part(T @ as_sparse(E))), NumpyMatrixOperator(T),
                            dissipative=True)
    lift = NumpyConversionOperator(equations.A.source, 'from_numpy')
    M = {i: NumpyMatrixOperator(forms[i]) if i in forms else lift.H @ op @ lift for i, op in equations.M.items()}
    return System(geometry, lift.H.apply(equations.B), equations.C @ lift, M, equations.solvers, lift, lift, flat=True)


def _forms(equations: Equations) -> dict[int, Matrix]:
    return {i: _symmetric(matrix_of(op, 'M')) for i, op in equations.M.items() if has_matrix(op)}


def _energies(equations: Equations, forms: dict[int, Matrix]) -> list[Matrix]:
    """What the system may dissipate: a known energy, or an output."""
    known = equations.energy
    return ([_symmetric(matrix_of(known, 'Q'))] if known is not None and has_matrix(known) else []) + [*forms.values()]


def _on(states: Matrix, forms: list[Matrix]) -> list[Matrix]:
    return [congruence(states, M, states) for M in forms]


def _symmetric(matrix: Matrix) -> Matrix:
    return matrix if is_symmetric(matrix, 0) else symmetric_part(matrix)
