"""The second moments under stationary random inputs: Σ Re ∫ psd(w) z(w) z(w)ᴴ dw, summed over independent inputs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from pymor.core.exceptions import AccuracyError
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.compression._compression import Compression, Stop
from pymor_lqo.compression._content import Content, Question
from pymor_lqo.compression._rounding import poles_snapped_to_axis
from pymor_lqo.core._arithmetic import HALF_DIGITS, RANK_TOL
from pymor_lqo.core._limits import chunks
from pymor_lqo.core._runtime import counting_factorizations
from pymor_lqo.frequency._checked import ACCEPTED, Driven
from pymor_lqo.frequency._exact import NO_DIGIT, exact_response
from pymor_lqo.frequency._harmonic import ADVICE
from pymor_lqo.frequency._spectrum import Spectrum, Stretch
from pymor_lqo.linalg.small._integrals import square_factor
from pymor_lqo.linalg.small._resolvent import CLEARANCE, MOST_HALVINGS, GaussRule, UndampedError, legendre_coefficients
from pymor_lqo.simulation._signals import GOAL, TOLERANCE
from pymor_lqo.systems._equations import Equations
from pymor_lqo.systems._small_system import SmallSystem, with_following
from pymor_lqo.systems._system import System
from pymor_lqo.workspace._workspace import Needs, Workspace


class Moments(NamedTuple):
    """The mean of each output and the variance of its linear part, and a factor of E[x xᵀ] if one was needed."""

    means: np.ndarray
    variances: np.ndarray
    factor: VectorArray | None
    errors: np.ndarray  # Rounding may have moved the means and the variances by so much, relatively.


class _Densities(NamedTuple):
    """What each frequency adds to some integrals, with one column for each frequency."""

    values: np.ndarray
    noise: np.ndarray | float = 0.0  # It includes what the last digits of the matrices do to them.
    errors: np.ndarray | float = 0.0  # These come from the computation alone.


def _densities(harmonics: np.ndarray) -> np.ndarray:
    """What each frequency adds to the means and to the variances, for a unit density."""
    mean, first, _ = harmonics
    return np.array([2 * mean.real, np.abs(first) ** 2])


def _rule(system: SmallSystem, stretch: Stretch) -> GaussRule:
    """Panels that are clear of the damped poles, and that end at the undamped ones, which the outputs may not see."""
    poles = poles_snapped_to_axis(system)
    is_undamped = (poles.real == 0) & (stretch.w[0] <= np.abs(poles.imag)) & (np.abs(poles.imag) <= stretch.w[-1])
    rule = GaussRule(np.union1d(stretch.rule().edges, np.abs(poles.imag[is_undamped])))
    return rule.refined(poles[~is_undamped], CLEARANCE)


def _weighted_nodes(rule: GaussRule, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = rule.nodes_and_weights()
    return nodes, weights * stretch.at(nodes)


def _resolved(rule: GaussRule, stretch: Stretch, densities: Callable[[np.ndarray], _Densities]) -> GaussRule:
    """Halve the panels of a rule until it integrates the `densities`.

    A Gauss rule is exact for twice the degree that it resolves, so its error is about the square of the highest
    Legendre coefficients. The densities come with their noise, since no halving lowers what that puts into those.
    """
    edges = rule.edges  # An undamped pole is one of them.
    for _ in range(MOST_HALVINGS):
        nodes, weights = _weighted_nodes(rule, stretch)
        found = densities(nodes)
        values, noise = (X.reshape(-1, len(nodes)) for X in np.broadcast_arrays(found.values, found.noise))
        sizes = np.abs(legendre_coefficients(values * stretch.at(nodes)))
        highest = sizes[..., -2:].max(axis=2)
        highest *= highest > (noise * stretch.at(nodes)).reshape(sizes.shape).sum(axis=2) / NO_DIGIT
        errors = highest**2 / (sizes.max(axis=2) + 1e-300) * np.diff(rule.edges)
        excess = np.nan_to_num(errors / (np.abs(values) @ weights + 1e-300)[:, None], nan=np.inf).max(axis=0, initial=0)
        if excess.max() <= ACCEPTED / 10:
            return rule
        worst, rule = nodes[np.abs(values).max(axis=0).argmax()], rule.halved(np.flatnonzero(excess > ACCEPTED / 10))
    raise UndampedError(edges[np.abs(edges - worst).argmin()])


def _driven(system: SmallSystem, stretch: Stretch, inputs: int, w: np.ndarray) -> Driven:
    return Driven(system, system.B[:, stretch.input], np.eye(inputs)[stretch.input], w)


class _Samples(NamedTuple):
    """The responses of a small system to one stretch, at the nodes of a rule with these weights."""

    driven: Driven
    weights: np.ndarray

    @classmethod
    def of(cls, system: SmallSystem, stretch: Stretch, inputs: int, rule: GaussRule) -> '_Samples':
        nodes, weights = _weighted_nodes(rule, stretch)
        return cls(_driven(system, stretch, inputs, nodes), weights)

    def factor(self) -> np.ndarray:
        """Return a factor of the second moments of x, of u, and of the derivatives of u that states follow."""
        system, parts = self.driven.system, []
        for chunk in chunks(len(self.weights), system.order):
            X, U = self.driven.states(w := self.driven.w[chunk])
            Z = np.vstack([X, U, *((1j * w) ** k * U for k in range(1, len(system.lift.following)))])
            parts.append(square_factor(np.ascontiguousarray(Z * np.sqrt(self.weights[chunk])).view(float)))
        return np.hstack(parts)

    def is_right(self, equations: Equations) -> bool:
        """Whether the errors at the nodes add up to a small share of each integral."""
        shares = self.driven.sizes * self.weights
        shares = (shares / (shares.sum(axis=2, keepdims=True) + 1e-300)).max(axis=(0, 1))
        errors = self.driven.errors(equations, ACCEPTED / np.minimum(len(shares) * shares + 1e-300, 1))
        return bool(errors @ shares <= ACCEPTED)


class _Random(Question[list[_Samples]]):
    """The question of a random response. With `of_states`, the variance of each state has to converge too."""

    def __init__(self, spectrum: Spectrum, of_states: bool) -> None:
        self._spectrum, self._of_states = spectrum, of_states

    @property
    def content(self) -> Content:
        return Content.of_band(self._spectrum.w[0], self._spectrum.w[-1])

    def answer(self, system: SmallSystem) -> list[_Samples]:
        inputs = len(self._spectrum.psd)
        return [_Samples.of(system, stretch, inputs, _rule(system, stretch)) for stretch in self._spectrum.stretches()]

    def difference(self, answer: list[_Samples], coarse: SmallSystem, goal: float) -> float:
        other = self.answer(coarse)
        fine, rough = (_integrals(samples) for samples in (answer, other))
        linear, quadratic = np.sum([[part.driven.terms[0] ** 2, part.driven.terms[1]] @ part.weights
                                    for part in answer], axis=0)
        # A moment that is small against its terms cannot be asked for more digits than they have.
        floors = np.array([coarse.outputs.pooled(HALF_DIGITS * quadratic), HALF_DIGITS**2 * linear])
        error = float((np.abs(fine - rough) / np.maximum(np.abs(fine), floors + 1e-300)).max())
        if not self._of_states or error > 10 * goal:
            return error
        (X, _), (Y, _), lift = _factors(answer), _factors(other), answer[0].driven.system.lift
        fine, rough = (np.sum(lift.states(L).to_numpy() ** 2, axis=1) for L in (X, coarse.embedding @ Y))
        return max(error, float((np.abs(fine - rough) / (fine + HALF_DIGITS * fine.max() + 1e-300)).max()) / 10)

    def is_rounding(self, answer: list[_Samples], error: float, stalled: bool) -> bool:
        return stalled and error <= 0.1 * TOLERANCE


def _integrals(samples: list[_Samples]) -> np.ndarray:
    return np.sum([_densities(part.driven.harmonics) @ part.weights for part in samples], axis=0)


def _factors(samples: list[_Samples]) -> list[np.ndarray]:
    """Return the rows for x and those for the input of a factor of all second moments."""
    return np.split(square_factor(np.hstack([part.factor() for part in samples])), [samples[0].driven.system.order])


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
    chosen, inputs, stretches = whole.outputs.sample(), len(spectrum.psd), list(spectrum.stretches())
    if not stretches:
        zeros = np.zeros((2, len(whole.outputs)))
        return Moments(zeros[0], zeros[1], workspace.given.A.source.empty(), zeros)
    small, is_accurate = _small(whole, chosen, spectrum, of_states)
    equations = workspace.equations and workspace.equations.with_outputs(chosen)
    rules = [_rule(small, stretch) for stretch in stretches]
    samples = [_Samples.of(small, stretch, inputs, rule) for stretch, rule in zip(stretches, rules, strict=True)]
    needs_factor = of_states or len(chosen) < len(whole.outputs)
    if equations is None or is_accurate and all(part.is_right(equations) for part in samples):
        samples = [_refined(*parts, inputs, of_states) for parts in zip(samples, stretches, rules, strict=True)]
        sampled = _integrals(samples)
        Z, moved = _model_factor(small, samples) if needs_factor else None, 0 * sampled
    else:
        with counting_factorizations(ADVICE):
            sampled, moved, Z = _by_solves(equations, stretches, rules, needs_factor)
    found, errors = np.zeros((2, 2, len(whole.outputs)))
    if Z is not None and not of_states:
        found += workspace.given.outputs.moments(*np.split(Z, [-inputs]))
    found[:, chosen] = sampled
    errors[:, chosen] = moved / (small.outputs.pooled(np.abs(sampled).T).T + 1e-300)
    means, variances = found
    return Moments(means, variances, None if Z is None else workspace.given.A.source.from_numpy(Z[:-inputs]), errors)


def _small(system: System | SmallSystem, chosen: np.ndarray, spectrum: Spectrum,
           of_states: bool) -> tuple[SmallSystem, bool]:
    """A small system with the chosen outputs, and whether it is accurate, or has at least the right poles."""
    if isinstance(system, SmallSystem):
        return system.with_outputs(chosen), True
    B, outputs = system.B.copy(), system.outputs.taken(chosen)
    B.scal(spectrum.psd.any(axis=1).astype(float))
    if not B.norm().any():  # Then only the terms with the input itself are left.
        at_rest = B.zeros()
        lift = system.lift(at_rest.lincomb, at_rest.lincomb, at_rest.inner)
        return SmallSystem(-np.eye(1), np.zeros((1, len(B))), outputs.direct.resized(1), lift), True
    # Two integrals can agree by chance where their integrands do not, so this asks for more than a sweep does.
    compressed = Compression(replace(system, B=B, outputs=outputs), _Random(spectrum, of_states)).refine(GOAL / 10)
    if compressed.answer is None or compressed.stop is Stop.TOO_SLOW:
        raise AccuracyError(f'The model does not compress on the band of the spectrum: {compressed.accuracy.size} '
                            f'vectors leave an error of {compressed.accuracy.error:.1e}. Split the spectrum into '
                            'parts, whose means add up.')
    return compressed.answer[0].driven.system, compressed.accuracy.error <= TOLERANCE


def _refined(samples: _Samples, stretch: Stretch, rule: GaussRule, inputs: int, of_states: bool) -> _Samples:
    """Sample again on a rule that resolves the outputs. The poles alone do not show a steep slope or a delay."""
    system, is_counted = samples.driven.system, ~samples.driven.is_negligible[::-1]

    def densities(w: np.ndarray) -> _Densities:
        driven = samples.driven if len(w) == len(samples.weights) else _driven(system, stretch, inputs, w)
        of_outputs = _densities(driven.harmonics)[is_counted]
        return _Densities(np.vstack([of_outputs, driven.lengths**2]) if of_states else of_outputs)

    finer = _resolved(rule, stretch, densities)
    return samples if finer is rule else _Samples.of(system, stretch, inputs, finer)


def _model_factor(system: SmallSystem, samples: list[_Samples]) -> np.ndarray:
    """A short factor of the second moments of the model's state and of the input."""
    (X, inputs), following = _factors(samples), system.lift.following
    U, *rates = np.split(inputs, max(len(following), 1))
    states = with_following(system.lift.states(X), following, [U, *rates]).to_numpy()
    return np.vstack([states, U]) @ _main_directions(states, U)


def _by_solves(equations: Equations, stretches: list[Stretch], rules: list[GaussRule],
               needs_factor: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the integrals, their rounding errors and the factor, by elimination at each node."""
    totals, Z = np.zeros((2, 2, len(equations.outputs))), np.zeros((equations.order + equations.inputs, 0))
    for stretch, rule in zip(stretches, rules, strict=True):
        u = np.eye(equations.inputs)[stretch.input]
        densities = _exact_densities(equations, u)
        nodes, weights = _weighted_nodes(_resolved(rule, stretch, densities), stretch)
        values, _, errors = densities(nodes)
        totals += np.array([values, errors]) @ weights
        for columns in _state_samples(equations, u, nodes, weights) if needs_factor else ():
            Z = np.hstack([Z, columns])
            Z = Z @ _main_directions(Z, floor=0.0)
    return totals[0], totals[1], Z if needs_factor else None


def _exact_densities(equations: Equations, u: np.ndarray) -> Callable[[np.ndarray], _Densities]:
    """Return a function for the densities. It solves for each frequency once, however often a rule is refined."""
    @cache
    def at(w: float) -> np.ndarray:
        exact = exact_response(equations, w, u)
        first, is_counted = np.abs(exact.harmonics[1]), ~exact.is_noise[::-1]
        errors, noise = (np.array([2 * quadratic, (2 * first + linear) * linear])
                         for linear, quadratic in (exact.errors, exact.errors + exact.doubts))
        return np.array([_densities(exact.harmonics) * is_counted, noise, errors * is_counted])

    return lambda nodes: _Densities(*np.concatenate(list(map(at, nodes.tolist())), axis=3))


def _state_samples(equations: Equations, u: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    for chunk in np.array_split(np.arange(len(nodes)), len(nodes) // 64 + 1):
        columns = []
        for w in nodes[chunk].tolist():
            if (state := exact_response(equations, w, u).state) is None:
                raise UndampedError(w)
            columns.append(np.vstack([state, u[:, None]]))
        yield np.ascontiguousarray(np.hstack(columns) * np.sqrt(weights[chunk]), complex).view(float)
