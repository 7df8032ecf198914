"""`PassiveReductor` on pyMOR's chain of masses, springs and dampers, beside pyMOR's `PHIRKAReductor`."""

from collections.abc import Iterator

import numpy as np
from measure import Row, at_most, ratio, seconds
from pymor.models.examples import msd_example
from pymor.reductors.ph.ph_irka import PHIRKAReductor

from pymor_lqo import LQOModel, PassiveReductor, TLH2OptimalReductor, energy_model


def _chain() -> LQOModel:
    return energy_model(msd_example(100, 2), ports=True)


def _energy_and_ports(model: LQOModel) -> tuple[LQOModel, LQOModel]:
    A, B, C, M, _, E = model.to_matrices('dense')
    return LQOModel.from_matrices(A, B, None, M[-1], E=E), LQOModel.from_matrices(A, B, C[:-1], None, E=E)


def _errors(name: str, rom: LQOModel, limits: tuple[float | None, ...]) -> Iterator[Row]:
    pairs = zip(('energy', 'ports'), _energy_and_ports(_chain()), _energy_and_ports(rom), limits, strict=True)
    for what, full, reduced, limit in pairs:
        yield at_most(f'{name}: error of the {what}', (full - reduced).h2_norm() / full.h2_norm(), limit)


def _at_order(r: int, limits: tuple[float, float]) -> Iterator[Row]:
    name = f'chain, order {r}'
    yield from _errors(f'{name}, `PassiveReductor`', PassiveReductor(_chain(), np.inf).reduce(r), limits)
    peer = PHIRKAReductor(msd_example(100, 2)).reduce(r)
    yield from _errors(f'{name}, `PHIRKAReductor`', energy_model(peer, ports=True), (None, None))
    ours = seconds(lambda: PassiveReductor(_chain(), np.inf).reduce(r), 3)
    yield ratio(f'{name}: `PassiveReductor` / `TLH2OptimalReductor`', ours,
                seconds(lambda: TLH2OptimalReductor(_chain(), np.inf).reduce(r), 3), 10)
    yield ratio(f'{name}: `PassiveReductor` / `PHIRKAReductor`', ours,
                seconds(lambda: PHIRKAReductor(msd_example(100, 2)).reduce(r), 3), None)


def passive() -> Iterator[Row]:
    yield from _at_order(8, (0.19, 0.065))
    yield from _at_order(16, (0.02, 0.0065))
    weighted = PassiveReductor(_chain(), np.inf, port_weight=10).reduce(8)
    yield from _errors('chain, order 8, `port_weight=10`', weighted, (0.26, 0.02))


CASES = (passive,)
