"""The factors of a dense or sparse matrix, from the direct solver that suits it."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.core.exceptions import InversionError

from pymor_lqo.core._arithmetic import CANCELLED, RANK_TOL
from pymor_lqo.core._checks import Matrix, dense, is_symmetric
from pymor_lqo.core._runtime import count_factorization
from pymor_lqo.core._thread_bound import ThreadBound
from pymor_lqo.core._threads import threads_for
from pymor_lqo.linalg.full import _pardiso
from pymor_lqo.linalg.full._ordering import fills_heavily, nested_dissection
from pymor_lqo.linalg.full._scaling import equilibration, scaled, with_raised_diagonal
from pymor_lqo.linalg.full._transformations import occupied

# Trade-off: from this order on, PARDISO's factorizations make up for its slower solves in the plane.
_LARGE_PLANE = 200_000
_COPIED_ENTRIES = 10_000_000  # Trade-off: SciPy copies the factors to show their pivots, so they must be small.
_SINGULAR = 'The matrix is singular to working precision.'


class Factors(Protocol):
    def solve(self, X: np.ndarray, adjoint: bool = False) -> np.ndarray: ...


class _DirectFactors(Protocol):
    entries: int

    def solve(self, X: np.ndarray, adjoint: bool, /) -> np.ndarray: ...


@dataclass
class _Pattern:
    """What the first factorization finds out for the later ones."""

    entries: Matrix  # An ordering suits only matrices that have no other entries. With others, it may fill in wholly.
    is_heavy: bool  # If so, it fills in as the matrix of a solid does.
    ordering: np.ndarray | None = None  # This one is for SuperLU.
    is_from_metis: bool = False
    pardiso_ordering: np.ndarray | None = None


class Factorizer:
    """Factorizes matrices of like patterns, such as the shifts of a pencil, and shares the ordering between them.

    `name` tells the solver of the latest one, and `entries_per_row` how full its factors are. Matrices that have not
    been scaled yet need one that `equilibrates` them, or else the units would choose the pivots.
    """

    def __init__(self, equilibrates: bool = False) -> None:
        self.equilibrates = equilibrates
        self.name: str | None = None
        self.entries_per_row = 0.0
        self._patterns: dict[int, _Pattern] = {}  # The key is the order of the matrix.

    @property
    def is_heavy(self) -> bool:
        return any(pattern.is_heavy for pattern in self._patterns.values())

    def pattern_of(self, matrix: Matrix) -> _Pattern:
        """Return the known pattern if it has all entries of this CSC matrix, and else that of both together."""
        entries, known = _entries_of(matrix), self._patterns.get(matrix.shape[0])
        if known is not None and (entries := entries + known.entries).nnz == known.entries.nnz:
            return known
        pattern = self._patterns[matrix.shape[0]] = _Pattern(entries, fills_heavily(entries))
        return pattern

    def __call__(self, matrix: Matrix) -> Factors:
        return EquilibratedFactors(matrix, self) if self.equilibrates else Factorization(matrix, self)


class Factorization:
    """Solves with a matrix and with its adjoint."""

    def __init__(self, matrix: Matrix, factorizer: Factorizer | None = None) -> None:
        self._order = n = matrix.shape[0]
        self._real, self._factorizer = matrix.dtype.kind != 'c', factorizer or Factorizer()
        self._unverified: Matrix | None = None  # The matrix is kept as long as SuperLU may have to take over.
        if not sps.issparse(matrix) or matrix.nnz >= 0.25 * n**2:
            self._use('LAPACK', _DenseLU(dense(matrix)))
            return
        matrix = matrix.tocsc()
        self._pattern = self._factorizer.pattern_of(matrix)
        self._symmetric = is_symmetric(matrix)
        is_large_plane = n >= _LARGE_PLANE and matrix.nnz > 4 * n
        suits_pardiso = (self._pattern.is_heavy or is_large_plane) and _pardiso.library() is not None
        if not (suits_pardiso and self._by_pardiso(matrix)):
            self._by_superlu(matrix)

    def _use(self, name: str, factors: _DirectFactors) -> None:
        self._factors, self._factorizer.name = factors, name
        self._factorizer.entries_per_row = factors.entries / self._order
        count_factorization(factors.entries)

    def is_indefinite(self) -> bool:
        """Whether the factors of a real symmetric matrix show that, without much further work."""
        if isinstance(factors := self._factors, _SuperLU):
            return factors.entries <= _COPIED_ENTRIES and not factors.has_positive_pivots()
        return isinstance(factors, _Refined) or self._unverified is not None

    def _may_be_definite(self, matrix: Matrix) -> bool:
        return bool(self._real and self._symmetric and (matrix.diagonal() > 0).all())

    def _by_pardiso(self, matrix: Matrix) -> bool:
        """Return whether it succeeded."""
        has_row, has_column = occupied(matrix)
        if not (has_row.all() and has_column.all()):
            raise InversionError(_SINGULAR)
        if self._may_be_definite(matrix):
            if cholesky := self._pardiso_cholesky(matrix):
                self._use('PARDISO', cholesky)
                return True
            if self._pardiso_cholesky(_above_rounding(matrix)):
                raise InversionError(_SINGULAR)
        with suppress(_pardiso.PardisoError):
            as_half = self._symmetric and matrix.diagonal().all()  # PARDISO needs its whole diagonal then.
            kind = _pardiso.REAL if self._real else _pardiso.COMPLEX_SYMMETRIC if as_half else _pardiso.COMPLEX
            self._use('PARDISO', _pardiso.Pardiso(matrix, kind))
            self._unverified = matrix
            return True
        return False

    def _pardiso_cholesky(self, matrix: Matrix) -> _DirectFactors | None:
        with suppress(_pardiso.PardisoError):
            cholesky = _pardiso.Pardiso(matrix, _pardiso.CHOLESKY, self._pattern.pardiso_ordering)
            if matrix.nnz == self._pattern.entries.nnz:
                self._pattern.pardiso_ordering = cholesky.ordering
            return cholesky
        return None

    def _by_superlu(self, matrix: Matrix) -> None:
        if _has_symmetric_pattern(matrix, self._symmetric) and (factors := self._with_diagonal_pivots(matrix)):
            self._use('SuperLU with METIS' if self._pattern.is_from_metis else 'SuperLU', factors)
        elif self._may_be_definite(matrix) and self._is_semidefinite(matrix):
            raise InversionError(_SINGULAR)
        else:
            self._use('SuperLU', _SuperLU(matrix, self._symmetric, False, None, self._pattern.is_heavy))

    def _with_diagonal_pivots(self, matrix: Matrix) -> _DirectFactors | None:
        """Pivots on the diagonal keep a symmetric ordering, which fills in far less than SuperLU's default.

        They can be inaccurate, as near a resonance. One solve tells, and then each solve is refined. The result is
        `None` if that does not help either. Pivoting within the symmetric ordering is no remedy: it may fill in wholly.
        """
        pattern = self._pattern
        if pattern.is_heavy and pattern.ordering is None:
            pattern.ordering = nested_dissection(pattern.entries)
            pattern.is_from_metis = pattern.ordering is not None
        with suppress(InversionError):
            plain = _SuperLU(matrix, self._symmetric, True, pattern.ordering, pattern.is_heavy)
            if pattern.ordering is None and matrix.nnz == pattern.entries.nnz:
                pattern.ordering = np.argsort(plain.lu.perm_c)
            for factors in (plain, _Refined(matrix, plain)):
                if _is_accurate(matrix, factors):
                    return factors
        return None

    def _is_semidefinite(self, matrix: Matrix) -> bool:
        pattern = self._pattern
        with suppress(InversionError):
            lu = _SuperLU(_above_rounding(matrix), True, True, pattern.ordering, pattern.is_heavy)
            return lu.has_positive_pivots()
        return False

    def solve(self, X: np.ndarray, adjoint: bool = False) -> np.ndarray:
        if self._real and np.iscomplexobj(X):
            return self.solve(X.real, adjoint) + 1j * self.solve(X.imag, adjoint)
        if not X.size:
            return X.copy()
        try:
            Y = self._factors.solve(X.reshape(len(X), -1), adjoint).reshape(X.shape)
        except _pardiso.PardisoError as error:
            if self._unverified is None:
                raise InversionError(str(error)) from error
            self._by_superlu(self._unverified)
            return self.solve(X, adjoint)
        if not np.isfinite(Y).all():
            raise InversionError(_SINGULAR)
        return Y


class ScaledFactors:
    """Solves with a matrix, from the factors of diag(rows) · matrix · diag(columns)."""

    def __init__(self, factors: Factors, rows: np.ndarray, columns: np.ndarray) -> None:
        self.unscaled, self._rows, self._columns = factors, rows[:, None], columns[:, None]

    def solve(self, X: np.ndarray, adjoint: bool = False) -> np.ndarray:
        first, last = (self._columns, self._rows) if adjoint else (self._rows, self._columns)
        return last * self.unscaled.solve(first * X, adjoint)


class EquilibratedFactors(ScaledFactors):
    """The factors of a matrix whose rows and columns are first scaled to like sizes."""

    def __init__(self, matrix: Matrix, factorizer: Factorizer | None = None) -> None:
        rows, columns = equilibration(abs(matrix))
        super().__init__(Factorization(scaled(matrix, rows, columns), factorizer), rows, columns)


class UpdatedFactors:
    """Solves with P + left · rightᴴ by the Woodbury identity, from the factors of P."""

    def __init__(self, factors: Factors, left: np.ndarray, right: np.ndarray) -> None:
        self._factors, self._sides = factors, (left, right)
        self._updates: dict[bool, tuple[np.ndarray, Factors]] = {}

    def solve(self, X: np.ndarray, adjoint: bool = False) -> np.ndarray:
        left, right = self._sides[::-1] if adjoint else self._sides
        if not left.size:
            return self._factors.solve(X, adjoint)
        if adjoint not in self._updates:
            responses = self._factors.solve(left, adjoint)
            self._updates[adjoint] = responses, EquilibratedFactors(np.eye(left.shape[1]) + right.conj().T @ responses)
        responses, core = self._updates[adjoint]
        Y = responses if np.array_equal(X, left) else self._factors.solve(X, adjoint)
        return Y - responses @ core.solve(right.conj().T @ Y)


class _DenseLU:
    """`scipy.linalg.lu_factor` reports a singular matrix by a warning, which no thread can catch on its own."""

    def __init__(self, matrix: np.ndarray) -> None:
        with threads_for(len(matrix) ** 3):
            self._lu, self._pivots, singular = spla.get_lapack_funcs('getrf', [matrix])(matrix)
        if singular:
            raise InversionError(_SINGULAR)
        self.entries = matrix.size

    def solve(self, X: np.ndarray, adjoint: bool) -> np.ndarray:
        return spla.lu_solve((self._lu, self._pivots), X, 2 if adjoint else 0, check_finite=False)


def _entries_of(matrix: Matrix) -> Matrix:
    """Mark the stored entries of a CSC matrix."""
    return sps.csc_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)


def _above_rounding(matrix: Matrix) -> Matrix:
    """If Cholesky's method fails on a matrix but not on this one, that matrix is singular, and no pivoting helps."""
    return with_raised_diagonal(matrix, RANK_TOL)


def _has_symmetric_pattern(matrix: Matrix, symmetric: bool) -> bool:
    """Whether it has a full diagonal, and nearly each entry has a mirror image."""
    if not matrix.diagonal().all():
        return False
    pattern = _entries_of(matrix)
    return symmetric or bool((pattern + pattern.T).nnz <= 1.1 * matrix.nnz)


def _is_accurate(matrix: Matrix, factors: _DirectFactors) -> bool:
    """Whether one solve satisfies each equation, against the terms of that equation."""
    b = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[0], 1))
    with np.errstate(all='ignore'):
        x = factors.solve(b, False)
        return bool((np.abs(b - matrix @ x) <= CANCELLED * (abs(matrix) @ np.abs(x))).all())


class _Refined:
    """Inaccurate factors, with one step of iterative refinement in each solve."""

    def __init__(self, matrix: Matrix, factors: _DirectFactors) -> None:
        self._matrix, self._factors, self.entries = matrix, factors, factors.entries

    def solve(self, X: np.ndarray, adjoint: bool) -> np.ndarray:
        Y = self._factors.solve(X, adjoint)
        image = (self._matrix.T @ Y.conj()).conj() if adjoint else self._matrix @ Y
        return Y + self._factors.solve(X - image, adjoint)


class _SuperLU:
    def __init__(self, matrix: Matrix, symmetric: bool, on_diagonal: bool, ordering: np.ndarray | None,
                 heavy: bool) -> None:
        self._symmetric, self._is_complex, self._ordering = symmetric, matrix.dtype.kind == 'c', ordering
        options: dict[str, object] = {}
        if on_diagonal:
            options.update(permc_spec='MMD_AT_PLUS_A', diag_pivot_thresh=0.0, options={'SymmetricMode': True})
        if ordering is not None:
            matrix, options['permc_spec'] = matrix[:, ordering][ordering].tocsc(), 'NATURAL'
        if heavy and ordering is not None:  # Nested dissection makes wide supernodes.
            options.update(relax=20, panel_size=20)
        elif matrix.nnz <= 10 * matrix.shape[0]:  # So sparse a matrix has few of them.
            options.update(relax=1, panel_size=4)
        try:
            self._lu = ThreadBound(lambda: spsla.splu(matrix, **options))
        except RuntimeError as error:
            raise InversionError(str(error)) from error
        self.entries = self.lu.nnz

    @property
    def lu(self) -> spsla.SuperLU:
        return self._lu.value

    def has_positive_pivots(self) -> bool:
        return bool(np.array_equal(self.lu.perm_r, self.lu.perm_c) and self.lu.U.diagonal().min() > 0)

    def solve(self, X: np.ndarray, adjoint: bool) -> np.ndarray:
        trans = 'H' if adjoint else 'N'
        if self._symmetric and not (adjoint and self._is_complex):
            # SuperLU is faster transposed for one right side, and untransposed for several.
            trans = 'T' if X.shape[1] == 1 else 'N'
        if self._ordering is None:
            return self.lu.solve(X, trans)
        permuted = self.lu.solve(X[self._ordering], trans)
        Y = np.empty_like(permuted)
        Y[self._ordering] = permuted
        return Y


class SecondOrderFactorizer(Factorizer):
    """Factorizes s²M + sD + K, which has half the order, for the shifts of a structure in first-order form."""

    def __call__(self, matrix: Matrix) -> Factors:
        return _SecondOrderFactors(sps.csc_array(matrix), self)


class _SecondOrderFactors:
    """Solves with [[aI, diag(b)], [P, Q]], where b has no zeros or only zeros, through S = aQ − P diag(b)."""

    def __init__(self, matrix: Matrix, factorizer: Factorizer) -> None:
        self._n = n = matrix.shape[0] // 2
        self._a, self._b = matrix[0, 0], matrix.diagonal(n)[:, None]
        self._Q = matrix[n:, n:]
        self._is_mass = not self._b.any()
        S = self._Q if self._is_mass else self._a * self._Q - matrix[n:, :n] @ sps.diags(self._b[:, 0])
        self._S = Factorization(S) if self._is_mass else Factorizer.__call__(factorizer, S)

    def solve(self, X: np.ndarray, adjoint: bool = False) -> np.ndarray:
        f, g = X[:self._n], X[self._n:]
        a, b = (np.conj(self._a), self._b.conj()) if adjoint else (self._a, self._b)
        if self._is_mass:
            return np.vstack([f / a, self._S.solve(g, adjoint)])
        if adjoint:
            second = self._S.solve(a * g - b * f, True)
            return np.vstack([(g - (self._Q.T @ second.conj()).conj()) / b, second])
        q = self._S.solve(self._Q @ (f / b) - g)
        return np.vstack([b * q, f / b - a * q])
