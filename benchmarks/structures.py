"""A map of RMS stress and a shock on a bracket, and tuning the absorbers of a plate."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import engineering
import numpy as np
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from jobs import squared_von_mises
from measure import Row, against, at_most, one_lu, peak_bytes, seconds, speed_up
from scipy.integrate import simpson

from pymor_lqo import LQOModel, Structure, TLBTReductor

HERTZ, DENSITY = engineering.SHAKER[0], 9.80665**2 * engineering.SHAKER[1]


def shock(t: float) -> float:
    return 500 * np.sin(np.pi * t / 0.011) * (t < 0.011)


def stress_map() -> Iterator[Row]:
    M, K, dofs, S = engineering.bracket()

    def model(S: sps.csr_array) -> LQOModel:
        s = Structure(M, K, dofs)
        return s.model([s.base('z')], [s.von_mises(S)], s.modal_damping(0.02))

    def superposed() -> np.ndarray:
        """With 20 modes and no static correction, as finite element codes do it."""
        squares, modes = spsla.eigsh(K, 20, M, sigma=0)
        hertz = np.geomspace(HERTZ[0], HERTZ[-1], 4001)
        z, density = 2j * np.pi * hertz, np.exp(np.interp(np.log(hertz), np.log(HERTZ), np.log(DENSITY)))
        w, forces = np.sqrt(squares)[:, None], modes.T @ (M @ (dofs[:, 1:] == 3))
        q = forces / (z**2 + 0.04 * w * z + w**2)
        values, vectors = np.linalg.eigh(simpson((q[:, None] * q.conj()).real * density, x=hertz))
        stresses = (S @ (modes @ vectors * np.sqrt(values.clip(0)))).T.reshape(20, -1, 6)
        return np.sqrt(squared_von_mises(stresses).sum(axis=0))

    unit, levels, peaks = partial(one_lu, K), model(S).rms(HERTZ, DENSITY, Hz=True), []
    for rows, limit in ((S, 5), (sps.vstack([S] * 36, 'csr'), 12)):
        def mapped(rows: sps.csr_array = rows) -> np.ndarray:
            return model(rows).rms(HERTZ, DENSITY, Hz=True)

        yield against(f'bracket: RMS stress at {rows.shape[0] // 6:,} points / one LU of K', mapped, unit, limit)
        peaks.append(peak_bytes(mapped))
    yield at_most('bracket: memory for 36 times the points / for one', peaks[1] / peaks[0], 36)
    yield against('bracket: `eigsh` and superposition at 2,832 points / one LU of K', superposed, unit, None)
    yield at_most('bracket: its worst error at a point', np.abs(superposed() / levels - 1).max(), None)
    yield against('bracket: TLBT for the shock, to 1e-3 / one LU of K',
                  lambda: TLBTReductor(model(S), 0.05, inputs=[shock]).reduce(max_error=1e-3), unit, 12)


def absorbers() -> Iterator[Row]:
    sys.path.append(str(Path(__file__).resolve().parents[1] / 'demos'))
    import absorbers as demo

    found = []
    reduced = seconds(lambda: found.append(demo.tuned(demo.reduced(demo.tunable_plate((40, 30))))))
    fom = demo.tunable_plate((40, 30))
    full = seconds(lambda: found.append(demo.tuned(fom)))
    yield speed_up('plate: speed-up of tuning its absorbers, with the reduction counted', reduced, full, None)
    yield at_most('plate: RMS level at that optimum / at the optimum of the full model',
                  demo.level(fom, found[0]) / demo.level(fom, found[1]), 1.01)


CASES = (stress_map, absorbers)
