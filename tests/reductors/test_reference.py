"""Every figure of reference.json, on each strategy."""

import warnings

import numpy as np
import pytest
from oracle import own_distance
from zoo import REFERENCE, reference_model

from pymor_lqo import HOMORAReductor, LQOBTReductor, TLBTReductor, TLH2OptimalReductor, TLHNOIAReductor

# These take many seconds, so only the iteration is tried, at one order.
SLOW = {('dense', 'rail'): 12, ('dense', 'iss12a'): 20, ('direct', 'beam'): 16, ('direct', 'rail'): 12}
ROWS = [row if row['model'] in ('paper', 'msd') else pytest.param(row, marks=pytest.mark.slow) for row in REFERENCE]


def label(row):
    return f"{row['model']}-{row['interval'][0]}-{row['interval'][1]}"


def reductors(fom, row, strategy):
    t1, t2 = row['interval']
    if t2 is None:
        return {'balanced': LQOBTReductor(fom, strategy=strategy), 'iteration': HOMORAReductor(fom, strategy=strategy)}
    found = {}
    for suffix, shift in {'': False, '_shifted': True}.items() if t1 else [('', True)]:
        for key, cls in (('balanced', TLBTReductor), ('iteration', TLHNOIAReductor)):
            found[key + suffix] = cls(fom, (t1, t2), strategy=strategy, shift_origin=shift)
    return found


@pytest.mark.parametrize('row', ROWS, ids=label)
def test_all_strategies_meet_the_reference_and_agree(row):
    fom, interval = reference_model(row['model']), row['interval']
    roms = {}
    for strategy in ('compressed', 'direct', 'dense'):
        only = SLOW.get((strategy, row['model']))
        by_key = reductors(fom, row, strategy)
        if only:
            del by_key['balanced']
        else:
            assert fom.h2_norm(interval=interval, strategy=strategy) == pytest.approx(row['norm'], rel=1e-8)
            assert fom.hsv(interval=interval, strategy=strategy)[:4] == pytest.approx(row['hsv'], rel=1e-6)
        for expected in (figures for figures in row['relative_errors'] if only in (None, figures['r'])):
            for key, reductor in by_key.items():
                with pytest.warns(match='no better than') if expected[key] > 1 else warnings.catch_warnings():
                    rom = reductor.reduce(expected['r'])
                report = reductor.report
                assert report.error == pytest.approx(expected[key], rel=1e-3), (strategy, key, expected['r'])
                assert (report.converged, report.strategy, rom.order) == (True, strategy, expected['r'])
                first = roms.setdefault((key, expected['r']), rom)
                assert own_distance(first, rom, interval) <= 1e-2 * min(expected[key], 1e-1)


@pytest.mark.parametrize('row', ROWS, ids=label)
def test_the_optimum_is_reached_and_beats_the_other_methods(row):
    fom, (t1, t2) = reference_model(row['model']), row['interval']
    reductor = TLH2OptimalReductor(fom, (t1, t2 or np.inf))
    for expected in row['relative_errors']:
        rom = reductor.reduce(expected['r'])
        others = min(value for key, value in expected.items() if key not in ('r', 'optimum'))
        assert reductor.report.converged
        assert reductor.report.error <= others * (1 + 1e-5)  # the reference has six digits
        assert reductor.report.error <= 1.02 * expected.get('optimum', np.inf)
    assert (fom - rom).h2_norm(interval=(t1, t2)) / row['norm'] == pytest.approx(reductor.report.error, rel=1e-3)
