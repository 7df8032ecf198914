"""Models as a finite element library assembles them, with its own numbering and its stored zeros. Needs scikit-fem.

Each function returns the arguments of `LQOModel.from_matrices`, and a time T in which the model does something.
`size` scales the number of cells along an edge.
"""

import numpy as np
import scipy.sparse as sp
import skfem as fem
from scipy.spatial import Delaunay
from skfem.helpers import curl, dd, ddot, div, dot, grad
from skfem.models import laplace, mass
from skfem.models.elasticity import lame_parameters, linear_elasticity


def grid(kind, cells, lengths):
    return kind.init_tensor(*(np.linspace(0, length, n + 1) for n, length in zip(cells, lengths, strict=True)))


def scattered(count):
    """An unstructured mesh of the unit square, whose nodes come in no order."""
    rng = np.random.default_rng(0)
    points = np.mgrid[0:1:count * 1j, 0:1:count * 1j].reshape(2, -1)
    points += 0.3 / count * rng.uniform(-1, 1, points.shape) * ((points > 0) & (points < 1))
    points = rng.permutation(points, axis=1)
    return fem.MeshTri(np.ascontiguousarray(points), np.ascontiguousarray(Delaunay(points.T).simplices.T))


def _heat(mesh, element, drift=0.0):
    cells, faces = fem.Basis(mesh, element), fem.FacetBasis(mesh, element)
    K = laplace.assemble(cells) + mass.assemble(faces)
    if drift:
        K = K + fem.BilinearForm(lambda u, v, w: drift * grad(u)[0] * v).assemble(cells)
    E, b = mass.assemble(cells), fem.LinearForm(lambda v, w: v * (w.x[0] < 1e-9)).assemble(faces)
    return dict(A=-K, B=b, C=None, M=E, E=E), 0.1


def _structure(M, K, b, free, hertz):
    """The energy of a structure with 2% damping at two frequencies."""
    M, K, (low, high) = M[free][:, free], K[free][:, free], 2 * np.pi * np.array(hertz)
    D, one = 0.04 / (low + high) * (low * high * M + K), sp.eye(len(free))
    return dict(A=sp.bmat([[None, one], [-K, -D]]), B=np.r_[0 * b[free], b[free]], C=None,
                M=sp.block_diag([K, M]) / 2, E=sp.block_diag([one, M])), 3 / hertz[0]


def heat_on_triangles(size=1.0):
    return _heat(grid(fem.MeshTri, [round(140 * size)] * 2, (1, 1)), fem.ElementTriP1())


def heat_on_quadratic_triangles(size=1.0):
    return _heat(grid(fem.MeshTri, [round(70 * size)] * 2, (1, 1)), fem.ElementTriP2())


def heat_on_scattered_nodes(size=1.0):
    return _heat(scattered(round(140 * size)), fem.ElementTriP1())


def heat_on_tetrahedra(size=1.0):
    return _heat(grid(fem.MeshTet, [round(24 * size)] * 3, (1, 1, 1)), fem.ElementTetP1())


def drifting_heat(size=1.0):
    return _heat(grid(fem.MeshQuad, [round(140 * size)] * 2, (1, 1)), fem.ElementQuad1(), drift=40.0)


def bar_of_tetrahedra(size=1.0):
    mesh = grid(fem.MeshTet, [round(n * size) for n in (30, 4, 3)], (0.5, 0.06, 0.04))
    cells = fem.Basis(mesh, fem.ElementVector(fem.ElementTetP2()))
    K = linear_elasticity(*lame_parameters(210e9, 0.3)).assemble(cells)
    M = fem.BilinearForm(lambda u, v, w: 7850 * dot(u, v)).assemble(cells)
    b = fem.LinearForm(lambda v, w: 1e7 * v[2] * (w.x[0] > 0.45)).assemble(cells)
    return _structure(M, K, b, cells.complement_dofs(cells.get_dofs(lambda x: x[0] < 1e-9)), (130, 2000))


def clamped_plate(size=1.0):
    cells = fem.Basis(grid(fem.MeshTri, [round(n * size) for n in (56, 42)], (0.8, 0.6)), fem.ElementTriMorley())
    K = fem.BilinearForm(lambda u, v, w: 51.3 * ddot(dd(u), dd(v))).assemble(cells)
    b = fem.LinearForm(lambda v, w: 100 * v * (w.x[0] < 0.3) * (w.x[1] < 0.2)).assemble(cells)
    return _structure(5.4 * mass.assemble(cells), K, b, cells.complement_dofs(cells.get_dofs()), (40, 600))


def edge_elements(size=1.0):
    """Eddy currents in a conducting cube, with the magnetic energy as the output. K has a large null space."""
    cells = fem.Basis(grid(fem.MeshTet, [round(12 * size)] * 3, (1, 1, 1)), fem.ElementTetN0())
    K = fem.BilinearForm(lambda u, v, w: dot(curl(u), curl(v))).assemble(cells)
    E = fem.BilinearForm(lambda u, v, w: dot(u, v)).assemble(cells)
    b = fem.LinearForm(lambda v, w: curl(v)[2] * (abs(w.x - 0.5).max(axis=0) < 0.25)).assemble(cells)
    free = cells.complement_dofs(cells.get_dofs())
    K, E = K[free][:, free], E[free][:, free]
    return dict(A=-K, B=b[free], C=None, M=K / 2, E=E), 0.1


def channel_flow(size=1.0):
    """Stokes flow in Taylor-Hood elements, open at its right end, with its kinetic energy."""
    mesh = grid(fem.MeshTri, [round(n * size) for n in (60, 20)], (3, 1))
    speeds = fem.Basis(mesh, fem.ElementVector(fem.ElementTriP2()))
    K = fem.BilinearForm(lambda u, v, w: ddot(grad(u), grad(v))).assemble(speeds)
    M = fem.BilinearForm(lambda u, v, w: dot(u, v)).assemble(speeds)
    G = fem.BilinearForm(lambda u, q, w: div(u) * q).assemble(speeds, speeds.with_element(fem.ElementTriP1()))
    b = fem.LinearForm(lambda v, w: v[0] * (w.x[1] < 0.3)).assemble(speeds)
    free = speeds.complement_dofs(speeds.get_dofs(mesh.facets_satisfying(lambda x: x[0] < 3 - 1e-9, True)))
    E = sp.block_diag([M[free][:, free], 0 * sp.eye(G.shape[0])])
    return dict(A=sp.bmat([[-K[free][:, free], G[:, free].T], [G[:, free], None]]),
                B=np.r_[b[free], np.zeros(G.shape[0])], C=None, M=E / 2, E=E), 0.1


MODELS = {f.__name__: f for f in (heat_on_triangles, heat_on_quadratic_triangles, heat_on_scattered_nodes,
                                  heat_on_tetrahedra, drifting_heat, bar_of_tetrahedra, clamped_plate, edge_elements,
                                  channel_flow)}
