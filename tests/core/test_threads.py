import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pymor_lqo import TLHNOIAReductor, examples
from pymor_lqo.core._threads import one_blas_thread, threads_for


def counts():
    return {pool['num_threads'] for pool in threadpool_info() if pool['internal_api'] == 'openblas'}


def test_only_small_work_is_held_to_one_thread():
    with threadpool_limits(2):
        before = counts()
        with one_blas_thread():
            with threads_for(1e3):
                assert counts() <= {1}
            with threads_for(1e12):
                assert counts() == before
            assert counts() <= {1}
        assert counts() == before


def test_overlapping_reductions_leave_the_process_as_it_was():
    both_inside, first_done = threading.Barrier(2, timeout=60), threading.Event()

    def reduce(is_first):
        def meet(rom):
            both_inside.wait()
            assert is_first or first_done.wait(60)

        reductor = TLHNOIAReductor(examples.heat_example(0.2), 0.1, strategy='direct')
        reductor.reduce(4, tol=1e9, callback=meet)
        first_done.set()
        return reductor.report.error

    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = counts(), list(warnings.filters)
        assert len(set(pool.map(reduce, [True, False]))) == 1
        assert (counts(), list(warnings.filters)) == before


@pytest.mark.skipif(not hasattr(os, 'fork'), reason='this system has no fork')
def test_a_fork_and_an_exit_after_a_simulation_in_a_thread():
    program = """
import os
from concurrent.futures import ThreadPoolExecutor
from pymor.core.logger import set_log_levels
from pymor_lqo import examples
set_log_levels({'pymor': 'ERROR'})
fom = examples.heat_example(0.03)
with ThreadPoolExecutor(2) as pool:
    pool.submit(fom.simulate, [0.1], 1.0).result()
if os.fork():
    assert os.wait()[1] == 0
"""
    run = subprocess.run([sys.executable, '-W', 'ignore', '-c', program], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, '')


@pytest.mark.skipif(not hasattr(os, 'fork'), reason='this system has no fork')
def test_factors_that_were_made_together_outlast_a_fork():
    """The rod has so many states that its first two shifts are factorized at once. Its heat has a closed form."""
    program = """
import os, threading
import numpy as np, scipy.sparse as sps
from pymor.core.logger import set_log_levels
from pymor_lqo import LQOModel
set_log_levels({'pymor': 'ERROR'})
n = 30_000
A = sps.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n))
fom = LQOModel.from_matrices(A, np.eye(n, 1, -n // 2), None, sps.eye(n))
first = fom.simulate([1e4], 1.0)
assert threading.active_count() > 1
if not os.fork():
    os._exit(0)
assert os.wait()[1] == 0
w = (np.arange(n) + 0.5) * np.pi / n
rates = 2 - 2 * np.cos(w)
for y in (first, fom.simulate([1e4], 1.0)):
    assert abs(y.item() / np.mean((np.expm1(-1e4 * rates) / rates) ** 2) - 1) < 1e-6
"""
    run = subprocess.run([sys.executable, '-W', 'ignore', '-c', program], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, '')
