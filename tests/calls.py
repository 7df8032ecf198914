"""The seven calls that a user asks of a model in which something happens within the time T."""

import numpy as np

import pymor_lqo as lqo


def times(T):
    return np.linspace(0, T, 201)


def frequencies(T):
    return np.linspace(0, 200 / T, 200)


def band(T):
    return 4 / T, 200 / T


def _reduced(reductor, *order, **target):
    return reductor.reduce(*order, **target), reductor.report


CALLS = {
    'TLHNOIA': lambda fom, T: _reduced(lqo.TLHNOIAReductor(fom, T), 10),
    'HOMORA': lambda fom, T: _reduced(lqo.HOMORAReductor(fom), 10),
    'sine': lambda fom, T: _reduced(lqo.TLBTReductor(fom, T, inputs=[lambda t: np.sin(20 * t / T)]), max_error=1e-3),
    'steady': lambda fom, T: _reduced(lqo.TLBTReductor(fom, T, inputs=[1], steady_state=True), max_error=1e-3),
    'band': lambda fom, T: _reduced(lqo.FLHNOIAReductor(fom, band(T), inputs=[1]), max_error=1e-2),
    'simulate': lambda fom, T: fom.simulate(times(T), 1.0),
    'sweep': lambda fom, T: fom.harmonic_resp(frequencies(T), 1),
}
NEED_DECAY = 'HOMORA', 'steady'
