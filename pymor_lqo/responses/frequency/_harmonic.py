"""The steady response to a harmonic input: from a small system or a compression, and where that fails, by a solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError

from pymor_lqo.compression._compression import Budget, Compression
from pymor_lqo.compression._question import Question, SpectralContent
from pymor_lqo.core._limits import chunks
from pymor_lqo.core._runtime import counting_factorizations, progress, warn
from pymor_lqo.linalg.small._resolvent import UndampedError
from pymor_lqo.responses.frequency._direct_solves import HarmonicInputs, parts
from pymor_lqo.responses.frequency._instability import check_stability
from pymor_lqo.responses.frequency._local_expansion import ADVICE, eliminated
from pymor_lqo.responses.frequency._projected_response import ProjectedResponse
from pymor_lqo.responses.frequency._tolerances import ACCEPTED_ERROR, STAGNATION_LEVEL, Tolerances
from pymor_lqo.responses.time._signals import SUMMAND_GOAL, TOLERANCE
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._needs import Needs
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System
from pymor_lqo.systems._workspace import Workspace

_FEW_FREQUENCIES = 8  # Trade-off: direct solves at up to eight frequencies cost less than a compression.
# Trade-off: direct solves at two frequencies cost less than a further round of a compression that stagnates.
_UNCONVERGED_FREQUENCIES = 2
_VECTORS_PER_FREQUENCY, _MOST_VECTORS = 10, 1500  # Trade-off: beyond these, solves are cheaper too.


class HarmonicResponse(NamedTuple):
    """y(t) = mean + Re(first · e^{iwt}) + Re(second · e^{2iwt}). Each field has one row for each output."""

    mean: np.ndarray
    first: np.ndarray
    second: np.ndarray


@dataclass
class _SweepResult:
    driven: ProjectedResponse
    errors: np.ndarray | float = 0.0  # They are the differences from the coarse projection at each frequency.
    is_cancelled: bool = False  # If so, all that is left of them is rounding.


class _Sweep(Question[_SweepResult]):
    """The question of a harmonic response. The forces of the amplitudes are B · `to_forces`."""

    def __init__(self, tones: HarmonicInputs, check: Tolerances | None, to_forces: np.ndarray) -> None:
        self._tones, self._check, self._to_forces = tones, check, to_forces

    @property
    def spectral_content(self) -> SpectralContent:
        return SpectralContent.of_band(self._tones.w.min(), self._tones.w.max())

    def answer(self, system: SmallSystem) -> _SweepResult:
        return _SweepResult(ProjectedResponse(system, system.B @ self._to_forces, self._tones, self._check))

    def difference(self, answer: _SweepResult, coarse: SmallSystem, goal: float) -> float:
        fine = answer.driven
        differences = parts(fine.harmonics - self.answer(coarse).driven.harmonics)
        has_arrived = not fine.is_lost.all()
        answer.errors = fine.relative(differences, fine.sizes) + (0 if has_arrived else np.inf)
        answer.is_cancelled = fine.are_rounding(differences, goal)
        return float(np.max(answer.errors))

    def is_rounding(self, answer: _SweepResult, error: float, stalled: bool) -> bool:
        unconverged = np.count_nonzero(answer.errors > ACCEPTED_ERROR)
        has_few_left = np.ndim(answer.errors) and unconverged <= _UNCONVERGED_FREQUENCIES
        return stalled and bool(answer.is_cancelled or has_few_left)


def sweep(workspace: Workspace, tones: HarmonicInputs, goal: float = ACCEPTED_ERROR / 2) -> np.ndarray:
    """The mean, the first and the second harmonic, indexed by harmonic, output and tone.

    The `goal` of a compression leaves room for its check. Else each frequency just short of it would be solved for.
    """
    if not workspace.without_preparation and workspace.summands:
        return np.sum([sweep(part, tones, SUMMAND_GOAL) for part in workspace.summands], axis=0)
    system = workspace.for_responses(Needs.of_steady_response(tones.w.max()))
    return _swept(workspace, system, workspace.equations_of(system), tones, goal)


def mean_squares(workspace: Workspace, tones: HarmonicInputs, is_quadratic: np.ndarray) -> np.ndarray:
    """Twice the mean of each quadratic output, and the squared amplitude of each linear one, by output and tone.

    The checks look at a sample of the points of a field. All of them are then evaluated once, a few tones at a time.
    """
    def squares(harmonics: np.ndarray) -> np.ndarray:
        return np.where(is_quadratic[:, None], 2 * harmonics[0].real, np.abs(harmonics[1]) ** 2)

    if workspace.summands or len(workspace.given.outputs.sample()) == len(is_quadratic):
        return squares(sweep(workspace, tones))
    system = workspace.for_responses(Needs.of_steady_response(tones.w.max()))
    equations, chosen = workspace.equations_of(system), system.outputs.sample()
    if equations is None:
        return squares(sweep(workspace, tones))
    found = np.zeros((len(is_quadratic), len(tones.w)))

    def evaluate(solved: np.ndarray, Z: np.ndarray, Y: np.ndarray) -> None:
        of_states = equations.harmonics_on(Z)
        for chunk in chunks(len(solved), len(found)):
            some = tones.where(solved[chunk])
            found[:, solved[chunk]] = squares(of_states(Y[:, chunk], some.inputs, 1j * some.w))

    _swept(workspace, system.with_outputs(chosen), equations.with_outputs(chosen), tones, ACCEPTED_ERROR / 2, evaluate)
    return found


def _swept(workspace: Workspace, system: System | SmallSystem, equations: Equations | None, tones: HarmonicInputs,
           goal: float, take_states: Callable[[np.ndarray, np.ndarray, np.ndarray], None] | None = None) -> np.ndarray:
    """`take_states` gets the numbers of some tones, and their states as real vectors with coefficients."""
    w = tones.w
    check = None if equations is None else Tolerances(equations, system, tones.amplitudes, w.max())
    harmonics, errors = np.zeros((3, len(system.outputs), len(w)), complex), np.full(len(w), np.inf)
    if len(moving := np.flatnonzero(w)) and (answer := _projected(system, tones.where(moving), check, goal)):
        harmonics[..., moving], errors[moving] = answer.driven.harmonics, answer.errors
        check_stability(system, answer.driven)
        if equations is not None:
            errors[moving] += answer.driven.errors(equations, errors[moving] <= ACCEPTED_ERROR)
        if take_states:
            take_states(moving, *answer.driven.states())
    unsolved, uncertainty = np.flatnonzero(errors > ACCEPTED_ERROR), 0.0
    if check is None:
        with progress('Harmonic response', 'frequencies', len(unsolved)) as bar, counting_factorizations(ADVICE):
            for k in unsolved:
                harmonics[..., [k]] = _by_own_solver(workspace, w[k], tones.inputs[:, k])
                bar.update()
        return harmonics
    for solved, exact, vectors, Y in eliminated(check, tones, unsolved):
        if take_states:
            if vectors is None:
                raise UndampedError(w[solved[0]])
            take_states(solved, np.hstack([vectors.real, vectors.imag]), np.vstack([Y, 1j * Y]))
        harmonics[..., solved] = exact.harmonics
        sizes = np.array([system.outputs.field_maxima(part) for part in parts(exact.harmonics)])
        shares = exact.errors / np.maximum(sizes, 1e-300) * ~exact.is_noise
        if shares.max() > TOLERANCE:  # The tolerances may cost a factorization.
            shares *= shares > TOLERANCE * check.tolerances(tones.where(solved)).min(axis=2, keepdims=True)
        uncertainty = max(uncertainty, shares.max())
    if uncertainty > TOLERANCE:
        warn(f'The harmonic response may be off by {uncertainty:.0e} at some frequencies. The model is too stiff or '
             'too close to a pole for more digits.')
    return harmonics


def _projected(system: System | SmallSystem, tones: HarmonicInputs, check: Tolerances | None,
               goal: float) -> _SweepResult | None:
    """Return the response of the small system or of a compression, or `None` where solves are cheaper."""
    amplitudes, count = tones.amplitudes, len(np.unique(tones.w))
    if isinstance(system, SmallSystem):
        return _SweepResult(ProjectedResponse(system, system.B[:, :len(amplitudes)] @ amplitudes, tones, check))
    used = np.eye(amplitudes.shape[1])[tones.used_columns]
    system = replace(system, B=system.B.lincomb(np.hstack([amplitudes.real @ used.T, amplitudes.imag @ used.T])))
    if not system.B.norm().any() or count <= _FEW_FREQUENCIES and system.pencil.traits.are_ours:
        return None
    limit = min(_VECTORS_PER_FREQUENCY * max(count, 5 * _FEW_FREQUENCIES), _MOST_VECTORS)
    compression = Compression(system, _Sweep(tones, check, np.vstack([used, 1j * used])))
    compressed = compression.refine(goal, Budget(limit, limit, STAGNATION_LEVEL))
    if (answer := compressed.answer) is None or np.ndim(answer.errors):
        return answer
    return replace(answer, errors=compressed.accuracy.error)  # No coarse projection was compared with it.


def _by_own_solver(workspace: Workspace, w: float, u: np.ndarray) -> np.ndarray:
    """Return the harmonics at one frequency, for a model that has no matrices or a solver of the user's."""
    system = workspace.prepared(Needs.of_steady_response(w))
    try:
        x = system.pencil.inverse(1j * w)(system.B.lincomb(np.real_if_close(u)), False)
    except InversionError as error:
        raise ValueError(f'There is no harmonic response at w = {w:g}: the model has a pole there, or its solver '
                         f'fails at a complex shift ({error}). Reduce the model first, or give it a '
                         'shifted_system_solver.') from None
    return system.outputs.harmonics(x, u[:, None])
