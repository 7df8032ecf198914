"""Accelerations of a part under a half sine, against the sum over all of its modes in closed form."""

import re

import engineering
import numpy as np
import pytest
import scipy.linalg as spla
from counting import counted
from pymor.operators.constructions import LowRankOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

import pymor_lqo as lqo
from pymor_lqo.structures import _first_order
from pymor_lqo.systems import _workspace

CELLS, PULSE, END, MODES = (16, 2, 2), 0.0110007, 0.05, 8
AFTER = np.geomspace(1e-9, 3e-3, 600)
TIMES = np.unique(np.r_[np.linspace(0, END, 3001), AFTER, PULSE + AFTER[AFTER > 1e-7]])


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    for module in _first_order, _workspace:
        monkeypatch.setattr(module, 'DENSE_ORDER', 0)


def half_sine(t):
    return np.sin(np.pi * t / PULSE) * (t < PULSE)


def bar(mass):
    """The structure, and a corner of its tip."""
    M, _, K, _ = engineering.cantilever(CELLS)
    M = engineering.underintegrated_cantilever(CELLS)[0] if mass == 'singular' else M
    tip = K.shape[0] // 3
    return lqo.Structure(M, K, [(node, axis) for axis in 'xyz' for node in range(1, tip + 1)]), tip


def superposed(s, rows, force, ratios, times):
    """rows · q'' for M q'' + D q' + K q = force · half_sine, where the modes have the `ratios` of their frequencies."""
    flexibilities, shapes = (X[..., ::-1] for X in spla.eigh(s.M.toarray(), s.K.toarray()))
    w, load = flexibilities.clip(1e-30) ** -0.5, np.pi / PULSE
    half = ratios(w) * w
    fast = -half - np.sqrt(half**2 - w**2 + 0j)
    slow = w**2 / fast

    def of_sine(t):
        after = t[:, None].clip(0)
        forced = (-load**2 * np.exp(1j * load * after) / (w**2 - load**2 + 2j * half * load)).imag
        free = sum((p**2 * load / (p**2 + load**2) / (p - other) * np.exp(p * after)).real
                   for p, other in ((slow, fast), (fast, slow)))
        return (forced + free) * (t[:, None] > 0)

    return (rows @ shapes * (force @ shapes) * w**2) @ (of_sine(times) + of_sine(times - PULSE)).T


def modal_ratios(w):
    return 0.02 * np.maximum(w / w[MODES - 1], 1)


def sensors(s, tip):
    return [s.acceleration(tip, axis) for axis in 'xyz'], np.eye(3 * tip)[tip - 1::tip]


def errors(found, right):
    return np.abs(found - right).max(axis=1) / np.abs(right).max(axis=1)


@pytest.mark.parametrize('mass', ['singular', pytest.param('regular', marks=pytest.mark.slow)])
def test_a_point_force_has_the_error_that_is_reported(mass):
    """The stiffest modes must not let an acceleration pass for rounding, nor its direct term for zero."""
    s, tip = bar(mass)
    outputs, rows = sensors(s, tip)
    fom = s.model([s.force(tip, 'z')], outputs, s.modal_damping(0.02, MODES))
    right = superposed(s, rows, rows[2], modal_ratios, TIMES)
    reductor = lqo.TLBTReductor(fom, END, inputs=[half_sine])
    found = errors(reductor.reduce(max_error=1e-2).simulate(TIMES, half_sine), right)
    assert found.max() == pytest.approx(reductor.report.error, rel=0.03)
    times = np.linspace(0, END, 301)
    right = superposed(s, rows, rows[2], modal_ratios, times)
    assert fom.simulate(times, half_sine) == pytest.approx(right, abs=1e-6 * np.abs(right).max())


@pytest.mark.parametrize(('damping', 'most'), [('modal', 70), ('stiffness', 130)])
def test_a_shock_takes_few_solves_whatever_the_idle_axes(damping, most):
    s, tip = bar('singular')
    (outputs, rows), along, times = sensors(s, tip), 1.0 * (s.dofs[:, 1] == 3), np.linspace(0, END, 1001)
    modal = s.modal_damping(0.02, MODES)
    D, ratios = (modal, modal_ratios) if damping == 'modal' else (5e-7 * s.K, lambda w: 2.5e-7 * w)
    right = superposed(s, rows, -s.M @ along, ratios, times) + np.outer(rows @ along, half_sine(times))
    solves = []
    for axes in 'z', 'xyz':
        def shock(t, axes=axes):
            return np.eye(len(axes))[-1] * half_sine(t)

        fom = s.model(list(map(s.base, axes)), [outputs[0], outputs[2]], D)
        with counted() as work:
            rom = lqo.TLBTReductor(fom, END, inputs=[shock]).reduce(max_error=1e-3)
        assert errors(rom.simulate(times, shock), right[[0, 2]]).max() <= 1e-3
        solves.append(work.solves)
    assert solves[1] <= 1.25 * solves[0] <= most


def test_a_dashpot_of_low_rank_is_not_taken_for_modal_damping():
    s, tip = bar('regular')
    place = NumpyVectorSpace.from_numpy(np.eye(3 * tip)[:, [3 * tip - 40]])
    D = NumpyMatrixOperator(1e-5 * s.K) + LowRankOperator(place, 300 * np.eye(1), place)
    fom, w = s.model([s.force(tip, 'z')], [s.displacement(tip, 'z')], D), np.linspace(100, 9000, 20)
    dense = 1e-5 * s.K.toarray() + 300 * place.to_numpy() @ place.to_numpy().T
    right = [np.linalg.solve(s.K + 1j * x * dense - x**2 * s.M, np.eye(3 * tip)[-1])[-1] for x in w]
    s.frequencies(MODES)
    assert fom.harmonic_resp(w, 1).first[0] == pytest.approx(right, rel=1e-6)


def test_the_whole_acceleration_under_a_force_needs_no_factors_and_only_its_matrices_lack_a_part():
    s, tip = bar('singular')
    w, beta = np.linspace(100, 3000, 12), 1e-5
    s.frequencies(MODES)
    with counted() as work:
        fom = s.model([s.force(tip, 'z')], [s.acceleration(tip, 'z')], beta * s.K)
        found = fom.harmonic_resp(w, 1).first[0]
    assert not work.factorizations
    right = [-x**2 * np.linalg.solve(((1 + 1j * x * beta) * s.K - x**2 * s.M).toarray(), np.eye(3 * tip)[-1])[-1]
             for x in w]
    assert found == pytest.approx(right, rel=1e-6)
    with pytest.warns(match='leaves that motion out'):
        fom.to_matrices()


def test_an_acceleration_that_is_lost_in_rounding_is_not_passed_over_in_silence():
    (s, tip), end = bar('singular'), 600.0
    fom = s.model([s.force(tip, 'z')], [s.displacement(tip, 'z'), s.acceleration(tip, 'z')], s.modal_damping(0.02))

    def slow(t):
        return np.sin(np.pi * t / end) ** 2

    with pytest.warns(UserWarning, match='leaves out output 1') as caught:
        rom = lqo.TLBTReductor(fom, end, inputs=[slow]).reduce(1)
    told = float(re.search(r'off by (\S+)\. ', str(caught[-1].message))[1])
    assert told == pytest.approx(np.abs(rom.simulate(np.linspace(0, end, 101), slow)[1]).max(), rel=0.1)
