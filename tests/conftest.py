import functools
import inspect

import matplotlib
import numpy as np
import pytest
import scipy.sparse as sps
from hypothesis import settings
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from threadpoolctl import threadpool_limits

from pymor_lqo import LQOModel

matplotlib.use('Agg')
set_log_levels({'pymor': 'ERROR'})
threadpool_limits(1)
settings.register_profile('seeded', derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile('seeded')

SMALL = 200


def pytest_addoption(parser):
    parser.addoption('--swapped', action='store_true',
                     help='give small models a sparse A and E where a test has dense ones, and the other way round')


def swapped(matrix):
    if len(shape := getattr(matrix, 'shape', ())) != 2 or max(shape) > SMALL or matrix.dtype != float:
        return matrix
    if sps.issparse(matrix):
        return matrix.toarray()
    return sps.csc_array(matrix) if type(matrix) is np.ndarray else matrix


@pytest.fixture(autouse=True, scope='session')
def swap_matrices(request):
    """A shortcut for dense matrices can hide a fault of the route for sparse ones, and the other way round."""
    def wrapped(kind):
        original = kind.from_matrices.__func__
        signature = inspect.signature(original)

        @functools.wraps(original)
        def from_matrices(*args, **kwargs):
            bound = signature.bind(*args, **kwargs)
            bound.arguments.update({name: swapped(bound.arguments[name]) for name in 'AE' if name in bound.arguments})
            return original(*bound.args, **bound.kwargs)

        return classmethod(from_matrices)

    with pytest.MonkeyPatch.context() as patch:
        for kind in (LQOModel, LTIModel) if request.config.getoption('swapped') else ():
            patch.setattr(kind, 'from_matrices', wrapped(kind))
        yield
