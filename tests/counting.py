"""Counting the work of a call, so that a test can see a cliff without a clock."""

from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest.mock import patch

from pymor_lqo.compression._compression import Compression
from pymor_lqo.linalg.full import _factorization


@dataclass
class Work:
    entries: list = field(default_factory=list)  # those of each sparse factorization, also of one that is rejected
    solves: int = 0  # the right sides
    vectors: int = 0  # the order of the largest compression

    @property
    def factorizations(self):
        return len(self.entries)


@contextmanager
def counted():
    work = Work()

    def counting(kind):
        made, solve = kind.__init__, kind.solve

        def __init__(self, *given, **named):
            made(self, *given, **named)
            work.entries.append(self.entries)

        def solved(self, X, adjoint):
            work.solves += X.shape[1]
            return solve(self, X, adjoint)

        return patch.multiple(kind, __init__=__init__, solve=solved)

    def grow(self, *given, original=Compression._grow):
        original(self, *given)
        work.vectors = max(work.vectors, self._size)

    with (counting(_factorization._SuperLU), counting(_factorization._pardiso.Pardiso),
          patch.object(Compression, '_grow', grow)):
        yield work
