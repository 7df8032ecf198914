"""Solvers that count their calls, and a backend whose vectors never become NumPy arrays."""

import numpy as np
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.algorithms.to_matrix import to_matrix
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.block import BlockDiagonalOperator
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR, SylvesterSolver
from pymor.solvers.matrix_equations.sylvester import SylvesterSchurSolver
from pymor.vectorarrays.list import ListVectorSpace, NumpyVector

from pymor_lqo import LQOModel


class CountingSolver(Solver):
    def __init__(self):
        self.calls = []

    def _solve(self, operator, V, mu, initial_guess):
        self.calls.append(len(V))
        return ScipySpSolveSolver().solve(NumpyMatrixOperator(sps.csc_matrix(to_matrix(operator))), V), {}


class CountingLyapunov(LyapunovSolverLR):
    def __init__(self):
        self.calls = []

    def _solve(self, equation):
        self.calls.append(equation.dim)
        return ADILyapunovSolver().solve(equation)


class CountingSylvester(SylvesterSolver):
    def __init__(self):
        self.calls = []

    def _solve(self, equation):
        self.calls.append(equation.dim)
        return SylvesterSchurSolver().solve(equation)


class OpaqueVector(NumpyVector):
    def to_numpy(self, ensure_copy=False):
        raise NotImplementedError


class OpaqueSpace(ListVectorSpace):
    vector_type = OpaqueVector

    def __init__(self, dim):
        self.dim = dim

    def __eq__(self, other):
        return type(other) is OpaqueSpace and other.dim == self.dim

    def zero_vector(self):
        return OpaqueVector(np.zeros(self.dim))

    def make_vector(self, obj):
        return OpaqueVector(np.array(obj))


class OpaqueOperator(Operator):
    linear = True

    def __init__(self, entries, solver=None, name=None):
        self.entries, self.solver, self.name = sps.csc_array(entries), solver, name
        self.source = self.range = OpaqueSpace(entries.shape[0])
        self._lu = None

    def _each(self, function, U):
        return self.source.make_array([function(u._array) for u in U.vectors])

    def apply(self, U, mu=None):
        return self._each(self.entries.dot, U)

    def apply_adjoint(self, V, mu=None):
        return self._each(self.entries.T.conj().dot, V)

    def _solved(self, V, trans):
        self._lu = self._lu or spsla.splu(self.entries.astype(complex))
        real = np.isrealobj(self.entries)
        return self._each(lambda v: self._lu.solve(v, trans).real if real and np.isrealobj(v)
                          else self._lu.solve(v, trans), V), {}

    def _apply_inverse(self, V, mu, initial_guess):
        return self._solved(V, 'N')

    def _apply_inverse_adjoint(self, U, mu, initial_guess):
        return self._solved(U, 'H')

    def _assemble_lincomb(self, operators, coefficients, identity_shift=0.0, name=None):
        return OpaqueOperator(sum((c * op.entries for c, op in zip(coefficients, operators, strict=True)),
                                  identity_shift * sps.eye(self.source.dim)))


def opaque_structure(M, D, K, b):
    """A `SecondOrderModel` with its energy and bᵀ q as one output."""
    M, D, K = map(OpaqueOperator, (M, D, K))
    B = VectorArrayOperator(K.source.make_array([np.ravel(b)]))
    return LQOModel(SecondOrderModel(M, D, K, B, B.H), BlockDiagonalOperator([0.5 * K, 0.5 * M]))


def opaque(model):
    A, B, C, M, _, E = model.to_matrices('dense')
    space = OpaqueSpace(model.order)
    lti = LTIModel(OpaqueOperator(A), VectorArrayOperator(space.make_array(list(B.T))),
                   VectorArrayOperator(space.make_array(list(C)), adjoint=True),
                   E=None if E is None else OpaqueOperator(E), T=model.T, time_stepper=model.time_stepper)
    return LQOModel(lti, [OpaqueOperator(X) for X in M])
