"""The steady response to a harmonic input: from a small system or a compression, and where that fails, by a solve."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import InversionError

from pymor_lqo.compression._compression import Budget, Compression
from pymor_lqo.compression._content import Content, Question
from pymor_lqo.core._runtime import counting_factorizations, progress, warn
from pymor_lqo.frequency._checked import ACCEPTED, Driven
from pymor_lqo.frequency._exact import exact_response, parts
from pymor_lqo.simulation._signals import SUMMAND_GOAL, TOLERANCE
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._system import System
from pymor_lqo.workspace._workspace import Needs, Workspace

_FEW = 8  # Trade-off: solves at so many frequencies cost less than a compression,
_STRAGGLERS = 2  # and at so many, less than a further round of it.
_VECTORS_PER_FREQUENCY, _MOST_VECTORS = 10, 1500  # Trade-off: beyond these, solves are cheaper too.
ADVICE = ('No projection gives the response at these frequencies: the band has too many modes, or an output is tiny '
          'there. Ask for fewer frequencies, or reduce the model on the band with FLBTReductor and sweep that')


class HarmonicResponse(NamedTuple):
    """y(t) = mean + Re(first · e^{iwt}) + Re(second · e^{2iwt}). Each field has one row for each output."""

    mean: np.ndarray
    first: np.ndarray
    second: np.ndarray


@dataclass
class _Answer:
    driven: Driven
    errors: np.ndarray | float = 0.0  # They are the differences from the coarse projection at each frequency.
    is_cancelled: bool = False  # If so, all that is left of them is rounding.


class _Sweep(Question[_Answer]):
    """The question of a harmonic response. B has the real and the imaginary part of the force."""

    def __init__(self, w: np.ndarray, amplitude: np.ndarray) -> None:
        self._w, self._amplitude = w, amplitude

    @property
    def content(self) -> Content:
        return Content.of_band(self._w.min(), self._w.max())

    def answer(self, system: SmallSystem) -> _Answer:
        return _Answer(Driven(system, system.B @ [1, 1j], self._amplitude, self._w))

    def difference(self, answer: _Answer, coarse: SmallSystem, goal: float) -> float:
        fine = answer.driven
        differences = parts(fine.harmonics - self.answer(coarse).driven.harmonics)
        has_arrived = not fine.is_negligible.all()
        answer.errors = fine.relative(differences) + (0 if has_arrived else np.inf)
        answer.is_cancelled = fine.are_rounding(differences, goal)
        return float(np.sort(answer.errors)[:max(len(self._w) - _STRAGGLERS, 1)][-1])

    def is_rounding(self, answer: _Answer, error: float, stalled: bool) -> bool:
        return stalled and (answer.is_cancelled or error <= ACCEPTED)


def sweep(workspace: Workspace, w: np.ndarray, amplitude: np.ndarray, goal: float = ACCEPTED / 2) -> np.ndarray:
    """The mean, the first and the second harmonic, indexed by harmonic, output and frequency.

    The `goal` of a compression leaves room for its check. Else each frequency just short of it would be solved for.
    """
    if not workspace.without_preparation and workspace.summands:
        return np.sum([sweep(part, w, amplitude, SUMMAND_GOAL) for part in workspace.summands], axis=0)
    system, equations = workspace.for_responses(Needs.of_steady_response(w.max())), workspace.equations
    harmonics, errors = np.zeros((3, len(system.outputs), len(w)), complex), np.full(len(w), np.inf)
    if len(moving := np.flatnonzero(w)) and (answer := _projected(system, w[moving], amplitude, goal)):
        harmonics[..., moving], errors[moving] = answer.driven.harmonics, answer.errors
        if equations is not None and (is_open := errors[moving] <= ACCEPTED).any():
            errors[moving] += answer.driven.errors(equations, np.where(is_open, ACCEPTED, np.inf))
    unsolved, doubt = np.flatnonzero(errors > ACCEPTED), 0.0
    with progress('Harmonic response', 'frequencies', len(unsolved)) as bar, counting_factorizations(ADVICE):
        for k in unsolved:
            u = amplitude if w[k] else amplitude.real
            harmonics[..., [k]], error = _solved(workspace, equations, w[k], u)
            doubt = max(doubt, error)
            bar.update()
    if doubt > TOLERANCE:
        warn(f'The harmonic response may be off by {doubt:.0e} at some frequencies. The model is too stiff or too '
             'close to a pole for more digits.')
    return harmonics


def _projected(system: System | SmallSystem, w: np.ndarray, amplitude: np.ndarray, goal: float) -> _Answer | None:
    """Return the response of the small system or of a compression, or `None` where solves are cheaper."""
    if isinstance(system, SmallSystem):
        return _Answer(Driven(system, system.B[:, :len(amplitude)] @ amplitude, amplitude, w))
    system = replace(system, B=system.B.lincomb(np.column_stack([amplitude.real, amplitude.imag])))
    if not system.B.norm().any() or len(w) <= _FEW and system.pencil.traits.are_ours:
        return None
    limit = min(_VECTORS_PER_FREQUENCY * max(len(w), 5 * _FEW), _MOST_VECTORS)
    compressed = Compression(system, _Sweep(w, amplitude)).refine(goal, Budget(limit, limit))
    if (answer := compressed.answer) is None or np.ndim(answer.errors):
        return answer
    return replace(answer, errors=compressed.accuracy.error)  # No coarse projection was compared with it.


def _solved(workspace: Workspace, equations: Equations | None, w: float, u: np.ndarray) -> tuple[np.ndarray, float]:
    """The harmonics at one frequency, and their relative error."""
    if equations is not None:
        exact = exact_response(equations, w, u)
        sizes = np.array([equations.outputs.pooled(part) for part in parts(exact.harmonics)])
        return exact.harmonics, float((exact.errors / np.maximum(sizes, 1e-300))[~exact.is_noise].max(initial=0))
    system = workspace.prepared(Needs.of_steady_response(w))
    try:
        x = system.pencil.inverse(1j * w)(system.B.lincomb(u), False)
    except InversionError as error:
        raise ValueError(f'There is no harmonic response at w = {w:g}: the model has a pole there, or its solver '
                         f'fails at a complex shift ({error}). Reduce the model first, or give it a '
                         'shifted_system_solver.') from None
    return system.outputs.harmonics(x, u[:, None]), 0.0
