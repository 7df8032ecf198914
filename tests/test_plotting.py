import matplotlib.pyplot as plt
import numpy as np
import pytest
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper

from pymor_lqo import FLBTReductor, LQOModel, TLBTReductor, TLHNOIAReductor, TLParametricReductor, examples, plotting


@pytest.fixture
def axes():
    figure, axes = plt.subplots(1, 2)
    yield axes
    plt.close(figure)


def test_outputs_and_errors(axes):
    fom = examples.paper_example()
    roms = {f'r = {r}': TLBTReductor(fom).reduce(r) for r in (2, 3)}
    longer = fom.with_(T=1, num_values=11)
    y, reduced = longer.output(input=1), roms['r = 3'].with_(T=1, num_values=11).output(input=1)
    assert plotting.plot_outputs(longer, roms, 1, interval=(0.1, 0.5), ax=axes[0]) is axes[0]
    plotting.plot_output_errors(longer, {'r = 3': roms['r = 3']}, 1, relative=True, ax=axes[1])
    full, _, last = axes[0].lines
    assert full.get_xydata() == pytest.approx(np.column_stack([np.linspace(0, 1, 11), y[0]]))
    assert last.get_ydata() == pytest.approx(reduced[0])
    assert axes[1].lines[0].get_ydata() == pytest.approx(abs(1 - reduced[0, 1:] / y[0, 1:]))
    assert axes[1].lines[0].get_color() == last.get_color()
    assert [text.get_text() for text in axes[0].get_legend().get_texts()][1:] == ['r = 2', 'r = 3', 'interval']


def test_singular_values_go_to_the_current_axes(axes):
    ax = plotting.plot_hsv(examples.paper_example(), interval=0.5, count=2)
    assert ax is axes[1]
    assert ax.lines[0].get_ydata() == pytest.approx([0.152891205, 0.0495900692])


def test_error_against_order_and_convergence(axes):
    reductor, balancing = TLHNOIAReductor(examples.paper_example()), TLBTReductor(examples.paper_example())
    plotting.plot_error_vs_order([balancing, reductor], [2, 3], ax=axes[0])
    plotting.plot_convergence(reductor.report, ax=axes[1])
    assert [line.get_ydata()[1] for line in axes[0].lines] == pytest.approx([8.26486e-4, 8.25121e-4], rel=1e-5)
    assert tuple(axes[1].lines[0].get_ydata()) == reductor.report.history
    with pytest.raises(ValueError, match='no history'):
        plotting.plot_convergence(balancing.report)


def test_values_are_drawn_at_the_times_of_the_stepper(axes):
    fom = examples.paper_example().with_(T=1, time_stepper=ImplicitEulerTimeStepper(10), num_values=4)
    plotting.plot_outputs(fom, [], 1, ax=axes[0])
    assert axes[0].lines[0].get_xdata() == pytest.approx([0, 0.3, 0.7, 1])


def test_the_mean_output_against_frequency(axes):
    fom, w = LQOModel.from_matrices(-2, 1, None, 1), np.geomspace(0.1, 10, 9)
    plotting.plot_harmonic_resp(fom, {'half': fom.with_(M=0.5)}, w, 3, ax=axes[0])
    assert [line.get_ydata() for line in axes[0].lines] == pytest.approx(np.outer([4.5, 2.25], 1 / (4 + w**2)))
    assert (axes[0].get_xscale(), axes[0].get_yscale()) == ('log', 'log')


def test_the_error_over_the_parameters(axes):
    reductor = TLParametricReductor(examples.damped_beam_example(6), [10, 100, 1000, 3000])
    reductor.reduce(4)
    plotting.plot_error_vs_parameter(reductor.report, ax=axes[0])
    points = np.vstack([line.get_xydata() for line in axes[0].lines])
    assert sorted(points[:, 0]) == [10, 100, 1000, 3000]
    assert points[:, 1].max() == reductor.report.error


def test_load_cases(axes):
    fom, times = examples.paper_example(), np.linspace(0, 0.5, 6)
    cases = [lambda t: np.sin(9 * t), (times, times**2)]
    reductor = TLBTReductor(fom, inputs=cases)
    plotting.plot_outputs(fom, reductor.reduce(3), cases, ax=axes[0])
    assert len(axes[0].lines) == 4
    assert axes[0].lines[2].get_ydata() == pytest.approx(fom.simulate(times, times**2)[0])
    plotting.plot_error_vs_order(reductor, [2, 3], ax=axes[1])
    assert axes[1].lines[0].get_ydata()[-1] == max(reductor.report.input_errors)
    assert axes[1].get_ylabel() == 'largest output error'


def test_the_band_of_a_reduced_model_is_shaded(axes):
    fom = examples.paper_example()
    plotting.plot_harmonic_resp(fom, FLBTReductor(fom, (2, 5)).reduce(3), np.geomspace(1, 10, 9), ax=axes[0])
    (shade,) = axes[0].patches
    ends = shade.get_patch_transform().transform(shade.get_path().vertices)[:, 0]
    assert (ends.min(), ends.max()) == pytest.approx((2, 5))


def test_the_quadratic_transfer_function_over_two_frequencies():
    model = examples.mass_spring_damper_example(5)
    ax = plotting.plot_quadratic_tf(model, [0.5, 1, 2], [-1, 1], ax=plt.figure().gca())
    assert ax.collections[0].get_array().ravel()[2] == pytest.approx(np.linalg.norm(model.eval_quadratic_tf(2j, -1j)))
    plt.close('all')
