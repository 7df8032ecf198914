"""The outputs of a small system, in NumPy arrays."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as spla

from pymor_lqo.core._arithmetic import EPS
from pymor_lqo.core._checks import real_product, symmetric_part
from pymor_lqo.core._limits import CHUNK_ENTRIES
from pymor_lqo.linalg.small._integrals import square_factor
from pymor_lqo.systems.outputs._squares import Squares, side_by_side

FEW_ROWS = 32  # Trade-off: up to 32 squares cost next to nothing beside a matrix, and keep more digits.
SAMPLE_POINTS = 256  # Trade-off: 256 points show how a field converges, at a fraction of its cost.


@dataclass(frozen=True, eq=False)
class SmallOutputs:
    """y = `linear` z + (zᵀ `matrices[i]` z)ᵢ + W (`rows` z)², where z = (x, u) and `squares` has the weights W.

    The form of an output is either a symmetric matrix or a sum of squares. Squares keep their digits where the output
    is small against the state, and never come out negative. `inputs` is 0 if no output takes anything from u at once.

    Projected on a factor L of the controllability Gramian, the outputs are the kernels of the H2 norm. That norm counts
    the terms with x alone and the products of x with u, and leaves out the terms with u alone.
    """

    linear: np.ndarray
    matrices: dict[int, np.ndarray]
    rows: np.ndarray
    squares: Squares
    inputs: int = 0

    @classmethod
    def of(cls, C: np.ndarray, M: dict[int, np.ndarray] | None = None) -> 'SmallOutputs':
        return cls(C, M or {}, C[:0], Squares.none(len(C)))

    def __len__(self) -> int:
        return len(self.linear)

    @property
    def order(self) -> int:
        return self.linear.shape[1] - self.inputs

    @cached_property
    def is_quadratic(self) -> np.ndarray:
        return (self.squares.counts > 0) | np.isin(np.arange(len(self)), list(self.matrices))

    def field_maxima(self, sizes: np.ndarray) -> np.ndarray:
        """Give each output of a field the largest of their sizes. The first axis counts the outputs."""
        return self.squares.field_maxima(sizes)

    def form(self, i: int) -> np.ndarray:
        """The symmetric matrix of one output, on (x, u)."""
        if i in self.matrices:
            return self.matrices[i]
        rows, weights = self.squares.of(i)
        return self.rows[rows].T * weights @ self.rows[rows]

    # Changes of the coordinates and of the units

    def _changed(self, change: Callable[[np.ndarray], np.ndarray], inputs: int) -> 'SmallOutputs':
        """Apply a linear change of z, which is given by what it does to the rows of a matrix."""
        matrices = {i: symmetric_part(change(change(M).T)) for i, M in self.matrices.items()}
        return SmallOutputs(change(self.linear), matrices, change(self.rows), self.squares, inputs)

    def projected(self, V: np.ndarray) -> 'SmallOutputs':
        """Return the outputs as functions of x̂, where x = V x̂."""
        return self.substituted(spla.block_diag(V, np.eye(self.inputs)) if self.inputs else V, self.inputs)

    def substituted(self, T: np.ndarray, inputs: int = 0) -> 'SmallOutputs':
        """Return the outputs as functions of ẑ, where z = T ẑ, and the last entries of ẑ are the `inputs`."""
        with np.errstate(over='ignore', invalid='ignore'):
            return self._changed(lambda X: X @ T[:X.shape[1]], inputs)

    def resized(self, order: int, inputs: int | None = None) -> 'SmallOutputs':
        """Keep only the leading states and inputs, or add further ones that no output sees."""
        inputs = self.inputs if inputs is None else inputs
        n, m = min(order, self.order), min(inputs, self.inputs)

        def change(X: np.ndarray) -> np.ndarray:
            resized = np.zeros((len(X), order + inputs))
            resized[:, :n], resized[:, order:order + m] = X[:, :n], X[:, self.order:self.order + m]
            return resized

        return self if (order, inputs) == (self.order, self.inputs) else self._changed(change, inputs)

    def scaled(self, factors: np.ndarray, input_factors: np.ndarray | None = None) -> 'SmallOutputs':
        """Multiply each output by its factor, and change to the input v with u = `input_factors` · v."""
        scaled = SmallOutputs(factors[:, None] * self.linear, {i: factors[i] * M for i, M in self.matrices.items()},
                              self.rows, self.squares.scaled(factors), self.inputs)
        if input_factors is None or not self.inputs:
            return scaled
        columns = np.r_[np.ones(self.order), input_factors]
        return scaled._changed(lambda X: X * columns, self.inputs)

    def __neg__(self) -> 'SmallOutputs':
        return self.scaled(-np.ones(len(self)))

    def _expanded(self, is_chosen: np.ndarray) -> 'SmallOutputs':
        """Replace the squares of the marked outputs by their matrices."""
        chosen = np.flatnonzero(is_chosen & (self.squares.counts > 0)).tolist()
        if not chosen:
            return self
        squares, used = self.squares.restricted(~is_chosen)
        matrices = {**self.matrices, **{i: symmetric_part(self.form(i)) for i in chosen}}
        return replace(self, matrices=matrices, rows=self.rows[used], squares=squares)

    def compacted(self) -> 'SmallOutputs':
        """Replace the squares of an output by its matrix where that has fewer rows."""
        return self._expanded(self.squares.counts > max(self.linear.shape[1], FEW_ROWS))

    def taken(self, chosen: np.ndarray) -> 'SmallOutputs':
        """Keep only the outputs with these increasing numbers."""
        if len(chosen) == len(self):
            return self
        squares, used = self.squares.taken(chosen)
        matrices = {int(np.searchsorted(chosen, i)): M for i, M in self.matrices.items() if i in chosen}
        return SmallOutputs(self.linear[chosen], matrices, self.rows[used], squares, self.inputs)

    def pieces(self) -> list[np.ndarray]:
        """Split the numbers of the outputs, so that the rows of a large field are worked on a few at a time."""
        count = math.ceil(self.rows.size / CHUNK_ENTRIES) if self.squares.fields else 1
        return np.array_split(np.arange(len(self)), min(max(count, 1), len(self)))

    def sample(self, points: int = SAMPLE_POINTS) -> np.ndarray:
        """The numbers of the outputs that stand for all in a test of convergence, with `points` of each field."""
        return self.squares.sample(points)

    # The entries, for those who perturb or blend them

    def arrays(self) -> list[np.ndarray]:
        return [self.linear, self.rows, *self.matrices.values()]

    def with_arrays(self, arrays: Sequence[np.ndarray]) -> 'SmallOutputs':
        """Replace the entries, in the order of `arrays`. Only the upper triangle of a matrix counts."""
        linear, rows, *matrices = arrays
        forms = {i: np.triu(M) + np.triu(M, 1).T for i, M in zip(self.matrices, matrices, strict=True)}
        return replace(self, linear=linear, rows=rows, matrices=forms)

    def mixing_errors(self) -> list[np.ndarray]:
        """The sizes of the rounding errors in `arrays`, if a basis has mixed small states with large ones."""
        spread = np.ones(self.linear.shape[1]) / np.sqrt(self.linear.shape[1])
        of_rows = [EPS * np.outer(np.linalg.norm(X, axis=1), spread) for X in (self.linear, self.rows)]
        return [*of_rows, *map(mixing_errors, self.matrices.values())]

    # Values

    @cached_property
    def _seen_by_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of z that the squares see, and the rows on these. Stresses, for one, see no velocity."""
        columns = np.flatnonzero(self.rows.any(axis=0))
        return columns, self.rows[:, columns]

    def _stacked(self, X: np.ndarray, U: np.ndarray | None, axis: int) -> np.ndarray:
        return np.concatenate([X, U], axis) if self.inputs and U is not None else X

    def values(self, X: np.ndarray, U: np.ndarray | None = None) -> np.ndarray:
        """The outputs for real states and inputs. In all three arrays, the last axis counts the entries."""
        Z = self._stacked(X, U, -1).reshape(-1, self.linear.shape[1])
        Y = Z @ self.linear.T
        for i, M in self.matrices.items():
            Y[:, i] += np.einsum('tj,tj->t', Z @ M, Z)
        if self.squares:
            columns, rows = self._seen_by_rows
            step = max(CHUNK_ENTRIES // len(rows), 32)
            for start in range(0, len(Z), step):
                G = rows @ Z[start:start + step, columns].T
                Y[start:start + step] += (self.squares.weights @ np.square(G, out=G)).T
        return Y.reshape(*X.shape[:-1], len(self))

    def stepwise(self) -> tuple[np.ndarray, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
        """Return a matrix, and a function of its product with z and of z, which evaluate one z with little overhead."""
        return np.vstack([self.linear, *self.matrices.values(), self.rows]), self._from_products

    @cached_property
    def _with_matrix(self) -> slice | np.ndarray:
        return slice(None) if list(self.matrices) == list(range(len(self))) else np.array(list(self.matrices), int)

    def _from_products(self, products: np.ndarray, z: np.ndarray) -> np.ndarray:
        count, end = len(self.linear), len(products) - len(self.rows)
        y = products[:count]
        y[self._with_matrix] += products[count:end].reshape(-1, len(z)).dot(z)
        return y + self.squares.weights @ products[end:] ** 2 if end < len(products) else y

    def harmonics(self, X: np.ndarray, U: np.ndarray | None = None) -> np.ndarray:
        """The mean, the first and the second harmonic, for complex amplitudes with one column for each frequency."""
        Z = np.ascontiguousarray(self._stacked(X, U, 0), complex)
        harmonics = np.zeros((3, len(self), Z.shape[1]), complex)
        mean, first, second = harmonics
        first += real_product(self.linear, Z)
        for i, M in self.matrices.items():
            image = real_product(M, Z) / 2
            mean[i], second[i] = (Z.conj() * image).sum(axis=0).real, (Z * image).sum(axis=0)
        if self.squares:
            columns, rows = self._seen_by_rows
            G = real_product(rows, Z[columns])
            mean += self.squares.weights @ (G.real**2 + G.imag**2) / 2
            second += self.squares.weights @ (G * G) / 2
        return harmonics

    def bilinear(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """leftᵀ Mᵢ right for each output. Nothing is conjugated."""
        products = np.zeros((len(self), left.shape[1], right.shape[1]), complex)
        for i, M in self.matrices.items():
            products[i] = left.T @ M @ right
        for outputs, rows, weights in self.squares.blocks(len(left)):
            weighted = weights[..., None] * (self.rows[rows] @ left)
            products[outputs] = weighted.transpose(0, 2, 1) @ (self.rows[rows] @ right)
        return products

    def harmonic_terms(self, lengths: np.ndarray, means: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The sizes of the terms that add up to the linear and to the quadratic part of those `harmonics`.

        An error of the relative size ε in a state of these `lengths` changes each part by about ε times its terms.
        In the linear part, each state counts with its `reach`.
        """
        n = self.order
        linear, quadratic = terms = np.zeros((2, len(self), len(lengths)))
        linear += np.outer(np.sqrt(self.linear[:, :n] ** 2 @ reach**2), lengths)
        for i, M in self.matrices.items():
            quadratic[i] = np.abs(M[:n, :n]).max() * lengths**2
        if self.squares:
            bounds = np.outer(abs(self.squares.weights) @ np.sum(self.rows[:, :n] ** 2, axis=1), lengths**2)
            quadratic += np.sqrt(bounds * (np.abs(means) + EPS**2 * bounds))
        return terms

    def moments(self, Z: np.ndarray) -> np.ndarray:
        """The means of the outputs and the variances of their linear parts, where E[z zᵀ] = Z Zᵀ."""
        Z = Z[:self.linear.shape[1]]
        means = self.squares.weights @ np.sum((self.rows @ Z) ** 2, axis=1)
        for i, M in self.matrices.items():
            means[i] += np.vdot(Z, M @ Z)
        return np.array([means, np.sum((self.linear @ Z) ** 2, axis=1)])

    def slopes(self, sizes: np.ndarray, input_sizes: np.ndarray | None, peaks: np.ndarray,
               reach: np.ndarray) -> np.ndarray:
        """Bound the gradient of each output in x, given the largest states, inputs and outputs.

        In the linear terms, each state counts with its `reach`.
        """
        n, sizes = self.order, self._stacked(sizes, input_sizes, 0)
        slopes = np.sqrt(self.linear[:, :n] ** 2 @ reach**2)
        for i, M in self.matrices.items():
            slopes[i] += 2 * np.linalg.norm(np.abs(M[:n]) @ sizes)
        if self.squares:
            # By the Cauchy-Schwarz inequality, a sum of squares that stays small has a small gradient too.
            weights = abs(self.squares.weights)
            is_plain = (np.abs(self.squares.weights.sum(axis=1)) == weights.sum(axis=1)) & ~self.linear.any(axis=1)
            largest = np.where(np.ravel(is_plain), peaks, weights @ (np.abs(self.rows) @ sizes) ** 2)
            slopes += 2 * np.sqrt(largest * (weights @ np.sum(self.rows[:, :n] ** 2, axis=1)))
        return slopes

    # The kernels of the H2 norm

    @cached_property
    def _first_kernels(self) -> np.ndarray:
        """The row of C of each output, and after it for each input j the row c of the term uⱼ · (c x)."""
        n = self.order
        kernels = np.zeros((len(self), 1 + self.inputs, n))
        kernels[:, 0] = self.linear[:, :n]
        for i, M in self.matrices.items():
            kernels[i, 1:] = 2 * M[n:, :n]
        for j in np.flatnonzero(self.rows[:, n:].any(axis=0)):
            kernels[:, 1 + j] += 2 * self.squares.weights @ (self.rows[:, [n + j]] * self.rows[:, :n])
        return kernels

    def first_kernel_rows(self) -> np.ndarray:
        """C, with the rows of the products with the input after each of its own."""
        return self._first_kernels.reshape(-1, self.order)

    def _paired_kernels(self, other: 'SmallOutputs') -> list[np.ndarray]:
        inputs = max(self.inputs, other.inputs)
        return [outputs.resized(outputs.order, inputs)._first_kernels for outputs in (self, other)]

    def _paired_forms(self, other: 'SmallOutputs', is_chosen: np.ndarray
                      ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The matrices of both on x, one output at a time."""
        for i in np.flatnonzero(is_chosen).tolist():
            yield i, self.form(i)[:self.order, :self.order], other.form(i)[:other.order, :other.order]

    def _shares_field_with(self, other: 'SmallOutputs') -> bool:
        """Whether both have a field with the same pattern, as a model and its projections do."""
        return bool(self.squares.fields) and self.squares.has_pattern_of(other.squares)

    def squared_norms(self) -> np.ndarray:
        """Return the share of each output in the squared norm."""
        n = self.order
        with np.errstate(over='ignore', invalid='ignore'):
            norms = np.sum(self._first_kernels**2, axis=(1, 2)) + self.squares.squared_norms(self.rows[:, :n])
            for i, M in self.matrices.items():
                norms[i] += np.vdot(M[:n, :n], M[:n, :n])
        return norms

    def squared_distances(self, other: 'SmallOutputs') -> np.ndarray:
        """Return the share of each output in the squared distance from other kernels of the same order."""
        n, is_left = self.order, self.is_quadratic | other.is_quadratic
        with np.errstate(over='ignore', invalid='ignore'):
            distances = np.sum(np.subtract(*self._paired_kernels(other)) ** 2, axis=(1, 2))
            if self._shares_field_with(other) and np.array_equal(self.squares.weights.data, other.squares.weights.data):
                distances += self.squares.squared_distances(self.rows[:, :n], other.rows[:, :n])
                is_left &= self.squares.counts == 0
            for i, mine, theirs in self._paired_forms(other, is_left):
                distances[i] += np.sum((mine - theirs) ** 2)
        return distances

    def inner_products(self, other: 'SmallOutputs') -> np.ndarray:
        """Return the share of each output in the inner product with other kernels of the same order."""
        products = np.einsum('ijk,ijk->i', *self._paired_kernels(other))
        for i, mine, theirs in self._paired_forms(other, self.is_quadratic & other.is_quadratic):
            products[i] += np.vdot(mine, theirs)
        return products

    # The right sides of the observability equations

    def sources(self, L: np.ndarray) -> np.ndarray:
        """A factor of Cᵀ C + Σ Mᵢ L Lᵀ Mᵢ. The products with the input count as rows of C."""
        return self._with_images(self.first_kernel_rows(), L)

    def gradients(self, Z: np.ndarray) -> np.ndarray:
        """A factor of the mean of Σ gᵢ gᵢᵀ, where gᵢ is the gradient of yᵢ in x, and Z Zᵀ is the mean of z zᵀ."""
        return self._with_images(self.linear[:, :self.order], 2 * Z[:self.linear.shape[1]])

    def _with_images(self, C: np.ndarray, Z: np.ndarray) -> np.ndarray:
        n, k = self.order, len(Z)
        images = [M[:n, :k] @ Z for M in self.matrices.values()]
        for piece in (pieces := self.pieces()) if self.squares and Z.size else ():
            part = self.taken(piece)
            image = (part.squares.image_factor(part.rows[:, :k] @ Z).T @ part.rows[:, :n]).T
            images.append(image if len(pieces) == 1 else square_factor(image))
        return np.hstack([C[C.any(axis=1)].T, *images])

    def cross_sources(self, P: np.ndarray, other: 'SmallOutputs') -> np.ndarray:
        """Cᵀ Ĉ + 2 Σ Mᵢ P M̂ᵢ for the cross Gramian P with another system, and with C as in `sources`."""
        mine, theirs = (X.reshape(-1, X.shape[2]) for X in self._paired_kernels(other))
        return mine.T @ theirs + 2 * self.resized(self.order, 0)._coupling(P, other.resized(other.order, 0))

    def cross_gradients(self, P: np.ndarray, other: 'SmallOutputs') -> np.ndarray:
        """The mean of Σ gᵢ ĝᵢᵀ as in `gradients`, where P is the mean of z ẑᵀ."""
        coupling = self._coupling(P[:self.linear.shape[1], :other.linear.shape[1]], other)
        return (self.linear.T @ other.linear + 4 * coupling)[:self.order, :other.order]

    def _coupling(self, P: np.ndarray, other: 'SmallOutputs') -> np.ndarray:
        """Σ Mᵢ P M̂ᵢ."""
        total, is_left = np.zeros(P.shape), self.is_quadratic & other.is_quadratic
        if self._shares_field_with(other):
            total += self.squares.coupling(self.rows, P, other.squares, other.rows)
            is_left &= self.squares.counts == 0
        return sum((self.form(i) @ P @ other.form(i) for i in np.flatnonzero(is_left).tolist()), total)

    # What the outputs take from the input at once

    @property
    def C(self) -> np.ndarray:
        return self.linear[:, :self.order]

    @property
    def D(self) -> np.ndarray:
        return self.linear[:, self.order:]

    def direct_inputs(self, by_forms_only: bool = False) -> np.ndarray:
        """Mark where an output takes an input at once, in an array indexed by output and input."""
        is_seen = abs(self.squares.weights) @ (self.rows[:, self.order:] != 0) > 0
        for i, M in self.matrices.items():
            is_seen[i] = M[self.order:].any(axis=1)
        return is_seen if by_forms_only else is_seen | (self.D != 0)

    def inputs_seen(self, by_forms_only: bool = False) -> np.ndarray:
        """The numbers of the inputs that any output takes at once."""
        return np.flatnonzero(self.direct_inputs(by_forms_only).any(axis=0))


def owners(sample: np.ndarray, count: int) -> np.ndarray:
    """Find each of `count` outputs in a sample. A point of a field that is not there gets another of its field."""
    return np.searchsorted(sample, np.arange(count), 'right') - 1


def total(terms: Sequence[SmallOutputs]) -> SmallOutputs:
    """The sum of outputs on the same states."""
    first, *others = terms
    if not others:
        return first
    has_matrix = np.isin(np.arange(len(first)), [i for term in terms for i in term.matrices])
    inputs = max(term.inputs for term in terms)
    terms = [term._expanded(has_matrix).resized(first.order, inputs) for term in terms]
    matrices = {i: np.sum([term.matrices[i] for term in terms if i in term.matrices], axis=0)
                for i in np.flatnonzero(has_matrix).tolist()}
    linear, rows = np.sum([term.linear for term in terms], axis=0), np.vstack([term.rows for term in terms])
    return SmallOutputs(linear, matrices, rows, side_by_side([term.squares for term in terms]), inputs)


def mixing_errors(X: np.ndarray) -> np.ndarray:
    """The sizes of the rounding errors in the projection X of a square matrix."""
    root = np.sqrt(np.maximum(np.linalg.norm(X, axis=0), np.linalg.norm(X, axis=1)))
    return EPS / 4 * np.outer(root, root) / np.sqrt(len(X))
