import numpy as np
import oracle
import pytest
from zoo import random_matrices, random_model

from pymor_lqo import LQOModel, LQOPGReductor, TLBTReductor


def test_the_projection_formulas():
    A, B, C, M, _, E = random_matrices(0)
    W, V = np.random.default_rng(1).standard_normal((2, 8, 3))
    fom = LQOModel.from_matrices(A, B, C, M, np.ones((2, 2)), E, T=2, initial_data=V[:, 0])
    reductor = LQOPGReductor(fom, fom.solution_space.from_numpy(W), V)
    rom = reductor.reduce()
    Ar, Br, Cr, Mr, D, _ = rom.to_matrices()
    Er = W.T @ E @ V
    assert Er @ Ar == pytest.approx(W.T @ A @ V)
    assert Er @ Br == pytest.approx(W.T @ B)
    assert Cr == pytest.approx(C @ V)
    assert Mr[1] == pytest.approx(V.T @ (M[1] + M[1].T) @ V / 2)
    assert (D == 1).all()
    assert (rom.T, rom.time_stepper) == (2, fom.time_stepper)
    assert reductor.reconstruct(rom.initial_data.as_range_array()).to_numpy() == pytest.approx(V[:, :1])
    assert reductor.report.error is None


def test_max_error_takes_the_fewest_vectors():
    fom = random_model(2, T=1)
    balancing = TLBTReductor(fom)
    balancing.reduce(8)
    reductor = LQOPGReductor(fom, balancing.W, balancing.V)
    rom = reductor.reduce(max_error=0.05)
    assert rom.order == balancing.reduce(max_error=0.05).order < 8
    assert reductor.report.error == pytest.approx(oracle.error(fom, rom, (0, 1)))


@pytest.mark.parametrize(('W', 'V', 'message'), [
    (np.eye(8, 2), np.eye(8, 3), 'equally many'),
    (np.eye(7, 2), np.eye(8, 2), r'\(7, 2\).*\(8, 2\)'),
    (np.eye(8, 2), np.ones((8, 2)), 'singular'),
    (np.eye(8, 2) * np.nan, np.eye(8, 2), 'NaN'),
])
def test_bad_bases(W, V, message):
    with pytest.raises(ValueError, match=message):
        LQOPGReductor(random_model(0), W, V).reduce()
