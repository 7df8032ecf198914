"""(s − A)⁻¹ of a small matrix at many points at once, and Gauss rules for its integrals over frequency."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from numpy.polynomial import legendre

from pymor_lqo.core._arithmetic import LEFT_OVER
from pymor_lqo.core._checks import Matrix, real_product
from pymor_lqo.core._limits import chunks
from pymor_lqo.linalg.small._eigenbasis import Eigenbasis
from pymor_lqo.linalg.small._flow import balanced

PANEL_NODES = 12
_POINTS, _WEIGHTS = legendre.leggauss(PANEL_NODES)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_POINTS, len(_POINTS) - 1))
# Arithmetic: the rule has 9 digits if the distances of a pole from the two ends of a panel add up to 1.5 widths.
CLEARANCE = 1.5
# Trade-off: a response that is still rough after twelve halvings of a panel has a pole or a zero there.
MOST_HALVINGS = 12
_ENTRIES_PER_STATE = 16  # Trade-off: with a larger triangular block, solves at each point are cheaper.
# Trade-off: 48 rows of a triangular system are eliminated in a loop, and the rest by one matrix product.
_BLOCK_ROWS = 48


class UndampedError(ValueError):
    """A pole lies on the imaginary axis, among the frequencies that were asked for."""

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return type(self), (self.w,)

    def __init__(self, w: float) -> None:
        self.w = w
        super().__init__(f'There is no steady response at w = {w:g} rad/s: the model has a pole there, on the '
                         'imaginary axis. Leave that frequency out of the band, or add damping.')


class _Entries(NamedTuple):
    """The entries of (s − T)⁻¹ that are not zero: their rows, their values at each point, and their sum by column."""

    rows: np.ndarray
    values: np.ndarray
    to_columns: Matrix


class Resolvent:
    """Solves with s − A at the `points` s: in the eigenvectors if these are accurate, and else in the Schur form."""

    def __init__(self, A: np.ndarray, eigenbasis: Eigenbasis, points: np.ndarray) -> None:
        self._A, self._eigenbasis, self.points = A, eigenbasis, points
        self._gaps = points - eigenbasis.poles[:, None]
        self._distances = np.abs(self._gaps).min(axis=1)

    @cached_property
    def _schur(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        even, scales = balanced(self._A)
        T, Z = spla.schur(even, output='complex')
        return T, scales[:, None] * Z, Z.conj().T / scales

    def apply(self, B: np.ndarray, transpose: bool = False) -> np.ndarray:
        """(s − A)⁻¹ B, or the same with Aᵀ, indexed by state, point and column."""
        basis = self._eigenbasis
        if basis.is_accurate(self._distances):
            vectors, inverse = (basis.inverse.T, basis.vectors.T) if transpose else (basis.vectors, basis.inverse)
            return _product(vectors, (inverse @ B)[:, None] / self._gaps[:, :, None])
        sides = np.broadcast_to(B[:, None], (len(B), len(self.points), B.shape[1]))
        return self._solved(self.points, sides, transpose)

    def apply_each(self, F: np.ndarray, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(s − A)⁻¹ F[:, columns], which has one column for each point."""
        basis = self._eigenbasis
        if basis.is_accurate(self._distances):
            return _product(basis.vectors, (basis.inverse @ F)[:, columns] / self._gaps)
        return self._solved(self.points, F[:, columns, None])[:, :, 0]

    def _solved(self, points: np.ndarray, sides: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve with a right side for each point.

        The Schur form moves slow poles by the rounding of the fast ones. One refinement undoes that if its correction
        is small, and elimination on A itself if it is not.
        """
        T, vectors, inverse = self._schur
        A = self._A
        if transpose:  # Reversing the states makes Tᵀ upper triangular again.
            A, T, vectors, inverse = A.T, T.T[::-1, ::-1], inverse.T[:, ::-1], vectors.T[::-1]

        def solve(F: np.ndarray) -> np.ndarray:
            return _product(vectors, _substituted(T, points, _product(inverse, F)))

        X = solve(sides)
        correction = solve(sides - points[:, None] * X + _product(A, X))
        changes, sizes = (np.abs(Y).max(axis=(0, 2), initial=0) for Y in (correction, X))
        X += correction
        for k in np.flatnonzero(changes > math.sqrt(LEFT_OVER) * sizes):
            *_, solution, is_singular = spla.lapack.zgesv(points[k] * np.eye(len(A)) - A, sides[:, k])
            X[:, k] = np.inf if is_singular else solution
        return X

    @cached_property
    def _entries(self) -> '_Entries':
        T, size, _, _ = self._eigenbasis.blocked
        rows, columns = (np.r_[index, size:len(T)] for index in np.triu_indices(size))
        block = np.linalg.inv(self.points[:, None, None] * np.eye(size) - T[:size, :size])
        values = np.vstack([block.transpose(1, 2, 0)[np.triu_indices(size)],
                            1 / (self.points - T.diagonal()[size:, None])])
        return _Entries(rows, values, sps.csr_array((np.ones(len(rows)), (columns, np.arange(len(rows))))))

    def adjoint_sum(self, weights: np.ndarray, F: np.ndarray, other: 'Resolvent') -> np.ndarray:
        """Re Σ weight · (s − A)⁻ᴴ F (s − Â)⁻¹, for the resolvent of another matrix Â at the same points."""
        left, right = self._eigenbasis.blocked, other._eigenbasis.blocked
        if all(form.size**2 <= _ENTRIES_PER_STATE * len(form.T) for form in (left, right)):
            mine, theirs = self._entries, other._entries
            modal = (left.vectors.conj().T @ F @ right.vectors)[mine.rows][:, theirs.rows]
            terms = modal * ((mine.values.conj() * weights) @ theirs.values.T)
            total = mine.to_columns @ (theirs.to_columns @ terms.T).T
            return np.real(left.inverse.conj().T @ total @ right.inverse)
        total = np.zeros(F.shape)
        for chunk in chunks(len(weights), F.size):
            points = self.points[chunk]
            sides = np.broadcast_to(F.T[:, None], (F.shape[1], len(points), len(F)))
            right_half = other._solved(points, sides, transpose=True).transpose(2, 1, 0)
            terms = self._solved(points.conj(), right_half, transpose=True)
            total += np.tensordot(terms.real, weights[chunk], (1, 0))
        return total


def _product(matrix: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The matrix applied along the first axis."""
    columns = X.reshape(len(X), math.prod(X.shape[1:]))
    product = matrix @ columns if np.iscomplexobj(matrix) else real_product(matrix, columns)
    return product.reshape(*matrix.shape[:-1], *X.shape[1:])


def _substituted(T: np.ndarray, points: np.ndarray, X: np.ndarray) -> np.ndarray:
    """(s − T)⁻¹ X for an upper triangular T, in place."""
    for stop in range(len(T), 0, -_BLOCK_ROWS):
        start = max(stop - _BLOCK_ROWS, 0)
        for i in range(stop - 1, start - 1, -1):
            X[i] += _product(T[i, i + 1:stop], X[i + 1:stop])
            X[i] /= (points - T[i, i])[:, None]
        X[:start] += _product(T[:start, start:stop], X[start:stop])
    return X


def _legendre_coefficients(values: np.ndarray) -> np.ndarray:
    """Turn values at the nodes of a rule into Legendre coefficients, indexed by function, panel and degree."""
    return values.reshape(len(values), values.shape[1] // len(_POINTS), len(_POINTS)) @ _TO_LEGENDRE.T


class GaussRule(NamedTuple):
    """Panels between increasing `edges`. The last edge may be infinite; that panel has its rule in 1/w."""

    edges: np.ndarray

    def refined(self, poles: np.ndarray, clearance: float) -> 'GaussRule':
        """Halve the panels until all are clear of the poles. If they already are, the result is this very rule."""
        poles = poles[poles.imag >= 0]
        is_inside = (self.edges[0] <= poles.imag) & (poles.imag <= self.edges[-1])
        is_undamped = is_inside & (poles.real == 0)
        if is_undamped.any():
            raise UndampedError(poles.imag[is_undamped].min())
        edges, singularities = self.edges, poles.imag + 1j * poles.real
        tail = 4 * np.abs(poles).max(initial=0)
        if np.isinf(edges[-1]) and edges[-2] < tail:
            edges = np.r_[edges[:-1], tail, np.inf]
        finite = edges[np.isfinite(edges)]
        low, high, cuts = finite[:-1], finite[1:], []
        while len(low):
            spans = np.abs(singularities - low[:, None]) + np.abs(singularities - high[:, None])
            is_near = spans.min(axis=1, initial=np.inf) < clearance * (high - low)
            low, high = low[is_near], high[is_near]
            middle = (low + high) / 2
            cuts.append(middle)
            low, high = np.r_[low, middle], np.r_[middle, high]
        edges = np.sort(np.concatenate([edges, *cuts]))
        return self if len(edges) == len(self.edges) else GaussRule(edges)

    def resolving(self, function: Callable[[np.ndarray], np.ndarray], clearance: float) -> 'GaussRule':
        """Halve the panels until a function, with a column for each node, is as smooth as clear poles would make it.

        Poles do not tell that for a matrix that is far from normal, whose response may be a delay.
        """
        rule, smooth = self, 3 * (clearance + math.sqrt(clearance**2 - 1)) ** (2 - len(_POINTS))
        for _ in range(MOST_HALVINGS):
            nodes, _ = rule.nodes_and_weights()
            coefficients = np.linalg.norm(_legendre_coefficients(function(nodes)), axis=0)
            rough = np.flatnonzero(coefficients[:, -2:].max(axis=1) > smooth * coefficients.max(axis=1))
            if not len(rough):
                break
            rule = rule.halved(rough)
        return rule

    def halved(self, panels: np.ndarray) -> 'GaussRule':
        low, high = self.edges[panels], self.edges[panels + 1]
        return GaussRule(np.union1d(self.edges, np.where(np.isinf(high), 2 * low, (low + high) / 2)))

    def nodes_and_weights(self) -> tuple[np.ndarray, np.ndarray]:
        shares, finite = (_POINTS + 1) / 2, self.edges[np.isfinite(self.edges)]
        widths = np.diff(finite)[:, None]
        nodes, weights = (finite[:-1, None] + widths * shares).ravel(), (widths * _WEIGHTS / 2).ravel()
        if len(finite) == len(self.edges):
            return nodes, weights
        return np.r_[nodes, finite[-1] / shares], np.r_[weights, finite[-1] * _WEIGHTS / 2 / shares**2]
