"""A real kernel, in which ipywidgets cannot be imported."""

import pytest

manager = pytest.importorskip('jupyter_client.manager')
pytest.importorskip('ipykernel')

CELL = """
import sys
sys.modules['ipywidgets'] = None
import pymor_lqo.core._runtime
from pymor_lqo import Structure, TLBTReductor, examples

pymor_lqo.core._runtime._BAR_DELAY = 0
reductor = TLBTReductor(examples.heat_example(0.05), 0.1)
display(reductor.reduce(4).discretize(0.01), Structure([[1]], [[4]]), reductor.report)
"""


@pytest.mark.slow
def test_tables_and_progress_without_a_warning():
    messages = []
    with manager.run_kernel() as client:
        assert client.execute_interactive(CELL, output_hook=messages.append, timeout=120)['content']['status'] == 'ok'
    text = ''.join(message['content'].get('text', '') for message in messages)
    discrete, structure, report = (message['content']['data'] for message in messages if 'data' in message['content'])
    assert 'Compression: 0 vectors' in text and 'Warning' not in text
    assert 'dt=0.01' in discrete['text/plain'] and structure['text/plain'] == 'Structure(dofs=1)'
    assert '<table' in report['text/html']
