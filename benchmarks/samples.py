"""Jobs of about a second that together reach most of the package, for `thresholds.py`."""

import engineering
import numpy as np
from zoo import heat, oscillators

import pymor_lqo as lqo

Figures = dict[str, float]
HEAT, BEAM = heat(0.015), lqo.examples.damped_beam_example(15)
PLATE = engineering.with_mean_square(*engineering.plate((24, 18)), True)
ROOM = engineering.with_mean_square(*engineering.room((12, 9, 8)))
RIVER, STOKES = engineering.river(100, 12), engineering.stokes(16)
BRACKET = engineering.bracket((20, 8, 12))
TIMES, BAND = np.linspace(0, 0.06, 1001), (20, 300)


def _reduced(reductor: object, order: int | None = None, **options: float) -> Figures:
    reductor.reduce(order, **options)
    report = reductor.report
    return {'order': report.order, 'error': report.error, 'steps': report.iterations or 0,
            'vectors': report.compressed_order or 0}


def _made(parts: dict[str, object]) -> lqo.LQOModel:
    return lqo.LQOModel.from_matrices(**parts)


def _bracket() -> lqo.LQOModel:
    *matrices, S = BRACKET
    s = lqo.Structure(*matrices)
    return s.model([s.base('z')], [s.von_mises(S)], s.modal_damping(0.02))


def diffusion() -> Figures:
    return _reduced(lqo.TLHNOIAReductor(HEAT.with_(), 0.1), 10)


def convection() -> Figures:
    return _reduced(lqo.HOMORAReductor(_made(RIVER)), 8)


def flow() -> Figures:
    return _reduced(lqo.TLH2OptimalReductor(_made(STOKES), 0.5), 6)


def at_full_order() -> Figures:
    return _reduced(lqo.TLHNOIAReductor(oscillators(150), 1, strategy='direct'), 4)


def shaft() -> Figures:
    return _reduced(lqo.TLBTReductor(BEAM.with_(), 0.2, mu=100), max_error=1e-2)


def pulses() -> Figures:
    load = [lambda t: float(t % 0.05 < 0.02)]
    return _reduced(lqo.TLHNOIAReductor(HEAT.with_(), 0.1, inputs=load, steady_state=True), max_error=1e-3)


def burst() -> Figures:
    return _reduced(lqo.TLBTReductor(_made(PLATE), 0.06, inputs=[engineering.burst(300)]), max_error=1e-3)


def sound() -> Figures:
    return {'peak': _made(ROOM).simulate(TIMES, engineering.burst(300)).max()}


def sweep() -> Figures:
    return {'peak': _made(PLATE).harmonic_resp(np.linspace(*BAND, 300), 1, Hz=True).mean.max()}


def curve() -> Figures:
    return _reduced(lqo.FLBTReductor(_made(ROOM), (200, 400), inputs=[1], Hz=True), max_error=1e-2)


def stress_map() -> Figures:
    return {'peak': _bracket().rms(*engineering.SHAKER, Hz=True).max()}


def shock() -> Figures:
    load = [lambda t: np.sin(np.pi * min(t / 0.011, 1))]
    return _reduced(lqo.TLBTReductor(_bracket(), 0.05, inputs=load), max_error=1e-3)


def dampers() -> Figures:
    return _reduced(lqo.FLParametricReductor(BEAM, BEAM.parameters.space(10, 1e4), BAND, Hz=True), max_error=1e-3)


def weighted() -> Figures:
    fom = lqo.examples.advection_diffusion_example(100)
    return _reduced(lqo.TLBTReductor(fom, weights=lqo.Weights.for_input(fom, lambda t: [np.sin(9 * t), t])), 6)


JOBS = (diffusion, convection, flow, at_full_order, shaft, pulses, burst, sound, sweep, curve, stress_map, shock,
        dampers, weighted)
