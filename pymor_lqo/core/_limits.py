"""Sizes past which work is refused before the memory is taken. docs/files.md lists them for users."""

DENSE_ORDER = 6_000  # the `dense` strategy keeps one N×N matrix for each doubling of the time step
DENSE_ENTRIES = 100_000_000  # a dense matrix made from a sparse or low-rank one
SMALL_ORDER = 200  # Trade-off: up to this order, a response of the whole model is faster than projections of it.
BASIS_VECTORS = 3_000  # a compressed model
INDEPENDENT_INPUTS = BASIS_VECTORS // 2  # a compression needs one vector for each, and one more to estimate its error
FACTOR_ENTRIES = 1_000_000_000  # a full-order basis or Gramian factor
FILE_ENTRIES = 2_000_000_000  # stored entries of one matrix in a file
FILE_EMPTY_COLUMNS = 20_000_000  # of a sparse matrix in a text file
FILE_DIMENSION = 200_000_000  # rows or columns of one matrix in a file
CHUNK_ENTRIES = 1_000_000  # an intermediate array of work that can be done in pieces


def check_dense_size(rows: int, columns: int, what: str, remedy: str) -> None:
    if rows * columns > DENSE_ENTRIES:
        raise ValueError(f'{what} would be a dense {rows}×{columns} matrix ({8e-9 * rows * columns:.1f} GB), above the '
                         f'limit of {DENSE_ENTRIES:,} entries. {remedy}')


def check_basis_size(rows: int, columns: int, what: str, remedy: str) -> None:
    if rows * columns > FACTOR_ENTRIES:
        raise ValueError(f'{what} would take {8e-9 * rows * columns:.1f} GB, above the limit of {FACTOR_ENTRIES:,} '
                         f'entries. {remedy}')
