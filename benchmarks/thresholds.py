"""Each trade-off of the package at half and at twice its value, on the jobs that reach it.

`python benchmarks/thresholds.py [NAME ...]` prints the work and the results that change. Counts are exact, and times
are as noisy as the machine.
"""

import ast
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from types import FrameType
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from pymor.core.logger import set_log_levels

import pymor_lqo
from pymor_lqo.linalg.full._factorization import Factorization

PACKAGE = Path(pymor_lqo.__file__).parent
Job = Callable[[], dict[str, float]]  # It returns the figures of its result, such as an order and an error.


class Threshold(NamedTuple):
    module: str
    name: str

    def binding_modules(self) -> list[object]:
        value = getattr(sys.modules[self.module], self.name)
        return [module for name, module in sys.modules.items() if name.startswith('pymor_lqo')
                and (name == self.module or self.name[0] != '_') and getattr(module, self.name, None) is value]


def trade_offs() -> Iterator[Threshold]:
    """The numbers whose comment, beside them or above them, calls them a trade-off."""
    for path in sorted(PACKAGE.rglob('_*.py')):
        lines = path.read_text('utf-8').splitlines()
        module = '.'.join(path.relative_to(PACKAGE.parent).with_suffix('').parts)
        for node in ast.parse('\n'.join(lines)).body:
            start = node.lineno - 1
            while '#' not in lines[node.lineno - 1] and lines[start - 1].startswith('#'):
                start -= 1
            if isinstance(node, ast.Assign) and 'Trade-off' in ''.join(lines[start:node.lineno]):
                names = [target.id for target in ast.walk(node.targets[0]) if isinstance(target, ast.Name)]
                yield from (Threshold(module, name) for name in names
                            if isinstance(getattr(sys.modules[module], name), int | float))


def lines_run_by(job: Job) -> Counter[tuple[str, int]]:
    counts: Counter[tuple[str, int]] = Counter()

    def count(frame: FrameType, event: str, argument: object) -> Callable[..., object] | None:
        counts[frame.f_code.co_filename, frame.f_lineno] += 1
        return count if frame.f_code.co_filename.startswith(str(PACKAGE)) else None

    sys.settrace(count)
    try:
        job()
    finally:
        sys.settrace(None)
    return counts


def lines_that_use(threshold: Threshold) -> list[tuple[str, int]]:
    paths = [module.__file__ for module in threshold.binding_modules()]
    return [(path, node.lineno) for path in paths for node in ast.walk(ast.parse(Path(path).read_text('utf-8')))
            if isinstance(node, ast.Name) and node.id == threshold.name]


def measured(job: Job) -> tuple[float, dict[str, float]]:
    """The time of a job, and its figures with the factorizations and the solves that it took."""
    work, make, solve = Counter(LUs=0, solves=0), Factorization.__init__, Factorization.solve

    def counted_make(self: Factorization, *arguments: object) -> None:
        work['LUs'] += 1
        make(self, *arguments)

    def counted_solve(self: Factorization, X: np.ndarray, adjoint: bool = False) -> np.ndarray:
        work['solves'] += X.size // len(X)
        return solve(self, X, adjoint)

    with patch.multiple(Factorization, __init__=counted_make, solve=counted_solve):
        start = time.process_time()
        figures = job()
        return time.process_time() - start, {**work, **figures}


def effect(threshold: Threshold, factor: float, job: Job, usual: tuple[float, dict[str, float]]) -> str:
    value, (usual_time, usual_figures) = getattr(sys.modules[threshold.module], threshold.name), usual
    with ExitStack() as stack:
        for module in threshold.binding_modules():
            stack.enter_context(patch.object(module, threshold.name, type(value)(factor * value)))
        try:
            seconds, figures = measured(job)
        except Exception as error:  # Some values make no sense, such as a share above 1.
            return type(error).__name__
    changes = [f'{name} {usual_figures[name]:.3g} → {new:.3g}' for name, new in figures.items()
               if abs(new - usual_figures[name]) > 0.01 * abs(usual_figures[name])]
    return ', '.join([f'time {seconds / usual_time:.1f}', *changes])


def main(names: list[str]) -> None:
    sys.path.append(str(PACKAGE.parent / 'tests'))  # for the models
    set_log_levels({'pymor': 'ERROR'})
    from samples import JOBS

    warnings.simplefilter('ignore')
    lines = {job: lines_run_by(job) for job in JOBS}
    usual = {job: min((measured(job) for _ in range(2)), key=lambda run: run[0]) for job in JOBS}
    print('| Threshold | Job | Half | Twice |\n|---|---|---|---|')
    for threshold in trade_offs():
        if names and threshold.name not in names:
            continue
        label, used = f"{threshold.module.removeprefix('pymor_lqo.')}.{threshold.name}", lines_that_use(threshold)
        uses = Counter({job: sum(lines[job][line] for line in used) for job in JOBS})
        for job, _ in (+uses).most_common(2):
            effects = ' | '.join(effect(threshold, factor, job, usual[job]) for factor in (0.5, 2))
            print(f'| {label} | {job.__name__} | {effects} |', flush=True)
        if not +uses:
            print(f'| {label} | none reaches it | | |')


if __name__ == '__main__':
    main(sys.argv[1:])
