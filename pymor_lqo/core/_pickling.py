"""Pickling that leaves a model able to solve, and opens the pickles of earlier releases."""

import io
import sys
from types import ModuleType

from pymor.core.base import ImmutableObject
from pymor.core.pickle import PROTOCOL, PyMORPickler, loads
from pymor.models.iosys import LTIModel
from pymor.solvers.interface import Solver

# A pickle names the module of each class. These are the modules of released models that have moved, and where to.
_MOVED = {
    'pymor_lqo._model': 'pymor_lqo.models._model',
    'pymor_lqo._pickling': 'pymor_lqo.core._pickling',
    'pymor_lqo.outputs._forms': 'pymor_lqo.systems.outputs._quadratic_forms',
    'pymor_lqo.outputs._squares': 'pymor_lqo.systems.outputs._squares',
    'pymor_lqo.reductors._report': 'pymor_lqo.models._report',
    'pymor_lqo.simulation._stepper': 'pymor_lqo.responses.time._exponential_stepper',
}


def register_moved_modules() -> None:
    """Let each old name be imported. The new modules must have been."""
    for old, new in _MOVED.items():
        package, _, _ = old.rpartition('.')
        sys.modules.setdefault(package, ModuleType(package))
        sys.modules[old] = sys.modules[new]


def _rebuilt(cls: type, arguments: dict[str, object]) -> object:
    return cls(**arguments)


class _Pickler(PyMORPickler):
    """Rebuilds from their arguments an `LTIModel`, which holds lambdas, and pyMOR's solvers, which drop their cache."""

    def reducer_override(self, obj: object) -> object:
        if isinstance(obj, LTIModel) or isinstance(obj, Solver) and type(obj).__module__.startswith('pymor.bindings'):
            return _rebuilt, (type(obj), {name: getattr(obj, name) for name in obj._init_arguments})
        return NotImplemented


def reduction(obj: ImmutableObject) -> tuple[object, ...]:
    """What `__reduce__` returns for an immutable pyMOR object."""
    buffer = io.BytesIO()
    _Pickler(buffer, protocol=PROTOCOL).dump({name: getattr(obj, name) for name in obj._init_arguments})
    return _restored, (type(obj), buffer.getvalue())


def _restored(cls: type, data: bytes) -> object:
    return cls(**loads(data))
