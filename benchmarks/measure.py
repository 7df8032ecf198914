"""Times and memory as rows (what, measured, target, met), with times as ratios within the one run."""

import sys
import time
import tracemalloc
from collections.abc import Callable
from importlib import import_module

import numpy as np
import scipy.sparse.linalg as spsla

Row = tuple[str, str, str, bool | None]


def seconds(work: Callable[[], object], repeat: int = 1) -> float:
    """The median time."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def memory(what: str, limit: float) -> Row:
    if sys.platform == 'win32':
        return f'{what}: peak memory of the process', 'not measured on Windows', f'≤ {limit:g} GB', None
    resource = import_module('resource')
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == 'darwin' else 1024) / 1e9
    return f'{what}: peak memory of the process', f'{peak:.2f} GB', f'≤ {limit:g} GB', peak <= limit


def ratio(what: str, ours: float, theirs: float, limit: float | None) -> Row:
    measured = f'{ours / theirs:.2f} ({ours:.3g} s / {theirs:.3g} s)'
    return what, measured, f'≤ {limit:g}' if limit else '', ours <= limit * theirs if limit else None


def against(what: str, work: Callable[[], object], unit: Callable[[], float], limit: float | None) -> Row:
    """The work and the measurement of the unit take turns, so that both meet the same load on the machine."""
    ours, theirs = np.median([(seconds(work), unit()) for _ in range(5)], axis=0)
    return ratio(what, ours, theirs, limit)


def at_most(what: str, value: float, limit: float | None) -> Row:
    return what, f'{value:.3g}', f'≤ {limit:g}' if limit else '', value <= limit if limit else None


def peak_bytes(work: Callable[[], object]) -> int:
    """Of what Python and NumPy allocate."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def speed_up(what: str, ours: float, theirs: float, least: float | None) -> Row:
    measured = f'{theirs / ours:.3g} ({theirs:.3g} s / {ours:.3g} s)'
    return what, measured, f'≥ {least:g}' if least else '', theirs >= least * ours if least else None


def one_lu(matrix: object, repeat: int = 3) -> float:
    """The unit for full-order work: SuperLU in its best ordering for a symmetric matrix, with diagonal pivots."""
    columns, options = matrix.tocsc(), {'SymmetricMode': True}
    return seconds(lambda: spsla.splu(columns, 'MMD_AT_PLUS_A', diag_pivot_thresh=0, options=options), repeat)


def one_complex_lu(structure: tuple, repeat: int = 9) -> float:
    """The unit for waves: that of K + iwD − w²M at 300 Hz, with diagonal pivots."""
    (M, D, K, _), w = structure, 600 * np.pi
    return one_lu(K + 1j * w * D - w**2 * M, repeat)
