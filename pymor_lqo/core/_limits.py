"""Sizes at which the method changes, and those past which work is refused before the memory is taken.

Each limit trades the size of a model against the memory of a workstation. docs/files.md lists them for users.
"""

SMALL_ORDER = 200  # Trade-off: up to this order, work on the whole model in dense matrices beats any projection.
DENSE_FALLBACK = 2500  # Trade-off: up to this order, that still takes seconds, and serves where nothing cheaper does.
DENSE_ORDER = 6_000  # The `dense` strategy keeps one N×N matrix for each doubling of the time step.
DENSE_ENTRIES = 100_000_000  # This limits a dense matrix that is made from a sparse or a low-rank one.
BASIS_VECTORS = 3_000  # This limits the order of a compressed model.
INDEPENDENT_INPUTS = BASIS_VECTORS // 2  # A compression needs one vector for each, and one more to estimate its error.
FACTOR_ENTRIES = 1_000_000_000  # This limits a full-order basis or a Gramian factor.
FILE_ENTRIES = 2_000_000_000  # This limits the stored entries of one matrix in a file,
FILE_DIMENSION = 200_000_000  # this its rows and its columns,
FILE_EMPTY_COLUMNS = 20_000_000  # and this the empty columns of a sparse matrix in a text file.
CHUNK_ENTRIES = 1_000_000  # Trade-off: arrays of this size hide the cost of Python's loop, and take only 8 MB.
MOST_PARAMETERS = 10_000  # A saved model may have no more numbers as its parameters.


def chunks(count: int, width: int) -> list[slice]:
    """Cut `count` items into pieces that are worked on one at a time, where each item takes `width` entries."""
    step = max(CHUNK_ENTRIES // max(width, 1), 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def check_dense_size(rows: int, columns: int, what: str, remedy: str) -> None:
    if rows * columns > DENSE_ENTRIES:
        raise ValueError(f'{what} would be a dense {rows}×{columns} matrix ({8e-9 * rows * columns:.1f} GB), above the '
                         f'limit of {DENSE_ENTRIES:,} entries. {remedy}')


def check_basis_size(rows: int, columns: int, what: str, remedy: str) -> None:
    if rows * columns > FACTOR_ENTRIES:
        raise ValueError(f'{what} would take {8e-9 * rows * columns:.1f} GB, above the limit of {FACTOR_ENTRIES:,} '
                         f'entries. {remedy}')
