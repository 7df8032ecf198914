import gzip
import io
import zipfile

import numpy as np
import pytest
import scipy.sparse as sps
from zoo import random_matrices

from pymor_lqo import LQOModel, read_matrix

A = np.array([[-1.5, 0.001], [2, -30.25]])
MARKET = '%%MatrixMarket matrix coordinate real general\n% a comment\n2 2 4\n1 1 -1.5\n1 2 1e-3\n2 1 2\n2 2 -30.25\n'


@pytest.fixture
def load(tmp_path):
    """Load a model of order 2 with the given content in the file of one matrix, and return that matrix."""
    def load(content, suffix='.txt', role='A', **options):
        files = {name: tmp_path / f'{name}.npy' for name in 'ABCM'}
        for name, X in zip('ABCM', (A, np.ones(2), np.ones(2), np.eye(2)), strict=True):
            np.save(files[name], X)
        files[role] = tmp_path / f'given{suffix}'
        files[role].write_bytes(content.encode() if isinstance(content, str) else content)
        return LQOModel.from_files(*files.values(), **options).to_matrices('dense')['ABC'.index(role)]

    return load


@pytest.mark.parametrize('content', [
    '-1.5 0.001\n2 -30.25', '-1.5,0.001\r\n2,-30.25\r\n', '-1.5;0.001\r2;-30.25\r', '-1.5\t1e-3\t\n2\t-30.25\t\n',
    '-1,5;0,001\n2;-30,25\n', '-1,5\t0,001\n2\t-30,25\n', '-1,5 0,001\n2 -30,25\n', '"-1,5","0,001"\n2,"-30,25"\n',
    '  -1.5D+00   1D-3\n  2.d0  -3.025D1\n', 'Matrix A, 2 by 2\nx1,x2\n\n-1.5, 0.001\n,\n2, -30.25\n\n',
    'sep=;\n-1.5;0.001\n2;-30.25', '# by hand\n−1.5 0.001 % first\n+2 −30.25\n',
    '2024 model data\n-1.5 .001\n2 -30.25', '－１.５ 0.001\n2 -30.25',
    ',a,b\n0,-1.5,0.001\n1,2,-30.25\n', ',0,1\n0,-1.5,0.001\n1,2,-30.25\n', '0,1\n-1.5,0.001\n2,-30.25\n',
    '"","V1","V2"\n"1",-1.5,0.001\n"2",2,-30.25\n', '"V1" "V2"\n"1" -1.5 0.001\n"2" 2 -30.25\n',
    '"";"V1";"V2"\n"1";-1,5;0,001\n"2";2;-30,25\n', '\ta\tb\nx\t-1.5\t0.001\ny\t2\t-30.25\n',
    '"V1" "V2"\n"1" -1,5 0,001\n"2" 2 -30,25\n',
    'index,a,b\n0,-1.5,0.001\n1,2,-30.25\n', 'Matrix 2\n-1.5 0.001\n2 -30.25',
    '-1.5 0.001;\n2 -30.25;\n', 'Größe\n-1.5 0.001\n2 -30.25'.encode('cp1252'),
    *('-1.5 0.001\r\n2 -30.25\r\n'.encode(code)
      for code in ('utf-8-sig', 'utf-16', 'utf-16-le', 'utf-16-be', 'utf-32')),
])
def test_text_tables(content, load):
    assert (load(content) == A).all()


@pytest.mark.parametrize(('content', 'suffix'), [
    (MARKET, '.mtx'), (gzip.compress(MARKET.encode(), mtime=0), '.mtx.gz'), (MARKET.encode('utf-16'), '.MTX'),
    (MARKET, '.A'),
    (MARKET.replace('\n', '\r\n\r\n').encode('utf-8-sig'), '.mtx'), (MARKET.replace('1e-3', '1D-3'), '.mtx'),
    (MARKET.replace('.', ','), '.mtx'), (MARKET.replace('2 1 2', '2 1.0 2'), '.mtx'),
    (MARKET.replace(' 2\n', ' +2\n'), '.mtx'),
    ('%%MatrixMarket matrix array real general\n2 2\n-1.5 2 1E-3\n-30.25', '.mtx'),
    ('%%MatrixMarket matrix array real general\n2 2\n-1.5\n2\n1E-3\n-30.25', '.mtx')])
def test_matrix_market(content, suffix, load):
    assert (load(content, suffix) == A).all()


def test_symmetric_storage(load):
    for layout, body in (('coordinate', '2 2 3\n1 1 -4\n2 1 1\n2 2 -3'), ('array', '2 2\n-4\n1\n-3'),
                         ('coordinate', '2 2 4\n1 1 -4\n2 1 1\n1 2 1\n2 2 -3')):
        assert load(f'%%MatrixMarket matrix {layout} integer symmetric\n{body}', '.mtx').tolist() == [[-4, 1], [1, -3]]


def test_commas_are_settled_by_shape_or_by_the_user(load):
    assert load('-1,5\n2,3').tolist() == [[-1, 5], [2, 3]]
    with pytest.raises(ValueError, match="ambiguous.*line 1.*decimal=','"):
        load('1,5\n2,3', role='B')
    assert load('1,5\n2,3', role='B', decimal=',').tolist() == [[1.5], [2.3]]
    assert load('1,5\n2,3', role='B', decimal='.').tolist() == [[1, 5], [2, 3]]
    assert load('-1,500;2\n2;-3,250', decimal=',').tolist() == [[-1.5, 2], [2, -3.25]]


def test_a_vector_may_lie_either_way(load):
    assert load('1 2', role='B').tolist() == [[1], [2]]
    assert load('1\n2', role='C').tolist() == [[1, 2]]


def npy(array=None, shape=None):
    buffer = io.BytesIO()
    if shape:
        np.lib.format.write_array_header_1_0(buffer, {'descr': '<f8', 'fortran_order': False, 'shape': shape})
    else:
        np.save(buffer, array)
    return buffer.getvalue()


def npz(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), 'w') as archive:
        for name, data in members.items():
            archive.writestr(f'{name}.npy', data)
    return buffer.getvalue()


@pytest.mark.parametrize(('content', 'suffix', 'message'), [
    ('-1.5 0.001\n2', '.txt', 'line 2 has 1 numbers.*truncated'),
    ('-1.5 0.0O1\n2 3', '.txt', "line 1 has '0.0o1'"),
    ('-1.5,,3\n2,3,4', '.csv', 'empty cell'),
    ('-1,500;2\n2;-3,250', '.csv', 'ambiguous.*thousands'),
    ('1.234,5;2\n2;3', '.csv', 'thousands'),
    ('1 nan\n2 3', '.txt', 'NaN'),
    ('', '.txt', 'no table'),
    ('n/a,1,2\n1,2,3\n4,5,6', '.csv', "line 1 has 'n/a'"),
    ('#DIV/0!,1,2\n1,2,3\n4,5,6', '.csv', 'line 1 has'),
    ('1 5%\n2 3', '.txt', "'5%'"),
    ('n/a,0.5\n1,2', '.csv', "line 1 has 'n/a'"),
    ('NA,NA\n1,2', '.csv', "line 1 has 'na'"),
    (',a,b\n0,1,\n1,2,3', '.csv', 'NaN'),
    (MARKET.replace('general', 'symmetric'), '.mtx', 'both triangles, and they differ'),
    (MARKET.replace('2 1 2', '2 1.5 2'), '.mtx', 'index 1.5'),
    (MARKET.replace('2 1 2', '2 1 2 7'), '.mtx', 'entry 3 has 4 numbers'),
    (MARKET.replace('1e-3', '1e-3x'), '.mtx', "'1e-3x'"),
    (MARKET.replace('real', 'integer').replace('-1.5', '5,500'), '.mtx', 'thousands'),
    (MARKET.partition('comment')[2], '.mtx', 'lacks a line such as'),
    (b'Octave-1-L\x00', '.mat', "Octave's binary format"),
    (b'PK\x03\x04', '.xlsx', 'spreadsheet'),
    ('DMIG    KAAX    0       6', '.txt', 'Nastran'),
    (bytes(range(256)), '.full', 'Ansys'),
    (MARKET[:-11], '.mtx', 'truncated'),
    (MARKET[:-7], '.mtx', 'truncated'),
    (MARKET.replace('1e-3', '1e-'), '.mtx', "'1e-'"),
    (MARKET.replace('2 1 2', '3 1 2'), '.mtx', 'damaged'),
    (gzip.compress(MARKET.encode(), mtime=0)[:-12], '.mtx.gz', 'truncated'),
    (MARKET.replace('2 2 4', '1000000 1000000 1000000000000'), '.mtx', 'above the limit'),
    (MARKET.replace('2 2 4', '1000000000000 1000000000000 4'), '.mtx', 'above the limit'),
    ('%%MatrixMarket matrix array real general\n30000 30000\n1\n', '.mtx', 'truncated'),
    ('%%MatrixMarket matrix array complex general\n1 1\n1 2\n', '.mtx', 'complex'),
    (npy(A)[:-8], '.npy', 'truncated'),
    (npy(shape=(10**6, 10**6)), '.npy', 'above the limit'),
    (npz(A=npy(shape=(10**6, 10**6))), '.npz', 'above the limit'),
    (npz(A=npy(A))[:-30], '.npz', 'truncated'),
    (npz(X=npy(A), Y=npy(A)), '.npz', 'holds X, Y'),
    (npy(np.array([print], dtype=object)), '.npy', 'pickled'),
    (npz(A=npy(np.array([print], dtype=object))), '.npz', 'pickled'),
], ids=lambda value: value[:20] if isinstance(value, str) else '')
def test_faulty_files(content, suffix, message, load):
    with pytest.raises(ValueError, match=message):
        load(content, suffix)


@pytest.mark.parametrize('suffix', ['.mat', '.mtx', '.mtx.gz', '.npy', '.npz', '.txt', '.csv'])
def test_saving_and_loading(suffix, tmp_path):
    A, B, C, M, _, E = random_matrices(0, n=4, m=1)
    fom = LQOModel.from_matrices(sps.csr_array(A), B, C, [M[0], None], [1, 2], E, T=1, initial_data=B[:, 0])
    A, B, C, M, D, E, x0 = (tmp_path / f'{name}{suffix}' for name in 'ABCMDEx')
    fom.to_files(A, B, C, [M, None], D, E, initial_data_file=x0)
    loaded = LQOModel.from_files(A, B, C, [M, None], D, E, initial_data_file=x0, T=1)
    np.testing.assert_equal(loaded.to_matrices('dense'), fom.to_matrices('dense'))
    assert loaded.initial_data.as_range_array().to_numpy().tolist() == fom.B.matrix.tolist()
    assert loaded.A.sparse == (suffix not in ('.npy', '.txt', '.csv'))


def test_nothing_is_lost_or_half_written(tmp_path):
    fom = LQOModel.from_matrices(A, [1, 1], [1, 1], np.eye(2), E=2 * np.eye(2))
    a, b, c, m, e = (tmp_path / f'{name}.txt' for name in 'ABCME')
    for files, kind, message in (((a, b, c, m), ValueError, 'Give E_file'), ((a, b, c, a, None, e), ValueError, 'same'),
                                 ((a, b, c, m, None, tmp_path / 'E.xlsx'), ValueError, 'format'),
                                 ((a, b, c, m, None, tmp_path / 'no' / 'E.txt'), FileNotFoundError, 'folder')):
        with pytest.raises(kind, match=message):
            fom.to_files(*files)
        assert not list(tmp_path.iterdir())


def test_an_index_is_no_input(load):
    for content in (',u\n0,5.0\n1,7.0', ',0\n0,5\n1,7', '"","u"\n"1",5\n"2",7', 'u\n5\n7'):
        assert load(content, '.csv', role='B').tolist() == [[5], [7]]


def test_a_missing_first_value_is_no_title(load, tmp_path):
    with pytest.raises(ValueError, match="line 1 has 'n/a'"):
        load('n/a,1\n3,4\n', '.csv', role='C')
    (path := tmp_path / 'b.txt').write_text('n/a\n1\n2\n', 'utf-8')
    with pytest.raises(ValueError, match="line 1 has 'n/a'"):
        read_matrix(path)


def test_a_column_that_counts_the_rows_without_a_header(tmp_path):
    (path := tmp_path / 'b.csv').write_text('0,5.5\n1,7.0\n2,1.5\n', 'utf-8')
    with pytest.warns(match='counts the rows'):
        assert read_matrix(path).shape == (3, 2)


def test_a_long_market_file_is_checked_to_its_end(tmp_path):
    n = 40_000
    lines = [f'{i} {i} {i}.25e-3' for i in range(1, n + 1)]
    for last, value in (('7.5', 7.5), ('75D-1', 7.5)):
        (path := tmp_path / 'A.mtx').write_text('\n'.join(['%%MatrixMarket matrix coordinate real general',
                                                           f'{n} {n} {n}',
                                                           *lines[:-1], f'{n} {n} {last}']), 'utf-8')
        assert read_matrix(path).diagonal() == pytest.approx(np.r_[(np.arange(1, n) + 0.25) / 1000, value])


def test_spaces_between_thousands(load, tmp_path):
    text = '-1 500.5 1 000.0\n2 000.0 -3 000.25'
    assert load(text).tolist() == [[-1500.5, 1000], [2000, -3000.25]]
    (tmp_path / 'K.txt').write_text(text, 'utf-8')
    with pytest.warns(UserWarning, match='a space may separate columns or thousands'):
        assert read_matrix(tmp_path / 'K.txt').shape == (2, 4)
    (tmp_path / 'K.txt').write_text('1 100.5 2\n3 200.5 4', 'utf-8')
    assert read_matrix(tmp_path / 'K.txt').shape == (2, 3)


def test_an_index_without_a_header_is_dropped_where_the_shape_tells(tmp_path):
    matrices = {'A': np.c_[range(3), -np.eye(3) / 2], 'B': np.ones(3), 'M': np.eye(3)}
    for name, X in matrices.items():
        np.savetxt(tmp_path / name, X, fmt='%g')
    assert LQOModel.from_files(tmp_path / 'A', tmp_path / 'B', None, tmp_path / 'M').poles() == pytest.approx(-0.5)


def test_a_pattern_in_harwell_boeing(tmp_path):
    (tmp_path / 'K.psa').write_text('title\n2 1 1 0\nPSA 2 2 2 0\n(3I2) (2I2)\n 1 3 3\n 1 2\n', 'utf-8')
    assert read_matrix(tmp_path / 'K.psa').toarray().tolist() == [[1, 1], [1, 0]]
