"""Programs written for earlier releases. `released.json` has their signatures, and is only ever added to."""

import inspect
import json
from operator import attrgetter

import numpy as np
import pytest
from zoo import ROOT

import pymor_lqo
import pymor_lqo.examples
import pymor_lqo.plotting

RELEASES = json.loads((ROOT / 'tests' / 'released.json').read_text('utf-8'))


@pytest.mark.parametrize('release', RELEASES)
def test_each_call_still_means_the_same(release):
    for name, text in RELEASES[release].items():
        old = inspect.signature(eval(f'lambda {text}: None')).parameters
        new = inspect.signature(attrgetter(name)(pymor_lqo)).parameters
        positional = [key for key in old if old[key].kind == old[key].POSITIONAL_OR_KEYWORD]
        assert [key for key in new if new[key].kind == new[key].POSITIONAL_OR_KEYWORD][:len(positional)] == positional
        for key, parameter in old.items():
            assert key in new, f'{name} lacks {key}'
            assert parameter.default in (parameter.empty, new[key].default), f'{name} changed the default of {key}'
        required = [key for key, parameter in new.items()
                    if parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD]
        assert set(required) <= set(old), name


def test_a_program_of_the_first_release(tmp_path):
    """The figures are those that it printed."""
    fom = pymor_lqo.examples.paper_example()
    reductor = pymor_lqo.TLHNOIAReductor(fom, (0, 0.5), None, strategy='dense', shift_origin=True)
    reductor.reduce(pymor_lqo.examples.paper_initial_rom(), 1e-6, 200).to_mat_file(tmp_path / 'rom.mat')
    rom = pymor_lqo.LQOModel.from_mat_file(tmp_path / 'rom.mat')
    error = (fom - rom).h2_norm(interval=0.5) / fom.h2_norm(interval=0.5)
    assert [reductor.report.error, error] == pytest.approx([8.2512e-4] * 2, rel=1e-4)
    assert (len(reductor.V), len(reductor.W), reductor.reconstruct(rom.solve(input=1)).dim) == (3, 3, 6)


def test_a_program_of_the_second_release():
    """The figures are those that it printed."""
    heat = pymor_lqo.examples.heat_example()
    cost = pymor_lqo.quadratic_cost_model(heat, heat.E, 0.1)
    reductor = pymor_lqo.TLBTReductor(cost, weights=pymor_lqo.Weights.for_input(cost, np.sin))
    rom = reductor.reduce(max_error=1e-3)
    assert (rom.order, reductor.report.error) == pytest.approx((5, 1.23442e-4), rel=1e-4)
    assert rom.simulate([0.5, 1], np.sin)[0] == pytest.approx([0.02849496, 0.10146794], rel=1e-5)
    assert rom.harmonic_resp(2, 1).second == pytest.approx(0.06527182 - 0.02105854j, rel=1e-5)
    beam = pymor_lqo.examples.damped_beam_example(20)
    rom = pymor_lqo.TLParametricReductor(beam, [10, 100, 1000]).reduce(max_error=1e-2)
    assert (rom.order, rom.simulate([0.1], 100, mu=100).item()) == pytest.approx((20, 0.98699238), rel=1e-5)


def test_a_program_of_the_third_release():
    """The figures are those that it printed."""
    chain = pymor_lqo.examples.mass_spring_damper_example()
    reductor = pymor_lqo.TLBTReductor(chain, 10, inputs=[lambda t: np.sin([t, 3 * t])])
    rom = reductor.reduce(max_error=1e-3)
    assert (rom.order, reductor.report.error, rom.simulate([5], [1, 2]).item()) == pytest.approx(
        (11, 5.7071e-4, 3.37735), rel=1e-4)
    reductor = pymor_lqo.FLHNOIAReductor(chain, (0.5, 1.5))
    assert (reductor.reduce(8).order, reductor.report.error) == pytest.approx((8, 0.0339476), rel=1e-4)
    assert chain.random_resp([0.5, 1.5], [[1, 2], [1, 1]]) == pytest.approx([1.55693628])
    assert chain.harmonic_resp(1, [1, 0]).mean.shape == (1,)
