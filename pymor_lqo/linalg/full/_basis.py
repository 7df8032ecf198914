"""Orthonormal bases of full-order vectors that grow block by block.

pyMOR's `gram_schmidt` works one pair of vectors at a time, and its `shifted_chol_qr` does not reveal the rank.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg as spla
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray, VectorSpace

from pymor_lqo.core._arithmetic import CANCELLED, HALF_DIGITS, RANK_TOL, ROUNDOFF

_BLOCK_VECTORS = 32  # Trade-off: blocks of 32 vectors make matrix products efficient, and take little memory.
_MOST_ROUNDS = 12  # Trade-off: twelve rounds tell apart vectors that differ in rows of 1e-30 of the largest.
_PAIR = 2  # Trade-off: products with the two parts of a complex solve are twice as fast one at a time.


class IndefiniteProductError(ArithmeticError):
    """A vector has a negative squared norm."""


def blocks_of(X: VectorArray, width: int = _BLOCK_VECTORS) -> Iterator[VectorArray]:
    """Views of at most `width` vectors each."""
    for start in range(0, len(X), width):
        yield X[start:min(start + width, len(X))]


def joined(parts: list[VectorArray]) -> VectorArray:
    """Move single vectors into one array. pyMOR would copy all vectors at each `append` that it has no room for."""
    whole = parts[0].empty(reserve=len(parts))
    for x in parts:
        whole.append(x, remove_from_other=True)
    return whole


def nonzero_vectors(X: VectorArray) -> VectorArray:
    return X[np.flatnonzero(X.norm()).tolist()]


def frobenius_norm(X: VectorArray) -> float:
    return float(spla.norm(X.norm()))


class Basis:
    """Vectors `U` that are orthonormal in `product`, by block Gram-Schmidt with reorthogonalization.

    `confine` projects on a subspace that they must not leave. Each subtraction magnifies their drift from it.
    """

    def __init__(self, space: VectorSpace, product: Operator | None = None, capacity: int = 64,
                 confine: Callable[[VectorArray], VectorArray] | None = None) -> None:
        self.product, self._capacity, self._dimension, self._confine = product, capacity, space.dim, confine
        self.U = space.empty(reserve=capacity)

    def __len__(self) -> int:
        return len(self.U)

    def _weighted(self, X: VectorArray) -> VectorArray:
        if self.product is None:
            return X
        return joined(list(map(self.product.apply, X))) if len(X) == _PAIR else self.product.apply(X)

    def coordinates(self, X: VectorArray) -> np.ndarray:
        return self._inner(self._weighted(X))

    def _inner(self, weighted: VectorArray) -> np.ndarray:
        return np.hstack([self.U.inner(x) for x in weighted]) if len(weighted) == _PAIR else self.U.inner(weighted)

    def combined(self, coordinates: np.ndarray) -> VectorArray:
        """Return U times the columns of `coordinates`."""
        is_pair = coordinates.shape[1] == _PAIR
        return joined(list(map(self.U.lincomb, coordinates.T))) if is_pair else self.U.lincomb(coordinates)

    def extend(self, X: VectorArray, tol: float = ROUNDOFF) -> VectorArray:
        """Add what is new in X, but for vectors that shrink below `tol` times their length. Return the new vectors."""
        added = X.space.empty()
        for block, _, _ in self._added_by_blocks(X, tol):
            added.append(block)
        return added

    def absorb(self, X: VectorArray) -> np.ndarray:
        """Extend by X, and return its coordinates."""
        coordinates, done = np.zeros((len(self) + len(X), len(X))), 0
        for added, weighted, known in self._added_by_blocks(X, ROUNDOFF):
            coordinates[:len(self), done:done + len(weighted)] = np.vstack([known, added.inner(weighted)])
            done += len(weighted)
        return coordinates[:len(self)]

    def _added_by_blocks(self, X: VectorArray, tol: float) -> Iterator[tuple[VectorArray, VectorArray, np.ndarray]]:
        """Add each block, and yield its new vectors, the product times it, and its coordinates on the older ones."""
        for given in blocks_of(X):
            weighted = self._weighted(given)
            known = self._inner(weighted)
            yield self._appended(self._orthonormalized(given.copy(), weighted, known, tol)), weighted, known

    def _appended(self, block: VectorArray) -> VectorArray:
        block = block[:self._dimension - len(self)]
        if len(self) + len(block) > self._capacity:  # pyMOR would copy all vectors at each `append`.
            self._capacity = 2 * (len(self) + len(block))
            larger = block.space.empty(reserve=self._capacity)
            larger.append(self.U)
            self.U = larger
        self.U.append(block)
        return block

    def _orthonormalized(self, X: VectorArray, weighted: VectorArray, known: np.ndarray, tol: float) -> VectorArray:
        """Return an orthonormal basis of what is new in X, which has the `known` coordinates.

        The errors of one sweep would build up from step to step. So a second follows unless it finds none to mend.
        """
        for sweep in range(4):
            gram, overlap = X.inner(weighted), self._inner(weighted) if sweep else known
            if sweep and np.abs(gram - np.eye(len(X))).max() <= RANK_TOL and np.linalg.norm(overlap) <= HALF_DIGITS:
                if np.abs(overlap).max(initial=0) > RANK_TOL:  # So small a change leaves the lengths as they are.
                    X.axpy(-1.0, self.combined(overlap))
                break
            lengths = np.sqrt(np.abs(gram.diagonal()))
            if len(self):
                X.axpy(-1.0, self.combined(overlap))
            if self._confine and not sweep:
                X = self._confine(X)
            X, weighted, kept = self._among_themselves(X, lengths, tol if sweep == 0 else 1e-3)
            is_clean = sweep > 0 and kept > 0.5  # A further sweep would leave the same rounding errors.
            if is_clean or not len(X):
                break
        return X

    def _among_themselves(self, X: VectorArray, lengths: np.ndarray,
                          tol: float) -> tuple[VectorArray, VectorArray, float]:
        """Orthonormalize one block. Return it, the product times it, and the least share of a length that is left.

        The product is applied anew each time. Where it is nearly singular, an older one lets noise pass for a vector.
        """
        weighted = self._weighted(X)
        gram = X.inner(weighted)
        sizes = np.sqrt(np.abs(gram.diagonal()))
        if (gram.diagonal() > (tol * lengths) ** 2).all():
            R, failed = spla.lapack.dpotrf(gram / sizes / sizes[:, None])
            shares = R.diagonal() * sizes / lengths
            if not failed and shares.min() > tol and np.linalg.svd(R, compute_uv=False)[-1] > 1e-5:
                inverse, _ = spla.lapack.dtrtri(R)
                inverse /= sizes[:, None]
                X = _times(X, inverse)
                return X, X if self.product is None else _times(weighted, inverse), float(shares.min())
        Q = X.space.empty(reserve=len(X))
        for x, length in zip(X, lengths, strict=True):
            x = x.copy()
            for _ in range(2 if len(Q) else 0):
                x.axpy(-1.0, Q.lincomb(Q.inner(self._weighted(x))))
            square = x.inner(self._weighted(x)).item()
            if square < -((1e-6 * length) ** 2):
                raise IndefiniteProductError
            if square > (tol * length) ** 2:
                Q.append(x * (1 / np.sqrt(square)))
        return Q, self._weighted(Q), 0.0


def _times(X: VectorArray, matrix: np.ndarray) -> VectorArray:
    return X * matrix.item() if len(X) == 1 else X.lincomb(matrix)


def independent_count(X: VectorArray) -> int:
    return len(Basis(X.space, capacity=len(X)).extend(X))


def qr(X: VectorArray) -> tuple[VectorArray, np.ndarray]:
    """X = Q R with orthonormal Q. Raises `LinAlgError` where the vectors depend on each other."""
    basis = Basis(X.space, capacity=len(X))
    basis.extend(X, tol=1e-15)
    if len(basis) < len(X):
        raise np.linalg.LinAlgError('The vectors are linearly dependent.')
    return basis.U, np.triu(basis.coordinates(X))


def pivoted_qr(V: VectorArray) -> tuple[VectorArray, np.ndarray, np.ndarray]:
    """Return Q, R and R⁻¹ with V = Q R, by rounds of Cholesky's method, which is fast and treats each row on its own.

    A round tells apart only the vectors that differ by six digits, and leaves what is new in the others to the next.
    With pivoting, R is a scaling times a well-conditioned matrix, whatever the units.
    """
    R, order, done = np.eye(len(V)), np.arange(len(V)), 0
    for _ in range(_MOST_ROUNDS):
        gram, triangle, pivots = V.gramian(), np.eye(len(V)), np.arange(len(V))
        old, new, is_last = slice(done), slice(done, None), done == len(V)
        if done:
            triangle[old, old] = spla.cholesky(gram[old, old], check_finite=False)
            triangle[old, new] = spla.solve_triangular(triangle[old, old], gram[old, new], 'T', check_finite=False)
        if not is_last:
            rest = gram[new, new] - triangle[old, new].T @ triangle[old, new]
            least = CANCELLED * gram[new, new].max()
            factor, chosen, rank, _ = spla.lapack.dpstrf(rest, tol=least)
            rank *= rest.diagonal().max() > least  # LAPACK always takes the first pivot.
            pivots[new] = done + chosen - 1  # It counts from 1.
            triangle[old] = triangle[old][:, pivots]
            triangle[done:done + rank, new] = np.triu(factor)[:rank]
            done += rank
        V = V.lincomb(spla.solve_triangular(triangle, np.eye(len(V)), check_finite=False)[np.argsort(pivots)])
        R, order = triangle @ R[pivots][:, pivots], order[pivots]
        if is_last:
            places = np.argsort(order)
            return V, R[:, places], spla.solve_triangular(R, np.eye(len(R)))[places]
    raise np.linalg.LinAlgError('The vectors are linearly dependent.')


def truncated(Z: VectorArray, tol: float = 1e-15) -> VectorArray:
    """A factor with orthogonal columns, the longest first, that gives Z Zᵀ to the relative accuracy `tol`."""
    if not len(Z):
        return Z
    values, vectors = spla.eigh(Z.gramian())
    return Z.lincomb(np.ascontiguousarray(vectors[:, values > tol * values[-1]][:, ::-1]))
