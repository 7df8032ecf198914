"""Models in space, and a large one with constraints."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from unittest.mock import patch

import engineering
import numpy as np
import scipy.sparse.linalg as spsla
from measure import Row, memory, one_lu, ratio, seconds

from pymor_lqo import LQOModel, Report, TLHNOIAReductor
from pymor_lqo.linalg.full import _pardiso

NEEDS_FAST = "skipped: pip install '.[fast]'"


def without_fast() -> AbstractContextManager:
    return patch.object(_pardiso, 'library', lambda: None)


def timed(parts: dict, t2: float, repeat: int = 1) -> tuple[float, Report]:
    """From the matrices to order 10."""
    reports = []

    def reduce() -> None:
        reductor = TLHNOIAReductor(LQOModel.from_matrices(**parts), t2)
        reductor.reduce(10)
        reports.append(reductor.report)

    return seconds(reduce, repeat), reports[0]


def error(name: str, report: Report, expected: float) -> Row:
    return f'{name}: relative error', f'{report.error:.4e}', f'{expected:.3e}', abs(report.error / expected - 1) < 1e-3


def cantilever() -> Iterator[Row]:
    M, D, K, _ = structure = engineering.cantilever()
    with without_fast():
        ours, report = timed(engineering.with_energy(*structure), 0.1, 5)
    name = 'cantilever, N = 23,520'
    yield error(name, report, 4.414e-3)
    yield memory(name, 1)
    yield ratio(f'{name}: TLHNOIA / one LU of K + σD + σ²M', ours, one_lu(K + 100 * D + 1e4 * M, 5), 6)


def cube() -> Iterator[Row]:
    parts, name = engineering.cube(), 'cube, N = 46,656'
    with without_fast():
        ours, report = timed(parts, 0.1)
    yield error(name, report, 4.594e-6)
    unit = one_lu(100 * parts['E'] - parts['A'], 1)
    yield ratio(f'{name}: TLHNOIA with {report.solver} / one LU of σE − A', ours, unit, 1.2)
    if _pardiso.library():
        yield ratio(f'{name}: the same with `[fast]`', timed(parts, 0.1, 3)[0], unit, 0.45)
    else:
        yield f'{name}: the same with `[fast]`', NEEDS_FAST, '', None


def large(name: str, parts: dict) -> Iterator[Row]:
    name = f"{name}, N = {parts['A'].shape[0]:,}, with `[fast]`"
    ours, report = timed(parts, 0.1)
    yield f'{name}: TLHNOIA', f'{ours:.3g} s, error {report.error:.3e}', 'converges', report.converged
    yield memory(name, 12)


def cube_500k() -> Iterator[Row]:
    yield from large('cube', engineering.cube(79)) if _pardiso.library() else [('cube_500k', NEEDS_FAST, '', None)]


def cantilever_500k() -> Iterator[Row]:
    if _pardiso.library():
        yield from large('cantilever', engineering.with_energy(*engineering.cantilever((210, 19, 19))))
    else:
        yield 'cantilever_500k', NEEDS_FAST, '', None


def stokes() -> Iterator[Row]:
    parts, name = engineering.stokes(200), 'Stokes, N = 119,599'
    with without_fast():
        ours = timed(parts, 0.5)[0]
    yield memory(name, 3)
    unit = seconds(lambda: spsla.splu((20 * parts['E'] - parts['A']).tocsc()))
    yield ratio(f"{name}: TLHNOIA / one LU of σE − A in SciPy's default ordering", ours, unit, 20)


def singular_mass() -> Iterator[Row]:
    M, _, K, b = engineering.cantilever((22, 3, 2))
    singular, _ = engineering.underintegrated_cantilever((22, 3, 2))
    for load, force in (('a load on its end', b), ('a force on one node', np.eye(len(b), 1, 1 - len(b)))):
        ours, regular = (timed(engineering.with_energy(X, 3 * X + 1e-5 * K, K, force), 0.1, 5)[0]
                         for X in (singular, M))
        yield ratio(f'cantilever, N = 1,584, {load}: TLHNOIA with 198 massless motions / with none', ours, regular, 3)


CASES = (cantilever, cube, cube_500k, cantilever_500k, stokes, singular_mass)
