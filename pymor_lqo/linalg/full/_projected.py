"""Projections of matrices on a basis that grows. Each call works only on the vectors that are new."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sps
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._arithmetic import EPS
from pymor_lqo.core._checks import Matrix
from pymor_lqo.linalg.full._basis import blocks_of
from pymor_lqo.linalg.full._exact_products import ExactProduct
from pymor_lqo.linalg.full._stiffness import Stiffness
from pymor_lqo.linalg.small._graded import softest_last, uncoupling, without_noise
from pymor_lqo.linalg.small._least_squares import least_squares

# Trade-off: exact products cost three plain ones, and a mode gets them once rounding is this share of its stiffness.
_EXACT_PRODUCT_SHARE = 1e-9


class Images:
    """The values of linear functionals on the vectors, with one column for each."""

    def __init__(self, functionals: Callable[[VectorArray], np.ndarray]) -> None:
        self._functionals = functionals
        self._blocks: list[np.ndarray] = []

    def on(self, U: VectorArray) -> np.ndarray:
        known = sum(block.shape[1] for block in self._blocks)
        self._blocks += map(self._functionals, blocks_of(U[min(known, len(U)):len(U)]))
        if len(self._blocks) != 1:
            self._blocks = [np.hstack(self._blocks or [self._functionals(U)])]
        return self._blocks[0][:, :len(U)]


def images_of(rows: Matrix) -> Images:
    """The values of the rows of a matrix. SciPy would copy the whole of each vector, even for a sensor on one node."""
    if not sps.issparse(rows):
        return Images(lambda X: rows @ X.to_numpy())
    used = np.unique(rows.nonzero()[1])
    narrow = sps.csr_array(rows)[:, used]
    return Images(lambda X: narrow @ X.to_numpy()[used])


class Form:
    """Uᵀ M U, for a function that applies M, or `None` where M is zero."""

    def __init__(self, apply: Callable[[VectorArray], VectorArray] | None, symmetric: bool = True) -> None:
        self._apply, self._symmetric = apply, symmetric
        self._projected = np.zeros((0, 0))
        self._latest = (self._projected,) * 3  # These are the latest modes of `on_modes`, and its results.

    def on(self, U: VectorArray) -> np.ndarray:
        """Extend the known leading block. That takes no adjoint, and few vectors at a time."""
        k, n = len(self._projected), len(U)
        if n > k:
            new = np.pad(self._projected, (0, n - k))
            if apply := self._apply:
                new[:, k:] = np.hstack([U.inner(apply(X)) for X in blocks_of(U[k:n])])
                if self._symmetric:
                    new = np.triu(new) + np.triu(new, 1).T
                elif k:
                    new[k:, :k] = np.hstack([U[k:n].inner(apply(X)) for X in blocks_of(U[:k])])
            self._projected = new
        return self._projected[:n, :n]

    def rounding_errors(self, U: VectorArray) -> np.ndarray:
        """Measure the errors in each row of the projection, which are large where the terms of M cancel.

        M times a combination of the vectors rounds otherwise than the same combination of its products. The one that
        is tried is rich in slow motions, for which the most cancels.
        """
        projected = self.on(U)
        z = least_squares(projected, np.random.default_rng(0).standard_normal(len(U)))
        found = U.inner(self._apply(U.lincomb(z)))[:, 0] if self._apply else 0 * z
        return np.abs(found - projected @ z)[:, None] / (np.linalg.norm(z) or 1.0)

    def on_modes(self, U: VectorArray, X: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the projection on U X, and how far the last digits of M move its diagonal.

        An error in a diagonal entry counts against that entry plus the one of `least`.
        """
        if self._latest[0] is not X:
            self._latest = X, *self._on_modes(U, X, least)
        return self._latest[1:]

    def _on_modes(self, U: VectorArray, X: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return X.T @ self.on(U) @ X, np.zeros(len(least))

    def modes(self, U: VectorArray, least: float) -> np.ndarray:
        """Return the eigenvectors of the projection, the softest last. Each is accurate against its own eigenvalue."""
        X = softest_last(self.on(U))
        form, noise = self.on_modes(U, X, np.full(len(X), least))
        Y = uncoupling(form, least)
        self._latest = X @ Y, without_noise(Y.T @ form @ Y), noise @ Y**2
        return self._latest[0]


def form_of(matrix: Matrix, symmetric: bool = True) -> Form:
    return Form(_product_with(matrix, symmetric), symmetric)


def _product_with(matrix: Matrix, symmetric: bool) -> Callable[[VectorArray], VectorArray] | None:
    rows = matrix.T if symmetric else matrix  # Products are faster by rows.
    return (lambda X: X.space.from_numpy(rows @ X.to_numpy())) if matrix.nnz else None


class StiffForm(Form):
    """The projection of a stiffness matrix. Its products with smooth vectors cancel, so soft modes get exact ones."""

    def __init__(self, matrix: Matrix, symmetric: bool = True, exact: Stiffness | None = None) -> None:
        super().__init__(_product_with(matrix, symmetric), symmetric)
        self._shared, self._rows = exact, matrix.T if symmetric else matrix
        self._sizes = form_of(sps.diags(np.abs(matrix.diagonal()), format='csr'))

    @cached_property
    def _exact(self) -> ExactProduct | Stiffness:
        return self._shared or ExactProduct(self._rows)

    def _on_modes(self, U: VectorArray, X: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plain, sizes = self.on(U), self._sizes.on(U)
        form, noise = X.T @ plain @ X, EPS / 2 * np.einsum('ij,ij->j', X, sizes @ X)
        # A mode has the errors of all vectors that it is made of, also where it does not move their stiff parts.
        rounding = EPS * (sizes.diagonal() @ X**2 / 2 + np.einsum('ij,ij->j', np.abs(X), np.abs(plain) @ np.abs(X)))
        allowed = _EXACT_PRODUCT_SHARE * (np.abs(form.diagonal()) + least)
        for is_exact in False, True:  # Once such a mode is formed, only its own cancellation is left.
            chosen = np.flatnonzero((rounding > allowed) & ((noise > allowed) == is_exact))
            for block in np.array_split(chosen, len(chosen) // 32 + 1) if len(chosen) else ():
                forces = (self._exact if is_exact else self._rows) @ (U.to_numpy() @ X[:, block])
                columns = X.T @ (U.to_numpy().T @ forces)
                if self._symmetric:
                    form[block] = columns.T
                form[:, block] = columns
        return form, noise


class ProportionalForm(Form):
    """The projection of αM + βK on M-orthonormal vectors, from that of K."""

    def __init__(self, K: Form, alpha: float, beta: float) -> None:
        super().__init__(None)
        self._K, self._alpha, self._beta = K, alpha, beta

    def on(self, U: VectorArray) -> np.ndarray:
        return self._alpha * np.eye(len(U)) + self._beta * self._K.on(U)

    def _on_modes(self, U: VectorArray, X: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        K, noise = self._K.on_modes(U, X, 0 * least)
        return self._alpha * np.eye(len(K)) + self._beta * K, abs(self._beta) * noise
