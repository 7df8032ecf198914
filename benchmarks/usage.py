"""What comes before and after a reduction: files, simulations and sweeps."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io as spio
import scipy.sparse as sps
from measure import Row, at_most, peak_bytes, ratio, seconds, speed_up
from scipy.signal import lsim
from zoo import heat, thermal_block

from pymor_lqo import ExponentialTimeStepper, TLHNOIAReductor, TLParametricReductor, read_matrix


def simulation() -> Iterator[Row]:
    fom = heat(0.02).with_(T=0.1, time_stepper=ExponentialTimeStepper(1000))
    rom, times = TLHNOIAReductor(fom).reduce(10), np.linspace(0, 0.1, 1001)
    (A, B, C, *_), u, name = rom.to_matrices(), np.sin(60 * times), 'order 10, 1000 steps'
    theirs, ours = seconds(lambda: lsim((A, B, C, 0), u, times), 99), seconds(lambda: rom.simulate(times, u), 99)
    yield speed_up(f'{name}: speed-up of `simulate` on samples over `lsim` on the linear part', ours, theirs, 5)
    stretches = iter(np.linspace(1, 2, 99))
    yield speed_up(f'{name}: the same with other times in each run',
                   seconds(lambda: rom.simulate(next(stretches) * times, u), 99), theirs, 5)
    yield ratio(f'{name}: `output` with a callable / `lsim`',
                seconds(lambda: rom.output(input=lambda t: np.sin(60 * t)), 99), theirs, 2)
    yield speed_up(f'{name}: speed-up of `simulate` over that of the full model, N = 5,101', ours,
                   seconds(lambda: fom.with_().simulate(times, u), 5), None)
    many = np.linspace(0, 0.1, 10**6)
    yield ratio('order 10: a million samples / a hundred thousand', seconds(lambda: rom.simulate(many, many), 3),
                seconds(lambda: rom.simulate(many[::10], many[::10]), 3), 15)


def control_loop() -> Iterator[Row]:
    rom, inputs = TLHNOIAReductor(heat(), 0.1).reduce(10), np.sin(np.arange(10_000.0))[:, None]
    discrete = rom.discretize(1e-4)
    A, B, C, M = (X.copy() for X in (discrete.A, discrete.B, discrete.C, discrete.M[0]))

    def plain() -> None:
        x, outputs = np.zeros(10), []
        for u in inputs:
            outputs.append(C @ x + x @ M @ x)
            x = A @ x + B @ u

    yield ratio('order 10: 10,000 calls of `step` / a plain NumPy loop',
                seconds(lambda: [discrete.step(u) for u in inputs], 9), seconds(plain, 9), 2)
    times = np.linspace(0, 0.1, 10**7)
    samples = np.sin(60 * times)
    yield at_most('order 10, 10⁷ times: memory of `simulate` with a callable / with samples',
                  peak_bytes(lambda: rom.simulate(times, lambda t: np.sin(60 * t)))
                  / peak_bytes(lambda: rom.simulate(times, samples)), 2)


_LOOP = """
#include "plant.h"
#include <stdio.h>
int main(void) {
    double x[PLANT_STATES], y, sum = 0;
    plant_reset(x);
    for (long i = 0; i < 10000000; i++) {
        double u = i % 7;
        plant_step(x, &u, &y);
        sum += y;
    }
    return printf("%g", sum) < 0;
}
"""


def step_in_c() -> Iterator[Row]:
    rom, inputs = TLHNOIAReductor(heat(), 0.1).reduce(10), np.arange(10_000.0)[:, None] % 7
    with tempfile.TemporaryDirectory() as folder:
        rom.to_fmu(unit := Path(folder, 'plant.fmu'), 1e-4)
        shutil.unpack_archive(unit, folder, 'zip')
        (sources := Path(folder, 'sources')).joinpath('loop.c').write_text(_LOOP, encoding='ascii')
        subprocess.run(['cc', '-O2', '-o', 'loop', 'loop.c', 'plant.c'], cwd=sources, check=True)
        ours = seconds(lambda: subprocess.run(sources / 'loop', capture_output=True, check=True), 3) / 10**7
    discrete = rom.discretize(1e-4)
    yield speed_up('order 10: speed-up of a step in C over `step`', ours,
                   seconds(lambda: [discrete.step(u) for u in inputs], 9) / len(inputs), 10)


def parametric() -> Iterator[Row]:
    fom, name, roms = thermal_block(), 'thermal block, N = 7,488, `max_error=1e-3`', []
    ours = seconds(lambda: roms.append(TLParametricReductor(fom, fom.parameters.space(0.1, 10),
                                                            1).reduce(max_error=1e-3)))
    yield f'{name}: order', str(roms[0].order), '≤ 45', roms[0].order <= 45
    yield ratio(f'{name}: over [0.1, 10]⁴ / TLHNOIA at one `mu`', ours,
                seconds(lambda: TLHNOIAReductor(fom.with_(), 1, mu=[1] * 4).reduce(max_error=1e-3), 5), 60)
    points, times = 10 ** np.random.default_rng(0).uniform(-1, 1, (100, 4)), np.linspace(0, 1, 1001)
    u = np.sin(9 * times)
    reduced, full = (seconds(lambda model=model: [model.simulate(times, u, mu=mu) for mu in points], repeat)
                     for model, repeat in ((roms[0], 9), (fom, 1)))
    yield speed_up(f'{name}: speed-up of a sweep over 100 parameters', reduced, full, 100)


def files() -> Iterator[Row]:
    rng, n = np.random.default_rng(0), 1_620_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / 'A.mtx'
        spio.mmwrite(path, sps.csr_array((rng.random(n), tuple(rng.integers(200_000, size=(2, n))))))
        yield ratio(f"Matrix Market, {path.stat().st_size / 1e6:.0f} MB: `read_matrix` / SciPy's `mmread`",
                    seconds(lambda: read_matrix(path), 9), seconds(lambda: spio.mmread(path), 9), 3)


def large_files() -> Iterator[Row]:
    rng, n = np.random.default_rng(0), 220_000
    columns = np.repeat(np.arange(1, n + 1), 40)
    triangle = np.c_[columns - np.tile(np.arange(39, -1, -1), n), columns, rng.normal(size=40 * n)]
    for name, table, layout, delimiter in (('K.sti', triangle[triangle[:, 0] > 0], '%d %d %20.13e', None),
                                           ('B.csv', rng.normal(size=(1_200_000, 10)), '%.18e', ',')):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(path := Path(folder) / name, table, layout, delimiter or ' ')
            ours, theirs = partial(read_matrix, path), partial(np.loadtxt, path, delimiter=delimiter)
            what = f'{path.suffix}, {path.stat().st_size / 1e6:.0f} MB: `read_matrix` / `numpy.loadtxt`'
            yield ratio(f'{what}, in time', seconds(ours, 3), seconds(theirs, 3), 1.5)
            yield at_most(f'{what}, in memory', peak_bytes(ours) / peak_bytes(theirs), 2)


CASES = (simulation, control_loop, step_in_c, parametric, files, large_files)
