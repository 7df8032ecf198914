"""A solid blade as CalculiX exports it, on a shaker. The unit is the time of the 20 modes of a fresh `Structure`."""

import gc
import shutil
from collections.abc import Callable, Iterator

import decks
import engineering
import numpy as np
import pytest
from measure import Row, at_most, memory, ratio, seconds, speed_up
from pymor.models.iosys import SecondOrderModel

from pymor_lqo import FLBTReductor, LQOModel, Structure, TLBTReductor
from pymor_lqo.linalg.full import _pardiso

HERTZ, DENSITY = engineering.SHAKER[0], 9806.65**2 * engineering.SHAKER[1]
LEVELS = 0.269067, 316_317, 11.12707


def _exported(element: str, cells: tuple[int, int, int]) -> tuple[str, int, list[str]]:
    if shutil.which('ccx') is None:
        pytest.skip("CalculiX's ccx is not installed")
    deck, tip = decks.blade(element, cells)
    job = decks.export(deck)
    return deck, tip, [f'{job}.sti', f'{job}.mas']


def _model(s: Structure, tip: int, inputs: list) -> LQOModel:
    outputs = [s.displacement(tip, 'z'), *(s.acceleration(tip, axis) for axis in 'xyz'), s.energy()]
    return s.model(inputs, outputs, s.modal_damping(0.02))


def _levels(s: Structure, tip: int, inputs: list) -> np.ndarray:
    return _model(s, tip, inputs).rms(HERTZ, [DENSITY] * len(inputs), Hz=True)


def half_sine(t: float) -> float:
    return np.sin(np.pi * t / 0.011) * (t < 0.011)


def _with_modes(files: list[str]) -> tuple[Structure, float]:
    s = Structure.from_files(*files, mesh_file=files[0].removesuffix('sti') + 'inp')
    return s, seconds(lambda: s.frequencies(20))


def _timed(files: list[str], job: Callable[[Structure], object]) -> np.ndarray:
    """Each run gets a fresh structure, whose modes are its unit. Return the medians of both times."""
    def once() -> tuple[float, float]:
        gc.collect()
        s, unit = _with_modes(files)
        return seconds(lambda: job(s)), unit

    return np.median([once() for _ in range(3 if _pardiso.library() else 1)], axis=0)


def _blade(element: str, cells: tuple[int, int, int] = (32, 14, 6)) -> Iterator[Row]:
    _, tip, files = _exported(element, cells)

    def bases(s: Structure) -> list:
        return list(map(s.base, 'xyz'))

    def reduced(s: Structure, inputs: list, load: Callable) -> LQOModel:
        return TLBTReductor(_model(s, tip, inputs), 0.05, inputs=[load]).reduce(max_error=1e-3)

    name = f'{element} with `[fast]`' if _pardiso.library() else element
    for what, job, limit in (
            ('`model` and `rms`', lambda s: _levels(s, tip, bases(s)), 1),
            ('TLBT for a half sine', lambda s: reduced(s, bases(s), lambda t: [0, 0, 5e5 * half_sine(t)]), 2),
            ('`model` and `rms` for a force', lambda s: _levels(s, tip, [s.force(tip, 'z')]), 1),
            ('TLBT for a half sine of force', lambda s: reduced(s, [s.force(tip, 'z')], half_sine), 2)):
        yield ratio(f'{name}: {what} / the modes', *_timed(files, job), limit)
        if 'TLBT' in what:
            yield memory(f'{name}, up to here', 2)


def blade_levels() -> Iterator[Row]:
    """The figures are those of a separate computation, on the 20 modes and four block steps of K⁻¹M."""
    s, _ = _with_modes(_exported('C3D20R', (32, 14, 6))[2])
    last = np.eye(1, s.K.shape[0], s.K.shape[0] - 1)[0]
    fom = s.model([s.base('z')], [s.displacement(last), s.acceleration(last), s.energy()], s.modal_damping(0.02))
    levels = fom.rms(HERTZ, DENSITY, Hz=True)
    for what, level, right in zip(('displacement', 'acceleration', 'energy'), levels, LEVELS, strict=True):
        yield at_most(f'C3D20R, shaken along z: relative error of the {what}', abs(level / right - 1), 1e-4)


def blade_questions() -> Iterator[Row]:
    """Other questions than those of a shaker."""
    _, tip, files = _exported('C3D20R', (32, 14, 6))

    def smooth_outputs(s: Structure, load: object) -> LQOModel:
        return s.model([load], [s.displacement(tip, 'z'), s.energy()], s.modal_damping(0.02))

    def second_order(s: Structure) -> LQOModel:
        b, D = s.force(tip, 'z').vectors[:1].T, s.rayleigh_damping(0.02, 200, 3000).matrix
        return LQOModel(SecondOrderModel.from_matrices(s.M, D, s.K, b, b.T))

    for what, job, limit in (
            ('FLBT in the norm on a band, to 1e-3', lambda s: FLBTReductor(
                _model(s, tip, list(map(s.base, 'xyz'))), (20, 2000), Hz=True).reduce(max_error=1e-3), 1),
            ('TLBT for a step of force, to 1e-3', lambda s: TLBTReductor(
                smooth_outputs(s, s.force(tip, 'z')), 0.05, inputs=[1]).reduce(max_error=1e-3), 2),
            ('`rms` of a `SecondOrderModel`', lambda s: second_order(s).rms(HERTZ, DENSITY, Hz=True), 2),
            ('TLBT for an impulse, at order 10', lambda s: TLBTReductor(
                smooth_outputs(s, s.base('z')), 0.05).reduce(10), None)):
        yield ratio(f'C3D20R: {what} / the modes', *_timed(files, job), limit)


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


CASES = (blade_c3d20r, blade_c3d20, blade_c3d8i, blade_c3d10, blade_questions, blade_levels, blade_104k)
