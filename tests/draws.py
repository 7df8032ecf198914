"""Models that scikit-fem assembles, drawn at random, with the seven calls judged and their work counted.

`python tests/draws.py 300` is the long run. A second number is the first seed, and a third the number of rows.
"""

import sys
import time
import warnings
from typing import NamedTuple

import calls
import meshes
import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
import skfem as fem
from counting import counted
from pymor.core.exceptions import AccuracyError
from pymor.core.logger import set_log_levels
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial import Delaunay
from skfem.helpers import curl, dd, ddot, div, dot, grad, inner
from skfem.models.elasticity import lame_parameters, linear_elasticity

from pymor_lqo import LQOModel

ELEMENTS = {
    'heat': 'TriP1 TriP2 TriP3 TriCR Quad1 Quad2 QuadS2 TetP1 TetP2 Hex1',
    'drift': 'TriP1 TriP2 Quad1 TetP1',
    'solid': 'TriP1 TriP2 Quad1 Quad2 TetP1 TetP2 Hex1',
    'plate': 'TriMorley',
    'eddy': 'TriN1 TetN0',
    'flow': 'TriP2 TriMini Quad2',
}
TRAITS = {'mesh': 'even graded jittered scattered', 'numbering': 'given shuffled banded', 'zeros': 'given none more',
          'supports': 'condense enforce penalize'}
MODAL_ROWS = 2500  # up to here, the modes judge the responses in time


class Draw(NamedTuple):
    physics: str
    element: str
    mesh: str
    numbering: str
    zeros: str
    supports: str
    duration: float = 1.0  # T in units of a time that suits the physics
    rows: int = 700

    @classmethod
    def of(cls, seed, rows=700):
        rng = np.random.default_rng(seed)
        physics = str(rng.choice(list(ELEMENTS), p=[0.3, 0.1, 0.25, 0.15, 0.1, 0.1]))
        traits = [str(rng.choice(words.split())) for words in (ELEMENTS[physics], *TRAITS.values())]
        return cls(physics, *traits, round(10 ** rng.uniform(-0.7, 0.7), 2), rows)


def _mesh(draw, cells):
    shape = next(name for name in ('Tri', 'Quad', 'Tet', 'Hex') if draw.element.startswith(name))
    lengths = (1.0, 0.7) if shape in ('Tri', 'Quad') else (1.0, 0.5, 0.4)
    kind, rng = getattr(fem, f'Mesh{shape}'), np.random.default_rng(0)
    mesh = meshes.grid(kind, [max(round(cells * length), 2) for length in lengths], lengths)
    ends, points = np.array(lengths)[:, None], mesh.p.copy()
    if draw.mesh == 'graded':
        points = ends * np.expm1(2 * points / ends) / np.expm1(2)
    elif draw.mesh != 'even':
        points += 0.2 / cells * rng.uniform(-1, 1, points.shape) * ((points > 0) & (points < ends))
    if draw.mesh == 'scattered' and shape == 'Tri':
        points = np.ascontiguousarray(rng.permutation(points, axis=1))
        return kind(points, np.ascontiguousarray(Delaunay(points.T).simplices.T))
    return kind(points, mesh.t)


def _basis(draw):
    element = getattr(fem, f'Element{draw.element}')()
    element = fem.ElementVector(element) if draw.physics in ('solid', 'flow') else element
    cells = 3
    while draw.rows > fem.Dofs(_mesh(draw, cells), element).N:
        cells += 1 + cells // 10
    return fem.Basis(_mesh(draw, cells), element)


def _assembled(draw):
    """Return K, the mass, the load, the fixed rows, and for a flow its divergence."""
    basis, physics = _basis(draw), draw.physics
    stiffness = {
        'solid': linear_elasticity(*lame_parameters(210e9, 0.3)),
        'plate': fem.BilinearForm(lambda u, v, w: 51.3 * ddot(dd(u), dd(v))),
        'eddy': fem.BilinearForm(lambda u, v, w: inner(curl(u), curl(v))),
        'drift': fem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) + 8 * grad(u)[0] * v),
    }.get(physics, fem.BilinearForm(lambda u, v, w: inner(grad(u), grad(v))))
    density = {'solid': 7850.0, 'plate': 5.4}.get(physics, 1.0)

    def load(v, w):
        part = curl(v) if physics == 'eddy' else v
        return (part if np.ndim(part) == 2 else part[-1 if physics != 'flow' else 0]) * (w.x[0] > 0.6) * (w.x[1] < 0.3)

    def is_held(x):
        return x[0] < (1 - 1e-9 if physics == 'flow' else 2 if physics in ('eddy', 'plate') else 1e-9)

    fixed = basis.get_dofs(basis.mesh.facets_satisfying(is_held, True)).flatten()
    G = None
    if physics == 'flow':
        pressures = basis.with_element(fem.ElementQuad1() if draw.element == 'Quad2' else fem.ElementTriP1())
        G = fem.BilinearForm(lambda u, q, w: div(u) * q).assemble(basis, pressures)
    mass = fem.BilinearForm(lambda u, v, w: density * inner(u, v)).assemble(basis)
    return stiffness.assemble(basis), mass, fem.LinearForm(load).assemble(basis), fixed, G


class Case:
    """The model as the draw has it, and for the judge the same without its fixed rows."""

    def __init__(self, draw):
        self.draw, (K, M, b, fixed, G) = draw, _assembled(draw)
        free = np.setdiff1d(np.arange(len(b)), fixed)
        self.K, self.M, self.b, self.G = K[free][:, free], M[free][:, free], b[free], G if G is None else G[:, free]
        self.is_structure, self.T = draw.physics in ('solid', 'plate'), 0.1 * draw.duration
        if self.is_structure:  # It has 2% damping at its lowest frequency, and at 15 times that.
            low = spsla.eigsh(self.K.tocsc(), 1, self.M.tocsc(), sigma=0, v0=self.b)[0].item() ** 0.5
            self.alpha, self.beta, self.T = 0.04 * low * 15 / 16, 0.04 / 16 / low, 20 / low * draw.duration
        self.plain = self._first_order(self.K, self.M, self.b, self.G)
        b[fixed] = 0
        if draw.supports == 'condense':
            given = self.K, self.M, self.b, self.G
        else:
            is_kept = np.isin(np.arange(len(b)), free) | (draw.supports == 'penalize')
            given = *getattr(fem, draw.supports)(K, M, D=fixed), b, G if G is None else G @ sps.diags(1.0 * is_kept)
        parts = self._first_order(*given)
        pencil = given[0] + given[1] / self.T**2 if self.is_structure else parts['E'] / self.T - parts['A']
        self.parts, self.plain_entries = self._disguised(parts), spsla.splu(sps.csc_matrix(pencil)).nnz

    def _first_order(self, K, M, b, G):
        if self.is_structure:
            one = sps.eye(len(b))
            return dict(A=sps.bmat([[None, one], [-K, -self.alpha * M - self.beta * K]]), B=np.r_[0 * b, b], C=None,
                        M=sps.block_diag([K, M]) / 2, E=sps.block_diag([one, M]))
        if G is None:
            return dict(A=-K, B=b, C=None, M=K / 2 if self.draw.physics == 'eddy' else M, E=M)
        E = sps.block_diag([M, sps.csr_array((G.shape[0],) * 2)])
        return dict(A=sps.bmat([[-K, G.T], [G, None]]), B=np.r_[b, np.zeros(G.shape[0])], C=None, M=E, E=E)

    def _disguised(self, parts):
        pattern = sps.coo_array(abs(parts['A']) + abs(parts['E']))
        numberings = {'given': np.arange, 'shuffled': np.random.default_rng(0).permutation,
                      'banded': lambda _: reverse_cuthill_mckee(sps.csr_matrix(pattern))}
        order = numberings[self.draw.numbering](len(parts['B']))
        changed = {'B': parts['B'][order], 'C': None}
        for name in 'AEM':
            X = sps.coo_array(parts[name])
            if self.draw.zeros == 'more':
                places = np.r_[X.row, pattern.row], np.r_[X.col, pattern.col]
                X = sps.coo_array((np.r_[X.data, 0 * pattern.data], places))
            changed[name] = sps.csr_array(X, shape=pattern.shape)[order][:, order]
            if self.draw.zeros == 'none':
                changed[name].eliminate_zeros()
        return changed

    def mean(self, w):
        """The mean of the output under cos(wt), by one plain solve. At rest, eddy currents are taken just beside it."""
        s = 1j * w if w or self.draw.physics != 'eddy' else 1e-6j
        if self.is_structure:
            q = _solved((1 + s * self.beta) * self.K + s * (s + self.alpha) * self.M, self.b)
            x = np.r_[q, s * q]
        else:
            x = _solved(s * self.plain['E'] - self.plain['A'], self.plain['B'])
        return (x.conj() @ (self.plain['M'] @ x)).real / (2 if w else 1)

    def modes(self):
        """Return the poles p and the matrix Q of the output zᵀ Q z, where z' = p z + u."""
        K, M, b = self.K.toarray(), self.M.toarray(), self.b
        if self.G is not None:
            Z = spla.null_space(self.G.toarray())
            K, M, b = Z.T @ K @ Z, Z.T @ M @ Z, Z.T @ b
        if self.draw.physics == 'drift':
            return _modal(-np.linalg.solve(M, K), np.linalg.solve(M, b), M)
        squares, shapes = spla.eigh(K, M)
        weights = (shapes.T @ b) ** 2
        if not self.is_structure:
            is_seen = squares > 1e-9 * squares[-1]
            return -squares[is_seen], np.diag((weights * (squares / 2 if self.draw.physics == 'eddy' else 1))[is_seen])
        half = (self.alpha + self.beta * squares) / 2
        fast = -half - np.sqrt(half**2 - squares + 0j)
        poles = np.array([fast, squares / fast])
        blocks = [[np.diag((-1) ** (i + j) * weights * (squares + poles[i] * poles[j]) / 2 / (poles[0] - poles[1]) ** 2)
                   for j in range(2)] for i in range(2)]
        return poles.ravel(), np.block(blocks)


def _solved(matrix, b):
    lu = spsla.splu(sps.csc_matrix(matrix, dtype=complex))
    x = lu.solve(b + 0j)
    return x + lu.solve(b - matrix @ x)


def _modal(A, b, M):
    poles, V = np.linalg.eig(A)
    V = V * np.linalg.solve(V, b)
    return poles, V.T @ M @ V


def _modes_of(rom):
    A, B, _, (M,), _, _ = rom.to_matrices('dense')
    return _modal(A, B[:, 0], M)


def _outputs(modes, T, is_sine):
    (poles, Q), t, w = modes, calls.times(T), 20 / T
    p = poles[:, None]
    z = (w * np.exp(p * t) - w * np.cos(w * t) - p * np.sin(w * t)) / (p**2 + w**2) if is_sine else np.expm1(p * t) / p
    return np.sum(z * (Q @ z), axis=0).real


def _inner(first, second, T):
    sums = first[0][:, None] + second[0]
    G = -1 / sums if np.isinf(T) else np.expm1(sums * T) / sums
    return np.sum((sps.csr_array(first[1]) @ G) * (G @ second[1] if len(second[0]) < 100 else
                                                    (sps.csr_array(second[1]) @ G.T).T)).real


def _misses(case, modes, name, result):
    """Yield each error as a multiple of what is allowed."""
    T = case.T
    if name == 'sweep':
        yield from (abs(result.mean[0, k] / case.mean(calls.frequencies(T)[k]) - 1) / 1e-6 for k in (0, 1, 77, 199))
    elif name == 'band':
        w = np.geomspace(*calls.band(T), 5)
        yield np.abs(result[0].harmonic_resp(w, 1).mean[0] / list(map(case.mean, w)) - 1).max() / 2e-2
    elif modes and name in ('TLHNOIA', 'HOMORA'):
        reduced, end = _modes_of(result[0]), T if name == 'TLHNOIA' else np.inf
        square = 1 + (_inner(reduced, reduced, end) - 2 * _inner(modes, reduced, end)) / _inner(modes, modes, end)
        yield abs(square - result[1].error ** 2) / (0.02 * abs(square) + 1e-9)
    elif modes:
        y = result[0] if name == 'simulate' else _outputs(_modes_of(result[0]), T, name == 'sine')
        right = _outputs(modes, T, name == 'sine')
        yield np.abs(y - right).max() / right.max() / (1e-6 if name == 'simulate' else 1e-3)
    if name == 'steady':
        yield abs(result[0].harmonic_resp(0, 1).mean.item() / case.mean(0) - 1) / 1e-6


def faults_of(draw, log=None):
    """Ask the seven calls, each of a fresh model, and return what is wrong or too costly."""
    case, faults = Case(draw), []
    modes = case.modes() if len(case.b) <= MODAL_ROWS else None
    # A structure needs states for each mode that rings, or lies in the band. A short time has a wide band.
    # A plate has up to 60 / duration modes in the band, each with two states, and a basis grows by half at a time.
    most_vectors = max(500, 180 / draw.duration) if case.is_structure else 70
    for name, call in calls.CALLS.items():
        start = time.perf_counter()
        with counted() as work, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter('always')
            try:
                result = call(LQOModel.from_matrices(**case.parts), case.T)
            except (ValueError, AccuracyError) as error:
                result = None
                if draw.physics != 'eddy' or name not in calls.NEED_DECAY or 'a pole at' not in str(error):
                    faults.append(f'{name} is refused: {error}')
        if log is not None:
            log[name] = time.perf_counter() - start, work
        faults += [f'{name} warns: {warning.message}' for warning in caught if warning.category is UserWarning]
        if result is not None and not (miss := max(_misses(case, modes, name, result), default=0)) <= 1:
            faults.append(f'{name} is {miss:.3g} times as far off as it may be')
        counts = {'factorizations': (work.factorizations, 12), 'vectors': (work.vectors, most_vectors),
                  'entries in one factorization': (max(work.entries, default=0), 2 * case.plain_entries)}
        faults += [f'{name} takes {count} {what}' for what, (count, most) in counts.items() if count > most]
    return faults


if __name__ == '__main__':
    set_log_levels({'pymor': 'ERROR'})
    count, first, rows = (*map(int, sys.argv[1:]), *(300, 0, 700)[len(sys.argv) - 1:])
    failed = 0
    for seed in range(first, first + count):
        found = faults_of(draw := Draw.of(seed, rows), log := {})
        failed += bool(found)
        spent = ' '.join(f'{seconds:.1f}/{work.factorizations}/{work.vectors}' for seconds, work in log.values())
        print(seed, *draw, '|', spent, *found, sep=' ' if not found else '  ', flush=True)
    sys.exit(int(failed > 0))
