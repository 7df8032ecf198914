"""Matrix Market files. SciPy parses them; it is given plain text only, since it reads 1D-3 and 1,5 as 1."""

import io
import re
from typing import Any

import scipy.io as spio

from pymor_lqo.files._guards import SPARSE_ARRAYS, FileError, check_claim
from pymor_lqo.files._text import decode, plain_exponents

_MALFORMED = re.compile(r'(?<!\S)(?![+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)(?!\S))\S+')


def read_market(data: bytes, path: object) -> Any:
    text = decode(data).lower().replace('\r\n', '\n').replace('\r', '\n').lstrip()
    banner, _, body = text.partition('\n')
    words = banner.split()
    if len(words) != 5 or words[0] != '%%matrixmarket':
        raise FileError(f'{path} does not start with a line such as "%%MatrixMarket matrix coordinate real general". '
                        'Add it, or name the file .txt if it is a plain table.')
    layout, field, symmetry = words[2:]
    body = plain_exponents(re.sub(r'%.*', '', body)).replace('\t', ' ')
    sizes, _, body = body.strip().partition('\n')
    rows, columns, *stored = map(int, sizes.split())
    full = rows * columns if symmetry == 'general' else rows * (rows + (-1 if symmetry.startswith('skew') else 1)) // 2
    entries = stored[0] if layout == 'coordinate' else full
    check_claim(path, (rows, columns), entries, len(body))
    body = re.sub(r'(?<=\d),(?=\d)', '.', body) if '.' not in body else body
    if wrong := _MALFORMED.search(body):
        raise FileError(f'{path} has {wrong.group()!r} where a number should be. It may be truncated; correct it.')
    width = 2 * (layout == 'coordinate') + {'pattern': 0, 'complex': 2}.get(field, 1)
    found = sum(1 for _ in re.finditer(r'\S+', body))
    if found != entries * width:
        raise FileError(f'{path} is truncated or damaged: its header calls for {entries * width:,} numbers, and it has '
                        f'{found:,}. Copy or save it again.')
    body = re.sub(r'\s*\n\s*', '\n', body.replace('+', '')).strip()
    field = 'real' if field == 'integer' else field  # SciPy would cut off any fraction
    plain = f'%%MatrixMarket matrix {layout} {field} {symmetry}\n{sizes}\n{body}\n'
    return spio.mmread(io.BytesIO(plain.encode()), **SPARSE_ARRAYS)
