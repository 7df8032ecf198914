"""How a model is laid out in files. docs/files.md describes the format; a change to it needs a new version."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.algorithms import timestepping
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, LowRankOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_lqo.core._checks import Matrix, as_count, as_matrix, check_choice, check_shape, dense, symmetric_part
from pymor_lqo.core._operators import is_numpy_space, low_rank_form, matrix_of
from pymor_lqo.core._runtime import warn
from pymor_lqo.files._matlab import mat_writer
from pymor_lqo.files._matrices import matrix_writer, stored_matrix
from pymor_lqo.files._saving import FilePath, write_all
from pymor_lqo.files._variables import VariableFile
from pymor_lqo.models._construction import is_absent
from pymor_lqo.simulation._stepper import ExponentialTimeStepper
from pymor_lqo.systems._given import initial_state

FORMAT_VERSION = 2  # the latest. A model that needs nothing of it is saved in format 1, which more releases read.
_VERSION_KEY = 'pymor_lqo_format'
_STEPPERS = {cls.__name__: cls for cls in (
    ExponentialTimeStepper, timestepping.ImplicitEulerTimeStepper, timestepping.ImplicitMidpointTimeStepper,
    timestepping.ExplicitEulerTimeStepper)}


def linear_matrices(lti: LTIModel, mu: Mu) -> tuple[Matrix, ...]:
    """A, B, C, D and E, with `None` for a D or an E that is not given."""
    if not is_numpy_space(lti.solution_space) and not hasattr(lti.A.assemble(mu), 'matrix'):
        raise ValueError(f'The operators on {type(lti.solution_space).__name__} have no matrices. Reduce the model '
                         'first; a reduced model always has them.')
    absent = {'D': ZeroOperator, 'E': IdentityOperator}
    return tuple(None if isinstance(op := getattr(lti, name), absent.get(name, ()))
                 else matrix_of(op.assemble(mu), name) for name in 'ABCDE')


def save_mat(path: FilePath, lti: LTIModel, M: Sequence[Operator], name: str, mu: Mu) -> None:
    variables = dict(zip('ABCDE', linear_matrices(lti, mu), strict=True))
    cells = np.empty((1, len(M)), dtype=object)
    for i, op in enumerate(M):
        cells[0, i] = _stored_form(op.assemble(mu))
    x0, stepper = initial_state(lti, mu), lti.time_stepper
    variables.update(T=lti.T, x0=None if x0 is None else x0.to_numpy(), num_values=lti.num_values, name=name)
    if type(stepper) in _STEPPERS.values():
        variables.update(time_stepper=type(stepper).__name__, nt=float(stepper.nt))
    elif stepper is not None:
        warn(f'A file cannot hold the time stepper {type(stepper).__name__}. Give it again when you load the model.')
    # A comes last, so that a file that is cut off between two variables cannot pass for a model.
    version = 2.0 if type(stepper) is ExponentialTimeStepper else 1.0
    variables.update({'M': cells[0, 0] if len(M) == 1 else cells, _VERSION_KEY: version})
    variables['A'] = variables.pop('A')
    write_all({path: mat_writer({key: value for key, value in variables.items() if value is not None})})


def _stored_form(op: Operator) -> Any:
    if isinstance(op, ZeroOperator):
        return np.zeros((0, 0))
    if (form := low_rank_form(op)) is not None:
        return dict(zip(('left', 'core', 'right'), form, strict=True))
    return symmetric_part(matrix_of(op, 'M'))


def _loaded_form(value: Any) -> Any:
    if isinstance(value, list):
        return [_loaded_form(cell) for cell in value]
    if isinstance(value, dict):
        if value.keys() != {'left', 'core', 'right'}:
            raise ValueError(f'M is a struct with the fields {sorted(value)}, but needs left, core and right.')
        left, core, right = (dense(as_matrix(value[field], f'M.{field}')) for field in ('left', 'core', 'right'))
        check_shape('M.core', core.shape, (left.shape[1],) * 2, f'M.left has shape {left.shape}')
        check_shape('M.right', right.shape, left.shape, f'M.left has shape {left.shape}')
        return LowRankOperator(NumpyVectorSpace.from_numpy(left), core, NumpyVectorSpace.from_numpy(right))
    if isinstance(value, np.ndarray) and value.ndim == 3:
        return list(np.moveaxis(value, 2, 0))
    return None if is_absent(value) else value


def load_mat(path: FilePath, M: Any, names: Mapping[str, str] | None, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `LQOModel.from_matrices`."""
    file, names = VariableFile(path), dict(names or {})
    for role, name in names.items():
        check_choice(role, 'key of names', (*'ABCDEMT', 'initial_data'))
        if file.find(name) is None:
            raise ValueError(f'{file} has no variable {name!r}. It holds {file.contents()}. Correct the name.')
    claimed = {file.find(name) for name in names.values()}
    prefix = _struct_of_model(file, names)
    # What a model must have may lie beside its struct. A C, D or E there could belong to anything.
    found = {role: match for role in 'ABCDEM' if (match := file.find(prefix + role) or role in 'BM' and file.find(role))
             and match not in claimed}
    found.update({role: str(file.find(name)) for role, name in names.items()})
    if 'A' not in found and file.find(prefix + 'K') and file.find(prefix + 'M'):
        raise ValueError(f'{file} holds a second-order model, whose M is a mass matrix and no quadratic output: it has '
                         f"{file.contents()}, and no A. Make pyMOR's SecondOrderModel from these, and give that to "
                         'energy_model or LQOModel.from_lti.')
    if 'A' not in found and (objects := [name for name, kind in file.objects.items() if 'function' not in kind]):
        raise file.unreadable(objects[0], file.objects[objects[0]])
    if prefix and (beside := [role for role in 'CDE' if role not in found and file.find(role)]):
        warn(f"{file} has {beside[0]} outside the struct {prefix[:-1]}, and it is not read. If it belongs to the "
             f"model, give names={{'{beside[0]}': '{beside[0]}'}}.")
    if M is not None:
        found.pop('M', None)
    arguments = {role: file.read(name) for role, name in found.items()}
    for role in ('A', 'B') if M is not None else ('A', 'B', 'M'):
        if role not in found:
            raise ValueError(f"{file} has no variable {role!r}. It holds {file.contents()}. Give its name with "
                             f"names={{'{role}': …}}{', or give the matrix with M=…' if role == 'M' else ''}.")
    arguments['M'] = _loaded_form(arguments['M']) if M is None else M
    if 'C' not in found:
        _warn_of_unread_outputs(file, prefix, set(found.values()), (*np.shape(arguments['A']), 1)[0])
    if 'T' in arguments:
        arguments['T'] = _number(arguments['T'], 'T')
    return {'C': None, **_saved_options(file, 'T' in options and options['T'] is None), **arguments, **options}


def _struct_of_model(file: VariableFile, names: Mapping[str, str]) -> str:
    """The name of the struct that holds A, with a dot; or nothing if A is a variable itself."""
    if 'A' in names or file.find('A'):
        return ''.join(str(file.find(names.get('A', 'A'))).rpartition('.')[:2])
    found, second_order = (sorted({name[:-1] for name in file.fields if name.lower().endswith(end)})
                           for end in ('.a', '.k'))
    if len(found) > 1:
        raise ValueError(f"{file} holds several models: {', '.join(name[:-1] for name in found[:12])}. Choose one, as "
                         f"with names={{'A': '{found[0]}A'}}.")
    return (*found, *second_order, '')[0]


def _warn_of_unread_outputs(file: VariableFile, prefix: str, used: set[str], order: int) -> None:
    rows = [name for name in (file.fields if prefix else file.shapes) if name.startswith(prefix) and name not in used
            and len(shape := file.shape(name)) == 2 and 0 < shape[0] < shape[1] == order]
    if rows:
        warn(f"{file} has no C, so the outputs are purely quadratic. If {' or '.join(rows)} is the linear output, give "
             f"names={{'C': '{rows[0]}'}}.")


def _number(value: Any, name: str) -> float:
    matrix = dense(as_matrix(value, name))
    check_shape(name, matrix.shape, (1, 1), 'it is one number')
    return float(matrix.item())


def _saved_options(file: VariableFile, timeless: bool) -> dict[str, Any]:
    """What `save_mat` stores beside the matrices. In other files, such names could mean anything."""
    if _VERSION_KEY not in file.shapes:
        return {}
    version = _number(file.read(_VERSION_KEY), _VERSION_KEY)
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f'{file} has format version {version:g}, and this pymor_lqo reads versions up to '
                         f'{FORMAT_VERSION}. Upgrade pymor_lqo.')
    keys = ('name',) if timeless else ('name', 'T', 'x0', 'num_values', 'time_stepper', 'nt')
    saved = {key: file.read(key) for key in keys if key in file.shapes}
    options: dict[str, Any] = {key: _number(saved[key], key) for key in ('T', 'num_values') if key in saved}
    if 'time_stepper' in saved:
        check_choice(saved['time_stepper'], 'time stepper', list(_STEPPERS))
        stepper = _STEPPERS[saved['time_stepper']]
        options['time_stepper'] = stepper(as_count(_number(saved.get('nt'), 'nt'), 'nt'))
    return {**options, 'initial_data': saved.get('x0'), 'name': saved.get('name')}


def _as_list(M_file: Any) -> list[Any]:
    return [M_file] if M_file is None or isinstance(M_file, str | os.PathLike) else list(M_file)


def load_files(files: Mapping[str, FilePath | None], M_file: Any, decimal: str | None) -> dict[str, Any]:
    """The arguments of `LQOModel.from_matrices`. The shape of A settles what a comma means where it can."""
    if decimal is not None:
        check_choice(decimal, 'decimal mark', ('.', ','))
    if files['A'] is None or files['B'] is None:
        raise ValueError('A model needs the files of A and of B.')
    A = stored_matrix(files['A'], 'A', decimal, lambda shape: shape[0] == shape[1])
    n = np.shape(A)[0] if np.ndim(A) else 1

    def read(path: FilePath | None, name: str) -> Any:
        if path is None:
            return None
        fits = {'B': lambda shape: shape[0] == n, 'C': lambda shape: shape[1] == n, 'D': lambda shape: True,
                'initial_data': lambda shape: shape[0] * shape[1] == n}.get(name, lambda shape: shape == (n, n))
        matrix = stored_matrix(path, name, decimal, fits)
        if name == 'M' and (os.fspath(path).lower().endswith('.mat') or isinstance(matrix, list | dict)):
            return _loaded_form(matrix)
        vector_shape = {'B': (1, n), 'C': (n, 1)}.get(name)
        return matrix.T if np.shape(matrix) == vector_shape else matrix  # a vector, saved the other way round

    M = [read(path, 'M') for path in _as_list(M_file)]
    return {'A': A, 'M': M[0] if len(M) == 1 else M, **{name: read(files[name], name) for name in files if name != 'A'}}


def save_files(files: Mapping[str, FilePath | None], M_file: Any, matrices: dict[str, Matrix],
               M: Sequence[Matrix]) -> None:
    M_files = [None] * len(M) if M_file is None else _as_list(M_file)
    if len(M_files) != len(M):
        raise ValueError(f'The model has {len(M)} outputs, but M_file names {len(M_files)} files. Give a list with one '
                         'for each output, or use to_mat_file.')
    n, m = matrices['B'].shape
    implied = {'D': np.zeros((len(M), m)), 'E': sps.eye(n), 'initial_data': np.zeros((n, 1))}
    writers = []
    for name, path, matrix in [*((name, files[name], matrices[name]) for name in files),
                               *(('M', path, matrix) for path, matrix in zip(M_files, M, strict=True))]:
        if path is not None:
            writers.append((path, matrix_writer(path, name, implied[name] if matrix is None else matrix)))
        elif matrix is not None and abs(matrix).max():
            raise ValueError(f'{name} would be lost without a file. Give {name}_file.')
    if len({os.path.realpath(path) for path, _ in writers}) < len(writers):
        raise ValueError('Two matrices would go to the same file. Give each its own, or use to_mat_file.')
    write_all(dict(writers))
