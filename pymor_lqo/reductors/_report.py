"""What a reductor says about its result."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of the latest `reduce`. A quantity that was not computed is `None`.

    Attributes
    ----------
    converged
        Whether the method reached its goal. Always true for a method that does not iterate.
    reason
        Why it stopped, in plain words.
    iterations
        The number of iterations.
    error
        ‖H − Ĥ‖ / ‖H‖ in the H2 norm on `interval`, for the model that was returned.
    stable
        Whether all reduced poles lie in the open left half-plane.
    strategy
        `'dense'`, `'compressed'` or `'direct'`: the one that was used in the end.
    history
        For each iteration, the quantity that is compared with `tol`.
    order
        The order of the reduced model.
    interval
        `(t1, t2)`.
    compressed_order
        The order of the compressed model that stood in for the full-order one.
    compression_error
        An estimate of its relative error, and so of the absolute uncertainty of `error`.
    """

    converged: bool
    reason: str
    iterations: int | None = None
    error: float | None = None
    stable: bool | None = None
    strategy: str | None = None
    history: tuple[float, ...] | None = None
    order: int | None = None
    interval: tuple[float, float] | None = None
    compressed_order: int | None = None
    compression_error: float | None = None

    def __repr__(self) -> str:
        error = None if self.error is None else f'{self.error:.4e}'
        return (f'Report(order={self.order}, error={error}, converged={self.converged}, '
                f'iterations={self.iterations}, stable={self.stable}, strategy={self.strategy!r})')

    def __str__(self) -> str:
        rows = {
            'order': self.order,
            'relative error': None if self.error is None else f'{self.error:.4e} on {self.interval}',
            'converged': f"{'yes' if self.converged else 'no'}: {self.reason}",
            'iterations': self.iterations,
            'stable': 'yes' if self.stable else 'no: the reduced model is unstable',
            'strategy': self.strategy if self.compressed_order is None else
            f'{self.strategy} ({self.compressed_order} vectors, estimated error {self.compression_error:.1e})',
        }
        return '\n'.join(f'{name:<16}{value}' for name, value in rows.items() if value is not None)
