"""Vibration, sound and many inputs: simulations, sweeps, and reductions for loads and for bands."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg as spsla
from engineering import burst, eddy_currents, module, plate, pulses, room, with_mean_square
from measure import Row, against, at_most, memory, one_complex_lu, one_lu, ratio, seconds
from pymor.core.exceptions import AccuracyError
from solids import NEEDS_FAST

from pymor_lqo import FLBTReductor, FLHNOIAReductor, LQOModel, TLBTReductor, TLHNOIAReductor, Weights
from pymor_lqo.linalg.full import _pardiso

TIMES, BAND = np.linspace(0, 0.06, 2001), 2 * np.pi * np.array([20, 500])


def _maker(shape: Callable[..., Any], *cells: tuple[int, ...]) -> tuple[Callable[[], LQOModel], Any]:
    """Each call makes the model anew, so that no time is saved by its earlier work."""
    structure, Q = shape(*cells)
    return partial(LQOModel.from_matrices, **with_mean_square(structure, Q, shape is plate)), structure


def bursts() -> Iterator[Row]:
    for shape, limit, order, reduction_limit in ((room, 30, 32, 60), (plate, 40, 46, 80)):
        (make, structure), name = _maker(shape), shape.__name__
        unit = one_complex_lu(structure)
        yield against(f'{name}: `simulate` / one complex LU', lambda make=make: make().simulate(TIMES, burst(300)),
                      partial(one_complex_lu, structure), limit)
        for method in (TLBTReductor, TLHNOIAReductor):
            def reduced(method: Any = method, make: Any = make) -> LQOModel:
                return method(make(), 0.06, inputs=[burst(300)]).reduce(max_error=1e-3)

            what = f"{name}: {method.__name__.removesuffix('Reductor')} for the burst, to 1e-3"
            yield at_most(f'{what}: order', reduced().order, order)
            yield ratio(f'{what} / one complex LU', seconds(reduced, 3), unit, reduction_limit)
    coil = TLBTReductor(LQOModel.from_matrices(**eddy_currents()), 0.05, inputs=[lambda t: np.sin(400 * np.pi * t)])
    yield at_most('eddy currents: TLBT for a sine, to 1e-3: order', coil.reduce(max_error=1e-3).order, 8)


def impulse_in_a_room() -> Iterator[Row]:
    def refused() -> None:
        with warnings.catch_warnings(), suppress(AccuracyError):
            warnings.simplefilter('ignore')
            TLBTReductor(_maker(room)[0](), 0.06).reduce(60)

    time = seconds(refused)
    yield 'room: TLBT without `inputs`, until it names that remedy', f'{time:.0f} s', '≤ 60 s', time <= 60


def bands() -> Iterator[Row]:
    make, (M, D, K, b) = _maker(plate)
    unit, w = one_complex_lu((M, D, K, b)), np.linspace(*BAND, 1000)
    sweep = seconds(lambda: make().harmonic_resp(w, 1), 3)
    yield ratio('plate: `harmonic_resp` at 1,000 frequencies / one complex LU', sweep, unit, 50)
    spectrum = 2 * np.pi * np.array([20, 80, 350, 500]), [0.01, 0.04, 0.04, 0.028]
    yield ratio('plate: `random_resp` / that sweep', seconds(lambda: make().random_resp(*spectrum), 3), sweep, 1)

    def modal(modes: int) -> LQOModel:
        """With the static response as a further vector."""
        V = np.linalg.qr(np.c_[spsla.eigsh(K, modes - 1, M, sigma=0)[1], spsla.spsolve(K, b)])[0]
        zero, one, (mass, damping, stiffness, Q) = np.zeros((modes, modes)), np.eye(modes), (
            V.T @ X @ V for X in (M, D, K, area))
        return LQOModel.from_matrices(np.block([[zero, one], [-stiffness, -damping]]), np.r_[zero[:, :1], V.T @ b],
                                      None, np.block([[zero, zero], [zero, Q]]),
                                      E=np.block([[one, zero], [zero, mass]]))

    curve, area = make().harmonic_resp(w, 1).mean, plate()[1]
    for name, reduced, limit, error in (('FLBT', lambda: FLBTReductor(make(), BAND).reduce(80), None, None),
                                        ('FLHNOIA', lambda: FLHNOIAReductor(make(), BAND).reduce(80), 120, 1e-3),
                                        ('modal truncation with `eigsh`', lambda: modal(40), None, None)):
        yield ratio(f'plate, order 80: {name} / one complex LU', seconds(reduced, 3), unit, limit)
        yield at_most(f'plate, order 80: {name}: largest error of the curve',
                      np.abs(reduced().harmonic_resp(w, 1).mean / curve - 1).max(), error)
    rom, many = FLBTReductor(make(), BAND).reduce(8), np.linspace(*BAND, 10_000)
    yield 'order 8: `harmonic_resp` at 10,000 frequencies', f'{seconds(lambda: rom.harmonic_resp(many, 1), 9):.2g} s', \
        '', None


def many_inputs() -> Iterator[Row]:
    parts = module()

    def weighted(m: int) -> None:
        fom = LQOModel.from_matrices(**parts | {'B': parts['B'][:, :m]}, T=10)
        with warnings.catch_warnings():
            warnings.simplefilter('ignore')  # that `inputs` would be more accurate
            TLBTReductor(fom, weights=Weights.for_input(fom, pulses(m))).reduce(max_error=1e-2)

    ours, unit = seconds(lambda: weighted(18), 3), one_lu(parts['E'] - parts['A'], 9)
    yield ratio('module: `Weights.for_input` and TLBT to 1e-2 / one LU of E − A', ours, unit, 80)
    yield ratio('module: the same with 18 inputs / with 2', ours, seconds(lambda: weighted(2), 3), 9)


def plate_50k() -> Iterator[Row]:
    make, structure = _maker(plate, (92, 68))
    unit, (M, _, K, _) = partial(one_complex_lu, structure, 3), structure

    def for_the_band() -> LQOModel:
        return FLHNOIAReductor(make(), BAND).reduce(80)

    for what, job, limit in (
            ('`simulate`', lambda: make().simulate(TIMES, burst(300)), 9),
            ('TLBT for the burst, to 1e-3',
             lambda: TLBTReductor(make(), 0.06, inputs=[burst(300)]).reduce(max_error=1e-3), 10),
            ('FLHNOIA at order 80', for_the_band, 7)):
        yield against(f'plate, N = 50,056: {what} / one complex LU', job, unit, limit)
    yield against('plate, N = 50,056: FLHNOIA at order 80 / `eigsh` for 39 modes', for_the_band,
                  lambda: seconds(lambda: spsla.eigsh(K, 39, M, sigma=0)), 1)


def plate_1m() -> Iterator[Row]:
    if not _pardiso.library():
        yield 'plate_1m', NEEDS_FAST, '', None
        return
    reductor = FLHNOIAReductor(_maker(plate, (410, 306))[0](), BAND)
    time, name = seconds(lambda: reductor.reduce(80)), f'plate, N = {reductor.fom.order:,}, with `[fast]`'
    yield f'{name}: FLHNOIA at order 80', f'{time:.3g} s, error {reductor.report.error:.1e}', '', None
    yield memory(name, 12)


def _large(shape: Callable[..., Any], cells: tuple[int, ...], gigabytes: float) -> Iterator[Row]:
    fom, peaks = _maker(shape, cells)[0](), []
    time = seconds(lambda: peaks.append(fom.simulate(TIMES, burst(300)).max()))
    name = f'{shape.__name__}, N = {fom.order:,}'
    yield f'{name}: `simulate`', f'{time:.3g} s, peak {peaks[0]:.4e}', '', None
    yield memory(name, gigabytes)


def plate_200k() -> Iterator[Row]:
    return _large(plate, (184, 138), 3.5)


def room_200k() -> Iterator[Row]:
    return _large(room, (60, 46, 35), 4.5)


CASES = (bursts, impulse_in_a_room, bands, many_inputs, plate_50k, plate_200k, room_200k, plate_1m)
