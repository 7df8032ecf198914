"""The spectrum of an input in time, which places the shifts, and whether the input jumps."""

from collections.abc import Sequence

import numpy as np

from pymor_lqo.compression._question import SpectralContent
from pymor_lqo.core._intervals import Interval
from pymor_lqo.responses.time._signals import TOLERANCE, Signal
from pymor_lqo.systems._needs import Roughness

# Trade-off: between these, the samples resolve the pieces of an input, and transform in milliseconds.
_FEWEST_SAMPLES, _MOST_SAMPLES = 2**12, 2**17
# Trade-off: the window tapers off over this share of the time, since the end of the input is no jump.
_TAPER_SHARE = 0.2
_BIN_RATIO = 1.1  # Trade-off: frequency bins with this ratio are finer than any choice of a shift needs.
_MOST_CHANNELS = 32  # Trade-off: more runs and inputs than this would tell little else.


def spectral_content_of(signals: Sequence[Signal], interval: Interval) -> SpectralContent:
    """The spectrum of all runs and inputs together, each scaled to the same size."""
    pieces = max(len(signal.edges) for signal in signals)
    count = int(np.clip(2 ** np.ceil(np.log2(4 * pieces)), _FEWEST_SAMPLES, _MOST_SAMPLES))
    shares = (np.arange(count) + 0.5) / count
    window = np.sin(np.pi / 2 * np.minimum((1 - shares) / _TAPER_SHARE, 1)) ** 2
    power = np.zeros(count + 1)
    for signal in signals:
        samples = signal.runs(slice(_MOST_CHANNELS)).at(shares * interval.t2).reshape(count, -1)[:, :_MOST_CHANNELS]
        samples = samples[:, samples.any(axis=0)] * window[:, None]
        spectra = np.abs(np.fft.rfft(samples / np.abs(samples).max(axis=0), 2 * count, axis=0)) ** 2
        power += (spectra / spectra.sum(axis=0)).sum(axis=1)
    starts = np.unique(np.geomspace(1, count, int(np.log(count) / np.log(_BIN_RATIO))).astype(int)) - 1
    middles = (starts + np.r_[starts[1:], count + 1]) / 2
    return SpectralContent(interval, np.pi * middles / interval.t2, np.sqrt(np.add.reduceat(power, starts)))


def roughness_of(signal: Signal) -> Roughness:
    """Tell whether an input jumps, as one does that begins with a value other than zero."""
    starts, ends = signal.powers[:, :, 0], signal.powers.sum(axis=2)
    jumps = np.abs(starts - np.concatenate([0 * ends[:1], ends[:-1]]))
    is_continuous = starts.size and (jumps <= TOLERANCE * np.abs(signal.values).max(axis=(0, 1))).all()
    return Roughness.CONTINUOUS if is_continuous else Roughness.JUMP
