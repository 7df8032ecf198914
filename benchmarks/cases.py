"""The benchmark cases. Each yields rows (what, measured, target, met), with times as ratios within the one run."""

import os
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy.io as spio
import scipy.sparse as sps
import scipy.sparse.linalg as spsla
from pymor.models.examples import heat_equation_non_parametric_example
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import TSIAReductor

from pymor_lqo import HOMORAReductor, LQOBTReductor, LQOModel, TLH2OptimalReductor, TLHNOIAReductor, examples

Row = tuple[str, str, str, bool | None]
DATA = Path(os.environ.get('PYMOR_LQO_DATA', Path(__file__).resolve().parents[2] / 'shared' / 'data'))


def seconds(work: Callable[[], object], repeat: int = 1) -> float:
    """The median time."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def memory(what: str, limit: float) -> Row:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == 'darwin' else 1024) / 1e9
    return f'{what}: peak memory of the process', f'{peak:.2f} GB', f'≤ {limit:g} GB', peak <= limit


def ratio(what: str, ours: float, theirs: float, limit: float | None) -> Row:
    measured = f'{ours / theirs:.2f} ({ours:.3g} s / {theirs:.3g} s)'
    return what, measured, f'≤ {limit:g}' if limit else '', ours <= limit * theirs if limit else None


def heat_lti(diameter: float) -> LTIModel:
    return heat_equation_non_parametric_example(diameter=diameter).to_lti()


def reduce_heat(lti: LTIModel, reductor_type: type = TLHNOIAReductor) -> object:
    """From pyMOR's model to order 10. E is copied, so that its check is timed too."""
    lti = lti.with_(E=lti.E.with_())
    reductor = reductor_type(LQOModel.from_lti(lti, lti.E), (0, 0.1))
    reductor.reduce(10)
    return reductor


def from_data(name: str, weight: float, of_E: bool) -> LQOModel:
    data = spio.loadmat(DATA / name)
    M = weight * (data['E'] if of_E else sps.eye(data['A'].shape[0]))
    return LQOModel.from_mat_file(DATA / name, M=[M] + [None] * (data['C'].shape[0] - 1))


def oscillators(modes: int) -> tuple:
    """A, B, C and a scaled energy for modes from 1 to 200 rad/s with damping ratio 0.005 and weights like 1/k."""
    omega, zeros = np.linspace(1, 200, modes), np.zeros(modes)
    b, c = np.random.default_rng(0).standard_normal((2, modes)) / np.arange(1, modes + 1)
    A = sps.bmat([[None, sps.eye(modes)], [sps.diags(-omega**2), sps.diags(-0.01 * omega)]])
    return A, np.r_[zeros, b], np.r_[c, zeros], sps.diags(np.r_[omega**2, zeros + 1]) / 10


def heat_50k() -> Iterator[Row]:
    lti = heat_lti(0.00633)
    name = f'heat, N = {lti.order:,}'
    reductor = reduce_heat(lti)
    error = reductor.report.error
    yield f'{name}: relative error of TLHNOIA', f'{error:.4e}', '1.293e-3', round(error, 6) <= 1.293e-3
    yield memory(name, 1)
    ours = seconds(lambda: reduce_heat(lti), 5)
    yield ratio(f'{name}: second `reduce`, at order 6 / first', seconds(lambda: reductor.reduce(6)), ours, None)
    yield ratio(f'{name}: optimizer / TLHNOIA', seconds(lambda: reduce_heat(lti, TLH2OptimalReductor), 3), ours, 3)
    theirs = seconds(lambda: BTReductor(lti).reduce(10))
    yield (f"{name}: speed-up of TLHNOIA over pyMOR's linear `BTReductor`",
           f'{theirs / ours:.1f} ({theirs:.3g} s / {ours:.3g} s)', '≥ 25', theirs >= 25 * ours)


def heat_500k() -> Iterator[Row]:
    lti = heat_lti(0.002)
    name = f'heat, N = {lti.order:,}'
    times = [seconds(lambda: reduce_heat(lti))]
    yield memory(name, 3)
    ours = float(np.median(times + [seconds(lambda: reduce_heat(lti)) for _ in range(2)]))
    A, *_, E = lti.to_matrices()
    K = (10 * E - A).tocsc()
    orderings = [({'permc_spec': 'COLAMD'}, 1),
                 ({'permc_spec': 'MMD_AT_PLUS_A', 'options': {'SymmetricMode': True}}, 3)]
    lu = min(seconds(lambda options=options: spsla.splu(K, **options), repeat) for options, repeat in orderings)
    yield ratio(f"{name}: TLHNOIA / one LU of 10·E − A in SciPy's best ordering", ours, lu, 10)


def heat_1m() -> Iterator[Row]:
    lti, reductors = heat_lti(0.001414), []
    name = f'heat, N = {lti.order:,}'
    ours = seconds(lambda: reductors.append(reduce_heat(lti)))
    report = reductors[0].report
    yield f'{name}: TLHNOIA', f'{ours:.3g} s, error {report.error:.3e}', 'finishes', report.converged
    yield memory(name, 6)


def rail() -> Iterator[Row]:
    fom = from_data('rail_5177.mat', 4e5, of_E=True)
    yield ratio("rail, N = 5,177, order 20: `LQOBTReductor` / pyMOR's linear `BTReductor`",
                seconds(lambda: LQOBTReductor(fom).reduce(20), 3),
                seconds(lambda: BTReductor(fom.lti.with_()).reduce(20), 3), 1)


def optimizer() -> Iterator[Row]:
    for name, fom, t2 in (('iss', from_data('iss.mat', 1e-3, of_E=False), 10),
                          ('rail', from_data('rail_1357.mat', 4e5, of_E=True), 100)):
        times = [seconds(lambda cls=cls, fom=fom, t2=t2: cls(fom, t2).reduce(20), 3)
                 for cls in (TLH2OptimalReductor, TLHNOIAReductor)]
        yield ratio(f'{name}, N = {fom.order:,}, order 20: optimizer / TLHNOIA', *times, 10)


def direct() -> Iterator[Row]:
    """The time of one iteration is the difference between a long and a short run."""
    A, B, C, _ = oscillators(10_000)
    fom = LQOModel.from_matrices(A, B, C, None)
    start = LQOBTReductor(LQOModel.from_matrices(*oscillators(100)[:3], None)).reduce(10)

    def per_iteration(reduce: Callable[[int], object]) -> float:
        reduce(2)
        return (seconds(lambda: reduce(22), 3) - seconds(lambda: reduce(2), 3)) / 20

    ours, theirs = HOMORAReductor(fom, strategy='direct'), TSIAReductor(fom.lti)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')
        yield ratio("20,000 lightly damped states, M = 0, order 10: a `direct` HOMORA step / one of pyMOR's TSIA",
                    per_iteration(lambda n: ours.reduce(start, tol=0, maxit=n)),
                    per_iteration(lambda n: theirs.reduce(start.lti, tol=1e-300, maxit=n)), 0.5)


def lightly_damped() -> Iterator[Row]:
    fom = LQOModel.from_matrices(*oscillators(10_000))
    for name, make in (('TLHNOIA on [0, 10]', lambda: TLHNOIAReductor(fom, 10)),
                       ('HOMORA', lambda: HOMORAReductor(fom))):
        reductor = make()
        ours = seconds(lambda reductor=reductor: reductor.reduce(10))
        report = reductor.report
        yield (f'20,000 lightly damped states, order 10: {name}',
               f'{ours:.3g} s, error {report.error:.3e}, `{report.strategy}`', 'converges', report.converged)
    yield memory('20,000 lightly damped states', 2)


def threads() -> Iterator[Row]:
    fom = examples.advection_diffusion_example()
    one = seconds(lambda: TLHNOIAReductor(fom).reduce(10), 3)
    with patch('threadpoolctl.ThreadpoolController.limit', lambda *args, **kwargs: nullcontext()):
        many = seconds(lambda: TLHNOIAReductor(fom).reduce(10), 3)
    yield ratio("advection, N = 300: TLHNOIA on one BLAS thread / on BLAS's own threads", one, many, None)


CASES = {case.__name__: case
         for case in (heat_50k, heat_500k, heat_1m, rail, optimizer, direct, lightly_damped, threads)}
