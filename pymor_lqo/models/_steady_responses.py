"""The steady responses of an `LQOModel`: its arguments checked, and the results in the shapes that users get."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from pymor.vectorarrays.interface import VectorArray

from pymor_lqo.core._checks import Matrix, as_array
from pymor_lqo.core._limits import SMALL_ORDER
from pymor_lqo.core._operators import is_numpy_space
from pymor_lqo.core._parameters import MuLike
from pymor_lqo.core._runtime import warn
from pymor_lqo.core._threads import one_blas_thread
from pymor_lqo.responses.frequency._coherency import Coherency, CorrelatedSpectrum
from pymor_lqo.responses.frequency._direct_solves import HarmonicInputs
from pymor_lqo.responses.frequency._harmonic import HarmonicResponse, mean_squares, sweep
from pymor_lqo.responses.frequency._instability import warn_of_instability
from pymor_lqo.responses.frequency._random import moments
from pymor_lqo.responses.frequency._spectral_density import Spectrum
from pymor_lqo.responses.frequency._transfer import linear_transfer, quadratic_transfer
from pymor_lqo.responses.time._signals import TOLERANCE
from pymor_lqo.systems._needs import Needs
from pymor_lqo.systems._small_system import SmallSystem
from pymor_lqo.systems._workspace import Workspace, Workspaces


def _at_rest(model: Workspaces, mu: MuLike, highest: float) -> Workspace:
    """The workspace for frequencies up to `highest`. A small model gets a warning if the input makes it grow."""
    workspace = model.at(model.parsed(mu))
    if model.lti.order <= SMALL_ORDER:
        small = workspace.for_responses(Needs.of_steady_response(highest))
        # The poles of the small system are at hand, but rounding may have moved them. So they only raise a suspicion.
        if isinstance(small, SmallSystem) and small.eigenbasis.poles.real.max() > 0:
            poles = workspace.driven_poles
            if poles.real.max(initial=0) > 0:
                warn_of_instability(poles[poles.real.argmax()])
    return workspace


def parse_amplitude(amplitude: Matrix, inputs: int) -> np.ndarray:
    a = np.ravel(as_array(np.real(amplitude), 'amplitude') + 1j * as_array(np.imag(amplitude), 'amplitude'))
    if len(a) != inputs:
        raise ValueError(f'amplitude has {len(a)} entries, but the model has {inputs} inputs. Give one for each.')
    return a


def _frequencies(value: object, name: str) -> np.ndarray:
    given = as_array(value, name)
    if given.ndim > 1 or not given.size or given.min() < 0:
        raise ValueError(f'{name} must be one frequency, or a sequence of them, and none may be negative.')
    return given


def as_point(value: object, name: str) -> complex:
    point = np.asarray(value)
    if point.size != 1 or point.dtype.kind not in 'iufc' or not np.isfinite(point).all():
        raise ValueError(f'{name} must be one finite number, which may be complex, but is {value!r:.60}. For a sweep, '
                         'use harmonic_resp.')
    return complex(point.item())


@one_blas_thread()
def linear_tf(model: Workspaces, s: object, mu: MuLike) -> np.ndarray:
    with np.errstate(all='ignore'):
        return linear_transfer(model.at(model.parsed(mu)), as_point(s, 's'))


@one_blas_thread()
def quadratic_tf(model: Workspaces, first: Sequence[complex], second: Sequence[complex], mu: MuLike,
                 outputs: np.ndarray | None = None) -> np.ndarray:
    with np.errstate(all='ignore'):
        return quadratic_transfer(model.at(model.parsed(mu)), first, second, outputs)


@one_blas_thread()
def harmonic(model: Workspaces, w: ArrayLike, amplitude: ArrayLike, mu: MuLike, Hz: bool) -> HarmonicResponse:
    given = _frequencies(w, 'w')
    frequencies, a = np.atleast_1d(given) * (2 * math.pi if Hz else 1), parse_amplitude(amplitude, model.lti.dim_input)
    model.validity.check_inputs(a)
    is_constant = frequencies == 0
    tones = HarmonicInputs(frequencies, is_constant.astype(int), np.column_stack([a, a.real]))
    with np.errstate(all='ignore'):
        mean, first, second = sweep(_at_rest(model, mu, frequencies.max()), tones)
    mean[:, is_constant] += first[:, is_constant] + second[:, is_constant]
    first[:, is_constant] = second[:, is_constant] = 0
    return HarmonicResponse(*(field if given.ndim else field[:, 0] for field in (mean.real, first, second)))


def spectrum_for(model: Workspaces, w: object, psd: object, Hz: bool, coherency: object) -> Spectrum:
    """Check the spectrum, and warn if a reduced model was not made for it."""
    spectrum, validity = Spectrum.parse(w, psd, model.lti.dim_input, Hz), model.validity
    validity.check_inputs(spectrum.psd.T)
    if validity.band is not None:
        validity.check_power(spectrum.share_outside(*validity.band))
    if coherency is None:
        return spectrum
    gamma = Coherency.parse(coherency, spectrum.w, model.lti.dim_input, 2 * math.pi if Hz else 1.0)
    return CorrelatedSpectrum(spectrum.w, spectrum.psd, spectrum.amplitudes, gamma)


@one_blas_thread()
def output_densities(model: Workspaces, at: object, spectrum: Spectrum, mu: MuLike, Hz: bool) -> np.ndarray:
    given, unit = _frequencies(at, 'at'), 2 * math.pi if Hz else 1.0
    w, is_quadratic = unit * np.atleast_1d(given), model.forms.is_quadratic
    densities = np.zeros((len(is_quadratic), len(w)))
    inside = np.flatnonzero((spectrum.w[0] <= w) & (w <= spectrum.w[-1]))
    with np.errstate(all='ignore'):
        workspace = _at_rest(model, mu, spectrum.w[-1])
        for group in spectrum.groups() if len(inside) else ():
            tones, weights = group.lines(w[inside])
            squares = mean_squares(workspace, tones, is_quadratic).reshape(-1, *weights.shape)
            densities[:, inside] += np.einsum('isw,sw->iw', squares, unit * weights)
    return densities if given.ndim else densities[:, 0]


@one_blas_thread()
def means(model: Workspaces, spectrum: Spectrum, mu: MuLike) -> np.ndarray:
    if not model.forms.quadratic_count:
        warn('All outputs are linear, so their means are zero. For their RMS values, use model.rms.')
    with np.errstate(all='ignore'):
        workspace = _at_rest(model, mu, spectrum.w[-1])
        terms = [workspace] if workspace.without_preparation else workspace.terms()
        found = [moments(term, spectrum) for term in terms]
    _warn_of_rounding(max(part.errors[0].max() for part in found))
    return np.sum([part.means for part in found], axis=0)


def _warn_of_rounding(error: float) -> None:
    if error > TOLERANCE:
        warn(f'The random response may be off by {error:.0e}. The model is too stiff, or an output is too small '
             'against the states, for more digits.')


@one_blas_thread()
def rms(model: Workspaces, spectrum: Spectrum, mu: MuLike) -> np.ndarray:
    with np.errstate(all='ignore'):
        of_quadratic, of_linear, _, errors = moments(_at_rest(model, mu, spectrum.w[-1]), spectrum)
        squares = np.where(model.forms.is_quadratic, of_quadratic, of_linear)
        _warn_of_rounding(np.where(model.forms.is_quadratic, *errors).max())
        if squares.min() < 0:
            warn(f'Output {squares.argmin()} has the negative mean {squares.min():.3g}, so it is no mean square, and '
                 'its root is NaN. Use random_resp for the mean itself.')
        return np.sqrt(squares)


@one_blas_thread()
def covariance(model: Workspaces, spectrum: Spectrum, mu: MuLike) -> VectorArray:
    if not is_numpy_space(model.lti.solution_space):
        raise ValueError('covariance needs states that are NumPy arrays. Reduce the model on the band, take the '
                         'covariance of the reduced model, and give that to reconstruct.')
    with np.errstate(all='ignore'):
        return moments(_at_rest(model, mu, spectrum.w[-1]), spectrum, of_states=True).factor
