import os
import struct
import sys
import zlib

import numpy as np
import oracle
import pytest
import scipy.io as spio
import scipy.sparse as sps
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from zoo import ROOT, data_file, random_matrices

from pymor_lqo import ExponentialTimeStepper, LQOModel, examples, mean_square_model, read_matrix

A, B, C, M, _, E = random_matrices(0, n=4)
CLEAN = LQOModel.from_matrices(A, B, C, M)


def cell(*items):
    cells = np.empty((1, len(items)), dtype=object)
    for i, item in enumerate(items):
        cells[0, i] = item
    return cells


def save_v73(path, variables):
    """Write the HDF5 layout that MATLAB uses."""
    h5py = pytest.importorskip('h5py')

    def write(group, name, value):
        if sps.issparse(value):
            node, value = group.create_group(name), sps.csc_array(value)
            node.attrs['MATLAB_sparse'] = np.uint64(value.shape[0])
            node['data'], node['ir'], node['jc'] = value.data, *(x.astype('u8') for x in (value.indices, value.indptr))
        elif isinstance(value, dict):
            node = group.create_group(name)
            for field, entry in value.items():
                write(node, field, entry)
        elif (value := np.atleast_2d(value)).dtype == object:
            references = [write(group.require_group('#refs#'), f'{name}{i}', x).ref for i, x in enumerate(value.flat)]
            node = group.create_dataset(name, data=np.array(references, dtype=h5py.ref_dtype)[:, None])
        else:
            node = group.create_dataset(name, data=value.T if value.size else np.zeros(2, 'u8'))
            if not value.size:
                node.attrs['MATLAB_empty'] = 1
        return node

    with h5py.File(path, 'w', userblock_size=512) as root:
        for name, value in variables.items():
            write(root, name, value)
    with open(path, 'r+b') as file:
        file.write(b'MATLAB 7.3 MAT-file'.ljust(124) + b'\x00\x02IM')


@pytest.mark.parametrize('save', [spio.savemat, save_v73], ids=['v5', 'v7.3'])
@pytest.mark.parametrize(('variables', 'options'), [
    ({'A': sps.csc_array(A), 'B': B, 'C': C, 'M': cell(sps.csc_array(M[0]), M[1])}, {}),
    ({'a': A, 'b': B, 'c': C, 'm': np.stack(M, axis=2), 'e': [], 'd': 0, 't': np.arange(5)}, {}),
    ({'A': A, 'B': B, 'Clin': C, 'Mquad': cell(*M), 'M': np.eye(4), 'E': []}, {'names': {'C': 'Clin', 'M': 'mquad'}}),
    ({'A': A, 'B': B, 'C': C}, {'M': M}),
    ({'sys': {'A': A, 'B': B, 'C': C, 'M': cell(*M)}, 'other': {'x': 1}}, {}),
    ({'data': {'sys': {'a': A, 'b': B, 'c': C}}, 'M': cell(*M)}, {}),
    ({'one': {'A': 2 * A, 'B': B}, 'two': {'A': A, 'B': B, 'C': C, 'Q': cell(*M)}},
     {'names': {'A': 'two.A', 'M': 'two.Q'}}),
])
def test_the_forms_of_a_mat_file(variables, options, save, tmp_path):
    save(tmp_path / 'model.mat', variables)
    fom = LQOModel.from_mat_file(tmp_path / 'model.mat', **options)
    np.testing.assert_equal(fom.to_matrices('dense'), CLEAN.to_matrices('dense'))


def test_as_many_outputs_as_states_in_a_3d_array(tmp_path):
    A, B, C, M, *_ = random_matrices(1, n=3, p=3)
    spio.savemat(tmp_path / 'model.mat', {'A': A, 'B': B, 'C': C, 'M': np.stack(M, axis=2)})
    assert LQOModel.from_mat_file(tmp_path / 'model.mat').to_matrices()[3][2] == pytest.approx((M[2] + M[2].T) / 2)


@pytest.mark.parametrize(('variables', 'options', 'message'), [
    ({'A': A, 'B': B, 'Mquad': M[0]}, {}, r"no variable 'M'. It holds A \(4×4\), B \(4×2\), Mquad \(4×4\).*M=…"),
    ({'A': A, 'B': B, 'M': M[0]}, {'names': {'C': 'Cl'}}, r"no variable 'Cl'. It holds A \(4×4\)"),
    ({'A': A, 'B': B, 'M': M[0]}, {'names': {'Q': 'M'}}, 'Unknown key'),
    ({'A': A, 'B': B, 'Mq': M[0], 'MQ': M[1]}, {'names': {'M': 'mq'}}, 'could mean Mq or MQ'),
    ({'one': {'A': A}, 'two': {'A': A}}, {}, r"several models: one, two.*'one.A'"),
    ({'A': A * 1j, 'B': B, 'M': M[0]}, {}, 'complex'),
    ({'A': A, 'B': B, 'M': M[0], 'pymor_lqo_format': 5}, {}, 'version 5.*Upgrade'),
])
def test_faulty_mat_files(variables, options, message, tmp_path):
    spio.savemat(tmp_path / 'model.mat', variables)
    with pytest.raises(ValueError, match=message):
        LQOModel.from_mat_file(tmp_path / 'model.mat', **options)


def test_a_linear_output_under_another_name_is_pointed_out(tmp_path):
    spio.savemat(tmp_path / 'model.mat', {'A': A, 'B': B, 'Clin': C[:1], 'M': M[0]})
    with pytest.warns(match='Clin'):
        assert not LQOModel.from_mat_file(tmp_path / 'model.mat').to_matrices()[2].any()


@pytest.mark.parametrize('save', [spio.savemat, save_v73, lambda path, _: examples.paper_example().to_mat_file(path)])
def test_a_truncated_file(save, tmp_path):
    save(path := tmp_path / 'model.mat', {'A': A, 'B': B, 'C': C, 'M': cell(*M), 'E': E})
    data = path.read_bytes()
    for size in (0, 60, 130, len(data) // 2, len(data) - 9):
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match='truncated'):
            LQOModel.from_mat_file(path)


def test_a_saved_model_that_is_cut_between_two_variables(tmp_path):
    LQOModel.from_matrices(A, B, C, M, E=E, T=1, initial_data=B[:, 0]).to_mat_file(path := tmp_path / 'model.mat')
    data, position = path.read_bytes(), 128
    while (position := position + 8 + int.from_bytes(data[position + 4:position + 8], sys.byteorder)) < len(data):
        path.write_bytes(data[:position])
        with pytest.raises(ValueError, match='no variable'):
            LQOModel.from_mat_file(path)


def test_a_huge_claim_in_a_v73_file(tmp_path):
    save_v73(path := tmp_path / 'model.mat', {'B': B, 'M': M[0]})
    with pytest.importorskip('h5py').File(path, 'r+') as root:
        root.create_dataset('A', (10**6, 10**6), 'f8', chunks=(10, 10))
    with pytest.raises(ValueError, match='1,000,000,000,000 entries, above the limit'):
        LQOModel.from_mat_file(path)


def test_v73_without_h5py(tmp_path, monkeypatch):
    save_v73(tmp_path / 'model.mat', {'A': A})
    monkeypatch.setitem(sys.modules, 'h5py', None)
    with pytest.raises(ImportError, match='pip install h5py'):
        LQOModel.from_mat_file(tmp_path / 'model.mat')


@pytest.mark.parametrize(('name', 'order', 'outputs'), [
    ('iss', 270, 3), ('beam', 348, 1), ('heat-cont', 200, 1), ('pde', 84, 1), ('rail_1357', 1357, 6),
    ('rail_5177', 5177, 6), ('iss12a', 1412, 3)])
def test_the_benchmark_files_load(name, order, outputs):
    fom = LQOModel.from_mat_file(data_file(f'{name}.mat'), M=[sps.eye(order)] * outputs)
    assert (fom.order, fom.dim_output, fom.A.sparse, fom.B.matrix.dtype) == (order, outputs, True, float)


def test_a_second_order_model_is_told_apart(tmp_path):
    for variables in ({'M': E, 'K': A, 'B': B}, {'sys': {'M': E, 'K': A, 'B': B}}):
        spio.savemat(tmp_path / 'model.mat', variables)
        for given in (None, M[0]):
            with pytest.raises(ValueError, match='mass matrix'):
                LQOModel.from_mat_file(tmp_path / 'model.mat', M=given)


def test_saving_keeps_the_simulation(tmp_path):
    fom = LQOModel.from_matrices(sps.csr_array(A), B, C, [None, sps.csr_array(M[1])], np.eye(2), E, T=2, num_values=4,
                                 time_stepper=ImplicitEulerTimeStepper(30), initial_data=B[:, 0], name='Träger')
    fom.to_mat_file(tmp_path / 'model.mat')
    loaded = LQOModel.from_mat_file(tmp_path / 'model')
    assert loaded.output(input=[1, 2]) == pytest.approx(fom.output(input=[1, 2]), rel=1e-13)
    assert (loaded.name, loaded.M[1].sparse) == ('Träger', True)
    assert LQOModel.from_mat_file(tmp_path / 'model.mat', T=5).T == 5
    assert spio.loadmat(tmp_path / 'model.mat')['pymor_lqo_format'] == 1


def test_a_file_of_format_1_still_opens():
    """The file is never written again: it stands for those that users have."""
    fom = LQOModel.from_mat_file(ROOT / 'tests' / 'files' / 'format_1.mat')
    clean = LQOModel.from_matrices([[-1, 2], [0, -3]], [1, 2], [[1, 0], [0, 1], [1, 1]],
                                   [[[1, 2], [2, 5]], None, [[2, 6], [6, 18]]], [1, 0, 2], [[2, 0], [0, 1]], T=1.5,
                                   initial_data=[3, 4], time_stepper=ImplicitEulerTimeStepper(12), num_values=5)
    assert fom.output(input=1) == pytest.approx(clean.output(input=1))
    assert oracle.error(clean, fom, (0, 1)) < 1e-14
    assert (fom.name, fom.A.sparse) == ('format one', True)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    CLEAN.to_mat_file(path := tmp_path / 'model.mat')
    before = path.read_bytes()

    def fail(file, *args, **kwargs):
        file.write(b'half')
        raise OSError('No space left on device')

    monkeypatch.setattr(spio, 'savemat', fail)
    with pytest.raises(OSError, match='No space'):
        examples.paper_example().to_mat_file(path)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (before, ['model.mat'])


def test_the_default_stepper_is_saved_in_format_2(tmp_path):
    LQOModel.from_matrices(A, B, C, M, T=2, time_stepper=ExponentialTimeStepper(7)).to_mat_file(tmp_path / 'model.mat')
    stepper = LQOModel.from_mat_file(tmp_path / 'model.mat').time_stepper
    assert (type(stepper), stepper.nt) == (ExponentialTimeStepper, 7)
    assert spio.loadmat(tmp_path / 'model.mat')['pymor_lqo_format'] == 2


def test_a_file_of_format_2_still_opens():
    """x' = −x + u, 0 = x + 2u − z, y = z², from x = 3. The file is never written again."""
    fom = LQOModel.from_mat_file(ROOT / 'tests' / 'files' / 'format_2.mat')
    assert fom.output(input=1)[0] == pytest.approx((3 + 2 * np.exp(-np.linspace(0, 1.5, 13))) ** 2, rel=1e-12)
    assert fom.name == 'format two'


def test_a_file_of_format_3_still_opens():
    """xᵢ' = −xᵢ + u for i = 0, 1, and the field 2x₀², (x₀ + x₁)². The file is never written again."""
    fom = LQOModel.from_mat_file(ROOT / 'tests' / 'files' / 'format_3.mat')
    assert fom.simulate([1], 1)[:, 0] == pytest.approx(np.array([2, 4]) * np.expm1(-1) ** 2, rel=1e-12)


def test_a_multiple_of_a_low_rank_output_is_saved_in_low_rank(tmp_path):
    n = 30_000
    fom = mean_square_model(LQOModel.from_matrices(-sps.eye(n), np.ones(n), np.full(n, 1 / n), None).lti)
    fom.with_(M=fom.M[0] * 3).to_mat_file(tmp_path / 'model.mat')
    assert LQOModel.from_mat_file(tmp_path / 'model.mat').h2_norm() == pytest.approx(1.5)


def matlab_object(name, kind):
    """An instance of a MATLAB class, in the layout of version 7."""
    def element(number, data):
        return struct.pack('<II', number, len(data)) + data + bytes(-len(data) % 8)

    handle = element(14, element(6, struct.pack('<II', 13, 0)) + element(5, struct.pack('<ii', 6, 1)) + element(1, b'')
                     + element(6, struct.pack('<6I', 0xdd000000, 2, 1, 1, 1, 1)))
    packed = zlib.compress(element(14, element(6, struct.pack('<II', 17, 0)) + element(1, name) + element(1, b'MCOS')
                                   + element(1, kind) + handle))
    return struct.pack('<II', 15, len(packed)) + packed


def test_objects_beside_the_model_and_in_its_place(tmp_path):
    spio.savemat(path := tmp_path / 'model.mat', {'A': A, 'B': B, 'C': C, 'M': cell(*M)})
    data = path.read_bytes()
    path.write_bytes(data[:128] + matlab_object(b'sys', b'ss') + data[128:] + matlab_object(b'when', b'datetime'))
    np.testing.assert_equal(LQOModel.from_mat_file(path).to_matrices(), CLEAN.to_matrices())
    path.write_bytes(data[:128] + matlab_object(b'plant', b'ss'))
    for read in (LQOModel.from_mat_file, read_matrix):
        with pytest.raises(ValueError, match=r'plant is an object \(ss\).*dssdata\(plant\)'):
            read(path)
    save_v73(path, {'plant': np.ones(6)})
    with pytest.importorskip('h5py').File(path, 'r+') as root:
        root['plant'].attrs.update(MATLAB_class=np.bytes_('sparss'), MATLAB_object_decode=3)
    with pytest.raises(ValueError, match='sparssdata'):
        LQOModel.from_mat_file(path)


def test_version_4(tmp_path):
    spio.savemat(tmp_path / 'model.mat', {'A': sps.csc_matrix(A), 'B': B, 'M': M[0]}, format='4')
    assert (LQOModel.from_mat_file(tmp_path / 'model.mat').to_matrices('dense')[0] == A).all()


def test_a_model_in_a_struct(tmp_path):
    spio.savemat(path := tmp_path / 'model.mat', {'sys': {'A': A, 'B': B, 'C': C, 'M': cell(*M)}})
    assert (read_matrix(path, name='sys.B') == B).all()
    assert (LQOModel.from_files(path, path, path, [None, None]).to_matrices()[0] == A).all()
    spio.savemat(path, {'sys': {'A': A, 'B': B, 'C': C, 'M': cell(*M)}, 'E': 2 * np.eye(len(A)), 'end': 3})
    with pytest.warns(UserWarning, match='has E outside the struct sys'):
        assert LQOModel.from_mat_file(path, names={'T': 'end'}).T == 3


def test_a_saved_model_that_matlab_has_saved_again_in_version_7_3(tmp_path):
    save_v73(path := tmp_path / 'model.mat', {'A': A, 'B': B, 'C': C, 'M': cell(*M), 'pymor_lqo_format': 1.0,
                                              'name': np.array([ord(letter) for letter in 'Träger'], 'u2')})
    with pytest.importorskip('h5py').File(path, 'r+') as root:
        root['name'].attrs['MATLAB_class'] = np.bytes_('char')
    assert LQOModel.from_mat_file(path).name == 'Träger'
