"""Measure speed and memory against pyMOR and SciPy, and print a Markdown table."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path

import pytest
from cyclopts import App
from measure import Row
from pymor.core.logger import set_log_levels

sys.path.append(str(Path(__file__).resolve().parents[1] / 'tests'))  # for the models
MODULES = ('cases', 'solids', 'waves', 'structures', 'blades', 'usage', 'cliffs', 'fallbacks', 'passive',
           'backends_of_pymor')
CASES = {case.__name__: case for name in MODULES for case in import_module(name).CASES}
app = App(help_on_error=True)


def measure(name: str) -> list[Row]:
    set_log_levels({'pymor': 'ERROR'})
    try:
        return list(CASES[name]())
    except pytest.skip.Exception as reason:
        return [(name, f'skipped: {reason}', '', None)]


@app.default
def main(*cases: str) -> None:
    """Run the benchmarks, each in a process of its own. The exit status is 1 if a target is missed.

    Parameters
    ----------
    cases
        Some of heat_50k, heat_500k, heat_1m, rail, optimizer, direct, lightly_damped, threads, convergence, auto,
        cantilever, cube, cube_500k, cantilever_500k, stokes, singular_mass, bursts, impulse_in_a_room, bands,
        many_inputs, plate_50k, plate_200k, room_200k, plate_1m, stress_map, absorbers, simulation, control_loop,
        step_in_c, parametric, files, large_files, seven_calls, seven_calls_larger, growth, fallbacks, passive, fenicsx,
        blade_c3d20r, blade_c3d20, blade_c3d8i, blade_c3d10, blade_questions, blade_levels and blade_104k. The default
        is all.
    """
    if unknown := set(cases) - CASES.keys():
        sys.exit(f"Unknown case {unknown.pop()!r}. Choose from {', '.join(CASES)}.")
    print('| Case | Measured | Target |\n|---|---|---|')
    missed = False
    for name in cases or CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context('spawn')) as process:
            for what, measured, target, met in process.submit(measure, name).result():
                miss = met is not None and not met
                print(f"| {what} | {measured} | {target}{' **missed**' if miss else ''} |", flush=True)
                missed |= miss
    sys.exit(int(missed))


if __name__ == '__main__':
    app()
