"""What reductors and models keep between calls, under pickling, interrupts and threads."""

import itertools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np
import pytest
import scipy.sparse as sps
from zoo import heat

from pymor_lqo import FLBTReductor, LQOModel, TLBTReductor, TLH2OptimalReductor, TLHNOIAReductor
from pymor_lqo.core._thread_bound import ThreadBound
from pymor_lqo.linalg.full._factorization import Factorization

REDUCTORS = {
    'impulse': lambda fom: TLHNOIAReductor(fom, 0.1),
    'load': lambda fom: TLBTReductor(fom, 0.1, inputs=[lambda t: np.sin(60 * t)]),
    'band': lambda fom: FLBTReductor(fom, (10, 100)),
    'optimum': lambda fom: TLH2OptimalReductor(fom, 0.1),
}


def rod(n=450):
    A = sps.diags([1, -2, 1], [-1, 0, 1], (n, n)) * n**2 / 10
    return LQOModel.from_matrices(A, np.ones(n) * (np.arange(n) < n / 4), np.ones(n) / n, sps.eye(n) / n, T=0.1)


@pytest.mark.parametrize('kind', REDUCTORS)
def test_a_pickled_reductor_reconstructs_and_reduces(kind):
    reductor = REDUCTORS[kind](rod())
    reductor.reduce(3)
    copy, x = pickle.loads(pickle.dumps(reductor)), np.arange(6.0).reshape(3, 2)
    assert copy.report.error == reductor.report.error
    assert copy.reconstruct(x).to_numpy() == pytest.approx(reductor.V.to_numpy() @ x)
    assert copy.reconstruct(x[:, 0]).to_numpy() == pytest.approx(reductor.V.to_numpy() @ x[:, :1])
    copy.reduce(2), reductor.reduce(2)
    assert copy.report.error == pytest.approx(reductor.report.error, rel=1e-3)


@pytest.mark.parametrize('kind', [pytest.param('impulse', marks=pytest.mark.slow),
                                  pytest.param('load', marks=pytest.mark.slow), 'band'])
def test_an_interrupt_in_any_solve_changes_nothing(kind, monkeypatch):
    clean, solve = REDUCTORS[kind](rod()), Factorization.solve
    clean.reduce(3)
    for fatal in itertools.count():
        calls = itertools.count()

        def interrupted(*args, calls=calls, fatal=fatal, **options):
            if next(calls) == fatal:
                raise KeyboardInterrupt
            return solve(*args, **options)

        reductor = REDUCTORS[kind](rod())
        monkeypatch.setattr(Factorization, 'solve', interrupted)
        try:
            reductor.reduce(3)
            break
        except KeyboardInterrupt:
            assert reductor.report is None
        reductor.reduce(3)
        assert reductor.report.error == pytest.approx(clean.report.error, rel=1e-3)
        monkeypatch.undo()
    assert fatal > 5


def test_threads_share_a_reductor_and_its_model():
    fom, orders, times = heat(), [2, 5, 3, 4] * 2, np.linspace(0, 0.1, 11)
    shared = TLBTReductor(fom, 0.1)

    def outputs(r):
        return fom.simulate(times, 1) - shared.reduce(r).simulate(times, 1)

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(outputs, orders))
    assert np.array(found) == pytest.approx(np.array([outputs(r) for r in orders]), abs=1e-5)


def test_factors_are_freed_by_the_thread_that_made_them():
    freed = SimpleQueue()

    class Factors:
        def __init__(self):
            self.maker = threading.current_thread()

        def __del__(self):
            freed.put(self.maker is threading.current_thread())

    with ThreadPoolExecutor(1) as pool:
        held = [pool.submit(ThreadBound, Factors).result(), ThreadBound(Factors)]
        pool.submit(held.pop).result(), pool.submit(lambda: None).result()
    del held[0]
    held.append(ThreadBound(Factors))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(held.clear).result()
    ThreadBound(list)
    assert [freed.get(timeout=10) for _ in range(3)] == [True] * 3
