"""The seven calls on what scikit-fem assembles. `python tests/draws.py 300` asks them of many more models."""

import numpy as np
import pytest

pytest.importorskip('skfem')

import draws
import meshes
from counting import counted
from draws import Draw

from pymor_lqo import HOMORAReductor, LQOModel, TLHNOIAReductor

FOUND = {  # each of these showed a fault
    'a penalty in a flow': Draw('flow', 'TriP2', 'jittered', 'shuffled', 'given', 'penalize'),
    'the ordering of the shift 0': Draw('heat', 'TriP1', 'even', 'given', 'none', 'condense', rows=2600),
    'a null space at rest': Draw('eddy', 'TetN0', 'even', 'given', 'given', 'condense', rows=1500),
}
FOUND_IN_LARGER = {
    'an elimination in the given order': Draw('solid', 'Hex1', 'jittered', 'banded', 'given', 'enforce', rows=3000),
    'the check of a penalty': Draw('solid', 'Quad1', 'jittered', 'shuffled', 'none', 'penalize', rows=3000),
    'a band with half of all modes': Draw('plate', 'TriMorley', 'jittered', 'banded', 'none', 'enforce', 0.25),
}


@pytest.mark.parametrize('draw', [*map(Draw.of, (2, 5, 8)), *FOUND.values(),
                                  *(pytest.param(draw, marks=pytest.mark.slow)
                                    for draw in (*map(Draw.of, range(10, 24)), *FOUND_IN_LARGER.values()))],
                         ids=lambda draw: '-'.join(map(str, draw)))
def test_the_seven_calls_are_right_and_have_no_cliff(draw):
    assert draws.faults_of(draw) == []


@pytest.mark.parametrize('share', [0.01, 1])
def test_a_plate_compresses_on_any_interval(share):
    parts, T = meshes.clamped_plate(0.5)
    with counted() as work:
        reductor = TLHNOIAReductor(LQOModel.from_matrices(**parts), share * T)
        reductor.reduce(10)
    assert reductor.report.strategy == 'compressed' and work.factorizations <= 4 and work.vectors <= 200


def test_a_singular_stiffness_is_not_pivoted_in_full():
    parts, _ = meshes.edge_elements(0.6)
    with counted() as regular:
        LQOModel.from_matrices(**parts).harmonic_resp(1.0, 1)
    with counted() as work, pytest.raises(ValueError, match='not asymptotically stable'):
        HOMORAReductor(LQOModel.from_matrices(**parts)).reduce(4)
    assert np.max(work.entries) <= 1.5 * np.max(regular.entries)
