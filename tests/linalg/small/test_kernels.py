import numpy as np
import pytest
import scipy.linalg as spla
from zoo import random_matrices

from pymor_lqo.linalg.small._flow import expm
from pymor_lqo.linalg.small._integrals import Doubling, GramianFactor, adjoint_integral
from pymor_lqo.linalg.small._poles import move_poles, pole_change, sorted_schur


def test_the_exponential_keeps_slow_and_decayed_modes():
    poles = np.array([-1e-9, -1e3, -3e6])
    assert expm(np.diag(poles), 0.1).diagonal() == pytest.approx(np.exp(0.1 * poles), rel=1e-12, abs=0)
    assert 1 - expm(np.diag(poles), 1e6)[0, 0] == pytest.approx(-np.expm1(-1e-3), rel=1e-12, abs=0)
    A = random_matrices(0)[0]
    assert expm(A, -2) == pytest.approx(spla.expm(-2 * A), rel=1e-11)


@pytest.mark.parametrize('faster', [1e-2, 1, 300])
@pytest.mark.parametrize('length', [0.7, np.inf])
def test_joint_factors_and_cross_integrals(length, faster):
    (A, B, C, *_), (Ar, Br, Cr, *_) = random_matrices(0, with_E=False), random_matrices(1, n=3, with_E=False)
    Ar = faster * Ar

    def exact(A, Ar, F):
        end = spla.expm(A * length) @ F @ spla.expm(Ar * length) if length < np.inf else 0
        return spla.solve_sylvester(A, Ar, end - F)

    doubling = Doubling(A, length)
    factor = GramianFactor(doubling, B)
    L, X = factor.L, factor.expand(Ar, Br)
    assert pytest.approx(exact(A, A.T, B @ B.T), rel=1e-9) == L @ L.T
    assert pytest.approx(exact(A, Ar.T, B @ Br.T), rel=1e-9) == L @ X[:, :L.shape[1]].T
    assert pytest.approx(exact(Ar, Ar.T, Br @ Br.T), rel=1e-9) == X @ X.T
    assert adjoint_integral(doubling, C.T @ Cr, Ar) == pytest.approx(exact(A.T, Ar, C.T @ Cr), rel=1e-9)


def test_moving_poles_leaves_the_other_modes():
    T = np.random.default_rng(0).standard_normal((4, 4))

    def similar(real):
        return T @ spla.block_diag([[real, 3], [-3, real]], -1, -7) @ np.linalg.inv(T)

    assert move_poles(similar(2), lambda pole: pole.real > 0, np.negative) == pytest.approx(similar(-2))
    S, Z = sorted_schur(similar(-2))
    assert S.diagonal() == pytest.approx([-7, -2, -2, -1])
    assert pytest.approx(similar(-2)) == Z @ S @ Z.T


def test_poles_are_matched_rather_than_sorted():
    old = np.array([-1 + 5j, -1 - 5j, -1 - 1e-9])
    assert pole_change(old, np.array([-1 + 1e-9, -1 - 5j, -1 + 5j]), 0) == pytest.approx(2e-9, rel=1e-4)
