"""The integrands of a random response at the nodes of a rule: checked, and on panels that resolve them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymor_lqo.linalg.small._resolvent import MOST_HALVINGS, UndampedError
from pymor_lqo.responses.frequency._direct_solves import NO_DIGIT
from pymor_lqo.responses.frequency._local_expansion import eliminated
from pymor_lqo.responses.frequency._projected_response import ProjectedResponse
from pymor_lqo.responses.frequency._spectral_density import SpectralRule, Spectrum
from pymor_lqo.responses.frequency._tolerances import ACCEPTED_ERROR, Tolerances
from pymor_lqo.systems._rounding_errors import poles_snapped_to_axis
from pymor_lqo.systems._small_system import SmallSystem


def _densities(harmonics: np.ndarray) -> np.ndarray:
    """What each frequency adds to the means and to the variances, for a unit density."""
    mean, first, _ = harmonics
    return np.array([2 * mean.real, np.abs(first) ** 2])


def _density_errors(harmonics: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """What these errors in the `parts` of the harmonics do to the densities."""
    linear, quadratic = errors
    return np.array([2 * quadratic, (2 * np.abs(harmonics[1]) + linear) * linear])


class NodalResponse(NamedTuple):
    """The response of a small system at the nodes of a rule."""

    spectrum: Spectrum
    rule: SpectralRule
    driven: ProjectedResponse

    @classmethod
    def of(cls, system: SmallSystem, forces: np.ndarray, spectrum: Spectrum,
           check: Tolerances | None) -> 'NodalResponse':
        """Each signal of the spectrum exerts one column of the `forces`."""
        rule = spectrum.rule(poles_snapped_to_axis(system))
        return cls(spectrum, rule, ProjectedResponse(system, forces, spectrum.tones(rule), check))

    def on(self, rule: SpectralRule) -> 'NodalResponse':
        spectrum, _, driven = self
        at_nodes = ProjectedResponse(driven.system, driven.forces, spectrum.tones(rule), driven.check)
        return NodalResponse(spectrum, rule, at_nodes)

    def integrals(self) -> np.ndarray:
        return _densities(self.driven.harmonics) @ self.rule.weights.ravel()


def mean_shares(responses: Sequence[NodalResponse]) -> np.ndarray:
    """Return what a node adds to the integrals on average, with the sizes of the `parts` in place of their values."""
    totals = [np.array([driven.sizes[1], driven.sizes[0] ** 2]) @ rule.weights.ravel() for _, rule, driven in responses]
    return np.nan_to_num(np.sum(totals, axis=0)) / sum(response.rule.nodes.size for response in responses)


class Samples(NamedTuple):
    """The densities at the nodes of a rule. The last two axes of each array count the panels and their nodes."""

    rule: SpectralRule
    values: np.ndarray
    errors: np.ndarray  # These come from the computation alone.
    noise: np.ndarray  # It includes what the last digits of the matrices do.
    squared_lengths: np.ndarray  # These are those of the small states.
    is_eliminated: np.ndarray

    def integrals(self, densities: np.ndarray) -> np.ndarray:
        return np.tensordot(densities, self.rule.weights, 2)

    def where(self, chosen: np.ndarray) -> 'Samples':
        rule, *arrays = self
        return Samples(SpectralRule(*(X[chosen] for X in rule)), *(X[..., chosen, :] for X in arrays))

    def joined(self, other: 'Samples') -> 'Samples':
        rule = SpectralRule(*map(np.concatenate, zip(self.rule, other.rule, strict=True)))
        return Samples(rule, *(np.concatenate(pair, axis=-2) for pair in zip(self[1:], other[1:], strict=True)))


def resolved(response: NodalResponse, shares: np.ndarray, is_accurate: bool, of_states: bool) -> Samples:
    """Halve the panels until the rule integrates the outputs. The poles alone do not show a steep slope or a delay."""
    system, samples = response.driven.system, _checked(response, shares, is_accurate)
    for _ in range(MOST_HALVINGS):
        if not (is_rough := _quadrature_errors(samples, system, of_states) > ACCEPTED_ERROR / 10).any():
            return samples
        finer = response.on(response.spectrum.halved(samples.where(is_rough).rule))
        samples = samples.where(~is_rough).joined(_checked(finer, shares, is_accurate))
    worst, edges = finer.rule.nodes.flat[finer.driven.lengths.argmax()], np.r_[response.rule.low, response.rule.high]
    raise UndampedError(edges[np.abs(edges - worst).argmin()])  # An undamped pole is one of the first edges.


def _quadrature_errors(samples: Samples, system: SmallSystem, of_states: bool) -> np.ndarray:
    """Return the error on each panel, against the integral that it harms most.

    A Gauss rule is exact for twice the degree that it resolves, so its error is about the square of the highest
    coefficients in its orthogonal polynomials. No halving lowers what the noise of the densities puts into those.
    """
    rule, shape = samples.rule, (-1, *samples.rule.nodes.shape)
    values, noise = samples.values.reshape(shape), samples.noise.reshape(shape)
    totals = system.outputs.field_maxima(samples.integrals(np.abs(samples.values)).T).T.ravel()
    if of_states:
        lengths = samples.squared_lengths[None]
        values, noise = np.r_[values, lengths], np.r_[noise, 0 * lengths]
        totals = np.r_[totals, samples.integrals(lengths)]
    sizes = np.abs(rule.to_coefficients @ values.transpose(1, 2, 0))
    highest, masses = sizes[:, -2:].max(axis=1), rule.weights.sum(axis=1)[:, None]
    if rule.directions.size:
        errors = highest * (highest > masses * noise.max(axis=2).T / NO_DIGIT)
    else:
        errors = highest**2 * (highest > noise.max(axis=2).T / NO_DIGIT) / (sizes.max(axis=1) + 1e-300) * masses
    return np.nan_to_num(errors / (totals + 1e-300), nan=np.inf).max(axis=1, initial=0)


def _checked(response: NodalResponse, shares: np.ndarray, is_accurate: bool) -> Samples:
    """Take the densities of the small system where they pass the check, and those of an elimination elsewhere.

    An error counts against at least the size at which a node would add the mean of the `shares`. It is then small
    against what the user gets, also where one input hardly moves an output that another one does.
    """
    _, rule, driven = response
    values, is_eliminated = _densities(driven.harmonics), np.zeros(rule.nodes.size, bool)
    uncertainty = np.where(driven.is_negligible, 1, np.minimum(ACCEPTED_ERROR * (driven.tolerances - 1), 1))
    errors, noise = 0 * values, _density_errors(driven.harmonics, uncertainty[..., None] * driven.sizes)
    if check := driven.check:
        quadratic, linear = shares[..., None] / (rule.weights.ravel() + 1e-300)
        floors = np.array([np.sqrt(linear), quadratic]) / 2
        is_right = driven.errors(check.equations, is_accurate, floors) <= ACCEPTED_ERROR
        is_eliminated = ~(is_right & is_accurate)
        for solved, exact, _, _ in eliminated(check, driven.tones, np.flatnonzero(is_eliminated)):
            is_counted = ~exact.is_noise[::-1]
            values[..., solved] = _densities(exact.harmonics) * is_counted
            errors[..., solved] = _density_errors(exact.harmonics, exact.errors) * is_counted
            noise[..., solved] = _density_errors(exact.harmonics, exact.errors + exact.uncertainties)
    arrays = values, errors, noise, driven.lengths**2, is_eliminated
    return Samples(rule, *(X.reshape(*X.shape[:-1], *rule.nodes.shape) for X in arrays))
