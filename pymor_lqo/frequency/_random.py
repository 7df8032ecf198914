"""The second moments under stationary random inputs: Σ Re ∫ psd(w) z(w) z(w)ᴴ dw, summed over independent inputs."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._compression import Compression, Stop
from pymor_lqo.compression._content import Content, Question
from pymor_lqo.core._arithmetic import HALF_DIGITS, RANK_TOL
from pymor_lqo.core._limits import chunks
from pymor_lqo.frequency._check import Check
from pymor_lqo.frequency._driven import steady_states, with_derivatives
from pymor_lqo.frequency._eliminated import eliminated
from pymor_lqo.frequency._exact import Tones
from pymor_lqo.frequency._quadrature import Response, Samples, resolved
from pymor_lqo.frequency._spectrum import Spectrum
from pymor_lqo.linalg.small._integrals import square_factor
from pymor_lqo.linalg.small._resolvent import UndampedError
from pymor_lqo.simulation._signals import GOAL, TOLERANCE
from pymor_lqo.systems._small_system import SmallSystem, with_following
from pymor_lqo.systems._system import System
from pymor_lqo.workspace._workspace import Needs, Workspace


class Moments(NamedTuple):
    """The mean of each output and the variance of its linear part, and a factor of E[x xᵀ] if one was needed."""

    means: np.ndarray
    variances: np.ndarray
    factor: VectorArray | None
    errors: np.ndarray  # Rounding may have moved the means and the variances by so much, relatively.


class _Random(Question[Response]):
    """The question of a random response. With `of_states`, the variance of each state has to converge too."""

    def __init__(self, spectrum: Spectrum, check: Check | None, of_states: bool) -> None:
        self._spectrum, self._check, self._of_states = spectrum, check, of_states

    @property
    def content(self) -> Content:
        return Content.of_band(self._spectrum.w[0], self._spectrum.w[-1])

    def answer(self, system: SmallSystem) -> Response:
        return Response.of(system, self._spectrum, self._check)

    def difference(self, answer: Response, coarse: SmallSystem, goal: float) -> float:
        other, driven, weights = self.answer(coarse), answer.driven, answer.rule.weights.ravel()
        fine, rough = answer.integrals(), other.integrals()
        # A moment that is small against its terms cannot be asked for more digits than they have.
        floors = np.array([HALF_DIGITS * driven.terms[1], (HALF_DIGITS * driven.terms[0]) ** 2]) @ weights
        sizes = np.maximum(np.abs(fine), floors + 1e-300)
        error = float((np.abs(fine - rough) / sizes / driven.tolerances[::-1]).max())
        if not self._of_states or error > 10 * goal:
            return error
        X, Y = (_moment_factor(part.system, part.tones, rule.weights.ravel())[:part.system.order]
                for rule, part in (answer, other))
        fine, rough = (np.sum(driven.system.lift.states(L).to_numpy() ** 2, axis=1) for L in (X, coarse.embedding @ Y))
        return max(error, float((np.abs(fine - rough) / (fine + HALF_DIGITS * fine.max() + 1e-300)).max()) / 10)

    def is_rounding(self, answer: Response, error: float, stalled: bool) -> bool:
        return stalled and error <= 0.1 * TOLERANCE


def _moment_factor(system: SmallSystem, tones: Tones, weights: np.ndarray) -> np.ndarray:
    """Return a factor of the second moments of x, of u, and of the derivatives of u that states follow."""
    factors = []
    for chunk in chunks(len(weights), system.order):
        some = tones.where(chunk)
        Z = np.vstack([steady_states(system, system.B, some), with_derivatives(system, some)])
        factors.append(_real_factor(Z, weights[chunk]))
    return square_factor(np.hstack(factors))


def _real_factor(Z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return square_factor(np.ascontiguousarray(Z * np.sqrt(weights), complex).view(float))


def _main_directions(*blocks: np.ndarray, floor: float = HALF_DIGITS) -> np.ndarray:
    """Few orthonormal combinations of the columns of a factor, which come in blocks of rows, that leave it as it is.

    Each row keeps its own accuracy, unless it is shorter than `floor` times the longest of its block.
    """
    gramian = np.zeros((blocks[0].shape[1],) * 2)
    for Z in blocks:
        lengths = np.linalg.norm(Z, axis=1)
        even = Z / np.maximum(lengths, floor * lengths.max() + 1e-300)[:, None]
        gramian += even.T @ even
    values, vectors = np.linalg.eigh(gramian)
    return vectors[:, values > RANK_TOL * values[-1]][:, ::-1]


def moments(workspace: Workspace, spectrum: Spectrum, of_states: bool = False) -> Moments:
    """Integrate the moments. With `of_states`, the result has a factor, and may lack the outputs to save work.

    The checks look at a sample of the points of a field. All of them are then evaluated once, on a short factor.
    """
    whole = workspace.for_responses(Needs.of_steady_response(spectrum.w[-1]))
    chosen, inputs = whole.outputs.sample(), len(spectrum.psd)
    if not spectrum.psd.any():
        zeros = np.zeros((2, len(whole.outputs)))
        return Moments(zeros[0], zeros[1], workspace.given.A.source.empty(), zeros)
    equations = workspace.equations
    check = None if equations is None else Check(equations.with_outputs(chosen), whole, np.eye(inputs), spectrum.w[-1])
    response, is_accurate = _projected(whole, chosen, spectrum, check, of_states)
    small, samples = response.driven.system, resolved(response, spectrum, is_accurate, of_states)
    sampled, moved = samples.integrals(samples.values), samples.integrals(samples.errors)
    needs_factor = of_states or len(chosen) < len(whole.outputs)
    Z = _model_factor(small, samples, spectrum.tones(samples.rule), check) if needs_factor else None
    found, errors = np.zeros((2, 2, len(whole.outputs)))
    if Z is not None and not of_states:
        found += workspace.given.outputs.moments(*np.split(Z, [-inputs]))
    found[:, chosen] = sampled
    errors[:, chosen] = moved / (small.outputs.pooled(np.abs(sampled).T).T + 1e-300)
    means, variances = found
    return Moments(means, variances, None if Z is None else workspace.given.A.source.from_numpy(Z[:-inputs]), errors)


def _projected(system: System | SmallSystem, chosen: np.ndarray, spectrum: Spectrum, check: Check | None,
               of_states: bool) -> tuple[Response, bool]:
    """The response of a small system with the chosen outputs, and whether it is accurate, or has the right poles."""
    question = _Random(spectrum, check, of_states)
    if isinstance(system, SmallSystem):
        return question.answer(system.with_outputs(chosen)), True
    B, outputs = system.B.copy(), system.outputs.taken(chosen)
    B.scal(spectrum.psd.any(axis=1).astype(float))
    if not B.norm().any():  # Then only the terms with the input itself are left.
        at_rest = B.zeros()
        lift = system.lift(at_rest.lincomb, at_rest.lincomb, at_rest.inner)
        return question.answer(SmallSystem(-np.eye(1), np.zeros((1, len(B))), outputs.direct.resized(1), lift)), True
    # Two integrals can agree by chance where their integrands do not, so this asks for more than a sweep does.
    compressed = Compression(replace(system, B=B, outputs=outputs), question).refine(GOAL / 10)
    if compressed.answer is None or compressed.stop is Stop.TOO_SLOW:
        raise AccuracyError(f'The model does not compress on the band of the spectrum: {compressed.accuracy.size} '
                            f'vectors leave an error of {compressed.accuracy.error:.1e}. Split the spectrum into '
                            'parts, whose means add up.')
    return compressed.answer, compressed.accuracy.error <= TOLERANCE


def _model_factor(system: SmallSystem, samples: Samples, tones: Tones, check: Check | None) -> np.ndarray:
    """A short factor of the second moments of the model's state and of the input."""
    weights, is_eliminated = samples.rule.weights.ravel(), samples.is_eliminated.ravel()
    Z, following = None, system.lift.following
    if len(kept := np.flatnonzero(~is_eliminated)):
        X, inputs = np.split(_moment_factor(system, tones.where(kept), weights[kept]), [system.order])
        U, *rates = np.split(inputs, max(len(following), 1))
        states = with_following(system.lift.states(X), following, [U, *rates]).to_numpy()
        Z = np.vstack([states, U]) @ _main_directions(states, U)
    # The states of an elimination would take too much memory to be kept, so it is repeated.
    groups = eliminated(check, tones, np.flatnonzero(is_eliminated)) if check else ()
    for solved, _, vectors, coefficients in groups:
        if vectors is None:
            raise UndampedError(tones.w[solved[0]])
        Y = np.vstack([coefficients, 1j * coefficients, tones.where(solved).inputs])
        X, U = np.split(_real_factor(Y, weights[solved]), [2 * len(coefficients)])
        columns = np.vstack([np.hstack([vectors.real, vectors.imag]) @ X, U])
        Z = columns if Z is None else np.hstack([Z, columns])
        Z = Z @ _main_directions(Z, floor=0.0)
    return cast(np.ndarray, Z)
