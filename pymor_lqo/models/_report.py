"""What a reductor says about its result."""

from dataclasses import dataclass
from html import escape

from pymor.parameters.base import Mu

_MOST_LISTED = 24  # A table has room for 24 errors.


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
        For the model that was returned: with load cases, the largest of `input_errors`; else ‖H − Ĥ‖ / ‖H‖ in the H2
        norm on `interval` or `band`.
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
        The order of the compressed model that took the place of the full-order one.
    compression_error
        An estimate of its relative error.
    uncertainty
        An estimate of how far `error` may be from the true one, through the compression and through rounding.
    output_errors
        The relative error of each output on its own.
    initial_state_error
        The relative error of the response to the initial state alone, if that is not zero.
    solver
        What solved with sE − A at full order.
    worst_mu
        For a parametric model, where `error` was found. It is the worst of the points tried, and no bound.
    samples, validation_points
        For a parametric model, the points that shaped the basis, and the others at which the error was measured.
    point_errors
        The relative errors at these, the samples first.
    input_errors
        For each load case, the largest |y − ŷ| / max |y| over the outputs and the interval. For a parametric model, the
        largest at any point tried.
    band
        `(w1, w2)` in rad/s, in place of `interval`.
    measure
        What kind of error `error` is, in words.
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
    uncertainty: float | None = None
    output_errors: tuple[float, ...] | None = None
    initial_state_error: float | None = None
    solver: str | None = None
    worst_mu: Mu | None = None
    samples: tuple[Mu, ...] | None = None
    validation_points: tuple[Mu, ...] | None = None
    point_errors: tuple[float, ...] | None = None
    input_errors: tuple[float, ...] | None = None
    band: tuple[float, float] | None = None
    measure: str = 'in the H2 norm'

    def __repr__(self) -> str:
        error = None if self.error is None else f'{self.error:.4e}'
        return (f'Report(order={self.order}, error={error}, converged={self.converged}, '
                f'iterations={self.iterations}, stable={self.stable}, strategy={self.strategy!r})')

    def __str__(self) -> str:
        return '\n'.join(f'{name:<16}{value}' for name, value in self._rows().items())

    def _repr_html_(self) -> str:
        cells = '<tr><th style="text-align: left">{}</th><td style="text-align: left">{}</td></tr>'
        return f"<table>{''.join(cells.format(name, escape(value)) for name, value in self._rows().items())}</table>"

    def _rows(self) -> dict[str, str]:
        is_doubtful = (self.uncertainty or 0) > 0.01 * (self.error or 0)
        rows = {
            'order': self.order,
            'relative error': self._error(),
            'uncertainty': f'{self.uncertainty:.1e}' if is_doubtful else None,
            'worst at': self._worst(),
            'samples': None if self.samples is None else len(self.samples),
            'of each load': _several(self.input_errors),
            'of each output': _several(self.output_errors),
            'initial state': None if self.initial_state_error is None else f'{self.initial_state_error:.2e}',
            'converged': f"{'yes' if self.converged else 'no'}: {self.reason}",
            'iterations': self.iterations,
            'stable': self._stability(),
            'strategy': self._strategy(),
        }
        return {name: str(value) for name, value in rows.items() if value is not None}

    def _error(self) -> str | None:
        if self.error is None:
            return None
        return f'{self.error:.4e} on {self.band or self.interval}, {self.measure}'

    def _worst(self) -> str | None:
        if self.worst_mu is None:
            return None
        points = len(self.samples or ()) + len(self.validation_points or ())
        return f'{self.worst_mu}, of {points} points tried; this is no bound for other parameters'

    def _stability(self) -> str:
        if self.worst_mu is None:
            return 'yes' if self.stable else 'no: the reduced model is unstable'
        return 'yes, at every point tried' if self.stable else 'no: the reduced model is unstable at some point tried'

    def _strategy(self) -> str | None:
        details = [f'solves by {self.solver}'] if self.solver else []
        if self.compressed_order is not None:
            details.insert(0, f'{self.compressed_order} vectors, estimated error {self.compression_error:.1e}')
        return f"{self.strategy} ({'; '.join(details)})" if self.strategy and details else self.strategy


def _several(errors: tuple[float, ...] | None) -> str | None:
    if not errors or len(errors) == 1:
        return None
    if len(errors) > _MOST_LISTED:
        return f'at most {max(errors):.2e}, for number {errors.index(max(errors))} of {len(errors):,}'
    return ', '.join(f'{error:.2e}' for error in errors)
