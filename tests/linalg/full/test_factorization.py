"""The direct solvers. `.ci/run` runs these with and without the extra `fast`."""

import importlib.util
import sys
from concurrent.futures import ThreadPoolExecutor

import engineering
import numpy as np
import pytest
import scipy.sparse as sps
from pymor.core.exceptions import InversionError

from pymor_lqo import LQOModel, TLHNOIAReductor, examples
from pymor_lqo.linalg.full import _factorization
from pymor_lqo.linalg.full._exact_products import ExactProduct
from pymor_lqo.linalg.full._factorization import Factorizer, SecondOrderFactorizer
from pymor_lqo.linalg.full._ordering import _nodes, fills_heavily
from pymor_lqo.systems._second_order_form import SecondOrderForm

FAST, METIS = (importlib.util.find_spec(name) is not None for name in ('pypardiso', 'pymetis'))
BEST = 'PARDISO' if FAST else 'SuperLU with METIS' if METIS else 'SuperLU'
CUBE = engineering.cube(17)


def assert_solves(factors, matrix):
    B = np.random.default_rng(0).standard_normal((matrix.shape[0], 2)) @ [[1, 1j], [2, 0]]
    for X in (B, B.real[:, :1]):
        for adjoint, op in ((False, matrix), (True, matrix.conj().T)):
            assert op @ factors.solve(X, adjoint) == pytest.approx(X, abs=1e-8)


@pytest.mark.parametrize('kind', ['definite', 'indefinite', 'nonsymmetric',
                                  pytest.param('complex', marks=pytest.mark.slow)])
def test_a_solid_gets_the_best_solver(kind):
    A, E = CUBE['A'], CUBE['E']
    matrix = {'definite': 10 * E - A, 'indefinite': -30 * E - A, 'complex': (3 + 20j) * E - A,
              'nonsymmetric': 10 * E - A + 20 * sps.triu(E)}[kind]
    factorizer = Factorizer()
    assert_solves(factorizer(matrix.tocsc()), matrix)
    assert factorizer.name == BEST


def test_the_ordering_is_shared_between_shifts(monkeypatch):
    calls, original, factorizer = [], _factorization.nested_dissection, Factorizer()
    monkeypatch.setattr(_factorization, 'nested_dissection', lambda matrix: calls.append(1) or original(matrix))
    for shift in (1, 100):
        assert_solves(factorizer(matrix := (shift * CUBE['E'] - CUBE['A']).tocsc()), matrix)
    assert len(calls) == (0 if FAST else 1)


def test_the_unknowns_of_a_node_are_found_where_couplings_cancel():
    M, _, K, _ = engineering.cantilever((12, 4, 4))
    matrix = sps.csr_array(M + K.multiply(abs(K) > 1e-9 * abs(K).max()))
    assert len({tuple(row) for row in matrix.tolil().rows}) > 0.9 * matrix.shape[0]
    nodes = _nodes(matrix != 0)
    assert np.mean(np.bincount(nodes)[nodes] == 3) > 0.8


def test_rows_that_tie_all_nodes_do_not_spoil_the_ordering():
    matrix, entries = sps.csc_array(10 * CUBE['E'] - CUBE['A']), []
    ties, one = np.full((matrix.shape[0], 1), 1e-6), np.ones((1, 1))
    for X in (matrix, sps.bmat([[one, ties.T, None], [ties, matrix, ties], [None, ties.T, one]], 'csc')):
        factorizer = Factorizer()
        assert_solves(factorizer(X), X)
        entries.append(factorizer.entries_per_row)
    assert entries[1] < 1.3 * entries[0]


def test_a_singular_solid_is_not_solved_by_perturbed_pivots():
    matrix = sps.block_diag([CUBE['E'] - CUBE['A'], [[1, 2], [3, 6]]], 'csc')
    with pytest.raises(InversionError):
        Factorizer()(matrix).solve(np.ones((matrix.shape[0], 1)))


def test_space_is_told_from_the_plane():
    line = sps.diags([-1.0, 2, -1], [-1, 0, 1], (100, 100))
    short = line.tocsc()[:35, :35]
    assert fills_heavily(sps.kronsum(sps.kronsum(short, short), short, 'csc'))
    assert not fills_heavily(sps.kronsum(line, line, 'csc'))
    assert not fills_heavily(sps.diags([-1.0, 2, -1], [-1, 0, 1], (10**5, 10**5), 'csc'))


def test_the_report_names_the_solver():
    for fom, name in ((LQOModel.from_matrices(**CUBE), BEST), (examples.heat_example(), 'SuperLU'),
                      (examples.paper_example(), None)):
        reductor = TLHNOIAReductor(fom, 0.1)
        reductor.reduce(3)
        assert reductor.report.solver == name
        assert name is None or name in str(reductor.report)


@pytest.mark.parametrize(('a', 'e'), [(-1, 3), (-1, 0), (1, -2 + 5j), (0, 1)])
def test_second_order_solves(a, e):
    M, D, K = (sps.csc_array(X + 6 * np.eye(6)) for X in np.random.default_rng(0).standard_normal((3, 6, 6)))
    A, E = SecondOrderForm(M, D, K, 2.0 ** np.arange(6)).first_order()
    assert_solves(SecondOrderFactorizer()(a * A + e * E), a * A + e * E)


def test_products_that_cancel_keep_their_digits():
    x = np.arange(1, 2001, dtype=np.int64) ** 4 * 2.0**-44  # exact, which a power of floats need not be
    K = sps.diags([1.0, -4, 6, -4, 1], range(-2, 3), (2000, 2000)) * (2**30 + 1)
    assert (ExactProduct(K) @ x[:, None])[2:-2] == pytest.approx(24 * 2.0**-44 * (2**30 + 1), rel=1e-9)
    assert (K @ x)[2:-2] != pytest.approx(24 * 2.0**-44 * (2**30 + 1), rel=1e-6)


def test_a_solid_without_metis_and_pardiso(monkeypatch):
    monkeypatch.setitem(sys.modules, 'pymetis', None)
    monkeypatch.setattr(_factorization._pardiso, 'library', lambda: None)
    factorizer, matrix = Factorizer(), (CUBE['E'] - CUBE['A']).tocsc()
    assert_solves(factorizer(matrix), matrix)
    assert factorizer.name == 'SuperLU'


def test_a_singular_matrix_in_another_thread():
    singular = sps.diags(np.arange(9.0), format='csc')
    with ThreadPoolExecutor(1) as pool, pytest.raises(InversionError):
        pool.submit(Factorizer(), singular).result()


def test_pivots_on_the_diagonal_near_a_resonance_are_refined_or_repeated_in_full(monkeypatch):
    """Without damping, and at the frequency of one mass between fixed neighbours, each first pivot nearly vanishes."""
    attempts, original = [], _factorization._SuperLU
    monkeypatch.setattr(_factorization, '_SuperLU', lambda *given: attempts.append(given[2]) or original(*given))
    for pivot, expected in ((5, [True]), (-1e-6, [True]), (-1e-30, [True, False])):
        attempts.clear()
        links = (sps.diags([-1.0, -1.0], [-1, 1], (n, n)) for n in (20, 18))
        matrix, x = sps.csc_array(sps.kronsum(*links) + pivot * sps.eye(360)), np.cos(np.arange(360))
        factors = Factorizer()(matrix)
        assert all(factors.solve(matrix @ x, adjoint) == pytest.approx(x, abs=1e-9) for adjoint in (False, True))
        assert attempts == expected


def test_an_ordering_is_not_passed_on_to_a_matrix_with_other_entries():
    """The stiffness of right triangles has exact zeros across their long sides, and their mass has none."""
    line, shift = sps.diags([-1.0, 2, -1], [-1, 0, 1], (50, 50)), sps.eye(50, k=1)
    K, factorizer, alone = sps.csc_array(sps.kronsum(line, line)), Factorizer(), Factorizer()
    shifted = sps.csc_array(K + 0.1 * (sps.kron(shift, shift) + sps.kron(shift, shift).T + 4 * sps.eye(2500)))
    for matrix in (K, shifted):
        assert_solves(factorizer(matrix), matrix)
    alone(shifted)
    assert factorizer.entries_per_row == alone.entries_per_row


@pytest.mark.skipif(not FAST, reason='PARDISO is not installed')
def test_a_complex_symmetric_matrix_takes_half_the_entries():
    matrix, full = sps.csc_array((3 + 40j) * CUBE['E'] - CUBE['A']), []
    for X in (matrix + matrix.T, sps.csc_array(matrix @ sps.diags(np.linspace(1, 2, matrix.shape[0])))):
        assert_solves((factorizer := Factorizer())(X), X)
        full.append(factorizer.entries_per_row)
    assert factorizer.name == 'PARDISO' and full[0] < 0.65 * full[1]
