"""How a model is laid out in files. docs/files.md describes the format; a change to it needs a new version."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sps
from pymor.algorithms import timestepping
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.parameters.base import Mu

from pymor_lqo.core._checks import Matrix, MatrixLike, as_count, as_matrix, check_choice, check_shape, dense
from pymor_lqo.core._deferred import DeferredMatrixOperator
from pymor_lqo.core._limits import SMALL_ORDER
from pymor_lqo.core._operators import assembled, has_matrix, is_numpy_space, matrix_of, sparse_plus_low_rank
from pymor_lqo.core._runtime import warn
from pymor_lqo.files._guards import Value
from pymor_lqo.files._matlab import mat_writer
from pymor_lqo.files._matrices import matrix_writer, stored_matrix
from pymor_lqo.files._saving import FilePath, write_all
from pymor_lqo.files._variables import VariableFile
from pymor_lqo.models._construction import Options
from pymor_lqo.models._stored_terms import split_terms
from pymor_lqo.responses.time._exponential_stepper import ExponentialTimeStepper
from pymor_lqo.systems._given import initial_state
from pymor_lqo.systems._workspace import Workspaces
from pymor_lqo.systems.outputs._stored_forms import loaded_forms, stored_forms

Files = FilePath | Sequence[FilePath | None] | None  # M has one file, or one for each output.

FORMAT_VERSION = 4  # The latest. A model is saved in the lowest format that holds it, which more releases read.
_VERSION_KEY, _REPORT_KEY = 'pymor_lqo_format', 'pymor_lqo_report'
_STEPPERS = {cls.__name__: cls for cls in (
    ExponentialTimeStepper, timestepping.ImplicitEulerTimeStepper, timestepping.ImplicitMidpointTimeStepper,
    timestepping.ExplicitEulerTimeStepper)}


def linear_matrices(lti: LTIModel, mu: Mu, keep_low_rank: bool = False) -> tuple[Matrix, ...]:
    """A, B, C, D and E, with `None` for a D or an E that is not given.

    With `keep_low_rank`, a large A with a term of low rank comes as a dict of its parts, since it would be dense.
    """
    if not is_numpy_space(lti.solution_space) and not hasattr(lti.A.assemble(mu), 'matrix'):
        raise ValueError(f'The operators on {type(lti.solution_space).__name__} have no matrices. Reduce the model '
                         'first; a reduced model always has them.')
    A, B, C = (assembled(getattr(lti, name), mu, name) for name in 'ABC')
    parts = sparse_plus_low_rank(A) if keep_low_rank and lti.order > SMALL_ORDER and not has_matrix(A) else None
    A, B, C = parts._asdict() if parts else matrix_of(A, 'A'), matrix_of(B, 'B'), matrix_of(C, 'C')
    D = None if isinstance(lti.D, ZeroOperator) else matrix_of(lti.D.assemble(mu), 'D')
    D = None if isinstance(lti.D, DeferredMatrixOperator) and not np.any(D) else D  # It has only now turned out zero.
    E = None if isinstance(lti.E, IdentityOperator) else matrix_of(lti.E.assemble(mu), 'E')
    return A, B, C, D, E


def save_mat(path: FilePath, model: Workspaces, name: str, mu: Mu, certificate: str | None) -> None:
    """The parameters that `mu` lacks stay parameters."""
    lti, M, terms = model.lti, model.forms, dict[str, Value]()
    if model.parameters.keys() - mu.keys():
        lti, M, terms = split_terms(lti, M, model.parameters, mu)
    variables = dict(zip('ABCDE', linear_matrices(lti, mu, keep_low_rank=True), strict=True))
    variables.update({**terms, _REPORT_KEY: certificate})
    x0, stepper = initial_state(lti, mu), lti.time_stepper
    variables.update(T=lti.T, x0=None if x0 is None else x0.to_numpy(), num_values=lti.num_values, name=name)
    if type(stepper) in _STEPPERS.values():
        variables.update(time_stepper=type(stepper).__name__, nt=float(stepper.nt))
    elif stepper is not None:
        warn(f'A file cannot hold the time stepper {type(stepper).__name__}. Give it again when you load the model.')
    # A comes last, so that a file that is cut off between two variables cannot pass for a model.
    has_factors = M.has_field or isinstance(variables['A'], dict)
    version = 4.0 if terms else 3.0 if has_factors else 2.0 if type(stepper) is ExponentialTimeStepper else 1.0
    variables.update({'M': stored_forms(M, mu), _VERSION_KEY: version})
    variables['A'] = variables.pop('A')
    write_all({path: mat_writer({key: value for key, value in variables.items() if value is not None})})


class Loaded(NamedTuple):
    arguments: Options  # They are those of `LQOModel.from_matrices`.
    terms: Callable[[str], Value] | None  # This reads the further variables of a model with parameters.
    certificate: str | None


def load_mat(path: FilePath, M: MatrixLike, names: Mapping[str, str] | None, options: Options) -> Loaded:
    file, names = VariableFile(path), dict(names or {})
    for role, name in names.items():
        check_choice(role, 'key of names', (*'ABCDEMT', 'initial_data'))
        if file.find(name) is None:
            raise ValueError(f'{file} has no variable {name!r}. It holds {file.contents()}. Correct the name.')
    prefix = _struct_of_model(file, names)
    variables = _variables_by_role(file, prefix, names)
    if 'A' not in variables:
        _explain_missing_state_matrix(file, prefix)
    if prefix:
        _warn_of_variables_beside(file, prefix, variables)
    if M is not None:
        variables.pop('M', None)
    arguments: Options = {role: file.read(name) for role, name in variables.items()}
    for role in ('A', 'B') if M is not None else ('A', 'B', 'M'):
        if role not in variables:
            raise ValueError(f"{file} has no variable {role!r}. It holds {file.contents()}. Give its name with "
                             f"names={{'{role}': …}}{', or give the matrix with M=…' if role == 'M' else ''}.")
    is_timeless = 'T' in options and options['T'] is None
    saved = _saved_options(file, is_timeless)
    arguments['M'] = loaded_forms(arguments['M']) if M is None else M
    if 'C' not in variables:
        _warn_of_unread_outputs(file, prefix, set(variables.values()), _order(arguments['A']))
    if 'T' in arguments:
        arguments['T'] = _number(arguments['T'], 'T')
    is_unchanged = M is None and not names and not options.keys() - {'name'}
    has_terms = _VERSION_KEY in file.shapes and _number(file.read(_VERSION_KEY), _VERSION_KEY) >= 4
    return Loaded({'C': None, **saved, **arguments, **options}, partial(_required, file) if has_terms else None,
                  str(file.read(_REPORT_KEY)) if is_unchanged and _REPORT_KEY in file.shapes else None)


def _required(file: VariableFile, name: str) -> Value:
    if name not in file.shapes:
        raise ValueError(f'{file} is damaged: it lacks the variable {name}. Save the model again.')
    return file.read(name)


def _order(A: Matrix) -> int:
    A = A.get('sparse') if isinstance(A, dict) else A
    return np.shape(A)[0] if np.ndim(A) else 1


def _variables_by_role(file: VariableFile, prefix: str, names: Mapping[str, str]) -> dict[str, str]:
    named = {role: str(file.find(name)) for role, name in names.items()}
    usual = {}
    for role in 'ABCDEM':
        match = file.find(prefix + role)
        # What a model must have may lie beside its struct. A C, D or E there could belong to anything.
        if match is None and role in 'BM':
            match = file.find(role)
        if match is not None and match not in named.values():
            usual[role] = match
    return {**usual, **named}


def _explain_missing_state_matrix(file: VariableFile, prefix: str) -> None:
    if file.find(prefix + 'K') and file.find(prefix + 'M'):
        raise ValueError(f'{file} holds a second-order model, whose M is a mass matrix and no quadratic output: it has '
                         f"{file.contents()}, and no A. Make pyMOR's SecondOrderModel from these, and give that to "
                         'energy_model or LQOModel.from_lti.')
    for name, kind in file.objects.items():
        if 'function' not in kind:
            raise file.unreadable(name, kind)


def _warn_of_variables_beside(file: VariableFile, prefix: str, variables: Mapping[str, str]) -> None:
    role = next((role for role in 'CDE' if role not in variables and file.find(role)), None)
    if role is not None:
        warn(f"{file} has {role} outside the struct {prefix[:-1]}, and it is not read. If it belongs to the model, "
             f"give names={{'{role}': '{role}'}}.")


def _struct_of_model(file: VariableFile, names: Mapping[str, str]) -> str:
    """The name of the struct that holds A, with a dot; or nothing if A is a variable itself."""
    def structs_with(field: str) -> list[str]:
        return sorted({name[:-1] for name in file.fields if name.lower().endswith(f'.{field}')})

    if (A := file.find(names.get('A', 'A'))) is not None:
        struct, dot, _ = A.rpartition('.')
        return struct + dot
    structs = structs_with('a')
    first = next(iter(structs or structs_with('k')), '')
    if len(structs) > 1:
        raise ValueError(f"{file} holds several models: {', '.join(name[:-1] for name in structs[:12])}. Choose one, "
                         f"as with names={{'A': '{first}A'}}.")
    return first


def _warn_of_unread_outputs(file: VariableFile, prefix: str, used: set[str], order: int) -> None:
    def looks_like_outputs(shape: tuple[int, ...]) -> bool:
        return len(shape) == 2 and 0 < shape[0] < shape[1] == order

    unused = [name for name in (file.fields if prefix else file.shapes) if name.startswith(prefix) and name not in used]
    rows = [name for name in unused if looks_like_outputs(file.shape(name))]
    if rows:
        warn(f"{file} has no C, so the outputs are purely quadratic. If {' or '.join(rows)} is the linear output, give "
             f"names={{'C': '{rows[0]}'}}.")


def _number(value: Value, name: str) -> float:
    matrix = dense(as_matrix(value, name))
    check_shape(name, matrix.shape, (1, 1), 'it is one number')
    return float(matrix.item())


def _saved_options(file: VariableFile, timeless: bool) -> Options:
    """What `save_mat` stores beside the matrices. In other files, such names could mean anything."""
    if _VERSION_KEY not in file.shapes:
        return {}
    version = _number(file.read(_VERSION_KEY), _VERSION_KEY)
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f'{file} has format version {version:g}, and this pymor_lqo reads versions up to '
                         f'{FORMAT_VERSION}. Upgrade pymor_lqo.')
    keys = ('name',) if timeless else ('name', 'T', 'x0', 'num_values', 'time_stepper', 'nt')
    saved = {key: file.read(key) for key in keys if key in file.shapes}
    options: Options = {key: _number(saved[key], key) for key in ('T', 'num_values') if key in saved}
    if 'time_stepper' in saved:
        check_choice(saved['time_stepper'], 'time stepper', list(_STEPPERS))
        stepper = _STEPPERS[str(saved['time_stepper'])]
        options['time_stepper'] = stepper(as_count(_number(saved.get('nt'), 'nt'), 'nt'))
    return {**options, 'initial_data': saved.get('x0'), 'name': saved.get('name')}


def _as_list(M_file: Files) -> list[FilePath | None]:
    return [M_file] if M_file is None or isinstance(M_file, str | os.PathLike) else list(M_file)


def load_files(files: Mapping[str, FilePath | None], M_file: Files, decimal: str | None) -> Options:
    """The arguments of `LQOModel.from_matrices`. The shape of A settles what a comma means where it can."""
    if decimal is not None:
        check_choice(decimal, 'decimal mark', ('.', ','))
    if files['A'] is None or files['B'] is None:
        raise ValueError('A model needs the files of A and of B.')
    A = stored_matrix(files['A'], 'A', decimal, lambda shape: shape[0] == shape[1])
    n = _order(A)

    def read(path: FilePath | None, name: str) -> MatrixLike:
        if path is None:
            return None
        matrix: Matrix = stored_matrix(path, name, decimal, partial(_fits, name, n))
        if name == 'M' and (os.fspath(path).lower().endswith('.mat') or isinstance(matrix, list | dict)):
            return loaded_forms(matrix)
        vector_shape = {'B': (1, n), 'C': (n, 1)}.get(name)
        return matrix.T if np.shape(matrix) == vector_shape else matrix  # A vector may be saved the other way round.

    M = [read(path, 'M') for path in _as_list(M_file)]
    return {'A': A, 'M': M[0] if len(M) == 1 else M, **{name: read(files[name], name) for name in files if name != 'A'}}


def _fits(name: str, n: int, shape: tuple[int, ...]) -> bool:
    """Whether the matrix can have this shape in a model of order n."""
    rows, columns = shape
    fits = {'B': rows == n, 'C': columns == n, 'D': True, 'initial_data': rows * columns == n}
    return fits.get(name, rows == columns == n)


def save_files(files: Mapping[str, FilePath | None], M_file: Files, matrices: dict[str, Matrix],
               M: Sequence[Matrix]) -> None:
    M_files = [None] * len(M) if M_file is None else _as_list(M_file)
    if len(M_files) != len(M):
        raise ValueError(f'The model has {len(M)} outputs, but M_file names {len(M_files)} files. Give a list with one '
                         'for each output, or use to_mat_file.')
    n, m = matrices['B'].shape
    implied = {'D': np.zeros((len(M), m)), 'E': sps.eye(n), 'initial_data': np.zeros((n, 1))}
    linear = [(name, path, matrices[name]) for name, path in files.items()]
    quadratic = [('M', path, matrix) for path, matrix in zip(M_files, M, strict=True)]
    writers = []
    for name, path, matrix in linear + quadratic:
        if path is not None:
            writers.append((path, matrix_writer(path, name, implied[name] if matrix is None else matrix)))
        elif matrix is not None and abs(matrix).max():
            raise ValueError(f'{name} would be lost without a file. Give {name}_file.')
    if len({os.path.realpath(path) for path, _ in writers}) < len(writers):
        raise ValueError('Two matrices would go to the same file. Give each its own, or use to_mat_file.')
    write_all(dict(writers))
