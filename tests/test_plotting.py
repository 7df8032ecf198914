import matplotlib.pyplot as plt
import numpy as np
import pytest

from pymor_lqo import TLBTReductor, TLHNOIAReductor, examples, plotting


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
