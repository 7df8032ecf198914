"""The reference models, and generators of others."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.io as spio
import scipy.sparse as sps
from pymor.models import examples as pymor_examples
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

from pymor_lqo import LQOModel, examples

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = json.loads((ROOT / 'tests' / 'reference.json').read_text('utf-8'))


def data_file(name):
    path = Path(os.environ.get('PYMOR_LQO_DATA', ROOT.parent / 'shared' / 'data')) / name
    if not path.exists():
        pytest.skip(f'{name} is not in the folder of benchmark data; set PYMOR_LQO_DATA')
    return path


def from_data(name, weight, of='I'):
    """A benchmark model with weight·I or weight·E on its first output."""
    data = spio.loadmat(data_file(name))
    M = weight * (data['E'] if of == 'E' else sps.eye(data['A'].shape[0]))
    return LQOModel.from_mat_file(data_file(name), M=[M] + [None] * (data['C'].shape[0] - 1))


def heat(diameter=0.06):
    lti = pymor_examples.heat_equation_non_parametric_example(diameter=diameter).to_lti()
    return LQOModel.from_lti(lti, lti.E)


def _msd():
    J, R, G, *_, Q = pymor_examples.msd_example(n=100, m=2).to_matrices()
    return LQOModel.from_matrices((J - R) @ Q, G, None, Q / 2)


@cache
def reference_model(name):
    return {
        'paper': examples.paper_example,
        'heat': heat,
        'penzl': examples.penzl_example,
        'msd': _msd,
        'advection': lambda: LQOModel.from_mat_file(data_file('AdvecDiff_n300.mat'), names={'C': 'Clin', 'M': 'Mquad'}),
        'beam': lambda: from_data('beam.mat', 3e-4),
        'iss': lambda: from_data('iss.mat', 1e-3),
        'rail': lambda: from_data('rail_1357.mat', 4e5, 'E'),
        'iss12a': lambda: from_data('iss12a.mat', 7e-4),
    }[name]()


def random_matrices(seed, n=8, m=2, p=2, with_E=True):
    """(A, B, C, M, D, E) of a stable model with a nonsymmetric E and indefinite, nonsymmetric M."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    A -= (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(n)
    E = np.eye(n) + 0.3 * rng.standard_normal((n, n)) / np.sqrt(n) if with_E else None
    return (E @ A if with_E else A, rng.standard_normal((n, m)), rng.standard_normal((p, n)),
            list(rng.standard_normal((p, n, n))), None, E)


def random_model(seed, n=8, m=2, p=2, with_E=True, **options):
    return LQOModel.from_matrices(*random_matrices(seed, n, m, p, with_E), **options)


def oscillators(modes, top=200.0, damping=0.005, inputs=1, **options):
    """Modes from 1 to `top` rad/s in positions and velocities, with weights that decay, and a scaled energy."""
    omega, k = np.linspace(1, top, modes), np.arange(1, modes + 1)
    A = sps.bmat([[None, sps.eye(modes)], [sps.diags(-omega**2), sps.diags(-2 * damping * omega)]])
    rng = np.random.default_rng(0)
    B = np.vstack([np.zeros((modes, inputs)), rng.standard_normal((modes, inputs)) / k[:, None]])
    C = np.concatenate([rng.standard_normal(modes) / k, np.zeros(modes)])
    return LQOModel.from_matrices(A, B, C, sps.diags(np.concatenate([omega**2, np.ones(modes)])) / 10, **options)


def disguised(parts, seed, decades=5, time_unit=1.0):
    """The keywords of a model, with states and equations shuffled, negated and rescaled, and a new unit of time.

    The norm on the same physical interval stays.
    """
    rng, n = np.random.default_rng(seed), parts['A'].shape[0]
    L, R = (sps.csc_array(sps.diags(rng.choice([-1, 1], n) * 10 ** rng.uniform(-decades, decades, n)).tocsr()[
        rng.permutation(n)]) for _ in range(2))
    E = sps.eye(n) if parts.get('E') is None else sps.csc_array(parts['E'])
    return {'A': time_unit * L @ sps.csc_array(parts['A']) @ R.T, 'E': L @ E @ R.T,
            'B': time_unit**0.5 * L @ parts['B'],
            'C': None if parts['C'] is None else parts['C'] @ R.T, 'M': R @ sps.csc_array(parts['M']) @ R.T}


def parts_of(model):
    """The keywords of a model with one output."""
    A, B, C, (M,), _, E = model.to_matrices()
    return {'A': A, 'B': B, 'C': C, 'M': M, 'E': E}


def thermal_block():
    data = spio.loadmat(data_file('thermal_block.mat'))
    A = LincombOperator([NumpyMatrixOperator(data[f'A{i}']) for i in range(5)],
                        [1.0, *(ProjectionParameterFunctional('mu', 4, i) for i in range(4))])
    B, C, E = (NumpyMatrixOperator(data[name]) for name in 'BCE')
    return LQOModel(LTIModel(A, B, C, E=E), [E] + [None] * (C.range.dim - 1))
