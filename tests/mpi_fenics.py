"""The distributed run. It needs FEniCS and MPI, so `.ci/mpi` runs it and plain `pytest` does not collect it."""

import os
import re
import subprocess
import sys

import oracle
import pytest
from zoo import ROOT

from pymor_lqo import LQOModel


@pytest.mark.parametrize(('options', 'states', 'T'), [(['--cells', '60'], 3721, 0.1),
                                                      (['--bar', '--cells', '16', '--order', '10'], 2040, 0.02)])
def test_two_ranks_give_the_result_of_one(tmp_path, options, states, T):
    environment = {**os.environ, 'OMPI_ALLOW_RUN_AS_ROOT': '1', 'OMPI_ALLOW_RUN_AS_ROOT_CONFIRM': '1'}
    roms, printed = {}, {}
    for ranks in (1, 2):
        path = tmp_path / f'{ranks}.mat'
        run = subprocess.run(['mpirun', '--oversubscribe', '--mca', 'btl', 'self,vader', '-n', str(ranks),
                              sys.executable, ROOT / 'demos' / 'fenics_mpi.py', *options, '--save', path],
                             env=environment, capture_output=True, text=True, timeout=900)
        assert run.returncode == 0, run.stderr
        roms[ranks], printed[ranks] = LQOModel.from_mat_file(path), run.stdout
    assert f'{states} states on 2 ranks, in MPIVectorArray' in printed[2]  # which has no `to_numpy`
    assert int(re.search(r'(\d+) vectors', printed[2])[1]) <= 150  # As any first-order model, the bar takes 500.
    assert float(printed[2].split('output error ')[1].split(',')[0]) < 1e-2
    difference = oracle.error(roms[1], roms[2], (0, T), panels=200, graded=12)
    print(f'Relative difference between one and two ranks: {difference:.1e}')
    assert difference < 1e-8
