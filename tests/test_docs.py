"""The code in the README and the docs runs as printed, and the docs and the layout match the package."""

import ast
import doctest
import graphlib
import inspect
import re
import shutil
import sys

import matplotlib.pyplot as plt
import pytest
from zoo import ROOT

import pymor_lqo
from pymor_lqo import examples, plotting

PAGES = [ROOT / 'README.md', *sorted((ROOT / 'docs').glob('*.md'))]
# Each module may import from its own layer and from those before it.
LAYERS = [('core',), ('files',), ('linalg',), ('systems',), ('compression',), ('responses',), ('gramians',),
          ('models',), ('reductors', 'structures'), ('examples', 'plotting', '__init__')]


@pytest.mark.parametrize('page', [page for page in PAGES if '```python' in page.read_text('utf-8')],
                         ids=lambda p: p.name)
def test_the_code_prints_what_the_page_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / 'tests' / 'files' / 'samples', tmp_path / 'tests' / 'files' / 'samples')
    monkeypatch.setattr(sys, 'path', list(sys.path))
    namespace = {'__name__': 'page'}
    text = page.read_text('utf-8')
    for code, printed in re.findall(r'```python\n(.*?)```\s*(?:```text\n(.*?)```)?', text, re.DOTALL):
        if 'import control' in code:
            pytest.importorskip('control')
        exec(code, namespace)
        found = capsys.readouterr().out
        assert doctest.OutputChecker().check_output(printed, found, doctest.ELLIPSIS), found
    plt.close('all')


@pytest.mark.parametrize('page', PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r'\]\((?!https?:)([^)#]+)', page.read_text('utf-8')):
        assert (page.parent / target).exists()


def test_ci_runs_the_readmes_test_command():
    command = next(line for line in (ROOT / 'README.md').read_text('utf-8').splitlines() if 'bin/pytest' in line)
    assert command in (ROOT / '.ci' / 'run').read_text('utf-8')


def test_each_public_name_is_documented():
    interface = (ROOT / 'docs' / 'interface.md').read_text('utf-8')
    for module in (pymor_lqo, examples, plotting):
        for name in module.__all__:
            assert f'`{name}' in interface or module is not pymor_lqo
            assert inspect.getdoc(getattr(module, name))


def test_imports_point_one_way():
    layer = {name: i for i, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / 'pymor_lqo').rglob('*.py'):
        own = layer[path.relative_to(ROOT / 'pymor_lqo').parts[0].removesuffix('.py')]
        for node in ast.walk(ast.parse(path.read_text('utf-8'))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith('pymor_lqo'):
                for name in node.module.split('.')[1:2] or [alias.name for alias in node.names]:
                    assert layer[name] <= own, f'{path.name} imports {name}'


def test_imports_form_no_circle():
    imports = {}
    for path in (ROOT / 'pymor_lqo').rglob('*.py'):
        nodes = [node for node in ast.walk(ast.parse(path.read_text('utf-8'))) if isinstance(node, ast.ImportFrom)]
        imports['.'.join(path.relative_to(ROOT).with_suffix('').parts)] = {
            name for node in nodes for name in (node.module, *(f'{node.module}.{alias.name}' for alias in node.names))}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # It raises an error that shows a circle.
    assert order.index('pymor_lqo.core._checks') < order.index('pymor_lqo.models._model')


def test_the_top_of_the_package_has_only_public_modules():
    assert {path.stem for path in (ROOT / 'pymor_lqo').glob('*.py')} == {'__init__', 'examples', 'plotting'}
