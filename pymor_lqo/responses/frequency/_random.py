"""The second moments under stationary random inputs: Σ Re ∫ psd(w) z(w) z(w)ᴴ dw, summed over independent inputs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._compression import Budget, Compression, Stop
from pymor_lqo.compression._question import Question, SpectralContent
from pymor_lqo.core._arithmetic import HALF_DIGITS, RANK_TOL
from pymor_lqo.core._limits import chunks
from pymor_lqo.linalg.small._integrals import square_factor
from pymor_lqo.linalg.small._resolvent import UndampedError
from pymor_lqo.responses.frequency._direct_solves import HarmonicInputs
from pymor_lqo.responses.frequency._instability import check_stability
from pymor_lqo.responses.frequency._local_expansion import eliminated
from pymor_lqo.responses.frequency._projected_response import ProjectedResponse, steady_states, with_derivatives
from pymor_lqo.responses.frequency._quadrature import NodalResponse, Samples, mean_shares, resolved
from pymor_lqo.responses.frequency._spectral_density import Spectrum
from pymor_lqo.responses.frequency._tolerances import ACCEPTED_ERROR, STAGNATION_LEVEL, Tolerances
from pymor_lqo.responses.time._signals import COMPRESSION_GOAL, TOLERANCE
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._needs import Needs
from pymor_lqo.systems._small_system import SmallSystem, with_following
from pymor_lqo.systems._system import System
from pymor_lqo.systems._workspace import Workspace


class Moments(NamedTuple):
    """The mean of each output and the variance of its linear part, and a factor of E[x xᵀ] if one was needed."""

    means: np.ndarray
    variances: np.ndarray
    factor: VectorArray | None
    errors: np.ndarray  # The relative rounding errors of the means and of the variances.


class _Random(Question[NodalResponse]):
    """The question of a random response. With `of_states`, the variance of each state has to converge too."""

    def __init__(self, spectrum: Spectrum, check: Tolerances | None, of_states: bool) -> None:
        self._spectrum, self._check, self._of_states = spectrum, check, of_states

    @property
    def spectral_content(self) -> SpectralContent:
        return SpectralContent.of_band(self._spectrum.w[0], self._spectrum.w[-1])

    def answer(self, system: SmallSystem) -> NodalResponse:
        return NodalResponse.of(system, system.B, self._spectrum, self._check)

    def difference(self, answer: NodalResponse, coarse: SmallSystem, goal: float) -> float:
        other, driven, weights = self.answer(coarse), answer.driven, answer.rule.weights.ravel()
        fine, rough = answer.integrals(), other.integrals()
        # A moment that is small against its terms cannot be asked for more digits than they have.
        floors = np.array([HALF_DIGITS * driven.terms[1], (HALF_DIGITS * driven.terms[0]) ** 2]) @ weights
        sizes = np.maximum(np.abs(fine), floors + 1e-300)
        error = float((np.abs(fine - rough) / sizes / driven.tolerances[::-1]).max())
        if not self._of_states or error > 10 * goal:
            return error
        X, Y = (_moment_factor(part, part.tones, rule.weights.ravel())[:part.system.order]
                for _, rule, part in (answer, other))
        fine, rough = (np.sum(driven.system.lift.states(L).to_numpy() ** 2, axis=1) for L in (X, coarse.embedding @ Y))
        return max(error, float((np.abs(fine - rough) / (fine + HALF_DIGITS * fine.max() + 1e-300)).max()) / 10)

    def is_rounding(self, answer: NodalResponse, error: float, stalled: bool) -> bool:
        return stalled and error <= ACCEPTED_ERROR


def _moment_factor(driven: ProjectedResponse, tones: HarmonicInputs, weights: np.ndarray) -> np.ndarray:
    """Return a factor of the second moments of x, of u, and of the derivatives of u that states follow."""
    system, factors = driven.system, []
    for chunk in chunks(len(weights), system.order):
        some = tones.where(chunk)
        Z = np.vstack([steady_states(system, driven.forces, some), with_derivatives(system, some)])
        factors.append(_real_factor(Z, weights[chunk]))
    return square_factor(np.hstack(factors))


def _real_factor(Z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return square_factor(np.ascontiguousarray(Z * np.sqrt(weights), complex).view(float))


def _shortened(Z: np.ndarray, inputs: int, is_exact: bool) -> np.ndarray:
    """Return few orthonormal combinations of the columns of a factor that leave it as it is. Its inputs come last.

    Each row keeps its own accuracy. Unless they are exact, rows far shorter than the longest of their kind are noise.
    """
    gramian = np.zeros((Z.shape[1],) * 2)
    for block in np.split(Z, [-inputs]):
        lengths = np.linalg.norm(block, axis=1)
        even = block / np.maximum(lengths, (0 if is_exact else HALF_DIGITS) * lengths.max() + 1e-300)[:, None]
        gramian += even.T @ even
    values, vectors = np.linalg.eigh(gramian)
    return Z @ vectors[:, values > RANK_TOL * values[-1]][:, ::-1]


def moments(workspace: Workspace, spectrum: Spectrum, of_states: bool = False) -> Moments:
    """Integrate the moments. With `of_states`, the result has a factor, and may lack the outputs to save work.

    The checks look at a sample of the points of a field. All of them are then evaluated once, on a short factor.
    """
    whole = workspace.for_responses(Needs.of_steady_response(spectrum.w[-1]))
    chosen, inputs, space = whole.outputs.sample(), len(spectrum.amplitudes), workspace.given.A.source
    found, errors = np.zeros((2, 2, len(whole.outputs)))
    if not spectrum.psd.any():
        return Moments(found[0], found[1], space.empty(), errors)
    if equations := workspace.equations_of(whole):
        equations = equations.with_outputs(chosen)
    system = whole.with_outputs(chosen)
    projections = [_projected(system, equations, group, of_states) for group in spectrum.groups()]
    for response, _ in projections:
        check_stability(system, response.driven)
    shares = mean_shares([response for response, _ in projections])
    Z, sampled, moved = np.zeros((space.dim + inputs, 0)), 0 * shares, 0 * shares
    for response, error in projections:
        samples = resolved(response, shares, error <= TOLERANCE, of_states)
        sampled += samples.integrals(samples.values)
        moved += samples.integrals(samples.errors if equations else error * np.abs(samples.values))
        for columns in _factors(response, samples) if of_states or len(chosen) < len(whole.outputs) else ():
            Z = _shortened(np.hstack([Z, columns]), inputs, is_exact=bool(samples.is_eliminated.any()))
    if Z.size and not of_states:
        found += workspace.given.outputs.without_accelerations.moments(*np.split(Z, [-inputs]))
    found[:, chosen] = sampled
    errors[:, chosen] = moved / (system.outputs.field_maxima(np.abs(sampled).T).T + 1e-300)
    return Moments(found[0], found[1], space.from_numpy(Z[:-inputs]) if of_states else None, errors)


def _projected(system: System | SmallSystem, equations: Equations | None, spectrum: Spectrum,
               of_states: bool) -> tuple[NodalResponse, float]:
    """Return the response of a small system or of a compression, and the estimated error of that."""
    w, amplitudes = spectrum.w, spectrum.amplitudes
    check = None if equations is None else Tolerances(equations, system, amplitudes, w[-1])
    if isinstance(system, SmallSystem):
        return NodalResponse.of(system, system.B[:, :len(amplitudes)] @ amplitudes, spectrum, check), 0.0
    question, B = _Random(spectrum, check, of_states), system.B.lincomb(amplitudes)
    if not B.norm().any():  # Then only the terms with the input itself are left.
        at_rest = B.zeros()
        lift = system.lift(at_rest.lincomb, at_rest.lincomb, at_rest.inner)
        small = SmallSystem(-np.eye(1), np.zeros((1, len(B))), system.outputs.direct.resized(1), lift)
        return question.answer(small), 0.0
    # Two integrals can agree by chance where their integrands do not, so this asks for more than a sweep does.
    compression = Compression(replace(system, B=B), question)
    compressed = compression.refine(COMPRESSION_GOAL / 10, Budget(plateau=STAGNATION_LEVEL))
    if compressed.answer is None or compressed.stop is Stop.TOO_SLOW:
        raise AccuracyError(f'The model does not compress on the band of the spectrum: {compressed.accuracy.size} '
                            f'vectors leave an error of {compressed.accuracy.error:.1e}. Split the spectrum into '
                            'parts, whose means add up.')
    return compressed.answer, compressed.accuracy.error


def _factors(response: NodalResponse, samples: Samples) -> Iterator[np.ndarray]:
    """Yield the columns of a factor of the second moments of the model's state and of the input, a few at a time."""
    driven, tones, weights = response.driven, response.spectrum.tones(samples.rule), samples.rule.weights.ravel()
    lift, is_eliminated = driven.system.lift, samples.is_eliminated.ravel()
    if len(kept := np.flatnonzero(~is_eliminated)):
        X, inputs = np.split(_moment_factor(driven, tones.where(kept), weights[kept]), [driven.system.order])
        U, *rates = np.split(inputs, max(len(lift.following), 1))
        yield np.vstack([with_following(lift.states(X), lift.following, [U, *rates]).to_numpy(), U])
    # The states of an elimination would take too much memory to be kept, so it is repeated.
    groups = eliminated(driven.check, tones, np.flatnonzero(is_eliminated)) if driven.check else ()
    for solved, _, vectors, coefficients in groups:
        if vectors is None:
            raise UndampedError(tones.w[solved[0]])
        Y = np.vstack([coefficients, 1j * coefficients, tones.where(solved).inputs])
        X, U = np.split(_real_factor(Y, weights[solved]), [2 * len(coefficients)])
        yield np.vstack([np.hstack([vectors.real, vectors.imag]) @ X, U])
