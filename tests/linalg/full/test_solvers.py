import numpy as np
import oracle
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.operators.constructions import IdentityOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.matrix_equations.equations import SylvesterEquation
from pymor.solvers.matrix_equations.sylvester import SylvesterSchurSolver
from pymor.vectorarrays.numpy import NumpyVectorSpace
from zoo import heat, oscillators, random_matrices

from pymor_lqo.gramians.direct._exponential import propagate
from pymor_lqo.gramians.direct._sylvester import PairedSylvesterSolver
from pymor_lqo.linalg.full._basis import Basis
from pymor_lqo.linalg.full._dissipation import find_geometry
from pymor_lqo.linalg.full._factorization import Factorization
from pymor_lqo.linalg.full._galerkin import Galerkin
from pymor_lqo.linalg.full._pencil import Pencil


@pytest.mark.parametrize(('model', 't', 'grid'), [(heat(0.2), 0.3, {'graded': 10}),
                                                  (oscillators(40, top=8), 30, {'panels': 40})])
def test_the_krylov_exponential_and_its_gramian(model, t, grid):
    A, B, *_ = oracle.standard_form(model)
    start, pieces = model.solution_space.from_numpy(B), []
    geometry = find_geometry(Pencil(model.A.assemble(), model.E), [model.M[0].matrix])
    end = propagate(geometry, start, t, sink=lambda Z: pieces.append(Z.to_numpy())).to_numpy()
    assert spla.norm(end - spla.expm(A * t) @ B) < 1e-10 * spla.norm(end)
    Z, X = np.hstack(pieces), oracle.samples(A, B, *oracle.rule(0, t, **grid))
    assert spla.norm(Z @ Z.T - X @ X.T) < 1e-10 * spla.norm(X @ X.T)


def test_the_sylvester_solver_is_pymors_with_one_factorization_per_pair(monkeypatch):
    (A, B, C, _, _, E), (Ar, Br, Cr, _, _, Er) = random_matrices(0, n=20), random_matrices(1, n=7)
    equation = SylvesterEquation.from_matrices(A, Ar, E, Er, B, Br, C, Cr)
    factorized, original = [], Factorization.__init__
    monkeypatch.setattr(Factorization, '__init__', lambda *given: factorized.append(1) or original(*given))
    solver = PairedSylvesterSolver()
    ours = solver.solve(equation.with_(C=None, Cr=None)), solver.solve(equation.with_(B=None, Br=None))
    assert len(factorized) == np.count_nonzero(spla.eigvals(Ar, Er).imag >= 0) < 7
    for X, Y in zip(ours, SylvesterSchurSolver().solve(equation), strict=True):
        assert X.to_numpy() == pytest.approx(Y.to_numpy(), abs=1e-12)


def test_a_basis_drops_dependent_vectors_and_keeps_tiny_ones():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 5)) @ rng.standard_normal((5, 40))
    X[:, 7] = 1e-30 * rng.standard_normal(50)
    G = sps.diags(np.arange(1.0, 51))
    basis = Basis(NumpyVectorSpace(50), NumpyMatrixOperator(G), capacity=2)
    basis.extend(NumpyVectorSpace.from_numpy(X))
    U = basis.U.to_numpy()
    assert pytest.approx(np.eye(6), abs=1e-14) == U.T @ G @ U


def test_a_long_krylov_basis_stays_orthonormal():
    omega = np.linspace(0.4, 30, 300)
    A = NumpyMatrixOperator(sps.block_diag([[[0, w], [-w, -0.01 * w]] for w in omega], 'csc'))
    start = A.source.from_numpy(np.random.default_rng(0).standard_normal((600, 3)))
    krylov = Galerkin(find_geometry(Pencil(A, IdentityOperator(A.source)), []), start)
    while len(krylov) < 450:
        krylov.step(6.3)
    assert np.abs(krylov.basis.U.gramian() - np.eye(450)).max() < 1e-13


def test_a_basis_stays_orthonormal_in_a_nearly_singular_product():
    """Its inner products have five digits only, and most of the vectors lie nearly in the span of the earlier ones."""
    rng = np.random.default_rng(0)
    Q, _ = np.linalg.qr(rng.standard_normal((60, 60)))
    M = Q * np.r_[np.ones(40), np.full(20, 1e-11)] @ Q.T
    product = NumpyMatrixOperator((M + M.T) / 2)
    basis = Basis(product.source, product)
    basis.extend(product.source.from_numpy(rng.standard_normal((60, 45))))
    for size in np.geomspace(1e-13, 1e-3, 40):
        basis.extend(basis.U.lincomb(rng.standard_normal(len(basis)))
                     + product.source.from_numpy(size * rng.standard_normal(60)))
    assert np.abs(basis.U.gramian(product) - np.eye(len(basis))).max() < 1e-2
