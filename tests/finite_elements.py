"""Models on the operators of FEniCSx and NGSolve. Each function returns two that make the model: on the operators, and
on their matrices in SciPy."""

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.block import BlockDiagonalOperator
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_lqo import LQOModel


def _structure(M, K, B):
    """It has 2% damping at 130 and at 2,000 Hz, and its energy as the output."""
    return LQOModel.from_lti(SecondOrderModel(M, (30.7 * M + 3e-6 * K).assemble(), K, B, 0 * B.H),
                             BlockDiagonalOperator([0.5 * K, 0.5 * M]))


def _heat(M, K, B):
    return LQOModel.from_lti(LTIModel((-K).assemble(), B, B.H, E=M), M)


def _makers(build, operators, matrices, load):
    M, K = matrices
    return (lambda: build(*operators(), VectorArrayOperator(load)),
            lambda: build(*map(NumpyMatrixOperator, (M.tocsc(), K.tocsc(), load.to_numpy()))))


def _in_fenicsx(build, V, mass, stiffness, load, conditions):
    from dolfinx import fem
    from dolfinx.fem import petsc
    from pymor.bindings.fenicsx import FenicsxMatrixOperator, FenicsxVectorSpace

    matrices = [petsc.assemble_matrix(fem.form(form), conditions) for form in (mass, stiffness)]
    for matrix in matrices:
        matrix.assemble()
    b = petsc.assemble_vector(fem.form(load))
    petsc.set_bc(b, conditions)
    return _makers(build, lambda: [FenicsxMatrixOperator(X, V, V) for X in matrices],
                   [sps.csr_array(X.getValuesCSR()[::-1]) for X in matrices], FenicsxVectorSpace(V).make_array([b]))


def bar_in_fenicsx(cells=(20, 3, 2)):
    """A clamped steel bar of quadratic tetrahedra, with a load near its end."""
    import ufl
    from dolfinx import fem, mesh
    from mpi4py import MPI

    box = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [0.5, 0.06, 0.04]], cells)
    V = fem.functionspace(box, ('Lagrange', 2, (3,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(box)
    stress = 1.21e11 * ufl.div(u) * ufl.Identity(3) + 1.62e11 * ufl.sym(ufl.grad(u))
    clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    return _in_fenicsx(_structure, V, 7850 * ufl.inner(u, v) * ufl.dx, ufl.inner(stress, ufl.grad(v)) * ufl.dx,
                       ufl.conditional(x[0] > 0.45, 1e7, 0) * v[2] * ufl.dx, [clamp])


def heat_in_fenicsx(cells=50):
    import ufl
    from dolfinx import fem, mesh
    from mpi4py import MPI

    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(square, ('Lagrange', 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
    return _in_fenicsx(_heat, V, u * v * ufl.dx, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + u * v * ufl.ds,
                       ufl.conditional(x[0] < 1e-9, 1, 0) * v * ufl.ds, [])


def heat_in_ngsolve(size=0.02):
    import ngsolve as ng
    from pymor.bindings.ngsolve import NGSolveMatrixOperator, NGSolveVectorSpace

    V = ng.H1(ng.Mesh(ng.unit_square.GenerateMesh(maxh=size)), order=1)
    (u, v), space = V.TnT(), NGSolveVectorSpace(V)
    mass, stiffness = u * v * ng.dx, ng.grad(u) * ng.grad(v) * ng.dx + u * v * ng.ds
    forms = [ng.BilinearForm(form).Assemble() for form in (mass, stiffness)]
    load = space.from_numpy(ng.LinearForm(v * ng.ds('left')).Assemble().vec.FV().NumPy()[:, None].copy())
    return _makers(_heat, lambda: [NGSolveMatrixOperator(form.mat, space, space) for form in forms],
                   [sps.csr_array(tuple(map(np.array, form.mat.CSR()))) for form in forms], load)
