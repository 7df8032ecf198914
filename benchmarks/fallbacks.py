"""What each fallback costs on about 20,000 states, against a like question that does not need it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from unittest.mock import patch

import engineering
import numpy as np
import pytest
import scipy.sparse as sps
from counting import counted
from measure import Row, ratio, seconds
from pymor.core.exceptions import InversionError

from pymor_lqo import LQOModel, Structure, TLHNOIAReductor
from pymor_lqo.compression import _compression
from pymor_lqo.gramians import _acceptance, _strategy
from pymor_lqo.linalg.full._basis import IndefiniteProductError
from pymor_lqo.linalg.full._factorization import Factorization
from pymor_lqo.linalg.full._lu import ConjugateGradients
from pymor_lqo.responses.time import _large_systems
from pymor_lqo.systems._equations import Equations

Job = Callable[[], object]


def _row(what: str, fallback: Job, normal: Job) -> Row:
    with counted() as work:
        time = seconds(fallback)
    _, measured, _, _ = ratio(what, time, seconds(normal), None)
    return what, f'{measured}, {work.factorizations} factorizations', '', None


def _forced(what: str, job: Job, owner: object, name: str, value: object) -> Row:
    """The same question, with the fallback forced."""
    return _row(what, patch.object(owner, name, value)(job), job)


def _of_factorizations(edges: dict) -> Iterator[Row]:
    links = sps.diags([-1.0, -1.0], [-1, 1], (28, 28))

    def solved(matrix: sps.sparray) -> Job:
        def job() -> None:
            with suppress(InversionError):
                Factorization(sps.csc_array(matrix)).solve(np.ones((matrix.shape[0], 20)))
        return job

    regular, refined, pivoted = (solved(sps.kronsum(sps.kronsum(links, links), links)
                                        + pivot * sps.eye(28**3)) for pivot in (6.1, 4.766, 1e-13))
    yield _row('Indefinite matrix: refined solves', refined, regular)
    yield _row('Vanishing pivots: full pivoting', pivoted, regular)
    yield _row('Singular stiffness: a second Cholesky tells so', solved(-edges['A']), solved(edges['E'] - edges['A']))


def _of_frequencies(heat: dict, edges: dict) -> Iterator[Row]:
    n, w = heat['A'].shape[0], np.linspace(10, 1e4, 200)

    def at(node: int) -> LQOModel:
        return LQOModel.from_matrices(**heat | {'C': np.eye(1, n, node), 'M': None})

    yield _row('Tiny output: elimination in a sweep', lambda: at(n - 1).harmonic_resp(w, 1),
               lambda: at(0).harmonic_resp(w, 1))
    yield _row('Tiny output: elimination in `rms`', lambda: at(n - 1).rms([3e3, 1e4], 1),
               lambda: at(0).rms([3e3, 1e4], 1))
    yield _row('Pole at rest that no output sees: a limit', lambda: LQOModel.from_matrices(**edges).harmonic_resp(0, 1),
               lambda: LQOModel.from_matrices(**edges).harmonic_resp(1, 1))


def _of_reductions(heat: dict, plate: dict, T: float) -> Iterator[Row]:
    def of_heat() -> LQOModel:
        return TLHNOIAReductor(LQOModel.from_matrices(**heat), 0.1).reduce(10)

    def of_plate() -> LQOModel:
        return TLHNOIAReductor(LQOModel.from_matrices(**plate), T).reduce(10)

    def without_energy(self: _compression.Compression, *given: object,
                       grow: Callable = _compression.Compression._grow) -> None:
        grow(self, *given)
        if self._system.geometry.product is not None:
            raise IndefiniteProductError

    def without_terms(self: Equations, s: complex, Z: np.ndarray, U: np.ndarray) -> np.ndarray:
        return np.zeros(Z.shape)

    yield _forced('Slow iteration with E: its factors', of_heat, ConjugateGradients, 'solve', lambda *_: None)
    yield _forced('Residual after the preparation: elimination', of_heat, Equations, 'terms', without_terms)
    yield _forced('Energy that is none: a basis without it', of_heat, _compression.Compression, '_grow', without_energy)
    yield _forced('No end in sight: a longer compression', of_plate, _strategy, 'VECTORS_BEFORE_FORECAST', 10)
    with patch.object(_strategy, 'VECTORS_BEFORE_FORECAST', 10):
        yield _forced('No compression: `direct`', of_plate, _acceptance, '_VECTORS_BEFORE_DIRECT', 10)


def _of_simulations(heat: dict) -> Iterator[Row]:
    t, n, (M, D, K, _) = np.linspace(0, 0.02, 11), 10_000, engineering.cantilever((80, 6, 5))
    force, springs = np.eye(1, K.shape[0], K.shape[0] - 1)[0], sps.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))

    def chain(end: float) -> Job:
        return lambda: Structure(sps.eye(n), springs).model([np.eye(1, n)[0]], [np.eye(1, n)[0]]).simulate(end * t, 1.0)

    def struck(damping: sps.sparray) -> Job:
        return lambda: Structure(M, K).model([force], [force], damping).simulate(t, 1.0)

    yield _row('Waves without end: Taylor steps', chain(1e5), chain(1e3))
    yield _row('All modes ring: 2,000 vectors and a warning', struck(50 * M), struck(D))
    with patch.object(_large_systems, '_WEAK_RINGING', 0):
        yield _forced('No compression: time steps', lambda: LQOModel.from_matrices(**heat).simulate(t, lambda t: t**3),
                      _large_systems, '_MOST_VECTORS', 2)


def _of_modes() -> Iterator[Row]:
    def lowest(copies: int) -> Job:
        M, _, K, _ = engineering.cantilever((2400 // copies, 1, 1), (10 / copies, 0.05, 0.04))
        return lambda: Structure(*(sps.block_diag([X] * copies) for X in (M, K))).frequencies(20)

    yield _row('More equal frequencies than a block has vectors: a larger block', lowest(12), lowest(1))


def fallbacks() -> Iterator[Row]:
    meshes = pytest.importorskip('meshes')
    (heat, _), (edges, _) = meshes.heat_on_triangles(), meshes.edge_elements(1.25)
    warnings.simplefilter('ignore')
    yield from _of_factorizations(edges)
    yield from _of_frequencies(heat, edges)
    yield from _of_reductions(heat, *meshes.clamped_plate())
    yield from _of_simulations(heat)
    yield from _of_modes()


CASES = (fallbacks,)
