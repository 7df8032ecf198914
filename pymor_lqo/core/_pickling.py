"""Pickling that leaves a model able to solve."""

import io
from typing import Any

from pymor.core.pickle import PROTOCOL, PyMORPickler, loads
from pymor.models.iosys import LTIModel
from pymor.solvers.interface import Solver


def _rebuilt(cls: type, arguments: dict[str, Any]) -> Any:
    return cls(**arguments)


class _Pickler(PyMORPickler):
    """Rebuilds from their arguments an `LTIModel`, which holds lambdas, and pyMOR's solvers, which drop their cache."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, LTIModel) or isinstance(obj, Solver) and type(obj).__module__.startswith('pymor.bindings'):
            return _rebuilt, (type(obj), {name: getattr(obj, name) for name in obj._init_arguments})
        return NotImplemented


def reduction(obj: Any) -> tuple[Any, ...]:
    """What `__reduce__` returns for an immutable pyMOR object."""
    buffer = io.BytesIO()
    _Pickler(buffer, protocol=PROTOCOL).dump({name: getattr(obj, name) for name in obj._init_arguments})
    return _restored, (type(obj), buffer.getvalue())


def _restored(cls: type, data: bytes) -> Any:
    return cls(**loads(data))
