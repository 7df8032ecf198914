"""Modes that are simulated each on its own, and direct terms that all but cancel."""

import numpy as np
import pytest
import scipy.linalg as spla

import pymor_lqo as lqo
from pymor_lqo.linalg.small._graded import softest_last, uncoupling


@pytest.mark.parametrize('times', [np.linspace(0, 2, 41), np.geomspace(1e-3, 2, 30)])
def test_modes_with_any_damping(times):
    """They are rigid, rigid with a dashpot, undamped, light, critical, overdamped and growing."""
    springs, dampers = np.array([[0, 0, 30, 50, 9, 4, 20], [0, 2, 0, 1, 6, 300, -1.0]])
    n, c = len(springs), np.arange(1.0, 8)
    fom = lqo.Structure(np.eye(n), np.diag(springs)).model([np.ones(n)], [c], np.diag(dampers))
    A = np.zeros((2 * n + 1,) * 2)
    A[:n, n:-1], A[n:-1] = np.eye(n), np.c_[-np.diag(springs), -np.diag(dampers), np.ones(n)]
    assert fom.simulate(times, 1)[0] == pytest.approx([c @ spla.expm(A * t)[:n, -1] for t in times], rel=1e-9)


def test_a_direct_term_does_not_magnify_the_misfit_of_the_input(pole=1e6):
    """The output is u' behind a fast lag. In single precision, u is noise to the polynomials."""
    fom = lqo.LQOModel.from_matrices([[-pole]], [[pole]], [[-pole]], np.zeros((1, 1)), D=[[pole]])
    times = np.linspace(0.1, 1, 1000)
    found = fom.simulate(times, lambda t: np.float32(np.sin(3 * t)))[0]
    assert found == pytest.approx(3 * np.cos(3 * times), abs=3e-3)


def test_the_soft_modes_of_a_graded_matrix_keep_their_digits(n=30):
    squares = np.geomspace(1e24, 1, n)
    Q, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))
    X = Q @ softest_last(Q.T * squares @ Q)
    X = X @ uncoupling(X.T * squares @ X, 0)
    assert squares @ X**2 == pytest.approx(squares, rel=1e-5)
