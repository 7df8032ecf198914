"""Petrov-Galerkin projection on bases that the user gives."""


from dataclasses import replace

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import Matrix, as_matrix, check_shape, dense
from pymor_lqo.core._intervals import IntervalLike, as_interval
from pymor_lqo.core._limits import check_basis_size
from pymor_lqo.core._operators import is_numpy_space
from pymor_lqo.core._parameters import MuLike
from pymor_lqo.gramians._interface import Gramians, Projection
from pymor_lqo.linalg.full._lu import is_regular
from pymor_lqo.linalg.small._poles import is_stable
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._report import Report
from pymor_lqo.models._weights import Weights
from pymor_lqo.reductors._base import Reductor
from pymor_lqo.reductors._outcome import Outcome
from pymor_lqo.reductors._subject import Subject

_REASON = 'a projection needs no iteration'


class LQOPGReductor(Reductor):
    """Petrov-Galerkin projection of a model with quadratic outputs on given bases.

    With Ê = Wᵀ E V, the reduced model is

        Â = Ê⁻¹ Wᵀ A V,    B̂ = Ê⁻¹ Wᵀ B,    Ĉ = C V,    M̂ᵢ = Vᵀ Mᵢ V,    x̂(0) = Ê⁻¹ Wᵀ E x(0).

    With a singular E, the bases count by their dynamic parts, and their algebraic parts are made to fit these.

    Parameters
    ----------
    fom
        The full-order :class:`LQOModel`, or a pyMOR model with linear outputs, which reduces to an `LTIModel`.
    W, V
        The test and the trial basis, each a `VectorArray` or a matrix with one vector per column.
    mu
        Parameter values.
    interval
        If given, the report has the error on this interval. `max_error` uses `(0, fom.T)` or [0, ∞) without it.
    weights
        The :class:`Weights` for that error.

    References
    ----------
    Zulfiqar, Xiao, Song, Uddin and Sreeram, arXiv:2408.05965, Section 1.
    """

    def __init__(self, fom: LQOModel, W: VectorArray | Matrix, V: VectorArray | Matrix, mu: MuLike = None, *,
                 interval: IntervalLike = None, weights: Weights | None = None) -> None:
        subject = Subject(fom, mu)
        excitation = subject.in_time(as_interval(subject.model.T if interval is None else interval), weights)
        super().__init__(subject, excitation, shift_origin=False, weights=weights)
        self._has_interval = interval is not None
        self._bases = W, V = _as_basis(W, 'W', subject.model), _as_basis(V, 'V', subject.model)
        if len(W) != len(V) or not len(V):
            raise ValueError(f'W has {len(W)} vectors and V has {len(V)}. Give equally many, and at least one.')
        self._set(V=V, _W=W, _order=len(V))

    def reduce(self, r: int | None = None, *, max_error: float | None = None) -> LQOModel:
        """Project on the leading vectors of the bases.

        Parameters
        ----------
        r
            How many vectors to use, or with `max_error` how many at most. The default is all.
        max_error
            Use the fewest vectors with ‖H − Ĥ‖ ≤ `max_error` · ‖H‖, or raise `AccuracyError`.

        Returns
        -------
        rom
            The reduced :class:`LQOModel`.
        """
        with self._reducing():
            available = min(map(len, self._bases))
            r = self._check_order(available if r is None else r, max_error=max_error) or available
            if r > available:
                raise ValueError(f'The order r = {r} is above the {available} vectors of the bases. Choose a lower '
                                 'one.')
            if max_error is not None:
                target = self._target(max_error)
                return self._publish(self._smallest(lambda order: self._measured(self._projected(order)), r, target))
            projection = self._projected(r)
            if self._has_interval:
                return self._publish(self._measured(projection))
            report = Report(converged=True, reason=_REASON, stable=is_stable(projection.rom.A), order=r)
            return self._published(self._reduction.model_of(projection.rom), report, V=projection.V(), _W=projection.W)

    def _projected(self, r: int) -> Projection:
        W, V, E, system = self._reduction.projected(*(basis[:r] for basis in self._bases))
        if not is_regular(E):
            raise ValueError(f'Wᵀ E V is singular for the first {r} vectors, so there is no projection. Check that the '
                             'vectors of each basis are independent, and that none of V is orthogonal to all of W.')
        rom = replace(system, A=np.linalg.solve(E, system.A), B=np.linalg.solve(E, system.B))
        return Projection(rom, lambda: V, lambda: W)

    def _measured(self, projection: Projection) -> Outcome:
        def task(gramians: Gramians) -> tuple[Outcome, float]:
            distance = gramians.distance_or_inf(projection.rom)
            return Outcome(projection, gramians, distance, _REASON, orthonormal=False), distance.relative

        return self._strategy.with_cross(task)


def _as_basis(basis: VectorArray | Matrix, name: str, fom: LQOModel) -> VectorArray:
    space = fom.solution_space
    if isinstance(basis, VectorArray) and not is_numpy_space(basis.space):
        if basis not in space:
            raise ValueError(f'{name} lies in {basis.space}, but must lie in fom.solution_space, which is {space}.')
        as_matrix(basis.norm(), name)
        return basis.copy()
    matrix = as_matrix(basis.to_numpy() if isinstance(basis, VectorArray) else basis, name, 'column')
    check_basis_size(matrix.shape[0], matrix.shape[1], f'{name} as dense vectors',
                     'Give only the vectors that you need.')
    check_shape(name, matrix.shape, (fom.order, matrix.shape[1]), f'A has shape {(fom.order, fom.order)}')
    return space.from_numpy(dense(matrix))
