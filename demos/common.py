"""What the demos share."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib.pyplot as plt
from cyclopts import App
from pymor.core.exceptions import AccuracyError

sys.path.append(str(Path(__file__).resolve().parents[1] / 'tests'))  # for the models in engineering.py


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    def text(value: object) -> str:
        if isinstance(value, bool):
            return 'yes' if value else 'no'
        return f'{value:.4e}' if isinstance(value, float) else '-' if value is None else str(value)

    cells = [list(header), *([text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print('  '.join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def finish(picture: Path, show: bool) -> None:
    """Save the current figure, and show it if asked to."""
    plt.savefig(picture, dpi=130)
    print(f'Saved {picture}')
    if show:
        plt.show()


@contextmanager
def plain_messages() -> Iterator[None]:
    """Print warnings and errors that are meant for the user without the code around them."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *args, **kwargs: print(f'Warning: {message}', file=sys.stderr)
        warnings.simplefilter('ignore', FutureWarning)
        try:
            yield
        except (ValueError, OSError, AccuracyError) as error:
            sys.exit(f'Error: {error}')


def run(main: Callable[..., None]) -> None:
    app = App(default_command=main, help_on_error=True, version_flags=[])
    with plain_messages():
        app()
