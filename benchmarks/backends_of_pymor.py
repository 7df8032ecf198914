"""A structure on the operators of FEniCSx, against its matrices in SciPy."""

from collections.abc import Iterator

import calls
import finite_elements
import pytest
from measure import Row, ratio, seconds


def fenicsx() -> Iterator[Row]:
    pytest.importorskip('dolfinx', reason='run it in the environment that .ci/backends makes')
    makers = finite_elements.bar_in_fenicsx((28, 3, 2))
    for name in ('TLHNOIA', 'sine', 'band', 'simulate'):
        own, plain = (seconds(lambda make=make, name=name: calls.CALLS[name](make(), 0.02), 3) for make in makers)
        yield ratio(f'bar, N = {makers[1]().order:,}: {name} on FEniCSx / in SciPy', own, plain, 5)


CASES = (fenicsx,)
