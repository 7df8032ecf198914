import numpy as np
import oracle
import pytest
from zoo import heat, reference_model

from pymor_lqo import examples


def test_the_chain_is_pymors_and_stays_sparse():
    assert oracle.own_distance(reference_model('msd'), examples.mass_spring_damper_example(), 10) < 1e-12
    assert examples.mass_spring_damper_example(200_000).A.matrix.nnz < 1_000_000


def test_an_undamped_chain_keeps_the_energy_of_an_impulse():
    assert examples.mass_spring_damper_example(5, damping=0).impulse_resp() == pytest.approx(1 / 8)


def test_advection_diffusion_is_the_published_model():
    assert oracle.own_distance(reference_model('advection'), examples.advection_diffusion_example(), 0.5) < 1e-12


def test_advection_diffusion_reaches_its_goal():
    y = examples.advection_diffusion_example(100).with_(T=5).output(input=[1, 0])
    assert y[0, -1] == pytest.approx(-0.5, abs=1e-6)


def test_heat_has_the_mean_square_temperature_as_its_output():
    fom = examples.heat_example(0.2)
    assert fom.with_(initial_data=np.full(fom.order, 3)).output(input=0)[0, 0] == pytest.approx(9)
    assert fom.output(input=1) == pytest.approx((heat(0.2) - heat(0.2).lti).output(input=1))


def test_the_beam_has_the_static_energy_of_beam_theory():
    energy = examples.damped_beam_example(10).simulate([100], 1000, mu=50)
    assert energy == pytest.approx(1000**2 / (6 * 210e9 * 0.02**4 / 12), rel=1e-6)


def test_stokes_flow_has_the_norm_of_its_null_space_form():
    assert examples.stokes_example().h2_norm(interval=0.5) == pytest.approx(1.25078701e-3, rel=1e-8)
