"""Balanced truncation and the iteration on a band of frequencies."""

from pymor_lqo.core._intervals import BandLike, as_band
from pymor_lqo.core._parameters import MuLike
from pymor_lqo.models._model import LQOModel
from pymor_lqo.models._weights import Weights
from pymor_lqo.reductors._balancing import BalancingReductor
from pymor_lqo.reductors._iteration import IterativeReductor
from pymor_lqo.reductors._subject import Subject


class FLBTReductor(BalancingReductor):
    """Frequency-limited balanced truncation for models with quadratic outputs.

    It keeps the states with the largest singular values √λ(P Eᵀ Q E), where, for E = I, X = (iw − A)⁻¹ and w from w1
    to w2,

        P = (1/π) Re ∫ X B Bᵀ Xᴴ dw,    Q = (1/π) Re ∫ Xᴴ (Cᵀ C + Σ Mᵢ P Mᵢ) X dw.

    Errors are in the norm ‖H‖² = tr(C P Cᵀ) + Σ tr(Mᵢ P Mᵢ P). On (0, ∞), all this is :class:`LQOBTReductor`. The
    model may have poles on the imaginary axis outside the band, as a free structure has.

    Parameters
    ----------
    fom
        The full-order :class:`LQOModel`, or a pyMOR model with linear outputs, which reduces to an `LTIModel`.
    band
        `(w1, w2)` in rad/s, or `w2` for `(0, w2)`.
    mu
        Parameter values.
    strategy
        `'auto'`, `'dense'` or `'compressed'`.
    weights
        The :class:`Weights` of the inputs and outputs.
    stable
        Whether to mirror unstable poles of the result and fit its outputs again, which may double the error.
    inputs
        A list of amplitudes, as `fom.harmonic_resp` takes them. The error is then that of the curve: the largest
        (|Δmean| + |Δfirst| + |Δsecond|) / (|mean| + |first| + |second|) over the outputs and the whole band. In a
        notch, the divisor is at least a hundredth of its largest value within a third of an octave.
    Hz
        Whether `band` is in Hz. The attribute `band` and the report have it in rad/s.

    References
    ----------
    Zulfiqar et al., arXiv:2408.07939, where it is called FLBT.
    """

    def __init__(self, fom: LQOModel, band: BandLike, mu: MuLike = None, *, strategy: str = 'auto',
                 weights: Weights | None = None, stable: bool = True, inputs: object = None,
                 Hz: bool = False) -> None:
        subject, span = Subject(fom, mu), as_band(band, Hz)
        super().__init__(subject, subject.on_band(span, weights, inputs), strategy, weights=weights, stable=stable,
                         band=span)


class FLHNOIAReductor(IterativeReductor):
    """The frequency-limited H2 near-optimal iterative algorithm.

    It is the loop of :class:`TLHNOIAReductor` with the cross Gramians on a band: with X̂ = (iw − Â)⁻¹,

        V = (1/π) Re ∫ X B B̂ᵀ X̂ᴴ dw,    W = (1/π) Re ∫ Xᴴ (Cᵀ Ĉ + 2 Σ Mᵢ V M̂ᵢ) X̂ dw.

    The parameters and the norm are those of :class:`FLBTReductor`. On (0, ∞), it is :class:`HOMORAReductor`.

    References
    ----------
    Zulfiqar et al., arXiv:2408.07939, where it is called FLHNOIA.
    """

    def __init__(self, fom: LQOModel, band: BandLike, mu: MuLike = None, *, strategy: str = 'auto',
                 weights: Weights | None = None, stable: bool = True, inputs: object = None,
                 Hz: bool = False) -> None:
        subject, span = Subject(fom, mu), as_band(band, Hz)
        super().__init__(subject, subject.on_band(span, weights, inputs), strategy, weights=weights, stable=stable,
                         band=span)
