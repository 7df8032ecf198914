"""Pickling that leaves a model able to solve."""

import io

from pymor.core.base import ImmutableObject
from pymor.core.pickle import PROTOCOL, PyMORPickler, loads
from pymor.models.iosys import LTIModel
from pymor.solvers.interface import Solver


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
