"""That no ordinary call costs far more than its neighbours, and that no cost grows faster than its job."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import calls
import engineering
import numpy as np
import pytest
import scipy.sparse as sps
from measure import Row, peak_bytes, ratio, seconds

from pymor_lqo import FLBTReductor, LQOModel, Structure, TLBTReductor, TLHNOIAReductor

HERTZ, PSD = engineering.SHAKER


def _seven_calls(states: int, repeat: int) -> Iterator[Row]:
    """Each call gets a fresh model, with so many times the usual states."""
    for name, make in pytest.importorskip('meshes').MODELS.items():
        parts, T = make(states ** (1 / 3 if 'tetrahedra' in name or 'edge' in name else 1 / 2))

        def ask(call: str, parts: dict = parts, T: float = T, may_refuse: bool = name == 'edge_elements') -> None:
            with suppress(*[ValueError] * (may_refuse and call in calls.NEED_DECAY)):
                calls.CALLS[call](LQOModel.from_matrices(**parts), T)

        times = {call: seconds(partial(ask, call), repeat) for call in calls.CALLS}
        slowest = max(times, key=times.get)
        yield ratio(f"{name.replace('_', ' ')}, N = {parts['A'].shape[0]:,}: the slowest call ({slowest}) / the median",
                    times[slowest], float(np.median(list(times.values()))), 4)


def seven_calls() -> Iterator[Row]:
    return _seven_calls(1, 3)


def seven_calls_larger() -> Iterator[Row]:
    return _seven_calls(4, 1)


def _tenfold(what: str, job: Callable[[int], object], count: int, limit: float = 10) -> Iterator[Row]:
    few, many = partial(job, count), partial(job, 10 * count)
    yield ratio(f'{what}, {10 * count:,} / {count:,}: time', seconds(many, 3), seconds(few, 3), limit)
    less, more = peak_bytes(few) / 1e6, peak_bytes(many) / 1e6
    yield 'The same: memory', f'{more / less:.2f} ({more:.0f} MB / {less:.0f} MB)', '≤ 10', more <= 10 * less


def growth() -> Iterator[Row]:
    M, K, dofs, S = engineering.bracket(cells=(20, 8, 12))
    s, rng = Structure(M, K, dofs), np.random.default_rng(0)
    damping, nodes = s.modal_damping(0.02), rng.permutation(np.unique(dofs[:, 0])).tolist()
    plate, T = pytest.importorskip('meshes').clamped_plate(0.6)

    def field(copies: int = 1) -> LQOModel:
        return s.model([s.base('z')], [s.von_mises(sps.vstack([S] * copies))], damping)

    def forced(count: int) -> np.ndarray:
        fom = s.model([s.force(node, 'z') for node in nodes[:count]], [s.velocity(nodes[-1], 'z'), s.energy()], damping)
        return fom.rms(HERTZ, [PSD] * count, Hz=True)

    def loaded(loads: list) -> LQOModel:
        return TLBTReductor(LQOModel.from_matrices(**plate), T, inputs=loads).reduce(max_error=1e-3)

    def sampled(count: int) -> LQOModel:
        t = np.linspace(0, T, count)
        return loaded([(t, np.sin(20 * t / T) + 0.01 * rng.standard_normal((1, count)))])

    def lines(count: int) -> np.ndarray:
        return field().rms(np.linspace(0, 2000, count), rng.uniform(0.02, 0.06, count), Hz=True)

    warnings.simplefilter('ignore')  # that the plate's order 10 is poor
    yield from _tenfold('`rms`: inputs', forced, 3)
    yield from _tenfold('`rms` of a field: lines of the spectrum', lines, 820, 3)
    yield from _tenfold('TLBT: load cases', lambda count: loaded(
        [lambda t, w=w: np.sin(w * t) for w in np.linspace(10, 30, count) / T]), 3)
    yield from _tenfold('TLBT: samples of a load', sampled, 10_000)
    yield from _tenfold(f'FLBT: copies of a field of {S.shape[0] // 6} points',
                        lambda copies: FLBTReductor(field(copies), (20, 2000), Hz=True).reduce(max_error=1e-2), 30)
    yield from _tenfold('TLHNOIA: order', lambda r: TLHNOIAReductor(LQOModel.from_matrices(**plate), T).reduce(r), 10)


CASES = (seven_calls, seven_calls_larger, growth)
