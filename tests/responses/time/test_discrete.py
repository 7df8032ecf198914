"""Stepping in a control loop, against SciPy's discretization and against simulations."""

import pickle

import disguises
import engineering
import numpy as np
import oracle
import pytest
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel
from scipy.signal import cont2discrete
from zoo import heat, random_model

from pymor_lqo import LQOModel, TLBTReductor, energy_model


def test_held_inputs_with_d_and_an_initial_state():
    rng = np.random.default_rng(0)
    x, D = rng.normal(size=8), rng.normal(size=(2, 2))
    model = LQOModel.from_matrices(*random_model(0).to_matrices()[:3], [np.eye(8), np.ones((8, 8))], D=D,
                                   E=np.eye(8) + 0.1, initial_data=x, T=1)
    A, B, C, M = oracle.standard_form(model)
    Phi, Gamma, *_ = cont2discrete((A, B, C, D), 0.05)
    discrete = model.discretize(0.05)
    assert np.c_[discrete.A, discrete.B] == pytest.approx(np.c_[Phi, Gamma], abs=1e-12)
    for u in rng.normal(size=(20, 2)):
        assert discrete.state == pytest.approx(x, abs=1e-11)
        assert discrete.step(u) == pytest.approx(C @ x + D @ u + [x @ Mi @ x for Mi in M], rel=1e-10)
        x = Phi @ x + Gamma @ u


def test_states_that_are_the_input():
    """x' = −x + z and z = u, with y = (x + 2z)²."""
    lti = LTIModel.from_matrices(np.array([[-1.0, 1], [0, -1]]), np.array([[0.0], [1]]), np.zeros((1, 2)),
                                 E=np.diag([1.0, 0]))
    discrete, x = LQOModel(lti, [[1, 2], [2, 4]]).discretize(0.3), 0.7
    discrete.state = [x, 5]
    for u in (1, -2, 0.5):
        z, v = discrete.state, np.array([u])
        by_hand = z @ discrete.M[0] @ z + z @ discrete.N[0] @ v + v @ discrete.R[0] @ v
        assert [discrete.step(u)[0], by_hand] == pytest.approx([(x + 2 * u) ** 2] * 2, rel=1e-12)
        x = u + (x - u) * np.exp(-0.3)


def disguised(seed):
    rng = np.random.default_rng(seed)
    export, C, M, T = disguises.plain(rng)
    for disguise in rng.permutation(disguises.DISGUISES):
        export = disguise(export, rng)
    return disguises.model_of(export, C, M, T)


@pytest.mark.parametrize('make', [
    lambda: LQOModel.from_matrices(**engineering.with_energy(*engineering.micro_beam()[0]), T=1e-6),
    lambda: energy_model(msd_example(20)).with_(T=5),
    lambda: TLBTReductor(heat(), 0.1).reduce(6).with_(T=0.1),
    *(lambda seed=seed: disguised(seed) for seed in range(4))])
def test_a_constant_input_gives_the_simulation_also_after_a_pause(make):
    model = make()
    u, discrete = np.arange(1.0, model.dim_input + 1), model.discretize(model.T / 20)
    outputs = [discrete.step(u) for _ in range(10)]
    later = pickle.loads(pickle.dumps(model.discretize(model.T / 20)))
    later.state = discrete.state
    outputs += [later.step(u) for _ in range(11)]
    expected = model.simulate(np.linspace(0, model.T, 21), lambda t: u)
    assert np.transpose(outputs) == pytest.approx(expected, abs=1e-6 * abs(expected).max())


def test_bad_input_leaves_the_state():
    discrete = random_model(0).discretize(0.1)
    discrete.step([1, 2])
    state = discrete.state
    for u in (1, [1, 2, 3], [1j, 0], [np.nan, 0], None):
        with pytest.raises(ValueError, match='^u '):
            discrete.step(u)
    with pytest.raises(ValueError, match='order 8'):
        discrete.state = [1, 2]
    assert (discrete.state == state).all()
    with pytest.raises(ValueError, match='positive'):
        random_model(0).discretize(0)
    with pytest.raises(ValueError, match='Reduce it first'):
        heat(0.02).discretize(0.1)
