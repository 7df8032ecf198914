"""Quadratic outputs as weighted sums of squares, y = W (S z)², where the square is taken entry by entry.

This module has the weights W. Its functions take the rows S as an argument, since these change with each projection.
They work on all outputs at once, because a field may have a hundred thousand.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps

from pymor_lqo.core._checks import Matrix
from pymor_lqo.core._limits import CHUNK_ENTRIES


class Block(NamedTuple):
    """Outputs that have equally many squares. `rows` and `weights` have one row for each of them."""

    outputs: np.ndarray
    rows: np.ndarray
    weights: np.ndarray


class Squares:
    """The sparse matrix W, and the `fields`: ranges of outputs that share one scale, such as the stresses of a part."""

    def __init__(self, weights: Matrix, fields: Sequence[range] = ()) -> None:
        self.weights, self.fields = sps.csr_array(weights), tuple(fields)
        self.counts = np.diff(self.weights.indptr)

    @classmethod
    def none(cls, outputs: int) -> 'Squares':
        return cls(sps.csr_array((outputs, 0)))

    def __bool__(self) -> bool:
        return bool(self.weights.nnz)

    def of(self, output: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the rows of one output, and their weights."""
        entries = slice(*self.weights.indptr[output:output + 2])
        return self.weights.indices[entries], self.weights.data[entries]

    def scaled(self, factors: np.ndarray) -> 'Squares':
        W = self.weights
        return Squares(sps.csr_array((W.data * np.repeat(factors, self.counts), W.indices, W.indptr), W.shape),
                       self.fields)

    def restricted(self, is_kept: np.ndarray) -> tuple['Squares', np.ndarray]:
        """Return the squares of the marked outputs alone, and the numbers of the rows that these still use."""
        weights = sps.csr_array(sps.diags(is_kept.astype(float)) @ self.weights)
        weights.eliminate_zeros()
        used = np.unique(weights.indices)
        return Squares(weights[:, used], self.fields), used

    def sample(self, most: int) -> np.ndarray:
        """The numbers of the outputs, with up to `most` evenly spread points of each field."""
        is_kept = np.ones(len(self.counts), bool)
        for field in self.fields:
            is_kept[field.start:field.stop] = np.arange(len(field)) % math.ceil(len(field) / most) == 0
        return np.flatnonzero(is_kept)

    def taken(self, outputs: np.ndarray) -> tuple['Squares', np.ndarray]:
        """Return the squares with only these outputs left, and the numbers of the rows that they use."""
        weights = self.weights[outputs]
        used = np.unique(weights.indices)
        fields = [range(*np.searchsorted(outputs, [field.start, field.stop])) for field in self.fields]
        places = np.searchsorted(used, weights.indices).astype(weights.indices.dtype)
        kept = sps.csr_array((weights.data, places, weights.indptr), (len(outputs), len(used)))
        return Squares(kept, [field for field in fields if field]), used

    def has_pattern_of(self, other: 'Squares') -> bool:
        mine, theirs = self.weights, other.weights
        return np.array_equal(mine.indptr, theirs.indptr) and np.array_equal(mine.indices, theirs.indices)

    def field_maxima(self, sizes: np.ndarray) -> np.ndarray:
        """Give each output of a field the largest of their sizes. The first axis counts the outputs."""
        sizes = sizes.copy()
        for field in self.fields:
            sizes[field.start:field.stop] = sizes[field.start:field.stop].max(axis=0)
        return sizes

    @cached_property
    def _blocks(self) -> list[Block]:
        blocks = []
        for count in np.unique(self.counts[self.counts > 0]):
            outputs = np.flatnonzero(self.counts == count)
            entries = self.weights.indptr[outputs, None] + np.arange(count)
            blocks.append(Block(outputs, self.weights.indices[entries], self.weights.data[entries]))
        return blocks

    def blocks(self, width: int) -> Iterator[Block]:
        """Blocks that are small enough to gather their rows, if each row has this width."""
        for block in self._blocks:
            step = max(CHUNK_ENTRIES // (4 * block.rows.shape[1] * max(width, 1)), 1)
            for start in range(0, len(block.outputs), step):
                yield Block(*(part[start:start + step] for part in block))

    def squared_norms(self, S: np.ndarray) -> np.ndarray:
        """‖Mᵢ‖² in the Frobenius norm, where Mᵢ = Sᵀ diag(Wᵢ) S is the matrix of the output i."""
        norms = np.zeros(len(self.counts))
        for outputs, rows, weights in self.blocks(S.shape[1]):
            products = weights[:, :, None] * _gram(S[rows], S[rows])
            norms[outputs] = np.einsum('iab,iba->i', products, products)
        return np.abs(norms)

    def squared_distances(self, S: np.ndarray, other: np.ndarray) -> np.ndarray:
        """‖Mᵢ − M̂ᵢ‖² for `other` rows Ŝ with the same weights.

        The difference is the symmetric part of (S − Ŝ)ᵀ diag(Wᵢ) (S + Ŝ), so no nearly equal norms are subtracted.
        """
        distances = np.zeros(len(self.counts))
        for outputs, rows, weights in self.blocks(S.shape[1]):
            mine, theirs = S[rows], other[rows]
            gaps, sums = weights[:, :, None] * (mine - theirs), mine + theirs
            mixed = _gram(gaps, sums)
            distances[outputs] = (np.einsum('iab,iab->i', _gram(gaps, gaps), _gram(sums, sums))
                                  + np.einsum('iab,iba->i', mixed, mixed)) / 2
        return np.abs(distances)

    def image_factor(self, G: np.ndarray) -> Matrix:
        """Given G = S L, return a sparse F such that Sᵀ F is a factor of Σ Mᵢ L Lᵀ Mᵢ."""
        parts = [sps.csc_array((len(G), 0))]
        for _, rows, weights in self.blocks(G.shape[1]):
            factors = weights[:, None] * np.array(np.linalg.qr(G[rows].transpose(0, 2, 1), mode='r'))
            places = np.broadcast_to(rows[:, None], factors.shape).ravel()
            starts = np.arange(0, factors.size + 1, rows.shape[1])
            parts.append(sps.csc_array((factors.ravel(), places, starts), (len(G), len(starts) - 1)))
        return sps.csc_array(sps.hstack(parts, 'csc'))

    def coupling(self, S: np.ndarray, P: np.ndarray, other: 'Squares', rows_of_other: np.ndarray) -> np.ndarray:
        """Σ Mᵢ P M̂ᵢ, for `other` weights with the same pattern."""
        total, G = np.zeros((S.shape[1], rows_of_other.shape[1])), S @ P
        for mine, theirs in zip(self.blocks(max(P.shape)), other.blocks(max(P.shape)), strict=True):
            reduced = rows_of_other[theirs.rows]
            cores = mine.weights[:, :, None] * _gram(G[mine.rows], reduced) * theirs.weights[:, None]
            total += S[mine.rows.ravel()].T @ (cores @ reduced).reshape(mine.rows.size, -1)
        return total


def _gram(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Xᵢ Yᵢᵀ for two stacks of matrices."""
    return X @ Y.transpose(0, 2, 1)


def side_by_side(parts: Sequence[Squares]) -> Squares:
    """The weights for the sum of several sets of outputs, whose rows are stacked."""
    return Squares(sps.hstack([part.weights for part in parts]), max((part.fields for part in parts), key=len))
