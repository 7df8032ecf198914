"""Seeded property tests."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from zoo import random_matrices

from pymor_lqo import LQOModel, TLBTReductor

matrices = st.builds(random_matrices, st.integers(0, 10**6), st.integers(3, 7), st.integers(1, 3), st.integers(1, 3),
                     st.booleans())
intervals = st.tuples(st.sampled_from([0, 0.3]), st.floats(0.01, 2)).map(lambda pair: (pair[0], sum(pair)))
strategies = st.sampled_from(['dense', 'compressed', 'direct'])


@given(matrices, intervals, strategies)
def test_norms_agree_with_quadrature(parts, interval, strategy):
    fom = LQOModel.from_matrices(*parts)
    assert fom.h2_norm(interval=interval, strategy=strategy) == pytest.approx(oracle.norm(fom, interval), rel=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:The reduced model has relative error')
@given(matrices, intervals, strategies, st.integers(0, 10**6), st.integers(0, 6))
def test_results_do_not_depend_on_the_coordinates(parts, interval, strategy, seed, decades):
    A, B, C, M, _, E = parts
    rng, n = np.random.default_rng(seed), len(A)
    T = np.linalg.qr(rng.standard_normal((n, n)))[0] * 10 ** rng.uniform(-decades, decades, n)
    S = np.linalg.inv(T)
    fom = LQOModel.from_matrices(*parts)
    other = LQOModel.from_matrices(S @ A @ T, S @ B, C @ T, [T.T @ X @ T for X in M], E=E if E is None else S @ E @ T)
    options = {'interval': interval, 'strategy': strategy}
    assert other.h2_norm(**options) == pytest.approx(fom.h2_norm(interval=interval), rel=1e-8)
    assert other.hsv(**options)[:2] == pytest.approx(fom.hsv(interval=interval)[:2], rel=1e-7)
    roms = TLBTReductor(fom, interval).reduce(2), TLBTReductor(other, interval, strategy=strategy).reduce(2)
    assert oracle.own_distance(*roms, interval) < 1e-6


@given(matrices, st.booleans(), st.booleans(), st.sampled_from([None, 2.5]))
def test_saving_and_loading_gives_the_same_model(tmp_path_factory, parts, sparse, with_D, T):
    A, B, C, M, _, E = parts
    fom = LQOModel.from_matrices(sps.csr_array(A) if sparse else A, B, C, [None, *M[1:]] if with_D else M,
                                 C @ B if with_D else None, E, T=T, initial_data=T and B[:, 0])
    path = tmp_path_factory.mktemp('saved') / 'model.mat'
    fom.to_mat_file(path)
    loaded = LQOModel.from_mat_file(path)
    np.testing.assert_equal(loaded.to_matrices('dense'), fom.to_matrices('dense'))
    assert (loaded.T, loaded.A.sparse) == (T, sparse)
    if T:
        assert (loaded.initial_data.as_range_array().to_numpy()[:, 0] == B[:, 0]).all()
