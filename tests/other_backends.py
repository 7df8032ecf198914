"""FEniCSx and NGSolve against the same matrices in SciPy. `.ci/backends` installs the two and runs this."""

import finite_elements
import numpy as np
import pytest

from pymor_lqo import FLHNOIAReductor, TLBTReductor, TLHNOIAReductor

pytestmark = pytest.mark.filterwarnings('ignore:FEniCSx bindings have only been tested')
T = 0.02
REDUCTIONS = {
    'impulse': lambda fom: (TLHNOIAReductor(fom, T), {'r': 10}),
    'load': lambda fom: (TLBTReductor(fom, T, inputs=[lambda t: np.sin(20 * t / T)]), {'max_error': 1e-3}),
    'band': lambda fom: (FLHNOIAReductor(fom, (4 / T, 200 / T), inputs=[1]), {'max_error': 1e-2}),
}


@pytest.fixture(scope='module', params=['bar_in_fenicsx', 'heat_in_fenicsx', 'heat_in_ngsolve'])
def models(request):
    pytest.importorskip('ngsolve' if 'ngsolve' in request.param else 'dolfinx',
                        reason='.ci/backends installs it, with micromamba')
    return getattr(finite_elements, request.param)()


@pytest.mark.parametrize('kind', REDUCTIONS)
def test_a_reduction_has_the_order_and_the_error_of_the_matrices(models, kind):
    reports = []
    for make in models:
        reductor, target = REDUCTIONS[kind](make())
        reductor.reduce(**target)
        reports.append(reductor.report)
    own, right = reports
    assert own.order == right.order and own.error == pytest.approx(right.error, rel=0.05)
    assert own.compressed_order <= 2 * right.compressed_order


def test_a_simulation_has_the_outputs_of_the_matrices(models):
    own, right = (make().simulate(np.linspace(0, T, 101), 1.0) for make in models)
    assert own == pytest.approx(right, abs=2e-6 * np.abs(right).max())
