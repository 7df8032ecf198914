"""The reductors on plane models and on public benchmarks."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import questions
from measure import Row, against, at_most, memory, one_lu, ratio, seconds, speed_up
from pymor.models.examples import heat_equation_non_parametric_example
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import TSIAReductor
from zoo import REFERENCE, from_data, oscillators, reference_model

from pymor_lqo import HOMORAReductor, LQOBTReductor, LQOModel, TLH2OptimalReductor, TLHNOIAReductor, examples


def heat_lti(diameter: float) -> LTIModel:
    return heat_equation_non_parametric_example(diameter=diameter).to_lti()


def reduce_heat(lti: LTIModel, reductor_type: type = TLHNOIAReductor) -> object:
    """From pyMOR's model to order 10. E is copied, so that its check is timed too."""
    lti = lti.with_(E=lti.E.with_())
    reductor = reductor_type(LQOModel.from_lti(lti, lti.E), (0, 0.1))
    reductor.reduce(10)
    return reductor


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
    turns = [(seconds(lambda: reduce_heat(lti), 5), seconds(lambda: BTReductor(lti.with_()).reduce(10)))
             for _ in range(3)]
    ours, theirs = np.median(turns, axis=0)
    yield speed_up(f"{name}: speed-up of TLHNOIA over pyMOR's linear `BTReductor`", ours, theirs, 50)


def heat_500k() -> Iterator[Row]:
    lti = heat_lti(0.002)
    name = f'heat, N = {lti.order:,}'
    reduce_heat(lti)
    yield memory(name, 3)
    A, *_, E = lti.to_matrices()
    yield against(f'{name}: TLHNOIA / one LU of 10·E − A', lambda: reduce_heat(lti), lambda: one_lu(10 * E - A, 1), 5)


def heat_1m() -> Iterator[Row]:
    lti, reductors = heat_lti(0.001414), []
    name = f'heat, N = {lti.order:,}'
    ours = seconds(lambda: reductors.append(reduce_heat(lti)))
    report = reductors[0].report
    yield f'{name}: TLHNOIA', f'{ours:.3g} s, error {report.error:.3e}', 'finishes', report.converged
    yield memory(name, 6)


def rail() -> Iterator[Row]:
    fom = from_data('rail_5177.mat', 4e5, 'E')
    yield ratio("rail, N = 5,177, order 20: `LQOBTReductor` / pyMOR's linear `BTReductor`",
                seconds(lambda: LQOBTReductor(fom.with_()).reduce(20), 3),
                seconds(lambda: BTReductor(fom.lti.with_()).reduce(20), 3), 1)


def optimizer() -> Iterator[Row]:
    for name, fom, t2 in (('iss', from_data('iss.mat', 1e-3), 10),
                          ('rail', from_data('rail_1357.mat', 4e5, 'E'), 100)):
        times = [seconds(lambda cls=cls, fom=fom, t2=t2: cls(fom.with_(), t2).reduce(20), 3)
                 for cls in (TLH2OptimalReductor, TLHNOIAReductor)]
        yield ratio(f'{name}, N = {fom.order:,}, order 20: optimizer / TLHNOIA', *times, 10)


def direct() -> Iterator[Row]:
    """The time of one iteration is the difference between a long and a short run."""
    fom = oscillators(10_000).with_(M=None)
    start = LQOBTReductor(oscillators(100).with_(M=None)).reduce(10)

    def per_iteration(reduce: Callable[[int], object]) -> float:
        reduce(2)
        return (seconds(lambda: reduce(22), 3) - seconds(lambda: reduce(2), 3)) / 20

    ours, theirs = HOMORAReductor(fom, strategy='direct'), TSIAReductor(fom.lti)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')
        yield ratio("20,000 lightly damped states, M = 0, order 10: a `direct` HOMORA step / one of pyMOR's TSIA",
                    per_iteration(lambda n: ours.reduce(start, tol=0, maxit=n, accelerate=False)),
                    per_iteration(lambda n: theirs.reduce(start.lti, tol=1e-300, maxit=n)), 0.5)


def lightly_damped() -> Iterator[Row]:
    fom = oscillators(10_000)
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
    one = seconds(lambda: TLHNOIAReductor(fom.with_()).reduce(10), 3)
    with patch('threadpoolctl.ThreadpoolController.limit', return_value=nullcontext()):
        many = seconds(lambda: TLHNOIAReductor(fom.with_()).reduce(10), 3)
    yield ratio("advection, N = 300: TLHNOIA on one BLAS thread / on BLAS's own threads", one, many, None)
    fom = oscillators(750)
    many = seconds(lambda: fom.with_().h2_norm(interval=1, strategy='dense'))
    with patch('pymor_lqo.core._threads._THREADED_OPERATIONS', np.inf):
        one = seconds(lambda: fom.with_().h2_norm(interval=1, strategy='dense'))
    yield ratio('lightly damped, N = 1,500: a `dense` norm on all BLAS threads / on one', many, one, None)


def convergence() -> Iterator[Row]:
    pairs = []
    for name, t2 in {row['model']: row['interval'][1]
                     for row in reversed(REFERENCE) if row['model'] != 'iss12a'}.items():
        for reductor in (TLHNOIAReductor(reference_model(name), t2), HOMORAReductor(reference_model(name))):
            for r in range(1, min(17, reductor.fom.order)):
                with warnings.catch_warnings():
                    warnings.simplefilter('ignore')
                    pairs.append([reductor.reduce(r, accelerate=choice) and reductor.report
                                  for choice in (True, False)])
    name = f'{len(pairs)} runs at orders 1 to 16, accelerated (plain)'
    failed, steps = (np.mean([[get(report) for report in pair] for pair in pairs], axis=0)
                     for get in (lambda report: not report.converged, lambda report: report.iterations))
    worst = max(fast.error / plain.error for fast, plain in pairs)
    yield f'{name}: not converged', f'{failed[0]:.1%} ({failed[1]:.1%})', '≤ 2%', failed[0] <= 0.02
    yield f'{name}: mean steps', f'{steps[0]:.1f} ({steps[1]:.1f})', '≤ 30', steps[0] <= 30
    yield f'{name}: largest ratio of their errors', f'{worst:.3f}', '≤ 1.02', worst <= 1.02


def auto() -> Iterator[Row]:
    worst = max(map(questions.delay_of_auto, range(600)))
    yield at_most("600 random disguises: time of `strategy='auto'` / (3 × the best + 1 s), at most", worst, 1)


CASES = (heat_50k, heat_500k, heat_1m, rail, optimizer, direct, lightly_damped, threads, convergence, auto)
