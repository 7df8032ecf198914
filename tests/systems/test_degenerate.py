"""Matrices on which a step of the preparation finds nothing to hold on to."""

import numpy as np
import oracle
import pytest
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_lqo import LQOModel


def test_a_mass_whose_rows_cannot_be_paired_with_its_states():
    E = np.array([[1, 1, 1.0], [1, 0, 0], [2, 0, 0]])
    parts = {'A': -np.eye(3), 'B': E @ [1, 2, 3], 'C': np.ones(3), 'M': np.eye(3), 'E': E}
    poles, vectors = np.linalg.eig(E)
    finite = np.abs(poles) > 1e-9
    V, W = vectors[:, finite], np.linalg.inv(vectors)[finite]
    dynamic = LQOModel.from_matrices(np.diag(-1 / poles[finite]), W @ parts['B'] / poles[finite], parts['C'] @ V,
                                     V.T @ V)
    assert LQOModel.from_matrices(**parts).h2_norm(interval=1) == pytest.approx(oracle.norm(dynamic, (0, 1)))


def test_a_dense_null_space_of_many_states_is_slow():
    n = 503
    E = sps.diags([-1.0, 1.0, -1.0], [-1, 0, n - 1], (n, n), 'csc')
    with pytest.warns(UserWarning, match='null space of 503 coupled states is dense'):
        fom = LQOModel.from_matrices(-sps.eye(n), np.eye(n)[0], np.eye(n)[0], None, E=E)
    assert fom.harmonic_resp(1, 1).first.item() == pytest.approx(np.linalg.inv(1j * E.toarray() + np.eye(n))[0, 0])


def test_two_structures_in_very_different_units():
    K = sps.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (6, 6)).toarray()
    K, eye = spla.block_diag(K, 3 * K), np.eye(12)
    A, b = np.block([[0 * eye, eye], [-K, -0.1 * eye]]), np.r_[np.zeros(12), eye[0] + eye[6]]
    units = np.tile(np.repeat([1, 1e9], 6), 2)
    plain = LQOModel.from_matrices(A, b, np.ones(24), np.eye(24))
    scaled = LQOModel.from_matrices(A, units * b, 1 / units, np.diag(units**-2.0))
    assert scaled.h2_norm(interval=5, strategy='compressed') == pytest.approx(oracle.norm(plain, (0, 5)))


def test_a_flow_around_a_closed_loop_does_not_decay():
    speeds = 2.0 ** np.arange(5)
    A = (np.roll(np.eye(5), 1, axis=0) - np.eye(5)) * speeds
    with pytest.raises(ValueError, match='not asymptotically stable'):
        LQOModel.from_matrices(A, np.eye(5)[0], np.eye(5)[2], None).h2_norm()
