"""Sphinx builds the manual and the reference: `sphinx-build -W docs build/html`."""

from pymor.algorithms.timestepping import TimeStepper
from sphinx.application import Sphinx

project = 'pymor_lqo'
extensions = ['myst_parser', 'sphinx.ext.autodoc', 'sphinx.ext.napoleon']
myst_heading_anchors = 3
default_role = 'literal'
autodoc_typehints = 'none'
autodoc_member_order = 'bysource'
napoleon_use_ivar = True
napoleon_use_rtype = False
html_theme_options = {'page_width': '1150px', 'body_max_width': 'none'}


def keep_formulas(app: Sphinx, what: str, name: str, obj: object, options: object, lines: list[str]) -> None:
    """A docstring sets a formula off by an indent, and writes sizes with bars. Neither is markup."""
    marked, is_formula = [], False
    for before, line in zip(['', *lines], lines, strict=False):
        if line.startswith(' ') and not before and not is_formula:
            marked, is_formula = [*marked, '.. code-block:: text', ''], True
        is_formula &= not line or line.startswith(' ')
        marked.append(line if is_formula else line.replace('|', r'\|'))
    lines[:] = marked


def skip_pymors(app: Sphinx, what: str, name: str, obj: object, skip: bool, options: object) -> bool | None:
    """pyMOR's manual has the methods of a time stepper, whose docstrings are in its own markup."""
    return name in vars(TimeStepper) or None


def setup(app: Sphinx) -> None:
    app.connect('autodoc-process-docstring', keep_formulas, priority=400)  # before Napoleon
    app.connect('autodoc-skip-member', skip_pymors)
