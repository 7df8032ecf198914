"""Files of other programs. Those in `samples` were written by Octave 7.3, and by CalculiX 2.20 from `bar.inp`."""

import gzip
import tracemalloc
import warnings
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.io as spio
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel
from zoo import ROOT

from pymor_lqo import LQOModel, TLHNOIAReductor, energy_model, read_matrix

SAMPLES = ROOT / 'tests' / 'files' / 'samples'
A = [[-1.5, 0.001, 0], [2, -30.25, 0], [0, 1, -4]]
K = [[4, -1.5, 0], [-1.5, 2e3, 7], [0, 7, 1e-100]]
ABAQUS = '** stiffness\n3,1, 3,1, 4.\n3,2, 3,1, -1.5e+00\n3,2, 3,2, 2e3\n10,1, 3,2, 7\n10,1, 10,1, 1.0-100\n'
HARWELL_BOEING = f"""{'A symmetric matrix':72}KEY
             4             1             1             2             0
RSA                        3             3             5             0
(4I1)           (5I1)           (1P,3D10.3)
1356
12233
 4.000D+00-1.500D+00 2.000D+03
    70.000 1.000-100
"""


@pytest.mark.parametrize('name', ['octave_text.mat', 'octave_hdf5.mat', 'octave_struct.mat'])
def test_octaves_files(name):
    if 'hdf5' in name:
        pytest.importorskip('h5py')
    clean = LQOModel.from_matrices(A, [[1, 0], [0, 2], [3, 0]], [[1, 2, 3], [0, 0, 1]],
                                   [[[1, 2, 0], [2, 5, 0], [0, 0, 1]], np.diag([1, 2, 3])], E=2 * np.eye(3))
    fom = LQOModel.from_mat_file(SAMPLES / name)
    np.testing.assert_equal(fom.to_matrices('dense'), clean.to_matrices('dense'))
    assert fom.A.sparse


def test_one_variable_of_octaves(tmp_path):
    text = (SAMPLES / 'octave_sparse.txt').read_bytes()
    for content in (text, gzip.compress(text), text.replace(b'\n', b'\r'), text.replace(b'\n', b'\r\n')):
        (path := tmp_path / 'A.txt').write_bytes(content)
        assert read_matrix(path).toarray().tolist() == A
    for name in ('octave_text.mat', 'octave_hdf5.mat')[:2 if find_spec('h5py') else 1]:
        assert read_matrix(SAMPLES / name, name='k').tolist() == [[1, 2], [3, 4]]
        with pytest.raises(ValueError, match='name='):
            read_matrix(SAMPLES / name)
    assert read_matrix(SAMPLES / 'octave_struct.mat', name='sys.A').toarray().tolist() == A


def test_from_calculix_to_a_reduced_energy():
    stiffness, mass = read_matrix(SAMPLES / 'bar.sti'), read_matrix(SAMPLES / 'bar.mas')
    frequencies = np.sqrt(spla.eigvalsh(stiffness.toarray(), mass.toarray())[:4])
    assert frequencies == pytest.approx([3790.493, 3790.493, 16987.72, 25585.36], rel=1e-6)  # as CalculiX finds them
    force = np.eye(36, 1, -35)
    fom = energy_model(SecondOrderModel.from_matrices(mass, 1e-5 * stiffness, stiffness, force, force.T))
    rom = TLHNOIAReductor(fom, np.inf).reduce(max_error=1e-4)
    static = 100**2 / 2 * force.T @ np.linalg.solve(stiffness.toarray(), force)
    assert rom.simulate([1], 100) == pytest.approx(static, rel=1e-3)


@pytest.mark.parametrize(('content', 'name'), [
    (ABAQUS, 'K.mtx'), ('1, 1, 4\n1, 2, -1.5\n2, 2, 2e3\n2, 3, 7\n3, 3, 1e-100\n', 'K.mtx'),
    ('1 1 4\n1 2 -1.5\n2 1 -1.5\n2 2 2e3\n2 3 7\n3 2 7\n3 3 1e-100\n', 'K.mtx'), (HARWELL_BOEING, 'K.rsa'),
    (HARWELL_BOEING, 'K.txt')])
def test_exports_with_one_triangle_or_both(content, name, tmp_path):
    (tmp_path / name).write_text(content, 'utf-8')
    assert read_matrix(tmp_path / name).toarray().tolist() == K


def test_scipys_harwell_boeing(tmp_path):
    spio.hb_write(str(tmp_path / 'A.rua'), sps.csc_matrix(A))
    assert read_matrix(tmp_path / 'A.rua').toarray().tolist() == A


SEEDS = {
    'a.csv': 'title\n,a,b\n0,1.5,2e3\n1,"3",-4\n', 'a.txt': '1,5 2\n3 4D1 % c\n', 'a.rsa': HARWELL_BOEING,
    'k.mtx': '** 3 by 3, entries 5\n' + ABAQUS,
    'a.mtx': '%%MatrixMarket matrix coordinate real symmetric\n% c\n3 3 3\n1 1 1.5\n3 2 -2e-3\n3 3 4\n',
    'b.mtx': '%%MatrixMarket matrix array real skew-symmetric\n3 3\n1\n2.5\n-3\n', 'a.sti': '1 1 2.5\n1 2 -1\n2 2 3\n',
    'a.mat': (SAMPLES / 'octave_text.mat').read_text('utf-8'),
    'b.mat': (SAMPLES / 'octave_struct.mat').read_text('utf-8'),
}
PIECES = ['9' * 9, '9' * 30, '1' * 20_000 + 'x', ' ' * 20_000, '-', '.', 'e', 'e999', 'nan', ',', ';', '"', '\n', '\r',
          '\0',
          '%', '#', '(', 'é', '١', '# name: A\n# type: cell\n', '\n1' * 3000, '#A' * 10_000]


@pytest.mark.slow
@pytest.mark.parametrize('name', SEEDS)
def test_any_text_gives_a_matrix_or_our_own_short_error(name, tmp_path):
    rng, path, outcomes = np.random.default_rng(0), tmp_path / name, set()
    tracemalloc.start()
    for _ in range(150):
        text = SEEDS[name]
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(text) + 1)
            text = text[:at] + ('', PIECES[rng.integers(len(PIECES))])[rng.integers(2)] + text[at + rng.integers(4):]
        path.write_text(text[:rng.integers(len(text) + 1)] if rng.random() < 0.1 else text, encoding='utf-8')
        with warnings.catch_warnings():
            warnings.filterwarnings('ignore', 'The (first )?(column|row)|.*(a space may|may be trunc|twice|title)')
            try:
                matrix = read_matrix(path, name={'a.mat': 'A', 'b.mat': 'sys.A'}.get(name))
                outcomes.add('matrix')
                assert matrix.ndim == 2
                assert np.isfinite(matrix.data if sps.issparse(matrix) else matrix).all()
            except (ValueError, TypeError) as error:
                outcomes.add('error')
                assert name in str(error)
                assert len(str(error).replace(str(path), '')) < 400
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outcomes == {'matrix', 'error'}
    assert peak < 5e8


@pytest.fixture
def read(tmp_path):
    def read(content, name='K.mtx', like=None, **options):
        (tmp_path / name).write_text(content, encoding='utf-8')
        if like:
            (tmp_path / 'like.mtx').write_text(like, 'utf-8')
        matrix = read_matrix(tmp_path / name, like=like and tmp_path / 'like.mtx', **options)
        return (matrix.toarray() if sps.issparse(matrix) else matrix).tolist()

    return read


LOADS, ROWS = '** Assembled nodal loads\n*CLOAD, REAL\n', '1 1 2.\n2 2 3.\n3 3 1.\n'


def test_loads_and_smaller_matrices_take_the_numbering_of_another_file(read):
    assert read(LOADS + '10,1, 5.\n3,2, 7.\n', like=ABAQUS) == [[0], [7], [5]]
    assert read(LOADS + '2, 5.\n', 'F.txt', like=ROWS) == [[0], [5], [0]]
    assert read(LOADS + '3,1, 5.\n*CLOAD, IMAGINARY\n' + LOADS + '3,2, 7.\n', like=ABAQUS) == [[5, 0], [0, 7], [0, 0]]
    assert read('3,2, 3,2, 9.\n', like=ABAQUS) == np.diag([0, 9, 0]).tolist()
    assert read('1 1 9.\n', 'M.mas', like=ROWS) == np.diag([9, 0, 0]).tolist()


@pytest.mark.parametrize(('content', 'name', 'expected'), [
    ('** 2 by 2, entries 3, unsymmetric\n1,1, 1,1, 2.\n2,1, 1,1, -1.\n2,1, 2,1, 3.\n', 'K.mtx', [[2, 0], [-1, 3]]),
    ('** 2 by 2, entries 1, symmetric\n1 1 2.\n', 'K.mtx', [[2, 0], [0, 0]]),
    ('1,1, 1,1, 2.\n2,1, 1,1, 4.\n-1,1, 1,1, 5.\n', 'K.mtx', [[0, 5, 0], [5, 2, 4], [0, 4, 0]]),
    *(('1 1 2.\n1 2 -1.\n2 2 3.\n', name, [[2, -1], [-1, 3]]) for name in ('a.con', 'a.sph')),
    *((f'{mark}MatrixMarket matrix coordinate real general\n2 2 1\n2 1 5\n', 'a.txt', [[0, 0], [5, 0]])
      for mark in ('%', '% ', '')),
    ('\u20131.5\n2.5\n', 'a.txt', [[-1.5], [2.5]]),
    ('#####\n# forces\n#####\n1.5\n2.5\n', 'a.txt', [[1.5], [2.5]]),
    ('#####\n1 2\n#####\n3 4\n', 'a.txt', [[1, 2], [3, 4]]),
    ('1\u202f234.5\n2\u00a0345.5\n', 'a.txt', [[1234.5], [2345.5]])])
def test_what_a_file_says_about_itself(content, name, expected, read):
    assert read(content, name) == expected


@pytest.mark.parametrize(('layout', 'lines', 'expected'), [
    ('(3(1X,E15.8))', ['x 2.00000000E+00 -1.00000000E+00  3.00000000E+00'], [2, -1, 3]),
    ('(2E10.3)', [' 2.000E+00-1.000E+00 CARD 7', ' 3.000E+0012 x'], [2, -1, 3]),
    ('(3F8.3)', ['    2000   -1500      3.'], [2, -1.5, 3]),
    ('(1P3E8.2)', ['   200E1  -1.5+1     300'], [20, -15, 0.3]),
    ('(3E20.12)', ['2 -1 3'], [2, -1, 3])])
def test_harwell_boeing_is_read_as_fortran_reads_it(layout, lines, expected, read):
    header = f'title\n 4 1 1 {len(lines)} 0\nRSA 2 2 3 0\n(16I3) (16I3) {layout}\n  1  3  4 ;\n  1  2  2  0  0\n'
    a, b, c = expected
    assert read(header + '\n'.join(lines), 'K.rsa') == [[a, b], [b, c]]


@pytest.mark.parametrize(('content', 'name', 'like', 'message'), [
    (LOADS + '1,2, 5.\n2,2, 7.\n', 'F.mtx', None, 'like='),
    (LOADS + '1,2, 5.\n', 'F.mtx', ABAQUS, 'freedom 2 of node 1'),
    (LOADS + '1,2, 5.\n', 'F.mtx', ROWS, 'same FORMAT'),
    ('*CLOAD, IMAGINARY\n3,2, 5.\n', 'F.mtx', ABAQUS, 'imaginary'),
    ('1.5\n2.5\n', 'F.txt', ROWS, 'has 2 rows'),
    ('** 2 by 2, entries 3, symmetric\n1,1, 1,1, 2.\n2,1, 1,1, -1.\n', 'K.mtx', None, 'cut after 2'),
    ('1, 1,1, 1,1, 2.\n', 'K.mtx', None, 'element by element.*MATRIX OUTPUT'),
    ('*USER ELEMENT, NODES=2, LINEAR\n1, 2, 3\n*MATRIX,TYPE=STIFFNESS\n1.,\n', 'K.mtx', None, 'element by element'),
    ('#####\n2.5\n', 'a.csv', None, "line 1 has '#####'"),
    ('1.5\n#####\n2.5\n', 'a.csv', None, "line 2 has '#####'"),
    ('#####,1.5\n1.5,2.5\n', 'a.csv', None, "line 1 has '#####'"),
    ('(1234.5)\n2.5\n', 'a.csv', None, 'line 1 has'),
    ('$12\n2.5\n', 'a.csv', None, 'line 1 has'),
    ('1 234,5\n2 345,5\n', 'a.csv', None, 'columns or thousands')])
def test_doubtful_files_get_the_cause(content, name, like, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, name, like)


def test_the_header_of_pandas_gets_a_warning(read):
    with pytest.warns(UserWarning, match='header=False'):
        assert read('0,1\n5.5,6.5\n7.5,8.5\n', 'a.csv') == [[0, 1], [5.5, 6.5], [7.5, 8.5]]


@pytest.mark.parametrize(('header', 'line'), [
    ('', '{1},{2}'), ('Forces\nx y\n', '{1} {2}'), (',0,1\n', '{0},{1},{2}'), ('"x","y"\n', '"{1}",{2}'),
    ('x;y\n', '{1};{2}')])
def test_large_tables_read_as_small_ones(header, line, read):
    table = np.random.default_rng(0).normal(size=(2500, 2)).tolist()
    text = header + ''.join(line.format(i, *row) + '\n' for i, row in enumerate(table))
    text = text.replace('.', ',') if ';' in line else text
    assert read(text, 'a.csv') == table
    with pytest.raises(ValueError, match='line 250'):
        read(text + line.format(2500, '#####', 1), 'a.csv')


BY_NODE = '1,1, 1,1, 4.\n2,1, 1,1, -1.\n2,1, 2,1, 4.\n3,1, 2,1, -1.\n3,1, 3,1, 4.\n'
CHAIN = 4 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
LONG = ''.join(f'{node},1, {node},1, 4.\n' for node in range(1, 9000))


@pytest.mark.parametrize(('keyword', 'name', 'expected'), [
    ('*MATRIX INPUT, NAME=K, SCALE FACTOR=1000.', 'a.mtx', 1000 * CHAIN),
    ('*Matrix Input, name=unsymmetric,\n scale factor = 2e-1, type=symmetric', 'a.inp', 0.2 * CHAIN),
    ('*MATRIX INPUT, NAME=K, TYPE=UNSYMMETRIC', 'a.txt', np.tril(CHAIN))])
def test_keywords_are_obeyed(keyword, name, expected, read):
    assert read(f'{keyword}\n{BY_NODE}', name) == expected.tolist()


def test_the_loads_of_one_case_add_up(read):
    case = '*LOAD CASE, NAME=a\n*CLOAD\n1, 1, 2.\n*CLOAD, REAL\n3, 1, 5.\n*END LOAD CASE\n'
    assert read(case + '*CLOAD\n2, 1, 7.\n', like=BY_NODE) == [[2, 0], [0, 7], [5, 0]]


@pytest.mark.parametrize(('content', 'name', 'like', 'message'), [
    ('** Element nodal loads (real)\n** Load case 0: \n1, 2,2, 0, 5.0\n2, 3,1, 0, 7.0\n', 'a.mtx', None, 'by element'),
    ('1, 2,2, 0, 5.0\n2, 3,1, 0, 7.0\n', 'a_LOAD1.mtx', None, r'no \*CLOAD'),
    ('1 1 4.\n1 2 -1.\n2 2 4.\n1 3 0.\n2 3 -1.\n', 'a.sti', None, 'truncated.*row 3'),
    (f'** Assembled operator STIFFNESS\n{BY_NODE}** Assembled operator MASS\n1,1, 1,1, 1.\n', 'a.mtx', None, 'further'),
    (f'{LONG}*MATRIX INPUT, NAME=M\n9000,1, 9000,1, 1.\n', 'a.mtx', None, 'further'),
    (f'{LONG}*BOUNDARY\n', 'a.mtx', None, r'\*BOUNDARY'),
    (f'*MATRIX INPUT, NAME=K, INPUT=other.mtx\n{BY_NODE}', 'a.mtx', None, 'INPUT=OTHER'),
    ('*CLOAD, REAL\n3, 1, 10.\n*BOUNDARY\n1, 1, 1\n', 'a.mtx', BY_NODE, r'\*BOUNDARY'),
    ('*CLOAD, AMPLITUDE=ramp\n3, 1, 10.\n', 'a.mtx', BY_NODE, 'AMPLITUDE'),
    ('*CLOAD, LOAD CASE=2\n3, 1, 10.\n', 'a.mtx', BY_NODE, 'imaginary'),
    ('1, 1, 3.\n*CLOAD\n3, 1, 10.\n', 'a.mtx', BY_NODE, r'follow no \*CLOAD'),
    ('** 2 by 2\n1 1 2.\n2 2 1.\n', 'M.mtx', ROWS, 'has 2 rows'),
    ('%%MatrixMarket matrix coordinate real general\n900000000 900000000 1\n1 1 1\n', 'a.mtx', None, 'with SciPy'),
    ('x\n""\n1.5\n', 'a.csv', None, 'line 2 has an empty cell'),
    ('#NV\n1.5\n', 'a.csv', None, 'line 1 has'),
    ('x\n-\n1.5\n', 'a.csv', None, 'line 2 has'),
    ('x,y\n-,2.5\n1.5,3\n', 'a.csv', None, 'line 2 has')], ids=lambda value: str(value)[:20])
def test_what_is_not_understood_is_refused(content, name, like, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, name, like)


@pytest.mark.parametrize(('content', 'name', 'message'), [
    (BY_NODE, 'stiffness.txt', r'end its name in \.mtx'), ('1 1 4.\n1 2 -1.\n2 2 4.\n', 'K.dat', 'list of entries'),
    (BY_NODE[:-13], 'a.mtx', 'may be truncated'), (BY_NODE + '1,1, 1,1, 1.\n', 'a.mtx', '1 places twice'),
    *((f'{first}\n2.5\n3.5\n', 'a.csv', 'skipped as a title') for first in ('O.5', 'ca. 12', '- 1.5', 'Err:502'))])
def test_doubts_are_told(content, name, message, read):
    with pytest.warns(UserWarning, match=message):
        read(content, name)


def test_an_export_under_another_suffix_is_read_beside_its_stiffness(read):
    assert read(BY_NODE, 'mass.txt', like=BY_NODE) == CHAIN.tolist()


def test_a_file_of_calculix_that_is_cut_after_a_whole_column(tmp_path):
    lines = (SAMPLES / 'bar.sti').read_text(encoding='utf-8').splitlines(keepends=True)
    (tmp_path / 'bar.sti').write_text(''.join(line for line in lines if int(line.split()[1]) < 30), encoding='utf-8')
    (tmp_path / 'bar.dof').write_bytes((SAMPLES / 'bar.dof').read_bytes())
    with pytest.raises(ValueError, match='truncated.*row 30'):
        read_matrix(tmp_path / 'bar.sti')


@pytest.mark.parametrize('content', [
    'x,y\n-,-\n1.5,2\n4,5\n', 'x;y\n1/s;[1]\n1,5;2\n4;5\n', 'x\ty\nm/s2\t-\n1.5\t2\n4\t5\n',
    'x y\n[-] (-)\n1.5 2\n4 5\n',
    'sensor,x,y\ntip,1.5,2\nroot,4,5\n', 'sensor,x,y\nunit,-,-\nleft tip,1.5,2\nS2,4,5\n',
    'sensor;x;y\n;-;m\ntip;1,5;2\nroot;4;5\n'])
def test_rows_of_units_and_columns_of_names(content, read):
    assert read(content, 'a.csv') == [[1.5, 2], [4, 5]]


@pytest.mark.parametrize('height', [50, 5000])
def test_a_column_id_is_treated_alike_at_any_height(height, read):
    values = np.random.default_rng(0).normal(size=(height, 2)).tolist()

    def text(ids):
        return 'id,x,y\n' + ''.join(f'{i},{x},{y}\n' for i, (x, y) in zip(ids, values, strict=True))

    assert read(text(range(1, height + 1)), 'a.csv') == values
    with pytest.warns(UserWarning, match='does not count the rows'):
        assert np.shape(read(text([*range(1, height), height + 7]), 'a.csv')) == (height, 3)


def test_an_empty_list_of_degrees_of_freedom_is_named(tmp_path):
    (tmp_path / 'bar.mas').write_bytes((SAMPLES / 'bar.mas').read_bytes())
    (tmp_path / 'bar.dof').write_bytes(b'')
    with pytest.raises(ValueError, match='bar.dof is empty'):
        read_matrix(tmp_path / 'bar.mas')
