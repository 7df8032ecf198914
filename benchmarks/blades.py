"""A solid blade as CalculiX exports it, on a shaker. The unit is the time of the 20 modes of a fresh `Structure`."""

import shutil
import warnings
from collections.abc import Iterator

import decks
import engineering
import numpy as np
import pytest
from measure import Row, memory, ratio, seconds, speed_up

from pymor_lqo import LQOModel, Structure, TLBTReductor

HERTZ, DENSITY = engineering.SHAKER[0], 9806.65**2 * engineering.SHAKER[1]


def _exported(element: str, cells: tuple[int, int, int]) -> tuple[str, int, list[str]]:
    if shutil.which('ccx') is None:
        pytest.skip("CalculiX's ccx is not installed")
    deck, tip = decks.blade(element, cells)
    job = decks.export(deck)
    return deck, tip, [f'{job}.sti', f'{job}.mas']


def _model(s: Structure, tip: int, inputs: list, axes: str = 'xyz') -> LQOModel:
    outputs = [s.displacement(tip, 'z'), *(s.acceleration(tip, axis) for axis in axes), s.energy()]
    return s.model(inputs, outputs, s.modal_damping(0.02))


def _levels(s: Structure, tip: int, inputs: list) -> np.ndarray:
    return _model(s, tip, inputs).rms(HERTZ, [DENSITY] * len(inputs), Hz=True)


def shock(t: float) -> list[float]:
    return [0, 0, 5e5 * np.sin(np.pi * t / 0.011) * (t < 0.011)]


def _blade(element: str, cells: tuple[int, int, int] = (32, 14, 6)) -> Iterator[Row]:
    _, tip, files = _exported(element, cells)
    s = Structure.from_files(*files, mesh_file=files[0].removesuffix('sti') + 'inp')
    unit, name = seconds(lambda: s.frequencies(20)), f'{element}, {s.K.shape[0]:,} rows'

    def reduced(axes: str) -> LQOModel:
        fom = _model(s, tip, list(map(s.base, 'xyz')), axes)
        return TLBTReductor(fom, 0.05, inputs=[shock]).reduce(max_error=1e-3)

    yield ratio(f'{name}: `model` and `rms` / the modes', seconds(lambda: _levels(s, tip, list(map(s.base, 'xyz')))),
                unit, 1)
    yield ratio(f'{name}: TLBT for a half sine / the modes', seconds(lambda: reduced('xyz')), unit, 2)
    yield ratio(f'{name}: the same without the accelerations', seconds(lambda: reduced('')), unit, 2)
    yield memory(name, 2)
    warnings.filterwarnings('ignore', 'The mass matrix is singular')
    yield ratio(f'{name}: `model` and `rms` for a force / the modes',
                seconds(lambda: _levels(s, tip, [s.force(tip, 'z')])), unit, 1)


def blade_c3d20r() -> Iterator[Row]:
    return _blade('C3D20R')


def blade_c3d20() -> Iterator[Row]:
    return _blade('C3D20')


def blade_c3d8i() -> Iterator[Row]:
    return _blade('C3D8I', (36, 14, 6))


def blade_c3d10() -> Iterator[Row]:
    return _blade('C3D10', (22, 11, 6))


def blade_104k() -> Iterator[Row]:
    deck, tip, files = _exported('C3D20R', (48, 20, 8))

    def ours() -> np.ndarray:
        s = Structure.from_files(*files)
        return _levels(s, tip, list(map(s.base, 'xyz')))

    time = seconds(ours)
    yield memory('C3D20R, 104,000 rows', 4)
    yield speed_up("C3D20R, 104,000 rows: CalculiX's 20 modes / from its files to our levels", time,
                   seconds(lambda: decks.run(f'{deck}*STEP\n*FREQUENCY\n20\n*END STEP\n')), 3)


CASES = (blade_c3d20r, blade_c3d20, blade_c3d8i, blade_c3d10, blade_104k)
